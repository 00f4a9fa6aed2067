# The dual of network flow, on sufficient statistics. Node i has the price y[2i] and toll y[2i + 1].

cdef double ROUNDING = 1e-14  # as in _method/settings.py

# For each step that is kept: the model's value, the updates of all blocks so far, and the answer.
Trail = namedtuple("Trail", ["values", "updates", "points"])


cdef class FlowBlocks(Blocks):
    """Works in place on a state's arrays; _flow/sweeps.py defines them and the records."""

    cdef const Py_ssize_t[::1] tails, heads, first, incident
    cdef const double[::1] gamma, capacity
    cdef double[::1] sums, products
    cdef Py_ssize_t[::1] corner  # where each node's triangle of `products` starts
    cdef double[:, ::1] responses
    cdef double* ups  # within `sums`
    cdef double* supplies
    cdef Edge* now  # within `responses`: at y, and at the trial point
    cdef Edge* tried
    cdef double share  # of one sample in a mean
    cdef const double* answer  # the point that the trail reports
    cdef const uint8_t* up  # the newest sample
    cdef const double* supply

    def __init__(self, rule, iterate, graph, arrays):
        tails, first = graph.tails, graph.first
        terms = np.diff(first) + 1
        super().__init__(rule, iterate, 2 * terms.max())
        self.tails, self.heads = tails, graph.heads
        self.first, self.incident = first, graph.incident
        self.gamma, self.capacity = graph.gamma, graph.capacity
        self.sums, self.products = arrays["sums"], arrays["products"]
        self.answer = &self.y[0]
        self.ups = &self.sums[1]
        self.supplies = self.ups + len(tails)
        self.samples = <int64_t>self.sums[0]
        self.share = 1 / max(self.sums[0], 1.0)
        self.corner = np.cumsum(terms * (terms + 1) // 2) - terms * (terms + 1) // 2
        self.responses = np.zeros((2 * len(tails), 4))
        self.now = <Edge*>&self.responses[0, 0]
        self.tried = self.now + len(tails)
        self.respond_to(&self.y[0], self.now)

    def run(self, rows, int64_t steps):
        """Take each step once its rows are in the model, then take in the rest; return a Trail.

        `steps` is the number of steps before these.
        """
        cdef const uint8_t[:, ::1] up = rows.up.view(np.uint8)
        cdef const double[:, ::1] supply = rows.supply
        cdef const int64_t[::1] ends = rows.ends
        cdef const uint8_t[::1] kept = rows.kept.view(np.uint8)
        count = np.count_nonzero(rows.kept)
        trail = Trail(np.empty(count), np.zeros(count), np.empty((count, self.y.shape[0])))
        cdef double[::1] values = trail.values, updates = trail.updates
        cdef double[:, ::1] points = trail.points
        cdef Py_ssize_t k, i, row = 0, written = 0
        with nogil:
            for k in range(ends.shape[0] + 1):
                while row < (ends[k] if k < ends.shape[0] else up.shape[0]):
                    self.up, self.supply = &up[row, 0], &supply[row, 0]
                    self.absorb()
                    row += 1
                if k == ends.shape[0]:
                    break
                self.advance(steps + k + 1)
                if kept[k]:
                    values[written] = self.value()
                    for i in range(self.updates.shape[0]):
                        updates[written] += self.updates[i]
                    for i in range(self.y.shape[0]):
                        points[written, i] = self.answer[i]
                    written += 1
        return trail

    cdef int advance(self, int64_t k) except -1 nogil:
        """Take step k."""
        return self.step()

    cdef inline Edge response(self, const double* y, Py_ssize_t e) noexcept nogil:
        return respond(y + 2 * self.tails[e], y + 2 * self.heads[e], self.gamma[e])

    cdef void respond_to(self, const double* y, Edge* out) noexcept nogil:
        cdef Py_ssize_t e
        for e in range(self.tails.shape[0]):
            out[e] = self.response(y, e)

    cdef double profit(self, Py_ssize_t e) noexcept nogil:
        """Of edge e at the answer."""
        return self.now[e].profit

    cdef double value(self) noexcept nogil:
        """Of the model at the answer."""
        cdef const double* y = self.answer
        cdef double value = 0
        cdef Py_ssize_t k
        for k in range(self.tails.shape[0]):
            value += self.ups[k] * self.share * self.profit(k)
        for k in range(self.starts.shape[0]):
            value += y[2 * k] * self.supplies[k] * self.share + y[2 * k + 1] * self.capacity[k]
        return value

    cdef inline Py_ssize_t edge_at(self, Py_ssize_t i) noexcept nogil:
        """Work on the nodes from i on takes an equal share of the edges, from this one on."""
        if i == 0 or i == self.starts.shape[0]:
            return self.tails.shape[0] if i else 0
        return i * self.tails.shape[0] // self.starts.shape[0]

    cdef int absorb(self) except -1 nogil:
        """Add the newest sample."""
        if self.standby:
            self.share_out(<Task>self.add_products, 0, self.starts.shape[0])
        self.share_out(<Task>self.add_sums, 0, self.starts.shape[0])
        self.samples += 1
        self.sums[0], self.share = self.samples, 1.0 / self.samples
        return 0

    cdef double add_products(self, Block* block, Py_ssize_t begin, Py_ssize_t end) except? -1 nogil:
        """For standby, each node keeps the centred products of its supply and its edges' states,
        by Welford's update: its gradient is linear in those."""
        cdef Py_ssize_t i, a, b, e, terms
        cdef const uint8_t* up = self.up
        cdef double* z = block.room
        cdef double* product
        cdef double weight = self.samples / (self.samples + 1.0)
        for i in range(begin, end):
            terms, product = self.first[i + 1] - self.first[i] + 1, &self.products[self.corner[i]]
            z[0] = self.supply[i] - self.supplies[i] * self.share
            for a in range(1, terms):
                e = self.incident[self.first[i] + a - 1]
                z[a] = (up[self.tails[e]] & up[self.heads[e]]) - self.ups[e] * self.share
            for a in range(terms):
                for b in range(a + 1):
                    product[b] += weight * z[a] * z[b]
                product += a + 1
        return 0

    cdef double add_sums(self, Block* _block, Py_ssize_t begin, Py_ssize_t end) except? -1 nogil:
        cdef const uint8_t* up = self.up
        cdef const double* supply = self.supply
        cdef Py_ssize_t k
        for k in range(self.edge_at(begin), self.edge_at(end)):
            self.ups[k] += up[self.tails[k]] & up[self.heads[k]]
        for k in range(begin, end):
            self.supplies[k] += supply[k]
        return 0

    cdef int derivatives(self, Block* block, Py_ssize_t i, bint curvature) except -1 nogil:
        cdef double out = 0, load = 0, weight = 0, cross = 0, leaving
        cdef Py_ssize_t k, e
        for k in range(self.first[i], self.first[i + 1]):
            e = self.incident[k]
            leaving = self.ups[e] if self.tails[e] == i else -self.ups[e]
            out += leaving * self.now[e].flow
            load += self.ups[e] * fabs(self.now[e].flow)
            weight += self.ups[e] * self.now[e].slope
            cross += leaving * self.now[e].slope * self.now[e].sign
        block.gradient[0] = (self.supplies[i] - out) * self.share
        block.matrix[0] = weight * self.share
        if self.widths[i] == 2:
            block.gradient[1] = self.capacity[i] - load * self.share
            block.matrix[1] = block.matrix[2] = cross * self.share
            block.matrix[3] = block.matrix[0]
        return 0

    cdef int covariance(self, Block* block, Py_ssize_t i) except -1 nogil:
        cdef Py_ssize_t terms = self.first[i + 1] - self.first[i] + 1, a, b, e
        cdef const double* product = &self.products[self.corner[i]]
        cdef double* price = block.room  # each term's factor in the two gradients
        cdef double* toll = price + terms
        cdef double prices = 0, mixed = 0, tolls = 0, with_price, with_toll
        price[0], toll[0] = 1, 0
        for a in range(1, terms):
            e = self.incident[self.first[i] + a - 1]
            price[a] = -self.now[e].flow if self.tails[e] == i else self.now[e].flow
            toll[a] = -fabs(self.now[e].flow)
        for a in range(terms):
            with_price, with_toll = 0.5 * product[a] * price[a], 0.5 * product[a] * toll[a]
            for b in range(a):
                with_price += product[b] * price[b]
                with_toll += product[b] * toll[b]
            prices += 2 * price[a] * with_price
            mixed += price[a] * with_toll + toll[a] * with_price
            tolls += 2 * toll[a] * with_toll
            product += a + 1
        block.spread[0] = prices / (self.samples - 1)
        if self.widths[i] == 2:
            block.spread[1] = block.spread[2] = mixed / (self.samples - 1)
            block.spread[3] = tolls / (self.samples - 1)
        return 0

    cdef double decrease(self, Py_ssize_t i) except? -1 nogil:
        """It reads no other node's trial point, which another thread may be changing."""
        cdef const double* y = &self.y[0]
        cdef const double* trial = &self.trial[0]
        cdef Py_ssize_t k, e, tail, head
        cdef double fall = 0, size = 0
        cdef Edge edge
        for k in range(self.first[i], self.first[i + 1]):
            e = self.incident[k]
            tail, head = self.tails[e], self.heads[e]
            edge = respond(
                (trial if tail == i else y) + 2 * tail,
                (y if tail == i else trial) + 2 * head,
                self.gamma[e],
            )
            if self.mode != JACOBI:  # where both ends would write it, and neither reads it
                self.tried[e] = edge
            fall += self.ups[e] * (self.now[e].profit - edge.profit)
            size += self.now[e].profit
        return self.with_nodes(fall, size, i, i + 1)

    cdef double whole_decrease(self) except? -1 nogil:
        return self.share_out(<Task>self.decrease_of_part, 0, self.starts.shape[0])

    cdef double decrease_of_part(
        self, Block* _block, Py_ssize_t begin, Py_ssize_t end
    ) except? -1 nogil:
        cdef Py_ssize_t e
        cdef double fall = 0, size = 0
        for e in range(self.edge_at(begin), self.edge_at(end)):
            self.tried[e] = self.response(&self.trial[0], e)
            fall += self.ups[e] * (self.now[e].profit - self.tried[e].profit)
            size += self.now[e].profit
        return self.with_nodes(fall, size, begin, end)

    cdef inline double with_nodes(
        self, double fall, double size, Py_ssize_t begin, Py_ssize_t end
    ) noexcept nogil:
        """A decrease, from the `fall` and `size` of some edges' terms, and these nodes' own."""
        cdef Py_ssize_t k
        fall *= self.share
        for k in range(begin, end):
            fall += (self.y[2 * k] - self.trial[2 * k]) * self.supplies[k] * self.share
            fall += (self.y[2 * k + 1] - self.trial[2 * k + 1]) * self.capacity[k]
        return fall + ROUNDING * size if size < INFINITY else NAN

    cdef void moved(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k
        if i == EVERY_BLOCK:
            self.now, self.tried = self.tried, self.now
            return
        for k in range(self.first[i], self.first[i + 1]):
            self.now[self.incident[k]] = self.tried[self.incident[k]]


cdef class FlowBaseline(FlowBlocks):
    """A projected step on one sample's gradient. The answer is the mean of the iterates."""

    cdef double[::1] average
    cdef double gain, decay

    def __init__(self, rule, iterate, graph, arrays, settings):
        super().__init__(rule, iterate, graph, arrays)
        self.average, self.gain, self.decay = arrays["average"], settings.step, settings.decay
        self.answer = &self.average[0]

    cdef double profit(self, Py_ssize_t e) noexcept nogil:
        return self.response(self.answer, e).profit

    cdef int advance(self, int64_t k) except -1 nogil:
        cdef const uint8_t* up = self.up
        cdef double* gradient = &self.moves[0]
        cdef double length = self.gain * pow(k, -self.decay), flow
        cdef Py_ssize_t i, e
        for i in range(self.starts.shape[0]):
            gradient[2 * i], gradient[2 * i + 1] = self.supply[i], self.capacity[i]
            self.updates[i] += 1
        for e in range(self.tails.shape[0]):
            if up[self.tails[e]] & up[self.heads[e]]:
                flow = self.response(&self.y[0], e).flow
                gradient[2 * self.tails[e]] -= flow
                gradient[2 * self.heads[e]] += flow
                gradient[2 * self.tails[e] + 1] -= fabs(flow)
                gradient[2 * self.heads[e] + 1] -= fabs(flow)
        for i in range(self.y.shape[0]):
            self.y[i] = clip(self.y[i] - length * gradient[i], self.lower[i], self.upper[i])
            self.average[i] += (self.y[i] - self.average[i]) / k
        return 0


def greedy_colouring(graph):
    """Give each node in turn the lowest colour that no neighbour has. A grid needs two."""
    cdef const Py_ssize_t[::1] tails = graph.tails, heads = graph.heads
    cdef const Py_ssize_t[::1] first = graph.first, incident = graph.incident
    cdef Py_ssize_t i, k, other, size = first.shape[0] - 1
    result = np.zeros(size, np.intp)
    cdef Py_ssize_t[::1] colour = result, denied_to = np.full(size, -1, np.intp)
    with nogil:
        for i in range(size):
            for k in range(first[i], first[i + 1]):
                other = tails[incident[k]] + heads[incident[k]] - i
                if other < i:
                    denied_to[colour[other]] = i
            while denied_to[colour[i]] == i:
                colour[i] += 1
    return result
