"""Filter on a large graph without decomposing it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._columns import by_name
from .._runtime import as_signal, cast, working_dtype
from .._transforms import found, full_precision, may_hold
from ..graphs import laplacians
from ..graphs.graph import Graph, require_graph
from ..solvers.linear.polynomial import chebyshev_series
from ..storage import kinds
from ..storage.storable import Storable
from .arguments import FILTER
from .filtering import gains_at


class ChebyshevFilter(Storable, stored_as="ChebyshevFilter"):
    """Approximate `SpectralFilter(GFB(graph), response)` by a polynomial in the sparse Laplacian.

    It costs `order` sparse products, and is differentiable in the signal, the response and the
    edge weights. Smooth responses converge quickly; sharp cut-offs ripple.

    Args:
        graph: An undirected graph.
        response: A function or module of the frequencies, for one filter or a bank. A response
            that scales to the largest frequency sees `max_frequency` as that.
        order: The degree of the polynomial.
        normalized: Use the normalised Laplacian.
        max_frequency: An upper bound on the frequencies. By default 2 if normalised, and else the
            largest sum of the degrees at the two ends of an edge. A tighter one gives more
            accuracy per order, and one that is too low gives nonsense.

    Example:
        >>> smooth = ChebyshevFilter(dg.graphs.path(2), dg.filters.tikhonov(0.5))
        >>> smooth(torch.tensor([4.0, 0.0])).round(decimals=4)
        tensor([3., 1.])
    """

    stores: ClassVar = {
        "on_graph": kinds.Child(Graph),
        "response": FILTER,
        "order": kinds.Integer(),
        "normalized": kinds.FLAG,
        "max_frequency": kinds.Number() | kinds.NOTHING,
    }

    def __init__(
        self,
        graph: Graph,
        response: Callable[[Tensor], Tensor],
        order: int = 30,
        normalized: bool = False,
        max_frequency: float | None = None,
    ) -> None:
        super().__init__()
        self.on_graph = require_graph(graph, "ChebyshevFilter")
        if graph.is_directed:
            raise ValueError("ChebyshevFilter needs an undirected graph. Pass graph.symmetrized().")
        if not callable(response) or getattr(response, "kind", "") == "ideal_lowpass":
            raise TypeError(
                "ChebyshevFilter has no vectors to count or weigh, so response must be a function "
                "of the frequency, such as dg.filters.heat(1.0) or dg.filters.lowpass(0.5)."
            )
        self.response, self.normalized = response, bool(normalized)
        self.order = _checks.integer(order, "order")
        if max_frequency is not None:
            max_frequency = _checks.number(max_frequency, "max_frequency", strict=True)
        self.max_frequency = max_frequency

    @property
    def graph(self) -> Graph:
        """The graph. It is stored as `on_graph`, as an exported module has a `graph` of its own."""
        return self.on_graph

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__("on_graph" if name == "graph" else name, value)

    @full_precision
    @by_name(answers=True)
    def forward(self, x: Tensor) -> Tensor:
        """Filter signals (..., N) without gaps into (..., N), or (..., F, N) for a bank."""
        size = self.graph.num_nodes
        x = _checks.vectors(x, size)
        rule = "ChebyshevFilter needs whole signals"
        remedy = "Fill the gaps first, for instance with dg.Imputer(graph)."
        if may_hold(~x.sum().isfinite()) and found(~x.isfinite(), f"{rule}. {remedy}"):
            where = _checks.first(~x.isfinite())
            raise ValueError(f"{rule}, but index {where} is not finite. {remedy}")
        rows = x.reshape(math.prod(x.shape[:-1]), size).to(working_dtype(x))
        index, weight = self.graph.edge_index.to(x.device), cast(self.graph.edge_weight, rows)
        laplacian = laplacians.laplacian(index, weight, size, self.normalized)
        on_diagonal = laplacian.positions[0] == laplacian.positions[1]
        top = self._top(index, weight)

        # Interpolate the response at the extrema of the last polynomial, which include both ends.
        steps = torch.arange(self.order + 1, device=x.device)
        cosines = torch.cos(
            (steps[:, None] * steps % (2 * self.order)).to(top) * math.pi / self.order
        )
        halves = torch.where(steps % self.order == 0, 0.5, 1).to(top)
        gains = gains_at(self.response, top * (1 - cosines[1]) / 2)
        transform = 2 / self.order * halves[:, None] * cosines * halves
        bank = gains.reshape(-1, len(steps)) @ transform.to(gains)

        dtype = torch.promote_types(rows.dtype, bank.dtype)
        mapped = (on_diagonal.to(top) - 2 / top * laplacian.values).to(dtype)  # spectrum in [-1, 1]
        filtered = chebyshev_series(
            laplacian._replace(values=mapped), bank.to(dtype), rows.to(dtype)
        )
        return as_signal(filtered.reshape(*x.shape[:-1], *gains.shape[:-1], size), x)

    def _top(self, index: Tensor, weight: Tensor) -> Tensor:
        if self.max_frequency is not None or self.normalized or not len(weight):
            return weight.new_full((), self.max_frequency or 2.0)
        degree = weight.new_zeros(self.graph.num_nodes).index_add(0, index[0], weight)
        bound = (degree[index[0]] + degree[index[1]]).max()
        return torch.where(bound > 0, bound, 2.0)
