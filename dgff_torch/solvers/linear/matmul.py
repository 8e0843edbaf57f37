"""The fastest way to multiply by one matrix many times."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

# Multiplications from which oneDNN's speed pays for its dearer call.
_ONEDNN_FROM = 1_000_000
# The number of signals that the packed layout is chosen for. Others work too, if less quickly.
_TYPICAL_BATCH = 64


def repeated_product(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function x -> x @ matrix, without gradients.

    BLAS repacks the matrix at every call, which for a few dozen signals costs as much as the
    product. oneDNN packs it once, so float32 products on the CPU go there.
    """
    matrix = matrix.resolve_conj()
    usable = (
        matrix.dtype == torch.float32
        and matrix.device.type == "cpu"
        and torch.backends.mkldnn.enabled
        and _onednn_works()
    )
    if matrix.numel() < _ONEDNN_FROM or matrix.is_complex():
        matrix = matrix.contiguous()
    packed: Tensor | None = None

    def product(x: Tensor) -> Tensor:
        nonlocal packed
        if not usable or x.numel() * matrix.shape[1] < _ONEDNN_FROM:
            return x @ matrix
        if packed is None:
            packed = _pack(matrix)
        return _multiply(x, packed)

    return product


# torch has no public way to pack a matrix once, so these two call its private operators.
def _pack(matrix: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(matrix.mT, _TYPICAL_BATCH)  # noqa: SLF001


def _multiply(x: Tensor, packed: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, packed, None, "none", [], "")  # noqa: SLF001


@cache
def _onednn_works() -> bool:
    # These two operators serve torch's own compiler and are not public, so try them first.
    try:
        x = torch.arange(6, dtype=torch.float32, device="cpu").view(2, 3)
        return torch.equal(_multiply(x, _pack(x.mT)), x @ x.mT)
    except (AttributeError, RuntimeError):
        return False
