/* Over-relaxed PDHG (Condat, 2013), and restarted, reflected Halpern PDHG (Lu and Yang, 2024).
 *
 * With T the PDHG step of `pdhg.h`, and k the number of steps since a restart, x = (s, z) goes to
 *
 *     over-relaxed:   x + RELAXATION (T x - x)
 *     Halpern:        (k (x + REFLECTION (T x - x)) + anchor) / (k + 1)
 *
 * These are `OverRelaxed` and `RestartedHalpern` of `pdhg.py`, which has the full references. Here
 * the primal variable is the spectrum s = C a, so the constants differ.
 */
#pragma once

#include <float.h>

#include "problem.h"

/* tau sigma = STEP_PRODUCT_MARGIN / |U|^2. At 1, steps are longest, but converge only if U is
 * unitary. */
#define STEP_PRODUCT_MARGIN 0.998f
/* tau is at most MAX_STEP sqrt(tau sigma). A lower cap slows the signals that need long steps. A
 * higher one lets rounding errors dominate once s or z has converged. */
#define MAX_STEP 10
/* The first tau, as a multiple of tau0 = 1 / (|U| sqrt(N)), for cold over-relaxed starts and for
 * all others. A larger tau finds the active columns sooner, and a smaller one reaches the fit
 * sooner. */
#define RELAXED_INITIAL_STEP 0.8f
#define CAUTIOUS_INITIAL_STEP 0.5f

/* Over-relaxation is used if the effective penalty exceeds MIN_RELAXED_RATIO tau0 |U|^2. Below
 * that, the problem is nearly a linear programme, and over-relaxation oscillates. */
#define MIN_RELAXED_RATIO 0.015f
/* The same for a complex problem, in which the curvature along the phases damps it too. */
#define MIN_RELAXED_RATIO_COMPLEX 0.002f
/* Over-relaxation is quick on most signals. The others change to Halpern after this many steps. */
#define RELAXED_STEPS 300
/* The relaxation parameter. Nearer to 2, a step gains more, but oscillations decay more slowly. */
#define RELAXATION 1.75f
/* Residual balancing aims at this ratio of the primal residual to the dual. More lowers tau. */
#define TARGET_RATIO 1.4f
/* Bounds on the factor by which a check changes tau. Wider ones adapt sooner, and less steadily. */
#define MIN_STEP_CHANGE 0.75f
#define MAX_STEP_CHANGE 1.4f
/* tau is raised towards DAMPED_STEP tau sigma times the effective penalty. Shorter steps
 * oscillate, and longer ones converge slowly. */
#define DAMPED_STEP 2.6f
#define DAMPED_STEP_COMPLEX 4.5f
/* After ADAPTIVE_STEPS steps, changes in tau decay as 1 / steps. If they decay later, tau
 * follows noise, and if sooner, it lags. */
#define ADAPTIVE_STEPS 50

/* The reflection factor. The 2 of Lu and Yang is quickest, but damps nothing, so the errors of
 * the inexact primal update could grow. */
#define REFLECTION 1.95f
/* The Halpern iteration restarts on any of three conditions on the fixed-point residual r, where
 * r0 is its value at the last restart. Frequent restarts keep the anchor near the solution, and
 * rare ones let the averaging cancel oscillations. The first is r <= SUFFICIENT_DECAY r0. */
#define SUFFICIENT_DECAY 0.3f
/* The second is that r <= NECESSARY_DECAY r0, and r has risen since the last check. */
#define NECESSARY_DECAY 0.8f
/* The third is that the steps since the last restart are at least this fraction of all steps. */
#define ARTIFICIAL_RESTART 0.3f
/* A restart multiplies tau by imbalance^STEP_SMOOTHING. A larger exponent adapts sooner, but
 * follows the noise of short runs. */
#define STEP_SMOOTHING 0.4f
/* The imbalance is first clamped to the range from 1 / MAX_IMBALANCE to MAX_IMBALANCE. */
#define MAX_IMBALANCE 10.0f

typedef struct {
    Iterate start, next;     /* x and T x */
    float tau, step_product; /* the primal step size, and tau sigma */
    bool relaxed;
    Iterate anchor; /* this and the rest are Halpern's */
    int age;
    float residual_at_restart, last_residual;
} Scheme;

/* The k for which the misfit is k z at a solution: the penalty, or eps / |z|. */
static float effective_penalty(const Problem *problem, float dual_norm) {
    return problem->penalty + problem->eps / max_float(dual_norm, FLT_EPSILON);
}

static void reset_anchor(Scheme *scheme) {
    copy(scheme->start.s, scheme->next.s, scheme->next.n);
    copy(scheme->anchor.s, scheme->next.s, scheme->next.n);
    scheme->age = 0;
}

/* Choose the variant and tau, and start from `next`. With m observed nodes, |z| will be about
 * sqrt(m) / |U|. */
