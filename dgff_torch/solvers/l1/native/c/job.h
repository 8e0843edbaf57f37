/* The interface of the l1 kernel. `binding.py` mirrors both structures, field for field.
 *
 * The frame is F = U C. U is a stored matrix, and C = [I, B_1, ..., B_L] mixes neighbouring columns
 * of it, so a plain matrix has L = 0. All arrays but U are contiguous, with a row per signal. In a
 * complex job, an entry of U, of `upper`, of a signal or of its coefficients is a pair of floats.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { MINIMISE, LEAST_SQUARES, LEAST_NORM, SADDLE_POINT };

typedef struct {
    int64_t task, signals, threads;

    /* The frame, of shape (nodes, width + layers (width - 1)). */
    int64_t nodes, width, layers;
    int64_t parts; /* 1 if it is real, and 2 if it is complex */

    /* A stored U lies in `packed`, which has `packed_size` floats and starts on a cache line.
     * `begin` packs it from `outer`, unless that is NULL because an earlier job has done so.
     * A stack of them has no `packed`. */
    float *packed;
    const float *outer;
    int64_t matrix_stride, row_stride, column_stride; /* counted in floats */
    const int64_t *owners; /* if not NULL, `outer` is a stack, and this picks each signal's U */

    /* Or else column j of U is the sinusoid of `fourier.h` with k = waves[j] % nodes, and with the
     * offset offsets[waves[j] / nodes]. If U is neither, it is I, and no node may be hidden. */
    const double *offsets;
    const int64_t *waves;

    int64_t unitary;            /* whether U is meant to be square and orthonormal */
    double outer_norm;          /* an upper bound on |U| */
    const float *lower, *upper; /* column k of B_l is lower[l, k] e_k + upper[l, k] e_(k+1) */

    /* The problems, as in `problem.py`. The penalty and the weights may be NULL. */
    const float *y, *mask, *eps, *penalty, *weights;
    int64_t weights_stride; /* 0 if the signals share them */

    /* The stopping rule, and the `GapTolerances` of `problem.py`. */
    double tol;
    int64_t max_iter;
    double negligible_weight, discount, smallest_objective, infeasible_ratio;

    /* MINIMISE overwrites these. (a, z) must be zero, or with `warm` the point to start from. */
    int64_t warm;
    float *a, *z, *step;
    int64_t *iterations;
    bool *at_vertex; /* set where crossover has found that all minimisers give one signal */

    /* LEAST_SQUARES reads these and the mask, and writes u to `a` and v to `z`. It also stops
     * when the norm of its gradient is at most `gradient_tol` times that of its residual. */
    const float *active, *normal, *b;
    double gradient_tol;

    /* LEAST_NORM reads these, and overwrites `a`. */
    const float *sign, *floor;
    double squared_norm; /* an upper bound on |F|^2, which MINIMISE reads too */

    /* SADDLE_POINT reads these, the mask, `sign`, `normal`, `gradient_tol` and the right side
     * (b, y). It writes the solution to (a, z). */
    const float *phase_scale, *dual_scale, *damping;
} Job;

/* One build of the kernel, for SIMD vectors of `lanes` floats.
 *
 * `begin` returns a scheduler, or NULL if memory is short. Any number of threads may then call
 * `work` on it at once, which returns within a fraction of a second. When all have returned,
 * `unfinished` says whether they must call it again. `end` frees the scheduler, finished or not.
 */
typedef struct {
    int64_t lanes;
    int64_t (*packed_size)(const Job *);
    void *(*begin)(const Job *);
    void (*work)(void *scheduler);
    bool (*unfinished)(void *scheduler);
    void (*end)(void *scheduler);
} Kernel;
