/* Logarithm and exponential from the four basic operations alone, so that they give the same bits
 * on every machine. Both are good to about two units in the last place. */
#ifndef QCORE_ELEMENTARY_H
#define QCORE_ELEMENTARY_H

#include "lanes.h"

#define LN2_HIGH 0x1.62e42fee00000p-1 /* ends in zeros, so its product with an exponent is exact */
#define LN2_LOW 0x1.a39ef35793c76p-33
#define ROUNDER 0x1.8p52 /* adding it leaves the nearest integer in the low bits */

/* For positive, finite, normal x only. With x = 2^k m, m within a factor sqrt 2 of 1 and
 * s = (m - 1)/(m + 1), log m = 2 (s + s^3/3 + s^5/5 + ...). */
INLINE vec vlog(vec x) {
    uvec bits = as_bits(x) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD);
    vec k = as_vec((bits >> 52) | 0x4330000000000000) - (0x1p52 + 1023);
    vec m = as_vec((bits & 0x000FFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD);
    vec s = (m - 1.0) / (m + 1.0), z = s * s, z2 = z * z, z4 = z2 * z2;
    vec low = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9));
    vec high = (2.0 / 11 + z * (2.0 / 13)) + z2 * (2.0 / 15 + z * (2.0 / 17)) + z4 * (2.0 / 19);
    return k * LN2_HIGH + ((s + s) + (s * z * (low + z4 * high) + k * LN2_LOW));
}

/* For any x: it overflows to infinity, underflows to 0 and passes NaN on. */
INLINE vec vexp(vec x) {
    x = vmax(vsplat(-746), vmin(vsplat(710), x));
    vec k = (x * 0x1.71547652b82fep0 + ROUNDER) - ROUNDER;
    vec r = (x - k * LN2_HIGH) - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    vec low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    vec middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    vec high = (1.0 / 3628800 + r * (1.0 / 39916800))
               + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    vec power = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)));
    /* 2^k in two factors, since it may lie outside the normal range itself. */
    vec half = k * 0.5 + ROUNDER, rest = (k - (half - ROUNDER)) + ROUNDER;
    return power * as_vec((as_bits(half) + 1023) << 52) * as_vec((as_bits(rest) + 1023) << 52);
}

static inline double own_log(double x) { return vlog(vsplat(x))[0]; }
static inline double own_exp(double x) { return vexp(vsplat(x))[0]; }

/* log(1 + x) for x > -1. The ratio undoes the rounding of 1 + x. */
static inline double own_log1p(double x) {
    double sum = 1 + x;
    return sum == 1 ? x : own_log(sum) * (x / (sum - 1));
}

#endif
