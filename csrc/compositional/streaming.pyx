"""The streaming methods, which move x and running estimates of the inner means, a batch a step.

A point is x followed by those estimates. In qcore/compositional/_streaming/, oracle.py describes
the programs and state.py the state. A method is `function(stepper, rows, state, ..., settings)`. It
takes as many steps as its rows allow, in the state's arrays, and returns their number: fewer than
that means that the next was not finite.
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
cdef class Stepper:
    """What all methods share: the programs, the domain, and scratch memory for one thread."""

    cdef readonly object values, slopes, objective  # the machines, which own the programs
    cdef Program *values_program
    cdef Program *slopes_program
    cdef Program *objective_program
    cdef Py_ssize_t n, tracked, constraints, batch
    cdef const int64_t[::1] starts, where
    cdef const double[::1] domain
    cdef double[::1] work, out, scratch
    cdef double[::1] point, total, last  # the state's, between `enter` and `leave`
    # The objective itself is needed only to see that it is finite, so it is computed only at the
    # multiples of this power of two.
    cdef public int64_t check_every

    def __init__(self, oracle, domain, Py_ssize_t batch):
        self.values, self.slopes = oracle.values.machine(), oracle.slopes.machine()
        self.objective = oracle.objective.machine()
        self.values_program, self.slopes_program = program_of(self.values), program_of(self.slopes)
        self.objective_program = program_of(self.objective)
        self.n, self.tracked, self.batch = domain._size, self.values_program.outputs, batch
        self.starts, self.where = oracle.starts, oracle.where
        self.constraints, self.check_every = len(oracle.starts) - 1, 1
        self.domain, self.work = domain._packed, domain._workspace()
        self.out = np.empty(self.tracked + self.slopes_program.outputs)
        self.scratch = np.empty(self.n)

    cdef double *enter(self, state) except NULL:
        """Take up a state, and move its point to where the slopes' program reads it."""
        self.point, self.total, self.last = state["point"], state["totals"][1], state["last"]
        memcpy(self.slopes_program.point, &self.point[0], (self.n + self.tracked) * sizeof(double))
        return self.slopes_program.point

    cdef void leave(self) noexcept:
        memcpy(&self.point[0], self.slopes_program.point, (self.n + self.tracked) * sizeof(double))

    cdef inline int inner_means(
        self, const double *point, const Rows *rows, double *means
    ) except -1 nogil:
        return self.values_program.run(self.values_program, point, rows, means)

    cdef inline int differentiate(
        self, int64_t step, const double *point, const Rows *rows
    ) except -1 nogil:
        """Run the slopes into `out`. If all is finite, count this x in the answer and be true."""
        cdef Py_ssize_t i
        cdef double value
        cdef double *total = &self.total[0]
        self.slopes_program.run(self.slopes_program, point, rows, &self.out[0])
        if not finite(&self.out[0], self.slopes_program.outputs):
            return False
        if not step & (self.check_every - 1):
            self.objective_program.run(self.objective_program, point, rows, &value)
            if not (isfinite(value) and finite(point, self.n + self.tracked)):
                return False
            for i in range(self.n):
                self.last[i] = point[i]
        for i in range(self.n):
            total[i] += point[i]
        return True

    cdef inline int confine(self, double *x, const double *scales) except -1 nogil:
        """Project on the domain, in the norm sum(x^2 / scales) if there are `scales`."""
        if project(&self.domain[0], x, scales, &self.work[0]):
            with gil:
                raise ValueError("domain is too thin to project on")
        return 0


include "adaptive.pxi"
include "nasa.pxi"
include "scgd.pxi"
