"""The `Graph` module: a weighted graph, stored as a sorted edge list, with trainable weights."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .. import _checks
from .._autodiff import eager, full_precision, is_concrete, needs_grad
from .._columns import by_name
from .._tensors import cast, register, to_float64
from ..linalg.lanczos import largest_eigenvalue
from ..linalg.sparse import SparseMatrix
from ..storage import kinds
from ..storage.storable import Storable
from . import edges, laplacians, reduction
from .node_subsets import distinct_indices

# The iteration limit of the Lanczos method in `max_frequency`. If it does not converge, the
# estimate is raised by a margin that falls with the square of this number.
_LANCZOS_STEPS = 1000


class Graph(Storable, stored_as="Graph"):
    """A graph with non-negative weights, where `W[i, j]` is the weight of the edge from i to j.

    Repeated edges add up, and self-loops are dropped. Weights that require a gradient, such as the
    output of another network, are referenced rather than copied, so gradients reach them. To keep
    training them after a cast or a move to another device, pass an `nn.Parameter`.

    Args:
        adjacency: The square matrix W: a dense or sparse tensor, or a NumPy or SciPy array.
        learnable: Train the weights. They stay positive, and symmetric on an undirected graph.
        coordinates: Positions for plots, shape (N, 2) or (N, 3). For maps, give (longitude,
            latitude).
        node_names: A name for each node, used in messages and to match a DataFrame's columns.
        geographic: Whether the coordinates are (longitude, latitude) in degrees, so that distances
            between them are measured on a sphere.

    Attributes:
        num_nodes: The number of nodes, N.
        edge_index: The sorted edges, shape (2, E), with sources in row 0 and targets in row 1. An
            undirected edge is listed in both directions.

    Raises:
        ValueError: If the matrix is not square, or a weight is negative or not finite.
        TypeError: If the weights are complex.

    Example:
        >>> Graph(torch.tensor([[0.0, 2.0], [2.0, 0.0]])).laplacian()
        tensor([[ 2., -2.],
                [-2.,  2.]])
    """

    stores: ClassVar = {
        "num_nodes": kinds.Integer(),
        "node_names": kinds.ListOf(kinds.TEXT) | kinds.NOTHING,
        **dict.fromkeys(("logarithmic", "geographic"), kinds.FLAG),
        "edge_index": kinds.Indices("2 E", below="N"),
        "raw_weights": kinds.Floats("..."),
        "terms": kinds.Indices("3 T") | kinds.NOTHING,
        "directed": kinds.Booleans(""),
        "coordinates": kinds.Floats("N 2") | kinds.Floats("N 3") | kinds.NOTHING,
    }

    num_nodes: int
    edge_index: Tensor
    coordinates: Tensor | None
    node_names: list[str] | None
    directed: Tensor
    # If `terms` is None, the weights are fixed and `raw_weights` holds them. Otherwise `terms` is a
    # sparse linear map from `raw_weights` to the edges: its column (e, v, h) adds
    # raw_weights.flatten()[v] / 2^h to the weight of edge e. If `logarithmic`, as on a learnable
    # graph, the raw values are exponentiated first.
    raw_weights: Tensor
    terms: Tensor | None

    def __init__(
        self,
        adjacency: Any,
        learnable: bool = False,
        *,
        coordinates: Any = None,
        node_names: Sequence[str] | None = None,
        geographic: bool = False,
    ) -> None:
        super().__init__()
        given = adjacency if isinstance(adjacency, edges.Edges) else edges.from_adjacency(adjacency)
        index, values, pick, self.num_nodes = given
        self.logarithmic = False
        index, slots = edges.merge(index, self.num_nodes)
        self.register_buffer("edge_index", index)
        terms = torch.stack([slots, pick, torch.zeros_like(pick)])
        self.register_buffer("terms", terms)
        register(self, "raw_weights", values, own=False)
        self.register_buffer("directed", index.new_tensor(asymmetry(self) != "").bool())
        if not self.is_directed:
            # Averaging w_ij and w_ji removes asymmetry due to rounding, and is exact if they are
            # equal.
            self.edge_index, self.terms = _symmetrized_terms(index, terms, self.num_nodes)
        if learnable:
            self._make_learnable()
        elif not (values.requires_grad or needs_grad(values)):
            weight = self.edge_weight
            del self.raw_weights
            self.register_buffer("raw_weights", weight)
            self.terms = None
        self._set_node_attributes(coordinates, node_names)
        self.geographic = bool(geographic)
        if geographic and (self.coordinates is None or self.coordinates.shape[1] != 2):
            raise ValueError("geographic=True needs coordinates of shape (N, 2).")

    @classmethod
    def from_edges(
        cls,
        edge_index: Any,
        edge_weight: Any = None,
        num_nodes: int | None = None,
        learnable: bool = False,
        *,
        coordinates: Any = None,
        node_names: Sequence[str] | None = None,
        geographic: bool = False,
    ) -> Graph:
        """Build a graph from an edge list.

        Args:
            edge_index: Integers, shape (2, E). Edge e runs from `edge_index[0, e]` to
                `edge_index[1, e]`. List an undirected edge in both directions.
            edge_weight: Non-negative weights, shape (E,). The default is 1 for every edge.
            num_nodes: The number of nodes. The default is the largest index plus one, so pass it if
                the last nodes may be isolated.
            learnable: Train the weights.
            coordinates: Positions for plots, shape (N, 2) or (N, 3).
            node_names: A name for each node.
            geographic: Whether the coordinates are (longitude, latitude) in degrees.

        Returns:
            The graph, which is undirected if its weights are symmetric.

        Example:
            >>> Graph.from_edges(torch.tensor([[0, 1], [1, 2]]))
            Graph(3 nodes, 2 edges, directed)
        """
        given = edges.from_list(edge_index, edge_weight, num_nodes)
        return cls(
            given, learnable, coordinates=coordinates, node_names=node_names, geographic=geographic
        )

    @classmethod
    def from_pyg(cls, data: Any, learnable: bool = False) -> Graph:
        """Convert a PyTorch Geometric graph.

        Args:
            data: A `Data` with its edges in `edge_index` or `adj_t`. The weights are its
                `edge_weight` or the values of `adj_t`, or else an `edge_attr` of shape (E,) or
                (E, 1). A `pos` in two or three dimensions gives the coordinates.
            learnable: Train the weights.
        """
        if all(getattr(data, name, None) is None for name in ("edge_index", "adj_t")):
            raise TypeError(f"Expected a PyG Data with an edge_index or adj_t, but got {data!r}.")
        coordinates = _drawable(data.pos, data.num_nodes)
        return cls.from_edges(
            *edges.from_pyg(data), data.num_nodes, learnable, coordinates=coordinates
        )

    @classmethod
    def from_networkx(cls, g: Any, learnable: bool = False, *, weight: str = "weight") -> Graph:
        """Convert a NetworkX graph.

        Args:
            g: The graph. Its nodes keep their order, and their labels become `node_names`.
            learnable: Train the weights.
            weight: The edge attribute that holds the weight. An edge without it has weight 1.
        """
        if not hasattr(g, "adjacency") or isinstance(g, Graph):
            raise TypeError(f"Expected a NetworkX graph, but got a {type(g).__name__}.")
        names = [str(node) for node in g]
        return cls.from_edges(*edges.from_networkx(g, weight), len(g), learnable, node_names=names)

    @classmethod
    def from_pygsp(cls, g: Any, learnable: bool = False) -> Graph:
        """Convert a PyGSP graph.

        Args:
            g: The graph. Its coordinates are kept if they have two or three dimensions.
            learnable: Train the weights.
        """
        if not hasattr(g, "W"):
            raise TypeError(f"Expected a PyGSP graph, but got a {type(g).__name__}.")
        return cls(g.W, learnable, coordinates=_drawable(getattr(g, "coords", None), g.W.shape[0]))

    def to_pyg(self) -> Any:
        """Convert to a PyG `Data` with `edge_index`, `edge_weight` and, if known, `pos`."""
        from torch_geometric.data import Data

        return Data(
            edge_index=self.edge_index.clone(),
            edge_weight=self.edge_weight.clone(),
            pos=None if self.coordinates is None else self.coordinates.clone(),
            num_nodes=self.num_nodes,
        )

    def to_networkx(self) -> Any:
        """Convert to a NetworkX `Graph` or `DiGraph`, with the attributes `weight` and `pos`.

        Its nodes are the `node_names`, or else the numbers from 0.
        """
        labels = self.node_names or range(self.num_nodes)
        return edges.to_networkx(
            self.edge_index, self.edge_weight, labels, self.coordinates, self.is_directed
        )

    @property
    def is_directed(self) -> bool:
        """Whether W differs from its transpose."""
        return bool(self.directed)

    @property
    def edge_weight(self) -> Tensor:
        """The weight of each edge of `edge_index`, shape (E,)."""
        if self.terms is None:
            return self.raw_weights
        slots, pick, halvings = self.terms
        values = self.raw_weights.flatten()[pick]
        values = (values.exp() if self.logarithmic else values) / 2**halvings
        return values.new_zeros(self.edge_index.shape[1]).index_add(0, slots, values)

    @property
    def degrees(self) -> Tensor:
        """The weighted out-degree of each node, shape (N,): the diagonal of D in `laplacian`."""
        return laplacians.degrees(self.edge_index, self.edge_weight, self.num_nodes)

    def components(self) -> Tensor:
        """Label the connected components, ignoring the direction of edges.

        Returns:
            Each node's component, numbered from 0, shape (N,).

        Example:
            >>> Graph.from_edges([[0], [2]]).components()
            tensor([0, 1, 0])
        """
        return reduction.components(self.edge_index[:, self.edge_weight > 0], self.num_nodes)

    @eager
    def subgraph(self, nodes: Any) -> Graph:
        """Take the subgraph induced by some nodes.

        Args:
            nodes: Indices or names, in the order of the new graph's nodes, or a boolean mask.

        Returns:
            Those nodes and the edges among them. Learnable weights are shared with this graph.

        Example:
            >>> dg.graphs.ring(5).subgraph([4, 0, 2])
            Graph(3 nodes, 1 edges, undirected)
        """
        kept = distinct_indices(nodes, self.num_nodes, self.node_names).to(self.edge_index.device)
        ends, inside = reduction.induced_edges(self.edge_index, kept, self.num_nodes)
        attributes = self._node_attributes(kept)
        if self.terms is None:
            return Graph.from_edges(ends, self.raw_weights[inside], len(kept), **attributes)
        graph, terms = self.alias(), self.terms[:, inside[self.terms[0]]]
        graph.num_nodes = len(kept)
        graph.edge_index, slots = edges.merge(ends, len(kept))
        graph.terms = torch.cat([slots[inside.cumsum(0)[terms[:1]] - 1], terms[1:]])
        graph.coordinates, graph.node_names, graph.geographic = attributes.values()
        return graph

    @eager
    def kron_reduced(self, nodes: Any) -> Graph:
        """Reduce an undirected graph to some nodes by Kron reduction.

        With k the kept nodes and r the removed ones, the new Laplacian is the Schur complement

            L_kk - L_kr L_rr^-1 L_rk

        which preserves the effective resistances between the kept nodes. The new weights are
        differentiable in the old ones, but are computed once, so in training call this method at
        every step.

        Args:
            nodes: The nodes to keep: indices or names, in the order of the new graph's nodes, or a
                boolean mask.

        Returns:
            The reduced graph.

        Raises:
            ValueError: If the graph is directed.

        Example:
            >>> dg.graphs.path(3).kron_reduced([0, 2]).edge_weight
            tensor([0.5000, 0.5000])

        References:
            - F. Dörfler and F. Bullo (2013), "Kron reduction of graphs with applications to
              electrical networks", IEEE Trans. Circuits and Systems I 60(1).
        """
        self._require_undirected("kron_reduced")
        kept = distinct_indices(nodes, self.num_nodes, self.node_names).to(self.edge_index.device)
        links = reduction.kron_reduce(self.edge_index, self.edge_weight, kept, self.num_nodes)
        return Graph.from_edges(*links, len(kept), **self._node_attributes(kept))

    def symmetrized(self) -> Graph:
        """Return the undirected graph `(W + W^T) / 2`. It shares this graph's learnable weights."""
        if self.terms is None:
            pairs, forward, backward = edges.with_reverse_weights(
                self.edge_index, self.raw_weights, self.num_nodes
            )
            attributes: dict[str, Any] = {
                "coordinates": self.coordinates,
                "node_names": self.node_names,
                "geographic": self.geographic,
            }
            return Graph.from_edges(pairs, (forward + backward) / 2, self.num_nodes, **attributes)
        graph = self.alias()
        graph.edge_index, graph.terms = _symmetrized_terms(
            self.edge_index, self.terms, self.num_nodes
        )
        graph.directed = torch.zeros_like(self.directed)
        return graph

    def adjacency(self, sparse: bool = False) -> Tensor:
        """Return the adjacency matrix W.

        Args:
            sparse: Return a sparse COO tensor.

        Returns:
            The matrix, shape (N, N).
        """
        return _output(SparseMatrix(self.edge_index, self.edge_weight, self.num_nodes), sparse)

    def laplacian(self, normalized: bool = False, sparse: bool = False) -> Tensor:
        """Return the Laplacian `L = D - W`, where D is the diagonal matrix of the row sums of W.

        Args:
            normalized: Return `D^-1/2 L D^-1/2`. The row and column of a node with no outgoing edge
                are then zero.
            sparse: Return a sparse COO tensor.

        Returns:
            The matrix, shape (N, N).
        """
        matrix = laplacians.laplacian(self.edge_index, self.edge_weight, self.num_nodes, normalized)
        return _output(matrix, sparse)

    def magnetic_laplacian(
        self, q: float | Tensor, normalized: bool = False, sparse: bool = False
    ) -> Tensor:
        """Return the magnetic Laplacian, a Hermitian matrix that encodes direction as phase.

        With `S = (W + W^T) / 2`, its diagonal holds the row sums of S, and its other entries are

            L_q[j, k] = -S[j, k] exp(2 pi i q (W[j, k] - W[k, j]))

        Args:
            q: The rotation parameter, from 0 to 1.
            normalized: Return `D^-1/2 L_q D^-1/2`, where D holds the row sums of S.
            sparse: Return a sparse COO tensor.

        Returns:
            The complex matrix, shape (N, N).

        References:
            - S. Furutani, T. Shibahara, M. Akiyama, K. Hato and M. Aida (2019), "Graph signal
              processing for directed graphs based on the Hermitian Laplacian", ECML PKDD.
        """
        _checks.number(q, "q", 0, 1)
        index, weight = self.edge_index, self.edge_weight
        matrix = laplacians.magnetic_laplacian(index, weight, self.num_nodes, normalized, q)
        return _output(matrix, sparse)

    @full_precision
    def max_frequency(self, normalized: bool = False) -> Tensor:
        """Compute the largest eigenvalue of the Laplacian, without a full decomposition.

        A large graph uses the Lanczos iteration. If its largest eigenvalues lie close together, the
        result may be too high by up to 1 part in 10,000.

        Args:
            normalized: Use the normalised Laplacian.

        Returns:
            A scalar, differentiable in the weights.

        Raises:
            ValueError: If the graph is directed.

        Example:
            >>> dg.graphs.path(3).max_frequency()
            tensor(3.)
        """
        if is_concrete(self.directed):
            self._require_undirected("max_frequency")
        weight = to_float64(self.edge_weight)  # the degree of a hub is a long sum
        given = self.edge_index.to(weight.device), weight, self.num_nodes, normalized
        estimates = largest_eigenvalue(laplacians.laplacian(*given).to_csr(), _LANCZOS_STEPS)
        top = laplacians.cap_estimate(*estimates, laplacians.frequency_bound(*given))
        return cast(top, self.raw_weights)

    @full_precision
    @by_name()
    def gradient(self, x: Tensor, normalized: bool = False) -> Tensor:
        """Compute the graph gradient: `sqrt(w_ij) (x_j - x_i)` on each edge from i to j.

        An undirected edge counts once, from its lower node to its higher. A directed edge counts
        with half its weight, so that the squares sum to `total_variation` on any graph.

        Args:
            x: Signals, shape (..., N). NaN at a node gives NaN on its edges.
            normalized: Divide x by the square roots of the degrees first.

        Returns:
            A value for each edge, in the order of `edge_index`, shape (..., edges).

        Example:
            >>> dg.graphs.path(3).gradient(torch.tensor([0.0, 1.0, 3.0]))
            tensor([1., 2.])
        """
        x = _checks.vectors(x, self.num_nodes)
        return self._incidence(normalized, x).gradient(x)

    @full_precision
    def divergence(self, e: Tensor, normalized: bool = False) -> Tensor:
        """Compute the graph divergence, the adjoint of `gradient`.

        `divergence(gradient(x))` is `L x`. On a directed graph, L is that of `symmetrized()`.

        Args:
            e: A value for each edge, as `gradient` returns them, shape (..., edges).
            normalized: Divide the result by the square roots of the degrees.

        Returns:
            Signals, shape (..., N).

        Example:
            >>> dg.graphs.path(3).divergence(torch.tensor([1.0, 2.0]))
            tensor([-1., -1.,  2.])
        """
        count, unit = self.edge_index.shape[1], "edge"
        if not self.is_directed:
            count, unit = count // 2, "undirected edge"
        e = _checks.vectors(e, count, "The edge signal", unit)
        return self._incidence(normalized, e).divergence(e)

    def extra_repr(self) -> str:
        count = self.edge_index.shape[1] // (1 if self.is_directed else 2)
        kind = "directed" if self.is_directed else "undirected"
        learnable = ", learnable" if isinstance(self.raw_weights, nn.Parameter) else ""
        return f"{self.num_nodes} nodes, {count} edges, {kind}{learnable}"

    @property
    def varies(self) -> bool:
        """Internal: whether the weights follow a tensor that training can change."""
        return self.terms is not None

    def alias(self) -> Graph:
        """Internal: a shallow copy that shares the tensors, and can be cast or moved on its own."""
        graph = copy.copy(self)
        vars(graph).update(_buffers=dict(self._buffers), _parameters=dict(self._parameters))
        return graph

    def _incidence(self, normalized: bool, like: Tensor) -> laplacians.Incidence:
        given = self.edge_index, self.edge_weight, self.num_nodes
        return laplacians.incidence(*given, self.is_directed, normalized, like)

    def _require_undirected(self, caller: str) -> None:
        if self.is_directed:
            raise ValueError(f"{caller} needs an undirected graph. Call it on graph.symmetrized().")

    def _node_attributes(self, kept: Tensor) -> dict[str, Any]:
        """Return the coordinates and names of some nodes, as keyword arguments."""
        coordinates, names = self.coordinates, self.node_names
        return {
            "coordinates": None if coordinates is None else coordinates[kept],
            "node_names": names and [names[i] for i in kept.tolist()],
            "geographic": self.geographic,
        }

    def _make_learnable(self) -> None:
        """Parametrise the weights by their logarithms. An undirected edge gets one parameter."""
        weight = self.edge_weight.detach()
        index, weight = self.edge_index[:, weight > 0], weight[weight > 0]
        owners = index if self.is_directed else index.sort(0).values
        pairs, pick = edges.merge(owners, self.num_nodes)
        logarithms = weight.new_zeros(pairs.shape[1]).index_copy(0, pick, weight.log())
        slots = torch.arange(len(pick), device=pick.device)
        self.edge_index, self.terms = index, torch.stack([slots, pick, torch.zeros_like(pick)])
        del self.raw_weights
        self.raw_weights, self.logarithmic = nn.Parameter(logarithms), True

    def _set_node_attributes(self, coordinates: Any, node_names: Sequence[str] | None) -> None:
        if coordinates is not None:
            coordinates = _checks.as_floating(coordinates, "coordinates", self.raw_weights.device)
            if _drawable(coordinates, self.num_nodes) is None:
                raise ValueError(
                    f"coordinates must have shape ({self.num_nodes}, 2) or ({self.num_nodes}, 3), "
                    f"but has shape {tuple(coordinates.shape)}."
                )
            coordinates = coordinates.detach().to(self.raw_weights.dtype)
        self.register_buffer("coordinates", coordinates)
        self.node_names = None if node_names is None else [str(name) for name in node_names]
        if self.node_names is not None and len(self.node_names) != self.num_nodes:
            raise ValueError(
                f"node_names has {len(self.node_names)} names for {self.num_nodes} nodes."
            )

    def _resize_for_state(self, state: dict[str, Any], prefix: str) -> None:
        # Allocate new buffers: the present ones may be shared with other graphs, and the state dict
        # may have a different number of edges.
        for name, buffer in self._buffers.items():
            if buffer is not None and prefix + name in state and not buffer.requires_grad:
                shape = buffer.shape if name == "coordinates" else state[prefix + name].shape
                self._buffers[name] = buffer.new_empty(shape)

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.num_nodes}

    def _is_consistent(self) -> bool:
        count = self.edge_index.shape[1]
        if self.node_names is not None and len(self.node_names) != self.num_nodes:
            return False
        if self.terms is None:
            return self.raw_weights.shape == (count,)
        return bool(
            (self.terms[0] < count).all() and (self.terms[1] < self.raw_weights.numel()).all()
        )


