from collections.abc import Mapping
from typing import Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats

_Int32s: TypeAlias = NDArray[np.int32]

class _Record(TypedDict):
    radix: _Int32s
    codes: _Int32s  # of the listed states
    ranks: _Int32s  # of the codes
    visits: Floats
    trail: Floats
    spacing: int

class _Calls(TypedDict):
    arrival: Floats  # this and `departure` are lengths within the range of a tick's draw
    departure: Floats
    need: _Int32s
    empty: _Int32s
    guard: _Int32s

class _Jobs(TypedDict):
    servers: _Int32s
    source: _Int32s  # by route
    target: _Int32s
    length: Floats

class Lanes:
    def run(self, chains: Mapping[str, Any], ticks: int, record: _Record) -> int: ...

class Calls(Lanes):
    def __init__(self, tables: _Calls) -> None: ...

class Jobs(Lanes):
    def __init__(self, tables: _Jobs) -> None: ...
