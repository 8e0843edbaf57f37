"""The batched primal-dual loop: step, check, retire, restart.

With a primal step size tau for each row, and the dual one sigma = coupling / tau, a step is

    a' = shrink(a - tau F^H z, tau weights)
    z' = prox(z + sigma mask (F (2 a' - a) - y))

where prox shortens its argument by sigma eps or, with a penalty, divides it by 1 + sigma penalty.
A `Scheme` says where the next step starts, and adapts tau.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..operators import Operator
from ..prox import norm, shrink_norm
from .problem import Point, Problem, certify
from .schemes import Scheme
from .settings import Settings

# A check costs about three steps, and between checks solved rows step in vain. So each time a run
# has taken _LONG_RUN more steps it checks less often, down to once in _MOST_INTERVALS of the
# scheme's intervals. From the first such time on, no check is skipped as premature.
_LONG_RUN, _MOST_INTERVALS = 400, 4
# The largest tau, over sqrt(coupling). Once one half has converged, balancing would lengthen the
# steps until rounding took over; a lower cap slows the rows that need long ones.
_LONGEST_STEP = 10


def iterate(
    operator: Operator, problem: Problem, start: Point, kind: type[Scheme], settings: Settings
) -> Point:
    """Run each row until it is solved, proves infeasible or has taken max_iter steps in all."""
    tol, max_iter = settings.tol, settings.max_iter
    index = torch.arange(len(start.a), device=start.a.device)
    result, point = start.take(index), start.take(index)
    scheme, coupling = kind.start(point), kind.coupling(operator)
    tuned, taken = operator.tuned(len(index)), int(point.iterations.max())

    while True:
        intervals = min(1 + taken // _LONG_RUN, _MOST_INTERVALS)
        count = min(kind.check_every * intervals, max_iter - taken)
        moves = _steps(tuned, problem, point, scheme, coupling, count)
        taken += count

        if taken >= min(max_iter, _LONG_RUN) or norm(moves).min() < kind.far * tol:
            point.residual, point.gap, point.infeasible = certify(tuned, problem, point.a, point.z)
            done = (point.solved(tol) | point.infeasible | (point.iterations >= max_iter))[:, 0]
            if done.any():
                finished, rows = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
                result.put(index[finished], point.take(finished))
                if not len(rows):
                    return result
                problem, point, scheme = problem.take(rows), point.take(rows), scheme.take(rows)
                operator, index, moves = operator.take(rows), index[rows], moves[rows]
                tuned, taken = operator.tuned(len(rows)), int(point.iterations.max())

        scheme.adapt(problem, point, moves, coupling)
        point.step = point.step.clamp_max(_LONGEST_STEP * coupling**0.5)


def _steps(
    operator: Operator, problem: Problem, point: Point, scheme: Scheme, coupling: float, count: int
) -> Tensor:
    """Take steps, and leave the last one's result in `point`. Return its two lengths, (B, 2).

    Each row is measured in units of its own primal step size. That makes the step size 1 for all
    of them and the dual one `coupling`, which saves passes over the coefficients.
    """
    step = point.step
    a, z, y = scheme.a / step, scheme.z, problem.y / step
    gain = coupling * problem.mask
    ball = bool(problem.eps.any())
    radius = (coupling * problem.eps / step).clamp_min_(torch.finfo(step.dtype).tiny)
    damping = None if problem.penalty is None else 1 / (1 + coupling * problem.penalty / step)
    descend, blend = scheme.descender(operator, problem.weights, point), scheme.blender(step, count)

    for i in range(count):
        next_a, mirror_a = descend(a, z)
        misfit = operator.apply(mirror_a).sub_(y)
        next_z = torch.addcmul(z, misfit, gain, out=misfit)
        if ball:
            next_z = shrink_norm(next_z, radius)
        elif damping is not None:
            next_z.mul_(damping)
        if i == count - 1:
            moves = torch.cat([norm(next_a - a), norm(next_z - z) / coupling**0.5], -1)
        a, z = blend(i, a, next_a, mirror_a, z, next_z)

    scheme.a, scheme.z = a * step, z
    point.a, point.z, point.iterations = next_a * step, next_z, point.iterations + count
    return moves * step.sqrt()
