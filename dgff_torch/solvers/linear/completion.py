"""A Gaussian's conditional means to a few digits, for a fit that needs them again and again.

A factorisation costs the cube of a row's gaps. A step of conjugate gradients is one product with
the precision, shared by all rows, and a few steps do when the last round's means are at hand.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..prox import dot, norm
from .conditioning import condition
from .conjugate import conjugate_gradients
from .matmul import repeated_product

# The root mean square residual that will do, in conditional standard deviations of the entries.
_RESIDUAL = 1e-2
# A factorisation takes as long as so many steps, times the squared share of the nodes in it.
_STEPS_PER_FACTOR = 250
# Below either, factorising is as quick: steps that it would pay for, and entries of all its blocks.
_LEAST_STEPS, _LEAST_ENTRIES = 10, 2**18


def completed(
    covariance: Tensor, precision: Tensor, y: Tensor, observed: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """The means (B, N) and squared Mahalanobis lengths (B, 1) of `condition`, without derivatives.

    Rows that do not converge from `start` in the time of a factorisation get one.
    """
    hidden, size = ~observed, y.shape[-1]
    width = torch.minimum(hidden.sum(-1), observed.sum(-1))
    entries = int(width.square().sum())
    steps = _STEPS_PER_FACTOR * entries // max(y.numel() * size, 1)
    if entries < _LEAST_ENTRIES or steps < _LEAST_STEPS:
        return condition(covariance, precision, y, observed)[:2]

    # The correction alone is found in float32, in the units that give the matrix a unit diagonal.
    x = torch.where(observed, y, start)
    unit, free = precision.diagonal().rsqrt(), hidden.float()
    product = repeated_product((precision * unit * unit[:, None]).float())
    residual = -(x @ precision * unit).float() * free
    tol = _RESIDUAL * norm(free).clamp_min(1) / norm(residual).clamp_min(1e-30)
    # Float32 cannot lower a residual much further than this, though its recurrence would seem to.
    reachable = tol > 1e-5
    step, converged = conjugate_gradients(
        lambda v: product(v).mul_(free), residual * (reachable & (tol < 1)), tol, steps
    )
    x = torch.addcmul(x, step.to(x), unit)
    length = dot(x, x @ precision)
    left = ~(converged & reachable)[:, 0]
    if left.any():
        x[left], length[left] = condition(covariance, precision, y[left], observed[left])[:2]
    return x, length
