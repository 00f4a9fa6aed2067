"""The pages that --plot writes."""

from __future__ import annotations

import io
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qcore import plot
from qcore.cli._advice import Advice
from qcore.cli._comparison import Outcome
from qcore.plot._canvas import GREY, ORANGE, require_matplotlib
from qcore.plot._policies import bars
from qcore.traces import Trace
from qcore.traces._faults import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".webp")
_WIDTH, _MARGIN, _GAP = 8.0, 0.5, 0.25  # inches


def check_target(name: str, source: str) -> None:
    """Refuse, before any long work, a picture that could not or should not be written."""
    require_matplotlib()
    path = Path(name)
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot {name}: the name must end in one of {', '.join(_FORMATS)}")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(
            f"--plot {name}: {'this is a folder' if path.is_dir() else 'there is no such folder'}"
        )
    if path.exists() and Path(source).exists() and path.samefile(source):
        raise ValueError(f"--plot {name}: this would overwrite the file being read")


class _Page:
    """Text and charts, stacked from the top. The page is as long as they need."""

    def __init__(self) -> None:
        from matplotlib.figure import Figure

        self._figure = Figure()
        self._depth = _MARGIN
        self._texts: list[tuple[float, float, str, dict[str, Any]]] = []
        self._charts: list[tuple[Axes, float, float, float, float]] = []

    def write(self, text: str, size: float, *, label: str = "", **style: Any) -> None:
        left = _MARGIN + (0.9 if label else 0)
        style = {"fontsize": size, **style}
        if label:
            self._texts.append((_MARGIN, self._depth, label, {**style, "color": GREY}))
        letter = size / 72 * (0.66 if style.get("weight") == "bold" else 0.56)
        for line in textwrap.wrap(plain(text), int((_WIDTH - _MARGIN - left) / letter)):
            self._texts.append((left, self._depth, line, style))
            self._depth += 1.45 * size / 72

    def skip(self, inches: float = 0.15) -> None:
        self._depth += inches

    def chart(self, height: float, left: float) -> Axes:
        return self.charts(height, left, 1)[0]

    def charts(self, height: float, left: float, count: int) -> list[Axes]:
        """So many, side by side."""
        step, row = (_WIDTH - 2 * _MARGIN - left + _GAP) / count, []
        for place in range(count):
            row.append(ax := self._figure.add_axes((0, 0, 1, 1)))
            ax.spines[["top", "right"]].set_visible(False)
            corner = _MARGIN + left + place * step, self._depth + height
            self._charts.append((ax, *corner, step - _GAP, height))
        self._depth += height + 0.75
        return row

    def facts(self, rows: list[tuple[str, str]], notes: list[str]) -> None:
        for label, text in rows:
            self.write(text, 9, label=label)
        for note in notes:
            self.skip(0.08)
            self.write(note, 8.5, color=GREY)

    def save(self, name: str) -> None:
        length = self._depth + _MARGIN - 0.15
        self._figure.set_size_inches(_WIDTH, length)
        for left, depth, text, style in self._texts:
            x, y = left / _WIDTH, 1 - depth / length
            self._figure.text(x, y, text, parse_math=False, usetex=False, **style)
        for ax, left, bottom, width, height in self._charts:
            ax.set_position((left / _WIDTH, 1 - bottom / length, width / _WIDTH, height / length))
        picture = io.BytesIO()  # so that a failure to draw leaves an older picture whole
        self._figure.savefig(picture, format=Path(name).suffix[1:].lower(), dpi=150)
        try:
            Path(name).write_bytes(picture.getvalue())
        except OSError as error:
            raise ValueError(f"--plot {name}: {error.strerror}") from error


def _titled(words: str, trace: Trace) -> _Page:
    assert trace._reading is not None
    page = _Page()
    page.write(f"{words} {Path(trace._reading.source).name}", 13, weight="bold")
    page.skip(0.08)
    return page


def trace_page(name: str, trace: Trace, rows: list[tuple[str, str]], notes: list[str]) -> None:
    """The trace above its summary."""
    page = _titled("Traffic in", trace)
    plot.trace(trace, ax=page.chart(2.6, 0.7))
    page.facts(rows, notes)
    page.save(name)


def route_page(
    name: str,
    trace: Trace,
    outcomes: list[Outcome],
    advice: Advice,
    rows: list[tuple[str, str]],
    notes: list[str],
) -> None:
    """The recommendation, the policies compared, the trace, and what was assumed."""
    page = _titled("How to route", trace)
    page.write(advice.text, 10)
    page.skip(0.2)
    named = {one.label + ("" if one.stable else "\N{DAGGER}"): one for one in outcomes}
    drops, waits, loads = page.charts(1.9, 1.3, 3)
    shares = [100 * one.drop_fraction.mean for one in outcomes]
    ranges = [[100 * end for end in one.traffic_interval] for one in outcomes]
    bars(drops, shares, ranges)
    drops.set_yticks(range(len(named)), list(named))
    drops.set_ylim(len(named) - 0.5, -0.5)
    plot.policies({name: one.wait for name, one in named.items()}, field="wait", ax=waits)
    plot.policies({name: one.load for name, one in named.items()}, field="load", ax=loads)
    drops.set_xlabel("% dropped, with the\nrange on other traffic")
    waits.set_xlabel("mean wait in seconds")
    for ax in waits, loads:
        ax.tick_params(labelleft=False)
    for row, outcome in enumerate(outcomes):
        if outcome.name == advice.policy:
            for ax in drops, waits:
                ax.patches[row].set_facecolor(ORANGE)
            drops.patches[row].set_label("recommended")
            drops.legend(
                loc="lower left", bbox_to_anchor=(0, 0.97), frameon=False, fontsize="small"
            )
    plot.trace(trace, ax=page.chart(1.9, 1.3))
    if not all(outcome.stable for outcome in outcomes):
        notes = ["\N{DAGGER} A backlog grows without end, which the drop rate hides.", *notes]
    page.facts(rows, notes)
    page.save(name)
