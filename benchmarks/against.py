"""This checkout beside an earlier one: python -m benchmarks.against DIR [CASE ...].

DIR is a checkout whose kernel has been built. Each side runs this file in a process of its own, and
they take turns. So the cases may use only what both have: the public interface.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import dgff_torch as dg

Run = Callable[[], Any]
TURNS, SECONDS_PER_TURN, PATIENCE = 5, 0.3, 4.0


def _seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _days(count: int, sigma: float, dtype: torch.dtype = torch.float32) -> tuple[Any, ...]:
    """The graph, signals and masks of workload A."""
    graph, x = dg.datasets.us_weather(dtype)
    x = x[:count] / x[:count].nan_to_num().abs().amax(1, keepdim=True)
    mask = (torch.rand(x.shape, generator=_seeded(11)) < 0.7) & ~x.isnan()
    return graph, x.nan_to_num() + sigma * torch.randn(x.shape, generator=_seeded(12)), mask


def _recovery(count: int, sigma: float, dtype: torch.dtype, magnetic: bool = False) -> Run:
    graph, y, mask = _days(count, sigma, dtype)
    if magnetic:
        graph = dg.graphs.knn(graph.coordinates, 6, direct_along=1)
    layer = dg.SparseRecovery((dg.MagDGFF if magnetic else dg.LiDGFF)(graph), noise=sigma)
    return partial(layer, y, mask)


def _ring() -> Run:
    """256 sums of five tones, with 1% of noise and half of their 300 samples hidden."""
    frequency, phase = torch.rand(2, 256, 5, 1, generator=_seeded(20))
    y = torch.cos(torch.pi * (frequency * torch.arange(300) + 2 * phase)).sum(1)
    y += 0.016 * torch.randn(y.shape, generator=_seeded(21))
    layer = dg.SparseRecovery(dg.ADGFF(dg.DFB(300)), noise=0.016)
    return partial(layer, y, torch.rand(y.shape, generator=_seeded(22)) < 0.5)


def _with_backward(layer: torch.nn.Module, x: torch.Tensor, *more: Any) -> Run:
    return lambda: layer(x.detach().requires_grad_(), *more).square().sum().backward()


def _magnetic_layer() -> Run:
    graph = dg.graphs.knn(torch.rand(245, 2, generator=_seeded(0)), 6, direct_along=1)
    conv = dg.pyg.FrameConv(32, 32, frame=dg.MagDGFF, directed=True)
    return _with_backward(conv, torch.randn(245, 32, generator=_seeded(1)), graph.edge_index)


def _batch(missing: float) -> Any:
    from torch_geometric.data import Batch, Data

    draw, graphs = _seeded(0), []
    for seed, size in enumerate(torch.randint(10, 41, (128,), generator=draw).tolist()):
        x = torch.randn(size, 32, generator=draw)
        x[torch.rand(x.shape, generator=draw) < missing] = torch.nan
        graphs.append(Data(x=x, edge_index=dg.graphs.sensor(size, seed=seed).edge_index))
    return Batch.from_data_list(graphs)


def _frame_conv() -> Run:
    batch = _batch(0)
    return _with_backward(dg.pyg.FrameConv(32, 32), batch.x, batch.edge_index, None, batch.batch)


def _gradient(make: Callable[[Any], torch.nn.Module]) -> Run:
    graph, y, mask = _days(256, 0.05)
    return _with_backward(make(graph), y, mask)


def _chebyshev() -> Run:
    layer = dg.ChebyshevFilter(dg.graphs.sensor(2000), dg.filters.heat([1.0, 5.0]))
    return _with_backward(layer, torch.randn(16, 2000, generator=_seeded(0)))


def _imputer(fitting: bool) -> Run:
    graph, y, mask = _days(365, 0)
    y = y.masked_fill(~mask, torch.nan)
    fit = partial(dg.Imputer(graph).fit, y, progress=False)
    return fit if fitting else partial(fit(), y, return_std=True)


CASES: dict[str, Callable[[], Run]] = {
    "A": partial(_recovery, 256, 0.05, torch.float32),
    "A in float64": partial(_recovery, 256, 0.05, torch.float64),
    "One signal of A": partial(_recovery, 1, 0.05, torch.float32),
    "One signal in float64": partial(_recovery, 1, 0.05, torch.float64),
    "B": partial(_recovery, 256, 0, torch.float32),
    "MagDGFF, noisy": partial(_recovery, 256, 0.05, torch.float32, True),
    "MagDGFF, exact": partial(_recovery, 256, 0, torch.float32, True),
    "The ring's ADGFF": _ring,
    "FrameConv on the MagDGFF": _magnetic_layer,
    "RecoverFeatures on the LiDGFF": lambda: partial(
        dg.pyg.RecoverFeatures(layer=dg.LiDGFF), _batch(0.3)
    ),
    "A with gradients": partial(_gradient, lambda g: dg.SparseRecovery(dg.LiDGFF(g), noise=0.05)),
    "GaussianRecovery with gradients": partial(_gradient, lambda g: dg.GaussianRecovery(dg.GFB(g))),
    "ChebyshevFilter with gradients": _chebyshev,
    "The GFB of a grid": lambda: partial(dg.GFB, dg.graphs.grid(25)),
    "FrameConv on a batch": _frame_conv,
    "Fitting the imputer": partial(_imputer, True),
    "Filling, with deviations": partial(_imputer, False),
}


def _serve() -> None:
    """For each name of a case on the input, take a turn and print the best seconds."""
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    runs: dict[str, Run] = {}
    for name in map(str.strip, sys.stdin):
        run, times = runs.get(name) or runs.setdefault(name, CASES[name]()), list[float]()
        while sum(times) < SECONDS_PER_TURN:
            start = time.perf_counter()
            run()
            times.append(time.perf_counter() - start)
        print(min(times), flush=True)


def main(earlier: Path, names: list[str]) -> None:
    from .common import print_machine, table

    def start(checkout: Path) -> Any:
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen(
            [sys.executable, "-c", Path(__file__).read_text()],
            cwd=checkout,
            env=environment,
            text=True,
            **pipes,
        )

    print_machine()
    rows = []
    with start(Path(__file__).parents[1]) as ours, start(earlier.resolve()) as theirs:
        for name in names or CASES:
            times: dict[Any, list[float]] = {ours: [], theirs: []}
            for side in [ours, theirs] * TURNS:
                if sum(times[side]) < PATIENCE:
                    print(name, file=side.stdin, flush=True)
                    times[side].append(float(side.stdout.readline()))
            new, old = map(min, times.values())
            rows.append((name, f"{1e3 * new:,.1f}", f"{1e3 * old:,.1f}", f"{old / new:.2f}"))
    table(f"Beside {earlier}", ("Case", "ms", "Earlier, ms", "Times as fast"), rows)


if __name__ == "__main__":
    if __package__:
        main(Path(sys.argv[1]), sys.argv[2:])
    else:
        _serve()
