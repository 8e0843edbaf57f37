"""Our modules inside training pipelines."""

import copy
import os
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dgff_torch as dg
from tests import processes
from tests.support import randn, random_adjacency, random_graph, random_mask, weather

X = randn(6, 10).float()
GAPPY = X.masked_fill(~random_mask(6, 10), torch.nan)


def learnable_graph(directed=False):
    return random_graph(10, directed=directed, dtype=torch.float32, learnable=True)


def recovery():
    frame = dg.LiDGFF(learnable_graph(), learnable=True)
    weights = dg.filters.learnable(positive=True)
    return dg.SparseRecovery(frame, nn.Parameter(torch.tensor(0.5)), weights)


def magnetic():
    basis = dg.MagGFB(learnable_graph(True), 0.1, learnable=True)
    return dg.SparseRecovery(dg.MagDGFF(basis, learnable=True), penalty=0.1)


def stiefel():
    frame = dg.SfDGFF(random_graph(10, directed=True, dtype=torch.float32), learnable=True)
    return dg.SpectralFilter(frame, dg.filters.heat(nn.Parameter(torch.tensor(0.5))))


MODULES = {
    "recovery": recovery,
    "magnetic": magnetic,
    "stiefel": stiefel,
    "filter": lambda: dg.SpectralFilter(dg.GFB(learnable_graph()), dg.filters.learnable(4, 2)),
    "unrolled": lambda: dg.UnrolledRecovery(dg.LiDGFF(learnable_graph()), 10, eps=0.3),
}
each_module = pytest.mark.parametrize("name", MODULES)


