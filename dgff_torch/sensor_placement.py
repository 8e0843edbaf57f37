"""Sensor placement by greedy A-optimal design.

Signals are Gaussian with a covariance C, which comes from a frame or from an imputer's prior.
Measuring the nodes S leaves the covariance R = C - C[:, S] C[S, S]^-1 C[S, :]. An A-optimal design
minimises trace(R), the expected squared error at all nodes. The greedy method adds the node

    argmax over i of |R e_i|^2 / R_ii,

which lowers the trace most, and then updates R by one step of a Cholesky factorisation. Chamon and
Ribeiro analyse the greedy method for bandlimited signals; here C may be any covariance.

Chamon and Ribeiro (2018), "Greedy sampling of graph signals", IEEE Transactions on Signal
    Processing 66(1).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _checks
from ._autodiff import eager
from ._memory import require_memory
from ._tensors import cast, to_float64
from ._warnings import warn
from .frames.composite import ProductFrame, UnionFrame
from .frames.frame import Frame, SpikeFrame, basis_of, matrix_for
from .graphs import laplacians
from .graphs.graph import Graph
from .graphs.node_subsets import node_indices
from .imputation.imputer import Imputer
from .imputation.priors.gaussian import ShrinkageGaussian
from .imputation.priors.low_rank import LowRank
from .imputation.priors.neighbour_regression import NeighbourRegression
from .imputation.priors.sparse_prior import Sparse
from .imputation.spacetime.spacetime_prior import Spacetime
from .imputation.target_transforms import BoxCoxTransform
from .layers.gaussian_recovery import default_variances

# Gains within this relative distance are tied. The lowest index then wins, on every device.
_TIE_TOL = 1e-9
# A node that is left with this fraction of its variance is known, up to rounding.
_KNOWN_TOL = 1e-12
# The least white noise, as a fraction of the mean variance. It keeps a singular prior definite.
_MIN_NOISE = 1e-5
# The floor on a node's scale, relative to the largest. The greedy steps work with fourth powers of
# the scales, so they cannot resolve smaller ones.
_MIN_SCALE = 1e-6
# Up to this number of nodes, the harmonic prior's covariance is dense even with `num_vectors`.
_DENSE_UP_TO = 3000
# To determine a truncated frame's span, up to this number of nodes may be chosen internally, even
# if fewer were asked for.
_LOOK_AHEAD = 256


class DenseCovariance(NamedTuple):
    """A real covariance, as a dense matrix."""

    matrix: Tensor

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()

    def squared_norms(self) -> Tensor:
        return torch.linalg.vector_norm(self.matrix, dim=1).square()

    def column(self, node: Tensor) -> Tensor:
        return self.matrix[node][0]

    def matmul(self, x: Tensor) -> Tensor:
        return self.matrix @ x


class FactoredCovariance(NamedTuple):
    """The covariance B B^H + noise I, for a real or complex `root` B of few columns."""

    root: Tensor
    noise: Tensor

    def diagonal(self) -> Tensor:
        return self.root.abs().square().sum(1) + self.noise

    def squared_norms(self) -> Tensor:
        shared = (self.root @ (self.root.mH @ self.root) * self.root.conj()).real.sum(1)
        return shared + self.noise * (2 * self.diagonal() - self.noise)

    def column(self, node: Tensor) -> Tensor:
        column = self.root @ self.root[node][0].conj()
        return column.index_add(0, node, self.noise.to(column)[None])

    def matmul(self, x: Tensor) -> Tensor:
        return self.root @ (x.conj() @ self.root).conj() + self.noise * x


Covariance = DenseCovariance | FactoredCovariance


def greedy_a_optimal(
    covariance: Covariance, fixed: Tensor, count: int, among: Tensor | None = None
) -> Tensor:
    """Choose `count` nodes after the fixed ones, each time the one that lowers trace(R) most.

    R is kept as the covariance minus a partial Cholesky factorisation, and its diagonal and squared
    column norms are updated in place. A step therefore costs one product with the covariance.

    Args:
        covariance: The covariance of the N nodes, up to a positive factor.
        fixed: The indices of the nodes that are already measured.
        count: The number of nodes to add.
        among: The only nodes that may be added, if not all.
    """
    variances, norms = covariance.diagonal().clone(), covariance.squared_norms()
    floor = (_KNOWN_TOL * variances).clamp_min(torch.finfo(norms.dtype).tiny)
    factor = covariance[0].new_zeros(len(fixed) + count, len(norms))
    excluded = torch.full_like(norms, among is not None, dtype=torch.bool)
    if among is not None:
        excluded.index_fill_(0, among, False)
    fixed = fixed.to(norms.device)
    order = list(fixed[:, None])
    for step in range(len(factor)):
        unknown = variances > floor
        if step >= len(fixed):
            # A node's gain is at least its own variance, whatever rounding has done to the norms.
            gains = torch.where(unknown, norms / variances, 0).maximum(variances.clamp_min(0))
            gains = gains.masked_fill(excluded, -1)
            order.append((gains >= (1 - _TIE_TOL) * gains.max()).byte().argmax(0, keepdim=True))
        node, done = order[step], factor[:step]
        column = covariance.column(node) - done[:, node][:, 0].conj() @ done
        column = column * torch.where(unknown[node], variances[node].rsqrt(), 0)
        image, squares = covariance.matmul(column), column.abs().square()
        image = image - (done @ column.conj()).conj() @ done
        norms += squares * squares.sum() - 2 * (column.conj() * image).real
        variances -= squares
        factor[step] = column
        excluded.index_fill_(0, node, True)
    return torch.cat([fixed[:0], *order[len(fixed) :]])


def without_spikes(frame: Frame) -> Frame:
    """Drop the spikes of a union: they model outliers, which no other node can predict."""
    parts = frame.parts if isinstance(frame, UnionFrame) else ()
    smooth_parts = [part for part in parts if not isinstance(part, SpikeFrame)]
    return UnionFrame(*smooth_parts) if 0 < len(smooth_parts) < len(parts) else frame


def span_dimension(frame: Frame) -> int:
    """An upper bound on the dimension of a frame's span."""
    if isinstance(frame, ProductFrame):
        return span_dimension(frame.first) * span_dimension(frame.second)
    if isinstance(frame, UnionFrame):
        return min(frame.num_nodes, sum(map(span_dimension, frame.parts)))
    return min(frame.num_nodes, basis_of(frame).num_vectors)


