"""Tuning from measurements as they come."""

import contextlib
from typing import Any, Self

import numpy as np

from qcore import _checks as check
from qcore._display import brief
from qcore._errors import InputError
from qcore._run import checkpoints
from qcore._run.identity import Identity
from qcore._run.session import seed_of
from qcore._stats.noise import by_name
from qcore._types import Floats, Path, Rng
from qcore.compositional._diagnostics.jumps import warn_of_jumps
from qcore.compositional._online.learner import Learner
from qcore.compositional._online.reservoir import Reservoir
from qcore.compositional._online.steps import Steps
from qcore.compositional._problem import Problem, as_problem
from qcore.compositional._solvers import solver_for
from qcore.compositional._streaming.method import refuse_unknown
from qcore.compositional._streaming.methods import DEFAULT_METHOD, METHODS

_KIND = "compositional.Tuner"
_ZETA_STREAM = 1  # a saved tuner goes on with the same draws, so this never changes


class Tuner:
    """Improves `x` with the rows of noise that it is given, in bounded memory.

    The rows must be as long as those of the `problem`, whose own `noise` is never searched; any
    `outer_noise` is drawn as needed, and `rng` seeds it.

    `method="auto"` solves the sample-average problem on a random sample of some 30,000 rows
    and on the most extreme ones, which all the other rows correct. It solves again each time that
    the rows have grown by a sixteenth at most, and warns if it finds no minimum or no feasible
    point.

    Any other `method` and its `options` are as for `minimize`. A step takes `batch` rows, and rows
    that do not fill one wait for the next update. `samples`, the number of rows to come, sets the
    constant steps of SCGD, NASA and ASA. Without it their steps diminish, and `x` is a mean over
    the last half to three quarters of them.
    """

    __module__ = "qcore.compositional"

    def __init__(
        self,
        problem: Problem,
        *,
        method: str = "auto",
        batch: int = 1,
        samples: float | None = None,
        rng: Rng = None,
        **options: Any,
    ) -> None:
        self._problem, self._options = as_problem(problem), options
        self._method = check.choice(method, "method", ["auto", *METHODS])
        self._batch = check.count(batch, "batch")
        self._horizon = 0 if samples is None else check.count(samples, "samples")
        self._learner, self._known_as = self._asked = self._build(self._method)
        warn_of_jumps(problem)
        waiting = np.zeros((0, problem._inner.columns + problem._outer.columns))
        self._state = self._learner.start(
            {"seed": hex(seed_of(rng)), "seen": 0, "waiting": waiting}
        )

    def _build(self, method: str) -> tuple[Learner[Any], Identity]:
        """Return a method's learner, and what its saved states must match."""
        problem, learner = self._problem, Learner[Any]()
        if method == "auto" and (solver := solver_for(problem)):
            refuse_unknown(method, self._options, {})
            learner = Reservoir(solver, self._batch, self._horizon)
        else:
            method = DEFAULT_METHOD if method == "auto" else method
            learner = Steps(problem, method, self._batch, self._horizon, self._options)
        named = {
            "problem": (problem._inner, problem._outer, problem.domain, problem._given_x0),
            "outer_noise": problem._outer_noise,
            "method": learner.name,
        }
        return learner, Identity(named | learner.settings)

    @property
    def x(self) -> Floats:
        """The answer so far."""
        return self._learner.answer(self._state)

    @property
    def samples(self) -> int:
        """The number of rows given so far."""
        return int(self._state["seen"])

    @property
    def z(self) -> Floats | None:
        """NASA's or ASA's running estimate of the gradient; None for another method."""
        return self._learner.estimates(self._state).get("z")

    @property
    def u(self) -> Floats | None:
        """NASA's running estimates of the inner means; None for another method."""
        return self._learner.estimates(self._state).get("u")

    @property
    def certificate(self) -> float | None:
        """The length of NASA's or ASA's next full step, times `beta` if that is above 1.

        It is 0 at a stationary point, and also before the first step. None for another method.
        """
        return self._learner.estimates(self._state).get("certificate")

    def update(self, rows: Any) -> Floats:
        """Take in `rows` (an array or DataFrame, or one row as a vector), and return `x`.

        If the problem's `noise` was a DataFrame, the columns of a DataFrame are matched by name.
        If the call raises, as it does when the objective stops being finite, the tuner stays as it
        was before.
        """
        problem, state = self._problem, self._state.copy()
        table = problem._noise.accept(by_name(rows, problem._columns, "rows", renamed=True), "rows")
        if not (new := len(table)):
            return self.x
        if problem._outer_noise is not None:
            seed = int(state["seed"], 16)
            zetas = problem._outer_noise.draw(new, seed, _ZETA_STREAM, state["seen"])
            table = np.hstack([table, zetas])
        state["seen"] += new
        if len(state["waiting"]):
            table = np.vstack([state["waiting"], table])
        used = self._learner.learn(state, table, new)
        self._state = {**state, "waiting": table[used:].copy()}
        return self.x

    def save(self, path: Path) -> None:
        """Write the state to the file `path`, replacing it at once or not at all."""
        checkpoints.save(path, _KIND, self._known_as, self._state)

    def load(self, path: Path) -> Self:
        """Restore the state from `path`, saved by a tuner built the same way; return self.

        In qcore's first release "auto" meant "adaptive". Such a state carries on under that method.
        """
        try:
            return self._load(path, *self._asked)
        except InputError:
            if self._method == "auto":
                with contextlib.suppress(InputError, ValueError):
                    return self._load(path, *self._build(DEFAULT_METHOD))
            raise

    def _load(self, path: Path, learner: Learner[Any], known_as: Identity) -> Self:
        state, _ = checkpoints.load(path, _KIND, known_as)
        self._learner, self._known_as, self._state = learner, known_as, state
        return self

    def __getstate__(self) -> dict[str, Any]:
        arguments = {"problem": self._problem, "method": self._method, "batch": self._batch}
        arguments |= {"samples": self._horizon or None, **self._options}
        return {"arguments": arguments, "runs": self._learner.name, "state": self._state}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        Tuner.__init__(self, rng=0, **stored["arguments"])
        if stored["runs"] != self._learner.name:
            self._learner, self._known_as = self._build(stored["runs"])
        self._state = stored["state"]

    def __repr__(self) -> str:
        return f"Tuner(method={self._learner.name!r}, samples={self.samples}, x={brief(self.x)})"
