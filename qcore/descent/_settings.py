"""The options that choose a method, checked once for `minimize` and the `Tuner`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._types import Floats

MODES = ("cyclic", "random", "jacobi", "southwell")  # as in csrc/descent/method.pxi
SCALINGS = ("newton", "diagonal", "identity")


@dataclasses.dataclass(frozen=True)
class Settings:
    method: str
    mode: str | None
    scaling: str
    standby: float
    step: float
    decay: float
    price_bound: float | None

    @property
    def automatic(self) -> bool:
        """Whether each model is solved by Newton's method on all variables at once."""
        return self.method == "descent" and self.mode is None

    def for_kernel(self, widest: int) -> tuple[int, int, Floats, Callable[..., Floats]]:
        """The mode, the scaling, the standby threshold for each rank, and the box solver."""
        thresholds = np.zeros(widest + 1)
        if self.standby:
            from scipy.special import gammaincinv

            thresholds[1:] = 2 * gammaincinv(np.arange(1, widest + 1) / 2, self.standby)
        mode = MODES.index(self.mode or "cyclic")
        return mode, SCALINGS.index(self.scaling), thresholds, box_minimum


def read_settings(
    method: Any, mode: Any, scaling: Any, standby: Any, step: Any, decay: Any, price_bound: Any
) -> Settings:
    """An option that the method has no use for is an error."""
    method = check.choice(method, "method", ("descent", "sa"))
    mode = check.choice(mode, "mode", (None, *MODES))
    scaling = check.choice(scaling, "scaling", SCALINGS)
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
    step = 1.0 if step is None else check.number(step, "step", positive=True, high=1e100)
    decay = 0.6 if decay is None else check.number(decay, "decay", low=0.5, high=1)
    if price_bound is not None:
        price_bound = check.number(price_bound, "price_bound", positive=True, high=1e100)
    return Settings(method, mode, scaling, standby, step, decay, price_bound)


def box_minimum(gradient: Floats, matrix: Floats, low: Floats, high: Floats) -> Floats:
    """Minimise gradient @ d + d @ matrix @ d / 2 for low <= d <= high; low <= 0 <= high."""
    from scipy.optimize import lsq_linear

    move, free = np.zeros(len(gradient)), low < high
    if not free.any() or not gradient[free].any():
        return move
    values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)])
    roots = np.sqrt(np.maximum(values, 1e-15 * values[-1]))
    target = -(gradient[free] @ vectors) / roots
    move[free] = vectors @ (target / roots)
    if ((move < low) | (move > high)).any():
        unit = np.abs(target).max()  # the solver's tolerance is absolute
        bounds = low[free] / unit, high[free] / unit
        found = lsq_linear((vectors * roots).T, target / unit, bounds, method="bvls", tol=1e-14)
        at_bounds = [found.active_mask < 0, found.active_mask > 0]
        move[free] = np.select(at_bounds, [low[free], high[free]], found.x * unit)
    return np.clip(move, low, high)
