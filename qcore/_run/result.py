"""What simulations and optimisers return."""

import dataclasses
from typing import TYPE_CHECKING, Any

from qcore._display import plain, table

if TYPE_CHECKING:

    class OptimizeResult(dict[str, Any]):
        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

else:
    from scipy.optimize import OptimizeResult


class Result(OptimizeResult):
    """What an optimiser found: a `scipy.optimize.OptimizeResult`.

    `x` is the answer and `fun` its objective. `estimate` is that objective with an error bar, from
    draws that the search never saw. `success` and `message` say how it ended, after `nit` steps.
    `history` is a dict of equally long arrays, among them "spent" (the budget used so far), "fun"
    and "x"; `qcore.plot.history` draws it. Each family adds its own fields.
    """

    __module__ = "qcore"

    def to_dict(self) -> dict[str, Any]:
        """Every field, as `json.dumps` accepts it."""
        return {name: plain(value) for name, value in self.items()}

    def __repr__(self) -> str:
        first = [name for name in ("success", "message", "x", "fun", "estimate") if name in self]
        fields = {name: self[name] for name in [*first, *self] if name != "history"}
        return table("Result", fields)


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The base of each family's report, a frozen dataclass with `repr=False`."""

    def _shown(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name[0] != "_"}

    def to_dict(self) -> dict[str, Any]:
        """Every field that has a value, as `json.dumps` accepts it."""
        return {name: plain(value) for name, value in self._shown().items() if value is not None}

    def __repr__(self) -> str:
        return table(type(self).__name__, self._shown())
