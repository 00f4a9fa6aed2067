from typing import Protocol, TypedDict

from qcore._types import Floats, Ints, Words

LANES: int
DEPTH: int

class _Kernel(Protocol):
    @property
    def function(self) -> str: ...
    @property
    def uniforms(self) -> int: ...
    @property
    def program(self) -> object: ...

class _Inputs(Protocol):
    @property
    def laws(self) -> Ints: ...
    @property
    def tables(self) -> Floats: ...
    @property
    def supplied(self) -> Floats: ...
    @property
    def hazard(self) -> Floats: ...
    @property
    def trace(self) -> Floats: ...
    @property
    def chain(self) -> Floats: ...

class _Lanes(TypedDict):
    generator: Words
    queue: Floats
    position: Ints

def advance(
    kernel: _Kernel, settings: Floats, inputs: _Inputs, lanes: _Lanes, slots: int, sums: Floats
) -> list[float]: ...
