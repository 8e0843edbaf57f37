/* Memory that is taken piece by piece and freed all at once. */
#pragma once

#include <stdlib.h>

#include "vectors.h"

typedef struct {
    void *last;  /* each piece is preceded by a pointer to the one before */
    bool failed; /* then some pieces are NULL, and none may be used */
} Pool;

/* Room for so many items, aligned for vectors and not cleared. */
static void *reserve(Pool *pool, int64_t count, size_t size) {
    void *piece;
    if (posix_memalign(&piece, CACHE_LINE, CACHE_LINE + (size_t)count * size)) {
        pool->failed = true;
        return NULL;
    }
    *(void **)piece = pool->last;
    pool->last = piece;
    return (char *)piece + CACHE_LINE;
}

static vec *reserve_vectors(Pool *pool, int64_t count) { return reserve(pool, count, sizeof(vec)); }

/* Give each of the listed pointers room for so many vectors. */
#define RESERVE_EACH(pool, count, ...) reserve_each(pool, count, (vec * *[]){__VA_ARGS__, NULL})

static void reserve_each(Pool *pool, int64_t count, vec **const *arrays) {
    for (; *arrays; arrays++) **arrays = reserve_vectors(pool, count);
}

static void release(Pool pool) {
    while (pool.last) {
        void *piece = pool.last;
        pool.last = *(void **)piece;
        free(piece);
    }
}
