# Constrained SCGD. With t the horizon, or for diminishing steps the step's number from 1:
#     y += t^-1/2 (g - y)
#     x = project(x - multiplier (t^-exponent Df + t^-3/4 sum_j clip(q_j + margin, 0, cap) Dq_j))


cdef struct ScgdSettings:
    double horizon  # 0 for diminishing steps
    double exponent, multiplier, margin, cap


def scgd(Stepper stepper, const double[:, :] table, state, ScgdSettings settings):
    cdef Rows every = rows_of(table), rows
    cdef int64_t step = state["step"]
    cdef Py_ssize_t i, j, done = 0, n = stepper.n, steps = every.count // stepper.batch
    cdef double *x = stepper.enter(state)
    cdef double *out = &stepper.out[0]
    cdef double *slope = out + stepper.constraints
    cdef double t, alpha = 0, beta = 0, delta = 0, weight
    with nogil:
        while done < steps:
            if done == 0 or settings.horizon == 0:
                t = settings.horizon if settings.horizon else step + done + 1
                beta = 1 / sqrt(t)
                alpha = settings.multiplier * pow(t, -settings.exponent)
                delta = settings.multiplier * beta * sqrt(beta)
            rows = some_rows(every, done * stepper.batch, stepper.batch)
            stepper.inner_means(x, &rows, out)
            blend(x + n, out, beta if step + done else 1, stepper.tracked)
            if not stepper.differentiate(step + done, x, &rows):
                break
            for i in range(n):
                x[i] -= alpha * slope[i]
            for j in range(stepper.constraints):
                weight = delta * min(max(out[j] + settings.margin, 0.0), settings.cap)
                for i in range(stepper.starts[j], stepper.starts[j + 1]):
                    x[stepper.where[i]] -= weight * slope[n + i]
            stepper.confine(x, NULL)
            done += 1
    stepper.leave()
    return done
