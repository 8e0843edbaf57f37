"""Every kind of imputer gives on a device what it gives on the CPU."""

import contextlib
import functools
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import _disable_current_modes as unwatched  # much quicker

import dgff_torch as dg
from dgff_torch.imputation.priors import gaussian_em
from dgff_torch.imputation.spacetime import whittle_em as spectral
from tests.devices.support import CPU, on_devices
from tests.frames.catalogue import N
from tests.support import randn, random_graph, random_mask

FIXTURES = Path(__file__).parents[1] / "fixtures"
# From the list in `torch.use_deterministic_algorithms`, with the kthvalue of older versions.
REFUSED = ("median.dim", "nanmedian.dim", "kthvalue", "cumsum", "put", "histc", "bincount")


def stored(name, device=CPU):
    return dg.load(FIXTURES / f"{name}.model", device)


def table(rows, seed=0):
    """Float32 readings like those that the stored imputers saw, with gaps and an empty row."""
    x = 5 + randn(rows, 1, seed=seed).cumsum(0) / rows**0.5 + randn(N, seed=1)
    x = (x + 0.1 * randn(rows, N, seed=2)).abs().float()
    x[rows // 2] = torch.nan
    return x.where(random_mask(rows, N), torch.nan)


@contextlib.contextmanager
def deterministic(device):
    """The stand-in refuses nothing, so look at what it ran. Hardware warns."""
    torch.set_deterministic_debug_mode("warn")
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode("default")
    assert not device.stand_in or not device.stand_in.operators & {f"aten::{n}" for n in REFUSED}


def with_gradient(imputer, x):
    x = x.clone().requires_grad_()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.UnobservedWarning)  # of the empty row
        filled, std = imputer(x, return_std=True)
    filled, std = filled.nan_to_num(), std.nan_to_num(posinf=0)
    return filled, std, *torch.autograd.grad(filled.square().sum() + std.sum(), x)


@functools.cache
def on_the_cpu(name, rows):
    x = table(max(rows, 5))[:rows]
    with unwatched():
        return x, with_gradient(stored(name), x)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("v2/imputer-unfitted", 5),
        ("v2/imputer", 5),
        ("v2/imputer-corrected", 32),
        ("v2/imputer-circular", 5),
        ("v2/imputer-sparse", 2),
        ("v2/imputer-truncated", 5),
        ("v2/imputer-without-a-graph", 5),
        ("v1/imputer-temporal", 5),
        ("v3/imputer-truncated", 5),
        ("v3/imputer-with-places", 5),
        ("v3/imputer-mixed", 5),
    ],
)
@on_devices("tf32", "mps")
def test_stored_imputers_fill_and_differentiate(device, name, rows):
    x, expected = on_the_cpu(name, rows)
    with contextlib.nullcontext() if "sparse" in name else deterministic(device):
        found = with_gradient(stored(name, device.torch), device(x))
    device.assert_close(found, expected, 1e-5)


@pytest.mark.parametrize("name", ["v2/imputer", "v2/imputer-circular"])
@on_devices("cuda", "mps")
def test_surprise(device, name):
    x, imputer = table(4), stored(name)
    with unwatched():
        expected = imputer.surprise(x)
    device.assert_close([imputer.to(device.torch).surprise(device(x))], [expected], 1e-5)


@on_devices("cuda")
def test_predictions_and_samples(device):
    def results(imputer, x):
        places = imputer.graph.coordinates[:2].cpu() + 1
        at = imputer.predict(x, places, True, covariates=[0.0, 1.0], axes="lonlat")
        return *at, imputer.sample(x, 2)

    with unwatched():
        expected = results(stored("v3/imputer-with-places"), table(4))
    found = results(stored("v3/imputer-with-places", device.torch), device(table(4)))
    device.assert_close(found, expected, 1e-4)


@on_devices("tf32")
def test_a_fit_over_time_without_a_graph(device):
    fill = functools.partial(
        dg.fill, temporal=True, return_std=True, bounds=(0, None), method="gaussian", progress=False
    )
    brief = gaussian_em._EDGE_STAGE._replace(rounds=2, steps=1)  # further rounds run the same lines
    with (
        mock.patch.multiple(gaussian_em, _EDGE_STAGE=brief, _FINAL_STAGE=brief._replace(rounds=1)),
        mock.patch.multiple(
            spectral, _FIRST_ROUNDS=1, _TRIAL_ROUNDS=1, _FINAL_ROUNDS=1, _M_STEP_UPDATES=(5, 2)
        ),
    ):
        with unwatched():
            expected = fill(table(30))
        with deterministic(device):
            device.assert_close(fill(device(table(30))), expected, 1e-3)
    assert not device.stand_in or "aten::_fft_r2c" in device.stand_in.operators


