"""Runs each algorithm on a network's samples, through the shared runner."""

from collections.abc import Callable, Iterator
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from qcore._errors import warn
from qcore._run.recorder import Callback
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Bools, Floats, Ints
from qcore.descent._flow.model.batches import Batches
from qcore.descent._flow.model.sources import Source
from qcore.descent._flow.model.tally import Draws, Tally, batch_width, count, join, samples_in
from qcore.descent._flow.result import Course, newton_row, sampled_result
from qcore.descent._flow.solver.diagnosis import Solution
from qcore.descent._flow.solver.solve import solve_tally
from qcore.descent._flow.sweeps import Baseline, Sweeps, SweepState
from qcore.descent._method.history import History, landmarks
from qcore.descent._method.schedule import Schedule
from qcore.descent._method.search import CHECK, SEARCH, Request, Search
from qcore.descent._method.settings import Algorithm
from qcore.descent._method.team import ALONE, Team

_LEAST_CHECK = 2  # samples, to have a spread
# Samples before the end. Fitted on a grid of 100,000 nodes, whose polish lasts about 16 steps.
_POLISH_LEAD = 20


class FlowSearch(Search):
    def __init__(self, source: Source, request: Request, plan: Schedule) -> None:
        self.source, self.graph, self.plan = source, source.graph, plan
        self.bound, self.team = request.settings.price_bound, request.team

    @property
    def draws(self) -> int:
        return self.plan.last + self.source.check_size(self.plan.last)

    def _conclude(
        self,
        session: Session,
        history: History,
        solved: Callable[[], Solution],
        tally: Tally,
        course: Course,
    ) -> Result:
        """A run cut short gets no fresh samples: its checkpoint keeps that place for a step."""
        size, fresh = self.source.check_size(self.plan.last), None
        if not history.stopped and size >= _LEAST_CHECK:
            fresh = session.run(Draws(self.source, session.seed, CHECK, 0, size))
        batches = Batches(self.graph, tally, logged=bool(self.source.observed))
        result = sampled_result(solved(), batches, course, fresh, self.team)
        if doubt := self.source.heavy_tail(result.samples):
            warn(doubt)
        return history.conclude(result)


class NewtonSearch(FlowSearch):
    """Solves the model of each step, from the answer to the one before."""

    def __init__(self, source: Source, request: Request) -> None:
        super().__init__(source, request, request.newton_plan())

    def run(self, session: Session, callback: Callback) -> Result:
        history = History(self.graph.variables, callback)
        tally, near, held = None, None, 0
        for step in range(1, self.plan.steps + 1):
            size = self.plan.size(step)
            if size > held:
                draws = Draws(self.source, session.seed, SEARCH, held, size)
                tally, held = join(tally, session.run(draws)), size
                solution = solve_tally(self.graph, tally, self.bound, near)
                near = None if solution.fault else solution.point
            updates = np.full(self.graph.size, step)
            history.tables.append(newton_row(solution.point, step, held))
            if history.show(updates):
                break
            if step < self.plan.steps and not landmarks(step - 1, 1, self.graph.size)[0]:
                history.tables.pop()
        assert tally is not None
        course = Course(step, updates, history.tables)
        return self._conclude(session, history, lambda: solution, tally, course)


class _ReadAhead:
    """Gives a chunk of a search's rows, while a spare thread draws the next."""

    def __init__(self, source: Source, seed: int, samples: int, team: Team) -> None:
        self._draw = partial(team.later, source.rows, seed, SEARCH)
        self._last = (samples - 1) // source.chunk
        self._chunks: dict[int, Callable[[], tuple[Bools, Floats]]] = {}

    def __call__(self, chunk: int) -> tuple[Bools, Floats]:
        wanted = [chunk, chunk + 1] if chunk < self._last else [chunk]
        self._chunks = {k: self._chunks.get(k) or cache(self._draw(k)) for k in wanted}
        return self._chunks[chunk]()


class _Stretch(NamedTuple):
    """The samples from `begin` to `end`, and the model's size at each step that they allow."""

    begin: int
    end: int
    up: Bools
    supply: Floats
    sizes: Ints


