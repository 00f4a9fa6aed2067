"""Linear systems in a weighted graph Laplacian, in time nearly proportional to the edges.

Conjugate gradients, preconditioned by the randomised elimination of Kyng and Sachdeva,
"Approximate Gaussian elimination for Laplacians". Eliminating a node joins all its neighbours
to each other; past three neighbours, a random tree with the right mean stands in for that clique,
so the graph never gains an edge. Weights are only added and multiplied, so they may span any range.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, uint64_t
from libc.stdlib cimport free, qsort, realloc


cdef struct Link:  # half of an edge; links 2e and 2e + 1 are twins
    double weight  # 0 once the edge is gone
    int32_t node
    int32_t next

cdef struct Node:  # its links, and its place in the queue of nodes of its degree
    int32_t first
    int32_t degree
    int32_t before
    int32_t after
    int32_t slot  # its index among the neighbours of the node being eliminated, or -1

cdef struct Neighbour:
    double weight
    double rest  # the weight of this and all later neighbours
    int32_t node
    int32_t link

cdef struct Entry:
    double share
    int32_t node

cdef enum:  # all chosen values
    QUEUES = 256  # of nodes by degree; higher degrees share the last queue
    INSERTION_SORT = 32  # neighbours at the most, since it takes quadratic time
    SIGNAL_STEPS = 4096  # eliminations between two looks for Ctrl-C
    ITERATIONS = 300  # of conjugate gradients; a solve cut short still gives a descent direction

cdef extern from *:
    """
    /* Knuth's MMIX linear congruential generator, whose top 53 bits make a uniform. */
    #define LCG_MULTIPLIER 6364136223846793005ULL
    #define LCG_INCREMENT 1442695040888963407ULL
    #define TWO_TO_53 9007199254740992.0
    """
    const uint64_t LCG_MULTIPLIER, LCG_INCREMENT
    const double TWO_TO_53


cdef int lighter(const void* left, const void* right) noexcept nogil:
    cdef const Neighbour* a = <const Neighbour*>left
    cdef const Neighbour* b = <const Neighbour*>right
    if a.weight == b.weight:
        return a.node - b.node
    return -1 if a.weight < b.weight else 1


cdef inline void sort(Neighbour* around, int count) noexcept nogil:
    cdef int i, j
    cdef Neighbour moving
    if count > INSERTION_SORT:
        qsort(around, count, sizeof(Neighbour), lighter)
        return
    for i in range(1, count):
        moving = around[i]
        j = i
        while j > 0 and around[j - 1].weight > moving.weight:
            around[j] = around[j - 1]
            j -= 1
        around[j] = moving


cdef void* resized(void* block, size_t size) except NULL nogil:
    block = realloc(block, size + 1)
    if block == NULL:
        with gil:
            raise MemoryError("no room to factor the graph")
    return block


cdef class Laplacian:
    """The matrix sum(weight * outer(e[tail] - e[head])) over the edges, ready to solve with."""

    cdef const Py_ssize_t[::1] tails, heads
    cdef const double[::1] weights
    cdef Py_ssize_t size, room
    cdef Link* links
    cdef Node* nodes
    cdef Neighbour* around
    cdef Entry* entries
    cdef int32_t[::1] order
    cdef Py_ssize_t[::1] starts
    cdef double[::1] inverse_pivots
    cdef int32_t queues[QUEUES]
    cdef int lowest
    cdef uint64_t random

    def __init__(self, Py_ssize_t size, tails, heads, weights):
        cdef Py_ssize_t step, first
        self.size, self.tails, self.heads, self.weights = size, tails, heads, weights
        self.order = np.empty(size, np.int32)
        self.starts = np.zeros(size + 1, np.intp)
        self.inverse_pivots = np.empty(size)
        self.links = <Link*>resized(NULL, 2 * self.tails.shape[0] * sizeof(Link))
        self.nodes = <Node*>resized(NULL, size * sizeof(Node))
        self.around = <Neighbour*>resized(NULL, size * sizeof(Neighbour))
        with nogil:
            self.connect()
        for first in range(0, size, <Py_ssize_t>SIGNAL_STEPS):
            PyErr_CheckSignals()
            with nogil:
                for step in range(first, min(size, first + SIGNAL_STEPS)):
                    self.eliminate(step)
        self.release()

    def __dealloc__(self):
        self.release()
        free(self.entries)

    cdef void release(self) noexcept:
        free(self.links)
        free(self.nodes)
        free(self.around)
        self.links, self.nodes, self.around = NULL, NULL, NULL

    cdef void connect(self) noexcept nogil:
        cdef int32_t i, e, tail, head
        for i in range(QUEUES):
            self.queues[i] = -1
        for i in range(self.size):
            self.nodes[i] = Node(-1, 0, -1, -1, -1)
        for e in range(self.tails.shape[0]):
            tail, head = self.tails[e], self.heads[e]
            if self.weights[e] > 0 and tail != head:
                self.attach(2 * e, tail, head, self.weights[e])
                self.attach(2 * e + 1, head, tail, self.weights[e])
                self.nodes[tail].degree += 1
                self.nodes[head].degree += 1
        for i in range(self.size):
            self.enqueue(i)

    cdef inline void attach(self, int link, int owner, int other, double weight) noexcept nogil:
        self.links[link] = Link(weight, other, self.nodes[owner].first)
        self.nodes[owner].first = link

    cdef inline void enqueue(self, int i) noexcept nogil:
        cdef int queue = min(self.nodes[i].degree, QUEUES - 1)
        self.nodes[i].before, self.nodes[i].after = -1, self.queues[queue]
        if self.queues[queue] >= 0:
            self.nodes[self.queues[queue]].before = i
        self.queues[queue] = i
        self.lowest = min(self.lowest, queue)

    cdef inline void dequeue(self, int i) noexcept nogil:
        cdef Node node = self.nodes[i]
        if node.before >= 0:
            self.nodes[node.before].after = node.after
        else:
            self.queues[min(node.degree, QUEUES - 1)] = node.after
        if node.after >= 0:
            self.nodes[node.after].before = node.before

    cdef int gather(self, int i) noexcept nogil:
        """Take node i's edges out of the graph, and list its neighbours, lightest first."""
        cdef int count = 0, link = self.nodes[i].first, j
        cdef Node* other
        while link >= 0:
            if self.links[link].weight > 0:
                j = self.links[link].node
                other = &self.nodes[j]
                if other.slot < 0:
                    self.dequeue(j)
                    other.slot = count
                    self.around[count] = Neighbour(0, 0, j, link)
                    count += 1
                self.around[other.slot].weight += self.links[link].weight
                self.links[link ^ 1].weight = 0
                other.degree -= 1
            link = self.links[link].next
        sort(self.around, count)
        return count

    cdef inline void join(self, Neighbour* a, Neighbour* b, double weight) noexcept nogil:
        """Turn the edge from the eliminated node to a into one from b to a."""
        if weight > 0:
            self.links[a.link ^ 1].node, self.links[a.link ^ 1].weight = b.node, weight
            self.attach(a.link, b.node, a.node, weight)
            self.nodes[a.node].degree += 1
            self.nodes[b.node].degree += 1

    cdef inline int draw(self, int low, int high) noexcept nogil:
        """One of the neighbours low..high, with odds in proportion to their weights."""
        cdef int middle
        self.random = self.random * LCG_MULTIPLIER + LCG_INCREMENT
        cdef double mark = self.around[low].rest * (self.random >> 11) / TWO_TO_53
        while low < high:
            middle = (low + high + 1) // 2
            if self.around[middle].rest > mark:
                low = middle
            else:
                high = middle - 1
        return low

    cdef int eliminate(self, Py_ssize_t step) except -1 nogil:
        cdef Neighbour* around = self.around
        cdef Py_ssize_t start = self.starts[step]
        cdef double total = 0, share
        cdef int i, k, count
        while self.queues[self.lowest] < 0:
            self.lowest += 1
        i = self.queues[self.lowest]
        self.dequeue(i)
        count = self.gather(i)
        if start + count > self.room:
            self.room = 2 * (start + count) + self.tails.shape[0]
            self.entries = <Entry*>resized(self.entries, self.room * sizeof(Entry))
        for k in range(count - 1, -1, -1):
            total += around[k].weight
            around[k].rest = total
        for k in range(count):
            share = around[k].weight / total
            self.entries[start + k] = Entry(share, around[k].node)
            if count == 3:
                self.join(&around[k], &around[(k + 1) % 3], share * around[(k + 1) % 3].weight)
            elif k + 1 < count:
                self.join(
                    &around[k], &around[self.draw(k + 1, count - 1)], share * around[k + 1].rest
                )
        for k in range(count):
            self.nodes[around[k].node].slot = -1
            self.enqueue(around[k].node)
        self.order[step], self.starts[step + 1] = i, start + count
        self.inverse_pivots[step] = 1 / total if count else 0  # the last of a component stays at 0
        return 0

    cdef double precondition(self, const double* residual, double* z) noexcept nogil:
        """Solve with the approximate factors, and return residual @ z."""
        cdef const Py_ssize_t* starts = &self.starts[0]
        cdef const Entry* entries = self.entries
        cdef Py_ssize_t step, k
        cdef double value, energy = 0
        for k in range(self.size):
            z[k] = residual[k]
        for step in range(self.size):
            value = z[self.order[step]]
            energy += value * value * self.inverse_pivots[step]
            for k in range(starts[step], starts[step + 1]):
                z[entries[k].node] += entries[k].share * value
        for step in range(self.size - 1, -1, -1):
            value = z[self.order[step]] * self.inverse_pivots[step]
            for k in range(starts[step], starts[step + 1]):
                value += entries[k].share * z[entries[k].node]
            z[self.order[step]] = value
        return energy

    cdef double multiply(self, const double* x, double* product) noexcept nogil:
        """Multiply by the matrix, and return x @ product."""
        cdef Py_ssize_t e
        cdef double drop, flow, energy = 0
        for e in range(self.size):
            product[e] = 0
        for e in range(self.tails.shape[0]):
            drop = x[self.tails[e]] - x[self.heads[e]]
            flow = self.weights[e] * drop
            product[self.tails[e]] += flow
            product[self.heads[e]] -= flow
            energy += flow * drop
        return energy

    def reweigh(self, weights):
        """Change the weights but keep the factors, which serve while the change is modest."""
        self.weights = weights

    def solve(self, const double[::1] right, double tolerance):
        """Solve to a relative error of about `tolerance` in the matrix's own norm.

        One node of each component stays at 0, and takes up whatever `right` sums to there.
        """
        solution = np.zeros(self.size)
        cdef double[::1] x = solution
        cdef double[:, ::1] work = np.zeros((3, self.size))
        cdef double* residual = &work[0, 0]
        cdef double* direction = &work[1, 0]
        cdef double* z = &work[2, 0]
        cdef double energy, goal, previous, curvature, length
        cdef Py_ssize_t i, _iteration
        work[0, :] = right
        with nogil:
            energy = self.precondition(residual, direction)
        goal = energy * tolerance * tolerance
        for _iteration in range(ITERATIONS):
            if not energy > goal:
                break
            PyErr_CheckSignals()
            with nogil:
                curvature = self.multiply(direction, z)
                if not curvature > 0:
                    break
                length = energy / curvature
                for i in range(self.size):
                    x[i] += length * direction[i]
                    residual[i] -= length * z[i]
                previous, energy = energy, self.precondition(residual, z)
                length = energy / previous
                for i in range(self.size):
                    direction[i] = z[i] + length * direction[i]
        return solution


def components(Py_ssize_t size, const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads):
    """Number the connected components in the order of their first nodes, and label each node."""
    labels = np.arange(size, dtype=np.intp)
    cdef Py_ssize_t[::1] parent = labels
    cdef Py_ssize_t e, a, b, count = 0
    with nogil:
        for e in range(tails.shape[0]):
            a, b = root(&parent[0], tails[e]), root(&parent[0], heads[e])
            parent[max(a, b)] = min(a, b)
        for a in range(size):  # a parent comes before its children, so it has its label by now
            if parent[a] == a:
                parent[a] = count
                count += 1
            else:
                parent[a] = parent[parent[a]]
    return labels


cdef inline Py_ssize_t root(Py_ssize_t* parent, Py_ssize_t i) noexcept nogil:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i
