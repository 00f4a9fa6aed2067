"""What the error bars of every kind of problem share."""

import math

from scipy import special

ASTRAY = "the baseline ended far from the samples' optimum: try another step, or the default method"
ASTRAY_ERRORS = 10  # chosen: the standard errors by which it must be off for that


def widening(dof: float) -> float:
    """`x_stderr` has no degrees of freedom. With this factor, 1.96 of it are Student's 95%."""
    return 1.0 if dof == math.inf else float(special.stdtrit(dof, 0.975) / special.ndtri(0.975))
