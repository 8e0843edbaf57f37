"""Graph learning by non-negative neighbourhood regression.

With R the correlation matrix of the signals, each node i is regressed on the set C of the nodes
that correlate best with it:

    a_i = argmin over a >= 0 of  a^T (R_CC + diag(ridge)) a / 2 - R_Ci^T a

The weight of an edge is (a_ij + a_ji) / 2. The heaviest edges are kept, and Boruvka's algorithm for
spanning trees adds edges until the graph is connected.

This is a variant of neighbourhood selection. Non-negativity and a ridge penalty replace its lasso
penalty, and each correlation is taken over the samples in which both nodes are observed.

Reference: N. Meinshausen and P. Bühlmann (2006), "High-dimensional graphs and variable selection
with the lasso", Annals of Statistics 34(3).
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._autodiff import eager
from .._labels import is_labelled, listed
from .._memory import rows_at_once
from .._tensors import cast, to_float64
from .._warnings import warn
from .graph import Graph
from .neighbours import SMALLEST_WEIGHT, gaussian_weights
from .similarity import (
    column_medians,
    correlations,
    require_pairwise_memory,
    rms_differences,
    too_few_samples,
)

# A correlation over n shared rows is multiplied by its reliability, (n - 2) / (n0 - 2) clamped to
# [0, 1]. The threshold n0 is half the mean of n over all pairs, clamped to these two limits.
_MIN_RELIABLE_ROWS = 6
_MAX_RELIABLE_ROWS = 16
# The ridge penalty for each unit of the sampling error of the correlations (see `_ridge`).
_SAMPLING_RIDGE = 6.0
# The ridge penalty for each unit of the further error that missing values cause.
_MISSING_RIDGE = 10.0
# The number of best candidates whose correlations set the scale of the sampling error.
_NUM_NEAREST = 6
# Of the k N / 2 heaviest edges, drop those not above _WEAK_EDGE_RATIO times their median weight.
_WEAK_EDGE_RATIO = 0.45
# The fraction of those k N / 2 edges that is kept in any case.
_MIN_KEPT_FRACTION = 2 / 3
# The rounds of block pivoting in which a variable may leave or re-enter the free set.
_EXCHANGE_ROUNDS = 8
# The rounds that follow, in which a variable may only leave it.
_DROP_ROUNDS = 4
# The remedy that ends the messages about columns that do not hold numbers.
_ONLY_NUMBERS = " Keep one column of numbers per node, and no times or labels."


@eager
def learn(signals: Any, k: int = 6) -> Graph:
    """Learn a sparse, connected, undirected graph on which the signals are smooth.

    The method is non-negative neighbourhood regression. Each node is regressed, with a ridge
    penalty and coefficients `a_ij >= 0`, on the nodes that correlate best with it. An edge gets the
    weight `(a_ij + a_ji) / 2`. Only correlations are used, so the unit and offset of a column do
    not matter. Boruvka's algorithm then adds edges until the graph is connected.

    If the median node has fewer than 16 observed values, correlations are unreliable, and each node
    is instead linked to the k nodes that are nearest to it in value.

    Args:
        signals: Real signals, shape (..., N). NaN marks a missing value. The columns of a DataFrame
            name the nodes.
        k: The approximate mean number of neighbours of a node. It can fall to two thirds of k where
            the other edges would be weak, and exceed k where connecting the graph needs more.

    Returns:
        The graph, in the signals' precision and on their device. It has no gradient.

    Raises:
        TypeError: If the signals are complex, or have a column that does not hold numbers.
        ValueError: If every value is missing.

    Example:
        >>> walks = torch.randn(200, 4, generator=torch.Generator().manual_seed(0)).cumsum(-1)
        >>> learn(walks, k=1).edge_index
        tensor([[0, 1, 1, 2, 2, 3],
                [1, 0, 2, 1, 3, 2]])

    References:
        - N. Meinshausen and P. Bühlmann (2006), "High-dimensional graphs and variable selection
          with the lasso", Annals of Statistics 34(3). Non-negativity and a ridge penalty take the
          place of their lasso.
    """
    k = _checks.integer(k, "k")
    exact, names = _checked_signals(signals)
    given, size = _checks.as_floating(signals, "signals"), exact.shape[-1]
    x = to_float64(exact).reshape(-1, size)
    require_pairwise_memory(56, size, x.device)
    if empty := x.isnan().all(0).nonzero()[:, 0].tolist():
        warn(
            f"These nodes have no reading: {listed(names[i] if names else i for i in empty)}. "
            "Their edges only keep the graph connected, and mean nothing. Drop those columns.",
            UserWarning,
        )
    find_edges = _nearest_value_edges if size == 1 or too_few_samples(x) else _regression_edges
    pairs, weight = find_edges(x, k)
    index = torch.cat([pairs, pairs.flip(0)], 1).to(given.device)
    return Graph.from_edges(index, cast(weight.repeat(2), given), size, node_names=names)


def _regression_edges(x: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the edges, each once, and their weights, for float64 signals (T, N) with NaN."""
    size = x.shape[1]
    correlation, shared = correlations(x)
    # Over two shared rows a correlation is always +-1, and carries no information.
    enough = (shared.mean() / 2).clamp(_MIN_RELIABLE_ROWS, _MAX_RELIABLE_ROWS)
    reliability = ((shared - 2) / (enough - 2)).clamp_(0, 1)
    correlation *= reliability
    score = _break_ties(correlation, x)
    candidates = score.topk(min(max(4 * k, 12), k + 40, size - 1)).indices
    nodes = torch.arange(size, device=x.device)
    chunks = nodes.split(rows_at_once(x.device, 2**20, candidates.shape[1] ** 2))
    coefficients = torch.cat(
        [_regress(correlation, shared, reliability, chunk, candidates[chunk]) for chunk in chunks]
    )
    weights = torch.zeros_like(correlation).scatter_(1, candidates, coefficients / 2)
    del correlation, shared, reliability
    weights = weights + weights.mT

    # Rank the edges by weight, and after them the pairs of zero weight by correlation.
    score = torch.where(weights > 0, weights + 2, score)
    pairs = _pairs(candidates)
    pairs = pairs[:, score[pairs[0], pairs[1]].argsort(descending=True, stable=True)]
    count = _num_edges_to_keep(weights[pairs[0], pairs[1]], k, size)
    pairs = _boruvka_connect(pairs[:, :count], score)
    return pairs, weights[pairs[0], pairs[1]].clamp_min(SMALLEST_WEIGHT)


