"""SparseRecovery's fast path gives the general path's bits, and notices a frame's changes."""

import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch.layers import sparse_recovery
from dgff_torch.solvers.l1.native import binding
from tests.support import randn, random_graph, random_mask

pytestmark = pytest.mark.skipif(isinstance(binding.current(), str), reason="needs the kernel")

FRAMES = {
    "LiDGFF": lambda: dg.LiDGFF(random_graph(70)),
    "with ties": lambda: dg.LiDGFF(dg.graphs.ring(12)),
    "MagDGFF": lambda: dg.MagDGFF(random_graph(70, directed=True)),
    "ring": lambda: dg.ADGFF(dg.DFB(70)),
}
TERMS = [{}, {"noise": 0.1}, {"eps": torch.tensor([[0.0, 0.5, 100.0]] * 2)}, {"penalty": 0.1}]


def warmed(layer, *arguments):
    layer(*arguments)
    return layer


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("terms", TERMS, ids=["exact", "noise", "eps", "penalty"])
@pytest.mark.parametrize("name", FRAMES)
def test_both_paths_give_the_same_bits(name, terms, dtype, monkeypatch):
    layer = dg.SparseRecovery(FRAMES[name](), **terms)
    size = layer.frame.num_nodes
    y = randn(2, 3, size).to(dtype).masked_fill(~random_mask(2, 3, size, share=0.9), torch.nan)
    y[0, 0], mask = torch.nan, torch.arange(size) % 2 == 0
    general = layer(y, mask)
    monkeypatch.setattr(sparse_recovery, "_solve", None)
    fast = layer(y, mask)
    assert torch.equal(fast, general) and fast.dtype == dtype and not fast.is_inference()


CHANGES = {
    "through NumPy": lambda frame: frame.basis.eigenvectors.numpy()[:, 3].__imul__(-1),
    "through data": lambda frame: frame.tilt.data.add_(0.3),
    "a state dict": lambda frame: frame.load_state_dict(
        dg.LiDGFF(random_graph(70, 1)).state_dict()
    ),
    "a cast": lambda frame: frame.half(),
    "a new basis": lambda frame: setattr(frame, "basis", dg.GFB(random_graph(70, 2))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_of_the_frame_is_noticed(change):
    y, mask = randn(2, 70), random_mask(2, 70)
    layer = warmed(dg.SparseRecovery(FRAMES["LiDGFF"](), 0.3), y, mask)
    before = layer(y, mask)
    CHANGES[change](layer.frame)
    for _ in range(3):
        assert torch.equal(layer(y, mask), layer.solve(y, mask).signal)
    assert not torch.equal(layer(y, mask), before)


def test_a_learnable_graph_keeps_its_gradient_and_is_followed():
    layer = dg.SparseRecovery(dg.LiDGFF(random_graph(12, learnable=True)), 0.3)
    y, mask = randn(2, 12), random_mask(2, 12)
    with torch.no_grad():
        before = warmed(layer, y, mask)(y, mask)
    assert layer(y, mask).requires_grad
    next(layer.parameters()).data[0] += 1
    with torch.no_grad():
        assert_close(layer(y, mask), layer.solve(y, mask).signal)
        assert not torch.equal(layer(y, mask), before)


def test_errors_and_warnings_are_those_of_the_general_path():
    y, mask = randn(2, 70), random_mask(2, 70)
    layer = warmed(dg.SparseRecovery(FRAMES["LiDGFF"]()), y, mask)
    with pytest.raises(ValueError, match="infinite reading"):
        layer(y / 0, mask)
    for eps in (-1.0, torch.tensor([1.0, torch.nan])):
        with pytest.raises(ValueError, match="finite and non-negative"):
            layer(y, mask, eps=eps)
    layer.max_iter = 2
    with pytest.warns(dg.ConvergenceWarning, match="Raise max_iter"):
        layer(y, mask)


def test_a_change_of_a_union_s_part_is_noticed():
    part, y, mask = dg.LiDGFF(random_graph(12)), randn(2, 12), random_mask(2, 12)
    layer = warmed(dg.SparseRecovery(dg.UnionFrame(part, dg.Frame.spikes(12)), 0.3), y, mask)
    before = layer(y, mask)
    part.tilt.data.add_(0.3)
    assert torch.equal(layer(y, mask), layer.solve(y, mask).signal)
    assert not torch.equal(layer(y, mask), before)
