# NASA and ASA. With tau the step's size and v = project(x - z / beta):
#     NASA:  x += tau (v - x);  z += a tau (Df(x, u) - z);  u += b tau (g(x) - u)
#     ASA:   u = g(x) on the step's last batch;  z += a tau (Df(x, u) - z);  x += tau (v - x)


cdef struct NasaSettings:
    double horizon  # 0 for diminishing steps
    double beta, a, b
    Py_ssize_t stride  # batches a step


# Stored files hold these numbers in this order, and after them z, x and u.
cdef struct Reservoir:
    double weight  # the sum of the step sizes so far
    double threshold  # the weight at which the output is next replaced
    double draws  # the uniform numbers used
    double step, certificate  # of the output


cdef Py_ssize_t RESERVOIR_NUMBERS = sizeof(Reservoir) // sizeof(double)


@cython.final
cdef class RandomOutput:
    """The iterate of one step, picked with a chance in proportion to the step's size.

    This is weighted reservoir sampling with jumps: an output kept at weight w is replaced at
    weight w / uniform. The object is a view of the array `stored`, for n variables.
    """

    cdef Reservoir *reservoir
    cdef double[::1] gradient, point
    cdef const double[::1] uniforms

    def __init__(self, double[::1] stored, const double[::1] uniforms, Py_ssize_t n):
        self.reservoir, self.uniforms = <Reservoir *> &stored[0], uniforms
        self.gradient = stored[RESERVOIR_NUMBERS:RESERVOIR_NUMBERS + n]
        self.point = stored[RESERVOIR_NUMBERS + n:]

    @staticmethod
    def first(point, Py_ssize_t n):
        """Return what is stored before any step."""
        return np.concatenate([np.zeros(RESERVOIR_NUMBERS + n), point])

    @property
    def step(self):
        return int(self.reservoir.step)

    @property
    def certificate(self):
        """max(1, beta) |v - x|, which is 0 at a stationary point."""
        return self.reservoir.certificate

    @property
    def z(self):
        return np.array(self.gradient)

    @property
    def x(self):
        return np.array(self.point)[:self.gradient.shape[0]]

    @property
    def u(self):
        return np.array(self.point)[self.gradient.shape[0]:]

    cdef inline bint wants(self, double tau) noexcept nogil:
        """Count a step of this size, and say whether it replaces the output."""
        self.reservoir.weight += tau
        return self.reservoir.weight >= self.reservoir.threshold

    cdef void keep(
        self, int64_t step, const double *point, const double *z, const double *v, double beta
    ) noexcept nogil:
        cdef Reservoir *kept = self.reservoir
        cdef Py_ssize_t i
        cdef double squares = 0
        for i in range(self.gradient.shape[0]):
            squares += (v[i] - point[i]) * (v[i] - point[i])
            self.gradient[i] = z[i]
        for i in range(self.point.shape[0]):
            self.point[i] = point[i]
        i = <Py_ssize_t> kept.draws % self.uniforms.shape[0]
        kept.threshold = kept.weight / self.uniforms[i]
        kept.draws += 1
        kept.step, kept.certificate = step, max(1.0, beta) * sqrt(squares)


cdef inline double step_size(const NasaSettings *settings, int64_t step) noexcept nogil:
    """The paper's tau, cut to min(1, 1 / a, 1 / b) so that every update is a weighted mean."""
    cdef double longest = min(1.0, 1 / settings.a, 1 / settings.b)
    if step == 0:
        return longest
    return min(longest, 1 / sqrt(settings.horizon if settings.horizon else step + 1))


cdef inline int projected_step(
    Stepper stepper, const double *x, const double *z, double length, double *v
) except -1 nogil:
    cdef Py_ssize_t i
    for i in range(stepper.n):
        v[i] = x[i] - z[i] * length
    return stepper.confine(v, NULL)


def nasa(
    Stepper stepper, const double[:, :] table, state, RandomOutput output, NasaSettings settings
):
    cdef Rows every = rows_of(table), rows
    cdef int64_t step = state["step"]
    cdef double[::1] z = state["z"]
    cdef Py_ssize_t done = 0, n = stepper.n, steps = every.count // stepper.batch
    cdef double *x = stepper.enter(state)
    cdef double *out = &stepper.out[0]
    cdef double *v = &stepper.scratch[0]
    cdef double tau = 0, length = 1 / settings.beta
    with nogil:
        while done < steps:
            if done < 2 or settings.horizon == 0:
                tau = step_size(&settings, step + done)
            rows = some_rows(every, done * stepper.batch, stepper.batch)
            projected_step(stepper, x, &z[0], length, v)
            if output.wants(tau):
                output.keep(step + done, x, &z[0], v, settings.beta)
            blend(x, v, tau, n)
            if not stepper.differentiate(step + done, x, &rows):
                break
            blend(&z[0], out, settings.a * tau, n)
            blend(x + n, out + n, settings.b * tau, stepper.tracked)
            done += 1
    stepper.leave()
    return done


def asa(
    Stepper stepper, const double[:, :] table, state, RandomOutput output, NasaSettings settings
):
    cdef Rows every = rows_of(table), first, last
    cdef int64_t step = state["step"]
    cdef double[::1] z = state["z"]
    cdef Py_ssize_t done = 0, n = stepper.n, stride = stepper.batch * settings.stride
    cdef Py_ssize_t steps = every.count // stride
    cdef double *x = stepper.enter(state)
    cdef double *v = &stepper.scratch[0]
    cdef double tau = 0, length = 1 / settings.beta
    with nogil:
        while done < steps:
            if done < 2 or settings.horizon == 0:
                tau = step_size(&settings, step + done)
            first = some_rows(every, done * stride, stepper.batch)
            last = some_rows(every, (done + 1) * stride - stepper.batch, stepper.batch)
            projected_step(stepper, x, &z[0], length, v)
            if output.wants(tau):
                output.keep(step + done, x, &z[0], v, settings.beta)
            stepper.inner_means(x, &last, x + n)
            if not stepper.differentiate(step + done, x, &first):
                break
            blend(&z[0], &stepper.out[0], settings.a * tau, n)
            blend(x, v, tau, n)
            done += 1
    stepper.leave()
    return done
