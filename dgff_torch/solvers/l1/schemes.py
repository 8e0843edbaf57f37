"""Ways to chain primal-dual steps: where the next one starts, and how long it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..operators import Mixing, Operator, Product
from ..prox import norm, shrink
from .problem import Point, Problem, Rows

# The product of the two step sizes in the paper, and elsewhere its share of the limit 1 / |F|^2.
# Nearer the limit steps are longer; at it they need not converge.
_PAPER_COUPLING, _NEAR_LIMIT = 1 / 12, 0.998

# A relaxed step goes this many times as far. Towards 2 it gains more, and is damped less.
_OVERSHOOT = 1.8
# The least and greatest factor on its size at one check: quick adaptation against a steady one.
_MOST_SHRINK, _MOST_GROWTH = 0.65, 2
# Its size is drawn up to this many times coupling * softness. Shorter steps oscillate, and longer
# ones creep.
_DAMPED_STEP = 5
# More sweeps, and more momentum in them, get further with each product with U. Sweeps cost O(N)
# each, and too much momentum makes so few of them overshoot.
_SWEEPS, _MOMENTUM = 8, 0.6

# Halpern restarts when its move has fallen to _PROGRESS of that at the last restart, or to _STALL
# and is rising again, or when the anchor has stood for _OLD of all steps. Frequent restarts keep
# the anchor near the solution; rare ones let the averaging cancel oscillations.
_PROGRESS, _STALL, _OLD = 0.2, 0.8, 0.4
# A restart multiplies the step size by this power of the imbalance, clamped to that range. A
# greater power adapts sooner, and follows the noise of short runs.
_SMOOTHING, _IMBALANCE = 0.3, (0.1, 10)

# (a, z) -> the successor of a, and 2 * successor - a.
Descend = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# (step number, a, its successor, 2 * successor - a, z, its successor) -> the next start (a, z).
# The first and third tensors may be overwritten.
Blend = Callable[[int, Tensor, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass
class Scheme(Rows):
    """The paper's iteration: plain steps of a fixed size. (a, z) is where the next one starts."""

    # Steps between checks: the cost of checking against that of steps past the solution.
    check_every: ClassVar[int] = 50
    # Rows that all still move by this many times the tolerance are far from done, and go unchecked.
    far: ClassVar[float] = 20

    a: Tensor
    z: Tensor

    @classmethod
    def start(cls, point: Point) -> Scheme:
        return cls(point.a, point.z)

    @staticmethod
    def coupling(operator: Operator) -> float:
        """The product of the two step sizes. Convergence needs it below 1 / |F|^2."""
        return min(_PAPER_COUPLING, Relaxed.coupling(operator))

    def descender(self, operator: Operator, weights: Tensor | None, point: Point) -> Descend:
        """The primal half of the next steps, which measure a in units of the point's step size."""

        def descend(a: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            pull = operator.adjoint(z)
            next_a = shrink(torch.sub(a, pull, out=pull), weights)
            return next_a, torch.lerp(a, next_a, 2.0, out=pull)

        return descend

    def blender(self, step: Tensor, count: int) -> Blend:
        """The rule for the next `count` steps, which measure a in units of `step`."""
        return lambda i, a, next_a, mirror_a, z, next_z: (next_a, next_z)

    def adapt(self, problem: Problem, point: Point, moves: Tensor, coupling: float) -> None:
        """React to a check, given the primal and dual lengths of the last step."""


@dataclass
class Relaxed(Scheme):
    """Overshoot every step. With noise or a penalty this takes half as many steps as Halpern.

    With T a plain step, x = (a, z) goes to x + _OVERSHOOT (T x - x).
    """

    check_every: ClassVar[int] = 10
    # The first step size over the usual one, and the ratio of primal to dual moves to aim at.
    opening: ClassVar[float] = 1.5
    balance: ClassVar[float] = 1.7

    @staticmethod
    def coupling(operator: Operator) -> float:
        return _NEAR_LIMIT / operator.squared_norm

    def blender(self, step: Tensor, count: int) -> Blend:
        return lambda i, a, next_a, mirror_a, z, next_z: (
            a.lerp_(next_a, _OVERSHOOT),
            torch.lerp(z, next_z, _OVERSHOOT),
        )

    def adapt(self, problem: Problem, point: Point, moves: Tensor, coupling: float) -> None:
        # Coefficients that move much more than the dual are sliding along a face, and need longer
        # steps. Otherwise the pair oscillates, which steps near the softness damp best.
        change = (moves[:, :1] / (self.balance * moves[:, 1:])).nan_to_num(1.0)
        balanced = point.step * change.clamp(_MOST_SHRINK, _MOST_GROWTH)
        damped = _DAMPED_STEP * coupling * problem.softness(point.z)
        point.step = torch.maximum(balanced, torch.minimum(damped, _MOST_GROWTH * point.step))


@dataclass
class Swept(Relaxed):
    """For F = U C: trade products with a large U for sweeps over C, which cost O(N).

    A plain step holds back the move of a. This one holds back only that of C a, so it minimises
    |b|_1 + <U^H z, C b> + coupling / 2 |C (b - a)|^2 over b. A few accelerated sweeps from the last
    result come close enough to halve the number of steps.
    """

    check_every: ClassVar[int] = 5
    far: ClassVar[float] = 60
    opening: ClassVar[float] = 0.7
    balance: ClassVar[float] = 3

    def descender(self, operator: Operator, weights: Tensor | None, point: Point) -> Descend:
        assert isinstance(operator, Product) and isinstance(operator.inner, Mixing)
        outer, inner, coupling = operator.outer, operator.inner, self.coupling(operator)
        last = ahead = point.a / point.step

        def descend(a: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal last, ahead
            offset = outer.adjoint(z).sub_(inner.apply(a), alpha=coupling)
            for _ in range(_SWEEPS):
                moved = inner.descend(ahead, offset, coupling)
                next_a = shrink(moved, weights)
                last, ahead = next_a, torch.lerp(last, next_a, 1 + _MOMENTUM, out=moved)
            return last, torch.lerp(a, last, 2.0)

        return descend


@dataclass
class Halpern(Scheme):
    """Reflect every step and average it with an anchor, which restarts move forward.

    With T a plain step, the k-th since a restart takes x = (a, z) to
    (k (2 T x - x) + anchor) / (k + 1).
    """

    check_every: ClassVar[int] = 20

    anchor_a: Tensor
    anchor_z: Tensor
    age: Tensor
    move_at_restart: Tensor
    last_move: Tensor

    @classmethod
    def start(cls, point: Point) -> Halpern:
        never = torch.full_like(point.step, torch.inf)
        return cls(point.a, point.z, point.a, point.z, torch.zeros_like(never), never, never)

    @staticmethod
    def coupling(operator: Operator) -> float:
        return Relaxed.coupling(operator)

    def blender(self, step: Tensor, count: int) -> Blend:
        anchor_a, anchor_z = self.anchor_a / step, self.anchor_z
        ages = self.age + torch.arange(1, count + 1, device=step.device).view(-1, 1, 1)
        shares = (1 / (ages + 1)).to(anchor_a.dtype).unbind()
        self.age = ages[-1]
        return lambda i, a, next_a, mirror_a, z, next_z: (
            mirror_a.lerp_(anchor_a, shares[i]),
            torch.lerp(z, next_z, 2.0).lerp_(anchor_z, shares[i]),
        )

    def adapt(self, problem: Problem, point: Point, moves: Tensor, coupling: float) -> None:
        move = norm(moves)
        progressed = move <= _PROGRESS * self.move_at_restart
        stalled = (move <= _STALL * self.move_at_restart) & (move > self.last_move)
        due = progressed | stalled | (self.age >= _OLD * point.iterations)
        self.last_move = move
        rows = due[:, 0].nonzero()[:, 0]
        if not len(rows):
            return
        self._restart(point, rows, coupling)
        self.age = self.age.masked_fill(due, 0)
        self.move_at_restart = torch.where(due, move, self.move_at_restart)

    def _restart(self, point: Point, rows: Tensor, coupling: float) -> None:
        """Move the anchor of some rows to the point, and rebalance their step sizes.

        Both halves travel alike at a step size of sqrt(coupling) |a - anchor_a| / |z - anchor_z|.
        """
        a, z, step = (x.index_select(0, rows) for x in (point.a, point.z, point.step))

        # Travel at rounding level says nothing.
        noise = torch.finfo(step.dtype).eps
        primal = norm(a - self.anchor_a.index_select(0, rows)) + noise * norm(a)
        dual = norm(z - self.anchor_z.index_select(0, rows)) + noise * norm(z)
        change = (coupling**0.5 * primal / (dual * step)).nan_to_num(1.0).clamp(*_IMBALANCE)
        point.step = point.step.index_copy(0, rows, step * change**_SMOOTHING)

        self.a, self.anchor_a = self.a.index_copy_(0, rows, a), self.anchor_a.index_copy(0, rows, a)
        self.z, self.anchor_z = self.z.index_copy_(0, rows, z), self.anchor_z.index_copy(0, rows, z)
