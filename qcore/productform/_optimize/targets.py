"""Steps towards a target, which need no more than occupancies and perhaps their covariance."""

from typing import Any, TypedDict

import numpy as np
from scipy import linalg
from scipy.optimize import Bounds, minimize

from qcore._types import Floats
from qcore.productform._network import Measured, Network

# All of these are chosen.
_LEAST_VARIANCE = 50  # an entry's variance counts as at least its target's over this
_LEAST_DIAGONAL = 0.02  # of the scaled covariance, as the unit of the ridge
_FIRST_GAIN, _MOST_GAIN = 0.5, 3  # of a local step
_GROW, _SHRINK = 1.2, 0.7  # factors on that gain


class LocalMemory(TypedDict):
    """What `TargetSteps.local_step` keeps for each entry."""

    gain: Floats
    level: Floats  # the smoothed occupancy
    miss: Floats  # the last


class TargetSteps:
    """A target for a model, of which only the shape is read."""

    def __init__(self, model: Network, target: Floats) -> None:
        self.model, self.target = model, target
        least, most = model._range
        self._wanted = np.maximum(
            model._typical_variance(target), 1e-9 * np.clip(most - least, 1e-9, 1) ** 2
        )

    def variance(self, occupancy: Floats) -> Floats:
        return np.maximum(self.model._typical_variance(occupancy), self._wanted / _LEAST_VARIANCE)

    def _secant(self, occupancy: Floats) -> Floats:
        """The mean slope of the occupancy in r, on the way from here to the target."""
        return np.sqrt(self.variance(occupancy) * self._wanted)

    def scaled(self, covariance: Floats, occupancy: Floats) -> Floats:
        """The covariance in a form that changes little with the rates."""
        deviation = np.sqrt(self.variance(occupancy))
        return np.asarray(covariance / np.outer(deviation, deviation))

    def newton(self, pooled: Measured, samples: float, low: Floats, high: Floats) -> Floats:
        """The Newton step within a box, from a covariance of about so many independent samples."""
        deviation = np.sqrt(self._secant(pooled["occupancy"]))
        size, hessian = len(deviation), pooled["scaled"].copy()
        # Few samples make the small eigenvalues too small.
        ridge = max(size / (size + samples), 1e-6)
        hessian[np.diag_indices(size)] += ridge * np.maximum(hessian.diagonal(), _LEAST_DIAGONAL)
        if self.model._scale_free:  # the covariance is singular along a common change in r
            hessian += np.outer(deviation, deviation) / (deviation @ deviation)
        miss = (self.target - pooled["occupancy"]) / deviation
        try:
            change = linalg.cho_solve(linalg.cho_factor(hessian), miss) / deviation
        except linalg.LinAlgError:  # a live system's covariance may be put together from parts
            hessian = np.diag(abs(hessian).sum(axis=1))
            change = miss / hessian.diagonal() / deviation
        if ((low <= change) & (change <= high)).all() or size == 1:
            return np.asarray(np.clip(change, low, high))
        unit = float(np.linalg.norm(np.minimum(abs(miss), deviation))) or 1.0

        def quadratic(point: Any) -> tuple[float, Floats]:
            pull = hessian @ point
            return float(point @ (pull / 2 - miss / unit)), pull - miss / unit

        bounds = Bounds(low * deviation / unit, high * deviation / unit)
        start = np.clip(0, bounds.lb, bounds.ub)
        found = minimize(
            quadratic,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": 100, "gtol": 1e-9, "ftol": 0},
        )
        return np.clip(found.x * unit / deviation, low, high)

    def local_step(
        self, memory: LocalMemory | None, occupancy: Floats, least_gain: float
    ) -> tuple[Floats, LocalMemory]:
        """A step in which each entry reads its own measurement alone, and what to remember.

        An entry's gain grows while its misses keep their sign and shrinks while they alternate, as
        in Rprop. The change counts from the next step on, or the rates would settle on the median,
        not the mean.
        """
        miss = self.target - occupancy
        if memory is None:
            memory = {"gain": np.full(len(miss), _FIRST_GAIN), "level": occupancy, "miss": 0 * miss}
        gain = np.maximum(memory["gain"], least_gain)
        level = memory["level"] + np.minimum(2 * gain, 1) * (occupancy - memory["level"])
        factor = np.where(miss * memory["miss"] >= 0, _GROW, _SHRINK)
        memory = {"gain": np.minimum(gain * factor, _MOST_GAIN), "level": level, "miss": miss}
        return gain * miss / self._secant(level), memory
