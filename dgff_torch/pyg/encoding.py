"""`AddSpectralEncoding`: the lowest eigenvectors of the Laplacian as positional encodings.

For a connected component of n nodes, with the eigenvectors u_0, u_1, ... of its normalised
Laplacian, node i is encoded as sqrt(n) (u_1[i], ..., u_k[i]). The factor gives each column a root
mean square of 1. Dwivedi et al. flip the vectors' signs at random in training. Here they follow the
rules of `linalg/eigh.py` instead.

References:
    Dwivedi, Joshi, Luu, Laurent, Bengio and Bresson (2023), "Benchmarking Graph Neural Networks",
        Journal of Machine Learning Research 24.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from .. import _checks
from .._autodiff import eager
from .._tensors import moved, to_float64
from ..graphs import edges
from .component_basis import lowest_eigenpairs, split_components
from .normalized_adjacency import NormalizedAdjacency, Pattern, checked_edges

# The charge of the magnetic Laplacian. An edge that runs one way turns the phase by 36 degrees.
_Q = 0.1
# The graphs of a dataset that are encoded together.
_GRAPHS_AT_ONCE = 1024


class AddSpectralEncoding(BaseTransform):
    """Add the Laplacian's lowest eigenvectors as positional encodings, with canonical signs.

    Each connected component gets its own `k` lowest eigenvectors of the normalised Laplacian, after
    the first. They are scaled by the square root of its number of nodes, and padded with zeros if
    it has too few. The signs do not depend on how the nodes are numbered, unless a symmetry of the
    graph leaves no other way to choose them.

    The transform takes a `Data` or a `Batch`. It also takes a list or a dataset of graphs, and then
    returns a list. That is much faster than a call for each graph. The weights are the
    `edge_weight` or the values of `adj_t`, and get no gradient.

    Args:
        k: The number of eigenvectors.
        directed: Use the magnetic Laplacian, with `q = 0.1`. The encoding then has `2 k` columns:
            the real parts, followed by the imaginary parts. Otherwise the graph is symmetrised.
        attr_name: The attribute that receives the encoding. With None, it is appended to `x`.

    Example:
        >>> AddSpectralEncoding(3)(dg.graphs.path(3).to_pyg()).spectral_pe.abs().round(decimals=2)
        tensor([[1.2200, 0.8700, 0.0000],
                [0.0000, 1.2200, 0.0000],
                [1.2200, 0.8700, 0.0000]])

    References:
        Dwivedi, Joshi, Luu, Laurent, Bengio and Bresson (2023), "Benchmarking Graph Neural
        Networks", Journal of Machine Learning Research 24.
    """

    def __init__(
        self, k: int, directed: bool = False, attr_name: str | None = "spectral_pe"
    ) -> None:
        self.k, self.directed, self.attr_name = _checks.integer(k, "k"), bool(directed), attr_name

    @eager
    def forward(self, data: Data | Iterable[Data]) -> Any:
        """Encode the graphs.

        Args:
            data: A `Data` or `Batch`, or a list or dataset of them.

        Returns:
            The data, or a list of them, with an encoding of shape (N, k) or (N, 2 k). It has the
            precision of `x`, or else torch's default.
        """
        if isinstance(data, Data) or hasattr(data, "stores") or not isinstance(data, Iterable):
            return self._encoded([data])[0]
        graphs, done = map(copy.copy, data), []
        while chunk := list(itertools.islice(graphs, _GRAPHS_AT_ONCE)):
            done += self._encoded(chunk)
        return done

    def __repr__(self) -> str:
        settings = f"{self.k}, directed={self.directed}, attr_name={self.attr_name!r}"
        return f"{type(self).__name__}({settings})"

    def _encoded(self, graphs: list[Any]) -> list[Data]:
        """Encode the graphs as the components of one, and attach the result to each."""
        indices, weights, sizes = zip(*map(_read, graphs), strict=True)
        starts = itertools.accumulate(sizes, initial=0)
        index = torch.cat([x + start for x, start in zip(indices, starts, strict=False)], 1)
        weight = None
        if any(x is not None for x in weights):
            pairs = zip(indices, weights, strict=True)
            weight = torch.cat([i.new_ones(i.shape[1]) if x is None else x for i, x in pairs])
        encodings = self._encoding(index, weight, sum(sizes)).split(sizes)
        for data, encoding in zip(graphs, encodings, strict=True):
            self._attach(data, encoding, index.device)
        return graphs

    def _encoding(self, index: Tensor, weight: Tensor | None, size: int) -> Tensor:
        """The encoding in float64, which is on the CPU if the device has none."""
        like = to_float64(index.new_empty(0, dtype=torch.float32))
        if not size:
            return like.new_empty(0, self.k * (1 + self.directed))
        weight = None if weight is None else to_float64(weight.detach())
        adjacency = NormalizedAdjacency(Pattern(index.to(like.device), size), weight, like.dtype)
        order, parts = split_components(
            adjacency.magnetic(_Q)[1] if self.directed else adjacency.matrix
        )
        vectors = lowest_eigenpairs(parts, self.k + 1, canonical=True)[1][:, 1:]
        vectors = torch.cat([vectors.real, vectors.imag], 1) if self.directed else vectors
        scales = like.new_tensor(parts.sizes).sqrt().index_select(0, parts.batch)
        return torch.empty_like(vectors).index_copy_(0, order, vectors * scales[:, None])

    def _attach(self, data: Data, encoding: Tensor, device: torch.device) -> None:
        x, name = data.x, self.attr_name or "x"
        has_precision = isinstance(x, Tensor) and x.is_floating_point()
        dtype = x.dtype if has_precision else torch.get_default_dtype()
        encoding = moved(encoding, device, dtype).clone()  # not a view of all the graphs' encodings
        if self.attr_name is None and x is not None:
            x = x.to_dense() if edges.is_sparse(x) else x
            encoding = torch.cat([(x[:, None] if x.ndim == 1 else x).to(encoding), encoding], 1)
        data[name] = encoding
        if isinstance(data, Batch) and "ptr" in data:
            # Tell the batch where to cut the new attribute, or `to_data_list` would drop it. PyG
            # has no public way to do so.
            for record, entry in ("_slice_dict", data.ptr), ("_inc_dict", 0 * data.ptr[1:]):
                if hasattr(data, record):
                    setattr(data, record, {**getattr(data, record), name: entry})


def _read(data: Any) -> tuple[Tensor, Tensor | None, int]:
    """A graph's checked edges, its weights and its number of nodes."""
    if not isinstance(data, Data) or (size := data.num_nodes) is None:
        raise TypeError(
            f"Expected a PyG Data or Batch with nodes, but got {data!r}. "
            "For a HeteroData, encode its to_homogeneous()."
        )
    index, weight = checked_edges(*edges.from_pyg(data, use_edge_attr=False))
    if weight is not None and weight.ndim > 1:
        raise ValueError(f"edge_weight must have shape (E,), but has {tuple(weight.shape)}.")
    return edges.checked_index(index, max(size, 1))[0], weight, size
