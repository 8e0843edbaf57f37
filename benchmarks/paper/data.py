"""The paper's graphs and signals, or stand-ins for them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

import dgff_torch as dg

from ..common import load, seeded, two_regions


def three_clusters() -> dg.Graph:
    """Our stand-in for the paper's 15-node graph: three clusters of five, joined in a cycle."""
    inside = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (3, 1)]
    edges = [(5 * c + i, 5 * c + j) for c in range(3) for i, j in inside]
    edges += [(1, 4), (7, 9), (2, 5), (8, 10), (13, 0), (4, 11)]
    return dg.Graph.from_edges(torch.tensor(edges).T, torch.ones(len(edges), dtype=torch.float64))


@dataclass
class Case:
    """A graph and its signal, scaled to a largest value of 1."""

    name: str
    graph: dg.Graph
    signal: Tensor
    masks: int

    def __post_init__(self) -> None:
        self.signal = self.signal / self.signal.abs().max()

    @cached_property
    def undirected(self) -> dict[str, dg.Frame]:
        basis = dg.GFB(self.graph.symmetrized(), normalized=self.name == "Swiss roll")
        frames = {"RGFF": dg.RGFF, "LiDGFF": dg.LiDGFF, "lrLiDGFF": dg.LrLiDGFF}
        return {"GFB": basis} | {name: make(basis) for name, make in frames.items()}

    @cached_property
    def directed(self) -> dict[str, dg.Frame]:
        magnetic, spread = dg.MagGFB(self.graph), dg.SfGFB(self.graph)
        return {
            "MagGFB": magnetic,
            "MagDGFF": dg.MagDGFF(magnetic),
            "SfGFB": spread,
            "SfDGFF": dg.SfDGFF(spread),
        }


def swiss_roll(size: int, masks: int) -> Case:
    graph = dg.graphs.swiss_roll(size)
    assert graph.coordinates is not None
    return Case("Swiss roll", graph, graph.coordinates[:, 0], masks)


class Cases:
    """Everything that the experiments run on."""

    def __init__(self, folder: Path | None, quick: bool) -> None:
        self.quick, masks = quick, 8 if quick else 400
        self.small = Case("15 nodes", three_clusters(), torch.ones(15), 0)
        self.states = _stations(folder, "us_states", "US states", 48, masks)
        self.molene = _stations(folder, "molene", "Molene", 32, masks)
        levels = torch.rand(8, generator=seeded(0))[torch.arange(250) * 8 // 250]
        community = Case("Community", dg.graphs.community(250, 8), levels, min(masks, 64))
        self.undirected = [self.states, community]
        if not quick:
            roads, given = dg.datasets.minnesota(), load(folder, "minnesota")
            name = "Minnesota" if given else "Minnesota (stand-in signal)"
            signal = given[1][0] if given else two_regions(roads)
            self.undirected += [swiss_roll(1000, 32), Case(name, roads, signal, 16)]


def _stations(folder: Path | None, key: str, name: str, size: int, masks: int) -> Case:
    if given := load(folder, key):
        return Case(name, given[0], given[1][0], masks)
    weather, readings = dg.datasets.us_weather()
    assert weather.coordinates is not None
    chosen = torch.linspace(0, 143, size).long()
    places = weather.coordinates[chosen].flip(1)
    graph = dg.graphs.knn(places, 4, geographic=True, direct_along=0, weighted=False)
    return Case(f"{name} (stand-in)", graph, 32 + 1.8 * readings.nanmean(0)[chosen], masks)
