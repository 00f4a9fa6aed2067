from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints

class Cells(TypedDict):
    """Cell c * stations + k holds class c's jobs at station k.

    After those comes one more cell, and one more station, for the outside of each open chain.
    """

    chain: Ints  # by cell
    service: Floats  # by cell: the rate of one job alone, at a speed of 1
    servers: Floats  # by station
    first: Ints  # chain r's cells are target[first[r]:first[r + 1]], with its outside last
    target: Ints
    rising: Floats  # the cumulative chances of going to them

class Sweep(TypedDict):
    # A row for each pair: its two stations, the row to which the second is written, the servers
    # of each, and for each class 2^31 times its chances to go forth and back.
    pairs: NDArray[np.int32]
    order: NDArray[np.int32]  # the pair of each tick
    outside: NDArray[np.int32]  # 1 for each open class

class Law(TypedDict):
    demand: Floats  # by cell; for an open chain, times its arrival rate
    closed_demand: Floats  # [chain, station]: E, and 0 at a delay
    delay: Floats  # by chain: Z
    population: Floats  # by chain
    slack: Floats  # by station: 1 - the open load per server
    steps: int  # the most leapfrog steps
    step: Floats  # their length for each station, padded to a multiple of 8

class Recursion(TypedDict):
    demand: Floats  # [chain, station]
    delay: Floats
    most: int  # the jobs of chain 0
    own: Floats  # and those in each lane
    points: int  # of the other chains' lattice
    lag: Ints  # the steps back to one job fewer of each chain
    ring: Floats  # [step, station, lane]: A, for the last steps
    path: Floats  # [step - start, chain]: gets X in the lane with the most jobs that has begun
    jobs: Floats  # [chain, station]: gets that lane's mean jobs at the last step

class Refresh:
    def __init__(self, cells: Cells, law: Law) -> None: ...
    def run(self, state: Mapping[str, Any], times: int) -> None: ...

def mean_values(recursion: Recursion, counts: Floats, start: int, stop: int) -> None: ...
def exchanges(sweep: Sweep, state: Mapping[str, Any], sweeps: int, moved: Floats) -> None: ...
