/* The task LEAST_SQUARES: CGLS for the backward pass of a real problem.
 *
 * CGLS is conjugate gradients (Hestenes and Stiefel, 1952) on the normal equations. It finds the v
 * of least norm that minimises |T F^T v - b| on the observed nodes, and a u with v = mask F u. T
 * projects on the active coefficients, and then orthogonally to the unit vector `normal`. `kkt.py`
 * sets up this system.
 */
#pragma once

#include "task.h"

typedef struct {
    Task task;
    MaskedOperator masked;
    vec *active, *normal, *residual, *source, *image, *u; /* a set of coefficients each */
    vec *v, *descent, *direction;                         /* in observation space */
    vec *spectrum, *correlation;                          /* the last is A^T direction */
    float gradient_norm, goal;
    int64_t steps;
} LeastSquares;

static Continuation take_conjugate_step;

/* Request descent = mask F residual, and A^T of it in `spectrum` unless U is unitary. */
static void request_descent(LeastSquares *t) {
    MaskedOperator *op = &t->masked;
    mixing_apply(&op->frame->mixing, t->image, t->residual);
    clear(t->descent, op->n);
    request_observe(op, t->descent, t->spectrum, t->image);
    t->task.then = take_conjugate_step;
}

static void store_least_squares(Task *task) {
    LeastSquares *t = (LeastSquares *)task;
    const Frame *frame = t->masked.frame;
    finish_export(&t->masked, task->job->z + task->row * frame->nodes, t->v);
    unstripe_coefficients(&frame->mixing, task->job->a + task->row * frame->columns, t->u);
    task->then = NULL;
}

static void take_conjugate_step(Task *task) {
    LeastSquares *t = (LeastSquares *)task;
    MaskedOperator *op = &t->masked;
    const Mixing *mixing = &op->frame->mixing;
    int k = coefficient_vectors(mixing);
    finish_observing(op, t->descent);

    float gradient_norm = norm(t->descent, op->n), residual_norm = norm(t->residual, k);
    bool running =
        residual_norm > t->goal && gradient_norm > (float)task->job->gradient_tol * residual_norm;
    if (!running || t->steps++ >= task->job->max_iter) {
        request_export(op, t->v);
        task->then = store_least_squares;
        return;
    }
    float beta = (gradient_norm / t->gradient_norm) * (gradient_norm / t->gradient_norm);
    t->gradient_norm = gradient_norm;
    axpby(t->direction, 1, t->descent, beta, t->direction, op->n);
    axpby(t->correlation, 1, op->frame->unitary ? t->descent : t->spectrum, beta, t->correlation,
          mixing->n);
    axpby(t->source, 1, t->residual, beta, t->source, k);

    mixing_adjoint(mixing, t->image, t->correlation);
    for (int j = 0; j < k; j++) t->image[j] *= t->active[j];
    axpby(t->image, 1, t->image, -dot(t->image, t->normal, k), t->normal, k);
    float alpha = gradient_norm * gradient_norm / dot(t->image, t->image, k);
    axpby(t->v, 1, t->v, alpha, t->direction, op->n);
    axpby(t->u, 1, t->u, alpha, t->source, k);
    axpby(t->residual, 1, t->residual, -alpha, t->image, k);
    request_descent(t);
}

static void start_least_squares(Task *task) {
    LeastSquares *t = (LeastSquares *)task;
    const Job *job = task->job;
    MaskedOperator *op = &t->masked;
    const Mixing *mixing = &op->frame->mixing;
    int k = coefficient_vectors(mixing);
    int64_t first = task->row * op->frame->columns;

    set_mask(op, job->mask + task->row * job->nodes);
    stripe_coefficients(mixing, t->active, job->active + first);
    stripe_coefficients(mixing, t->normal, job->normal + first);
    stripe_coefficients(mixing, t->residual, job->b + first);
    clear(t->u, k), clear(t->source, k), clear(t->correlation, mixing->n);
    clear(t->v, op->n), clear(t->direction, op->n);
    t->gradient_norm = INFINITY, t->goal = (float)job->tol * norm(t->residual, k), t->steps = 0;
    request_descent(t);
}

static Task *reserve_least_squares(const Job *job, const Frame *frame, Arena *arena) {
    LeastSquares *t = reserve(arena, 1, sizeof(LeastSquares));
    if (!t) return NULL;
    t->task = (Task){.job = job, .start = start_least_squares, .product = &t->masked.product};
    t->masked = reserve_masked(frame, arena);
    RESERVE_EACH(arena, coefficient_vectors(&frame->mixing), &t->active, &t->normal, &t->residual,
                 &t->source, &t->image, &t->u);
    RESERVE_EACH(arena, observation_vectors(frame), &t->v, &t->descent, &t->direction);
    RESERVE_EACH(arena, frame->mixing.n, &t->spectrum, &t->correlation);
    return &t->task;
}
