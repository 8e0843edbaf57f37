/* Simplex crossover: finish real basis pursuit at a vertex, starting from a PDHG iterate.
 *
 * With B a basis of m columns of F on the m observed nodes, and w the weights, a vertex is
 *
 *     a_B = B^-1 y,    z = -B^-T (w_B sign(a_B)).
 *
 * It is optimal if every other column f_k has |f_k^T z| <= w_k. Pricing is by Dantzig's rule, and
 * the ratio test takes the long step of Barrodale and Roberts (1973). `crossover.py` has the same
 * method on tensors, and the full reference. Here the first basis is built by pivots instead of LU.
 */
#pragma once

#include <float.h>

#include "problem.h"

/* The most observed nodes for which crossover pays. The first basis takes O(m^3), and each pivot
 * O(m^2). */
#define MAX_OBSERVED 256
/* A column joins the first basis if its pivot exceeds MIN_PIVOT times its root-mean-square
 * entry. A lower limit follows the iterate more closely, and lets the basis come nearer to
 * singular. */
#define MIN_PIVOT 0.01f
/* A reduced cost below this counts as zero. Less spends pivots on rounding; more stops short. */
#define COST_TOL (30 * FLT_EPSILON)
/* A tie counts if a move of order 1 along it changes the signal by MIN_SIGNAL_CHANGE |U|. A
 * lower limit would mistake rounding for a tie, and a higher one would accept an arbitrary
 * vertex of a true tie. */
#define MIN_SIGNAL_CHANGE 1e-2f

typedef struct {
    const Problem *problem;
    int m, n;       /* the observed nodes, and the vectors that hold m floats */
    Panels inverse; /* B^-T: a row per observed node, a column per place in the basis */
    int *counting;  /* 0, 1, 2, ... */
    int *replaced;  /* the places that hold a column of F, while the first basis is being built */
    int *columns;   /* the basis, as indices of striped coefficients */
    vec *values;    /* a_B */
    vec *costs;     /* w_B */
    vec *y, *z, *column, *basis_column, *spare; /* m entries each */
    vec *spectrum, *correlation, *score, *a, *sums;
    int64_t work; /* multiplications so far */
} Simplex;

static Simplex *reserve_simplex(const Frame *frame, Arena *arena) {
    int m = (int)min_int(frame->nodes, MAX_OBSERVED), k = coefficient_vectors(&frame->mixing);
    int n = (int)ceil_div(m, LANES);
    n += (int)ceil_div(n, MAX_SPAN); /* each panel may add a vector of padding */
    Simplex *x = reserve(arena, 1, sizeof(Simplex));
    if (!x) return NULL;
    *x = (Simplex){.inverse.values = reserve_vectors(arena, m * n)};
    x->counting = reserve(arena, m, sizeof(int));
    x->replaced = reserve(arena, m, sizeof(int));
    x->columns = reserve(arena, m, sizeof(int));
    RESERVE_EACH(arena, n, &x->values, &x->costs, &x->y, &x->z, &x->column, &x->basis_column,
                 &x->spare);
    RESERVE_EACH(arena, k, &x->correlation, &x->score, &x->a);
    x->spectrum = reserve_vectors(arena, frame->mixing.n);
    x->sums = reserve_vectors(arena, m);
    return x;
}

static void with_outer(Simplex *x, Product product) {
    const Frame *frame = x->problem->masked.frame;
    multiply(&frame->outer, &(Product *){&product}, 1, MAX_OBSERVED, x->sums);
    x->work += (int64_t)product.count * frame->mixing.width;
}

/* out = B^-1 t */
static void solve_basis(Simplex *x, vec *out, vec *t) {
    Product product = {.rows = x->counting, .count = x->m, .t = floats(t), .out = out};
    multiply_one(&x->inverse, product, x->sums);
}

/* z += B^-T v, then spectrum = U^T z and correlation = F^T z. */
static void move_dual(Simplex *x, const vec *v) {
    const MaskedOperator *op = &x->problem->masked;
    Product product = {.rows = x->counting, .count = x->m, .v = v, .t = floats(x->z)};
    multiply_one(&x->inverse, product, x->sums);
    with_outer(x, on_observed(op, NULL, x->z, x->spectrum));
    mixing_adjoint(&op->frame->mixing, x->correlation, x->spectrum);
}

/* column = f_k on the observed nodes */
static void fetch_column(Simplex *x, int k) {
    const MaskedOperator *op = &x->problem->masked;
    const Mixing *mixing = &op->frame->mixing;
    const Panels *outer = &op->frame->outer;
    int size = mixing->n * LANES, here = k % size, next = here;
    float lower = 1, upper = 0;
    if (k >= size) {
        lower = floats(mixing->lower)[k - size], upper = floats(mixing->upper)[k - size];
        next = here + LANES < size ? here + LANES : (here + 1) % LANES;
    }
    const float *first = column_of(outer, here), *second = column_of(outer, next);
    for (int i = 0; i < x->m; i++) {
        int64_t at = (int64_t)op->nodes[i] * outer->span * LANES;
        floats(x->column)[i] = lower * first[at] + upper * second[at];
    }
}

