import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints

def erlang_b(servers: float, load: float) -> float: ...
def kaufman_roberts(
    shape: Ints,
    demand: Ints,
    jump: Ints,
    load: Floats,
    fraction: Floats,
    exponent: Ints,
    used: Ints,
    start: int,
    stop: int,
) -> None: ...

class Routes:
    def __init__(self, first: Ints, link: Ints, need: Ints, capacity: Ints) -> None: ...
    def advance(
        self, x: NDArray[np.int32], count: int, out: NDArray[np.int32] | None = None
    ) -> int: ...
    def mark_blocked(self, states: NDArray[np.int32], blocked: NDArray[np.uint8]) -> None: ...
