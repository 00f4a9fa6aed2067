"""The records that the block kernel takes, whatever the model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcore._types import Floats, Ints, Words
from qcore.descent._method.box_qp import box_minimum
from qcore.descent._method.settings import Settings
from qcore.descent._method.team import ALONE, Team


class Rule(NamedTuple):
    """How blocks move."""

    mode: str
    scaling: str
    thresholds: Floats  # of the standby test, for each rank of a block; all 0 without the test
    box_minimum: Callable[[Floats, Floats, Floats, Floats], Floats]  # for 3 variables or more
    order: Ints  # of a cyclic sweep
    colours: Ints  # the blocks order[colours[k]:colours[k + 1]] may move at once
    team: Team


class Iterate(NamedTuple):
    """Block i is y[starts[i]:starts[i] + widths[i]]. The first three fields change in place."""

    y: Floats
    updates: Ints  # of each block
    generator: Words
    starts: Ints
    widths: Ints
    lower: Floats
    upper: Floats


def rule_of(
    settings: Settings, widths: Ints, team: Team = ALONE, colour: Ints | None = None
) -> Rule:
    """Blocks of one `colour` share no term. Without colours, they must be too few to share out."""
    thresholds = np.zeros(widths.max() + 1)
    if settings.standby:
        from scipy.special import gammaincinv

        ranks = np.arange(1, len(thresholds))
        thresholds[1:] = 2 * gammaincinv(ranks / 2, settings.standby)  # chi-square quantiles
    colour = np.zeros_like(widths) if colour is None else colour
    order, colours = np.argsort(colour, kind="stable"), np.r_[0, np.bincount(colour).cumsum()]
    mode = settings.mode or "cyclic"
    return Rule(mode, settings.scaling, thresholds, box_minimum, order, colours, team)
