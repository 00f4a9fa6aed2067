"""The simulated periods of `optimize`. Each course yields its progress after every few steps."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qcore._run.session import Session
from qcore._stats.seeds import generator_state
from qcore._types import Floats, State
from qcore.productform import _engines
from qcore.productform._census import Census
from qcore.productform._chains import Chains, Plan, first_states
from qcore.productform._engines import AREA, HITS, SQUARE, TRIALS
from qcore.productform._general import ProductForm
from qcore.productform._loss import Loss
from qcore.productform._objectives import MAX_TUNED, Target
from qcore.productform._search import Search
from qcore.productform._stations import Stations

_GROWTH = 1.12  # of Newton's periods, of which there are then about 70
_FIRST_SHARE = 5e-5  # of the budget


class Period(Chains):
    """Chains that add up to one measurement. They may carry on from the last period's."""

    def summary(self, state: State) -> State:
        sums = {"sums": state["sums"].sum(axis=0) / self.length}
        if self.census:
            sums["frequencies"] = state["visits"][:, :-1].sum(axis=0) / self.length
        if self.snapshots:
            means, within = self.spread(state)
            outer = means.T @ means[:, : len(self.model.rates)]
            sums.update(first=means.sum(axis=0), second=within.sum(axis=0) + outer)
        return {"x": state["x"], **sums}

    def merge(self, total: State | None, summary: State) -> State:
        if total is None:
            return summary
        merged = {name: total[name] + summary[name] for name in total if name != "x"}
        return {**merged, "x": np.concatenate([total["x"], summary["x"]])}

    def measured(self, total: State) -> State:
        size, chains = len(self.model.rates), self.plan.chains
        sums = total["sums"] / chains
        measured = {"occupancy": sums[AREA]}
        if isinstance(self.model, Loss):
            unseen = 1.0 * (self.model._links.most == 0)
            measured["blocking"] = np.divide(
                sums[HITS], sums[TRIALS], unseen, where=sums[TRIALS] > 0
            )
        if self.census:
            measured["frequencies"] = total["frequencies"] / chains
        if self.snapshots:
            means = total["first"] / chains
            matrix = total["second"] / chains - np.outer(means, means[:size])
            measured["covariance"] = matrix[:size]
            if self.blocked:
                measured["crossed"] = matrix[size:]
        return measured


class Course:
    """What both methods need to observe the model at the search's rates."""

    def __init__(self, search: Search, session: Session, time: float) -> None:
        self.search, self.session, self.time = search, session, time
        self.size = len(search.lower)
        wanted = not isinstance(search.objective, Target) and search.objective.frequencies
        listed = isinstance(search.model, ProductForm) and not search.aim
        self.census = Census(search.states) if wanted or listed else None

    def first_x(self, state: State) -> Floats:
        return first_states(self.model_at(state), 1, self.session.seed, 0)

    def model_at(self, state: State) -> Any:
        return self.search.model.with_rates(self.search.rates(state["logs"]))

    def period(self, state: State, x: Floats | None, duration: float, chains: int = 1) -> Period:
        n, model = state["steps"], self.model_at(state)
        if self.search.aim is None:
            snapshots = 0 if self.census else math.inf
        elif self.size > MAX_TUNED or (self.size > 48 and n % 4):
            snapshots = 0  # a preconditioner can be a few periods old
        else:
            snapshots = max(1024, 4 * self.size) / chains
        job = Period(
            model,
            Plan(chains, duration / chains, 0),
            (self.session.seed, 1, n),
            census=self.census,
            snapshots=snapshots,
            blocked=snapshots == math.inf and isinstance(model, Loss) and self.size > 1,
            starts=x,
        )
        job.key = model.rates, duration
        return job


def newton(course: Course) -> Iterator[State]:
    search, time = course.search, course.time
    search.settled = time / 3
    state = search.start()
    x, trust = course.first_x(state), np.zeros(course.size)
    duration, occupancy, mean = time * _FIRST_SHARE / _GROWTH, np.zeros(course.size), state["logs"]
    # A queue lags far behind its rate, so each period starts afresh from the stationary law.
    redrawn = isinstance(search.model, Stations)
    while (left := time - state["elapsed"]) > 1e-9 * time:
        model = course.model_at(state)
        memory = model._memory_at(model.rates, occupancy)
        duration = search.period_at(state["steps"] + 1) or max(
            time * _FIRST_SHARE * _GROWTH ** state["steps"], min(25 * memory, time / 80)
        )
        if left < 1.5 * duration:
            duration = left
        # A long period is shared among copies of the chain, for the lanes and for the workers.
        copies = min(duration / (500 * model._memory), duration * _engines.event_rate(model) / 2e4)
        chains = 2 ** int(math.log2(min(max(copies, 16 if redrawn else 1), 64)))
        job = course.period(state, None if redrawn else x, duration, chains)
        total = course.session.run(job)
        x, measured = total["x"], job.measured(total)
        occupancy = measured["occupancy"]
        if isinstance(model, Loss) and (search.aim or "crossed" in measured):
            measured = _blend(model, measured, trust)
            variance = total["sums"][SQUARE] / job.plan.chains - occupancy**2
            ratio = np.divide(variance, occupancy, np.ones(course.size), where=occupancy > 0)
            trust = np.clip(ratio, 0, 1)
        state = search.update(state, measured, duration)
        if state["own"] is None:
            yield state
        else:  # these steps pool nothing, so the answer is their average
            share = duration / state["elapsed"]
            mean = mean + share * (2 - share) * (state["logs"] - mean)
            yield {**state, "logs": mean}


