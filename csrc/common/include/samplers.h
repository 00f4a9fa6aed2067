/* Draws from laws, singly or in blocks. Python builds the tables: see qcore/_stats/samplers.py. */
#ifndef QCORE_SAMPLERS_H
#define QCORE_SAMPLERS_H

#include "byte_table.h"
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

/* The four samplers below share one idea. A small table holds whole multiples of a cell's share of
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

/* Small whole numbers, whose misses are the byte MISS. */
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
        UNROLLED for (int64_t j = 0; j < 32; j += 16) widen_bytes(bytes + i + j, out + i + j);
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

/* Any continuous law, as pieces that each have a polynomial for their inverse distribution function:
 * see qcore/_stats/laws/inversion.py. A word's low 12 bits pick a cell of the guide, which says
 * where in the table a piece's coefficients lie, or is 0 for a miss. The other 52 are the uniform. */
enum { GUIDE = 4096, DEGREE = 5 };
typedef struct {
    double shift, scale, table;
} Placement;

static inline void fill_inverse(Generator *g, const double *tables, const Placement *placement,
                                const AliasCell *rest, int bits, double *out, int64_t n) {
    const double *table = tables + (int64_t)placement->table;
    const uint16_t *guide = (const uint16_t *)table;
    vec shift = vsplat(placement->shift), scale = vsplat(placement->scale);
    uint64_t *words = (uint64_t *)out;
    fill_words(g, words, n);
    for (int64_t i = 0; i < n; i += 2 * WIDTH) { /* two vectors at once, to hide the latency */
        const double *piece[2 * WIDTH];
        UNROLLED for (int j = 0; j < 2 * WIDTH; j++) {
            int64_t place = guide[words[i + j] % GUIDE];
            if (__builtin_expect(!place, 0)) place = (int64_t)from_alias(rest, bits, next_word(g));
            piece[j] = table + place;
        }
        vec u[2], x[2], even, odd;
        UNROLLED for (int v = 0; v < 2; v++) u[v] = vto_uniform(uload(words + i + v * WIDTH));
        /* Horner's rule in u^2. The constant comes last, so no rounding leaves the piece. */
        UNROLLED for (int k = DEGREE - 1; k >= 0; k -= 2) {
            UNROLLED for (int v = 0; v < 2; v++) {
                vload_pairs(piece + v * WIDTH, k, &even, &odd);
                if (k == DEGREE - 1) x[v] = even + odd * u[v];
                else if (k > 0) x[v] = (even + odd * u[v]) + x[v] * (u[v] * u[v]);
                else x[v] = even + (odd * u[v] + x[v] * (u[v] * u[v]));
            }
        }
        UNROLLED for (int v = 0; v < 2; v++) vstore(out + i + v * WIDTH, shift + scale * x[v]);
    }
}

enum {
    CONSTANT, EXPONENTIAL, POISSON, ALIAS, DIRECT_TABLE, BYTE_TABLE, UNIFORM, SUPPLIED, INVERSE
};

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
    case INVERSE:
        fill_inverse(g, tables, (const Placement *)table, cells, bits, out, n);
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
