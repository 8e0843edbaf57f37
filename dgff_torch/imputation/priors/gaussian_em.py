"""Expectation-maximisation (EM) for the Gaussian prior of `gaussian.py`, on rows with gaps.

Standardised rows have the covariance C = (1 - s) G + s S. One round is

    E-step:  complete each row x under C, and set S = sum(w x x^T + Cov(x | readings)) / sum(w)
    M-step:  take a few Adam steps on log det G + trace(G^-1 S), plus penalties on G's parameters

Here x is centred on its weighted mean, and w is the weight of a Student-t scale mixture, tempered
as `_e_step` says. The M-step is partial, as in generalised EM. The first stage of rounds fits all
of G, the second freezes the edge weights, and the last adds the validation cells. After each of the
first two, s is chosen by cross-validation over blocks of consecutive rows.

Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm",
    Journal of the Royal Statistical Society B 39(1).
Lange, Little and Taylor (1989), "Robust statistical modeling using the t distribution", Journal of
    the American Statistical Association 84(408).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.conditioning import condition, condition_at_entries, conditional_mean_cg
from ..validation import Holdout
from .gaussian import STUDENT_T_DOF, ShrinkageGaussian, shrunk_covariance, student_t_scale
from .harmonic import Harmonic
from .prior import Estimate


class _Stage(NamedTuple):
    """The schedule of one stage of the fit.

    Attributes:
        rounds: The number of E-steps.
        steps: The number of Adam steps after each E-step.
        lr: The initial learning rate.
        effort: The factor on _MAX_ENTRIES and _MIN_ROWS, which limit the rows whose conditional
            covariances an E-step computes.
    """

    rounds: int
    steps: int
    lr: float
    effort: float


# More rounds and steps fit more closely, and take proportionally longer. Each stage starts nearer
# to its optimum than the one before, and so takes a lower learning rate.
_EDGE_STAGE = _Stage(rounds=6, steps=3, lr=0.4, effort=0.25)
_NODE_STAGE = _Stage(rounds=1, steps=2, lr=0.06, effort=1)
_FINAL_STAGE = _Stage(rounds=3, steps=1, lr=0.03, effort=1)
#: The number of calls of `on_round` in a fit.
ROUNDS = _EDGE_STAGE.rounds + _NODE_STAGE.rounds + _FINAL_STAGE.rounds + 1
# Adam's averages are short, because a stage is short and each E-step moves the optimum.
_BETAS = (0.6, 0.6)

# More folds make each fold's S more like the final one, but each costs a factorisation.
_FOLDS = 4
# The candidates for s, about evenly spaced in log odds.
_SAMPLE_WEIGHTS = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998, 0.9997)
# Cross-validation picks s with S estimated from 3 of 4 folds, less the validation cells. The final
# S uses all the data and is less noisy, so the odds s / (1 - s) are multiplied by this factor.
_REFIT_ODDS_FACTOR = 2.5

# The total entries of the blocks that one fold may invert at full effort. A fold that needs more is
# subsampled, which saves time and adds noise.
_MAX_ENTRIES = 1.5e6
# The fewest rows that such a subsample keeps, at full effort.
_MIN_ROWS = 40

# A table with a smaller fraction of gaps is taken for training data, whose gaps say little about
# those of later tables.
_MIN_GAP_FRACTION = 0.02

# A node's readings count as equal if std <= _ROUNDING * |mean|.
_ROUNDING = 1e-14
# The number of equal readings that make a node a constant. Fewer could agree by chance.
_MIN_CONSTANT_READINGS = 5
# The weight, in readings, of the median scale in each node's estimate of its own scale.
_PRIOR_READINGS = 2


class _Moments(NamedTuple):
    """Weighted sums over some standardised rows: of 1, of x and of x x^T."""

    weight: Tensor
    first: Tensor
    second: Tensor

    def centred_on(self, origin: Tensor) -> _Moments:
        """The same sums for x - origin."""
        first = self.first - self.weight * origin
        second = self.second - self.first[:, None] * origin - origin[:, None] * first
        return _Moments(self.weight, first, second)


class GaussianEM:
    """A fit in progress. Call `validate`, and then `finish` if the prior is selected."""

    def __init__(self, harmonic: Harmonic, on_round: Callable[[], object]) -> None:
        self.prior, self.harmonic = ShrinkageGaussian(harmonic.graph), harmonic
        self.on_round = on_round
        self.folds: list[_Moments] = []
        # The latest completed rows, which warm-start the next E-step, and the E-steps so far.
        self.completion: Tensor | None = None
        self.passes = 0

    def validate(self, holdout: Holdout) -> Estimate:
        """Fit to the training cells, choose s, and estimate the validation cells."""
        prior, y, train_mask = self.prior, holdout.y, holdout.train_mask
        self._initialise(y, train_mask)
        self._run_stage(y, train_mask, _EDGE_STAGE)
        prior.model.basis.requires_grad_(False)
        self._choose_sample_weight(holdout)
        self._run_stage(y, train_mask, _NODE_STAGE)
        self._choose_sample_weight(holdout)
        estimate = self._out_of_fold(holdout, float(prior.sample_share), variance=True)
        self.on_round()
        return estimate

    def error_ratio(self, holdout: Holdout, estimate: Estimate) -> float:
        """The RMSE that the model expects at the real gaps, over that at the validation cells.

        The two differ because the split removes readings, and removes more from some nodes.
        """
        real = holdout.real_gaps()
        real = real.restricted(
            self.harmonic.reached(real.train_mask) & holdout.val_mask.any(1, keepdim=True)
        )
        if not len(holdout) or len(real) < _MIN_GAP_FRACTION * real.val_mask.numel():
            return 1.0
        subset = real.subsampled(
            max(len(real.rows) // _stride(real.train_mask.flatten(0, 1), _FOLDS), 1)
        )
        at_gaps = self._out_of_fold(subset, float(self.prior.sample_share), variance=True).variance
        assert at_gaps is not None and estimate.variance is not None
        ratio = at_gaps[subset.val_mask].mean() / estimate.variance[holdout.val_mask].mean()
        return float(ratio.nan_to_num(1, 1).sqrt())

    def finish(self, y: Tensor, observed: Tensor) -> ShrinkageGaussian:
        """Refit on all readings, with the odds s / (1 - s) multiplied by _REFIT_ODDS_FACTOR."""
        s = self.prior.sample_share
        s.copy_(_REFIT_ODDS_FACTOR * s / (_REFIT_ODDS_FACTOR * s + 1 - s))
        self._run_stage(y, observed, _FINAL_STAGE)
        self.prior.zero_grad()
        return self.prior.requires_grad_(False)

    @torch.no_grad()
    def _initialise(self, y: Tensor, observed: Tensor) -> None:
        """Take means and scales from each node's readings, or else from its neighbours'."""
        count = observed.sum((0, 1))
        means = y.sum((0, 1)) / count.clamp_min(1)
        std = ((y - means) * observed).norm(dim=(0, 1)) / (count - 1).clamp_min(1).sqrt()
        self.prior.scales = self._scales(means, std, count)

        interpolated = self.harmonic(means, count > 0, variance=True)
        assert interpolated.variance is not None
        self.prior.means.copy_(interpolated.values)
        self.prior.doubt = interpolated.variance.nan_to_num(posinf=0)
        self.prior.sample = self.prior.model.for_fitting()

    def _scales(self, means: Tensor, std: Tensor, count: Tensor) -> Tensor:
        """Shrink each node's log std towards the median, keeping n / (n + _PRIOR_READINGS) of it.

        Here n is the node's number of readings. A node whose readings do not vary takes its scale
        from its neighbours, unless n >= _MIN_CONSTANT_READINGS: then its scale is zero.
        """
        varies = std > _ROUNDING * means.abs()
        logs = torch.where(varies, std, 1).log()
        median = logs[varies].median() if varies.any() else logs.sum()
        offsets = self.harmonic((logs - median) * varies, varies).values
        own_weight = torch.where(varies, count / (count + _PRIOR_READINGS), 1)
        return (median + own_weight * offsets).exp() * (varies | (count < _MIN_CONSTANT_READINGS))

    def _run_stage(self, y: Tensor, observed: Tensor, stage: _Stage) -> None:
        """Run a stage. Its learning rate holds for the first half, then falls linearly to zero."""
        prior, count = self.prior, int(observed.any(-1).sum())
        optimiser = torch.optim.Adam(prior.model.parameter_groups(), betas=_BETAS)
        for i in range(stage.rounds):
            for j in range(stage.steps):
                structured = prior.model.for_fitting()
                if j == 0:
                    self._update_sample(structured, y, observed, stage.effort)
                progress = (i * stage.steps + j) / (stage.rounds * stage.steps)
                for group in optimiser.param_groups:
                    group["lr"] = group["lr_factor"] * stage.lr * min(1, 2 * (1 - progress))
                optimiser.zero_grad()
                prior.model.loss(structured, prior.sample, count).backward()
                optimiser.step()
            self.on_round()

    @torch.no_grad()
    def _update_sample(
        self, structured: Tensor, y: Tensor, observed: Tensor, effort: float
    ) -> None:
        """Take S and the observed nodes' means from the completed rows, and centre the folds."""
        prior = self.prior
        matrices = shrunk_covariance(structured, prior.sample, prior.sample_share)
        folds = self._e_step(matrices, y, observed, effort)
        shift, prior.sample = _pooled(folds)
        shift = shift * observed.any(0).any(0)
        prior.means.add_(shift * prior.scales)
        self.folds = [fold.centred_on(shift) for fold in folds]

    def _e_step(
        self, matrices: tuple[Tensor, Tensor], y: Tensor, observed: Tensor, effort: float
    ) -> list[_Moments]:
        """The expected sufficient statistics of each fold of consecutive rows.

        A row with m readings, completed to x at squared Mahalanobis distance d, adds w, w x and
        w x x^T + Cov(x | readings), where w = (nu + 2 m) / (nu + m + d) and nu = STUDENT_T_DOF.
        """
        z, observed = (x.flatten(0, 1) for x in self.prior.standardised(y, observed))
        start = z if self.completion is None else self.completion
        self.completion, self.passes, folds = torch.zeros_like(z), self.passes + 1, []
        fold = torch.arange(len(z), device=z.device) * _FOLDS // len(z)
        for f in range(_FOLDS):
            rows = (fold == f) & observed.any(-1)
            mask = observed[rows]
            x, mahalanobis_sq, covariance_sum = _conditional_moments(
                matrices, z[rows], mask, start[rows], effort, self.passes
            )
            self.completion[rows] = x
            # The exact Student-t weights, (nu + m) / (nu + d), would slow the iteration down.
            count = mask.sum(-1, keepdim=True)
            weight = (STUDENT_T_DOF + 2 * count) / (STUDENT_T_DOF + count + mahalanobis_sq)
            folds.append(
                _Moments(weight.sum(), (weight * x).sum(0), (weight * x).mT @ x + covariance_sum)
            )
        return folds

    @torch.no_grad()
    def _choose_sample_weight(self, holdout: Holdout) -> None:
        """Choose s by local search in _SAMPLE_WEIGHTS: the validation error is unimodal in s."""
        train_mask = holdout.train_mask.flatten(0, 1)
        subset = holdout.subsampled(max(len(train_mask) // _stride(train_mask, 2 * _FOLDS), 1))

        @functools.cache
        def error(i: int) -> float:
            return subset.rmse(self._out_of_fold(subset, _SAMPLE_WEIGHTS[i], variance=False).values)

        i = _SAMPLE_WEIGHTS.index(float(self.prior.sample_share))
        for step in (1, -1):
            while 0 <= i + step < len(_SAMPLE_WEIGHTS) and error(i + step) < error(i):
                i += step
        self.prior.sample_share.fill_(_SAMPLE_WEIGHTS[i])

    @torch.no_grad()
    def _out_of_fold(self, holdout: Holdout, sample_weight: float, variance: bool) -> Estimate:
        """Fill some or all of the table's rows, each with the sample covariance of other folds.

        Only the validation cells get a variance.
        """
        assert self.completion is not None
        structured, start = self.prior.model.for_fitting(), self.completion[holdout.rows]
        z, train_mask = (
            x.flatten(0, 1) for x in self.prior.standardised(holdout.y, holdout.train_mask)
        )
        val_mask = holdout.val_mask.flatten(0, 1)
        x, shifts, variances = (torch.zeros_like(z) for _ in range(3))
        for f in range(_FOLDS):
            rows = (holdout.rows * _FOLDS // len(self.completion) == f).nonzero()[:, 0]
            shift, sample = _pooled(self.folds[:f] + self.folds[f + 1 :])
            matrices = shrunk_covariance(structured, sample, sample_weight)
            centred = (z[rows] - shift) * train_mask[rows]
            if variance:
                x[rows], variances[rows] = condition_at_entries(
                    *matrices, centred, train_mask[rows], val_mask[rows]
                )
            else:
                guess = start[rows] - shift
                x[rows] = conditional_mean_cg(*matrices, centred, train_mask[rows], guess)[0]
            shifts[rows] = shift
        if variance:
            variances *= student_t_scale(structured, x, train_mask)
        return self.prior.unstandardised(
            (x + shifts).view_as(holdout.y), variances.view_as(holdout.y)
        )


def _stride(observed: Tensor, effort: float) -> int:
    """The stride between rows to factorise, so that their blocks fit in effort * _MAX_ENTRIES."""
    gaps = (~observed).sum(-1)
    entries = float(torch.minimum(gaps, observed.shape[-1] - gaps).square().sum())
    max_stride = len(observed) / (effort * _MIN_ROWS)
    return max(int(min(entries / (effort * _MAX_ENTRIES), max_stride)), 1)


def _conditional_moments(
    matrices: tuple[Tensor, Tensor],
    z: Tensor,
    observed: Tensor,
    start: Tensor,
    effort: float,
    pass_number: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Conditional means, squared Mahalanobis distances, and the sum of conditional covariances.

    The sum may be estimated from a subset of the rows, which changes with `pass_number`.
    """
    stride = _stride(observed, effort)
    subset = slice(pass_number % stride, None, stride)
    x, mahalanobis_sq, _, covariance_sum = condition(
        *matrices, z[subset], observed[subset], total=True
    )
    assert covariance_sum is not None
    if stride > 1:  # scale the sum up by how often each node is missing in all rows
        x, mahalanobis_sq = conditional_mean_cg(*matrices, z, observed, start)
        factor = ((~observed).sum(0) / (~observed[subset]).sum(0).clamp_min(1)).sqrt().to(z)
        covariance_sum = covariance_sum * factor * factor[:, None]
    return x, mahalanobis_sq, covariance_sum


def _pooled(folds: list[_Moments]) -> tuple[Tensor, Tensor]:
    """The mean and covariance of some folds together: E[x] and E[x x^T] - E[x] E[x]^T."""
    weight, first, second = (torch.stack(sums).sum(0) for sums in zip(*folds, strict=True))
    weight = weight.clamp_min(1e-9)
    mean = first / weight
    return mean, (second + second.mT) / (2 * weight) - mean[:, None] * mean
