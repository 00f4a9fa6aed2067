"""The options that choose a method, checked once for `minimize` and the `Tuner`."""

import dataclasses
import enum
from typing import Any

from qcore import _checks as check
from qcore._kernels.descent.block_descent import MODES, SCALINGS

HIGHEST_PRICE = 1e100  # chosen, so that a product of two prices or supplies stays finite
_LONGEST_STEP = 1e100  # likewise
ROUNDING = 1e-14  # chosen: the relative error allowed to a sum, 45 times that of one operation
# The baseline's step k is step * k**-decay. Polyak-Juditsky averaging needs 1/2 < decay < 1, and
# step should be about 1 over the curvature. The defaults are chosen values.
_STEP = 1.0
_DECAY = 0.6


class Algorithm(enum.Enum):
    NEWTON = "Newton's method on all variables of each model"
    BLOCKS = "one step of a block mode on each model"
    BASELINE = "stochastic approximation with Polyak-Juditsky averaging"


@dataclasses.dataclass(frozen=True)
class Settings:
    """Stored files name their run by these fields."""

    method: str
    mode: str | None
    scaling: str
    standby: float
    step: float
    decay: float
    price_bound: float | None

    @property
    def algorithm(self) -> Algorithm:
        if self.method == "sa":
            return Algorithm.BASELINE
        return Algorithm.NEWTON if self.mode is None else Algorithm.BLOCKS


def read_settings(
    method: Any, mode: Any, scaling: Any, standby: Any, step: Any, decay: Any, price_bound: Any
) -> Settings:
    """An option that the method has no use for is an error."""
    method = check.choice(method, "method", ("descent", "sa"))
    mode = check.choice(mode, "mode", (None, *MODES))
    scaling = check.choice(scaling, "scaling", tuple(SCALINGS))
    standby = check.number(standby, "standby", low=0, high=1)
    if standby == 1:
        raise ValueError("standby must be below 1, or no block would ever move")
    if method == "sa":
        unused = {"mode": mode, "scaling": scaling != "newton", "standby": standby}
    else:
        unused = {"step": step is not None, "decay": decay is not None}
        if mode is None and (scaling != "newton" or standby):
            mode = "cyclic"
    for name, given in unused.items():
        if given:
            raise ValueError(f"{name} does not apply to method={method!r}")
    step = _STEP if step is None else check.number(step, "step", positive=True, high=_LONGEST_STEP)
    decay = _DECAY if decay is None else check.number(decay, "decay", low=0.5, high=1)
    return Settings(method, mode, scaling, standby, step, decay, read_price_bound(price_bound))


def read_price_bound(bound: Any) -> float | None:
    if bound is None:
        return None
    return check.number(bound, "price_bound", positive=True, high=HIGHEST_PRICE)
