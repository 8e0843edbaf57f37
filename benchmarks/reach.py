"""`SpectralConv` on a task that needs long range, and its cost on small and large graphs.

python -m benchmarks.reach [--runs 10] [PART ...]
"""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch_geometric.data import Data
from torch_geometric.nn import ChebConv, GCNConv

import dgff_torch as dg
from dgff_torch.pyg.spectrum_cache import cache

from .common import in_new_process, print_machine, seeded, table
from .networks import WIDTH, with_errors
from .pyg import best_times, small_graphs, training

NODES, MARKS = 2500, 4
# Each graph of the training set is seen with new marks at every step.
TRAINING_GRAPHS, TEST_GRAPHS, STEPS = 8, 8, 200

LAYERS: dict[str, Callable[[int, int], nn.Module]] = {
    "SpectralConv(num_vectors=32)": functools.partial(dg.pyg.SpectralConv, num_vectors=32),
    "SpectralConv": dg.pyg.SpectralConv,
    "ChebConv(K=9)": functools.partial(ChebConv, K=9),
    "GCNConv": GCNConv,
}


def _marked(graph: Data, draw: torch.Generator) -> Data:
    """Mark four nodes, one in each channel. A node's label is the mark nearest to it."""
    marks = torch.randperm(NODES, generator=draw)[:MARKS]
    x = torch.zeros(NODES, MARKS)
    x[marks, torch.arange(MARKS)] = NODES**0.5
    y = torch.cdist(graph.pos, graph.pos[marks]).argmin(1)
    return Data(x=x, edge_index=graph.edge_index, y=y)


def _train(name: str, seed: int) -> tuple[float, float]:
    """The accuracy on unseen graphs, and the seconds of training, decompositions included."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    cache.clear()
    draw, graphs = seeded(seed), []
    for points in torch.rand(TRAINING_GRAPHS + TEST_GRAPHS, NODES, 2, generator=draw):
        graphs.append(Data(pos=points, edge_index=dg.graphs.knn(points, 5).edge_index))
    first, second = LAYERS[name](MARKS, WIDTH), LAYERS[name](WIDTH, MARKS)

    def network(data: Data) -> torch.Tensor:
        return second(first(data.x, data.edge_index).relu(), data.edge_index)

    optimiser = torch.optim.Adam([*first.parameters(), *second.parameters()], 0.01)
    lessons = [_marked(graphs[step % TRAINING_GRAPHS], draw) for step in range(STEPS)]
    start = time.perf_counter()
    for data in lessons:
        optimiser.zero_grad()
        functional.cross_entropy(network(data), data.y).backward()
        optimiser.step()
    seconds = time.perf_counter() - start
    with torch.no_grad():
        tests = [_marked(graph, draw) for graph in graphs[TRAINING_GRAPHS:] for _ in range(4)]
        right = torch.cat([network(data).argmax(1) == data.y for data in tests])
    return 100 * float(right.float().mean()), seconds


def long_range(runs: int) -> None:
    jobs = [(name, seed) for seed in range(runs) for name in LAYERS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = np.array(list(pool.map(_train, *zip(*jobs, strict=True))))
    scores, seconds = results.reshape(runs, len(LAYERS), 2).T
    times = (f"{x:.1f}" for x in np.median(seconds, 1))
    rows = zip(LAYERS, with_errors(scores), times, strict=True)
    table("Naming the nearest of four marks", ("Layer", "Accuracy", "Seconds to train"), rows)


def mini_batches() -> None:
    rows = []
    for kind in ("sensors", "neighbours", "trees"):
        graphs, cheb = small_graphs(kind, "cpu"), ChebConv(WIDTH, WIDTH, 3)
        ours = dg.pyg.SpectralConv(WIDTH, WIDTH)

        def two_layers(conv: nn.Module) -> Callable:
            return training(lambda b: conv(conv(b.x, b.edge_index), b.edge_index), graphs, False)  # noqa: B023

        peer, own = best_times([two_layers(cheb), two_layers(ours)], "cpu")
        rows.append((kind, f"{1e3 * peer:.1f}", f"{1e3 * own:.1f}", f"{own / peer:.2f}"))
    header = ("Graphs", "ChebConv(K=3), ms", "SpectralConv, ms", "Ratio")
    table("Two layers on 128 small graphs, in a new order at each step", header, rows)


def _million() -> float:
    """Seconds for a forward and a backward pass on 1,000,000 nodes of mean degree 10."""
    torch.set_num_threads(1)
    edges = torch.randint(10**6, (2, 5 * 10**6), generator=seeded(0))
    edges = torch.cat([edges, edges.flip(0)], 1)
    x = torch.randn(10**6, WIDTH, generator=seeded(1)).requires_grad_()
    start = time.perf_counter()
    dg.pyg.SpectralConv(WIDTH, WIDTH)(x, edges).square().mean().backward()
    return time.perf_counter() - start


def million() -> None:
    seconds, peak = in_new_process(_million)
    row = f"{seconds:.0f}", f"{peak:.1f}"
    table("1,000,000 nodes and 32 channels", ("Seconds", "Peak GB"), [row])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.reach", description=__doc__)
    parser.add_argument("parts", nargs="*", help="any of range, batches and million")
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    parts = {"range": lambda: long_range(options.runs), "batches": mini_batches, "million": million}
    print_machine()
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
