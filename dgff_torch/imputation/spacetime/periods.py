"""Find the seasons of a table: series of evenly spaced peaks in its spectrum."""

from __future__ import annotations

import torch
from torch import Tensor

_MOST_PERIODS, _HARMONICS = 3, 16
# The periodogram is sampled so many times per Fourier bin, since a period need not divide a table.
_FINENESS = 8
# Noise alone reaches a score of about 4.
_LEAST_SCORE = 5.5
# A period of the calendar is preferred if it has this share of the best score.
_NEARLY = 0.93
_SECONDS_PER_WEEK = 604_800
_YEARS = (365.25 / 7, 365.25, 365.25 * 4, 365.25 * 24)


def find_periods(x: Tensor) -> list[float]:
    """The periods, in rows, of complete tables (sequences, rows, N). Each fits in twice.

    A period's score is the sum of the peaks at its first H harmonics over sqrt(H), at the best H.
    Half or twice the true period then scores less. Once found, its peaks count no more.
    """
    rows = x.shape[1]
    if rows < 24:
        return []
    peaks, periods = _peaks(x).cpu(), list[float]()
    size = 2 * (len(peaks) - 1)
    frequencies = torch.arange(len(peaks), dtype=peaks.dtype, device="cpu") / size
    tried = 1 / torch.arange(2 / rows, 0.34, 0.25 / size, dtype=peaks.dtype, device="cpu")
    while len(periods) < _MOST_PERIODS:
        score, best = _scores(peaks, tried).max(0)
        if score < _LEAST_SCORE:
            break
        periods.append(_rounded(float(tried[best]), peaks, periods, rows))
        turns = frequencies * periods[-1]
        bins_away = (turns - turns.round()).abs() / periods[-1] * rows
        peaks = peaks.masked_fill((bins_away < 2) & (turns > 0.5), 0)
    return sorted(periods)


def _peaks(x: Tensor) -> Tensor:
    """How far the mean periodogram stands above its surroundings, in deviations of its noise."""
    steps = x.diff(dim=1).mT.flatten(0, 1).float()  # differences leak less between frequencies
    steps = steps[:: -(-len(steps) // 256)]
    steps = (steps - steps.mean(-1, keepdim=True)) / steps.std(-1, keepdim=True).clamp_min(1e-12)
    window = torch.hann_window(steps.shape[-1], False, device=x.device).sqrt()
    power = torch.zeros(_FINENESS * x.shape[1] // 2 + 1, device=x.device)
    for part in (steps * window).split(16):
        power += torch.fft.rfft(part, _FINENESS * x.shape[1]).abs().square().sum(0)

    # The surroundings are a running median over 17 bins, which narrows towards frequency zero.
    coarse = power[::_FINENESS]
    place = torch.arange(len(coarse), device=x.device)[:, None]
    offsets = torch.arange(-8, 9, device=x.device)
    around = coarse[(place + offsets).clamp(0, len(coarse) - 1)]
    usual = around.masked_fill(offsets.abs() > place.clamp_min(4), torch.nan).nanmedian(-1).values
    usual = usual.repeat_interleave(_FINENESS)[: len(power)] + 1e-6 * power.mean() + 1e-30
    # The cube root of a gamma variable is nearly normal. One huge peak must not outweigh a series.
    roots = (power / usual) ** (1 / 3) - 1
    # Nodes move together at low frequencies, so there their mean is noisier than elsewhere.
    dips = roots[::_FINENESS].clamp_max(0).square()
    nearby = dips[(place + 2 * offsets).clamp(0, len(dips) - 1)].mean(-1).maximum(dips.mean())
    deviation = (2 * nearby).sqrt().clamp_min(0.02).repeat_interleave(_FINENESS)[: len(power)]
    return 8 * torch.asinh(roots.double() / deviation / 8)


def _scores(peaks: Tensor, periods: Tensor) -> Tensor:
    harmonics = torch.arange(1, _HARMONICS + 1, dtype=peaks.dtype, device="cpu")
    place = (harmonics / periods[:, None] * 2 * (len(peaks) - 1)).round().long()
    heights = peaks[place.clamp_max(len(peaks) - 1)] * (place < len(peaks))
    return (heights.cumsum(-1) / harmonics.sqrt()).amax(-1)


def _rounded(period: float, peaks: Tensor, earlier: list[float], rows: int) -> float:
    """The plainest period that does about as well, within the width of the first peak."""
    reach = max(period**2 / rows / 2, 0.5)
    whole = range(max(round(period - reach), 3), round(period + reach) + 1)
    best = float(_scores(peaks, peaks.new_tensor([period])))
    for group in (
        [p * round(period / p) for p in earlier]
        + [p / round(p / period or 1) for p in earlier if p > period],
        [p for p in _YEARS if abs(p - period) <= reach],
        [p for p in whole if _SECONDS_PER_WEEK % p == 0],
        list(whole),
    ):
        near = [float(p) for p in group if abs(p - period) <= reach and p not in earlier]
        if near:
            score, index = _scores(peaks, peaks.new_tensor(near)).max(0)
            if score >= _NEARLY * best:
                return near[index]
    return period
