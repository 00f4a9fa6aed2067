/* xoshiro256++ (Blackman and Vigna, "Scrambled linear pseudorandom number generators").
 *
 * A generator is 36 words: eight streams that fill blocks side by side, and a ninth for draws
 * taken one at a time. */
#ifndef QCORE_GENERATOR_H
#define QCORE_GENERATOR_H

#include "lanes.h"

enum { STREAMS = 8 };

typedef struct {
    uint64_t wide[4][STREAMS];
    uint64_t single[4];
} Generator;

#define XOSHIRO(word, a, b, c, d)                      \
    do {                                               \
        __typeof__(a) sum = a + d, shifted = b << 17;  \
        word = ((sum << 23) | (sum >> 41)) + a;        \
        c ^= a;                                        \
        d ^= b;                                        \
        b ^= c;                                        \
        a ^= d;                                        \
        c ^= shifted;                                  \
        d = (d << 45) | (d >> 19);                     \
    } while (0)

INLINE uint64_t next_word(Generator *g) {
    uint64_t word, *s = g->single;
    XOSHIRO(word, s[0], s[1], s[2], s[3]);
    return word;
}

/* n words, a multiple of STREAMS. Word i comes from stream i % STREAMS. */
static inline void fill_words(Generator *g, uint64_t *out, int64_t n) {
    enum { AT_ONCE = WIDTH == 8 ? 1 : 2 }; /* as many vectors as stay in registers */
    for (int first = 0; first < STREAMS; first += AT_ONCE * WIDTH) {
        uvec s[AT_ONCE][4], word;
        for (int v = 0; v < AT_ONCE; v++)
            for (int k = 0; k < 4; k++) s[v][k] = uload(g->wide[k] + first + v * WIDTH);
        for (int64_t i = first; i < n; i += STREAMS)
            for (int v = 0; v < AT_ONCE; v++) {
                XOSHIRO(word, s[v][0], s[v][1], s[v][2], s[v][3]);
                ustore(out + i + v * WIDTH, word);
            }
        for (int v = 0; v < AT_ONCE; v++)
            for (int k = 0; k < 4; k++) ustore(g->wide[k] + first + v * WIDTH, s[v][k]);
    }
}

/* Uniform on (0, 1), from the top 52 bits: the midpoints of 2^52 equal cells. */
INLINE double to_uniform(uint64_t word) { return ((double)(int64_t)(word >> 12) + 0.5) * 0x1p-52; }
INLINE vec vto_uniform(uvec words) {
    return as_vec((words >> 12) | 0x3FF0000000000000) - (1 - 0x1p-53);
}
INLINE double next_uniform(Generator *g) { return to_uniform(next_word(g)); }

/* Uniform on 0..n-1, with a bias of at most n / 2^64. */
INLINE uint64_t to_index(uint64_t word, uint64_t n) {
    return (uint64_t)(((unsigned __int128)word * n) >> 64);
}

#endif
