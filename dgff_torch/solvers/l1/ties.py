"""Choose, among the minimisers of an l1 problem, the one of least l2 norm.

All minimisers fit the observed nodes alike, use only the columns on which the dual point is
tight, and give each of those the sign that the dual point dictates. That set is the optimal face.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._runtime import double
from ..operators import Dense, Mixing, Operator, Product, probe
from ..prox import dot, norm
from .local import Local
from .problem import Point, Problem, Rows, certify
from .stages import batches

# Sizes up to which each row's columns are factorised to see whether there is a tie at all.
_SMALL, _MEDIUM = 64, 512
# Only an accurate solve tells a tie from a near tie on more than a small graph.
_ACCURATE = 1e-7
_CHECK_EVERY = 20


@dataclass
class _Face(Rows):
    """The set of sign * t with t >= floor and mask * F (sign * t) as at the solution."""

    sign: Tensor
    floor: Tensor
    mask: Tensor


def settle_signal(operator: Operator, problem: Problem, point: Point, tol: float) -> Tensor:
    """Settle the ties that reach the hidden nodes, as a symmetric graph and mask can cause."""
    if problem.mask.all():
        return point.a
    if operator.rows > (_MEDIUM if tol <= _ACCURATE else _SMALL):
        return _settle_locally(operator, problem, point, tol)
    face, slack, rows = _face(operator, problem, point, point.a, tol)
    rows = rows[_tied(operator, face.take(rows), slack[rows], masked=True)]
    return _settle(operator, operator, problem, point, point.a, face, rows, tol)


def _settle_locally(operator: Operator, problem: Problem, point: Point, tol: float) -> Tensor:
    """On a large graph, settle the ties that move only basis vectors which live on a few nodes."""
    basis = operator.outer if isinstance(operator, Product) else operator
    local = Local.of(basis)
    if local is None:
        return point.a
    face, _, rows = _face(operator, problem, point, point.a, tol)

    # A tie needs a mix of them that the tight columns touch, and that the readings cannot see.
    core: Operator = local
    touched, seen = face.sign, problem.mask[:, local.nodes]
    if isinstance(operator, Product):
        core = Product(local, operator.inner)
        touched = operator.inner.apply(touched * probe(core.columns, core.device))
    touched = (touched[:, local.vectors] != 0).to(core.dtype)
    mixes = _Face(touched, face.floor, seen).take(rows)
    rows = rows[_tied(Dense(local.block, True), mixes, torch.zeros_like(mixes.sign.real), True)]
    if not len(rows):
        return point.a
    face.mask = torch.nn.functional.pad(seen, (local.columns, 0), value=1.0)
    return _settle(operator, core, problem, point, point.a, face, rows, tol)


def settle_coefficients(
    operator: Operator, problem: Problem, point: Point, a: Tensor, tol: float
) -> Tensor:
    """Settle the ties in the frame's null space, which leave the signal as it is."""
    core = operator.inner if isinstance(operator, Product) else operator
    if core.orthonormal or core.columns <= core.rows:
        return a
    face, slack, rows = _face(operator, problem, point, a, tol, reach=10)
    face.mask = problem.mask.new_ones(core.rows)
    real = not a.is_complex() or not a.imag.any()
    if not (real and isinstance(core, Mixing)):
        # An interpolated frame nearly always ties. Others rarely do, and are dearer to settle.
        if core.rows <= _MEDIUM:
            rows = rows[_tied(core, face.take(rows), slack[rows], masked=False)]
        elif not (real and isinstance(core, Dense)):  # nothing suggests a tie
            return a
    return _settle(operator, core, problem, point, a, face, rows, tol)


def _face(
    operator: Operator, problem: Problem, point: Point, a: Tensor, tol: float, reach: int = 1
) -> tuple[_Face, Tensor, Tensor]:
    """Each row's face, how far its columns are from tight, and the rows that may have a tie."""
    pull = -operator.tuned(len(a)).adjoint(point.z)
    weights = torch.ones_like(pull[:1].real) if problem.weights is None else problem.weights
    slack = weights - pull.abs()
    tight = (a != 0) | (slack <= reach * max(3 * tol, 100 * torch.finfo(slack.dtype).eps))
    sign = torch.where(a != 0, a.sgn(), torch.where(pull != 0, pull.sgn(), 1)) * tight
    floor = torch.zeros_like(weights).masked_fill(weights == 0, -torch.inf).squeeze(0)
    rows = (point.solved(tol)[:, 0] & (a != 0).any(-1)).nonzero()[:, 0]
    return _Face(sign, floor, problem.mask), slack, rows


def _settle(
    operator: Operator,
    core: Operator,
    problem: Problem,
    point: Point,
    a: Tensor,
    face: _Face,
    rows: Tensor,
    tol: float,
) -> Tensor:
    """Move some rows to the least norm on their face, holding what its mask shows of core a."""
    rounding = torch.finfo(point.step.dtype).eps
    goal = max(min(tol / 100, 1e-9), 4 * rounding)
    max_iter = 20_000 if tol <= _ACCURATE else 1000
    a = a.clone()
    for batch in batches(core, rows):
        settled = _least_norm(core, face.take(batch), a[batch], goal, max_iter)
        tuned = operator.tuned(len(batch))
        residual, gap, _ = certify(tuned, problem.take(batch), settled, point.z[batch])
        a[batch] = torch.where(torch.maximum(residual, gap) <= tol, settled, a[batch])
    return a


def _tied(operator: Operator, face: _Face, slack: Tensor, masked: bool) -> Tensor:
    """Flag the rows whose face has a direction to move in (if masked, one that moves F a)."""
    if not face.sign.any():
        return slack.new_zeros(len(slack), dtype=torch.bool)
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


def _least_norm(operator: Operator, face: _Face, a: Tensor, goal: float, max_iter: int) -> Tensor:
    """Project zero on each face, by accelerated ascent on the dual with adaptive restarts."""
    result = torch.empty_like(face.sign)
    index = torch.arange(len(result), device=result.device)
    target = face.mask * operator.apply(a)
    v, velocity = torch.zeros_like(target), torch.zeros_like(target)
    age = torch.zeros_like(norm(v))
    for taken in range(_CHECK_EVERY, max_iter + 1, _CHECK_EVERY):
        tuned, gain = operator.tuned(len(index)), face.mask / operator.squared_norm
        for _ in range(_CHECK_EVERY):
            t = (tuned.adjoint(v) * face.sign.conj()).real.clamp_(min=face.floor)
            a = face.sign * t
            ascent = torch.sub(target, tuned.apply(a)).mul_(gain)
            velocity += ascent
            age = (age + 1) * (dot(velocity, ascent) > 0)
            velocity *= age / (age + 3)
            v += ascent.add_(velocity)
        done = norm(target - face.mask * tuned.apply(a))[:, 0] <= goal
        result[index] = a
        rows = (~done).nonzero()[:, 0]
        if not len(rows) or taken == max_iter:
            break
        if len(rows) < len(index):
            face, target, index = face.take(rows), target[rows], index[rows]
            v, velocity, age = v[rows], velocity[rows], age[rows]
    return result
