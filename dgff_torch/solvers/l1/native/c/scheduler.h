/* The scheduler, which shares a job's signals among workers that each interleave several tasks.
 *
 * The kernel starts no threads, and keeps no state outside a scheduler. The file that includes this
 * one defines LANES, and KERNEL as the name of its build.
 */
#pragma once

#include "least_norm.h"
#include "least_squares.h"
#include "pdhg.h"
#include "saddle_point.h"

/* A U of up to this many bytes stays in a core's own cache, so signals are solved one by one. */
#define CACHED_BYTES 400000
/* Otherwise up to MAX_TASKS signals share each pass over U. More read it less often, but crowd
 * the cache. */
#define MAX_TASKS 64
/* They use U in blocks of this many rows. Smaller blocks stay in the nearest cache, and larger
 * ones have less overhead. */
#define BLOCK_ROWS 96
/* Multiplications in one call of `work`. More save calls, and delay the response to Ctrl-C. */
#define WORK_PER_CALL 1000000000
/* The nominal cost of a continuation, in multiplications for each coefficient. */
#define CONTINUATION_COST 100

typedef struct {
    Task *tasks[MAX_TASKS];
    vec *sums;
    Frame frame;   /* the scheduler's, but with a U of its own if the job has a stack of them */
    int64_t owner; /* which of the stack that is */
    vec *row;      /* room for a spectrum */
} Worker;

typedef struct {
    Job job;
    Arena arena;
    Frame frame;
    Worker *workers;
    int tasks, block;
    int64_t next_row, next_worker; /* taken atomically */
} Scheduler;

static Task *reserve_task(const Job *job, const Frame *frame, Arena *arena, Simplex *simplex) {
    switch (job->task) {
    case MINIMISE: return reserve_minimise(job, frame, arena, simplex);
    case LEAST_SQUARES: return reserve_least_squares(job, frame, arena);
    case SADDLE_POINT: return reserve_saddle_point(job, frame, arena);
    default: return reserve_least_norm(job, frame, arena);
    }
}

static void init_worker(Worker *worker, const Scheduler *scheduler, Arena *arena) {
    const Job *job = &scheduler->job;
    Frame *frame = &worker->frame;
    *worker = (Worker){.frame = scheduler->frame, .owner = -1};
    if (job->owners) {
        frame->outer.values = reserve_vectors(arena, job->nodes * frame->mixing.n);
        worker->row = reserve_vectors(arena, frame->mixing.n);
    }
    bool linear = job->task == MINIMISE && is_stored(job) && job->parts == 1 && !job->penalty;
    Simplex *simplex = linear ? reserve_simplex(frame, arena) : NULL;
    int scratch = product_scratch(frame, scheduler->tasks, scheduler->block);
    worker->sums = reserve_vectors(arena, scratch);
    for (int k = 0; k < scheduler->tasks; k++)
        worker->tasks[k] = reserve_task(job, frame, arena, simplex);
}

static void end(void *scheduler) { release(((Scheduler *)scheduler)->arena); }

static void *begin(const Job *job) {
    Arena arena = {0};
    Scheduler *scheduler = reserve(&arena, 1, sizeof(Scheduler));
    if (!scheduler) return NULL;
    int64_t bytes = job->nodes * job->width * job->parts * (int64_t)sizeof(float);
    bool alone = !job->packed || !job->signals || bytes <= CACHED_BYTES;
    *scheduler = (Scheduler){
        .job = *job,
        .frame = frame_of(job, &arena),
        .workers = reserve(&arena, job->threads, sizeof(Worker)),
        .tasks = alone ? 1 : (int)min_int(ceil_div(job->signals, job->threads), MAX_TASKS),
        .block = alone ? (int)job->nodes : BLOCK_ROWS,
    };
    for (int w = 0; w < job->threads && !arena.failed; w++)
        init_worker(scheduler->workers + w, scheduler, &arena);
    scheduler->arena = arena;
    if (!arena.failed) return scheduler;
    end(scheduler);
    return NULL;
}

/* Give an idle task the next signal. Return whether there was one. */
static bool refill(Scheduler *scheduler, Worker *worker, Task *task) {
    const int64_t *owners = scheduler->job.owners;
    if (__atomic_load_n(&scheduler->next_row, __ATOMIC_RELAXED) >= scheduler->job.signals)
        return false;
    task->row = __atomic_fetch_add(&scheduler->next_row, 1, __ATOMIC_RELAXED);
    if (task->row >= scheduler->job.signals) return false;
    if (owners && owners[task->row] != worker->owner) {
        worker->owner = owners[task->row];
        pack_outer(&worker->frame, &scheduler->job, worker->owner, worker->row);
    }
    task->start(task);
    return true;
}

static void run_worker(Scheduler *scheduler, Worker *worker) {
    const Frame *frame = &worker->frame;
    for (int64_t work = 0; work < WORK_PER_CALL;) {
        Task *busy[MAX_TASKS];
        Product *products[MAX_TASKS];
        int count = 0;
        for (int k = 0; k < scheduler->tasks; k++) {
            Task *task = worker->tasks[k];
            if (!task->then && !refill(scheduler, worker, task)) continue;
            busy[count] = task;
            products[count++] = task->product;
        }
        if (!count) return;
        multiply_by_outer(frame, products, count, scheduler->block, worker->sums);
        for (int k = 0; k < count; k++) {
            int64_t parts = frame->mixing.parts, rows = frame->fourier ? 0 : products[k]->count;
            work += 2 * parts * parts * rows * frame->mixing.width;
            busy[k]->work = CONTINUATION_COST * parts * (frame->columns + LANES);
            busy[k]->then(busy[k]);
            work += busy[k]->work;
        }
    }
}

/* On x86, arithmetic on denormal numbers is a hundred times slower, so there they count as zero. */
#ifdef __SSE2__
#define DENORMALS_ARE_ZERO 0x8040u
static unsigned float_mode(void) { return __builtin_ia32_stmxcsr(); }
static void set_float_mode(unsigned mode) { __builtin_ia32_ldmxcsr(mode); }
#else
#define DENORMALS_ARE_ZERO 0u
static unsigned float_mode(void) { return 0; }
static void set_float_mode(unsigned mode) { (void)mode; }
#endif

static void work(void *shared) {
    Scheduler *scheduler = shared;
    unsigned mode = float_mode();
    set_float_mode(mode | DENORMALS_ARE_ZERO);
    for (int64_t w; (w = __atomic_fetch_add(&scheduler->next_worker, 1, __ATOMIC_RELAXED)) <
                    scheduler->job.threads;)
        run_worker(scheduler, scheduler->workers + w);
    set_float_mode(mode);
}

static bool unfinished(void *shared) {
    Scheduler *scheduler = shared;
    scheduler->next_worker = 0;
    bool left = scheduler->next_row < scheduler->job.signals;
    for (int w = 0; w < scheduler->job.threads; w++)
        for (int k = 0; k < scheduler->tasks; k++)
            left |= scheduler->workers[w].tasks[k]->then != NULL;
    return left;
}

const Kernel KERNEL = {LANES, packed_size, begin, work, unfinished, end};
