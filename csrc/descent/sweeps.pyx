"""Block descent on a sample-average model, after Bilenne: the method, then its two models."""

import numpy as np

from libc.math cimport INFINITY, NAN, copysign, cosh, fabs, isfinite, log, log1p, pow, sinh, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t

from generator cimport Generator, next_uniform, next_word, to_index
from program cimport Program, Rows, program_of, rows_of, some_rows
from projection cimport clip

include "method.pxi"
include "flow.pxi"


cdef class Callbacks(Blocks):
    """A model whose sample averages come from Python; see qcore/descent/_averages.py."""

    cdef object model

    def __init__(self, model, settings, **arrays):
        super().__init__(settings, **arrays)
        self.model = model

    def run(self, int64_t samples):
        """Take one step on the model, which holds this many samples."""
        self.samples = samples
        self.step()

    cdef int derivatives(self, Py_ssize_t i, bint curvature) except -1 nogil:
        with gil:
            gradient, hessian = self.model.derivatives(i, curvature)
            fill(self.gradient, gradient)
            if curvature:
                fill(self.matrix, hessian)
        return 0

    cdef int covariance(self, Py_ssize_t i) except -1 nogil:
        with gil:
            fill(self.spread, self.model.covariance(i))
        return 0

    cdef double decrease(self, Py_ssize_t i) except? -1 nogil:
        with gil:
            return self.model.decrease(np.asarray(self.trial))


def approximate(
    machine, samples, double[::1] x, double[::1] average, const double[::1] lower,
    const double[::1] upper, int64_t steps, double gain, double decay,
):
    """The averaged baseline on a loss's value and gradient, one step for each of the `samples`.

    Returns the steps taken, which are fewer if the loss or the next point was not finite.
    """
    cdef Program* loss = program_of(machine)
    cdef Rows rows = rows_of(samples), row
    cdef double[::1] out = np.zeros(1 + x.shape[0])
    cdef Py_ssize_t count = len(samples), k, j
    cdef double length
    with nogil:
        for k in range(count):
            row = some_rows(rows, k, 1)
            loss.run(loss, &x[0], &row, &out[0])
            length = gain * pow(steps + k + 1, -decay)
            for j in range(x.shape[0]):
                out[1 + j] = clip(x[j] - length * out[1 + j], lower[j], upper[j])
                if not (isfinite(out[0]) and isfinite(out[1 + j])):
                    with gil:
                        return k
            for j in range(x.shape[0]):
                x[j] = out[1 + j]
                average[j] += (x[j] - average[j]) / (steps + k + 1)
    return count