/* Put column k at place l of the basis, given d = B^-1 f_k in `basis_column`.
 *
 * With eta = (d - e_l) / d_l, both B^-1 and a_B are multiplied by I - eta e_l^T. Only the listed
 * rows of B^-T can change.
 */
static void exchange(Simplex *x, int k, int place, const int *rows, int count) {
    vec *eta = x->basis_column;
    float pivot = floats(eta)[place], *factors = floats(x->spare);
    floats(eta)[place] -= 1;
    scale(eta, 1 / pivot, eta, x->n);

    int span = x->inverse.span;
    const float *old = column_of(&x->inverse, place);
    for (int i = 0; i < count; i++) factors[i] = -old[rows[i] * span * LANES];
    add_outer_product(&x->inverse, rows, count, factors, eta);
    axpby(x->values, 1, x->values, -floats(x->values)[place], eta, x->n);
    x->columns[place] = k;
    floats(x->costs)[place] = floats(x->problem->weights)[k];
    x->work += 3 * (int64_t)count * x->m;
}

/* Start from B = I, which holds no column of F. */
static void reset_basis(Simplex *x, const Problem *problem) {
    const MaskedOperator *op = &problem->masked;
    vec *room = x->inverse.values;
    x->problem = problem, x->m = op->observed, x->work = 0;
    x->inverse = panels_for(x->m, x->m, 1), x->inverse.values = room;
    x->n = vectors_across(&x->inverse);
    clear(room, x->m * x->n);
    for (int i = 0; i < x->m; i++) {
        column_of(&x->inverse, i)[i * x->inverse.span * LANES] = 1;
        x->counting[i] = i;
    }
    clear(x->y, x->n), clear(x->column, x->n), clear(x->costs, x->n);
    gather(op, x->y, signal_at(op->frame, problem->job->y, problem->row));
    copy(x->values, x->y, x->n);
}

/* Replace the columns of I by independent ones of F: first the active ones by |a|, and then the
 * others by their slack w - |F^T z|. Return whether there were enough. */
static bool crash_basis(Simplex *x, const vec *a, const Iterate *point) {
    const Mixing *mixing = &x->problem->masked.frame->mixing;
    int k = coefficient_vectors(mixing), count = 0;
    mixing_adjoint(mixing, x->correlation, point->correlation);
    for (int j = 0; j < k; j++) {
        vec slack = positive_part(x->problem->weights[j] - magnitude(x->correlation[j]));
        x->score[j] = magnitude(a[j]) - where(a[j] == 0, slack);
    }
    vec *open = x->z; /* 1 in the places that still hold a column of I */
    for (int i = 0; i < x->n * LANES; i++) floats(open)[i] = i < x->m;

    while (count < x->m) {
        int candidate = argmax_above(x->score, k, -INFINITY);
        if (candidate < 0) return false;
        floats(x->score)[candidate] = -INFINITY;
        fetch_column(x, candidate);

        /* The rows of B^-T for open places are still those of I. */
        for (int i = 0; i < count; i++) floats(x->spare)[i] = floats(x->column)[x->replaced[i]];
        Product product = {
            .rows = x->replaced, .count = count, .t = floats(x->spare), .out = x->basis_column};
        multiply_one(&x->inverse, product, x->sums);
        for (int j = 0; j < x->n; j++) {
            x->basis_column[j] += open[j] * x->column[j];
            x->spare[j] = open[j] * magnitude(x->basis_column[j]);
        }
        float typical = norm(x->column, x->n) / sqrtf((float)x->m);
        int place = argmax_above(x->spare, x->n, MIN_PIVOT * typical);
        if (place < 0) continue;
        floats(open)[place] = 0;
        x->replaced[count++] = place;
        exchange(x, candidate, place, x->replaced, count);
    }
    return true;
}

/* spare = -w_B sign(a_B), which is what F^T z must be on the basis. */
static vec *target_correlation(Simplex *x) {
    for (int j = 0; j < x->n; j++)
        x->spare[j] = where(x->values[j] < 0, x->costs[j]) - where(x->values[j] > 0, x->costs[j]);
    return x->spare;
}

/* Find the vertex's z, and score each column outside the basis by its excess |f_k^T z| - w_k. */
static void price(Simplex *x) {
    clear(x->z, x->n);
    move_dual(x, target_correlation(x));
    int k = coefficient_vectors(&x->problem->masked.frame->mixing);
    for (int j = 0; j < k; j++) x->score[j] = magnitude(x->correlation[j]) - x->problem->weights[j];
    for (int i = 0; i < x->m; i++) floats(x->score)[x->columns[i]] = -INFINITY;
}