@on_devices("cuda", "mps")
def test_a_fit_in_a_frame_that_is_on_the_device(device):
    def filled(where):
        basis = dg.GFB(random_graph(N, dtype=torch.float32), num_vectors=3).to(where)
        imputer = dg.Imputer(basis).fit(table(12).to(where))
        assert imputer.prior == "gaussian"
        return imputer(table(5).to(where), return_std=True)

    device.assert_close(filled(device.torch), filled(CPU), 1e-4)


@on_devices()
def test_moves_and_state_dicts_lose_no_digit(device):
    original = stored("v2/imputer-without-a-graph").state_dict()
    moved = stored("v2/imputer-without-a-graph").to(device.torch).to(device.torch, torch.float32)
    assert moved.node_means.is_cpu == (device.kind == "mps")
    empty = dg.Imputer(temporal=True).to(device.torch)
    empty.load_state_dict(original)
    assert empty.graph.edge_index.device == moved.node_means.device
    back = dg.Imputer(temporal=True)
    back.load_state_dict(moved.state_dict())
    for imputer in (back, empty.cpu()):
        assert_close(imputer.state_dict(), original, rtol=0, atol=0, equal_nan=True)


@on_devices("mps")
def test_a_float32_state_dict_on_the_device_loads(device):
    state, imputer = stored("v2/imputer").state_dict(), dg.Imputer(random_graph(N))
    imputer.load_state_dict({key: device(x) for key, x in state.items()})
    assert_close(imputer(table(5)), stored("v2/imputer")(table(5)), rtol=1e-3, atol=0)


@on_devices("cuda", "mps")
def test_tables_are_filled_where_the_imputer_is_and_come_back(device):
    frame, imputer = pd.DataFrame(table(5).double().numpy()), stored("v2/imputer", device.torch)
    expected = stored("v2/imputer")(frame)
    if device.stand_in:
        device.stand_in.reset()
    assert_close(imputer(frame), expected)
    for filled in (imputer.fill(frame).to_numpy(), imputer.fill(frame.to_numpy())):
        np.testing.assert_allclose(filled, expected, 1e-9)
    assert not device.stand_in or bool(device.stand_in.wide) == (device.kind == "cuda")


@on_devices("mps")
def test_other_models_load_in_float32_if_that_can_hold_them(device, tmp_path):
    layer = stored("v2/filter-complex", device.torch)
    x = table(5).nan_to_num()
    device.assert_close([layer(device(x))], [stored("v2/filter-complex")(x)], 1e-5)
    dg.save(dg.Graph(random_graph(N).adjacency() * 1e-60), tmp_path / "tiny")
    with pytest.raises(ValueError, match="beyond the range of float32"):
        dg.load(tmp_path / "tiny", device.torch)


def with_outages(count):
    x = torch.stack([table(500).double()] * count)
    for i in range(count):
        x[i, 100 + 30 * i : 140 + 31 * i] = torch.nan
    return x


@on_devices("tf32", "rounding")
def test_large_tables_agree_though_most_of_the_work_is_in_float32(device):
    x, imputer = with_outages(3), stored("v2/imputer-corrected")
    with unwatched():
        expected = imputer(x)
    device.assert_close([imputer.to(device.torch)(x.to(device.torch))], [expected], 1e-6)
    if device.stand_in and device.kind == "tf32":  # else float64 has had to take over
        assert device.stand_in.wide < device.stand_in.launches.total() / 3


@on_devices("cuda")
def test_launches_are_few_and_hardly_grow_with_the_rows(device):
    imputer, launches = stored("v2/imputer-temporal", device.torch), []
    for count in (1, 8) if device.stand_in else ():
        x = device(with_outages(count))
        device.stand_in.reset()
        imputer(x, return_std=True)
        launches.append(device.stand_in.launches.total())
        assert launches[-1] <= min(4000, 1.5 * launches[0]) and device.stand_in.syncs.total() < 50
