/* Arithmetic on LANES entries at a time, which are real or complex.
 *
 * `parts` is the number of floats in an entry, 1 or 2. An array of complex entries alternates a
 * vector of real parts with a vector of imaginary parts. Sums, real multiples, norms and real inner
 * products are then those of `vectors.h`, and only the functions below tell the two kinds apart.
 * Where `parts` is the constant 1, the compiler drops all work on imaginary parts.
 */
#pragma once

#include "vectors.h"

typedef struct {
    vec re, im;
} Entries;

/* Call f(..., parts) with `parts` as a constant. */
#define WITH_CONSTANT_PARTS(parts, f, ...) ((parts) == 2 ? f(__VA_ARGS__, 2) : f(__VA_ARGS__, 1))

INLINE Entries load(const vec *x, int j, int parts) {
    return (Entries){x[parts * j], parts == 2 ? x[2 * j + 1] : ZERO};
}

INLINE void store(vec *x, int j, Entries value, int parts) {
    x[parts * j] = value.re;
    if (parts == 2) x[2 * j + 1] = value.im;
}

/* The place, counted in floats, of the real part of entry k. Any imaginary part is LANES later. */
INLINE int place_of(int k, int parts) { return k / LANES * parts * LANES + k % LANES; }

INLINE Entries plus(Entries a, Entries b) { return (Entries){a.re + b.re, a.im + b.im}; }
INLINE Entries minus(Entries a, Entries b) { return (Entries){a.re - b.re, a.im - b.im}; }
INLINE Entries conjugate(Entries a) { return (Entries){a.re, -a.im}; }
INLINE Entries scaled(vec factor, Entries a) { return (Entries){factor * a.re, factor * a.im}; }

INLINE Entries times(Entries a, Entries b, int parts) {
    if (parts == 1) return (Entries){a.re * b.re, ZERO};
    return (Entries){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* sum + (re + i im) a, for one complex number. */
INLINE Entries add_multiple(Entries sum, float re, float im, Entries a) {
    return (Entries){sum.re + re * a.re - im * a.im, sum.im + re * a.im + im * a.re};
}

INLINE vec squared_modulus(Entries a, int parts) {
    return parts == 2 ? a.re * a.re + a.im * a.im : a.re * a.re;
}

INLINE vec modulus(Entries a, int parts) {
    return parts == 2 ? square_root(squared_modulus(a, 2)) : magnitude(a.re);
}

/* Soft-threshold base + x, and subtract base again, without rounding x to the precision of base. */
INLINE Entries soft_threshold_from(Entries base, Entries x, vec threshold, int parts) {
    if (parts == 1)
        return (Entries){min_vec(max_vec(-base.re, x.re - threshold), x.re + threshold), ZERO};
    Entries sum = plus(base, x);
    vec size = modulus(sum, 2);
    bits kept = size > threshold;
    Entries shrunk = minus(x, scaled(threshold / size, sum));
    return (Entries){choose(kept, shrunk.re, -base.re), choose(kept, shrunk.im, -base.im)};
}
