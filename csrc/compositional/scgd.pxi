# Constrained SCGD, with the sizes (alpha, beta, delta) of each step:
#     y += beta (g - y)
#     x = project(x - alpha Df - delta sum_j clip(q_j + margin, 0, cap) Dq_j)


cdef inline int move_with_penalty(Stepper stepper, double margin, double cap) except -1 nogil:
    cdef Py_ssize_t i, j, n = stepper.n
    cdef double *x = stepper.point
    cdef Outputs q = stepper.out, slopes = after(q, stepper.constraints)
    cdef double weight, alpha = stepper.size(0)
    for i in range(n):
        x[i] -= alpha * output(slopes, i)
    for j in range(stepper.constraints):
        weight = stepper.size(2) * min(max(output(q, j) + margin, 0.0), cap)
        for i in range(stepper.starts[j], stepper.starts[j + 1]):
            x[stepper.where[i]] -= weight * output(slopes, n + i)
    return stepper.confine(x, NULL)


cdef inline bint move_in_box(Stepper stepper, double *newest) noexcept nogil:
    """Count x in the answer and move it, in one pass. False at a slope that is not finite.

    It also goes straight to `newest`, where the next step reads it: a copy lengthens the chain.
    """
    cdef Domain box = stepper.domain
    cdef Outputs slopes = stepper.out
    cdef double *x = stepper.point
    cdef double *total = stepper.total
    cdef double old, slope, alpha = stepper.size(0)
    cdef Py_ssize_t i
    for i in range(box.size):
        old, slope = x[i], output(slopes, i)
        if not isfinite(slope):
            return False
        newest[i] = x[i] = clip(old - alpha * slope, box.lower[i], box.upper[i])
        total[i] += old
    return True


def scgd(Stepper stepper, double margin, double cap):
    cdef double *x = stepper.point
    cdef double *y = x + stepper.n
    cdef double *newest = stepper.values_program.point
    cdef bint only_box = stepper.domain.is_box and not stepper.constraints
    cdef int64_t following = -1  # the step for which `newest` holds x
    with nogil:
        while stepper.ready():
            stepper.inner_means(newest if stepper.step == following else x, &stepper.rows)
            track(y, stepper.inner, stepper.size(1) if stepper.step else 1, stepper.tracked)
            if only_box:
                if not stepper.run_slopes() or not move_in_box(stepper, newest):
                    break
                following = stepper.step + 1
            elif stepper.differentiate():
                move_with_penalty(stepper, margin, cap)
            else:
                break
            stepper.advance(1)
