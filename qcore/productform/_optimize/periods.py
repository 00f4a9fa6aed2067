"""The simulated periods of `optimize`. Each method yields its progress after every few steps."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NotRequired, TypedDict

import numpy as np

from qcore._run.session import Session
from qcore._stats.seeds import generator_state
from qcore._types import Floats, Words
from qcore.productform._engines import AREA, HITS, LANES, SQUARE, TRIALS, ChainState
from qcore.productform._network import Measured, Network
from qcore.productform._optimize.objectives import MAX_TUNED, Target
from qcore.productform._optimize.search import Progress, RateSearch, SearchState
from qcore.productform._simulation.chains import Chains, Plan

# All of these are chosen.
_GROWTH = 1.12  # of Newton's periods, of which there are then about 70
_FIRST_SHARE = 5e-5  # of the budget
_LEAST_PERIOD, _LEAST_PERIODS = 25, 80  # relaxation times, as long as so many fit in the budget
_COPY_LENGTH, _COPY_EVENTS = 500, 2e4  # relaxation times and events that each copy of a chain needs
_MOST_COPIES = 64
_ALWAYS_COVARIANCE, _COVARIANCE_EVERY = 48, 4  # above so many entries, only every so many periods
_SNAPSHOTS = 1024  # for a target's covariance
_THINNING = 32  # the history keeps a step once the count has grown by one part in so many


class PeriodTotals(TypedDict):
    """Sums over chains of their time averages, and the chains' last states."""

    x: Floats
    sums: Floats
    frequencies: NotRequired[Floats]
    first: NotRequired[Floats]  # of the snapshots' features
    second: NotRequired[Floats]  # of features times the state


class _KernelChain(TypedDict):
    generator: Words
    partial: Floats  # the areas, and last the length, of the period under way


class GradientState(TypedDict):
    search: SearchState
    x: Floats
    chain: Any  # a _KernelChain for a target, else the ChainState of the period under way or None
    rows: list[Progress]
    done: NotRequired[bool]


class Period(Chains[PeriodTotals]):
    """Chains that add up to one measurement. They may carry on from the last period's."""

    def columns(self, values: Floats) -> Floats:
        return np.asarray(self.model._totals(values))

    def summary(self, state: ChainState) -> PeriodTotals:
        sums: PeriodTotals = {"x": state["x"], "sums": state["sums"].sum(axis=0) / self.length}
        if self.listing:
            sums["frequencies"] = state["visits"][:, :-1].sum(axis=0) / self.length
        if self.snapshots:
            means, within = self.spread(state)
            outer = means.T @ self.columns(means[:, : self.model._size])
            sums["first"], sums["second"] = means.sum(axis=0), within.sum(axis=0) + outer
        return sums

    def merge(self, total: PeriodTotals | None, summary: PeriodTotals) -> PeriodTotals:
        if total is None:
            return summary
        merged = total.copy()
        merged["x"] = np.concatenate([total["x"], summary["x"]])
        for name in ("sums", "frequencies", "first", "second"):
            if name in total:
                merged[name] = total[name] + summary[name]
        return merged

    def measured(self, total: PeriodTotals) -> Measured:
        size, chains = self.model._size, self.plan.chains
        sums = total["sums"] / chains
        measured: Measured = {"occupancy": sums[AREA]}
        if self.model._blocks:
            unseen = 1.0 * (self.model._range[1] == 0)
            measured["blocking"] = np.divide(
                sums[HITS], sums[TRIALS], unseen, where=sums[TRIALS] > 0
            )
        if self.listing:
            measured["frequencies"] = total["frequencies"] / chains
        if self.snapshots:
            means = total["first"] / chains
            matrix = total["second"] / chains - np.outer(means, self.columns(means[:size]))
            measured["covariance"] = matrix[:size]
            if self.blocked:
                measured["crossed"] = matrix[size:]
        return measured


