/* Draws from laws, singly or in blocks. Python builds the tables: see qcore/_samplers.py. */
#ifndef QCORE_SAMPLERS_H
#define QCORE_SAMPLERS_H

#include "elementary.h"
#include "generator.h"

enum { BLOCK = 1024 };  /* the most draws in one block */
enum { DIRECT = 1024 }; /* cells of a direct table */

/* Walker's alias method, on 2^bits cells (at least 2). A word's top bits pick the cell and all
 * the others pick its side, so each probability is right to 2^-64. */
typedef struct {
    uint64_t keep;
    double value[2];
} AliasCell;

INLINE double from_alias(const AliasCell *cells, int bits, uint64_t word) {
    const AliasCell *cell = cells + (word >> (64 - bits));
    return cell->value[(word << bits) >= cell->keep];
}

INLINE double next_exponential(Generator *g) { return -own_log(next_uniform(g)); }

/* log P(N = k), written so that no digits cancel at large means. */
static inline double poisson_log_mass(double k, double mean) {
    if (k < 20) {
        double factorial = 1;
        for (double i = 2; i <= k; i++) factorial *= i;
        return k * own_log(mean) - mean - own_log(factorial);
    }
    double w = 1 / (k * k), excess = k - mean;
    double stirling = (1.0 / 12 - w * (1.0 / 360 - w * (1.0 / 1260 - w / 1680))) / k;
    return excess - k * own_log1p(excess / mean) - 0.5 * own_log(6.283185307179586 * k) - stirling;
}

/* Small means by inversion from the upper tail, which keeps tiny probabilities. Others by
 * Hörmann, "The transformed rejection method for generating Poisson random variables". */
static inline double next_poisson(Generator *g, double mean) {
    if (mean < 10) {
        double u = (double)next_word(g) * 0x1p-64, k = 0;
        if (u >= mean) return 0;
        double mass = own_exp(-mean);
        double tail = mean < 1e-4 ? mean * (1 - mean / 2 * (1 - mean / 3 * (1 - mean / 4))) : 1 - mass;
        while (u < tail && mass > 0x1p-70) {
            mass *= mean / ++k;
            tail -= mass;
        }
        return k;
    }
    double b = 0.931 + 2.53 * __builtin_sqrt(mean), a = -0.059 + 0.02483 * b;
    double scale = 1.1239 + 1.1328 / (b - 3.4), quick = 0.9277 - 3.6224 / (b - 2);
    for (;;) {
        double u = next_uniform(g) - 0.5, v = next_uniform(g), edge = 0.5 - __builtin_fabs(u);
        double k = __builtin_floor((2 * a / edge + b) * u + mean + 0.43);
        if (edge >= 0.07 && v <= quick) return k;
        if (k < 0 || (edge < 0.013 && v > edge)) continue;
        if (own_log(v * scale / (a / (edge * edge) + b)) <= poisson_log_mass(k, mean)) return k;
    }
}

/* The first `filled` cells of a direct table hold whole multiples of 1/DIRECT of each value's
 * probability, so ten bits and one look-up make most draws. A draw that lands on a later cell
 * goes to an alias table of the remainders, so no probability is rounded. */
