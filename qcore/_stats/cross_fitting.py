"""K-fold cross-fitting: observed rows judge an answer that was fitted without them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qcore._types import Floats

Verdict = TypeVar("Verdict")

FOLDS = 5  # the customary choice: each fit keeps 80% of the rows, at five times the cost of one


def cross_fit(
    rows: Floats,
    fit: Callable[[Floats], Floats],
    judge: Callable[[Floats, Floats], Verdict],
    *,
    interleaved: bool = False,
) -> list[Verdict]:
    """`judge(fold, fit(the other rows))` for each fold that has rows. Both get column-major rows.

    A fold is a run of neighbouring rows, or if `interleaved` every FOLDS-th row.
    """
    numbers = np.arange(len(rows))
    folds = (
        [numbers[k::FOLDS] for k in range(FOLDS)] if interleaved else np.array_split(numbers, FOLDS)
    )
    return [
        judge(np.asfortranarray(rows[fold]), fit(np.asfortranarray(np.delete(rows, fold, axis=0))))
        for fold in folds
        if len(fold)
    ]
