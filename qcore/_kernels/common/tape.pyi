from collections.abc import Callable

from qcore._tape._compile import Code
from qcore._types import Floats, Ints

class Machine:
    @property
    def capsule(self) -> object: ...
    def run(self, point: Floats, rows: Floats) -> Floats: ...
    def run_many(self, points: Floats, rows: Floats, spans: Ints) -> Floats: ...

class Interpreter(Machine):
    def __init__(self, code: Code) -> None: ...

class Callback(Machine):
    def __init__(
        self, function: Callable[[Floats, Floats], Floats], inputs: int, columns: int, outputs: int
    ) -> None: ...
