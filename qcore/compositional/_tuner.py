"""Tuning from measurements as they come."""

from typing import Any, Self, cast

import numpy as np

from qcore import _checks as check
from qcore._display import brief
from qcore._errors import warn
from qcore._run import checkpoints
from qcore._run.identity import Identity
from qcore._run.session import seed_of
from qcore._types import Floats, Path, Rng
from qcore.compositional._diagnostics.jumps import warn_of_jumps
from qcore.compositional._diagnostics.poles import ACROSS, Poles
from qcore.compositional._problem import Problem, as_problem
from qcore.compositional._streaming.methods import DEFAULT_METHOD, METHODS
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.stream import Stream

_KIND = "compositional.Tuner"
_ZETA_STREAM = 1  # a saved tuner goes on with the same draws, so this never changes


class _TunerState(StreamState):
    seed: str  # in hexadecimal
    seen: int  # rows
    waiting: Floats  # those of them that have not yet filled a step


class Tuner:
    """Improves `x` with each row of noise that it is given, in constant memory.

    The rows must be as long as those of the `problem`, whose own `noise` is never searched; any
    `outer_noise` is drawn as needed. `method` and its `options` are as for `minimize`, but "auto"
    means "adaptive". A step takes `batch` rows, and rows that do not fill one wait for the next
    update. `samples`, the number of rows to come, sets the constant steps of SCGD, NASA and ASA.
    Without it their steps diminish, and `x` is a mean over the last half to three quarters of them.
    `rng` seeds `outer_noise`.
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
        method = check.choice(method, "method", ["auto", *METHODS]).replace("auto", DEFAULT_METHOD)
        horizon = 0 if samples is None else check.count(samples, "samples")
        self._stream = Stream(as_problem(problem), method, batch, horizon, options)
        self._poles = Poles(problem)
        self._arguments = {"problem": problem, "method": method, "batch": batch, "samples": samples}
        self._arguments.update(options)
        self._known_as = self._identify()
        warn_of_jumps(problem)
        seed, width = seed_of(rng), problem._inner.columns + problem._outer.columns
        self._state: _TunerState = {
            "seed": hex(seed),
            "seen": 0,
            "waiting": np.zeros((0, width)),
            **self._stream.start(seed),
        }

    @property
    def x(self) -> Floats:
        """The answer so far."""
        return self._stream.answer(self._state)

    @property
    def samples(self) -> int:
        """The number of rows given so far."""
        return int(self._state["seen"])

    @property
    def z(self) -> Floats | None:
        """NASA's or ASA's running estimate of the gradient; None for another method."""
        return self._stream.method.estimates(self._state).get("z")

    @property
    def u(self) -> Floats | None:
        """NASA's running estimates of the inner means; None for another method."""
        return self._stream.method.estimates(self._state).get("u")

    @property
    def certificate(self) -> float | None:
        """The length of NASA's or ASA's next full step, times `beta` if that is above 1.

        It is 0 at a stationary point, and also before the first step. None for another method.
        """
        return self._stream.method.estimates(self._state).get("certificate")

    def update(self, rows: Any) -> Floats:
        """Take in `rows` (an array or DataFrame, or one row as a vector), and return `x`.

        If the call raises, as it does when the objective stops being finite, the tuner stays as it
        was before.
        """
        stream, state = self._stream, self._state.copy()
        table = stream.problem._noise.accept(rows, "rows")
        if not len(table):
            return self.x
        if stream.problem._outer_noise is not None:
            zetas = stream.problem._outer_noise.draw(
                len(table), int(state["seed"], 16), _ZETA_STREAM, state["seen"]
            )
            table = np.hstack([table, zetas])
        state["seen"] += len(table)
        if len(state["waiting"]):
            table = np.vstack([state["waiting"], table])
        warm = 0 if state["warmed"] else stream.warm_rows
        used = 0 if len(table) < warm else len(table) - (len(table) - warm) % stream.step_rows
        if used and not stream.feed(state, table[:used]):
            raise ValueError(
                f"the objective, a constraint or a gradient is not finite at step "
                f"{state['step'] + 1:,}; the tuner is as it was before these rows"
            )
        if used and self._poles.crossed(state["point"]):
            warn(f"the tuner's point {ACROSS}, so x is not to be trusted")
        self._state = {**state, "waiting": table[used:].copy()}
        return self.x

    def save(self, path: Path) -> None:
        """Write the state to the file `path`, replacing it at once or not at all."""
        checkpoints.save(path, _KIND, self._known_as, self._state)

    def load(self, path: Path) -> Self:
        """Restore the state from `path`, saved by a tuner built the same way; return self."""
        state, _ = checkpoints.load(path, _KIND, self._known_as)
        self._state = cast(_TunerState, state)
        return self

    def _identify(self) -> Identity:
        method, problem = self._stream.method, self._stream.problem
        named = {
            "problem": (problem._inner, problem._outer, problem.domain, problem._given_x0),
            "outer_noise": problem._outer_noise,
            "method": method.name,
            "batch": method.batch,
            "samples": method.horizon,
            **method.options,
        }
        return Identity(named)

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": self._arguments, "state": self._state}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        Tuner.__init__(self, rng=0, **stored["arguments"])
        self._state = stored["state"]

    def __repr__(self) -> str:
        return (
            f"Tuner(method={self._stream.method.name!r}, samples={self.samples}, x={brief(self.x)})"
        )
