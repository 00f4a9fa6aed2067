"""How many samples the model holds at each step."""

import bisect
import math
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._types import Ints

# Chosen: the final check draws the search's samples over this, so its error bar is twice as wide.
CHECK_DIVISOR = 4
_MAX_STEPS = 2**40  # chosen: no run takes more, so a schedule that needs them has stopped growing


class Schedule:
    """`steps` sample sizes that never fall, and end at `last`. None adds one sample per step."""

    def __init__(self, given: Any, samples: int) -> None:
        self._function, self._listed, self._samples = None, None, samples
        if given is None:
            self.steps = samples
        elif callable(given):
            self._function, reach = given, 1
            while self._call(reach) < samples:
                reach *= 2
                if reach > _MAX_STEPS:
                    raise ValueError(f"schedule must grow until it reaches samples={samples}")
            self.steps = bisect.bisect_left(range(reach), samples, reach // 2 + 1, key=self._call)
        else:
            sizes = _rising(check.integers(given, "schedule", low=1))
            within = int(np.searchsorted(sizes, samples, side="right"))
            self.steps = within + (within < len(sizes) and samples not in sizes)
            self._listed = np.minimum(sizes[: self.steps], samples)
        self.last = self.size(self.steps)

    def _call(self, step: int) -> int:
        assert self._function is not None
        size = check.number(self._function(step), f"schedule({step})", positive=True, infinite=True)
        return math.ceil(min(size, self._samples))

    def size(self, step: int) -> int:
        """At one step, counted from 1."""
        return int(self.sizes(step - 1, 1)[0])

    def sizes(self, done: int, most: int) -> Ints:
        """For up to `most` steps, after the first `done`."""
        end = min(done + most, self.steps)
        if self._listed is not None:
            return self._listed[done:end]
        if self._function is None:
            return np.arange(done + 1, end + 1)
        sizes = _rising(np.array([self._call(step) for step in range(max(done, 1), end + 1)]))
        return sizes[1:] if done else sizes

    def _identity(self) -> object:
        if self._listed is not None:
            return self._listed
        return self.steps, [self.sizes(2**k - 1, 1) for k in range(self.steps.bit_length())]


def _rising(sizes: Ints) -> Ints:
    if (np.diff(sizes) < 0).any():
        raise ValueError("schedule must never fall, since samples are kept")
    return sizes


def geometric(samples: int, ratio: float, least: int) -> list[int]:
    """Sizes that grow by `ratio` up to `samples`, from no fewer than `least` if there are more."""
    sizes = [samples]
    while int(sizes[-1] / ratio) >= least:
        sizes.append(int(sizes[-1] / ratio))
    return sizes[::-1]
