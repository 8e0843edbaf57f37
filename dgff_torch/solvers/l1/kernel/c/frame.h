/* The frame F = U C, laid out for products. All threads share it. */
#pragma once

#include "chain.h"
#include "job.h"
#include "panels.h"
#include "pool.h"

typedef struct {
    Panels outer; /* U with its rows striped; without values for the identity */
    Chain chain;
    int nodes, columns;
    bool unitary;
} Frame;

static void pack_outer(Frame *frame, const Job *job, vec *row) {
    const Panels *outer = &frame->outer;
    for (int i = 0; i < frame->nodes; i++) {
        const float *entries = job->outer + i * job->row_stride;
        stripe(row, frame->chain.n, entries, frame->chain.width, job->column_stride, 0);
        for (int panel = 0; panel < outer->panels; panel++)
            copy(panel_of(outer, panel) + (int64_t)i * outer->span, row + panel * outer->span,
                 outer->span);
    }
}

static Frame frame_of(const Job *job, Pool *pool) {
    int nodes = (int)job->nodes, width = (int)job->width, layers = (int)job->layers;
    Panels outer = panels_for(nodes, layers && width <= LANES ? 2 * LANES : width);
    int n = vectors_across(&outer);
    if (job->outer) outer.values = reserve_vectors(pool, (int64_t)nodes * n);
    vec *lower = reserve_vectors(pool, layers * n), *upper = reserve_vectors(pool, layers * n);
    vec *row = reserve_vectors(pool, n);
    Chain chain = {width, layers, n, lower, upper};
    Frame frame = {outer, chain, nodes, count_columns(&chain), job->unitary};
    if (pool->failed) return frame;

    if (job->outer) pack_outer(&frame, job, row);
    for (int layer = 0; layer < layers; layer++) {
        stripe(lower + layer * n, n, job->lower + layer * (width - 1), width - 1, 1, 0);
        stripe(upper + layer * n, n, job->upper + layer * (width - 1), width - 1, 1, 0);
    }
    return frame;
}
