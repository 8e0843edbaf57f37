"""The paper's figures."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor

import dgff_torch as dg
from dgff_torch import plot

from ..common import seeded, timed
from .data import Cases, swiss_roll
from .tables import observe, small_frames


def all_figures(cases: Cases) -> Iterator[tuple[str, Figure]]:
    figure = Figure((8, 3.6), layout="constrained")
    plot.frequencies(small_frames(cases), ax=figure.subplots())
    yield "frequencies", figure
    figure = Figure((11, 5), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), ("GFB", "LiDGFF"), strict=True):
        plot.vectors(cases.small.undirected[name], ax=ax)
    yield "vectors", figure
    yield "block-model", _block_model()
    yield "denoising", _denoising(cases)
    yield "swiss-roll", _cost((100, 200) if cases.quick else (250, 500, *range(1000, 3001, 500)))


def _error_ratios(frame: dg.Frame, gains: Tensor, clean: Tensor, noisy: Tensor) -> Tensor:
    """For each filter of a bank, the mean error after filtering over the error before."""
    after = (dg.SpectralFilter(frame, gains)(noisy) - clean).norm(dim=-1)
    return (after / (noisy - clean).norm(dim=-1, keepdim=True)).mean(0)


def _lowpass_bank(frame: dg.Frame) -> Tensor:
    """Row w keeps the w + 1 lowest vectors."""
    return torch.ones(frame.num_vectors, frame.num_vectors).tril()


def _block_model() -> Figure:
    graph = dg.graphs.stochastic_block([10, 10], 0.7, 0.25)
    clean, frame = torch.tensor([0.9, 0.1]).repeat_interleave(10), dg.LiDGFF(graph)
    a = frame(clean, tol=1e-9)
    unused = (a[1::2].abs() < 1e-7).nonzero()[-1, 0]
    noisy = clean + a.abs().max() * frame.matrix[:, 2 * unused + 1]

    figure = Figure((13, 6.5), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    plot.signal(graph, clean, ax=top[0], title="Clean signal")
    plot.signal(graph, noisy, ax=top[1], title="With one intermediate vector added")
    plot.spectrum(frame, clean, ax=top[2], title="LiDGFF spectrum, clean")
    for ax, each in zip(bottom, (frame.basis, frame), strict=False):
        name = type(each).__name__
        plot.spectrum(each, noisy, ax=ax, title=f"{name} spectrum, noisy")
        ratios = _error_ratios(each, _lowpass_bank(each), clean, noisy[None])
        bottom[2].plot(each.frequencies, ratios, ".-", label=name)
    bottom[2].set(xlabel="cut-off frequency", ylabel="error after / before", title="Ideal low-pass")
    bottom[2].legend()
    return figure


def _denoising(cases: Cases) -> Figure:
    case, strengths = cases.states, torch.logspace(-2, 2, 25)
    noisy = case.signal + 0.2 * torch.randn(case.masks, len(case.signal), generator=seeded(2))
    frames = case.undirected | case.directed
    figure = Figure((13, 3.8), layout="constrained")
    pairs = (("GFB", "LiDGFF"), ("MagGFB", "MagDGFF"), ("SfGFB", "SfDGFF"))
    for ax, names in zip(figure.subplots(1, 3), pairs, strict=True):
        for name in names:
            frame = frames[name]
            if name.startswith("Sf"):
                along, gains = frame.frequencies, _lowpass_bank(frame)
                ax.set(xlabel="cut-off frequency of the ideal low-pass")
            else:
                along, gains = strengths, dg.filters.tikhonov(strengths)(frame.frequencies)
                ax.set(xlabel="Tikhonov c", xscale="log")
            ratios = _error_ratios(frame, gains, case.signal, noisy)
            ax.plot(along, ratios, label=f"{name} (least: {ratios.min():.3f})")
        ax.set(ylabel="error after / before", title=f"{case.name}, sigma 0.2")
        ax.legend()
    return figure


def _cost(sizes: tuple[int, ...]) -> Figure:
    costs: dict[str, list[tuple[float, float]]] = {"GFB": [], "LiDGFF": [], "lrLiDGFF": []}
    for size in sizes:
        case = swiss_roll(size, 16)
        y, mask, eps = observe(case, 0.7, 0.05)
        for name, found in costs.items():
            layer = dg.SparseRecovery(case.undirected[name].float(), eps)
            seconds = timed(partial(layer, y.float(), mask))[1]
            steps = layer.solve(y.float(), mask).iterations.double().mean()
            found.append((1e3 * seconds / len(y), float(steps)))
    figure = Figure((10, 3.6), layout="constrained")
    for column, ax in enumerate(figure.subplots(1, 2)):
        for name, found in costs.items():
            ax.plot(sizes, [pair[column] for pair in found], "o-", label=name)
        ax.set(xlabel="nodes of the Swiss roll", ylabel=("ms per signal", "iterations")[column])
        ax.legend()
    return figure
