# How any kernel runs a compiled tape or a Python callback; qcore/_tape says how to get one.
from cpython.pycapsule cimport PyCapsule_GetPointer


# Entry j of row i is data[i * row_step + j * column_step].
cdef struct Rows:
    const double *data
    Py_ssize_t count
    Py_ssize_t row_step
    Py_ssize_t column_step


# `run` reads `inputs` numbers and one or more rows of at least `columns` entries, and writes
# `outputs` numbers. Only a callback can fail: then its exception is set. A caller that keeps
# its point in the program's own `point` spares it a copy. So does one that passes NULL for `out`,
# where there are `places`: output i is then point[places[i]], until the next run.
cdef struct Program:
    int (*run)(Program *self, const double *point, const Rows *rows, double *out) except -1 nogil
    double *point
    const int *places
    Py_ssize_t inputs
    Py_ssize_t columns
    Py_ssize_t outputs


# A loop in machine code, from qcore/_tape/backends/machine_code.py. It takes `count` turns, at
# least one, each on the next row of every table. A turn may pass numbers to `hook`, which changes
# them in place and returns 0 unless it failed. The loop stores its results in `arrays` and returns
# 1, unless a hook failed or a result is not finite: then it stores nothing.
ctypedef int (*Hook)(void *context, double *numbers, Py_ssize_t count) noexcept nogil
ctypedef int (*Loop)(
    double **arrays, const Rows *tables, Py_ssize_t count, Hook hook, void *context
) noexcept nogil


cdef inline Program *program_of(machine) except NULL:
    """The pointer is good while `machine` lives, and for one thread at a time."""
    return <Program *> PyCapsule_GetPointer(machine.capsule, "qcore.Program")


cdef inline Rows rows_of(const double[:, :] array) noexcept nogil:
    cdef Rows rows
    rows.data = &array[0, 0] if array.shape[0] and array.shape[1] else NULL
    rows.count = array.shape[0]
    rows.row_step = array.strides[0] // <Py_ssize_t> sizeof(double)
    rows.column_step = array.strides[1] // <Py_ssize_t> sizeof(double)
    return rows


cdef inline Rows some_rows(Rows rows, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
    if rows.data != NULL:
        rows.data += start * rows.row_step
    rows.count = count
    return rows
