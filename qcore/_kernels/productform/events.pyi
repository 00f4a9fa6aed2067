from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints, Words

_Int32s: TypeAlias = NDArray[np.int32]

def hash_table(keys: Words, bits: int) -> _Int32s: ...
def metropolis(
    rows: Floats, offsets: Floats, rates: Floats, first: Ints, target: Ints
) -> tuple[Floats, Floats]: ...

class Chain:
    @property
    def events(self) -> float: ...
    @property
    def sums(self) -> Floats: ...
    def count_states(self, visits: Floats, weights: Words, keys: Words, slots: _Int32s) -> None: ...
    def run(
        self, duration: float, trail: Floats, due: float, spacing: float
    ) -> tuple[float, int]: ...
    def descend(
        self,
        logs: Floats,
        sign: float,
        target: Floats,
        bounds: Floats,
        steps: Floats,
        periods: Floats,
        partial: Floats,
        path: Floats,
    ) -> int: ...

class Links(Chain):
    def __init__(
        self, generator: Words, x: Floats, first: Ints, link: Ints, need: Ints, capacity: Ints
    ) -> None: ...
    def scatter(self, load: Floats) -> None: ...

class LiveCalls(Links):
    def __init__(
        self,
        generator: Words,
        x: Floats,
        routes: tuple[Ints, Ints, Ints, Ints],
        stages: _Int32s,
        cells: Floats,
        offered: float,
        keep: Floats,
        fastest: float,
        cost: int,
    ) -> None: ...

class OpenClasses(Links):
    def __init__(
        self,
        generator: Words,
        x: Floats,
        routes: tuple[Ints, Ints, Ints, Ints],
        start: Ints,
        users: Ints,
        arrival: Floats,
        service: Floats,
        scale: Floats,
    ) -> None: ...

class Stations(Chain):
    def __init__(
        self,
        generator: Words,
        x: Floats,
        first: Ints,
        target: Ints,
        rising: Floats,
        servers: Floats,
        rates: Floats,
        inflow: float,
    ) -> None: ...

class Listed(Chain):
    def __init__(
        self,
        generator: Words,
        x: Floats,
        rows: Floats,
        offsets: Floats,
        first: Ints,
        target: Ints,
        rising: Floats,
        falling: Floats,
        visits: Floats,
    ) -> None: ...
