"""The imputer beside its rivals: python -m benchmarks.accuracy [--data DIR] [--seeds 5]."""

from __future__ import annotations

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

import dgff_torch as dg

from .common import load, print_machine, seeded, table
from .rivals import RIVALS

PROTOCOLS = (
    "history, 70% observed",
    "history, 30% observed",
    "one table, cells",
    "one table, runs",
)


class Task(NamedTuple):
    """Fit on `history`, fill `y`, and compare with `truth` at the cells that were hidden."""

    history: Tensor
    y: Tensor
    truth: Tensor

    def misses(self, filled: Any) -> Tensor:
        return (torch.asarray(filled, copy=True) - self.truth)[self.y.isnan() & ~self.truth.isnan()]

    def rmse(self, filled: Any) -> float:
        return float(self.misses(filled).square().mean().sqrt())

    def coverage(self, filled: Tensor, std: Tensor) -> float:
        return float(
            (self.misses(filled).abs() <= 1.645 * self.misses(std + self.truth)).double().mean()
        )


def task(x: Tensor, protocol: str, seed: int) -> Task:
    """With history, the first 70% of the rows are known. In one table, 30% of the cells are
    hidden, or 20% in runs of 24 rows."""
    draw, split = torch.rand(x.shape, generator=seeded(seed)), int(0.7 * len(x))
    if protocol.startswith("history"):
        hidden = draw[split:] >= (0.7 if "70%" in protocol else 0.3)
        return Task(x[:split], x[split:].masked_fill(hidden, torch.nan), x[split:])
    hidden = draw < 0.3
    if protocol.endswith("runs"):
        run = (torch.arange(len(x))[:, None] + 7 * torch.arange(x.shape[1]) % 24) // 24
        hidden = draw.gather(0, run) < 0.2  # each node's runs start at another hour
    y = x.masked_fill(hidden, torch.nan)
    return Task(y, y, x)


def sparse_signals(frame: dg.Frame, rows: int, sigma: float, seed: int) -> tuple[Tensor, Tensor]:
    """Signals of 8 random vectors each, with their largest value 1; and noisy, 70% observed."""
    generator, shape = seeded(seed), (rows, frame.num_vectors)
    chosen = torch.rand(shape, generator=generator).argsort() < 8
    x = frame.synthesize(chosen * torch.randn(shape, generator=generator, dtype=torch.float64))
    x = x / x.abs().amax(-1, keepdim=True)
    y = x + sigma * torch.randn(x.shape, generator=generator, dtype=torch.float64)
    return x, y.masked_fill(torch.rand(x.shape, generator=generator) > 0.7, torch.nan)


def _scores(
    graph: dg.Graph, job: Task, temporal: bool, fits: dict[Any, Any], rivals: bool
) -> Iterator[tuple[str, float]]:
    """Every figure of one task. `fits` keeps the imputer of a history that recurs."""
    key = job.history.nan_to_num().sum().item()
    if key not in fits:
        fits[key] = dg.Imputer(graph, temporal).fit(job.history, progress=False)
    filled, std = fits[key](job.y, return_std=True)
    yield "Imputer", job.rmse(filled)
    yield "Expected", fits[key].expected_error
    yield "Coverage", job.coverage(filled, std)
    with threadpool_limits(1):
        for name, settings in RIVALS.items() if rivals else ():
            if temporal or name != "Linear in time":  # with history, rows stand by themselves
                tables = (graph, job.history.numpy(), job.y.numpy())
                yield name, min(job.rmse(run(*tables)) for run in settings)


