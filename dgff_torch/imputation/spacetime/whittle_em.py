"""Stochastic EM with the Whittle likelihood, which fits the spectra to tables with gaps.

    M-step:  take the principal components of the completed tables, and their periodograms I_k;
             minimise the sum over f of log psd_k(f) + I_k(f) / psd_k(f) in the mixture weights
    E-step:  draw the missing cells from their conditional distribution under the new model

That objective is the Itakura-Saito divergence up to a constant, so the weights take the
multiplicative updates of non-negative matrix factorisation. Unlike Whittle, we cross-validate the
periodograms and pool those of nearby components. The fit runs in float32, since its draws are
random anyway.

Whittle (1953), "Estimation and information in stationary time series", Arkiv for Matematik 2(5).
Fevotte, Bertin and Durrieu (2009), "Nonnegative matrix factorization with the Itakura-Saito
    divergence: with application to music analysis", Neural Computation 21(3).
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.conditioning import condition_at_entries, conditional_mean_cg
from ..priors.gaussian import ShrinkageGaussian
from ..validation import Holdout
from .features import LinearEstimate, linear_estimate
from .power_spectra import Spectra, bin_weights
from .precision import INEXACT_MAX_ITER, MEAN_ERROR, Precision
from .seasonality import find_periods
from .spacetime_prior import Spacetime, interpolate_empty_rows

# The number of EM rounds before the sample weight is chosen,
_FIRST_ROUNDS = 3
# for each of its two candidates,
_TRIAL_ROUNDS = 2
# and at the end, on all readings.
_FINAL_ROUNDS = 3
#: The number of calls of `on_round` in a fit.
ROUNDS = _FIRST_ROUNDS + 2 * _TRIAL_ROUNDS + _FINAL_ROUNDS
# The principal components are those of (1 - s) G + s S, as in `priors/gaussian.py`. One candidate
# for s is the row-wise prior's, but at least _MIN_HIGH_WEIGHT. The other has the odds s / (1 - s)
# of the first over _ODDS_DIVISOR, but is at least _MIN_LOW_WEIGHT.
_MIN_HIGH_WEIGHT = 0.7
_ODDS_DIVISOR = 30
_MIN_LOW_WEIGHT = 0.25
# Component k pools its periodogram with others, under a Gaussian kernel of width _POOLING * k.
_POOLING = 0.15
# The number of folds of the frequencies in `_periodograms`.
_FOLDS = 4
# The numbers of multiplicative updates in an M-step, as a pair: (first round, later rounds).
_M_STEP_UPDATES = (30, 8)
# The error at which the solve for a draw stops, in standard deviations.
_DRAW_ERROR = 0.05


class _State(NamedTuple):
    """The spectra, the sample weight s of their components, and the latest draw of the tables."""

    spectra: Spectra
    sample_weight: float
    extension: Tensor


class WhittleEM:
    """A fit of `Spacetime` on top of a row-wise prior. Call `validate`, and then `finish`."""

    @torch.no_grad()
    def __init__(
        self,
        rows: ShrinkageGaussian,
        holdout: Holdout,
        periods: list[float] | None,
        generator: torch.Generator,
        on_round: Callable[[], object],
    ) -> None:
        """Start from the row-wise estimate. If `periods` is None, detect them in that estimate."""
        self.generator, self.on_round = generator, on_round
        self.z, self.train_mask = rows.standardised(holdout.y, holdout.train_mask)
        self.matrices = rows.matrices(self.z)
        flat = self.z.flatten(0, 1)
        rowwise = conditional_mean_cg(*self.matrices, flat, self.train_mask.flatten(0, 1), flat)[0]
        start = interpolate_empty_rows(rowwise.view_as(self.z), self.train_mask).float()
        periods = find_periods(start) if periods is None else periods
        spectra = Spectra(rows.num_nodes, start.shape[1], periods, self.z)
        self.prior, self.structured = Spacetime(rows, spectra), rows.model().float()
        self.state = _State(spectra, float(rows.sample_share), _periodic_extension(start, spectra))
        self.mean = self.state.extension

    @torch.no_grad()
    def validate(self, holdout: Holdout) -> LinearEstimate:
        """Fit to the training cells, choose the weights, and estimate the validation cells."""
        prior, high = self.prior, max(self.state.sample_weight, _MIN_HIGH_WEIGHT)
        low = max(high / (high + _ODDS_DIVISOR * (1 - high)), _MIN_LOW_WEIGHT)
        start = self.state._replace(sample_weight=_MIN_HIGH_WEIGHT)
        first = self._run_rounds(start, self.train_mask, _FIRST_ROUNDS, fresh=True)
        trials = []
        for sample_weight in (low, high):
            start = first._replace(sample_weight=sample_weight)
            state = self._run_rounds(start, self.train_mask, _TRIAL_ROUNDS)
            precision = Precision.of(state.spectra, self.train_mask, state.extension)
            mean = precision.solve_inexact(state.extension, MEAN_ERROR)
            tables = mean[..., : self.z.shape[1]].mT.to(self.z)
            values = prior.rows.unstandardised(tables, None).values
            # Square roots keep a few long outages, which say little about s, from deciding it.
            trials.append((float(holdout.residuals(values).abs().sqrt().mean()), state, mean))
        _, self.state, self.mean = min(trials, key=lambda trial: trial[0])
        prior.spectra = self.state.spectra

        linear = self.estimate(self.train_mask, holdout.val_mask)
        estimates = (
            prior.rows.unstandardised(x.to(self.z), None).values
            for x in (linear.rowwise, linear.joint)
        )
        among_readings = holdout.restricted(holdout.train_mask.any(-1, keepdim=True))
        joint_weight = among_readings.best_blend(*estimates) if len(among_readings) else 1
        prior.share.fill_(joint_weight)
        weight = torch.where(self.train_mask.any(-1, keepdim=True), joint_weight, 1.0)
        return linear._replace(values=torch.lerp(linear.rowwise, linear.joint, weight.float()))

    @torch.no_grad()
    def estimate(
        self,
        observed: Tensor,
        wanted: Tensor,
        z: Tensor | None = None,
        max_iter: int = INEXACT_MAX_ITER,
    ) -> LinearEstimate:
        """The linear estimate from these readings, with row variances at the wanted cells."""
        z = (self.z if z is None else z) * observed
        flat = (x.flatten(0, 1) for x in (z, observed, wanted))
        rowwise, variance = (
            x.view_as(z).float() for x in condition_at_entries(*self.matrices, *flat)
        )
        precision = Precision.of(self.prior.spectra, observed, rowwise)
        # Warm-start from the fit's estimate, except at hidden readings, which would leak into it.
        start = torch.where(
            observed | self.train_mask,
            interpolate_empty_rows(rowwise, observed),
            self.mean[..., : z.shape[1]].mT,
        )
        start = torch.cat([start.mT, self.mean[..., z.shape[1] :]], -1)
        matrices = self.matrices[0].float(), self.matrices[1].float()
        extension = precision.solve_inexact(start, MEAN_ERROR, max_iter=max_iter)
        joint_weight = self.prior.share.float()
        return linear_estimate(
            precision, extension, observed, (rowwise, variance), matrices, joint_weight
        )

    @torch.no_grad()
    def finish(self, y: Tensor, observed: Tensor) -> Spacetime:
        """Refit on all readings. Call it after `GaussianEM.finish` of the row-wise prior."""
        z, observed = self.prior.rows.standardised(y, observed)
        extension, rows = self.state.extension.clone(), z.shape[1]
        extension[..., :rows] = torch.where(observed.mT, z.mT, extension[..., :rows])
        self.structured = self.prior.rows.model().float()
        precision = Precision.of(self.state.spectra, observed, extension)
        draw = precision.solve_inexact(extension, _DRAW_ERROR, self.generator)
        state = self._run_rounds(self.state._replace(extension=draw), observed, _FINAL_ROUNDS)
        self.prior.spectra = state.spectra
        return self.prior.requires_grad_(False)

    def _run_rounds(
        self, state: _State, observed: Tensor, count: int, fresh: bool = False
    ) -> _State:
        spectra = copy.deepcopy(state.spectra)
        sample_weight, extension = state.sample_weight, state.extension
        precision = None if fresh else Precision.of(spectra, observed, extension)
        for _ in range(count):
            x = extension if precision is None else precision.without_trend(extension, spectra.span)
            self._m_step(spectra, x, sample_weight, precision is None)
            precision = Precision.of(spectra, observed, extension)
            extension = precision.solve_inexact(extension, _DRAW_ERROR, self.generator)
            self.on_round()
        return _State(spectra, sample_weight, extension)

    def _m_step(self, spectra: Spectra, x: Tensor, sample_weight: float, fresh: bool) -> None:
        basis, power = self._periodograms(x, sample_weight)
        fractions = bin_weights(x.shape[-1], x)
        shapes = spectra.shapes(spectra.span, x.device).float()
        # The means were subtracted, so the bin at frequency 0 understates the variance of levels.
        power[:, 0] = torch.maximum(power[:, 0], power[:, 1])
        variances = (power @ fractions)[:, None].clamp_min(1e-12)
        rank = torch.arange(len(basis), device=x.device)
        pool = torch.exp(-0.5 * ((rank[:, None] - rank) / (_POOLING * rank[:, None] + 1e-3)) ** 2)
        pool = pool / pool.sum(-1, keepdim=True)
        power, variances = pool @ (power / variances), pool @ variances

        # Multiplicative updates cannot move a weight away from zero, so keep all of them positive.
        weights = spectra.weights.float()
        weights, weighted = weights / weights.sum(-1, keepdim=True) + 1e-8, (shapes * fractions).mT
        first_updates, later_updates = _M_STEP_UPDATES
        for _ in range(first_updates if fresh else later_updates):
            inverse_psd = 1 / (weights @ shapes + 1e-7)
            weights = (
                weights * ((power * inverse_psd.square()) @ weighted) / (inverse_psd @ weighted)
            )
            weights = weights.clamp_min(1e-12)
        spectra.basis.copy_(basis)
        spectra.weights.copy_(weights * variances.clamp_min(1e-7 * variances.max()))

    def _periodograms(self, x: Tensor, sample_weight: float) -> tuple[Tensor, Tensor]:
        """The principal components, largest first, and the periodogram of each.

        Principal components overfit their data: the last ones seem to have no variance at all. So
        each fold of the frequencies is measured along the components of the other folds.
        """
        fractions = bin_weights(x.shape[-1], x)
        fourier = torch.view_as_real(torch.fft.rfft(x, norm="ortho")).permute(1, 2, 0, 3).flatten(2)
        order = torch.randperm(len(fractions), generator=self.generator, device="cpu").to(x.device)
        folds, sums = order.tensor_split(_FOLDS), []
        for fold in folds:
            part = (fourier[:, fold] * fractions[fold, None].sqrt()).flatten(1)
            sums.append(part @ part.mT / len(x))

        def components(sample: Tensor) -> Tensor:
            shrunk = torch.lerp(self.structured, sample, sample_weight)
            return torch.linalg.eigh(shrunk.double()).eigenvectors.flip(-1)

        total, power = torch.stack(sums).sum(0), x.new_empty(fourier.shape[:2])
        for fold, own in zip(folds, sums, strict=True):
            others = components((total - own) / (1 - fractions[fold].sum())).float()
            parts = (others.mT @ fourier[:, fold].flatten(1)).view(len(total), len(fold), -1)
            power[:, fold] = parts.square().sum(-1) / len(x)
        return components(total), power


def _periodic_extension(tables: Tensor, spectra: Spectra) -> Tensor:
    """Extend tables periodically, cross-fading from their last season to their first in the pad."""
    rows = tables.shape[1]
    length, period = spectra.embedding_length(rows), round(max(spectra.periods, default=1))
    t = torch.arange(rows, length, device=tables.device)
    last, first = tables[:, rows - 1 - (rows - 1 - t) % period], tables[:, (t - length) % period]
    fade = ((t - rows + 1) / (length - rows + 1)).to(tables)[:, None]
    return torch.cat([tables, torch.lerp(last, first, fade)], 1).mT.contiguous()
