"""An Ornstein-Uhlenbeck bridge in time, which fills the rows that have no reading.

Each node is a process that reverts to its mean mu at the rate r per row. For a cell a rows after
the known value x_0, and b rows before the known value x_1, the conditional mean is

    x = mu + (sinh(r b) (x_0 - mu) + sinh(r a) (x_1 - mu)) / sinh(r (a + b)).

As r tends to 0 this becomes linear interpolation. The variance is not that process's, but a
Brownian bridge's, drift * a b / (a + b), capped at twice the node's variance.

Uhlenbeck and Ornstein (1930), "On the theory of the Brownian motion", Physical Review 36(5).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, nn

from ..._tensors import cast, safe_divide
from ...storage import kinds
from ...storage.storable import Storable
from .prior import Z_90, Estimate

# The candidates for r. The first gives linear interpolation.
_RATES = (1e-12, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 30.0)
# The candidates for the weight of the bridge in its blend with the prior's estimate.
_BLEND_WEIGHTS = (1.0, 0.75, 0.5, 0.25, 0.0)
# A candidate replaces the default rate only if the ratio of their mean squared errors is below
# this. The margin is wide because the errors within one outage are correlated.
_MAX_MSE_RATIO = 0.9
# Linear interpolation is the default unless the autocorrelation at a lag of a third of the longest
# outage is below this.
_MIN_AUTOCORRELATION = 0.2
# The fraction of the rows that each trial hides.
_HIDDEN_FRACTION = 0.12
# A smaller table gets several trials, to steady the choice. A table with four times this number of
# cells is tried on only some of its sequences.
_TRIAL_CELLS = 100_000
_MAX_TRIALS = 4

#: Fills tables (y, observed), and flags the informed cells: those predicted from their own row.
RowFill = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class OUBridge(Storable, stored_as="Bridge"):
    """The bridge, node by node, between the nearest cells that were predicted from readings."""

    stores: ClassVar = {
        # The rate r of mean reversion, per row.
        "rate": kinds.Floats(""),
        # The weight of the bridge in its blend with the prior's estimate.
        "share": kinds.Floats(""),
        # Each node's diffusion coefficient: the variance that it gains per row.
        "drift": kinds.Floats("N"),
    }

    rate: Tensor
    share: Tensor
    drift: Tensor

    def __init__(self, size: int, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("rate", like.new_tensor(_RATES[0]))
        self.register_buffer("share", like.new_ones(()))
        self.register_buffer("drift", like.new_full((size,), math.inf))

    def forward(
        self, estimate: Estimate, informed: Tensor, means: Tensor, variances: Tensor
    ) -> Estimate:
        """Replace the cells that are not informed, in tables of shape (sequences, rows, N)."""
        x, variance = estimate
        nearest = NearestObserved(informed, x)
        bridge_mean, share = nearest.bridge_mean(x, means, cast(self.rate, x)), cast(self.share, x)
        x = torch.where(nearest.bridgeable, torch.lerp(x.nan_to_num(), bridge_mean, share), x)
        if variance is not None:  # the cap is the variance of x - x' for independent rows
            ceiling = (2 * variances).nan_to_num(math.inf, math.inf)
            grown = (cast(self.drift, x) * nearest.brownian_variance).minimum(ceiling)
            variance = torch.where(nearest.bridgeable, grown, variance)
        return Estimate(x, variance)

    @torch.no_grad()
    def fit(
        self, y: Tensor, observed: Tensor, means: Tensor, fill: RowFill, generator: torch.Generator
    ) -> float:
        """Choose `rate` and `share` on simulated outages, calibrate `drift`, return the RMSE."""
        self.drift, default_rate = _diffusion_rates(y, observed), _default_rate(y, observed, means)
        self.rate.fill_(_RATES[default_rate])
        y, observed = (x[:: y.numel() // (4 * _TRIAL_CELLS) + 1] for x in (y, observed))
        trials = []
        for _ in range(min(max(_TRIAL_CELLS // y.numel(), 1), _MAX_TRIALS)):
            train_mask = observed & ~_random_outages(observed.any(-1), generator)[..., None]
            x, informed = fill(y * train_mask, train_mask)
            nearest = NearestObserved(informed, x)
            val_mask = observed & nearest.bridgeable
            bridge_mean = [
                nearest.bridge_mean(x, means, y.new_tensor(rate))[val_mask] for rate in _RATES
            ]
            variances = (self.drift * nearest.brownian_variance)[val_mask]
            trials.append(torch.stack([y[val_mask], x[val_mask], variances, *bridge_mean]))
        truth, prior, variances, *bridge_mean = torch.cat(trials, 1)
        if not len(truth):
            return math.nan

        def residuals(choice: tuple[int, float]) -> Tensor:
            return torch.lerp(prior, bridge_mean[choice[0]], choice[1]) - truth

        choices = list(itertools.product(range(len(_RATES)), _BLEND_WEIGHTS))
        errors = [float(residuals(choice).square().mean()) for choice in choices]
        default = choices.index((default_rate, 1.0))
        is_better = min(errors) < _MAX_MSE_RATIO * errors[default]
        best = errors.index(min(errors)) if is_better else default
        # Linear interpolation is at its worst beyond a table's ends. Those few cells must not
        # decide the choice, so the winner may not have a larger median error.
        if residuals(choices[best]).abs().median() > residuals(choices[default]).abs().median():
            best = default
        self.rate.fill_(_RATES[choices[best][0]])
        self.share.fill_(choices[best][1])
        scores = safe_divide(residuals(choices[best]).square(), variances).sort().values
        self.drift = (self.drift * scores[int(0.9 * len(scores))] / Z_90**2).nan_to_num(math.inf)
        return math.sqrt(errors[best])


class NearestObserved:
    """The nearest known rows before and after each cell of tables (sequences, rows, N).

    Attributes:
        before: The last known row up to the cell's own, or -1.
        after: The first known row from the cell's own on, or `rows`.
        since: a, the distance to `before`: at least 1, and infinite if there is no such row.
        until: b, the distance to `after`, likewise.
        bridgeable: True at the unknown cells whose node is known somewhere in the sequence.
    """

    def __init__(self, known: Tensor, like: Tensor) -> None:
        rows = known.shape[1]
        row = torch.arange(rows, device=known.device)[:, None]
        self.before = torch.where(known, row, -1).cummax(1).values
        self.after = torch.where(known, row, rows).flip(1).cummin(1).values.flip(1)
        self.since = (
            (row - self.before).clamp_min(1).to(like).masked_fill(self.before < 0, math.inf)
        )
        self.until = (
            (self.after - row).clamp_min(1).to(like).masked_fill(self.after == rows, math.inf)
        )
        self.bridgeable = ~known & known.any(1, keepdim=True)

    @property
    def brownian_variance(self) -> Tensor:
        """a b / (a + b), to which a Brownian bridge's variance is proportional."""
        return 1 / (1 / self.since + 1 / self.until)

    def bridge_mean(self, x: Tensor, means: Tensor, rate: Tensor) -> Tensor:
        """The bridge's mean at every cell that is not known."""
        a, b, means = rate * self.since, rate * self.until, means.nan_to_num()
        centred, denominator = x.nan_to_num() - means, torch.expm1(-2 * (a + b))
        first = centred.gather(1, self.before.clamp_min(0)) * (-a).exp() * torch.expm1(-2 * b)
        last = centred.gather(1, self.after.clamp_max(x.shape[1] - 1))
        return means + (first + last * (-b).exp() * torch.expm1(-2 * a)) / denominator


