"""Laws of random numbers: qcore's own, and SciPy's behind the same face."""

from qcore._stats.laws.arguments import LawLike, as_law, as_laws, is_law
from qcore._stats.laws.base import MAX_POISSON, Constant, Empirical, Exponential, Law, Poisson
from qcore._stats.laws.frozen import SciPyLaw

__all__ = [
    "MAX_POISSON",
    "Constant",
    "Empirical",
    "Exponential",
    "Law",
    "LawLike",
    "Poisson",
    "SciPyLaw",
    "as_law",
    "as_laws",
    "is_law",
]
