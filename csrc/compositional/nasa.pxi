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


cdef inline int look_ahead(
    Stepper stepper, RandomOutput picked, const double *z, double beta, double length
) except -1 nogil:
    """Put v in the scratch memory, and offer this step as the random output."""
    stepper.move(stepper.scratch, stepper.point, length, Outputs(z, stepper.in_order))
    if picked.wants(stepper.size(0)):
        picked.keep(stepper.step, stepper.point, z, stepper.scratch, beta)
    return 0


cdef inline void approach(double *x, const double *v, double tau, Py_ssize_t n) noexcept nogil:
    """In this form, unlike that of `track`, rounding cannot carry x past a bound."""
    cdef Py_ssize_t i
    for i in range(n):
        x[i] += tau * (v[i] - x[i])


def nasa(Stepper stepper, double[::1] z, RandomOutput picked, double beta, double a, double b):
    cdef Py_ssize_t n = stepper.n
    cdef double *x = stepper.point
    cdef double tau, length = 1 / beta
    with nogil:
        while stepper.ready():
            tau = stepper.size(0)
            look_ahead(stepper, picked, &z[0], beta, length)
            approach(x, stepper.scratch, tau, n)
            if not stepper.differentiate():
                break
            track(&z[0], stepper.out, a * tau, n)
            track(x + n, after(stepper.out, n), b * tau, stepper.tracked)
            stepper.advance(1)


def asa(Stepper stepper, double[::1] z, RandomOutput picked, double beta, double a):
    cdef Py_ssize_t i, n = stepper.n
    cdef double *x = stepper.point
    cdef double tau, length = 1 / beta
    cdef Rows last
    with nogil:
        while stepper.ready():
            tau, last = stepper.size(0), stepper.last_batch()
            look_ahead(stepper, picked, &z[0], beta, length)
            stepper.inner_means(x, &last)
            for i in range(stepper.tracked):
                x[n + i] = output(stepper.inner, i)
            if not stepper.differentiate():
                break
            track(&z[0], stepper.out, a * tau, n)
            approach(x, stepper.scratch, tau, n)
            stepper.advance(1)