def span_covariance(frame: Frame) -> Covariance:
    """The covariance of signals to which each vector of a truncated frame contributes equally."""
    return _with_noise(_matrix(frame), 0.0)


def frame_covariance(
    frame: Frame, variances: Tensor | None = None, noise: Tensor | float = 0.0
) -> Covariance:
    """The covariance of real signals with independent coefficients in a frame.

    The default variances are those of `GaussianRecovery`.
    """
    frequencies = to_float64(frame.frequencies).abs()
    if variances is None:
        variances = default_variances(frequencies)
    root = _matrix(frame) * cast(variances, frequencies).sqrt()
    return _with_noise(torch.cat([root.real, root.imag], 1) if root.is_complex() else root, noise)


def node_covariance(imputer: Imputer) -> Covariance:
    """The covariance of a row under an imputer's prior, in the readings' units, up to a factor."""
    prior, means = imputer.fitted_prior, to_float64(imputer.node_means)
    if isinstance(prior, Spacetime):  # a node without a sensor has no past of its own to draw on
        prior = prior.rows
    if isinstance(prior, ShrinkageGaussian):
        return _gaussian_covariance(prior, _slopes(imputer, means))
    if isinstance(prior, NeighbourRegression):
        slopes = _slopes(imputer, means)
        noise = cast(prior.noise * prior.scales**2, means) * slopes**2
        return _with_noise(cast(prior.loadings, means) * slopes[:, None], noise.mean().sqrt())
    if isinstance(prior, LowRank):
        return frame_covariance(prior.frame, prior.variances, cast(prior.noise, means))
    if isinstance(prior, Sparse):
        return frame_covariance(without_spikes(prior.recovery.frame))
    if imputer.num_vectors and len(means) > _DENSE_UP_TO:
        return frame_covariance(imputer.sparse_frame())
    return _harmonic_covariance(imputer.graph)


