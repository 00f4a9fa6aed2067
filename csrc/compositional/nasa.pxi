# NASA and ASA. With tau the step's size and v = project(x - z / beta):
#     NASA:  x += tau (v - x);  z += a tau (Df(x, u) - z);  u += b tau (g(x) - u)
#     ASA:   u = g(x) on the step's last batch;  z += a tau (Df(x, u) - z);  x += tau (v - x)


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

    cdef inline void count(self, double tau) noexcept nogil:
        self.reservoir.weight += tau

    cdef inline bint is_due(self) noexcept nogil:
        """Whether the step that was counted last replaces the output."""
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


cdef inline int look_ahead(
    Stepper stepper, RandomOutput picked, const double *z, double beta, double length
) except -1 nogil:
    """Put v in the scratch memory, and offer this step as the random output."""
    stepper.move(stepper.scratch, stepper.point, length, Outputs(z, stepper.in_order))
    if picked.is_due():
        picked.keep(stepper.step, stepper.point, z, stepper.scratch, beta)
    return 0


cdef inline void approach(double *x, const double *v, double tau, Py_ssize_t n) noexcept nogil:
    """In this form, unlike that of `track`, rounding cannot carry x past a bound."""
    cdef Py_ssize_t i
    for i in range(n):
        x[i] += tau * (v[i] - x[i])


cdef inline void approach_in_box(
    const Domain *box, double *x, const double *z, double length, double tau
) noexcept nogil:
    """`look_ahead` and `approach` in one pass, for a step that is not picked."""
    cdef const double *lower = box.lower
    cdef const double *upper = box.upper
    cdef Py_ssize_t i
    for i in range(box.size):
        x[i] += tau * (clip(x[i] - length * z[i], lower[i], upper[i]) - x[i])


cdef inline bint track_all(Stepper stepper, double *z, double of_z, double of_u) noexcept nogil:
    """Track z and u with these weights, and count x in the answer. False at a sample not finite."""
    cdef Py_ssize_t i, n = stepper.n
    cdef Outputs out = stepper.out
    cdef double *point = stepper.point
    cdef double *total = stepper.total
    cdef double sample
    for i in range(n, n + stepper.tracked):
        sample = output(out, i)
        if not isfinite(sample):
            return False
        point[i] = blend(point[i], sample, of_u)
    for i in range(n):
        sample = output(out, i)
        if not isfinite(sample):
            return False
        z[i] = blend(z[i], sample, of_z)
        total[i] += point[i]
    return True


def nasa(Stepper stepper, double[::1] z, RandomOutput picked, double beta, double a, double b):
    cdef double *x = stepper.point
    cdef double tau, length = 1 / beta
    with nogil:
        while stepper.ready():
            tau = stepper.size(0)
            picked.count(tau)
            if picked.is_due() or not stepper.domain.is_box:
                look_ahead(stepper, picked, &z[0], beta, length)
                approach(x, stepper.scratch, tau, stepper.n)
            else:
                approach_in_box(&stepper.domain, x, &z[0], length, tau)
            if not stepper.run_slopes() or not track_all(stepper, &z[0], a * tau, b * tau):
                break
            stepper.advance(1)


def asa(Stepper stepper, double[::1] z, RandomOutput picked, double beta, double a):
    cdef Py_ssize_t i, n = stepper.n
    cdef double *x = stepper.point
    cdef double tau, length = 1 / beta
    cdef Rows last
    with nogil:
        while stepper.ready():
            tau, last = stepper.size(0), stepper.last_batch()
            picked.count(tau)
            look_ahead(stepper, picked, &z[0], beta, length)
            stepper.inner_means(x, &last)
            for i in range(stepper.tracked):
                x[n + i] = output(stepper.inner, i)
            if not stepper.differentiate():
                break
            track(&z[0], stepper.out, a * tau, n)
            approach(x, stepper.scratch, tau, n)
            stepper.advance(1)
