"""Network flow: the terms of its dual, and drawing and summing its samples."""

import numpy as np

from libc.math cimport INFINITY, cosh, isfinite, log, sinh
from libc.stdint cimport uint8_t, uint64_t

from generator cimport Generator, next_uniform
from projection cimport clip

include "edge.pxi"

cdef double LARGEST_EXPONENT = 250  # exp(250) is 4e108, past any price allowed
cdef double SHORTEST_CHORD = 1e-6  # below this half length h, h / sinh(h) is 1 to 12 digits


cdef class Evaluation:
    """The dual at given prices and tolls."""

    cdef readonly object flows, profit, slopes, signs  # of each edge, as in Edge
    cdef readonly object surplus, spare  # of each node: the gradients in its price and its toll
    cdef readonly double value  # without the constant 2 an edge
    cdef readonly double earned  # the edges' part of the value
    cdef readonly double magnitude  # of the value's terms, which sets its rounding error
    cdef readonly double highest  # of the prices, in absolute value
    cdef readonly double breach  # the worst violation of optimality at a node


cdef class DualTerms:
    """The dual for given means, as Newton's method needs it; see _flow/solver/dual.py."""

    cdef const Py_ssize_t[::1] tails, heads
    cdef const double[::1] gamma, uptime, supply, capacity
    cdef const uint8_t[::1] capped

    def __init__(self, dual):
        self.tails, self.heads, self.gamma = dual.tails, dual.heads, dual.gamma
        self.uptime, self.supply, self.capacity = dual.uptime, dual.supply, dual.capacity
        self.capped = dual.capped.view(np.uint8)

    def evaluate(self, const double[::1] prices, const double[::1] tolls):
        """Without `tolls`, capacities are ignored."""
        by_edge, by_node = np.empty((4, self.tails.shape[0])), np.empty((2, prices.shape[0]))
        cdef double[:, ::1] edges = by_edge, nodes = by_node
        cdef Evaluation at = Evaluation.__new__(Evaluation)
        at.flows, at.profit, at.slopes, at.signs = by_edge[0], by_edge[1], by_edge[2], by_edge[3]
        at.surplus, at.spare = by_node[0], by_node[1]
        cdef bint tolled = tolls is not None
        cdef Py_ssize_t e, t, h, i
        cdef double tail[2]
        cdef double head[2]
        cdef double carried, earned = 0, paid = 0, size = 0, highest = 0, error = 0
        cdef Edge edge
        with nogil:
            tail[1] = head[1] = 0
            for i in range(prices.shape[0]):
                nodes[0, i], nodes[1, i] = self.supply[i], self.capacity[i]
            for e in range(self.tails.shape[0]):
                t, h = self.tails[e], self.heads[e]
                tail[0], head[0] = prices[t], prices[h]
                if tolled:
                    tail[1], head[1] = tolls[t], tolls[h]
                edge = respond(tail, head, self.gamma[e])
                edges[0, e], edges[1, e] = edge.flow, edge.profit
                edges[2, e], edges[3, e] = edge.slope, edge.sign
                carried = self.uptime[e] * edge.flow
                earned += self.uptime[e] * edge.profit
                nodes[0, t] -= carried
                nodes[0, h] += carried
                nodes[1, t] -= fabs(carried)
                nodes[1, h] -= fabs(carried)
            for i in range(prices.shape[0]):
                paid += prices[i] * self.supply[i]
                size += fabs(prices[i] * self.supply[i])
                highest, error = max(highest, fabs(prices[i])), max(error, fabs(nodes[0, i]))
                if tolled and self.capped[i]:
                    paid += tolls[i] * self.capacity[i]
                    error = max(error, fabs(nodes[1, i]) if tolls[i] > 0 else -nodes[1, i])
                else:
                    nodes[1, i] = 0
        at.value, at.earned, at.magnitude = earned + paid, earned, earned + size
        at.highest, at.breach = highest, error if isfinite(at.value) else INFINITY
        return at

    def secants(self, last, const double[::1] flows):
        """Slopes of the chords from `flows` to those that the `last` step aimed for.

        Prices grow exponentially with flows, so tangents would creep up on a large flow, or
        overshoot a small one. Any positive slopes give a descent direction, and these become the
        tangents.
        """
        cdef const double[::1] before = last.flows, slopes = last.slopes, step = last.prices
        result = np.empty(flows.shape[0])
        cdef double[::1] out = result
        cdef double gamma, here, there, half
        cdef Py_ssize_t e
        with nogil:
            for e in range(flows.shape[0]):
                gamma = self.gamma[e]
                there = before[e] + slopes[e] * (step[self.heads[e]] - step[self.tails[e]])
                here = gamma * flows[e]
                there = clip(gamma * there, -LARGEST_EXPONENT, LARGEST_EXPONENT)
                half = fabs(there - here) / 2
                out[e] = 0.5 / (gamma * gamma * cosh((here + there) / 2))
                if half > SHORTEST_CHORD:
                    out[e] *= half / sinh(half)
        return result


def draw_failures(uint64_t[::1] generator, const double[::1] availability, uint8_t[:, ::1] up):
    """Take nodes down in rows that are all up, by geometric skips from failure to failure."""
    cdef Py_ssize_t i
    cdef double row, stride
    with nogil:
        for i in range(availability.shape[0]):
            if availability[i] == 1:
                continue
            row, stride = 0, 1 / log(availability[i])
            while True:
                row += stride * log(1 - next_uniform(<Generator*>&generator[0]))
                if not row < up.shape[0]:
                    break
                up[<Py_ssize_t>row, i] = 0
                row = <Py_ssize_t>row + 1


def tally(
    const uint8_t[:, ::1] up, const double[:, ::1] supply, const Py_ssize_t[::1] tails,
    const Py_ssize_t[::1] heads, double[::1] sums,
):
    """Add to `sums` the rows, how often each edge was up, and each node's supply."""
    cdef Py_ssize_t row, k, edges = tails.shape[0]
    with nogil:
        for row in range(up.shape[0]):
            sums[0] += 1
            for k in range(edges):
                sums[1 + k] += up[row, tails[k]] & up[row, heads[k]]
            for k in range(supply.shape[1]):
                sums[1 + edges + k] += supply[row, k]
