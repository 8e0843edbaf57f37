"""The normalised adjacency A = I - L of a signed, directed graph, as a Hermitian CSR matrix.

For the weights W, without self-loops, and with * elementwise,

    S = (W + W^T) / 2,    D = diag(row sums of |S|),    A = D^-1/2 S D^-1/2.

An isolated node has A_ii = 1. The absolute values make L the signed Laplacian of Kunegis et al., so
that its eigenvalues lie in [0, 2] whatever the signs. The magnetic form keeps the directions:

    H = A * exp(2 pi i q (|W| - |W^T|) / (|W| + |W^T|)).

Zhang et al. take the phase from W - W^T alone. Dividing keeps a heavy edge from wrapping around the
circle, and makes the phase independent of the weights' unit. Both matrices may be built from
sign(W) |W|^p in place of W, which for p < 1 evens out weights of very different sizes.

The most recent graph is cached, so that the layers of a network sort its edges only once.

References:
    Kunegis, Schmidt, Lommatzsch, Lerner, De Luca and Albayrak (2010), "Spectral Analysis of Signed
        Graphs for Clustering, Prediction and Visualization", SIAM International Conference on Data
        Mining.
    Zhang, He, Brugnone, Perlmutter and Hirn (2021), "MagNet: A Neural Network for Directed Graphs",
        NeurIPS.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._autodiff import is_eager, maybe_any, needs_grad
from .._tensors import to_float64
from ..graphs import edges
from ..linalg.sparse import CSRMatrix, SparseMatrix
from .spectrum_cache import cache

_CACHE_KEY = "the most recent adjacency"
# The memory that a cached graph takes for each edge and each node.
_BYTES_PER_ENTRY = 64


class Pattern:
    """The positions of A's entries: each edge, its reverse and the diagonal, sorted by row.

    Attributes:
        index: A copy of the edges, shape (2, E).
        slots: The position of each edge among the entries, and of its reverse, shape (2, E).
        diagonal: The position of each diagonal entry, shape (N,).
        csr: A matrix with these positions, and no values yet.
    """

    def __init__(self, edge_index: Tensor, size: int) -> None:
        index, self.size = edges.checked_index(edge_index, size)
        self.index = edge_index.clone()
        positions, self.slots, self.diagonal = _if_in_order(index, size) or _by_sorting(index, size)
        self.csr = SparseMatrix(positions, positions.new_empty(0), size).to_csr()


def _by_sorting(index: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The entries' positions, shape (2, nnz), and the `slots` and `diagonal` of a `Pattern`."""
    nodes = torch.arange(size, device=index.device).expand(2, -1)
    positions, slots = edges.merge(torch.cat([index, index.flip(0), nodes], 1), size)
    return positions, slots[:-size].view(index.shape), slots[-size:]


def _if_in_order(index: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor] | None:
    """The same in half the time if the edges are as PyG usually lists them, and otherwise None.

    That is sorted, without repeats or self-loops, and each with its reverse.
    """
    source, target = index
    keys = target.add(source, alpha=size)
    if ((keys.diff() <= 0).any() | (source == target).any()).item():
        return None
    mirrored, reverse = source.add(target, alpha=size).sort()
    if not torch.equal(mirrored, keys):
        return None
    # An entry moves on by one place for each diagonal entry before it.
    nodes = torch.arange(size, device=index.device)
    slots = torch.arange(len(keys), device=index.device) + source + (target > source)
    diagonal = torch.searchsorted(keys, nodes * (size + 1)) + nodes
    positions = index.new_empty(2, len(keys) + size)
    positions.scatter_(1, slots.expand(2, -1), index)
    positions.scatter_(1, diagonal.expand(2, -1), nodes.expand(2, -1))
    return positions, torch.stack([slots, slots.index_select(0, reverse)]), diagonal


