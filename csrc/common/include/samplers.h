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

/* table[cell] for WIDTH cells that lie `step` apart. Plain loads beat the AVX2 gather. */
INLINE vec look_up(const double *table, const uint16_t *cells, int64_t step) {
    vec values = {0};
    for (int64_t j = 0; j < WIDTH; j++) values[j] = table[cells[j * step] & (DIRECT - 1)];
    return values;
}

/* A bit for each of 16 numbers whose sign bit is set. */
INLINE unsigned negatives(const double *numbers) {
    unsigned bits = 0;
    for (int64_t j = 0; j < 16; j += WIDTH) bits |= vsigns(vload(numbers + j)) << j;
    return bits;
}

/* The three samplers below share one idea. A small table holds whole multiples of a cell's share of
 * the probability, and makes nearly every draw. Its other cells are misses, which go to an alias
 * table of the remainders. So no probability is rounded. */

/* DIRECT values, of which the misses are negative. */
static inline void fill_direct(Generator *g, const double *direct, const AliasCell *rest, int bits,
                               double *out, int64_t n) {
    uint64_t words[BLOCK / 4] __attribute__((aligned(64)));
    fill_words(g, words, n / 4);
    for (int64_t i = 0; i < n; i += 16) {
        for (int64_t j = 0; j < 16; j += WIDTH)
            vstore(out + i + j, look_up(direct, (const uint16_t *)words + i + j, 1));
        for (unsigned missed = negatives(out + i); missed; missed &= missed - 1)
            out[i + __builtin_ctz(missed)] = from_alias(rest, bits, next_word(g));
    }
}

/* An alias table of small whole numbers that fits three registers: 16 columns of 256 cells. */
enum { MISS = 255 };
typedef struct {
    uint8_t last[16]; /* a column's last cell that gives `first` */
    uint8_t first[16], second[16];
} ByteTable;

/* 64 draws, from a random byte each for the column and the cell. Returns a bit for each miss. */
INLINE uint64_t draw_bytes(const ByteTable *t, const uint8_t *columns, const uint8_t *cells,
                           uint8_t *out) {
    uint64_t missed = 0;
#if defined(__AVX512F__)
#define PICK(row) _mm512_shuffle_epi8(_mm512_broadcast_i32x4(*(const __m128i_u *)(row)), column)
    __m512i column = (__m512i)(uload(columns) & 0x0F0F0F0F0F0F0F0F);
    __mmask64 low = _mm512_cmple_epu8_mask((__m512i)uload(cells), PICK(t->last));
    __m512i value = _mm512_mask_blend_epi8(low, PICK(t->second), PICK(t->first));
    ustore(out, (uvec)value);
    missed = _mm512_cmpeq_epi8_mask(value, _mm512_set1_epi8(-1));
#elif defined(__AVX2__)
#define PICK(row) _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(*(const __m128i_u *)(row)), column)
    for (int64_t i = 0; i < 64; i += 32) {
        __m256i column = (__m256i)(uload(columns + i) & 0x0F0F0F0F0F0F0F0F);
        __m256i cell = (__m256i)uload(cells + i);
        __m256i low = _mm256_cmpeq_epi8(_mm256_min_epu8(cell, PICK(t->last)), cell);
        __m256i value = _mm256_blendv_epi8(PICK(t->second), PICK(t->first), low);
        ustore(out + i, (uvec)value);
        missed |= (uint64_t)(uint32_t)_mm256_movemask_epi8(
                      _mm256_cmpeq_epi8(value, _mm256_set1_epi8(-1))) << i;
    }
#else
    for (int64_t i = 0; i < 64; i++) {
        uint64_t column = columns[i] & 15, high = ((uint64_t)t->last[column] - cells[i]) >> 63;
        uint8_t value = ((const uint8_t *)t)[16 + 16 * high + column];
        if (__builtin_expect(value == MISS, 0)) missed |= 1ULL << i;
        out[i] = value;
    }
#endif
    return missed;
}

INLINE vec from_bytes(const uint8_t *bytes) {
#if defined(__AVX512F__)
    return _mm512_cvtepi64_pd(_mm512_cvtepu8_epi64(_mm_loadl_epi64((const void *)bytes)));
#elif defined(__AVX2__)
    uvec whole = (uvec)_mm256_cvtepu8_epi64(_mm_cvtsi32_si128(*(const int32_t *)bytes));
    return as_vec(whole | 0x4330000000000000) - 0x1p52;
#else
    return (vec){bytes[0], bytes[1]};
#endif
}

static inline void fill_small(Generator *g, const ByteTable *table, const AliasCell *rest, int bits,
                              double *out, int64_t n) {
    uint64_t words[BLOCK / 4] __attribute__((aligned(64)));
    uint64_t missed[BLOCK / 64];
    uint8_t *bytes = (uint8_t *)words;
    ByteTable own = *table; /* a copy that no store can touch stays in registers */
    unsigned pending = 0;   /* the words with a miss: one loop over them mispredicts only once */
    fill_words(g, words, n / 4);
    for (int64_t w = 0; w < n / 64; w++) {
        missed[w] = draw_bytes(&own, bytes + 64 * w, bytes + n + 64 * w, bytes + 64 * w);
        pending |= (unsigned)(missed[w] != 0) << w;
    }
    for (int64_t i = 0; i < n; i += 32)
        for (int64_t j = 0; j < 32; j += WIDTH) vstore(out + i + j, from_bytes(bytes + i + j));
    while (pending) {
        int64_t w = __builtin_ctz(pending);
        out[64 * w + __builtin_ctzll(missed[w])] = from_alias(rest, bits, next_word(g));
        missed[w] &= missed[w] - 1;
        pending ^= (unsigned)(missed[w] == 0) << w;
    }
}