class Observer:
    """What both methods need to observe the model at the search's rates."""

    def __init__(self, search: RateSearch, session: Session, time: float) -> None:
        self.search, self.session, self.time = search, session, time
        self.size = len(search.lower)
        wanted = not isinstance(search.objective, Target) and search.objective.frequencies
        listed = search.model._walked is not None and not search.targeting
        self.listing = search.model._listing(search.states) if wanted or listed else None

    def first_x(self, state: SearchState) -> Floats:
        return self.model_at(state)._first_states(1, self.session.seed, 0)

    def model_at(self, state: SearchState) -> Network:
        return self.search.model.with_rates(self.search.rates(state["logs"]))

    def period(
        self, state: SearchState, x: Floats | None, duration: float, chains: int = 1
    ) -> Period:
        n, model = state["steps"], self.model_at(state)
        if self.search.targeting is None:
            snapshots = 0 if self.listing else math.inf
        elif model._size > MAX_TUNED or (self.size > _ALWAYS_COVARIANCE and n % _COVARIANCE_EVERY):
            snapshots = 0  # a preconditioner can be a few periods old
        else:
            snapshots = max(_SNAPSHOTS, 4 * self.size) / chains
        job = Period(
            model,
            Plan(chains, duration / chains, 0),
            (self.session.seed, 1, n),
            listing=self.listing,
            snapshots=snapshots,
            blocked=snapshots == math.inf and model._blocks and self.size > 1,
            starts=x,
        )
        job.key = model.rates, duration
        return job


def newton(observer: Observer) -> Iterator[Progress]:
    search, time = observer.search, observer.time
    search.settled = time / 3
    state = search.start()
    x, trust = observer.first_x(state), np.zeros(observer.size)
    duration, occupancy, mean = (
        time * _FIRST_SHARE / _GROWTH,
        np.zeros(observer.size),
        state["logs"],
    )
    # A queue lags far behind its rate, so each period starts afresh from the stationary law.
    redrawn = search.model._has_queues and search.model._starts_stationary
    while (left := time - state["elapsed"]) > 1e-9 * time:
        model = observer.model_at(state)
        relaxation = model._relaxation_time_at(model.rates, occupancy)
        duration = search.period_at(state["steps"] + 1) or max(
            time * _FIRST_SHARE * _GROWTH ** state["steps"],
            min(_LEAST_PERIOD * relaxation, time / _LEAST_PERIODS),
        )
        if left < 1.5 * duration:
            duration = left
        # A long period is shared among copies of the chain, for the lanes and for the workers.
        copies = min(
            duration / (_COPY_LENGTH * model._relaxation_time),
            duration * model._event_rate / _COPY_EVENTS,
        )
        chains = 2 ** int(math.log2(min(max(copies, LANES if redrawn else 1), _MOST_COPIES)))
        job = observer.period(state, None if redrawn else x, duration, chains)
        total = observer.session.run(job)
        x, measured = total["x"], job.measured(total)
        occupancy = model._totals(measured["occupancy"])
        if model._blocks and (search.targeting or "crossed" in measured):
            measured = model._with_control_variates(measured, trust)  # the last period's: no bias
            variance = total["sums"][SQUARE] / job.plan.chains - occupancy**2
            ratio = np.divide(variance, occupancy, np.ones(observer.size), where=occupancy > 0)
            trust = np.clip(ratio, 0, 1)
        state = search.update(state, measured, duration)
        if state["own"] is None:
            yield state
        else:  # these steps pool nothing, so the answer is their average
            share = duration / state["elapsed"]
            mean = mean + share * (2 - share) * (state["logs"] - mean)
            averaged: SearchState = {**state, "logs": mean}
            yield averaged


def gradient(observer: Observer) -> Iterator[Progress]:
    search = observer.search

    def start() -> GradientState:
        state = search.start()
        return {"search": state, "x": observer.first_x(state), "chain": None, "rows": []}

    advance = _InKernel(observer) if search.targeting else functools.partial(_in_python, observer)
    shown = 0
    for state in observer.session.iterate(start, advance):
        yield from state["rows"][shown:]
        shown = len(state["rows"])


