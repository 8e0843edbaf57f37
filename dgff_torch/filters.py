"""Frequency responses for `SpectralFilter`, and for l1 weights and Gaussian variances.

Each function returns a module that maps frequencies of shape (K,) to gains of shape (K,), or for
a bank of F filters (F, K). A number given as a tensor gets its gradient, and as a parameter trains.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from . import _checks
from ._runtime import keep

__all__ = [
    "bandpass",
    "heat",
    "highpass",
    "ideal_lowpass",
    "itersine",
    "learnable",
    "lowpass",
    "mexican_hat",
    "tikhonov",
]


def tikhonov(c: float | Tensor) -> nn.Module:
    """1 / (1 + c f). On a `GFB` this solves (I + c L) x = y.

    Example:
        >>> tikhonov(1.0)(torch.tensor([0.0, 1.0, 3.0]))
        tensor([1.0000, 0.5000, 0.2500])
    """
    return Formula("tikhonov", c=c)


def heat(tau: float | Tensor) -> nn.Module:
    """exp(-tau f): diffusion for a time tau.

    Example:
        >>> heat(1.0)(torch.tensor([0.0, 1.0]))
        tensor([1.0000, 0.3679])
    """
    return Formula("heat", tau=tau)


def ideal_lowpass(count: int) -> nn.Module:
    """Keep the `count` vectors of lowest frequency, as the paper does.

    Example:
        >>> ideal_lowpass(2)(torch.tensor([0.0, 1.0, 3.0]))
        tensor([1., 1., 0.])
    """
    return Formula("ideal_lowpass", count=_checks.integer(count, "count", 0))


def lowpass(cutoff: float) -> nn.Module:
    """Keep the frequencies up to and including `cutoff`."""
    return Formula("lowpass", cutoff=_checks.number(cutoff, "cutoff"))


def highpass(cutoff: float) -> nn.Module:
    """Keep the frequencies above `cutoff`: all that `lowpass` removes."""
    return Formula("highpass", cutoff=_checks.number(cutoff, "cutoff"))


def bandpass(low: float, high: float) -> nn.Module:
    """Keep the frequencies from `low` to `high`, both included."""
    low = _checks.number(low, "low")
    return Formula("bandpass", low=low, high=_checks.number(high, "high", low))


def mexican_hat(num_filters: int = 6, max_frequency: float | None = None) -> nn.Module:
    """A wavelet bank: a low-pass, then bands t f exp(-t f) at evenly spaced log scales t.

    Args:
        num_filters: The number of filters, the low-pass included.
        max_frequency: The top of the spectrum; by default the largest frequency it is given.
    """
    return _bank("mexican_hat", num_filters, max_frequency)


def itersine(num_filters: int = 6, max_frequency: float | None = None) -> nn.Module:
    """A tight bank of evenly spaced, half-overlapping windows: their squares sum to 1.

    Args:
        num_filters: The number of filters.
        max_frequency: The top of the spectrum; by default the largest frequency it is given.

    Example:
        >>> itersine(3)(torch.linspace(0, 2, 4)).square().sum(0).round(decimals=4)
        tensor([1., 1., 1., 1.])
    """
    return _bank("itersine", num_filters, max_frequency)


def learnable(
    degree: int = 8,
    num_filters: int | None = None,
    positive: bool = False,
    max_frequency: float | None = None,
) -> nn.Module:
    """A smooth response to train: a polynomial in the frequency, with Bernstein coefficients.

    A single filter starts as the constant 1, and a bank as bumps that sum to 1.

    Args:
        degree: The degree of the polynomial.
        num_filters: The size of a bank; None for a single filter.
        positive: Take the polynomial's exponential, as l1 weights and variances need.
        max_frequency: The top of the spectrum; by default the largest frequency it is given.

    Example:
        >>> learnable(positive=True)(torch.tensor([0.0, 1.0])).detach()
        tensor([1., 1.])
    """
    return Polynomial(degree, num_filters, positive, max_frequency)


class Polynomial(nn.Module):
    """The module behind `learnable`."""

    def __init__(self, degree: int, count: int | None, positive: bool, top: float | None) -> None:
        super().__init__()
        self.positive, self.max_frequency = bool(positive), _top(top)
        start = torch.ones(_checks.integer(degree, "degree", 0, 100) + 1)
        if count is not None:
            knots = torch.linspace(0, 1, len(start))
            start = _bernstein(knots, _checks.integer(count, "num_filters", 1, 100) - 1)
        self.coefficients = nn.Parameter(start.clamp_min(1e-3).log() if positive else start)

    def forward(self, frequencies: Tensor) -> Tensor:
        x = _relative(_checks.as_floating(frequencies, "frequencies"), self.max_frequency)
        terms = _bernstein(x.clamp_max(1), self.coefficients.shape[-1] - 1)
        values = self.coefficients.to(x) @ terms
        return values.exp() if self.positive else values


def _bernstein(x: Tensor, degree: int) -> Tensor:
    k = torch.arange(degree + 1, device=x.device)[:, None]
    ways = x.new_tensor([float(math.comb(degree, i)) for i in range(degree + 1)])[:, None]
    return ways * x**k * (1 - x) ** (degree - k)


class Formula(nn.Module):
    """A named response and its numbers: unlike a closure, it can be pickled and saved."""

    def __init__(self, kind: str, **numbers: float | Tensor | None) -> None:
        super().__init__()
        self.kind, self.names = kind, list(numbers)
        for name, value in numbers.items():
            if isinstance(value, Tensor):
                _checks.nonnegative(value, name)
            elif value is not None:
                checked = _checks.number(value, name)
                value = value if isinstance(value, int) else checked
            keep(self, name, value)

    def forward(self, frequencies: Tensor) -> Tensor:
        f = _checks.as_floating(frequencies, "frequencies")
        numbers = (getattr(self, name) for name in self.names)
        shaped = (x.to(f)[..., None] if isinstance(x, Tensor) else x for x in numbers)
        return _FORMULAS[self.kind](f, *shaped).to(f.dtype)

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(f'{name}={getattr(self, name)}' for name in self.names)})"


def _bank(kind: str, num_filters: int, top: float | None) -> Formula:
    count = _checks.integer(num_filters, "num_filters", 2)
    return Formula(kind, num_filters=count, max_frequency=_top(top))


def _top(value: float | None) -> float | None:
    return None if value is None else _checks.number(value, "max_frequency", strict=True)


def _relative(f: Tensor, top: float | None) -> Tensor:
    return f / (top or torch.where(f.max() > 0, f.max(), 1))


def _rounding(f: Tensor) -> Tensor:
    """How far a computed frequency may lie from a cut-off that it equals."""
    return max(torch.finfo(f.dtype).eps, 1e-12) * f.max()


def _mexican_hat(f: Tensor, count: int, top: float | None) -> Tensor:
    x = _relative(f, top)
    scales = torch.logspace(math.log10(40), 0, count - 1, dtype=f.dtype, device=f.device)[:, None]
    low = 1.2 * torch.exp(-1 - (50 * x) ** 4)
    return torch.cat([low[None], scales * x * torch.exp(-scales * x)])


def _itersine(f: Tensor, count: int, top: float | None) -> Tensor:
    centres = torch.arange(count, device=f.device)[:, None]
    distance = (_relative(f, top).clamp_max(1) * (count - 1) - centres).clamp(-1, 1)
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
