"""The regression on neighbours, and solves that would stall."""

import pandas as pd
import torch
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch.graphs import similarity
from dgff_torch.imputation.priors.neighbour_regression import NeighbourRegression
from dgff_torch.imputation.spacetime.power_spectra import Spectra
from dgff_torch.imputation.spacetime.precision import Precision, block_jacobi
from dgff_torch.linalg.cg import conjugate_gradients
from tests.support import randn, random_mask


def test_a_large_network_gets_it_unasked_and_uses_time():
    graph = dg.graphs.sensor(600).double()
    x = (graph.coordinates @ (6 * randn(2, 20)) + torch.arange(20)).cos() @ randn(20, 200, seed=1)
    x = x.mT + 0.3 * randn(200, 600, seed=2).cumsum(0)
    y = x.where(random_mask(200, 600, share=0.8), torch.nan)
    errors = []
    for temporal in (True, False):
        imputer = dg.Imputer(graph, temporal, method="gaussian").fit(y)
        assert isinstance(imputer.fitted_prior, NeighbourRegression)
        filled, std = imputer(y, return_std=True)
        assert 0.85 < ((filled - x).abs() < 1.645 * std)[y.isnan()].double().mean() < 0.95
        errors.append((filled - x).norm())
    assert errors[0] < 0.7 * errors[1] < 0.7 * (dg.Imputer(graph)(y) - x).norm()


def test_it_finds_the_weights_and_the_memory_that_made_the_data():
    x, noise = randn(1, 3000, 3), 0.1 * randn(3000, seed=1)
    for t in range(1, 3000):
        noise[t] += 0.8 * noise[t - 1]
    x[0, :, 1] = 2 * x[0, :, 0] - x[0, :, 2] + 5 + noise
    observed = torch.ones(1, 3000, 3, dtype=torch.bool)
    prior = NeighbourRegression(dg.Imputer(dg.graphs.path(3)).harmonic)
    prior.fit(x, observed, True)
    neighbours = prior.neighbours[1]
    weights = prior.weights[-1, 1] * prior.scales[1] / prior.scales[neighbours]
    assert_close(weights, torch.tensor([2.0, 0, -1]).double()[neighbours], atol=0.01, rtol=0)
    assert abs(prior.memory[-1].prod() - 0.8) < 0.05


def test_twelve_rows_are_filled_no_worse_than_by_straight_lines_or_the_graph():
    graph, weather = dg.datasets.us_weather(torch.float64)
    graph, x = graph.subgraph(range(30)), weather[100:112, :30]
    y = x.where(random_mask(12, 30, share=0.75), torch.nan)
    line = torch.tensor(pd.DataFrame(y.numpy()).interpolate(limit_direction="both").to_numpy())
    fills = dg.Imputer(graph, True).fit(y)(y), line, dg.Imputer(graph)(y)
    ours, *rivals = ((filled - x).nan_to_num().norm() for filled in fills)
    assert ours < min(rivals)


def test_the_nearest_columns_of_a_wide_table_are_its_best_correlated(monkeypatch):
    x = randn(200, 30).cumsum(1)
    expected = similarity.from_signals(x, x == x, 3)
    monkeypatch.setattr(similarity, "_MAX_ALL_PAIRS", 10)
    assert_close(
        similarity.from_signals(x, x == x, 3).adjacency(), expected.adjacency(), atol=1e-3, rtol=0
    )


def test_block_jacobi_solves_gaps_at_near_copies_in_a_few_steps():
    like = torch.zeros(0).double()
    spectra = Spectra(8, 100, [], like)
    spectra.basis.copy_(torch.linalg.qr(randn(8, 8)).Q)
    spectra.weights.mul_(torch.logspace(0, -7, 8)[:, None])
    precision = Precision.of(spectra, random_mask(2, 100, 8, share=0.6), like)
    x = (randn(*precision.free.shape) * precision.free).flatten(1)
    for precondition, solves in (
        (block_jacobi(precision), True),
        (precision.preconditioner(), False),
    ):
        found, _ = conjugate_gradients(precision.apply, precision.apply(x), 1e-13, 30, precondition)
        assert ((found - x).abs().max() < 1e-3) == solves
