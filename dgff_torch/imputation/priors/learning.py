"""Fit the learned prior to rows with gaps: expectation-maximisation, with autograd inside.

Standardised rows have the covariance C = (1 - share) G + share S, where G is the graph covariance
and S the sample covariance. One round is

    expect:    complete each row under C, and take S from the completed rows
    maximise:  a few Adam steps on log det G + trace(G^-1 S), and the penalties on G's parameters

The fit has three stages of such rounds: for the edge weights, for the angles of the intermediate
vectors, and a last one on all cells. After each of the first two, held-out cells choose the share.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.linear.conditioning import condition
from .bridge import straight
from .harmonic import Harmonic
from .holdout import Holdout
from .learned import FREEDOM, Learned, blend, row_scale
from .prior import Estimate


class _Stage(NamedTuple):
    """Rounds of one expectation step and so many gradient steps, from this learning rate down."""

    rounds: int
    steps: int
    rate: float


# More rounds and steps fit closer, in proportionate time. Each stage starts nearer to its optimum
# than the one before, and so takes a lower rate.
_EDGES, _ANGLES, _FINAL = _Stage(5, 9, 0.2), _Stage(2, 12, 0.08), _Stage(3, 3, 0.03)
ROUNDS = _EDGES.rounds + _ANGLES.rounds + _FINAL.rounds + 1
# Adam's memory is short, as a stage is: noisier steps, but they follow a target that moves.
_BETAS = (0.8, 0.95)

# With more folds each is judged by a sample more like the final one, at a factorisation each.
_FOLDS = 4
# The shares to choose from, about evenly spaced in log odds. A finer grid takes more trials.
_SHARES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998, 0.9997)
# The share is chosen on three folds and most of the cells. All of them can bear these higher odds,
# though too high a factor would trust the sample's noise.
_BOLDER = 2.5

# Rows times the cube of the size of their factorisations: about half a second's work. Beyond it
# rows are skipped, which trades noise for time, but never down to fewer than _LEAST_ROWS.
_AFFORDABLE, _LEAST_ROWS = 3e9, 50

# A node's readings are equal if their spread is within this share of their mean: mere rounding.
_ROUNDING = 1e-13
# So many equal readings make a node a constant. Fewer would freeze nodes that agree by chance.
_CONSTANT_FROM = 5
# The usual scale counts as so many readings of each node: steadier scales against less own ones.
_PRIOR_READINGS = 2

# Rounds of drawing and fitting for the dynamics, from scratch and in the last stage. Each forgets
# more of the first completion, at the cost of a solve over the whole table.
_FIRST_DRAWS, _FINAL_DRAWS = 4, 2
# A draw is random anyway, so a tighter solve would cost steps and add little.
_DRAW_TOL = 1e-3


class _Moments(NamedTuple):
    """Weighted sums over some standardised rows: of 1, of x and of x x^T."""

    weight: Tensor
    first: Tensor
    second: Tensor

    def about(self, origin: Tensor) -> _Moments:
        """The same sums for x - origin."""
        first = self.first - self.weight * origin
        second = self.second - self.first[:, None] * origin - origin[:, None] * first
        return _Moments(self.weight, first, second)


class Learner:
    """Holds a fit in progress. `tick` is called after each of ROUNDS rounds."""

    def __init__(
        self,
        harmonic: Harmonic,
        temporal: bool,
        generator: torch.Generator,
        tick: Callable[[], object],
    ) -> None:
        self.prior, self.harmonic = Learned(harmonic.graph, temporal), harmonic
        self.generator, self.tick = generator, tick
        self.interpolated = False
        self.folds: list[_Moments] = []

    def validate(self, holdout: Holdout) -> Estimate:
        """Fit to the cells that are kept, choose the settings, and estimate the held-out cells."""
        prior, y, kept = self.prior, holdout.y, holdout.kept
        self._start(y, kept)
        self._rounds(y, kept, _EDGES)
        self._choose_share(holdout)
        # Eigenvectors swap and flip while the weights move, so the angles come after them.
        prior.model.frame.basis.requires_grad_(False)
        self.interpolated = True
        self._rounds(y, kept, _ANGLES)
        self._choose_share(holdout)
        share = float(prior.sample_share)
        estimate = self._out_of_fold(holdout, len(holdout.rows), share, variance=True)
        if prior.dynamics is not None:
            estimate = self._add_dynamics(holdout, estimate)
        self.tick()
        return estimate

    def finish(self, y: Tensor, observed: Tensor) -> Learned:
        """Take in the held-out cells too, with the odds share / (1 - share) raised by _BOLDER."""
        share = self.prior.sample_share
        share.copy_(_BOLDER * share / (_BOLDER * share + 1 - share))
        self._rounds(y, observed, _FINAL)
        if self.prior.dynamics is not None and self.prior.dynamics.share > 0:
            self._fit_dynamics(y, observed, _FINAL_DRAWS)
        self.prior.zero_grad()
        return self.prior.requires_grad_(False)

    @torch.no_grad()
    def _start(self, y: Tensor, observed: Tensor) -> None:
        """Take means and scales from each node's readings, or else from its neighbours'."""
        count = observed.sum((0, 1))
        means = y.sum((0, 1)) / count.clamp_min(1)
        spread = ((y - means) * observed).norm(dim=(0, 1)) / (count - 1).clamp_min(1).sqrt()
        self.prior.scales = self._scales(means, spread, count)

        guessed = self.harmonic(means, count > 0, variance=True)
        assert guessed.variance is not None
        self.prior.means.copy_(guessed.values)
        self.prior.doubt = guessed.variance.nan_to_num(posinf=0)
        self.prior.sample = self.prior.model(False)

    def _scales(self, means: Tensor, spread: Tensor, count: Tensor) -> Tensor:
        """Shrink each node's log spread towards the median, by n / (n + _PRIOR_READINGS).

        A node without a spread takes its neighbours', unless it has proved constant: then zero.
        """
        varies = spread > _ROUNDING * means.abs()
        logs = torch.where(varies, spread, 1).log()
        usual = logs[varies].median() if varies.any() else logs.sum()
        offsets = self.harmonic((logs - usual) * varies, varies).values
        trust = torch.where(varies, count / (count + _PRIOR_READINGS), 1)
        return (usual + trust * offsets).exp() * (varies | (count < _CONSTANT_FROM))

    def _rounds(self, y: Tensor, observed: Tensor, stage: _Stage) -> None:
        """Run a stage. Its learning rate holds for the first half, then falls linearly to zero."""
        prior, count = self.prior, int(observed.any(-1).sum())
        optimiser = torch.optim.Adam(prior.model.parameters(), stage.rate, betas=_BETAS)
        for i in range(stage.rounds):
            self._update_sample(y, observed)
            for j in range(stage.steps):
                progress = (i * stage.steps + j) / (stage.rounds * stage.steps)
                optimiser.param_groups[0]["lr"] = stage.rate * min(1, 2 * (1 - progress))
                optimiser.zero_grad()
                prior.model.loss(prior.sample, count, self.interpolated).backward()
                optimiser.step()
            self.tick()

    @torch.no_grad()
    def _update_sample(self, y: Tensor, observed: Tensor) -> None:
        """Take S and the observed nodes' means from the completed rows, and centre the folds."""
        prior, folds = self.prior, self._expect(y, observed)
        shift, prior.sample = _pooled(folds)
        shift = shift * observed.any(0).any(0)
        prior.means.add_(shift * prior.scales)
        self.folds = [fold.about(shift) for fold in folds]

    def _covariance(self) -> tuple[Tensor, Tensor]:
        """C and its inverse."""
        prior = self.prior
        return blend(prior.model(self.interpolated), prior.sample, prior.sample_share)

    def _expect(self, y: Tensor, observed: Tensor) -> list[_Moments]:
        """The expected moments of each fold of consecutive rows. Rough rows weigh less.

        A row with m readings, completed to x with squared Mahalanobis length d, adds w, w x and
        w x x^T + Cov(x | readings), where w = (FREEDOM + 2 m) / (FREEDOM + m + d).
        """
        matrices, folds = self._covariance(), []
        z, observed = (x.flatten(0, 1) for x in self.prior.standardised(y, observed))
        fold = torch.arange(len(z), device=z.device) * _FOLDS // len(z)
        for f in range(_FOLDS):
            rows = (fold == f) & observed.any(-1)
            seen = observed[rows]
            x, length, doubt = _completed(matrices, z[rows], seen)
            # A Student-t's weights, tempered: at full strength they slow the iteration down.
            count = seen.sum(-1, keepdim=True)
            weight = (FREEDOM + 2 * count) / (FREEDOM + count + length)
            folds.append(_Moments(weight.sum(), (weight * x).sum(0), (weight * x).mT @ x + doubt))
        return folds

    @torch.no_grad()
    def _choose_share(self, holdout: Holdout) -> None:
        """Walk downhill to the sample covariance's best share: the error has one minimum."""
        kept = holdout.kept.flatten(0, 1)
        few = holdout.thinned(max(len(kept) // _stride(kept), 1))

        @functools.cache
        def error(i: int) -> float:
            return few.error(self._out_of_fold(few, len(kept), _SHARES[i], variance=False).values)

        i = _SHARES.index(float(self.prior.sample_share))
        for step in (1, -1):
            while 0 <= i + step < len(_SHARES) and error(i + step) < error(i):
                i += step
        self.prior.sample_share.fill_(_SHARES[i])

    @torch.no_grad()
    def _out_of_fold(self, holdout: Holdout, length: int, share: float, variance: bool) -> Estimate:
        """Fill rows of a table of this length, each with the sample covariance of other folds."""
        structured = self.prior.model(self.interpolated)
        z, kept = (x.flatten(0, 1) for x in self.prior.standardised(holdout.y, holdout.kept))
        x, spread = z.clone(), torch.zeros_like(z)
        for f in range(_FOLDS):
            rows = (holdout.rows * _FOLDS // length == f).nonzero()[:, 0]
            shift, sample = _pooled(self.folds[:f] + self.folds[f + 1 :])
            centred = (z[rows] - shift) * kept[rows]
            found = condition(*blend(structured, sample, share), centred, kept[rows], variance)
            x[rows] = found.mean + shift
            if found.variance is not None:
                spread[rows] = found.variance * row_scale(structured, found.mean, kept[rows])
        return self.prior.restored(x.view_as(holdout.y), spread.view_as(holdout.y))

    @torch.no_grad()
    def _add_dynamics(self, holdout: Holdout, alone: Estimate) -> Estimate:
        """Use the neighbouring rows as far as that helps on the held-out cells.

        The estimate is linear in the dynamics' share, so its two ends give the best share.
        """
        prior, y, kept = self.prior, holdout.y, holdout.kept
        assert prior.dynamics is not None
        self._fit_dynamics(y, kept, _FIRST_DRAWS)
        ends = []
        for share in (0.0, 1.0):
            prior.dynamics.share.fill_(share)
            ends.append(prior(y, kept).values)
        prior.dynamics.share.fill_(holdout.best_mixture(*ends))
        return prior(y, kept, variance=True) if prior.dynamics.share > 0 else alone

    @torch.no_grad()
    def _fit_dynamics(self, y: Tensor, observed: Tensor, rounds: int) -> None:
        """Alternate between drawing the gaps' values and fitting to the completed table."""
        dynamics, (covariance, precision) = self.prior.dynamics, self._covariance()
        assert dynamics is not None
        z, observed = self.prior.standardised(y, observed)
        alone = condition(covariance, precision, z.flatten(0, 1), observed.flatten(0, 1))
        x = alone.mean.view_as(z)
        # Left at their means, empty rows would teach that no row resembles the one before it.
        x = straight(x, observed.any(-1, keepdim=True).expand_as(x))
        if not dynamics.taps.any():
            dynamics.fit(x, covariance)
        for _ in range(rounds):
            x = dynamics.smooth(x, observed, _DRAW_TOL, self.generator)
            dynamics.fit(x, covariance)


def _stride(observed: Tensor) -> int:
    """Every how many rows to take, where some of them will do and all would be slow."""
    width = min(int(observed.sum()), int((~observed).sum())) / max(len(observed), 1)
    return max(min(int(len(observed) * width**3 / _AFFORDABLE), len(observed) // _LEAST_ROWS), 1)


def _completed(
    matrices: tuple[Tensor, Tensor], z: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Conditional means, squared Mahalanobis lengths, and the sum of conditional covariances."""
    stride = _stride(observed)
    x, length, _, doubt = condition(*matrices, z[::stride], observed[::stride], total=True)
    assert doubt is not None
    if stride > 1:  # scale the sum up by how often each node is missing in all rows
        x, length, _, _ = condition(*matrices, z, observed)
        factor = ((~observed).sum(0) / (~observed[::stride]).sum(0).clamp_min(1)).sqrt().to(z)
        doubt = doubt * factor * factor[:, None]
    return x, length, doubt


def _pooled(folds: list[_Moments]) -> tuple[Tensor, Tensor]:
    """The mean and covariance of some folds together: E[x] and E[x x^T] - E[x] E[x]^T."""
    weight, first, second = (torch.stack(sums).sum(0) for sums in zip(*folds, strict=True))
    weight = weight.clamp_min(1e-9)
    mean = first / weight
    return mean, (second + second.mT) / (2 * weight) - mean[:, None] * mean
