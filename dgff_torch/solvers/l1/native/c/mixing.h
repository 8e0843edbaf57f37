/* The sparse factor C = [I, B_1, ..., B_L], which maps coefficients a to a spectrum s = C a.
 *
 * A spectrum of m vectors of entries is striped: entry k lies in lane k / m of vector k % m. So its
 * neighbour k + 1 lies in the same lane of the next vector or, after the last, in the next lane of
 * the first. Coefficients are L + 1 such arrays, one after another. All padding is zero.
 */
#pragma once

#include "entries.h"

typedef struct {
    int width, layers, parts;
    int m, n;    /* a spectrum's vectors of entries, at least 2 if L > 0, and n = parts * m */
    vec *lower;  /* real, shape (layers, m) */
    vec *upper;  /* shape (layers, n) */
    int *places; /* if not NULL, L = 0 and this lists the entry of each column, in place of k */
} Mixing;

INLINE int count_columns(const Mixing *mixing) {
    return mixing->width + mixing->layers * (mixing->width - 1);
}
INLINE int coefficient_vectors(const Mixing *mixing) { return (mixing->layers + 1) * mixing->n; }
/* The vectors that hold a real number for each coefficient. */
INLINE int weight_vectors(const Mixing *mixing) { return (mixing->layers + 1) * mixing->m; }

/* Stripe `count` entries, which start `stride` floats apart and have their parts side by side. */
static void stripe(vec *to, int m, int parts, const float *from, int count, int64_t stride,
                   float padding) {
    for (int part = 0; part < parts; part++)
        for (int lane = 0; lane < LANES; lane++) {
            float *entry = floats(to + part) + lane;
            int j = 0, given = (int)min_int(m, count - lane * m);
            for (; j < given; j++) entry[j * parts * LANES] = from[(lane * m + j) * stride + part];
            for (; j < m; j++) entry[j * parts * LANES] = padding;
        }
}

static void unstripe(float *to, int count, const vec *from, int m, int parts) {
    for (int part = 0; part < parts; part++)
        for (int lane = 0; lane < LANES; lane++) {
            const float *entry = (const float *)(from + part) + lane;
            for (int j = 0, given = (int)min_int(m, count - lane * m); j < given; j++)
                to[(lane * m + j) * parts + part] = entry[j * parts * LANES];
        }
}

static void stripe_layers(const Mixing *mixing, vec *to, const float *from, int parts,
                          float padding) {
    if (mixing->places) {
        for (int j = 0; j < parts * mixing->m; j++) to[j] = ZERO + padding;
        for (int k = 0; k < mixing->width; k++)
            for (int part = 0; part < parts; part++)
                floats(to + part)[place_of(mixing->places[k], parts)] = *from++;
        return;
    }
    for (int layer = 0; layer <= mixing->layers; layer++) {
        int count = mixing->width - (layer > 0);
        stripe(to + layer * parts * mixing->m, mixing->m, parts, from, count, parts, padding);
        from += parts * count;
    }
}

static void stripe_coefficients(const Mixing *mixing, vec *to, const float *from) {
    stripe_layers(mixing, to, from, mixing->parts, 0);
}

/* Stripe a real number for each coefficient, with ones in the padding. */
static void stripe_weights(const Mixing *mixing, vec *to, const float *from) {
    stripe_layers(mixing, to, from, 1, 1);
}

static void unstripe_coefficients(const Mixing *mixing, float *to, const vec *from) {
    int parts = mixing->parts;
    if (mixing->places) {
        for (int k = 0; k < mixing->width; k++)
            for (int part = 0; part < parts; part++)
                *to++ = ((const float *)(from + part))[place_of(mixing->places[k], parts)];
        return;
    }
    for (int layer = 0; layer <= mixing->layers; layer++) {
        int count = mixing->width - (layer > 0);
        unstripe(to, count, from + layer * mixing->n, mixing->m, parts);
        to += parts * count;
    }
}

/* Shift entries down or up by one lane, and fill the vacant lane with zero. */
#if LANES == 4
#define FROM_LANE(k) k, k + 1, k + 2, k + 3
#elif LANES == 8
#define FROM_LANE(k) k, k + 1, k + 2, k + 3, k + 4, k + 5, k + 6, k + 7
#else
#define FROM_LANE(k)                                                                               \
    k, k + 1, k + 2, k + 3, k + 4, k + 5, k + 6, k + 7, k + 8, k + 9, k + 10, k + 11, k + 12,      \
        k + 13, k + 14, k + 15
#endif
#ifdef __clang__
#define WINDOW(first, second, k) __builtin_shufflevector(first, second, FROM_LANE(k))
#else
#define WINDOW(first, second, k) __builtin_shuffle(first, second, (bits){FROM_LANE(k)})
#endif
INLINE Entries shift_down(Entries x) {
    return (Entries){WINDOW(x.re, ZERO, 1), WINDOW(x.im, ZERO, 1)};
}
INLINE Entries shift_up(Entries x) {
    return (Entries){WINDOW(ZERO, x.re, LANES - 1), WINDOW(ZERO, x.im, LANES - 1)};
}

