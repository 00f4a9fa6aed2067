"""Means and standard errors of independent lanes, in a form that merges and can be stored.

A row holds one lane's averages, and its weight is the lane's length. The standard error comes from
the scatter of the rows alone, so it holds whatever the correlation within a lane. Nothing here uses
BLAS, whose rounding differs between machines.
"""

from typing import TypedDict

import numpy as np

from qcore._stats.estimate import Estimate
from qcore._types import Floats


class Moments(TypedDict):
    """Of rows x_i with weights w_i."""

    weight: float  # sum w_i
    mean: Floats  # sum w_i x_i / weight
    weight2: float  # sum w_i**2
    mean2: Floats  # sum w_i**2 x_i / weight2
    squares: Floats  # sum w_i**2 (x_i - mean2)**2


def of(rows: Floats, weight: float = 1.0) -> Moments:
    """The moments of a (lanes, columns) array whose rows weigh the same."""
    lanes = len(rows)
    offsets = rows - rows[0]  # so that equal rows give no scatter at all
    shift = np.add.reduce(offsets) / lanes
    offsets -= shift
    mean = rows[0] + shift
    return {
        "weight": float(weight) * lanes,
        "mean": mean,
        "weight2": float(weight) ** 2 * lanes,
        "mean2": mean,
        "squares": float(weight) ** 2 * np.add.reduce(offsets * offsets),
    }


def merge(first: Moments | None, second: Moments) -> Moments:
    if first is None:
        return second
    weight, weight2 = first["weight"] + second["weight"], first["weight2"] + second["weight2"]
    share2, gap2 = second["weight2"] / weight2, second["mean2"] - first["mean2"]
    return {
        "weight": weight,
        "mean": first["mean"] + (second["mean"] - first["mean"]) * (second["weight"] / weight),
        "weight2": weight2,
        "mean2": first["mean2"] + gap2 * share2,
        "squares": first["squares"] + second["squares"] + gap2**2 * (first["weight2"] * share2),
    }


def estimate(moments: Moments) -> Estimate:
    """One entry a column. It needs at least two lanes."""
    lanes = moments["weight"] ** 2 / moments["weight2"]
    squares = moments["squares"] + moments["weight2"] * (moments["mean2"] - moments["mean"]) ** 2
    stderr = np.sqrt(squares * (lanes / (lanes - 1))) / moments["weight"]
    return Estimate._of(np.array(moments["mean"]), stderr, lanes - 1)