static inline void fill_direct(Generator *g, const double *direct, int filled,
                               const AliasCell *rest, int bits, double *out, int n) {
    typedef int16_t shorts __attribute__((vector_size(8 * WIDTH)));
    uint64_t words[BLOCK / 4] __attribute__((aligned(64)));
    uint64_t missed[BLOCK / 64] = {0};
    const uint16_t *cell = (const uint16_t *)words;
    fill_words(g, words, n / 4);
    for (int i = 0; i < n; i += 4 * WIDTH) {
        shorts cells = (shorts)uload(cell + i) & (DIRECT - 1);
        shorts last = (shorts){0} + (int16_t)(filled - 1);
        ustore(words + i / 4, (uvec)cells);
#if defined(__AVX512F__)
        ((uint32_t *)missed)[i / 32] = _mm512_cmpgt_epi16_mask((__m512i)cells, (__m512i)last);
#elif defined(__AVX2__)
        __m256i over = (__m256i)(cells > last);
        ((uint16_t *)missed)[i / 16] = (uint16_t)_mm_movemask_epi8(
            _mm_packs_epi16(_mm256_castsi256_si128(over), _mm256_extracti128_si256(over, 1)));
#elif defined(NATIVE)
        __m128i over = (__m128i)(cells > last);
        ((uint8_t *)missed)[i / 8] = (uint8_t)_mm_movemask_epi8(_mm_packs_epi16(over, over));
#else
        shorts over = (cells > last) & (shorts){1, 2, 4, 8, 16, 32, 64, 128};
        for (int j = 0; j < 8; j++) ((uint8_t *)missed)[i / 8] |= (uint8_t)over[j];
#endif
    }
    for (int i = 0; i < n; i += 8)
        for (int j = i; j < i + 8; j++) {
            uint64_t index = cell[j];
            __asm__("" : "+r"(index)); /* plain look-ups beat the vector code they would become */
            out[j] = direct[index];
        }
    /* Listing the words with a miss first spares one mispredicted branch a word. */
    unsigned pending = 0;
    for (int w = 0; w < BLOCK / 64; w++) pending |= (unsigned)(missed[w] != 0) << w;
    while (pending) {
        int w = __builtin_ctz(pending);
        out[64 * w + __builtin_ctzll(missed[w])] = from_alias(rest, bits, next_word(g));
        missed[w] &= missed[w] - 1;
        pending ^= (unsigned)(missed[w] == 0) << w;
    }
}

enum { CONSTANT, EXPONENTIAL, POISSON, TABLE, UNIFORM, SUPPLIED };

/* One row of `Samplers.laws`. */
typedef struct {
    int64_t kind;
    double mean;
    int64_t direct, filled; /* TABLE: where its direct table starts; 0 cells filled if none */
    int64_t alias, bits;    /* TABLE: where its alias table starts. SUPPLIED: `alias` is its row */
} Law;

/* n draws, a multiple of 32 up to BLOCK, from any law that is not SUPPLIED. */
static inline void fill_draws(Generator *g, const Law *law, const double *tables, double *out,
                              int n) {
    uint64_t *words = (uint64_t *)out;
    if (law->kind == TABLE) {
        const AliasCell *cells = (const AliasCell *)(tables + law->alias);
        int bits = (int)law->bits;
        if (law->filled) {
            fill_direct(g, tables + law->direct, (int)law->filled, cells, bits, out, n);
        } else {
            fill_words(g, words, n);
            for (int i = 0; i < n; i++) out[i] = from_alias(cells, bits, words[i]);
        }
    } else if (law->kind == EXPONENTIAL) {
        vec scale = vsplat(-law->mean);
        fill_words(g, words, n);
        for (int i = 0; i < n; i += WIDTH)
            vstore(out + i, scale * vlog(vto_uniform(uload(words + i))));
    } else if (law->kind == UNIFORM) {
        fill_words(g, words, n);
        for (int i = 0; i < n; i += WIDTH) vstore(out + i, vto_uniform(uload(words + i)));
    } else if (law->kind == POISSON) {
        for (int i = 0; i < n; i++) out[i] = next_poisson(g, law->mean);
    } else {
        vec value = vsplat(law->mean);
        for (int i = 0; i < n; i += WIDTH) vstore(out + i, value);
    }
}

/* Sets the sign bit of each of the first n of BLOCK numbers with probability 1 - exp(-hazard),
 * independently. It throws a Poisson number of darts, so rare events cost next to nothing.
 * n is a power of two. */
static inline void mark_at_random(Generator *g, double hazard, double *numbers, int n) {
    uint64_t words[BLOCK / 4] __attribute__((aligned(64)));
    uint64_t *bits = (uint64_t *)numbers;
    const uint16_t *dart = (const uint16_t *)words;
    if (hazard == __builtin_inf()) {
        for (int i = 0; i < n; i++) bits[i] |= 1ULL << 63;
        return;
    }
    for (int64_t left = (int64_t)next_poisson(g, hazard * n); left > 0; left -= BLOCK) {
        int count = left < BLOCK ? (int)left : BLOCK;
        fill_words(g, words, (count + 31) / 32 * STREAMS);
        for (int i = 0; i < count; i++) bits[dart[i] & (n - 1)] |= 1ULL << 63;
    }
}

#endif
