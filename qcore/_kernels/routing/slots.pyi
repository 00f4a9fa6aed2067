from qcore._types import Floats, Ints, Words

LANES: int
DEPTH: int
SPLIT: int
GRADIENT: int
CYCLES: int
RANDOM: int
SHORTEST: int
WATER: int

def advance(
    mode: int,
    slots: int,
    generator: Words,
    laws: Ints,
    tables: Floats,
    supplied: Floats,
    hazard: Floats,
    trace: Floats,
    position: Ints,
    settings: Floats,
    queue: Floats,
    sums: Floats,
) -> None: ...
