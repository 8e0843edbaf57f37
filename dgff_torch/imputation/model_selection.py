"""Forward selection of the prior on validation cells.

The candidates are tried from the simplest up: harmonic interpolation, the shrinkage Gaussian, the
space-time Gaussian, and the sparse prior. On a large graph, the regression on neighbours takes the
place of the two Gaussians, and on a very short time series that of harmonic interpolation. A
candidate replaces the best one so far if

    RMSE(candidate) < RMSE(best)

on the validation cells, by a clear margin if those cells are few (`Holdout.beats`, and
`_try_spacetime`). A Gaussian prior that wins is then refitted on all readings.

Stone (1974), "Cross-validatory choice and assessment of statistical predictions", Journal of the
    Royal Statistical Society B 36(2).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..frames.frame import Frame
from .priors import gaussian_em
from .priors.harmonic import ROUGH_TOL, Harmonic
from .priors.neighbour_regression import NeighbourRegression
from .priors.ou_bridge import interpolate_linear
from .priors.prior import Estimate, Prior
from .priors.sparse_prior import Sparse
from .spacetime import training, whittle_em
from .spacetime.spacetime_prior import interpolate_empty_rows
from .validation import Holdout

#: With fewer rows no prior is learned: a fold of the fit would be empty, and any win mere chance.
LEAST_ROWS = 4
#: The most calls of `on_round` in a fit without time,
ROUNDS = gaussian_em.ROUNDS
#: and in a temporal fit.
TEMPORAL_ROUNDS = ROUNDS + whittle_em.ROUNDS + training.ROUNDS
#: With more nodes, the dense Gaussians give way to the regression on neighbours.
MAX_DENSE_NODES = 500
# A time series with fewer rows is too short to choose among the priors with any confidence.
_SHORT_ROWS = 28
# On a large graph the sparse prior is tried up to this number of nodes, and only if the best other
# prior's RMSE is above this fraction of the readings' standard deviation.
_MAX_SPARSE_NODES = 3000
_UNEXPLAINED = 0.5
# The number of rows on which the sparse prior is tried. Each costs an l1 solve per noise level.
_ROWS_FOR_SPARSE = 64
# With fewer rows held out whole, the bridge fills such rows, since it has a validation of its own.
_MIN_OUTAGE_ROWS = 20
# A user who asks for `temporal` expects it to help, so from this number of validation cells on, any
# gain over harmonic interpolation is enough.
_ENOUGH_CELLS = 50
# On fewer cells, the ratio of the two RMSEs must be below this.
_FEW_CELLS_RMSE_RATIO = 0.85


class Validation(NamedTuple):
    """A split, and a prior's estimate of its validation cells."""

    holdout: Holdout
    estimate: Estimate


class Selected(NamedTuple):
    """The outcome of the selection.

    Attributes:
        prior: The selected prior, or None for harmonic interpolation.
        rowwise: Its validation when each row is filled by itself.
        joint: Its validation on whole tables, if it is a `Spacetime`.
        at_gaps: That prior's estimate of the tables' real gaps.
        fills_outages: Whether it fills rows without a reading better than linear interpolation.
        error_ratio: The RMSE that the prior expects at the real gaps, over that of `rowwise`.
    """

    prior: Prior | None
    rowwise: Validation
    joint: Validation | None = None
    at_gaps: Estimate | None = None
    fills_outages: bool = False
    error_ratio: float = 1.0