def interpolate_linear(x: Tensor, known: Tensor) -> Tensor:
    """Interpolate each node's known cells linearly in time, and hold them beyond the ends."""
    nearest = NearestObserved(known, x)
    return torch.where(
        nearest.bridgeable, nearest.bridge_mean(x, x.new_zeros(()), x.new_full((), _RATES[0])), x
    )


def _diffusion_rates(y: Tensor, observed: Tensor) -> Tensor:
    """Each node's mean squared step per row, from one reading to its next."""
    before = NearestObserved(observed, y).before[:, :-1]
    pairs, row = observed[:, 1:] & (before >= 0), torch.arange(1, y.shape[1], device=y.device)
    steps = (y[:, 1:] - y.gather(1, before.clamp_min(0))).square() / (row[:, None] - before)
    own = (steps * pairs).sum((0, 1)) / pairs.sum((0, 1))
    return torch.where(own.isnan(), own.nanmean(), own).nan_to_num(math.inf)


def _default_rate(y: Tensor, observed: Tensor, means: Tensor) -> int:
    """The index in _RATES of the rate to use unless the simulated outages clearly favour another.

    It is 0, for linear interpolation. But if the readings decorrelate within the longest outage, a
    line would carry its end values too far. The rate nearest to -log(rho(1)) is then taken, where
    rho is the autocorrelation.
    """
    centred = (y - means.nan_to_num()) * observed

    def autocorrelation(lag: int) -> float:
        pairs = observed[:, lag:] & observed[:, :-lag]
        first, second = centred[:, lag:] * pairs, centred[:, :-lag] * pairs
        return float((first * second).sum() / (first.norm() * second.norm()))

    lengths = _outage_lengths(observed.any(-1))
    lag = int(lengths.max()) // 3 if len(lengths) else 0
    if (
        lag < 2
        or not autocorrelation(lag) < _MIN_AUTOCORRELATION
        or not (close := autocorrelation(1)) > -1
    ):
        return 0
    rate = -math.log(min(max(close, 1e-9), 0.999))
    return min(range(1, len(_RATES)), key=lambda i: abs(math.log(_RATES[i] / rate)))


def _outage_lengths(has_reading: Tensor) -> Tensor:
    """The length of each run of rows without a reading, on the CPU."""
    edges = nn.functional.pad(~has_reading, (1, 1)).flatten().int().diff().nonzero()[:, 0].cpu()
    return edges[1::2] - edges[::2]


def _random_outages(has_reading: Tensor, generator: torch.Generator) -> Tensor:
    """Flag runs of rows at random, as long as the table's own outages, or else 1 to 3 rows long."""
    sequences, rows = has_reading.shape
    lengths = _outage_lengths(has_reading)
    lengths = lengths if len(lengths) else torch.arange(1, 4, device="cpu")
    lengths = lengths.clamp_max(max(rows // 8, 1))
    count = math.ceil(_HIDDEN_FRACTION * sequences * rows / float(lengths.double().mean()))
    pick, start = (
        torch.randint(high, (count,), generator=generator, device="cpu")
        for high in (len(lengths), sequences * rows)
    )
    stop = start.new_zeros(sequences * rows).scatter_reduce(0, start, start + lengths[pick], "amax")
    hidden = stop.cummax(0).values > torch.arange(len(stop), device="cpu")
    return hidden.view(sequences, rows).to(has_reading.device)
