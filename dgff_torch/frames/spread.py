"""A basis for directed graphs, with its frequencies spread as evenly as they can be."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._runtime import cast, double, require_memory
from ..graphs.graph import Graph, require_graph
from ..graphs.variations import directed_variation, spectral_dispersion
from ..solvers.operators import Dense, Operator
from ..storage import kinds
from . import spreading
from .designed import Designed, designing
from .frame import Basis


class SfGFB(Basis, Designed, stored_as="SfGFB"):
    """The spread-frequency basis: real orthonormal vectors with evenly spread directed variation.

    The first vector is constant, the last has the largest variation, and those between minimise
    the spectral dispersion. `error` is the dispersion's excess over that of even spacing, which
    many graphs cannot reach. On a learnable graph the vectors stay, and their frequencies follow.

    Args:
        graph: Directed or undirected.
        seed: Seeds the random starts.
        tol: Stop when 50 steps lower the dispersion by less than this share.
        max_iter: Most steps.
        progress: Show a progress bar.

    Example:
        >>> SfGFB(Graph([[0, 1], [0, 0]])).frequencies
        tensor([0., 2.])
    """

    stores: ClassVar = {
        "graph": kinds.Child(Graph),
        "vectors": kinds.Floats("N K"),
        "variations": kinds.Floats("K"),
    }

    is_eigenbasis = False
    vectors: Tensor
    variations: Tensor

    def __init__(
        self,
        graph: Graph,
        seed: int = 0,
        *,
        tol: float = 1e-5,
        max_iter: int = 10_000,
        progress: bool = False,
    ) -> None:
        graph = require_graph(graph, "SfGFB")
        size, like = graph.num_nodes, graph.edge_weight.detach()
        generator = torch.Generator().manual_seed(_checks.integer(seed, "seed", 0))
        tol, max_iter = _checks.number(tol, "tol"), _checks.integer(max_iter, "max_iter")
        remedy = "Use MagGFB(graph, num_vectors=200) on a graph of this size."
        require_memory(300 * size**2, like.device, f"An SfGFB on {size:,} nodes", remedy)
        super().__init__(size, size)
        self.graph = graph

        with designing("SfGFB", progress) as report:
            weight = double(like).clone()
            fixed = Graph.from_edges(graph.edge_index.to(weight.device).clone(), weight, size)
            design = spreading.design(fixed, generator, tol, max_iter, report)
        values, order = directed_variation(fixed, design.matrix.mT).sort(stable=True)
        self.register_buffer("vectors", cast(design.matrix[:, order], like).contiguous())
        self.register_buffer("variations", cast(values, like))
        excess = spectral_dispersion(values) - values[-1] ** 2 / max(size - 1, 1)
        self._record(max(float(excess), 0.0), design.converged, design.iterations, like)

    @property
    def frequencies(self) -> Tensor:
        return self._followed().values if self.varies else self.variations.clone()

    def operator(self, like: Tensor) -> Operator:
        order = self._followed().indices if self.varies else slice(None)
        return Dense(self.vectors[:, order], orthonormal=True).to(like)

    def variation(self, x: Tensor) -> Tensor:
        return directed_variation(self.graph, x)

    @property
    def varies(self) -> bool:
        return self.graph.varies

    def _followed(self) -> torch.return_types.sort:
        return self.variation(self.vectors.mT).sort(stable=True)

    def _is_consistent(self) -> bool:
        return self.num_vectors == self.num_nodes == self.graph.num_nodes
