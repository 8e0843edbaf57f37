"""Minimum-norm selection: among the minimisers of an l1 problem, choose that of least l2 norm.

By complementary slackness, all minimisers have the same fit, use only the columns whose dual
constraint is tight, and take their signs from the dual solution z. They form the optimal face

    a = s t,    t >= 0,    M F a = target,

where s_k = -sgn(f_k^H z) if |f_k^H z| = w_k, and 0 otherwise. The selection minimises |a|^2 / 2 on
that face, through its dual. For multipliers v of the fit, the Lagrangian is least at

    a(v) = s max(Re(conj(s) F^H v), 0),

and the concave dual has the gradient M (target - F a(v)). `least_norm` maximises it by Nesterov's
accelerated gradient with adaptive restart, and `least_norm_newton` by a semismooth Newton method.

References:
    O'Donoghue and Candes (2015), "Adaptive restart for accelerated gradient schemes", Foundations
        of Computational Mathematics 15(3).

The entry points are `select_min_norm_signal` and `select_min_norm`. Each finds the optimal face,
keeps the rows whose face is more than a point (a tie), and projects zero on their faces.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import rows_at_once
from ..._tensors import dot, norm, promoted, to_float64
from ...linalg.operators import Dense, Mixing, Operator, Product, start_vector
from . import native
from .pdhg import CheckSchedule
from .problem import Batched, Optimum, Problem, batches, certify, is_fully_observed, needed_dtype

# Up to this number of nodes, each row's tight columns are factorised to test for a tie. A higher
# limit would find more ties, at O(N^3) a row.
_TIE_TEST_NODES = 64
# The same limit for accurate solves, for stacks of frames, and for ties in the frame's null space.
_THOROUGH_TIE_TEST_NODES = 512
# On all but small graphs, it takes a tol this small to tell a tie from a near tie.
_ACCURATE_TOL = 1e-7
# Ties in the null space of C alone leave up to about this many active columns for each observed
# node. A lower ratio finds more ties that change the signal, but projects rows that have none.
_MAX_ACTIVE_RATIO = 1.25

# A dual constraint is tight if its slack is at most max(_TIGHT_TOLS * tol, _TIGHT_EPS * machine
# epsilon). A lower limit misses part of the face. A higher one admits columns that raise the
# objective, and the projected point is then rejected.
_TIGHT_TOLS = 3
_TIGHT_EPS = 100
# That limit is multiplied by this factor for ties in the null space, which cannot harm the signal.
_NULL_SPACE_WIDENING = 10

# Eigenvalues of a Gram matrix below _GRAM_RIDGE * |F|^2 count as zero. A larger ridge would mistake
# weakly observed directions for ties, and a smaller one is too near singular to factorise.
_GRAM_RIDGE = 1e-11
# A tie must move by more than _MIN_TIE_MOVE, at a slope of the objective below _MAX_TIE_SLOPE.
# Laxer limits spend projections on near ties, and stricter ones miss ties blurred by rounding.
_MIN_TIE_MOVE = 1e-3
_MAX_TIE_SLOPE = 1e-6
# A banded Gram matrix is cheap to solve with again. Repeats tell near ties from true ones.
_BANDED_PROJECTIONS = 3
# The most entries of Gram matrices to hold at a time. Fewer save memory, and take more calls.
_GRAM_ENTRIES = 2**22

# A basis vector is localised if it is nonzero on at most this number of nodes.
_MAX_SUPPORT = 16
# The most localised vectors to factorise for each signal. Raising this limit or the last resolves
# more ties, with larger factorisations.
_MAX_LOCAL_VECTORS = 256
# Entries up to this size count as zero. Less takes rounding for support; more drops true entries.
_SUPPORT_TOL = 1e-7

# The projection keeps the fit to within min(tol / _FIT_TOL_DIVISOR, _FIT_TOL), or _FIT_TOL_EPS *
# machine epsilon if that is larger. A looser tolerance saves steps, but the result then depends
# more on which minimiser the solver found.
_FIT_TOL_DIVISOR = 100
_FIT_TOL = 1e-9
_FIT_TOL_EPS = 4
# The step limit of accelerated ascent. A lower one saves time, and leaves more ties unresolved.
_ASCENT_STEPS = 1000
# The same when tol <= _ACCURATE_TOL.
_ACCURATE_ASCENT_STEPS = 20_000
# Steps between convergence tests, each of which costs a product and synchronises the device.
_CHECK_EVERY = 20
# Steps between restart tests. One costs about a step, but without it momentum may lower the dual.
_RESTART_EVERY = 4

# Newton's method takes at most _NEWTON_ROUNDS rounds of _NEWTON_STEPS steps.
_NEWTON_ROUNDS = 15
_NEWTON_STEPS = 4
# It stops after a round in which every row's misfit has fallen to this.
_NEWTON_TOL = 1e-13
# _NEWTON_RIDGE * |F|^2 regularises the Hessian, which is singular while too few columns are active.
_NEWTON_RIDGE = 1e-12


@dataclass
class OptimalFace(Batched):
    """The set of a = sign * t with t >= floor, for which mask * F a is that of the solution."""

    sign: Tensor
    floor: Tensor  # 0, or -inf for a column of weight zero, which may take either sign
    mask: Tensor

    @classmethod
    def of(cls, direction: Tensor, tight: Tensor, weights: Tensor, mask: Tensor) -> OptimalFace:
        """Build the face with the signs of `direction`. All rows may share one row of weights."""
        sign = torch.where(direction != 0, direction.sgn(), 1) * tight
        floor = torch.zeros_like(weights).masked_fill(weights == 0, -torch.inf).squeeze(0)
        return cls(sign, floor, mask)

    def projector(self) -> Callable[[Tensor], Tensor]:
        """Return the map from F^H v to a(v). It may overwrite its argument."""
        sign, floor = self.sign, self.floor
        if sign.is_complex():
            return lambda u: sign * (u * sign.conj()).real.clamp_(min=floor)
        free = (sign != 0) & (floor < 0)
        low = torch.zeros_like(sign).masked_fill_(free | (sign < 0), -torch.inf)
        high = torch.zeros_like(sign).masked_fill_(free | (sign > 0), torch.inf)
        return lambda u: u.clamp_(low, high)


def select_min_norm_signal(optimum: Optimum) -> Tensor:
    """Resolve the ties that change the hidden nodes, which a symmetric graph and mask can cause."""
    operator = optimum.operator
    if is_fully_observed(optimum.problem):
        return optimum.point.a
    thorough = optimum.settings.tol <= _ACCURATE_TOL or operator.owners is not None
    if operator.rows > (_THOROUGH_TIE_TEST_NODES if thorough else _TIE_TEST_NODES):
        optimum.point.a = _select_among_localised(optimum)
        return _select_in_dense_rows(optimum)
    face, slack, rows = _optimal_face(optimum)
    if optimum.untied is not None:
        rows = rows[~optimum.untied[rows, 0]]
    rows = rows[_has_tie(operator.take(rows), face.take(rows), slack[rows], masked=True)]
    return _project_rows(optimum, operator, face, rows)


def select_min_norm(optimum: Optimum) -> Tensor:
    """Resolve the ties in the frame's null space, which do not change the signal.

    For F = U C, that is the null space of C, so no product with U is needed.
    """
    operator, a = optimum.operator, optimum.point.a
    core = operator.inner if isinstance(operator, Product) else operator
    if core.orthonormal or core.columns <= core.rows:
        return a
    face, slack, rows = _optimal_face(optimum, _NULL_SPACE_WIDENING)
    face.mask = optimum.problem.mask.new_ones(core.rows)
    real = not a.is_complex() or not a.imag.any()
    if not (real and isinstance(core, Mixing)):
        # A real interpolated frame nearly always has ties. Other frames rarely do, and their
        # projection is dearer, so they are tested first.
        if core.rows <= _THOROUGH_TIE_TEST_NODES and isinstance(core, Mixing) and a.is_cpu:
            rows = rows[_has_banded_tie(core, face.sign[rows])]
        elif core.rows <= _THOROUGH_TIE_TEST_NODES:
            rows = rows[_has_tie(core.take(rows), face.take(rows), slack[rows], masked=False)]
        elif not (real and isinstance(core, Dense)):  # nothing suggests a tie
            return a
    return _project_rows(optimum, core, face, rows)


def _optimal_face(optimum: Optimum, widening: int = 1) -> tuple[OptimalFace, Tensor, Tensor]:
    """Return each row's face, the slacks w - |F^H z|, and the solved rows with a nonzero a."""
    problem, point, tol = optimum.problem, optimum.point, optimum.settings.tol
    a = point.a
    correlation = -optimum.operator.adjoint(point.z)
    weights = torch.ones_like(correlation[:1].real) if problem.weights is None else problem.weights
    slack = weights - correlation.abs()
    limit = max(_TIGHT_TOLS * tol, _TIGHT_EPS * torch.finfo(slack.dtype).eps)
    tight = (a != 0) | (slack <= widening * limit)
    rows = (point.solved(tol)[:, 0] & (a != 0).any(-1)).nonzero()[:, 0]
    face = OptimalFace.of(torch.where(a != 0, a, correlation), tight, weights, problem.mask)
    return face, slack, rows


