/* Vectors of 32-bit integers, of the processor's own width. A comparison gives -1 or 0 a lane. */
#ifndef QCORE_INT_LANES_H
#define QCORE_INT_LANES_H

#include "lanes.h"

#define INTS_WIDTH (2 * WIDTH)

typedef int32_t ints __attribute__((vector_size(8 * WIDTH)));

INLINE ints iload(const void *p) { return (ints)uload(p); }
INLINE void istore(void *p, ints x) { ustore(p, (uvec)x); }
INLINE ints isplat(int32_t x) { return x + (ints){0}; }
INLINE ints iless(ints a, ints b) { return a < b; }
INLINE ints imin(ints a, ints b) {
#if defined(__AVX512F__)
    return (ints)_mm512_min_epi32((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
    return (ints)_mm256_min_epi32((__m256i)a, (__m256i)b);
#else
    return b ^ ((a ^ b) & (a < b));
#endif
}

/* a where `plus` holds, -a where `minus` does, else 0. They never hold together. */
INLINE ints isigned(ints a, ints plus, ints minus) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return (ints)_mm256_sign_epi32((__m256i)a, (__m256i)(minus - plus));
#else
    return (a & plus) - (a & minus);
#endif
}

/* A truth for each lane, to combine with & and ~. AVX-512 keeps them in its mask registers.
   `istep` gives total + a where `plus` holds and total - a where `minus` does; never both. */
#if defined(__AVX512F__)
typedef __mmask16 flags;
INLINE flags ibelow(ints a, ints b) { return _mm512_cmpgt_epi32_mask((__m512i)b, (__m512i)a); }
INLINE flags idisjoint(ints a, ints b) {
    return _mm512_cmpeq_epi32_mask((__m512i)(a & b), _mm512_setzero_si512());
}
INLINE ints icount(ints total, flags where) {
    return (ints)_mm512_mask_add_epi32((__m512i)total, where, (__m512i)total, (__m512i)isplat(1));
}
INLINE ints istep(ints total, ints a, flags plus, flags minus) {
    __m512i raised = _mm512_mask_add_epi32((__m512i)total, plus, (__m512i)total, (__m512i)a);
    return (ints)_mm512_mask_sub_epi32(raised, minus, raised, (__m512i)a);
}
INLINE ints istep_one(ints total, flags plus, flags minus) {
    return istep(total, isplat(1), plus, minus);
}
#else
typedef ints flags;
INLINE flags ibelow(ints a, ints b) { return a < b; }
INLINE flags idisjoint(ints a, ints b) { return (a & b) == 0; }
INLINE ints icount(ints total, flags where) { return total - where; }
INLINE ints istep(ints total, ints a, flags plus, flags minus) {
    return total + isigned(a, plus, minus);
}
INLINE ints istep_one(ints total, flags plus, flags minus) { return total + (minus - plus); }
#endif

INLINE ints imax(ints a, ints b) { return -imin(-a, -b); }

/* Uniform on 0..n-1, from 24 of the bits. Each chance is right to 2^-23. */
INLINE ints iindex(ints bits, ints n) {
    typedef float floats __attribute__((vector_size(8 * WIDTH)));
    floats uniform = __builtin_convertvector(bits & 0xFFFFFF, floats) * 0x1p-24f;
    return __builtin_convertvector(uniform * __builtin_convertvector(n, floats), ints);
}

/* Whether a and b share a set bit in any lane. */
INLINE int ioverlap(ints a, ints b) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask((__m512i)a, (__m512i)b) != 0;
#elif defined(__AVX2__)
    return !_mm256_testz_si256((__m256i)a, (__m256i)b);
#else
    uvec both = (uvec)(a & b);
    return (both[0] | both[1]) != 0;
#endif
}

/* For a from 0 to 2^15 - 1, where multiplying 16-bit halves is enough, and quicker. */
INLINE ints isquare(ints a) {
#if defined(__AVX512F__)
    return (ints)_mm512_madd_epi16((__m512i)a, (__m512i)a);
#elif defined(__AVX2__)
    return (ints)_mm256_madd_epi16((__m256i)a, (__m256i)a);
#elif defined(__x86_64__)
    return (ints)_mm_madd_epi16((__m128i)a, (__m128i)a);
#else
    return a * a;
#endif
}

#endif
