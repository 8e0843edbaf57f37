"""Ordinary kriging at places that have no sensor, from a table whose stations are complete.

A transformed reading is its station's mean plus an anomaly. The two are independent Gaussian
fields, each with an unknown constant and the covariance

    K = sum_j w_j K_j,    w_j >= 0.

The K_j are Matern kernels of smoothness 3/2 and 1/2 at several ranges, the product c c^T of each
covariate, and a nugget. The w_j maximise the restricted likelihood, by the multiplicative update

    w_j <- w_j (trace(P K_j P S) / trace(P K_j))^_STEP,

where S is the data's second moment, and P is K^-1 with the constant projected out. The exponent
1/2 is the MM algorithm of Zhou et al., and a larger one converges sooner.

A place is predicted from its nearest stations. The anomaly's variance is scaled by each row's
leave-one-out residuals. Leaving out whole stations then calibrates the standard deviations.

Patterson and Thompson (1971), "Recovery of inter-block information when block sizes are unequal",
    Biometrika 58(3).
Zhou, Hu, Zhou and Lange (2019), "MM algorithms for variance components models", Journal of
    Computational and Graphical Statistics 28(2).
"""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._memory import rows_at_once
from .._tensors import cast, safe_divide, safe_sqrt
from ..graphs.graph import Graph
from ..linalg.sparse import ellpack_matmul
from ..storage import kinds
from ..storage.storable import Storable
from .error_distribution import ErrorDistribution
from .priors.gaussian import STUDENT_T_DOF
from .priors.prior import Estimate

# The number of stations from which a place is predicted.
_NEIGHBOURS = 32
# The number of ranges. Each has a kernel of smoothness 3/2, and every second one that of 1/2 too.
_RANGES = 5
_UPDATES = 20
_STEP = 0.8
# The least nugget, as a fraction of the sum of the weights. It keeps K invertible.
_MIN_NUGGET = 1e-7
# A larger network's likelihood is summed over _BLOCKS blocks of this number of stations.
_BLOCK_SIZE = 160
_BLOCKS = 4
# The most stations that are left out, one by one, to measure a row's roughness and to calibrate.
_MAX_LEFT_OUT = 256
# The number of distances that a CPU holds at a time.
_DISTANCES = 2**20


class Sites(NamedTuple):
    """Positions (..., M, D) between which distances are Euclidean, and covariates (..., M, C)."""

    positions: Tensor
    covariates: Tensor

    @staticmethod
    def of(coordinates: Tensor, geographic: bool, covariates: Tensor | None) -> Sites:
        """Sites at a graph's kind of coordinates. Longitudes and latitudes go on a unit sphere."""
        if geographic:
            longitude, latitude = coordinates.deg2rad().unbind(-1)
            radius = latitude.cos()
            parts = radius * longitude.cos(), radius * longitude.sin(), latitude.sin()
            coordinates = torch.stack(parts, -1)
        return Sites(coordinates, coordinates[:, :0] if covariates is None else covariates)

    def take(self, index: Tensor) -> Sites:
        return Sites(self.positions[index], self.covariates[index])

    def distances(self, other: Sites) -> Tensor:
        return torch.cdist(self.positions, other.positions, 2.0, "donot_use_mm_for_euclid_dist")


class Weights(NamedTuple):
    """For M places: their stations (M, K), and the weights (2, M, K) and the kriging variances
    (2, M) of the mean and of the anomaly."""

    nodes: Tensor
    weights: Tensor
    variances: Tensor


