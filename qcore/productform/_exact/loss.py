"""Loss models, solved by the Kaufman-Roberts recursion or by going through their states."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import gammaln, xlogy

from qcore._kernels.productform import exact as productform_exact
from qcore._types import Floats, Ints
from qcore.productform._topology import Links

# Chosen so that an answer takes seconds, and a few hundred MB, at most.
MAX_GRID = 20_000_000  # combinations of used capacity
MAX_STATES = 20_000_000
_MAX_WORK = 10**9  # cells or states, times the classes and hops that each involves


class Solution(NamedTuple):
    occupancy: Floats
    blocking: Floats
    covariance: Floats | None
    log_normalizer: float


def solve(links: Links, load: Floats, covariance: bool) -> Solution:
    """Groups of classes that share no link are independent, so each is solved on its own."""
    occupancy, blocking = np.zeros(links.size), np.ones(links.size)
    matrix, log_normalizer = np.zeros((links.size,) * 2) if covariance else None, 0.0
    possible = np.flatnonzero(links.most > 0)
    demand = links.matrix[possible]
    _, labels = csgraph.connected_components(sparse.block_array([[None, demand], [demand.T, None]]))
    labels = labels[: len(possible)]
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
    for group in sorted(groups, key=len, reverse=True):  # a refusal comes first
        classes, needs = possible[group], demand[group]
        used = np.unique(needs.indices)
        part = _solve_group(Links(needs[:, used], links.capacity[used]), load[classes], covariance)
        occupancy[classes], blocking[classes] = part.occupancy, part.blocking
        log_normalizer += part.log_normalizer
        if matrix is not None:
            matrix[np.ix_(classes, classes)] = part.covariance
    return Solution(occupancy, blocking, matrix, log_normalizer)


def _solve_group(links: Links, load: Floats, covariance: bool) -> Solution:
    work = links.size + len(links.link)
    cells: float = math.inf
    if len(links.capacity) * links.size <= 10**6 and len(links.capacity) <= 200:
        demand, capacity = _binding_links(links, load)
        cells = math.prod(int(units) + 1 for units in capacity)
        if not len(capacity):
            return Solution(load, 0 * load, np.diag(load) if covariance else None, load.sum())
    if links.size == 1 and load[0] > 0:
        return _by_erlang(float(links.most[0]), float(load[0]), covariance)
    fits = cells <= min(MAX_GRID, _MAX_WORK // work)
    limit = int(min(cells - 1 if fits else MAX_STATES, _MAX_WORK // work))
    if not (fits and cells < 10**4) and links.count(limit) <= limit:
        return _by_states(links, load, covariance)
    if fits:
        return _by_recursion(demand, capacity, load, covariance)
    raise ValueError(
        f"the model has too many states for exact (over {limit:,}): use simulate, which has no "
        "such limit"
    )


def _by_erlang(servers: float, load: float, covariance: bool) -> Solution:
    """Sums over the likely states, counted from the likeliest, so that no digits cancel."""
    mode = min(servers, math.floor(load))
    reach = int(13 * math.sqrt(mode)) + 60  # beyond it lies under 1e-30 of the mass
    below = np.cumprod((mode - np.arange(min(mode, reach))) / load)
    above = np.cumprod(load / (mode + 1 + np.arange(min(servers - mode, reach))))
    weights = np.concatenate([below[::-1], [1], above])
    law, offsets = weights / weights.sum(), np.arange(-len(below), len(above) + 1.0)
    shift = law @ offsets
    return Solution(
        np.array([mode + shift]),
        np.array([productform_exact.erlang_b(servers, load)]),
        np.array([[law @ (offsets - shift) ** 2]]) if covariance else None,
        mode * math.log(load) - math.lgamma(mode + 1) + math.log1p(below.sum() + above.sum()),
    )


def _binding_links(links: Links, load: Floats) -> tuple[Ints, Ints]:
    """The demands in their largest unit, without the links that can't be the first to fill."""
    demand = links.matrix.toarray()
    unit = np.gcd.reduce(demand, axis=0)
    demand, capacity = demand // unit, links.capacity // unit
    # The chance of more calls than this is below the smallest float.
    kept = capacity < (load + 40 * np.sqrt(load) + 300) @ demand
    for link in np.flatnonzero(kept):
        kept[link] = False
        tighter = (demand * capacity[link] >= demand[:, [link]] * capacity).all(axis=0)
        kept[link] = not (tighter & kept).any()
    return np.ascontiguousarray(demand[:, kept]), capacity[kept]


