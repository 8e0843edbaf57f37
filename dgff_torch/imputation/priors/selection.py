"""Choose a prior: try them from the plainest up, and let each beat the best before it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...frames.frame import Frame
from .harmonic import Harmonic
from .holdout import Holdout
from .learning import Learner
from .lowrank import LowRank
from .prior import Estimate, Prior
from .sparse import Sparse

# With fewer rows some fold of the fit is empty, and a trial would cost time and show only chance.
_LEAST_ROWS_TO_LEARN = 4
# The sparse prior is tried on so many rows. More judge it better, at an l1 solve per row and level.
_ROWS_FOR_SPARSE = 64

# A prior (None for the harmonic one), the split it was judged on, and its estimate of that split.
_Choice = tuple[Prior | None, Holdout, Estimate]


def choose(
    y: Tensor,
    observed: Tensor,
    harmonic: Harmonic,
    make_frame: Callable[[], Frame],
    method: str,
    temporal: bool,
    truncated: bool,
    seed: int,
    tick: Callable[[], object],
) -> tuple[Prior | None, Holdout, Estimate]:
    """Return the fitted prior (None for the harmonic one), and its estimate of held-out cells.

    Harmonic interpolation leads at first. On a truncated basis its one challenger is the low-rank
    prior. Otherwise the learned prior challenges it, and the sparse one challenges the winner, as
    far as `method` allows. A challenger takes the lead only if `Holdout.beats` says so.
    """
    generator = torch.Generator().manual_seed(seed)
    holdout = Holdout(y, observed, harmonic.reached, generator)
    best = harmonic(holdout.y, holdout.kept, variance=True)
    can_learn = len(holdout) > 0 and observed.any(-1).sum() >= _LEAST_ROWS_TO_LEARN

    if truncated:
        winner = _try_low_rank(make_frame(), harmonic, holdout, best) if can_learn else None
        return winner or (None, holdout, best)

    leader = None
    if can_learn and method != "sparse":
        learner = Learner(harmonic, temporal, generator, tick)
        estimate = learner.validate(holdout)
        if holdout.beats(estimate.values, best.values):
            leader, best = learner, estimate

    if method != "gaussian":
        winner = _try_sparse(make_frame(), holdout, best, forced=method == "sparse")
        if winner is not None:
            return winner

    # The learned prior's last rounds are worth their time only now that it has won.
    return None if leader is None else leader.finish(y, observed), holdout, best


def _try_low_rank(
    frame: Frame, harmonic: Harmonic, holdout: Holdout, best: Estimate
) -> _Choice | None:
    """Fit the low-rank prior, and choose it if it beats the best estimate so far."""
    low_rank = LowRank(frame, harmonic)
    estimate = low_rank.fit(holdout, best.values)
    return (low_rank, holdout, estimate) if holdout.beats(estimate.values, best.values) else None


def _try_sparse(frame: Frame, holdout: Holdout, best: Estimate, forced: bool) -> _Choice | None:
    """Tune the sparse prior on a few rows, and choose it if it wins there or is forced."""
    sparse, few = Sparse(frame), holdout.thinned(_ROWS_FOR_SPARSE)
    rival = few.select(best.values)
    if not len(few):  # too few readings to hold any out
        return (sparse, holdout, best) if forced else None
    error = few.error(rival)
    if not (forced or sparse.promising(few, error)):
        return None
    estimate = sparse.tune(few, error)
    return (sparse, few, estimate) if forced or few.beats(estimate.values, rival) else None
