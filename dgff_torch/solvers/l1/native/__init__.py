"""The l1 kernel: the solver's inner loops in C, in float32, for problems on a CPU.

The kernel's results are never trusted. The tensor code certifies every solution, and finishes the
rows that the kernel leaves unsolved.

    tasks.py     the kernel's tasks, as functions of tensors; start here
    packing.py   which frames it takes, and how a frame is described to it
    binding.py   the ctypes structures, loading the library, and running a job on torch's threads

The C in `c/` is written once, for SIMD vectors of LANES floats. `portable.c`, `avx2.c` and
`avx512.c` each build it for one kind of processor, and `exports.c` chooses among them. Start at
`pdhg.h`. A header includes only headers that are listed before it:

    job.h               the interface to Python
    vectors.h           SIMD arithmetic
    entries.h           the same arithmetic for real and for complex entries
    arena.h             an arena allocator
    panels.h            products with a subset of the rows of U
    fourier.h           products with a U of sinusoids, by FFT
    mixing.h            products with the sparse C, and coordinate descent over its columns
    frame.h             F = U C
    masked_operator.h   U restricted to one signal's observed nodes
    task.h              the work on one signal, as continuations between products with U
    problem.h           one signal's problem, and its duality gap
    acceleration.h      over-relaxation, and the restarted Halpern iteration
    crossover.h         simplex crossover
    pdhg.h              the task MINIMISE: preconditioned PDHG
    least_squares.h     the task LEAST_SQUARES: CGLS for the backward pass of a real problem
    saddle_point.h      the task SADDLE_POINT: CGLS for that of a complex one
    least_norm.h        the task LEAST_NORM: minimum-norm selection in the null space of C
    scheduler.h         the distribution of signals among threads
"""

from .binding import describe
from .packing import PackedFrame, accepts, lanes_in_use
from .tasks import least_norm, least_squares, minimise, saddle_point

__all__ = [
    "PackedFrame",
    "accepts",
    "describe",
    "lanes_in_use",
    "least_norm",
    "least_squares",
    "minimise",
    "saddle_point",
]
