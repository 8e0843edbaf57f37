"""Conjugate gradients on a batch of systems, one per row, each with its own stopping time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ... import _transforms
from ..._transforms import Bundle, System
from ..prox import divide, dot, norm
from ..solution import warn

Map = Callable[[Tensor], Tensor]

# Asking whether any row still runs waits for the device; between checks, steps may be in vain.
_CHECK_EVERY = 5
# Nearly dependent columns can hold a residual just above the goal, at no harm to x. Up to this many
# times the goal passes as converged: fewer false alarms against a later true one.
_NEAR_GOAL = 30


def conjugate_gradients(
    apply: Map,
    b: Tensor,
    tol: Tensor | float,
    max_iter: int,
    precondition: Map | None = None,
    enough: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Solve A x = b for positive definite A. Return x, and which rows converged, (..., 1).

    A row also stops once its residual times the preconditioned one is below `enough`.
    """
    x, r = torch.zeros_like(b), b.clone()
    goal = tol * norm(b)
    s = r if precondition is None else precondition(r)
    direction, energy = s.clone(), dot(r, s)
    running = goal > 0
    for i in range(max_iter):
        if i % _CHECK_EVERY == 0 and not running.any():
            break
        image = apply(direction)
        length = divide(energy, dot(direction, image)) * running
        x.addcmul_(direction, length)
        r.addcmul_(image, length, value=-1)
        running = running & (norm(r) > goal)
        s = r if precondition is None else precondition(r)
        energy, before = dot(r, s), energy
        if enough is not None:
            running = running & (energy > enough)
        direction = torch.addcmul(s, direction, divide(energy, before) * running)
    return x, ~running


class Definite(Bundle, ABC):
    """A positive definite matrix for each row, known by its product."""

    #: The attributes that have a row per signal.
    per_row: ClassVar[tuple[str, ...]] = ()
    tol: float
    max_iter: int

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x, by operations that can be differentiated and traced."""

    def preconditioner(self) -> Map | None:
        """A map near A^-1."""
        return None

    def solve(self, b: Tensor) -> Tensor:
        """A^-1 b, differentiable in b and in all the attributes. Warn if it falls short."""
        return _transforms.solve(_Equation(self, b), b)

    def inverse(self, b: Tensor) -> Tensor:
        """A^-1 b for plain tensors."""
        tol, max_iter = self.tol, self.max_iter
        x, converged = conjugate_gradients(self.apply, b, tol, max_iter, self.preconditioner())
        if not converged.all():
            warn(
                f"Conjugate gradients fell short of tol={tol:g} in {max_iter} steps for "
                f"{int((~converged).sum())} of {converged.numel()} signals. The system is nearly "
                "singular: allow some noise, or raise tol or max_iter."
            )
        return x

    def is_per_row(self, name: str, x: Tensor) -> bool:
        return name in self.per_row


@dataclass
class _Equation(System):
    matrix: Definite
    b: Tensor

    def residual(self, x: Tensor) -> Tensor:
        return self.matrix.apply(x) - self.b

    def inverse(self, x: Tensor, side: Tensor) -> Tensor:
        return self.matrix.inverse(side)


class LeastSquares(NamedTuple):
    """The least-norm minimiser x of |A x - b|, a u with x = A^H u, and which rows converged."""

    x: Tensor
    u: Tensor
    converged: Tensor


def unseen_slope(size: float, tol: float, dtype: torch.dtype) -> float:
    """A residual r is as small as it gets once |A^H r| is below this many times |r|."""
    return size * max(tol / 10, 10 * torch.finfo(dtype).eps)


def is_least_squares(
    apply: Map, adjoint: Map, b: Tensor, x: Tensor, u: Tensor, size: float, tol: float
) -> Tensor:
    """Flag the rows where x and u, found elsewhere, would pass as those of `least_squares`."""
    r = b - apply(x)
    left, unseen = norm(r), unseen_slope(size, tol, b.real.dtype)
    fits = left <= _NEAR_GOAL * tol * norm(b)
    if not fits.all():
        fits |= norm(adjoint(r)) <= _NEAR_GOAL * unseen * left
    return fits & (norm(adjoint(u) - x) <= _NEAR_GOAL * tol * norm(x))


def least_squares(
    apply: Map, adjoint: Map, b: Tensor, size: float, tol: float, max_iter: int
) -> LeastSquares:
    """Run conjugate gradients on the normal equations. A, of norm near `size`, may be singular."""
    r, s = b.clone(), adjoint(b)
    x, u = torch.zeros_like(s), torch.zeros_like(b)
    direction, source, slope = s, r.clone(), norm(s)
    goal = tol * norm(b)
    unseen = unseen_slope(size, tol, goal.dtype)
    running = slope > unseen * norm(b)
    for i in range(max_iter):
        if i % _CHECK_EVERY == 0 and not running.any():
            break
        image = apply(direction)
        length = torch.where(running, (slope / norm(image)).square_(), 0)
        x.addcmul_(direction, length)
        u.addcmul_(source, length)
        r.addcmul_(image, length, value=-1)
        s = adjoint(r)
        slope, before, left = norm(s), slope, norm(r)
        running = running & (left > goal) & (slope > unseen * left)
        turn = torch.where(running, (slope / before).square_(), 0)
        direction, source = s.addcmul_(direction, turn), torch.addcmul(r, source, turn)
    return LeastSquares(x, u, ~running | (norm(r) <= _NEAR_GOAL * goal))
