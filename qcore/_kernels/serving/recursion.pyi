from collections.abc import Mapping
from typing import Any, NamedTuple

from qcore._types import Floats

LANES: int
MOST_PLACES: int

def advance(
    setup: NamedTuple,
    state: Mapping[str, Any],
    tally: Mapping[str, Any],
    gaps: Floats,
    work: Floats,
    part: int,
) -> None: ...
