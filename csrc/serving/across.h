/* Operations across the lanes of one vector, which compare all the servers of a small pool at once.
 * Each is exact (sums are of whole numbers), so the answer does not depend on WIDTH. */
#ifndef QCORE_ACROSS_H
#define QCORE_ACROSS_H

#include "lanes.h"

/* Lane j of the result is lane j ^ step of x. Compilers make one shuffle of it. */
INLINE vec vswap(vec x, int step) {
#if defined(__AVX2__) && WIDTH == 4
    if (step == 2) return _mm256_permute2f128_pd(x, x, 1); /* twice as quick as their choice */
#endif
    vec swapped = x;
    for (int j = 0; j < WIDTH; j++) swapped[j] = x[j ^ step];
    return swapped;
}

/* Each leaves its result in every lane. */
INLINE vec least_lane(vec x) {
    for (int step = 1; step < WIDTH; step *= 2) x = vmin(x, vswap(x, step));
    return x;
}
INLINE vec most_lane(vec x) {
    for (int step = 1; step < WIDTH; step *= 2) x = vmax(x, vswap(x, step));
    return x;
}
INLINE vec sum_lanes(vec x) {
    for (int step = 1; step < WIDTH; step *= 2) x += vswap(x, step);
    return x;
}

/* A count in each lane, kept in the low bits of 2^52, where a step takes one instruction. */
INLINE vec no_count(void) { return vsplat(0x1p52); }
INLINE vec count_of(vec count) { return count - no_count(); }
INLINE vec count_in(vec count, mask m) {
#if defined(__AVX512F__)
    return (vec)_mm512_mask_add_epi64((__m512i)count, m, (__m512i)count, _mm512_set1_epi64(1));
#else
    return (vec)((ivec)count - m);
#endif
}

/* The larger of two, with no branch to mispredict. */
INLINE double later(double a, double b) {
#if defined(__x86_64__)
    return _mm_max_sd(_mm_set1_pd(a), _mm_set1_pd(b))[0];
#else
    return a > b ? a : b;
#endif
}

INLINE double lane(vec x, int j) { return x[j]; }
INLINE uint64_t lane_bits(mask m) { return vbits(m); }
INLINE int64_t lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }

INLINE int64_t bits_of(double x) {
    int64_t bits;
    __builtin_memcpy(&bits, &x, sizeof bits);
    return bits;
}

/* Cython has no word for it, and the kernels' small functions must become one loop. */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))

#endif
