"""`FrameConv`, a spectral graph convolution for PyTorch Geometric.

For features X, a bank of learnable Bernstein polynomials h_j and a weight matrix W_j for each,

    Y = sum_j filter(h_j, X) W_j^T + bias,

where filter(h, X) applies `SpectralFilter` to each channel, on the graph's own frame. This file
holds the module. `batched_filter.py` computes the output for a whole
batch, and says how it differs from BernNet.

References:
    He, Wei, Huang and Xu (2021), "BernNet: learning arbitrary graph spectral filters via Bernstein
    approximation", NeurIPS.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from torch.nn.parameter import is_lazy
from torch_geometric.data import Data

from .. import filters
from .._autodiff import eager
from .._tensors import working_dtype
from .._warnings import warn
from ..filters.bernstein import Polynomial
from ..frames.frame import Basis, Frame
from ..frames.laplacian import GFB
from ..graphs.graph import Graph
from ..layers.arguments import FILTER
from ..layers.spectral_filter import SpectralFilter
from ..storage import kinds
from ..storage.storable import KNOWN
from . import batching
from .batched_filter import FilterBank, FilterCall, project_first
from .batching import GraphBatch, RawGraphs
from .frame_spec import FrameSpec, describe
from .graph_layer import LAZY, GraphLayer, linear_dtype
from .opaque_call import run_as_one_node
from .spectrum_cache import PackedEigh, build_per_graph


class FrameConv(GraphLayer, stored_as="pyg.FrameConv"):
    """A spectral graph convolution: a learnable filter bank, followed by a linear map.

    For node features `X` and a graph with the Laplacian `L`, the output on the default `GFB` is

        sum_j h_j(L / lmax) X W_j^T + bias,   j = 1 ... num_filters.

    Each `h_j` is a learnable polynomial in the Bernstein basis, as in BernNet, and `W_j` has shape
    (out_channels, in_channels). Each graph is scaled by its own largest frequency `lmax`, so one
    layer serves graphs of any size. On a redundant frame, each channel is filtered by DGS
    filtering, as in `SpectralFilter`. NaN in `x` is filled by l1 recovery on the frame.

    This is the layer for the paper's DGS filtering. For most networks `SpectralConv` is more
    accurate and faster.

    Args:
        in_channels: The number of input features per node, or -1 to take it from the first input.
        out_channels: The number of output features per node.
        num_filters: The number of filters in the bank.
        frame: A class or function that makes the frame from a `Graph`. `GFB` filters linearly.
            `LiDGFF` gives DGS filtering, at the cost of an l1 solve. With `GFB`, `LiDGFF`, `MagGFB`
            or `MagDGFF`, a whole batch is one computation. Any other function is called graph by
            graph.
        bias: Add a learnable bias.
        directed: Keep the directions of the edges, for a frame such as `MagGFB`.

    Example:
        >>> data = dg.graphs.ring(5).to_pyg()
        >>> data.x = torch.ones(5, 3)
        >>> FrameConv(3, 8)(data).shape
        torch.Size([5, 8])

    References:
        He, Wei, Huang and Xu (2021), "BernNet: learning arbitrary graph spectral filters via
        Bernstein approximation", NeurIPS.

        Nitani and Kyochi, "A Design of Denser-Graph-Frequency Graph Fourier Frames for Graph Signal
        Analysis", Section IV.
    """

    stores: ClassVar = {
        "in_channels": kinds.Integer(),
        "out_channels": kinds.Integer(),
        "frame": KNOWN,
        "directed": kinds.FLAG | kinds.NOTHING,
        "response": FILTER,
        "weight": kinds.Floats("O W"),
        "bias": kinds.Floats("O") | kinds.NOTHING,
    }

    response: Any
    # Whether the frames have been checked for parameters that nothing will train.
    _frame_checked = False

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        num_filters: int = 4,
        frame: Callable[[Graph], Frame] = GFB,
        bias: bool = True,
        directed: bool = False,
    ) -> None:
        super().__init__(in_channels, out_channels)
        self.frame, self.directed = batching.require_factory(frame, "frame"), directed
        self.response = filters.learnable(num_filters=num_filters)
        self._add_weights(num_filters, bias)

    def reset_parameters(self) -> None:
        """Draw new weights and a new bias, and reset the filters to their initial shapes."""
        if isinstance(response := self.response, Polynomial):
            shape = response.coefficients.shape
            count = shape[0] if len(shape) > 1 else None
            start = filters.learnable(shape[-1] - 1, count, response.positive)
            response.load_state_dict(start.state_dict())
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
            x: A `Data` or `Batch`; or features of shape (..., N, in_channels); or, on a bipartite
                graph, a pair of source and target features.
            edge_index: The edges, shape (2, E), or a sparse `adj_t`.
            edge_weight: The edge weights, shape (E,). By default all are 1.
            batch: The graph of each node, shape (N,), in ascending order; or a pair of those for
                bipartite graphs. By default all nodes belong to one graph.

        Returns:
            Features of shape (..., N, out_channels). On a bipartite graph, those of the targets.

        Raises:
            ValueError: If a shape does not fit, a feature is infinite, or an edge joins two graphs.
        """
        stored = PackedEigh.of(x) if isinstance(x, Data) else None
        x, raw, targets = batching.layer_inputs(x, edge_index, edge_weight, batch)
        out = self._convolve(self._checked_features(x), self._with_edge_mask(raw), stored)
        return self._finish(out, targets)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.in_channels}, {self.out_channels}, "
            f"num_filters={self._num_bands()}, frame={describe(self.frame)}, "
            f"bias={self.bias is not None}, directed={bool(self.directed)})"
        )

    def _convolve(self, x: Tensor, raw: RawGraphs, stored: PackedEigh | None) -> Tensor:
        """Return the output without its bias, in one batched computation where that is possible."""
        if not x.numel():  # a sampled batch may have no node of some type
            return linear(x.new_zeros(*x.shape[:-1], self.weight.shape[1]), self.weight)
        spec, response = FrameSpec.of(self.frame, self.directed), self.response
        is_polynomial = type(response) is Polynomial and not (
            response.positive or response.max_frequency
        )
        if spec is None or not is_polynomial or x.is_complex():
            return self._graph_by_graph(x, raw).to(linear_dtype(x))
        dtype, coefficients = working_dtype(x), response.coefficients
        coefficients = coefficients.reshape(-1, coefficients.shape[-1])
        bank = FilterBank(coefficients.to(dtype), self._weight_by_filter().to(dtype), spec, stored)
        (mixed,) = run_as_one_node(FilterCall(bank, x.to(dtype), *raw))
        return mixed.to(linear_dtype(x))

    @eager
    def _graph_by_graph(self, x: Tensor, raw: RawGraphs) -> Tensor:
        """Filter each graph on its own frame, and map the bands to the output channels."""
        graphs, x = GraphBatch.checked(raw, x), x.to(working_dtype(x))
        frames = list(build_per_graph(self.frame, self.directed, graphs))
        self._warn_of_untrained_parameters(frames[0], graphs)
        weight = self._weight_by_filter().to(x.dtype)
        if all(isinstance(frame, Basis) for frame in frames) and not batching.has_gaps(x):
            x, weight = project_first(x, weight)
        parts = zip(frames, x.mT.split(graphs.sizes, -1), strict=True)
        bands = torch.cat([SpectralFilter(frame, self.response)(part) for frame, part in parts], -1)
        bands = bands.reshape(*x.mT.shape[:-1], -1, x.shape[-2])  # (..., C, F, N)
        return linear(bands.transpose(-3, -1).flatten(-2), weight)

    def _warn_of_untrained_parameters(self, frame: Frame, graphs: GraphBatch) -> None:
        """Warn if `self.frame` makes new parameters for each graph, which no optimiser holds."""
        if self._frame_checked:
            return
        self._frame_checked = True
        own = {name: x for name, x in frame.named_parameters() if x.requires_grad}
        if not own:
            return
        # A parameter that a second frame has too is the user's, who can train it.
        again = next(build_per_graph(self.frame, self.directed, graphs, cached=False))
        if new := [name for name, x in own.items() if all(x is not y for y in again.parameters())]:
            warn(
                f"FrameConv will not learn the frame's {', '.join(new)}: each graph gets a new "
                "frame, which is not among the layer's parameters. Use SpectralConv(directed=True) "
                "for a learnable q, or SpectralFilter for a learnable frame on one graph.",
                UserWarning,
            )

    def _weight_by_filter(self) -> Tensor:
        """Reorder the weight's columns from (channel, filter) to (filter, channel)."""
        return self.weight.unflatten(1, (self.in_channels, -1)).mT.flatten(1)

    def _draw_weights(self) -> None:
        """Initialise the weight and the bias as `nn.Linear` does."""
        if not is_lazy(self.weight):
            nn.init.kaiming_uniform_(self.weight, math.sqrt(5))
            if self.bias is not None:
                bound = 1 / math.sqrt(self.weight.shape[1])
                nn.init.uniform_(self.bias, -bound, bound)

    def _num_bands(self) -> int:
        if self.in_channels == LAZY:
            return len(self.response.coefficients)
        return self.weight.shape[1] // self.in_channels

    def _is_consistent(self) -> bool:
        return self.weight.shape[1] % self.in_channels == 0
