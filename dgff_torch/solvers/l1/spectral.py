"""With no node hidden, |U C a - y| = |C a - U^H y|: a unitary U drops out, and steps cost O(N)."""

from __future__ import annotations

import torch
from torch import Tensor

from ..operators import Operator, Product
from .problem import Problem, is_whole


def factors(operator: Operator, problem: Problem) -> tuple[Operator, Operator] | None:
    """U and C, if F = U C with a unitary U and no node is hidden."""
    if not isinstance(operator, Product) or operator.outer.rows != operator.outer.columns:
        return None
    return (operator.outer, operator.inner) if is_whole(problem) else None


def transform(basis: Operator, y: Tensor) -> Tensor:
    """Return U^H y, refined once so that U maps it back to y even if U was stored rounded."""
    spectrum = basis.adjoint(y)
    if y.real.dtype == torch.float64:
        spectrum = spectrum + basis.adjoint(y - basis.apply(spectrum))
    return spectrum
