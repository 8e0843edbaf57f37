/* Cache-blocked products with a subset R of a matrix's rows: t += R v, then out = R^H t.
 *
 * Each signal has its own rows, so no work is spent on nodes that it does not need. The matrix is
 * cut into column panels that are narrow enough for their part of v or of out to stay in registers.
 * Several signals use the same block of a panel in turn, while it is in the nearest cache. A
 * signal's sums run in the same order whatever else is in the batch, so its result is the same too.
 */
#pragma once

#include "entries.h"

/* The most vectors across a panel. Ten sums keep the multipliers busy and fit in 16 registers. */
#define MAX_SPAN 10

typedef struct {
    vec *values; /* shape (panels, rows, span) */
    int rows, panels, span, parts;
} Panels;

typedef struct {
    const int *rows; /* ascending, unless one block holds the whole matrix */
    int count;
    const vec *v; /* NULL leaves t as it is */
    float *t;     /* an entry for each of `rows`, with its parts side by side */
    vec *out;     /* NULL skips the second half */
    int from, to; /* the part of `rows` within the current block */
} Product;

/* The shape for a matrix, whose rows get padded to panels * span vectors. */
static Panels panels_for(int rows, int columns, int parts) {
    int vectors = (int)ceil_div(columns, LANES), panels = (int)ceil_div(vectors, MAX_SPAN / parts);
    return (Panels){NULL, rows, panels, parts * (int)ceil_div(vectors, panels), parts};
}

INLINE int vectors_across(const Panels *matrix) { return matrix->panels * matrix->span; }

INLINE vec *panel_of(const Panels *matrix, int panel) {
    return matrix->values + (int64_t)panel * matrix->rows * matrix->span;
}

/* The first entry of a real column. Its entries lie span * LANES floats apart. */
INLINE float *column_of(const Panels *matrix, int place) {
    int width = matrix->span * LANES;
    return floats(panel_of(matrix, place / width)) + place % width;
}

INLINE const vec *row_of(const vec *panel, int row, int span) {
    const vec *start = panel + (int64_t)row * span;
    __asm__("" : "+r"(start)); /* forces a plain address; indexed ones are slower on Intel */
    return start;
}

#define ACROSS(j, span) _Pragma("GCC unroll 10") for (int j = 0; j < (span); j++)

/* Call f(matrix, ..., span). The compiler keeps a panel's sums in registers only if the span is
 * a constant. */
#define WITH_CONSTANT_SPAN(f, matrix, ...)                                                         \
    switch ((matrix)->span) {                                                                      \
    case 1: f(matrix, __VA_ARGS__, 1); break;                                                      \
    case 2: f(matrix, __VA_ARGS__, 2); break;                                                      \
    case 3: f(matrix, __VA_ARGS__, 3); break;                                                      \
    case 4: f(matrix, __VA_ARGS__, 4); break;                                                      \
    case 5: f(matrix, __VA_ARGS__, 5); break;                                                      \
    case 6: f(matrix, __VA_ARGS__, 6); break;                                                      \
    case 7: f(matrix, __VA_ARGS__, 7); break;                                                      \
    case 8: f(matrix, __VA_ARGS__, 8); break;                                                      \
    case 9: f(matrix, __VA_ARGS__, 9); break;                                                      \
    default: f(matrix, __VA_ARGS__, MAX_SPAN);                                                     \
    }

/* Add one panel's share of R v to `sums`, which hold a vector for each row. */
INLINE void add_dots(vec *sums, const vec *panel, const int *rows, int count, const vec *v,
                     int span, bool first) {
    vec held[MAX_SPAN];
    ACROSS (j, span) held[j] = v[j];
    for (int i = 0; i < count; i++) {
        const vec *row = row_of(panel, rows[i], span);
        vec halves[2] = {first ? ZERO : sums[i], span > 1 ? row[1] * held[1] : ZERO};
        ACROSS (j, span)
            if (j != 1) halves[j % 2] += row[j] * held[j];
        sums[i] = halves[0] + halves[1];
    }
}

/* Add one panel's share of R^T t to `out`. */
INLINE void add_rows(vec *out, const vec *panel, const int *rows, int count, const float *t,
                     int span, bool first) {
    vec held[MAX_SPAN];
    ACROSS (j, span) held[j] = first ? ZERO : out[j];
    for (int i = 0; i < count; i++) {
        const vec *row = row_of(panel, rows[i], span);
        ACROSS (j, span) held[j] += t[i] * row[j];
    }
    ACROSS (j, span) out[j] = held[j];
}

/* The same two for complex entries. `sums` then hold two vectors for each row. */
INLINE void add_complex_dots(vec *sums, const vec *panel, const int *rows, int count, const vec *v,
                             int span, bool first) {
    vec held[MAX_SPAN];
    int half = span / 2;
    ACROSS (j, span) held[j] = v[j];
    for (int i = 0; i < count; i++) {
        const vec *row = row_of(panel, rows[i], span);
        Entries by_re = first ? (Entries){ZERO, ZERO} : load(sums, i, 2), by_im = {ZERO, ZERO};
        ACROSS (j, half) {
            Entries u = load(row, j, 2), x = load(held, j, 2);
            by_re = plus(by_re, scaled(u.re, x));
            by_im = j ? plus(by_im, scaled(u.im, x)) : scaled(u.im, x);
        }
        store(sums, i, (Entries){by_re.re - by_im.im, by_re.im + by_im.re}, 2);
    }
}

