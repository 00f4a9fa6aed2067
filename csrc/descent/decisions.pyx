"""The best decision for each row at given prices: projected Newton's method on a box.

Rows are solved a batch at a time. The tape evaluates every unfinished row's trial point in vector
lanes, and each row then takes its own step. A row's answer depends on no other row.
"""

import numpy as np

cimport cython
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport NAN, fabs, isfinite, sqrt

from program cimport Program, Rows, program_of, rows_of, some_rows
from projection cimport clip

cdef enum:  # all chosen values
    BATCH = 128  # rows
    EVALUATIONS = 300  # for one row at one smoothing
    # Kinks are rounded off over a width that starts at 1 and shrinks tenfold so many times.
    SMOOTHINGS = 8

cdef double SHRINK = 0.1
# All are chosen values too. The next three are shares of the size of the Lagrangian's terms.
cdef double PRECISE = 1e-14  # a promised decrease so small leaves one last step
cdef double ACCEPTABLE = 1e-9  # where rounding stops the method sooner
cdef double ROUNDING = 1e-12  # allowed in the tests of convexity
cdef double TINY_STEP = 1e-10  # of a variable, or of LEAST_SIZE of its typical size
cdef double LEAST_SIZE = 1e-6
cdef double FLAT_STEP = 1e3  # the longest step where the cost is flat, over a variable's size
cdef double ENDLESS = 1e60  # a variable so far above its typical size has no best value
cdef double ARMIJO = 1e-4  # the share of the promised decrease that a step must deliver
cdef double SHORTEST = 0.1, LONGEST = 0.5  # the limits of the factor that shortens a step
cdef double TO_BOUNDARY = 0.9  # the first such factor after a point that can't be used
cdef double LEAST_PIVOT = 1e-14  # of its diagonal entry


cdef enum Outcome:
    GOING, SOLVED, FAILED


cdef struct Search:  # of one row; its trial point is x + length * step
    double* x
    double* step
    double* earlier  # its answer at the smoothing before
    double value  # at x, or NaN while x is a start that has not been accepted
    double slope  # along the step
    double size  # of the Lagrangian's terms at x, with those that its curvature implies
    double length
    double smoothing
    int level, start, evaluations


cdef struct Door:
    Program program
    void* solver


