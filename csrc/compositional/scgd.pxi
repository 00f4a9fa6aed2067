# Constrained SCGD, with the sizes (alpha, beta, delta) of each step:
#     y += beta (g - y)
#     x = project(x - alpha Df - delta sum_j clip(q_j + margin, 0, cap) Dq_j)


cdef inline int move_with_penalty(Stepper stepper, double margin, double cap) except -1 nogil:
    cdef Py_ssize_t i, j, n = stepper.n
    cdef double *x = stepper.point
    cdef Outputs q = stepper.out, slopes = after(q, stepper.constraints)
    cdef double weight, alpha = stepper.size(0), delta = stepper.size(2)
    for i in range(n):
        x[i] -= alpha * output(slopes, i)
    for j in range(stepper.constraints):
        weight = delta * min(max(output(q, j) + margin, 0.0), cap)
        for i in range(stepper.starts[j], stepper.starts[j + 1]):
            x[stepper.where[i]] -= weight * output(slopes, n + i)
    return stepper.confine(x, NULL)


def scgd(Stepper stepper, double margin, double cap):
    cdef Py_ssize_t i, n = stepper.n
    cdef double *x = stepper.point
    cdef double *newest = stepper.values_program.point
    cdef int64_t following = -1  # the step for which `newest` holds x
    with nogil:
        while stepper.ready():
            stepper.inner_means(newest if stepper.step == following else x, &stepper.rows)
            track(x + n, stepper.inner, stepper.size(1) if stepper.step else 1, stepper.tracked)
            if not stepper.differentiate():
                break
            if stepper.constraints:
                move_with_penalty(stepper, margin, cap)
            else:
                # Straight to where the next step reads it first: each copy lengthens the chain.
                stepper.move(newest, x, stepper.size(0), stepper.out)
                for i in range(n):
                    x[i] = newest[i]
                following = stepper.step + 1
            stepper.advance(1)
