/* Products with the frame of the sinusoids exp(2 pi i (k + offset) n / N) / sqrt(N), by FFT.
 *
 * Write N = N1 N2, k = k1 N2 + k2 and n = n1 + n2 N1, and let w(t) = exp(2 pi i t / N). Arrange the
 * coefficients as a matrix with a row for each k1, and a column for each pair of offset and k2. The
 * four-step FFT (Bailey, 1990, "FFTs in external or hierarchical memory") then is
 *
 *     1. a DFT of length N1 down each column, by mixed-radix Cooley-Tukey stages;
 *     2. a multiplication by the twiddle factors w(n1 (k2 + offset)) / sqrt(N);
 *     3. a product with the small matrix w(n2 N1 (k2 + offset)), which also sums over the offsets.
 *
 * Every step works on whole rows, so none shuffles lanes. The rows of the coefficients are kept in
 * digit-reversed order, so none reorders them either.
 */
#pragma once

#include "arena.h"
#include "job.h"
#include "panels.h"

#define MAX_RADIX 7
#define MAX_STAGES 32
/* The rest of a step costs about this many multiplications for each vector of coefficients. */
#define STEP_COST 30

typedef struct {
    int radix, length; /* it joins `radix` DFTs into one of `length` rows */
    float *roots;      /* exp(2 pi i k / length) for each k, as pairs of floats */
} Stage;

typedef struct {
    int rows, stages; /* N1, and the stages of its DFT */
    int inputs, outputs; /* the columns of the coefficients, and N2 */
    int wide, narrow;    /* the same, counted in vectors of entries */
    Stage stage[MAX_STAGES];
    vec *twiddles;         /* shape (rows, wide) */
    vec *forward, *inverse; /* the small matrix, (inputs, narrow), and its conjugate transpose */
    int *node_places;       /* where each node lies in an array of shape (rows, narrow) */
} Fourier;

/* The largest radix that divides n, or 0 if there is none. */
static int radix_of(int n) {
    static const int radices[] = {MAX_RADIX, 5, 4, 3, 2};
    for (int i = 0; i < 5; i++)
        if (n % radices[i] == 0) return radices[i];
    return 0;
}

/* The N2 that takes the fewest multiplications. */
static int best_split(int nodes, int offsets) {
    int best = nodes;
    double least = INFINITY;
    for (int outputs = 1; outputs <= nodes; outputs++) {
        if (nodes % outputs) continue;
        int rows = nodes / outputs, rest = rows, per_vector = STEP_COST + 4 * outputs;
        for (int radix; rest > 1 && (radix = radix_of(rest)); rest /= radix)
            per_vector += 10 + 2 * radix;
        double cost = (double)rows * (per_vector * (double)ceil_div(offsets * outputs, LANES) +
                                      4.0 * offsets * outputs * (double)ceil_div(outputs, LANES));
        if (rest == 1 && cost < least) least = cost, best = outputs;
    }
    return best;
}

/* Set entry k of an array to size * exp(2 pi i turns). */
static void set_phasor(vec *x, int k, double size, double turns) {
    float *entry = floats(x) + place_of(k, 2);
    entry[0] = (float)(size * cos(TWO_PI * turns));
    entry[LANES] = (float)(size * sin(TWO_PI * turns));
}

static void fill_tables(const Fourier *f, const Job *job) {
    for (int s = 0; s < f->stages; s++) {
        const Stage *stage = f->stage + s;
        for (int k = 0; k < stage->length; k++) {
            double angle = TWO_PI * k / stage->length;
            stage->roots[2 * k] = (float)cos(angle), stage->roots[2 * k + 1] = (float)sin(angle);
        }
    }
    clear(f->twiddles, 2 * f->rows * f->wide);
    clear(f->forward, 2 * f->inputs * f->narrow), clear(f->inverse, 2 * f->outputs * f->wide);
    for (int column = 0; column < f->inputs; column++) {
        double k = column % f->outputs + job->offsets[column / f->outputs];
        double size = (double)job->nodes;
        for (int row = 0; row < f->rows; row++)
            set_phasor(f->twiddles + 2 * row * f->wide, column, 1 / sqrt(size), row * k / size);
        for (int n2 = 0; n2 < f->outputs; n2++) {
            set_phasor(f->forward + 2 * column * f->narrow, n2, 1, n2 * k / f->outputs);
            set_phasor(f->inverse + 2 * n2 * f->wide, column, 1, -n2 * k / f->outputs);
        }
    }
    for (int n = 0; n < job->nodes; n++)
        f->node_places[n] = place_of(n % f->rows * f->narrow * LANES + n / f->rows, 2);
}

