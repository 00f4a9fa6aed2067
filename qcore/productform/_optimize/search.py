"""From one period's measurements to the next period's rates, for `optimize` and `Tuner` alike.

The search works on r = ±log(rates), signed so that an entry's occupancy rises with its own r.

Newton's method pools the periods: it averages their r and their measurements with weights that
favour long and late periods, and takes a capped Newton step from that average. This equals
averaging the periods' Newton points, but noise in the curvature leaves no bias.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NotRequired, TypeAlias, TypedDict, cast

import numpy as np

from qcore import _checks as check
from qcore._types import Floats
from qcore.productform._labels import aligned
from qcore.productform._network import (
    LEAST_RATE,
    MOST_RATE,
    Measured,
    Network,
    checked_model,
    checked_rates,
)
from qcore.productform._optimize.objectives import Target, checked_objective
from qcore.productform._optimize.surrogate import Surrogate
from qcore.productform._optimize.targets import LocalMemory, TargetSteps

Schedule: TypeAlias = float | Callable[[int], float] | None

# All of these are chosen.
_DEFAULT_REACH = 1e6  # of the bounds, as a factor either side of the starting rates
_TRACKING_GAIN = 0.3  # the least weight of the last period, when the traffic may drift
_TRACKING_STEP = 0.05  # the same for the gradient method's step
_TO_BOUNDARY = 0.7  # the share of the way to instability that one step may go
_STABILITY_MARGIN = {"newton": 1e-7, "gradient": 1e-3}  # in r
_YOUTH = 8  # steps that forget all before them; then the gain is at least (_YOUTH / age)**3
_CLOSE = 0.2  # a scatter of the pooled periods, in variances of the state, that halves their weight
_MOST_FADING = 8  # the largest factor by which that weight falls in a step
_SHRINK, _GROW = 0.5, 1.5  # factors on the trust region's radius
_LEAST_RADIUS, _LEAST_TRACKING_RADIUS = 1e-4, 0.02
_TRAVELLING_AGE = 0.25  # what a step adds to the age while it keeps meeting the radius


class Progress(TypedDict):
    """A row of the history."""

    logs: Floats  # r
    steps: int
    elapsed: float
    fun: float | None


class SearchState(Progress):
    first: Floats  # r at the start
    pooled: Measured
    weight: float  # of all that is pooled
    scatter: Floats  # the variance of the pooled r
    stale: float  # the share of what is pooled that is older than the last covariance
    age: float  # the steps so far, where one on the way to a far optimum counts little
    radius: Floats  # of the trust region, a box
    heading: Floats  # the sign of the last step where it met the radius, else 0
    own: LocalMemory | None
    occupancy: NotRequired[Floats]  # the last that a Tuner was given


class RateSearch:
    """The settings. The state is a separate dict, which `update` replaces and never changes."""

    def __init__(
        self,
        model: object,
        objective: object,
        bounds: Any,
        method: str,
        step: Schedule,
        period: Schedule,
        track: bool = False,
    ) -> None:
        self.model = checked_model(model)
        self.objective = checked_objective(objective, self.model)
        self.method = check.choice(method, "method", ("newton", "gradient"))
        self.step, self.period, self.track = step, period, check.flag(track, "track")
        self.step_at(1)
        self.period_at(1)
        self.lower, self.upper = _checked_bounds(bounds, self.model)
        self.box = np.sort(self.model._sign * np.log([self.lower, self.upper]), axis=0)
        self.ceiling = np.full(len(self.lower), np.inf)  # an r that must never be reached
        self.settled = np.inf  # the time from which later periods weigh no more than earlier ones
        self.targeting = None
        if isinstance(self.objective, Target):
            self.targeting = TargetSteps(self.model, self.objective.occupancy)
        elif self.objective.frequencies:
            _ = self.states

    @cached_property
    def states(self) -> Any:
        return self.model._list_states()

    def arguments(self) -> dict[str, object]:
        """What a stored state must have been made with."""
        names = ("model", "objective", "method", "step", "period", "track")
        return {**{name: getattr(self, name) for name in names}, "bounds": [self.lower, self.upper]}

    def keep_stable(self) -> None:
        """Narrow the bounds to the rates at which the model is stable."""
        if (critical := self.model._critical_rates) is None:
            return
        self.ceiling = -np.log(critical)
        least = critical * math.exp(_STABILITY_MARGIN[self.method])
        if (too_slow := self.upper < least).any():
            raise ValueError(f"bounds leave the network unstable at {self.model._name(too_slow)}")
        self.lower = np.maximum(self.lower, least)
        self.box[1] = -np.log(self.lower)

    def step_at(self, n: int) -> float | None:
        most = 1 if self.method == "newton" else 1e100
        return _scheduled(self.step, "step", n, most)

    def period_at(self, n: int) -> float | None:
        return _scheduled(self.period, "period", n, 1e100)

    def gradient_step(self, n: int) -> float:
        return self.step_at(n) or max(1 / n, _TRACKING_STEP * self.track)

    def rates(self, logs: Floats) -> Floats:
        ends = (self.lower, self.upper)[:: self.model._sign]
        inside = np.clip(np.exp(self.model._sign * logs), self.lower, self.upper)
        return np.where(
            logs <= self.box[0], ends[0], np.where(logs >= self.box[1], ends[1], inside)
        )

    def start(self) -> SearchState:
        rates = np.clip(self.model.rates, self.lower, self.upper)
        logs = np.clip(self.model._sign * np.log(rates), *self.box)
        return {
            "logs": logs,
            "first": logs,
            "steps": 0,
            "elapsed": 0.0,
            "fun": None,
            "pooled": {},
            "weight": 0.0,
            "scatter": np.zeros_like(logs),
            "stale": 0.0,
            "age": 0.0,
            "radius": np.ones_like(logs),
            "heading": np.zeros_like(logs),
            "own": None,
        }

    def update(self, state: SearchState, measured: Measured, duration: float) -> SearchState:
        """`measured` has the occupancy, and may have blocking, covariance, crossed, frequencies."""
        state = {**state, "steps": state["steps"] + 1, "elapsed": state["elapsed"] + duration}
        if self.targeting:
            assert isinstance(self.objective, Target)
            measured = {**measured, "occupancy": self.model._totals(measured["occupancy"])}
            if "covariance" in measured:
                measured["covariance"] = self.model._totals(measured["covariance"].T).T
            state["fun"] = float(np.divide(*self.objective._misses(measured["occupancy"])).max())
        if self.method == "gradient":
            logs = self._gradient(state, measured)
        elif self.targeting and "covariance" not in measured and "scaled" not in state["pooled"]:
            logs = self._local(state, measured["occupancy"], self.targeting)
        else:
            logs = self._newton(state, measured, duration)
        near = np.isclose(logs, self.box, rtol=0, atol=1e-12)
        logs = np.where(near[0], self.box[0], np.where(near[1], self.box[1], logs))
        return {**state, "logs": np.clip(logs, *self.box)}

    def _surrogate(
        self, measured: Measured, centre: Floats, step: int, samples: float = np.inf
    ) -> Surrogate:
        assert not isinstance(self.objective, Target)
        states = self.states if self.objective.frequencies or "frequencies" in measured else None
        sign, lower, upper = self.model._sign, self.lower, self.upper

        def rates_at(change: Floats) -> Floats:
            return np.minimum(np.maximum(np.exp(sign * (centre + change)), lower), upper)

        return Surrogate(self.model, self.objective, measured, states, rates_at, step, samples)

    def _gradient(self, state: SearchState, measured: Measured) -> Floats:
        logs: Floats = state["logs"]
        if self.targeting:
            gradient = measured["occupancy"] - self.targeting.target
        else:
            surrogate = self._surrogate(measured, logs, state["steps"])
            state["fun"], gradient, _ = surrogate.slopes(0 * logs, *(self.box - logs))
        return np.asarray(logs - self.gradient_step(state["steps"]) * gradient)

    def _reach(self, centre: Floats, occupancy: Floats, radius: Any) -> tuple[Floats, Floats]:
        """The least and the largest change in r."""
        up = np.minimum(radius, _TO_BOUNDARY * (self.ceiling - centre))
        up = np.minimum(up, _TO_BOUNDARY * self.model._distance_to_instability(occupancy))
        low, high = self.box - centre
        return np.clip(-radius, low, high), np.clip(up, low, high)

    def _local(self, state: SearchState, occupancy: Floats, targeting: TargetSteps) -> Floats:
        n, logs = state["steps"], state["logs"]
        least = self.step_at(n) or max(min(0.5, 4 / n), 0.8 * _TRACKING_GAIN * self.track)
        change, state["own"] = targeting.local_step(state["own"], occupancy, least)
        return np.asarray(logs + np.clip(change, *self._reach(logs, occupancy, 1.0)))

    def _pool(self, state: SearchState, measured: Measured, duration: float) -> float:
        """Take the period into the averages, and return its share of them."""
        weight = duration * min(state["elapsed"], self.settled)
        # Averages mislead when their periods lie standard deviations apart, so those fade fast.
        level = self.model._totals(state["pooled"].get("occupancy", 0 * state["logs"]))
        variance = self.model._typical_variance(level)
        scatter = float(np.mean(state["scatter"] * variance))
        earlier = state["weight"] / min(1 + (scatter / _CLOSE) ** 2, _MOST_FADING)
        gain = self.step_at(state["steps"]) or max(
            weight / (earlier + weight),
            min(1, _YOUTH / (state["age"] + 1)) ** 3,
            _TRACKING_GAIN * self.track,
        )
        fresh: dict[str, Any] = {**measured, "logs": state["logs"]}
        pooled: dict[str, Any] = dict(state["pooled"])
        pooled = {name: pooled[name] for name in pooled if name in fresh or name == "scaled"}
        gap = state["logs"] - pooled.get("logs", state["logs"])
        state["scatter"] = (1 - gain) * (state["scatter"] + gain * gap**2)
        state["stale"] *= 1 - gain
        if self.targeting and "covariance" in measured:
            scaled = self.targeting.scaled(fresh.pop("covariance"), measured["occupancy"])
            pooled["scaled"] = scaled + state["stale"] * (pooled.get("scaled", scaled) - scaled)
            state["stale"] = 1.0
        for name, value in fresh.items():
            pooled[name] = value + (1 - gain) * (pooled.get(name, value) - value)
        state["pooled"], state["weight"] = cast(Measured, pooled), weight / gain
        return gain

    def _newton(self, state: SearchState, measured: Measured, duration: float) -> Floats:
        gain = self._pool(state, measured, duration)
        pooled, radius = state["pooled"], state["radius"]
        centre: Floats = pooled["logs"]
        level = self.model._totals(pooled["occupancy"])
        low, high = self._reach(centre, level, radius)
        samples = duration / gain / self.model._relaxation_time_at(self.rates(centre), level)
        if self.targeting:
            change = self.targeting.newton(pooled, samples, low, high)
        else:
            surrogate = self._surrogate(pooled, centre, state["steps"], samples)
            state["fun"] = surrogate.value(0 * centre)
            change = surrogate.best_change(low, high)
        self._adapt_trust_region(state, change)
        logs = centre + change
        if self.targeting and self.model._scale_free:
            low, high = self.box - logs  # keep the geometric mean, as far as the bounds allow
            drift = np.clip(np.mean(state["first"] - logs), low.max(), high.min())
            pooled["logs"], logs = centre + drift, logs + drift
        return logs

    def _adapt_trust_region(self, state: SearchState, change: Floats) -> None:
        """A step that swings from one side to the other was too long; one held back, too short."""
        radius = state["radius"]
        heading = np.where(abs(change) >= 0.999 * radius, np.sign(change), 0.0)
        turn = np.sign(change) * state["heading"]
        swung = (turn < 0) & (abs(change) > radius / 2)
        factor = np.where(swung, _SHRINK, np.where((turn > 0) & (heading != 0), _GROW, 1))
        state["radius"] = np.clip(
            radius * factor, _LEAST_TRACKING_RADIUS if self.track else _LEAST_RADIUS, 1
        )
        state["age"] += _TRAVELLING_AGE if (heading * state["heading"] > 0).any() else 1
        state["heading"] = heading


def _scheduled(schedule: Schedule, name: str, n: int, most: float) -> float | None:
    if schedule is None:
        return None
    value, name = (schedule(n), f"{name}({n})") if callable(schedule) else (schedule, name)
    return check.number(value, name, positive=True, low=1e-100, high=most)


def _checked_bounds(bounds: Any, model: Network) -> tuple[Floats, Floats]:
    rates = model.rates
    if bounds is None:
        usual = np.where(rates > 0, rates, rates.max() or 1)
        ends = np.clip([usual / _DEFAULT_REACH, usual * _DEFAULT_REACH], LEAST_RATE, MOST_RATE)
        return ends[0], ends[1]
    if hasattr(bounds, "lower") and not isinstance(bounds, str | bytes):  # a qcore.Box
        bounds = bounds.lower, bounds.upper
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (lower, upper), not {check.show(bounds)}") from None
    lower, upper = (aligned(end, model._names, "bounds") for end in (lower, upper))
    lower = checked_rates(lower, "the lower bounds", len(rates), positive=True)
    upper = checked_rates(upper, "the upper bounds", len(rates), positive=True)
    if (lower > upper).any():
        k = np.argmax(lower > upper)
        raise ValueError(f"bounds has a lower end of {lower[k]:g} above its upper, {upper[k]:g}")
    return lower, upper
