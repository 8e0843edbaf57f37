"""Prediction at places without a sensor."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch.imputation.kriging import Kriging, Sites
from dgff_torch.imputation.priors.prior import Estimate
from tests.support import randn, random_mask

POINTS = torch.rand(60, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
HEIGHTS = randn(60, seed=5)
COVARIANCE = (-torch.cdist(POINTS, POINTS) / 0.5).exp() + 0.01 * torch.eye(60)
FIELD = 20 + randn(120, 60) @ torch.linalg.cholesky(COVARIANCE).mT
LISTED = pd.DataFrame(
    {"name": [f"s{i}" for i in range(60)], "x": POINTS[:, 0], "y": POINTS[:, 1], "height": HEIGHTS}
)


@functools.cache
def fitted():
    return dg.Imputer(dg.graphs.knn(POINTS[:30], node_names=LISTED.name[:30])).fit(FIELD[:, :30])


def rmse(x, truth):
    return float(
        ((x if isinstance(x, torch.Tensor) else torch.tensor(x.to_numpy())) - truth)
        .square()
        .mean()
        .sqrt()
    )


def test_it_is_nearly_as_good_as_the_true_covariance_and_its_intervals_hold():
    weights = torch.linalg.solve(COVARIANCE[:30, :30], COVARIANCE[:30, 30:])
    oracle = 20 + (FIELD[:, :30] - 20) @ weights
    values, std = fitted().predict(FIELD[:, :30], POINTS[30:], return_std=True)
    assert rmse(values, FIELD[:, 30:]) < 1.04 * rmse(oracle, FIELD[:, 30:])
    assert 0.85 < ((values - FIELD[:, 30:]).abs() < 1.645 * std).double().mean() < 0.95


def test_the_weights_and_variances_are_those_of_ordinary_kriging():
    sites, means = Sites.of(POINTS, False, None), torch.zeros(60).double()
    kriging = Kriging(sites, means, FIELD, torch.arange(60) < 20)
    kriging.components.zero_()[:, 5], kriging.components[:, -1] = 2.0, 0.1
    covariance = 2 * (-torch.cdist(POINTS, POINTS) / kriging.ranges[0]).exp() + 0.1 * torch.eye(60)
    inverse, cross = covariance[:20, :20].inverse(), covariance[:20, 20:]
    lacking = (1 - (inverse @ cross).sum(0)) / inverse.sum()
    weights = inverse @ (cross + lacking)
    places, observed = sites.take(torch.arange(20, 60)), torch.ones(1, 120, 60, dtype=torch.bool)
    found = kriging(Estimate(FIELD[None], None), observed, places)
    assert_close(found.values[0], FIELD[:, :20] @ weights)
    variances = 2.1 - (cross * (inverse @ cross)).sum(0) + lacking**2 * inverse.sum()
    assert_close(kriging.weights(places, FIELD).variances[1], variances, atol=1e-6, rtol=0)


def test_a_station_s_own_place_gets_its_readings_and_a_gradient_reaches_them():
    x = FIELD[:3, :30].clone().requires_grad_()
    values = fitted().predict(x, POINTS[4:6])
    assert_close(values, FIELD[:3, 4:6])
    assert torch.autograd.grad(values.sum(), x)[0].sum() == pytest.approx(6)


@pytest.mark.filterwarnings("ignore:.*no reading at all")
def test_a_listed_station_without_readings_is_predicted_and_height_helps():
    x = FIELD + 3 * HEIGHTS
    table = pd.DataFrame(x.numpy(), columns=LISTED.name.tolist(), copy=True)
    table.iloc[:, 45:] = np.nan
    plain, helped = (dg.fill(table, coordinates=LISTED, covariates=c) for c in (None, ["height"]))
    assert rmse(helped.iloc[:, 45:], x[:, 45:]) < 0.25 * rmse(plain.iloc[:, 45:], x[:, 45:])

    graph = dg.graphs.knn(POINTS[:45], node_names=LISTED.name[:45])
    imputer = dg.Imputer(graph, covariates=LISTED.set_index("name")[["height"]][::-1])
    predicted = imputer.fit(table.iloc[:, :45]).predict(table.iloc[:, :45], LISTED[45:])
    pd.testing.assert_frame_equal(predicted, helped.iloc[:, 45:], atol=0.05)
    with pytest.raises(ValueError, match="1 covariates, and the places have 0"):
        imputer.predict(x[:, :45], POINTS[45:])


def test_the_graph_is_used_where_it_knows_more_than_the_coordinates():
    ring = dg.graphs.ring(60).double()
    angles = torch.arange(60) * 2 * torch.pi / 60
    x = randn(40, 1) * angles.sin() + randn(40, 1, seed=1) * angles.cos()
    hidden = torch.arange(60) % 6 == 0
    imputer = dg.Imputer(dg.Graph(ring.adjacency(), coordinates=POINTS), method="gaussian")
    y = x.masked_fill(hidden, torch.nan)
    assert_close(imputer.fit(y)(y)[:, hidden], (x.roll(1, 1) + x.roll(-1, 1))[:, hidden] / 2)


@pytest.mark.parametrize("layout", ["wide", "column", "long", "transposed", "polars"])
def test_every_layout_gives_a_row_for_each_time(layout):
    times = pd.date_range("2025", periods=5, name="time")
    x = FIELD[:5, :30].where(random_mask(5, 30), torch.nan)
    wide = pd.DataFrame(x.numpy(), times, LISTED.name[:30].tolist())
    table = {
        "wide": wide,
        "column": wide.reset_index(),
        "long": wide.reset_index().melt("time", var_name="station")[::-1],
        "transposed": wide.T,
        "polars": pl.from_pandas(wide.reset_index()),
    }[layout]
    found = fitted().predict(table, LISTED[30:33])
    found = found.to_pandas() if layout == "polars" else found
    found = found.set_index("time") if "time" in found else found
    assert found.index.tolist() == times.tolist() and found.columns.tolist() == [
        "s30",
        "s31",
        "s32",
    ]
    np.testing.assert_allclose(found, fitted().predict(x, POINTS[30:33]))


def test_degrees_are_on_a_sphere_and_their_order_is_never_guessed_wrongly():
    stations = [[60.0, 179.0], [60.0, -179.0], [61.0, 170.0], [58.0, -170.0]]
    imputer, x = dg.Imputer(dg.graphs.knn(stations, geographic=True)), [[1.0, 3.0, 2.0, 2.0]]
    across = imputer.predict(x, [[60.0, -179.1]])
    assert imputer.predict(x, [[60.0, 180.0]]) == pytest.approx(
        imputer.predict(x, [[60.0, -180.0]])
    )
    assert across == imputer.predict(x, [[-179.1, 60.0]])
    assert across == pytest.approx(
        imputer.predict(x, pd.DataFrame({"lon": [180.9], "lat": [60.0]}))
    )

    square = dg.Imputer(dg.graphs.knn(10 + POINTS[:4], geographic=True))
    with pytest.raises(ValueError, match="latitude or longitude first"):
        square.predict(x, [[10.4, 10.6]])
    plane = dg.Imputer(dg.graphs.knn(POINTS[:4] + torch.tensor([0, 50])))
    with pytest.raises(ValueError, match="swapped"):
        plane.predict(x, [[50.5, 0.5]])
    with pytest.warns(UserWarning, match="far outside"):
        plane.predict(x, [[500.0, 500.0]])


def test_angles_are_predicted_round_the_circle():
    x = (10 * (FIELD[:40] - 20)) % 360
    values = (
        dg.Imputer(dg.graphs.knn(POINTS[:30]), circular=360)
        .fit(x[:, :30])
        .predict(x[:, :30], POINTS[30:])
    )
    assert ((values - x[:, 30:] + 180) % 360 - 180).abs().mean() < 6


def test_bad_input():
    with pytest.raises(ValueError, match="does not know where"):
        dg.Imputer(dg.Graph(torch.ones(2, 2))).predict([[1.0, 2.0]], [[0.0, 0.0]])
    with pytest.raises(ValueError, match=r"shape \(M, 2\)"):
        fitted().predict(FIELD[:, :30], torch.zeros(4, 3))
    with pytest.raises(TypeError, match="beside a list of stations"):
        dg.fill(FIELD, coordinates=POINTS, covariates=["height"])
    table = pd.DataFrame(FIELD.numpy(), columns=LISTED.name.tolist())
    with pytest.raises(ValueError, match="no 'height' for s3"):
        lacking = LISTED.assign(height=LISTED.height.mask(LISTED.name == "s3", -999.9))
        dg.fill(table, coordinates=lacking, covariates="height")
