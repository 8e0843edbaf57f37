"""The PyG layer and transforms on other devices."""

import copy
import functools

import pytest
import torch
from torch_geometric.data import Batch

import dgff_torch as dg
from dgff_torch.pyg import batched_filter
from dgff_torch.pyg.spectrum_cache import cache
from tests.devices.support import on_devices
from tests.pyg.support import featured, layer, sample, with_gaps
from tests.support import randn

MAGNETIC = {"frame": functools.partial(dg.MagGFB, q=0.1, normalized=True), "directed": True}
# The layer's options, whether x has gaps, and the tolerance.
MODES = {
    "basis": ({}, False, 2e-5),
    "magnetic": (MAGNETIC, False, 2e-5),
    "sparse": ({}, False, 2e-5),
    "sparse and magnetic": (MAGNETIC, False, 2e-5),
    "graph by graph": ({"frame": lambda graph: dg.GFB(graph)}, False, 2e-5),
    "frame": ({"frame": dg.LiDGFF}, False, 1e-4),
    "gaps": ({}, True, 1e-4),
}


def small_batch(directed=False):
    return Batch.from_data_list([sample(4, 1, directed), sample(6, 2, directed)])


def with_gradients(conv, data, learning):
    data = data.clone()
    wanted = [data.x, *conv.parameters(), *[data.edge_weight] * learning]
    out = conv(data.apply(torch.Tensor.requires_grad_, "x", *["edge_weight"] * learning))
    return [out, *torch.autograd.grad(out, wanted, randn(*out.shape).to(out.dtype).to(out.device))]


def compare(device, conv, data, learning, tol):
    cache.clear()
    found = with_gradients(
        copy.deepcopy(conv).float().to(device.torch), data.clone().apply(device), learning
    )
    device.assert_close(found, with_gradients(conv, data, learning), tol)


@on_devices("tf32", "mps")
@pytest.mark.parametrize("mode", MODES)
def test_the_layer_and_its_gradients(device, mode):
    options, gaps, tol = MODES[mode]
    data = small_batch(options.get("directed", False))
    if mode == "graph by graph" and device.kind == "tf32":
        tol = 3e-3  # there the channels are mixed by a plain linear map
    with pytest.MonkeyPatch.context() as patch:
        if mode.startswith("sparse"):  # the larger of the two graphs
            patch.setattr(batched_filter, "_MAX_SPECTRAL_NODES", 5)
            patch.setattr(batched_filter, "_DENSE_ADVANTAGE", 0)
            patch.setattr(batched_filter, "_MAX_GATHERED_ENTRIES", 0)
        compare(device, layer(**options), with_gaps(data) if gaps else data, True, tol)


@on_devices()
@pytest.mark.parametrize(("outputs", "directed"), [(2, True), (4, False)])
def test_spectral_conv_and_its_gradients(device, outputs, directed):
    conv = dg.pyg.SpectralConv(3, outputs, 2, num_vectors=2, directed=directed).double()
    for learning in (False, True):
        compare(device, conv, small_batch(directed), learning, 2e-5)


@on_devices()
def test_the_encoding(device):
    encode, data = dg.pyg.AddSpectralEncoding(3, directed=True), small_batch(True)
    found = encode(data.clone().apply(device)).spectral_pe
    device.assert_close([found], [encode(data).spectral_pe], 2e-5)


@on_devices()
def test_one_graph_is_remembered_with_fixed_weights(device):
    conv, data = layer(), sample(7)
    there = copy.deepcopy(conv).float().to(device.torch)
    cache.clear()
    for _ in range(2):
        found = with_gradients(there, data.clone().apply(device), False)
        device.assert_close(found, with_gradients(conv, data, False), 2e-5)


@on_devices("tf32", "mps")
@pytest.mark.parametrize("fill", [None, "Imputer"])
def test_features_are_recovered(device, fill):
    transform, data = dg.pyg.RecoverFeatures("missing", fill and getattr(dg, fill)), small_batch()
    cache.clear()  # of what another kind of stand-in has left
    found = transform(data.clone().apply(device)).x
    device.assert_close([found], [transform(data).x], 2e-5)


@on_devices()
def test_a_frame_that_is_added_on_either_side_serves_on_the_device(device):
    graphs = [featured(dg.graphs.ring(6)), sample(5)]  # a ring's eigenvalues repeat
    data = Batch.from_data_list(graphs).apply(lambda x: x.float() if x.is_floating_point() else x)
    here, there = dg.pyg.AddFrame()(data), dg.pyg.AddFrame()(data.clone().apply(device))
    device.assert_close([there.frame_entries], [here.frame_entries], 1e-6)
    conv = layer().float()
    expected = conv(data)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(torch.linalg, "eigh")
        for stored in (there, here.apply(device)):
            cache.clear()
            device.assert_close([conv.to(device.torch)(stored)], [expected], 2e-5)


@on_devices("cuda")
def test_calls_do_not_grow_with_the_number_of_graphs(device):
    if not (counts := device.stand_in):
        return
    spectral = dg.pyg.SpectralConv(3, 2, 1, num_vectors=2).to(device.torch)
    conv, shapes = layer().float().to(device.torch), [sample(n) for n in (10, 20, 30, 40)]

    def cost(count):
        data = Batch.from_data_list(shapes * (count // 4))
        data.edge_weight += randn(data.num_edges).abs()
        data, found = data.apply(device), []
        for step in (
            lambda: cache.clear() or with_gradients(conv, data, False),
            lambda: with_gradients(conv, data, False),
            lambda: with_gradients(conv, data, True),
            lambda: cache.clear() or conv(dg.pyg.AddFrame()(data)),
            lambda: dg.pyg.RecoverFeatures("missing")(data),
            lambda: with_gradients(spectral, data, False),
        ):
            counts.reset()
            step()
            found.append((counts.launches.total(), counts.syncs.total()))
        return found

    assert cost(128) == cost(4)
