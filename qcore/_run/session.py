"""The one runner: workers, progress, Ctrl-C and checkpoints for every family.

A driver opens a Session and hands it Jobs:

    with Session("family.optimize", {"model": model, "time": time}, total=time, unit="time",
                 rng=rng, workers=workers, progress=progress, checkpoint=checkpoint) as session:
        merged = session.run(SomeJob(model, x, session.seed, stage))

A checkpoint holds the result of each finished step and the state of the step under way. To resume,
the driver simply runs again, and finished steps answer at once from the file. So a driver must be a
deterministic function of its arguments, `session.seed` and the steps' results. It should take at
most some thousands of steps with small results, and do little work between them. For a long loop
with explicit state there is `Session.iterate`.
"""

import contextlib
import copy
import math
import numbers
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NotRequired, Self, TypeAlias, TypedDict

import numpy as np

from qcore import _checks as check
from qcore._errors import InputError, warn
from qcore._run import checkpoints
from qcore._run.fingerprint import fingerprint
from qcore._run.identity import Identity
from qcore._run.job import Job, Running, Summary
from qcore._run.journal import SAVE_SHARE, Journal
from qcore._run.workers import Pool, result_of, stop_if_asked
from qcore._types import Path, Rng, State, Workers

# These are chosen, and decide only when a state is seen, never an answer.
_OWN_TASK = 0.1  # seconds that a task runs before it reports back: Ctrl-C feels immediate
_BORROWED_TASK = 1.0  # the same on a cluster, where each task costs milliseconds to send
_TASKS_PER_WORKER = 2  # one that runs and one that waits
_BACKLOG = 16  # finished replicas that may wait to merge, per task in flight
_RECOUNT = 5.0  # seconds between looks at a cluster's size
_POLL = 0.2  # seconds between looks at the stop flag


# Chosen so that `rtol` takes few looks, since each look may stop on an error bar that is too small
# by chance, while a poor early estimate wastes little.
_OVERSHOOT, _LEAST_GROWTH, _MOST_GROWTH = 1.2, 1.5, 16

_AnyJob: TypeAlias = Job[Any, Any]


class _JobStep(TypedDict):
    """What a checkpoint keeps of one `Session.run`. Replicas are named by their index as text."""

    key: str
    spent: float
    merged: int  # the replicas before this one are in `total`
    total: Any
    running: dict[str, Any]  # states
    finished: dict[str, Any]  # summaries that wait for their turn to merge
    end: NotRequired[float]  # of its segment, in `Session.extend`


class _LoopStep(TypedDict):
    """What a checkpoint keeps of one `Session.iterate`."""

    key: str
    spent: float
    state: Any


def seed_of(rng: Rng) -> int:
    """A seed for one call. A Generator moves on; None asks the operating system."""
    if rng is None:
        return int(np.random.SeedSequence().entropy)  # type: ignore[arg-type]
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        if rng < 0:
            raise ValueError(f"rng must not be negative, but is {check.show(rng)}")
        return int(rng)
    try:
        if isinstance(rng, bool):
            raise TypeError
        return int.from_bytes(np.random.default_rng(rng).bytes(16), "little")
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be None, a whole number or a numpy.random.Generator, not {check.show(rng)}"
        ) from None


def _task(job: _AnyJob, index: int, state: Any, seconds: float) -> tuple[bool, Any, float]:
    """Advance a copy for a while, so that a task that dies or runs twice does no harm."""
    state = job.start(index) if state is None else copy.deepcopy(state)
    spent, deadline = 0.0, time.monotonic() + seconds
    while not state.get("done"):
        stop_if_asked()
        spent += job.advance(state)
        if time.monotonic() > deadline and not state.get("done"):
            return False, state, spent
    return True, job.summary(state), spent


def _merged(job: _AnyJob, step: _JobStep) -> _JobStep:
    """Merge, in place, the finished replicas whose turn has come."""
    while str(step["merged"]) in step["finished"]:
        step["total"] = job.merge(step["total"], step["finished"].pop(str(step["merged"])))
        step["merged"] += 1
    return step


def _growth(shortfall: float) -> float:
    """What to multiply a horizon by. A width falls as 1/sqrt(horizon), so shortfall**2 would do."""
    wanted = _OVERSHOOT * shortfall * shortfall
    return min(max(wanted, _LEAST_GROWTH), _MOST_GROWTH) if shortfall < math.inf else _MOST_GROWTH


