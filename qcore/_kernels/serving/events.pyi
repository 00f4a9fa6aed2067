from collections.abc import Mapping
from typing import Any, NamedTuple

from qcore._kernels.common.tape import Machine
from qcore._types import Floats

CELL_BITS: int
CELLS: int
COARSE_BITS: int

SERVED: int
REFUSED: int
CRASHED: int
ABANDONED: int
TIMED_OUT: int
RETRIES: int
CROWDED: int
LATENCY: int
WAIT: int
COLUMNS: int

CENTRAL: int
SMOOTH: int
FEWEST_SMOOTH: int
FEWEST_NEXT: int
DEADLINE: int
DRAW: int
TWO_DISTINCT: int
TWO_ANY: int
SOONEST: int
SCORE: int

FED: int
PAUSED: int
NEEDS_DRAWS: int
NEEDS_ROOM: int

# The records are those of qcore/serving/_simulation/pool.py and tally.py.
def empty(setup: NamedTuple, state: Mapping[str, Any], down: Floats) -> None: ...
def advance(
    setup: NamedTuple,
    state: Mapping[str, Any],
    tally: Mapping[str, Any],
    batch: Mapping[str, Any],
    drain: bool,
    steps: int,
    machine: Machine | None,
    journal: Floats,
) -> int: ...
def census(state: Mapping[str, Any]) -> tuple[int, int, float]: ...
def accumulate(gaps: Floats, time: float) -> None: ...
