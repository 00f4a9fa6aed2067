"""From one period's measurements to the next period's rates, for `optimize` and `Tuner` alike.

The search works on r = ±log(rates), signed so that an entry's occupancy rises with its own r.

Newton's method pools the periods: it averages their r and their measurements with weights that
favour long and late periods, and takes a capped Newton step from that average. This equals
averaging the periods' Newton points, but noise in the curvature leaves no bias.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from qcore import _checks as check
from qcore._types import Floats, State
from qcore.productform._forecast import Forecast
from qcore.productform._network import LEAST_RATE, MOST_RATE, checked_model, checked_rates
from qcore.productform._objectives import Target, checked_objective
from qcore.productform._stations import ClosedNetwork, OpenNetwork
from qcore.productform._targets import Aim, typical_variance

Schedule: TypeAlias = float | Callable[[int], float] | None

_DEFAULT_REACH = 1e6  # of the bounds, as a factor either side of the starting rates
_TRACKING_GAIN = 0.3


class Search:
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
        self.lower, self.upper = _checked_bounds(bounds, self.model.rates)
        self.box = np.sort(self.model._sign * np.log([self.lower, self.upper]), axis=0)
        self.ceiling = np.full(len(self.lower), np.inf)  # an r that must never be reached
        self.settled = np.inf  # the time from which later periods weigh no more than earlier ones
        self.aim = None
        if isinstance(self.objective, Target):
            self.aim = Aim(self.model, self.objective.occupancy)
        elif self.objective.frequencies:
            _ = self.states

    @cached_property
    def states(self) -> Any:
        return self.model._list_states()

    def arguments(self) -> dict[str, object]:
        """What a stored state must have been made with."""
        names = ("model", "objective", "method", "step", "period", "track")
        return {**{name: getattr(self, name) for name in names}, "bounds": [self.lower, self.upper]}

    def step_at(self, n: int) -> float | None:
        most = 1 if self.method == "newton" else 1e100
        return _scheduled(self.step, "step", n, most)

    def period_at(self, n: int) -> float | None:
        return _scheduled(self.period, "period", n, 1e100)

    def gradient_step(self, n: int) -> float:
        return self.step_at(n) or max(1 / n, 0.05 * self.track)

    def rates(self, logs: Floats) -> Floats:
        ends = (self.lower, self.upper)[:: self.model._sign]
        inside = np.clip(np.exp(self.model._sign * logs), self.lower, self.upper)
        return np.where(
            logs <= self.box[0], ends[0], np.where(logs >= self.box[1], ends[1], inside)
        )

    def start(self) -> State:
        rates = np.clip(self.model.rates, self.lower, self.upper)
        logs = np.clip(self.model._sign * np.log(rates), *self.box)
        return {
            "logs": logs,
            "first": logs,
            "steps": 0,
            "elapsed": 0.0,
            "fun": None,
            "pooled": {},
            "weight": 0.0,  # of all that is pooled
            "scatter": np.zeros_like(logs),  # the variance of the pooled r
            "stale": 0.0,  # the share of it that is older than the last covariance
            "age": 0.0,  # the steps so far, where one on the way to a far optimum counts little
            "radius": np.ones_like(logs),
            "heading": np.zeros_like(logs),  # where the last step met the radius
            "own": None,
        }

    def update(self, state: State, measured: State, duration: float) -> State:
        """`measured` has the occupancy, and may have blocking, covariance, crossed, frequencies."""
        state = {**state, "steps": state["steps"] + 1, "elapsed": state["elapsed"] + duration}
        if self.aim:
            assert isinstance(self.objective, Target)
            state["fun"] = float(np.divide(*self.objective._misses(measured["occupancy"])).max())
        if self.method == "gradient":
            logs = self._gradient(state, measured)
        elif self.aim and "covariance" not in measured and "scaled" not in state["pooled"]:
            logs = self._own(state, measured["occupancy"], self.aim)
        else:
            logs = self._newton(state, measured, duration)
        near = np.isclose(logs, self.box, rtol=0, atol=1e-12)
        logs = np.where(near[0], self.box[0], np.where(near[1], self.box[1], logs))
        return {**state, "logs": np.clip(logs, *self.box)}

    def _forecast(
        self, measured: State, centre: Floats, step: int, samples: float = np.inf
    ) -> Forecast:
        assert not isinstance(self.objective, Target)
        states = self.states if self.objective.frequencies or "frequencies" in measured else None
        sign, lower, upper = self.model._sign, self.lower, self.upper

        def rates_at(change: Floats) -> Floats:
            return np.minimum(np.maximum(np.exp(sign * (centre + change)), lower), upper)

        return Forecast(self.model, self.objective, measured, states, rates_at, step, samples)

    def _gradient(self, state: State, measured: State) -> Floats:
        logs: Floats = state["logs"]
        if self.aim:
            gradient = measured["occupancy"] - self.aim.target
        else:
            forecast = self._forecast(measured, logs, state["steps"])
            state["fun"], gradient, _ = forecast.slopes(0 * logs, *(self.box - logs))
        return np.asarray(logs - self.gradient_step(state["steps"]) * gradient)

    def _reach(self, centre: Floats, occupancy: Floats, radius: Any) -> tuple[Floats, Floats]:
        """The least and the largest change in r."""
        up = np.minimum(radius, 0.7 * (self.ceiling - centre))
        if isinstance(self.model, OpenNetwork):  # a long queue is close to being unstable
            up = np.minimum(up, 0.7 * np.log1p(self.model.servers / np.maximum(occupancy, 1e-9)))
        low, high = self.box - centre
        return np.clip(-radius, low, high), np.clip(up, low, high)

    def _own(self, state: State, occupancy: Floats, aim: Aim) -> Floats:
        n, logs = state["steps"], state["logs"]
        least = self.step_at(n) or max(min(0.5, 4 / n), 0.8 * _TRACKING_GAIN * self.track)
        change, state["own"] = aim.own_step(state["own"], occupancy, least)
        return np.asarray(logs + np.clip(change, *self._reach(logs, occupancy, 1.0)))

    def _pool(self, state: State, measured: State, duration: float) -> float:
        """Take the period into the averages, and return its share of them."""
        weight = duration * min(state["elapsed"], self.settled)
        # Averages mislead when their periods lie standard deviations apart, so those fade fast.
        variance = typical_variance(self.model, state["pooled"].get("occupancy", 0.0))
        scatter = float(np.mean(state["scatter"] * variance))
        earlier = state["weight"] / min(1 + (scatter / 0.2) ** 2, 8)
        gain = self.step_at(state["steps"]) or max(
            weight / (earlier + weight),
            min(1, 8 / (state["age"] + 1)) ** 3,
            _TRACKING_GAIN * self.track,
        )
        fresh, pooled = {**measured, "logs": state["logs"]}, state["pooled"]
        pooled = {name: pooled[name] for name in pooled if name in fresh or name == "scaled"}
        gap = state["logs"] - pooled.get("logs", state["logs"])
        state["scatter"] = (1 - gain) * (state["scatter"] + gain * gap**2)
        state["stale"] *= 1 - gain
        if self.aim and "covariance" in measured:
            scaled = self.aim.scaled(fresh.pop("covariance"), measured["occupancy"])
            pooled["scaled"] = scaled + state["stale"] * (pooled.get("scaled", scaled) - scaled)
            state["stale"] = 1.0
        for name, value in fresh.items():
            pooled[name] = value + (1 - gain) * (pooled.get(name, value) - value)
        state.update(pooled=pooled, weight=weight / gain)
        return gain

    def _newton(self, state: State, measured: State, duration: float) -> Floats:
        gain = self._pool(state, measured, duration)
        pooled, radius = state["pooled"], state["radius"]
        centre: Floats = pooled["logs"]
        low, high = self._reach(centre, pooled["occupancy"], radius)
        samples = duration / gain / self.model._memory_at(self.rates(centre), pooled["occupancy"])
        if self.aim:
            change = self.aim.newton(pooled, samples, low, high)
        else:
            forecast = self._forecast(pooled, centre, state["steps"], samples)
            state["fun"] = forecast.value(0 * centre)
            change = forecast.best_change(low, high)
        # A step that swings from one side of its radius to the other was too long.
        heading = np.where(abs(change) >= 0.999 * radius, np.sign(change), 0.0)
        turn = np.sign(change) * state["heading"]
        swung = (turn < 0) & (abs(change) > radius / 2)
        factor = np.where(swung, 0.5, np.where((turn > 0) & (heading != 0), 1.5, 1))
        state["radius"] = np.clip(radius * factor, 0.02 if self.track else 1e-4, 1)
        state["age"] += 0.25 if (heading * state["heading"] > 0).any() else 1
        state["heading"] = heading
        logs = centre + change
        if self.aim and isinstance(self.model, ClosedNetwork):
            low, high = self.box - logs  # keep the geometric mean, as far as the bounds allow
            drift = np.clip(np.mean(state["first"] - logs), low.max(), high.min())
            pooled["logs"], logs = centre + drift, logs + drift
        return logs


def _scheduled(schedule: Schedule, name: str, n: int, most: float) -> float | None:
    if schedule is None:
        return None
    value, name = (schedule(n), f"{name}({n})") if callable(schedule) else (schedule, name)
    return check.number(value, name, positive=True, low=1e-100, high=most)


def _checked_bounds(bounds: Any, rates: Floats) -> tuple[Floats, Floats]:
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
    lower = checked_rates(lower, "the lower bounds", len(rates), positive=True)
    upper = checked_rates(upper, "the upper bounds", len(rates), positive=True)
    if (lower > upper).any():
        k = np.argmax(lower > upper)
        raise ValueError(f"bounds has a lower end of {lower[k]:g} above its upper, {upper[k]:g}")
    return lower, upper
