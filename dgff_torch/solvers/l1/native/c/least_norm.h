/* The task LEAST_NORM: minimum-norm selection, as `least_norm` in `min_norm.py`.
 *
 * It projects zero on the optimal face {sign t : t >= floor, C sign t = C a}. For multipliers v of
 * the fit, the Lagrangian is least at a(v) = sign max(Re(conj(sign) C^H v), floor). The dual's
 * gradient is C a - C a(v), and Nesterov's accelerated gradient with adaptive restart (O'Donoghue
 * and Candes, 2015) brings it to zero.
 */
#pragma once

#include "task.h"

typedef struct {
    Task task;
    const Frame *frame;
    const Mixing *mixing;
    Product nothing;                      /* U plays no part */
    vec *sign, *floor, *a;                /* a set of coefficients each */
    vec *target, *v, *velocity, *missing; /* a spectrum each */
    float age;
    int64_t steps;
} LeastNorm;

INLINE void project_on_face(LeastNorm *t, int parts) {
    for (int j = 0; j < weight_vectors(t->mixing); j++) {
        Entries sign = load(t->sign, j, parts);
        vec size = times(conjugate(sign), load(t->a, j, parts), parts).re;
        store(t->a, j, scaled(max_vec(size, t->floor[j]), sign), parts);
    }
}

static void ascend(Task *task) {
    LeastNorm *t = (LeastNorm *)task;
    const Job *job = task->job;
    const Mixing *mixing = t->mixing;
    int n = mixing->n;

    mixing_adjoint(mixing, t->a, t->v);
    WITH_CONSTANT_PARTS(mixing->parts, project_on_face, t);
    mixing_apply(mixing, t->missing, t->a);
    axpby(t->missing, 1, t->target, -1, t->missing, n);
    if (norm(t->missing, n) <= (float)job->tol || ++t->steps >= job->max_iter) {
        unstripe_coefficients(mixing, coefficients_at(t->frame, job->a, task->row), t->a);
        task->then = NULL;
        return;
    }

    /* The momentum is age / (age + 3). It restarts when the velocity opposes the gradient. */
    float gain = 1 / (float)job->squared_norm;
    axpby(t->velocity, 1, t->velocity, gain, t->missing, n);
    t->age = dot(t->velocity, t->missing, n) > 0 ? t->age + 1 : 0;
    scale(t->velocity, t->age / (t->age + 3), t->velocity, n);
    for (int j = 0; j < n; j++) t->v[j] += gain * t->missing[j] + t->velocity[j];
}

static void start_least_norm(Task *task) {
    LeastNorm *t = (LeastNorm *)task;
    const Job *job = task->job;
    stripe_coefficients(t->mixing, t->sign, coefficients_at(t->frame, job->sign, task->row));
    stripe_weights(t->mixing, t->floor, job->floor + task->row * t->frame->columns);
    stripe_coefficients(t->mixing, t->a, coefficients_at(t->frame, job->a, task->row));
    mixing_apply(t->mixing, t->target, t->a);
    clear(t->v, t->mixing->n), clear(t->velocity, t->mixing->n);
    t->age = 0, t->steps = 0;
    task->then = ascend;
}

static Task *reserve_least_norm(const Job *job, const Frame *frame, Arena *arena) {
    LeastNorm *t = reserve(arena, 1, sizeof(LeastNorm));
    if (!t) return NULL;
    *t = (LeastNorm){.frame = frame, .mixing = &frame->mixing};
    t->task = (Task){.job = job, .start = start_least_norm, .product = &t->nothing};
    RESERVE_EACH(arena, coefficient_vectors(t->mixing), &t->sign, &t->floor, &t->a);
    RESERVE_EACH(arena, t->mixing->n, &t->target, &t->v, &t->velocity, &t->missing);
    return &t->task;
}
