"""How far to back off from the constraints, so that all of them truly hold with some confidence."""

import numpy as np
from scipy.special import stdtrit

from qcore._types import Floats
from qcore.compositional._evidence.half_samples import Halves
from qcore.compositional._sample_average.model import SampleAverage

# All chosen.
_TRIES = 12
_SETTLED = 0.02  # of a margin; less than the error of the standard error that it comes from
_LEAST_SHARE = 0.1  # of the way to the margins wanted, in one secant step
_AT_RISK = 6  # standard errors: a constraint with more room takes no share of the risk
_MOST_CONVEX = 4  # times the linear margin; it stands in where the limit lies past a pole


class Margins:
    """The margins depend on x, and x on the margins, so secant steps look for a fixed point."""

    def __init__(self, model: SampleAverage, confidence: float) -> None:
        self._model, self._risk = model, 1 - confidence
        self._at_risk = np.zeros(len(model.margins) - 1, bool)
        self._outer = model.problem._outer.program().machine()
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
                share = np.where(share > 0, np.clip(share, _LEAST_SHARE, 1), 1)
        self._tried.append((used, wanted))
        self._model.margins = np.r_[0, used + share * (wanted - used)]
        return True

    def _wanted(self, x: Floats) -> Floats:
        """Return by how much each constraint's upper confidence limit exceeds its estimate."""
        model = self._model
        halves = model.halves(x, 0)
        values, linear = halves.outer[0, 1:], halves.responses(halves.outer)[:, 1:]
        errors = np.nan_to_num(np.sqrt(np.mean(linear**2, axis=0)), nan=np.inf)
        unequal = ~model.problem._equal  # an equality has no safe side
        self._at_risk |= (values > -_AT_RISK * errors) & (errors > 0) & unequal
        # Bonferroni: the constraints at risk take equal shares of it.
        quantile = -float(stdtrit(halves.dof, self._risk / max(self._at_risk.sum(), 1)))
        reach = self._for_skewness(quantile, halves)
        margins = np.where(unequal, reach * errors, 0)
        for j in np.flatnonzero(self._at_risk & np.isfinite(errors) & (errors > 0)).tolist():
            rise = self._rise(x, halves, j, reach[j] / errors[j], linear[:, j])
            margins[j] = np.clip(rise, margins[j], _MOST_CONVEX * margins[j])
        return np.asarray(margins)

    def _for_skewness(self, quantile: float, halves: Halves) -> Floats:
        """Return t + s (2 t^2 + 1) / 6, where the mean has a skewness s > 0 (Cornish-Fisher).

        Rows with a long upper tail mostly fall short in both their mean and their scatter.
        """
        inner, skew = self._model.inner, halves.skewness(halves.outer[:, 1:])
        skew = skew if halves.series else skew * np.sqrt(len(inner.rows) / inner.seen)
        return np.asarray(quantile + np.maximum(skew, 0) * (2 * quantile**2 + 1) / 6)

    def _rise(self, x: Floats, halves: Halves, j: int, factor: float, responses: Floats) -> float:
        """Return q(y + factor Cov(y, q)) - q(y) for constraint j, whose convexity this takes in."""
        model, shifts = self._model, halves.responses(halves.inner)
        point = np.concatenate([x, halves.inner[0] + factor * (responses @ shifts) / halves.dof])
        rise = self._outer.run(point, model.outer.rows[:1])[1 + j] - halves.outer[0, 1 + j]
        return float(rise) if np.isfinite(rise) and not model.past_a_pole(point) else np.inf