def _by_recursion(demand: Ints, capacity: Ints, load: Floats, covariance: bool) -> Solution:
    shape = capacity + 1
    cells = int(shape.prod())
    jump = demand @ (cells // np.cumprod(shape))
    fraction, exponent = np.ones(cells), np.zeros(cells, np.int64)
    used, chunk = np.zeros_like(shape), max(2_000_000 // len(load), 1)
    for start in range(1, cells, chunk):
        productform_exact.kaufman_roberts(
            {
                "shape": shape,
                "demand": demand,
                "jump": jump,
                "load": load,
                "fraction": fraction,
                "exponent": exponent,
                "used": used,
            },
            start,
            min(start + chunk, cells),
        )
    top = int(exponent.max())
    law = np.ldexp(fraction, np.maximum(exponent - top, -2000).astype(np.int32)).reshape(shape)
    total = law.sum()
    law /= total
    unbound = ~demand.any(axis=1)
    log_normalizer = math.log(total) + top * math.log(2) + load[unbound].sum()
    blocking = np.array([_beyond(law, shape - need) for need in demand])
    for axis in range(law.ndim):
        np.cumsum(law, axis, out=law)

    def room_for(needs: Ints) -> Any:
        left = np.moveaxis(capacity - needs, -1, 0)
        return law[tuple(np.maximum(left, 0))] * (left >= 0).all(axis=0)

    occupancy, matrix = load * room_for(demand), None
    if covariance:
        pairs = load[:, np.newaxis] * np.array([load * room_for(need + demand) for need in demand])
        matrix = pairs + np.diag(occupancy) - np.outer(occupancy, occupancy)
    return Solution(occupancy, np.minimum(blocking, 1), matrix, log_normalizer)


def _beyond(law: Floats, corner: Ints) -> float:
    """The mass outside a box, added up slab by slab: 1 minus the rest would lose a rare event."""
    slabs = ((*map(slice, corner[:axis]), slice(corner[axis], None)) for axis in range(law.ndim))
    return float(sum(law[slab].sum() for slab in slabs))


def _by_states(links: Links, load: Floats, covariance: bool) -> Solution:
    size, top = links.size, 0.0
    sums = np.zeros(1 + 2 * size + covariance * size * size)
    for block in links.blocks():
        logs = poisson_log_weights(block, load)
        if logs.max() > top:
            sums *= math.exp(top - logs.max())
            top = float(logs.max())
        weights, states = np.exp(logs - top), block.astype(np.float64)
        parts: list[Any] = [[weights.sum()], weights @ states, weights @ links.blocked(block)]
        if covariance:
            parts.append(((states.T * weights) @ states).ravel())
        sums += np.concatenate(parts)
    ends = (1, 1 + size, 1 + 2 * size, None)
    occupancy, blocking, pairs = (sums[a:b] / sums[0] for a, b in itertools.pairwise(ends))
    matrix = pairs.reshape(size, size) - np.outer(occupancy, occupancy) if covariance else None
    return Solution(occupancy, np.minimum(blocking, 1), matrix, top + math.log(sums[0]))


def poisson_log_weights(states: Any, load: Floats) -> Floats:
    total = np.zeros(len(states))
    for column, offered in zip(states.T, load, strict=True):
        least = column.min()
        calls = np.arange(least, column.max() + 1.0)
        total += (xlogy(calls, offered) - gammaln(calls + 1))[column - least]
    return total
