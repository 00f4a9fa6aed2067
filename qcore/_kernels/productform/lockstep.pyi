from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Words

_Int32s: TypeAlias = NDArray[np.int32]

class Lanes:
    def run(
        self,
        generator: Words,
        x: Floats,
        sums: Floats,
        ticks: int,
        radix: _Int32s,
        ranks: _Int32s,
        visits: Floats,
        trail: Floats,
        spacing: int,
    ) -> int: ...

class Calls(Lanes):
    def __init__(
        self, arrival: Floats, departure: Floats, need: _Int32s, empty: _Int32s, guard: _Int32s
    ) -> None: ...

class Jobs(Lanes):
    def __init__(
        self, servers: _Int32s, source: _Int32s, target: _Int32s, length: Floats
    ) -> None: ...
