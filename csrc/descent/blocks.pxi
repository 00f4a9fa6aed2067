# Scaled gradient projection with the Armijo rule, the four block modes and the standby test.

cdef extern from "pairs.h" nogil:
    void eigen_pair(const double* matrix, double* values, double* vectors)
    void box_minimum_pair(
        const double* r, const double* B, const double* low, const double* high, double* d
    )

cdef extern from * nogil:
    """
    #define take_number(counter) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED)
    """
    Py_ssize_t take_number(Py_ssize_t* counter)

cdef enum Mode:
    CYCLIC, RANDOM, JACOBI, SOUTHWELL

cdef enum Scaling:
    NEWTON, DIAGONAL, IDENTITY

MODES = {"cyclic": CYCLIC, "random": RANDOM, "jacobi": JACOBI, "southwell": SOUTHWELL}
SCALINGS = {"newton": NEWTON, "diagonal": DIAGONAL, "identity": IDENTITY}

cdef enum:
    TRIALS = 40  # chosen: halvings of a step, down to 1e-12 of its length
    EVERY_BLOCK = -1
    # Chosen. Fewer blocks take under a millisecond, too little to wake a thread for. More are cut
    # into parts of some 50 microseconds. These two fix the order of each sum, and so the bits.
    UNSHARED = 8192
    PART = 512
    CACHE_LINE = 16  # doubles; so many lie between two threads' scratch

MOST_UNSHARED = UNSHARED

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


cdef struct Block:  # the one that a thread has in hand
    double* gradient
    double* matrix  # its Hessian, and then its scaling
    double* spread  # the covariance of its gradient
    double* values  # eigenvalues, rising
    double* vectors  # eigenvectors, one a row
    double* move
    double* pull  # the gradient times the step length
    double* low  # the bounds on the move
    double* high
    Py_ssize_t* loose  # its variables that no bound holds
    double* room  # for the model


# Work on the blocks from `begin` to `end`, which may run beside the same work on other blocks.
ctypedef double (*Task)(Blocks, Block*, Py_ssize_t, Py_ssize_t) except? -1 nogil


