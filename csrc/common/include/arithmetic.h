/* Runs of scalar arithmetic on a tape. qcore/_tape/backends/scalar_code.py describes the code. */
#ifndef QCORE_ARITHMETIC_H
#define QCORE_ARITHMETIC_H

#include <stddef.h>

#include "lanes.h"

/* A product in which zero beats infinity and NaN. */
INLINE double chain(double a, double b) {
    double product = a * b;
    return __builtin_expect(product != product, 0) && (a == 0 || b == 0) ? 0 : product;
}

/* The first five are as in Op. The others put the operands the other way round. */
enum { PLUS, MINUS, TIMES, CHAINED, OVER, TAKEN_FROM, INTO, ALONE, LINKS };

INLINE double link_up(int link, double a, double b) {
    switch (link) {
    case PLUS: return a + b;
    case MINUS: return a - b;
    case TIMES: return a * b;
    case CHAINED: return chain(a, b);
    case OVER: return a / b;
    case TAKEN_FROM: return b - a;
    case INTO: return b / a;
    default: return a;
    }
}

#define RUN(first, second)                                                            \
    case first * LINKS + second:                                                      \
        do out[i] = link_up(second, link_up(first, s[a[i]], s[b[i]]), s[c[i]]);       \
        while (++i < end);                                                            \
        break;
#define RUNS(first)                                                                   \
    RUN(first, PLUS) RUN(first, MINUS) RUN(first, TIMES) RUN(first, CHAINED)          \
    RUN(first, OVER) RUN(first, TAKEN_FROM) RUN(first, INTO) RUN(first, ALONE)

/* Instructions i up to `end`, at least one, which all have the same pair of links. */
INLINE void run_arithmetic(int pair, const double *s, const int *a, const int *b, const int *c,
                           double *out, ptrdiff_t i, ptrdiff_t end) {
    switch (pair) {
        RUNS(PLUS) RUNS(MINUS) RUNS(TIMES) RUNS(CHAINED) RUNS(OVER)
    default: __builtin_unreachable();
    }
}

#endif
