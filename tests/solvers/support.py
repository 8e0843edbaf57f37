"""Gradients beside finite differences."""

import torch
from torch.autograd import gradcheck

TIGHT = 1e-12  # a solver's tolerance that finite differences do not notice


def check(function, *inputs):
    inputs = [torch.as_tensor(x, dtype=getattr(x, "dtype", torch.float64)) for x in inputs]
    inputs = [x.detach().clone().requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, eps=1e-5, atol=1e-5, rtol=1e-4, fast_mode=True)


def check_parameters(module, *inputs):
    names, values = zip(*module.named_parameters(), strict=True)

    def call(*new):
        return torch.func.functional_call(module, dict(zip(names, new, strict=True)), inputs)

    check(call, *values)
