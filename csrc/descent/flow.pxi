# The dual of network flow, on sufficient statistics. Node i has the price y[2i] and toll y[2i + 1].

cdef struct Edge:  # at given prices and tolls, while it is up
    double flow
    double profit  # its term of the dual
    double slope  # of the flow in the price difference
    double sign  # of the price difference


cdef inline Edge respond(const double* tail, const double* head, double gamma) noexcept nogil:
    cdef double rise = head[0] - tail[0], excess = fabs(rise) - (tail[1] + head[1])
    cdef double sign = (rise > 0) - (rise < 0)
    if excess < 0:
        return Edge(0, 0, 0, sign)
    cdef double inverse = 1 / gamma, sine = 0.5 * excess * inverse, cosine = sqrt(1 + sine * sine)
    cdef double above = sine * sine / (1 + cosine)  # cosh - 1, without cancellation
    cdef double flow = log1p(sine + above) * inverse
    return Edge(
        copysign(flow, rise), excess * flow - 2 * above, 0.5 * inverse * inverse / cosine, sign
    )


cdef class Terms:
    """The dual for given means, as Newton's method needs it; see qcore/descent/_dual.py."""

    cdef const Py_ssize_t[::1] tails, heads
    cdef const double[::1] gamma, uptime, supply, capacity
    cdef const uint8_t[::1] capped

    def __init__(self, tails, heads, gamma, uptime, supply, capacity, capped):
        self.tails, self.heads, self.gamma, self.uptime = tails, heads, gamma, uptime
        self.supply, self.capacity, self.capped = supply, capacity, capped

    def evaluate(
        self, const double[::1] prices, const double[::1] tolls, double[:, ::1] edges,
        double[:, ::1] nodes,
    ):
        """Fill the rows of `edges` with the fields of Edge, and of `nodes` with the gradients.

        Returns the edges' part of the value, the value, the size of its terms, the largest price,
        and the worst breach of optimality. Without `tolls`, capacities are ignored.
        """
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
        if not isfinite(earned + paid):
            error = INFINITY
        return earned, earned + paid, earned + size, highest, error

    def secants(
        self, const double[::1] before, const double[::1] slopes, const double[::1] step,
        const double[::1] flows,
    ):
        """Slopes of the chords from `flows` to those that a step in the prices aimed for.

        Prices grow exponentially with flows, so tangents would creep up on a large flow, or
        overshoot a small one. Any positive slopes give a descent direction, and these become the
        tangents. The step was planned from the flows `before`, with these `slopes`.
        """
        result = np.empty(flows.shape[0])
        cdef double[::1] out = result
        cdef double gamma, here, there, half
        cdef Py_ssize_t e
        with nogil:
            for e in range(flows.shape[0]):
                gamma = self.gamma[e]
                there = before[e] + slopes[e] * (step[self.heads[e]] - step[self.tails[e]])
                here, there = gamma * flows[e], clip(gamma * there, -250, 250)  # past any price
                half = fabs(there - here) / 2
                out[e] = 0.5 / (gamma * gamma * cosh((here + there) / 2))
                if half > 1e-6:
                    out[e] *= half / sinh(half)
        return result


def fail(uint64_t[::1] generator, const double[::1] availability, uint8_t[:, ::1] up):
    """Take nodes down in rows that are all up, skipping from each failure to the next."""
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


cdef class Flow(Blocks):
    """Works in place on the arrays of a state from qcore/descent/_sweeps.py."""

    cdef const Py_ssize_t[::1] tails, heads, first, incident
    cdef const double[::1] gamma, capacity
    cdef double[::1] sums, products, average, centred
    cdef Py_ssize_t[::1] corner
    cdef double[:, ::1] responses
    cdef double* ups  # within `sums`
    cdef double* supplies
    cdef Edge* now  # within `responses`: at y, and at the trial point
    cdef Edge* tried
    cdef double share  # of one sample in a mean
    cdef double gain, decay
    cdef bint averaged

    def __init__(
        self, settings, *, tails, heads, first, incident, gamma, capacity, sums, products, average,
        **arrays,
    ):
        super().__init__(settings, **arrays)
        self.tails, self.heads, self.first, self.incident = tails, heads, first, incident
        self.gamma, self.capacity = gamma, capacity
        self.sums, self.products, self.average = sums, products, average
        self.averaged = settings.method == "sa"
        self.gain, self.decay = settings.step, settings.decay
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

    def run(
        self, const uint8_t[:, ::1] up, const double[:, ::1] supply, const int64_t[::1] ends,
        const uint8_t[::1] marked, double[:, ::1] trail, int64_t steps,
    ):
        """Take step k once the rows before ends[k] are in the model, then take in the rest.

        After each marked step, a row of `trail` gets the model's value, the updates and the point.
        `steps` is the number of steps before these.
        """
        cdef Py_ssize_t k, row = 0, written = 0
        with nogil:
            for k in range(ends.shape[0] + 1):
                while row < (ends[k] if k < ends.shape[0] else up.shape[0]):
                    self.absorb(&up[row, 0], &supply[row, 0])
                    row += 1
                if k == ends.shape[0]:
                    break
                if self.averaged:
                    self.approximate(&up[row - 1, 0], &supply[row - 1, 0], steps + k + 1)
                else:
                    self.step()
                if marked[k]:
                    self.note(&trail[written, 0])
                    written += 1

    cdef inline Edge response(self, const double* y, Py_ssize_t e) noexcept nogil:
        return respond(y + 2 * self.tails[e], y + 2 * self.heads[e], self.gamma[e])

    cdef void respond_to(self, const double* y, Edge* out) noexcept nogil:
        cdef Py_ssize_t e
        for e in range(self.tails.shape[0]):
            out[e] = self.response(y, e)

    cdef void note(self, double* out) noexcept nogil:
        cdef const double* y = &self.average[0] if self.averaged else &self.y[0]
        cdef Py_ssize_t k
        out[0] = out[1] = 0
        for k in range(self.tails.shape[0]):
            out[0] += self.ups[k] * self.share * (
                self.response(y, k).profit if self.averaged else self.now[k].profit
            )
        for k in range(self.starts.shape[0]):
            out[0] += y[2 * k] * self.supplies[k] * self.share + y[2 * k + 1] * self.capacity[k]
            out[1] += self.updates[k]
            out[2 + 2 * k], out[3 + 2 * k] = y[2 * k], y[2 * k + 1]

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
        return fall + 1e-14 * size if size < INFINITY else NAN

    cdef void moved(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k
        if i == EVERY_BLOCK:
            self.now, self.tried = self.tried, self.now
            return
        for k in range(self.first[i], self.first[i + 1]):
            self.now[self.incident[k]] = self.tried[self.incident[k]]

    cdef void approximate(self, const uint8_t* up, const double* supply, int64_t k) noexcept nogil:
        """The baseline: a projected step on one sample's gradient, and the mean of the iterates."""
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
