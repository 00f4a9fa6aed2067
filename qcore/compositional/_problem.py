"""The description of a problem."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._model import Model
from qcore._sets import Box, ConvexSet
from qcore._stats.noise import Noise, as_noise, column_names
from qcore._tape import Function, join, mirrored, restore, trace
from qcore._types import Bools, Floats, Ints
from qcore.compositional._example_noise import restore_noise
from qcore.compositional._region import Region

_PILOT = 32  # rows whose means show the outer functions a plausible y; chosen, and a few will do


class Constraint(Model):
    """The constraint ``outer(x, E inner(x, xi)) <= 0``, or with `equal=True`, ``== 0``.

    `inner(x, xi)` returns one or more numbers for one row `xi` of the problem's noise, and
    `outer(x, z)` gets the vector of their means. If it returns several numbers, each is a
    constraint. `inner_jacobian` and `outer_gradient` are as for `Problem`; where `outer` is a
    vector, the second returns its two Jacobians.
    """

    __module__ = "qcore.compositional"
    _fields = ("inner", "outer", "equal")
    _labels = ("_inner_jacobian", "_outer_gradient")
    inner: Callable[..., Any]
    outer: Callable[..., Any]
    equal: bool = False
    _inner_jacobian: Callable[..., Any] | None
    _outer_gradient: Callable[..., Any] | None

    def __init__(
        self,
        inner: Callable[..., Any],
        outer: Callable[..., Any],
        *,
        equal: bool = False,
        inner_jacobian: Callable[..., Any] | None = None,
        outer_gradient: Callable[..., Any] | None = None,
    ) -> None:
        self._set(inner=check.function(inner, "inner"), outer=check.function(outer, "outer"))
        self._set(equal=check.flag(equal, "equal"))
        self._set(_inner_jacobian=inner_jacobian, _outer_gradient=outer_gradient)

    def _rebuild(self, **fields: Any) -> None:
        self._set(**fields)

    def _identity(self) -> object:
        return id(self.inner), id(self.outer), self.equal  # every lambda has the same name


class Problem(Model):
    """Minimise ``outer(x, E inner(x, xi))`` over `domain`, subject to `constraints`.

    `inner(x, xi)` takes the vector `x` and one row `xi` of `noise`, and returns one or more
    numbers. `outer(x, y)` gets the vector of their means, and returns one number. `noise` is a list
    of independent laws, one for each entry of a row; or an array or DataFrame of observed rows,
    which are then all the evidence there is; or a `function(rng, n)` that returns `n` rows.
    `outer_noise`, in any of these forms, is a second and independent source: the objective is then
    the mean of `outer(x, y, zeta)` over its rows.

    `domain` is a set such as `qcore.Box`, and no function is called outside it. Without one, `x`
    is free. The start `x0` is projected on it, and by default is the middle of its bounds. Both
    become attributes. `constraints` is a list of `Constraint`.

    The functions are plain NumPy. They are traced here, so later changes to the variables that
    they read have no effect. One that cannot be traced runs as a Python callback, and only then are
    derivatives of use, in place of finite differences: `inner_jacobian(x, xi)` returns a row for
    each output of `inner`, and `outer_gradient` takes the arguments of `outer` and returns the pair
    of its gradients in `x` and in `y`.
    """

    __module__ = "qcore.compositional"
    _fields = ("_inner", "_outer", "_noise", "_outer_noise", "domain", "_given_x0", "_equal")
    _labels = ("_columns",)
    domain: ConvexSet
    x0: Floats
    _given_x0: Floats | None  # which stored files know, as a projection's last bits may change
    _noise: Noise
    _columns: tuple[str, ...] | None  # their names, if `noise` was a DataFrame
    _outer_noise: Noise | None
    # All inner functions as one, of x; and the objective followed by all constraints, of x and
    # the means of that one.
    _inner: Function
    _outer: Function
    _equal: Bools  # for each constraint, whether it is an equality
    _region: Region

    def __init__(
        self,
        inner: Callable[..., Any],
        outer: Callable[..., Any],
        noise: Any,
        domain: ConvexSet | None = None,
        x0: ArrayLike | None = None,
        *,
        constraints: Sequence[Constraint] = (),
        outer_noise: Any = None,
        inner_jacobian: Callable[..., Any] | None = None,
        outer_gradient: Callable[..., Any] | None = None,
    ) -> None:
        goal = Constraint(
            inner, outer, inner_jacobian=inner_jacobian, outer_gradient=outer_gradient
        )
        terms = {"": goal, **_named(constraints)}
        self._place(domain, x0)
        self._set_noise(noise, outer_noise)
        self._set(_columns=column_names(noise))
        self._trace(terms)

    def _rebuild(self, **fields: Any) -> None:
        self._place(fields["domain"], fields["_given_x0"])
        self._set_noise(restore_noise(fields["_noise"]), fields["_outer_noise"])
        self._set(_columns=fields.get("_columns"))
        self._set(_inner=restore(fields["_inner"]), _outer=restore(fields["_outer"]))
        self._set(_equal=fields.get("_equal", np.zeros(self._outer.size - 1, bool)))

    def _identity(self) -> object:
        """Without equalities, it is that of the first release."""
        fields = [getattr(self, name) for name in self._fields]
        return fields if self._equal.any() else fields[:-1]

    def _excess(self, limits: Floats) -> Floats:
        """Return by how much each constraint is missed, which is negative where it has room."""
        return np.where(self._equal, abs(limits), limits)

    @cached_property
    def _as_inequalities(self) -> "Problem":
        """The same problem, where each equality h = 0 is h <= 0, and after all others -h <= 0."""
        if not self._equal.any():
            return self
        twin, outer = (
            object.__new__(Problem),
            mirrored(self._outer, 1 + np.flatnonzero(self._equal)),
        )
        twin._set(**vars(self) | {"_outer": outer, "_equal": np.zeros(outer.size - 1, bool)})
        twin._set(_oracles={})
        return twin

    def _set_noise(self, noise: Any, outer_noise: Any) -> None:
        self._set(
            _noise=as_noise(noise, "noise"),
            _outer_noise=None if outer_noise is None else as_noise(outer_noise, "outer_noise"),
        )

    def _place(self, domain: ConvexSet | None, x0: ArrayLike | None) -> None:
        start = None if x0 is None else np.atleast_1d(check.array(x0, "x0", ndim=(0, 1)))
        if domain is None:
            if start is None:
                raise TypeError("a Problem needs domain or x0, to know how many variables it has")
            domain = Box(np.full(len(start), -np.inf), np.inf)
        check.instance(domain, "domain", ConvexSet, "a set such as qcore.Box")
        region = Region(domain, start)
        self._set(domain=domain, _given_x0=start, x0=region.x0, _region=region)

    def _trace(self, terms: dict[str, Constraint]) -> None:
        x, pilot = self.x0, self._pilot
        variables = np.arange(len(x))
        inners: list[tuple[Function, Ints]] = []
        outers: list[tuple[Function, Ints]] = []
        known: dict[int, tuple[Floats, Ints]] = {}  # an inner function given twice is tracked once
        end = len(x)
        for prefix, term in terms.items():
            if id(term.inner) not in known:
                function = trace(
                    term.inner, f"{prefix}inner", [x], pilot[0], self.domain,
                    derivative=term._inner_jacobian, derivative_name="inner_jacobian",
                )  # fmt: skip
                inners.append((function, variables))
                known[id(term.inner)] = function.program()(x, pilot), end + np.arange(function.size)
                end += function.size
            means, places = known[id(term.inner)]
            zeta = None if prefix or self._outer_noise is None else self._outer_noise.example
            function = trace(
                term.outer, f"{prefix}outer", [x, means], zeta, self.domain,
                derivative=term._outer_gradient, derivative_name="outer_gradient",
            )  # fmt: skip
            if not prefix and function.size != 1:
                raise ValueError(f"outer must return one number, not {function.size}")
            outers.append((function, np.concatenate([variables, places])))
        self._set(_inner=join("inner", inners, len(x)), _outer=join("outer", outers, end))
        sizes = [function.size for function, _ in outers]
        self._set(_equal=np.repeat([term.equal for term in terms.values()], sizes)[1:])

    @cached_property
    def _pilot(self) -> Floats:
        """A few rows of the noise."""
        return self._noise.draw(_PILOT, 0)

    @cached_property
    def _oracles(self) -> dict[object, Any]:
        """Where the streaming methods keep the programs that they compile."""
        return {}

    def __repr__(self) -> str:
        rows = self._noise.rows
        noise = f"{self._noise.width} a row" if rows is None else f"{len(rows):,} observed rows"
        return (
            f"Problem(variables={len(self.x0)}, means={self._inner.size}, "
            f"constraints={self._outer.size - 1}, noise={noise}, x0={brief(self.x0)})"
        )


def _named(constraints: object) -> dict[str, Constraint]:
    listed = [constraints] if isinstance(constraints, Constraint) else constraints
    if not isinstance(listed, list | tuple):
        raise TypeError(f"constraints must be a list of Constraint, not {check.show(listed)}")
    kind = "a compositional.Constraint"
    return {
        f"constraints[{i}].": check.instance(item, f"constraints[{i}]", Constraint, kind)
        for i, item in enumerate(listed)
    }


def as_problem(value: object) -> Problem:
    return check.instance(value, "problem", Problem, "a compositional.Problem")