INLINE void add_complex_rows(vec *out, const vec *panel, const int *rows, int count, const float *t,
                             int span, bool first) {
    vec held[MAX_SPAN];
    int half = span / 2;
    ACROSS (j, span) held[j] = first ? ZERO : out[j];
    for (int i = 0; i < count; i++) {
        const vec *row = row_of(panel, rows[i], span);
        ACROSS (j, half) {
            Entries u = conjugate(load(row, j, 2));
            store(held, j, add_multiple(load(held, j, 2), t[2 * i], t[2 * i + 1], u), 2);
        }
    }
    ACROSS (j, span) out[j] = held[j];
}

/* Prefetch n vectors, which the hardware would not predict. */
INLINE void prefetch(const vec *x, int n) {
    for (int at = 0; at < n * (int)sizeof(vec); at += CACHE_LINE)
        __builtin_prefetch((const char *)x + at, 0, 2);
}

/* Carry out the products on the rows from `top` to `bottom`. While several signals use one panel
 * in turn, each prefetches a part of the next. */
INLINE void multiply_block(const Panels *matrix, Product *const *products, int count, vec *sums,
                           int top, int bottom, int parts, int span) {
    if (span % parts) return; /* no matrix has this shape, so no code is needed for it */
    int last = matrix->panels - 1, share = (bottom - top) * span / count;
    for (int panel = 0; panel <= last; panel++) {
        vec *own = sums;
        for (int k = 0; k < count; k++) {
            const Product *p = products[k];
            if (!p->v) continue;
            if (count > 1 && panel < last)
                prefetch(panel_of(matrix, panel + 1) + top * span + k * share, share);
            int rows = p->to - p->from;
            const vec *values = panel_of(matrix, panel), *v = p->v + panel * span;
            if (parts == 1) add_dots(own, values, p->rows + p->from, rows, v, span, panel == 0);
            else add_complex_dots(own, values, p->rows + p->from, rows, v, span, panel == 0);
            own += parts * rows;
        }
    }
    for (int k = 0; k < count; k++) {
        const Product *p = products[k];
        if (!p->v) continue;
        for (int i = parts * p->from, to = parts * p->to; i < to; i++)
            p->t[i] += sum_of_lanes(*sums++);
    }
    for (int panel = last; panel >= 0; panel--) { /* the last are still in cache */
        for (int k = 0; k < count; k++) {
            const Product *p = products[k];
            if (!p->out) continue;
            const vec *values = panel_of(matrix, panel);
            const int *rows = p->rows + p->from;
            const float *t = p->t + parts * p->from;
            vec *out = p->out + panel * span;
            if (parts == 1) add_rows(out, values, rows, p->to - p->from, t, span, top == 0);
            else add_complex_rows(out, values, rows, p->to - p->from, t, span, top == 0);
        }
    }
}

/* Carry out products, `block` rows at a time. `sums` has count * block * parts vectors. */
static void multiply(const Panels *matrix, Product *const *products, int count, int block,
                     vec *sums) {
    for (int k = 0; k < count; k++) products[k]->to = 0;
    for (int top = 0; top < matrix->rows; top += block) {
        int bottom = (int)min_int(top + block, matrix->rows);
        for (int k = 0; k < count; k++) {
            Product *p = products[k];
            int to = bottom < matrix->rows ? p->to : p->count;
            while (to < p->count && p->rows[to] < bottom) to++;
            p->from = p->to, p->to = to;
        }
        if (matrix->parts == 1) {
            WITH_CONSTANT_SPAN(multiply_block, matrix, products, count, sums, top, bottom, 1)
        } else {
            WITH_CONSTANT_SPAN(multiply_block, matrix, products, count, sums, top, bottom, 2)
        }
    }
}

/* One product by itself. `sums` has `parts` vectors for each row of the matrix. */
static void multiply_one(const Panels *matrix, Product product, vec *sums) {
    multiply(matrix, &(Product *){&product}, 1, matrix->rows, sums);
}

INLINE void add_to_rows(const Panels *matrix, const int *rows, int count, const float *t,
                        const vec *v, int span) {
    for (int panel = 0; panel < matrix->panels; panel++) {
        vec held[MAX_SPAN], *top = panel_of(matrix, panel);
        ACROSS (j, span) held[j] = v[panel * span + j];
        for (int i = 0; i < count; i++) {
            vec *row = top + (int64_t)rows[i] * span;
            float factor = t[i];
            ACROSS (j, span) row[j] += factor * held[j];
        }
    }
}

/* R += t v^T, for a real matrix. */
static void add_outer_product(const Panels *matrix, const int *rows, int count, const float *t,
                              const vec *v) {
    WITH_CONSTANT_SPAN(add_to_rows, matrix, rows, count, t, v)
}
