/* Projection on {A x <= b, lower <= x <= upper} by a dual active-set method, after Goldfarb and
 * Idnani, "A numerically stable dual method for solving strictly convex quadratic programs".
 *
 * An active bound only fixes its variable, so the factors hold the active rows of A alone:
 * on the free variables, row(i) sqrt(scale) = sum over j <= i of triangle[i, j] basis[j].
 */
#ifndef QCORE_POLYHEDRON_H
#define QCORE_POLYHEDRON_H

#include <math.h>
#include <stddef.h>

typedef struct {
    ptrdiff_t n, m, most;     /* variables, rows, and the most rows that can be active */
    ptrdiff_t active, factored;
    const double *A, *b, *lower, *upper;
    double *x, *root;         /* the point, and sqrt(scale) */
    double *side, *pressure;  /* +1 or -1 at an active bound, else 0; that bound's multiplier */
    double *relief;           /* how fast each pressure falls along the current step */
    double *seen;             /* the largest |x| so far, which sets the rounding error */
    double *normal, *rows, *multiplier, *basis, *triangle;
} qc_active_set;

/* Write the part of `normal` outside the first k basis vectors to basis[k], and its coordinates to
 * triangle[k]. Returns that part's length, or 0 if it is only rounding. */
static double qc_orthogonalize(qc_active_set *p, const double *normal, ptrdiff_t k)
{
    const ptrdiff_t n = p->n;
    double *v = p->basis + k * n, *along = p->triangle + k * (p->most + 1), whole = 0, rest = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        v[j] = p->side[j] == 0 ? normal[j] * p->root[j] : 0;
        whole += v[j] * v[j];
    }
    for (ptrdiff_t i = 0; i < k; i++) along[i] = 0;
    for (int pass = 0; pass < 2; pass++) {
        for (ptrdiff_t i = 0; i < k; i++) {
            const double *q = p->basis + i * n;
            double dot = 0;
            for (ptrdiff_t j = 0; j < n; j++) dot += q[j] * v[j];
            if (dot == 0) continue;
            for (ptrdiff_t j = 0; j < n; j++) v[j] -= dot * q[j];
            along[i] += dot;
        }
        rest = 0;
        for (ptrdiff_t j = 0; j < n; j++) rest += v[j] * v[j];
        if (rest > 0.25 * whole) break;
    }
    if (!(rest > 1e-26 * whole)) return along[k] = 0;
    along[k] = sqrt(rest);
    for (ptrdiff_t j = 0; j < n; j++) v[j] /= along[k];
    return along[k];
}

/* The worst violated constraint: a row, m + j for a bound of variable j, or -1 for none. */
static ptrdiff_t qc_most_violated(qc_active_set *p, double tolerance, double *violation)
{
    ptrdiff_t worst = -1;
    *violation = 0;
    for (ptrdiff_t j = 0; j < p->n; j++) {
        double x = p->x[j], over = x > p->upper[j] ? x - p->upper[j] : p->lower[j] - x;
        if (fabs(x) > p->seen[j]) p->seen[j] = fabs(x);
        if (over > *violation && over > tolerance * p->seen[j]) *violation = over, worst = p->m + j;
    }
    for (ptrdiff_t i = 0; i < p->m; i++) {
        const double *a = p->A + i * p->n;
        double over = -p->b[i], size = fabs(over);
        for (ptrdiff_t j = 0; j < p->n; j++) over += a[j] * p->x[j], size += fabs(a[j]) * p->seen[j];
        if (over > *violation && over > tolerance * size) *violation = over, worst = i;
    }
    return worst;
}

/* Release an active row, or for index >= m a bound. */
static void qc_release(qc_active_set *p, ptrdiff_t index)
{
    if (index >= p->m) {
        p->side[index - p->m] = 0, p->factored = 0;
        return;
    }
    p->active--, p->factored = index;
    for (ptrdiff_t i = index; i < p->active; i++)
        p->rows[i] = p->rows[i + 1], p->multiplier[i] = p->multiplier[i + 1];
}

/* Raise the multiplier of one violated constraint until it holds, releasing each active one whose
 * multiplier reaches 0 on the way. Returns 1 if it cannot be made to hold. */
