"""A prior whose time and memory are linear in the nodes: each is regressed on its neighbours.

The standardised table is first completed by harmonic interpolation. Each of a few sweeps then
replaces the missing cells by

    x_i(t) = b_i + sum_k w_ik x_k(t) + r_i(t),

where k runs over the nodes nearest to i in the graph. If rows are times, r_i(t) is the simple
kriging estimate of the regression's residual from the node's two nearest readings, under the
autocorrelation c rho^lag. Otherwise it is zero. This is a conditional autoregression, fitted by
pseudo-likelihood. The weights are shrunk towards those of the graph, by a ridge that is chosen on
blocks of rows. On a very short table the ridge keeps the graph's own weights. The result is
blended with the straight line between the node's nearest readings.

Unlike Besag, we stop after a few sweeps and give each its own weights. Each is thus fitted to
inputs that are as inexact as those that it will get.

Besag (1975), "Statistical analysis of non-lattice data", The Statistician 24(3).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._autodiff import maybe_any
from ..._memory import rows_at_once
from ..._tensors import cast, safe_divide
from ...graphs.graph import Graph
from ...linalg.sparse import ellpack_matmul
from ...storage import kinds
from ..validation import Holdout
from .harmonic import ROUGH_TOL, Harmonic
from .ou_bridge import NearestObserved, interpolate_linear
from .prior import Estimate, Prior

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEIGHBOURS = 16
_SWEEPS = 3
_RANK = 100
# The candidates for the ridge, in rows of unit variance.
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e6)
# The ridge is chosen on this number of blocks of rows, and on at most this number of nodes.
_FOLDS = 4
_MAX_TRIAL_NODES = 256
# The weight, in readings, of the median scale in each node's estimate of its own scale.
_PRIOR_READINGS = 16
# The lags, in rows, at which c rho^lag is fitted to the residuals' autocorrelation.
_LAGS = (1, 2, 4, 8)
# The mean and the standard deviation of the prior on `line_weight`.
_LINE_WEIGHT = (0.33, 0.2)
# The number of regressors' values that a CPU gathers at a time.
_GATHERED = 2**21


class NeighbourRegression(Prior, stored_as="NeighbourRegression"):
    """S sweeps of a regression of each node on its K nearest, with residuals bridged in time."""

    stores: ClassVar = {
        # The interpolation that the first sweep starts from.
        "harmonic": kinds.Child(Harmonic),
        # Each node's neighbours, and the graph's weights on them, which are 0 in the padding.
        "neighbours": kinds.Indices("N K", below="N"),
        "graph_weights": kinds.Floats("N K"),
        # Each node's mean and scale, which standardise its readings.
        **dict.fromkeys(("means", "scales"), kinds.Floats("N")),
        # Each sweep's w and b, and its (c, rho).
        "weights": kinds.Floats("S N K"),
        "intercepts": kinds.Floats("S N"),
        "memory": kinds.Floats("S 2"),
        # The variance of each node's residual in the last sweep.
        "noise": kinds.Floats("N"),
        # The leading principal components of the completed rows, times their standard deviations.
        # No fill uses them: they give `select_nodes` a covariance.
        "loadings": kinds.Floats("N R"),
        # The weight of the straight line in time.
        "line_weight": kinds.Floats(""),
    }

    has_history = True
    neighbours: Tensor
    graph_weights: Tensor
    means: Tensor
    scales: Tensor
    weights: Tensor
    intercepts: Tensor
    memory: Tensor
    noise: Tensor
    loadings: Tensor
    line_weight: Tensor

    def __init__(self, harmonic: Harmonic) -> None:
        super().__init__()
        self.harmonic = harmonic
        neighbours, weights = nearest_nodes(harmonic.graph, _NEIGHBOURS)
        self.register_buffer("neighbours", neighbours)
        self.register_buffer("graph_weights", weights)
        size, count = weights.shape
        shapes = dict.fromkeys(("means", "scales", "noise"), (size,)) | {
            "weights": (_SWEEPS, size, count),
            "intercepts": (_SWEEPS, size),
            "memory": (_SWEEPS, 2),
            "loadings": (size, min(size, _RANK)),
            "line_weight": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, weights.new_zeros(shape))

    @property
    def num_nodes(self) -> int:
        return self.harmonic.num_nodes

    def forward(
        self, y: Tensor, observed: Tensor, variance: bool = False, denoise: bool = False
    ) -> Estimate:
        z, nearest = self._standardised(y, observed), NearestObserved(observed, y)
        x = self.harmonic(z, observed).values
        for sweep in range(len(self.weights)):
            x, residuals, unexplained = self._sweep(
                sweep, x, self._regression(sweep, x), observed, nearest
            )
        if maybe_any(self.line_weight > 0):
            x = torch.lerp(x, _straight_lines(x, observed), cast(self.line_weight, x))
        if denoise:  # the white part of the prior is its least variance, noise / (1 + sum |w|)
            x = x - residuals / (1 + cast(self.weights[-1], y).abs().sum(-1))
        return self._unstandardised(
            x, self._variances(observed, residuals, unexplained) if variance else None
        )

    @torch.no_grad()
    def validate(self, holdout: Holdout, temporal: bool) -> Estimate:
        """Fit to the training cells, choose `line_weight`, and estimate the validation cells."""
        values, variance = self.fit(holdout.y, holdout.train_mask, temporal)
        if temporal and len(holdout):
            line, (mean, std) = _straight_lines(values, holdout.train_mask), _LINE_WEIGHT
            best = holdout.best_blend(values, line)
            strength = (holdout.rmse(values.lerp(line, best)) / std) ** 2
            evidence = float((line - values)[holdout.val_mask].square().sum())
            weight = (evidence * best + strength * mean) / (evidence + strength + 1e-300)
            self.line_weight.fill_(weight)
            values = values.lerp(line, weight)
        return Estimate(values, variance)

    @torch.no_grad()
    def fit(self, y: Tensor, observed: Tensor, temporal: bool) -> Estimate:
        """Fit the sweeps to tables (sequences, rows, N), and return the last one's estimate."""
        self._fit_marginals(y, observed)
        z, nearest = self._standardised(y, observed), NearestObserved(observed, y)
        x, count = self.harmonic(z, observed, tol=ROUGH_TOL).values, observed.sum((0, 1))
        for sweep in range(len(self.weights)):
            self._fit_weights(sweep, x.flatten(0, 1).mT.contiguous(), observed.flatten(0, 1).mT)
            predicted = self._regression(sweep, x)
            residuals = (x - predicted) * observed
            squares = residuals.square().sum((0, 1))
            pooled = (squares.sum() / count.sum()).clamp_min(1e-30)
            self.noise = (squares + 2 * pooled) / (count + 2)
            if temporal:
                self.memory[sweep] = _autocorrelation(residuals / self.noise.sqrt(), observed)
            x, residuals, unexplained = self._sweep(sweep, x, predicted, observed, nearest)
        self._fit_loadings((x * self.scales).flatten(0, 1))
        return self._unstandardised(x, self._variances(observed, residuals, unexplained))

    def _unstandardised(self, x: Tensor, variance: Tensor | None) -> Estimate:
        scales = cast(self.scales, x)
        return Estimate(
            cast(self.means, x) + scales * x, None if variance is None else variance * scales**2
        )

    def _standardised(self, y: Tensor, observed: Tensor) -> Tensor:
        return (y - cast(self.means, y)) / cast(self.scales, y) * observed

    def _weighted_sum(self, weights: Tensor, x: Tensor) -> Tensor:
        """sum_k weights[i, k] x[..., neighbours[i, k]]."""
        return ellpack_matmul(cast(weights, x), self.neighbours.to(x.device), x)

    def _regression(self, sweep: int, x: Tensor) -> Tensor:
        return self._weighted_sum(self.weights[sweep], x) + cast(self.intercepts[sweep], x)

    def _sweep(
        self, sweep: int, x: Tensor, predicted: Tensor, observed: Tensor, nearest: NearestObserved
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new table, the readings' residuals, and the fraction of `noise` left at each gap."""
        residuals, (c, rho) = (x - predicted) * observed, cast(self.memory[sweep], x)
        first, last = rho**nearest.since, rho**nearest.until
        a, b, between = c * first, c * last, c * first * last
        on_first, on_last = ((p - q * between) / (1 - between**2) for p, q in ((a, b), (b, a)))
        before = residuals.gather(1, nearest.before.clamp_min(0))
        after = residuals.gather(1, nearest.after.clamp_max(x.shape[1] - 1))
        filled = predicted + on_first * before + on_last * after
        return torch.where(observed, x, filled), residuals, 1 - on_first * a - on_last * b

    def _variances(self, observed: Tensor, residuals: Tensor, unexplained: Tensor) -> Tensor:
        """The noise, raised where the neighbours are missing too, and in rough rows."""
        noise = cast(self.noise, residuals)
        squares = (residuals.square() / noise).sum(-1, keepdim=True)
        roughness = (squares + 6) / (observed.sum(-1, keepdim=True) + 6)
        known = self._weighted_sum(self.graph_weights, observed.to(noise))
        return noise * unexplained * roughness / known.clamp_min(0.05)

    def _fit_marginals(self, y: Tensor, observed: Tensor) -> None:
        """Fit node means beside row means, so that the rows that a node lacks do not bias it."""
        count, in_row = observed.sum((0, 1)), observed.sum(-1, keepdim=True)
        means = safe_divide(y.sum((0, 1)), count)
        for _ in range(4):
            common = safe_divide(((y - means) * observed).sum(-1, keepdim=True), in_row)
            means = safe_divide(((y - common) * observed).sum((0, 1)), count)
        std = safe_divide(((y - means) * observed).square().sum((0, 1)), count).sqrt()
        varies = std > 1e-14 * means.abs()
        logs = torch.where(varies, std, 1).log()
        median = logs[varies].median() if varies.any() else logs.sum()
        self.scales = torch.lerp(median, logs, varies * (count / (count + _PRIOR_READINGS)).to(y))
        self.scales.exp_()
        self.means = self.harmonic(means, count > 0).values

    def _fit_loadings(self, rows: Tensor) -> None:
        """Find them by subspace iteration, from some of the rows themselves."""
        count = min(len(rows), self.loadings.shape[1])
        basis = torch.linalg.qr(rows[:: len(rows) // count][:count].mT).Q
        basis = torch.linalg.qr(rows.mT @ (rows @ basis)).Q
        root = torch.linalg.qr(rows @ basis).R
        self.loadings.zero_()[:, :count] = basis @ root.mT / len(rows) ** 0.5

    def _fit_weights(self, sweep: int, x: Tensor, observed: Tensor) -> None:
        """Fit one sweep to a completed table and its mask, both of shape (N, rows)."""
        nodes = torch.arange(len(x), device=x.device)
        trial = nodes[:: -(-len(x) // _MAX_TRIAL_NODES)]
        blocks = zip(x.tensor_split(_FOLDS, 1), observed.tensor_split(_FOLDS, 1), strict=True)
        held_out = torch.stack([self._moments(trial, *block) for block in blocks])
        others, errors = held_out.sum(0) - held_out, []
        for ridge in _RIDGES:
            solution = _ridge_solution(others, ridge)
            solution = torch.cat([solution, -torch.ones_like(solution[..., :1, :])], -2)
            squares = (solution.mT @ held_out @ solution).sum(0)
            errors.append(squares.clamp_min(0).sqrt().sum())  # no single node should decide
        ridge = _RIDGES[int(torch.stack(errors).argmin())]
        change = _ridge_solution(self._moments(nodes, x, observed), ridge)[..., 0]
        self.weights[sweep] = self.graph_weights + change[:, :-1]
        self.intercepts[sweep] = change[:, -1]

    def _moments(self, nodes: Tensor, x: Tensor, observed: Tensor) -> Tensor:
        """Each node's sum of v v^T over its readings, shape (nodes, K + 2, K + 2).

        v holds the neighbours' values, 1, and the node's residual under the graph's weights.
        """
        size = rows_at_once(x.device, _GATHERED, (x.shape[1] + 1) * self.neighbours.shape[1])
        moments = []
        for part in nodes.split(size):
            weights = self.graph_weights[part, :, None]
            inputs = x[self.neighbours[part]] * (weights > 0)
            target = x[part, None] - weights.mT @ inputs
            v = torch.cat([inputs, torch.ones_like(target), target], 1) * observed[part, None]
            moments.append(v @ v.mT)
        return torch.cat(moments)

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.num_nodes}

    def _is_consistent(self) -> bool:
        return len(self.weights) > 0


def _straight_lines(x: Tensor, observed: Tensor) -> Tensor:
    """Replace the cells that have a reading on both sides by their linear interpolation in time."""
    nearest = NearestObserved(observed, x)
    return interpolate_linear(x, observed).where((nearest.since + nearest.until).isfinite(), x)


def _ridge_solution(moments: Tensor, ridge: float) -> Tensor:
    """The change of the weights, and the intercept, which is hardly penalised."""
    penalties = moments.new_full((moments.shape[-1] - 1,), ridge)
    penalties[-1] = 0.01
    return torch.linalg.solve(moments[..., :-1, :-1] + penalties.diag(), moments[..., :-1, -1:])


def _autocorrelation(residuals: Tensor, observed: Tensor) -> Tensor:
    """The (c, rho) on a grid for which c rho^lag is nearest to the residuals' autocorrelation.

    The autocorrelation is taken from the variogram, which the rows that are missing do not bias.
    """
    sill = 2 * residuals.square().sum() / observed.sum()
    c = torch.linspace(0, 1, 41).to(residuals)[:, None]
    rho = 1 - torch.logspace(-3, -0.1, 40).to(residuals)
    misfit = torch.zeros_like(c * rho)
    for lag in _LAGS:
        pairs = observed[:, lag:] & observed[:, :-lag]
        steps = (residuals[:, lag:] - residuals[:, :-lag]) * pairs
        measured = safe_divide(steps.square().sum(), pairs.sum() * sill).clamp(1e-4, 1)
        misfit += pairs.sum() / lag * ((1 - c * rho**lag) / measured).log().square()
    i, j = divmod(int(misfit.argmin()), len(rho))
    return torch.stack([c[i, 0], rho[j]])


def nearest_nodes(graph: Graph, count: int) -> tuple[Tensor, Tensor]:
    """Each node's `count` nearest others by a short random walk, and weights that sum to 1.

    Both have the shape (N, count). A node with fewer is padded with node 0, at weight 0.
    """
    from scipy.sparse import csr_array, diags_array

    def normalised(matrix: csr_array) -> csr_array:
        return csr_array(diags_array(1 / np.maximum(matrix.sum(1), 1e-300)) @ matrix)

    def largest(matrix: csr_array) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """Keep each row's largest entries off the diagonal. Also return their rows and ranks."""
        matrix = csr_array(matrix - diags_array(matrix.diagonal()))
        matrix.eliminate_zeros()
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        order, ranks = np.lexsort((-matrix.data, rows)), np.arange(len(rows)) - matrix.indptr[rows]
        kept, rows, ranks = (x[ranks < count] for x in (order, rows, ranks))
        starts = np.searchsorted(rows, np.arange(size + 1))
        return csr_array((matrix.data[kept], matrix.indices[kept], starts), shape), rows, ranks

    size, like = graph.num_nodes, graph.edge_weight.detach()
    count, shape = max(min(count, size - 1), 1), (size, size)
    edges = like.numpy(force=True), tuple(graph.edge_index.numpy(force=True))
    walk = step = normalised(largest(csr_array(edges, shape))[0])
    for _ in range(3):
        walk, rows, ranks = largest(step + 0.5 * (walk @ step))
    neighbours, weights = np.zeros((size, count), np.int64), np.zeros((size, count))
    neighbours[rows, ranks], weights[rows, ranks] = walk.indices, walk.data
    weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300)
    return torch.from_numpy(neighbours).to(like.device), torch.from_numpy(weights).to(like)
