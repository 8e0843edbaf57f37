/* The task MINIMISE: preconditioned PDHG (Chambolle and Pock, 2011) on one signal.
 *
 * With step sizes tau and sigma = step_product / tau, a step from the spectrum s and the dual z is
 *
 *     a' = argmin sum(weights |a|) + |C a - (s - tau A^H z)|^2 / (2 tau),    s' = C a'
 *     z' = prox(z + sigma (A (2 s' - s) - y))
 *
 * where prox(q) = q max(1 - sigma eps / |q|, 0), or q / (1 + sigma penalty) for the lasso. a' is
 * found inexactly, by sweeps of coordinate descent. For C = I this is `take_steps` of `pdhg.py`,
 * which has the full references. For a unitary U it is Douglas-Rachford splitting.
 *
 * The loop takes steps, checks the duality gap, and then tries a crossover or adapts tau.
 *
 * Rounding s would perturb z by about 1e-7 |s| / tau, which stalls exact fits, whose tau is small.
 * So the steps work on the change from a base point, which each restart moves to the iterate.
 */
#pragma once

#include "acceleration.h"
#include "crossover.h"
#include "task.h"

/* Coordinate descent starts from the last a', and stops when a sweep's change has fallen to this
 * fraction of the first sweep's. Further sweeps cost O(N) each, and save steps. */
#define RELAXED_SWEEP_TOL 0.2f
#define HALPERN_SWEEP_TOL 0.07f
/* Bounds on the number of sweeps in one step. */
#define MIN_SWEEPS 3
#define MAX_SWEEPS 20
/* See `sliding`. More lengthens tau, which slows the fit. */
#define SLIDING_WEIGHT 0.5f
/* Steps between checks. Longer intervals spend less on checks, and more on needless steps. */
#define RELAXED_INTERVAL 4
#define HALPERN_INTERVAL 10
/* Crossover is first tried after this many steps per observed node. An earlier attempt saves
 * steps, but starts from a worse basis and needs more pivots. */
#define STEPS_PER_OBSERVED 0.5f
/* It is tried again whenever the number of steps has grown by this factor. */
#define RETRY_FACTOR 3
/* The pivot limit per observed node. More finish more signals, but each adds rounding to B^-1. */
#define PIVOTS_PER_OBSERVED 2

typedef struct {
    Task task;
    Problem problem;
    Scheme scheme;
    Simplex *simplex;          /* shared by a thread's tasks; NULL if no signal can use it */
    CoordinateDescent descent; /* its `a`, like the scheme's spectra, is a change from the base */
    vec *unfitted;             /* y - A C base */
    vec *a;                    /* base + change, as of the last check */
    vec *spare;                /* room for a set of coefficients */
    vec *offset;               /* z / sigma - y */
    vec *vertex;               /* room for an iterate */
    int until_check;
    bool close; /* whether the last check found relaxed steps CLOSE */
    int64_t steps, crossover_at;
} Minimise;

static Continuation finish_step;

static float *row_of_z(const Problem *problem) {
    return signal_at(problem->masked.frame, problem->job->z, problem->row);
}

static float *row_of_a(const Problem *problem) {
    return coefficients_at(problem->masked.frame, problem->job->a, problem->row);
}

static void store_dual(Task *task) {
    Minimise *t = (Minimise *)task;
    finish_export(&t->problem.masked, row_of_z(&t->problem), t->scheme.next.z);
    task->then = NULL;
}

/* Here tau applies to the spectrum C a. Report it as a step size for a. */
static void report_step(const Problem *problem, float tau) {
    float size = problem->masked.frame->norm;
    problem->job->step[problem->row] = tau * size * size / (float)problem->job->squared_norm;
}

static void retire(Minimise *t) {
    Problem *problem = &t->problem;
    unstripe_coefficients(&problem->masked.frame->mixing, row_of_a(problem), t->a);
    report_step(problem, t->scheme.tau);
    problem->job->iterations[problem->row] = t->steps;
    request_export(&problem->masked, t->scheme.next.z);
    t->task.then = store_dual;
}

static void sweep(const Mixing *mixing, CoordinateDescent d, vec *residual, float sweep_tol) {
    float goal = sweep_tol * sweep_tol * mixing_sweep(mixing, d, residual);
    for (int count = 2; count <= MAX_SWEEPS; count++)
        if (mixing_sweep(mixing, d, residual) <= goal && count >= MIN_SWEEPS) return;
}

/* The primal update for C = I, which is exact. */
INLINE void shrink(CoordinateDescent d, const Iterate *start, float tau, int m, int parts) {
    for (int j = 0; j < m; j++) {
        Entries descent = scaled(splat(tau), load(start->correlation, j, parts));
        Entries x = minus(load(start->s, j, parts), descent), base = load(d.base, j, parts);
        store(d.a, j, soft_threshold_from(base, x, d.thresholds[j], parts), parts);
    }
}