INLINE void apply_layers(const Mixing *mixing, vec *s, const vec *a, int parts) {
    int m = mixing->m, n = mixing->n;
    const vec *sum = a;
    for (int layer = 0; layer < mixing->layers; layer++, sum = s) {
        const vec *lower = mixing->lower + layer * m, *upper = mixing->upper + layer * n;
        const vec *b = a + (layer + 1) * n;
        Entries carried = shift_up(times(load(upper, m - 1, parts), load(b, m - 1, parts), parts));
        for (int j = 0; j < m; j++) {
            Entries own = load(b, j, parts);
            store(s, j, plus(plus(load(sum, j, parts), carried), scaled(lower[j], own)), parts);
            carried = times(load(upper, j, parts), own, parts);
        }
    }
}

/* s = C a */
static void mixing_apply(const Mixing *mixing, vec *s, const vec *a) {
    if (!mixing->layers) copy(s, a, mixing->n);
    WITH_CONSTANT_PARTS(mixing->parts, apply_layers, mixing, s, a);
}

/* The inner product of the columns lower e_k + upper e_(k+1) with a spectrum's entries there. */
INLINE Entries correlate(vec lower, Entries upper, Entries here, Entries next, int parts) {
    return plus(scaled(lower, here), times(conjugate(upper), next, parts));
}

INLINE void adjoint_layers(const Mixing *mixing, vec *a, const vec *s, int parts) {
    int m = mixing->m, n = mixing->n, last = m - 1;
    for (int layer = 0; layer < mixing->layers; layer++) {
        const vec *lower = mixing->lower + layer * m, *upper = mixing->upper + layer * n;
        vec *b = a + (layer + 1) * n;
        Entries next = shift_down(load(s, 0, parts));
        for (int j = last; j >= 0; j--) {
            Entries here = load(s, j, parts);
            store(b, j, correlate(lower[j], load(upper, j, parts), here, next, parts), parts);
            next = here;
        }
    }
}

/* a = C^H s */
static void mixing_adjoint(const Mixing *mixing, vec *a, const vec *s) {
    copy(a, s, mixing->n);
    WITH_CONSTANT_PARTS(mixing->parts, adjoint_layers, mixing, a, s);
}

/* The state of coordinate descent, which minimises sum(thresholds |base + a|) + |residual|^2 / 2
 * over a. The residual is target - C a, and is kept up to date. */
typedef struct {
    vec *a, *base, *thresholds;
} CoordinateDescent;

/* Minimise over coefficient k, and return its change. Its column has norm 1, and `correlation`
 * is that column's inner product with the residual. */
INLINE Entries update_coordinate(CoordinateDescent d, int k, Entries correlation, int parts) {
    Entries before = load(d.a, k, parts), base = load(d.base, k, parts);
    Entries after = soft_threshold_from(base, plus(before, correlation), d.thresholds[k], parts);
    store(d.a, k, after, parts);
    return minus(after, before);
}

INLINE float sweep_layers(const Mixing *mixing, CoordinateDescent d, vec *residual, int parts) {
    int m = mixing->m, last = m - 1;
    for (int layer = 0, k = m; layer < mixing->layers; layer++, k += m) {
        const vec *lower = mixing->lower + layer * m, *upper = mixing->upper + layer * mixing->n;
        for (int parity = 0; parity < 2; parity++) {
            for (int j = parity; j < last; j += 2) {
                Entries here = load(residual, j, parts), next = load(residual, j + 1, parts);
                Entries up = load(upper, j, parts);
                vec low = lower[j];
                Entries change =
                    update_coordinate(d, k + j, correlate(low, up, here, next, parts), parts);
                store(residual, j, minus(here, scaled(low, change)), parts);
                store(residual, j + 1, minus(next, times(up, change, parts)), parts);
            }
        }
        Entries here = load(residual, last, parts), first = load(residual, 0, parts);
        Entries up = load(upper, last, parts);
        Entries correlation = correlate(lower[last], up, here, shift_down(first), parts);
        Entries change = update_coordinate(d, k + last, correlation, parts);
        store(residual, last, minus(here, scaled(lower[last], change)), parts);
        store(residual, 0, minus(first, shift_up(times(up, change, parts))), parts);
    }
    vec squares = ZERO;
    for (int j = m; j--;) {
        Entries here = load(residual, j, parts), change = update_coordinate(d, j, here, parts);
        store(residual, j, minus(here, change), parts);
        squares += squared_modulus(change, parts);
    }
    return sum_of_lanes(squares);
}

/* One sweep of coordinate descent. Columns with disjoint supports are updated together: the even
 * and then the odd ones of each layer, and last those of I. Return the squared change in those
 * last coefficients. */
static float mixing_sweep(const Mixing *mixing, CoordinateDescent d, vec *residual) {
    return WITH_CONSTANT_PARTS(mixing->parts, sweep_layers, mixing, d, residual);
}
