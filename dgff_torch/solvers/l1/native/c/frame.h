/* The frame F = U C, laid out for products. */
#pragma once

#include "fourier.h"
#include "mixing.h"

/* U counts as unitary if |U^H U v - v| <= UNITARY_TOL |v|. Beyond that, as when U was stored in
 * half precision, steps that assume it lose more than they save. */
#define UNITARY_TOL 1e-5f

typedef struct {
    Panels outer;     /* a stored U, with its rows striped; otherwise without values */
    Fourier *fourier; /* if not NULL, U is this matrix of sinusoids */
    Mixing mixing;
    int nodes, columns;
    bool identity, unitary;
    float norm; /* an upper bound on |U| */
} Frame;

/* A signal's row, in one of the job's arrays that have an entry for each node or coefficient. */
#define signal_at(frame, array, row) ((array) + (row) * (frame)->nodes * (frame)->mixing.parts)
#define coefficients_at(frame, array, row)                                                         \
    ((array) + (row) * (frame)->columns * (frame)->mixing.parts)

static bool is_stored(const Job *job) { return job->packed || job->owners; }

static Panels outer_shape(const Job *job) {
    int width = (int)job->width;
    return panels_for((int)job->nodes, job->layers && width <= LANES ? 2 * LANES : width,
                      (int)job->parts);
}

/* The floats that a packed U takes. Its last vector records its `distortion`. */
static int64_t packed_size(const Job *job) {
    Panels outer = outer_shape(job);
    return (job->nodes * vectors_across(&outer) + 1) * LANES;
}

/* Pack matrix number `owner` of the job's stack. `row` is scratch space for a spectrum. */
static void pack_outer(const Frame *frame, const Job *job, int64_t owner, vec *row) {
    const Panels *outer = &frame->outer;
    const Mixing *mixing = &frame->mixing;
    for (int i = 0; i < frame->nodes; i++) {
        const float *entries = job->outer + owner * job->matrix_stride + i * job->row_stride;
        stripe(row, mixing->m, mixing->parts, entries, mixing->width, job->column_stride, 0);
        for (int panel = 0; panel < outer->panels; panel++)
            copy(panel_of(outer, panel) + (int64_t)i * outer->span, row + panel * outer->span,
                 outer->span);
    }
}

/* |U^H U v - v| / |v| for one v. If the cause is the rounding of U, this also estimates |U| - 1. */
static float distortion(const Frame *frame, Arena *arena) {
    int nodes = frame->nodes, n = frame->mixing.n, parts = frame->mixing.parts;
    int *rows = reserve(arena, nodes, sizeof(int));
    vec *v, *t, *image, *sums = reserve_vectors(arena, parts * nodes);
    RESERVE_EACH(arena, n, &v, &t, &image);
    if (arena->failed) return 0;
    for (int i = 0; i < nodes; i++) rows[i] = i;
    for (int i = 0; i < parts * nodes; i++) floats(t)[i] = probe(i) - 1;
    stripe(v, frame->mixing.m, parts, floats(t), nodes, parts, 0);
    clear(t, n);
    Product both = {.rows = rows, .count = nodes, .v = v, .t = floats(t), .out = image};
    multiply_one(&frame->outer, both, sums);
    return distance(image, v, n) / norm(v, n);
}

static void add_fourier(Frame *frame, const Job *job, Arena *arena) {
    Mixing *mixing = &frame->mixing;
    frame->fourier = plan_fourier(job, arena);
    mixing->places = reserve(arena, job->width, sizeof(int));
    if (arena->failed) return;
    mixing->m = frame->fourier->rows * frame->fourier->wide, mixing->n = 2 * mixing->m;
    for (int k = 0; k < job->width; k++)
        mixing->places[k] = entry_of_wave(frame->fourier, (int)job->waves[k]);
}

/* Use the job's packed U, and pack it first if the job also has the plain one. */
static void add_outer(Frame *frame, const Job *job, Arena *arena) {
    float *error = job->packed + packed_size(job) - 1;
    frame->outer.values = (vec *)job->packed;
    if (job->outer) {
        vec *row = reserve_vectors(arena, frame->mixing.n);
        if (arena->failed) return;
        pack_outer(frame, job, 0, row);
        *error = job->unitary ? distortion(frame, arena) : 0;
    }
    if (*error > UNITARY_TOL) frame->unitary = false, frame->norm = 1 + 2 * *error;
}

static Frame frame_of(const Job *job, Arena *arena) {
    int width = (int)job->width, layers = (int)job->layers, parts = (int)job->parts;
    Panels outer = outer_shape(job);
    int n = vectors_across(&outer), m = n / parts;
    vec *lower = reserve_vectors(arena, layers * m), *upper = reserve_vectors(arena, layers * n);
    Frame frame = {
        .outer = outer,
        .mixing = {width, layers, parts, m, n, lower, upper, NULL},
        .nodes = (int)job->nodes,
        .identity = !is_stored(job) && !job->offsets,
        .unitary = job->unitary,
        .norm = (float)job->outer_norm,
    };
    frame.columns = count_columns(&frame.mixing);
    if (job->offsets) add_fourier(&frame, job, arena);
    if (job->packed) add_outer(&frame, job, arena);
    for (int layer = 0, gaps = width - 1; layer < layers && !arena->failed; layer++) {
        stripe(lower + layer * m, m, 1, job->lower + layer * gaps, gaps, 1, 0);
        stripe(upper + layer * n, m, parts, job->upper + parts * layer * gaps, gaps, parts, 0);
    }
    return frame;
}

/* The vectors of scratch space that `multiply_by_outer` needs. */
static int product_scratch(const Frame *frame, int count, int block) {
    if (frame->fourier) return fourier_scratch(frame->fourier);
    return frame->identity ? 0 : count * block * frame->mixing.parts;
}

static void multiply_by_outer(const Frame *frame, Product *const *products, int count, int block,
                              vec *scratch) {
    if (frame->outer.values) multiply(&frame->outer, products, count, block, scratch);
    for (int k = 0; frame->fourier && k < count; k++)
        multiply_by_fft(frame->fourier, products[k], scratch);
}
