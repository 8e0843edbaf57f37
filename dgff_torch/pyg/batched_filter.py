"""Spectral graph convolution with a bank of Bernstein polynomials, for a whole batch of graphs.

For each graph's features X, with a matrix W_j for each of the polynomials h_j,

    Y = sum_j h_j(S) X W_j^T,   S = 2 L / lmax - I.

BernNet (He et al.) learns one such polynomial of the normalised Laplacian. Here there is a bank,
and each graph is scaled by its own largest eigenvalue lmax. There are three paths:

    a basis on a small or dense graph   in the eigenbasis, where the channels are mixed too
    a basis on a large sparse graph     by the Chebyshev recurrence on the sparse Laplacian
    a redundant frame                   DGS filtering of the coefficients of least l1 norm

Inside the paths, x has shape (N, B, C), for B sets of features on the same graphs, and a result has
shape (N, B, O). Filtering on a basis is linear, so a narrowing layer applies the W_j first.

References:
    He, Wei, Huang and Xu (2021), "BernNet: learning arbitrary graph spectral filters via Bernstein
    approximation", NeurIPS.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._autodiff import PyTreeNode, forbid_second_derivative, full_precision, to_list
from ..linalg import chebyshev
from ..linalg.eigh import DEGENERACY_TOL
from ..linalg.matmul import product
from . import batched_l1, batching, spectrum_cache
from .batching import GraphBatch, RawGraphs, SizeBuckets
from .frame_spec import FrameSpec
from .opaque_call import LayerCall
from .spectrum_cache import PackedEigh

# A graph of up to this number of nodes is filtered in its eigenbasis.
_MAX_SPECTRAL_NODES = 768
# So is a larger graph with N nodes and E edges, if it is dense: N^2 <= _DENSE_ADVANTAGE * E.
_DENSE_ADVANTAGE = 30
# While the Laplacian's entries times the channels are at most this number, gathering by index costs
# less than a call of the sparse product.
_MAX_GATHERED_ENTRIES = 2**17


@dataclass
class FilterBank(PyTreeNode):
    """A bank of F polynomial filters, followed by a linear map of their outputs.

    Attributes:
        coefficients: The Bernstein coefficients, shape (F, degree + 1).
        output_weight: The linear map from C channels of each filter to O outputs, shape (O, F C).
        spec: The frame in which to filter.
        stored: The decompositions that `AddFrame` attached to the data, if any.
    """

    coefficients: Tensor
    output_weight: Tensor
    spec: FrameSpec
    stored: PackedEigh | None

    @property
    def polynomials(self) -> Tensor:
        """The filters as Chebyshev series in t = 2 f / lmax - 1."""
        return chebyshev.from_bernstein(self.coefficients)

    @full_precision
    def __call__(self, x: Tensor, edge_index: Any, edge_weight: Any, batch: Any) -> Tensor:
        """Map features (..., N, C) to (..., N, O). NaNs are filled by basis pursuit."""
        graphs = GraphBatch.checked(RawGraphs(edge_index, edge_weight, batch), x)
        shape = x.shape[-2], math.prod(x.shape[:-2]), x.shape[-1]
        columns = batching.as_columns(x)
        gaps = batching.has_gaps(columns)
        if self.spec.angle is not None:
            mixed = self._on_frames(columns.reshape(shape), graphs)
        else:
            if gaps:
                columns = batched_l1.filled(columns, graphs, self.spec, self.stored)
            mixed = self._on_bases(columns.reshape(shape), graphs)
        return mixed.transpose(0, 1).reshape(*x.shape[:-1], len(self.output_weight))

    def _on_bases(self, x: Tensor, graphs: GraphBatch) -> Tensor:
        """Filter each graph in its eigenbasis or by the sparse recurrence, whichever is cheaper."""
        large = [size > _MAX_SPECTRAL_NODES for size in graphs.sizes]
        if any(large):
            edge_counts = to_list(graphs.edge_graph.bincount(minlength=len(large)))
            pairs = zip(graphs.sizes, edge_counts, strict=True)
            large = [n > _MAX_SPECTRAL_NODES and n**2 > _DENSE_ADVANTAGE * e for n, e in pairs]
        if all(large) or not any(large):
            return self._by_recurrence(x, graphs) if all(large) else self._in_eigenbasis(x, graphs)
        mixed = self.output_weight.new_zeros(*x.shape[:2], len(self.output_weight))
        small = [not flag for flag in large]
        for path, chosen in ((self._by_recurrence, large), (self._in_eigenbasis, small)):
            part, nodes = graphs.select(chosen)
            assert isinstance(nodes, Tensor)
            mixed = mixed.index_copy(0, nodes, path(x[nodes], part))
        return mixed

    def _in_eigenbasis(self, x: Tensor, graphs: GraphBatch) -> Tensor:
        """Filter as U h(t) U^H x, bucket by bucket."""
        x, output_weight = project_first(x, self.output_weight)
        x, buckets = self._promoted(x), SizeBuckets(graphs)
        values, bases = zip(
            *spectrum_cache.eigenpairs(buckets, self.spec, self.stored, False), strict=True
        )
        parts = buckets.split(x.flatten(1))
        spectra = [product(u.mH, part) for u, part in zip(bases, parts, strict=True)]
        t = torch.cat([_rescale(f, f).flatten() for f in values])
        spectrum = torch.cat([part.flatten(0, 1) for part in spectra]).view(-1, *x.shape[1:])
        bands = (
            chebyshev.chebyshev_values(self.polynomials, t)[:, None, :, None] * spectrum[:, :, None]
        )
        if graphs.differentiable:
            matrices = map(
                self.spec.laplacians, buckets.adjacencies(forbid_second_derivative(graphs.weight))
            )
            changes = torch.cat(
                list(map(self._laplacian_derivative, matrices, values, bases, spectra))
            )
            bands = bands + changes.unflatten(-1, x.shape[1:]).transpose(1, 2)
        return _mix_and_synthesize(bands, output_weight, bases, buckets)

    def _promoted(self, x: Tensor) -> Tensor:
        """Make x complex if the Laplacian is."""
        return x if self.spec.q is None else x.to(x.dtype.to_complex())

    def _laplacian_derivative(
        self, matrix: Tensor, values: Tensor, basis: Tensor, spectrum: Tensor
    ) -> Tensor:
        """Return zeros, (G N, F, B C), with the filtered spectra's derivative in the Laplacian.

        By the Daleckii-Krein formula, a change D of the scaled Laplacian S changes h(S) by

            U (Q * U^H D U) U^H,

        where Q holds the divided differences of h, and * is elementwise. That is exact at repeated
        eigenvalues too. Only a repeated lmax has no derivative, and it takes that of the mean of
        its copies.
        """
        change, lmax = product(product(basis.mH, matrix - matrix.detach()), basis), _lmax(values)
        is_largest = values >= lmax * (1 - DEGENERACY_TOL)
        lmax_change = (change.diagonal(dim1=1, dim2=2).real * is_largest).sum(-1, keepdim=True)
        lmax_change = lmax_change / is_largest.sum(-1, keepdim=True).clamp_min(1)
        change = (change - (values * lmax_change / lmax).diag_embed()) * (2 / lmax[..., None])
        derivative = (
            chebyshev.divided_differences(self.polynomials, _rescale(values, values))
            * change[:, :, None]
        )
        applied = product(derivative.flatten(1, 2), spectrum)
        return applied.view(-1, derivative.shape[2], spectrum.shape[-1])

    def _by_recurrence(self, x: Tensor, graphs: GraphBatch) -> Tensor:
        """Filter by the Chebyshev recurrence on the sparse Laplacian, with no decomposition."""
        matrix = self.spec.sparse_laplacian(graphs, graphs.weight)
        lmax = spectrum_cache.largest_eigenvalues(graphs, self.spec, matrix)
        rows, columns = matrix.positions
        scales = (2 / torch.where(lmax > 0, lmax, 1))[graphs.batch[rows]]
        t = matrix._replace(values=matrix.values * scales - (rows == columns).to(scales))
        if len(self.output_weight) < x.shape[-1]:
            projected = product(x, self.output_weight.reshape(-1, x.shape[-1]).mT)
            bands = projected.view(len(x), -1, len(self.coefficients)).movedim(0, -1)
            polynomials = self._promoted(self.polynomials)
            total = chebyshev.clenshaw_sum(t.to_csr(), polynomials, self._promoted(bands))
            return total.real.mT.unflatten(1, (x.shape[1], -1))
        x = self._promoted(x)
        use_gather = len(rows) * x[0].numel() <= _MAX_GATHERED_ENTRIES

        def gathered(u: Tensor) -> Tensor:
            return torch.zeros_like(u).index_add(
                0, rows, u.index_select(0, columns) * t.values[:, None]
            )

        bands = chebyshev.apply_by_matvec(
            self.polynomials, gathered if use_gather else t.to_csr().matmul, x.flatten(1)
        )
        by_node = bands.unflatten(-1, x.shape[1:]).permute(1, 2, 0, 3).flatten(2)
        return product(by_node, self.output_weight.mT)

    def _on_frames(self, x: Tensor, graphs: GraphBatch) -> Tensor:
        """Filter as U C diag(h(t)) a, where a are the coefficients of least l1 norm."""
        buckets, spec, bands = SizeBuckets(graphs), self.spec, []
        values, bases = zip(
            *spectrum_cache.differentiable_eigenpairs(buckets, spec, self.stored), strict=True
        )
        for part, valid, f, u in zip(
            buckets.split(x.flatten(1)), buckets.valid, values, bases, strict=True
        ):
            gains = chebyshev.chebyshev_values(self.polynomials, _rescale(spec.frequencies(f), f))
            a = batched_l1.coefficients(part, u, valid, spec)
            filtered = spec.mixing(u).apply(a[:, :, None] * gains.mT[:, None])
            bands.append(filtered.movedim(-1, 1).flatten(0, 1).unflatten(1, x.shape[1:]).mT)
        return _mix_and_synthesize(torch.cat(bands), self.output_weight, bases, buckets)


def _mix_and_synthesize(
    bands: Tensor, weight: Tensor, bases: tuple[Tensor, ...], buckets: SizeBuckets
) -> Tensor:
    """Mix the filtered spectra, (padded rows, B, F, C), and transform back to the nodes."""
    mixed = product(bands.flatten(2), weight.mT.to(bands.dtype))
    pairs = zip(bases, buckets.split_padded(mixed.flatten(1)), strict=True)
    signals = [product(u, part).real for u, part in pairs]
    return buckets.join(signals).view(-1, *mixed.shape[1:])


def project_first(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Rewrite sum_j h_j(X) W_j^T, for linear filters h_j, with F O channels if X has more.

    For x of shape (..., C) and the W_j side by side, (O, F C), this returns the X W_j^T side by
    side, and the weight that picks the j-th of them from the output of filter j.
    """
    outputs, channels = len(weight), x.shape[-1]
    count = weight.shape[1] // channels
    if count * outputs >= channels:
        return x, weight
    picks = torch.eye(outputs * count, dtype=weight.dtype, device=weight.device)
    return product(x, weight.reshape(-1, channels).mT), picks.view(outputs, -1)


def _lmax(values: Tensor) -> Tensor:
    """Return each graph's largest eigenvalue, or 1 for a graph without edges."""
    lmax = values.amax(-1, keepdim=True)
    return torch.where(lmax > 0, lmax, 1)


def _rescale(frequencies: Tensor, values: Tensor) -> Tensor:
    """Map frequencies to t = 2 f / lmax - 1, with lmax the largest of the eigenvalues `values`."""
    return frequencies * (2 / _lmax(values)) - 1


@dataclass
class FilterCall(LayerCall):
    """A filter bank and its arguments."""

    bank: FilterBank
    x: Tensor
    edge_index: Any
    edge_weight: Any
    batch: Tensor | None

    def run(self) -> Tensor:
        return self.bank(self.x, self.edge_index, self.edge_weight, self.batch)

    def empty_output(self) -> Tensor:
        return self.x.new_empty(*self.x.shape[:-1], self.bank.output_weight.shape[0])