def _has_tie(operator: Operator, face: OptimalFace, slack: Tensor, masked: bool) -> Tensor:
    """Flag the rows whose face is more than a point. If `masked`, the tie must also change F a.

    Let P project on the changes of t that keep the fit. A tie exists if P maps a random direction
    to something nonzero. The objective's gradient along those changes is P slack, so they are only
    near ties unless that vanishes, which is tested if `masked`.
    """
    if not face.sign.any():
        return slack.new_zeros(len(slack), dtype=torch.bool)
    columns = to_float64(operator.matrix()).mT.flatten(0, -2)
    width = int((face.sign != 0).sum(-1).max())
    size = rows_at_once(columns.device, _GRAM_ENTRIES, width * max(width, operator.rows))
    direction = to_float64(start_vector(width, columns.device))
    flags = []
    for rows in torch.arange(len(slack), device=slack.device).split(size):
        part = face.take(rows).to(columns)
        used, chosen = part.sign.abs().topk(width)
        used = (used > 0).to(direction)
        places = operator.take(rows).places(chosen.to(slack.device), operator.columns)
        signed = columns[places.to(chosen.device)] * part.sign.gather(-1, chosen)[..., None]
        cost = to_float64(slack[rows]).gather(-1, chosen)

        vectors = torch.stack([direction * used, cost * used], -1)
        projected = _project_on_null_space(
            signed * part.mask.unsqueeze(-2), vectors, _GRAM_RIDGE * operator.squared_norm
        )
        if masked:
            moves = norm((projected[..., :1] * signed).sum(-2)) > _MIN_TIE_MOVE
            flags.append((moves & (norm(projected[..., 1]) < _MAX_TIE_SLOPE))[:, 0])
        else:
            flags.append((norm(projected[..., 0]) > _MIN_TIE_MOVE)[:, 0])
    return torch.cat(flags).to(slack.device)


