# Scaled gradient projection with the Armijo rule, the four block modes and the standby test.

cdef extern from "pairs.h" nogil:
    void eigen_pair(const double* matrix, double* values, double* vectors)
    void box_minimum_pair(
        const double* r, const double* B, const double* low, const double* high, double* d
    )

cdef enum Mode:
    CYCLIC, RANDOM, JACOBI, SOUTHWELL

cdef enum Scaling:
    NEWTON, DIAGONAL, IDENTITY

MODES = {"cyclic": CYCLIC, "random": RANDOM, "jacobi": JACOBI, "southwell": SOUTHWELL}
SCALINGS = {"newton": NEWTON, "diagonal": DIAGONAL, "identity": IDENTITY}

cdef enum:
    TRIALS = 40  # chosen: halvings of a step, down to 1e-12 of its length
    EVERY_BLOCK = -1

# The paper leaves all of these open, so they are chosen values.
cdef double SUFFICIENT = 0.1  # Armijo's share of the promised decrease; Newton's step needs < 1/2
cdef double FLATTEST = 1e-3, STEEPEST = 1e6  # keep the scaling bounded and positive definite
# In the standby test, a direction is free of noise if its variance is below either of these.
cdef double NOISELESS_SHARE = 1e-10  # of the largest variance
cdef double NOISELESS = 1e-14
cdef double NOISELESS_SIGNAL = 1e-16  # a larger share of the squared gradient there wakes the block


cdef object view(const double* values, Py_ssize_t size):
    return np.asarray(<double[:size]><double*>values)


cdef int fill(double* out, values) except -1:
    view(out, values.size)[:] = values.ravel()
    return 0