class SweepSearchState(SweepState):
    done: bool
    tally: Tally | None


class SweepSearch(FlowSearch):
    """Takes one step of a block mode, or of the baseline, for each entry of the schedule."""

    def __init__(self, method: type[Sweeps], source: Source, request: Request) -> None:
        super().__init__(source, request, request.plan())
        self.sweeps = method(source.graph, request.settings, self.team)

    def run(self, session: Session, callback: Callback) -> Result:
        history = History(self.graph.variables, callback)
        rows_of = _ReadAhead(self.source, session.seed, self.plan.last, self.team)
        start, advance = partial(self._start, session.seed), partial(self._advance, rows_of)
        polish = None
        for state in session.iterate(start, advance):
            if history.follow(state["history"], state["arrays"]["updates"]):
                break
            polish = polish or self._polish_early(session.seed, state)
        tally = state["tally"]
        assert tally is not None
        if polish is None or not state["done"]:
            polish = self.team.later(solve_tally, self.graph, tally, self.bound)
        return self._conclude(session, history, polish, tally, self.sweeps.course(state))

    def _start(self, seed: int) -> SweepSearchState:
        return {**self.sweeps.start(seed), "done": False, "tally": None}

    def _stretch(self, rows_of: _ReadAhead, done: int, held: int) -> _Stretch:
        """After `done` steps on `held` samples: those within reach, so within one chunk of rows."""
        chunk = self.source.chunk
        offset = held - held % chunk
        reach = min(offset + chunk, held + self.sweeps.most)
        sizes = self.plan.sizes(done, min(self.sweeps.room(done), chunk))
        sizes = sizes[sizes <= reach]
        end = int(sizes[-1]) if len(sizes) else reach
        up, supply = rows_of(held // chunk)
        rows = slice(held - offset, end - offset)
        return _Stretch(held, end, up[rows], supply[rows], sizes)

    def _advance(self, rows_of: _ReadAhead, state: SweepSearchState) -> float:
        done = state["steps"]
        stretch = self._stretch(rows_of, done, samples_in(state["arrays"]["sums"]))
        begin, end, up, supply, sizes = stretch
        kept = landmarks(done, len(sizes), self.graph.size)
        state["done"] = done + len(sizes) == self.plan.steps
        kept[-1:] |= state["done"]
        tally = self.team.later(self._tallied, state["tally"], stretch)
        self.sweeps.advance(state, up, supply, sizes - begin, kept)
        state["tally"] = tally()
        return end - begin

    def _tallied(self, tally: Tally | None, stretch: _Stretch) -> Tally | None:
        begin, end, up, supply, _ = stretch
        width = batch_width(self.graph, end, logged=bool(self.source.observed))
        return join(tally, count(self.graph, up, supply, begin, width)) if len(up) else tally

    def _polish_early(self, seed: int, state: SweepSearchState) -> Callable[[], Solution] | None:
        """The polish needs only the samples, so a spare thread can do it during the last steps."""
        held = samples_in(state["arrays"]["sums"])
        if self.team.threads == 1 or self.plan.last - held > _POLISH_LEAD:
            return None
        stretches = self._remaining(seed, state["steps"], held)
        return self.team.later(self._polished, state["tally"], stretches)

    def _remaining(self, seed: int, done: int, held: int) -> Iterator[_Stretch]:
        """As the steps will take them, so that their sums round in the same way."""
        rows_of = _ReadAhead(self.source, seed, self.plan.last, ALONE)
        while held < self.plan.last:
            stretch = self._stretch(rows_of, done, held)
            done, held = done + len(stretch.sizes), stretch.end
            yield stretch

    def _polished(self, tally: Tally | None, stretches: Iterator[_Stretch]) -> Solution:
        tally = reduce(self._tallied, stretches, tally)
        assert tally is not None
        return solve_tally(self.graph, tally, self.bound)


SEARCHES: dict[Algorithm, Callable[[Source, Request], Search]] = {
    Algorithm.NEWTON: NewtonSearch,
    Algorithm.BLOCKS: partial(SweepSearch, Sweeps),
    Algorithm.BASELINE: partial(SweepSearch, Baseline),
}
