"""Train networks with `SpectralConv` and with its rivals, on standard sets of graphs.

    python -m benchmarks.networks DATA [--runs 10] [--sets NAME ...] [--models NAME ...]
    python -m benchmarks.networks DATA --encodings
    python -m benchmarks.networks DATA --times

DATA holds NAME/data.npz for each set, as docs/benchmarks/networks.md describes. Nothing is tuned:
every model has the same widths, optimiser and epochs.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn import functional
from torch_geometric import nn as gnn
from torch_geometric.data import Batch, Data
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.transforms import AddLaplacianEigenvectorPE, ToUndirected

import dgff_torch as dg

from .common import print_machine, raced, table

WIDTH, VECTORS = 32, 8


class Protocol(NamedTuple):
    folder: str
    epochs: int
    dropout: float = 0.5
    decay: float = 5e-4
    directed: bool = False
    weighted: bool = False
    batch_size: int = 0  # for a set of many graphs


SETS = {
    "Cora": Protocol("cora", 120),
    "Wisconsin": Protocol("wisconsin", 120),
    "Chameleon": Protocol("chameleon_filtered", 100),
    "Minesweeper": Protocol("minesweeper", 100, dropout=0.2, decay=0),
    "Telegram": Protocol("telegram", 200, directed=True),
    "Telegram, weighted": Protocol("telegram", 200, directed=True, weighted=True),
    "ENZYMES": Protocol("enzymes", 50, decay=0, batch_size=60),
    "CSL": Protocol("csl", 40, decay=0, batch_size=30),
}


class GeneralisedPageRank(nn.Module):
    """The filter of GPR-GNN (Chien et al., 2021): 10 hops, starting as PageRank at 0.1."""

    def __init__(self) -> None:
        super().__init__()
        start = 0.9 ** torch.arange(11.0) * torch.tensor([0.1] * 10 + [1])
        self.response, self.step = nn.Parameter(start), gnn.SimpleConv()

    def forward(self, x: Tensor, index: Tensor, weight: Tensor | None) -> Tensor:
        index, weight = gcn_norm(index, weight, len(x))
        total = self.response[0] * x
        for coefficient in self.response[1:]:
            x = self.step(x, index, weight)
            total = total + coefficient * x
        return total


class Dense(nn.Linear):
    """A layer of GPR-GNN's perceptron. The last one is followed by the filter."""

    def __init__(self, inputs: int, outputs: int, last: bool) -> None:
        super().__init__(inputs, outputs)
        self.filter = GeneralisedPageRank() if last else None

    def forward(self, x: Tensor, index: Tensor, weight: Tensor | None) -> Tensor:  # type: ignore[override]
        x = super().forward(x)
        return x if self.filter is None else self.filter(x, index, weight)


# Each takes the input and output widths, whether the graph is directed, and whether it is the last.
MODELS: dict[str, Callable[[int, int, bool, bool], nn.Module]] = {
    "SpectralConv": lambda i, o, directed, _: dg.pyg.SpectralConv(i, o, directed=directed),
    "GCNConv": lambda i, o, *_: gnn.GCNConv(i, o),
    "ChebConv": lambda i, o, *_: gnn.ChebConv(i, o, 3),
    "GPR-GNN": lambda i, o, _, last: Dense(i, o, last),
    "DirGNNConv": lambda i, o, *_: gnn.DirGNNConv(gnn.GCNConv(i, o)),
    "FrameConv": lambda i, o, *_: dg.pyg.FrameConv(i, o),
    "FrameConv, LiDGFF": lambda i, o, *_: dg.pyg.FrameConv(i, o, frame=dg.LiDGFF),
}
# These are made for undirected graphs, and get a directed one symmetrised.
NEED_UNDIRECTED = ("GCNConv", "ChebConv", "GPR-GNN")
RIVALS = ("SpectralConv", "GCNConv", "ChebConv", "GPR-GNN", "DirGNNConv")


def _convolve(conv: nn.Module, x: Tensor, data: Data) -> Tensor:
    if isinstance(conv, dg.pyg.FrameConv):  # it alone needs to be told the graphs of a batch
        return conv(x, data.edge_index, data.edge_weight, data.batch)
    if isinstance(conv, gnn.DirGNNConv):  # it takes no weights
        return conv(x, data.edge_index)
    return conv(x, data.edge_index, data.edge_weight)


class NodeClassifier(nn.Module):
    def __init__(self, model: str, features: int, classes: int, protocol: Protocol) -> None:
        super().__init__()
        make, self.dropout = MODELS[model], nn.Dropout(protocol.dropout)
        self.embed = nn.Linear(features, WIDTH)
        self.first = make(WIDTH, WIDTH, protocol.directed, False)
        self.second = make(WIDTH, classes, protocol.directed, True)

    def forward(self, data: Data) -> Tensor:
        x = self.dropout(self.embed(data.x).relu())
        x = self.dropout(_convolve(self.first, x, data).relu())
        return _convolve(self.second, x, data)


