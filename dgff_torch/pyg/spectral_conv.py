"""`SpectralConv`, a graph convolution by a bank of learnable polynomials, with a global filter.

With A = I - L the normalised adjacency of `normalized_adjacency.py`, and features X,

    Y = sum_j h_j(A) X W_j^T + G(X W_G^T) + bias,    h_j(A) = sum_k c_jk T_k(A).

The T_k are the Chebyshev polynomials. The three h_j start as I, A and personalised PageRank, whose
coefficients Chien et al. train in the same way. They share their `order` sparse products, which act
on whichever of X and Y is narrower. G is the optional filter of `global_filter.py`. A directed
layer adds the real and imaginary parts of H X and H^2 X, each with its own W_j, where H is the
magnetic adjacency, as in MagNet (Zhang et al.).

References:
    Chien, Peng, Li and Milenkovic (2021), "Adaptive Universal Generalized PageRank Graph Neural
        Network", ICLR.
    Zhang, He, Brugnone, Perlmutter and Hirn (2021), "MagNet: A Neural Network for Directed Graphs",
        NeurIPS.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from numpy.polynomial.chebyshev import poly2cheb
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch_geometric.data import Data

from .. import _checks
from .._autodiff import full_precision
from .._tensors import working_dtype
from ..graphs import edges
from ..linalg.chebyshev_bank import analysis, synthesis
from ..linalg.matmul import product
from ..linalg.sparse import CSRMatrix
from ..storage import kinds
from . import batching
from .global_filter import global_filter
from .graph_layer import GraphLayer, linear_dtype
from .normalized_adjacency import checked_edges, normalized_adjacency
from .opaque_call import LayerCall, run_as_one_node

# The teleport probability of the PageRank filter with which a bank starts.
_TELEPORT = 0.1
# Its gain. More favours smoothing, which suits graphs whose neighbours are alike, and less favours
# a node's own features.
_PAGERANK_GAIN = 3
# Its W_j starts at this fraction of the others. With its gain, that filter then learns fastest
# without dominating the first steps.
_PAGERANK_WEIGHT = 0.3
# The charge q with which a directed layer starts.
_INITIAL_Q = 0.15
# Its tempering, which takes the weights to the power 0.27.
_INITIAL_TEMPERING = 0.25
# The rates of the global filter start evenly spaced in their logarithm, between these two.
_INITIAL_RATES = (0.5, 8.0)


class SpectralConv(GraphLayer, stored_as="pyg.SpectralConv"):
    """A spectral graph convolution that can stand where `GCNConv`, `ChebConv` or `DirGNNConv` does.

    For node features `X` and the normalised Laplacian `L`, the output is

        sum_j h_j(L) X W_j^T + bias,   j = 1 ... 3.

    Each `h_j` is a learnable polynomial on the fixed interval [0, 2], so the layer reaches `order`
    hops and needs no decomposition. A node's output does not depend on other connected components,
    and so not on the other graphs of a batch.

    Args:
        in_channels: The number of input features per node, or -1 to take it from the first input.
        out_channels: The number of output features per node.
        order: The degree of the polynomials.
        num_vectors: If positive, add a learnable low-pass filter on this number of the lowest
            eigenvectors of each connected component. It reaches the whole component, and does not
            see the edges' directions. The eigenvectors are computed once for each graph.
        directed: Add filters of the magnetic Laplacian, with a learnable charge `q`, which tell
            incoming from outgoing edges within two hops. The `h_j` see the symmetrised graph.
        bias: Add a learnable bias.

    Attributes:
        response: The coefficients of each `h_j` in the Chebyshev polynomials of `I - L`, shape
            (3, order + 1). Coefficient k is held times `1 + k / 2`, so that it learns more slowly.
        log_rates: For each output channel, the logarithm of the rate at which the global filter
            falls with frequency, or None.
        q: The charge, or None. An edge that runs only one way turns the phase by `2 pi q`.
        tempering: A directed layer takes the weights to the power `sigmoid(-4 tempering)`, so that
            a few heavy edges do not hide the rest. Otherwise it is None.

    Example:
        >>> data = dg.graphs.ring(5).to_pyg()
        >>> SpectralConv(3, 8)(torch.ones(5, 3), data.edge_index).shape
        torch.Size([5, 8])

    References:
        Chien, Peng, Li and Milenkovic (2021), "Adaptive Universal Generalized PageRank Graph Neural
        Network", ICLR.

        Zhang, He, Brugnone, Perlmutter and Hirn (2021), "MagNet: A Neural Network for Directed
        Graphs", NeurIPS.
    """

    stores: ClassVar = {
        "in_channels": kinds.Integer(),
        "out_channels": kinds.Integer(),
        "order": kinds.Integer(),
        "num_vectors": kinds.Integer(0),
        "directed": kinds.FLAG,
        "response": kinds.Floats("F K"),
        "log_rates": kinds.Floats("O") | kinds.NOTHING,
        "q": kinds.Floats("") | kinds.NOTHING,
        "tempering": kinds.Floats("") | kinds.NOTHING,
        "weight": kinds.Floats("O W"),
        "bias": kinds.Floats("O") | kinds.NOTHING,
    }

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        order: int = 8,
        *,
        num_vectors: int = 0,
        directed: bool = False,
        bias: bool = True,
    ) -> None:
        super().__init__(in_channels, out_channels)
        self.order = _checks.integer(order, "order")
        self.num_vectors = _checks.integer(num_vectors, "num_vectors", 0)
        self.directed = bool(directed)
        self.response = nn.Parameter(_initial_response(self.order))
        self.log_rates = nn.Parameter(torch.empty(self.out_channels)) if num_vectors else None
        self.q = nn.Parameter(torch.empty(())) if directed else None
        self.tempering = nn.Parameter(torch.empty(())) if directed else None
        self._reset_filters()
        self._add_weights(self._num_bands(), bias)

    def reset_parameters(self) -> None:
        """Draw new weights, and reset the bias, the filters and the charge."""
        self._reset_filters()
        self._draw_weights()

    def forward(
        self,
        x: Data | Tensor | tuple[Tensor, Tensor],
        edge_index: Tensor | None = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """Apply the layer to a `Data` or `Batch`, or to its tensors.

        Args:
            x: A `Data` or `Batch`, whose `edge_attr` is not read; or features of shape
                (..., N, in_channels); or, on a bipartite graph, a pair of source and target
                features.
            edge_index: The edges, shape (2, E), or a sparse `adj_t`. Self-loops are ignored.
            edge_weight: The edge weights, shape (..., E), which may be negative. Their leading
                dimensions broadcast with those of `x`. By default all are 1.
            batch: Accepted as in other layers, and not needed.

        Returns:
            Features of shape (..., N, out_channels). On a bipartite graph, those of the targets.

        Raises:
            ValueError: If a shape does not fit, or a feature or a weight is not finite.
        """
        x, raw, targets = batching.layer_inputs(
            x, edge_index, edge_weight, None, use_edge_attr=False
        )
        if x.is_complex():
            raise TypeError("x must be real. Pass its real and imaginary parts as channels.")
        x, dtype = self._checked_features(x), working_dtype(x)
        index, weight = checked_edges(*self._with_edge_mask(raw)[:2])
        rates = None if self.log_rates is None else self.log_rates.to(dtype).exp()
        q = None if self.q is None else self.q.to(dtype)
        exponent = None if self.tempering is None else (-4 * self.tempering.to(dtype)).sigmoid()
        maps = self.weight.to(dtype).view(self.out_channels, -1, self.in_channels)
        series = self.response.to(dtype) / _degree_scales(self.order, x.device)
        filters = series, maps, q, exponent, rates, self.num_vectors
        call = _Convolution(x.to(dtype), index, weight, *filters)
        return self._finish(run_as_one_node(call)[0].to(linear_dtype(x)), targets)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.in_channels}, {self.out_channels}, order={self.order}, "
            f"num_vectors={self.num_vectors}, directed={bool(self.directed)}, "
            f"bias={self.bias is not None})"
        )

    @torch.no_grad()
    def _reset_filters(self) -> None:
        self.response.copy_(_initial_response(self.order))
        if self.log_rates is not None:
            low, high = map(math.log, _INITIAL_RATES)
            self.log_rates.copy_(torch.linspace(low, high, self.out_channels))
        if self.q is not None and self.tempering is not None:
            self.q.fill_(_INITIAL_Q)
            self.tempering.fill_(_INITIAL_TEMPERING)

    @torch.no_grad()
    def _draw_weights(self) -> None:
        """Draw the weights with LeCun's variance, 1 / fan_in, and set the bias to zero."""
        if not is_lazy(self.weight):
            nn.init.kaiming_uniform_(self.weight, nonlinearity="linear")
            self.weight.view(self.out_channels, self._num_bands(), -1)[:, 2] *= _PAGERANK_WEIGHT
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _num_bands(self) -> int:
        magnetic = 2 * _magnetic_hops(self.order) if self.directed else 0
        return len(self.response) + magnetic + (self.num_vectors > 0)

    def _sizes(self) -> kinds.Sizes:
        return {"O": self.out_channels, "K": self.order + 1}

    def _is_consistent(self) -> bool:
        optional = [x is not None for x in (self.q, self.tempering, self.log_rates)]
        has_its_parts = optional == [self.directed, self.directed, self.num_vectors > 0]
        return has_its_parts and self.weight.shape[1] == self.in_channels * self._num_bands()


