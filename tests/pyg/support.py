"""Graphs with features, and FrameConv as its definition states it."""

import torch
from torch_geometric.data import Batch

import dgff_torch as dg
from tests.support import AWKWARD, randn, random_graph


def featured(graph, seed=0):
    data, n = graph.to_pyg(), graph.num_nodes
    data.pos, data.edge_weight = None, data.edge_weight.double()
    data.x, data.missing = randn(n, 3, seed=seed), torch.arange(3 * n).view(n, 3) % 4 == seed % 4
    return data


def sample(n, seed=0, directed=False):
    return featured(random_graph(n, seed, directed), seed)


def awkward_batch():
    """Repeated eigenvalues, symmetries, components and directions, in two sizes of bucket."""
    graphs = [featured(make(), seed) for seed, make in enumerate(AWKWARD.values())]
    return Batch.from_data_list([*graphs, sample(40, 1), sample(11, 2, directed=True)])


def with_gaps(data):
    data = data.clone()
    data.x = data.x.masked_fill(data.missing, torch.nan)
    return data


def layer(*arguments, **options):
    """A FrameConv in float64 with weights of no special form."""
    conv = dg.pyg.FrameConv(*(arguments or (3, 2)), **options).double()
    for seed, parameter in enumerate(conv.parameters()):
        parameter.data = randn(*parameter.shape, seed=seed) / 3
    return conv


def by_definition(conv, data):
    """Each graph's own frame and SpectralFilter, then the linear map."""
    if isinstance(data, Batch):
        return torch.cat([by_definition(conv, each) for each in data.to_data_list()])
    graph = dg.Graph.from_pyg(data)
    frame = conv.frame(graph if conv.directed else graph.symmetrized())
    bands = dg.SpectralFilter(frame, conv.response)(data.x.T)
    return bands.flatten(0, 1).T @ conv.weight.T + conv.bias


def normalized_adjacency(index, weight, size, q=None, exponent=1):
    """I - L as a dense matrix, for the signed Laplacian or, with q, the magnetic one."""
    weight = torch.ones(index.shape[1]) if weight is None else weight
    w = torch.zeros(size, size).double().index_put(tuple(index), weight.double(), accumulate=True)
    w = w.sign() * w.abs() ** exponent
    s = (w + w.T).fill_diagonal_(0) / 2
    degree = s.abs().sum(1)
    a = (s / torch.outer(degree, degree).sqrt()).nan_to_num() + (degree == 0).diag()
    if q is None:
        return a
    imbalance = ((w.abs() - w.T.abs()) / (w.abs() + w.T.abs())).nan_to_num()
    return a * torch.exp(2j * torch.pi * q * imbalance)


class Model(torch.nn.Module):
    def __init__(self, conv):
        super().__init__()
        self.conv = conv

    def forward(self, x, edge_index):
        return self.conv(x, edge_index)
