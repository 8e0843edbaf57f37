"""Responses that are formulas in a few numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._runtime import keep
from ..storage import kinds
from ..storage.storable import Storable

# The numbers of each kind of formula, in the order in which it takes them.
_NUMBERS = {
    "tikhonov": ("c",),
    "heat": ("tau",),
    "ideal_lowpass": ("count",),
    "lowpass": ("cutoff",),
    "highpass": ("cutoff",),
    "bandpass": ("low", "high"),
    "mexican_hat": ("num_filters", "max_frequency"),
    "itersine": ("num_filters", "max_frequency"),
}
_NUMBER = kinds.Number() | kinds.Reals("...") | kinds.ABSENT


class Formula(Storable, stored_as="Formula"):
    """A named response and its numbers: unlike a closure, it can be pickled and saved."""

    stores: ClassVar = {
        "kind": kinds.Choice(*_NUMBERS),
        **dict.fromkeys(("c", "tau", "cutoff", "low", "high"), _NUMBER),
        "count": kinds.Integer(0) | kinds.ABSENT,
        "num_filters": kinds.Integer(2) | kinds.ABSENT,
        "max_frequency": _NUMBER | kinds.NOTHING,
    }

    def __init__(self, kind: str, **numbers: float | Tensor | None) -> None:
        super().__init__()
        self.kind = kind
        for name, value in numbers.items():
            if isinstance(value, Tensor):
                _checks.nonnegative(value, name)
            elif value is not None:
                checked = _checks.number(value, name)
                value = value if isinstance(value, int) else checked
            keep(self, name, value)

    def forward(self, frequencies: Tensor) -> Tensor:
        f = _checks.as_floating(frequencies, "frequencies")
        numbers = (getattr(self, name) for name in _NUMBERS[self.kind])
        shaped = (x.to(f)[..., None] if isinstance(x, Tensor) else x for x in numbers)
        return _FORMULAS[self.kind](f, *shaped).to(f.dtype)

    def __repr__(self) -> str:
        numbers = (f"{name}={getattr(self, name)}" for name in _NUMBERS[self.kind])
        return f"{self.kind}({', '.join(numbers)})"

    def _is_consistent(self) -> bool:
        return all(hasattr(self, name) for name in _NUMBERS[self.kind])


def checked_top(value: float | None) -> float | None:
    """A user's top of the spectrum."""
    return None if value is None else _checks.number(value, "max_frequency", strict=True)


def relative(f: Tensor, top: float | None) -> Tensor:
    """Frequencies over the top of the spectrum, which by default is their largest."""
    return f / (top or torch.where(f.max() > 0, f.max(), 1))


def _rounding(f: Tensor) -> Tensor:
    """How far a computed frequency may lie from a cut-off that it equals."""
    return max(torch.finfo(f.dtype).eps, 1e-12) * f.max()


def _mexican_hat(f: Tensor, count: int, top: float | None) -> Tensor:
    x = relative(f, top)
    scales = torch.logspace(math.log10(40), 0, count - 1, dtype=f.dtype, device=f.device)[:, None]
    low = 1.2 * torch.exp(-1 - (50 * x) ** 4)
    return torch.cat([low[None], scales * x * torch.exp(-scales * x)])


def _itersine(f: Tensor, count: int, top: float | None) -> Tensor:
    centres = torch.arange(count, device=f.device)[:, None]
    distance = (relative(f, top).clamp_max(1) * (count - 1) - centres).clamp(-1, 1)
    return torch.sin(math.pi / 2 * torch.cos(math.pi / 2 * distance) ** 2)


_FORMULAS: dict[str, Callable[..., Tensor]] = {
    "tikhonov": lambda f, c: 1 / (1 + c * f),
    "heat": lambda f, tau: torch.exp(-tau * f),
    "ideal_lowpass": lambda f, count: f.argsort(stable=True).argsort() < count,
    "lowpass": lambda f, cutoff: f <= cutoff + _rounding(f),
    "highpass": lambda f, cutoff: f > cutoff + _rounding(f),
    "bandpass": lambda f, low, high: (f >= low - _rounding(f)) & (f <= high + _rounding(f)),
    "mexican_hat": _mexican_hat,
    "itersine": _itersine,
}