def _matrix(frame: Frame) -> Tensor:
    like = to_float64(frame.frequencies)
    _require_room(frame.num_nodes, frame.num_vectors, like.device)
    return matrix_for(frame, like)


def _with_noise(root: Tensor, noise_std: Tensor | float) -> Covariance:
    size, largest = len(root), root.abs().max()
    unit = torch.where(largest > 0, largest, 1)
    root = root / unit
    noise = (noise_std / unit).square().maximum(_MIN_NOISE * root.norm().square() / size)
    if root.is_complex() or 2 * root.shape[1] < size:
        return FactoredCovariance(root, noise)
    matrix = root @ root.mT
    matrix.diagonal().add_(noise)
    return DenseCovariance(matrix)


def _gaussian_covariance(prior: ShrinkageGaussian, slopes: Tensor) -> DenseCovariance:
    scales, mean_std = (
        cast(prior.scales, slopes) * slopes,
        cast(prior.doubt, slopes).sqrt() * slopes,
    )
    unit = scales.maximum(mean_std).max().clamp_min(torch.finfo(scales.dtype).tiny)
    scales = (scales / unit).clamp_min(_MIN_SCALE) * (scales > 0)
    return DenseCovariance(
        prior.matrices(slopes)[0] * scales * scales[:, None] + (mean_std / unit).diag() ** 2
    )


def _slopes(imputer: Imputer, means: Tensor) -> Tensor:
    """The slope of the inverse transform around each node's mean, which linearises it."""
    if not isinstance(imputer.scale, BoxCoxTransform) or (
        imputer.power == 1 and imputer.quantities is None
    ):
        return torch.ones_like(means)
    std = cast(imputer.node_variances, means).sqrt()
    rise = imputer.scale.inverse_transform(means + std) - imputer.scale.inverse_transform(
        means - std
    )
    slopes = rise / std
    return torch.where(slopes.isnan(), slopes.nanmedian(), slopes)


def _harmonic_covariance(graph: Graph) -> DenseCovariance:
    """The inverse Laplacian, with a small ridge that leaves each component's mean nearly free."""
    _require_room(graph.num_nodes, graph.num_nodes, graph.edge_index.device)
    weight = to_float64(graph.edge_weight)
    index = graph.edge_index.to(weight.device)
    laplacian = laplacians.laplacian(index, weight, graph.num_nodes, False).dense()
    degrees = laplacian.diagonal()
    laplacian = laplacian / degrees.masked_fill(degrees <= 0, torch.nan).nanmedian().nan_to_num(1)
    # The second term outweighs the rounding of a degree.
    laplacian.diagonal().add_(1e-6 + 1e-13 * laplacian.diagonal())
    return DenseCovariance(torch.cholesky_inverse(torch.linalg.cholesky(laplacian)).mT)


def _require_room(size: int, vectors: int, device: torch.device) -> None:
    remedy = "Keep only the lowest frequencies: give the basis or Imputer num_vectors=200."
    require_memory(48 * size * vectors, device, f"Choosing among {size:,} nodes", remedy)