def real_data(datasets: dict[str, tuple[dg.Graph, Tensor]], seeds: int, rivals: bool) -> None:
    results: dict[str, dict[str, float]] = {}
    for name, (graph, x) in datasets.items():
        fits: dict[Any, Any] = {}
        for protocol in PROTOCOLS:
            found = defaultdict(list)
            for seed in range(seeds):
                job = task(x, protocol, seed)
                scores = _scores(graph.symmetrized(), job, "table" in protocol, fits, rivals)
                for label, score in scores:
                    found[label].append(score)
            results[f"{name}, {protocol}"] = {k: float(np.mean(v)) for k, v in found.items()}

    def show(title: str, columns: list[str], digits: int) -> None:
        cells = [
            [name, *(f"{row[c]:.{digits}f}" if c in row else "" for c in columns)]
            for name, row in results.items()
        ]
        table(title, ["Data and protocol", *columns], cells)

    title = "The error reported, and the coverage of 90% intervals"
    show(title, ["Imputer", "Expected", "Coverage"], 3)
    if rivals:
        for row in results.values():
            row["Over the best rival"] = row["Imputer"] / min(row.get(n, np.inf) for n in RIVALS)
        show("RMSE on hidden readings, degrees C", ["Imputer", *RIVALS, "Over the best rival"], 3)
        mean = np.exp(np.mean([np.log(row["Over the best rival"]) for row in results.values()]))
        print(f"\nGeometric mean over the best rival: {mean:.3f}")


def spikes(graph: dg.Graph, x: Tensor, seeds: int) -> None:
    """Hide 30% of the cells, and move 1% of the readings by 5 of their station's deviations."""
    rows = []
    for temporal in (False, True):
        found = []
        for seed in range(seeds):
            job, draw = (
                task(x, "one table, cells", seed),
                torch.rand(x.shape, generator=seeded(~seed)),
            )
            wild = (draw < 0.01) & ~job.y.isnan()
            deviations = (x - x.nanmean(0)).square().nanmean(0).sqrt()
            y = job.y + 5 * deviations * wild * (draw - 0.005).sign()
            clean, spoilt = (dg.Imputer(graph, temporal).fit(t, progress=False) for t in (job.y, y))
            alarms = spoilt.surprise(y).abs() > 4
            worse = job.rmse(spoilt(y)) / job.rmse(clean(job.y)) - 1
            found.append([alarms[wild].double().mean(), (~wild)[alarms].double().mean(), worse])
        rows.append([temporal, *(f"{share:.1%}" for share in np.mean(found, 0))])
    header = ["Temporal", "Spikes found", "False among the alarms", "Fills worse by"]
    table("Spikes in the US weather, and a surprise above 4", header, rows)


def synthetic(graph: dg.Graph, seeds: int) -> None:
    frame, rows = dg.LiDGFF(graph), []
    for sigma in (0.0, 0.02, 0.1):
        found, priors = [], set()
        for seed in range(seeds):
            x, y = sparse_signals(frame, 100, sigma, seed)
            gaps, imputer = y.isnan(), dg.Imputer(graph).fit(y, progress=False)
            eps = 0.9 * sigma * (~gaps).sum(-1).sqrt()
            layers = [imputer, *(dg.SparseRecovery(f, eps) for f in (frame, frame.basis))]
            misses = [(layer(y) - x)[gaps].norm() for layer in (*layers, dg.Imputer(graph))]
            found.append([20 * torch.log10(x[gaps].norm() / miss) for miss in misses])
            priors.add(imputer.prior)
        rows.append([sigma, ", ".join(priors), *(f"{snr:.1f}" for snr in np.mean(found, 0))])
    header = ["Sigma", "Prior chosen", "Imputer", "l1, LiDGFF", "l1, GFB", "Harmonic"]
    table("Signals that are sparse in the LiDGFF, SNR in dB on hidden cells", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with molene/{edges,nodes,signals}.csv")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--no-rivals", action="store_true", help="they take most of the time")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn|torch_geometric")
    warnings.filterwarnings("ignore", ".*readings lie far")
    print_machine()
    datasets = {"US weather": dg.datasets.us_weather(torch.float64)}
    if molene := load(options.data, "molene"):
        datasets["Molene"] = molene
    real_data(datasets, options.seeds, not options.no_rivals)
    spikes(*datasets["US weather"], options.seeds)
    synthetic(datasets["US weather"][0], options.seeds)


if __name__ == "__main__":
    main()
