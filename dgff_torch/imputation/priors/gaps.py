"""Hide readings as real gaps hide them, and compare the errors of filling them in."""

from __future__ import annotations

import torch
from torch import Tensor

# A row is part of an outage if it lacks this share of the readings that a usual row has.
_OUTAGE = 0.6


def draw(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    """Uniform numbers that are the same on every device."""
    return torch.rand(shape, generator=generator, device="cpu").to(like.device)


def imitated(
    observed: Tensor, share: float, generator: torch.Generator, elsewhere: bool = False
) -> Tensor:
    """At most about this share of the readings of tables (sequences, rows, N), under their gaps.

    The gaps are moved by half a table, or else by any time and to other nodes. They are thinned by
    whole runs, and outages as wholes, so that what stays is as hard to fill as the real thing.
    """
    rows, size = observed.shape[1:]
    gaps = (~observed).roll(rows // 2, 1)
    if elsewhere:
        shift = int(draw((), generator, observed) * rows)
        gaps = gaps.roll(shift, 1)[..., draw((size,), generator, observed).argsort()]
    present = (~gaps).sum(-1, keepdim=True).float()
    outage = present <= (1 - _OUTAGE) * present.mean()
    chance = share * observed.sum() / (gaps & observed).sum().clamp_min(1)
    kept = torch.where(outage, _by_runs(outage, generator), _by_runs(gaps & ~outage, generator))
    return gaps & observed & (kept < chance)


def assorted(observed: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """About this share of the readings: single cells, runs and outages, some dense, some sparse."""
    sequences, rows, size = observed.shape

    def blocks(length: int, nodes: int) -> Tensor:
        chance = draw((sequences, -(-rows // length), nodes), generator, observed)
        return chance.repeat_interleave(length, 1)[:, :rows]

    hidden = blocks(1, size) < 2.5 * share * blocks(48, 1) ** 4
    for length, nodes, part in ((6, size, 0.15), (30, size, 0.25), (2, 1, 0.05), (10, 1, 0.05)):
        hidden |= blocks(length, nodes) < part * share
    return hidden & observed


def loss(misses: Tensor) -> float:
    """The geometric mean of the mean absolute and the root mean square error."""
    return float((misses.abs().mean() * misses.square().mean().sqrt()).sqrt())


def is_better(misses: Tensor, rival: Tensor) -> bool:
    """Whether the loss is less, and not at the cost of the squared error."""
    return loss(misses) < 0.999 * loss(rival) and bool(misses.norm() < 1.005 * rival.norm())


def is_clear(misses: Tensor, rival: Tensor) -> bool:
    """Whether the absolute error is less by over two standard errors; by more if cells are few."""
    gain, count = rival.abs() - misses.abs(), len(misses)
    return count > 4 and bool(gain.mean() > (2 + 8 / count) * gain.std() / count**0.5)


def _by_runs(flags: Tensor, generator: torch.Generator) -> Tensor:
    """A uniform number for each run of flags in time. Long runs are cut, so that some can stay."""
    rows = flags.shape[1]
    row = torch.arange(rows, device=flags.device)[:, None]
    starts = ~flags.roll(1, 1) | (row % max(rows // 8, 1) == 0)
    return draw(tuple(flags.shape), generator, flags).gather(1, (row * starts).cummax(1).values)
