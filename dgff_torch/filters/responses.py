"""The functions that make responses and banks."""

from __future__ import annotations

from torch import Tensor, nn

from .. import _checks
from .formula import Formula, checked_top
from .polynomial import Polynomial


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


def _bank(kind: str, num_filters: int, top: float | None) -> Formula:
    count = _checks.integer(num_filters, "num_filters", 2)
    return Formula(kind, num_filters=count, max_frequency=checked_top(top))