/* Minimise the objective along a_B - t * direction * basis_column, and return the leaving place,
 * or -1. The slope starts at -excess, and rises by 2 w_i |basis_column_i| when value i changes
 * sign. */
static int ratio_test(Simplex *x, float direction, float excess) {
    vec *nearness = x->spare; /* 1 / t at each crossing */
    for (int j = 0; j < x->n; j++)
        nearness[j] = where(x->values[j] != 0, direction * x->basis_column[j] / x->values[j]);
    for (;;) {
        int place = argmax_above(nearness, x->n, 0);
        if (place < 0) return -1;
        excess -= 2 * floats(x->costs)[place] * fabsf(floats(x->basis_column)[place]);
        if (excess <= 0) return place;
        floats(nearness)[place] = 0;
    }
}

/* Bring in the column whose dual constraint is most violated. Return whether there was one. */
static bool pivot(Simplex *x) {
    price(x);
    int n = coefficient_vectors(&x->problem->masked.frame->mixing);
    int k = argmax_above(x->score, n, COST_TOL);
    if (k < 0) return false;
    fetch_column(x, k);
    solve_basis(x, x->basis_column, x->column);
    int place = ratio_test(x, -sign(floats(x->correlation)[k]), floats(x->score)[k]);
    if (place < 0) return false;
    exchange(x, k, place, x->counting, x->m);
    return true;
}

/* Restore the fit by a += B^-1 (y - F a), with y = 0 if `to_zero`. Then set s = C a. */
static void refit(Simplex *x, vec *a, vec *s, bool to_zero) {
    const MaskedOperator *op = &x->problem->masked;
    scale(x->spare, to_zero ? 0 : -1, x->y, x->n);
    mixing_apply(&op->frame->mixing, s, a);
    with_outer(x, on_observed(op, s, x->spare, NULL));
    solve_basis(x, x->basis_column, x->spare);
    for (int i = 0; i < x->m; i++) floats(a)[x->columns[i]] -= floats(x->basis_column)[i];
    mixing_apply(&op->frame->mixing, s, a);
}

/* Write the vertex to x->a and `point`, after one step of iterative refinement. */
static void refine(Simplex *x, Iterate *point) {
    const MaskedOperator *op = &x->problem->masked;
    price(x);
    vec *missing = target_correlation(x);
    for (int i = 0; i < x->m; i++) floats(missing)[i] -= floats(x->correlation)[x->columns[i]];
    move_dual(x, missing);
    copy(point->correlation, x->spectrum, op->frame->mixing.n);
    if (!op->frame->unitary) copy(point->z, x->z, op->n);

    clear(x->a, coefficient_vectors(&op->frame->mixing));
    for (int i = 0; i < x->m; i++) floats(x->a)[x->columns[i]] = floats(x->values)[i];
    refit(x, x->a, point->s, false);
    vec *fit = op->frame->unitary ? x->spare : point->fit;
    clear(fit, (int)ceil_div(x->m, LANES));
    with_outer(x, on_observed(op, point->s, fit, op->frame->unitary ? point->fit : NULL));
}

/* Whether an arbitrary move of the tight columns that keeps the fit also keeps F a. */
static bool signal_is_unique(Simplex *x, MaskedOperator *op) {
    int k = coefficient_vectors(&op->frame->mixing);
    vec *move = x->score;
    for (int j = 0; j < k; j++)
        move[j] = where(magnitude(x->correlation[j]) > x->problem->weights[j] - COST_TOL, ZERO + 1);
    for (int i = 0; i < x->m; i++) floats(move)[x->columns[i]] = 0;
    for (int i = 0; i < k * LANES; i++) floats(move)[i] *= probe(i);
    refit(x, move, x->spectrum, true);
    int hidden = op->frame->nodes - op->observed;
    with_outer(x, on_hidden(op, x->spectrum, cleared_list(op, hidden), NULL));
    return norm(op->listed, (int)ceil_div(hidden, LANES)) < MIN_SIGNAL_CHANGE * op->frame->norm;
}

/* Pivot from (a, point) at most `*pivots` times, and store there the number of pivots taken. Return
 * whether that solved the problem, with the solution in x->a and `vertex`.
 *
 * A vertex is an arbitrary extreme point of the optimal face, so it is rejected if the signal
 * varies over that face.
 */
static bool pivot_to_optimum(Simplex *x, Problem *problem, const vec *a, const Iterate *point,
                             Iterate *vertex, int64_t *pivots) {
    int64_t allowed = *pivots;
    *pivots = 0;
    reset_basis(x, problem);
    if (!crash_basis(x, a, point)) return false;
    while (*pivots < allowed && pivot(x)) ++*pivots;
    refine(x, vertex);
    if (!signal_is_unique(x, &problem->masked)) return false;
    float misfit = distance(vertex->fit, problem->y, problem->masked.n);
    return certify(problem, x->a, misfit, vertex, x->correlation) == SOLVED;
}
