"""Tables of several quantities, cumulative series, and bounds that may be chance."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch.imputation import meters
from dgff_torch.imputation.priors.prior import Estimate
from dgff_torch.imputation.quantity_groups import infer_groups
from tests.support import SEEDS, randn, random_mask

HOURS = torch.arange(240.0).double()[:, None]


def hide(x, share=0.2, seed=0):
    return x.where(random_mask(*x.shape, share=1 - share, seed=seed), torch.nan)


def network(seed, size=4):
    return randn(240, 1, seed=seed) + 0.3 * randn(240, size, seed=seed + 1)


@given(SEEDS)
def test_groups_are_found_in_any_order_and_one_quantity_is_left_whole(seed):
    def groups(x):
        return infer_groups(x[None], torch.ones(1, *x.shape, dtype=torch.bool))

    x = torch.cat([network(seed), 1000 + 8 * network(seed + 2), network(seed + 4).exp()], 1)
    order = randn(12, seed=seed).argsort()
    found = groups(x[:, order])
    assert torch.equal(found == found[:, None], order // 4 == order[:, None] // 4)
    assert groups(network(seed, 12) * 1.4 ** torch.arange(12) + randn(12, seed=seed)) is None


def test_each_column_keeps_its_own_range_and_deviations():
    sun = (HOURS * torch.pi / 12).sin()
    noise = randn(240, 4)
    columns = [400 * sun.clamp_min(0) * (0.1 * noise[:, :1]).exp(), 150 * sun + 10 * noise[:, 1:2]]
    x = torch.cat([*columns, 1000 + 0.1 * noise[:, 2:3], 3 * sun + 0.3 * noise[:, 3:]], 1)
    y = torch.cat([hide(x), torch.full((240, 1), torch.nan)], 1)
    y[40, 4], y[40, :2] = 5751.0, torch.nan
    filled, std = dg.fill(y, temporal=True, return_std=True)
    assert filled[:, 0].min() == 0 and (filled[:, 4] == 5751).all() and std[0, 4].isinf()
    errors = (filled[:, :4] - x).abs()
    assert (errors.amax(0) < torch.tensor([150, 50, 0.5, 1.5])).all()
    covered = (errors <= 1.645 * std[:, :4]).where(y[:, :4].isnan(), False).sum(0)
    assert (covered > 0.7 * y[:, :4].isnan().sum(0)).all()


@pytest.mark.filterwarnings("ignore:No learned prior")
def test_a_quantity_is_helped_by_its_partner_and_untouched_by_a_stranger():
    first = network(0)
    parts = {"a": first, "b": 500 - 40 * first + randn(240, 4, seed=7), "c": network(3).exp()}
    frames = {
        name: pd.DataFrame(hide(x, seed=k).numpy(), columns=list("wxyz")).rename_axis("time")
        for k, (name, x) in enumerate(parts.items())
    }
    long = pd.concat(
        {
            name: x.reset_index()
            .melt("time", var_name="station")
            .set_index(["time", "station"])
            .value
            for name, x in frames.items()
        },
        axis=1,
    )
    options = {"layout": "long", "time": "time", "station": "station", "temporal": False}
    together = dg.fill(long.reset_index(), value=list(parts), **options).set_index(
        ["time", "station"]
    )
    alone = {name: dg.fill(frames[name].reset_index(drop=True)) for name in "ac"}
    np.testing.assert_allclose(together.c.unstack(), alone["c"])
    errors = [np.linalg.norm(x - first.numpy()) for x in (together.a.unstack(), alone["a"])]
    assert errors[0] < 0.65 * errors[1]


@given(SEEDS)
def test_increments_are_scaled_to_the_total_and_never_run_backwards(seed):
    steps = randn(1, 30, 3, seed=seed).abs()
    levels, observed = steps.cumsum(1), random_mask(1, 30, 3, seed=seed, share=0.5)
    exact, cells = meters.accumulated(levels * observed, observed, Estimate(steps, None))
    assert_close(exact.values[cells], levels[cells])
    guess = Estimate(randn(1, 30, 3, seed=seed + 1), None)
    values = meters.accumulated(levels * observed, observed, guess)[0].values
    assert (levels.where(observed, values).diff(dim=1) >= 0).all()


def test_a_meter_follows_its_daily_use_and_so_do_its_samples():
    use = (1 + (HOURS * torch.pi / 12).sin()) * (0.1 * randn(240, 3)).exp()
    x = use.cumsum(0) + torch.tensor([1e3, 50, 9e4])
    y = hide(x, 0.1)
    y[100:130, 0] = torch.nan
    imputer = dg.Imputer(temporal=True).fit(y)
    filled, line = imputer(y), torch.tensor(pd.DataFrame(y.numpy()).interpolate().to_numpy())
    assert (filled.diff(dim=0) >= 0).all() and (imputer.sample(y, 3).diff(dim=1) >= 0).all()
    assert (filled - x)[100:130, 0].norm() < 0.2 * (line - x)[100:130, 0].norm()


@pytest.mark.parametrize(("sign", "offset"), [(1, 70.0), (-1, 29.7)])
def test_a_bound_that_is_kept_by_chance_does_not_cap_an_episode(sign, offset):
    """The highest station stays just under 100, or the lowest above 0, until it fails."""
    level = 20 * (HOURS / 9).sin() + 0.1 * randn(240, 4)
    level[200:215] += 15 + 20 * (1 - (HOURS[200:215] / 9).sin())
    x = offset + sign * (level + torch.tensor([-20, -18, -15, 9]))
    y = x.clone()
    y[200:215, 3] = torch.nan
    imputer = dg.Imputer(dg.graphs.path(4)).fit(y)
    assert imputer.limits[sign > 0] == (100 if sign > 0 else 0)
    assert (imputer(y) - x).abs().max() < 3


def test_a_shower_is_not_carried_across_a_long_outage():
    x = (5 * (network(0, 3) - 1)).clamp_min(0)
    x[99] = 12.0
    y = x.clone()
    y[100:124] = torch.nan
    assert dg.Imputer(temporal=True).fit(y)(y)[104:124].max() < 2


def test_a_meter_that_is_read_every_third_row_is_filled_evenly():
    x = randn(120, 2).abs().cumsum(0)[:118]
    y = x.where(torch.arange(118)[:, None] % 3 == 0, torch.nan)
    filled, std = dg.Imputer(temporal=True).fit(y)(y, return_std=True)
    assert_close(filled, torch.tensor(pd.DataFrame(y.numpy()).interpolate().to_numpy()))
    assert torch.equal(std > 0, y.isnan())
