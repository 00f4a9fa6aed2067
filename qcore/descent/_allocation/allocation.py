"""The description of an allocation, and the rule that solves it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._model import Model
from qcore._sets import Box, ConvexSet
from qcore._stats.noise import Noise, as_noise, by_name, column_names
from qcore._tape import Function, UntraceableError, record, restore
from qcore._types import Bools, Floats
from qcore.descent._allocation.lagrangian import is_affine, only_jumps
from qcore.descent._allocation.prices import HIGHEST, PILOT_ROWS, Prices, Start, start_of
from qcore.descent._loss.search import SEARCHES
from qcore.descent._loss.terms import Undivided
from qcore.descent._method.search import Request, SampledProblem, Search

# Chosen: each sample's Hessian and Jacobian are dense, and a batch of them should fit the cache.
MAX_DECISIONS = 200
MAX_CONSTRAINTS = 200

_UserFunction = Callable[[Any, Any], Any]


class Allocation(SampledProblem):
    """Choose `x` once `xi` is seen, for the least mean cost under constraints on means.

    `cost(x, xi)` gives one number for one sample. `at_most(x, xi)` and `equal(x, xi)` give numbers
    whose means must be at most 0, and exactly 0; each may also be a list of such functions. All are
    plain NumPy on two vectors, and are traced. In `x`, `cost` and `at_most` must be convex, and
    `equal` affine. `noise` is as for a `Problem`, and `domain` is a `qcore.Box` for `x`.

    `x0` is needed only if the functions are finite on just a small part of the domain: give a point
    there.
    """

    __module__ = "qcore.descent"
    _fields = ("_cost", "_noise", "domain", "_at_most", "_equal", "x0", "_columns")
    domain: ConvexSet
    x0: Floats | None
    _cost: Function
    _noise: Noise
    _at_most: Function | None
    _equal: Function | None
    _columns: tuple[str, ...] | None  # the names of the observed rows' entries
    _names: list[str]  # of the constraints, in the order of their prices
    _signed: Bools  # the prices that may be negative
    _start: Start

    def __init__(
        self,
        cost: _UserFunction,
        noise: Any,
        domain: ConvexSet,
        at_most: _UserFunction | list[_UserFunction] | None = None,
        equal: _UserFunction | list[_UserFunction] | None = None,
        *,
        x0: ArrayLike | None = None,
    ) -> None:
        check.instance(domain, "domain", ConvexSet, "a qcore.Box")
        if domain._parts:
            raise ValueError("domain must be a box")
        size = domain._size
        if size > MAX_DECISIONS:
            raise ValueError(f"domain must have at most {MAX_DECISIONS} variables, not {size:,}")
        if at_most is None and equal is None:
            raise ValueError("give at_most or equal: without constraints, samples share nothing")
        start = None if x0 is None else domain._project(check.array(x0, "x0", size=size))
        source = as_noise(noise, "noise")
        point = domain._project(np.ones(size)) if start is None else start
        trace = partial(_traced, point=point, row=source.example)
        traced = trace(check.function(cost, "cost"), "cost")
        if traced.size != 1:
            raise ValueError(f"cost must return one number, not {traced.size}")
        limits = None if at_most is None else trace(at_most, "at_most")
        levels = None if equal is None else trace(equal, "equal")
        if levels is not None and not is_affine(levels):
            raise ValueError("equal must be affine in x; put a convex constraint in at_most")
        self._set(_cost=traced, _noise=source, domain=domain, _at_most=limits, _equal=levels)
        self._set(_columns=column_names(noise))
        self._derive(start)

    def _rebuild(self, **fields: Any) -> None:
        for name in ("_cost", "_at_most", "_equal"):
            self._set(**{name: None if fields[name] is None else restore(fields[name])})
        self._set(_noise=as_noise(fields["_noise"], "noise"), domain=fields["domain"])
        self._set(_columns=fields["_columns"])
        self._derive(fields["x0"])

    def _derive(self, x0: Floats | None) -> None:
        constraints = [function for function in (self._at_most, self._equal) if function]
        names = [f"{function.name}[{i}]" for function in constraints for i in range(function.size)]
        if len(names) > MAX_CONSTRAINTS:
            raise ValueError(
                f"at_most and equal may give {MAX_CONSTRAINTS} numbers in all, not {len(names):,}"
            )
        signed = np.arange(len(names)) >= (self._at_most.size if self._at_most else 0)
        pilot, box = self._noise.draw(PILOT_ROWS, 0), self.domain._bounds()
        start = start_of([self._cost, *constraints], box, x0, signed, pilot)
        self._set(x0=None if x0 is None else check.frozen(x0))
        self._set(_names=names, _signed=signed, _start=start)

    @property
    def _observed(self) -> int:
        return 0 if self._noise.rows is None else len(self._noise.rows)

    def _search(self, request: Request) -> Search:
        (dual, first), bound = self._start, request.settings.price_bound
        upper = HIGHEST * np.abs(first) if bound is None else np.full(len(first), bound)
        domain = Box(np.where(self._signed, -upper, 0), upper)
        prices = Prices(
            dual,
            Undivided(dual),
            self._noise,
            domain,
            x0=domain._project(first),
            blocks=tuple(np.arange(len(first))[:, None]),
            team=request.team,
            names=self._names,
            signed=self._signed,
            bounded=bound is not None,
            rule=partial(DecisionRule, self),
        )
        return SEARCHES[request.settings.algorithm](prices, request)

    def __repr__(self) -> str:
        return f"Allocation({self.domain!r}, constraints={brief(self._names)})"


def _traced(function: Any, name: str, point: Floats, row: Floats) -> Function:
    """Each row takes dozens of evaluations with second derivatives, so a callback will not do."""
    parts = list(function) if isinstance(function, list | tuple) and function else [function]
    for part in parts:
        check.function(part, name)
    try:
        traced = record(lambda x, xi: [part(x, xi) for part in parts], name, [point], row)
    except UntraceableError as error:
        raise ValueError(f"{name} must be plain NumPy that can be traced, but {error}") from error
    if traced.stepped and only_jumps(traced):
        raise ValueError(
            f"{name} must be convex in x, but it jumps, as a comparison does. Write a constraint "
            "such as x <= 1 as the number x - 1"
        )
    return traced


class DecisionRule(Model):
    """The best decisions of an `allocation` at given `prices`: a result's `decide`."""

    __module__ = "qcore.descent"
    _fields = ("allocation", "prices")
    allocation: Allocation
    prices: Floats

    def __init__(self, allocation: Allocation, prices: ArrayLike) -> None:
        check.instance(allocation, "allocation", Allocation, "an Allocation")
        values = check.array(prices, "prices", size=len(allocation._names))
        if (values[~allocation._signed] < 0).any():
            raise ValueError("prices must be at least 0 for the constraints of at_most")
        self._set(allocation=allocation, prices=values)

    def __call__(self, xi: ArrayLike) -> Floats:
        """The decision `x` for one sample, or a row of them for each row of `xi`.

        If a sample is one number, a vector of several counts as so many samples. If `noise` was a
        DataFrame, the columns of a DataFrame `xi` are matched by name.
        """
        rows = self.allocation._noise.accept(by_name(xi, self.allocation._columns, "xi"), "xi")
        decisions = self.allocation._start.dual.decisions(self.prices, rows)
        failed = np.flatnonzero(np.isnan(decisions[:, 0]))
        if len(failed):
            raise ValueError(
                f"no best decision was found for xi = {rows[failed[0]].tolist()}: the cost is not "
                "finite and convex there, or falls without end"
            )
        return decisions[0] if np.ndim(xi) < 2 and len(rows) == 1 else decisions

    def to_dict(self) -> dict[str, Any]:
        """The prices, as `json.dumps` accepts them."""
        return {"prices": self.prices.tolist()}

    def __repr__(self) -> str:
        return f"DecisionRule(prices={brief(self.prices)})"
