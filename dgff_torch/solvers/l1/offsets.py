"""Tighter tolerances for float64 signals with a large offset.

The tolerance is relative to a signal's norm. If its readings are 1,000,000 +- 1, a residual of 1e-4
of that norm is a hundred times their variation. So the tolerance of such a signal is lowered, by
powers of ten, until it is at most _MAX_AMPLIFICATION * tol of its variation about its mean.
Float32 signals have no digits to spare for that.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tensors import norm
from .problem import Problem

# A smaller factor is more accurate, and takes more ordinary signals off the l1 kernel.
_MAX_AMPLIFICATION = 100
# The tolerance is not lowered beyond this, near which rounding stalls float64.
_MIN_TOL = 1e-11
# A signal whose variation is below this fraction of its norm is constant but for rounding.
_CONSTANT = 1e-14


def has_large_offset(problem: Problem, tol: float) -> bool:
    """Whether `decades` may be positive for any row of problems that are scaled to |y| = 1."""
    if problem.eps.dtype != torch.float64 or tol <= _MIN_TOL:
        return False
    # The squared variation is 1 - |sum y|^2 / m, for m readings.
    sums = problem.y.sum(-1).abs()
    return bool((sums * sums > (1 - _MAX_AMPLIFICATION**-2) * problem.mask.sum(-1)).any())


def decades(problem: Problem, tol: float) -> Tensor:
    """By how many powers of ten to lower each row's tolerance, shape (B,)."""
    y, mask = problem.y, problem.mask
    mean = y.sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp_min(1)
    variation = norm((y - mean) * mask)[:, 0]
    factor = (_MAX_AMPLIFICATION * variation).clamp(_MIN_TOL / tol, 1)
    return torch.where(variation > _CONSTANT, (-factor.log10()).ceil(), 0).long()
