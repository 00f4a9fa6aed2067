"""A continuous law as pieces, each with a mass and a polynomial for its inverse distribution.

The pieces are intervals of x, so no root is ever sought: the law only has to say how much mass
lies between two points. Derflinger, Hörmann and Leydold do likewise in "Random variate generation
by numerical inversion when only the density is known". Here the error allowed shrinks in the tails:
where the nearer tail has probability p, the distribution function is right to RESOLUTION sqrt(p).
That is about one standard error of 10^20 draws, so no run can tell the table from the law.

All that follows uses the basic operations alone, so a table is the same on every machine on which
the law's own functions are.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from qcore._errors import muted
from qcore._types import Floats, Ints

RESOLUTION = 1e-10
DEGREE = 5  # as in samplers.h
_NEGLIGIBLE = RESOLUTION**2  # a tail of this mass is within the error allowed
# Chebyshev's extreme points on [0, 1], (1 - cos(k pi / 10)) / 2. A polynomial passes through every
# other one, and is tested at the rest, where its error peaks.
_NODES = np.array([0, 0.0245, 0.0955, 0.2061, 0.3455, 0.5, 0.6545, 0.7939, 0.9045, 0.9755, 1])
# The four-point Lobatto rule. It looks at the ends, and so at every jump of the density; but from
# just inside, since a pole or a jump may lie exactly there.
_ABSCISSAS = np.array([2.0**-40, 0.5 - math.sqrt(0.05), 0.5 + math.sqrt(0.05), 1 - 2.0**-40])
# A polynomial is trusted only where the density changes by less than this factor, and it misses by
# less than this share of the piece. Chosen: such a polynomial rises, and stays inside its piece.
_STEEPEST, _ROUGHEST = 4, 1e-3
# A piece's error goes as its width to the power DEGREE + 1. These are the errors, over the error
# allowed, from which it is cut in 2, 3, ... 8. The margin of 3 is chosen to save a round.
_EXCESSES = np.array([1, *(k ** (DEGREE + 1) / 3 for k in range(2, 8))])
_NARROWEST, _WIDEST = 2.0**-1000, 2.0**1000  # of a piece: near the ends of the normal floats
_FEWEST_FLOATS = 64  # in a piece that may be cut: with fewer, the first two nodes would be equal
_OCTAVES = 24  # chosen: a tail is explored so many at a time, and one batch ends a light tail
# Chosen: a smooth law has up to 2,000 pieces to cut in a round. A noisy one has ever more.
_MOST_CUTS = 3000
# How far the total mass may be from 1, and the mean from the law's own in standard deviations.
# Chosen: SciPy finds some constants and means by quadrature, to about 1e-8.
_MASS_SLACK, _MEAN_SLACK = 1e-8, 1e-6
# A moment counts as infinite if tails of probability _FAR_TAIL hold more than _FAR_SHARE of it. One
# that only just diverges grows alike in each of the table's 20 decades, so those 4 hold a fifth.
_FAR_TAIL, _FAR_SHARE = 1e-16, 0.1
# What a law raises when it can only be drawn, takes no arrays, or fails far out in a tail.
CANNOT_EVALUATE = ArithmeticError, RuntimeError, TypeError, ValueError


class Pieces(NamedTuple):
    mass: Floats
    coefficients: Floats  # (piece, power): x as a polynomial in a uniform number on (0, 1)

    @property
    def mean(self) -> float:
        return float(np.sum(self.mass[:, None] * self.coefficients / np.arange(1, DEGREE + 2)))

    def moments(self) -> tuple[float, float]:
        """The law's mean and variance: NaN and infinite if they diverge in the far tails."""
        centred, powers = self.coefficients.copy(), np.arange(DEGREE + 1)
        centred[:, 0] -= self.mean
        products = centred[:, :, None] * centred[:, None, :] / (powers[:, None] + powers + 1)
        squares, far = products.sum(axis=(1, 2)), _tails(self.mass) < _FAR_TAIL

        def converges(terms: Floats) -> bool:
            return bool(terms[far].sum() <= _FAR_SHARE * terms.sum() < math.inf)

        sizes = abs(np.sum(self.coefficients / (powers + 1), axis=1))
        if not converges(self.mass * sizes):
            return math.nan, math.inf
        squares *= self.mass
        return self.mean, float(squares.sum()) if converges(squares) else math.inf


