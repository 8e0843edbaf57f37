"""Every frame, small. A new frame adds a row here, and the contract tests then cover it."""

import copy
import functools

import torch

import dgff_torch as dg
from tests.support import random_graph

N = 9


def _plain(seed):
    return random_graph(N, seed)


def _directed(seed):
    return random_graph(N, seed, directed=True)


def _learnable(seed):
    return dg.Graph(_plain(0).adjacency() ** (1 + seed), learnable=True)


FRAMES = {
    "GFB": lambda s: dg.GFB(_plain(s)),
    "GFB normalized": lambda s: dg.GFB(_plain(s), normalized=True),
    "MagGFB": lambda s: dg.MagGFB(_directed(s), q=0.1),
    "LiDGFF": lambda s: dg.LiDGFF(_plain(s)),
    "LiDGFF uneven": lambda s: dg.LiDGFF(_plain(s), 0.2, 0.9),
    "LiDGFF learnable": lambda s: dg.LiDGFF(_learnable(s), learnable=True),
    "MagDGFF": lambda s: dg.MagDGFF(dg.MagGFB(_directed(s), q=0.1)),
    "LrLiDGFF": lambda s: dg.LrLiDGFF(_plain(0), [0.3, 0.6, 1.0]),
}
NOT_UNIT = {"RGFF"}


@functools.cache
def _built(name, seed):
    torch.set_default_dtype(torch.float64)
    try:
        return FRAMES[name](seed)
    finally:
        torch.set_default_dtype(torch.float32)


def build(name, seed=0):
    return copy.deepcopy(_built(name, seed))