def _has_banded_tie(mixing: Mixing, sign: Tensor) -> Tensor:
    """`_has_tie` for a sparse C on a CPU, in time linear in the nodes.

    With the columns ordered by their first node, their Gram matrix is banded. The rows' matrices
    lie along the diagonal of one banded matrix.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    if not len(sign):
        return torch.zeros(0, dtype=torch.bool, device=sign.device)
    nodes, group = mixing.rows, len(mixing.lower) + 1
    sign, mixed = (
        to_float64(sign[:, :nodes]),
        to_float64(sign[:, nodes:]).unflatten(1, (-1, nodes - 1)),
    )
    # Each signed column's entry on its first node and on the next, shape (B, nodes, group).
    first = torch.cat([sign[:, None], pad(mixed * mixing.lower, (0, 1))], 1).mT.flatten()
    second = pad(mixed * mixing.upper, (0, 1, 1, 0)).mT.flatten()
    size, ridge = len(first), _GRAM_RIDGE * mixing.squared_norm
    place = torch.arange(size, device=sign.device) % group
    bands = first.real.new_zeros(2 * group, size)
    for d in range(min(2 * group, size)):
        here, apart = slice(size - d), (place[: size - d] + d) // group
        beside = first[here].conj() * first[d:] + second[here].conj() * second[d:]
        bands[d, here] = (
            beside * (apart == 0) + second[here].conj() * first[d:] * (apart == 1)
        ).real
    bands[0] += ridge
    direction = start_vector(nodes * group, sign.device).repeat(len(sign)).double() * (first != 0)
    factor, projected = (cholesky_banded(bands.numpy(), lower=True), True), direction.numpy()
    for _ in range(_BANDED_PROJECTIONS):
        projected = ridge * cho_solve_banded(factor, projected)
    return norm(torch.from_numpy(projected).view(len(sign), -1))[:, 0] > _MIN_TIE_MOVE


def _project_on_null_space(atoms: Tensor, vectors: Tensor, ridge: float) -> Tensor:
    """Project `vectors` on the real x with x^T S = 0, where S = `atoms`.

    As the ridge tends to zero, ridge (Re(S S^H) + ridge I)^-1 tends to that projection.
    """
    gram = (atoms @ atoms.mH).real
    gram.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return ridge * torch.cholesky_solve(vectors, torch.linalg.cholesky_ex(gram).L)


def _project_rows(optimum: Optimum, core: Operator, face: OptimalFace, rows: Tensor) -> Tensor:
    """Return a, with `rows` moved to the minimum-norm point that keeps face.mask * (core a).

    The face is known only to the accuracy of the solve, so a row moves only if it stays solved. The
    residual and the gap of the rows that move are updated in `optimum.point`.
    """
    point, tol = optimum.point, optimum.settings.tol
    eps = torch.finfo(needed_dtype(tol, point.step.dtype)).eps
    fit_tol = max(min(tol / _FIT_TOL_DIVISOR, _FIT_TOL), _FIT_TOL_EPS * eps)
    steps = _ACCURATE_ASCENT_STEPS if tol <= _ACCURATE_TOL else _ASCENT_STEPS
    a = point.a.clone() if len(rows) else point.a
    for batch in batches(core, rows):
        projected = least_norm(core.take(batch), face.take(batch), a[batch], fit_tol, steps)
        part_operator = optimum.operator.take(batch)
        residual, gap, _ = certify(
            part_operator, optimum.problem.take(batch), projected, point.z[batch]
        )
        accepted = torch.maximum(residual, gap) <= tol
        for old, new in ((a, projected), (point.residual, residual), (point.gap, gap)):
            old[batch] = torch.where(accepted, new, old[batch])
    return a


def least_norm(
    operator: Operator, face: OptimalFace, a: Tensor, fit_tol: float, steps: int
) -> Tensor:
    """Project zero on the face that contains each row of a, by accelerated dual ascent.

    It needs only products with F. The step size is 1 / |F|^2, the inverse of the gradient's
    Lipschitz constant. The momentum is age / (age + 3), and the age is reset when the velocity
    points against the gradient.
    """
    in_reach = fit_tol > torch.finfo(torch.float32).eps
    if (
        in_reach
        and isinstance(operator, Mixing)
        and native.accepts(operator, face.mask, face.sign, a)
    ):
        return native.least_norm(operator, face.sign, face.floor, a, fit_tol, steps)
    schedule = CheckSchedule.on(a.device, operator.columns)
    count, result = _CHECK_EVERY * schedule.interval_factor, torch.empty_like(face.sign)
    index = torch.arange(len(result), device=result.device)
    target = face.mask * operator.apply(a)
    v, velocity = torch.zeros_like(target), torch.zeros_like(target)
    age = torch.zeros_like(norm(v))
    offsets = torch.arange(1, _RESTART_EVERY + 1, device=a.device).view(-1, 1, 1)
    for taken in range(count, steps + 1, count):
        prepared, gain = operator.prepare(len(index)), face.mask / operator.squared_norm
        project = face.projector()
        for _ in range(count // _RESTART_EVERY):
            ages = age + offsets
            for momentum in ages / (ages + 3):
                a = project(prepared.adjoint(v))
                ascent = prepared.residual(target, a).mul_(gain)
                velocity.add_(ascent).mul_(momentum)
                v.add_(ascent).add_(velocity)
            uphill = dot(velocity, ascent) > 0
            age, velocity = ages[-1] * uphill, velocity.mul_(uphill)
        result[index] = a
        rows = (norm(target - face.mask * prepared.apply(a))[:, 0] > fit_tol).nonzero()[:, 0]
        if not len(rows) or taken == steps:
            break
        if len(index) - len(rows) >= schedule.min_to_compact(len(index)):
            face, target, index = face.take(rows), target[rows], index[rows]
            operator, v, velocity, age = operator.take(rows), v[rows], velocity[rows], age[rows]
    return result


def least_norm_newton(operator: Operator, face: OptimalFace, target: Tensor) -> Tensor:
    """Project zero on each face by Newton's method on the dual, for small real float64 problems.

    The dual is piecewise quadratic, with the Hessian -M F_P F_P^T M, where P is the support of
    a(v). So the method ends once it has found P, however ill-conditioned those columns are.
    """
    matrix = operator.matrix()
    if operator.owners is not None:
        matrix = matrix[operator.owners[:, 0]]
    signed = matrix * face.mask[..., None] * face.sign[:, None]
    ridge = _NEWTON_RIDGE * operator.squared_norm
    u, used, gradient = torch.zeros_like(face.sign), face.sign != 0, target
    for _ in range(_NEWTON_ROUNDS):
        for _ in range(_NEWTON_STEPS):
            hessian = (signed * used[:, None]) @ signed.mT
            hessian.diagonal(dim1=-2, dim2=-1).add_(ridge)
            direction = torch.cholesky_solve(
                gradient[..., None], torch.linalg.cholesky_ex(hessian).L
            )
            rate = (direction.mT @ signed)[:, 0]
            slope = dot(direction[..., 0], gradient)
            u = u + rate * _exact_line_search(u - face.floor, rate, slope)
            t = u.clamp(min=face.floor)
            used, gradient = u > face.floor, target - (signed @ t[..., None])[..., 0]
        if not (norm(gradient) > _NEWTON_TOL).any():
            break
    return face.sign * t


def _exact_line_search(height: Tensor, rate: Tensor, slope: Tensor) -> Tensor:
    """Return the step length s that maximises the dual along a line, given its `slope` at s = 0.

    Column k is active while height_k + s rate_k > 0, and meanwhile lowers the slope by rate_k^2 for
    each unit of s.
    """
    used = (height > 0) | ((height == 0) & (rate > 0))
    crosses = height * rate < 0
    ends, order = torch.where(crosses, -height / rate, torch.inf).sort()
    curvature_changes = (rate * rate.abs() * crosses).gather(-1, order)
    starts, ends = pad(ends, (1, 0)), pad(ends, (0, 1), value=torch.inf)
    curvature = dot(rate * used, rate) + pad(curvature_changes.cumsum(-1), (1, 0))
    slopes = slope - pad((curvature * (ends - starts))[:, :-1].cumsum(-1), (1, 0))
    rising = (slopes > 0) & starts.isfinite()
    piece = rising.cumprod(-1).sum(-1, keepdim=True).sub_(1).clamp_min_(0)
    length = starts.gather(-1, piece) + slopes.gather(-1, piece) / curvature.gather(-1, piece)
    return length.nan_to_num(0, 0, 0).clamp_min_(0)


def _select_in_dense_rows(optimum: Optimum) -> Tensor:
    """On a large graph, project the rows that have many more active columns than observed nodes.

    That happens when a mask shares a symmetry of the graph, such as every other node of a ring. On
    such a face, steps with an inner iteration over C end further from the minimum-norm point than
    plain PDHG steps do.
    """
    operator, a = optimum.operator, optimum.point.a
    if not has_dense_rows(operator, optimum.problem, a):
        return a
    face, _, rows = _optimal_face(optimum)
    return _project_rows(
        optimum, operator, face, rows[_excess_columns(optimum.problem, a)[rows] > 0]
    )


def has_dense_rows(operator: Operator, problem: Problem, a: Tensor) -> bool:
    """Whether `_select_in_dense_rows` has anything to do."""
    if a.is_complex() or not (isinstance(operator, Product) and isinstance(operator.inner, Mixing)):
        return False
    return float(_excess_columns(problem, a).max()) > 0


def _excess_columns(problem: Problem, a: Tensor) -> Tensor:
    """By how many each row's active columns exceed what ties in the null space leave, (B,)."""
    return a.sign().abs_().sum(-1).sub_(problem.mask.sum(-1).add_(1), alpha=_MAX_ACTIVE_RATIO)


