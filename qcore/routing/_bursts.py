"""`Modulated` arrivals, as a law of the slots in their order."""

import math

import numpy as np

from qcore._stats.laws import Law
from qcore._stats.modulated import Modulated
from qcore._types import Floats, Ints


class Bursts(Law):
    """The hidden chain leaves state i after a slot with probability 1 / durations[i].

    `_variance` is the long-run one, the limit of Var(A_1 + ... + A_n) / n, which is what a queue
    feels. With the chain's shares π, its generator G and the states' means less the whole mean δ,
    it is Σ π (variance + δ (2h - δ)), where h solves Poisson's equation -Gh = δ with πh = 0.
    """

    def __init__(self, traffic: Modulated) -> None:
        laws, shares, durations = traffic.laws, traffic._shares, traffic.durations
        if durations.min() < 1:
            raise ValueError(
                f"the durations of arrivals count slots, and must be at least 1, not "
                f"{durations.min():g}"
            )
        moves = traffic.transitions * (1 - np.eye(len(laws))) / durations[:, None]
        generator = moves - np.diag(moves.sum(axis=1))
        means = np.array([law.mean for law in laws])
        excess = means - traffic.mean
        h = np.linalg.solve(shares / durations.max() - generator, excess)
        own = math.fsum(
            share * law._variance for share, law in zip(shares, laws, strict=True) if share
        )
        self._set(
            laws=laws,
            chain=np.cumsum(moves, axis=1),
            mean=traffic.mean,
            _variance=own + max(math.fsum(shares * excess * (2 * h - excess)), 0),
            _bounds=(min(law._bounds[0] for law in laws), max(law._bounds[1] for law in laws)),
            _shares=shares,
            _durations=durations,
            _means=means,
        )

    laws: tuple[Law, ...]
    chain: Floats  # row i: the running sum of the probabilities of moving to each other state
    _shares: Floats
    _durations: Floats
    _means: Floats

    def states(self, quantiles: Floats) -> Ints:
        """Of the stationary law."""
        return np.searchsorted(np.cumsum(self._shares)[:-1], quantiles, side="right")

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        states, slot = np.empty(size, np.int64), 0
        state = int(self.states(rng.random(1))[0])
        while slot < size:
            leaving = min(self.chain[state, -1], 1)
            stay = int(rng.geometric(leaving)) if leaving else size
            states[slot : slot + stay], slot = state, slot + stay
            state = int(np.searchsorted(self.chain[state, :-1], leaving * rng.random(), "right"))
        values = np.empty(size)
        for state, law in enumerate(self.laws):
            values[states == state] = law._sample(rng, int(np.sum(states == state)))
        return values

    def _rarity(self, reach: float = math.inf) -> float:
        """The slots from one visit of a busy state to the next, or between its rare draws."""
        rarities = [
            max(duration, law._rarity(reach)) / share
            for law, duration, share in zip(self.laws, self._durations, self._shares, strict=True)
            if share and law.mean >= self.mean
        ]
        return float(max(rarities, default=0))

    def burst_time(self, service: float) -> float:
        """The mean length of a visit, or if that is more, of serving what the visit brings."""
        busy = (self._means > self.mean) & (self._shares > 0)
        return float((self._durations * np.maximum(self._means / service, 1))[busy].max(initial=0))
