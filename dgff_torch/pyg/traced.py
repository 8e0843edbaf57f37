"""The bank as one node of a compiled or exported graph.

How a batch is stacked, and whether it has gaps, depends on its data. So a graph holds the whole
computation as a registered operator, and its gradient as another, which repeats the computation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._transforms import Bundle, registered, routine, tracing
from .._transforms.bundles import Layout, split
from .banks import Bank


@dataclass
class Call(Bundle):
    """A bank and its arguments."""

    bank: Bank
    x: Tensor
    edge_index: Any
    edge_weight: Any
    batch: Tensor | None

    def run(self) -> Tensor:
        return self.bank(self.x, self.edge_index, self.edge_weight, self.batch)


@registered
def frame_bank(call: Call) -> list[Tensor]:
    """Run a call. With real tensors, as in an exported program, every derivative follows it."""
    if not tracing(call.x, call.bank.mixer):
        return [call.run()]
    layout, tensors = split(call)
    return [_Opaque.apply(layout, *tensors)]


def _output_like(call: Call) -> list[Tensor]:
    return [call.x.new_empty(*call.x.shape[:-1], call.bank.mixer.shape[0])]


@routine(shapes=_output_like)
def _bank_forward(call: Call) -> list[Tensor]:
    return [call.run()]


@dataclass
class _Pull(Bundle):
    """A call, the gradient of its output, and which of its tensors need theirs."""

    call: Call
    grad: Tensor
    needed: list[int]


def _gradients_like(pull: _Pull) -> list[Tensor]:
    tensors = split(pull.call)[1]
    return [tensors[k].new_empty(tensors[k].shape) for k in pull.needed]


@routine(shapes=_gradients_like)
def _bank_backward(pull: _Pull) -> list[Tensor]:
    layout, tensors = split(pull.call)
    with torch.inference_mode(False):  # an operator runs with autograd shut off; this opens it
        tensors = [x.detach().requires_grad_(k in pull.needed) for k, x in enumerate(tensors)]
        wanted = [tensors[k] for k in pull.needed]
        output = layout.build(tensors).run()
        return list(torch.autograd.grad(output, wanted, pull.grad, materialize_grads=True))


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layout: Layout, *tensors: Tensor) -> Tensor:
        ctx.layout = layout
        ctx.save_for_backward(*tensors)
        return _bank_forward(layout.build(tensors))[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        needed = [k for k in range(len(tensors)) if ctx.needs_input_grad[k + 1]]
        found = _bank_backward(_Pull(ctx.layout.build(tensors), grad, needed))
        grads = dict(zip(needed, found, strict=True))
        return None, *(grads.get(k) for k in range(len(tensors)))
