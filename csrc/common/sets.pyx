"""Projections on packed sets, for callers in Python."""

from projection cimport project


def project_rows(
    const double[::1] packed, double[:, ::1] points, const double[::1] scale, double[::1] work
):
    """Project each row of `points` in place, and return whether all succeeded."""
    cdef const double* norm = NULL
    cdef Py_ssize_t row
    cdef int failed = 0
    if scale is not None:
        norm = &scale[0]
    with nogil:
        for row in range(points.shape[0]):
            failed |= project(&packed[0], &points[row, 0], norm, &work[0])
    return not failed
