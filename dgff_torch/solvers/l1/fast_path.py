"""A fast path for the commonest solve: on the CPU, with a fixed small frame, and no derivative.

On a frame of a hundred nodes, a signal takes the l1 kernel a twentieth of the time that `solve`
spends around it. Here all that depends on the frame alone is done once, and a call only scales its
signals, runs the kernel, and certifies the result. It returns None if a signal is unsolved or has a
large offset, or if F = U C and no node is hidden. Otherwise its result has the bits of `solve`'s.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...linalg.operators import Dense, Operator, Product
from . import min_norm, native
from .basis_pursuit import TOL_MARGIN, normalise
from .dispatch import kernel_settings, refine_if_small
from .offsets import has_large_offset
from .problem import Iterate, Optimum, Problem, Settings, certify_fit, is_fully_observed


class FixedOperator:
    """An operator whose tensors will not change, with all that a solve derives from it."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self._packed = native.PackedFrame(operator)
        self._searches_for_ties = min_norm.needs_search(operator)

    @staticmethod
    def suits(operator: Operator) -> bool:
        """Whether `solve` would hand this operator to the kernel as it is, for any signals."""
        span = operator.outer if isinstance(operator, Product) else operator
        as_it_is = span.columns >= span.rows and (type(operator) is not Dense or span.orthonormal)
        return as_it_is and native.accepts(operator, torch.zeros(1, 1, device="cpu"))

    def recover(self, problem: Problem, settings: Settings) -> Tensor | None:
        """The recovered signals F a, for problems without weights; or None to use `solve`."""
        operator = self.operator
        if isinstance(operator, Product) and is_fully_observed(problem):
            return None
        problem, unit, _ = normalise(operator, problem, constant=True)
        if has_large_offset(problem, settings.tol):
            return None
        stricter = settings.with_tol(TOL_MARGIN * settings.tol)
        proposal = native.minimise(self._packed, problem, None, kernel_settings(stricter))
        refine_if_small(operator, problem, proposal.a)
        # F a is computed as `solve` computes it, so that both paths round the result alike.
        fitted = operator.apply(proposal.a)
        correlation = operator.prepare(len(fitted)).adjoint(proposal.z)
        certificate = certify_fit(problem, proposal.a, proposal.z, fitted, correlation)
        if not float(torch.maximum(certificate.residual, certificate.gap).max()) <= stricter.tol:
            return None
        if self._searches_for_ties or min_norm.has_dense_rows(operator, problem, proposal.a):
            point = Iterate(*proposal[:4], *certificate)
            optimum = Optimum(operator, problem, point, settings, proposal.at_vertex)
            if (a := min_norm.select_min_norm_signal(optimum)) is not proposal.a:
                fitted = operator.apply(a)
        return fitted.mul_(unit)
