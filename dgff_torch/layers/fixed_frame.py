"""Decide when `SparseRecovery` may take the fast path of `solvers/l1/fast_path.py`.

A small frame is prepared once. Each call compares the frame with a copy that was taken then, so any
change is noticed, even one through `.data` or NumPy. Whatever is unusual or wrong about a call is
left to the general path, which has the checks and the messages.
"""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from .._autodiff import is_eager, needs_grad, rounding_allowed
from .._autodiff.pytree import flatten
from ..frames.frame import Frame, operator_for
from ..solvers import l1
from ..solvers.l1 import native
from ..solvers.l1.fast_path import FixedOperator
from ..solvers.l1.problem import FLOAT32_TOL, Problem
from ..storage.storable import Storable, name_of
from .arguments import Terms, noise_radius

# A frame whose tensors hold more numbers than this takes too long to compare, and gains nothing.
_MAX_ENTRIES = 2**18
_PRECISIONS = (torch.float32, torch.float64)


class _Prepared:
    """A copy of a frame's state, and its `FixedOperator` for each dtype, or None if it has none."""

    def __init__(self, state: list[Any]) -> None:
        self.state = [x.detach().clone() if isinstance(x, Tensor) else x for x in state]
        self.operators: dict[tuple[torch.dtype, int], FixedOperator | None] = {}

    def matches(self, state: list[Any]) -> bool:
        return len(state) == len(self.state) and all(map(_same, state, self.state))


_prepared: weakref.WeakKeyDictionary[Frame, _Prepared] = weakref.WeakKeyDictionary()


def recover(frame: Frame, y: Any, mask: Any, terms: Terms, settings: l1.Settings) -> Tensor | None:
    """Return the recovered signals, or None if this call needs the general path."""
    if not is_eager() or terms.weights is not None or not _is_ordinary(frame, y, mask, settings):
        return None
    if (fixed := _fixed_operator(frame, y)) is None:
        return None
    eps, penalty, _, noise = terms
    if not _is_valid_term(eps, y, False) or not (
        penalty is None or _is_valid_term(penalty, y, True)
    ):
        return None
    if penalty is not None and (noise or (eps.any() if isinstance(eps, Tensor) else eps)):
        return None
    with torch.inference_mode():  # which makes small operations quicker
        observed = y == y if mask is None else (y == y).logical_and_(mask)
        rows = y.where(observed, 0).reshape(-1, y.shape[-1])
        observed = observed.to(y.dtype).reshape(rows.shape)
        eps = noise_radius(noise, observed.sum(-1, True)) if noise else _column(eps, y)
        penalty = None if penalty is None else _column(penalty, y)
        if fixed.operator.dtype.is_complex:
            rows = rows.to(fixed.operator.dtype)
        found = fixed.recover(Problem(rows, observed, eps, penalty, None), settings)
    # Outside inference mode, the copy is an ordinary tensor.
    return None if found is None else found.real.reshape(y.shape).clone()


def _is_ordinary(frame: Frame, y: Any, mask: Any, settings: l1.Settings) -> bool:
    """Whether the signals are plain real tensors on the CPU, and the kernel alone may suffice."""
    if type(y) is not Tensor or y.dtype not in _PRECISIONS or y.layout != torch.strided:
        return False
    if not y.is_cpu or y.shape[-1:] != (frame.num_nodes,) or not y.numel() or needs_grad(y):
        return False
    if mask is not None:
        plain = type(mask) is Tensor and mask.dtype == torch.bool and mask.is_cpu
        if not (plain and mask.shape in (y.shape, y.shape[-1:])):
            return False
    exact = not (rounding_allowed() or torch.is_autocast_enabled("cpu"))
    return exact and settings.method == "auto" and l1.TOL_MARGIN * settings.tol >= FLOAT32_TOL


def _is_valid_term(value: Any, y: Tensor, positive: bool) -> bool:
    """Whether this is a valid eps or penalty without a derivative, for all signals or for each."""
    if type(value) is float:
        low = high = value
    elif type(value) is Tensor and value.is_cpu and value.dtype in _PRECISIONS:
        if value.shape not in ((), y.shape[:-1]) or needs_grad(value):
            return False
        low, high = map(float, value.detach().aminmax())
    else:
        return False
    return (low > 0 if positive else low >= 0) and high < torch.inf


def _column(value: float | Tensor, y: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(y.dtype).expand(y.shape[:-1]).reshape(-1, 1)
    return y.new_full((y.numel() // y.shape[-1], 1), value)


def _fixed_operator(frame: Frame, y: Tensor) -> FixedOperator | None:
    """The frame's prepared operator for these signals, if it is small, and needs no derivative."""
    state: list[Any] = []
    if not _collect_state(frame, state) or not (lanes := native.lanes_in_use()):
        return None
    tensors = [x for x in state if isinstance(x, Tensor)]
    if sum(map(Tensor.numel, tensors)) > _MAX_ENTRIES or needs_grad(*tensors):
        return None
    prepared = _prepared.get(frame)
    if prepared is None or not prepared.matches(state):
        # It is prepared only when it is seen again. A frame in training never is.
        _prepared[frame] = _Prepared(state)
        return None
    if (y.dtype, lanes) not in prepared.operators:
        with torch.no_grad():
            operator = operator_for(frame, y)
            tree, tensors = flatten(operator)
            if tensors:  # make a copy, which the frame's later changes cannot reach
                operator = tree.unflatten([x.clone() for x in tensors])
            suits = FixedOperator.suits(operator)
            prepared.operators[y.dtype, lanes] = FixedOperator(operator) if suits else None
    return prepared.operators[y.dtype, lanes]


def _collect_state(module: nn.Module, state: list[Any]) -> bool:
    """List the stored fields of a module tree. Return whether they are all that it depends on."""
    if not isinstance(module, Storable) or name_of(type(module)) is None:
        return False
    for name in module.stored_fields():
        if name == "graph" and not getattr(module, "varies", True):
            continue  # a fixed basis keeps its vectors, whatever becomes of its graph
        value = getattr(module, name, None)
        if isinstance(value, nn.Module):
            if not _collect_state(value, state):
                return False
        elif isinstance(value, Tensor) and not (
            type(value) in (Tensor, nn.Parameter) and value.is_cpu
        ):
            return False
        else:
            state.append(tuple(value) if type(value) is list else value)
    return True


def _same(x: Any, copy: Any) -> bool:
    if isinstance(x, Tensor):
        return isinstance(copy, Tensor) and x.dtype == copy.dtype and x.equal(copy)
    return not isinstance(copy, Tensor) and x == copy
