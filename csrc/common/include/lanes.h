/* Vectors of the processor's own width.
 *
 * A kernel fixes its number of logical lanes, a multiple of 8, and walks over them WIDTH at a
 * time. Lanes never mix, so the answer does not depend on WIDTH. */
#ifndef QCORE_LANES_H
#define QCORE_LANES_H

#include <stdint.h>
#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__x86_64__)
#include <emmintrin.h> /* far quicker to compile */
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
#define WIDTH 8
#define NATIVE(operation) _mm512_##operation
#elif defined(__AVX2__)
#define WIDTH 4
#define NATIVE(operation) _mm256_##operation
#elif defined(__x86_64__)
#define WIDTH 2
#define NATIVE(operation) _mm_##operation
#else
#define WIDTH 2
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16") /* before a short loop of a fixed length */

typedef double vec __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t uvec __attribute__((vector_size(8 * WIDTH)));
typedef int64_t ivec __attribute__((vector_size(8 * WIDTH)));
/* Loads and stores go through these: GCC 12 sends a 32-byte memcpy through the stack. */
typedef vec loose_vec __attribute__((aligned(1), may_alias));
typedef uvec loose_uvec __attribute__((aligned(1), may_alias));

INLINE vec vload(const double *p) { return *(const loose_vec *)p; }
INLINE void vstore(double *p, vec x) { *(loose_vec *)p = x; }
INLINE uvec uload(const void *p) { return *(const loose_uvec *)p; }
INLINE void ustore(void *p, uvec x) { *(loose_uvec *)p = x; }
INLINE vec vsplat(double x) { return x - (vec){0}; }
INLINE uvec usplat(uint64_t x) { return x + (uvec){0}; }
INLINE uvec as_bits(vec x) { return (uvec)x; }
INLINE vec as_vec(uvec x) { return (vec)x; }

/* rows[lane][k] and rows[lane][k + 1], by one load a lane: far quicker than two gathers. */
INLINE void vload_pairs(const double *const rows[WIDTH], int k, vec *first, vec *second) {
#if WIDTH == 2
    vec even = vload(rows[0] + k), odd = vload(rows[1] + k);
    *first = (vec){even[0], odd[0]}, *second = (vec){even[1], odd[1]};
#else
#define TWO(j) _mm256_loadu2_m128d(rows[j + 2] + k, rows[j] + k)
#if WIDTH == 4
    vec even = TWO(0), odd = TWO(1);
#else
    vec even = _mm512_insertf64x4(_mm512_castpd256_pd512(TWO(0)), TWO(4), 1);
    vec odd = _mm512_insertf64x4(_mm512_castpd256_pd512(TWO(1)), TWO(5), 1);
#endif
#undef TWO
    *first = NATIVE(unpacklo_pd)(even, odd), *second = NATIVE(unpackhi_pd)(even, odd);
#endif
}

/* A `mask` holds one truth value a lane. Its form differs between processors, so it is only
 * made, combined and used by the functions below. */
#if defined(__AVX512F__)
typedef __mmask8 mask;
INLINE mask vless(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE mask vless_equal(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
INLINE mask vequal(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
INLINE vec vselect(mask m, vec a, vec b) { return _mm512_mask_blend_pd(m, b, a); }
INLINE vec vkeep(mask m, vec a) { return _mm512_maskz_mov_pd(m, a); }
INLINE unsigned vbits(mask m) { return m; }
#else
typedef ivec mask;
INLINE mask vless(vec a, vec b) { return (mask)(a < b); }
INLINE mask vless_equal(vec a, vec b) { return (mask)(a <= b); }
INLINE mask vequal(vec a, vec b) { return (mask)(a == b); }
#if defined(NATIVE)
INLINE vec vkeep(mask m, vec a) { return NATIVE(and_pd)((vec)m, a); }
INLINE vec vselect(mask m, vec a, vec b) {
    return NATIVE(or_pd)(vkeep(m, a), NATIVE(andnot_pd)((vec)m, b));
}
INLINE unsigned vbits(mask m) { return (unsigned)NATIVE(movemask_pd)((vec)m); }
#else
INLINE vec vkeep(mask m, vec a) { return (vec)(m & (mask)a); }
#if defined(__aarch64__)
INLINE vec vselect(mask m, vec a, vec b) { return vbslq_f64((uint64x2_t)m, a, b); }
#else
INLINE vec vselect(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
#endif
INLINE unsigned vbits(mask m) { return (unsigned)((m[0] & 1) | (m[1] & 2)); }
#endif
#endif
#if defined(__aarch64__)
INLINE int vany(mask m) { return vget_lane_u64((uint64x1_t)vmovn_u64((uint64x2_t)m), 0) != 0; }
#else
INLINE int vany(mask m) { return vbits(m) != 0; }
#endif
INLINE mask vboth(mask a, mask b) { return a & b; }
INLINE mask veither(mask a, mask b) { return a | b; }
INLINE mask vnot(mask a) { return ~a; }

/* vmin and vmax return b where either is NaN, or both are zeros. NEON's own do neither. */
#if defined(NATIVE)
INLINE vec vmin(vec a, vec b) { return NATIVE(min_pd)(a, b); }
INLINE vec vmax(vec a, vec b) { return NATIVE(max_pd)(a, b); }
INLINE vec vsqrt(vec a) { return NATIVE(sqrt_pd)(a); }
#else
INLINE vec vmin(vec a, vec b) { return vselect(vless(a, b), a, b); }
INLINE vec vmax(vec a, vec b) { return vselect(vless(b, a), a, b); }
#if defined(__aarch64__)
INLINE vec vsqrt(vec a) { return vsqrtq_f64(a); }
#else
INLINE vec vsqrt(vec a) { return (vec){__builtin_sqrt(a[0]), __builtin_sqrt(a[1])}; }
#endif
#endif
INLINE vec vabs(vec a) { return (vec)((uvec)a & (UINT64_MAX >> 1)); }

/* A bit for each lane whose sign bit is set. */
INLINE unsigned vsigns(vec x) {
#if defined(__AVX512F__)
    return _mm512_movepi64_mask((__m512i)x);
#elif defined(NATIVE)
    return (unsigned)NATIVE(movemask_pd)(x);
#else
    return vbits((ivec)x >> 63);
#endif
}

/* x where the sign bit of `flag` is clear, else 0. */
INLINE vec vunless_signed(vec flag, vec x) {
#if defined(__AVX512F__) || defined(__aarch64__)
    return (vec)((ivec)x & ~((ivec)flag >> 63));
#elif defined(__AVX2__)
    return _mm256_blendv_pd(x, _mm256_setzero_pd(), flag);
#else
    return (vec)((uvec)x & (((uvec)flag >> 63) - 1));
#endif
}

#endif
