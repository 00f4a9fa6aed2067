"""What every model has, and all that the drivers ask of one."""

import abc
import math
from collections.abc import Callable, Iterator, Set
from typing import Any, ClassVar, Self, TypedDict

import numpy as np

from qcore import _checks as check
from qcore._model import Model
from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats, Ints
from qcore.productform._averages import TimeAverages
from qcore.productform._engines import ChainState, Engine, EventEngine
from qcore.productform._labels import Names, aligned
from qcore.productform._listing import Listing
from qcore.productform._report import Report

# Rates stay in this range, so that their products and ratios do not overflow.
LEAST_RATE, MOST_RATE = 1e-60, 1e60
MAX_LISTED = 2_000_000  # chosen: states whose frequencies are kept
MAX_LISTED_CELLS = 50_000_000  # the same, times the entries of a state


class Measured(TypedDict, total=False):
    """Time averages over a period, or pooled over several."""

    occupancy: Floats
    blocking: Floats
    covariance: Floats
    crossed: Floats  # [j, k]: the covariance of j being blocked with the occupancy of k
    frequencies: Floats
    logs: Floats  # pooled only: r
    scaled: Floats  # pooled only: the covariance over typical standard deviations


class Network(Model, abc.ABC):
    """A Markov chain whose law is proportional to exp(A_x · r + b_x), with r = ±log(rates).

    A model fills in the abstract methods. The others have defaults that suit a model which starts
    from its stationary law and turns nobody away.
    """

    _noun: ClassVar[str]  # for an entry of the state
    _sign: ClassVar[int] = 1  # of r: whether an entry's occupancy rises or falls with its rate
    _blocks = False  # HITS / TRIALS is a share of arrivals that are turned away
    _starts_stationary = True  # `_first_states` draws from the stationary law
    _has_wells: ClassVar[bool] = False  # a chain may stay near its start for far longer than usual
    _has_queues: ClassVar[bool] = False  # occupancies have long tails, and lag behind their rates
    _scale_free = False  # a common factor on the rates changes no occupancy
    _independent = False  # the entries are independent M/M/c queues
    _endless = False  # its list of states is cut short, at a place that depends on the rates
    _least_target: ClassVar[float] = 0
    _undefined: ClassVar[tuple[str, ...]] = ()  # fields of a Report that mean nothing here
    _labels: ClassVar[tuple[str, ...]] = ("_names",)
    _names: Names = None  # the user's, one for each rate
    rates: Floats

    # The shape

    @abc.abstractmethod
    def with_rates(self, rates: Any) -> Self:
        """The same model with other `rates`: one number, or one for each entry of `self.rates`."""

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of the state's entries. There may be several for each rate, which is the last axis."""
        return (len(self.rates),)

    @property
    def _size(self) -> int:
        return math.prod(self._shape)

    def _totals(self, values: Any) -> Any:
        """Sums over the entries of each rate, along the last axis. Those of a state are A_x."""
        return values

    @property
    def _entry_range(self) -> tuple[Floats, Floats]:
        return self._range

    def _entries(self, values: Any, name: str) -> Any:
        """A user's number for each entry, in the model's order."""
        return aligned(values, self._names, name)

    @property
    @abc.abstractmethod
    def _range(self) -> tuple[Floats, Floats]:
        """The least and the most that each column of A can be."""

    @property
    @abc.abstractmethod
    def _relaxation_time(self) -> float:
        """Roughly the time over which the chain forgets its state."""

    def _relaxation_time_at(self, rates: Floats, occupancy: Floats) -> float:
        """The same for a system of this shape at other rates, whose traffic is not known."""
        return self._relaxation_time

    @abc.abstractmethod
    def _list_states(self) -> Ints | Floats:
        """The states, a row each, or a ValueError if they are too many."""

    @abc.abstractmethod
    def _log_weights(self, states: Any) -> Floats:
        """A_x · r + b_x for each row."""

    def _out_of_reach(self, target: Floats) -> Bools:
        """The entries of a target that the model's shape alone rules out."""
        least, most = self._range
        out: Bools = np.where(least < most, (target <= least) | (target >= most), target != least)
        return out

    def _blocked(self, states: Any) -> Bools:
        """Whether each entry would turn an arrival away in each state."""
        return np.zeros(states.shape, bool)

    # The exact solution

    @abc.abstractmethod
    def _solve(self, covariance: bool) -> dict[str, Any]:
        """The fields of a Report as arrays or None, and `log_normalizer`."""

    # Simulation

    @property
    @abc.abstractmethod
    def _event_rate(self) -> float:
        """Roughly how often the state changes."""

    @abc.abstractmethod
    def _event_engine(self) -> EventEngine:
        """An engine whose kernel can change the rates by itself, and that no rates can stall."""

    def _uniformized_engine(self) -> Engine | None:
        """One chain that may be quicker at these rates."""
        return None

    def _lockstep_engine(self) -> Engine | None:
        """Sixteen chains at once, if the model is small enough."""
        return None

    @abc.abstractmethod
    def _first_states(self, count: int, *address: int) -> Floats:
        """Up to so many states to start from, a row each, seeded from `address`."""

    @property
    def _warm_up(self) -> float:
        """What a chain needs to forget its first state, unless it mixes slowly."""
        return 0.0

    @property
    def _overloaded(self) -> bool:
        """Whether much of the traffic is lost, which is when a model may mix slowly."""
        return False

    @property
    def _walked(self) -> Floats | None:
        """The states, if the kernel walks over a list of them and `x` holds a row's number."""
        return None

    def _listing(self, states: Any) -> Listing:
        return Listing(states, self._walked is not None)

    @abc.abstractmethod
    def _estimates(self, averages: TimeAverages) -> dict[str, Estimate]:
        """The fields of a Report, from the kernel's sums."""

    def _batch(self, state: ChainState) -> Floats | None:
        """[chain, column]: sums that `_estimates` needs by group of chains, to combine them."""
        return None

    def _laws(self, averages: TimeAverages) -> dict[str, Any]:
        """The fields of a Report that are no Estimates."""
        return {}

    def _missed_covariance(self, averages: TimeAverages, means: Floats, matrix: Floats) -> Any:
        """What the states that no snapshot caught may add to the covariance `matrix`."""
        looks = averages.total["moments"]["looks"]["mean"] * (averages.dof + 1)
        least, most = self._entry_range
        deviation = np.sqrt(np.maximum(matrix.diagonal(), 1)) * (least < most)
        return 2 * np.outer(deviation, deviation) / looks

    # Tuning

    def _tuned_occupancy(self, averages: TimeAverages) -> Estimate:
        """The mean of A, which a Target is for."""
        return self._estimates(averages)["occupancy"]

    def _predictor(self, measured: Measured, rates: Floats) -> Callable[[Floats, str], Any] | None:
        """A field's value at other rates, if covariances with A do not give its slopes."""
        return None

    def _typical_variance(self, occupancy: Floats | float) -> Floats:
        """About the variance of an entry with this mean: Poisson's, and less when nearly full."""
        above, room = self._margins(occupancy)
        return np.asarray(np.minimum(above, room * (1 + room)))

    def _margins(self, occupancy: Floats | float) -> tuple[Floats, Floats]:
        least, most = self._range
        return np.maximum(occupancy - least, 0), np.maximum(most - occupancy, 0)

    @property
    def _critical_rates(self) -> Floats | None:
        """The rates at and below which the model is unstable, if there are any."""
        return None

    def _distance_to_instability(self, occupancy: Floats) -> Floats | float:
        """About how far each r may rise, judged from the occupancy alone."""
        return np.inf

    def _rivals(self, entries: Ints) -> Bools:
        """A row for each of these entries: those that can take its room."""
        return np.ones((len(entries), len(self.rates)), bool)

    def _with_control_variates(self, measured: Measured, weights: Floats) -> Measured:
        """The same with less noise. `weights` is each entry's variance over its mean, at most 1."""
        return measured

    # Helpers

    def _rebuild(self, **fields: Any) -> None:
        labels = {name: fields.pop(name) for name in self._labels if name in fields}
        super()._rebuild(**fields)
        self._set(**labels)

    def _variant(self, kept: tuple[str, ...], **changed: Any) -> Self:
        """A copy that shares its fields and the attributes in `kept`, and drops other caches."""
        other = object.__new__(type(self))
        shared = {name: getattr(self, name) for name in (*self._fields, *self._labels, *kept)}
        other._set(**(shared | changed))
        return other

    def _new_rates(self, rates: object, *, positive: bool) -> Floats:
        ordered = aligned(rates, self._names, "rates")
        return checked_rates(ordered, "rates", len(self.rates), positive=positive)

    def _report(self, **fields: Any) -> Report:
        names = None if self._names is None else (self._names,)
        return Report(**fields, _names=names, _undefined=self._undefined)

    def _name(self, entries: Bools | Ints) -> str:
        """Such as "classes 0, 3 and 4"."""
        chosen = np.flatnonzero(entries) if entries.dtype == bool else entries
        numbers = [repr(self._names[k]) if self._names else str(k) for k in chosen]
        if len(numbers) == 1:
            return f"{self._noun} {numbers[0]}"
        plural = {"class": "classes", "entry": "entries"}.get(self._noun, f"{self._noun}s")
        if len(numbers) > 12:
            numbers[10:] = [f"{len(numbers) - 10} more"]
        return f"{plural} {', '.join(numbers[:-1])} and {numbers[-1]}"