def require_graph(graph: Any, caller: str, hold: bool = True) -> Graph:
    """Return `graph` if it is a Graph, or raise a TypeError that names `caller`.

    With `hold`, a graph with fixed weights is returned as an alias, so that casting or moving the
    module that holds it leaves the user's graph alone.
    """
    if not isinstance(graph, Graph):
        raise TypeError(
            f"{caller} needs a dg.Graph, but got a {type(graph).__name__}. Wrap it with "
            "dg.Graph(adjacency), Graph.from_edges, from_pyg, from_networkx or from_pygsp."
        )
    return graph.alias() if hold and not graph.varies else graph


def asymmetry(graph: Graph) -> str:
    """Describe an edge that differs from its reverse by more than rounding, if there is one."""
    weight = graph.edge_weight.detach()
    pairs, forward, backward = edges.with_reverse_weights(graph.edge_index, weight, graph.num_nodes)
    differs = forward - backward > 8 * torch.finfo(weight.dtype).eps * forward
    if not differs.any():
        return ""
    (e,) = _checks.first(differs)
    i, j = map(int, pairs[:, e])
    return f"edge {i} -> {j} has weight {forward[e]:g} and {j} -> {i} has {backward[e]:g}"


def _symmetrized_terms(edge_index: Tensor, terms: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the edges and terms of (W + W^T) / 2: each term is halved and used both ways."""
    slots, pick, halvings = terms
    index = edge_index[:, slots]
    index, slots = edges.merge(torch.cat([index, index.flip(0)], 1), size)
    return index, torch.stack([slots, pick.repeat(2), halvings.repeat(2) + 1])


def _drawable(coordinates: Any, num_nodes: int) -> Any:
    """Return the coordinates if they have shape (N, 2) or (N, 3), and otherwise None."""
    fits = coordinates is not None and coordinates.shape in ((num_nodes, 2), (num_nodes, 3))
    return coordinates if fits else None


def _output(matrix: SparseMatrix, sparse: bool) -> Tensor:
    return matrix.coo() if sparse else matrix.dense()