class NormalizedAdjacency:
    """A graph's matrices A and H, which are differentiable in the weights, in q and in p.

    Attributes:
        matrix: A.
        derived: A place to cache what callers compute from A.
    """

    def __init__(self, pattern: Pattern, weight: Tensor | None, dtype: torch.dtype) -> None:
        self.pattern, self.weight = pattern, None if weight is None else weight.clone()
        self.derived: dict[Any, Any] = {}
        self._dtype = dtype
        self.matrix = replace(
            pattern.csr, values=self._normalized(torch.add(*self._both_directions()))
        )

    def magnetic(
        self, q: Tensor | float, exponent: Tensor | float = 1.0
    ) -> tuple[CSRMatrix, CSRMatrix]:
        """A and H, for the charge q and the exponent p."""
        signs, logarithms = self._signs_and_logarithms
        if logarithms is None:  # p has no effect, but a parameter must still get a gradient
            values, sizes, q = self.matrix.values, signs.abs(), q + 0 * exponent
        else:
            weights = signs * (exponent * logarithms).exp()
            values, sizes = self._normalized(weights.sum(0)), weights.abs()
        forward, backward = sizes
        total = forward + backward
        angle = 2 * math.pi * q * ((forward - backward) / (total + (total == 0)))
        phased = torch.complex(values * angle.cos(), values * angle.sin())
        symmetric = self.matrix if logarithms is None else replace(self.matrix, values=values)
        return symmetric, replace(self.matrix, values=phased)

    def in_float64(self) -> CSRMatrix:
        """A, computed in float64 and without derivatives, on the CPU if the device has none."""
        pattern, weight = self.pattern, self.weight
        if pattern.index.is_mps:
            pattern = Pattern(pattern.index.cpu(), pattern.size)
        weight = None if weight is None else to_float64(weight.detach())
        return NormalizedAdjacency(pattern, weight, torch.float64).matrix

    @cached_property
    def _signs_and_logarithms(self) -> tuple[Tensor, Tensor | None]:
        """Those of `_both_directions`. The logarithms are None if they are constant and all 0."""
        with torch.inference_mode(False), torch.set_grad_enabled(self.matrix.values.requires_grad):
            weights = torch.stack(self._both_directions())
            logarithms = torch.where(weights == 0, 1, weights.abs()).log()
            matters = needs_grad(weights) or maybe_any(logarithms)
            return weights.detach().sign(), logarithms if matters else None

    def _normalized(self, summed: Tensor) -> Tensor:
        """The entries of A, from those of W + W^T."""
        pattern, rows, columns = self.pattern, self.pattern.csr.rows, self.pattern.csr.columns
        columns = columns if is_eager() else columns.long()  # as older versions of vmap require
        symmetric = summed.index_fill(0, pattern.diagonal, 0)
        degree = symmetric.new_zeros(pattern.size).index_add(0, rows, _magnitude(symmetric))
        if self.weight is not None and maybe_any(~degree.isfinite()):
            raise ValueError(
                "An edge weight or a degree is not finite. Remove the edge, or scale the weights."
            )
        isolated = (degree == 0).to(degree.dtype)
        scale = (degree + isolated).rsqrt()
        values = symmetric * scale.index_select(0, rows) * scale.index_select(0, columns)
        return values.index_add(0, pattern.diagonal, isolated)

    def _both_directions(self) -> list[Tensor]:
        """The entries of W and of W^T, in which repeated edges are added up."""
        slots, count = self.pattern.slots, len(self.pattern.csr.rows)
        weight = slots.new_ones(slots.shape[1]) if self.weight is None else self.weight
        zeros, weight = slots.new_zeros(count, dtype=self._dtype), weight.to(self._dtype)
        return [zeros.index_add(0, half, weight) for half in slots]


def normalized_adjacency(
    edge_index: Tensor, weight: Tensor | None, size: int, dtype: torch.dtype
) -> NormalizedAdjacency:
    """Build the matrices of a graph, or find them in the cache. The weights have shape (E,)."""
    if not is_eager():
        return NormalizedAdjacency(Pattern(edge_index, size), weight, dtype)
    (last,) = cache.get_all([_CACHE_KEY])
    same_edges = last and last.pattern.size == size and _equal(last.pattern.index, edge_index)
    trains = weight is not None and needs_grad(weight)
    same_dtype = same_edges and last.matrix.values.dtype == dtype
    if same_dtype and not trains and _equal(last.weight, weight):
        return last
    # A tensor made under inference_mode could not take part in a later backward pass.
    with torch.inference_mode(False), torch.no_grad():
        if not (same_edges and trains):
            pattern = last.pattern if same_edges else Pattern(edge_index, size)
            last = NormalizedAdjacency(pattern, None if trains else weight, dtype)
            cache.put(_CACHE_KEY, last, _BYTES_PER_ENTRY * len(pattern.csr.rows))
    return NormalizedAdjacency(last.pattern, weight, dtype) if trains else last


def checked_edges(edge_index: Any, edge_weight: Any) -> tuple[Tensor, Tensor | None]:
    """Convert to tensors, and check for real weights of shape (..., E)."""
    if edge_index is None:
        raise ValueError("The edges are missing. Pass an edge_index or adj_t.")
    index = _checks.as_tensor(edge_index, "edge_index")
    if index.ndim != 2 or len(index) != 2:
        index = edges.checked_index(index, 1)[0]  # it raises, unless there are no edges
    if edge_weight is None:
        return index, None
    weight = _checks.as_floating(edge_weight, "edge_weight", index.device)
    if weight.is_complex():
        raise TypeError(f"Edge weights must be real, but have dtype {weight.dtype}.")
    if weight.shape[-1:] != index.shape[1:]:
        raise ValueError(
            f"edge_weight must have one weight per edge, shape (..., {index.shape[1]}), but has "
            f"shape {tuple(weight.shape)}. Reduce an edge's features to one number first."
        )
    return index, weight


def _magnitude(x: Tensor) -> Tensor:
    """|x|, with a derivative of 1 at zero, so that an edge of weight 0 can grow."""
    return torch.where(x < 0, -x, x) if needs_grad(x) else x.abs()


def _equal(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    alike = (first.device, first.dtype) == (second.device, second.dtype)
    return alike and torch.equal(first, second)
