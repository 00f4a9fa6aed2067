"""Tidying and bounding systems of linear inequalities ``A @ x <= b``, for the sets."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats

_MOST_PROGRAMMES = 100  # linear programmes spent on one bounding box


def standardize(rows: Floats, limits: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Split a system into rows of length 1, their limits, and lower and upper bounds."""
    entries = np.count_nonzero(rows, axis=1)
    impossible = np.flatnonzero((limits == -np.inf) | ((entries == 0) & (limits < 0)))
    if len(impossible):
        raise ValueError(f"row {impossible[0]} of A @ x <= b can never hold: the set is empty")
    rows, limits, entries = (array[entries > 0] for array in (rows, limits, entries))
    largest = np.abs(rows).max(axis=1)
    rows = rows / largest[:, None]
    length = np.linalg.norm(rows, axis=1)
    with np.errstate(over="ignore"):
        rows, limits = rows / length[:, None], limits / largest / length
    lower, upper = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    for row, limit in zip(rows[entries == 1], limits[entries == 1], strict=True):
        j = np.flatnonzero(row)[0]
        if row[j] > 0:
            upper[j] = min(upper[j], limit)
        else:
            lower[j] = max(lower[j], -limit)
    crossed = (lower > upper) & ~np.isclose(lower, upper, rtol=1e-14, atol=0)
    if crossed.any() or (limits == -np.inf).any():
        raise ValueError("the bounds in A @ x <= b contradict each other: the set is empty")
    general = (entries > 1) & (limits < np.inf)
    return rows[general], limits[general], np.minimum(lower, upper), upper


def propagate(rows: Floats, limits: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Tighten bounds by what each row leaves a variable when the others take least."""
    lower, upper = lower.copy(), upper.copy()
    for row, limit in zip(rows, limits, strict=True):
        used = np.flatnonzero(row)
        weights = row[used]
        least = weights * np.where(weights > 0, lower[used], upper[used])
        endless = np.isinf(least)
        least[endless] = 0
        reach = (limit - (least.sum() - least)) / weights
        known = endless.sum() - endless == 0
        reach = np.clip(reach, lower[used], upper[used])
        upper[used] = np.where(known & (weights > 0), reach, upper[used])
        lower[used] = np.where(known & (weights < 0), reach, lower[used])
    return lower, upper


def enclose(rows: Floats, limits: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return a box around a polyhedron: the smallest, unless there are many variables."""
    from scipy.optimize import linprog

    size = len(lower)
    box = np.array(propagate(rows, limits, *propagate(rows[::-1], limits[::-1], lower, upper)))
    if len(rows) > 1 and 2 * size <= _MOST_PROGRAMMES:
        unit = np.abs(limits).max() or 1.0  # the solver's tolerances are absolute
        bounds: Any = np.column_stack([lower, upper]) / unit
        for side, sign in enumerate((1, -1)):
            for j, direction in enumerate(sign * np.eye(size)):
                found = linprog(direction, A_ub=rows, b_ub=limits / unit, bounds=bounds)
                if found.status == 0 and found.x is not None:
                    box[side, j] = np.clip(found.x[j] * unit, box[0, j], box[1, j])
    return box[0], box[1]


def opposites(rows: Floats, limits: Floats) -> NDArray[np.intp]:
    """For each row, the index of one that makes an equality with it, or -1."""
    found = np.full(len(rows), -1, dtype=np.intp)
    for i, j in np.argwhere(rows @ rows.T < -1 + 1e-12):
        cancel = np.abs(rows[i] + rows[j]).max() < 1e-14
        if cancel and abs(limits[i] + limits[j]) <= 1e-14 * abs(limits[i]):
            found[i] = j
    return found


def independent(rows: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Drop the equalities that follow from the others, which SQP solvers cannot take."""
    from scipy.linalg import qr

    if len(rows) < 2:
        return rows, limits
    triangle, order = qr(rows.T, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-12)])
    return rows[kept], limits[kept]


def stack(systems: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Join systems on separate runs of variables into one."""
    from scipy.linalg import block_diag

    rows, limits = zip(*systems, strict=True)
    return np.asarray(block_diag(*rows), dtype=np.float64), np.concatenate(limits)
