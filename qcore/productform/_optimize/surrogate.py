"""An objective at nearby rates, foretold from what was measured at one setting.

Covariances are the slopes of all means in r. Each mean moves along a logistic curve with that
slope, which keeps it in its range and gives about the right curvature. The queues of an open
network are independent, so each follows its own rate alone. Where the frequencies of the states are
known, reweighting them foretells everything exactly.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from qcore._types import Floats, Ints
from qcore.productform._network import Measured, Network
from qcore.productform._optimize.objectives import Blocking, Objective, Seen

# All of these are chosen.
_TINY = 1e-12  # stands for a share of time that was never seen, so that its logarithm exists
_FEW = 3  # calls, which say little about a covariance
_SELDOM = 0.1  # a share of time with room, or an occupancy, below which a class may be starved
_MANY = 64  # rates
_POLE = 0.8  # where 1 / (1 - c) gives way to its tangent, 25 c - 15
_NOISY_SLOPE = 8  # standard deviations of an entry: a steeper slope of a logit can only be noise
_MOST_GRADIENTS, _MOST_VALUES = 25, 400  # that L-BFGS-B may take in one step
_STEP = 1e-4  # of the finite differences
_BATCH = 1 << 14  # numbers that are foretold at once


class NotFinite(ValueError):
    """The objective was NaN or infinite."""


def lacking(name: str) -> ValueError:
    return ValueError(f"the objective needs the measured {name}: pass {name}= to update")


def unasked_frequencies() -> ValueError:
    return ValueError("the objective reads seen.frequencies: build it with frequencies=True")


class _Points(NamedTuple):
    """Changes in r, each of which differs from `base` by its step in one entry."""

    base: Floats
    entries: Ints
    steps: Floats

    def times(self, slopes: Floats) -> Floats:
        """`slopes @ change`, a row for each change."""
        return slopes @ self.base + slopes.T[self.entries] * self.steps[:, np.newaxis]

    def rows(self) -> Floats:
        changes = self.base[np.newaxis].repeat(len(self.steps), axis=0)
        changes[np.arange(len(changes)), self.entries] += self.steps
        return changes


class Surrogate:
    """`measured` holds what was seen, and `rates_at` turns a change in r into rates.

    The measurements are worth about so many independent `samples`.
    """

    def __init__(
        self,
        model: Network,
        objective: Blocking | Objective,
        measured: Measured,
        states: Any,
        rates_at: Callable[[Floats], Floats],
        step: int,
        samples: float,
    ) -> None:
        self.model, self.objective, self.measured = model, objective, measured
        self.samples, self.faint = samples, max(0.1 / (1 + samples), _TINY)
        self.states, self.rates_at, self.step = states, rates_at, step

    def _need(self, name: str) -> Any:
        if name not in self.measured:
            raise lacking(name)
        return cast(Mapping[str, Floats], self.measured)[name]

    @cached_property
    def _starved(self) -> tuple[Ints, Floats]:
        """The classes that were hardly seen to find room, and how fast each r takes it from them.

        Their covariances are mostly 0, so the search would never come back for them. They are taken
        to be on the verge of being seen, and to be crowded out by the calls on their links.
        """
        occupancy = self.measured["occupancy"]
        if self.model._blocks and "blocking" in self.measured:
            room = 1 - self.measured["blocking"]
            seldom = np.maximum(room, occupancy) < _FEW / self.samples
            starved = np.flatnonzero(seldom & (room < _SELDOM) & (self.model._range[1] > 0))
            if starved.size:
                return starved, np.where(self.model._rivals(starved), np.minimum(occupancy, 1), 0.0)
        return np.zeros(0, np.int64), np.zeros((0, len(occupancy)))

    @cached_property
    def _occupancy(self) -> Callable[[_Points], Floats]:
        least, most = self.model._entry_range
        span = most - least
        tiny = _TINY * np.clip(span, 1e-100, 1)
        above = np.clip(self.measured["occupancy"] - least, 0, span) + tiny
        covariance = self._need("covariance") + self.model._totals(np.diag(tiny))
        if self.model._independent:
            return partial(_queue_lengths, above, covariance.diagonal())
        for k, crowding in zip(*self._starved, strict=True):
            if above[k] < _SELDOM:
                above[k] = max(above[k], self.faint)
                covariance[k] = -above[k] * crowding
                covariance[k, k] = above[k]
        odds = above / (np.maximum(span - above, 0) + tiny)  # 0 without an upper end
        slopes = np.asfortranarray(covariance * ((1 + odds) / above)[:, np.newaxis])

        def at(points: _Points) -> Floats:
            growth = np.exp(np.clip(points.times(slopes), -40, 40))
            return np.asarray(least + above * (1 + odds) * growth / (1 + odds * growth))

        return at

    @cached_property
    def _blocking(self) -> Callable[[_Points], Floats]:
        if not self.model._blocks:
            return lambda points: np.zeros((len(points.steps), self.model._size))
        blocking = np.clip(self._need("blocking"), _TINY, 1 - _TINY)
        occupancy, most = self.measured["occupancy"], self.model._range[1]
        if len(most) == 1 and most[0] < np.inf:  # blocked means full
            slopes = ((most - occupancy) / (1 - blocking))[:, np.newaxis]
        else:
            covariance = self._need("covariance")
            if "crossed" in self.measured:
                slopes = self.measured["crossed"] / (blocking * (1 - blocking))[:, np.newaxis]
            else:  # from differentiating occupancy = load * (1 - blocking)
                excess = np.diag(occupancy) - covariance
                slopes = excess / (np.maximum(occupancy, _TINY) * blocking)[:, np.newaxis]
            reach = 1 + _NOISY_SLOPE * np.sqrt(abs(covariance.diagonal()))
            slopes = np.clip(slopes, -reach, reach)
        # Blocking that was never seen shows which way it lies, but not how far off it begins.
        seen = (blocking > _TINY)[:, np.newaxis]
        slopes = np.asfortranarray(np.where(seen, slopes, np.diag(most < np.inf)))
        starved, crowding = self._starved
        blocking[starved], slopes[starved] = np.minimum(blocking[starved], 1 - self.faint), crowding
        logit = np.log(blocking / (1 - blocking))
        return lambda points: expit(logit + points.times(slopes))

    @cached_property
    def _rows(self) -> Floats:
        return np.asarray(self.states, np.float64)

    @cached_property
    def _exponents(self) -> Floats:
        return np.asarray(self.model._totals(self._rows))

    @cached_property
    def _predictor(self) -> Callable[[Floats, str], Any] | None:
        return self.model._predictor(self.measured, self.rates_at(np.zeros(len(self.model.rates))))

    @cached_property
    def _blocked(self) -> Floats:
        return self.model._blocked(self.states).astype(np.float64)

    @cached_property
    def _log_frequencies(self) -> Floats:
        return np.asarray(np.log(self._need("frequencies") + _TINY / len(self.states)))

    def _find(self, points: _Points, name: str) -> Floats:
        if name == "frequencies" and not self.objective.frequencies:
            raise unasked_frequencies()
        if predict := self._predictor:
            return np.array([predict(rates, name) for rates in self.rates_at(points.rows())])
        if name != "frequencies" and "frequencies" not in self.measured:
            return (self._occupancy if name == "occupancy" else self._blocking)(points)
        logs = self._log_frequencies + points.times(self._exponents)
        laws: Floats = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -600))
        laws /= laws.sum(axis=1, keepdims=True)
        if name == "frequencies":
            return laws
        return laws @ (self._rows if name == "occupancy" else self._blocked)

    def _values(self, points: _Points) -> Iterator[float]:
        found: dict[str, Floats] = {}

        def find(row: int, name: str) -> Floats:
            if name not in found:
                found[name] = self._find(points, name)
            return np.asarray(found[name][row])

        for row, rates in enumerate(self.rates_at(points.rows())):
            value = self.objective._value(Seen(partial(find, row), self.model._shape), rates)
            if not math.isfinite(value):
                raise NotFinite(f"the objective is {value} at step {self.step}")
            yield value

    def value(self, change: Floats) -> float:
        return next(self._values(_Points(change, np.zeros(1, np.int64), np.zeros(1))))

    def slopes(self, change: Floats, low: Floats, high: Floats) -> tuple[float, Floats, Floats]:
        """The value, the gradient and the curvatures, from points between `low` and `high`."""
        free = np.flatnonzero(high - low > 1e-9)
        down, up = np.maximum(low - change, -_STEP)[free], np.minimum(high - change, _STEP)[free]
        entries, steps = np.concatenate([[0], free, free]), np.concatenate([[0], down, up])
        batch = _BATCH // max(self.model._size, len(self.measured.get("frequencies", ()))) + 1
        values: list[float] = []
        for first in range(0, len(steps), batch):
            part = slice(first, first + batch)
            values += self._values(_Points(change, entries[part], steps[part]))
        value, (left, right) = values[0], np.reshape(values[1:], (2, -1))
        gradient, curvature = np.zeros((2, len(change)))
        gradient[free] = (right - left) / (up - down)
        curvature[free] = (left - 2 * value + right) / _STEP**2 * (up - down > 1.99 * _STEP)
        return value, gradient, curvature

    def best_change(self, low: Floats, high: Floats) -> Floats:
        """The least point of the surrogate within a box."""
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

        calls = min(_MOST_GRADIENTS, _MOST_VALUES // len(start))
        minimize(
            scaled,
            np.zeros_like(start),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((low - start) / unit, (high - start) / unit),
            options={"maxfun": calls, "maxls": 12, "gtol": 0.01 / math.sqrt(len(start)), "ftol": 0},
        )
        return min(tried, key=lambda pair: pair[0])[1]  # a failed line search returns its start


def _queue_lengths(mean: Floats, variance: Floats, points: _Points) -> Floats:
    """The means of negative binomial laws, as is exact for one server and for infinitely many."""
    change = points.rows()
    crowding = np.maximum(variance / mean - 1, 0) * np.expm1(change)
    # Close to the pole, where the queue would be unstable, the curve turns into its tangent.
    stretch = np.where(crowding < _POLE, 1 / (1 - np.minimum(crowding, _POLE)), 25 * crowding - 15)
    return np.asarray(mean * np.exp(change) * stretch)
