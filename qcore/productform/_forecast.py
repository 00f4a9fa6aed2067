"""An objective at nearby rates, foretold from what was measured at one setting.

Covariances are the slopes of all means in r. Each mean moves along a logistic curve with that
slope, which keeps it in its range and gives about the right curvature. Where the frequencies of the
states are known, reweighting them foretells everything exactly.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from qcore._types import Floats, State
from qcore.productform._loss import Loss
from qcore.productform._network import Network
from qcore.productform._objectives import Blocking, Objective, Seen

_TINY = 1e-12  # stands for a share of time that was never seen, so that its logarithm exists
_MANY = 64  # rates
_STEP = 1e-4  # of the finite differences


class NotFinite(ValueError):
    """The objective was NaN or infinite."""


def lacking(name: str) -> ValueError:
    return ValueError(f"the objective needs the measured {name}: pass {name}= to update")


def unasked_frequencies() -> ValueError:
    return ValueError("the objective reads seen.frequencies: build it with frequencies=True")


class _Shift:
    """`slopes @ change`, quick where the change differs in one entry from the last full one."""

    def __init__(self, slopes: Floats) -> None:
        self.slopes = slopes
        self.change, self.shift = np.zeros(slopes.shape[1]), np.zeros(len(slopes))

    def __call__(self, change: Floats) -> Floats:
        if len(change) < 32:
            return self.slopes @ change
        moved = np.flatnonzero(change != self.change)
        if len(moved) == 1:
            return self.shift + self.slopes[:, moved[0]] * float((change - self.change)[moved[0]])
        self.change, self.shift = change.copy(), self.slopes @ change
        return self.shift


class Forecast:
    """`measured` holds what was seen, and `rates_at` turns a change in r into rates."""

    def __init__(
        self,
        model: Network,
        objective: Blocking | Objective,
        measured: State,
        states: Any,
        rates_at: Callable[[Floats], Floats],
        step: int,
    ) -> None:
        self.model, self.objective, self.measured = model, objective, measured
        self.states, self.rates_at, self.step = states, rates_at, step

    def _need(self, name: str) -> Any:
        if name not in self.measured:
            raise lacking(name)
        return self.measured[name]

    @cached_property
    def _occupancy(self) -> Callable[[Floats], Floats]:
        least, most = self.model._range
        span = most - least
        tiny = _TINY * np.clip(span, 1e-100, 1)
        above = np.clip(self.measured["occupancy"] - least, 0, span) + tiny
        odds = above / (np.maximum(span - above, 0) + tiny)  # 0 without an upper end
        covariance = self._need("covariance") + np.diag(tiny)
        shift = _Shift(covariance * ((1 + odds) / above)[:, np.newaxis])

        def at(change: Floats) -> Floats:
            growth = np.exp(np.clip(shift(change), -40, 40))
            return np.asarray(least + above * growth * (1 + odds) / (1 + odds * growth))

        return at

    @cached_property
    def _blocking(self) -> Callable[[Floats], Floats]:
        if not isinstance(self.model, Loss):
            return np.zeros_like
        blocking = np.clip(self._need("blocking"), _TINY, 1 - _TINY)
        occupancy, most = self.measured["occupancy"], self.model._links.most
        if len(most) == 1 and most[0] < np.inf:  # blocked means full
            slopes = ((most - occupancy) / (1 - blocking))[:, np.newaxis]
        else:
            covariance = self._need("covariance")
            if "crossed" in self.measured:
                slopes = self.measured["crossed"] / (blocking * (1 - blocking))[:, np.newaxis]
            else:  # from differentiating occupancy = load * (1 - blocking)
                excess = np.diag(occupancy) - covariance
                slopes = excess / (np.maximum(occupancy, _TINY) * blocking)[:, np.newaxis]
            reach = 1 + 8 * np.sqrt(abs(covariance.diagonal()))  # any more can only be noise
            slopes = np.clip(slopes, -reach, reach)
        # Blocking that was never seen says nothing about how far off it begins.
        shift = _Shift(slopes * (blocking > _TINY)[:, np.newaxis])
        logit = np.log(blocking / (1 - blocking))
        return lambda change: expit(logit + shift(change))

    @cached_property
    def _rows(self) -> Floats:
        return np.asarray(self.states, np.float64)

    @cached_property
    def _blocked(self) -> Floats:
        if isinstance(self.model, Loss):
            return self.model._links.blocked(self.states).astype(np.float64)
        return np.zeros_like(self._rows)

    @cached_property
    def _log_frequencies(self) -> Floats:
        return np.asarray(np.log(self._need("frequencies") + _TINY / len(self.states)))

    def _find(self, name: str, change: Floats) -> Floats:
        if name == "frequencies" and not self.objective.frequencies:
            raise unasked_frequencies()
        if name != "frequencies" and "frequencies" not in self.measured:
            return (self._occupancy if name == "occupancy" else self._blocking)(change)
        logs = self._log_frequencies + self._rows @ change
        law: Floats = np.exp(np.maximum(logs - logs.max(), -600))
        law /= law.sum()
        if name == "frequencies":
            return law
        return law @ (self._rows if name == "occupancy" else self._blocked)

    def value(self, change: Floats) -> float:
        rates = self.rates_at(change)
        value = self.objective._value(Seen(lambda name: self._find(name, change)), rates)
        if not math.isfinite(value):
            raise NotFinite(f"the objective is {value} at step {self.step}")
        return value

    def slopes(self, change: Floats, low: Floats, high: Floats) -> tuple[float, Floats, Floats]:
        """The value, the gradient and the curvatures, from points between `low` and `high`."""
        value = self.value(change)
        gradient, curvature = np.zeros((2, len(change)))
        for k in np.flatnonzero(high - low > 1e-9):
            below, above = change.copy(), change.copy()
            below[k], above[k] = max(change[k] - _STEP, low[k]), min(change[k] + _STEP, high[k])
            left, right = self.value(below), self.value(above)
            gradient[k] = (right - left) / (above[k] - below[k])
            if above[k] - below[k] > 1.99 * _STEP:
                curvature[k] = (left - 2 * value + right) / _STEP**2
        return value, gradient, curvature

    def best_change(self, low: Floats, high: Floats) -> Floats:
        """The least point of the forecast within a box."""
        start: Floats = np.clip(0, low, high)
        first, gradient, curvature = self.slopes(start, low, high)
        stiffness = abs(curvature) + abs(gradient)
        if not gradient.any():
            return start
        if len(start) > _MANY:  # a gradient is dear, so take one step along it
            direction = -gradient / np.maximum(stiffness, 1e-300)
            points = [np.clip(start + direction * 2.0**-n, low, high) for n in range(-1, 12)]
            return min([start, *points], key=self.value)
        # In these units the problem looks the same however the objective is scaled.
        gain = float((gradient**2 / np.maximum(stiffness, 1e-300)).sum())
        unit = np.sqrt(gain / np.maximum(stiffness, 1e-12 * stiffness.max()))

        tried = [(first, start)]

        def scaled(point: Floats) -> tuple[float, Floats]:
            change = np.clip(start + point * unit, low, high)
            value, slope = self.slopes(change, low, high)[:2] if point.any() else (first, gradient)
            tried.append((value, change))
            return (value - first) / gain, slope * unit / gain

        calls = min(25, 400 // len(start))
        minimize(
            scaled,
            np.zeros_like(start),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((low - start) / unit, (high - start) / unit),
            options={"maxfun": calls, "maxls": 12, "gtol": 0.01 / math.sqrt(len(start)), "ftol": 0},
        )
        return min(tried, key=lambda pair: pair[0])[1]  # a failed line search returns its start
