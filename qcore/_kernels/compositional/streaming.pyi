from collections.abc import Mapping
from typing import Protocol, TypedDict, type_check_only

from qcore._kernels.common.tape import Machine
from qcore._types import Floats, Ints

class _Program(Protocol):
    def machine(self) -> Machine: ...

class _Oracle(Protocol):
    @property
    def values(self) -> _Program: ...
    @property
    def slopes(self) -> _Program: ...
    @property
    def objective(self) -> _Program: ...
    @property
    def starts(self) -> Ints: ...
    @property
    def where(self) -> Ints: ...

class _Domain(Protocol):
    @property
    def _size(self) -> int: ...
    @property
    def _packed(self) -> Floats: ...
    def _workspace(self) -> Floats: ...

class Stepper:
    check_every: int
    def __init__(self, oracle: _Oracle, domain: _Domain, batch: int) -> None: ...
    @property
    def values(self) -> Machine: ...
    @property
    def objective(self) -> Machine: ...

@type_check_only
class AdaptiveSettings(TypedDict):
    origin: Floats
    growth: Floats
    warm: int
    step: float
    penalty: float
    dual_step: float

def adaptive(
    stepper: Stepper, table: Floats, state: Mapping[str, object], settings: AdaptiveSettings
) -> int: ...

@type_check_only
class ScgdSettings(TypedDict):
    horizon: float
    exponent: float
    multiplier: float
    margin: float
    cap: float

def scgd(
    stepper: Stepper, table: Floats, state: Mapping[str, object], settings: ScgdSettings
) -> int: ...

@type_check_only
class NasaSettings(TypedDict):
    horizon: float
    beta: float
    a: float
    b: float
    stride: int

class RandomOutput:
    def __init__(self, stored: Floats, uniforms: Floats, n: int) -> None: ...
    @staticmethod
    def first(point: Floats, n: int) -> Floats: ...
    @property
    def step(self) -> int: ...
    @property
    def certificate(self) -> float: ...
    @property
    def z(self) -> Floats: ...
    @property
    def x(self) -> Floats: ...
    @property
    def u(self) -> Floats: ...

def nasa(
    stepper: Stepper,
    table: Floats,
    state: Mapping[str, object],
    output: RandomOutput,
    settings: NasaSettings,
) -> int: ...
def asa(
    stepper: Stepper,
    table: Floats,
    state: Mapping[str, object],
    output: RandomOutput,
    settings: NasaSettings,
) -> int: ...