def _next_periods(observer: Observer, state: SearchState, most: int) -> Floats:
    """As many of the next periods as fit in the budget. The first of all is cut to fit."""
    search, done = observer.search, state["steps"]
    numbers = range(done + 1, done + 1 + most)
    if callable(search.period):
        periods = np.array([search.period_at(n) for n in numbers], np.float64)
    else:
        periods = np.full(most, search.period_at(1)) if search.period else np.array(numbers) + 1.0
    if done == 0:
        periods = np.minimum(periods, observer.time)
    left: float = observer.time * (1 + 1e-12) - state["elapsed"]
    return periods[np.cumsum(periods) <= left]


def _record(state: GradientState, last: bool) -> None:
    """Keep every step at first, then ever fewer, so that the history stays short."""
    search, rows = state["search"], state["rows"]
    before = rows[-1]["steps"] if rows else 0
    if search["steps"] > before + (0 if last else before // _THINNING):
        rows.append(
            {
                "logs": search["logs"],
                "steps": search["steps"],
                "elapsed": search["elapsed"],
                "fun": search["fun"],
            }
        )
    state["done"] = last


def _in_python(observer: Observer, state: GradientState) -> float:
    periods = _next_periods(observer, state["search"], 1)
    if not len(periods):
        _record(state, True)
        return 0.0
    job = observer.period(state["search"], state["x"], float(periods[0]))
    state["chain"] = chain = state["chain"] or job.start(0)
    spent = job.advance(chain)
    if chain["done"]:
        measured = job.measured(job.summary(chain))
        search = observer.search.update(state["search"], measured, job.plan.length)
        state.update({"search": search, "x": chain["x"], "chain": None})
        _record(state, False)
    return spent


class _InKernel:
    """For a target, the kernel takes many steps in one call."""

    def __init__(self, observer: Observer) -> None:
        self.observer = observer
        self.engine = observer.model_at(observer.search.start())._event_engine()

    def __call__(self, state: GradientState) -> float:
        observer, size = self.observer, self.observer.size
        search, now = observer.search, state["search"]
        assert isinstance(search.objective, Target)
        most = min(now["steps"] // _THINNING, 2**14, 2**18 // size) + 1
        periods = _next_periods(observer, now, most)
        if not len(periods):
            _record(state, True)
            return 0.0
        numbers = now["steps"] + 1 + np.arange(len(periods))
        if callable(search.step):
            steps = np.array([search.gradient_step(int(n)) for n in numbers])
        else:
            steps = np.full(len(numbers), search.step_at(1)) if search.step else 1 / numbers
        if state["chain"] is None:
            generator = generator_state(observer.session.seed, 1)
            state["chain"] = _KernelChain(generator=generator, partial=np.zeros(size + 1))
        chain: _KernelChain = state["chain"]
        partial, walked = chain["partial"], search.model._walked
        visits = np.zeros((1, 0 if walked is None else len(walked)))
        logs, occupancy, before = now["logs"].copy(), np.empty(size), partial[-1]
        done = self.engine.kernel({**chain, "x": state["x"], "visits": visits}).descend(
            {
                "logs": logs,
                "sign": search.model._sign,
                "lower": search.box[0],
                "upper": search.box[1],
                "target": search.objective.occupancy,
                "steps": steps,
                "periods": periods,
                "partial": partial,
                "occupancy": occupancy,
            }
        )
        spent = math.fsum(periods[:done])
        if done:
            fun = float(np.divide(*search.objective._misses(occupancy)).max())
            state["search"] = {
                **now,
                "logs": logs,
                "steps": now["steps"] + done,
                "elapsed": now["elapsed"] + spent,
                "fun": fun,
            }
            _record(state, False)
        return float(spent + partial[-1] - before)


METHODS = {"newton": newton, "gradient": gradient}
