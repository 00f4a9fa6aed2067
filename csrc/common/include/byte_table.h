/* Draws from a table that fits three registers, by each processor's own byte shuffle. */
#ifndef QCORE_BYTE_TABLE_H
#define QCORE_BYTE_TABLE_H

#include "lanes.h"

#define LOAD_16(bytes) _mm_loadu_si128((const void *)(bytes))

/* An alias table of small whole numbers: 16 columns of 256 cells. */
enum { MISS = 255 };
typedef struct {
    uint8_t last[16]; /* a column's last cell that gives `first` */
    uint8_t first[16], second[16];
} ByteTable;

/* 64 draws, from a random byte each for the column and the cell. Returns a bit for each miss.
 * This is the definition, which `draw_bytes` follows on every processor. */
static inline uint64_t draw_bytes_singly(const ByteTable *t, const uint8_t *columns,
                                         const uint8_t *cells, uint8_t *out) {
    uint64_t missed = 0;
    for (int64_t i = 0; i < 64; i++) {
        uint64_t column = columns[i] & 15, high = ((uint64_t)t->last[column] - cells[i]) >> 63;
        uint8_t value = ((const uint8_t *)t)[16 + 16 * high + column]; /* with no branch */
        if (__builtin_expect(value == MISS, 0)) missed |= 1ULL << i;
        out[i] = value;
    }
    return missed;
}

INLINE uint64_t draw_bytes(const ByteTable *t, const uint8_t *columns, const uint8_t *cells,
                           uint8_t *out) {
    uint64_t missed = 0;
#if defined(__AVX512F__)
#define PICK(row) _mm512_shuffle_epi8(_mm512_broadcast_i32x4(LOAD_16(row)), column)
    __m512i column = (__m512i)(uload(columns) & 0x0F0F0F0F0F0F0F0F);
    __mmask64 low = _mm512_cmple_epu8_mask((__m512i)uload(cells), PICK(t->last));
    __m512i value = _mm512_mask_blend_epi8(low, PICK(t->second), PICK(t->first));
    ustore(out, (uvec)value);
    missed = _mm512_cmpeq_epi8_mask(value, _mm512_set1_epi8(-1));
#elif defined(__AVX2__)
#define PICK(row) _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(LOAD_16(row)), column)
    UNROLLED for (int64_t i = 0; i < 64; i += 32) {
        __m256i column = (__m256i)(uload(columns + i) & 0x0F0F0F0F0F0F0F0F);
        __m256i cell = (__m256i)uload(cells + i);
        __m256i low = _mm256_cmpeq_epi8(_mm256_min_epu8(cell, PICK(t->last)), cell);
        __m256i value = _mm256_blendv_epi8(PICK(t->second), PICK(t->first), low);
        ustore(out + i, (uvec)value);
        missed |= (uint64_t)(uint32_t)_mm256_movemask_epi8(
                      _mm256_cmpeq_epi8(value, _mm256_set1_epi8(-1))) << i;
    }
#elif defined(__x86_64__)
    /* The baseline is SSE2, but nearly every processor has the one instruction that this needs
     * from SSSE3. As assembly, it needs no compiler flag that would let in others. */
#define PICK(row) \
    ({ __m128i picked = LOAD_16(row); \
       __asm__ volatile("pshufb %1, %0" : "+x"(picked) : "x"(column)); \
       picked; })
    if (!__builtin_cpu_supports("ssse3")) return draw_bytes_singly(t, columns, cells, out);
    UNROLLED for (int64_t i = 0; i < 64; i += 16) {
        __m128i column = (__m128i)(uload(columns + i) & 0x0F0F0F0F0F0F0F0F);
        __m128i cell = (__m128i)uload(cells + i), second = PICK(t->second);
        __m128i low = _mm_cmpeq_epi8(_mm_min_epu8(cell, PICK(t->last)), cell);
        __m128i value = second ^ ((PICK(t->first) ^ second) & low);
        ustore(out + i, (uvec)value);
        missed |= (uint64_t)_mm_movemask_epi8(_mm_cmpeq_epi8(value, _mm_set1_epi8(-1))) << i;
    }
#elif defined(__aarch64__)
#define PICK(row) vqtbl1q_u8(vld1q_u8(row), column)
    /* NEON gathers no sign bits: each byte keeps one bit of its own, and neighbours add up. */
    uint8x16_t bits[4], own_bit = (uint8x16_t)usplat(0x8040201008040201);
    UNROLLED for (int64_t i = 0; i < 4; i++) {
        uint8x16_t column = vld1q_u8(columns + 16 * i) & 15;
        uint8x16_t low = vcleq_u8(vld1q_u8(cells + 16 * i), PICK(t->last));
        uint8x16_t value = vbslq_u8(low, PICK(t->first), PICK(t->second));
        vst1q_u8(out + 16 * i, value);
        bits[i] = vceqq_u8(value, vdupq_n_u8(MISS)) & own_bit;
    }
    uint8x16_t sums = vpaddq_u8(vpaddq_u8(bits[0], bits[1]), vpaddq_u8(bits[2], bits[3]));
    missed = ((uvec)vpaddq_u8(sums, sums))[0];
#else
    missed = draw_bytes_singly(t, columns, cells, out);
#endif
#undef PICK
    return missed;
}

/* 16 bytes as doubles. */
INLINE void widen_bytes(const uint8_t *bytes, double *out) {
#if defined(__AVX512F__)
    UNROLLED for (int i = 0; i < 16; i += WIDTH) {
        __m512i whole = _mm512_cvtepu8_epi64(_mm_loadl_epi64((const void *)(bytes + i)));
        vstore(out + i, _mm512_cvtepi64_pd(whole));
    }
#elif defined(__AVX2__)
    UNROLLED for (int i = 0; i < 16; i += WIDTH) {
        uvec whole = (uvec)_mm256_cvtepu8_epi64(_mm_cvtsi32_si128(*(const int32_t *)(bytes + i)));
        vstore(out + i, as_vec(whole | 0x4330000000000000) - 0x1p52);
    }
#elif defined(__x86_64__)
    __m128i all = LOAD_16(bytes), zero = _mm_setzero_si128();
    UNROLLED for (int i = 0; i < 16; i += 4) {
        __m128i eight = i & 8 ? _mm_unpackhi_epi8(all, zero) : _mm_unpacklo_epi8(all, zero);
        __m128i four = i & 4 ? _mm_unpackhi_epi16(eight, zero) : _mm_unpacklo_epi16(eight, zero);
        vstore(out + i, _mm_cvtepi32_pd(four));
        vstore(out + i + 2, _mm_cvtepi32_pd(_mm_unpackhi_epi64(four, four)));
    }
#elif defined(__aarch64__)
    uint8x16_t all = vld1q_u8(bytes);
    UNROLLED for (uint64_t i = 0; i < 16; i += WIDTH) {
        uvec places = ~0xFFULL | (uvec){i, i + 1}; /* a place past the table gives 0 */
        vstore(out + i, vcvtq_f64_u64((uint64x2_t)vqtbl1q_u8(all, (uint8x16_t)places)));
    }
#else
    for (int i = 0; i < 16; i++) out[i] = bytes[i];
#endif
}

#endif
