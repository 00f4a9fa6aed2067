from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints

class RouteTable(TypedDict):
    first: Ints  # class k's hops are those from first[k] up to first[k + 1]
    link: Ints  # by hop
    need: Ints  # by hop
    capacity: Ints  # by link

class _Grid(TypedDict):
    shape: Ints
    demand: Ints
    jump: Ints
    load: Floats
    fraction: Floats
    exponent: Ints
    used: Ints

class _Step(TypedDict):
    shape: Ints
    shares: Floats
    weight: float
    stay: float
    recursive: bool

def fewest_servers(rows: Floats, servers: Ints) -> None: ...
def shift_and_add(step: _Step, values: Floats, base: Floats) -> None: ...
def erlang_b(servers: float, load: float) -> float: ...
def kaufman_roberts(grid: _Grid, start: int, stop: int) -> None: ...

class Routes:
    def __init__(self, routes: RouteTable) -> None: ...
    def advance(
        self, x: NDArray[np.int32], count: int, out: NDArray[np.int32] | None = None
    ) -> int: ...
    def mark_blocked(self, states: NDArray[np.int32], blocked: NDArray[np.uint8]) -> None: ...
