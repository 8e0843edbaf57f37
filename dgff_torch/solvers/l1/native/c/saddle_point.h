/* The task SADDLE_POINT: CGLS for the backward pass of a complex problem.
 *
 * `SaddlePointSystem` of `kkt.py` sets up this symmetric system, J x = b for x = (u, v), with
 *
 *     J x = (S^T F^H mask v + i (1 - p^2) Im u,   mask F S u - damping (v - normal <normal, v>)),
 *     S u = dual_scale sign (Re u + i p Im u),
 *
 * and with p the `phase_scale`. The task finds the least-squares solution of least norm, as
 * `cgls` of `linalg/cg.py` does.
 */
#pragma once

#include "task.h"

/* A vector (u, v) is held as u, then v in observation space, and then A^H v unless U is unitary.
 * Linear combinations take all three, so that no further product is needed for A^H v. */
typedef struct {
    Task task;
    MaskedOperator masked;
    vec *sign, *phase_scale, *normal, *scaled_u, *spectrum;
    vec *x, *residual, *gradient, *direction, *image;
    int k, length, held; /* the vectors of u, of (u, v), and of all three */
    float damping, gradient_norm, goal;
    int64_t steps;
} SaddlePoint;

static Continuation choose_direction, move_along_direction;

static vec *correlation_of(const SaddlePoint *t, vec *x) {
    return x + (t->masked.frame->unitary ? t->k : t->length);
}

/* out = J in, once `finish_jacobian` has run. */
static void request_jacobian(SaddlePoint *t, vec *out, vec *in) {
    MaskedOperator *op = &t->masked;
    const Mixing *mixing = &op->frame->mixing;
    mixing_adjoint(mixing, out, correlation_of(t, in));
    for (int j = 0; j < t->k / 2; j++) {
        vec p = t->phase_scale[j];
        Entries sign = load(t->sign, j, 2), u = load(in, j, 2);
        Entries local = times(conjugate(sign), load(out, j, 2), 2);
        store(out, j, (Entries){local.re, p * local.im + (1 - p * p) * u.im}, 2);
        store(t->scaled_u, j, times(sign, (Entries){u.re, p * u.im}, 2), 2);
    }
    mixing_apply(mixing, t->spectrum, t->scaled_u);
    const vec *v = in + t->k;
    axpby(out + t->k, -t->damping, v, t->damping * dot(t->normal, v, op->n), t->normal, op->n);
    request_observe(op, out + t->k, correlation_of(t, out), t->spectrum);
}

static void finish_jacobian(SaddlePoint *t, vec *out) { finish_observing(&t->masked, out + t->k); }

static void store_solution(Task *task) {
    SaddlePoint *t = (SaddlePoint *)task;
    const Frame *frame = t->masked.frame;
    finish_export(&t->masked, signal_at(frame, task->job->z, task->row), t->x + t->k);
    unstripe_coefficients(&frame->mixing, coefficients_at(frame, task->job->a, task->row), t->x);
    task->then = NULL;
}

static void choose_direction(Task *task) {
    SaddlePoint *t = (SaddlePoint *)task;
    finish_jacobian(t, t->gradient);
    float gradient_norm = norm(t->gradient, t->length);
    float residual_norm = norm(t->residual, t->length);
    bool running =
        residual_norm > t->goal && gradient_norm > (float)task->job->gradient_tol * residual_norm;
    if (!running || t->steps++ >= task->job->max_iter) {
        request_export(&t->masked, t->x + t->k);
        task->then = store_solution;
        return;
    }
    float beta = (gradient_norm / t->gradient_norm) * (gradient_norm / t->gradient_norm);
    t->gradient_norm = gradient_norm;
    axpby(t->direction, 1, t->gradient, beta, t->direction, t->held);
    request_jacobian(t, t->image, t->direction);
    task->then = move_along_direction;
}

static void move_along_direction(Task *task) {
    SaddlePoint *t = (SaddlePoint *)task;
    finish_jacobian(t, t->image);
    float alpha = t->gradient_norm * t->gradient_norm / dot(t->image, t->image, t->length);
    axpby(t->x, 1, t->x, alpha, t->direction, t->length);
    axpby(t->residual, 1, t->residual, -alpha, t->image, t->held);
    request_jacobian(t, t->gradient, t->residual);
    task->then = choose_direction;
}

static void find_first_gradient(Task *task) {
    SaddlePoint *t = (SaddlePoint *)task;
    t->goal = (float)task->job->tol * norm(t->residual, t->length);
    request_jacobian(t, t->gradient, t->residual);
    task->then = choose_direction;
}

static void import_right_side(Task *task) {
    SaddlePoint *t = (SaddlePoint *)task;
    const Frame *frame = t->masked.frame;
    const Job *job = task->job;
    stripe_coefficients(&frame->mixing, t->residual, coefficients_at(frame, job->b, task->row));
    request_import(&t->masked, t->residual + t->k, correlation_of(t, t->residual),
                   signal_at(frame, job->y, task->row));
    task->then = find_first_gradient;
}

static void start_saddle_point(Task *task) {
    SaddlePoint *t = (SaddlePoint *)task;
    const Job *job = task->job;
    MaskedOperator *op = &t->masked;
    const Frame *frame = op->frame;
    int64_t row = task->row;

    set_mask(op, job->mask + row * job->nodes);
    t->length = t->k + op->n, t->held = t->length + (frame->unitary ? 0 : frame->mixing.n);
    stripe_coefficients(&frame->mixing, t->sign, coefficients_at(frame, job->sign, row));
    scale(t->sign, job->dual_scale[row], t->sign, t->k);
    stripe_weights(&frame->mixing, t->phase_scale, job->phase_scale + row * frame->columns);
    clear(t->x, t->length), clear(t->direction, t->held);
    t->damping = job->damping[row], t->gradient_norm = INFINITY, t->steps = 0;
    request_import(op, t->normal, NULL, signal_at(frame, job->normal, row));
    task->then = import_right_side;
}

static Task *reserve_saddle_point(const Job *job, const Frame *frame, Arena *arena) {
    SaddlePoint *t = reserve(arena, 1, sizeof(SaddlePoint));
    if (!t) return NULL;
    t->task = (Task){.job = job, .start = start_saddle_point, .product = &t->masked.product};
    t->masked = reserve_masked(frame, arena), t->k = coefficient_vectors(&frame->mixing);
    int n = frame->mixing.n, m = observation_vectors(frame);
    RESERVE_EACH(arena, t->k, &t->sign, &t->phase_scale, &t->scaled_u);
    RESERVE_EACH(arena, t->k + m + n, &t->x, &t->residual, &t->gradient, &t->direction, &t->image);
    t->normal = reserve_vectors(arena, m), t->spectrum = reserve_vectors(arena, n);
    return &t->task;
}
