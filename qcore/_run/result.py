"""What simulations and optimisers return."""

import dataclasses
from typing import TYPE_CHECKING, Any

from qcore._display import plain, table
from qcore._frames import Labels, as_html, long_frame

if TYPE_CHECKING:
    import pandas as pd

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
        return {name: plain(value) for name, value in self.items() if name != "_labels"}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each number, as in a report's `to_frame`. The history is left out."""
        return long_frame(self._shown(), self.get("_labels", {}).get)

    def _shown(self) -> dict[str, Any]:
        """The key "_labels", if any, maps the name of a field to its `Labels`."""
        first = [name for name in ("success", "message", "x", "fun", "estimate") if name in self]
        return {name: self[name] for name in [*first, *self] if name not in ("history", "_labels")}

    def __repr__(self) -> str:
        return table("Result", self._shown())

    def _repr_html_(self) -> str:
        return as_html("Result", self._shown(), self.to_frame())


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The base of each family's report, a frozen dataclass with `repr=False`."""

    def _shown(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name[0] != "_"}

    def _measured(self) -> dict[str, Any]:
        """The fields that are printed and tabulated: those that mean something for this model."""
        return self._shown()

    def _labels_of(self, field: str) -> Labels:
        return None

    def to_frame(self) -> "pd.DataFrame":
        """One row for each number, indexed by the `quantity` and what it is `of`, such as a server.

        The columns are `mean`, `stderr`, and the 95% interval from `low` to `high`. A number that
        is not an estimate has only the first.
        """
        return long_frame(self._measured(), self._labels_of)

    def to_dict(self) -> dict[str, Any]:
        """Every field that has a value, as `json.dumps` accepts it."""
        return {name: plain(value) for name, value in self._shown().items() if value is not None}

    def __repr__(self) -> str:
        return table(type(self).__name__, self._measured())

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._measured(), self.to_frame())