def _checked_signals(signals: Any) -> tuple[Tensor, list[str] | None]:
    """Return the validated signals, and the nodes' names if they have any."""
    names = None
    if is_labelled(signals):
        labels = getattr(signals, "columns", getattr(signals, "index", None))
        names = None if labels is None else [str(label) for label in labels]
        schema = signals.schema if hasattr(type(signals), "schema") else {}
        # Polars would silently convert its times to numbers.
        if any(kind.is_temporal() for kind in schema.values()):
            raise TypeError(f"signals has a column of times.{_ONLY_NUMBERS}")
    try:
        x = _checks.as_exact(signals, "signals").detach()
    except TypeError as error:
        remedy = _ONLY_NUMBERS if names else ""
        raise TypeError(f"{error}{remedy}") from None
    if x.is_complex():
        raise TypeError("signals must be real. Pass torch.stack([x.real, x.imag]).")
    if x.ndim == 0 or x.isnan().all():
        raise ValueError(
            f"signals must have shape (..., N) and a reading, but has shape {tuple(x.shape)} "
            f"and {int((~x.isnan()).sum())}."
        )
    _checks.readings(x, None, x.shape[-1])
    return x, names


def _nearest_value_edges(x: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Link each node to the k nearest in value, where there are too few rows for correlations."""
    distances = rms_differences(x)
    score = _break_ties(-distances, x)
    pairs = _boruvka_connect(_pairs(score.topk(min(k, len(distances) - 1)).indices), score)
    return pairs, x.new_tensor(gaussian_weights(distances[pairs[0], pairs[1]].cpu().numpy()))


def _break_ties(score: Tensor, x: Tensor) -> Tensor:
    """Break ties by closeness of medians, so that uninformative nodes form a chain, not a star."""
    rank = column_medians(x).argsort(stable=True).argsort().to(x)
    return (score - 1e-14 * (rank[:, None] - rank).abs()).fill_diagonal_(-torch.inf)


def _regress(
    correlation: Tensor, shared: Tensor, reliability: Tensor, nodes: Tensor, candidates: Tensor
) -> Tensor:
    """Regress n nodes on their candidates, shape (n, m), best first. Return the coefficients."""
    group = torch.cat([nodes[:, None], candidates], 1)
    block = group[:, :, None], group[:, None]
    local, rows = correlation[block], shared[block]
    with_node, eye = local[:, 0].clone(), local.new_ones(group.shape[1]).diag()
    # Where two candidates a and b share few rows, shrink their correlation towards r_ia r_ib, its
    # value if they are related only through the node i.
    through_node = (1 - reliability[block]) * with_node[:, :, None] * with_node[:, None]
    local[:, 1:, 1:] += through_node[:, 1:, 1:]
    # Correlations over different rows need not form a positive semidefinite matrix, so clip its
    # eigenvalues at zero.
    values, vectors = torch.linalg.eigh(torch.where(eye > 0, 1, local))
    local = (vectors * values.clamp_min(0)[:, None]) @ vectors.mT
    local = local + _ridge(1 - with_node, rows[:, 0]).diag_embed()
    solution = _nonnegative_solve(local[:, 1:, 1:], local[:, 0, 1:])
    return solution * (with_node[:, 1:] > 0)


def _ridge(distance: Tensor, rows: Tensor) -> Tensor:
    """Return the ridge penalty of each member of each group, shape (n, 1 + m).

    A group is a node followed by its m candidates. `distance` is 1 - r and `rows` is the number of
    shared rows, both between the node and each member.

    The error of a correlation r over T rows is about (1 - r) / sqrt(T), and that of an m x m matrix
    is sqrt(m) times as large. Over the same rows, the errors of distant candidates cancel in a
    regression, so the `_NUM_NEAREST` best candidates set the scale. Missing values add an
    independent error to each candidate.
    """
    others, missing_fraction = rows.shape[1] - 1, 1 - rows / rows[:, :1].clamp_min(1)
    nearest = distance[:, 1 : _NUM_NEAREST + 1].mean(1, keepdim=True).clamp_min(1e-10)
    sampling = nearest * (others / rows[:, 1:].mean(1, keepdim=True).clamp_min(1)).sqrt()
    missing = (others * missing_fraction / rows.clamp_min(1)).sqrt()
    return _SAMPLING_RIDGE * sampling + _MISSING_RIDGE * distance * missing


def _nonnegative_solve(gram: Tensor, target: Tensor) -> Tensor:
    """Solve a batch of non-negative least-squares problems by block principal pivoting.

    Each minimises a^T G a / 2 - b^T a over a >= 0, with G positive definite. The number of rounds
    is fixed, and the result is clamped at zero in case they have not converged.
    """
    free = torch.ones_like(target)
    for step in range(_EXCHANGE_ROUNDS + _DROP_ROUNDS):
        system = gram * free[:, None] * free[:, :, None] + (1 - free).diag_embed()
        factor = torch.linalg.cholesky_ex(system).L
        a = torch.cholesky_solve((target * free)[..., None], factor)[..., 0]
        entering = (target > (gram * a[:, None]).sum(-1)) & (step < _EXCHANGE_ROUNDS)
        free = torch.where(free > 0, a > 0, entering).to(a)
    return a.clamp_min(0)


def _num_edges_to_keep(weights: Tensor, k: int, size: int) -> int:
    """Return how many edges to keep, given their weights in descending order."""
    heaviest = weights[: k * size // 2]
    strong = int((heaviest > _WEAK_EDGE_RATIO * heaviest.median()).sum())
    return max(strong, round(_MIN_KEPT_FRACTION * len(heaviest)))


def _pairs(partners: Tensor) -> Tensor:
    """Return the distinct edges between each node and its partners, which have shape (N, m)."""
    size = len(partners)
    return _distinct_pairs(torch.arange(size, device=partners.device)[:, None], partners, size)


def _distinct_pairs(first: Tensor, second: Tensor, size: int) -> Tensor:
    """Return each unordered pair once, shape (2, E), with the lower node in row 0."""
    keys = (first.minimum(second) * size + first.maximum(second)).unique()
    return torch.stack([keys // size, keys % size])


def _boruvka_connect(pairs: Tensor, score: Tensor) -> Tensor:
    """Connect the graph by Boruvka's algorithm.

    In each round, every component adds its highest-scoring edge to another component.
    """
    size = len(score)
    while (labels := Graph.from_edges(pairs, None, size).components()).any():
        best, partners = score.masked_fill(labels[:, None] == labels, -torch.inf).max(1)
        top = torch.full_like(best, -torch.inf).scatter_reduce(0, labels, best, "amax")
        nodes = torch.arange(size, device=pairs.device).masked_fill(best < top[labels], size)
        ends = torch.full_like(nodes, size).scatter_reduce(0, labels, nodes, "amin")
        ends = ends[ends < size]
        pairs = torch.cat([pairs, _distinct_pairs(ends, partners[ends], size)], 1)
    return pairs
