from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints, Words

class Flow:
    def __init__(self, settings: Any, **arrays: NDArray[Any]) -> None: ...
    def run(
        self,
        up: NDArray[np.uint8],
        supply: Floats,
        ends: Ints,
        marked: NDArray[np.uint8],
        trail: Floats,
        steps: int,
    ) -> None: ...

class Callbacks:
    def __init__(self, model: Any, settings: Any, **arrays: NDArray[Any]) -> None: ...
    def run(self, samples: int) -> None: ...

class Terms:
    def __init__(
        self,
        tails: Ints,
        heads: Ints,
        gamma: Floats,
        uptime: Floats,
        supply: Floats,
        capacity: Floats,
        capped: NDArray[np.uint8],
    ) -> None: ...
    def evaluate(
        self, prices: Floats, tolls: Floats | None, edges: Floats, nodes: Floats
    ) -> tuple[float, float, float, float, float]: ...
    def secants(self, before: Floats, slopes: Floats, step: Floats, flows: Floats) -> Floats: ...

def fail(generator: Words, availability: Floats, up: NDArray[np.uint8]) -> None: ...
def tally(
    up: NDArray[np.uint8], supply: Floats, tails: Ints, heads: Ints, sums: Floats
) -> None: ...
def approximate(
    machine: Any,
    samples: Floats,
    x: Floats,
    average: Floats,
    lower: Floats,
    upper: Floats,
    steps: int,
    gain: float,
    decay: float,
) -> int: ...
