"""Tuning a live system from its own measurements."""

from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._model import stored
from qcore._run import checkpoints
from qcore._run.identity import Identity
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Path
from qcore.productform._network import Measured, Network
from qcore.productform._optimize.objectives import Blocking, Objective, Target
from qcore.productform._optimize.search import RateSearch, Schedule, SearchState

_KIND = "productform.Tuner"
# Chosen: Newton's periods in relaxation times, and the factor from each to the next.
_FIRST_PERIOD, _LONGEST_PERIOD, _TRACKING_PERIOD = 10, 2000, 50
_GROWTH = 1.1


class Tuner:
    """Says which rates to apply to a running system, and learns from what you then measure.

    Apply `rates`, watch for about `period`, call `update`, and repeat. The tuner reads the shape
    and the starting rates of `model`, never its traffic, and it simulates nothing.

    `objective` is a Target, a Blocking or an Objective. `bounds` is `(lower, upper)` for the rates,
    each a number or an array, and by default a millionfold either side of the start. `track=True`
    keeps the steps from vanishing and the periods from growing, so that the rates follow drifting
    traffic. `method`, `step` and `period` are as in `optimize`.
    """

    __module__ = "qcore.productform"

    def __init__(
        self,
        model: Network,
        objective: Target | Blocking | Objective,
        *,
        bounds: Any = None,
        track: bool = False,
        method: str = "newton",
        step: Schedule = None,
        period: Schedule = None,
    ) -> None:
        self._search = RateSearch(model, objective, bounds, method, step, period, track)
        self._known_as = Identity(self._search.arguments())
        self._state: SearchState = {**self._search.start(), "occupancy": np.zeros(len(model.rates))}

    @property
    def rates(self) -> Floats:
        """The rates to apply now."""
        return self._search.rates(self._state["logs"])

    @property
    def period(self) -> float:
        """How long to watch before the next update. Any other duration will do too."""
        search, done = self._search, self._state["steps"]
        if (given := search.period_at(done + 1)) is not None:
            return given
        if search.method == "gradient":
            return float(min(done + 2, _TRACKING_PERIOD) if search.track else done + 2)
        longest = _TRACKING_PERIOD if search.track else _LONGEST_PERIOD
        # A target stands in for the measurement, so that nodes that tune apart keep in step.
        occupancy = search.targeting.target if search.targeting else self._state["occupancy"]
        memory = search.model._relaxation_time_at(self.rates, occupancy)
        return float(memory * min(_FIRST_PERIOD * _GROWTH ** min(done, 100), longest))

    def update(
        self,
        occupancy: ArrayLike | Estimate,
        duration: float,
        blocking: ArrayLike | Estimate | None = None,
        covariance: ArrayLike | Estimate | None = None,
        frequencies: ArrayLike | Estimate | None = None,
    ) -> Floats:
        """Take in what was measured over `duration` at the present rates, and return the new ones.

        All are averages over time: the mean `occupancy` of each entry, its share of `blocking`, the
        `covariance` matrix of the occupancies, and the `frequencies` of the states in the order of
        `exact(model, frequencies=True).states`, from which the others follow.

        A Target needs only the occupancy, and each rate then depends on its own entry's alone; with
        a covariance it gets there sooner. Other objectives need what they read and the covariance,
        except for the blocking of a single class. An error names what is lacking, and changes
        nothing.
        """
        search = self._search
        model, size = search.model, len(search.lower)
        duration = check.number(duration, "duration", positive=True, low=1e-100, high=1e100)
        occupancy = check.array(
            model._entries(_plain(occupancy), "occupancy"), "occupancy", ndim=None
        )
        # A target is for each rate's total, so that may be all that was measured.
        by_rate = search.targeting and occupancy.shape != model._shape
        entries = size if by_rate else model._size
        if occupancy.shape == model._shape:
            occupancy = occupancy.ravel()
        least = -1e18 if model._range[0].min() < 0 else 0
        measured: Measured = {"occupancy": _measured(occupancy, "occupancy", entries, least, 1e18)}
        if blocking is not None:
            blocking = np.ravel(model._entries(_plain(blocking), "blocking"))
            measured["blocking"] = _measured(blocking, "blocking", entries, 0, 1)
        if covariance is not None:
            measured["covariance"] = model._totals(_checked_covariance(covariance, entries))
        if frequencies is not None:
            measured.update(self._from_frequencies(frequencies))
        if search.targeting:
            measured.pop("blocking", None)
            measured.pop("frequencies", None)
        state = search.update(self._state, measured, duration)
        self._state = {**state, "occupancy": model._totals(measured["occupancy"])}
        return self.rates

    def _from_frequencies(self, frequencies: object) -> Measured:
        if self._search.model._endless:
            raise ValueError(
                "frequencies are of no use for an open network or queue: pass covariance="
            )
        states = self._search.states
        law = _measured(frequencies, "frequencies", len(states), 0, 1 + 1e-6)
        law = check.shares(law, "frequencies")
        offsets = states - law @ states
        columns = self._search.model._totals(offsets)
        return {"frequencies": law, "covariance": (offsets.T * law) @ columns}

    def save(self, path: Path) -> None:
        """Write what the tuner has learnt to the file `path`, replacing it at once."""
        checkpoints.save(path, _KIND, self._known_as, self._state)

    def load(self, path: Path) -> Self:
        """Carry on from the file `path`, which a tuner built the same way saved; return self."""
        self._state = cast(SearchState, checkpoints.load(path, _KIND, self._known_as)[0])
        return self

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: item for name, item in vars(self).items() if name != "_known_as"}
        return {**kept, "_search": self._search.arguments()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _search=RateSearch(**stored(state["_search"])))
        self._known_as = Identity(self._search.arguments())

    def __repr__(self) -> str:
        return (
            f"Tuner(rates={brief(self.rates)}, period={self.period:.6g}, "
            f"after {self._state['steps']} updates)"
        )


def _measured(values: object, name: str, size: int, low: float, high: float) -> Floats:
    array = check.array(_plain(values), name, ndim=(0, 1), low=low, high=high)
    return check.array(array.reshape(-1), name, size=size)


def _plain(values: object) -> object:
    return values.mean if isinstance(values, Estimate) else values


def _checked_covariance(values: object, size: int) -> Floats:
    matrix = check.array(_plain(values), "covariance", ndim=None, low=-1e36, high=1e36)
    if matrix.ndim == 4 and matrix.shape[:2] == matrix.shape[2:]:  # [class, station] twice
        matrix = matrix.reshape(len(matrix) * matrix.shape[1], -1)
    if matrix.shape != (size, size) and not matrix.size == size == 1:
        raise ValueError(f"covariance must be {size} by {size}, but its shape is {matrix.shape}")
    matrix = matrix.reshape(size, size)
    slack = 1e-6 * (abs(matrix).max() + 1)
    if abs(matrix - matrix.T).max() > slack or matrix.diagonal().min() < -slack:
        raise ValueError("covariance must be symmetric, with no negative variance on its diagonal")
    return (matrix + matrix.T) / 2