class GraphClassifier(nn.Module):
    def __init__(self, model: str, features: int, classes: int, protocol: Protocol) -> None:
        super().__init__()
        make = MODELS[model]
        self.convs = nn.ModuleList(
            [make(features, WIDTH, False, False), make(WIDTH, WIDTH, False, True)]
        )
        self.norms = nn.ModuleList([nn.BatchNorm1d(WIDTH), nn.BatchNorm1d(WIDTH)])
        self.head = nn.Sequential(nn.Linear(2 * WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, classes))

    def forward(self, data: Batch) -> Tensor:
        x = data.x
        for conv, norm in zip(self.convs, self.norms, strict=True):
            x = norm(_convolve(conv, x, data)).relu()
        pooled = gnn.global_mean_pool(x, data.batch), gnn.global_max_pool(x, data.batch)
        return self.head(torch.cat(pooled, 1))


def optimiser_for(network: nn.Module, decay: float) -> torch.optim.Optimizer:
    """Adam at 0.01, without weight decay on the filters or the charge."""
    groups: dict[bool, list[Tensor]] = {True: [], False: []}
    for name, parameter in network.named_parameters():
        groups["response" in name or name.endswith((".q", ".tempering", ".log_rates"))].append(
            parameter
        )
    decays = {True: 0, False: decay}
    return torch.optim.Adam(
        [{"params": x, "weight_decay": decays[k]} for k, x in groups.items()], 0.01
    )


@functools.cache
def arrays_of(folder: Path) -> dict[str, Tensor]:
    return {name: torch.from_numpy(x) for name, x in np.load(folder / "data.npz").items()}


def graphs_of(arrays: dict[str, Tensor]) -> list[Data]:
    """The graphs of a set of many, or a list of the one graph of a node set."""
    x, index, y = arrays["features"].float(), arrays["edge_index"].long(), arrays["labels"].long()
    if "ptr" not in arrays:
        return [Data(x=x, edge_index=index, y=y)]
    return [
        Data(x=x[a:b], edge_index=index[:, (a <= index[0]) & (index[0] < b)] - a, y=y[g, None])
        for g, (a, b) in enumerate(itertools.pairwise(arrays["ptr"].tolist()))
    ]


def score(output: Tensor, labels: Tensor) -> float:
    """Accuracy in %, or with two classes the area under the ROC curve."""
    if output.shape[1] == 2:
        return 100 * float(roc_auc_score(labels, output[:, 1] - output[:, 0]))
    return 100 * float((output.argmax(1) == labels).float().mean())


def train_on_nodes(
    model: str, data: Data, masks: Sequence[Tensor], protocol: Protocol
) -> tuple[float, float]:
    """The test score at the best validation score, and the median seconds of an epoch."""
    if protocol.directed and model in NEED_UNDIRECTED:
        data = ToUndirected()(data)
    network = NodeClassifier(model, data.x.shape[1], int(data.y.max()) + 1, protocol)
    optimiser, (train, *scored) = optimiser_for(network, protocol.decay), masks
    history, times = [], []
    for epoch in range(1, protocol.epochs + 1):
        start = time.perf_counter()
        optimiser.zero_grad()
        functional.cross_entropy(network.train()(data)[train], data.y[train]).backward()
        optimiser.step()
        times.append(time.perf_counter() - start)
        if epoch % 4 == 0:
            with torch.no_grad():
                output = network.eval()(data)
            history.append([score(output[mask], data.y[mask]) for mask in scored])
    return max(history, key=lambda scores: scores[0])[1], float(np.median(times))


def train_on_graphs(
    model: str, graphs: list[Data], masks: Sequence[Tensor], protocol: Protocol
) -> tuple[float, float]:
    """The mean test score over the last ten epochs, and the median seconds of an epoch."""
    classes = max(int(graph.y) for graph in graphs) + 1
    network = GraphClassifier(model, graphs[0].x.shape[1], classes, protocol)
    train, test = (list(itertools.compress(graphs, mask)) for mask in (masks[0], masks[-1]))
    optimiser, unseen = optimiser_for(network, protocol.decay), Batch.from_data_list(test)
    history, times = [], []
    for epoch in range(protocol.epochs):
        parts = torch.randperm(len(train)).tensor_split(round(len(train) / protocol.batch_size))
        batches = [Batch.from_data_list([train[g] for g in part.tolist()]) for part in parts]
        start = time.perf_counter()
        for batch in batches:
            optimiser.zero_grad()
            functional.cross_entropy(network.train()(batch), batch.y).backward()
            optimiser.step()
        times.append(time.perf_counter() - start)
        if epoch >= protocol.epochs - 10:
            with torch.no_grad():
                history.append(score(network.eval()(unseen), unseen.y))
    return float(np.mean(history)), float(np.median(times))


