"""What a tuner asks of its method."""

from typing import Any, Generic, TypedDict, TypeVar

from qcore._types import Floats


class TunerState(TypedDict):
    """A learner adds its own keys beside these. Saved tuners hold them, so they never change."""

    seed: str  # in hexadecimal
    seen: int  # rows
    waiting: Floats  # those of them that the learner has not yet used


_State = TypeVar("_State", bound=TunerState)


class Learner(Generic[_State]):
    """A method without its state. A row is xi followed by any zeta."""

    name: str
    #: The settings, in the normal form by which a saved state knows them.
    settings: dict[str, Any]

    def start(self, common: TunerState) -> _State:
        raise NotImplementedError

    def learn(self, state: _State, rows: Floats, new: int) -> int:
        """Use some first rows, and say how many. The last `new` rows were not offered before.

        The state's arrays are replaced, never changed, so a shallow copy is safe from this call.
        """
        raise NotImplementedError

    def answer(self, state: _State) -> Floats:
        raise NotImplementedError

    def estimates(self, state: _State) -> dict[str, Any]:
        """Return whichever of "z", "u" and "certificate" the method has."""
        return {}


def not_finite(where: str) -> ValueError:
    return ValueError(
        f"the objective, a constraint or a gradient is not finite at {where}; "
        "the tuner is as it was before these rows"
    )