@cython.final
cdef class Solver:
    """For one thread at a time. _allocation/lagrangian.py defines the record and its tapes.

    As a machine, it gives the mean of the dual and of its gradient.
    """

    cdef object machines
    cdef Program* inner
    cdef Program* final
    cdef const double[::1] lower, upper, typical
    cdef const double[:, ::1] starts
    cdef Py_ssize_t n, m, width, entries
    cdef bint diagonal, kinked
    cdef double[::1] table, results, vectors, scratch
    cdef Py_ssize_t[::1] free
    cdef Search searches[BATCH]
    cdef Py_ssize_t count  # the rows that `results` holds
    cdef Door door
    cdef readonly object capsule

    def __init__(self, tapes):
        self.machines = tapes.inner.machine(), tapes.final.machine()
        self.inner, self.final = program_of(self.machines[0]), program_of(self.machines[1])
        self.lower, self.upper, self.typical = tapes.lower, tapes.upper, tapes.typical
        self.starts, self.diagonal, self.kinked = tapes.starts, tapes.diagonal, tapes.kinked
        self.n, self.m, self.width = len(tapes.lower), self.inner.inputs, tapes.width
        cdef Py_ssize_t k, n = self.n
        self.entries = n if self.diagonal else n * (n + 1) // 2
        self.table = np.zeros((n + 1 + self.width) * BATCH)
        self.results = np.zeros(self.final.outputs * BATCH)
        self.vectors, self.free = np.zeros(3 * n * BATCH), np.zeros(n, np.intp)
        self.scratch = np.zeros(2 * self.entries + n * (2 + self.m))
        for k in range(BATCH):
            self.searches[k].x = &self.vectors[3 * n * k]
            self.searches[k].step = self.searches[k].x + n
            self.searches[k].earlier = self.searches[k].x + 2 * n
        self.door.program.run, self.door.solver = run_means, <void*>self
        self.door.program.inputs, self.door.program.columns = self.m, self.width
        self.door.program.outputs = 1 + self.m
        self.capsule = PyCapsule_New(&self.door.program, "qcore.Program", NULL)

    def means(self, const double[::1] prices, rows, bint curvature):
        """Of the dual, its gradient and, with `curvature`, its Hessian. NaN if a row fails."""
        result = np.zeros(1 + self.m + self.m * self.m)
        cdef double[::1] out = result
        cdef Rows view = rows_of(rows)
        with nogil:
            self.average(&prices[0], view, &out[0], curvature)
        return result

    def each(self, const double[::1] prices, rows):
        """A column for each row: the dual, its gradient and the decision. NaN where it fails."""
        result = np.empty((1 + self.m + self.n, len(rows)))
        cdef double[:, ::1] out = result
        cdef Rows view = rows_of(rows)
        cdef Py_ssize_t first = 0, k, j
        with nogil:
            while first < view.count:
                self.solve(&prices[0], some_rows(view, first, min(view.count - first, BATCH)))
                for k in range(self.count):
                    for j in range(1 + self.m):
                        out[j, first + k] = self.dual(k, j)
                    for j in range(self.n):
                        out[1 + self.m + j, first + k] = self.searches[k].x[j]
                first += BATCH
        return result

    cdef inline double result(self, Py_ssize_t k, Py_ssize_t output) noexcept nogil:
        return self.results[output * self.count + k]

    cdef inline double dual(self, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        """Row k's dual, then its gradient, which by Danskin's theorem is minus the constraints."""
        if not isfinite(self.searches[k].x[0]):
            return NAN
        return -self.result(k, 1 + self.n + self.entries + j if j else 0)

    cdef int average(self, const double* y, Rows rows, double* out, bint curvature) except -1 nogil:
        cdef Py_ssize_t first = 0, k, j, m = self.m, size = 1 + m + curvature * m * m
        cdef double total
        for j in range(size):
            out[j] = 0
        while first < rows.count and isfinite(out[0]):
            self.solve(y, some_rows(rows, first, min(rows.count - first, BATCH)))
            for j in range(1 + m):
                total = 0
                for k in range(self.count):
                    total += self.dual(k, j)
                out[j] += total
            for k in range(self.count if curvature else 0):
                self.add_curvature(k, out + 1 + m)
            first += BATCH
        for j in range(size):
            out[j] /= rows.count
        return 0

    cdef int solve(self, const double* y, Rows rows) except -1 nogil:
        """Leave each row's decision in its search, and the final tape's outputs in `results`."""
        cdef Py_ssize_t going[BATCH]
        cdef Py_ssize_t k, j, left = rows.count, kept
        cdef Outcome outcome
        for k in range(rows.count):
            going[k] = k
            self.restart(&self.searches[k], 0)
        while left:
            self.evaluate(self.inner, y, &rows, going, left)
            kept = 0
            for k in range(left):
                outcome = self.advance(&self.searches[going[k]], k)
                if outcome == GOING:
                    going[kept] = going[k]
                    kept += 1
                for j in range(self.n if outcome == FAILED else 0):
                    self.searches[going[k]].x[j] = NAN
            left = kept
        for k in range(rows.count):
            going[k], self.searches[k].length = k, 0
        return self.evaluate(self.final, y, &rows, going, rows.count)

    cdef int evaluate(
        self, Program* tape, const double* y, const Rows* rows, const Py_ssize_t* which,
        Py_ssize_t count,
    ) except -1 nogil:
        """Run a tape at the trial points of some rows. Its columns are x, the smoothing and xi."""
        cdef double* table = &self.table[0]
        cdef Py_ssize_t k, j, n = self.n
        cdef Search* search
        for k in range(count):
            search = &self.searches[which[k]]
            for j in range(n):
                table[j * BATCH + k] = self.trial(search, j)
            table[n * BATCH + k] = search.smoothing
            for j in range(self.width):
                table[(n + 1 + j) * BATCH + k] = rows.data[
                    which[k] * rows.row_step + j * rows.column_step
                ]
        cdef Rows points = Rows(table, count, 1, BATCH)
        self.count = count
        return tape.run(tape, y, &points, &self.results[0])

    cdef inline double trial(self, const Search* search, Py_ssize_t j) noexcept nogil:
        """A whole step to a bound lands exactly on it."""
        cdef double x = search.x[j], move = search.length * search.step[j]
        if search.length == 0:
            return x
        if move <= self.lower[j] - x:
            return self.lower[j]
        return self.upper[j] if move >= self.upper[j] - x else x + move

    cdef inline double size_of(self, double x, Py_ssize_t j) noexcept nogil:
        return max(fabs(x), self.typical[j])

    cdef inline Py_ssize_t place(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        """Of entry (i, j <= i) in a Hessian's diagonal, or in its lower triangle."""
        return i if self.diagonal else i * (i + 1) // 2 + j

    cdef void restart(self, Search* search, int start) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            search.x[j], search.step[j] = self.starts[start, j], 0
        search.value, search.length, search.smoothing = NAN, 0, 1
        search.level, search.start, search.evaluations = 0, start, 0

    cdef Outcome advance(self, Search* search, Py_ssize_t k) noexcept nogil:
        """Judge the trial point, whose results are the k-th, and choose the next."""
        cdef Py_ssize_t j, n = self.n
        cdef double value = self.result(k, 0), terms = self.result(k, 1), size = terms
        cdef double slope = 0, x, bend, rise, slack
        cdef bint usable = isfinite(value)
        search.evaluations += 1
        if search.evaluations > EVALUATIONS:
            return FAILED
        for j in range(n):
            x, bend = self.table[j * BATCH + k], self.result(k, 2 + n + self.place(j, j))
            slope += self.result(k, 2 + j) * search.step[j]
            usable &= isfinite(self.result(k, 2 + j))
            usable &= not bend * self.size_of(x, j) * self.size_of(x, j) < -ROUNDING * terms
            size += fabs(bend) * x * x if isfinite(bend) else 0
        if search.value != search.value:
            if usable:
                return self.accept(search, k, size)
            if search.length:
                search.length = 0
            elif search.level or search.start + 1 == self.starts.shape[0]:
                return FAILED
            else:
                self.restart(search, search.start + 1)
            return GOING
        # A convex function lies above its tangents. One that does not has passed a pole.
        rise = value - search.value
        slack = ROUNDING * max(size, search.size) - ARMIJO * search.length * search.slope
        usable &= search.length * search.slope - slack <= rise <= search.length * slope + slack
        if usable and (slope <= 0 or rise <= ARMIJO * search.length * search.slope):
            return self.accept(search, k, size)
        if usable:  # aim for the minimum of a parabola
            slope = search.length * search.slope
            search.length *= clip(-slope / (2 * (rise - slope)), SHORTEST, LONGEST)
        else:
            search.length *= TO_BOUNDARY if search.length == 1 else SHORTEST
        if not self.is_tiny(search):
            return GOING
        return self.settle(search) if -search.slope <= ACCEPTABLE * search.size else FAILED

    cdef inline bint is_tiny(self, const Search* search) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            if fabs(search.length * search.step[j]) > TINY_STEP * max(
                fabs(search.x[j]), LEAST_SIZE * self.typical[j]
            ):
                return False
        return True

    cdef Outcome accept(self, Search* search, Py_ssize_t k, double size) noexcept nogil:
        """Move to the trial point, and plan a step from there."""
        cdef Py_ssize_t j
        for j in range(self.n):
            search.x[j] = self.table[j * BATCH + k]
            if fabs(search.x[j]) > ENDLESS * self.typical[j]:
                return FAILED
        search.value, search.size, search.length, search.slope = self.result(k, 0), size, 1, 0
        if self.diagonal:
            for j in range(self.n):
                search.step[j] = self.lone_step(search.x[j], k, j)
        else:
            self.coupled_step(search, k)
        for j in range(self.n):
            search.slope += self.result(k, 2 + j) * search.step[j]
        if not isfinite(search.slope):
            return FAILED
        if -search.slope > PRECISE * self.result(k, 1) and not self.is_tiny(search):
            return GOING
        for j in range(self.n):  # the last step is not checked, so it keeps off the bounds
            if self.lower[j] < search.x[j] + search.step[j] < self.upper[j]:
                search.x[j] += search.step[j]
        return self.settle(search)

    cdef Outcome settle(self, Search* search) noexcept nogil:
        """x is a minimum. With kinks, smooth less, from where the last two minima point."""
        cdef Py_ssize_t j
        if not self.kinked or search.level == SMOOTHINGS:
            return SOLVED
        for j in range(self.n):
            search.step[j] = SHRINK * (search.x[j] - search.earlier[j]) if search.level else 0
            search.earlier[j] = search.x[j]
        search.value, search.length, search.evaluations = NAN, 1, 0
        search.level, search.smoothing = search.level + 1, SHRINK * search.smoothing
        return GOING

    cdef inline double damped(self, double x, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        """Variable j's curvature, with Levenberg's term, which keeps a flat step finite."""
        cdef double bend = self.result(k, 2 + self.n + self.place(j, j))
        cdef double least = fabs(self.result(k, 2 + j)) / (FLAT_STEP * self.size_of(x, j))
        return least + (bend if bend > 0 and isfinite(bend) else 0)

    cdef inline double lone_step(self, double x, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        cdef double pull = -self.result(k, 2 + j)
        if pull == 0:
            return 0
        return clip(pull / self.damped(x, k, j), self.lower[j] - x, self.upper[j] - x)

    cdef void coupled_step(self, Search* search, Py_ssize_t k) noexcept nogil:
        """Newton's step on the free variables. One that reaches a bound stays, and the rest go on:
        an active-set method without releases, since the next step makes those."""
        cdef Py_ssize_t n = self.n, i, j, a, blocked, count = 0
        cdef double* x = search.x
        cdef double* step = search.step
        cdef double* matrix = &self.scratch[0]
        cdef double* pull = matrix + 2 * self.entries
        cdef double share, room
        self.load_hessian(k)
        for j in range(n):
            step[j], matrix[self.place(j, j)] = 0, self.damped(x[j], k, j)
            if not (
                (x[j] <= self.lower[j] and self.result(k, 2 + j) >= 0)
                or (x[j] >= self.upper[j] and self.result(k, 2 + j) <= 0)
            ):
                self.free[count] = j
                count += 1
        while count:
            for a in range(count):
                i = self.free[a]
                pull[a] = -self.result(k, 2 + i)
                for j in range(n):
                    pull[a] -= matrix[self.place(max(i, j), min(i, j))] * step[j]
            self.factor(count)
            self.forward(pull, count)
            self.backward(pull, count)
            share, blocked = 1, -1
            for a in range(count):
                j = self.free[a]
                room = (self.upper[j] if pull[a] > 0 else self.lower[j]) - x[j] - step[j]
                if fabs(share * pull[a]) > fabs(room):
                    share, blocked = fabs(room / pull[a]), a
            for a in range(count):
                step[self.free[a]] += share * pull[a]
            if blocked < 0:
                return
            j, count = self.free[blocked], count - 1
            step[j] = (self.upper[j] if pull[blocked] > 0 else self.lower[j]) - x[j]
            for a in range(blocked, count):
                self.free[a] = self.free[a + 1]

    cdef inline void load_hessian(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t e
        cdef double entry
        for e in range(self.entries):
            entry = self.result(k, 2 + self.n + e)
            self.scratch[e] = entry if isfinite(entry) else 0

    cdef void factor(self, Py_ssize_t count) noexcept nogil:
        """Cholesky's factor of the free variables' Hessian. Its diagonal is kept inverted, and is
        0 for a variable without curvature, which then stays where it is."""
        cdef const double* matrix = &self.scratch[0]
        cdef double* factor = &self.scratch[self.entries]
        cdef Py_ssize_t a, b, c
        cdef double entry, whole
        for a in range(count):
            for b in range(a if self.diagonal else 0, a + 1):
                entry = whole = matrix[self.place(self.free[a], self.free[b])]
                for c in range(0 if self.diagonal else b):
                    entry -= factor[self.place(a, c)] * factor[self.place(b, c)]
                if b < a:
                    factor[self.place(a, b)] = entry * factor[self.place(b, b)]
                else:
                    entry = max(fabs(entry), LEAST_PIVOT * whole)
                    factor[self.place(a, a)] = 1 / sqrt(entry) if whole > 0 else 0

    cdef inline void forward(self, double* vector, Py_ssize_t count) noexcept nogil:
        cdef const double* factor = &self.scratch[self.entries]
        cdef Py_ssize_t a, b
        for a in range(count):
            for b in range(0 if self.diagonal else a):
                vector[a] -= factor[self.place(a, b)] * vector[b]
            vector[a] *= factor[self.place(a, a)]

    cdef inline void backward(self, double* vector, Py_ssize_t count) noexcept nogil:
        cdef const double* factor = &self.scratch[self.entries]
        cdef Py_ssize_t a, b
        for a in range(count - 1, -1, -1):
            for b in range(a + 1, count):
                vector[a] -= factor[self.place(b, a)] * vector[b]
            vector[a] *= factor[self.place(a, a)]

    cdef void add_curvature(self, Py_ssize_t k, double* out) noexcept nogil:
        """Row k's J inverse(K) J' over the variables that no bound holds."""
        cdef Py_ssize_t n = self.n, m = self.m, i, j, a, count = 0
        cdef Py_ssize_t jacobian = 2 + n + self.entries + m
        cdef double* roots = &self.scratch[2 * self.entries]  # row i is inverse(factor) J[i]
        for j in range(n):
            if self.lower[j] < self.searches[k].x[j] < self.upper[j]:
                self.free[count] = j
                count += 1
        self.load_hessian(k)
        self.factor(count)
        for i in range(m):
            for a in range(count):
                roots[i * n + a] = self.result(k, jacobian + i * n + self.free[a])
            self.forward(roots + i * n, count)
        for i in range(m):
            for j in range(m):
                for a in range(count):
                    out[i * m + j] += roots[i * n + a] * roots[j * n + a]


cdef int run_means(
    Program* program, const double* point, const Rows* rows, double* out
) except -1 nogil:
    return (<Solver>(<Door*>program).solver).average(point, rows[0], out, False)
