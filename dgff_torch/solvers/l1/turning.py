"""The derivative of the least-norm choice among complex minimisers.

Tied minimisers share their phases s and their fit, and differ in their sizes t. The optimality
conditions give the derivatives of s and of the fit, but leave t free along the tie. With
B t = mask F (s t), the sizes of least norm are

    t = B^T w,    where B B^T w is the fit.

On a real frame B is locally constant, and that adds nothing. Here it turns with the phases.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._transforms import differentiated, may_hold
from ..linear.conjugate import Definite, least_squares
from ..operators import Operator
from .implicit import limits


def following_ties(a: Tensor, tied: Tensor, operator: Operator, mask: Tensor, tol: float) -> Tensor:
    """The same minimisers, with the derivative of the least-norm one on the `tied` rows."""
    if not (differentiated(a) and may_hold(tied)):
        return a
    active = (a != 0) & tied
    gram = _Gram(operator, mask, torch.where(active, a, 1).sgn() * active, tol)
    settled = gram.phases * gram.adjoint(gram.solve(mask * operator.apply(a * active)))
    return torch.where(tied, a.detach() + (settled - settled.detach()), a)


@dataclass
class _Gram(Definite):
    """B B^T, which is definite on the range of B."""

    per_row = ("mask", "phases")
    operator: Operator
    mask: Tensor
    phases: Tensor
    tol: float

    def fit(self, t: Tensor) -> Tensor:
        return self.mask * self.operator.apply(self.phases * t)

    def adjoint(self, w: Tensor) -> Tensor:
        return (self.phases.conj() * self.operator.adjoint(self.mask * w)).real

    def apply(self, x: Tensor) -> Tensor:
        return self.fit(self.adjoint(x))

    def inverse(self, b: Tensor) -> Tensor:
        stop = limits(self.operator, self.tol)
        return least_squares(self.fit, self.adjoint, b * self.mask, *stop).u
