"""What a streaming method is: its options, its own state, its kernel and its step on the tape."""

from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

from qcore._kernels.compositional.streaming import Stepper
from qcore._types import Floats
from qcore.compositional._problem import Problem
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.turn import Turn

_State = TypeVar("_State", bound=StreamState)


class Method(Generic[_State]):
    """A method for `batches` batches of `batch` rows, or for a stream without end if that is 0."""

    name: ClassVar[str]
    defaults: ClassVar[dict[str, Any]] = {}
    shares_values: ClassVar[bool] = True  # whether one program gives slopes and inner values
    changes: ClassVar[tuple[str, ...]] = ()  # the arrays of its own state that `run` writes to
    warm = 0  # batches that only start the means
    stride = 1  # batches a step

    def __init__(self, problem: Problem, batch: int, batches: int, options: dict[str, Any]) -> None:
        refuse_unknown(self.name, options, self.defaults)
        self.problem, self.batch = problem, batch
        self.options = {**self.defaults, **options}
        self._prepare(batches)
        #: The steps to come, or 0 if that is not known.
        self.horizon = self.steps_in(batches)
        if batches and self.horizon < 1:
            raise ValueError(f"samples is too small for one step of {self.name} with batch={batch}")

    def _prepare(self, batches: int) -> None:
        """Check the options, and put them in a normal form."""

    def steps_in(self, batches: int) -> int:
        return batches and (batches - self.warm) // self.stride

    def start(self, common: StreamState, seed: int) -> _State:
        """Return the first state: what all methods have, and its own."""
        raise NotImplementedError

    def sizes(self, first: int, count: int) -> Floats:
        """Return a row of step sizes for each of `count` steps, from the one numbered `first`."""
        raise NotImplementedError

    def run(self, stepper: Stepper, state: _State) -> None:
        """Take the steps that the stepper has rows for, in the state's arrays."""
        raise NotImplementedError

    def record(self, turn: Turn) -> None:
        """Write an ordinary step of `run` on the tape."""
        raise NotImplementedError

    def estimates(self, state: _State) -> dict[str, Any]:
        """Return what a tuner shows of the newest step."""
        return {}

    def outputs(self, state: _State) -> dict[str, Any]:
        """Return the method's own fields of a result."""
        return {}


def refuse_unknown(method: str, options: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    for name in options:
        if name not in known:
            offered = f"its options are {', '.join(known)}" if known else "it takes none"
            raise TypeError(f"method={method!r} has no option {name!r}; {offered}")