static void init_scheme(Scheme *scheme, const Problem *problem, bool warm) {
    const MaskedOperator *op = &problem->masked;
    float size = op->frame->norm;
    float typical = 1 / (size * sqrtf((float)op->frame->nodes));
    reset_anchor(scheme);
    scheme->residual_at_restart = scheme->last_residual = INFINITY;
    scheme->step_product = (op->frame->unitary ? 1 : STEP_PRODUCT_MARGIN) / (size * size);
    float min_ratio = op->frame->mixing.parts == 2 ? MIN_RELAXED_RATIO_COMPLEX : MIN_RELAXED_RATIO;
    scheme->relaxed = effective_penalty(problem, sqrtf((float)op->observed) / size) >
                      min_ratio * typical * size * size;
    scheme->tau =
        typical * (scheme->relaxed && !warm ? RELAXED_INITIAL_STEP : CAUTIOUS_INITIAL_STEP);
    if (scheme->relaxed && !warm && op->frame->unitary) { /* y is then a spectrum that fits */
        copy(scheme->start.s, problem->y, op->n);
        copy(scheme->start.fit, problem->y, op->n);
    }
}

/* Move `start` to where the next step begins, by the formulas at the top of this file. */
static void next_iterate(Scheme *scheme) {
    vec *x = scheme->start.s;
    const vec *next = scheme->next.s, *anchor = scheme->anchor.s;
    int n = scheme->start.n;
    if (scheme->relaxed) {
        for (int j = 0; j < n; j++) x[j] += RELAXATION * (next[j] - x[j]);
        return;
    }
    float anchor_weight = 1 / (float)(++scheme->age + 1);
    for (int j = 0; j < n; j++) {
        vec reflected = x[j] + REFLECTION * (next[j] - x[j]);
        x[j] = reflected + anchor_weight * (anchor[j] - reflected);
    }
}

/* Residual balancing. If s moves much more than z, it is sliding along a face and needs a larger
 * tau. Otherwise the pair oscillates, which is damped best by a tau in proportion to the
 * effective penalty. */
static float balanced_step(const Scheme *scheme, const Problem *problem, float primal, float dual,
                           int64_t steps) {
    float change = dual > 0 ? primal / (TARGET_RATIO * dual) : MAX_STEP_CHANGE;
    float balanced = scheme->tau * clamp(change, MIN_STEP_CHANGE, MAX_STEP_CHANGE);
    float dual_norm = norm(scheme->next.z, problem->masked.n);
    float factor = problem->masked.frame->mixing.parts == 2 ? DAMPED_STEP_COMPLEX : DAMPED_STEP;
    float damped = factor * scheme->step_product * effective_penalty(problem, dual_norm);
    float wanted = max_float(balanced, min_float(damped, MAX_STEP_CHANGE * scheme->tau));
    return scheme->tau + (wanted - scheme->tau) * min_float(1, ADAPTIVE_STEPS / (float)steps);
}

/* Move tau towards sqrt(tau sigma) |s - anchor.s| / |z - anchor.z|, at which s and z would have
 * moved equally far in PDHG's norm. The first distance counts as at least `moved`. */
static float restarted_step(const Scheme *scheme, float moved, int n, int m) {
    const Iterate *next = &scheme->next, *anchor = &scheme->anchor;
    /* Distances at the level of rounding carry no information, so each gets a floor. */
    float primal = max_float(distance(next->s, anchor->s, n), moved);
    primal += FLT_EPSILON * norm(next->s, n);
    float dual = distance(next->z, anchor->z, m) + FLT_EPSILON * norm(next->z, m);
    float change = dual > 0 ? sqrtf(scheme->step_product) * primal / (dual * scheme->tau) : 1;
    return scheme->tau * powf(clamp(change, 1 / MAX_IMBALANCE, MAX_IMBALANCE), STEP_SMOOTHING);
}

/* Adapt tau after a check, and return whether the Halpern iteration should start or restart. */
static bool adapt(Scheme *scheme, const Problem *problem, int64_t steps, float moved) {
    int n = problem->masked.frame->mixing.n, m = problem->masked.n;
    float root = sqrtf(scheme->tau);
    float primal = distance(scheme->next.s, scheme->start.s, n) / root;
    float dual = distance(scheme->next.z, scheme->start.z, m) * root / sqrtf(scheme->step_product);
    float residual = sqrtf(primal * primal + dual * dual);

    bool restart;
    if (scheme->relaxed) {
        scheme->tau = balanced_step(scheme, problem, primal, dual, steps);
        restart = steps >= RELAXED_STEPS;
        scheme->relaxed = !restart;
    } else {
        bool sufficient_decay = residual <= SUFFICIENT_DECAY * scheme->residual_at_restart;
        bool necessary_decay = residual <= NECESSARY_DECAY * scheme->residual_at_restart &&
                               residual > scheme->last_residual;
        restart = sufficient_decay || necessary_decay ||
                  (float)scheme->age >= ARTIFICIAL_RESTART * (float)steps;
        scheme->last_residual = residual;
        if (restart) {
            scheme->tau = restarted_step(scheme, moved, n, m);
            scheme->residual_at_restart = residual;
        }
    }
    scheme->tau = min_float(scheme->tau, MAX_STEP * sqrtf(scheme->step_product));
    return restart;
}
