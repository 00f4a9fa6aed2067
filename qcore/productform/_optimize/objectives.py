"""What `optimize` and `Tuner` targeting for."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._model import Model
from qcore._types import Floats
from qcore.productform._labels import Names, aligned, names_in
from qcore.productform._network import Network

MAX_TUNED = 1500  # chosen: rates, for any objective but a target


class Seen:
    """What an Objective's function gets: `occupancy`, `blocking` and `frequencies`, as arrays."""

    def __init__(self, find: Callable[[str], Floats], shape: tuple[int, ...]) -> None:
        self._find, self._shape = find, shape

    def __getattr__(self, name: str) -> Floats:
        if name not in ("occupancy", "blocking", "frequencies"):
            raise AttributeError(f"seen has occupancy, blocking and frequencies, but no {name!r}")
        values = self._find(name).reshape(-1 if name == "frequencies" else self._shape)
        self.__dict__[name] = values
        return values


class Target(Model):
    """Reach the mean `occupancy` given for each class, node or station, or one number for all.

    Its value is the worst miss, as a share of the entry's target.
    """

    __module__ = "qcore.productform"
    _fields = ("occupancy",)
    _labels = ("_names",)
    _names: Names = None
    occupancy: Floats

    def __init__(self, occupancy: ArrayLike) -> None:
        self._set(_names=names_in(occupancy))
        occupancy = aligned(occupancy, self._names, "occupancy")
        values = check.array(occupancy, "occupancy", ndim=(0, 1), low=-1e15, high=1e15)
        self._set(occupancy=values)

    def _rebuild(self, **fields: Any) -> None:
        super()._rebuild(occupancy=fields["occupancy"])
        self._set(_names=fields.get("_names"))

    def _for(self, model: Network) -> "Target":
        """The same with one number for each rate, in the model's order."""
        wanted = _in_order(self.occupancy, self._names, model, "the target")
        size, least = len(model.rates), model._least_target
        return Target(check.array(wanted, "the target occupancy", size=size, low=least))

    def _misses(self, occupancy: Floats) -> tuple[Floats, Floats]:
        """How far each entry is off, and what that is a share of."""
        scale = np.where(self.occupancy == 0, 1, abs(self.occupancy)) * np.ones_like(occupancy)
        return abs(occupancy - self.occupancy), scale


class Blocking(Model):
    """Minimise `weights @ blocking + cost(rates)`, for a loss model or CSMA.

    `cost` takes the array of rates and returns a number; None is no cost. `weights` has an entry
    for each class, by position or by name, and by default they are equal and sum to 1.
    """

    __module__ = "qcore.productform"
    _fields = ("cost", "weights")
    _labels = ("_names",)
    _names: Names = None
    frequencies = False
    cost: Callable[[Floats], Any] | None
    weights: Floats | None

    def __init__(
        self, cost: Callable[[Floats], Any] | None = None, weights: ArrayLike | None = None
    ) -> None:
        self._set(_names=names_in(weights))
        weights = aligned(weights, self._names, "weights")
        self._set(
            cost=None if cost is None else check.function(cost, "cost"),
            weights=None
            if weights is None
            else check.array(weights, "weights", ndim=(0, 1), low=0),
        )

    def _rebuild(self, **fields: Any) -> None:
        super()._rebuild(cost=fields["cost"], weights=fields["weights"])
        self._set(_names=fields.get("_names"))

    def _value(self, seen: Seen, rates: Floats) -> float:
        weights = 1 / len(rates) if self.weights is None else self.weights
        cost = 0.0 if self.cost is None else _number(self.cost(rates), "cost")
        return float((weights * seen.blocking).sum()) + cost


class Objective(Model):
    """Minimise any smooth `function(seen, rates)`, which returns a number and needs no derivative.

    `seen.occupancy` and `seen.blocking` are plain arrays. With `frequencies=True`, so is
    `seen.frequencies`, in the order of `exact(model, frequencies=True).states`.
    """

    __module__ = "qcore.productform"
    _fields = ("function", "frequencies")
    function: Callable[[Any, Floats], Any]
    frequencies: bool

    def __init__(self, function: Callable[[Any, Floats], Any], frequencies: bool = False) -> None:
        self._set(
            function=check.function(function, "function"),
            frequencies=check.flag(frequencies, "frequencies"),
        )

    def _value(self, seen: Seen, rates: Floats) -> float:
        return _number(self.function(seen, rates), "the objective's function")


def _in_order(values: Any, names: Names, model: Network, name: str) -> Any:
    """In the model's order, if it shares names with the values."""
    if names and model._names and set(names) & set(model._names):
        return aligned(dict(zip(names, values, strict=True)), model._names, name)
    return values


def _number(value: Any, name: str) -> float:
    if isinstance(value, float):
        return float(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or array.size != 1:
        raise TypeError(f"{name} must return one real number, not {check.show(value)}")
    return float(array.item())


def checked_objective(objective: object, model: Network) -> Target | Blocking | Objective:
    size = model._size
    if isinstance(objective, Target):
        return objective._for(model)
    if not isinstance(objective, Blocking | Objective):
        raise TypeError(
            f"objective must be a Target, a Blocking or an Objective, not {check.show(objective)}"
        )
    if size > MAX_TUNED:
        raise ValueError(f"objective must be a Target for a model of over {MAX_TUNED:,} rates")
    if isinstance(objective, Blocking):
        if not model._blocks:
            raise ValueError(f"objective can't be Blocking: {type(model).__name__} blocks nothing")
        if objective._names:
            weights = _in_order(objective.weights, objective._names, model, "weights")
            objective = Blocking(objective.cost, weights)
        if objective.weights is not None:
            check.array(objective.weights, "weights", size=size)
    if objective.frequencies and model._endless:
        raise ValueError("objective can't use frequencies: the model's states have no end")
    return objective
