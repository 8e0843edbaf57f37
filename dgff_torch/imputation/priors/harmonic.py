"""The prior that the graph alone gives: variance 1 / f at frequency f."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from ..._runtime import cast
from ...graphs import laplacians
from ...graphs.graph import Graph
from ...solvers.linear.conditioning import from_precision
from ...solvers.linear.conjugate import Map, solve_definite
from ...solvers.linear.sparse import SparseMatrix
from ...solvers.prox import divide, dot
from ...storage import kinds
from .prior import Estimate, Prior

_EXACT_VARIANCE_UP_TO = 1000
_CACHED_CELLS = 2**18


class Harmonic(Prior, stored_as="Harmonic"):
    """Each missing node is the weighted mean of its neighbours. It stays sparse on any graph."""

    stores: ClassVar = {"graph": kinds.Child(Graph), "components": kinds.Indices("N", below="N")}

    components: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.register_buffer("components", graph.components())

    @property
    def num_nodes(self) -> int:
        return self.graph.num_nodes

    def reached(self, observed: Tensor) -> Tensor:
        """Flag the cells whose connected component has a reading in their row."""
        return self._component_sums(observed.float()) > 0

    def forward(
        self, y: Tensor, observed: Tensor, variance: bool = False, denoise: bool = False
    ) -> Estimate:
        shape, size = y.shape, y.shape[-1]
        y, observed = y.reshape(-1, size), observed.reshape(-1, size)
        index, weight = self.graph.edge_index.to(y.device), cast(self.graph.edge_weight, y)
        laplacian = laplacians.laplacian(index, weight, size, False)
        multiply = laplacian.multiplier()
        degree = weight.new_zeros(size).index_add(0, index[0], weight)

        # Taking out each component's level keeps large offsets from costing accuracy.
        counts = self._component_sums(observed.to(y))
        level = divide(self._component_sums(y), counts)
        x, free = (y - level) * observed, ~observed & (counts > 0)
        rows = max(_CACHED_CELLS // size, 4) if y.is_cpu else max(len(y), 1)
        parts = zip(x.split(rows), free.split(rows), strict=True)
        x = torch.cat([_extended(multiply, degree, *part) for part in parts])

        roughness, spread = multiply(x.mT).mT, None
        if variance:  # each row's scale comes from its own roughness
            freedom = (observed * (1 - 1 / counts.clamp_min(1))).sum(-1, keepdim=True)
            scale = torch.where(freedom > 0, divide(dot(x, roughness), freedom), torch.inf)
            spread = torch.where(free, scale * _unit_variance(laplacian, degree, free), 0)
            spread = spread.reshape(shape)
        if denoise:  # the white part of the prior is its least variance, at least 1 / (2 degree)
            x = x - divide(roughness, 2 * degree.max())
        return Estimate((x + level).reshape(shape), spread)

    def _component_sums(self, x: Tensor) -> Tensor:
        labels = self.components.to(x.device)
        sums = x.new_zeros(*x.shape[:-1], int(labels.max()) + 1).index_add(-1, labels, x)
        return sums[..., labels]

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.graph.num_nodes}


def _extended(multiply: Map, degree: Tensor, x: Tensor, free: Tensor) -> Tensor:
    """Solve L x = 0 at the free nodes. Every vector of the iteration is zero elsewhere."""
    free, inverse = free.to(x), divide(degree.new_ones(()), degree.detach())

    def pull(u: Tensor) -> Tensor:
        return free * multiply(u.mT).mT

    return x + free * solve_definite(pull, -pull(x), 1e-8, 1000 + 10 * len(degree), inverse.mul)


def _unit_variance(laplacian: SparseMatrix, degree: Tensor, free: Tensor) -> Tensor:
    """The diagonal of the inverse of the free nodes' block."""
    if laplacian.size <= _EXACT_VARIANCE_UP_TO:
        found = from_precision(
            laplacian.dense(), degree.new_zeros(free.shape), ~free, variance=True
        )
        assert found.variance is not None
        return found.variance
    # Count only the walks that return to a node after one step to a free neighbour.
    rows, columns = laplacian.positions
    squares = laplacian._replace(values=laplacian.values.square() * (rows != columns))
    returning = squares.multiplier()(divide(free.to(degree), degree).mT).mT
    return divide(free.to(degree), torch.maximum(degree - returning, degree / 20))
