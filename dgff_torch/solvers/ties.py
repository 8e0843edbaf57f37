"""Choose, among the minimisers of an l1 problem, the one of least l2 norm.

All minimisers fit the observed nodes alike, use only the columns on which the dual point is
tight, and give each of those the sign that the dual point dictates. That set is the optimal face.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime import double
from .operators import Dense, Mixing, Operator, Product, probe
from .problem import Point, Problem, Rows, certify
from .prox import dot, norm
from .stages import batches

# Sizes up to which each row's columns are factorised to see whether there is a tie at all.
_SMALL, _MEDIUM = 64, 512
# Only an accurate solve tells a tie from a near tie on more than a small graph.
_ACCURATE = 1e-7
_CHECK_EVERY = 20


@dataclass
class _Face(Rows):
    """The set of sign * t with t >= floor and mask * F (sign * t) = target."""

    sign: Tensor
    floor: Tensor
    mask: Tensor
    target: Tensor


def settle_signal(operator: Operator, problem: Problem, point: Point, tol: float) -> Tensor:
    """Settle the ties that reach the hidden nodes, as a symmetric graph and mask can cause."""
    if operator.rows > (_MEDIUM if tol <= _ACCURATE else _SMALL) or problem.mask.all():
        return point.a
    return _settle(operator, operator, problem, point, point.a, tol, masked=True)


def settle_coefficients(
    operator: Operator, problem: Problem, point: Point, a: Tensor, tol: float
) -> Tensor:
    """Settle the ties in the frame's null space, which leave the signal as it is."""
    core = operator.inner if isinstance(operator, Product) else operator
    if core.orthonormal or core.columns <= core.rows:
        return a
    return _settle(operator, core, problem, point, a, tol, masked=False)


def _settle(
    operator: Operator,
    core: Operator,
    problem: Problem,
    point: Point,
    a: Tensor,
    tol: float,
    masked: bool,
) -> Tensor:
    rounding = torch.finfo(point.step.dtype).eps
    pull = -operator.adjoint(point.z)
    weights = torch.ones_like(pull[:1].real) if problem.weights is None else problem.weights
    slack = weights - pull.abs()
    tight = (a != 0) | (slack <= max(3 * tol, 100 * rounding) * (1 if masked else 10))
    sign = torch.where(a != 0, a.sgn(), torch.where(pull != 0, pull.sgn(), 1)) * tight
    mask = problem.mask if masked else problem.mask.new_ones(core.rows)
    floor = torch.zeros_like(weights).masked_fill(weights == 0, -torch.inf).squeeze(0)
    face = _Face(sign, floor, mask, mask * core.apply(a))

    rows = (point.solved(tol)[:, 0] & (a != 0).any(-1)).nonzero()[:, 0]
    real = not a.is_complex() or not a.imag.any()
    if len(rows) and (masked or not (real and isinstance(core, Mixing))):
        # An interpolated frame nearly always ties. Others rarely do, and are dearer to settle.
        if core.rows <= _MEDIUM:
            rows = rows[_tied(core, face.take(rows), slack[rows], masked)]
        elif not (real and isinstance(core, Dense)):  # nothing suggests a tie
            return a

    goal = max(min(tol / 100, 1e-9), 4 * rounding)
    max_iter = 20_000 if tol <= _ACCURATE else 1000
    a = a.clone()
    for batch in batches(core, rows):
        settled = _least_norm(core, face.take(batch), goal, max_iter)
        residual, gap, _ = certify(operator, problem.take(batch), settled, point.z[batch])
        a[batch] = torch.where(torch.maximum(residual, gap) <= tol, settled, a[batch])
    return a


def _tied(operator: Operator, face: _Face, slack: Tensor, masked: bool) -> Tensor:
    """Flag the rows whose face has a direction to move in (if masked, one that moves F a)."""
    columns = double(operator.matrix()).mT
    width = int((face.sign != 0).sum(-1).max())
    size = max(2**22 // (width * max(width, operator.rows)), 1)
    direction = double(probe(width, columns.device))
    flags = []
    for rows in torch.arange(len(slack), device=slack.device).split(size):
        part = face.take(rows).to(columns)
        used, chosen = part.sign.abs().topk(width)
        used = (used > 0).to(direction)
        whole = columns[chosen] * part.sign.gather(-1, chosen)[..., None]
        seen = whole * part.mask.unsqueeze(-2)
        gram = (seen @ seen.mH).real
        ridge = 1e-11 * operator.squared_norm
        gram.diagonal(dim1=-2, dim2=-1).add_(ridge)

        # ridge * (gram + ridge)^-1 projects on the directions that the observations cannot see.
        cost = double(slack[rows]).gather(-1, chosen)
        sides = torch.stack([direction * used, cost * used], -1)
        free = ridge * torch.cholesky_solve(sides, torch.linalg.cholesky_ex(gram).L)
        move = (free[..., :1] * whole).sum(-2) if masked else free[..., 0]
        level = norm(free[..., 1]) < 1e-6 if masked else True  # else it is only a near tie
        flags.append(((norm(move) > 1e-3) & level)[:, 0])
    return torch.cat(flags).to(slack.device)


def _least_norm(operator: Operator, face: _Face, goal: float, max_iter: int) -> Tensor:
    """Project zero on each face, by accelerated ascent on the dual with adaptive restarts."""
    result = torch.empty_like(face.sign)
    index = torch.arange(len(result), device=result.device)
    v, velocity = torch.zeros_like(face.target), torch.zeros_like(face.target)
    age = torch.zeros_like(norm(v))
    for taken in range(_CHECK_EVERY, max_iter + 1, _CHECK_EVERY):
        tuned, gain = operator.tuned(len(index)), face.mask / operator.squared_norm
        for _ in range(_CHECK_EVERY):
            t = (tuned.adjoint(v) * face.sign.conj()).real.clamp_(min=face.floor)
            a = face.sign * t
            ascent = torch.sub(face.target, tuned.apply(a)).mul_(gain)
            velocity += ascent
            age = (age + 1) * (dot(velocity, ascent) > 0)
            velocity *= age / (age + 3)
            v += ascent.add_(velocity)
        done = norm(face.target - face.mask * tuned.apply(a))[:, 0] <= goal
        result[index] = a
        rows = (~done).nonzero()[:, 0]
        if not len(rows) or taken == max_iter:
            break
        if len(rows) < len(index):
            face, index = face.take(rows), index[rows]
            v, velocity, age = v[rows], velocity[rows], age[rows]
    return result
