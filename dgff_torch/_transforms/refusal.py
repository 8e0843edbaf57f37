"""An error, by every route, for a second derivative that we cannot give."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .routines import registered
from .rules import seen_by_outer_levels


def first_order(x: Tensor) -> Tensor:
    """x, which refuses to be differentiated twice. What follows need be right only to first order.

    Mixed derivatives, once through x and once through something else, still pass.
    """
    return _first_order(x)[0]


@registered
def _first_order(x: Tensor) -> list[Tensor]:
    return [_FirstOrder.apply(x)]


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad + _Refusal.apply(*ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        with seen_by_outer_levels(ctx.saved_tensors) as (x,):
            return tangent + _Refusal.apply(x)


class _Refusal(torch.autograd.Function):
    """Zero, but tied to x: `once_differentiable` is not, so `autograd.grad` passes it by."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        raise RuntimeError(
            "Second derivatives in the edge weights or q are not available through an "
            "eigendecomposition. Hold them fixed, or use ChebyshevFilter, which decomposes nothing."
        )

    jvp = backward
