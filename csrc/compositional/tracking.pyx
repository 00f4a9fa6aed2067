"""Methods that track the inner means while they move x, one batch of rows a step.

A point is x followed by the tracked means. qcore/compositional/_oracle.py describes the programs.
Each method takes as many steps as its rows allow, numbering them from `step`, and adds every x
that it leaves to `total`. It returns the steps taken: fewer means that the next was not finite.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, pow, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from program cimport Program, Rows, program_of, rows_of, some_rows
from projection cimport project

import numpy as np


cdef inline void blend(
    double *mean, const double *sample, double weight, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        mean[i] += weight * (sample[i] - mean[i])


cdef inline bint finite(const double *values, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if not isfinite(values[i]):
            return False
    return True


@cython.final
cdef class Tracker:
    """The programs, the domain and the scratch memory of one run."""

    cdef Program *values
    cdef Program *slopes
    cdef Program *objective
    cdef Py_ssize_t n, tracked, constraints, batch
    cdef const int64_t[::1] starts, where
    cdef const double[::1] domain
    cdef double[::1] work, out, moved, scales, checked
    cdef object machines
    # The objective itself is needed only to see that it is finite, so it is computed at the steps
    # that have none of these bits.
    cdef public int64_t unchecked

    def __init__(self, values, slopes, objective, starts, where, domain, Py_ssize_t batch):
        self.machines = values, slopes, objective
        self.values, self.slopes = program_of(values), program_of(slopes)
        self.objective = program_of(objective)
        self.n, self.tracked, self.batch = domain._size, self.values.outputs, batch
        self.starts, self.where, self.constraints = starts, where, len(starts) - 1
        self.domain, self.work = domain._packed, domain._workspace()
        self.out = np.empty(self.tracked + self.slopes.outputs)
        self.moved, self.scales, self.checked = np.empty(self.n), np.empty(self.n), np.empty(1)

    cdef double *enter(self, const double[::1] point) noexcept:
        """Move the point to where the slopes' program reads it."""
        memcpy(self.slopes.point, &point[0], (self.n + self.tracked) * sizeof(double))
        return self.slopes.point

    cdef void leave(self, double[::1] point) noexcept:
        memcpy(&point[0], self.slopes.point, (self.n + self.tracked) * sizeof(double))

    cdef inline int admit(
        self, int64_t step, const double *point, const Rows *rows, double *total, double *last
    ) except -1 nogil:
        """If all is finite at this x, count it, and keep it as the last good one."""
        cdef Py_ssize_t i
        if not finite(&self.out[0], self.slopes.outputs):
            return False
        if not step & self.unchecked:
            self.objective.run(self.objective, point, rows, &self.checked[0])
            if not (isfinite(self.checked[0]) and finite(point, self.n + self.tracked)):
                return False
            for i in range(self.n):
                last[i] = point[i]
        for i in range(self.n):
            total[i] += point[i]
        return True

    cdef inline int confine(self, double *x, const double *scales) except -1 nogil:
        if project(&self.domain[0], x, scales, &self.work[0]):
            with gil:
                raise ValueError("domain is too thin to project on")
        return 0

    def scgd(
        self, const double[:, :] table, int64_t step, double[::1] point, double[::1] total,
        double[::1] last, double horizon, double exponent, double multiplier, double margin,
        double cap,
    ):
        """Constrained SCGD, with constant steps for a `horizon`, or diminishing ones for 0."""
        cdef Rows every = rows_of(table), rows
        cdef Py_ssize_t i, j, done = 0, n = self.n, steps = every.count // self.batch
        cdef double *x = self.enter(point)
        cdef double *out = &self.out[0]
        cdef double *slope = out + self.constraints
        cdef double t, alpha = 0, beta = 0, delta = 0, weight
        with nogil:
            while done < steps:
                if done == 0 or horizon == 0:
                    t = horizon if horizon else step + done + 1
                    beta = 1 / sqrt(t)
                    alpha, delta = multiplier * pow(t, -exponent), multiplier * beta * sqrt(beta)
                rows = some_rows(every, done * self.batch, self.batch)
                self.values.run(self.values, x, &rows, out)
                blend(x + n, out, beta if step + done else 1, self.tracked)
                self.slopes.run(self.slopes, x, &rows, out)
                if not self.admit(step + done, x, &rows, &total[0], &last[0]):
                    break
                for i in range(n):
                    x[i] -= alpha * slope[i]
                for j in range(self.constraints):
                    weight = delta * min(max(out[j] + margin, 0.0), cap)
                    for i in range(self.starts[j], self.starts[j + 1]):
                        x[self.where[i]] -= weight * slope[n + i]
                self.confine(x, NULL)
                done += 1
        self.leave(point)
        return done

    def averaged(
        self, const double[:, :] table, int64_t step, double[::1] point, double[::1] total,
        double[::1] last, double[::1] z, double[::1] pick, const double[::1] uniforms,
        double horizon, double beta, double a, double b, int fresh,
    ):
        """NASA, or with `fresh` batches a step ASA, which estimates the means from the last one.

        `pick` holds the sum of the step sizes, the sum at which the random output is next
        replaced, the number of `uniforms` used, and that output: its index, certificate, z, point.
        Replacing it at these sums picks each step with a chance in proportion to its size.
        """
        cdef Rows every = rows_of(table), rows, other
        cdef Py_ssize_t i, done = 0, n = self.n, stride = self.batch * max(fresh, 1)
        cdef Py_ssize_t steps = every.count // stride
        cdef double *x = self.enter(point)
        cdef double *out = &self.out[0]
        cdef double *v = &self.moved[0]
        cdef double tau = 0, reach = 1 / beta, longest = min(1.0, 1 / a, 1 / b), squares
        with nogil:
            while done < steps:
                if step + done == 0:
                    tau = longest
                elif horizon == 0 or done == 0 or step + done == 1:
                    tau = min(longest, 1 / sqrt(horizon if horizon else step + done + 1))
                rows = some_rows(every, done * stride, self.batch)
                for i in range(n):
                    v[i] = x[i] - z[i] * reach
                self.confine(v, NULL)
                pick[0] += tau
                if pick[0] >= pick[1]:
                    squares = 0
                    for i in range(n):
                        squares += (v[i] - x[i]) * (v[i] - x[i])
                        pick[5 + i] = z[i]
                    for i in range(n + self.tracked):
                        pick[5 + n + i] = x[i]
                    pick[1] = pick[0] / uniforms[<Py_ssize_t> pick[2] % uniforms.shape[0]]
                    pick[2] += 1
                    pick[3], pick[4] = step + done, max(1.0, beta) * sqrt(squares)
                if fresh:
                    other = some_rows(every, (done + 1) * stride - self.batch, self.batch)
                    self.values.run(self.values, x, &other, x + n)
                else:
                    blend(x, v, tau, n)
                self.slopes.run(self.slopes, x, &rows, out)
                if not self.admit(step + done, x, &rows, &total[0], &last[0]):
                    break
                blend(&z[0], out, a * tau, n)
                if fresh:
                    blend(x, v, tau, n)
                else:
                    blend(x + n, out + n, b * tau, self.tracked)
                done += 1
        self.leave(point)
        return done

    def adaptive(
        self, const double[:, :] table, int64_t step, double[::1] point, double[::1] total,
        double[::1] last, double[::1] squares, double[::1] widths, double[::1] norms,
        double[::1] multipliers, const double[::1] origin, const double[::1] growth, int64_t warm,
    ):
        """AdaGrad on an augmented Lagrangian, with every quantity measured against its own size.

        A width is at least `growth` times the distance from `origin`, which serves where the
        domain has none to offer.
        """
        cdef Rows every = rows_of(table), rows
        cdef Py_ssize_t i, j, done = 0, n = self.n, steps = every.count // self.batch
        cdef double *x = self.enter(point)
        cdef double *out = &self.out[0]
        cdef double *d = out + self.constraints
        cdef double *scales = &self.scales[0]
        cdef double kappa, memory, size, rho, weight, least
        with nogil:
            while done < steps:
                rows = some_rows(every, done * self.batch, self.batch)
                self.slopes.run(self.slopes, x, &rows, out)
                if not self.admit(step + done, x, &rows, &total[0], &last[0]):
                    break
                kappa = 1 / sqrt(<double> (warm + step + done + 1))
                memory = kappa if step + done else 1
                if self.constraints:
                    size = 0
                    for i in range(n):
                        size += (widths[i] * d[i]) * (widths[i] * d[i])
                    norms[0] += memory * (size - norms[0])
                for j in range(self.constraints):
                    size = 0
                    for i in range(self.starts[j], self.starts[j + 1]):
                        weight = widths[self.where[i]] * d[n + i]
                        size += weight * weight
                    norms[1 + j] += memory * (size - norms[1 + j])
                    # A flat objective sets no scale, and then any will do.
                    size = sqrt(norms[0]) if norms[0] else 1
                    rho = 3 * size / norms[1 + j] if norms[1 + j] else 0
                    weight = max(multipliers[j] + rho * out[j], 0.0)
                    multipliers[j] = max(multipliers[j] + 0.1 * kappa * rho * out[j], 0.0)
                    for i in range(self.starts[j], self.starts[j + 1]):
                        d[self.where[i]] += weight * d[n + i]
                least = INFINITY
                for i in range(n):
                    squares[i] += d[i] * d[i]
                    widths[i] = max(widths[i], growth[i] * fabs(x[i] - origin[i]))
                    scales[i] = 0.1 * widths[i] / sqrt(squares[i])
                    least = min(least, scales[i])
                if not least > 0:  # the squares overflowed
                    break
                if least < INFINITY:
                    for i in range(n):
                        scales[i] = scales[i] if squares[i] else least
                        x[i] -= scales[i] * d[i]
                    self.confine(x, scales)
                blend(x + n, out + self.slopes.outputs - self.tracked, kappa, self.tracked)
                done += 1
        self.leave(point)
        return done
