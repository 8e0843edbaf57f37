/* One signal's problem, and its duality gap. `certify` in `problem.py` has the formulas. */
#pragma once

#include "masked_operator.h"

typedef struct {
    const Job *job;
    int64_t row;
    MaskedOperator masked;
    vec *y; /* in observation space */
    vec *weights;
    float eps, penalty; /* at most one is positive */
} Problem;

/* A primal-dual pair, with the products that a step and a check need of it. */
typedef struct {
    vec *s;           /* the spectrum C a */
    vec *z;           /* the dual variable, in observation space */
    vec *fit;         /* A s */
    vec *correlation; /* A^H z, which for a unitary U is z itself */
    int n;            /* the total number of vectors; the arrays above are contiguous */
} Iterate;

/* The most vectors that an iterate can need. */
static int iterate_vectors(const Frame *frame) {
    return (frame->unitary ? 1 : 2) * frame->mixing.n + 2 * observation_vectors(frame);
}

static Iterate iterate_in(vec *room, const MaskedOperator *op) {
    int n = op->frame->mixing.n;
    vec *z = room + n, *fit = z + op->n;
    if (op->frame->unitary) return (Iterate){room, z, fit, z, 3 * n};
    return (Iterate){room, z, fit, fit + op->n, 2 * (n + op->n)};
}

/* An iterate within CLOSE_TOLS * tol is CLOSE, and is worth certifying after every step. A
 * larger factor spends more on checks, and a smaller one takes more steps past the solution. */
#define CLOSE_TOLS 4

typedef enum { FAR, CLOSE, SOLVED, INFEASIBLE, OVERFLOWED } Verdict;

static bool is_unfinished(Verdict verdict) { return verdict == FAR || verdict == CLOSE; }

INLINE Verdict certify_entries(const Problem *problem, const vec *a, float misfit,
                               const Iterate *point, vec *correlation, int parts) {
    const Job *job = problem->job;
    const Frame *frame = problem->masked.frame;
    const vec *weights = problem->weights;
    int n = weight_vectors(&frame->mixing), m = problem->masked.n;
    float tol = (float)job->tol, negligible = (float)job->negligible_weight;

    mixing_adjoint(&frame->mixing, correlation, point->correlation);
    vec costs = ZERO, worst = ZERO + 1;
    for (int j = 0; j < n; j++) {
        correlation[j] = modulus(load(correlation, j, parts), parts);
        costs += weights[j] * modulus(load(a, j, parts), parts);
        worst = max_vec(job->weights ? where(weights[j] > negligible, correlation[j] / weights[j])
                                     : correlation[j],
                        worst);
    }
    float scaling = 1 + (largest_lane(worst) - 1) / (float)job->discount;
    float dual_norm = norm(point->z, m) / scaling;
    float primal = sum_of_lanes(costs), residual = max_float(misfit - problem->eps, 0);
    float dual = -dot(point->z, problem->y, m) / scaling - problem->eps * dual_norm;
    if (job->penalty) {
        residual = 0;
        primal += misfit * misfit / (2 * problem->penalty);
        dual -= problem->penalty * dual_norm * dual_norm / 2;
    }
    if (!isfinite(primal + dual + misfit)) return OVERFLOWED;
    if (dual > (float)job->infeasible_ratio * max_float(primal, 1)) return INFEASIBLE;

    float gap_scale = max_float(primal, (float)job->smallest_objective);
    float gap = max_float(fabsf(primal - dual), dual_norm * residual) / gap_scale;
    if (max_float(gap, residual) > tol)
        return max_float(gap, residual) > CLOSE_TOLS * tol ? FAR : CLOSE;

    /* Violations that the scaling of z leaves are added to the gap, and must also be small. */
    vec charges = ZERO, squares = ZERO, largest = ZERO;
    for (int j = 0; j < n; j++) {
        vec violation = positive_part(correlation[j] / scaling - weights[j]);
        charges += violation * modulus(load(a, j, parts), parts);
        squares += violation * violation;
        largest = max_vec(violation, largest);
    }
    float typical = sqrtf(sum_of_lanes(squares) / (float)frame->columns);
    float dual_infeasibility = job->discount > 1 ? typical : largest_lane(largest);
    return max_float(gap + sum_of_lanes(charges) / gap_scale, dual_infeasibility) > tol ? CLOSE
                                                                                        : SOLVED;
}

/* Apply the stopping rule of `problem.py` to a and the point's z, given the misfit |A C a - y|.
 * `scratch` is room for a set of coefficients. */
static Verdict certify(const Problem *problem, const vec *a, float misfit, const Iterate *point,
                       vec *scratch) {
    int parts = problem->masked.frame->mixing.parts;
    return WITH_CONSTANT_PARTS(parts, certify_entries, problem, a, misfit, point, scratch);
}
