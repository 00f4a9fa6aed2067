"""When the baseline's answer, which is never polished, counts as a failure."""

import numpy as np

from qcore._types import Floats

ASTRAY = "the baseline ended far from the samples' optimum: try another step, or the default method"


def astray(distance: Floats, stderr: Floats, size: Floats | float) -> bool:
    """Whether `distance` is far beyond the sampling error, and not small beside `size` either."""
    return bool((np.abs(distance) > 10 * stderr + 0.05 * size).any())
