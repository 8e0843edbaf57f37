"""How long the imputer takes to fit."""

from __future__ import annotations

import torch

import dgff_torch as dg

from .common import in_new_process, seeded, table, timed


def _fit(nodes: int, rows: int, temporal: bool, device: str) -> float:
    """Seconds for a table with 30% of its cells missing: the US weather if `nodes` is 0."""
    graph, x = dg.datasets.us_weather()
    if nodes:
        graph = dg.graphs.sensor(nodes)
        basis = dg.GFB(graph)
        x = basis.synthesize(
            torch.randn(rows, nodes, generator=seeded(0)) / (basis.frequencies + 0.1) ** 0.7
        )
        x = x + x.roll(1, 0) + torch.randn(nodes, generator=seeded(1))
    y = x.masked_fill(torch.rand(x.shape, generator=seeded(2)) < 0.3, torch.nan).to(device)
    return timed(lambda: dg.Imputer(graph, temporal).fit(y, progress=False), 1)[1]


def run(device: str) -> None:
    rows = []
    for nodes, count, temporal in [
        (0, 365, False),
        (0, 365, True),
        (144, 2000, False),
        (144, 20_000, False),
        (1000, 2000, False),
    ]:
        seconds, peak = in_new_process(_fit, nodes, count, temporal, device)
        name = (f"{nodes} sensors" if nodes else "US weather") + ", temporal" * temporal
        rows.append((name, count, f"{seconds:.1f}", f"{peak:.2f}"))
    table("Imputer.fit with 30% of the cells missing", ("Data", "Rows", "Seconds", "Peak GB"), rows)
