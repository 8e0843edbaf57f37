"""Fit the learned prior to rows with gaps: expectation-maximisation, with autograd inside."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.conditioning import condition
from .harmonic import Harmonic
from .holdout import Holdout
from .learned import FREEDOM, Learned, blend, row_scale
from .prior import Estimate

_FOLDS = 4
_SHARES = (0.0, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
# Rounds of one expectation step and so many gradient steps, for each stage of the fit.
_EDGES, _ANGLES, _FINAL = (6, 8), (2, 15), (3, 5)
ROUNDS = _EDGES[0] + _ANGLES[0] + _FINAL[0] + 1


class _Moments(NamedTuple):
    """Weighted sums over some standardised rows: of 1, of x and of x x^T."""

    weight: Tensor
    first: Tensor
    second: Tensor


class Learner:
    """Holds a fit in progress. `tick` is called after each of ROUNDS rounds."""

    def __init__(
        self, harmonic: Harmonic, temporal: bool, generator: torch.Generator, tick: Callable[[], object]
    ) -> None:
        self.prior, self.harmonic = Learned(harmonic.graph, temporal), harmonic
        self.generator, self.tick = generator, tick
        self.interpolated = False

    def validate(self, holdout: Holdout) -> Estimate:
        """Fit to the cells that are kept, choose the settings, and estimate the held-out cells."""
        prior, y, kept = self.prior, holdout.y, holdout.kept
        self._start(y, kept)
        self._rounds(y, kept, *_EDGES, rate=0.2)
        # Eigenvectors swap and flip while the weights move, so the angles come after them.
        prior.model.frame.basis.requires_grad_(False)
        self.interpolated = True
        self._rounds(y, kept, *_ANGLES, rate=0.08)
        with torch.no_grad():
            estimate = self._choose_share(holdout)
            if prior.dynamics is not None:
                estimate = self._add_dynamics(holdout, estimate)
        self.tick()
        return estimate

    def finish(self, y: Tensor, observed: Tensor) -> Learned:
        """Take in the held-out cells too."""
        self._rounds(y, observed, *_FINAL, rate=0.03)
        if self.prior.dynamics is not None and self.prior.dynamics.share > 0:
            with torch.no_grad():
                self._fit_dynamics(y, observed, 2)
        self.prior.zero_grad()
        return self.prior.requires_grad_(False)

    @torch.no_grad()
    def _start(self, y: Tensor, observed: Tensor) -> None:
        """Take means and scales from each node's readings, or else from its neighbours'."""
        count = observed.sum((0, 1))
        means = y.sum((0, 1)) / count.clamp_min(1)
        spread = ((y - means) * observed).norm(dim=(0, 1)) / (count - 1).clamp_min(1).sqrt()
        varies = spread > 1e-13 * means.abs()
        logs = torch.where(varies, spread, 1).log()
        usual = logs[varies].median() if varies.any() else logs.sum()
        logs = self.harmonic((logs - usual) * varies, varies).values
        logs = usual + torch.where(varies, count / (count + 2), 1) * logs
        self.prior.scales = logs.exp() * (varies | (count < 5))

        guessed = self.harmonic(means, count > 0, variance=True)
        assert guessed.variance is not None
        self.prior.means.copy_(guessed.values)
        self.prior.doubt = guessed.variance.nan_to_num(posinf=0)
        self.prior.sample = self.prior.model(False)

    def _rounds(self, y: Tensor, observed: Tensor, rounds: int, steps: int, rate: float) -> None:
        prior, count = self.prior, int(observed.any(-1).sum())
        optimiser = torch.optim.Adam(prior.model.parameters(), rate, betas=(0.8, 0.95))
        for i in range(rounds):
            with torch.no_grad():
                shift, prior.sample = _pooled(self._expect(y, observed))
                prior.means.add_(shift * prior.scales * observed.any(0).any(0))
            for j in range(steps):
                progress = (i * steps + j) / (rounds * steps)
                optimiser.param_groups[0]["lr"] = rate * min(1, 2 * (1 - progress))
                optimiser.zero_grad()
                prior.model.loss(prior.sample, count, self.interpolated).backward()
                optimiser.step()
            self.tick()

    def _covariance(self) -> tuple[Tensor, Tensor]:
        prior = self.prior
        return blend(prior.model(self.interpolated), prior.sample, prior.sample_share)

    def _expect(self, y: Tensor, observed: Tensor) -> list[_Moments]:
        """The expected moments of each fold of consecutive rows. Rough rows weigh less."""
        matrices, folds = self._covariance(), []
        z, observed = (x.flatten(0, 1) for x in self.prior.standardised(y, observed))
        for rows, seen in zip(z.tensor_split(_FOLDS), observed.tensor_split(_FOLDS), strict=True):
            rows, seen = rows[seen.any(-1)], seen[seen.any(-1)]
            x, length, _, doubt = condition(*matrices, rows, seen, total=True)
            weight = (FREEDOM + seen.sum(-1, keepdim=True)) / (FREEDOM + length)
            folds.append(_Moments(weight.sum(), (weight * x).sum(0), (weight * x).mT @ x + doubt))
        return folds

    def _choose_share(self, holdout: Holdout) -> Estimate:
        """Find the sample covariance's best share, estimating each fold from the other folds."""
        prior, structured = self.prior, self.prior.model()
        folds = self._expect(holdout.y, holdout.kept)
        others = [_pooled(folds[:f] + folds[f + 1 :]) for f in range(_FOLDS)]
        z, kept = (x.flatten(0, 1) for x in prior.standardised(holdout.y, holdout.kept))
        parts = torch.arange(len(z), device=z.device).tensor_split(_FOLDS)
        parts = tuple(rows[holdout.held.flatten(0, 1)[rows].any(-1)] for rows in parts)

        def estimate(share: float, variance: bool) -> Estimate:
            x, spread = z.clone(), torch.zeros_like(z)
            for rows, (shift, sample) in zip(parts, others, strict=True):
                centred = (z[rows] - shift) * kept[rows]
                found = condition(*blend(structured, sample, share), centred, kept[rows], variance)
                x[rows] = found.mean + shift
                if found.variance is not None:
                    spread[rows] = found.variance * row_scale(structured, found.mean, kept[rows])
            return prior.restored(x.view_as(holdout.y), spread.view_as(holdout.y))

        best, least = 0.0, torch.inf
        for share in _SHARES:  # the error has one minimum
            if (error := holdout.error(estimate(share, False).values)) >= least:
                break
            best, least = share, error
        prior.sample_share.fill_(best)
        return estimate(best, True)

    def _add_dynamics(self, holdout: Holdout, alone: Estimate) -> Estimate:
        """Use the neighbouring rows as far as that helps on the held-out cells."""
        prior, y, kept = self.prior, holdout.y, holdout.kept
        assert prior.dynamics is not None
        self._fit_dynamics(y, kept, 4)
        ends = []
        for share in (0.0, 1.0):
            prior.dynamics.share.fill_(share)
            ends.append(prior(y, kept).values)
        prior.dynamics.share.fill_(holdout.best_mixture(*ends))
        return prior(y, kept, variance=True) if prior.dynamics.share > 0 else alone

    def _fit_dynamics(self, y: Tensor, observed: Tensor, rounds: int) -> None:
        """Alternate between drawing the gaps' values and fitting to the completed table."""
        dynamics, (covariance, precision) = self.prior.dynamics, self._covariance()
        assert dynamics is not None
        z, observed = self.prior.standardised(y, observed)
        x = condition(covariance, precision, z.flatten(0, 1), observed.flatten(0, 1)).mean.view_as(z)
        if not dynamics.taps.any():
            dynamics.fit(x, covariance)
        for _ in range(rounds):
            x = dynamics.smooth(x, observed, 1e-3, self.generator)
            dynamics.fit(x, covariance)


def _pooled(folds: list[_Moments]) -> tuple[Tensor, Tensor]:
    """The mean and covariance of some folds together."""
    weight, first, second = (torch.stack(sums).sum(0) for sums in zip(*folds, strict=True))
    weight = weight.clamp_min(1e-9)
    mean = first / weight
    return mean, (second + second.mT) / (2 * weight) - mean[:, None] * mean