def checked_model(model: object) -> Network:
    if not isinstance(model, Network):
        raise TypeError(
            f"model must be a product-form model, such as a LossNetwork, not {check.show(model)}"
        )
    return model


def checked_rates(values: object, name: str, size: int | None, *, positive: bool) -> Floats:
    rates = check.array(values, name, size=size, low=0, positive=positive)
    extreme = rates[(rates > MOST_RATE) | ((rates > 0) & (rates < LEAST_RATE))]
    if extreme.size:
        raise ValueError(
            f"{name} must lie between {LEAST_RATE:g} and {MOST_RATE:g}, "
            f"but holds {check.exact(extreme[0])}"
        )
    return rates


def checked_pairs(values: object, name: str, size: int, noun: str) -> Ints:
    """Distinct unordered pairs of numbers below `size`, sorted."""
    listed = list(values) if isinstance(values, Set | Iterator) else values
    pairs = check.integers(listed, name, ndim=None, empty=True)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(f"{name} must be pairs of {noun} numbers, but its shape is {pairs.shape}")
    pairs = np.sort(pairs.reshape(-1, 2), axis=1)
    if pairs.size and pairs.max() >= size:
        raise ValueError(f"{name} names {noun} {pairs.max()}, but they count from 0 to {size - 1}")
    loops = pairs[pairs[:, 0] == pairs[:, 1], 0]
    if loops.size:
        raise ValueError(f"{name} pairs {noun} {loops[0]} with itself")
    codes = np.unique(pairs[:, 0] * size + pairs[:, 1])
    return check.frozen(np.column_stack(np.divmod(codes, size)))


def too_many_to_list(size: int) -> ValueError:
    return ValueError(
        f"the model has too many states to keep their frequencies (over {most_listed(size):,}): "
        "use simulate with frequencies=False"
    )


def most_listed(size: int) -> int:
    return min(MAX_LISTED, MAX_LISTED_CELLS // size)
