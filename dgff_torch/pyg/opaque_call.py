"""Run a graph layer as a single node of a compiled or exported graph.

A layer cannot be traced, because the shapes of its sparse matrices and buckets depend on the data.
So a trace records one custom operator for the output, and another for the gradient. With concrete
tensors, which an exported program has too, the layer runs as ordinary differentiable code.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._autodiff import PyTreeNode, autograd_op, opaque_op, tracing
from .._autodiff.pytree import TreeSpec, flatten


class LayerCall(PyTreeNode):
    """A layer's parameters and arguments, as one pytree that a custom operator can take."""

    x: Tensor

    def run(self) -> Tensor:
        raise NotImplementedError

    def empty_output(self) -> Tensor:
        """An empty tensor with the shape and dtype of the result of `run`."""
        raise NotImplementedError


@autograd_op
def run_as_one_node(call: LayerCall) -> list[Tensor]:
    """Return `[call.run()]`, in a way that the compiler and `torch.export` can record."""
    tree, tensors = flatten(call)
    return [_OpaqueCall.apply(tree, *tensors) if tracing(*tensors) else call.run()]


@opaque_op(shapes=lambda call: [call.empty_output()])
def _layer_forward(call: LayerCall) -> list[Tensor]:
    return [call.run()]


@dataclass
class _BackwardCall(PyTreeNode):
    """A call, the gradient of its output, and the indices of the tensors that need a gradient."""

    call: LayerCall
    grad: Tensor
    needed: list[int]


def _gradients_like(backward: _BackwardCall) -> list[Tensor]:
    tensors = flatten(backward.call)[1]
    return [tensors[k].new_empty(tensors[k].shape) for k in backward.needed]


@opaque_op(shapes=_gradients_like)
def _layer_backward(backward: _BackwardCall) -> list[Tensor]:
    """Compute the vector-Jacobian product by repeating the forward pass under autograd."""
    tree, tensors = flatten(backward.call)
    with torch.inference_mode(False):  # an operator runs without autograd; this turns it on
        tensors = [x.detach().requires_grad_(k in backward.needed) for k, x in enumerate(tensors)]
        wanted = [tensors[k] for k in backward.needed]
        output = tree.unflatten(tensors).run()
        return list(torch.autograd.grad(output, wanted, backward.grad, materialize_grads=True))


class _OpaqueCall(torch.autograd.Function):
    """Joins the opaque forward and backward operators into one differentiable function."""

    @staticmethod
    def forward(ctx: Any, tree: TreeSpec, *tensors: Tensor) -> Tensor:
        ctx.tree = tree
        ctx.save_for_backward(*tensors)
        return _layer_forward(tree.unflatten(tensors))[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        needed = [k for k in range(len(tensors)) if ctx.needs_input_grad[k + 1]]
        computed = _layer_backward(_BackwardCall(ctx.tree.unflatten(tensors), grad, needed))
        grads = dict(zip(needed, computed, strict=True))
        return None, *(grads.get(k) for k in range(len(tensors)))
