"""Bursty traffic."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._durations import Duration, seconds
from qcore._model import Model
from qcore._stats.laws import Law, LawLike, as_laws
from qcore._types import Floats

MAX_STATES = 256  # chosen: the chain is solved in cubic time
SHORTEST, LONGEST = 1e-100, 1e100  # durations; chosen so that their products stay finite


class Modulated(Model):
    """Traffic whose law depends on the state of a hidden Markov chain.

    The chain stays in state i for `durations[i]` on average: slots in `routing`, and seconds (or
    text such as "5min") in `serving`. Meanwhile the arrivals follow `laws[i]`. Then it moves to the
    next state in a cycle, or to state j with probability `transitions[i][j]`. `mean` is the
    long-run mean of the laws.
    """

    __module__ = "qcore"
    _fields = ("laws", "durations", "transitions")
    laws: tuple[Law, ...]
    durations: Floats
    transitions: Floats
    mean: float
    _shares: Floats  # of the time that is spent in each state

    def __init__(
        self,
        laws: Sequence[LawLike],
        durations: ArrayLike | Sequence[Duration],
        transitions: ArrayLike | None = None,
    ) -> None:
        checked = as_laws(laws, "laws", nonnegative=True)
        if len(checked) > MAX_STATES:
            raise ValueError(f"laws must have at most {MAX_STATES} entries, not {len(checked)}")
        stays = _durations(durations, len(checked))
        jumps = _transitions(transitions, len(checked))
        times = _visits(jumps) * stays
        shares = check.frozen(times / times.sum())
        mean = float(np.sum(shares * [law.mean for law in checked]))
        self._set(laws=checked, durations=stays, transitions=jumps, mean=mean, _shares=shares)


def _durations(values: object, states: int) -> Floats:
    def plain(value: object) -> object:
        timed = isinstance(value, str | timedelta | np.timedelta64)
        return seconds(value, "durations") if timed else value  # type: ignore[arg-type]

    values = list(map(plain, values)) if isinstance(values, list | tuple) else plain(values)
    return check.array(values, "durations", size=states, low=SHORTEST, high=LONGEST)


def _transitions(values: ArrayLike | None, states: int) -> Floats:
    if values is None:
        return check.frozen(np.roll(np.eye(states), 1, axis=1))
    matrix = check.array(values, "transitions", ndim=2, low=0)
    if matrix.shape != (states, states):
        raise ValueError(f"transitions must have the shape {(states, states)}, not {matrix.shape}")
    rows = [check.shares(row, f"transitions[{index}]") for index, row in enumerate(matrix)]
    from scipy.sparse.csgraph import connected_components

    if connected_components(matrix > 0, connection="strong")[0] > 1:
        raise ValueError("transitions must lead from every state to every other, in some steps")
    return check.frozen(np.array(rows))


def _visits(jumps: Floats) -> Floats:
    """Numbers in proportion to the stationary law, by the Grassmann-Taksar-Heyman elimination.

    It never subtracts, so a rare state keeps its digits.
    """
    matrix, visits = jumps.copy(), np.ones(len(jumps))
    with np.errstate(all="ignore"):
        for last in range(len(matrix) - 1, 0, -1):
            matrix[:last, last] /= matrix[last, :last].sum()
            matrix[:last, :last] += matrix[:last, last, None] * matrix[last, :last]
        for state in range(1, len(matrix)):
            visits[state] = np.sum(visits[:state] * matrix[:state, state])
    if not np.isfinite(visits).all():
        raise ValueError("transitions has probabilities too small to compute with")
    return np.asarray(visits / visits.max())
