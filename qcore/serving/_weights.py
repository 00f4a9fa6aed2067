"""Whole weights, as kernels and balancers need them."""

import math
from fractions import Fraction

import numpy as np

from qcore._types import Floats

_SAME = 1e-12  # chosen: ratios this close differ only by rounding, as 0.1 / 0.3 and 1 / 3 do


def whole(weights: Floats, largest: int) -> Floats:
    """The smallest whole numbers in the same ratios, or failing that the nearest up to `largest`.

    A weight that is positive stays so.
    """
    ratios, scale = weights / weights.max(), 1
    for ratio in np.unique(ratios).tolist():
        fraction = Fraction(ratio).limit_denominator(largest)
        scale = math.lcm(scale, fraction.denominator)
        if scale > largest or abs(fraction - ratio) > _SAME * ratio:
            scale = largest
            break
    rounded: Floats = np.maximum(np.round(ratios * scale), weights > 0)
    return rounded
