"""Random streams, addressed by a seed and a tuple of indices."""

import hashlib

import numpy as np

from qcore._types import Words

_GENERATOR_WORDS = 36  # the size of `Generator` in generator.h


def generator_state(seed: int, *index: int) -> Words:
    """The state of a kernel's generator: see csrc/common/include/generator.h."""
    address = " ".join(map(hex, (seed, *index))).encode()
    return np.frombuffer(hashlib.shake_128(address).digest(_GENERATOR_WORDS * 8), "<u8").astype(
        np.uint64
    )


def numpy_generator(seed: int, *index: int) -> np.random.Generator:
    """A NumPy generator. Address one by chunk, and there is no state to store."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*index, 2**32 - 1)))
