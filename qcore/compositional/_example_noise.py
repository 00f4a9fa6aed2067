"""The `function(rng, n)` of each example that needs one.

A pickle may name nothing private, so it holds these as plain data, which `Problem` reads back.
Fingerprints hold the functions' names and the order of their arguments.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc, chdtri

from qcore._types import Floats


def _normals(width: int, rng: np.random.Generator, n: int) -> Floats:
    return rng.standard_normal((width, n)).T


def _successors(states: int, moves: Floats, rng: np.random.Generator, n: int) -> Floats:
    """The next state of a random walk, from each of its states."""
    here, draw = np.arange(float(states))[:, None], rng.random((states, n))
    up, down = np.minimum(here + 1, states - 1), np.maximum(here - 1, 0)
    return np.asarray(((draw < moves[0]) * (up - down) + (draw < moves[0] + moves[1]) * down).T)


def _fading(antennas: int, least: float, queues: int, rng: np.random.Generator, n: int) -> Floats:
    """Chi-square gains, given that they are at least `least`."""
    gains = rng.chisquare(2 * antennas, (queues, n))
    low = gains < least
    gains[low] = chdtri(2 * antennas, chdtrc(2 * antennas, least) * (1 - rng.random(low.sum())))
    return gains.T


_SAMPLERS: dict[str, Callable[..., Floats]] = {
    "normals": _normals,
    "successors": _successors,
    "fading": _fading,
}


class ExampleNoise(partial[Floats]):
    """One of the samplers above, with the arguments that come before `rng`."""

    @classmethod
    def of(cls, sampler: str, *arguments: object) -> Self:
        return cls(_SAMPLERS[sampler], *arguments)

    def _stored(self) -> dict[str, object]:
        return {"sampler": self.func.__name__.lstrip("_"), "arguments": self.args}


def restore_noise(stored: Any) -> object:
    """Return the `noise=` that a pickle's field stands for. No noise of a user's is a dict."""
    if isinstance(stored, dict):
        return ExampleNoise.of(stored["sampler"], *stored["arguments"])
    return stored
