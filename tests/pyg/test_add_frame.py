"""A stored decomposition is used when it fits, and never when it does not."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.loader import DataLoader

import dgff_torch as dg
from dgff_torch.pyg.spectrum_cache import cache
from tests.pyg.support import by_definition, layer, sample


class Samples(InMemoryDataset):
    processed_file_names = "samples.pt"

    def process(self):
        graphs = [sample(n, n, directed=True) for n in (5, 1, 9, 2, 7)]
        self.save([self.pre_transform(data) for data in graphs], self.processed_paths[0])


@pytest.mark.parametrize("frame", [dg.GFB, dg.LiDGFF, dg.MagGFB])
def test_a_processed_dataset_is_not_decomposed_again(frame, tmp_path, decomposed):
    directed = frame is dg.MagGFB
    dataset = Samples(str(tmp_path), pre_transform=dg.pyg.AddFrame(frame, directed), log=False)
    dataset.load(dataset.processed_paths[0])
    assert "frame_entries" in torch.load(dataset.processed_paths[0], weights_only=True)[0]
    conv, batches = (
        layer(frame=frame, directed=directed),
        list(DataLoader(dataset[[3, 0, 4, 1, 2]], 3)),
    )
    decomposed.clear()
    found = [conv(batch) for batch in batches]
    assert not decomposed
    assert_close(found, [by_definition(conv, batch) for batch in batches], atol=2e-3, rtol=0)


CHANGES = {
    "dropped": lambda d: {"edge_index": d.edge_index[:, 1:], "edge_weight": d.edge_weight[1:]},
    "reweighted": lambda d: {"edge_weight": d.edge_weight.flip(0)},
    "renumbered": lambda d: {"edge_index": 5 - d.edge_index},
    "grown": lambda d: {
        "x": torch.cat([d.x, d.x[:1]]),
        "missing": d.missing[[0] * 7],
        "num_nodes": 7,
    },
    "shuffled": lambda d: {"frame_entries": d.frame_entries.flip(0)},
    "cut": lambda d: {"frame_entries": d.frame_entries[1:]},
    "other Laplacian": lambda d: dg.pyg.AddFrame(partial(dg.GFB, normalized=True))(d).to_dict(),
    "other precision": lambda d: (
        dg.pyg.AddFrame()(d.clone().apply(torch.Tensor.float, "x")).to_dict() | {"x": d.x}
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_stale_decomposition_is_not_used(change):
    conv, fresh, data = layer(), dg.pyg.AddFrame()(sample(4)), dg.pyg.AddFrame()(sample(6))
    stale = Data(**data.to_dict() | CHANGES[change](data))
    for given in (stale, Batch.from_data_list([stale, fresh])):
        cache.clear()
        assert_close(conv(given), by_definition(conv, given), atol=1e-12, rtol=0)


def test_weights_that_learn_get_their_gradient_all_the_same():
    conv, data = layer(), dg.pyg.AddFrame()(sample(6))
    weight = data.edge_weight.requires_grad_()
    outputs = conv(data), by_definition(conv, data)
    assert_close(*(torch.autograd.grad(out.square().sum(), weight) for out in outputs))


def test_a_frame_that_it_cannot_store_is_refused():
    with pytest.raises(ValueError, match="cannot store LrLiDGFF"):
        dg.pyg.AddFrame(dg.LrLiDGFF)
