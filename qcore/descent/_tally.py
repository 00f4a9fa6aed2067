"""Sufficient statistics of a network's samples, kept in batches for the error bars.

A tally is a state {"width", "first", "batches"}. Batch k covers the `width` samples from
(first + k) * width on, as one array: their number, how often each edge was up, and each node's
total supply. The width doubles as samples arrive, so memory does not grow with them.
"""

import numpy as np

from qcore._kernels.descent import sweeps as kernel
from qcore._run.job import Job
from qcore._types import Bools, Floats, State
from qcore.descent._network import FlowNetwork

SEARCH, CHECK = range(2)  # streams of samples
LOGGED_BATCHES = 64  # few and long, so that outages which span several rows stay within one
_REPLICAS = 64


def batch_width(network: FlowNetwork, samples: int, *, logged: bool = False) -> int:
    """The least power of 2 that leaves no more batches than the network's size can afford."""
    most = min(max(2**21 // (len(network.nodes) + len(network.edges)), 32), 128)
    if logged or network._observed:
        most = min(most, LOGGED_BATCHES)
    return 1 << ((samples - 1) // most).bit_length()


def count(network: FlowNetwork, up: Bools, supply: Floats, begin: int, width: int) -> State:
    """The tally of some rows, of which the first is sample number `begin`."""
    batches = []
    for start in range(-(begin % width), len(up), width):
        rows, sums = (
            slice(max(start, 0), start + width),
            np.zeros(1 + len(network.edges) + up.shape[1]),
        )
        kernel.tally(up[rows].view(np.uint8), supply[rows], network._tails, network._heads, sums)
        batches.append(sums)
    return {"width": width, "first": begin // width, "batches": batches}


def join(earlier: State | None, later: State) -> State:
    """The tally of two runs of samples, one after the other, at the later one's width."""
    if earlier is None:
        return later
    merged: dict[int, Floats] = {}
    for tally in (earlier, later):
        for k, sums in enumerate(tally["batches"], tally["first"]):
            at = k * tally["width"] // later["width"]
            merged[at] = merged[at] + sums if at in merged else sums
    return {"width": later["width"], "first": min(merged), "batches": list(merged.values())}


def total(tally: State) -> Floats:
    """The sums over all batches."""
    sums: Floats = np.zeros_like(tally["batches"][0])
    for batch in tally["batches"]:
        sums += batch
    return sums


def means(network: FlowNetwork, sums: Floats) -> tuple[Floats, Floats]:
    """The share of the samples in which each edge was up, and each node's mean supply."""
    edges = len(network.edges)
    return sums[1 : 1 + edges] / sums[0], sums[1 + edges :] / sums[0]


class Draws(Job[State, State]):
    """Tallies the samples from `begin` to `end`, a run of whole chunks to a replica."""

    def __init__(self, network: FlowNetwork, seed: int, stream: int, begin: int, end: int) -> None:
        self.network, self.seed, self.stream = network, seed, stream
        self.begin, self.end, self.key = begin, end, (stream, begin, end)
        self.width = batch_width(network, end)
        self.first = begin // network._chunk
        self.chunks = (end - 1) // network._chunk + 1 - self.first
        self.replicas = min(self.chunks, _REPLICAS)

    def start(self, index: int) -> State:
        chunk, stop = (self.first + k * self.chunks // self.replicas for k in (index, index + 1))
        return {"chunk": chunk, "stop": stop, "tally": None}

    def advance(self, state: State) -> float:
        up, supply = self.network._rows(self.seed, self.stream, state["chunk"])
        offset = state["chunk"] * self.network._chunk
        rows = slice(max(self.begin - offset, 0), self.end - offset)
        fresh = count(self.network, up[rows], supply[rows], offset + rows.start, self.width)
        state.update(tally=join(state["tally"], fresh), chunk=state["chunk"] + 1)
        state["done"] = state["chunk"] == state["stop"]
        return len(up[rows])

    def summary(self, state: State) -> State:
        tally: State = state["tally"]
        return tally

    def merge(self, total: State | None, summary: State) -> State:
        return join(total, summary)
