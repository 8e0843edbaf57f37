"""The l1 kernel's tasks as functions of tensors.

The kernel computes in float32. Each function rounds its inputs, and returns its results in the
precision that it was given.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.operators import Mixing, Operator
from ..problem import Problem, Settings
from . import binding
from .binding import LEAST_NORM, LEAST_SQUARES, MINIMISE, SADDLE_POINT
from .packing import PackedFrame

# The kernel sums in another order than `certify`, so it stops at _TOL_MARGIN * tol. A margin nearer
# to 1 saves steps, but returns more rows that just miss tol.
_TOL_MARGIN = 0.95


class Proposal(NamedTuple):
    """The fields of an `Iterate` other than its certificate, and a flag of the kernel's own.

    Attributes:
        at_vertex: Whether a row ended at a vertex, from which no tie changes the signal, (B, 1).
    """

    a: Tensor
    z: Tensor
    step: Tensor
    iterations: Tensor
    at_vertex: Tensor


def minimise(
    frame: PackedFrame, problem: Problem, init: tuple[Tensor, Tensor] | None, settings: Settings
) -> Proposal:
    """Run PDHG on each row from `init`, or from zero.

    A row stays where it started if it is already solved, or if float32 overflows on it.
    """
    (signals, nodes), columns, like = problem.y.shape, frame.columns, problem.y
    job = frame.new_job(MINIMISE, signals, _TOL_MARGIN * settings.tol, settings.max_iter)
    entries = job.entry_dtype
    job.read("y", problem.y, signals, nodes, dtype=entries)
    job.read("mask", problem.mask, signals, nodes)
    job.read("eps", problem.eps, signals, 1)
    job.read("penalty", problem.penalty, signals, 1)
    if problem.weights is not None and problem.weights.ndim > 1:
        job.weights_stride = columns
        job.read("weights", problem.weights, signals, columns)
    else:
        job.read("weights", problem.weights, columns)
    job.warm = init is not None
    a = job.write("a", signals, columns, dtype=entries, start=init[0] if init else None)
    z = job.write("z", signals, nodes, dtype=entries, start=init[1] if init else None)
    step = job.write("step", signals, 1)
    iterations = job.write("iterations", signals, 1, dtype=torch.int64)
    at_vertex = job.write("at_vertex", signals, 1, dtype=torch.bool)
    binding.run(job)
    if like.dtype != entries:
        a, z, step = a.to(like.dtype), z.to(like.dtype), step.double()
    return Proposal(a, z, step, iterations, at_vertex)


def least_squares(
    operator: Operator,
    mask: Tensor,
    active: Tensor,
    normal: Tensor,
    b: Tensor,
    tol: float,
    gradient_tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor]:
    """Return the least-norm v that minimises |T F^T mask v - b|, and a u with v = mask F u.

    T projects on the `active` coefficients, and then orthogonally to the unit vector `normal`. A
    row stops when its residual r has |r| <= tol |b|, or |mask F r| <= gradient_tol |r|.
    """
    (signals, nodes), columns = mask.shape, operator.columns
    job = PackedFrame(operator).new_job(LEAST_SQUARES, signals, tol, max_iter)
    job.gradient_tol = gradient_tol
    job.read("mask", mask, signals, nodes)
    for name, x in (("active", active), ("normal", normal), ("b", b)):
        job.read(name, x, signals, columns)
    v, u = job.write("z", signals, nodes), job.write("a", signals, columns)
    binding.run(job)
    return v.to(b.dtype), u.to(b.dtype)


def saddle_point(
    operator: Operator,
    system: dict[str, Tensor],
    b: Tensor,
    tol: float,
    gradient_tol: float,
    max_iter: int,
) -> Tensor:
    """Return the least-norm x that minimises |J x - b|.

    `system` holds the fields of the `SaddlePointSystem` J of `kkt.py`. The stopping rule is that of
    `least_squares`.
    """
    signals, nodes, columns, entries = len(b), operator.rows, operator.columns, torch.complex64
    job = PackedFrame(operator).new_job(SADDLE_POINT, signals, tol, max_iter)
    job.gradient_tol = gradient_tol
    for name, width in {
        "mask": nodes,
        "phase_scale": columns,
        "dual_scale": 1,
        "damping": 1,
    }.items():
        job.read(name, system[name], signals, width)
    job.read("sign", system["sign"], signals, columns, dtype=entries)
    job.read("normal", system["normal"], signals, nodes, dtype=entries)
    job.read("b", b[:, :columns], signals, columns, dtype=entries)
    job.read("y", b[:, columns:], signals, nodes, dtype=entries)
    u, v = (
        job.write("a", signals, columns, dtype=entries),
        job.write("z", signals, nodes, dtype=entries),
    )
    binding.run(job)
    return torch.cat([u, v], -1).to(b.dtype)


def least_norm(
    mixing: Mixing, sign: Tensor, floor: Tensor, a: Tensor, fit_tol: float, steps: int
) -> Tensor:
    """Return the sign * t of least norm with t >= floor that keeps C a to within `fit_tol`."""
    shape = len(a), mixing.columns
    job = PackedFrame(mixing).new_job(LEAST_NORM, len(a), fit_tol, steps)
    job.read("sign", sign, *shape, dtype=job.entry_dtype)
    job.read("floor", floor.expand(shape), *shape)
    projected = job.write("a", *shape, dtype=job.entry_dtype, start=a)
    binding.run(job)
    return projected.to(a.dtype)
