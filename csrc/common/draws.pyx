"""The generator, the samplers and their tables, for Python."""

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from elementary cimport own_exp, own_log, own_log1p
from generator cimport STREAMS, Generator, fill_words
from lanes cimport WIDTH
from samplers cimport BLOCK, DIRECT, AliasCell, Law, fill_draws

import numpy as np

VECTOR_WIDTH = WIDTH


def log(double x):
    return own_log(x)


def log1p(double x):
    return own_log1p(x)


def exp(double x):
    return own_exp(x)


def words(uint64_t[::1] generator, uint64_t[::1] out):
    """Fills `out`, whose length is a multiple of 8, with raw words."""
    with nogil:
        fill_words(<Generator *> &generator[0], &out[0], out.shape[0] // STREAMS * STREAMS)


def fill(uint64_t[::1] generator, const int64_t[::1] law, const double[::1] tables,
         double[::1] out):
    """Fills `out` with draws from one law."""
    cdef double spare[BLOCK]
    cdef double *block = spare  # for a last block that is not whole
    cdef Py_ssize_t done = 0, count
    with nogil:
        while done < out.shape[0]:
            count = min(<Py_ssize_t> BLOCK, out.shape[0] - done)
            fill_draws(<Generator *> &generator[0], <const Law *> &law[0], &tables[0],
                       block if count % 64 else &out[done], (count + 63) // 64 * 64)
            if count % 64:
                memcpy(&out[done], block, count * sizeof(double))
            done += count


def alias_table(const double[::1] values, const double[::1] weights):
    """Rows of AliasCell, a power of two in number, for weights that need not sum to 1."""
    cdef Py_ssize_t n = values.shape[0], size = 2, i, j, small = 0, large, heaviest = 0
    cdef double total = 0
    while size < n:
        size *= 2
    table = np.empty((size, 3))
    cdef double[:, ::1] rows = table
    cdef AliasCell *cells = <AliasCell *> &rows[0, 0]
    cdef double[::1] mass = np.zeros(size)
    cdef int64_t[::1] queue = np.empty(size, np.int64)  # light cells first, heavy ones last
    for i in range(n):
        total += weights[i]
        if weights[i] > weights[heaviest]:
            heaviest = i
    large = size
    for i in range(size):
        if i < n:
            mass[i] = weights[i] / total * size
        # A cell that is never paired holds mass 1, up to rounding.
        cells[i].keep = 0
        cells[i].value[0] = cells[i].value[1] = values[i if mass[i] > 0 else heaviest]
        if mass[i] < 1:
            queue[small] = i
            small += 1
        else:
            large -= 1
            queue[large] = i
    while small > 0 and large < size:
        i, j = queue[small - 1], queue[large]
        cells[i].keep = <uint64_t> (mass[i] * 18446744073709551616.0)
        cells[i].value[1] = cells[j].value[0]
        mass[j] = (mass[j] - 1) + mass[i]
        if mass[j] < 1:
            queue[small - 1] = j
            large += 1
        else:
            small -= 1
    return table


def ziggurat():
    """The widths of the exponential law's layers, and the masses of the pieces that they leave."""
    widths, masses = np.full(DIRECT, -1.0), np.zeros(DIRECT)
    cdef double[::1] width = widths, mass = masses
    cdef double floor = 0, right = 20, low, high, x, height
    cdef Py_ssize_t j, _step
    for j in range(DIRECT):
        # A layer of area 1/DIRECT on this floor, as wide as the density allows.
        low, high = min(1.0, right / 2), right
        if low * (own_exp(-low) - floor) < 1.0 / DIRECT:
            mass[j] = 1 - floor - floor * right
            break
        for _step in range(60):
            x = (low + high) / 2
            if x * (own_exp(-x) - floor) > 1.0 / DIRECT:
                low = x
            else:
                high = x
        height = own_exp(-low)
        width[j], mass[j] = low, height - floor - floor * (right - low)
        floor, right = height, low
    return widths, masses
