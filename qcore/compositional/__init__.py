"""Minimise a nonlinear function of expectations, under constraints of the same form.

Write the model in plain NumPy as a `Problem`, with no derivatives and no step sizes. Then
`minimize` it, `evaluate` a design, or feed a `Tuner` with measurements as they come.

Inside, `_minimize` picks a search: `_sample_average`, `_gradient_only` or `_streaming`. All take
their rows and error bars from `_evidence`, and are judged by `_diagnostics`. A tuner runs either
kind through `_online`.
"""

from qcore._tape import take
from qcore.compositional import examples
from qcore.compositional._evaluate import Evaluation, evaluate
from qcore.compositional._minimize import minimize
from qcore.compositional._problem import Constraint, Problem
from qcore.compositional._tuner import Tuner

__all__ = [
    "Constraint",
    "Evaluation",
    "Problem",
    "Tuner",
    "evaluate",
    "examples",
    "minimize",
    "take",
]
