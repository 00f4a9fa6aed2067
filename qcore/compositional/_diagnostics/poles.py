"""The poles of the outer functions, and those of the inner ones that are the same in every row.

Past one, as at a utilisation of 1, a delay turns negative and looks like a bargain. A tape shows
what it divides by. A function that hides its poles, as a callback does, is searched along the line
from x0.
"""

from functools import cached_property, partial

import numpy as np

from qcore._errors import warn
from qcore._tape import NO_ROWS, crosses_a_pole
from qcore._types import Floats
from qcore.compositional._problem import Problem

ACROSS = "lies across a pole from x0, as past a utilisation of 1"

# All chosen.
_ROWS = 1024  # that tell the side on which x0 lies, to 3% of the scatter of a row
_SAME_ROWS = 2  # for each of which an inner function must show a hidden pole
_CORNERS = 4  # pairs of them, at which to look for the other side
_REACH = 1000  # widths, where the domain has no end


class Poles:
    """For one thread. A point is x followed by the inner means."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._machines = [
            (divisors.machine(), function.inputs)
            for function in (problem._outer, problem._inner)
            if (divisors := function.divisors())
        ]

    def divisors(self, point: Floats) -> Floats:
        """Return what the tapes divide by."""
        parts = [machine.run(point[:inputs], NO_ROWS) for machine, inputs in self._machines]
        return parts[0] if len(parts) == 1 else np.concatenate([[], *parts])

    def crossed(self, point: Floats) -> bool:
        """Whether a divisor turned negative from x0 to the point, or a hidden pole lies between."""
        negative = self.divisors(point) < 0
        if negative.any() and (self.divisors(self._start)[negative] > 0).any():
            return True
        return self.hidden and self.crossed_a_hidden_pole(self._start, point)

    @property
    def hidden(self) -> bool:
        return self._problem._inner.hides_poles or self._problem._outer.hides_poles

    def crossed_a_hidden_pole(self, start: Floats, point: Floats) -> bool:
        problem, n = self._problem, len(self._problem.x0)
        inner, outer = problem._inner, problem._outer
        zeta = NO_ROWS[0] if problem._outer_noise is None else problem._outer_noise.example
        if outer.hides_poles and crosses_a_pole(partial(outer.at, row=zeta), start, point):
            return True
        return inner.hides_poles and all(
            crosses_a_pole(partial(inner.at, row=row), start[:n], point[:n])
            for row in problem._pilot[:_SAME_ROWS]
        )

    def warn_of_the_start(self, point: Floats) -> None:
        """For a point that crossed nothing: x0 itself may have been on the wrong side."""
        problem, negative = self._problem, self.divisors(point) < 0
        if negative.any():
            corners = np.vstack(list(problem._region.corners(_CORNERS, _REACH)))
            ends = (self._point(x, problem._pilot) for x in corners)
            if any((self.divisors(end)[negative] > 0).any() for end in ends):
                warn(
                    "a function divides by a number that is negative at x0 and at the "
                    "answer, but positive elsewhere in the domain. If it is 1 - utilisation, the "
                    "answer is an overloaded queue: start at a stable x0"
                )

    @cached_property
    def _start(self) -> Floats:
        return self._point(self._problem.x0, self._problem._noise.draw(_ROWS, 0))

    def _point(self, x: Floats, rows: Floats) -> Floats:
        return np.concatenate([x, self._problem._inner.program()(x, rows)])