cdef class Blocks:
    """The method. A model supplies the five functions that come first.

    _method/blocks.py defines the records `rule` and `iterate`. Between moves, `trial` equals `y`.
    Each thread gets `room` numbers of scratch for the model.
    """

    cdef double[::1] y, trial, moves, scores, sums_of_parts
    cdef double[:, ::1] scratch
    cdef const double[::1] lower, upper, thresholds
    cdef const Py_ssize_t[::1] starts, widths, colours
    cdef Py_ssize_t[::1] order
    cdef int64_t[::1] updates
    cdef uint64_t[::1] generator
    cdef int64_t samples
    cdef Mode mode
    cdef Scaling scaling
    cdef bint standby
    cdef double damping  # of Jacobi's step
    cdef object box_minimum, team
    cdef Py_ssize_t widest
    cdef Block own  # the calling thread's
    # What the threads are sharing:
    cdef Task task
    cdef Py_ssize_t begin, end, parts
    cdef Py_ssize_t[:, ::1] taken  # so many parts of each thread's range, in column 0

    def __init__(self, rule, iterate, room=0):
        y, starts = iterate.y, iterate.starts
        self.y, self.updates, self.generator = y, iterate.updates, iterate.generator
        self.starts, self.widths, self.widest = starts, iterate.widths, iterate.widths.max()
        self.lower, self.upper = iterate.lower, iterate.upper
        self.mode, self.scaling = MODES[rule.mode], SCALINGS[rule.scaling]
        self.thresholds, self.box_minimum, self.team = rule.thresholds, rule.box_minimum, rule.team
        self.order, self.colours = rule.order.copy(), rule.colours
        self.standby = self.thresholds[1] > 0
        self.trial, self.moves, self.scores = y.copy(), np.zeros_like(y), np.zeros(len(starts))
        self.sums_of_parts = np.zeros(len(starts) // PART + 1)
        numbers = self.widest * (7 + 3 * self.widest) + room + CACHE_LINE
        self.scratch = np.zeros((rule.team.threads, numbers))
        self.taken = np.zeros((rule.team.threads, CACHE_LINE), np.intp)
        self.own = self.block_of(0)

    cdef int derivatives(self, Block* block, Py_ssize_t i, bint curvature) except -1 nogil:
        """Set `gradient` for block i, and with `curvature` its Hessian in `matrix`."""
        return 0

    cdef int covariance(self, Block* block, Py_ssize_t i) except -1 nogil:
        """Set `spread` to the covariance over the samples of block i's gradient."""
        return 0

    cdef double decrease(self, Py_ssize_t i) except? -1 nogil:
        """f(y) - f(y with block i from `trial`), plus an allowance for rounding."""
        return NAN

    cdef double whole_decrease(self) except? -1 nogil:
        """f(y) - f(trial), plus an allowance for rounding."""
        return self.decrease(EVERY_BLOCK)

    cdef void moved(self, Py_ssize_t i) noexcept nogil:
        """The trial point that was last judged, for block i or EVERY_BLOCK, has become y."""

    cdef Block block_of(self, Py_ssize_t thread) noexcept nogil:
        cdef double* at = &self.scratch[thread, 0]
        cdef Py_ssize_t n = self.widest
        return Block(
            gradient=at, values=at + n, move=at + 2 * n, pull=at + 3 * n, low=at + 4 * n,
            high=at + 5 * n, loose=<Py_ssize_t*>(at + 6 * n), matrix=at + 7 * n,
            spread=at + n * (7 + n), vectors=at + n * (7 + 2 * n), room=at + n * (7 + 3 * n),
        )

    cdef double share_out(self, Task task, Py_ssize_t begin, Py_ssize_t end) except? -1 nogil:
        """Run a task on the team's threads, and return the sum over its parts, in their order."""
        cdef Py_ssize_t part, thread
        cdef double total = 0
        if end - begin <= UNSHARED:
            return task(self, &self.own, begin, end)
        self.task, self.begin, self.end = task, begin, end
        self.parts = (end - begin - 1) // PART + 1
        for thread in range(self.taken.shape[0]):
            self.taken[thread, 0] = 0
        with gil:
            self.team.together(self.take_parts)
        for part in range(self.parts):
            total += self.sums_of_parts[part]
        return total

    def take_parts(self, Py_ssize_t thread):
        """One thread's work in `share_out`: the parts of its own range, whose data then stay in
        its cache from task to task, and after them what the others have left."""
        cdef Block block = self.block_of(thread)
        cdef Py_ssize_t turn, owner, part, first, threads = self.taken.shape[0]
        with nogil:
            for turn in range(threads):
                owner = (thread + turn) % threads
                while True:
                    part = self.parts * owner // threads + take_number(&self.taken[owner, 0])
                    if part >= self.parts * (owner + 1) // threads:
                        break
                    first = self.begin + part * PART
                    self.sums_of_parts[part] = self.task(
                        self, &block, first, min(first + PART, self.end)
                    )

    cdef int eigen(self, Block* block, Py_ssize_t n, const double* matrix) except -1 nogil:
        if n == 1:
            block.values[0], block.vectors[0] = matrix[0], 1
        elif n == 2:
            eigen_pair(matrix, block.values, block.vectors)
        else:
            with gil:
                values, vectors = np.linalg.eigh(view(matrix, n * n).reshape(n, n))
                fill(block.values, values)
                fill(block.vectors, vectors.T)
        return 0

    cdef int scale(self, Block* block, Py_ssize_t n) except -1 nogil:
        """Turn the Hessian in `matrix` into the scaling."""
        cdef double* matrix = block.matrix
        cdef Py_ssize_t a, b, k
        cdef double change
        if self.scaling != NEWTON or n == 1:
            for a in range(n):
                change = clip(matrix[a * n + a], FLATTEST, STEEPEST)
                for b in range(n):
                    matrix[a * n + b] = 0
                matrix[a * n + a] = 1 if self.scaling == IDENTITY else change
            return 0
        self.eigen(block, n, matrix)
        if FLATTEST <= block.values[0] and block.values[n - 1] <= STEEPEST:
            return 0
        for a in range(n * n):
            matrix[a] = 0
        for k in range(n):
            change = clip(block.values[k], FLATTEST, STEEPEST)
            for a in range(n):
                for b in range(n):
                    matrix[a * n + b] += (
                        change * block.vectors[k * n + a] * block.vectors[k * n + b]
                    )
        return 0

    cdef double propose(self, Block* block, Py_ssize_t i, double length) except? -1 nogil:
        """Set `move` to the minimiser d of r'd + d'Bd / (2 length) in the box; return d'Bd."""
        cdef Py_ssize_t n = self.widths[i], at = self.starts[i], a, b
        cdef double size = 0
        for a in range(n):
            block.pull[a] = length * block.gradient[a]
            block.low[a] = self.lower[at + a] - self.y[at + a]
            block.high[a] = self.upper[at + a] - self.y[at + a]
        if self.scaling != NEWTON or n == 1:
            for a in range(n):
                block.move[a] = clip(
                    -block.pull[a] / block.matrix[a * n + a], block.low[a], block.high[a]
                )
        elif n == 2:
            box_minimum_pair(block.pull, block.matrix, block.low, block.high, block.move)
        else:
            with gil:
                fill(block.move, self.box_minimum(
                    view(block.pull, n), view(block.matrix, n * n).reshape(n, n),
                    view(block.low, n), view(block.high, n),
                ))
        for a in range(n):
            for b in range(n):
                size += block.move[a] * block.matrix[a * n + b] * block.move[b]
        return size

    cdef inline void place(self, Py_ssize_t j, double move) noexcept nogil:
        """Move a variable of the trial point, landing exactly on a bound that it reaches."""
        if move <= self.lower[j] - self.y[j]:
            self.trial[j] = self.lower[j]
        elif move >= self.upper[j] - self.y[j]:
            self.trial[j] = self.upper[j]
        else:
            self.trial[j] = clip(self.y[j] + move, self.lower[j], self.upper[j])

    cdef double armijo(self, Block* block, Py_ssize_t i, bint apply) except? -1 nogil:
        """The Armijo rule on block i. Leaves the step in `move`, and returns what it promises."""
        cdef Py_ssize_t n = self.widths[i], at = self.starts[i], a, _trial
        cdef double length = 1, promise = 0
        self.updates[i] += 1
        for _trial in range(TRIALS):
            promise = self.propose(block, i, length) / length
            for a in range(n):
                self.place(at + a, block.move[a])
            if promise > 0 and self.decrease(i) >= SUFFICIENT * promise:
                break
            length /= 2
            if not promise > 0 or _trial == TRIALS - 1:
                promise = 0
                for a in range(n):
                    block.move[a] = 0
                break
        if apply and promise > 0:
            for a in range(at, at + n):
                self.y[a] = self.trial[a]
            self.moved(i)
        else:
            for a in range(at, at + n):
                self.trial[a] = self.y[a]
        return promise

    cdef int resting(self, Block* block, Py_ssize_t i) except -1 nogil:
        """The standby test: whether block i's gradient r is no more than its sampling noise.

        That is, whether samples r' inverse(S) r, with S its covariance, is below the chi-square
        quantile. Variables that are pressed against a bound don't count.
        """
        cdef Py_ssize_t n = self.widths[i], at = self.starts[i], count = 0, rank = 0, a, b
        cdef double along, whole = 0, outside = 0, statistic = 0
        for a in range(n):
            if not (
                (self.y[at + a] <= self.lower[at + a] and block.gradient[a] >= 0)
                or (self.y[at + a] >= self.upper[at + a] and block.gradient[a] <= 0)
            ):
                block.loose[count] = a
                count += 1
        if count == 0:
            return True
        self.covariance(block, i)
        for a in range(count):
            for b in range(count):
                block.spread[a * count + b] = block.spread[block.loose[a] * n + block.loose[b]]
        self.eigen(block, count, block.spread)
        for a in range(count):
            along = 0
            for b in range(count):
                along += block.vectors[a * count + b] * block.gradient[block.loose[b]]
            whole += along * along
            if block.values[a] > max(NOISELESS_SHARE * block.values[count - 1], NOISELESS):
                statistic += along * along / block.values[a]
                rank += 1
            else:
                outside += along * along
        return (
            outside <= NOISELESS_SIGNAL * whole
            and self.samples * statistic <= self.thresholds[rank]
        )

    cdef int prepare(self, Block* block, Py_ssize_t i) except -1 nogil:
        """Whether block i is to move; if so, its gradient and scaling are ready."""
        self.derivatives(block, i, self.scaling != IDENTITY)
        if self.standby and self.samples > 1 and self.resting(block, i):
            return False
        self.scale(block, self.widths[i])
        return True

    cdef double move_each(self, Block* block, Py_ssize_t begin, Py_ssize_t end) except? -1 nogil:
        cdef Py_ssize_t k
        for k in range(begin, end):
            if self.prepare(block, self.order[k]):
                self.armijo(block, self.order[k], True)
        return 0

    cdef double plan_each(self, Block* block, Py_ssize_t begin, Py_ssize_t end) except? -1 nogil:
        """Set `moves` to each block's own step from y, and return what they promise."""
        cdef Py_ssize_t i, a
        cdef double promise = 0
        cdef bint awake
        for i in range(begin, end):
            awake = self.prepare(block, i)
            if awake:
                promise += self.armijo(block, i, False)
            for a in range(self.widths[i]):
                self.moves[self.starts[i] + a] = block.move[a] if awake else 0
        return promise

    cdef double place_each(self, Block* _block, Py_ssize_t begin, Py_ssize_t end) except? -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.starts[begin], self.starts[end - 1] + self.widths[end - 1]):
            self.place(j, self.damping * self.moves[j])
        return 0

    cdef double score_each(self, Block* block, Py_ssize_t begin, Py_ssize_t end) except? -1 nogil:
        """Set `scores` to the decrease that each block's quadratic model promises."""
        cdef Py_ssize_t i, a
        cdef double score
        for i in range(begin, end):
            score = 0
            if self.prepare(block, i):
                score = -self.propose(block, i, 1) / 2
                for a in range(self.widths[i]):
                    score -= block.gradient[a] * block.move[a]
            self.scores[i] = score
        return 0

    cdef int gauss_seidel(self) except -1 nogil:
        """Each block in turn. Those of one colour share no term, so they can move at once."""
        cdef Py_ssize_t k
        for k in range(self.colours.shape[0] - 1):
            self.share_out(self.move_each, self.colours[k], self.colours[k + 1])
        return 0

    cdef int shuffled_sweep(self) except -1 nogil:
        """Each block in turn, after a Fisher-Yates shuffle."""
        cdef Py_ssize_t i, j
        for i in range(self.order.shape[0]):
            j = to_index(next_word(<Generator*>&self.generator[0]), i + 1)
            self.order[i] = self.order[j]
            self.order[j] = i
        self.move_each(&self.own, 0, self.order.shape[0])
        return 0

    cdef int jacobi(self) except -1 nogil:
        """Jacobi's step, damped by a search: undamped, it can diverge."""
        cdef Py_ssize_t _trial, count = self.starts.shape[0]
        cdef size_t size = self.y.shape[0] * sizeof(double)
        cdef double promise = self.share_out(self.plan_each, 0, count)
        self.damping = 1
        for _trial in range(TRIALS if promise > 0 else 0):
            self.share_out(self.place_each, 0, count)
            if self.whole_decrease() >= SUFFICIENT * self.damping * promise:
                memcpy(&self.y[0], &self.trial[0], size)
                self.moved(EVERY_BLOCK)
                return 0
            self.damping /= 2
        memcpy(&self.trial[0], &self.y[0], size)
        return 0

    cdef int gauss_southwell(self) except -1 nogil:
        """Only the block whose quadratic model promises most."""
        cdef Py_ssize_t i, best = -1
        cdef double highest = 0
        self.share_out(self.score_each, 0, self.starts.shape[0])
        for i in range(self.starts.shape[0]):
            if self.scores[i] > highest:
                best, highest = i, self.scores[i]
        if best >= 0 and self.prepare(&self.own, best):
            self.armijo(&self.own, best, True)
        return 0

    cdef int step(self) except -1 nogil:
        if self.mode == JACOBI:
            return self.jacobi()
        if self.mode == SOUTHWELL:
            return self.gauss_southwell()
        return self.shuffled_sweep() if self.mode == RANDOM else self.gauss_seidel()
