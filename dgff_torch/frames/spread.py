"""A basis for directed graphs, with its frequencies spread as evenly as they can be."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._runtime import cast, double, eager, require_memory
from ..graphs.graph import Graph, require_graph
from ..graphs.variations import directed_variation, spectral_dispersion
from ..solvers.eigen import canonical as eigen
from ..solvers.operators import Dense, Operator
from ..solvers.stiefel import chart as stiefel
from ..storage import kinds
from .designed import Designed, designing
from .frame import Basis

Variation = Callable[[Tensor], Tensor]

# On the US states one random start in five finds the largest variation.
_STARTS = 256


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
            design = _design(fixed, generator, tol, max_iter, report)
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


@eager
def _design(
    graph: Graph, generator: torch.Generator, tol: float, max_iter: int, report: stiefel.Report
) -> stiefel.Design:
    size, like = graph.num_nodes, graph.edge_weight

    def variation(columns: Tensor) -> Tensor:
        return directed_variation(graph, columns.mT)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    constant = like.new_full((size, 1), size**-0.5)
    if size == 1:
        return stiefel.Design(constant, 0, True)
    steepest = _steepest(variation, noise(size, _STARTS))
    ends = torch.cat([constant, steepest], 1)

    # Rotating only within the complement holds both ends exactly.
    room = torch.linalg.qr(ends, mode="complete").Q[:, 2:]
    top = variation(steepest)
    design = stiefel.Design(like.new_ones(size - 2).diag(), 0, True)
    if size > 2 and top > 0:
        smooth = torch.linalg.eigh(room.mT @ graph.symmetrized().laplacian() @ room).eigenvectors
        start = room.mT @ eigen.fix_phases(like.new_zeros(size - 2), room @ smooth)
        start = stiefel.polar(start + 0.1 * noise(size - 2, size - 2) / size**0.5)
        design = _spread(lambda x: variation(room @ x) / top, start, tol, max_iter, report)
    return design._replace(matrix=torch.cat([constant, room @ design.matrix, steepest], 1))


def _spread(
    variation: Variation, start: Tensor, tol: float, max_iter: int, report: stiefel.Report
) -> stiefel.Design:
    """Rotate the columns until their variations are spread evenly between 0 and 1."""
    # Orthonormality keeps the variations low on average, so give each column its steeper sign.
    start = torch.where(variation(start) >= variation(-start), start, -start)
    start = start[:, variation(start).argsort()]
    even = torch.linspace(0, 1, len(start) + 2, dtype=start.dtype, device=start.device)

    # Where even spacing can be had, a few Newton steps find it. Elsewhere they are a good start.
    aimed = stiefel.find_zero(
        lambda x: variation(x) - even[1:-1], start, 1e-10, min(max_iter, 40), report
    )
    if aimed.converged:
        return aimed

    def dispersion(x: Tensor) -> Tensor:
        return spectral_dispersion(torch.cat([even[[0, -1]], variation(x)]))

    design = stiefel.minimise(dispersion, aimed.matrix, tol, max_iter - aimed.iterations, report)
    return design._replace(iterations=aimed.iterations + design.iterations)


def _steepest(variation: Variation, starts: Tensor) -> Tensor:
    """The unit vector of largest variation that any start leads to, shape (N, 1).

    The variation is convex, so moving to its normalised gradient never lowers it.
    """
    x = starts - starts.mean(0)
    x = x / x.norm(dim=0)
    for survivors, steps in ((16, 100), (1, 400), (1, 1500)):
        for _ in range(steps // 20):
            before = x
            for _ in range(20):
                gradient = stiefel.column_gradients(variation, x)[1]
                length = gradient.norm(dim=0)
                x = torch.where(length > 0, gradient / length, x)
            if (x - before).abs().max() < 1e-14:
                break
        x = x[:, variation(x).topk(survivors).indices]
    return x