@dataclass
class ModelSelector:
    """Fits the candidates to a split's training cells, and selects one on its validation cells.

    Attributes:
        make_frame: Builds the frame of the sparse prior, when one is needed.
        periods: The lengths of the seasons, or None to detect them.
        on_round: Called after each round of a fit, to advance the progress bar.
    """

    holdout: Holdout
    harmonic: Harmonic
    make_frame: Callable[[], Frame]
    temporal: bool
    periods: list[float] | None
    generator: torch.Generator
    on_round: Callable[[], object]

    def __post_init__(self) -> None:
        holdout = self.holdout
        self.observed = holdout.observed
        self.informed = self.harmonic.reached(holdout.train_mask)
        self.rowwise = holdout.restricted(self.informed)
        options = {"tol": ROUGH_TOL} if self.harmonic.num_nodes > MAX_DENSE_NODES else {}
        self.harmonic_fill = self.harmonic(holdout.y, holdout.train_mask, **options)
        self.can_learn = len(holdout) > 0 and self.observed.any(-1).sum() >= LEAST_ROWS

    def among_large(self, may_be_sparse: bool) -> Selected:
        """Select among the priors whose cost is linear in the nodes, and perhaps the sparse one."""
        best = self._try_regression(self.harmonic_fill.values) if self.can_learn else None
        values = self.harmonic_fill.values if best is None else best.rowwise.estimate.values
        if may_be_sparse and self.observed.shape[-1] <= _MAX_SPARSE_NODES:
            spread = float(self.holdout.truth[self.observed].std())
            unexplained = best is None or self.rowwise.rmse(values) > _UNEXPLAINED * spread
            if unexplained and (sparse := self._try_sparse(values, forced=False)):
                return sparse
        return Selected(None, self._harmonic_validation()) if best is None else self._refitted(best)

    def among_all(self, method: str) -> Selected:
        """Select among the harmonic, Gaussian, space-time and sparse priors, as `method` allows."""
        best = Selected(None, Validation(self.rowwise, self.harmonic_fill))
        em, temporal_em = None, None
        if self.can_learn and method != "sparse":
            em = gaussian_em.GaussianEM(self.harmonic, self.on_round)
            gaussian = Validation(self.rowwise, em.validate(self.rowwise))
            if self.rowwise.beats(gaussian.estimate.values, self.harmonic_fill.values):
                best = Selected(em.prior, gaussian)
            if self.temporal and self.holdout.y.shape[1] > 1:
                temporal_em = whittle_em.WhittleEM(
                    em.prior, self.holdout, self.periods, self.generator, self.on_round
                )
                best = self._try_spacetime(temporal_em, gaussian, best) or best
                if self.observed.any(-1).sum() < _SHORT_ROWS:
                    best = self._for_short_series(best)

        if method != "gaussian":
            baseline = (best.joint or best.rowwise).estimate.values
            if sparse := self._try_sparse(baseline, forced=method == "sparse"):
                return sparse

        if isinstance(best.prior, NeighbourRegression):
            return self._refitted(best)
        # The refit on all readings is worth its time only for a prior that has been selected.
        if em is not None and best.prior is not None:
            if best.joint is None:
                best = best._replace(error_ratio=em.error_ratio(*best.rowwise))
            em.finish(self.holdout.truth, self.observed)
            if temporal_em is not None and best.joint is not None:
                temporal_em.finish(self.holdout.truth, self.observed)
        return Selected(None, self._harmonic_validation()) if best.prior is None else best

    def _regression(self) -> Selected:
        prior = NeighbourRegression(self.harmonic)
        return Selected(
            prior, Validation(self.rowwise, prior.validate(self.rowwise, self.temporal))
        )

    def _try_regression(self, baseline: Tensor) -> Selected | None:
        candidate = self._regression()
        return (
            candidate if self.rowwise.beats(candidate.rowwise.estimate.values, baseline) else None
        )

    def _for_short_series(self, best: Selected) -> Selected:
        """Take the regression on neighbours, unless `best` is clearly better, or twice as good."""
        candidate = self._regression()
        ours, theirs = (
            candidate.rowwise.estimate.values,
            (best.joint or best.rowwise).estimate.values,
        )
        is_far_worse = self.rowwise.rmse(ours) >= 2 * self.rowwise.rmse(theirs)
        return best if is_far_worse or self.rowwise.beats(theirs, ours) else candidate

    def _refitted(self, best: Selected) -> Selected:
        assert isinstance(best.prior, NeighbourRegression)
        best.prior.fit(self.holdout.truth, self.observed, self.temporal)
        return best

    def _harmonic_validation(self) -> Validation:
        """Harmonic interpolation with variances, which cost an inverse per row and so come last."""
        return Validation(
            self.rowwise, self.harmonic(self.holdout.y, self.holdout.train_mask, variance=True)
        )

    @torch.no_grad()
    def _try_spacetime(
        self, em: whittle_em.WhittleEM, rowwise: Validation, best: Selected
    ) -> Selected | None:
        """Fit the space-time prior, and return it if it beats `best` with linear interpolation."""
        holdout, prior = self.holdout, em.prior
        standardised = em.validate(holdout)

        def unstandardised(x: Tensor, variance: Tensor | None = None) -> Estimate:
            return prior.rows.unstandardised(
                x.to(holdout.y), None if variance is None else variance.to(holdout.y)
            )

        linear = unstandardised(standardised.values).values
        if best.prior is None:
            baseline = interpolate_linear(self.harmonic_fill.values, self.informed)
            max_ratio = 1 if len(holdout) >= _ENOUGH_CELLS else _FEW_CELLS_RMSE_RATIO
            if not holdout.rmse(linear) < max_ratio * holdout.rmse(baseline):
                return None
        else:
            by_rows = unstandardised(standardised.rowwise).values
            baseline = interpolate_empty_rows(by_rows, holdout.train_mask)
            if not any(h.rmse(linear) < h.rmse(baseline) for h in (holdout, self.rowwise)):
                return None

        enough_readings = holdout.train_mask.sum() >= training.LEAST_READINGS
        if enough_readings and prior.can_correct(linear.shape[1]):
            training.train(em, holdout, standardised)
        estimate = unstandardised(*prior.apply_correction(standardised, holdout.val_mask))
        z, observed = prior.rows.standardised(holdout.truth, self.observed)
        from_all_readings = em.estimate(observed, ~observed, z)
        at_gaps = unstandardised(*prior.apply_correction(from_all_readings, ~observed))
        outages = holdout.restricted(~holdout.train_mask.any(-1, keepdim=True))
        enough = int(outages.val_mask.any(-1).sum()) >= _MIN_OUTAGE_ROWS
        fills_outages = enough and outages.loss(estimate.values) < outages.loss(baseline)
        return Selected(prior, rowwise, Validation(holdout, estimate), at_gaps, fills_outages)

    def _try_sparse(self, baseline: Tensor, forced: bool) -> Selected | None:
        """Tune the sparse prior on a few rows, and choose it if it wins there or is forced."""
        sparse, subset = Sparse(self.make_frame()), self.rowwise.subsampled(_ROWS_FOR_SPARSE)
        if not len(subset):  # too few readings to hold any out
            return Selected(sparse, self._harmonic_validation()) if forced else None
        baseline = subset.select(baseline)
        error = subset.rmse(baseline)
        if not (forced or sparse.promising(subset, error)):
            return None
        estimate = sparse.tune(subset, error)
        wins = forced or subset.beats(estimate.values, baseline)
        return Selected(sparse, Validation(subset, estimate)) if wins else None
