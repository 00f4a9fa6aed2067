"""The poles of the outer functions.

Past one, as at a utilisation of 1, a delay turns negative and looks like a bargain.
"""

from functools import cached_property

import numpy as np

from qcore._errors import warn
from qcore._tape import NO_ROWS
from qcore._types import Floats
from qcore.compositional._problem import Problem

ACROSS = "lies across a pole of an outer function from x0, as past a utilisation of 1"

# All chosen.
_ROWS = 1024  # that tell the side on which x0 lies, to 3% of the scatter of a row
_CORNERS = 4  # pairs of them, at which to look for the other side
_REACH = 1000  # widths, where the domain has no end


class Poles:
    """For one thread. A point is x followed by the inner means."""

    def __init__(self, problem: Problem) -> None:
        self._problem, divisors = problem, problem._outer.divisors()
        self._machine = None if divisors is None else divisors.machine()

    def divisors(self, point: Floats) -> Floats:
        """Return what the outer functions divide by; nothing, for a callback."""
        return np.zeros(0) if self._machine is None else self._machine.run(point, NO_ROWS)

    def crossed(self, point: Floats) -> bool:
        """Whether a divisor is negative at the point, but positive at x0."""
        negative = self.divisors(point) < 0
        return bool(negative.any() and (self._at_start[negative] > 0).any())

    def warn_of_the_start(self, point: Floats) -> None:
        """For a point that crossed nothing: x0 itself may have been on the wrong side."""
        problem, negative = self._problem, self.divisors(point) < 0
        if negative.any():
            corners = np.vstack(list(problem._region.corners(_CORNERS, _REACH)))
            if any((self._at(x, problem._pilot)[negative] > 0).any() for x in corners):
                warn(
                    "an outer function divides by a number that is negative at x0 and at the "
                    "answer, but positive elsewhere in the domain. If it is 1 - utilisation, the "
                    "answer is an overloaded queue: start at a stable x0"
                )

    @cached_property
    def _at_start(self) -> Floats:
        return self._at(self._problem.x0, self._problem._noise.draw(_ROWS, 0))

    def _at(self, x: Floats, rows: Floats) -> Floats:
        return self.divisors(np.concatenate([x, self._problem._inner.program()(x, rows)]))