cdef class Blocks:
    """The method. A model supplies the four functions that come first.

    _method/blocks.py defines the records `rule` and `iterate`. Between moves, `trial` equals `y`.
    """

    cdef double[::1] y, trial, moves, scratch
    cdef const double[::1] lower, upper, thresholds
    cdef const Py_ssize_t[::1] starts, widths
    cdef Py_ssize_t[::1] order, loose
    cdef int64_t[::1] updates
    cdef uint64_t[::1] generator
    cdef int64_t samples
    cdef Mode mode
    cdef Scaling scaling
    cdef bint standby
    cdef object box_minimum
    # For the block in hand, all within `scratch`:
    cdef double* gradient
    cdef double* matrix  # its Hessian, and then its scaling
    cdef double* spread  # the covariance of its gradient
    cdef double* values  # eigenvalues, rising
    cdef double* vectors  # eigenvectors, one a row
    cdef double* move
    cdef double* pull  # the gradient times the step length
    cdef double* low  # the bounds on the move
    cdef double* high

    def __init__(self, rule, iterate):
        y, starts = iterate.y, iterate.starts
        cdef Py_ssize_t widest = iterate.widths.max()
        self.y, self.updates, self.generator = y, iterate.updates, iterate.generator
        self.starts, self.widths = starts, iterate.widths
        self.lower, self.upper = iterate.lower, iterate.upper
        self.mode, self.scaling = MODES[rule.mode], SCALINGS[rule.scaling]
        self.thresholds, self.box_minimum = rule.thresholds, rule.box_minimum
        self.standby = self.thresholds[1] > 0
        self.trial, self.moves = y.copy(), np.zeros_like(y)
        self.order, self.loose = np.zeros_like(starts), np.zeros(widest, np.intp)
        self.scratch = np.zeros(widest * (6 + 3 * widest))
        self.gradient = &self.scratch[0]
        self.values, self.move = self.gradient + widest, self.gradient + 2 * widest
        self.pull, self.low = self.gradient + 3 * widest, self.gradient + 4 * widest
        self.high, self.matrix = self.gradient + 5 * widest, self.gradient + 6 * widest
        self.spread = self.matrix + widest * widest
        self.vectors = self.spread + widest * widest

    cdef int derivatives(self, Py_ssize_t i, bint curvature) except -1 nogil:
        """Set `gradient` for block i, and with `curvature` its Hessian in `matrix`."""
        return 0

    cdef int covariance(self, Py_ssize_t i) except -1 nogil:
        """Set `spread` to the covariance over the samples of block i's gradient."""
        return 0

    cdef double decrease(self, Py_ssize_t i) except? -1 nogil:
        """f(y) - f(trial) plus an allowance for rounding, where only block i, or all, differ."""
        return NAN

    cdef void moved(self, Py_ssize_t i) noexcept nogil:
        """The point last given to `decrease` has become y."""

    cdef int eigen(self, Py_ssize_t n, const double* matrix) except -1 nogil:
        if n == 1:
            self.values[0], self.vectors[0] = matrix[0], 1
        elif n == 2:
            eigen_pair(matrix, self.values, self.vectors)
        else:
            with gil:
                values, vectors = np.linalg.eigh(view(matrix, n * n).reshape(n, n))
                fill(self.values, values)
                fill(self.vectors, vectors.T)
        return 0

    cdef int scale(self, Py_ssize_t n) except -1 nogil:
        """Turn the Hessian in `matrix` into the scaling."""
        cdef double* matrix = self.matrix
        cdef Py_ssize_t a, b, k
        cdef double change
        if self.scaling != NEWTON or n == 1:
            for a in range(n):
                change = clip(matrix[a * n + a], FLATTEST, STEEPEST)
                for b in range(n):
                    matrix[a * n + b] = 0
                matrix[a * n + a] = 1 if self.scaling == IDENTITY else change
            return 0
        self.eigen(n, matrix)
        if FLATTEST <= self.values[0] and self.values[n - 1] <= STEEPEST:
            return 0
        for a in range(n * n):
            matrix[a] = 0
        for k in range(n):
            change = clip(self.values[k], FLATTEST, STEEPEST)
            for a in range(n):
                for b in range(n):
                    matrix[a * n + b] += change * self.vectors[k * n + a] * self.vectors[k * n + b]
        return 0

    cdef double propose(self, Py_ssize_t i, double length) except? -1 nogil:
        """Set `move` to the minimiser d of r'd + d'Bd / (2 length) in the box; return d'Bd."""
        cdef Py_ssize_t n = self.widths[i], at = self.starts[i], a, b
        cdef double size = 0
        for a in range(n):
            self.pull[a] = length * self.gradient[a]
            self.low[a] = self.lower[at + a] - self.y[at + a]
            self.high[a] = self.upper[at + a] - self.y[at + a]
        if self.scaling != NEWTON or n == 1:
            for a in range(n):
                self.move[a] = clip(
                    -self.pull[a] / self.matrix[a * n + a], self.low[a], self.high[a]
                )
        elif n == 2:
            box_minimum_pair(self.pull, self.matrix, self.low, self.high, self.move)
        else:
            with gil:
                fill(self.move, self.box_minimum(
                    view(self.pull, n), view(self.matrix, n * n).reshape(n, n),
                    view(self.low, n), view(self.high, n),
                ))
        for a in range(n):
            for b in range(n):
                size += self.move[a] * self.matrix[a * n + b] * self.move[b]
        return size

    cdef inline void place(self, Py_ssize_t j, double move) noexcept nogil:
        """Move a variable of the trial point, landing exactly on a bound that it reaches."""
        if move <= self.lower[j] - self.y[j]:
            self.trial[j] = self.lower[j]
        elif move >= self.upper[j] - self.y[j]:
            self.trial[j] = self.upper[j]
        else:
            self.trial[j] = clip(self.y[j] + move, self.lower[j], self.upper[j])

    cdef double armijo(self, Py_ssize_t i, bint apply) except? -1 nogil:
        """The Armijo rule on block i. Leaves the step in `move`, and returns what it promises."""
        cdef Py_ssize_t n = self.widths[i], at = self.starts[i], a, _trial
        cdef double length = 1, promise = 0
        self.updates[i] += 1
        for _trial in range(TRIALS):
            promise = self.propose(i, length) / length
            for a in range(n):
                self.place(at + a, self.move[a])
            if promise > 0 and self.decrease(i) >= SUFFICIENT * promise:
                break
            length /= 2
            if not promise > 0 or _trial == TRIALS - 1:
                promise = 0
                for a in range(n):
                    self.move[a] = 0
                break
        if apply and promise > 0:
            for a in range(at, at + n):
                self.y[a] = self.trial[a]
            self.moved(i)
        else:
            for a in range(at, at + n):
                self.trial[a] = self.y[a]
        return promise

    cdef int resting(self, Py_ssize_t i) except -1 nogil:
        """The standby test: whether block i's gradient r is no more than its sampling noise.

        That is, whether samples r' inverse(S) r, with S its covariance, is below the chi-square
        quantile. Variables that are pressed against a bound don't count.
        """
        cdef Py_ssize_t n = self.widths[i], at = self.starts[i], count = 0, rank = 0, a, b
        cdef double along, whole = 0, outside = 0, statistic = 0
        for a in range(n):
            if not (
                (self.y[at + a] <= self.lower[at + a] and self.gradient[a] >= 0)
                or (self.y[at + a] >= self.upper[at + a] and self.gradient[a] <= 0)
            ):
                self.loose[count] = a
                count += 1
        if count == 0:
            return True
        self.covariance(i)
        for a in range(count):
            for b in range(count):
                self.spread[a * count + b] = self.spread[self.loose[a] * n + self.loose[b]]
        self.eigen(count, self.spread)
        for a in range(count):
            along = 0
            for b in range(count):
                along += self.vectors[a * count + b] * self.gradient[self.loose[b]]
            whole += along * along
            if self.values[a] > max(NOISELESS_SHARE * self.values[count - 1], NOISELESS):
                statistic += along * along / self.values[a]
                rank += 1
            else:
                outside += along * along
        return (
            outside <= NOISELESS_SIGNAL * whole
            and self.samples * statistic <= self.thresholds[rank]
        )

    cdef int prepare(self, Py_ssize_t i) except -1 nogil:
        """Whether block i is to move; if so, its gradient and scaling are ready."""
        self.derivatives(i, self.scaling != IDENTITY)
        if self.standby and self.samples > 1 and self.resting(i):
            return False
        self.scale(self.widths[i])
        return True

    cdef int gauss_seidel(self) except -1 nogil:
        """Each block in turn; the random order is a Fisher-Yates shuffle."""
        cdef Py_ssize_t i, j
        for i in range(self.order.shape[0]):
            j = i
            if self.mode == RANDOM:
                j = to_index(next_word(<Generator*>&self.generator[0]), i + 1)
            self.order[i] = self.order[j]
            self.order[j] = i
        for i in range(self.order.shape[0]):
            if self.prepare(self.order[i]):
                self.armijo(self.order[i], True)
        return 0

    cdef int jacobi(self) except -1 nogil:
        """Jacobi's step, damped by a search: undamped, it can diverge."""
        cdef Py_ssize_t i, a, _trial
        cdef double promise = 0, share = 1
        self.moves[:] = 0
        for i in range(self.starts.shape[0]):
            if self.prepare(i):
                promise += self.armijo(i, False)
                for a in range(self.widths[i]):
                    self.moves[self.starts[i] + a] = self.move[a]
        for _trial in range(TRIALS if promise > 0 else 0):
            for a in range(self.y.shape[0]):
                self.place(a, share * self.moves[a])
            if self.decrease(EVERY_BLOCK) >= SUFFICIENT * share * promise:
                for a in range(self.y.shape[0]):
                    self.y[a] = self.trial[a]
                self.moved(EVERY_BLOCK)
                return 0
            share /= 2
        for a in range(self.y.shape[0]):
            self.trial[a] = self.y[a]
        return 0

    cdef int gauss_southwell(self) except -1 nogil:
        """Only the block whose quadratic model promises most."""
        cdef Py_ssize_t i, a, best = -1
        cdef double score, highest = 0
        for i in range(self.starts.shape[0]):
            if self.prepare(i):
                score = -self.propose(i, 1) / 2
                for a in range(self.widths[i]):
                    score -= self.gradient[a] * self.move[a]
                if score > highest:
                    best, highest = i, score
        if best >= 0 and self.prepare(best):
            self.armijo(best, True)
        return 0

    cdef int step(self) except -1 nogil:
        if self.mode == JACOBI:
            return self.jacobi()
        if self.mode == SOUTHWELL:
            return self.gauss_southwell()
        return self.gauss_seidel()