/* The primal update. It requests q = z / sigma - y + A (2 s' - s), in next.z. */
static void begin_step(Minimise *t) {
    MaskedOperator *op = &t->problem.masked;
    const Mixing *mixing = &op->frame->mixing;
    const Iterate *start = &t->scheme.start, *next = &t->scheme.next;
    int n = mixing->n;
    float tau = t->scheme.tau;

    vec *work = t->spare;
    CoordinateDescent d = t->descent;
    if (mixing->layers) {
        for (int j = 0; j < n; j++)
            work[j] = start->s[j] - next->s[j] - tau * start->correlation[j];
        sweep(mixing, d, work, t->scheme.relaxed ? RELAXED_SWEEP_TOL : HALPERN_SWEEP_TOL);
    } else {
        WITH_CONSTANT_PARTS(mixing->parts, shrink, d, start, tau, mixing->m);
    }
    mixing_apply(mixing, next->s, d.a);

    axpby(work, 2, next->s, -1, start->s, n);
    axpby(t->offset, tau / t->scheme.step_product, start->z, -1, t->unfitted, op->n);
    copy(next->z, t->offset, op->n);
    request_observe(op, next->z, next->correlation, work);
    t->task.then = finish_step;
}

/* Begin the steps up to the next check, which share one tau. */
static void begin_run(Minimise *t) {
    const Problem *problem = &t->problem;
    int k = weight_vectors(&problem->masked.frame->mixing);
    scale(t->descent.thresholds, t->scheme.tau, problem->weights, k);
    int interval = t->scheme.relaxed ? RELAXED_INTERVAL : HALPERN_INTERVAL;
    t->until_check = (int)min_int(interval, problem->job->max_iter - t->steps);
    begin_step(t);
}

static bool try_crossover(Minimise *t) {
    Problem *problem = &t->problem;
    const MaskedOperator *op = &problem->masked;
    Iterate vertex = iterate_in(t->vertex, op);
    int64_t pivots = min_int(PIVOTS_PER_OBSERVED * op->observed, problem->job->max_iter - t->steps);
    bool solved = pivot_to_optimum(t->simplex, problem, t->a, &t->scheme.next, &vertex, &pivots);
    t->task.work += t->simplex->work;
    t->crossover_at = RETRY_FACTOR * t->steps;
    if (!solved) return false;
    t->steps += pivots;
    problem->job->at_vertex[problem->row] = true;
    copy(t->a, t->simplex->a, coefficient_vectors(&op->frame->mixing));
    copy(t->scheme.next.s, vertex.s, vertex.n);
    return true;
}

static Verdict certify_iterate(Minimise *t) {
    const MaskedOperator *op = &t->problem.masked;
    axpby(t->a, 1, t->descent.base, 1, t->descent.a, coefficient_vectors(&op->frame->mixing));
    float misfit = distance(t->scheme.next.fit, t->unfitted, op->n);
    return certify(&t->problem, t->a, misfit, &t->scheme.next, t->spare);
}

/* Move the base point to the iterate, which must just have been certified. */
static void move_base(Minimise *t) {
    const MaskedOperator *op = &t->problem.masked;
    const Iterate *next = &t->scheme.next;
    int k = coefficient_vectors(&op->frame->mixing);
    copy(t->descent.base, t->a, k);
    axpby(t->unfitted, 1, t->unfitted, -1, next->fit, op->n);
    clear(t->descent.a, k), clear(next->s, op->frame->mixing.n), clear(next->fit, op->n);
}

/* How far a has moved since the last restart, as far as that should lengthen tau.
 *
 * Moves within the null space of C leave s as it is. Real coefficients are tied along them, but
 * complex ones of nearly equal phase must slide a long way down a slight slope, at a speed in
 * proportion to tau. */
static float sliding(const Minimise *t) {
    const Mixing *mixing = &t->problem.masked.frame->mixing;
    if (mixing->parts == 1 || !mixing->layers) return 0;
    return SLIDING_WEIGHT * norm(t->descent.a, coefficient_vectors(mixing));
}

static void check(Minimise *t) {
    Verdict verdict = certify_iterate(t);
    t->close = verdict == CLOSE && t->scheme.relaxed;
    if (verdict == OVERFLOWED) {
        t->task.then = NULL; /* the signal stays where it started */
    } else if (!is_unfinished(verdict) || t->steps >= t->problem.job->max_iter ||
               (t->steps >= t->crossover_at && try_crossover(t))) {
        retire(t);
    } else {
        bool restart = adapt(&t->scheme, &t->problem, t->steps, sliding(t));
        if (restart) move_base(t), reset_anchor(&t->scheme);
        else next_iterate(&t->scheme);
        begin_run(t);
    }
}

