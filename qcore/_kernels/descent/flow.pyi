from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints, Words

class Evaluation:
    flows: Floats
    profit: Floats
    slopes: Floats
    signs: Floats
    surplus: Floats
    spare: Floats
    value: float
    earned: float
    magnitude: float
    highest: float
    breach: float

class DualTerms:
    def __init__(self, dual: Any) -> None: ...
    def evaluate(self, prices: Floats, tolls: Floats | None) -> Evaluation: ...
    def secants(self, last: tuple[Floats, Floats, Floats], flows: Floats) -> Floats: ...

def draw_failures(generator: Words, availability: Floats, up: NDArray[np.uint8]) -> None: ...
def tally(
    up: NDArray[np.uint8], supply: Floats, tails: Ints, heads: Ints, sums: Floats
) -> None: ...
