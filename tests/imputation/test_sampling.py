"""Mean fills, and samples of completions."""

import functools
import logging

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from benchmarks.uses import skewed_field
from dgff_torch.imputation.error_distribution import ErrorDistribution
from dgff_torch.imputation.priors.prior import Estimate
from dgff_torch.imputation.validation import HeldOutFills
from tests.support import randn, random_mask

GRAPH, FIELD = skewed_field(0, 8000, 12)
GROUP = torch.zeros(1, dtype=torch.long)


def test_the_distribution_of_log_normal_errors_has_their_mean_median_and_quantiles():
    truth = randn(1, 40_000, 1).exp()
    estimate = Estimate(torch.ones_like(truth), torch.ones_like(truth))
    errors = ErrorDistribution([HeldOutFills(truth, truth > 0, estimate)], torch.zeros(1).double())
    mean, median = (errors.point_estimate(estimate, GROUP, k)[0, 0] for k in ("mean", "median"))
    assert mean == pytest.approx(float(truth.mean()), rel=1e-3) and median == pytest.approx(
        1, abs=0.02
    )
    assert errors.shortfalls == pytest.approx(1 - torch.e**-0.5, abs=0.01)
    scores = randn(1, 1, 40_000, 1, seed=1).clamp(-2, 2)
    assert_close(errors.sample(estimate, GROUP, scores), scores.exp(), rtol=0.05, atol=0)


def test_mean_fills_of_rain_add_up_and_the_usual_ones_say_that_they_do_not(caplog):
    x, hidden = 8 * (FIELD - 0.3).clamp_min(0) ** 1.7, ~random_mask(8000, 12, share=0.6)
    table = pd.DataFrame(x.masked_fill(hidden, torch.nan).numpy())
    ratios = {}
    for estimate in ("auto", "mean"):
        caplog.clear()
        with caplog.at_level(logging.INFO, "dgff_torch"):
            filled = torch.tensor(dg.fill(table, GRAPH, estimate=estimate).to_numpy())
        ratios[estimate] = filled[hidden].sum() / x[hidden].sum()
        assert filled.min() == 0
        assert ("too low. For totals, pass estimate='mean'" in caplog.text) == (estimate == "auto")
    assert ratios["auto"] < 0.9 and abs(ratios["mean"] - 1) < 0.05


@functools.cache
def with_long_gaps(kind):
    x = FIELD[:600].clone()
    for t in range(1, 600):
        x[t] += 0.6 * x[t - 1]
    y = x.where(random_mask(60, 12, share=0.8).repeat_interleave(10, 0), torch.nan)
    return dg.Imputer(GRAPH, True, num_vectors=3 if kind == "large" else None).fit(y), x, y


@pytest.mark.parametrize("kind", ["dense", "large"])
def test_intervals_for_sums_hold_where_independent_errors_would_not(kind):
    imputer, x, y = with_long_gaps(kind)
    draws, (filled, std) = imputer.sample(y, 100), imputer(y, return_std=True)
    gaps = y[::10].isnan()

    def sums(v):
        return v.unflatten(-2, (60, 10)).sum(-2)[..., gaps]

    low, high = sums(draws).quantile(torch.tensor([0.05, 0.95]).double(), 0)
    assert 0.8 < ((low < sums(x)) & (sums(x) < high)).double().mean() < 0.98
    assert (sums(filled - x).abs() < 1.645 * sums(std**2).sqrt()).double().mean() < 0.75


def test_samples_keep_the_readings_and_follow_the_seed():
    imputer, _, y = with_long_gaps("dense")
    y = y[:40].float().view(2, 20, 12)
    draws = imputer.sample(y, 3, seed=1)
    assert draws.shape == (3, 2, 20, 12) and draws.dtype == torch.float32
    assert torch.equal(draws.std(0) > 1e-4, y.isnan()) and (draws[0] == y)[~y.isnan()].all()
    assert torch.equal(draws, imputer.sample(y.nan_to_num(), 3, ~y.isnan(), seed=1))
    assert not torch.equal(draws, imputer.sample(y, 3))
    assert imputer.sample(y[0, 0], 2).shape == (2, 12)
    with pytest.raises(ValueError, match="Call fit first"):
        dg.Imputer(GRAPH).sample(y, 1)
