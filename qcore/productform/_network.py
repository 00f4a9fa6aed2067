"""What the six models have in common."""

import abc
from collections.abc import Iterator, Set
from typing import Any, ClassVar, Self

import numpy as np

from qcore import _checks as check
from qcore._model import Model
from qcore._types import Bools, Floats, Ints

# Rates stay in this range, so that their products and ratios do not overflow.
LEAST_RATE, MOST_RATE = 1e-60, 1e60
MAX_LISTED = 2_000_000  # states whose frequencies are kept
MAX_LISTED_CELLS = 50_000_000  # the same, times the entries of a state


class Network(Model, abc.ABC):
    """A Markov chain whose law is proportional to exp(A_x · r + b_x), with r = ±log(rates)."""

    _sign: ClassVar[int] = 1  # of r: whether an entry's occupancy rises or falls with its rate
    _noun: ClassVar[str]
    rates: Floats

    @abc.abstractmethod
    def with_rates(self, rates: Any) -> Self:
        """The same model with other `rates`: one number, or one for each entry of `self.rates`."""

    @property
    @abc.abstractmethod
    def _range(self) -> tuple[Floats, Floats]:
        """The least and the most that each entry of the state can be."""

    @property
    @abc.abstractmethod
    def _memory(self) -> float:
        """Roughly the time over which the chain forgets its state."""

    def _memory_at(self, rates: Floats, occupancy: Floats) -> float:
        """The same for a system of this shape at other rates, whose traffic is not known."""
        return self._memory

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

    def _variant(self, kept: tuple[str, ...], **changed: Any) -> Self:
        """A copy that shares its fields and the attributes in `kept`, and drops other caches."""
        other = object.__new__(type(self))
        other._set(**{**{name: getattr(self, name) for name in self._fields + kept}, **changed})
        return other

    def _name(self, entries: Bools | Ints) -> str:
        """Such as "classes 0, 3 and 4"."""
        numbers = [str(k) for k in (np.flatnonzero(entries) if entries.dtype == bool else entries)]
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
            f"{name} must lie between {LEAST_RATE:g} and {MOST_RATE:g}, but holds {extreme[0]:g}"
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
