"""What the pattern search leaves to its user: a₀, Δ₀, ρ, and the sequences ε, δ or N."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._types import Floats
from qcore.routing._exact.error_bound import failures_needed, require_cycles
from qcore.routing._policy import Split
from qcore.routing._system import System, check_order, labels_of

# The paper's.
_SHRINK = 0.8
_FIRST_FAILURES, _MORE_FAILURES = 10_000.0, 100
_FIRST_STEP = 0.25  # chosen: it crosses the simplex in four moves
# Chosen. Iteration k may err with this probability over (k + 1)², so that by Bonferroni's
# inequality any does with at most π²/6 times it.
_FIRST_RISK = 0.05
_SEQUENCES = {"practical": ("failures",), "certified": ("error", "probability")}


class PatternSettings:
    """`given` holds the options of `optimize` that the user has set."""

    def __init__(self, system: System, rule: str | None, given: dict[str, Any]) -> None:
        require_cycles(system)
        servers, self._system = len(system.service), system
        if rule is None:
            rule = "certified" if given.keys() & _SEQUENCES["certified"] else "practical"
        self.rule = check.choice(rule, "rule", _SEQUENCES)
        for other, names in _SEQUENCES.items():
            if other != self.rule and (wrong := sorted(given.keys() & names)):
                raise ValueError(f"{wrong[0]} is an option of rule={other!r}, not of {rule!r}")
        self.start: Floats = np.full(servers, 1 / servers)
        if "x0" in given:
            self.start = check.shares(given["x0"], "x0", size=servers)
            check_order(labels_of(given["x0"]), system, "x0")
        self.step = check.number(given.get("step", _FIRST_STEP), "step", positive=True, high=1)
        self.shrink = check.number(given.get("shrink", _SHRINK), "shrink", positive=True, high=1)
        if self.shrink == 1:
            raise ValueError("shrink must be below 1")
        self._failures = _sequence(
            given.get("failures", lambda k: _FIRST_FAILURES + _MORE_FAILURES * k), "failures", low=1
        )
        self._error = _sequence(
            given.get("error", lambda k, step: step**2 * system._rate),
            "error",
            ("k", "step"),
            positive=True,
        )
        self._probability = _sequence(
            given.get("probability", lambda k: _FIRST_RISK / (k + 1) ** 2),
            "probability",
            positive=True,
            high=1,
        )

    def failures(self, split: Split, step: float, iteration: int) -> Floats:
        """Of each server, that an evaluation of `split` waits for."""
        if self.rule == "practical":
            return np.full(len(self.start), np.ceil(self._failures(iteration)))
        error, risk = self._error(iteration, step), self._probability(iteration)
        return failures_needed(self._system, split, error=error, probability=risk)


def _sequence(
    given: Any, name: str, takes: tuple[str, ...] = ("k",), **bounds: Any
) -> Callable[..., float]:
    """From a function of the iteration, a number, or a list whose last entry holds from then on."""
    if callable(given):
        try:
            inspect.signature(given).bind(*takes)
        except TypeError:
            raise TypeError(f"{name} must be a function of {' and '.join(takes)}") from None
        except ValueError:  # a built-in function that shows no signature
            pass
        return lambda k, *rest: check.number(given(k, *rest), f"{name} in iteration {k}", **bounds)
    values = check.array([given] if isinstance(given, numbers.Real) else given, name, **bounds)
    return lambda k, *_: float(values[min(k, len(values) - 1)])
