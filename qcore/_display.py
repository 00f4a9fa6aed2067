"""Values as short text, and as JSON."""

import decimal
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np


def brief(value: object) -> str:
    """A value on one short line."""
    if isinstance(value, np.ndarray):
        if value.ndim > 1 and value.size > 24:
            return f"<{' × '.join(map(str, value.shape))} array>"
        return brief(value[()] if value.ndim == 0 else _ends(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(brief, _ends(value)))}]"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if value is ...:
        return "..."
    return str(value) if isinstance(value, np.generic) else repr(value)


def _ends(values: Any) -> list[Any]:
    return list(values) if len(values) <= 10 else [*values[:3], ..., *values[-3:]]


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
    if hasattr(value, "_fields"):  # a model
        fields = {name.lstrip("_"): plain(getattr(value, name)) for name in value._fields}
        return {"type": type(value).__name__, **fields}
    return repr(value)


def table(title: str, fields: Mapping[str, Any]) -> str:
    shown = {name: value for name, value in fields.items() if value is not None}
    width = max(map(len, shown), default=0)
    lines = (
        f"  {name:<{width}}  {value if isinstance(value, str) else brief(value)}"
        for name, value in shown.items()
    )
    return "\n".join([title, *(line.replace("\n", "\n" + " " * (width + 4)) for line in lines)])
