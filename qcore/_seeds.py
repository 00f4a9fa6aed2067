"""Random streams, addressed by a seed and a tuple of indices."""

import hashlib
import numbers

import numpy as np

from qcore import _checks as check
from qcore._types import Rng, Words

# Raise this when a seed's draws change. Checkpoints record it.
STREAM_VERSION = 1


def seed_of(rng: Rng) -> int:
    """A seed for one call. A Generator moves on; None asks the operating system."""
    if rng is None:
        return int(np.random.SeedSequence().entropy)  # type: ignore[arg-type]
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        if rng < 0:
            raise ValueError(f"rng must not be negative, but is {check.show(rng)}")
        return int(rng)
    try:
        if isinstance(rng, bool):
            raise TypeError
        return int.from_bytes(np.random.default_rng(rng).bytes(16), "little")
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be None, a whole number or a numpy.random.Generator, not {check.show(rng)}"
        ) from None


def generator_state(seed: int, *index: int) -> Words:
    """The state of a kernel's generator: see csrc/generator.h."""
    address = " ".join(map(hex, (seed, *index))).encode()
    return np.frombuffer(hashlib.shake_128(address).digest(36 * 8), "<u8").astype(np.uint64)


def numpy_generator(seed: int, *index: int) -> np.random.Generator:
    """A NumPy generator. Address one by chunk, and there is no state to store."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*index, 2**32 - 1)))
