from collections.abc import Mapping
from typing import Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from qcore._kernels.productform.exact import RouteTable
from qcore._kernels.productform.multiclass import Cells
from qcore._types import Floats, Ints, Words

_Int32s: TypeAlias = NDArray[np.int32]
_State: TypeAlias = Mapping[str, Any]  # a dict with `generator`, `x` and, for Listed, `visits`

class HashTable(TypedDict):
    weights: Words  # a state's key is x @ weights
    keys: Words
    slots: _Int32s

class StateGraph(TypedDict):
    rows: Floats
    offsets: Floats
    first: Ints
    target: Ints

class _Descent(TypedDict):
    logs: Floats  # sign * log(rates), stepped in place
    sign: float
    lower: Floats
    upper: Floats
    target: Floats
    steps: Floats
    periods: Floats
    partial: Floats  # as stored: the areas, and last the length, of a period that was cut short
    occupancy: Floats  # gets the means of the last finished period

class _LiveCalls(TypedDict):
    routes: RouteTable
    stages: _Int32s
    packed: _Int32s  # the needs, a row of words for each class, or no rows
    empty: _Int32s
    guard: _Int32s
    cells: Floats  # an alias table of arrivals and probes
    offered: float  # their total rate
    keep: Floats
    fastest: float
    cost: int

class _OpenClasses(TypedDict):
    routes: RouteTable
    start: Ints
    user: Ints
    units: Ints
    arrival: Floats
    service: Floats
    scale: Floats

class _Stations(TypedDict):
    first: Ints
    target: Ints
    rising: Floats
    servers: Floats
    rates: Floats
    inflow: float

def hash_table(keys: Words, bits: int) -> _Int32s: ...
def metropolis(graph: StateGraph, rates: Floats) -> tuple[Floats, Floats]: ...

class Chain:
    @property
    def events(self) -> float: ...
    @property
    def sums(self) -> Floats: ...
    def count_states(self, visits: Floats, table: HashTable) -> None: ...
    def run(
        self, duration: float, trail: Floats, due: float, spacing: float
    ) -> tuple[float, int]: ...
    def descend(self, descent: _Descent) -> int: ...

class Links(Chain):
    def __init__(self, routes: RouteTable, state: _State) -> None: ...
    def scatter(self, load: Floats, order: Ints) -> None: ...

class LiveCalls(Links):
    def __init__(self, tables: _LiveCalls, state: _State) -> None: ...

class OpenClasses(Links):
    def __init__(self, tables: _OpenClasses, state: _State) -> None: ...

class Stations(Chain):
    def __init__(self, tables: _Stations, state: _State) -> None: ...

class Listed(Chain):
    def __init__(
        self, graph: StateGraph, rising: Floats, falling: Floats, state: _State
    ) -> None: ...

class BirthDeath(Chain):
    def __init__(self, queue: Mapping[str, float], edges: Floats, state: _State) -> None: ...

class SharedStations(Chain):
    def __init__(self, cells: Cells, rates: Floats, state: _State) -> None: ...