def _magnetic_hops(order: int) -> int:
    """The powers of the magnetic adjacency that a layer takes. Each costs four real products."""
    return min(order, 2)


def _degree_scales(order: int, device: torch.device) -> Tensor:
    """1 + k / 2. Without these scales the high degrees would soon fit a small graph's noise."""
    return 1 + torch.arange(order + 1, device=device) / 2


def _initial_response(order: int) -> Tensor:
    """The scaled coefficients of I, A and personalised PageRank."""
    in_powers = [(1 - _TELEPORT) ** k * (_TELEPORT if k < order else 1) for k in range(order + 1)]
    pagerank = torch.tensor((_PAGERANK_GAIN * poly2cheb(in_powers)).tolist())
    pagerank = nn.functional.pad(pagerank, (0, order + 1 - len(pagerank)))
    series = torch.cat([torch.eye(2, order + 1), pagerank[None]])
    return series * _degree_scales(order, series.device)


@dataclass
class _Convolution(LayerCall):
    """One call of the layer, without its bias.

    Attributes:
        maps: The matrices W_j, shape (O, bands, C): the bank's, the magnetic ones, the global one.
    """

    x: Tensor
    edge_index: Tensor
    edge_weight: Tensor | None
    response: Tensor
    maps: Tensor
    q: Tensor | None
    exponent: Tensor | None
    rates: Tensor | None
    num_vectors: int

    def empty_output(self) -> Tensor:
        return self.x.new_empty(self._output_shape())

    def _output_shape(self) -> tuple[int, ...]:
        samples: Any = self.x.shape[:-2]
        if self.edge_weight is not None and self.edge_weight.ndim > 1:
            try:
                samples = torch.broadcast_shapes(samples, self.edge_weight.shape[:-1])
            except RuntimeError:
                raise ValueError(
                    f"x has shape {tuple(self.x.shape)} and edge_weight has "
                    f"{tuple(self.edge_weight.shape)}, whose leading dimensions do not broadcast. "
                    "Pass one set of weights for each set of features, or one for all."
                ) from None
        return *samples, self.x.shape[-2], len(self.maps)

    @full_precision
    def run(self) -> Tensor:
        x, index, weight, shape = self.x, self.edge_index, self.edge_weight, self._output_shape()
        if not math.prod(shape):  # a sampled batch may have no node of some type
            return product(x.expand(*shape[:-1], -1), self.maps[:, 0].mT)
        if batching.has_gaps(x):
            raise ValueError("x has NaN. Fill the missing features first, with RecoverFeatures.")
        if weight is not None and weight.ndim > 1:
            x, index, weight = _side_by_side(x, index, weight, shape[:-2])
        x = x.reshape(-1, *x.shape[-2:]).transpose(0, 1)  # (N, B, C)
        adjacency = normalized_adjacency(index.to(x.device), weight, len(x), x.dtype)
        count, matrix, magnetic = len(self.response), adjacency.matrix, None
        if self.q is not None and self.exponent is not None:
            matrix, magnetic = adjacency.magnetic(self.q, self.exponent)
        out = _polynomial_bank(matrix, self.response, self.maps[:, :count], x)
        if magnetic is not None:
            hops = _magnetic_hops(self.response.shape[1] - 1)
            powers = x.new_tensor([[0, 1, 0], [0.5, 0, 0.5]])[:hops, : hops + 1]  # H and H^2
            out = out + _polynomial_bank(magnetic, powers, self.maps[:, count:][:, : 2 * hops], x)
        if self.rates is not None:
            out = out + global_filter(
                adjacency, self.num_vectors, x, self.maps[:, -1].mT, self.rates
            )
        return out.transpose(0, 1).reshape(shape).contiguous()


