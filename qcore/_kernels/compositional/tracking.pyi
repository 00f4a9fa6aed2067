from qcore._kernels.common.tape import Machine
from qcore._sets import ConvexSet
from qcore._types import Floats, Ints

class Tracker:
    unchecked: int
    def __init__(
        self,
        values: Machine,
        slopes: Machine,
        objective: Machine,
        starts: Ints,
        where: Ints,
        domain: ConvexSet,
        batch: int,
    ) -> None: ...
    def scgd(
        self,
        table: Floats,
        step: int,
        point: Floats,
        total: Floats,
        last: Floats,
        horizon: float,
        exponent: float,
        multiplier: float,
        margin: float,
        cap: float,
    ) -> int: ...
    def averaged(
        self,
        table: Floats,
        step: int,
        point: Floats,
        total: Floats,
        last: Floats,
        z: Floats,
        pick: Floats,
        uniforms: Floats,
        horizon: float,
        beta: float,
        a: float,
        b: float,
        fresh: int,
    ) -> int: ...
    def adaptive(
        self,
        table: Floats,
        step: int,
        point: Floats,
        total: Floats,
        last: Floats,
        squares: Floats,
        widths: Floats,
        norms: Floats,
        multipliers: Floats,
        origin: Floats,
        growth: Floats,
        warm: int,
    ) -> int: ...