class Session:
    """One public call.

    `arguments` holds, by name, everything that decides the answer apart from `rng`; a checkpoint
    with other values is refused. `total` and `unit` describe the budget to the progress bar.
    """

    def __init__(
        self,
        kind: str,
        arguments: Mapping[str, object],
        *,
        total: float | None = None,
        unit: str = "",
        rng: Rng = None,
        workers: Workers = 1,
        progress: bool = False,
        checkpoint: Path | None = None,
    ) -> None:
        self._total, self._unit = total, unit
        self._pool = Pool(workers)
        self._progress = check.flag(progress, "progress")
        path = None if checkpoint is None else checkpoints.path_of(checkpoint, "checkpoint")
        self.seed = seed_of(rng)
        self._bar: Any = None
        self._journal: Journal | None = None
        self._steps: list[Any] = []  # each a _JobStep or a _LoopStep
        self._position = 0
        self._exits = contextlib.ExitStack()
        if path is not None:
            identity = Identity({**arguments, "rng": None if rng is None else self.seed})
            self._journal = Journal(path, kind, identity, self.seed)
            self.seed, self._steps = self._journal.seed, self._journal.steps

    def __enter__(self) -> Self:
        if self._progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._total, unit=f" {self._unit}", unit_scale=True)
        if self._journal is not None:
            self._exits.enter_context(self._journal.opened())
        return self

    def __exit__(self, *_: object) -> None:
        with self._exits:
            self._pool.close()
            if self._bar is not None:
                self._bar.close()

    def _count(self, spent: float) -> None:
        if self._bar is not None:
            self._bar.update(min(spent, (self._total or math.inf) - self._bar.n))

    def _record(self, step: _JobStep | _LoopStep, spent: float) -> None:
        """Replace the current step whole, so that Ctrl-C never finds it half changed."""
        if self._journal is not None:
            self._journal.replace(self._position - 1, step)
        self._count(spent)

    def _begin(self, key: object, fresh: State) -> Any:
        """The next step: the stored one if it matches, else `fresh`."""
        stop_if_asked()
        if self._journal is None:  # nothing will be replayed, so keep nothing
            return {"spent": 0.0, **fresh}
        digest = fingerprint(key)
        if self._position < len(self._steps) and self._steps[self._position]["key"] != digest:
            # A last step alone differs where a callback had cut the search short.
            if self._position < len(self._steps) - 1:
                warn(
                    f"{self._journal.name}: the run takes another course than the stored one, as "
                    f"it may on another machine, so the work after step {self._position} is redone"
                )
            del self._steps[self._position :]
        if self._position == len(self._steps):
            self._steps.append({"key": digest, "spent": 0.0, **fresh})
        self._position += 1
        step = self._steps[self._position - 1]
        self._count(step["spent"])
        return step

    def run(
        self, job: Job[Any, Summary], *, local: bool = False, notes: State | None = None
    ) -> Summary:
        """The job's merged summaries. Treat them as read-only.

        `local` keeps a job in this thread: for one too small to share, or one that can't pickle.
        """
        fresh = {"merged": 0, "total": None, "running": {}, "finished": {}, **(notes or {})}
        step: _JobStep = self._begin(job.key, fresh)
        if (kept := job.reusable(step["total"], step["finished"])) is not None:
            step = self._restart(job, step, kept)
        alone = not self._pool.borrowed and min(job.replicas, self._pool.size()) == 1
        if local or alone:
            while step["merged"] < job.replicas:
                index = step["merged"]
                outcome = _task(job, index, step["running"].get(str(index)), _OWN_TASK)
                step = self._absorb(job, step, index, *outcome)
        elif step["merged"] < job.replicas:
            step = self._spread(job, step)
        total: Summary = step["total"]
        return total

    def _restart(self, job: _AnyJob, step: _JobStep, kept: dict[str, Any]) -> _JobStep:
        """The step as if only the `kept` replicas had finished, each at the same cost."""
        spent = step["spent"] * len(kept) / (step["merged"] + len(step["finished"]))
        self._count(spent - step["spent"])
        return _merged(job, {**step, "merged": 0, "total": None, "finished": kept, "spent": spent})

    def _absorb(
        self, job: _AnyJob, step: _JobStep, index: int, done: bool, state: Any, spent: float
    ) -> _JobStep:
        running, finished = dict(step["running"]), dict(step["finished"])
        running.pop(str(index), None)
        (finished if done else running)[str(index)] = state
        so_far = step["spent"] + spent
        step = _merged(job, {**step, "running": running, "finished": finished, "spent": so_far})
        self._record(step, spent)
        return step

    def _spread(self, job: _AnyJob, step: _JobStep) -> _JobStep:
        """Keep two tasks a worker in flight, and a bounded number of results waiting to merge."""
        shared = self._pool.share(job)
        seconds = _BORROWED_TASK if self._pool.borrowed else _OWN_TASK
        flying: dict[Future[Any], int] = {}
        following, recount, window = step["merged"], 0.0, 0

        def launch(index: int) -> None:
            state = step["running"].get(str(index))
            flying[self._pool.submit(_task, shared, index, state, seconds)] = index

        try:
            while step["merged"] < job.replicas:
                stop_if_asked()
                if time.monotonic() > recount:
                    window, recount = (
                        _TASKS_PER_WORKER * self._pool.size(),
                        time.monotonic() + _RECOUNT,
                    )
                following = max(following, step["merged"])  # past those that a checkpoint held
                end = min(job.replicas, step["merged"] + _BACKLOG * window)
                while len(flying) < window and following < end:
                    if str(following) not in step["finished"]:
                        launch(following)
                    following += 1
                for future in wait(flying, _POLL, FIRST_COMPLETED).done:
                    index = flying.pop(future)
                    done, state, spent = result_of(future)
                    step = self._absorb(job, step, index, done, state, spent)
                    if not done:
                        launch(index)
        finally:
            for future in flying:
                future.cancel()
        return step

    def iterate(
        self,
        start: Callable[[], Running],
        advance: Callable[[Running], float],
        *,
        key: object = None,
    ) -> Iterator[Running]:
        """A loop in this thread, with `start` and `advance` as in a Job.

        Yields the live state after each chunk (once, if it was stored finished), which is the
        moment for a callback. A checkpoint resumes from a copy taken at most 0.1 s earlier.
        """
        step: _LoopStep = self._begin(key, {"state": None})
        state = start() if step["state"] is None else copy.deepcopy(step["state"])
        if state.get("done"):
            yield state
        spent, due = step["spent"], time.monotonic() + _OWN_TASK
        while not state.get("done"):
            stop_if_asked()
            chunk = advance(state)
            spent += chunk
            self._count(chunk)
            if self._journal is not None and (state.get("done") or time.monotonic() > due):
                now = time.monotonic()
                self._record({**step, "state": copy.deepcopy(state), "spent": spent}, 0)
                due = now + max(_OWN_TASK, (time.monotonic() - now) / (SAVE_SHARE / 2))
            yield state

    def extend(
        self,
        horizon: float,
        name: str,
        make_job: Callable[[float, float, int], Job[Any, Summary]],
        *,
        shortfall: Callable[[Summary], float] | None = None,
        first: float = 0,
    ) -> Summary:
        """Simulate up to `horizon`, the argument called `name`, which stays out of `arguments`.

        The horizon is covered in segments: those of the checkpoint, then the rest.
        `make_job(begin, end, segment)` covers one, seeded from the segment's number too, and its
        `merge` must also join the totals of two segments.

        With `shortfall`, which returns the interval's width over the width wanted, the run starts
        with `first` and stops once that is at most 1; it warns if the horizon comes before.
        """
        ends = [step["end"] for step in self._steps]
        if self._journal is not None and ends and ends[-1] > horizon:
            raise InputError(
                f"{self._journal.name}: was written with {name}={ends[-1]:.15g}; the same or more "
                "resumes it, but a shorter run needs another path"
            )
        total: Summary | None = None
        begin, segment = 0.0, 0
        while True:
            short = shortfall(total) if shortfall and total else math.inf
            if segment < len(ends):
                end = ends[segment]
            elif total is not None and (short <= 1 or begin >= horizon):
                if shortfall and not short <= 1:
                    warn(f"rtol was not reached within {name}={horizon:g}: raise it")
                return total
            elif shortfall is None:
                end = horizon
            else:
                end = min(horizon, max(first, begin * _growth(short)))
            job = make_job(begin, end, segment)
            total = job.merge(total, self.run(job, notes={"end": end}))
            begin, segment = end, segment + 1
