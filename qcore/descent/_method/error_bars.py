"""What the error bars of every kind of problem share."""

import math
from typing import NamedTuple

from scipy import special

from qcore._types import Floats

ASTRAY = "the baseline ended far from the samples' optimum: try another step, or the default method"
ASTRAY_ERRORS = 10  # chosen: the standard errors by which it must be off for that


class Errors(NamedTuple):
    """What the sandwich formula says of a minimum."""

    stderr: Floats | None  # of x, with its `widening`
    remark: str = ""  # why there is none
    optimism: float = 0.0  # trace(inverse(H) S) / 2, by which fitting lowers the average
    doubts: tuple[str, ...] = ()  # to warn of
    dof: float = math.inf


def widening(dof: float) -> float:
    """`x_stderr` has no degrees of freedom. With this factor, 1.96 of it are Student's 95%."""
    return 1.0 if dof == math.inf else float(special.stdtrit(dof, 0.975) / special.ndtri(0.975))
