from collections.abc import Callable
from typing import NamedTuple

from qcore._types import Floats, Ints

RARE_AT: int
TAKE_AT: int

class Machine:
    @property
    def capsule(self) -> object: ...
    def run(self, point: Floats, rows: Floats) -> Floats: ...
    def run_many(self, points: Floats, rows: Floats, spans: Ints) -> Floats: ...

class Interpreter(Machine):
    # The fields of `code` are those of Code, in qcore/_tape/backends/bytecode.py.
    def __init__(self, code: NamedTuple) -> None: ...

class Callback(Machine):
    def __init__(
        self, function: Callable[[Floats, Floats], Floats], inputs: int, columns: int, outputs: int
    ) -> None: ...
