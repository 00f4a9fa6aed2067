# AdaGrad on an augmented Lagrangian. With kappa the step's size and W the widths:
#     N_f, N_j = running means, with weight kappa, of |W Df|^2 and |W Dq_j|^2
#     rho_j = penalty sqrt(N_f) / N_j
#     d = Df + sum_j max(mu_j + rho_j q_j, 0) Dq_j
#     mu_j = max(mu_j + dual_step kappa rho_j q_j, 0)
#     S += d^2;  W = max(W, growth |x - origin|);  s = step W / sqrt(S)      for each variable
#     x = project(x - s d) in the norm sum(x^2 / s);  y += kappa (g - y)


cdef struct Lagrangian:
    double *norms
    double *multipliers
    const double *widths
    double penalty, dual_step


cdef struct AdaGrad:
    double *squares
    double *widths
    const double *origin
    const double *growth
    double step


cdef inline void add_constraints(
    Stepper stepper, const Lagrangian *own, double *d, double kappa, double memory
) noexcept nogil:
    """Turn the objective's gradient d into the Lagrangian's, and move the multipliers."""
    cdef Py_ssize_t i, j, n = stepper.n
    cdef Outputs normals = after(stepper.out, stepper.constraints + n)
    cdef double size = 0, rho, weight, q
    for i in range(n):
        size += (own.widths[i] * d[i]) * (own.widths[i] * d[i])
    own.norms[0] += memory * (size - own.norms[0])
    for j in range(stepper.constraints):
        size = 0
        for i in range(stepper.starts[j], stepper.starts[j + 1]):
            weight = own.widths[stepper.where[i]] * output(normals, i)
            size += weight * weight
        own.norms[1 + j] += memory * (size - own.norms[1 + j])
        # A flat objective sets no scale, and then any will do.
        size = sqrt(own.norms[0]) if own.norms[0] else 1
        rho = own.penalty * size / own.norms[1 + j] if own.norms[1 + j] else 0
        q = output(stepper.out, j)
        weight = max(own.multipliers[j] + rho * q, 0.0)
        own.multipliers[j] = max(own.multipliers[j] + own.dual_step * kappa * rho * q, 0.0)
        for i in range(stepper.starts[j], stepper.starts[j + 1]):
            d[stepper.where[i]] += weight * output(normals, i)


cdef inline int descend(
    Stepper stepper, const AdaGrad *own, double *x, const double *d
) except -1 nogil:
    """Move x against d. False if the squares overflowed."""
    cdef Py_ssize_t i, n = stepper.n
    cdef double *scales = stepper.scratch
    cdef double least = INFINITY
    for i in range(n):
        own.squares[i] += d[i] * d[i]
        own.widths[i] = max(own.widths[i], own.growth[i] * fabs(x[i] - own.origin[i]))
        scales[i] = own.step * own.widths[i] / sqrt(own.squares[i])
        least = min(least, scales[i])
    if not least > 0:
        return False
    if least < INFINITY:
        for i in range(n):
            scales[i] = scales[i] if own.squares[i] else least
            x[i] -= scales[i] * d[i]
        stepper.confine(x, scales)
    return True


def adaptive(Stepper stepper, state, settings):
    cdef double[::1] squares = state["squares"], widths = state["widths"]
    cdef double[::1] norms = state["norms"], multipliers = state["multipliers"]
    cdef const double[::1] origin = settings["origin"], growth = settings["growth"]
    cdef Lagrangian lagrangian
    cdef AdaGrad adagrad
    lagrangian.norms, lagrangian.widths = &norms[0], &widths[0]
    lagrangian.multipliers = &multipliers[0] if stepper.constraints else NULL
    lagrangian.penalty, lagrangian.dual_step = settings["penalty"], settings["dual_step"]
    adagrad.squares, adagrad.widths, adagrad.step = &squares[0], &widths[0], settings["step"]
    adagrad.origin, adagrad.growth = &origin[0], &growth[0]
    cdef double *x = stepper.point
    cdef double[::1] d = np.empty(stepper.n)
    cdef Outputs slope = after(stepper.out, stepper.constraints)
    cdef Outputs g = after(stepper.out, stepper.slopes_program.outputs - stepper.tracked)
    cdef Py_ssize_t i
    cdef double kappa
    with nogil:
        while stepper.ready() and stepper.differentiate():
            kappa = stepper.size(0)
            for i in range(stepper.n):
                d[i] = output(slope, i)
            if stepper.constraints:
                add_constraints(stepper, &lagrangian, &d[0], kappa, kappa if stepper.step else 1)
            if not descend(stepper, &adagrad, x, &d[0]):
                break
            track(x + stepper.n, g, kappa, stepper.tracked)
            stepper.advance(1)
