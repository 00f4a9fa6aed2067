"""Limited-memory BFGS over a convex set, by two-metric projection (Gafni and Bertsekas).

A projected gradient step shows which bounds and faces hold x. The quasi-Newton direction lies
within those, and the line search projects each trial, so the function is never called outside.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcore._types import Floats
from qcore.compositional._region import Faces, Region

#: The value at x, and a call that returns the gradient there.
Objective = Callable[[Floats], tuple[float, Callable[[], Floats]]]

_ARMIJO = 1e-4  # the customary share of the promised gain
# All chosen.
_MEMORY = 30
_BACKTRACKS = 30
_SHRINKING = 0.1, 0.5  # the limits of one backtrack
_GROWTH = 4  # of the steps, where the last one met no curvature
_CURVED = 1e-10  # the least cosine between a step and its change of the gradient
_ON_A_FACE = 1e-10  # of the terms of its inequality
_ROUNDING = 1e-15  # of the value


class Descent(NamedTuple):
    x: Floats
    gain: float
    steps: int
    settled: bool


class _Iterate(NamedTuple):
    x: Floats
    value: float
    gradient: Floats


class _Face:
    """The directions, in scaled variables, along all that holds both x and its gradient step."""

    def __init__(
        self, region: Region, faces: Faces, scales: Floats, x: Floats, step: Floats
    ) -> None:
        self._free = (x != step) | ((region.lower < x) & (x < region.upper))
        sides, self.normals = faces(x)
        rounding = _ON_A_FACE * abs(self.normals) @ abs(x)
        self.held = (sides >= -rounding) & (faces(step)[0] >= -rounding)
        rows = np.vstack([self.normals[self.held], faces.level]) * (scales * self._free)
        self._rows, self._inverse = rows, np.linalg.pinv(rows) if len(rows) else rows.T

    def along(self, vectors: Floats) -> Floats:
        return np.asarray(vectors * self._free - vectors @ self._inverse @ self._rows)

    def multipliers(self, gradient: Floats) -> Floats:
        """Of the faces that hold."""
        return np.asarray(-gradient @ self._inverse[:, : self.held.sum()])


def descend(
    objective: Objective,
    region: Region,
    x: Floats,
    scales: Floats,
    *,
    most: int,
    patience: int,
    tolerance: float,
) -> Descent:
    """Take steps until the last `patience` of them gain `tolerance` or less, or none gains at all.

    In the variables x / scales, the curvature should be near 1.
    """
    faces, metric, length = Faces(region.domain), scales**2, 1.0
    value, gradient = objective(x)
    here, values = _Iterate(x, value, gradient()), [value]
    pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    for steps in range(most):
        steepest = -length * metric * here.gradient
        face = _Face(
            region, faces, scales, here.x, region.domain._project(here.x + steepest, metric)
        )
        there = None
        if pairs:
            newton = _two_loops(face.along(np.array(pairs)), face.along(scales * here.gradient))
            there = _line_search(objective, region, here, scales * newton, metric)
        there = there or _line_search(objective, region, here, steepest, metric)
        if there is None:
            return Descent(here.x, values[0] - here.value, steps, True)
        # The Lagrangian's gradient also turns with the normal of a curved face.
        turn = (
            face.multipliers(scales * here.gradient) @ (faces(there.x)[1] - face.normals)[face.held]
        )
        move, change = (there.x - here.x) / scales, (there.gradient - here.gradient + turn) * scales
        if move @ change > _CURVED * np.linalg.norm(move) * np.linalg.norm(change):
            pairs.append((move, change))
            length = float(move @ move / (move @ change))
        else:
            pairs.clear()
            length *= _GROWTH
        here = there
        values.append(here.value)
        if len(values) > patience and values[-patience - 1] - here.value <= tolerance:
            return Descent(here.x, values[0] - here.value, steps + 1, True)
    return Descent(here.x, values[0] - here.value, most, False)


def _two_loops(pairs: Floats, gradient: Floats) -> Floats:
    """Nocedal's recursion, on the pairs of a step and a change whose curvature is positive."""
    products = np.einsum("ij,ij->i", pairs[:, 0], pairs[:, 1])
    kept = products > _CURVED * np.linalg.norm(pairs, axis=2).prod(axis=1)
    usable = list(zip(pairs[kept, 0], pairs[kept, 1], products[kept], strict=True))
    direction, shares = -gradient, []
    for move, change, product in reversed(usable):
        shares.append(move @ direction / product)
        direction -= shares[-1] * change
    if usable:
        _, change, product = usable[-1]
        direction *= product / (change @ change)
    for move, change, product in usable:
        direction += (shares.pop() - change @ direction / product) * move
    return direction


def _line_search(
    objective: Objective, region: Region, here: _Iterate, direction: Floats, metric: Floats
) -> _Iterate | None:
    """Backtrack along the projected arc, by parabolas, to a finite point that gains enough."""
    for _ in range(_BACKTRACKS if np.isfinite(direction).all() else 0):
        x = region.domain._project(here.x + direction, metric)
        promised, shrinking = here.gradient @ (here.x - x), _SHRINKING[1]
        if abs(promised) <= _ROUNDING * abs(here.value):
            break
        if promised > 0:
            value, gradient = objective(x)
            if here.value - value >= _ARMIJO * promised and np.isfinite(slope := gradient()).all():
                return _Iterate(x, value, slope) if np.isfinite(value) else None
            if np.isfinite(value):
                parabola = float(promised / (value - here.value + promised) / 2)
                shrinking = min(max(parabola, _SHRINKING[0]), _SHRINKING[1])
        direction = shrinking * direction
    return None