/* McFarland, "A modified ziggurat algorithm for generating exponentially and normally distributed
 * pseudorandom numbers". Under the density lie layers of area 1/DIRECT, whose widths shrink to 0
 * and then are negative, for the misses. What they leave is the tail, piece 0, and for each j a
 * sliver between the ends of layers j - 1 and j. The slivers' floors, as shares of their heights,
 * follow the widths. */
static double exponential_miss(Generator *g, const double *width, const AliasCell *pieces) {
    int64_t j = (int64_t)from_alias(pieces, 10, next_word(g));
    if (j == 0) return width[0] + next_exponential(g);
    double left = width[j] > 0 ? width[j] : 0, span = width[j - 1] - left;
    double floor = width[DIRECT + j];
    for (;;) {
        double u = next_uniform(g), v = next_uniform(g);
        /* A point below the diagonal, since the density is convex. */
        double x = (u < v ? u : v) * span, y = 1 - (u > v ? u : v) * (1 - floor);
        if (y < 1 - x * (1 - x * (0.5 - x * (1.0 / 6))) || y < own_exp(-x)) return left + x;
    }
}

static inline void fill_exponential(Generator *g, const double *width, const AliasCell *pieces,
                                    double mean, double *out, int64_t n) {
    vec scale = vsplat(mean);
    uint64_t pending = 0; /* a bit for each 16 draws with a miss, as in fill_small */
    fill_words(g, (uint64_t *)out, n);
    for (int64_t i = 0; i < n; i += 16) {
        uvec signs = usplat(0);
        for (int64_t j = 0; j < 16; j += WIDTH) {
            uvec words = uload(out + i + j);
            vec layer = look_up(width, (const uint16_t *)(out + i + j), 4);
            signs |= as_bits(layer);
            vstore(out + i + j, layer * (vto_uniform(words) * scale));
        }
        pending |= (uint64_t)(vsigns(as_vec(signs)) != 0) << (i / 16);
    }
    for (; pending; pending &= pending - 1) {
        double *group = out + 16 * __builtin_ctzll(pending);
        for (unsigned missed = negatives(group); missed; missed &= missed - 1)
            group[__builtin_ctz(missed)] = mean * exponential_miss(g, width, pieces);
    }
}

enum { CONSTANT, EXPONENTIAL, POISSON, ALIAS, DIRECT_TABLE, BYTE_TABLE, UNIFORM, SUPPLIED };

/* One row of `Samplers.laws`. */
typedef struct {
    int64_t kind;
    double mean;
    int64_t table, alias; /* where its tables start. SUPPLIED: `alias` is its row of draws */
    int64_t bits;
} Law;

/* n draws, a multiple of 64 up to BLOCK, from any law that is not SUPPLIED. */
static inline void fill_draws(Generator *g, const Law *law, const double *tables, double *out,
                              int64_t n) {
    uint64_t *words = (uint64_t *)out;
    const double *table = tables + law->table;
    const AliasCell *cells = (const AliasCell *)(tables + law->alias);
    int bits = (int)law->bits;
    vec mean = vsplat(law->mean);
    switch (law->kind) {
    case BYTE_TABLE:
        fill_small(g, (const ByteTable *)table, cells, bits, out, n);
        break;
    case DIRECT_TABLE:
        fill_direct(g, table, cells, bits, out, n);
        break;
    case EXPONENTIAL:
        fill_exponential(g, table, cells, law->mean, out, n);
        break;
    case ALIAS:
        fill_words(g, words, n);
        for (int64_t i = 0; i < n; i++) out[i] = from_alias(cells, bits, words[i]);
        break;
    case UNIFORM:
        fill_words(g, words, n);
        for (int64_t i = 0; i < n; i += WIDTH) vstore(out + i, vto_uniform(uload(words + i)));
        break;
    case POISSON:
        for (int64_t i = 0; i < n; i++) out[i] = next_poisson(g, law->mean);
        break;
    default:
        for (int64_t i = 0; i < n; i += WIDTH) vstore(out + i, mean);
    }
}

/* Sets the sign bit of each of n numbers with probability 1 - exp(-hazard),
 * independently. It throws a Poisson number of darts, so rare events cost next to nothing.
 * n is a power of two up to BLOCK. */
static inline void mark_at_random(Generator *g, double hazard, double *numbers, int64_t n) {
    uint64_t words[BLOCK / 4] __attribute__((aligned(64)));
    uint64_t *bits = (uint64_t *)numbers;
    const uint16_t *dart = (const uint16_t *)words;
    if (hazard == __builtin_inf()) {
        for (int64_t i = 0; i < n; i++) bits[i] |= 1ULL << 63;
        return;
    }
    for (int64_t left = (int64_t)next_poisson(g, hazard * n); left > 0; left -= BLOCK) {
        int64_t count = left < BLOCK ? left : BLOCK;
        fill_words(g, words, (count + 31) / 32 * STREAMS);
        for (int64_t i = 0; i < count; i++) bits[dart[i] & (n - 1)] |= 1ULL << 63;
    }
}

#endif
