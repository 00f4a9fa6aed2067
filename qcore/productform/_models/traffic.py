"""From a description of several classes to their chains and their visits to each station."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qcore import _checks as check
from qcore._types import Bools, Floats, Ints
from qcore.productform._labels import Names, aligned, names_in
from qcore.productform._models.stations import MAX_STATIONS, ROUNDING, reached, visit_ratios


class Labels(NamedTuple):
    classes: Names
    stations: Names

    @classmethod
    def of(cls, service: object) -> "Labels":
        if not isinstance(service, Mapping):
            return cls(names_in(service), names_in(service, axis="columns"))
        keys = {key: 0 for row in service.values() if isinstance(row, Mapping) for key in row}
        return cls(names_in(service), names_in(keys))

    def table(self, values: Any, name: str, default: float = 0) -> Any:
        """[class, station] in the model's order, from a DataFrame or from dicts by name."""
        if hasattr(values, "columns") and (names_in(values) or names_in(values, axis="columns")):
            values = {row: dict(cells) for row, cells in values.iterrows()} if any(self) else values
        if not isinstance(values, Mapping):
            return values
        rows = aligned(values, self.classes, name, {})
        return [aligned(row, self.stations, name, default) for row in rows]

    def name(self, classes: Ints) -> str:
        """Such as "class 2" or "the chain of classes 0 and 1"."""
        *others, last = (repr(self.classes[c]) if self.classes else str(c) for c in classes)
        return f"the chain of classes {', '.join(others)} and {last}" if others else f"class {last}"

    def cell(self, c: int, k: int) -> str:
        return f"{self.name(np.array([c]))} at station {self.stations[k] if self.stations else k!r}"


def checked_class_routing(routing: Any, shape: tuple[int, int], labels: Labels) -> Floats:
    classes, stations = shape
    if isinstance(routing, Mapping):
        by_station = Labels(labels.stations, labels.stations)
        rows = aligned(routing, labels.classes, "routing")
        routing = [by_station.table(row, "routing") for row in rows]
    else:
        routing = Labels(labels.stations, labels.stations).table(routing, "routing")
    array = check.array(routing, "routing", ndim=None, low=0, high=1 + ROUNDING)
    if array.shape not in ((stations, stations), (classes, stations, stations), shape * 2):
        raise ValueError(
            f"routing must be [class, station, station] or [class, station, class, station], for "
            f"{classes} classes and {stations} stations, but its shape is {array.shape}"
        )
    return array


def chains_of(routing: Floats | None, classes: int) -> list[Ints]:
    """The classes of each chain: those that turn into each other."""
    if routing is None or routing.ndim < 4:
        return list(np.arange(classes)[:, np.newaxis])
    count, chain = csgraph.connected_components(sparse.csr_array(routing.sum(axis=(1, 3))))
    return [np.flatnonzero(chain == r) for r in range(count)]


def chain_visits(routing: Floats, members: Ints, arrivals: Floats, labels: Labels) -> Floats:
    """[member, station]: per job that enters, or per visit to the chain's first station."""
    stations = routing.shape[-1]
    if routing.ndim == 4:
        moves = routing[members][:, :, members].reshape(len(members) * stations, -1)
    else:
        moves = routing if routing.ndim == 2 else routing[members[0]]
    size, sums = len(moves), moves.sum(axis=1)
    if size > MAX_STATIONS:
        raise ValueError(
            f"routing must have at most {MAX_STATIONS:,} classes × stations in a chain"
        )

    def where(cells: Bools) -> str:
        cell = int(np.argmax(cells))
        return labels.cell(int(members[cell // stations]), cell % stations)

    if (over := sums > 1 + ROUNDING).any():
        raise ValueError(f"routing of {where(over)} sums to {sums[over][0]:.10g}, which is over 1")
    moves = np.pad(moves, (0, 1))
    if arrivals.any():
        moves[:-1, -1] = np.where(sums < 1 - 1e-14, 1 - sums, 0)
        moves[-1, :-1] = arrivals.ravel()
        moves /= moves.sum(axis=1, keepdims=True)
        graph = sparse.csr_array(moves)
        entered = reached(graph, size)
        if (trapped := entered & ~reached(graph.T, size)).any():
            raise ValueError(f"the network is unstable: routing never lets {where(trapped)} leave")
        return visit_ratios(moves, size, entered)[:-1].reshape(-1, stations)
    used = (sums > 0) | moves[:, :-1].any(axis=0)
    if (leaks := used & (sums < 1 - ROUNDING)).any():
        raise ValueError(
            f"routing of {where(leaks)} sums to {sums[leaks][0]:.10g}, but no job leaves a chain "
            "with a population"
        )
    moves[:-1] /= np.where(used, sums, 1)[:, np.newaxis]
    _, part = csgraph.connected_components(sparse.csr_array(moves), connection="strong")
    source, target = np.nonzero(moves)
    lasting = set(part[:-1][used]) - set(part[source[part[source] != part[target]]])
    if len(lasting) != 1:
        raise ValueError(
            f"routing must lead {labels.name(members)} round one circuit of stations, not "
            f"{len(lasting)}: give the stations that it never visits rows of zeros"
        )
    among = part == lasting.pop()
    visits = visit_ratios(moves, int(np.argmax(among)), among)[:-1].reshape(-1, stations)
    by_station = visits.sum(axis=0)
    return np.asarray(visits / by_station[np.argmax(by_station > 0)])
