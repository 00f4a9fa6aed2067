# A move that keeps the stationary law of a network with several classes. Part of multiclass.pyx.

cdef double next_normal(Generator *g) noexcept nogil:
    """Kinderman and Monahan's ratio of uniforms; log u <= u - 1 settles most without a log."""
    cdef double u, x
    while True:
        u = next_uniform(g)
        x = 1.7155277699214135 * (next_uniform(g) - 0.5) / u  # sqrt(8 / e)
        if x * x <= 4 * (1 - u) or x * x <= -4 * own_log(u):
            return x


cdef double next_gamma(Generator *g, double shape) noexcept nogil:
    """Marsaglia and Tsang's method, for a shape of at least 1."""
    cdef double d = shape - 1 / 3.0, x, v, u
    while True:
        x = next_normal(g)
        v = 1 + x / sqrt(9 * d)
        if v > 0:
            v, x, u = v * v * v, x * x, next_uniform(g)
            if u < 1 - 0.0331 * x * x or own_log(u) < x / 2 + d * (1 - v + own_log(v)):
                return d * v


cdef inline double dot(const double *a, const double *b, int64_t size) noexcept nogil:
    """In PADDING running sums, whatever the width of a vector."""
    cdef double sums[PADDING]
    cdef vec total
    cdef int64_t part, k
    for part in range(PADDING // WIDTH):
        total = vsplat(0)
        for k in range(size // PADDING):
            total += vload(a + k * PADDING + part * WIDTH) * vload(b + k * PADDING + part * WIDTH)
        vstore(sums + part * WIDTH, total)
    return (sums[0] + sums[1] + (sums[2] + sums[3])) + (sums[4] + sums[5] + (sums[6] + sums[7]))


cdef void scatter_few(
    Generator *g, double *x, const int64_t *cells, const double *rising, int64_t count, int64_t jobs
) noexcept nogil:
    """A multinomial draw from 31 bits a job: its cell is the number of cuts below those."""
    cdef int32_t cuts[FEW]
    cdef int32_t drawn[LANES]
    cdef int64_t i, part
    cdef ints point, cell
    for i in range(count):
        cuts[i] = <int32_t> (<int64_t> (rising[i] / rising[count - 1] * 2.0 ** 31) - 1)
    while jobs > 0:
        fill_words(g, <uint64_t *> drawn, LANES // 2)
        for part in range(LANES // INTS_WIDTH):
            point, cell = iload(drawn + part * INTS_WIDTH) & isplat(INT32_MAX), isplat(0)
            for i in range(count):
                cell -= iless(isplat(cuts[i]), point)
            istore(drawn + part * INTS_WIDTH, cell)
        for i in range(min(jobs, <int64_t> LANES)):
            x[cells[drawn[i]]] += 1
        jobs -= LANES


@cython.final
cdef class Refresh:
    """Redraws where the jobs are, so that a long queue forgets its length at once.

    A single server with m jobs has the weight m! prod D^n / n!, and m! = integral u^m e^-u du.
    Given each station's u, a closed chain's jobs are multinomial and an open one's Poisson. Given
    the jobs, u is gamma. With the jobs summed out, and v = (1 - open load) u, the density is
        exp(-sum_k v_k) prod_r (Z_r + sum_k E_rk v_k)^N_r,  E = D / (1 - open load),
    which is McKenna and Mitra's integrand. It is sampled by Hamiltonian Monte Carlo in the plane
    coordinates v = (a^2 + b^2) / 2, in which its curvature is of the order of 1 for every model.

    A station of s servers first holds s - 1 jobs at random. The rest then have the weight of a
    single server that is s times as fast. With fewer jobs it is left as it is.
    """

    cdef const int64_t[::1] first, target
    cdef const double[::1] servers, demand, slack, population, step
    cdef const double[:, ::1] closed_demand
    cdef double[:, ::1] weights, space
    cdef double[::1] delay, free, held, rising
    cdef double *factor  # by station: what multiplies its demands
    cdef Generator *g
    cdef int64_t size, stations, width, steps

    def __init__(self, dict cells, dict law):
        self.first, self.target, self.servers = cells["first"], cells["target"], cells["servers"]
        self.demand, self.closed_demand = law["demand"], law["closed_demand"]
        self.slack, self.population = law["slack"], law["population"]
        self.steps, self.step = law["steps"], law["step"]
        self.size, self.stations = self.demand.shape[0], self.slack.shape[0]
        self.width = self.step.shape[0]
        self.weights = np.zeros((self.population.shape[0], self.width))
        self.space = np.zeros((8, self.width))
        self.delay, self.free = law["delay"].copy(), law["population"].copy()
        self.held, self.rising = np.empty(self.size), np.empty(self.size)
        self.factor = &self.space[7, 0]

    def run(self, dict state, int64_t times):
        """Refresh each row of x so many times."""
        cdef uint64_t[::1] generator = state["generator"]
        cdef double[:, ::1] x = state["x"]
        cdef int64_t row, _time
        self.g = <Generator *> &generator[0]
        with nogil:
            for row in range(x.shape[0]):
                for _time in range(times):
                    self.lift(&x[row, 0])
                    self.glide()
                    self.place(&x[row, 0])

    cdef void lift(self, double *x) noexcept nogil:
        """Take the jobs that may move out of x, and draw v given them."""
        cdef int64_t k, r, cell, move, _job
        cdef double jobs, point, holds
        for k in range(self.stations):
            jobs, cell = 0, k
            holds = self.servers[k] - 1 if self.servers[k] < INFINITY else 0
            while cell < self.size:
                jobs, self.held[cell] = jobs + x[cell], 0
                cell += self.stations
            self.factor[k] = jobs >= holds
            for _job in range(<int64_t> min(holds, jobs)):
                point, cell = to_index(next_word(self.g), <uint64_t> jobs), k
                while point >= x[cell]:
                    point, cell = point - x[cell], cell + self.stations
                x[cell], self.held[cell], jobs = x[cell] - 1, self.held[cell] + 1, jobs - 1
            if self.factor[k] and self.servers[k] < INFINITY:
                self.space[0, k] = next_gamma(self.g, jobs + 1) * self.slack[k]
            else:  # this v touches nothing, and its density is exp(-v)
                self.space[0, k] = next_gamma(self.g, 1)
        for r in range(self.population.shape[0]):
            self.free[r] = 0
            if self.population[r]:
                for move in range(self.first[r], self.first[r + 1]):
                    self.free[r] += x[self.target[move]]
                for k in range(self.stations):
                    self.weights[r, k] = self.closed_demand[r, k] * self.factor[k]

    cdef double pull(self, const double *v, double *force, bint valued) noexcept nogil:
        """`force` gets the slope in v of the log density, which is returned if `valued`."""
        cdef int64_t r, k
        cdef double total, value = 0
        cdef const double *row
        cdef vec flow, part
        for k in range(self.width // WIDTH):
            vstore(force + k * WIDTH, vsplat(-1))
        for r in range(self.free.shape[0]):
            if self.free[r]:
                row = &self.weights[r, 0]
                total = self.delay[r] + dot(row, v, self.width)
                flow = vsplat(self.free[r] / total)
                for k in range(self.width // WIDTH):
                    part = flow * vload(row + k * WIDTH)
                    vstore(force + k * WIDTH, vload(force + k * WIDTH) + part)
                if valued:
                    value += self.free[r] * own_log(total)
        if valued:
            for k in range(self.stations):
                value -= v[k]
        return value

    cdef void glide(self) noexcept nogil:
        """One trajectory of leapfrog steps, and Metropolis's test of its end."""
        cdef int64_t k, n, width = self.width
        cdef int64_t steps = self.steps - to_index(next_word(self.g), self.steps // 2 + 1)
        cdef double *v = &self.space[0, 0]
        cdef double *trial = v + width
        cdef double *force = v + 2 * width
        cdef double *place = v + 3 * width  # a, then b
        cdef double *momentum = v + 5 * width
        cdef double gain = -self.pull(v, force, True)
        cdef vec kick, push, a, b, along, across, drift
        if steps == 0:
            return
        for k in range(self.stations):
            place[k], place[width + k] = sqrt(2 * v[k]), 0
            momentum[k], momentum[width + k] = next_normal(self.g), next_normal(self.g)
        gain += dot(momentum, momentum, 2 * width) / 2
        for n in range(steps + 1):
            kick = vsplat(1 if 0 < n < steps else 0.5)
            for k in range(width // WIDTH):
                drift = vload(&self.step[k * WIDTH])
                push = kick * drift * vload(force + k * WIDTH)
                a, b = vload(place + k * WIDTH), vload(place + width + k * WIDTH)
                along = vload(momentum + k * WIDTH) + push * a
                across = vload(momentum + width + k * WIDTH) + push * b
                vstore(momentum + k * WIDTH, along)
                vstore(momentum + width + k * WIDTH, across)
                if n < steps:
                    a, b = a + drift * along, b + drift * across
                    vstore(place + k * WIDTH, a)
                    vstore(place + width + k * WIDTH, b)
                    vstore(trial + k * WIDTH, (a * a + b * b) * vsplat(0.5))
            if n < steps:
                gain += self.pull(trial, force, n == steps - 1)
        gain -= dot(momentum, momentum, 2 * width) / 2
        if own_log(next_uniform(self.g)) < gain:
            for k in range(self.stations):
                v[k] = trial[k]

    cdef void place(self, double *x) noexcept nogil:
        cdef int64_t k, r, cell, move, low, high
        cdef double total
        for k in range(self.stations):
            if self.servers[k] < INFINITY:
                self.factor[k] *= self.space[0, k] / (self.slack[k] * self.servers[k])
        for cell in range(self.size):
            x[cell] = self.held[cell]
        for r in range(self.population.shape[0]):
            low, high, total = self.first[r], self.first[r + 1] - (self.population[r] == 0), 0
            for move in range(low, high):
                cell = self.target[move]
                self.rising[move - low] = self.demand[cell] * self.factor[cell % self.stations]
                if self.population[r]:
                    total = self.rising[move - low] = total + self.rising[move - low]
                else:
                    x[cell] += next_poisson(self.g, self.rising[move - low])
            self.scatter(x, &self.target[low], high - low, self.free[r])

    cdef void scatter(
        self, double *x, const int64_t *cells, int64_t count, double jobs
    ) noexcept nogil:
        """Add a multinomial draw. Poisson numbers, if their sum fits, place most of many jobs."""
        cdef const double *rising = &self.rising[0]
        cdef double *drawn = &self.held[0]
        cdef double scale, total
        cdef int64_t i
        while jobs > 8 * count + 16:  # chosen: a Poisson draw costs about as much as 8 jobs
            scale, total = (jobs - 2 * sqrt(jobs)) / rising[count - 1], 0
            for i in range(count):
                drawn[i] = next_poisson(self.g, scale * (rising[i] - (rising[i - 1] if i else 0)))
                total += drawn[i]
            if total <= jobs:
                jobs -= total
                for i in range(count):
                    x[cells[i]] += drawn[i]
        if jobs >= LANES and count <= FEW:
            scatter_few(self.g, x, cells, rising, count, <int64_t> jobs)
            return
        for i in range(<int64_t> jobs):
            total = next_uniform(self.g) * rising[count - 1]
            x[cells[first_above(rising, 0, count - 1, total)]] += 1
