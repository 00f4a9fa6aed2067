"""What reading a file comes to: work per slot, and an account of how the file was understood."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

from qcore._types import Floats
from qcore.traces._faults import counted, plain, quote
from qcore.traces._start import Start

MAX_SLOTS = 100_000_000  # chosen: 800 MB of float64, or three years in seconds


@dataclasses.dataclass(frozen=True)
class Reading:
    """How a file was understood."""

    source: str
    format: str
    kind: str  # "events", "counts" or "numbers"
    rows: int
    time: str | None  # the column
    times: str | None  # what its cells are
    value: str | None
    cumulative: bool
    missing: int  # intervals without a row
    remarks: tuple[str, ...]

    def _stored(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `json.dumps` accepts them."""
        return self._stored() | {"remarks": list(self.remarks)}

    def meaning(self) -> str:
        """Say what a row stands for."""
        if self.cumulative:
            return f"a running counter in column {quote(self.value)}"
        if self.kind == "events":
            return f"events, sized by column {quote(self.value)}" if self.value else "events"
        return f"{self.kind} in column {quote(self.value)}"

    def clock(self) -> str:
        """Say where the times came from."""
        return f"{self.times}, from {quote(self.time)}" if self.time else "none, one row per slot"

    def __str__(self) -> str:
        what = f"{plain(self.source)} ({self.format}): {counted(self.rows, 'row')}"
        return "; ".join([f"{what} of {self.meaning()}", f"times: {self.clock()}", *self.remarks])


class Slotted(NamedTuple):
    """The makings of a `Trace`."""

    values: Floats
    slot: float  # seconds
    start: Start
    reading: Reading | None


class Logged(NamedTuple):
    """The makings of `Requests`."""

    times: Floats  # seconds from the first, sorted
    work: Floats | None
    start: Start
    reading: Reading | None
