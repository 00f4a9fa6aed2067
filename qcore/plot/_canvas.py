"""What all pictures share: colours, axes and the reading of their arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qcore import _checks as check
from qcore._stats.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, PALE, ORANGE, GREY = "#2a6ca8", "#a9c7e3", "#d9711c", "#555555"
MOST_STEPS = 500  # narrower ones would fall between the pixels
MOST_LABELS = 60


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: pip install 'qcore-queueing[plot]'", name="matplotlib"
        ) from error


def axes_for(ax: Axes | None) -> Axes:
    require_matplotlib()
    from matplotlib.axes import Axes

    if ax is not None:
        return check.instance(ax, "ax", Axes, "a matplotlib Axes")
    from matplotlib import pyplot

    new: Axes = pyplot.subplots(layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def field_of(owner: object, name: str, argument: str, described: str) -> Any:
    value = getattr(owner, name, None)
    if value is None:
        raise TypeError(f"{argument} must be {described}, but has no .{name}")
    return value


def reach_of(estimate: Estimate) -> Any:
    """Half the width of the 95% interval."""
    return estimate.interval()[1] - estimate.mean
