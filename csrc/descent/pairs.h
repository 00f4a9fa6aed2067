/* Closed forms for blocks of one or two variables. Matrices are symmetric, stored by rows. */
#ifndef QCORE_PAIRS_H
#define QCORE_PAIRS_H

#include <math.h>

#include "projection.h"

/* The eigenvalues, rising, and the eigenvectors, one a row. */
static inline void eigen_pair(const double *matrix, double *values, double *vectors)
{
    double mean = (matrix[0] + matrix[3]) / 2, half = (matrix[0] - matrix[3]) / 2, off = matrix[1];
    double radius = sqrt(half * half + off * off);
    double x = half > 0 ? half + radius : off, y = half > 0 ? off : radius - half;
    double length = sqrt(x * x + y * y);
    if (length > 0) x /= length, y /= length;
    else x = 1, y = 0;
    values[0] = mean - radius, values[1] = mean + radius;
    vectors[0] = -y, vectors[1] = x, vectors[2] = x, vectors[3] = y;
}

/* Minimise r'd + d'Bd/2 for low <= d <= high: the free minimiser, or else the best of the sides. */
static inline void box_minimum_pair(const double *r, const double *B, const double *low,
                                    const double *high, double *d)
{
    double determinant = B[0] * B[3] - B[1] * B[1], best = 0;
    d[0] = (B[1] * r[1] - B[3] * r[0]) / determinant;
    d[1] = (B[1] * r[0] - B[0] * r[1]) / determinant;
    if (low[0] <= d[0] && d[0] <= high[0] && low[1] <= d[1] && d[1] <= high[1]) return;
    const double free_minimum[2] = {d[0], d[1]};
    d[0] = d[1] = 0;
    for (int i = 0; i < 2; i++) {
        /* The answer lies on a side that the free minimiser has crossed. */
        const int j = 1 - i;
        double fixed = qc_clip(free_minimum[i], low[i], high[i]);
        if (fixed == free_minimum[i]) continue;
        double other = qc_clip(-(r[j] + B[1] * fixed) / B[3 * j], low[j], high[j]);
        double value = fixed * (r[i] + B[3 * i] * fixed / 2 + B[1] * other)
                       + other * (r[j] + B[3 * j] * other / 2);
        if (value < best) best = value, d[i] = fixed, d[j] = other;
    }
}

#endif
