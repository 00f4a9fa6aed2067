"""One function over a grid of settings."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np

from qcore import _checks as check
from qcore._display import plain
from qcore._errors import warn
from qcore._run.job import Job
from qcore._run.journal import saving_on_sigterm
from qcore._run.result import Report, Result
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._stats.seeds import numpy_generator
from qcore._types import Path, Rng, Workers

if TYPE_CHECKING:
    import pandas as pd

MAX_POINTS = 1_000_000
_LONGEST_SPREAD = 100  # a longer vector stays in one cell
_PAGE = 256  # rows


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    common: bool = True,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> "pd.DataFrame":
    """Call `function(**point, rng=generator)` at every combination of the lists in `grid`.

    The table has one row per point: its settings, then what the function returned. A report, a
    result or a dict gives one column per field; anything else gives the column "value". An Estimate
    `name` gives `name` and `name_stderr`, and a short vector gives `name_0`, `name_1` and so on.

    Every point gets the same random numbers, which sharpens comparisons, unless `common` is false.
    A point that raises has the reason in the column "error", and a warning counts such points.
    A run that resumes from a checkpoint tries them again.
    """
    import pandas as pd

    function, common = check.function(function, "function"), check.flag(common, "common")
    axes = _axes(grid)
    points = math.prod(map(len, axes.values()))
    # The points may have checkpoints of their own, in threads that can't handle a signal.
    with (
        saving_on_sigterm(),
        Session(
            "sweep",
            {"function": function, "grid": list(axes.items()), "common": common},
            total=points,
            unit="points",
            rng=rng,
            workers=workers,
            progress=progress,
            checkpoint=checkpoint,
        ) as session,
    ):
        pages = session.run(_Points(function, axes, session.seed, common))["pages"]
    rows = [row for page in pages for row in page]
    settings = pd.DataFrame(list(itertools.product(*axes.values())), columns=list(axes))
    found = pd.DataFrame([row["columns"] for row in rows])
    found.columns = [f"{name}_result" if name in (*axes, "error") else name for name in found]
    errors = pd.Series([row["error"] for row in rows], dtype=object, name="error")
    if len(failed := errors.dropna()):
        warn(f"{len(failed)} of {points} points failed; row {failed.index[0]}: {failed.iloc[0]}")
    return pd.concat([settings, found, errors], axis=1)


def _axes(grid: object) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(f"grid must be a dict of lists, not {check.show(grid)}")
    axes = {}
    for name, values in grid.items():
        if not isinstance(name, str) or name in ("rng", "error"):
            raise ValueError(f"grid's keys must be names other than rng and error, not {name!r}")
        if isinstance(values, str | bytes | set) or not isinstance(values, Iterable):
            raise TypeError(f"grid[{name!r}] must be a list, not {check.show(values)}")
        axes[name] = list(itertools.islice(values, MAX_POINTS + 1))
        if not axes[name]:
            raise ValueError(f"grid[{name!r}] is empty")
        if math.prod(map(len, axes.values())) > MAX_POINTS:
            raise ValueError(f"grid has more than the limit of {MAX_POINTS:,} points")
    return axes


class _Row(TypedDict):
    columns: dict[str, Any]
    error: str | None


class _Table(TypedDict):
    pages: list[list[_Row]]


class _Point(_Row):
    index: int
    done: NotRequired[bool]


class _Points(Job[_Point, Any]):
    def __init__(
        self, function: Callable[..., Any], axes: dict[str, list[Any]], seed: int, common: bool
    ) -> None:
        self.function, self.axes, self.seed, self.common = function, axes, seed, common
        self.replicas = math.prod(map(len, axes.values()))

    def start(self, index: int) -> _Point:
        return {"index": index, "columns": {}, "error": None}

    def advance(self, state: _Point) -> float:
        point, rest = {}, state["index"]
        for name, values in reversed(self.axes.items()):
            rest, place = divmod(rest, len(values))
            point[name] = values[place]
        rng = numpy_generator(self.seed, 0 if self.common else state["index"])
        try:
            state["columns"] = _columns(self.function(**point, rng=rng), "")
        except Exception as error:
            state["error"] = f"{type(error).__name__}: {error}"
        state["done"] = True
        return 1

    def summary(self, state: _Point) -> _Row:
        return {"columns": state["columns"], "error": state["error"]}

    def merge(self, total: _Table | None, summary: _Row) -> _Table:
        """Rows are kept in pages, so that adding one does not copy them all."""
        *full, last = total["pages"] if total else [[]]
        pages = [[*last, summary]] if len(last) < _PAGE else [last, [summary]]
        return {"pages": full + pages}

    def reusable(self, total: _Table | None, waiting: Mapping[str, _Row]) -> dict[str, _Row] | None:
        merged = itertools.chain.from_iterable(total["pages"] if total else [])
        rows = {str(index): row for index, row in enumerate(merged)} | dict(waiting)
        kept = {index: row for index, row in rows.items() if row["error"] is None}
        return kept if len(kept) < len(rows) else None


def _columns(value: Any, name: str) -> dict[str, Any]:
    if isinstance(value, Report):
        value = value._measured()
    elif isinstance(value, Result):
        value = {field: item for field, item in value.items() if field in value._shown()}
    elif hasattr(value, "_parts"):
        value = value._parts()
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        fields = {str(k): v for k, v in value.items() if k != "history" and v is not None}
        parts = (_columns(v, f"{name}_{k}" if name else k) for k, v in fields.items())
        return {column: cell for part in parts for column, cell in part.items()}
    name = name or "value"
    if isinstance(value, Estimate):
        vector = np.ndim(value.mean) == 1
        if not vector or len(value) > _LONGEST_SPREAD:
            return {name: plain(value.mean), f"{name}_stderr": plain(value.stderr)}
    else:
        vector = isinstance(value, list | tuple) or (
            isinstance(value, np.ndarray) and value.ndim == 1
        )
    if vector and len(value) <= _LONGEST_SPREAD:
        return _columns(dict(enumerate(value)), name)
    return {name: plain(value)}
