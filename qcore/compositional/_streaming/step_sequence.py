"""The step sizes tau_0, tau_1, ... of NASA and ASA."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._types import Floats


class StepSequence:
    """The user's number, array or function of k, or else the paper's, and never above `longest`.

    The paper's first step is the longest, and the others are N^-1/2 for a horizon of N steps.
    Where that is 0, for unknown, they are (k + 1)^-1/2.
    """

    def __init__(self, tau: Any, longest: float, horizon: int) -> None:
        self._longest, self._horizon = longest, horizon
        if tau is not None and not callable(tau):
            tau = check.array(tau, "tau", ndim=(0, 1), positive=True)
        #: In a normal form.
        self.given: Callable[[Any], Any] | Floats | None = tau
        self.take(0, 2 if callable(tau) else 1)
        self.take(max(horizon - 1, 0), 1)

    def take(self, first: int, count: int) -> Floats:
        """Return the sizes of `count` steps from the one numbered `first`."""
        tau = self.given
        if tau is None:
            return self._of_the_paper(first, count)
        if callable(tau):
            tau = _called(tau, first + np.arange(count, dtype=float))
        elif tau.ndim:
            if first + count > len(tau):
                raise ValueError(
                    f"tau has {len(tau):,} entries, but {first + count:,} steps need one each"
                )
            tau = tau[first : first + count]
        return np.broadcast_to(np.minimum(tau, self._longest), count)

    def _of_the_paper(self, first: int, count: int) -> Floats:
        if self._horizon < 1:
            numbers = np.arange(first + 1, first + 1 + count, dtype=float)
            return np.asarray(np.minimum(1 / np.sqrt(numbers), self._longest))
        sizes = np.broadcast_to(min(1 / math.sqrt(self._horizon), self._longest), count)
        return sizes if first else np.append(self._longest, sizes[1:])


def _called(tau: Callable[[Any], Any], numbers: Floats) -> Floats:
    """Call it on all the numbers at once, or if it can't take an array, on each."""
    with np.errstate(all="ignore"):
        try:
            found = tau(numbers.copy())
        except (TypeError, ValueError, IndexError):
            found = [tau(k) for k in numbers.astype(np.int64)]
    sizes = check.array(found, "tau(k)", ndim=(0, 1), positive=True, infinite=True)
    if sizes.size not in (1, len(numbers)):
        raise ValueError("tau(k) must return one number for each k")
    return sizes