def _side_by_side(
    x: Tensor, index: Tensor, weight: Tensor, samples: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Make one graph, with a copy of the given one for each sample and its weights."""
    index, size = edges.checked_index(index, x.shape[-2])
    offsets = size * torch.arange(math.prod(samples), device=index.device)
    x, weight = x.expand(*samples, -1, -1), weight.expand(*samples, -1)
    return x.flatten(0, -2), (index[:, None] + offsets[:, None]).flatten(1), weight.flatten()


def _polynomial_bank(matrix: CSRMatrix, response: Tensor, maps: Tensor, x: Tensor) -> Tensor:
    """sum_j h_j(A) X W_j^T, (N, B, O), for x of shape (N, B, C).

    The maps have shape (O, F, C). If A is complex they have shape (O, 2 F, C), for the real and the
    imaginary part of each h_j(A) X in turn.
    """
    weights, is_complex = maps.unflatten(1, (len(response), -1)), matrix.values.is_complex()
    if x.shape[-1] < len(maps):
        bands = analysis(matrix, response, x.flatten(1).to(matrix.values.dtype))
        bands = torch.view_as_real(bands) if is_complex else bands
        by_node = bands.view(len(response), len(x) * x.shape[1], -1).transpose(0, 1).flatten(1)
        return product(by_node, weights.mT.flatten(1).mT).unflatten(0, x.shape[:2])
    if is_complex:  # Re(z) a + Im(z) b = Re(z (a - i b))
        weights = torch.stack([weights[:, :, 0], -weights[:, :, 1]], 2)
    projected = product(x.flatten(0, 1), weights.permute(3, 1, 0, 2).flatten(1))
    bands = projected.unflatten(1, (len(response), -1)).transpose(0, 1).contiguous()
    bands = bands.view(len(response), len(x), -1)
    bands = torch.view_as_complex(bands.unflatten(-1, (-1, 2))) if is_complex else bands
    return synthesis(matrix, response, bands).real.unflatten(1, (x.shape[1], -1))
