"""Reports and results as tables."""

import html
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from qcore._display import brief

if TYPE_CHECKING:
    import pandas as pd

#: The user's names along each axis of a field, or None for 0, 1, 2 and so on.
Labels: TypeAlias = Sequence[Sequence[Any]] | None

_COLUMNS = ["mean", "stderr", "low", "high"]


def long_frame(fields: Mapping[str, Any], labels_of: Callable[[str], Labels]) -> "pd.DataFrame":
    """One row for each number among the fields, under the index (quantity, of).

    A field that is no number itself may offer `_parts()`, a dict of named numbers.
    """
    import pandas as pd

    quantities: list[str] = []
    entries: list[Any] = []
    blocks = [np.empty((0, len(_COLUMNS)))]
    for name, value in _flat(fields).items():
        if (block := _numbers(value)) is not None:
            named = _entries(block.shape[:-1], labels_of(name))
            quantities += [name] * len(named)
            entries += named
            blocks.append(block.reshape(-1, len(_COLUMNS)))
    # Levels in their own order keep the index sorted, so that `.loc` is quick and does not warn.
    codes, levels = zip(*map(_factorized, (quantities, entries)), strict=True)
    index = pd.MultiIndex(levels, codes, names=["quantity", "of"])
    return pd.DataFrame(np.concatenate(blocks), index, _COLUMNS)


def _factorized(labels: list[Any]) -> tuple[list[int], "pd.Index[Any]"]:
    import pandas as pd

    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    level = pd.Index(list(places), dtype=object, tupleize_cols=False)
    return [places[label] for label in labels], level


def _flat(fields: Mapping[str, Any]) -> dict[str, Any]:
    flat = {}
    for name, value in fields.items():
        if hasattr(value, "_parts"):
            flat.update({f"{name}_{part}": item for part, item in value._parts().items()})
        else:
            flat[name] = value
    return flat


def _numbers(value: Any) -> Any:
    """The four columns along a last axis, or None for what is not numbers."""
    if hasattr(value, "stderr"):
        return np.stack([value.mean, value.stderr, *value.interval()], axis=-1)
    if isinstance(value, int | float | np.number | np.ndarray):
        plain = np.asarray(value)
        if plain.dtype.kind in "iuf":
            return np.stack([plain, *[np.full(plain.shape, np.nan)] * 3], axis=-1)
    return None


def _entries(shape: tuple[int, ...], labels: Labels) -> list[Any]:
    if not shape:
        return [""]
    axes = labels or [range(length) for length in shape]
    return list(axes[0]) if len(axes) == 1 else list(itertools.product(*axes))


def as_html(title: str, fields: Mapping[str, Any], frame: "pd.DataFrame") -> str:
    """The frame, under the title and the fields that it does not hold."""
    others = {
        name: value if isinstance(value, str) else brief(value)
        for name, value in _flat(fields).items()
        if value is not None and _numbers(value) is None
    }
    lines = "".join(f"<br>{html.escape(f'{name}: {text}')}" for name, text in others.items())
    table = frame.to_html(max_rows=60, na_rep="", float_format="{:.6g}".format)
    return f"<p><b>{html.escape(title)}</b>{lines}</p>\n{table}"
