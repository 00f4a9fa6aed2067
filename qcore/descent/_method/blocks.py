"""The records that the block kernel takes, whatever the model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcore._types import Floats, Ints, Words
from qcore.descent._method.box_qp import box_minimum
from qcore.descent._method.settings import Settings


class Rule(NamedTuple):
    """How blocks move."""

    mode: str
    scaling: str
    thresholds: Floats  # of the standby test, for each rank of a block; all 0 without the test
    box_minimum: Callable[[Floats, Floats, Floats, Floats], Floats]  # for 3 variables or more


class Iterate(NamedTuple):
    """Block i is y[starts[i]:starts[i] + widths[i]]. The first three fields change in place."""

    y: Floats
    updates: Ints  # of each block
    generator: Words
    starts: Ints
    widths: Ints
    lower: Floats
    upper: Floats


def rule_of(settings: Settings, widths: Ints) -> Rule:
    thresholds = np.zeros(widths.max() + 1)
    if settings.standby:
        from scipy.special import gammaincinv

        ranks = np.arange(1, len(thresholds))
        thresholds[1:] = 2 * gammaincinv(ranks / 2, settings.standby)  # chi-square quantiles
    return Rule(settings.mode or "cyclic", settings.scaling, thresholds, box_minimum)
