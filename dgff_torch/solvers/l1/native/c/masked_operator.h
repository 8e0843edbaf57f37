/* The masked operator A, which maps a spectrum to one signal's observed nodes.
 *
 * In general A is the observed rows of U, and a vector in observation space has an entry for each.
 * If U is unitary, such a vector is held as its own spectrum instead. Then A^H is the identity, and
 *
 *     A = U_observed^H U_observed = I - U_hidden^H U_hidden
 *
 * uses whichever rows are fewer. With 30% hidden, that is 30% of the work of products with U.
 *
 * The `request_` functions only describe a product, so that the scheduler can batch many of them.
 */
#pragma once

#include "frame.h"

typedef struct {
    const Frame *frame;
    int *nodes; /* the observed ones, then the hidden ones */
    int observed;
    int n;       /* vectors in an array in observation space */
    vec *listed; /* room for a value per node */
    vec *image;  /* room for a spectrum */
    Product product;
} MaskedOperator;

/* The vectors that hold a list of `count` entries, each with its parts side by side. */
static int list_vectors(const Frame *frame, int count) {
    return (int)ceil_div(frame->mixing.parts * count, LANES);
}

/* The most vectors that an array in observation space can need. */
static int observation_vectors(const Frame *frame) {
    return frame->unitary ? frame->mixing.n : list_vectors(frame, frame->nodes);
}

static MaskedOperator reserve_masked(const Frame *frame, Arena *arena) {
    return (MaskedOperator){
        .frame = frame,
        .nodes = reserve(arena, frame->nodes, sizeof(int)),
        .listed = reserve_vectors(arena, list_vectors(frame, frame->nodes)),
        .image = reserve_vectors(arena, frame->mixing.n),
    };
}

static void set_mask(MaskedOperator *op, const float *mask) {
    int nodes = op->frame->nodes, observed = 0;
    for (int i = 0; i < nodes; i++) observed += mask[i] != 0;
    for (int i = 0, seen = 0; i < nodes; i++) {
        op->nodes[mask[i] != 0 ? seen : observed + i - seen] = i;
        seen += mask[i] != 0;
    }
    op->observed = observed;
    op->n = op->frame->unitary ? op->frame->mixing.n : list_vectors(op->frame, observed);
}

static Product on_observed(const MaskedOperator *op, const vec *v, vec *t, vec *out) {
    return (Product){.rows = op->nodes, .count = op->observed, .v = v, .t = floats(t), .out = out};
}

static Product on_hidden(const MaskedOperator *op, const vec *v, vec *t, vec *out) {
    int count = op->frame->nodes - op->observed;
    return (Product){
        .rows = op->nodes + op->observed, .count = count, .v = v, .t = floats(t), .out = out};
}

static bool fewer_are_hidden(const MaskedOperator *op) {
    return 2 * op->observed > op->frame->nodes;
}

static vec *cleared_list(MaskedOperator *op, int count) {
    clear(op->listed, list_vectors(op->frame, count));
    return op->listed;
}

/* List the observed entries of x, which has one for every node. */
static void gather(const MaskedOperator *op, vec *to, const float *x) {
    int parts = op->frame->mixing.parts;
    if (op->observed) to[list_vectors(op->frame, op->observed) - 1] = ZERO;
    for (int part = 0; part < parts; part++)
        for (int i = 0; i < op->observed; i++)
            floats(to)[parts * i + part] = x[parts * op->nodes[i] + part];
}

/* Convert x, which has an entry for every node, to q in observation space. With `back`, also
 * compute A^H q. For a unitary U, `back` must be NULL or q itself. */
static void request_import(MaskedOperator *op, vec *q, vec *back, const float *x) {
    const Frame *frame = op->frame;
    if (frame->identity) {
        const Mixing *mixing = &frame->mixing;
        stripe(q, mixing->m, mixing->parts, x, frame->nodes, mixing->parts, 0);
        op->product = (Product){0};
    } else {
        vec *list = frame->unitary ? op->listed : q;
        gather(op, list, x);
        op->product = on_observed(op, NULL, list, frame->unitary ? q : back);
    }
}

/* The reverse conversion. `finish_export` then writes q out with an entry for every node. */
static void request_export(MaskedOperator *op, const vec *q) {
    bool spectral = op->frame->unitary && !op->frame->identity;
    op->product =
        spectral ? on_observed(op, q, cleared_list(op, op->observed), NULL) : (Product){0};
}

static void finish_export(const MaskedOperator *op, float *x, vec *q) {
    const Frame *frame = op->frame;
    int parts = frame->mixing.parts;
    if (frame->identity) {
        unstripe(x, frame->nodes, q, frame->mixing.m, parts);
        return;
    }
    const float *list = floats(frame->unitary ? op->listed : q);
    for (int part = 0; part < parts; part++)
        for (int i = 0; i < frame->nodes; i++)
            x[parts * op->nodes[i] + part] = i < op->observed ? list[parts * i + part] : 0;
}

/* q += A s and back = A^H q, once `finish_observing` has run. For a unitary U, back must be q. */
static void request_observe(MaskedOperator *op, vec *q, vec *back, const vec *s) {
    if (!op->frame->unitary) {
        op->product = on_observed(op, s, q, back);
        return;
    }
    axpby(q, 1, q, 1, s, op->n); /* A q = q, and projecting q too stops rounding drift */
    op->product = (fewer_are_hidden(op) ? on_hidden : on_observed)(op, q, op->listed, op->image);
    cleared_list(op, op->product.count);
}

static void finish_observing(const MaskedOperator *op, vec *q) {
    if (!op->frame->unitary || op->observed == op->frame->nodes) return;
    if (fewer_are_hidden(op)) axpby(q, 1, q, -1, op->image, op->n);
    else copy(q, op->image, op->n);
}