class Inverse(NamedTuple):
    """The law of shift + scale X, where X follows the pieces."""

    pieces: Pieces
    shift: float = 0.0
    scale: float = 1.0


Function: TypeAlias = Callable[[Floats], Floats]


class Measure(NamedTuple):
    between: Function  # from rising points (node, piece) to the masses between them
    noise: float  # its absolute error


def by_density(density: Function) -> Measure:
    """Quick for nearly every law, and accurate in the far tails."""

    def between(points: Floats) -> Floats:
        widths = np.diff(points, axis=0)
        inside = points[:-1] + _ABSCISSAS[:, None, None] * widths
        f = np.reshape(density(inside.ravel()), inside.shape)
        f = np.where(np.isfinite(f), f, 0.0)  # what this hides is missed in the total mass
        return np.asarray((f[0] + f[3] + 5 * (f[1] + f[2])) * (widths / 12))

    return Measure(between, 0.0)


def by_distribution(below: Function, above: Function, middle: float) -> Measure:
    """For a density with a pole, or with a peak too narrow to find. `above` is 1 - `below`."""

    def between(points: Floats) -> Floats:
        levels, upper = np.empty_like(points), points[0] >= middle
        for function, chosen, sign in (below, ~upper, 1), (above, upper, -1):
            if chosen.any():
                part = points[:, chosen]
                levels[:, chosen] = sign * np.reshape(function(part.ravel()), part.shape)
        steps = np.diff(levels, axis=0)
        return np.where(np.isfinite(steps), steps, 0.0)

    return Measure(between, 2.0**-49)  # a few roundings of a number near 1


