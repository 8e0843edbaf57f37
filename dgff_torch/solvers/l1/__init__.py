"""Batched weighted basis pursuit (denoising) and lasso, with derivatives.

The method is PDHG (Chambolle and Pock, 2011). It is over-relaxed for noisy problems (Condat, 2013),
and takes restarted, reflected Halpern steps for exact fits (Lu and Yang, 2024). Small linear
programmes end with a simplex crossover. Among several minimisers, that of least l2 norm is chosen.
Derivatives come from implicit differentiation of the KKT conditions on the active set.

Start at `solve` in `basis_pursuit.py`, and then read `pdhg.py`. Each file gives its references.

    basis_pursuit.py   the entry point: scale, minimise, select, attach the derivative, report
    fast_path.py       the same in few calls, for a fixed frame on a CPU and without derivatives
    offsets.py         tighter tolerances for float64 signals with a large offset
    problem.py         the primal and dual problems, the duality gap, and the settings
    equilibration.py   column equilibration of a plain matrix
    dispatch.py        which method runs on which signals, and in which precision
    pdhg.py            the PDHG iteration and its accelerated variants
    prox.py            soft thresholding and block soft thresholding
    crossover.py       simplex crossover from a PDHG iterate
    min_norm.py        minimum-norm selection on the optimal face
    kkt.py             implicit differentiation
    batched_basis.py   the operator for a batch whose signals lie on different graphs
    native/            the l1 kernel: the inner loops in C, for problems on a CPU

In this package, a row is one signal of a batch. F is the frame, with N nodes and K columns, and M
is the diagonal 0/1 mask of the observed nodes. The primal variable a holds the coefficients, z is
the dual variable, and w holds the weights. F = U C denotes a frame whose columns are combinations
of orthonormal vectors U. A problem has a tie if its minimiser is not unique.
"""

from .basis_pursuit import TOL_MARGIN, build_problem, normalise, solve
from .problem import MAX_ITER, METHODS, TOL, Settings, to_spectrum

__all__ = [
    "MAX_ITER",
    "METHODS",
    "TOL",
    "TOL_MARGIN",
    "Settings",
    "build_problem",
    "normalise",
    "solve",
    "to_spectrum",
]
