/* Stands in for the compiler's header, so that the AVX-512 kernels run as SIMDe's portable C. */
#ifndef QCORE_SIMDE_IMMINTRIN_H
#define QCORE_SIMDE_IMMINTRIN_H

#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

typedef simde__mmask8 __mmask8;
typedef simde__mmask16 __mmask16;
typedef simde__mmask64 __mmask64;

/* What SIMDe 0.7.4, in Debian 12, lacks or misspells. */
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16
#ifndef _mm512_cvtepu8_epi64
static inline __m512i _mm512_cvtepu8_epi64(__m128i bytes) {
    __m512i wide;
    for (int i = 0; i < 8; i++) wide[i] = ((const uint8_t *)&bytes)[i];
    return wide;
}
#endif
#ifndef _mm512_cvtepi64_pd
#define _mm512_cvtepi64_pd(whole) __builtin_convertvector(whole, __m512d)
#endif

/* Only now, or SIMDe would look for the real instructions. */
#define __AVX512F__ 1

#endif
