/* SIMD arithmetic on vectors of LANES floats, and on arrays of n such vectors. */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t bits __attribute__((vector_size(4 * LANES))); /* a comparison's result */
typedef float quad __attribute__((vector_size(16)));

#define INLINE static inline __attribute__((always_inline))

#define CACHE_LINE 64
#define TWO_PI 6.283185307179586

static const vec ZERO = {0};

INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
INLINE int64_t min_int(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE float min_float(float a, float b) { return a < b ? a : b; }
INLINE float max_float(float a, float b) { return a > b ? a : b; }
INLINE float clamp(float x, float low, float high) { return min_float(max_float(x, low), high); }
INLINE float sign(float x) { return (float)((x > 0) - (x < 0)); }

/* Entry i of a fixed test vector, from 0.5 to 1.5. It comes from the multiples of the golden
 * ratio, which share no structure with a frame. */
static inline float probe(int i) { return 0.5f + (float)(2654435769u * (uint32_t)i) * 0x1p-32f; }

INLINE vec splat(float x) { return x - ZERO; }
INLINE float *floats(vec *x) { return (float *)x; }

INLINE vec where(bits condition, vec x) { return (vec)(condition & (bits)x); }
INLINE vec choose(bits condition, vec x, vec otherwise) {
    return (vec)((condition & (bits)x) | (~condition & (bits)otherwise));
}
INLINE vec magnitude(vec x) { return (vec)((bits)x & INT32_MAX); }
INLINE vec positive_part(vec x) { return where(x > 0, x); }

/* Compilers make one instruction of each of these loops. */
INLINE vec max_vec(vec a, vec b) {
    vec result;
    for (int i = 0; i < LANES; i++) result[i] = max_float(a[i], b[i]);
    return result;
}

INLINE vec min_vec(vec a, vec b) {
    vec result;
    for (int i = 0; i < LANES; i++) result[i] = min_float(a[i], b[i]);
    return result;
}

INLINE vec square_root(vec x) {
    vec result;
    for (int i = 0; i < LANES; i++) result[i] = sqrtf(x[i]);
    return result;
}

INLINE float sum_of_lanes(vec x) {
    union {
        vec whole;
        quad parts[LANES / 4];
    } split = {x};
    quad sum = split.parts[0];
    for (int i = 1; i < LANES / 4; i++) sum += split.parts[i];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

INLINE float largest_lane(vec x) {
    float largest = x[0];
    for (int i = 1; i < LANES; i++) largest = max_float(largest, x[i]);
    return largest;
}

INLINE void clear(vec *x, int n) { memset(x, 0, (size_t)n * sizeof(vec)); }
INLINE void copy(vec *to, const vec *from, int n) { memcpy(to, from, (size_t)n * sizeof(vec)); }

/* to = a x + b y */
static inline void axpby(vec *to, float a, const vec *x, float b, const vec *y, int n) {
    for (int j = 0; j < n; j++) to[j] = a * x[j] + b * y[j];
}

/* to = a x */
static inline void scale(vec *to, float a, const vec *x, int n) {
    for (int j = 0; j < n; j++) to[j] = a * x[j];
}

static float dot(const vec *x, const vec *y, int n) {
    vec even = ZERO,
        odd = n % 2 ? x[n - 1] * y[n - 1] : ZERO; /* two accumulators halve the latency */
    for (int j = 0; j + 1 < n; j += 2) {
        even += x[j] * y[j];
        odd += x[j + 1] * y[j + 1];
    }
    return sum_of_lanes(even + odd);
}

static inline float norm(const vec *x, int n) { return sqrtf(dot(x, x, n)); }

static float distance(const vec *x, const vec *y, int n) {
    vec sum = ZERO;
    for (int j = 0; j < n; j++) sum += (x[j] - y[j]) * (x[j] - y[j]);
    return sqrtf(sum_of_lanes(sum));
}

/* The index, counted in floats, of the largest entry above `floor`, or -1 if there is none. */
static int argmax_above(const vec *x, int n, float floor) {
    vec best = ZERO + floor;
    bits found = {0};
    for (int j = 0; j < n; j++) {
        bits better = x[j] > best;
        found = (better & j) | (~better & found);
        best = max_vec(x[j], best);
    }
    int lane = 0;
    for (int i = 1; i < LANES; i++) lane = best[i] > best[lane] ? i : lane;
    return best[lane] > floor ? found[lane] * LANES + lane : -1;
}
