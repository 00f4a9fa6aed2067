"""The most extreme rows of a stream, which a uniform sample would lose.

A far tail or a rare class of job can decide the answer. These rows are therefore a stratum of their
own, and kept whole: the take-all stratum of survey sampling. A row's score is the largest distance
of an entry from its column's mean, in standard deviations. Both come from the first rows, so a
score never changes.
"""

from typing import TypedDict

import numpy as np

from qcore._types import Bools, Floats


class Extremes(TypedDict):
    centre: Floats
    spread: Floats
    threshold: float
    rows: Floats  # all those so far that score above it, in order


def among(first: Floats, most: int) -> Extremes:
    """Start with the first rows, and keep up to `most` of them."""
    first = np.ascontiguousarray(first)  # so that the sums round alike however the rows came
    with np.errstate(all="ignore"):
        spread = np.maximum(first.std(axis=0), np.finfo(float).tiny)
        none = Extremes(centre=first.mean(axis=0), spread=spread, threshold=0.0, rows=first[:0])
    return extended(none, first, most)


def extended(old: Extremes, rows: Floats, most: int) -> Extremes:
    """Take in more rows, and raise the threshold until at most `most` lie above it."""
    rows, threshold = np.vstack([old["rows"], rows[are_extreme(old, rows)]]), old["threshold"]
    if len(rows) > most:
        scores = _scores(old, rows)
        threshold = float(np.partition(scores, -most - 1)[-most - 1])
        rows = rows[scores > threshold]
    return {**old, "threshold": threshold, "rows": rows}


def are_extreme(extremes: Extremes, rows: Floats) -> Bools:
    return _scores(extremes, rows) > extremes["threshold"]


def _scores(extremes: Extremes, rows: Floats) -> Floats:
    with np.errstate(all="ignore"):
        distances = np.subtract(rows, extremes["centre"], order="F")  # for a quick maximum
        distances /= extremes["spread"]
        return np.asarray(np.abs(distances, out=distances).max(axis=1))
