"""`Imputer` as a whole: its accuracy, shapes, storage, gradients and awkward inputs."""

import functools
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from torch.testing import assert_close

import dgff_torch as dg
from benchmarks import rivals
from benchmarks.accuracy import sparse_signals, task
from tests.support import AWKWARD, SEEDS, randn, random_graph, random_mask, shared_data

GRAPH = dg.graphs.sensor(24).double()


def field(rows=200, seed=0, memory=0.0):
    """Smooth on GRAPH, AR(1) in time, with an offset per node."""
    basis = dg.GFB(GRAPH)
    x = basis.synthesize(randn(rows, 24, seed=seed) / (basis.frequencies + 0.2))
    for t in range(1, rows):
        x[t] += memory * x[t - 1]
    return x + 3 * randn(24, seed=99)


def hide(x, share=0.3):
    return x.masked_fill(~random_mask(*x.shape, share=1 - share), torch.nan)


def rmse(filled, x, y):
    return (filled - x)[y.isnan()].square().mean().sqrt().item()


@functools.cache
def fitted(kind):
    if kind == "sparse":
        return dg.Imputer(GRAPH, method="sparse").fit(hide(field(20)))
    options = {"plain": {}, "temporal": {"temporal": True}, "truncated": {"num_vectors": 6}}[kind]
    return dg.Imputer(GRAPH, **options).fit(hide(field(memory=0.9)))


KINDS = pytest.mark.parametrize("kind", ["plain", "temporal", "truncated", "sparse"])


@pytest.mark.parametrize(
    ("name", "protocol"),
    [
        ("us_weather", "history, 70% observed"),
        ("molene", "history, 30% observed"),
        ("molene", "one table, cells"),
    ],
)
def test_on_real_data_it_beats_the_rivals_and_knows_its_error(name, protocol):
    graph, x = dg.datasets.us_weather(torch.float64) if name == "us_weather" else shared_data(name)
    job, temporal = task(x, protocol, 0), "table" in protocol
    filled, std = dg.Imputer(graph, temporal).fit(job.history)(job.y, return_std=True)
    tables = (graph.symmetrized(), job.history.numpy(), job.y.numpy())
    assert job.rmse(filled) < 0.75 * job.rmse(rivals.harmonic(*tables))
    assert job.rmse(filled) < 1.02 * job.rmse(rivals.kriging(0.01)(*tables))
    assert not temporal or job.rmse(filled) < 0.9 * job.rmse(rivals.linear_in_time(*tables))
    assert 0.85 < job.coverage(filled, std) < 0.95


def test_it_comes_close_to_the_prior_that_made_the_data():
    x, basis, offsets = field(400, seed=1), dg.GFB(GRAPH), 3 * randn(24, seed=99)
    y, imputer = hide(x), dg.Imputer(GRAPH).fit(hide(field(400)))
    oracle = offsets + dg.GaussianRecovery(basis, lambda f: (f + 0.2) ** -2)(y - offsets)
    assert rmse(imputer(y), x, y) < 1.05 * rmse(oracle, x, y)
    assert imputer.expected_error == pytest.approx(rmse(oracle, x, y), rel=0.25)


def test_without_history_it_is_harmonic_interpolation():
    y = hide(field(3))
    expected = torch.tensor(rivals.harmonic(GRAPH, None, y.numpy()))
    assert_close(dg.Imputer(GRAPH)(y), expected)
    assert_close(dg.Imputer(GRAPH).fit(y[0])(y[0]), expected[0])


@given(SEEDS)
def test_harmonic_fills_follow_a_renumbering_and_stay_between_the_readings(seed):
    w, order = random_graph(seed=seed).adjacency(), randn(12, seed=seed + 1).argsort()
    x, mask = randn(12, seed=seed), random_mask(12, seed=seed, share=0.5)
    mask[0] = True
    filled = dg.Imputer(dg.Graph(w))(x, mask)
    assert_close(dg.Imputer(dg.Graph(w[order][:, order]))(x[order], mask[order]), filled[order])
    assert_close(filled.clamp(x[mask].min(), x[mask].max()), filled)


@pytest.mark.parametrize("rows", [1, 40])
@pytest.mark.parametrize("sigma", [0.0, 0.02])
def test_sparse_signals_get_the_sparse_prior(sigma, rows):
    graph = dg.datasets.us_weather(torch.float64)[0]
    frame = dg.LiDGFF(graph)
    x, y = sparse_signals(frame, rows, sigma, 0)
    imputer = dg.Imputer(graph).fit(y)
    l1 = dg.SparseRecovery(frame, 0.9 * sigma * (~y.isnan()).sum(-1).sqrt())(y)
    assert imputer.prior == "sparse"
    assert rows == 1 or rmse(imputer(y), x, y) < 10 ** (1 / 20) * rmse(l1, x, y)


@pytest.mark.parametrize(("memory", "bound"), [(0.0, 1.02), (0.95, 0.6)])
def test_time_helps_where_there_is_memory_and_does_no_harm_elsewhere(memory, bound):
    x = field(300, memory=memory)
    y = hide(x)
    y[100] = torch.nan
    errors = [rmse(dg.Imputer(GRAPH, temporal).fit(y)(y), x, y) for temporal in (True, False)]
    assert errors[0] < bound * errors[1]


