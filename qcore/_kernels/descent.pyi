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

def evaluate(
    tails: Ints,
    heads: Ints,
    gamma: Floats,
    uptime: Floats,
    prices: Floats,
    tolls: Floats,
    edges: Floats,
    nodes: Floats,
) -> None: ...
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
