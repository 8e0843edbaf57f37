"""Our PyG layers beside PyG's own: python -m benchmarks.pyg [--cora DIR] [--masks 10]."""

from __future__ import annotations

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch_geometric.data import Batch, Data
from torch_geometric.nn import ChebConv, GCNConv
from torch_geometric.transforms import FeaturePropagation
from torch_geometric.utils import to_undirected

import dgff_torch as dg
from dgff_torch.pyg import AddFrame, FrameConv, RecoverFeatures
from dgff_torch.pyg.spectrum_cache import cache

from .common import in_new_process, print_machine, raced, seeded, table, timed

CHANNELS = 32


def small_graphs(kind: str, device: str) -> list[Data]:
    """128 graphs of 10 to 40 nodes: sensor networks, 4 nearest neighbours, or near-trees."""
    draw, graphs = seeded(0), []
    for seed, size in enumerate(torch.randint(10, 41, (128,), generator=draw).tolist()):
        if kind == "sensors":
            edges = dg.graphs.sensor(size, seed=seed).edge_index
        elif kind == "neighbours":
            edges = dg.graphs.knn(torch.rand(size, 2, generator=draw), 4).edge_index
        else:
            child = torch.arange(1, size)
            parent = (torch.rand(size - 1, generator=draw) * child).long()
            more = torch.randint(size, (2, 3), generator=draw)
            edges = to_undirected(torch.cat([torch.stack([child, parent]), more], 1))
        x = torch.randn(size, CHANNELS, generator=draw)
        graphs.append(Data(x=x, edge_index=edges).to(device))
    return graphs


def training(layer: Callable[[Batch], Tensor], graphs: list[Data], hidden: bool) -> Callable:
    """Forward and backward, on the graphs in another order at each call."""
    orders = [torch.randperm(len(graphs), generator=seeded(k)) for k in range(4)]
    batches = itertools.cycle([Batch.from_data_list([graphs[g] for g in o]) for o in orders])

    def step() -> None:
        batch = next(batches)
        batch.x = batch.x.detach().requires_grad_(hidden)
        layer(batch).square().sum().backward()

    return step


def best_times(steps: list[Callable], device: str) -> list[float]:
    """As `raced`, but on one thread in CPU time: steps this short suffer from any other process."""
    if device != "cpu" or torch.get_num_threads() > 1:
        return [seconds for _, seconds in raced(*steps)]
    best = [float("inf")] * len(steps)
    for _, (k, step), _ in itertools.product(range(12), enumerate(steps), range(4)):
        start = time.process_time()
        step()
        best[k] = min(best[k], time.process_time() - start)
    return best


def convolution(kind: str, hidden: bool, device: str) -> list[str]:
    graphs = small_graphs(kind, device)
    ours, cheb = (
        FrameConv(CHANNELS, CHANNELS).to(device),
        ChebConv(CHANNELS, CHANNELS, 4).to(device),
    )

    def unseen(batch: Batch) -> Tensor:
        cache.clear()
        return ours(batch)

    def learning(batch: Batch) -> Tensor:
        weight = torch.ones(batch.num_edges, device=device, requires_grad=True)
        return ours(batch.x, batch.edge_index, weight, batch.batch)

    stored = list(map(AddFrame(), graphs))
    runs = [(lambda b: cheb(b.x, b.edge_index, batch=b.batch), graphs), (ours, graphs)]
    runs += [(unseen, stored), (unseen, graphs), (learning, graphs)]
    peer, *times = best_times([training(*run, hidden) for run in runs], device)
    role = "hidden" if hidden else "first"
    degree = sum(g.num_edges for g in graphs) / sum(g.num_nodes for g in graphs)
    return [
        f"{kind}, degree {degree:.0f}",
        role,
        f"{1e3 * peer:.1f} ms",
        *(f"{t / peer:.2f}" for t in times),
    ]


def against_loops(device: str) -> None:
    graphs, rows = small_graphs("sensors", device), []
    conv, batch = (
        FrameConv(CHANNELS, CHANNELS, frame=dg.LiDGFF).to(device),
        Batch.from_data_list(graphs),
    )

    def one_by_one(batch: Batch) -> Tensor:
        return torch.cat([conv(data) for data in batch.to_data_list()])

    pairs = {
        "`FrameConv(frame=LiDGFF)`, forward and backward": [
            training(f, graphs, True) for f in (conv, one_by_one)
        ]
    }
    missing = (torch.rand(batch.x.shape, generator=seeded(1)) < 0.3).to(device)
    batch.x = batch.x.masked_fill(missing, torch.nan)
    l1, each = RecoverFeatures(layer=dg.LiDGFF), batch.to_data_list()
    pairs["`RecoverFeatures(layer=LiDGFF)`"] = [lambda: l1(batch), lambda: list(map(l1, each))]
    for name, runs in pairs.items():
        (_, whole), (_, loop) = raced(*runs)
        rows.append([name, f"{whole:.2f} s", f"{loop:.2f} s", f"{loop / whole:.1f}"])
    table("One l1 solve for 128 graphs", ["Call", "Batch", "Loop", "Speed-up"], rows)
    (_, ours), (_, peer) = raced(
        lambda: RecoverFeatures()(batch), lambda: FeaturePropagation(missing)(batch)
    )
    row = [f"{1e3 * ours:.0f} ms", f"{1e3 * peer:.0f} ms", f"{ours / peer:.2f}"]
    table("Filling 30% of that batch", ["RecoverFeatures", "FeaturePropagation", "Ratio"], [row])


