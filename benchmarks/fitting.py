"""How long the imputer takes to fit: python -m benchmarks.fitting [--against DIR] [--headline]."""

from __future__ import annotations

import tempfile
from pathlib import Path

import torch

import dgff_torch as dg

from . import checkouts
from .common import seeded, table

# Nodes (0 for the US weather), rows, and whether the fit is temporal.
_HEADLINE = (1000, 2000, False)
_CASES = [(0, 365, False), (0, 365, True), (144, 2000, False), (144, 20_000, False), _HEADLINE]

# It asks of the package only what every release has.
_FIT = """
import sys, time, torch, dgff_torch as dg
adjacency, y, temporal = torch.load(sys.argv[1])
imputer, y = dg.Imputer(dg.Graph(adjacency), temporal), y.to(sys.argv[2])
start = time.perf_counter()
imputer.fit(y, progress=False).expected_error
print(time.perf_counter() - start)
"""


def _problem(nodes: int, rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    """An adjacency matrix, and a table with 30% of its cells missing."""
    graph, x = dg.datasets.us_weather()
    if nodes:
        graph = dg.graphs.sensor(nodes)
        basis = dg.GFB(graph)
        x = basis.synthesize(
            torch.randn(rows, nodes, generator=seeded(0)) / (basis.frequencies + 0.1) ** 0.7
        )
        x = x + x.roll(1, 0) + torch.randn(nodes, generator=seeded(1))
    hidden = torch.rand(x.shape, generator=seeded(2)) < 0.3
    return graph.adjacency(), x.masked_fill(hidden, torch.nan)


def run(device: str, earlier: Path | None = None, headline: bool = False) -> None:
    rows, sides = [], [checkouts.HERE, *filter(None, [earlier])]
    for nodes, count, temporal in [_HEADLINE] if headline else _CASES:
        with tempfile.TemporaryDirectory() as folder:
            torch.save((*_problem(nodes, count), temporal), path := Path(folder, "problem"))
            found = [checkouts.python(side, "-c", _FIT, path, device) for side in sides]
        seconds = [float(measured.printed) for measured in found]
        name = (f"{nodes} sensors" if nodes else "US weather") + ", temporal" * temporal
        ours = (f"{seconds[0]:.1f}", f"{found[0].peak:.2f}")
        rows.append((name, count, *ours, *checkouts.beside(*seconds)))
    header = ("Data", "Rows", "Seconds", "Peak GB", *checkouts.EARLIER * bool(earlier))
    table("Imputer.fit with 30% of the cells missing", header, rows)


if __name__ == "__main__":
    checkouts.main(run, "fitting", "1,000 nodes by 2,000 rows")
