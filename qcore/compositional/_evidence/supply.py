"""Numbered rows of noise, and their split into those searched and those held out."""

from typing import NamedTuple, Self

from qcore._stats.noise import Noise, Observed
from qcore._types import Floats
from qcore.compositional._problem import Problem

DEFAULT_SAMPLES = 100_000
#: The fewest observed rows for a search: two for each of five folds.
MIN_ROWS = 10

# The random streams of a search; the rows held out come from the one after. Seeds promise the
# same rows, so these never change.
_XI_STREAM, _ZETA_STREAM = 1, 3

# The check takes min(n / 4, max(DEFAULT_SAMPLES, n / 64)) rows for n searched, which of observed
# rows is a fifth of all. Chosen: a short run gets an error bar only twice as wide as the search's
# own error, and a long one spends little on it.
_SEARCHED_PER_HELD = 4
_SEARCHED_PER_HELD_AT_LENGTH = 64


class Supply(NamedTuple):
    """`size` numbered rows: observed ones in their order, or draws from a stream of their own."""

    noise: Noise
    size: int
    seed: int = 0
    stream: int = 0
    series: bool = False  # whether the rows are dependent, and in the order of time

    @classmethod
    def of(cls, rows: Floats, *, series: bool = False) -> Self:
        """Return just these rows."""
        return cls(Observed(rows, ""), len(rows), series=series)

    def in_order(self) -> Self:
        """Return the same rows for an error bar: if they are dependent, as a series."""
        rows = self.noise.in_order(self.size)
        if rows is None:
            return self
        return self._replace(noise=Observed(rows, self.noise.name), series=True)

    @classmethod
    def whole(cls, noise: Noise, samples: int | None, seed: int, stream: int) -> Self:
        """Return `row_count` rows with none held out, and observed ones in random order."""
        return cls(noise.shuffled(seed, stream), row_count(noise, samples), seed, stream)

    def take(self, start: int, end: int) -> Floats:
        if self.noise.rows is not None:
            return self.noise.rows[start:end]
        return self.noise.draw(end - start, self.seed, self.stream, start)

    def draw(self, count: int, *index: int) -> Floats:
        """Return fresh draws, or observed rows with replacement."""
        return self.noise.draw(count, self.seed, self.stream, *index)


def row_count(noise: Noise, samples: int | None) -> int:
    """Return `samples` or its default, but no more than the observed rows."""
    if noise.rows is None:
        return samples or DEFAULT_SAMPLES
    return min(samples or len(noise.rows), len(noise.rows))


class Holdout(NamedTuple):
    """Rows for the search, and rows that it never sees, for the final check."""

    search: Supply
    check: Supply


def _hold_out(noise: Noise, samples: int | None, seed: int, stream: int) -> Holdout:
    if noise.rows is None:
        count = samples or DEFAULT_SAMPLES
        most = max(DEFAULT_SAMPLES, count // _SEARCHED_PER_HELD_AT_LENGTH)
        held = max(min(count // _SEARCHED_PER_HELD, most), 2)
        search = aside = noise
    else:
        total = len(noise.rows)
        most = max(DEFAULT_SAMPLES, total // _SEARCHED_PER_HELD_AT_LENGTH)
        held = min(total // (_SEARCHED_PER_HELD + 1), most)
        count = min(samples or total, total - held)
        search, aside = noise.split(held, seed, stream)
    return Holdout(Supply(search, count, seed, stream), Supply(aside, held, seed, stream + 1))


class Evidence(NamedTuple):
    """The rows of a search: xi for the inner functions, and zeta for a random outer one."""

    xis: Holdout
    zetas: Holdout | None

    @classmethod
    def of(cls, problem: Problem, samples: int | None, seed: int) -> Self:
        outer = problem._outer_noise
        return cls(
            _hold_out(problem._noise, samples, seed, _XI_STREAM),
            _hold_out(outer, samples, seed, _ZETA_STREAM) if outer else None,
        )

    @property
    def searched(self) -> list[Supply]:
        """The search's rows of xi, then any of zeta."""
        return [holdout.search for holdout in self if holdout]

    @property
    def held_zetas(self) -> Supply | None:
        return self.zetas.check if self.zetas else None

    def cut_short(self, used: int) -> Self:
        """Size a check on draws for a search that was stopped after `used` rows."""
        noise, _, seed, stream, _ = self.xis.search
        if noise.rows is not None:
            return self
        return self._replace(
            xis=self.xis._replace(check=_hold_out(noise, used, seed, stream).check)
        )
