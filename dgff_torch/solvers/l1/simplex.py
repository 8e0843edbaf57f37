"""Finish real, exactly constrained problems on their active set, by batched simplex pivots.

A first-order iteration soon knows nearly all the active columns, and spends most of its steps on
the last few. Any independent set of as many columns as there are readings fits them exactly, so
pivots can start from the iterate's best columns and exchange the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..operators import Operator, probe
from ..prox import norm
from .problem import Point, Problem, Rows, certify

_SPARE_COLUMNS = 24
_PIVOTS_PER_CHECK, MOST_PIVOTS = 4, 160


@dataclass
class _Vertex(Rows):
    """A basis of m columns for m readings, both padded to one size with an identity block."""

    nodes: Tensor  # (B, m): the observed nodes
    real: Tensor  # (B, m): 1 for those, 0 for padding
    columns: Tensor  # (B, m): the basis; padding points just past the last column
    inverse: Tensor  # (B, m, m): of the basis's matrix
    values: Tensor  # (B, m): the coefficients
    costs: Tensor  # (B, K + 1): the weights, and 0 for padding
    index: Tensor  # (B, 1): the row in the whole batch


def finish(operator: Operator, problem: Problem, point: Point, tol: float) -> Point:
    """Move the rows that pivots solve to their vertex, in place, and leave the others."""
    table = operator.matrix().contiguous()
    tuned = operator.tuned(len(point.a))
    vertex = _first_vertex(table, tuned, problem, point)
    slight = max(tol / 100, 30 * torch.finfo(table.dtype).eps)  # a change of cost that is a tie
    everyone = vertex  # until the first rows leave, and from then on where they are kept
    for _ in range(MOST_PIVOTS // _PIVOTS_PER_CHECK):
        for _ in range(_PIVOTS_PER_CHECK):
            improving = _pivot(table, tuned, vertex, slight)
        point.iterations[vertex.index[:, 0]] += _PIVOTS_PER_CHECK
        done = (~improving[:, 0]).nonzero()[:, 0]
        if len(done):
            if vertex is not everyone:
                everyone.put(vertex.index[done, 0], vertex.take(done))
            if len(done) == len(improving):
                break
            vertex = vertex.take(improving[:, 0].nonzero()[:, 0])

    a, z, unique = _solution(tuned, problem, everyone, slight)
    residual, gap, _ = certify(tuned, problem, a, z)
    solved = Point(a, z, point.step, point.iterations, residual, gap, point.infeasible)
    rows = (solved.solved(tol) & unique)[:, 0].nonzero()[:, 0]
    point.put(rows, solved.take(rows))
    return point


def _first_vertex(table: Tensor, operator: Operator, problem: Problem, point: Point) -> _Vertex:
    """Let a pivoted LU factorisation pick independent columns, the likeliest first."""
    count, spare = len(point.a), operator.columns
    size = int(problem.mask.sum(-1).max())
    nodes = problem.mask.argsort(descending=True, stable=True)[:, :size]
    real = problem.mask.gather(-1, nodes)
    weights = torch.ones_like(point.a) * (1 if problem.weights is None else problem.weights)

    slack = (weights - operator.adjoint(point.z).abs()).clamp_min(0)
    merit = torch.where(point.a != 0, 1 + 100 * point.a.abs() / point.step, 1 / (1 + 100 * slack))
    merit, candidates = merit.topk(min(size + _SPARE_COLUMNS, spare))
    # Each padding row gets a column of its own, in the last places.
    extra = size - int(real.sum(-1).min())
    merit = torch.nn.functional.pad(merit, (0, extra), value=1.0)
    candidates = torch.nn.functional.pad(candidates, (0, extra), value=spare)
    padded = torch.nn.functional.pad(table.mT, (0, 1, 0, 1))  # zeros for both kinds of padding
    places = nodes.masked_fill(real == 0, operator.rows)[:, None].expand(-1, merit.shape[1], -1)
    block = padded.index_select(0, candidates.flatten()).view(*merit.shape, -1).gather(-1, places)
    block[:, merit.shape[1] - extra :, size - extra :] = (1 - real[:, size - extra :]).diag_embed()
    block *= merit[..., None]

    factors, swaps, _ = torch.linalg.lu_factor_ex(block)
    order = torch.arange(merit.shape[1], device=merit.device).repeat(count, 1)
    for i, swap in enumerate((swaps.long() - 1).unsqueeze(-1).unbind(1)):
        moved = order.gather(-1, swap)
        order.scatter_(-1, swap, order[:, i : i + 1].clone())
        order[:, i : i + 1] = moved
    chosen = order[:, :size]
    # The chosen block's transpose is L U, so its inverse is L^-T U^-T.
    square = factors[:, :size]
    inverse = _upper_inverse(square.mT, unit=True) @ _upper_inverse(square, unit=False).mT
    inverse *= merit.gather(-1, chosen)[..., None]
    values = _times(inverse, problem.y.gather(-1, nodes))
    index = torch.arange(count, device=merit.device)[:, None]
    costs = torch.nn.functional.pad(weights, (0, 1))
    return _Vertex(nodes, real, candidates.gather(-1, chosen), inverse, values, costs, index)


def _upper_inverse(matrices: Tensor, unit: bool) -> Tensor:
    """Invert upper triangles by halves: batched products are much quicker than LAPACK's loop."""
    size = matrices.shape[-1]
    if size <= 32:
        identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
        return torch.linalg.solve_triangular(matrices, identity, upper=True, unitriangular=unit)
    first, second = slice(size // 2), slice(size // 2, size)
    top, bottom = (_upper_inverse(matrices[:, half, half], unit) for half in (first, second))
    inverse = matrices.new_zeros(matrices.shape)
    inverse[:, first, first], inverse[:, second, second] = top, bottom
    inverse[:, first, second] = (top @ matrices[:, first, second] @ bottom).neg_()
    return inverse


def _pivot(table: Tensor, operator: Operator, vertex: _Vertex, slight: float) -> Tensor:
    """Bring in the column that the dual point violates most. Flag the rows that had one."""
    costs = vertex.costs.gather(-1, vertex.columns)
    pull = operator.adjoint(_dual(operator, vertex, costs * vertex.values.sign()))
    over = torch.nn.functional.pad(pull.abs(), (0, 1)) - vertex.costs
    excess, entering = over.scatter_(-1, vertex.columns, 0)[:, :-1].max(-1, keepdim=True)
    improving = excess > slight
    direction = -pull.gather(-1, entering).sign()
    column = table.take(vertex.nodes * table.shape[1] + entering) * vertex.real
    response = _times(vertex.inverse, column)

    # Follow the edge past sign changes for as long as the objective still falls.
    rate = response * direction
    crossing = vertex.values * rate > 0
    distance, order = torch.where(crossing, vertex.values / rate, torch.inf).sort()
    slope = (2 * costs * rate.abs() * crossing).gather(-1, order).cumsum(-1)
    stop = (slope < excess).sum(-1, keepdim=True).clamp_max(order.shape[1] - 1)
    leaving, length = order.gather(-1, stop), distance.gather(-1, stop)
    improving &= length.isfinite()

    # Exchanging one column changes the inverse, and the values, by rank one.
    eta = response.scatter_add(-1, leaving, -torch.ones_like(length))
    eta = torch.where(improving, eta / response.gather(-1, leaving), 0)
    row = vertex.inverse.gather(1, leaving[..., None].expand(-1, 1, order.shape[1]))
    vertex.inverse.addcmul_(eta[..., None], row, value=-1)
    vertex.values.addcmul_(eta, vertex.values.gather(-1, leaving), value=-1)
    vertex.columns.scatter_(
        -1, leaving, torch.where(improving, entering, vertex.columns.gather(-1, leaving))
    )
    return improving


def _solution(
    operator: Operator, problem: Problem, vertex: _Vertex, slight: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The vertex's coefficients and dual point, refined once, and whether no other signal ties."""

    def spread(values: Tensor) -> Tensor:
        return torch.zeros_like(vertex.costs).scatter_(-1, vertex.columns, values)[:, :-1]

    def fitted(a: Tensor, y: Tensor) -> Tensor:
        missing = (y - operator.apply(a)).gather(-1, vertex.nodes) * vertex.real
        return a + spread(_times(vertex.inverse, missing))

    a = fitted(spread(vertex.values), problem.y)
    wanted = vertex.costs.gather(-1, vertex.columns) * vertex.values.sign()
    z = _dual(operator, vertex, wanted)
    pull = torch.nn.functional.pad(operator.adjoint(z), (0, 1))
    z = z + _dual(operator, vertex, wanted + pull.gather(-1, vertex.columns))

    # A vertex is an arbitrary end of a tie. That is harmless unless the tie moves the signal.
    tied = operator.adjoint(z).abs() > vertex.costs[:, :-1] - slight
    move = fitted(tied * probe(operator.columns, a.device).to(a), torch.zeros_like(z))
    return a, z, norm(operator.apply(move)) < 1e-2


def _dual(operator: Operator, vertex: _Vertex, gradient: Tensor) -> Tensor:
    """The z at which F^H z cancels this gradient on the basis."""
    multipliers = torch.bmm(gradient[:, None], vertex.inverse)[:, 0] * -vertex.real
    return gradient.new_zeros(len(gradient), operator.rows).scatter_(-1, vertex.nodes, multipliers)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(vectors[:, None], matrices.mT)[:, 0]
