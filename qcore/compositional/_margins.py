"""How far to back off from the constraints, so that all of them truly hold with some confidence."""

import numpy as np
from scipy.linalg import hadamard
from scipy.special import stdtrit

from qcore._types import Floats
from qcore.compositional._average import SampleAverage

_TRIES = 12
_SETTLED = 0.02  # of a margin


class Margins:
    """The margins depend on x, and x on the margins, so secant steps look for a fixed point."""

    def __init__(self, model: SampleAverage, confidence: float) -> None:
        self._model, self._risk = model, 1 - confidence
        self._at_risk = np.zeros(len(model.margins) - 1, bool)
        self._tried: list[tuple[Floats, Floats]] = []

    def adjust(self, x: Floats) -> bool:
        """Change the model's margins in the light of its solution. False once they suit it."""
        with np.errstate(all="ignore"):
            used, wanted = self._model.margins[1:], self._wanted(x)
            settled = (abs(wanted - used) <= _SETTLED * wanted) | ~self._at_risk
            if settled.all() or len(self._tried) == _TRIES:
                return False
            share = np.ones(len(used))
            if self._tried:
                before, asked = self._tried[-1]
                share = np.nan_to_num(1 / (1 - (wanted - asked) / (used - before)), nan=1)
                share = np.where(share > 0, np.clip(share, 0.1, 1), 1)
        self._tried.append((used, wanted))
        self._model.margins = np.r_[0, used + share * (wanted - used)]
        return True

    def _wanted(self, x: Floats) -> Floats:
        """Return by how much each constraint's upper confidence limit exceeds its estimate."""
        model = self._model
        halves = model.halves(x, 0)
        values, pairs = halves.outer[0, 1:], halves.dof
        # A half and its complement give the linear response to one pattern of the groups.
        linear = (halves.outer[1 : 1 + pairs, 1:] - halves.outer[1 + pairs :, 1:]) / 2
        errors = np.nan_to_num(np.sqrt(np.mean(linear**2, axis=0)), nan=np.inf)
        self._at_risk |= (values > -6 * errors) & (errors > 0)
        reach = -stdtrit(pairs, self._risk / max(self._at_risk.sum(), 1))  # in equal shares

        # Rows with a long upper tail mostly fall short in both their mean and their scatter.
        groups = hadamard(pairs + 1)[1:].T @ (linear / errors)
        skew = np.nan_to_num(np.sum(groups**3, axis=0) / np.sum(groups**2, axis=0) ** 1.5)
        skew *= np.sqrt(len(model.inner.rows) / model.inner.seen)
        reach = reach + np.maximum(skew, 0) * (2 * reach**2 + 1) / 6
        margins = reach * errors

        # A delay is convex in its means, so move those to their limit and see what it does.
        shifts = (halves.inner[1 : 1 + pairs] - halves.inner[1 + pairs :]) / 2
        outer, zeta = model.problem._outer.program().machine(), model.outer.rows[:1]
        for j in np.flatnonzero(self._at_risk & np.isfinite(errors) & (errors > 0)):
            worst = halves.inner[0] + reach[j] / errors[j] * (linear[:, j] @ shifts) / pairs
            point = np.concatenate([x, worst])
            rise = outer.run(point, zeta)[1 + j] - values[j]
            if not np.isfinite(rise) or (model.poles.divisors(point) * model.signs < 0).any():
                rise = np.inf
            margins[j] = np.clip(rise, margins[j], 4 * margins[j])
        return np.asarray(margins)