@KINDS
def test_observed_values_shapes_and_storage(kind):
    imputer, y = fitted(kind), hide(field(12, seed=2)).float().view(2, 6, 24)
    filled, std = imputer(y, return_std=True)
    assert imputer.prior == ("sparse" if kind == "sparse" else "gaussian")
    assert filled.dtype == std.dtype == torch.float32 and not filled.requires_grad
    assert torch.equal(filled[~y.isnan()], y[~y.isnan()]) and torch.equal(std > 0, y.isnan())
    assert_close(imputer(y[1]), filled[1], atol=1e-3, rtol=0)
    assert imputer(y[0, 0]).shape == (24,)
    assert imputer(y[:0], return_std=True)[1].shape == (0, 6, 24)

    fresh = dg.Imputer(GRAPH, imputer.temporal, num_vectors=imputer.num_vectors)
    fresh.load_state_dict(imputer.state_dict())
    for twin in (fresh, pickle.loads(pickle.dumps(imputer))):
        assert torch.equal(twin(y), filled)
    with torch.device("meta"):
        again = imputer(y, return_std=True)
    assert_close(again, (filled, std))


@pytest.mark.parametrize("kind", ["plain", "temporal", "truncated"])
def test_gradient_in_the_readings(kind):
    x, mask = field(3, seed=2).requires_grad_(), random_mask(3, 24)
    call = functools.partial(fitted(kind), mask=mask)
    assert torch.autograd.gradcheck(call, x, eps=1e-2, atol=1e-3, fast_mode=True)
    assert not torch.autograd.grad(call(x).sum(), x)[0][~mask].any()


def test_fitting_works_in_any_mode_and_repeats():
    y, state = hide(field(memory=0.9)), torch.get_rng_state()
    with torch.inference_mode(), torch.device("meta"):
        imputer = dg.Imputer(GRAPH, temporal=True).fit(y.clone())
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(imputer(y), fitted("temporal")(y))


def test_denoising():
    x = field()
    noisy = x + 0.7 * randn(*x.shape, seed=5)
    for imputer in (dg.Imputer(GRAPH).fit(noisy), dg.Imputer(GRAPH, num_vectors=8).fit(noisy)):
        assert (imputer(noisy, denoise=True) - x).norm() < 0.9 * (noisy - x).norm()


def test_units_and_offsets_do_not_matter():
    y = hide(field(memory=0.9))
    shifted = dg.Imputer(GRAPH.symmetrized()).fit(1e6 + 1e-2 * y)(1e6 + 1e-2 * y)
    assert_close((shifted - 1e6) / 1e-2, fitted("plain")(y), atol=1e-2, rtol=0)


def test_a_constant_column_an_empty_row_and_a_node_never_observed():
    x = field()
    x += 20 - x.mean(0)
    x[:, 3] = 17.0
    y = hide(x)
    y[5], y[:, 10] = torch.nan, torch.nan
    filled, std = dg.Imputer(GRAPH).fit(y)(y, return_std=True)
    assert_close(filled[:, 3], x[:, 3])
    assert (filled[5] - x.mean(0)).abs().median() < 0.2
    assert (filled - x)[:, 10].std() < 0.7 * x[:, 10].std()
    assert (std[:, 10] > 0).all() and std.isfinite().all()


@pytest.mark.parametrize("temporal", [False, True])
@pytest.mark.parametrize("rows", [2, 5, 12])
def test_more_nodes_than_rows(rows, temporal):
    x = field(rows)
    y = hide(x)
    plain = rmse(dg.Imputer(GRAPH)(y), x, y)
    assert rmse(dg.Imputer(GRAPH, temporal).fit(y)(y), x, y) <= 1.01 * plain


@pytest.mark.parametrize("name", [*AWKWARD, "directed"])
@pytest.mark.filterwarnings("ignore:No learned prior did clearly better")
def test_awkward_graphs(name):
    graph = AWKWARD[name]() if name in AWKWARD else random_graph(directed=True)
    x = randn(30, 1) + 0.1 * randn(30, graph.num_nodes, seed=1) + 5
    for table in (x, torch.full_like(x, 5.0)):
        y = hide(table)
        filled, std = dg.Imputer(graph, temporal=True).fit(y)(y, return_std=True)
        assert rmse(filled, table, y) < 1.5 and not std.isnan().any()


def test_a_component_without_readings_is_named_and_stays_nan():
    w = torch.block_diag(GRAPH.adjacency(), torch.ones(2, 2))
    graph = dg.Graph(w, node_names=[*map(str, range(24)), "Hilo", "Kona"])
    y = torch.cat([hide(field()), torch.full((200, 2), torch.nan)], 1)
    with pytest.warns(dg.UnobservedWarning, match="Hilo, Kona"):
        imputers = [dg.Imputer(graph), dg.Imputer(graph).fit(y)]
    y[0, 24] = 7.0
    for imputer in imputers:
        with pytest.warns(dg.UnobservedWarning, match="Hilo, Kona"):
            filled = imputer(y)
        assert filled[1:, 24:].isnan().all() and filled[:, :24].isfinite().all()
        assert filled[0, 25] == pytest.approx(7.0)


def test_bad_input():
    with pytest.raises(ValueError, match="at least one reading"):
        dg.Imputer(GRAPH).fit(np.full((3, 24), np.nan))
    with pytest.raises(ValueError, match="Transpose"):
        dg.Imputer(GRAPH).fit(field().T)
    with pytest.raises(ValueError, match=r"GB.*num_vectors=200"):
        dg.Imputer(dg.graphs.path(300_000), method="sparse").fit(torch.zeros(300_000))


def test_masked_arrays_and_narrow_casts():
    y = hide(field(3))
    masked = np.ma.masked_values(y.nan_to_num(-9999).numpy(), -9999)
    assert torch.equal(
        pickle.loads(pickle.dumps(fitted("plain"))).bfloat16()(masked), fitted("plain")(y)
    )