static Fourier *plan_fourier(const Job *job, Arena *arena) {
    Fourier *f = reserve(arena, 1, sizeof(Fourier));
    if (!f) return NULL;
    int nodes = (int)job->nodes, offsets = (int)(job->width / nodes);
    int outputs = best_split(nodes, offsets);
    *f = (Fourier){.rows = nodes / outputs, .inputs = offsets * outputs, .outputs = outputs};
    f->wide = (int)ceil_div(f->inputs, LANES), f->narrow = (int)ceil_div(outputs, LANES);
    for (int length = 1; length < f->rows; f->stages++) {
        int radix = radix_of(f->rows / length);
        length *= radix;
        f->stage[f->stages] = (Stage){radix, length, reserve(arena, 2 * length, sizeof(float))};
    }
    f->twiddles = reserve_vectors(arena, 2 * f->rows * f->wide);
    f->forward = reserve_vectors(arena, 2 * f->inputs * f->narrow);
    f->inverse = reserve_vectors(arena, 2 * outputs * f->wide);
    f->node_places = reserve(arena, nodes, sizeof(int));
    if (!arena->failed) fill_tables(f, job);
    return f;
}

/* Which entry of the coefficients' matrix holds wave offset * N + k. */
static int entry_of_wave(const Fourier *f, int wave) {
    int nodes = f->rows * f->outputs, k = wave % nodes, k1 = k / f->outputs, row = 0;
    for (int s = f->stages; s--; k1 /= f->stage[s].radix)
        row += k1 % f->stage[s].radix * (f->stage[s].length / f->stage[s].radix);
    return row * f->wide * LANES + wave / nodes * f->outputs + k % f->outputs;
}

/* The DFT of `radix` rows, in place, or with `sign` -1 its adjoint. It pairs the rows r and
 * radix - r, whose factors are conjugate. `roots` are the radix-th roots of unity. */
INLINE void small_dft(Entries *x, const float *roots, float sign, int radix) {
    int pairs = (radix - 1) / 2;
    Entries sums[MAX_RADIX / 2], differences[MAX_RADIX / 2], even = x[0], odd = x[0];
    if (radix % 2 == 0) even = plus(x[0], x[radix / 2]), odd = minus(x[0], x[radix / 2]);
    ACROSS (r, pairs) {
        sums[r] = plus(x[r + 1], x[radix - 1 - r]);
        differences[r] = minus(x[r + 1], x[radix - 1 - r]);
    }
    x[0] = even;
    ACROSS (r, pairs) x[0] = plus(x[0], sums[r]);
    if (radix == 2) x[1] = odd;
    if (radix == 4) x[2] = minus(even, sums[0]);
    ACROSS (q, pairs) {
        Entries cosines = odd, sines = differences[0];
        if (radix != 4) ACROSS (r, pairs) {
            const float *w = roots + 2 * ((q + 1) * (r + 1) % radix);
            cosines = plus(cosines, scaled(splat(w[0]), sums[r]));
            Entries term = scaled(splat(w[1]), differences[r]);
            sines = r ? plus(sines, term) : term;
        }
        Entries turned = {-sines.im, sines.re};
        x[sign > 0 ? q + 1 : radix - 1 - q] = plus(cosines, turned);
        x[sign > 0 ? radix - 1 - q : q + 1] = minus(cosines, turned);
    }
}

/* Multiply row r by root r * j of the stage, or with `sign` -1 by its conjugate. */
INLINE void twist(Entries *x, const Stage *stage, int j, float sign, int radix) {
    int others = radix - 1;
    ACROSS (r, others) {
        const float *w = stage->roots + 2 * (r + 1) * j;
        Entries root = {splat(w[0]), splat(w[1])};
        x[r + 1] = times(sign > 0 ? root : conjugate(root), x[r + 1], 2);
    }
}

