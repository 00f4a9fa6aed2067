"""The mean backlog of one queue whose arrivals and service each lie on a lattice.

Spitzer's identity says E Q = Σ_n (1 - p)^n E max(X_n, 0) / n, for the sum X_n of n slots' arrivals
less service. If a slot's X is a whole number, the inner sums Σ_n (1 - p)^n P(X_n = k) / n are the
Fourier coefficients of -log(1 - (1 - p) E exp(sX)), and one FFT gives them all.

In general X = ρN - M for whole N and M, and any real ρ. Each term of the sum is linear in ρ between
the fractions M/N, so interpolating between the nearest fractions on either side converges fast.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from qcore._stats.laws import Law, Poisson
from qcore._types import Floats, Ints
from qcore.routing._system import ROUNDING

# All chosen. They trade digits against time and memory.
MAX_POINTS = 2**23  # of an FFT, whose arrays then take 64 MB each
_FIRST_POINTS, _POINTS_A_DEVIATION = 16, 8  # the first FFT has so many, and so many more
_SUM_TOLERANCE = 1e-10  # the FFT doubles until the sum changes by less, relatively
_NEGLIGIBLE_BACKLOG = 1e-4  # of a slot's arrivals: below it, the tolerances are absolute
_SIMPLE_DENOMINATOR = 256  # a ρ that is such a fraction is summed as it is
_ORDERS = [4**k for k in range(2, 9)]  # for any other, the neighbours' largest denominators
_WANTED, _ACCEPTED = 1e-9, 1e-6  # relative changes from one order to the next
_FINEST_STEP = 1e-9  # of a lattice, over its largest value
_STEEPEST_TILT, _TILT_TOLERANCE = 2, 1e-12  # in units of one over the larger step

_SAME_RATIO = 1e-15  # a few roundings
_LARGEST_WHOLE, _UNDERFLOW = 2**53, 1e-300  # in a float
_TOO_SLOW = "the sum converges too slowly, as it does at full load with rare failures"


@dataclass(frozen=True)
class _Counts:
    """A law on whole multiples of `step`: Poisson if there is no list of `values`."""

    step: float
    mean: float
    variance: float
    chance: float  # otherwise the draw is 0
    values: Ints | None = None
    mass: Floats | None = None

    def log_mgf(self, s: float) -> float:
        if self.values is None:
            own = self.mean * math.expm1(s)
        else:
            own = float(logsumexp(s * self.values, b=self.mass))
        if self.chance == 1:
            return own
        return float(np.logaddexp(math.log(self.chance) + own, math.log1p(-self.chance)))

    def tilted(self, factor: int, tilt: float, size: int) -> NDArray[Any]:
        """E exp(s factor N) at s = tilt - 2πik/size for k up to size/2, over its value at k = 0."""
        s = tilt * factor
        total = self.log_mgf(s)
        if self.values is None or self.mass is None:
            turns = np.arange(size // 2 + 1) * (factor % size) % size
            angle = (turns - size * (turns > size // 2)) * (2 * math.pi / size)
            own = np.exp(self.mean * np.expm1(s - 1j * angle) + (math.log(self.chance) - total))
        else:
            mass = np.exp(np.log(self.chance * self.mass) + s * self.values - total)
            own = np.fft.rfft(np.bincount(self.values % size * (factor % size) % size, mass, size))
        return own if self.chance == 1 else own + math.exp(math.log1p(-self.chance) - total)


def _counts(law: Law, chance: float) -> _Counts:
    if isinstance(law, Poisson):
        return _Counts(1.0, law.mean, law.mean, chance)
    if law._atoms is None:
        raise NotImplementedError(f"{law!r} is neither exponential nor a short list of values")
    values, mass = (part[law._atoms[1] > 0] for part in law._atoms)
    top = step = float(values[-1])
    for value in values.tolist():  # Euclid's algorithm, to within rounding
        while value > _FINEST_STEP * top:
            step, value = value, abs(math.remainder(step, value))
    step = top / round(top / step)
    whole = np.rint(values / step)
    if abs(whole * step - values).max() > ROUNDING * top:
        raise NotImplementedError(f"the values of {law!r} do not lie on a lattice")
    return _Counts(step, law.mean / step, law._variance / step**2, chance, whole.astype(int), mass)


def on_lattices(arrivals: Law, scale: float, chance: float, service: Law, p: float) -> float:
    work, capacity = _counts(arrivals, chance), _counts(service, 1.0)
    ratio = Fraction(scale * work.step / capacity.step)
    drift = chance * scale * arrivals.mean - service.mean
    # The thin side of X_n is the one to sum: max(X, 0) = X + max(-X, 0).
    side, fluid = (-1, drift * (1 - p) / p) if drift > 0 else (1, 0.0)
    floor = _NEGLIGIBLE_BACKLOG * chance * scale * arrivals.mean / capacity.step
    floor += fluid / capacity.step

    def at(fraction: Fraction) -> float:
        return _ladder_sum(work, capacity, fraction, side, p, floor)

    simple = ratio.limit_denominator(_SIMPLE_DENOMINATOR)
    if abs(simple - ratio) <= _SAME_RATIO * ratio:
        return fluid + capacity.step * at(simple)
    found, change = math.inf, math.inf
    for order in _ORDERS:
        low, high = _neighbours(ratio, order)
        share = float((ratio - low) / (high - low))
        try:
            value = (1 - share) * at(low) + share * at(high)
        except NotImplementedError:
            break
        found, change = value, abs(value - found)
        if change <= _WANTED * (found + floor):
            break
    if not change <= _ACCEPTED * (found + floor) < math.inf:
        raise NotImplementedError(_TOO_SLOW)
    return fluid + capacity.step * found


def _neighbours(ratio: Fraction, order: int) -> tuple[Fraction, Fraction]:
    """The nearest fractions below and above in the Farey sequence of that `order`."""
    near = ratio.limit_denominator(order)
    sign, top, bottom = (1 if near <= ratio else -1), near.numerator, near.denominator
    # Neighbours a/b and c/d have |ad - bc| = 1.
    other = -sign * pow(top, -1, bottom) % bottom
    other += (order - other) // bottom * bottom
    far = Fraction((top * other + sign) // bottom, other)
    return min(near, far), max(near, far)


def _ladder_sum(
    work: _Counts, capacity: _Counts, ratio: Fraction, side: int, p: float, floor: float
) -> float:
    """Σ_n (1 - p)^n E max(side X_n, 0) / n, for X = ratio N - M."""
    up, down = side * ratio.numerator, -side * ratio.denominator
    if max(abs(up), abs(down)) > _LARGEST_WHOLE:
        raise NotImplementedError("the two lattices differ too much in scale")

    def log_mgf(s: float) -> float:
        return work.log_mgf(s * up) + capacity.log_mgf(s * down)

    # Exponential tilting to zero mean keeps the logarithm furthest from its singularities.
    steepest = _STEEPEST_TILT / max(abs(up), abs(down))
    found = minimize_scalar(
        lambda u: log_mgf(u * steepest),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": _TILT_TOLERANCE},
    )
    tilt = found.x * steepest if found.fun < 0 else 0.0
    height = (1 - p) * math.exp(log_mgf(tilt))
    if height < _UNDERFLOW:
        return 0.0
    if height >= 1:
        raise NotImplementedError(_TOO_SLOW)
    thinned = work.chance * (work.variance + (1 - work.chance) * work.mean**2)
    spread = math.sqrt(thinned * up**2 + capacity.variance * down**2)
    points = _FIRST_POINTS + _POINTS_A_DEVIATION * spread / math.sqrt(1 - height)
    size, last = 2 ** math.ceil(math.log2(points)), math.inf
    while size <= MAX_POINTS:
        mgf = height * work.tilted(up, tilt, size) * capacity.tilted(down, tilt, size)
        k = np.arange(size // 2)
        mass = np.fft.irfft(-np.log1p(-mgf), size)[: size // 2]
        value = float(np.sum(k * np.exp(-tilt * k) * mass)) / ratio.denominator
        if abs(value - last) <= _SUM_TOLERANCE * (abs(value) + floor):
            return max(value, 0.0)
        size, last = 2 * size, value
    raise NotImplementedError(_TOO_SLOW)