class Outline(NamedTuple):
    """Where to look for a law's mass. Moments that are unknown or absent are infinite or NaN."""

    bounds: tuple[float, float]
    mean: float
    variance: float
    knots: Floats = np.empty(0)  # where the density is known to jump, to peak or to have mass

    @property
    def middle(self) -> float:
        low, high = self.bounds
        known = self.mean, *self.knots[len(self.knots) // 2 :][:1]
        guesses = *known, low / 2 + high / 2, low + max(abs(low), 1), high - max(abs(high), 1)
        return next((float(guess) for guess in guesses if low < guess < high), 0.0)

    @property
    def spread(self) -> float:
        low, high = self.bounds
        deviation = math.sqrt(self.variance) if self.variance > 0 else math.inf
        spread = min(deviation, self.middle - low, high - self.middle)
        return spread if 0 < spread < math.inf else 1.0


def invert(measures: Iterable[Measure], outline: Outline) -> Pieces | None:
    """From the first measure that finds all of the mass, or else from the one that comes nearest.

    None if with each the pieces do not settle, or lack some of the law's mass or mean.
    """
    best, least = None, _MASS_SLACK
    slack = _MEAN_SLACK * math.sqrt(outline.variance) + _FEWEST_FLOATS * math.ulp(outline.mean)
    for measure in measures:
        try:
            with np.errstate(all="ignore"), muted():
                found = _refine(measure, _first_edges(measure, outline))
        except CANNOT_EVALUATE:
            continue
        if found is not None and abs((total := math.fsum(found.mass)) - 1) < least:
            pieces = Pieces(found.mass / total, found.coefficients)
            if not abs(pieces.mean - outline.mean) > slack:  # NaN, if the law has no mean
                best, least = pieces, abs(total - 1)
        if least < RESOLUTION / 2:
            break
    return best


def _first_edges(measure: Measure, outline: Outline) -> Floats:
    low, high = outline.bounds
    knots = outline.knots[(low < outline.knots) & (outline.knots < high)]
    inner = np.append(knots, outline.middle)
    tails = (
        _tail_edges(measure, inner.min(), low, -outline.spread),
        _tail_edges(measure, inner.max(), high, outline.spread),
    )
    return np.unique(np.concatenate([inner, *tails]))


def _tail_edges(measure: Measure, start: float, end: float, step: float) -> Floats:
    """Edges that halve the distance to a finite end, or double that from the start."""
    edges, finite = np.array([start]), math.isfinite(end)
    while True:
        octaves = np.arange(len(edges), len(edges) + max(_OCTAVES, len(edges) // 2))
        distances = np.ldexp(start - end, -octaves) if finite else np.ldexp(step, octaves - 1)
        distances = distances[(abs(distances) > _NARROWEST) & (abs(distances) < _WIDEST)]
        if not len(distances):
            break
        batch = np.append(edges[-1], (end if finite else start) + distances)
        masses = measure.between(np.sort([batch[:-1], batch[1:]], axis=0))[0]
        kept = np.flatnonzero(masses > max(_NEGLIGIBLE / 10, measure.noise / 100))
        count = kept[-1] + 2 if len(kept) else 1
        edges = np.append(edges, batch[1 : count + 1])
        if count <= len(masses):
            break
    return np.append(edges, end) if finite else edges


def _refine(measure: Measure, edges: Floats) -> Pieces | None:
    """Cut every piece whose error is too large, until none is."""
    most = _MOST_CUTS + len(edges)
    fits, fresh = np.empty((DEGREE + 3, len(edges) - 1)), np.ones(len(edges) - 1, bool)
    while True:
        fits[:, fresh] = _fit(measure, edges[:-1][fresh], edges[1:][fresh])
        mass, error = fits[:2]
        allowed = RESOLUTION / 2 * np.sqrt(_tails(mass)) + max(_NEGLIGIBLE / 10, measure.noise)
        parts = 1 + np.searchsorted(_EXCESSES, error / allowed)
        cuts = np.count_nonzero(parts > 1)
        if not cuts:
            return Pieces(mass[mass > 0], fits[2:, mass > 0].T.copy())
        if cuts > most:
            return None
        edges = _cut(edges, parts)
        fits, fresh = np.repeat(fits, parts, axis=1), np.repeat(parts > 1, parts)


def _tails(mass: Floats) -> Floats:
    """For each piece, the probability of the nearer tail that includes it."""
    return np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])


def _cut(edges: Floats, parts: Ints) -> Floats:
    """Each interval in so many equal parts."""
    places = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    lefts = np.repeat(edges[:-1], parts) + places * np.repeat(np.diff(edges) / parts, parts)
    return np.append(lefts, edges[-1])


def _fit(measure: Measure, left: Floats, right: Floats) -> Floats:
    """Rows of each piece's mass, of its error in probability, and of its coefficients."""
    width = right - left
    points = left + _NODES[:, None] * width
    points[-1] = right
    steps = measure.between(points)
    u = np.zeros_like(points)
    mass = np.maximum(np.cumsum(steps, axis=0, out=u[1:])[-1], 0)
    u /= mass
    x = (points - left) / width
    coefficients = _interpolate(u[::2], x[::2])
    found = np.zeros_like(u[1::2])
    for coefficient in coefficients[::-1]:
        found = found * u[1::2] + coefficient
    miss = abs(found - x[1::2]).max(axis=0)
    density = steps / np.diff(x, axis=0)
    peak = density.max(axis=0)
    trusted = (peak < _STEEPEST * density.min(axis=0)) & (miss < _ROUGHEST)
    coefficients[:, ~trusted] = np.eye(DEGREE + 1)[:, 1:2]  # a straight line
    coefficients *= width
    coefficients[0] = left
    spacing = np.spacing(np.maximum(abs(left), abs(right)))
    exact = (trusted & (miss * width <= 2 * spacing)) | (
        width <= np.maximum(_FEWEST_FLOATS * spacing, _NARROWEST)
    )
    error = np.where(exact, 0, np.where(trusted, miss * peak, mass))
    return np.vstack([mass, error, coefficients])


def _interpolate(u: Floats, x: Floats) -> Floats:
    """The coefficients of the polynomial through each column's points, by Newton's differences."""
    c = x.copy()
    for k in range(1, DEGREE + 1):
        c[k:] = (c[k:] - c[k - 1 : -1]) / (u[k:] - u[:-k])
    for k in range(DEGREE - 1, 0, -1):  # u[0] is 0
        c[k:-1] -= u[k] * c[k + 1 :]
    return c
