"""A deep rival: one of PyPOTS's imputers, trained against the clock.

The network and its loss are PyPOTS's. The loop is ours, because theirs counts epochs, not seconds,
and hides only scattered cells, which would leave the network unprepared for outages.
"""

from __future__ import annotations

import copy
import math
import time

import torch
from torch import Tensor

from .networks import NETWORKS, WINDOW

MARGIN = 24
STRIDE = 3
CELLS_PER_STEP = 7000
WARM_UP = 0.03
CHECKS = 20
INNER = slice(MARGIN, MARGIN + WINDOW)


class DeepImputer:
    """It learns from `history`, shape (T, N) with NaN for gaps, and from nothing else."""

    def __init__(self, history: Tensor, model: str) -> None:
        torch.manual_seed(0)
        # One scale for all nodes, so that the loss weighs them as the MAE does.
        self.mean = history.nanmean(0).nan_to_num(float(history.nanmean()))
        self.scale = float((history - self.mean).square().nanmean().sqrt())
        x = (history - self.mean) / self.scale
        gaps = _windows(x, torch.arange(len(x) - WINDOW + 1)).isnan()
        self.starts = (~gaps[:, INNER]).flatten(1).any(1).nonzero()[:, 0]
        self.gaps = gaps[self.starts]

        # In a fifth of the rows, gaps borrowed from other rows mark the cells for validation.
        self.checked = self.starts[:: 5 * WINDOW]
        self.answers = x[_rows(self.checked)]
        self.held_out = self._borrowed_gaps(len(self.checked))[:, INNER] & ~self.answers.isnan()
        x[_rows(self.checked)] = self.answers.masked_fill(self.held_out, torch.nan)
        self.x = x
        # Last, so that every model is validated on the same cells.
        self.network, self.learning_rate = NETWORKS[model](history.shape[1])

    def train(self, seconds: float) -> int:
        """Train so long, keep the weights that validate best, and return the number of steps.

        The clock stops during validation.
        """
        optimiser = torch.optim.AdamW(self.network.parameters(), fused=True)
        best, weights = math.inf, self.network.state_dict()
        spent, steps, checks = 0.0, 0, 0
        while (share := spent / seconds) < 1:
            start = time.perf_counter()
            rate = min(share / WARM_UP, (1 + math.cos(math.pi * share)) / 2)
            optimiser.param_groups[0]["lr"] = self.learning_rate * rate
            optimiser.zero_grad()
            self._loss().backward()
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
            optimiser.step()
            spent, steps = spent + time.perf_counter() - start, steps + 1
            if (due := int(spent / seconds * CHECKS)) > checks:
                checks, error = due, self._validation_error()
                progress = f"{spent:.0f} of {seconds:.0f} s, {steps} steps"
                print(f"  {progress}: validation MAE {error:.4g}", flush=True)
                if error < best:
                    best, weights = error, copy.deepcopy(self.network.state_dict())
        self.network.load_state_dict(weights)
        return steps

    def fill(self, table: Tensor) -> Tensor:
        """Average overlapping windows, trusting most their middles, which see both ways."""
        x, last = (table - self.mean) / self.scale, len(table) - WINDOW
        starts = torch.tensor([*range(0, last, STRIDE), last])
        weights = torch.bartlett_window(WINDOW + 2, periodic=False)[1:-1].repeat(len(starts))
        rows, estimates = _rows(starts).flatten(), self._predict(_windows(x, starts)).flatten(0, 1)
        total = torch.zeros_like(x).index_add(0, rows, weights[:, None] * estimates)
        average = total / rows.bincount(weights)[:, None]
        return table.where(~table.isnan(), self.mean + self.scale * average)

    def _borrowed_gaps(self, count: int) -> Tensor:
        return self.gaps[torch.randint(len(self.gaps), (count,))]

    def _loss(self) -> Tensor:
        """Half of the windows lose the gaps of another window, and half lose scattered cells."""
        count = max(1, CELLS_PER_STEP // (WINDOW * self.x.shape[1]))
        x = _windows(self.x, self.starts[torch.randint(len(self.starts), (count,))])
        hidden = torch.rand(x.shape) < 0.1 + 0.2 * torch.rand(count, 1, 1)
        hidden = hidden.where(torch.rand(count, 1, 1) < 0.5, self._borrowed_gaps(count))
        inputs = _inputs(x.masked_fill(hidden, torch.nan))
        inputs["X_ori"] = x[:, INNER].nan_to_num()
        inputs["indicating_mask"] = (hidden & ~x.isnan())[:, INNER].float()
        return self.network.train()(inputs, calc_criterion=True)["loss"]

    def _validation_error(self) -> float:
        misses = self._predict(_windows(self.x, self.checked)) - self.answers
        return self.scale * float(misses[self.held_out].abs().mean())

    @torch.no_grad()
    def _predict(self, windows: Tensor) -> Tensor:
        self.network.eval()
        return torch.cat([self.network(_inputs(x))["reconstruction"] for x in windows.split(8)])


def _rows(starts: Tensor) -> Tensor:
    return starts[:, None] + torch.arange(WINDOW)


def _windows(x: Tensor, starts: Tensor) -> Tensor:
    """Windows with a margin of rows on both sides, for the interpolation to start from."""
    padded = torch.nn.functional.pad(x, (0, 0, MARGIN, MARGIN), value=torch.nan)
    return padded[starts[:, None] + torch.arange(WINDOW + 2 * MARGIN)]


def _inputs(windows: Tensor) -> dict[str, Tensor]:
    """Gaps start on a straight line in time, so no training is spent on learning to draw one."""
    seen, size = ~windows.isnan(), windows.shape[1]
    t = torch.arange(size)[:, None]
    before = t.where(seen, 0).cummax(1).values
    after = t.where(seen, size - 1).flip(1).cummin(1).values.flip(1)
    left, right = windows.gather(1, before), windows.gather(1, after)
    line = left.lerp(right, (t - before) / (after - before).clamp_min(1))
    x = line.where(~line.isnan(), left.fmax(right)).nan_to_num()
    return {"X": x[:, INNER], "missing_mask": seen[:, INNER].float()}