/* The dual update, in which z' is a multiple of q. */
static void finish_step(Task *task) {
    Minimise *t = (Minimise *)task;
    const Problem *problem = &t->problem;
    const MaskedOperator *op = &problem->masked;
    const Iterate *start = &t->scheme.start, *next = &t->scheme.next;
    vec *q = next->z;
    finish_observing(op, q);

    float sigma = t->scheme.step_product / t->scheme.tau;
    float gain = sigma / (1 + sigma * problem->penalty);
    if (problem->eps > 0) gain *= 1 - problem->eps / max_float(norm(q, op->n), problem->eps);
    for (int j = 0; j < op->n; j++) {
        next->fit[j] = 0.5f * (start->fit[j] + (q[j] - t->offset[j]));
        next->z[j] = gain * q[j];
    }
    if (next->correlation != next->z)
        scale(next->correlation, gain, next->correlation, op->frame->mixing.n);

    t->steps++;
    if (--t->until_check == 0) {
        check(t);
    } else if (t->close && certify_iterate(t) == SOLVED) {
        retire(t);
    } else {
        next_iterate(&t->scheme);
        begin_step(t);
    }
}

static void start_steps(Minimise *t, bool warm) {
    if (!is_unfinished(certify_iterate(t))) {
        t->task.then = NULL;
        return;
    }
    t->close = false;
    move_base(t);
    init_scheme(&t->scheme, &t->problem, warm);
    begin_run(t);
}

static void start_warm(Task *task) {
    Minimise *t = (Minimise *)task;
    finish_observing(&t->problem.masked, t->scheme.next.fit);
    start_steps(t, true);
}

/* A warm start needs two more products: this one for A s, after that for A^H z. */
static void observe_warm_start(Task *task) {
    Minimise *t = (Minimise *)task;
    MaskedOperator *op = &t->problem.masked;
    const Iterate *next = &t->scheme.next;
    stripe_coefficients(&op->frame->mixing, t->descent.a, row_of_a(&t->problem));
    mixing_apply(&op->frame->mixing, next->s, t->descent.a);
    request_observe(op, next->fit, NULL, next->s);
    task->then = start_warm;
}

static bool any(const float *x, int count) {
    int found = 0;
    for (int i = 0; i < count; i++) found |= x[i] != 0;
    return found;
}

static void load_start(Task *task) {
    Minimise *t = (Minimise *)task;
    MaskedOperator *op = &t->problem.masked;
    const Iterate *next = &t->scheme.next;
    const float *z = row_of_z(&t->problem);
    clear(next->s, next->n);
    int k = coefficient_vectors(&op->frame->mixing);
    clear(t->descent.base, k), clear(t->descent.a, k);
    copy(t->unfitted, t->problem.y, op->n);
    int parts = op->frame->mixing.parts;
    if (t->problem.job->warm && (any(row_of_a(&t->problem), parts * op->frame->columns) ||
                                 any(z, parts * op->frame->nodes))) {
        request_import(op, next->z, next->correlation, z);
        task->then = observe_warm_start;
    } else {
        start_steps(t, false);
    }
}

/* The first continuation. The others follow from here up the file: import y, load the starting
 * point, and step until the signal is retired. */
static void start_minimising(Task *task) {
    Minimise *t = (Minimise *)task;
    Problem *problem = &t->problem;
    MaskedOperator *op = &problem->masked;
    const Job *job = problem->job;
    const Mixing *mixing = &op->frame->mixing;

    int64_t row = problem->row = task->row;
    problem->eps = job->eps[row], problem->penalty = job->penalty ? job->penalty[row] : 0;
    if (job->weights)
        stripe_weights(mixing, problem->weights, job->weights + row * job->weights_stride);
    else
        for (int j = 0; j < weight_vectors(mixing); j++) problem->weights[j] = ZERO + 1;
    job->step[row] = 1 / sqrtf((float)job->squared_norm * (float)job->nodes); /* if it takes none */
    set_mask(op, job->mask + row * job->nodes);
    Iterate *points[] = {&t->scheme.start, &t->scheme.next, &t->scheme.anchor};
    for (int i = 0; i < 3; i++) *points[i] = iterate_in(points[i]->s, op);

    int m = op->observed;
    bool pivots =
        t->simplex && problem->eps == 0 && 0 < m && m <= min_int(MAX_OBSERVED, mixing->width);
    t->steps = 0, t->crossover_at = pivots ? (int64_t)(STEPS_PER_OBSERVED * (float)m) : INT64_MAX;
    request_import(op, problem->y, NULL, signal_at(op->frame, job->y, row));
    task->then = load_start;
}

static Task *reserve_minimise(const Job *job, const Frame *frame, Arena *arena, Simplex *simplex) {
    Minimise *t = reserve(arena, 1, sizeof(Minimise));
    if (!t) return NULL;
    Problem *problem = &t->problem;
    Scheme *scheme = &t->scheme;
    t->task = (Task){.job = job, .start = start_minimising, .product = &problem->masked.product};
    t->simplex = simplex;
    *problem = (Problem){.job = job, .masked = reserve_masked(frame, arena)};
    RESERVE_EACH(arena, coefficient_vectors(&frame->mixing), &problem->weights, &t->descent.a,
                 &t->descent.base, &t->descent.thresholds, &t->a, &t->spare);
    RESERVE_EACH(arena, observation_vectors(frame), &problem->y, &t->unfitted, &t->offset);
    RESERVE_EACH(arena, iterate_vectors(frame), &scheme->start.s, &scheme->next.s,
                 &scheme->anchor.s, &t->vertex);
    return &t->task;
}
