"""Simplex crossover: finish real basis pursuit at a vertex, starting from a PDHG iterate.

PDHG soon identifies nearly all the active columns, and spends most of its steps on the last few.
With m observed nodes, any m independent columns of M F form a basis B that fits y exactly:

    a_B = B^-1 y,    z = -B^-T (w_B sign(a_B)).

This vertex is optimal if |f_k^T z| <= w_k for every other column f_k. The first basis is taken from
the iterate's best columns. The revised simplex method then brings in the column of largest
violation (Dantzig's rule), for a whole batch at once and with B^-1 held explicitly. Its ratio test
lets basic coefficients change sign for as long as the objective falls, which is the long step that
Barrodale and Roberts use for l1 regression.

References:
    Barrodale and Roberts (1973), "An improved algorithm for discrete l1 linear approximation", SIAM
        Journal on Numerical Analysis 10(5).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import rows_at_once
from ..._tensors import norm, to_float64
from ...linalg.operators import Operator, start_vector
from .min_norm import OptimalFace, least_norm_newton
from .pdhg import CheckSchedule
from .problem import Batched, Iterate, Problem, Settings, batches, certify

# The first basis is chosen among m + _EXTRA_CANDIDATES columns. More make it likelier that m of
# them are independent, and make the factorisation dearer.
_EXTRA_CANDIDATES = 24
# How strongly the iterate's ranking of the candidates counts against the basis's conditioning.
_MERIT_WEIGHT = 100
# On a CPU, LAPACK inverts triangles up to this size. Splitting them costs more than it saves.
_DIRECT_INVERSE_SIZE = 32

# Retiring finished rows copies the inverses of the others, so it is done only at this interval.
_PIVOTS_PER_CHECK = 4
# More pivots finish more rows, but each adds rounding error to B^-1 and delays the next stage.
MAX_PIVOTS = 160
# A reduced cost counts as zero below max(tol / _COST_TOL_DIVISOR, _COST_TOL_EPS * machine epsilon).
# A lower limit spends pivots on rounding errors, and a higher one stops short of the optimum.
_COST_TOL_DIVISOR = 100
_COST_TOL_EPS = 30
# A tie counts if a move of order 1 along it changes the signal by at least this. A lower limit
# would mistake rounding for a tie and send the row back to PDHG. A higher one would accept an
# arbitrary vertex of a true tie.
_MIN_SIGNAL_CHANGE = 1e-2
# Steps of iterative refinement in float64, which makes the final decision on ties. If columns
# coincide on the observed nodes, the first basis may be singular, and B^-1 keeps an error of about
# 1% after pivots have repaired the basis.
_REFINEMENT_STEPS = 4
# The most entries of Gram matrices that `refine_vertices` holds at a time.
_REFINED_ENTRIES = 2**20


@dataclass
class Vertex(Batched):
    """A basis of m columns for m observed nodes. An identity block pads all rows to the same m."""

    nodes: Tensor  # (B, m): the observed nodes
    valid: Tensor  # (B, m): 1 for an observed node, 0 for padding
    columns: Tensor  # (B, m): the basis; padding points just past the last column
    inverse: Tensor  # (B, m, m): the inverse of the basis matrix
    values: Tensor  # (B, m): the coefficients
    costs: Tensor  # (B, K + 1): the weights, and 0 for padding
    index: Tensor  # (B, 1): the row in the whole batch


def crossover(operator: Operator, problem: Problem, point: Iterate, settings: Settings) -> Iterate:
    """Move each row that the simplex method solves to its solution, in place.

    The other rows keep their (a, z). Where float32 is inconclusive, float64 continues from the
    vertex at which float32 ended.
    """
    result = _simplex(operator, problem, point, settings)
    if result.a.dtype == torch.float32:
        again = ~result.solved(settings.tol) & (result.iterations + MAX_PIVOTS <= settings.max_iter)
        if len(undecided := again[:, 0].nonzero()[:, 0]):
            like = to_float64(result.step[:0])
            for rows in undecided.split((len(again) + 1) // 2):  # halves, to need no more memory
                part, start = problem.take(rows).to(like), result.take(rows).to(like)
                result.put(rows, _simplex(operator.take(rows).to(like), part, start, settings))
    point.iterations = result.iterations
    rows = result.solved(settings.tol)[:, 0].nonzero()[:, 0]
    point.put(rows, result.take(rows))
    return point


def _simplex(operator: Operator, problem: Problem, point: Iterate, settings: Settings) -> Iterate:
    """Run the simplex method from each row's best columns, and certify the result.

    If the minimiser is not unique, a vertex is an arbitrary extreme point of the optimal face.
    Where that choice affects the signal, float64 goes on to the point of least norm. Float32
    mistakes too many near ties for true ones, so it gives those rows an infinite gap instead. Both
    do so where z is too inexact to show which dual constraints are tight.
    """
    matrix = operator.matrix().contiguous()
    prepared = operator.prepare(len(point.a))
    cost_tol = max(settings.tol / _COST_TOL_DIVISOR, _COST_TOL_EPS * torch.finfo(matrix.dtype).eps)

    vertex = _crash_basis(matrix, prepared, problem, point)
    iterations = point.iterations + _pivot_to_optimum(matrix, prepared, vertex, cost_tol)
    a, z = _refined(prepared, problem, vertex)
    correlation, weights = -prepared.adjoint(z), vertex.costs[:, :-1]
    tight = (correlation.abs() > weights - cost_tol) | (a != 0)
    tied = _tie_changes_signal(prepared, vertex, tight)
    undecided = _dual_error(vertex, correlation).abs().amax(-1, keepdim=True) > cost_tol

    if a.dtype == torch.float64 and len(rows := tied[:, 0].nonzero()[:, 0]):
        face = OptimalFace.of(correlation, tight, weights, problem.mask).take(rows)
        a[rows] = least_norm_newton(operator.take(rows), face, problem.y[rows])
    residual, gap, _ = certify(prepared, problem, a, z)
    if a.dtype == torch.float32:
        a, z, undecided = a.nan_to_num(0, 0, 0), z.nan_to_num(0, 0, 0), undecided | tied
    gap = gap.masked_fill(undecided, torch.inf)
    return Iterate(a, z, point.step, iterations, residual, gap, point.infeasible)


def _crash_basis(matrix: Tensor, operator: Operator, problem: Problem, point: Iterate) -> Vertex:
    """Choose a first basis by LU factorisation with partial pivoting of the best candidates.

    Partial pivoting prefers large entries, so each candidate column is scaled by its merit. With D
    the merits of the chosen columns, (B D)^T = L U and B^-1 = D L^-T U^-T.
    """
    fewest, size = torch.stack(problem.mask.sum(-1).aminmax()).long().tolist()
    nodes = problem.mask.argsort(descending=True, stable=True)[:, :size]
    valid = problem.mask.gather(-1, nodes)
    weights = torch.ones_like(point.a) * (1 if problem.weights is None else problem.weights)

    width = min(size + _EXTRA_CANDIDATES, operator.columns)
    merit, candidates = _merit(operator, point, weights).topk(width)
    # Each padding row gets a unit column of its own, after the candidates.
    extra = size - fewest
    merit = pad(merit, (0, extra), value=1.0)
    candidates = pad(candidates, (0, extra), value=operator.columns)
    places = operator.places(candidates, operator.columns + 1)
    block = _candidate_block(matrix, places, nodes, valid, extra).mul_(merit[..., None])

    chosen, square = _pivot_rows(block)
    inverse = _upper_inverse(square.mT, unit=True) @ _upper_inverse(square, unit=False).mT
    inverse *= merit.gather(-1, chosen)[..., None]

    values = _matvec(inverse, problem.y.gather(-1, nodes))
    index = torch.arange(len(values), device=values.device)[:, None]
    costs = pad(weights, (0, 1))
    return Vertex(nodes, valid, candidates.gather(-1, chosen), inverse, values, costs, index)


def _merit(operator: Operator, point: Iterate, weights: Tensor) -> Tensor:
    """Score active columns above 1, by |a|, and the others up to 1, by their slack w - |F^T z|."""
    slack = (weights - operator.adjoint(point.z).abs()).clamp_min(0)
    in_use = 1 + _MERIT_WEIGHT * point.a.abs() / point.step
    return torch.where(point.a != 0, in_use, 1 / (1 + _MERIT_WEIGHT * slack))


def _candidate_block(
    matrix: Tensor, candidates: Tensor, nodes: Tensor, valid: Tensor, extra: int
) -> Tensor:
    """Return F[nodes, candidates]^T for each row. Its last `extra` rows serve the padding."""
    width, size = candidates.shape[1], nodes.shape[1]
    padded = pad(matrix.mT, (0, 1, 0, 1)).flatten(0, -2)  # zeros for both kinds of padding
    places = nodes.masked_fill(valid == 0, matrix.shape[-2])[:, None].expand(-1, width, -1)
    gathered = padded.index_select(0, candidates.flatten()).view(*candidates.shape, -1)
    block = gathered.gather(-1, places)
    block[:, width - extra :, size - extra :] = (1 - valid[:, size - extra :]).diag_embed()
    return block


def _pivot_rows(block: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows of each tall matrix that partial pivoting picks, and their packed LU."""
    height, size = block.shape[1:]
    if not block.is_cpu:
        # CUDA batches the factorisation only for square matrices. Appending zero columns changes
        # none of the earlier pivots.
        block = pad(block, (0, height - size))
    factors, swaps, _ = torch.linalg.lu_factor_ex(block)
    order = torch.lu_unpack(factors[..., :size], swaps[:, :size], unpack_data=False).P[..., :size]
    counting = torch.arange(height, dtype=order.dtype, device=order.device)
    return (counting @ order).long(), factors[:, :size, :size]


