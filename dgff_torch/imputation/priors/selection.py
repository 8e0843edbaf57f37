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

_LEAST_ROWS_TO_LEARN = 4
_ROWS_FOR_SPARSE = 64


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
    """Return the fitted prior (None for the harmonic one), and its estimate of held-out cells."""
    generator = torch.Generator().manual_seed(seed)
    holdout = Holdout(y, observed, harmonic.reached, generator)
    best = harmonic(holdout.y, holdout.kept, variance=True)
    can_learn = len(holdout) > 0 and observed.any(-1).sum() >= _LEAST_ROWS_TO_LEARN

    if truncated:
        if can_learn:
            low_rank = LowRank(make_frame(), harmonic)
            estimate = low_rank.fit(holdout, best.values)
            if holdout.beats(estimate.values, best.values):
                return low_rank, holdout, estimate
        return None, holdout, best

    leader = None
    if can_learn and method != "sparse":
        learner = Learner(harmonic, temporal, generator, tick)
        estimate = learner.validate(holdout)
        if holdout.beats(estimate.values, best.values):
            leader, best = learner, estimate

    if method != "gaussian":
        sparse, few = Sparse(make_frame()), holdout.thinned(_ROWS_FOR_SPARSE)
        rival, forced = few.select(best.values), method == "sparse"
        if len(few) and (forced or sparse.promising(few, few.error(rival))):
            estimate = sparse.tune(few, few.error(rival))
            if forced or few.beats(estimate.values, rival):
                return sparse, few, estimate
        elif forced:  # too few readings to hold any out
            return sparse, holdout, best

    return None if leader is None else leader.finish(y, observed), holdout, best