static int qc_enforce(qc_active_set *p, ptrdiff_t index, double violation)
{
    const ptrdiff_t n = p->n, m = p->m, bound = index - m, stride = p->most + 1;
    double raised = 0;
    for (ptrdiff_t j = 0; j < n; j++) p->normal[j] = bound < 0 ? p->A[index * n + j] : 0;
    if (bound >= 0) p->normal[bound] = p->x[bound] > p->upper[bound] ? 1 : -1;
    for (;;) {
        const ptrdiff_t k = p->active;
        for (; p->factored < k; p->factored++)
            if (qc_orthogonalize(p, p->A + (ptrdiff_t)p->rows[p->factored] * n, p->factored) == 0) return 1;
        double length = qc_orthogonalize(p, p->normal, k);
        if (k == p->most && bound < 0) length = 0;
        double step = length > 0 ? violation / length / length : INFINITY;
        double *fall = p->triangle + stride * stride;
        ptrdiff_t blocking = -1;
        for (ptrdiff_t i = 0; i < k; i++) fall[i] = p->triangle[k * stride + i];
        for (ptrdiff_t j = 0; j < n; j++) p->relief[j] = p->side[j] * p->normal[j];
        for (ptrdiff_t i = k - 1; i >= 0; i--) {
            const double *a = p->A + (ptrdiff_t)p->rows[i] * n, *along = p->triangle + i * stride;
            fall[i] /= along[i];
            if (fall[i] == 0) continue;
            for (ptrdiff_t j = 0; j < i; j++) fall[j] -= fall[i] * along[j];
            for (ptrdiff_t j = 0; j < n; j++) p->relief[j] -= p->side[j] * fall[i] * a[j];
            if (fall[i] > 1e-13 && p->multiplier[i] < step * fall[i])
                step = p->multiplier[i] / fall[i], blocking = i;
        }
        for (ptrdiff_t j = 0; j < n; j++)
            if (p->relief[j] > 1e-13 && p->pressure[j] < step * p->relief[j])
                step = p->pressure[j] / p->relief[j], blocking = m + j;
        if (!(step < INFINITY)) return 1;
        for (ptrdiff_t j = 0; j < n; j++) {
            p->x[j] -= step * length * p->root[j] * p->basis[k * n + j];
            p->pressure[j] -= step * p->relief[j];
            if (fabs(p->x[j]) > p->seen[j]) p->seen[j] = fabs(p->x[j]);
        }
        for (ptrdiff_t i = 0; i < k; i++) p->multiplier[i] -= step * fall[i];
        raised += step, violation -= step * length * length;
        if (blocking < 0) break;
        qc_release(p, blocking);
    }
    if (bound < 0) {
        p->rows[p->active] = (double)index, p->multiplier[p->active] = raised;
        p->factored = ++p->active;
    } else {
        p->side[bound] = p->normal[bound], p->pressure[bound] = raised, p->factored = 0;
        p->x[bound] = p->side[bound] > 0 ? p->upper[bound] : p->lower[bound];
    }
    return 0;
}

/* One projection from the clipped point, whose multipliers are known. Returns 1 on failure. */
static int qc_active_set_solve(qc_active_set *p, double tolerance)
{
    p->active = p->factored = 0;
    for (ptrdiff_t j = 0; j < p->n; j++) {
        double x = p->x[j];
        p->side[j] = (x > p->upper[j]) - (x < p->lower[j]);
        if (p->side[j] != 0) p->x[j] = p->side[j] > 0 ? p->upper[j] : p->lower[j];
        p->pressure[j] = fabs(x - p->x[j]) / (p->root[j] * p->root[j]);
        p->seen[j] = 0;
    }
    for (ptrdiff_t left = 20 * (p->n + p->m) + 100; left > 0; left--) {
        double violation;
        ptrdiff_t worst = qc_most_violated(p, tolerance, &violation);
        if (worst < 0) return 0;
        if (qc_enforce(p, worst, violation)) return 1;
    }
    return 1;
}

/* data: m, a typical length, b[m], A[m, n] with rows of length 1.
 * With k = min(m, n) + 1, work holds 7 n + k (n + k + 3) doubles. */
static __attribute__((noinline)) int qc_project_polyhedron(
    ptrdiff_t n, double *x, const double *scale, const double *lower, const double *upper,
    const double *data, double *work)
{
    const ptrdiff_t m = (ptrdiff_t)data[0], k = (m < n ? m : n) + 1;
    double *start = work + 6 * n, *rows = work + 7 * n;
    qc_active_set p = {
        .n = n, .m = m, .most = k - 1, .b = data + 2, .A = data + 2 + m, .lower = lower,
        .upper = upper, .x = x, .root = work, .side = work + n, .pressure = work + 2 * n,
        .relief = work + 3 * n, .seen = work + 4 * n, .normal = work + 5 * n, .rows = rows,
        .multiplier = rows + k, .basis = rows + 2 * k, .triangle = rows + 2 * k + k * n,
    };
    for (ptrdiff_t j = 0; j < n; j++) p.root[j] = scale ? sqrt(scale[j]) : 1;
    /* Rounding grows with the distance covered, so a point from far away is projected again. */
    for (int pass = 0; pass < 24; pass++) {
        double tolerance = 1e-14, far = 0, near = data[1];
        for (ptrdiff_t j = 0; j < n; j++) start[j] = x[j];
        /* At a degenerate corner, rounding can pass for a contradiction: allow more and retry. */
        while (qc_active_set_solve(&p, tolerance)) {
            for (ptrdiff_t j = 0; j < n; j++) x[j] = start[j];
            if ((tolerance *= 100) > 2e-10) return 1;
        }
        for (ptrdiff_t j = 0; j < n; j++) far = fmax(far, p.seen[j]), near = fmax(near, fabs(x[j]));
        if (!(far > 100 * near)) break;
    }
    return 0;
}

#endif
