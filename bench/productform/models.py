"""The product-form models of the benchmarks."""

import itertools
import warnings

import numpy as np
from scipy import sparse

from qcore import productform as pf

ERLANG = pf.ErlangLoss(10, 8)
THREE_LINKS = pf.LossNetwork([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]], 20, [10, 10, 10, 5])
LINE = pf.CSMA([(i, i + 1) for i in range(5)], [2, 6, 6, 6, 6, 2])


def sized(demand, load):
    """Each link gets 1.1 times its load, plus 2."""
    return pf.LossNetwork(demand, np.ceil(1.1 * (load @ demand)) + 2, load)


def germany50():
    """SNDlib's network (Orlowski et al., 2010): its 662 demands as erlangs, on shortest paths."""
    import networkx as nx
    import topohub

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)  # topohub leaves its file open
        graph = nx.node_link_graph(topohub.get("sndlib/germany50"), edges="edges")
    number = {frozenset(edge): link for link, edge in enumerate(graph.edges)}
    pairs = [(a, b, v) for a, row in graph.graph["demands"].items() for b, v in row.items()]
    demand = np.zeros((len(pairs), len(number)), np.int64)
    for row, (source, target, _) in zip(demand, pairs, strict=True):
        path = nx.shortest_path(graph, int(source), int(target))
        row[[number[frozenset(edge)] for edge in itertools.pairwise(path)]] = 1
    return sized(demand, np.array([load for *_, load in pairs], float))


def synthetic(classes):
    """Classes of 3 erlangs, each on three random links, with eight classes for each link."""
    links = classes // 8
    route = np.random.default_rng(1).integers(links // 3, size=(classes, 3)) * 3 + [0, 1, 2]
    cells = np.ones(3 * classes), (np.repeat(np.arange(classes), 3), route.ravel())
    return sized(sparse.csr_array(cells, (classes, links)), np.full(classes, 3.0))