@eager
def select_nodes(
    basis_or_imputer: Frame | Imputer, count: int, *, fixed: Any = None, return_names: bool = False
) -> Any:
    """Choose the nodes whose readings best determine the rest.

    This is greedy A-optimal design. If `R` is the signals' covariance given the nodes so far, the
    next node `i` maximises `|R e_i|^2 / R_ii`, which is how much it lowers the expected squared
    error at all nodes. The first m nodes of a longer choice therefore serve a budget of m.

    Args:
        basis_or_imputer: An `Imputer`, which stands for the prior that it has fitted, or else for
            its graph. Or any basis or frame, which stands for smooth signals in its span. For a
            truncated basis of K vectors, the first K nodes determine that span.
        count: How many nodes to choose, besides the fixed ones.
        fixed: Nodes that already have a sensor: their indices, their names, or a boolean mask.
        return_names: Return a list of the nodes' names. An imputer may number its nodes in another
            order than the columns of the DataFrame that it was fitted to.

    Returns:
        The new nodes' indices in the order chosen, shape (count,). None of them is in `fixed`.

    Raises:
        ValueError: If `count` exceeds the number of nodes that are not fixed, or if names are asked
            for and the nodes have none.

    References:
        Chamon and Ribeiro (2018), "Greedy sampling of graph signals", IEEE Transactions on Signal
        Processing 66(1).

    Example:
        >>> basis = dg.GFB(dg.graphs.path(9))
        >>> select_nodes(basis, 1), select_nodes(basis, 1, fixed=[1])
        (tensor([4]), tensor([7]))
    """
    model = basis_or_imputer
    if not isinstance(model, Frame | Imputer):
        raise TypeError(
            f"select_nodes needs a frame or an Imputer, but got a {type(model).__name__}. Pass "
            "dg.Imputer().fit(readings), dg.GFB(graph) or dg.Frame.from_matrix(vectors)."
        )
    size = model.num_nodes if isinstance(model, Frame) else model.graph.num_nodes
    names, count = _names(model), _checks.integer(count, "count", 0)
    if return_names and not names:
        raise ValueError("The nodes have no names. Leave out return_names, to get their indices.")
    placed = _fixed_indices(fixed, size, names)
    if count > size - len(placed):
        besides = f", and {len(placed):,} of them are fixed" if len(placed) else ""
        raise ValueError(
            f"count is {count:,}, but there are {size:,} nodes{besides}. "
            f"Ask for at most {size - len(placed):,}."
        )
    with torch.no_grad():
        if isinstance(model, Frame):
            nodes = _for_frame(model, placed, count).to(model.frequencies.device)
        else:
            nodes = greedy_a_optimal(node_covariance(model), placed, count).to(
                model.node_means.device
            )
    if return_names and names:
        return [names[node] for node in nodes.tolist()]
    if isinstance(model, Imputer):
        _warn_of_column_order(model)
    return nodes


def _for_frame(frame: Frame, fixed: Tensor, count: int) -> Tensor:
    """Choose for smooth signals, such that K nodes also determine a span of K dimensions.

    Greedy steps for smooth signals neglect the span's highest frequencies, so their first K nodes
    would greatly amplify noise. The first K nodes are therefore chosen under `span_covariance`, and
    only their order under the covariance of smooth signals.
    """
    frame = without_spikes(frame)
    smooth, dimension = frame_covariance(frame), span_dimension(frame)
    needed = max(dimension - len(fixed), 0)
    if dimension == frame.num_nodes or needed > max(count, _LOOK_AHEAD):
        return greedy_a_optimal(smooth, fixed, count)
    spanning = greedy_a_optimal(span_covariance(frame), fixed, max(count, needed))
    first = greedy_a_optimal(smooth, fixed, min(count, needed), among=spanning[:needed])
    return torch.cat([first, spanning[needed:]])


def _names(model: Frame | Imputer) -> list[str] | None:
    if isinstance(model, Imputer):
        return (model.habits or {}).get("nodes") or model.graph.node_names
    return getattr(getattr(basis_of(model), "graph", None), "node_names", None)


def _fixed_indices(fixed: Any, size: int, names: list[str] | None) -> Tensor:
    """The fixed nodes' indices, each once."""
    try:
        nodes = node_indices(() if fixed is None else fixed, size, names).cpu().reshape(-1)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In fixed: {error}") from None
    if len(nodes) == size > 2 and nodes.max() <= 1:
        raise ValueError("fixed looks like a mask of zeros and ones. Give it as booleans.")
    return nodes.unique()


def _warn_of_column_order(imputer: Imputer) -> None:
    schema = imputer.habits or {}
    columns, nodes = schema.get("columns") or [], schema.get("nodes") or []
    # A table in the long layout has a `value` column, and no order of columns to compare.
    if schema.get("value") is None and columns != nodes[: len(columns)]:
        warn(
            "These indices count the imputer's nodes, which are in another order than the columns "
            "of the table that it was fitted to. Pass return_names=True.",
            UserWarning,
        )