def _pyg_encoding(graph: Data) -> Data:
    """PyG's encoding, which fails on a graph with too few nodes unless it is asked for less."""
    count = min(VECTORS, graph.num_nodes - 1)
    encoding = AddLaplacianEigenvectorPE(count, "pe", is_undirected=True)(graph).pe
    x = torch.cat([graph.x, functional.pad(encoding, (0, VECTORS - count))], 1)
    return Data(x=x, edge_index=graph.edge_index, y=graph.y)


ENCODINGS: dict[str, Callable[[list[Data]], list[Data]]] = {
    "None": lambda graphs: graphs,
    "PyG's": lambda graphs: list(map(_pyg_encoding, graphs)),
    "Ours": dg.pyg.AddSpectralEncoding(VECTORS, attr_name=None),
}


def one_run(
    folder: Path, name: str, model: str, encoding: str, run: int, epochs: int | None = None
) -> tuple[float, float]:
    """Train on one thread, with `run` as the seed and, counted cyclically, as the split."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weight decay leaves many, and they are slow
    protocol = SETS[name]._replace(epochs=epochs or SETS[name].epochs)
    arrays = arrays_of(folder / protocol.folder)
    torch.manual_seed(run)
    graphs = ENCODINGS[encoding](graphs_of(arrays))
    torch.manual_seed(run)
    masks = [arrays[k][run % len(arrays[k])] for k in ("train", "val", "test") if k in arrays]
    if protocol.batch_size:
        return train_on_graphs(model, graphs, masks, protocol)
    graphs[0].edge_weight = arrays["edge_weight"].float() if protocol.weighted else None
    return train_on_nodes(model, graphs[0], masks, protocol)


def compare(folder: Path, sets: Sequence[str], rows: Sequence[tuple[str, str]], runs: int) -> Any:
    """The scores of each (model, encoding), shape (rows, sets, runs)."""
    jobs = [(folder, name, *row, run) for name in sets for run in range(runs) for row in rows]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = np.array(list(pool.map(one_run, *zip(*jobs, strict=True))))
    return results.reshape(len(sets), runs, len(rows), 2)[..., 0].transpose(2, 0, 1)


def with_errors(scores: np.ndarray) -> list[str]:
    return [f"{x.mean():.1f} ± {x.std(ddof=1) / len(x) ** 0.5:.1f}" for x in scores]


def layers(folder: Path, sets: Sequence[str], models: Sequence[str], runs: int) -> None:
    scores = compare(folder, sets, [(model, "None") for model in models], runs)
    rows = [(m, *with_errors(x), f"{x.mean():.1f}") for m, x in zip(models, scores, strict=True)]
    table(f"Test scores over {runs} runs", ("Layer", *sets, "Mean"), rows)


def encodings(folder: Path, runs: int) -> None:
    sets = ("CSL", "ENZYMES", "Cora")
    scores = compare(folder, sets, [("GCNConv", name) for name in ENCODINGS], runs)
    rows = [(name, *with_errors(x)) for name, x in zip(ENCODINGS, scores, strict=True)]
    table(f"A GCN's test accuracy over {runs} runs", ("Encoding", *sets), rows)


def times(folder: Path, sets: Sequence[str], models: Sequence[str]) -> None:
    """The models take five turns of four epochs each, and the best turn's median counts."""
    best = dict.fromkeys(itertools.product(models, sets), float("inf"))
    for name, turn, model in itertools.product(sets, range(5), models):
        best[model, name] = min(best[model, name], one_run(folder, name, model, "None", turn, 4)[1])
    rows = [(model, *(f"{1e3 * best[model, name]:.1f}" for name in sets)) for model in models]
    table("Milliseconds per epoch, on one thread", ("Layer", *sets), rows)
    ours, rows = ENCODINGS["Ours"], []
    for name in ("CSL", "ENZYMES", "Cora"):
        graphs = graphs_of(arrays_of(folder / SETS[name].folder))
        ways = ENCODINGS["PyG's"], ours, lambda graphs: list(map(ours, graphs))
        spent = [t for _, t in raced(*(functools.partial(way, graphs) for way in ways), turns=3)]
        rows.append((name, *(f"{1e3 * seconds:.0f}" for seconds in spent)))
    table("Milliseconds to encode a set", ("Set", "PyG's", "Ours", "Ours, graph by graph"), rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.networks", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS)[:-1])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=RIVALS)
    parser.add_argument("--encodings", action="store_true", help="compare encodings instead")
    parser.add_argument("--times", action="store_true", help="time layers and encodings instead")
    options = parser.parse_args()
    print_machine()
    if options.times:
        times(options.data, options.sets, options.models)
    elif options.encodings:
        encodings(options.data, options.runs)
    else:
        layers(options.data, options.sets, options.models, options.runs)


if __name__ == "__main__":
    main()
