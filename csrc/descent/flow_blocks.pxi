# The dual of network flow, on sufficient statistics. Node i has the price y[2i] and toll y[2i + 1].

cdef double ROUNDING = 1e-14  # as in _method/settings.py

# For each step that is kept: the model's value, the updates of all blocks so far, and the answer.
Trail = namedtuple("Trail", ["values", "updates", "points"])


cdef class FlowBlocks(Blocks):
    """Works in place on a state's arrays; _flow/sweeps.py defines them and the records."""

    cdef const Py_ssize_t[::1] tails, heads, first, incident
    cdef const double[::1] gamma, capacity
    cdef double[::1] sums, products, centred
    cdef Py_ssize_t[::1] corner  # where each node's triangle of `products` starts
    cdef double[:, ::1] responses
    cdef double* ups  # within `sums`
    cdef double* supplies
    cdef Edge* now  # within `responses`: at y, and at the trial point
    cdef Edge* tried
    cdef double share  # of one sample in a mean
    cdef const double* answer  # the point that the trail reports

    def __init__(self, rule, iterate, graph, arrays):
        super().__init__(rule, iterate)
        tails, first = graph.tails, graph.first
        self.tails, self.heads = tails, graph.heads
        self.first, self.incident = first, graph.incident
        self.gamma, self.capacity = graph.gamma, graph.capacity
        self.sums, self.products = arrays["sums"], arrays["products"]
        self.answer = &self.y[0]
        self.ups = &self.sums[1]
        self.supplies = self.ups + len(tails)
        self.samples = <int64_t>self.sums[0]
        self.share = 1 / max(self.sums[0], 1.0)
        terms = np.diff(first) + 1
        self.corner = np.cumsum(terms * (terms + 1) // 2) - terms * (terms + 1) // 2
        self.centred = np.zeros(2 * terms.max())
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
        cdef const uint8_t* newest_up = NULL
        cdef const double* newest_supply = NULL
        cdef Py_ssize_t k, i, row = 0, written = 0
        with nogil:
            for k in range(ends.shape[0] + 1):
                while row < (ends[k] if k < ends.shape[0] else up.shape[0]):
                    newest_up, newest_supply = &up[row, 0], &supply[row, 0]
                    self.absorb(newest_up, newest_supply)
                    row += 1
                if k == ends.shape[0]:
                    break
                self.advance(newest_up, newest_supply, steps + k + 1)
                if kept[k]:
                    values[written] = self.value()
                    for i in range(self.updates.shape[0]):
                        updates[written] += self.updates[i]
                    for i in range(self.y.shape[0]):
                        points[written, i] = self.answer[i]
                    written += 1
        return trail

    cdef int advance(self, const uint8_t* up, const double* supply, int64_t k) except -1 nogil:
        """Take step k. The newest sample is at `up` and `supply`."""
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

    cdef void absorb(self, const uint8_t* up, const double* supply) noexcept nogil:
        """Add a sample. For standby, each node keeps the centred products of its supply and its
        edges' states, by Welford's update: its gradient is linear in those."""
        cdef Py_ssize_t i, a, b, e, terms
        cdef double* z = &self.centred[0]
        cdef double* product
        cdef double weight = self.samples / (self.samples + 1.0)
        for i in range(self.starts.shape[0] if self.standby else 0):
            terms, product = self.first[i + 1] - self.first[i] + 1, &self.products[self.corner[i]]
            z[0] = supply[i] - self.supplies[i] * self.share
            for a in range(1, terms):
                e = self.incident[self.first[i] + a - 1]
                z[a] = (up[self.tails[e]] & up[self.heads[e]]) - self.ups[e] * self.share
            for a in range(terms):
                for b in range(a + 1):
                    product[b] += weight * z[a] * z[b]
                product += a + 1
        for e in range(self.tails.shape[0]):
            self.ups[e] += up[self.tails[e]] & up[self.heads[e]]
        for i in range(self.starts.shape[0]):
            self.supplies[i] += supply[i]
        self.samples += 1
        self.sums[0], self.share = self.samples, 1.0 / self.samples

    cdef int derivatives(self, Py_ssize_t i, bint curvature) except -1 nogil:
        cdef double out = 0, load = 0, weight = 0, cross = 0, leaving
        cdef Py_ssize_t k, e
        for k in range(self.first[i], self.first[i + 1]):
            e = self.incident[k]
            leaving = self.ups[e] if self.tails[e] == i else -self.ups[e]
            out += leaving * self.now[e].flow
            load += self.ups[e] * fabs(self.now[e].flow)
            weight += self.ups[e] * self.now[e].slope
            cross += leaving * self.now[e].slope * self.now[e].sign
        self.gradient[0] = (self.supplies[i] - out) * self.share
        self.matrix[0] = weight * self.share
        if self.widths[i] == 2:
            self.gradient[1] = self.capacity[i] - load * self.share
            self.matrix[1] = self.matrix[2] = cross * self.share
            self.matrix[3] = self.matrix[0]
        return 0

    cdef int covariance(self, Py_ssize_t i) except -1 nogil:
        cdef Py_ssize_t terms = self.first[i + 1] - self.first[i] + 1, a, b, e
        cdef const double* product = &self.products[self.corner[i]]
        cdef double* price = &self.centred[0]  # each term's factor in the two gradients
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
        self.spread[0] = prices / (self.samples - 1)
        if self.widths[i] == 2:
            self.spread[1] = self.spread[2] = mixed / (self.samples - 1)
            self.spread[3] = tolls / (self.samples - 1)
        return 0

    cdef double decrease(self, Py_ssize_t i) except? -1 nogil:
        cdef bint every = i == EVERY_BLOCK
        cdef Py_ssize_t begin = 0 if every else i, end = self.starts.shape[0] if every else i + 1
        cdef Py_ssize_t k, e
        cdef double fall = 0, size = 0
        for k in range(self.first[begin], self.tails.shape[0] if every else self.first[end]):
            e = k if every else self.incident[k]
            self.tried[e] = self.response(&self.trial[0], e)
            fall += self.ups[e] * (self.now[e].profit - self.tried[e].profit)
            size += self.now[e].profit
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

    cdef int advance(self, const uint8_t* up, const double* supply, int64_t k) except -1 nogil:
        cdef double* gradient = &self.moves[0]
        cdef double length = self.gain * pow(k, -self.decay), flow
        cdef Py_ssize_t i, e
        for i in range(self.starts.shape[0]):
            gradient[2 * i], gradient[2 * i + 1] = supply[i], self.capacity[i]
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