/* One stage of decimation in time, or its adjoint. */
INLINE void butterflies(const Fourier *f, const Stage *stage, vec *out, const vec *in, bool adjoint,
                        int radix) {
    int wide = f->wide, group = stage->length / radix, stride = group * wide;
    float roots[2 * MAX_RADIX];
    ACROSS (r, radix) memcpy(roots + 2 * r, stage->roots + 2 * r * group, 2 * sizeof(float));
    for (int top = 0, rows = f->rows; top < rows; top += group * radix)
        for (int j = 0; j < group; j++)
            for (int at = (top + j) * wide, end = at + wide; at < end; at++) {
                Entries x[MAX_RADIX];
                ACROSS (r, radix) x[r] = load(in, at + r * stride, 2);
                if (j && !adjoint) twist(x, stage, j, 1, radix);
                small_dft(x, roots, adjoint ? -1 : 1, radix);
                if (j && adjoint) twist(x, stage, j, -1, radix);
                ACROSS (r, radix) store(out, at + r * stride, x[r], 2);
            }
}

INLINE void run_stage(const Fourier *f, const Stage *stage, vec *out, const vec *in, bool adjoint) {
    switch (stage->radix) {
    case 2: butterflies(f, stage, out, in, adjoint, 2); break;
    case 3: butterflies(f, stage, out, in, adjoint, 3); break;
    case 4: butterflies(f, stage, out, in, adjoint, 4); break;
    case 5: butterflies(f, stage, out, in, adjoint, 5); break;
    default: butterflies(f, stage, out, in, adjoint, MAX_RADIX);
    }
}

/* out = in * matrix, where each of the `rows` of `in` has `inner` entries. */
static void multiply_rows(vec *out, const vec *in, const vec *matrix, int rows, int inner,
                          int across) {
    int stride = 2 * (int)ceil_div(inner, LANES);
    for (int row = 0; row < rows; row++, in += stride)
        for (int j = 0; j < across; j++) {
            Entries by_re = {ZERO, ZERO}, by_im = by_re;
            const vec *column = matrix + 2 * j;
            for (int first = 0; first < inner; first += LANES) {
                const float *x = (const float *)in + 2 * first;
                for (int i = 0; i < min_int(LANES, inner - first); i++, column += 2 * across) {
                    by_re.re += x[i] * column[0], by_re.im += x[i] * column[1];
                    by_im.re += x[i + LANES] * column[0], by_im.im += x[i + LANES] * column[1];
                }
            }
            store(out, row * across + j, (Entries){by_re.re - by_im.im, by_re.im + by_im.re}, 2);
        }
}

/* The vectors of scratch space that `multiply_by_fft` needs. */
static int fourier_scratch(const Fourier *f) { return 2 * f->rows * (f->wide + f->narrow); }

/* Carry out a product, as `multiply` of `panels.h` does for a stored matrix. */
static void multiply_by_fft(const Fourier *f, const Product *p, vec *scratch) {
    int size = f->rows * f->wide;
    vec *signal = scratch + 2 * size;
    float *x = floats(signal);
    if (p->v) {
        const vec *in = p->v;
        for (int s = 0; s < f->stages; s++, in = scratch)
            run_stage(f, f->stage + s, scratch, in, false);
        for (int j = 0; j < size; j++)
            store(scratch, j, times(load(f->twiddles, j, 2), load(in, j, 2), 2), 2);
        multiply_rows(signal, scratch, f->forward, f->rows, f->inputs, f->narrow);
        for (int i = 0; i < p->count; i++) {
            const float *entry = x + f->node_places[p->rows[i]];
            p->t[2 * i] += entry[0], p->t[2 * i + 1] += entry[LANES];
        }
    }
    if (!p->out) return;
    clear(signal, 2 * f->rows * f->narrow);
    for (int i = 0; i < p->count; i++) {
        float *entry = x + f->node_places[p->rows[i]];
        entry[0] = p->t[2 * i], entry[LANES] = p->t[2 * i + 1];
    }
    multiply_rows(p->out, signal, f->inverse, f->rows, f->outputs, f->wide);
    for (int j = 0; j < size; j++)
        store(p->out, j, times(conjugate(load(f->twiddles, j, 2)), load(p->out, j, 2), 2), 2);
    for (int s = f->stages; s--;) run_stage(f, f->stage + s, p->out, p->out, true);
}