class Kriging(Storable, stored_as="Kriging"):
    """The covariances of the stations' means and anomalies, and the prediction under them."""

    stores: ClassVar = {
        # Each node's position and covariates, as in `Sites`, and its mean after the transform.
        "positions": kinds.Floats("N D"),
        "covariates": kinds.Floats("N C"),
        "means": kinds.Floats("N"),
        # The nodes that had readings in the fit, and those of them that are left out in turn.
        "stations": kinds.Indices("S", below="N"),
        "left_out": kinds.Indices("L", below="N"),
        # The other nodes, and whether the graph fills them better than their coordinates do.
        "unobserved": kinds.Indices("U", below="N"),
        "prefers_graph": kinds.Booleans(""),
        # The kernels' ranges, and the w_j of the means and of the anomalies.
        "ranges": kinds.Floats(f"{_RANGES}"),
        "components": kinds.Floats("2 J"),
        # The factor that calibrates the standard deviations.
        "std_factor": kinds.Floats(""),
        # The RMSE at the stations that were left out, in the readings' units.
        "error": kinds.Floats(""),
        # The distribution of the errors at the stations that were left out, unless of angles.
        "errors": kinds.Child(ErrorDistribution) | kinds.NOTHING,
    }

    positions: Tensor
    covariates: Tensor
    means: Tensor
    stations: Tensor
    left_out: Tensor
    unobserved: Tensor
    prefers_graph: Tensor
    ranges: Tensor
    components: Tensor
    std_factor: Tensor
    error: Tensor
    errors: ErrorDistribution | None

    @torch.no_grad()
    def __init__(self, sites: Sites, means: Tensor, z: Tensor, has_readings: Tensor) -> None:
        """Fit the covariances to complete rows z (T, N), at the nodes that have readings."""
        super().__init__()
        stations = has_readings.nonzero()[:, 0]
        buffers = {
            **sites._asdict(),
            "means": means.nan_to_num(),
            "stations": stations,
            "left_out": stations[:: -(-len(stations) // _MAX_LEFT_OUT)],
            "unobserved": (~has_readings & ~means.isnan()).nonzero()[:, 0],
            "prefers_graph": has_readings.new_zeros(()),
            "std_factor": z.new_ones(()),
            "error": z.new_full((), math.nan),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
        self.register_module("errors", None)
        blocks = self._blocks()
        self.register_buffer("ranges", _ranges(sites.take(blocks).distances(sites.take(blocks))))
        fields = self.means[None], z - self.means
        moments = torch.stack([_second_moments(x[:, blocks].transpose(0, 1)) for x in fields])
        kernels = torch.stack(self._kernels(sites.take(blocks), sites.take(blocks)))
        self.register_buffer("components", _restricted_likelihood(kernels, moments))

    def sites(self, like: Tensor) -> Sites:
        """Internal: the nodes' sites, on the device of a tensor."""
        return Sites(cast(self.positions, like), cast(self.covariates, like))

    def forward(self, filled: Estimate, observed: Tensor, places: Sites | None) -> Estimate:
        """Predict at M places from transformed tables (sequences, rows, N) with filled stations.

        With None for `places`, each station of `left_out` is predicted from the others. The
        variance of `filled`, if it has one, must be zero at the readings.
        """
        z, means = filled.values.nan_to_num(), cast(self.means, filled.values)
        anomalies, found = z - means, self.weights(places, z)
        on_means, on_anomalies = found.weights
        values = ellpack_matmul(on_anomalies, found.nodes, anomalies)
        values = values + (on_means * means[found.nodes]).sum(-1)
        if filled.variance is None:
            return Estimate(values, None)
        own = found if places is None else self.weights(None, z)
        variance = found.variances[0] + found.variances[1] * self._roughness(
            own, anomalies, observed
        )
        if places is not None:  # the errors of nearby fills are taken to have the same sign
            std = safe_sqrt(filled.variance.nan_to_num(posinf=0))
            variance = variance + ellpack_matmul(on_anomalies, found.nodes, std).square()
        variance = variance * cast(self.std_factor, z) ** 2
        return Estimate(values, variance if len(self.stations) > 1 else variance + math.inf)

    def weights(self, places: Sites | None, like: Tensor) -> Weights:
        """Internal: solve the kriging systems of places or, for None, of `left_out`."""
        skip = int(places is None and len(self.stations) > 1)
        own = self.left_out.to(like.device)
        places = self.sites(like).take(own) if places is None else places
        count = min(_NEIGHBOURS, len(self.stations) - skip)
        size = rows_at_once(like.device, _DISTANCES, max(len(self.stations), count**2))
        parts = [
            self._solve(places.take(part), count, own[part] if skip else None)
            for part in torch.arange(len(places.positions), device=like.device).split(size)
        ]
        nodes, weights, variances = zip(*parts, strict=True)
        return Weights(torch.cat(nodes), torch.cat(weights, 1), torch.cat(variances, 1))

    def _solve(self, places: Sites, count: int, excluded: Tensor | None) -> Weights:
        like = places.positions
        stations, sites = self.stations.to(like.device), self.sites(like)
        distances = places.distances(sites.take(stations))
        if excluded is not None:
            distances = distances.masked_fill(stations == excluded[:, None], math.inf)
        distances, index = distances.topk(count, largest=False)
        near, place = sites.take(stations[index]), Sites(*(x[:, None] for x in places))

        components = cast(self.components, like)
        total = components.sum(-1, keepdim=True)
        *shares, nugget = (components / total).mT[..., None, None, None]

        def covariance(a: Sites, b: Sites) -> Tensor:
            terms = [w * kernel for w, kernel in zip(shares, self._kernels(a, b), strict=True)]
            return sum(terms[1:], terms[0])

        # At a station's own place the prediction is that station's value.
        at_station = ((distances == 0) & (excluded is None)).to(like)[..., None]
        at_station = at_station / at_station.sum(-2, keepdim=True).clamp_min(1)
        matrix = covariance(near, near) + nugget * like.new_ones(count).diag()
        cross = covariance(near, place) + nugget * at_station
        # The last row and column make the weights sum to 1.
        system = nn.functional.pad(matrix - 1, (0, 1, 0, 1)) + 1
        system = system - nn.functional.pad(like.new_ones(1, 1), (count, 0, count, 0))
        cross = nn.functional.pad(cross, (0, 0, 0, 1), value=1.0)
        solution = torch.linalg.solve_ex(system, cross).result
        variances = (covariance(place, place) + nugget - solution.mT @ cross)[..., 0, 0]
        return Weights(stations[index], solution[..., :-1, 0], total * variances.clamp_min(0))

    def _kernels(self, a: Sites, b: Sites) -> list[Tensor]:
        """Every K_j but the nugget, between two sets of sites."""
        distances = a.distances(b)
        scaled = [distances / length for length in cast(self.ranges, distances)]
        decays = [(-r).exp() for r in scaled]
        kernels = [(1 + r) * decay for r, decay in zip(scaled, decays, strict=True)] + decays[::2]
        known = cast(self.covariates, distances)[self.stations.to(distances.device)]
        centre = known.mean(0)
        spread = (known - centre).square().mean(0).sqrt()
        first, second = (safe_divide(x.covariates - centre, spread) for x in (a, b))
        return kernels + list((first[..., None, :] * second[..., None, :, :]).unbind(-1))

    def _roughness(self, left_out: Weights, anomalies: Tensor, observed: Tensor) -> Tensor:
        """Each row's factor on the anomalies' variance, as in a Student-t scale mixture."""
        own = self.left_out.to(observed.device)
        predicted = ellpack_matmul(left_out.weights[1], left_out.nodes, anomalies)
        squares = safe_divide((anomalies[..., own] - predicted).square(), left_out.variances[1])
        seen = observed[..., own]
        return (STUDENT_T_DOF + (squares * seen).sum(-1, keepdim=True)) / (
            STUDENT_T_DOF + seen.sum(-1, keepdim=True)
        )

    def _blocks(self) -> Tensor:
        """All the stations or, of a large network, a spread of them and a few patches."""
        stations = self.stations
        if len(stations) <= _BLOCK_SIZE:
            return stations[None]
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(len(stations), generator=generator, device="cpu").to(stations.device)
        sites = self.sites(self.means).take(stations)
        patches = sites.take(order[: _BLOCKS - 1]).distances(sites).topk(_BLOCK_SIZE, largest=False)
        return stations[torch.cat([order[None, :_BLOCK_SIZE], patches.indices])]

    def _sizes(self) -> kinds.Sizes:
        return {"N": len(self.means)}

    def _is_consistent(self) -> bool:
        kernels = _RANGES + (_RANGES + 1) // 2 + self.covariates.shape[1] + 1
        return self.components.shape[1] == kernels and len(self.left_out) > 0


def _ranges(distances: Tensor) -> Tensor:
    """From the usual distance to the nearest station, to the largest, evenly in the logarithm."""
    if not distances.any():
        return distances.new_ones(_RANGES)
    nearest = distances.masked_fill(distances == 0, math.inf).amin(-1)
    low, high = nearest[nearest.isfinite()].median() / 2, distances.max()
    return low * (high / low) ** torch.linspace(0, 1, _RANGES, device=low.device).to(low)


def _second_moments(x: Tensor) -> Tensor:
    """S for each block of rows (blocks, T, n). Rough rows are scaled down, lest a few decide."""
    x = x - x.mean(-1, keepdim=True)
    squares = x.square().mean(-1, keepdim=True)
    x = x * safe_divide(2 * squares.mean(), squares + squares.mean()).sqrt()
    return x.mT @ x / x.shape[1]


def _restricted_likelihood(kernels: Tensor, moments: Tensor) -> Tensor:
    """The w_j (2, J), from kernels (J - 1, blocks, n, n) and moments S (2, blocks, n, n)."""
    identity = kernels.new_ones(kernels.shape[-1]).diag().expand_as(kernels[:1])
    kernels = torch.cat([kernels, identity]).flatten(1)
    unit = moments.diagonal(dim1=-2, dim2=-1).mean((1, 2))[:, None]
    moments = safe_divide(moments, unit[..., None, None])
    weights = kernels.new_full((2, len(kernels)), 1 / len(kernels))
    for _ in range(_UPDATES):
        covariance = (weights @ kernels).view_as(moments)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        sums = inverse.sum(-1, keepdim=True)
        projection = inverse - sums * sums.mT / sums.sum(-2, keepdim=True)
        fit, size = (
            x.flatten(1) @ kernels.mT for x in (projection @ moments @ projection, projection)
        )
        ratio = torch.where((size > 1e-9) & (unit > 0), fit / size, 1)
        weights = weights * ratio.clamp_min(1e-3) ** _STEP
        weights[:, -1].clamp_min_(_MIN_NUGGET * weights.sum(-1))
    return weights * unit.clamp_min(1e-200)


def adds_to_coordinates(graph: Graph, sites: Sites) -> bool:
    """Whether a graph may know more than its nodes' places tell, as one of roads or rivers does.

    It does not if it links most nodes to their nearest, and its weights fall with distance.
    """
    source, target = graph.edge_index
    lengths, order = (sites.positions[source] - sites.positions[target]).norm(dim=-1).sort()
    weights = graph.edge_weight[order]
    if not len(weights) or (weights.diff() > 1e-3 * weights.max()).any():
        return bool(len(weights))
    nodes = torch.arange(graph.num_nodes, device=source.device)[:: -(-graph.num_nodes // 256)]
    nearest = sites.take(nodes).distances(sites).topk(2, largest=False).values[:, 1]
    shortest = lengths.new_full((graph.num_nodes,), math.inf)
    shortest = shortest.scatter_reduce(0, source[order], lengths, "amin")[nodes]
    return bool((shortest <= 1.01 * nearest).double().mean() < 0.95)