def needs_search(operator: Operator) -> bool:
    """Whether, at a loose tolerance, `select_min_norm_signal` looks beyond the dense rows."""
    basis = operator.outer if isinstance(operator, Product) else operator
    return operator.rows <= _TIE_TEST_NODES or LocalisedBasis.of(basis) is not None


def _select_among_localised(optimum: Optimum) -> Tensor:
    """On a large graph, resolve the ties that involve only localised basis vectors."""
    operator = optimum.operator
    local = LocalisedBasis.of(operator.outer if isinstance(operator, Product) else operator)
    if local is None:
        return optimum.point.a
    face, _, rows = _optimal_face(optimum)

    # A tie needs a combination of localised vectors that the tight columns involve, and that
    # vanishes on the observed nodes.
    core: Operator = local
    touched, observed = face.sign, optimum.problem.mask[:, local.nodes]
    if isinstance(operator, Product):
        core = Product(local, operator.inner)
        touched = operator.inner.apply(touched * start_vector(core.columns, core.device))
    touched = (touched[:, local.vectors] != 0).to(core.dtype)
    local_face = OptimalFace(touched, face.floor, observed).take(rows)
    block = Dense(local.block, orthonormal=True)
    rows = rows[_has_tie(block, local_face, torch.zeros_like(local_face.sign.real), masked=True)]
    if not len(rows):
        return optimum.point.a

    # Keep the rest of the spectrum fixed, and the observed values on the localised vectors' nodes.
    face.mask = torch.nn.functional.pad(observed, (local.columns, 0), value=1.0)
    return _project_rows(optimum, core, face, rows)