def train(module, steps=3):
    optimiser = torch.optim.Adam(module.parameters(), lr=0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        module(GAPPY).sub(1).square().mean().backward()
        optimiser.step()
    return module


@each_module
def test_every_parameter_moves_and_nothing_goes_stale(name):
    fresh = MODULES[name]()
    untrained = fresh(GAPPY).detach()
    trained = train(copy.deepcopy(fresh))
    for before, after in zip(fresh.parameters(), trained.parameters(), strict=True):
        assert after.grad.any() and not torch.equal(before, after)
    assert not torch.allclose(trained(GAPPY), untrained)

    fresh.load_state_dict(trained.state_dict())
    assert_close(fresh(GAPPY), trained(GAPPY))
    parameters_only = MODULES[name]()
    parameters_only.load_state_dict(dict(trained.named_parameters()), strict=False)
    assert_close(parameters_only(GAPPY), trained(GAPPY))


def test_a_trained_frame_is_that_of_its_trained_graph_also_after_a_cast():
    frame = train(recovery()).frame
    w = frame.basis.graph.adjacency().detach()
    assert torch.equal(w, w.T) and torch.equal(w > 0, random_adjacency(10) > 0)
    assert_close(frame.basis.matrix, dg.GFB(dg.Graph(w)).matrix)
    w = frame.double().basis.graph.adjacency().detach()
    assert_close(frame.basis.matrix, dg.GFB(dg.Graph(w)).matrix, atol=1e-12, rtol=0)


def test_a_users_own_weight_parameter_is_followed():
    weight = nn.Parameter(torch.ones(2))
    basis = dg.GFB(dg.Graph.from_edges([[0, 1], [1, 0]], weight))
    assert list(basis.parameters()) == [weight]
    weight.data *= 3
    assert basis.frequencies.tolist() == [0, 6]


def test_one_decomposition_per_change(monkeypatch):
    layer, calls, eigh = recovery(), [], torch.linalg.eigh
    model = nn.Sequential(layer, dg.SpectralFilter(layer.frame, dg.filters.heat(1.0)))
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    train(model, steps=4)
    assert len(calls) == 3


def test_stiefel_vectors_stay_orthonormal():
    frame = train(stiefel(), steps=5).frame
    assert frame.bounds() == pytest.approx((1, 2), abs=1e-5)
    assert_close(frame.frequencies, dg.directed_variation(frame.basis.graph, frame.matrix.T))


@each_module
def test_modes_and_copies(name):
    module = train(MODULES[name](), steps=1)
    with torch.inference_mode():  # first, so that this is where the frame is renewed
        inferred = module(GAPPY)
    expected = module(GAPPY)
    expected.sum().backward()
    with torch.no_grad():
        assert_close(module(GAPPY), expected)
    with torch.autocast("cpu"):
        autocast = module(GAPPY)
        autocast.sum().backward()
    twins = (copy.deepcopy(module), pickle.loads(pickle.dumps(module)))
    for result in (inferred, autocast, *(twin(GAPPY) for twin in twins)):
        assert_close(result, expected)


@pytest.mark.parametrize("name", ["recovery", "filter"])
def test_inside_a_compiled_model(name):
    model = nn.Sequential(nn.Linear(10, 10), MODULES[name](), nn.Tanh())
    results = []
    for each in (model, torch.compile(model, backend="aot_eager")):
        output = each(X)
        results.append([output, *torch.autograd.grad(output.sum(), list(model.parameters()))])
    assert_close(*results)


class Recovering(torch.utils.data.Dataset):
    def __init__(self):
        self.layer = dg.SparseRecovery(stiefel().frame).requires_grad_(False)

    def __len__(self):
        return 2

    def __getitem__(self, i):
        return self.layer(GAPPY[i])


def test_in_a_dataloader_worker():
    data = Recovering()
    loader = torch.utils.data.DataLoader(
        data, 2, num_workers=1, multiprocessing_context=processes.CONTEXT
    )
    assert_close(next(iter(loader)), torch.stack([data[0], data[1]]))


def _descend(model, rows):
    optimiser = torch.optim.SGD(model.parameters(), lr=0.05)
    for _ in range(3):
        optimiser.zero_grad()
        model(GAPPY[rows].double()).square().mean().backward()
        optimiser.step()
    return [p.detach() for p in model.parameters()]


def _pipeline():
    model = nn.Sequential(recovery(), magnetic()).double()
    model[0].tol = model[1].tol = 1e-9
    return model


def _rank(folder):
    rank = int(os.environ["RANK"])
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    model = nn.parallel.DistributedDataParallel(_pipeline())
    torch.save(_descend(model, slice(rank, None, 2)), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_distributed_data_parallel_equals_one_process(tmp_path, loopback):
    ended = processes.run(_rank, tmp_path, environments=[{"RANK": rank} for rank in "01"])
    assert ended.statuses == [0, 0], ended.stderr
    expected = _descend(_pipeline(), slice(None))
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected, atol=1e-6, rtol=0)


def test_fitted_angles_gain_on_held_out_days():
    graph, x = dg.datasets.us_weather()
    past, future = x[:255], x[255:]
    mask, known = random_mask(*future.shape), ~future.isnan()

    def snr(frame):
        error = (dg.SparseRecovery(frame)(future, mask) - future)[known]
        return 20 * torch.log10(future[known].norm() / error.norm())

    assert snr(dg.LiDGFF(graph).fit(past)) >= snr(dg.LiDGFF(graph)) + 0.3


@pytest.mark.parametrize("make", [dg.GFB, dg.MagGFB])
def test_fitting_finds_a_planted_direction(make):
    basis = make(random_graph(directed=make is dg.MagGFB))
    u = basis.matrix
    planted = 0.8 * u[:, 3] + (0.6j if u.is_complex() else -0.6) * u[:, 4]
    frame = dg.LiDGFF(basis).fit(randn(5, 1) * planted)
    assert (frame.matrix[:, 7].conj() @ planted).abs().item() == pytest.approx(1)


def test_a_network_that_ends_in_recovery_trains_to_a_lower_held_out_error():
    graph, y, mask, _ = weather(120, 0.0)
    y = y.float()

    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.offset = nn.Parameter(torch.zeros(144))
            frame = dg.LiDGFF(graph, learnable=True)
            self.recover = dg.SparseRecovery(frame, 0.3, dg.filters.learnable(positive=True))

        def forward(self, y, mask):
            return self.recover(y - self.offset, mask) + self.offset

    def loss(model, days):
        return (model(y[days], mask[days]) - y[days])[~mask[days]].square().mean()

    model, train_days, held_out = Network(), slice(0, None, 2), slice(1, None, 2)
    before = loss(model, held_out).item()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(10):
        optimiser.zero_grad()
        loss(model, train_days).backward()
        optimiser.step()
    assert loss(model, held_out) < 0.8 * before


def test_training_past_zero():
    layer = dg.SparseRecovery(dg.LiDGFF(learnable_graph()), nn.Parameter(torch.tensor(0.5)))
    expected = layer(GAPPY)
    layer.eps.data.neg_()
    assert_close(layer(GAPPY), expected)
    weight = nn.Parameter(torch.ones(2))
    basis = dg.GFB(dg.Graph.from_edges([[0, 1], [1, 0]], weight))
    weight.data.neg_()
    with pytest.raises(ValueError, match="negative"):
        basis(torch.ones(2))