def million() -> float:
    """Seconds to fill 32 channels, half of them missing, on 1,000,000 nodes of mean degree 10."""
    edges = torch.randint(10**6, (2, 5 * 10**6), generator=seeded(0))
    x = torch.randn(10**6, CHANNELS, generator=seeded(1))
    x.masked_fill_(torch.rand(x.shape, generator=seeded(2)) < 0.5, torch.nan)
    data = Data(x=x, edge_index=torch.cat([edges, edges.flip(0)], 1))
    start = time.perf_counter()
    assert RecoverFeatures()(data).x.isfinite().all()
    return time.perf_counter() - start


def weather() -> None:
    """Days as channels: continuous features with an offset."""
    graph, x = dg.datasets.us_weather()
    data, x, rows = graph.symmetrized().to_pyg(), x[~x.isnan().any(1)].T, []
    for share in (0.3, 0.6, 0.9):
        missing = torch.rand(x.shape, generator=seeded(0)) < share
        data.x = x.masked_fill(missing, torch.nan)
        fills = RecoverFeatures(), FeaturePropagation(missing), RecoverFeatures(layer=dg.Imputer)
        misses = [(fill(data).x - x)[missing].square().mean().sqrt() for fill in fills]
        rows.append([f"{share:.0%}", *(f"{miss:.2f}" for miss in misses)])
    header = ["Missing", "RecoverFeatures", "FeaturePropagation", "With `layer=Imputer`"]
    table("US temperatures as node features, RMSE in °C", header, rows)


def accuracy(x: Tensor, cora: Data, seed: int) -> float:
    """A two-layer GCN's test accuracy, at the first epoch that is best on the validation nodes."""
    torch.manual_seed(seed)
    first, second = GCNConv(x.shape[1], 64, cached=True), GCNConv(64, 7, cached=True)
    optimiser = torch.optim.Adam(
        [*first.parameters(), *second.parameters()], 0.01, weight_decay=5e-4
    )
    best, test = -1.0, 0.0
    for _ in range(200):
        hidden = first(x, cora.edge_index).relu()
        with torch.no_grad():
            right = (second(hidden, cora.edge_index).argmax(1) == cora.y).float()
        if right[cora.val_mask].mean() > best:
            best, test = right[cora.val_mask].mean(), float(right[cora.test_mask].mean())
        optimiser.zero_grad()
        scores = second(functional.dropout(hidden), cora.edge_index)
        functional.cross_entropy(scores[cora.train_mask], cora.y[cora.train_mask]).backward()
        optimiser.step()
    return 100 * test


def classification(folder: Path, masks: int) -> None:
    torch.set_flush_denormal(True)  # weight decay leaves many, and they are slow
    arrays = {name: torch.from_numpy(x) for name, x in np.load(folder / "data.npz").items()}
    splits = {f"{name}_mask": arrays[name] for name in ("train", "val", "test")}
    cora = Data(edge_index=arrays["edge_index"].long(), y=arrays["labels"].long(), **splits)
    x, rows = arrays["features"].float(), []
    for share in (0.9, 0.99):
        scores, times = np.zeros((masks, 2)), np.zeros((masks, 2))
        for seed in range(masks):
            missing = torch.rand(x.shape, generator=seeded(seed)) < share
            cora.x = x.masked_fill(missing, torch.nan)
            for k, fill in enumerate((RecoverFeatures(), FeaturePropagation(missing))):
                filled, times[seed, k] = timed(lambda fill=fill: fill(cora).x, 1)
                scores[seed, k] = accuracy(filled, cora, seed)
        gain, (ours, peer) = scores[:, 0] - scores[:, 1], np.median(times, 0)
        spread = f"{gain.mean():+.2f} ± {gain.std(ddof=1) / masks**0.5:.2f}"
        rows.append(
            [f"{share:.0%}", *(f"{s:.2f}" for s in scores.mean(0)), spread, f"{ours / peer:.2f}"]
        )
    header = [
        "Missing",
        "RecoverFeatures",
        "FeaturePropagation",
        "Difference",
        "Time of the fill, ratio",
    ]
    table(f"Cora, a GCN's test accuracy in % over {masks} masks", header, rows)


def run(device: str) -> None:
    cases = itertools.product(("sensors", "neighbours", "trees"), (True, False))
    header = [
        "Graphs",
        "Layer",
        "ChebConv",
        "Seen",
        "Unseen, `AddFrame`",
        "Unseen",
        "Learnable weights",
    ]
    table(
        "FrameConv's time over ChebConv's", header, [convolution(*case, device) for case in cases]
    )
    against_loops(device)
    weather()
    seconds, peak = in_new_process(million)
    table("Filling 1,000,000 nodes", ["Time", "Peak"], [[f"{seconds:.0f} s", f"{peak:.1f} GB"]])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.pyg", description=__doc__)
    parser.add_argument("--cora", type=Path, help="score the fills on DIR/data.npz, and only that")
    parser.add_argument("--masks", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    if options.cora:
        classification(options.cora, options.masks)
    else:
        run("cpu")


if __name__ == "__main__":
    main()
