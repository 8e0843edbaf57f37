"""Small tensor helpers: casts between dtypes and devices, and row-wise reductions.

A reduction treats each row as a vector of its own, and keeps the last dimension. The `safe_`
functions have finite derivatives at zero.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn


def to_float64(x: Tensor) -> Tensor:
    """Widen to 64-bit precision, on the CPU where the device has none."""
    if x.is_mps:
        x = x.cpu()
    return x.to(torch.promote_types(x.dtype, torch.float64))


def widest_dtype(device: torch.device) -> torch.dtype:
    """Float64, or float32 on MPS, which has no float64."""
    lacks_float64 = (
        device.type not in ("cpu", "cuda")
        and torch.empty(0, dtype=torch.bool, device=device).is_mps
    )
    return torch.float32 if lacks_float64 else torch.float64


def working_dtype(x: Tensor) -> torch.dtype:
    """The dtype to compute in: that of x, but never half precision."""
    return torch.promote_types(x.dtype, torch.float32)


def complex_dtype(x: Tensor) -> torch.dtype:
    """The complex dtype of the precision of x. The compiler cannot follow `dtype.to_complex`."""
    return torch.promote_types(x.dtype, torch.complex64)


def moved(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`x.to(device, dtype)`, transferring between devices in the narrower of the two dtypes.

    That sends fewer bytes. MPS also cannot widen during a transfer: it raises, or gives zeros.
    """
    if x.device == device:
        return x.to(dtype)
    widens = torch.promote_types(x.dtype, dtype) == dtype
    return x.to(device).to(dtype) if widens else x.to(dtype).to(device)


def cast(x: Tensor, like: Tensor) -> Tensor:
    """Give x the precision and device of another tensor; complex stays complex, real real."""
    dtype = complex_dtype(like) if x.is_complex() else like.real.dtype
    return moved(x, like.device, dtype)


def promoted(x: Tensor, like: Tensor) -> Tensor:
    """As `cast`, but complex if either is."""
    return moved(x, like.device, like.dtype) if like.is_complex() else cast(x, like)


def as_signal(x: Tensor, like: Tensor) -> Tensor:
    """Cast a layer's output like its input, and take the real part if the input is real."""
    return cast(x if like.is_complex() else x.real, like)


def to_storage(x: Tensor) -> Tensor:
    """View a complex matrix as pairs of reals, which survive every cast of a module's dtype."""
    return torch.view_as_real(x.resolve_conj().contiguous()) if x.is_complex() else x.contiguous()


def from_storage(x: Tensor) -> Tensor:
    """The inverse of `to_storage`."""
    return torch.view_as_complex(x.to(working_dtype(x))) if x.ndim == 3 else x


def register(module: nn.Module, name: str, value: object, own: bool = True) -> None:
    """Set an attribute of a module. A tensor that is not a parameter becomes a buffer.

    With `own`, the buffer is a copy, unless the tensor requires a gradient.
    """
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value.clone() if own and not value.requires_grad else value)
    else:
        setattr(module, name, value)


def norm(x: Tensor) -> Tensor:
    """The l2 norm of each row, shape (..., 1)."""
    if x.is_complex():  # much faster than the complex norm, which takes each entry's modulus
        x = torch.view_as_real(x.resolve_conj()).flatten(-2)
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def modulus(x: Tensor) -> Tensor:
    """|x|, for entries whose squares are in range. On a CPU it is faster than complex `abs`."""
    if x.is_complex() and x.is_cpu:
        return x.real.square().addcmul_(x.imag, x.imag).sqrt_()
    return x.abs()


def dot(x: Tensor, y: Tensor) -> Tensor:
    """The real inner product of each pair of rows, shape (..., 1)."""
    return (x.conj() * y).real.sum(-1, keepdim=True)


def median(x: Tensor) -> Tensor:
    """The lower median of each row's entries that are not NaN, shape (..., 1)."""
    if x.is_cpu:
        return x.nanmedian(-1, keepdim=True).values
    # In deterministic mode CUDA refuses `nanmedian`, whose indices are not deterministic.
    gaps = x.isnan()
    middle = (x.shape[-1] - gaps.sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    lower = x.masked_fill(gaps, torch.inf).sort().values.gather(-1, middle)
    return lower.masked_fill(gaps.all(-1, keepdim=True), torch.nan)


def running_sums(x: Tensor) -> Tensor:
    """x.cumsum(-2). CUDA may refuse that in deterministic mode, so there it is a parallel scan."""
    if x.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(-2)
    for shift in (2**k for k in range((x.shape[-2] - 1).bit_length())):
        x = x + nn.functional.pad(x[..., :-shift, :], (0, 0, shift, 0))
    return x


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a non-negative number, giving zero (and a finite gradient) where it is zero."""
    positive = denominator > 0
    return numerator * positive / torch.where(positive, denominator, 1)


def safe_sqrt(variance: Tensor) -> Tensor:
    """The square root, with derivatives of zero at zero."""
    positive = variance > 0
    return torch.where(positive, variance, 1).sqrt() * positive


def smooth_norm(x: Tensor) -> Tensor:
    """`norm`, with derivatives of zero at zero, where torch's second one is NaN."""
    return safe_sqrt(dot(x, x))
