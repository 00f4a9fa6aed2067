# The records are NamedTuples and TypedDicts of qcore.descent, which a kernel does not import.
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

from qcore._types import Floats, Ints

_Record: TypeAlias = tuple[Any, ...]

MODES: dict[str, int]
SCALINGS: dict[str, int]
MOST_UNSHARED: int

def greedy_colouring(graph: _Record) -> Ints: ...

class _StepSizes(Protocol):
    @property
    def step(self) -> float: ...
    @property
    def decay(self) -> float: ...

class _Model(Protocol):
    def derivatives(self, i: int, curvature: bool) -> tuple[Floats, Floats]: ...
    def covariance(self, i: int) -> Floats: ...
    def decrease(self, i: int, trial: Floats) -> float: ...

class Trail(NamedTuple):
    values: Floats
    updates: Floats
    points: Floats

class FlowBlocks:
    def __init__(
        self, rule: _Record, iterate: _Record, graph: _Record, arrays: Mapping[str, object]
    ) -> None: ...
    def run(self, rows: _Record, steps: int) -> Trail: ...

class FlowBaseline(FlowBlocks):
    def __init__(
        self,
        rule: _Record,
        iterate: _Record,
        graph: _Record,
        arrays: Mapping[str, object],
        settings: _StepSizes,
    ) -> None: ...

class PythonBlocks:
    def __init__(self, rule: _Record, iterate: _Record, model: _Model) -> None: ...
    def run(self, samples: int) -> None: ...

class LossBaseline:
    def __init__(
        self, machine: Any, lower: Floats, upper: Floats, settings: _StepSizes, caution: float
    ) -> None: ...
    def run(self, samples: Floats, x: Floats, average: Floats, steps: int) -> int: ...