def _upper_inverse(matrices: Tensor, unit: bool) -> Tensor:
    """Invert upper triangular matrices.

    On a CPU this recurses on halves, since batched products are quicker than LAPACK's loop over the
    batch. The inverse of [[P, Q], [0, R]] is [[P^-1, -P^-1 Q R^-1], [0, R^-1]].
    """
    size = matrices.shape[-1]
    if size <= _DIRECT_INVERSE_SIZE or not matrices.is_cpu:
        identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
        return torch.linalg.solve_triangular(matrices, identity, upper=True, unitriangular=unit)
    first, second = slice(size // 2), slice(size // 2, size)
    top, bottom = (_upper_inverse(matrices[:, half, half], unit) for half in (first, second))
    inverse = matrices.new_zeros(matrices.shape)
    inverse[:, first, first], inverse[:, second, second] = top, bottom
    inverse[:, first, second] = (top @ matrices[:, first, second] @ bottom).neg_()
    return inverse


def _pivot_to_optimum(
    matrix: Tensor, operator: Operator, vertex: Vertex, cost_tol: float
) -> Tensor:
    """Pivot each row in place until no column improves it. Return each row's number of pivots."""
    schedule = CheckSchedule.on(matrix.device, vertex.inverse[0].numel())
    count, pivots = _PIVOTS_PER_CHECK * schedule.interval_factor, torch.zeros_like(vertex.index)
    active = vertex  # this becomes a copy when the first rows are retired
    for taken in range(count, MAX_PIVOTS + 1, count):
        for _ in range(count):
            improving = _pivot(matrix, operator, active, cost_tol)[:, 0]
        done = (~improving | (taken == MAX_PIVOTS)).nonzero()[:, 0]
        if len(done) < schedule.min_to_compact(len(improving)):
            continue
        pivots.index_fill_(0, active.index[done, 0], taken)
        if active is not vertex:
            vertex.put(active.index[done, 0], active.take(done))
        if len(done) == len(improving):
            break
        rows = improving.nonzero()[:, 0]
        operator, active = operator.take(rows), active.take(rows)
    return pivots


def _pivot(matrix: Tensor, operator: Operator, vertex: Vertex, cost_tol: float) -> Tensor:
    """Bring in the column whose dual constraint is most violated. Flag the rows that had one.

    Giving column k the value t * direction changes a_B by -t * direction * B^-1 f_k.
    """
    costs = vertex.costs.gather(-1, vertex.columns)
    entering, direction, excess = _price(operator, vertex, costs)
    nodes = operator.places(vertex.nodes, operator.rows)
    column = matrix.view(-1)[nodes * operator.columns + entering] * vertex.valid
    basis_column = _matvec(vertex.inverse, column)
    leaving, length = _ratio_test(vertex.values, basis_column * direction, costs, excess)
    improving = (excess > cost_tol) & length.isfinite()
    _exchange(vertex, entering, leaving, basis_column, improving)
    return improving


def _price(operator: Operator, vertex: Vertex, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the k of largest excess |f_k^T z| - w_k, its sign -sign(f_k^T z), and that excess."""
    correlation = operator.adjoint(_dual(operator, vertex, costs * vertex.values.sign()))
    over = pad(correlation.abs(), (0, 1)) - vertex.costs
    excess, entering = over.scatter_(-1, vertex.columns, 0)[:, :-1].max(-1, keepdim=True)
    return entering, -correlation.gather(-1, entering).sign(), excess


def _ratio_test(
    values: Tensor, rate: Tensor, costs: Tensor, excess: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise the objective along values - t * rate. Return the leaving position, and t.

    The objective is piecewise linear in t. Its slope starts at -excess, and rises by 2 w_i |rate_i|
    when value i changes sign.
    """
    crossing = values * rate > 0
    distance, order = torch.where(crossing, values / rate, torch.inf).sort()
    rise = (2 * costs * rate.abs() * crossing).gather(-1, order).cumsum(-1)
    stop = (rise < excess).sum(-1, keepdim=True).clamp_max(order.shape[1] - 1)
    return order.gather(-1, stop), distance.gather(-1, stop)


def _exchange(
    vertex: Vertex, entering: Tensor, leaving: Tensor, basis_column: Tensor, where: Tensor
) -> None:
    """Put the entering column at the leaving position l, in the rows flagged by `where`.

    With d = B^-1 f_k and eta = (d - e_l) / d_l, both B^-1 and a_B are multiplied by I - eta e_l^T.
    """
    pivot = basis_column.gather(-1, leaving)
    eta = basis_column.scatter_add(-1, leaving, -torch.ones_like(pivot))
    eta = torch.where(where, eta / pivot, 0)
    row = vertex.inverse.gather(1, leaving[..., None].expand(-1, 1, basis_column.shape[1]))
    vertex.inverse.addcmul_(eta[..., None], row, value=-1)
    vertex.values.addcmul_(eta, vertex.values.gather(-1, leaving), value=-1)
    column = torch.where(where, entering, vertex.columns.gather(-1, leaving))
    vertex.columns.scatter_(-1, leaving, column)


def _refined(operator: Operator, problem: Problem, vertex: Vertex) -> tuple[Tensor, Tensor]:
    """Return the vertex's a and z, after iterative refinement against the rounding in B^-1."""
    a = _scatter(vertex, vertex.values)
    z = _dual(operator, vertex, _dual_error(vertex, torch.zeros_like(a)))
    for _ in range(_REFINEMENT_STEPS if a.dtype == torch.float64 else 1):
        a = _refit(operator, vertex, a, problem.y)
        z = z + _dual(operator, vertex, _dual_error(vertex, -operator.adjoint(z)))
    return a, z


def _dual_error(vertex: Vertex, correlation: Tensor) -> Tensor:
    """Return w_B sign(a_B) - correlation_B, which vanishes for the vertex's own -F^T z."""
    wanted = vertex.costs.gather(-1, vertex.columns) * vertex.values.sign()
    return wanted - pad(correlation, (0, 1)).gather(-1, vertex.columns)


def _tie_changes_signal(operator: Operator, vertex: Vertex, tight: Tensor) -> Tensor:
    """Flag the rows where a random move of the tight columns that keeps the fit changes F a."""
    trial = tight * start_vector(operator.columns, tight.device).to(operator.dtype)
    move = _refit(operator, vertex, trial, trial.new_zeros(()))
    return norm(operator.apply(move)) >= _MIN_SIGNAL_CHANGE


def _refit(operator: Operator, vertex: Vertex, a: Tensor, y: Tensor) -> Tensor:
    """Return a + B^-1 (y - F a), which fits y on the observed nodes."""
    missing = (y - operator.apply(a)).gather(-1, vertex.nodes) * vertex.valid
    return a + _scatter(vertex, _matvec(vertex.inverse, missing))


def _scatter(vertex: Vertex, values: Tensor) -> Tensor:
    """Expand the values of the basic columns to all K coefficients."""
    return torch.zeros_like(vertex.costs).scatter_(-1, vertex.columns, values)[:, :-1]


def _dual(operator: Operator, vertex: Vertex, gradient: Tensor) -> Tensor:
    """Return z = -B^-T gradient, for which F^T z cancels the gradient on the basic columns."""
    multipliers = torch.bmm(gradient[:, None], vertex.inverse)[:, 0] * -vertex.valid
    return gradient.new_zeros(len(gradient), operator.rows).scatter_(-1, vertex.nodes, multipliers)


def _matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each row's matrix by its vector."""
    return torch.bmm(vectors[:, None], matrices.mT)[:, 0]


def refine_vertices(operator: Operator, problem: Problem, a: Tensor, rows: Tensor) -> None:
    """Restore the fit of some rows of a in place, by least squares on their active columns.

    This takes a vertex that was found in float32 to the accuracy of float64.
    """
    columns, width = operator.matrix().mT.flatten(0, -2), min(operator.rows, operator.columns)
    for batch in batches(
        operator, rows, rows_at_once(a.device, _REFINED_ENTRIES, operator.rows**2)
    ):
        part, mask, own = operator.take(batch), problem.mask[batch], a[batch]
        sizes, chosen = own.abs().topk(width)
        active = (
            columns[part.places(chosen, operator.columns)] * mask[:, None] * (sizes > 0)[..., None]
        )
        gram = active @ active.mT + (sizes == 0).diag_embed()
        factor, failed = torch.linalg.cholesky_ex(gram)
        change = torch.cholesky_solve(
            active @ (problem.y[batch] - part.apply(own))[..., None], factor
        )
        a[batch] = own.scatter_add(-1, chosen, change[..., 0].masked_fill(failed[:, None] > 0, 0))