def _blend(model: Loss, measured: State, trust: Floats) -> State:
    """Load times (1 - blocking) estimates the occupancy too, and far better where blocking is low.

    The best weight on it is the variance over the mean. `trust` is that of the last period, so
    that it adds no bias.
    """
    carried = model._load * (1 - measured["blocking"])
    others = {"occupancy": (carried, trust)}
    if "crossed" in measured:
        slopes = np.diag(carried) - model._load[:, np.newaxis] * measured["crossed"]
        # It gains less here, and fails for a class whose moments of room the snapshots miss.
        weight = np.minimum(trust**4, 10 * (1 - measured["blocking"]))
        others["covariance"] = slopes, weight[:, np.newaxis]
    blended = {k: measured[k] + share * (v - measured[k]) for k, (v, share) in others.items()}
    return {**measured, **blended}


def gradient(course: Course) -> Iterator[State]:
    search = course.search

    def start() -> State:
        state = search.start()
        return {"search": state, "x": course.first_x(state), "chain": None, "rows": []}

    advance = _InKernel(course) if search.aim else functools.partial(_in_python, course)
    shown = 0
    for state in course.session.iterate(start, advance):
        yield from state["rows"][shown:]
        shown = len(state["rows"])


def _next_periods(course: Course, state: State, most: int) -> Floats:
    """As many of the next periods as fit in the budget. The first of all is cut to fit."""
    search, done = course.search, state["steps"]
    numbers = range(done + 1, done + 1 + most)
    if callable(search.period):
        periods = np.array([search.period_at(n) for n in numbers], np.float64)
    else:
        periods = np.full(most, search.period_at(1)) if search.period else np.array(numbers) + 1.0
    if done == 0:
        periods = np.minimum(periods, course.time)
    left: float = course.time * (1 + 1e-12) - state["elapsed"]
    return periods[np.cumsum(periods) <= left]


def _record(state: State, last: bool) -> None:
    """Keep every step at first, then ever fewer, so that the history stays short."""
    search, rows = state["search"], state["rows"]
    before = rows[-1]["steps"] if rows else 0
    if search["steps"] > before + (0 if last else before // 32):
        rows.append({name: search[name] for name in ("logs", "steps", "elapsed", "fun")})
    state["done"] = last


def _in_python(course: Course, state: State) -> float:
    periods = _next_periods(course, state["search"], 1)
    if not len(periods):
        _record(state, True)
        return 0.0
    job = course.period(state["search"], state["x"], float(periods[0]))
    state["chain"] = chain = state["chain"] or job.start(0)
    spent = job.advance(chain)
    if chain["done"]:
        measured = job.measured(job.summary(chain))
        search = course.search.update(state["search"], measured, job.plan.length)
        state.update(search=search, x=chain["x"], chain=None)
        _record(state, False)
    return spent


class _InKernel:
    """For a target, the kernel takes many steps in one call."""

    def __init__(self, course: Course) -> None:
        self.course = course
        self.engine = _engines.retunable(course.model_at(course.search.start()))

    def __call__(self, state: State) -> float:
        course, size = self.course, self.course.size
        search, now = course.search, state["search"]
        assert isinstance(search.objective, Target)
        most = min(now["steps"] // 32, 2**14, 2**18 // size) + 1
        periods = _next_periods(course, now, most)
        if not len(periods):
            _record(state, True)
            return 0.0
        numbers = now["steps"] + 1 + np.arange(len(periods))
        if callable(search.step):
            steps = np.array([search.gradient_step(int(n)) for n in numbers])
        else:
            steps = np.full(len(numbers), search.step_at(1)) if search.step else 1 / numbers
        state["chain"] = state["chain"] or {
            "generator": generator_state(course.session.seed, 1),
            "partial": np.zeros(size + 1),
        }
        listed = len(search.model.A) if isinstance(search.model, ProductForm) else 0
        inside = {**state["chain"], "x": state["x"], "visits": np.zeros((1, listed))}
        logs, path, partial = now["logs"].copy(), np.empty((len(steps), 2, size)), inside["partial"]
        before, target = partial[-1], search.objective.occupancy
        done = self.engine.chain(inside, None).descend(
            logs, search.model._sign, target, search.box, steps, periods, partial, path
        )
        spent = math.fsum(periods[:done])
        if done:
            fun = float(np.divide(*search.objective._misses(path[done - 1, 0])).max())
            moved = {"logs": logs, "steps": now["steps"] + done, "elapsed": now["elapsed"] + spent}
            state["search"] = {**now, **moved, "fun": fun}
            _record(state, False)
        return float(spent + partial[-1] - before)
