/* Projections on the sets of qcore/_sets.py, in the plain norm or in sum(d[i]^2 / scale[i]).
 *
 * A set is one array of doubles:
 *     size, number of parts, lower[size], upper[size], then the parts, each
 *     kind, length of the part in doubles, first variable, number of variables, data
 * The parts cover separate runs of variables. A box has none, so it costs one clip.
 */
#ifndef QCORE_PROJECTION_H
#define QCORE_PROJECTION_H

#include <float.h>
#include <math.h>
#include <stddef.h>

#include "polyhedron.h"

enum { QC_SUM_AT_MOST, QC_SUM_EXACTLY, QC_BALL, QC_POLYHEDRON };

/* NaN passes through, so that the caller can see it. */
static inline double qc_clip(double x, double lower, double upper)
{
    x = lower > x ? lower : x;
    return upper < x ? upper : x;
}

/* The shift t with sum(clip(x - t scale)) = total, by fixing variables at their bounds.
 * Each round solves for t as if the unfixed variables had no bounds. The sign of the excess then
 * says on which side the answer lies, which fixes at least one more variable for good. */
static double qc_sum_shift(ptrdiff_t n, const double *x, const double *scale, const double *lower,
                           const double *upper, double total)
{
    double below = -INFINITY, above = INFINITY, shift = 0;
    for (ptrdiff_t round = 0; round <= n; round++) {
        double sum = 0, slope = 0, clipped = 0;
        for (ptrdiff_t i = 0; i < n; i++) {
            double s = scale ? scale[i] : 1;
            if (x[i] - below * s <= lower[i]) sum += lower[i];
            else if (x[i] - above * s >= upper[i]) sum += upper[i];
            else sum += x[i], slope += s;
        }
        if (slope == 0) break;
        shift = (sum - total) / slope;
        if (!(below < shift && shift < above)) return qc_clip(shift, below, above);
        for (ptrdiff_t i = 0; i < n; i++)
            clipped += qc_clip(x[i] - shift * (scale ? scale[i] : 1), lower[i], upper[i]);
        if (clipped > total) below = shift;
        else if (clipped < total) above = shift;
        else break;
    }
    return shift;
}

/* A far point loses digits in x - t scale. Shifting leaves its projection unchanged, so repeat. */
static __attribute__((noinline)) void qc_sum_settle(
    ptrdiff_t n, double *x, const double *scale, const double *lower, const double *upper, double total)
{
    for (int pass = 0; pass < 24; pass++) {
        double shift = qc_sum_shift(n, x, scale, lower, upper, total), sum = 0, size = 0;
        for (ptrdiff_t i = 0; i < n; i++) {
            x[i] -= shift * (scale ? scale[i] : 1);
            double z = qc_clip(x[i], lower[i], upper[i]);
            sum += z, size += fabs(z);
        }
        if (shift == 0 || !(fabs(sum - total) > (n + 2) * DBL_EPSILON * size)) return;
    }
}

/* Shift x so that its clipped sum meets the total; the caller clips. Near the set, as after a
 * gradient step, one or two Newton steps on the piecewise linear sum land on the answer. */
static inline __attribute__((always_inline)) void qc_sum_newton(
    ptrdiff_t n, double *x, const double *scale, const double *lower, const double *upper,
    double total, int exactly)
{
    double shift = 0;
    if (!exactly) {
        double sum = 0;
        for (ptrdiff_t i = 0; i < n; i++) sum += qc_clip(x[i], lower[i], upper[i]);
        if (sum <= total) return;
    }
    for (int trial = 0; trial < 4; trial++) {
        double sum = 0, size = 0, slope = 0;
        for (ptrdiff_t i = 0; i < n; i++) {
            double s = scale ? scale[i] : 1, moved = x[i] - shift * s;
            double z = qc_clip(moved, lower[i], upper[i]);
            sum += z, size += fabs(z), slope += z == moved ? s : 0;
        }
        if (fabs(sum - total) <= (n + 2) * DBL_EPSILON * size) {
            for (ptrdiff_t i = 0; i < n; i++) x[i] -= shift * (scale ? scale[i] : 1);
            return;
        }
        if (slope == 0) break;
        shift += (sum - total) / slope;
    }
    qc_sum_settle(n, x, scale, lower, upper, total);
}

/* With n known to the compiler, a short sum unrolls and stays in registers. */
static inline void qc_project_sum(ptrdiff_t n, double *x, const double *scale, const double *lower,
                                  const double *upper, double total, int exactly)
{
    switch (n) {
    case 2: qc_sum_newton(2, x, scale, lower, upper, total, exactly); break;
    case 3: qc_sum_newton(3, x, scale, lower, upper, total, exactly); break;
    case 4: qc_sum_newton(4, x, scale, lower, upper, total, exactly); break;
    default: qc_sum_newton(n, x, scale, lower, upper, total, exactly);
    }
}

/* The length of (x - center) / (1 + t scale), safe from overflow, and its relative rate of fall. */
static inline double qc_ball_length(ptrdiff_t n, const double *x, const double *scale,
                                    const double *center, double t, double *rate)
{
    double largest = DBL_MIN, squares = 0, fall = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double d = fabs(x[i] - center[i]) / (scale ? 1 + t * scale[i] : 1);
        largest = d > largest ? d : largest;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        double shrink = scale ? 1 / (1 + t * scale[i]) : 1, d = (x[i] - center[i]) * shrink / largest;
        squares += d * d, fall += scale ? d * d * scale[i] * shrink : 0;
    }
    *rate = squares > 0 ? fall / squares : 0;
    return largest * sqrt(squares);
}

/* 1 / length is concave in the multiplier t, so Newton's method rises to the root from 0. */
static __attribute__((noinline)) void qc_project_ball(
    ptrdiff_t n, double *x, const double *scale, const double *center, double radius)
{
    double t = 0, rate, length = qc_ball_length(n, x, scale, center, 0, &rate);
    if (!(length > radius)) return;
    for (int step = 0; scale && radius > 0 && step < 100 && length > radius * (1 + 1e-14); step++) {
        t += (length / radius - 1) / rate;
        length = qc_ball_length(n, x, scale, center, t, &rate);
    }
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] = center[i] + (x[i] - center[i]) / (scale ? 1 + t * scale[i] : 1) / length * radius;
}

/* Project x in place. scale is NULL or positive and finite. Returns 0, or 1 if a polyhedron
 * proved empty or too ill-conditioned. */
static inline int qc_project(const double *set, double *x, const double *scale, double *work)
{
    const ptrdiff_t size = (ptrdiff_t)set[0];
    const double *lower = set + 2, *upper = lower + size, *part = upper + size;
    int failed = 0;
    for (ptrdiff_t left = (ptrdiff_t)set[1]; left > 0; left--, part += (ptrdiff_t)part[1]) {
        const int kind = (int)part[0];
        const ptrdiff_t at = (ptrdiff_t)part[2], n = (ptrdiff_t)part[3];
        const double *s = scale ? scale + at : NULL, *data = part + 4;
        if (kind <= QC_SUM_EXACTLY)
            qc_project_sum(n, x + at, s, lower + at, upper + at, data[0], kind == QC_SUM_EXACTLY);
        else if (kind == QC_BALL)
            qc_project_ball(n, x + at, s, data + 1, data[0]);
        else
            failed |= qc_project_polyhedron(n, x + at, s, lower + at, upper + at, data, work);
    }
    for (ptrdiff_t i = 0; i < size; i++) x[i] = qc_clip(x[i], lower[i], upper[i]);
    return failed;
}

#endif