class LocalisedBasis(Operator):
    """A basis that synthesises only its localised vectors, so that a product costs O(N).

    Twin nodes and small components give eigenvectors that are nonzero on only a few nodes. This
    operator maps a spectrum to the same spectrum with those `vectors` zeroed, followed by their
    synthesis on the `nodes` that support them. `block` holds those entries of the basis.
    """

    orthonormal = True

    def __init__(self, block: Tensor, vectors: Tensor, nodes: Tensor, columns: int) -> None:
        self.block, self.vectors, self.nodes = block, vectors, nodes
        self.rows, self.columns = columns + len(nodes), columns
        self.dtype, self.device = block.dtype, block.device

    @classmethod
    def of(cls, basis: Operator) -> LocalisedBasis | None:
        """Return the localised part of a dense orthonormal basis, or None if empty or too large."""
        if not (isinstance(basis, Dense) and basis.orthonormal):
            return None
        values = basis.values
        # A sample of the nodes cheaply rules out nearly all the other vectors.
        sample = values[:: max(basis.rows // (4 * _MAX_SUPPORT), 1)]
        vectors = ((sample.abs() > _SUPPORT_TOL).sum(0) <= _MAX_SUPPORT).nonzero()[:, 0]
        if not len(vectors):
            return None
        used = values.mT.index_select(0, vectors).abs() > _SUPPORT_TOL
        few = used.sum(-1) <= _MAX_SUPPORT
        vectors, nodes = vectors[few], used[few].any(0).nonzero()[:, 0]
        if not 0 < len(vectors) <= _MAX_LOCAL_VECTORS:
            return None
        return cls(values[nodes[:, None], vectors], vectors, nodes, basis.columns)

    def apply(self, a: Tensor) -> Tensor:
        on_nodes = a.index_select(-1, self.vectors) @ self.block.mT
        return torch.cat([a, on_nodes], -1).index_fill_(-1, self.vectors, 0)

    def adjoint(self, x: Tensor) -> Tensor:
        spectrum, on_nodes = x.split([self.columns, len(self.nodes)], -1)
        return spectrum.index_copy(-1, self.vectors, on_nodes @ self.block.conj())

    def to(self, like: Tensor) -> LocalisedBasis:
        block = promoted(self.block, like)
        return LocalisedBasis(
            block, self.vectors.to(like.device), self.nodes.to(like.device), self.columns
        )
