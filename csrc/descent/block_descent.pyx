"""Block descent on a sample-average model, after Bilenne: the method, then its two models."""

from collections import namedtuple

import numpy as np

from libc.math cimport INFINITY, NAN, isfinite, pow
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from generator cimport Generator, next_word, to_index
from program cimport Program, Rows, program_of, rows_of, some_rows
from projection cimport clip

include "blocks.pxi"
include "edge.pxi"
include "flow_blocks.pxi"


cdef class PythonBlocks(Blocks):
    """A model whose sample averages come from Python; see Blockwise in _loss/average.py."""

    cdef object model

    def __init__(self, rule, iterate, model):
        super().__init__(rule, iterate)
        self.model = model

    def run(self, int64_t samples):
        """Take one step on the model, which holds this many samples."""
        self.samples = samples
        self.step()

    cdef int derivatives(self, Block* block, Py_ssize_t i, bint curvature) except -1 nogil:
        with gil:
            gradient, hessian = self.model.derivatives(i, curvature)
            fill(block.gradient, gradient)
            if curvature:
                fill(block.matrix, hessian)
        return 0

    cdef int covariance(self, Block* block, Py_ssize_t i) except -1 nogil:
        with gil:
            fill(block.spread, self.model.covariance(i))
        return 0

    cdef double decrease(self, Py_ssize_t i) except? -1 nogil:
        with gil:
            return self.model.decrease(i, np.asarray(self.trial))


cdef class LossBaseline:
    """Averaged stochastic approximation, on a program that gives a loss's value and gradient.

    A step leaves at least the share `caution` of a variable's distance to its lower bound.
    """

    cdef object machine
    cdef const double[::1] lower, upper
    cdef double gain, decay, caution

    def __init__(self, machine, lower, upper, settings, caution):
        self.machine, self.lower, self.upper = machine, lower, upper
        self.gain, self.decay, self.caution = settings.step, settings.decay, caution

    def run(self, samples, double[::1] x, double[::1] average, int64_t steps):
        """One step for each of the `samples`, after `steps` earlier ones.

        Returns the steps taken, which are fewer if the loss or the next point was not finite.
        """
        cdef const double[::1] lower = self.lower, upper = self.upper
        cdef double gain = self.gain, decay = self.decay, caution = self.caution
        cdef Program* loss = program_of(self.machine)
        cdef Rows rows = rows_of(samples), row
        cdef double[::1] out = np.zeros(1 + x.shape[0])
        cdef Py_ssize_t count = len(samples), k, j
        cdef double length, least
        with nogil:
            for k in range(count):
                row = some_rows(rows, k, 1)
                loss.run(loss, &x[0], &row, &out[0])
                length = gain * pow(steps + k + 1, -decay)
                for j in range(x.shape[0]):
                    least = lower[j] + caution * (x[j] - lower[j]) if caution else lower[j]
                    out[1 + j] = clip(x[j] - length * out[1 + j], least, upper[j])
                    if not (isfinite(out[0]) and isfinite(out[1 + j])):
                        with gil:
                            return k
                for j in range(x.shape[0]):
                    x[j] = out[1 + j]
                    average[j] += (x[j] - average[j]) / (steps + k + 1)
        return count
