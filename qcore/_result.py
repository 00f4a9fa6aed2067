"""What simulations and optimisers return."""

import dataclasses
import decimal
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qcore._model import Model, brief

if TYPE_CHECKING:

    class OptimizeResult(dict[str, Any]):
        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

else:
    from scipy.optimize import OptimizeResult


def plain(value: Any) -> Any:
    """The value as `json.dumps` accepts it."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(np.float64, copy=False) if value.dtype.kind == "f" else value
        return value.tolist() if value.dtype.kind in "biuf" else plain(value.tolist())
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if isinstance(value, Model):
        fields = {name.lstrip("_"): plain(getattr(value, name)) for name in value._fields}
        return {"type": type(value).__name__, **fields}
    return repr(value)


def _table(title: str, fields: Mapping[str, Any]) -> str:
    shown = {name: value for name, value in fields.items() if value is not None}
    width = max(map(len, shown), default=0)
    lines = (
        f"  {name:<{width}}  {value if isinstance(value, str) else brief(value)}"
        for name, value in shown.items()
    )
    return "\n".join([title, *(line.replace("\n", "\n" + " " * (width + 4)) for line in lines)])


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
        return _table("Result", fields)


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
        return _table(type(self).__name__, self._shown())
