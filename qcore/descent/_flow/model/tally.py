"""Sufficient statistics of a network's samples, kept in batches for the error bars."""

from typing import NotRequired, TypedDict

import numpy as np

from qcore._kernels.descent import flow as kernel
from qcore._run.job import Job
from qcore._types import Bools, Floats
from qcore.descent._flow.model.graph import Graph
from qcore.descent._flow.model.sources import Source

# All chosen. More batches give steadier error bars, but each costs a linear solve and memory.
_BATCH_NUMBERS = 2**21  # in all batches together, as far as the next line allows
_BATCH_LIMITS = 32, 128
_LOGGED_BATCHES = 64  # few and long, so that outages which span several rows stay within one
_REPLICAS = 64  # the most workers that can share one draw


class Tally(TypedDict):
    """Batch k covers the `width` samples from (first + k) * width on.

    It is one array of sums: the number of samples, how often each edge was up, and each node's
    total supply. The width doubles as samples arrive, so memory does not grow with them.
    """

    width: int
    first: int
    batches: list[Floats]


def no_sums(graph: Graph) -> Floats:
    return np.zeros(1 + len(graph.edges) + graph.size)


def samples_in(sums: Floats) -> int:
    return int(sums[0])


def means(graph: Graph, sums: Floats) -> tuple[Floats, Floats]:
    """The share of the samples in which each edge was up, and each node's mean supply."""
    edges = len(graph.edges)
    return sums[1 : 1 + edges] / sums[0], sums[1 + edges :] / sums[0]


def batch_width(graph: Graph, samples: int, *, logged: bool) -> int:
    """The least power of 2 that leaves no more batches than the network's size can afford."""
    affordable = _BATCH_NUMBERS // (graph.size + len(graph.edges))
    most = min(max(affordable, _BATCH_LIMITS[0]), _LOGGED_BATCHES if logged else _BATCH_LIMITS[1])
    return 1 << ((samples - 1) // most).bit_length()


def count(graph: Graph, up: Bools, supply: Floats, begin: int, width: int) -> Tally:
    """The tally of some rows, of which the first is sample number `begin`."""
    batches = []
    for start in range(-(begin % width), len(up), width):
        rows, sums = slice(max(start, 0), start + width), no_sums(graph)
        kernel.tally(up[rows].view(np.uint8), supply[rows], graph.tails, graph.heads, sums)
        batches.append(sums)
    return {"width": width, "first": begin // width, "batches": batches}


def join(earlier: Tally | None, later: Tally) -> Tally:
    """The tally of two runs of samples, one after the other, at the later one's width."""
    if earlier is None:
        return later
    merged: dict[int, Floats] = {}
    for tally in (earlier, later):
        for k, sums in enumerate(tally["batches"], tally["first"]):
            at = k * tally["width"] // later["width"]
            merged[at] = merged[at] + sums if at in merged else sums
    return {"width": later["width"], "first": min(merged), "batches": list(merged.values())}


def total(tally: Tally) -> Floats:
    """The sums over all batches."""
    sums: Floats = np.zeros_like(tally["batches"][0])
    for batch in tally["batches"]:
        sums += batch
    return sums


class DrawsState(TypedDict):
    chunk: int  # the next to draw
    stop: int
    tally: Tally | None
    done: NotRequired[bool]


class Draws(Job[DrawsState, Tally]):
    """Tallies the samples from `begin` to `end`, a run of whole chunks to a replica."""

    def __init__(self, source: Source, seed: int, stream: int, begin: int, end: int) -> None:
        self.source, self.seed, self.stream = source, seed, stream
        self.begin, self.end, self.key = begin, end, (stream, begin, end)
        self.width = batch_width(source.graph, end, logged=bool(source.observed))
        self.first = begin // source.chunk
        self.chunks = (end - 1) // source.chunk + 1 - self.first
        self.replicas = min(self.chunks, _REPLICAS)

    def start(self, index: int) -> DrawsState:
        chunk, stop = (self.first + k * self.chunks // self.replicas for k in (index, index + 1))
        return {"chunk": chunk, "stop": stop, "tally": None}

    def advance(self, state: DrawsState) -> float:
        up, supply = self.source.rows(self.seed, self.stream, state["chunk"])
        offset = state["chunk"] * self.source.chunk
        rows = slice(max(self.begin - offset, 0), self.end - offset)
        fresh = count(self.source.graph, up[rows], supply[rows], offset + rows.start, self.width)
        state["tally"] = join(state["tally"], fresh)
        state["chunk"] += 1
        state["done"] = state["chunk"] == state["stop"]
        return len(up[rows])

    def summary(self, state: DrawsState) -> Tally:
        assert state["tally"] is not None
        return state["tally"]

    def merge(self, total: Tally | None, summary: Tally) -> Tally:
        return join(total, summary)
