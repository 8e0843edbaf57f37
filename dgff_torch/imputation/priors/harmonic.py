"""Harmonic interpolation: the conditional mean of a Gaussian Markov random field on the graph.

The field has the precision L / sigma^2, where L is the Laplacian, and so a variance proportional to
1 / f at frequency f. With m the missing and o the observed nodes of a row,

    x_m = -L_mm^-1 L_mo x_o,    Var(x_m) = sigma^2 diag(L_mm^-1).

Conjugate gradients with a Jacobi preconditioner solve for x_m. Each row has its own estimate
sigma^2 = x^T L x / (readings - connected components that have a reading).

Zhu, Ghahramani and Lafferty (2003), "Semi-supervised learning using Gaussian fields and harmonic
    functions", ICML.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..._autodiff import is_concrete, tracing
from ..._tensors import cast, dot, safe_divide
from ...graphs import laplacians
from ...graphs.graph import Graph
from ...linalg.cg import Map, SPDOperator
from ...linalg.conditioning import from_precision
from ...linalg.sparse import CSRMatrix, SparseMatrix
from ...storage import kinds
from .prior import Estimate, Prior

_TOL = 1e-8
#: A tolerance that is enough for a fill that is only learned from, or compared with.
ROUGH_TOL = 1e-3
# With more nodes, diag(L_mm^-1) is approximated, because the exact one needs dense inverses.
_EXACT_VARIANCE_UP_TO = 1000
# A CPU solves for about this number of cells at a time, so that they stay in its cache.
_CACHED_CELLS = 2**18


class Harmonic(Prior, stored_as="Harmonic"):
    """Each missing node is the weighted mean of its neighbours. It stays sparse on any graph."""

    stores: ClassVar = {
        "graph": kinds.Child(Graph),
        # The number of each node's connected component.
        "components": kinds.Indices("N", below="N"),
    }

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
        self,
        y: Tensor,
        observed: Tensor,
        variance: bool = False,
        denoise: bool = False,
        tol: float = _TOL,
    ) -> Estimate:
        """Fill the gaps, to the relative residual `tol`."""
        shape, size = y.shape, y.shape[-1]
        y, observed = y.reshape(-1, size), observed.reshape(-1, size)
        index, weight = self.graph.edge_index.to(y.device), cast(self.graph.edge_weight, y)
        laplacian = laplacians.laplacian(index, weight, size, False)
        matrix = laplacian.to_csr()
        degree = weight.new_zeros(size).index_add(0, index[0], weight)

        # Subtract each connected component's mean, so that a large offset costs no accuracy.
        counts = self._component_sums(observed.to(y))
        level = safe_divide(self._component_sums(y), counts)
        x, free = (y - level) * observed, ~observed & (counts > 0)
        if y.is_cpu and not tracing():
            rows = max(_CACHED_CELLS // size, 4)
            parts = zip(x.split(rows), free.split(rows), strict=True)
            x = torch.cat([_harmonic_extension(matrix, degree, *part, tol) for part in parts])
        else:
            x = _harmonic_extension(matrix, degree, x, free, tol)

        laplacian_x, variances = matrix.matmul(x.mT).mT, None
        if variance:  # `scale` is each row's sigma^2
            dof = (observed * (1 - 1 / counts.clamp_min(1))).sum(-1, keepdim=True)
            scale = torch.where(dof > 0, safe_divide(dot(x, laplacian_x), dof), torch.inf)
            variances = torch.where(free, scale * _unit_variance(laplacian, degree, free), 0)
            variances = variances.reshape(shape)
        # The white part of the prior is its least variance, which is at least 1 / (2 max degree).
        if denoise:
            x = x - safe_divide(laplacian_x, 2 * degree.max())
        return Estimate((x + level).reshape(shape), variances)

    def _component_sums(self, x: Tensor) -> Tensor:
        labels = self.components.to(x.device)
        count = int(labels.max()) + 1 if is_concrete(labels) else len(labels)
        if count == 1:
            return x.sum(-1, keepdim=True).expand_as(x)
        return x.new_zeros(*x.shape[:-1], count).index_add(-1, labels, x)[..., labels]

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.graph.num_nodes}


@dataclass
class _FreeBlock(SPDOperator):
    """L_mm, the Laplacian among each row's free nodes. Every vector of a solve is 0 elsewhere."""

    per_row = ("free",)
    laplacian: CSRMatrix
    degree: Tensor
    free: Tensor
    tol: float
    max_iter: int

    def apply(self, x: Tensor) -> Tensor:
        return self.free * self.laplacian.matmul(x.mT).mT

    def preconditioner(self) -> Map:
        return safe_divide(self.degree.new_ones(()), self.degree).mul

    def solve_no_grad(self, b: Tensor) -> Tensor:
        return super().solve_no_grad(b * self.free)


def _harmonic_extension(
    laplacian: CSRMatrix, degree: Tensor, x: Tensor, free: Tensor, tol: float
) -> Tensor:
    """Solve L x = 0 at the free nodes."""
    block = _FreeBlock(laplacian, degree, free.to(x), tol, 1000 + 10 * len(degree))
    return x + block.free * block.solve(-block.apply(x))


def _unit_variance(laplacian: SparseMatrix, degree: Tensor, free: Tensor) -> Tensor:
    """diag(L_mm^-1): the variances at the free nodes if sigma = 1."""
    if laplacian.size <= _EXACT_VARIANCE_UP_TO:
        conditional = from_precision(
            laplacian.dense(), degree.new_zeros(free.shape), ~free, variance=True
        )
        assert conditional.variance is not None
        return conditional.variance
    # Approximate 1 / variance by the degree, less sum_j w_ij^2 / degree_j over free neighbours j.
    rows, columns = laplacian.positions
    squares = laplacian._replace(values=laplacian.values.square() * (rows != columns))
    returning = squares.to_csr().matmul(safe_divide(free.to(degree), degree).mT).mT
    return safe_divide(free.to(degree), torch.maximum(degree - returning, degree / 20))
