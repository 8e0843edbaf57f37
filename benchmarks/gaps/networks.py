"""PyPOTS's networks, far smaller than in their papers so that they train in minutes on a CPU."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

WINDOW = 24


class Network(NamedTuple):
    """The module takes and returns PyPOTS's dictionaries of tensors (windows, WINDOW, N)."""

    module: nn.Module
    learning_rate: float


def saits(num_nodes: int) -> Network:
    """Du, Côté and Liu (2023). A token is a whole row: quick, and good for few nodes."""
    from pypots.imputation import SAITS

    sizes = {"n_layers": 1, "d_model": 128, "n_heads": 4, "d_k": 32, "d_v": 32, "d_ffn": 128}
    # Copying the visible cells is not what is scored, so that part of the loss weighs little.
    model = SAITS(WINDOW, num_nodes, **sizes, ORT_weight=0.1, device="cpu", verbose=False)
    return Network(model.model, 1e-3)


def imputeformer(num_nodes: int) -> Network:
    """Nie et al. (2024). A token is a cell: slow, but many nodes share its weights."""
    from pypots.imputation import ImputeFormer

    sizes = {"n_layers": 2, "d_input_embed": 24, "d_learnable_embed": 24, "d_proj": 8, "d_ffn": 96}
    model = ImputeFormer(
        WINDOW, num_nodes, **sizes, n_temporal_heads=2, ORT_weight=0, device="cpu", verbose=False
    )
    return Network(_Unmasked(model.model), 3e-3)


class _Unmasked(nn.Module):
    """ImputeFormer reads the mask only to put zeros in the gaps, which would erase their guess."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, inputs: dict[str, Tensor], calc_criterion: bool = False) -> dict[str, Tensor]:
        return self.inner(inputs | {"missing_mask": torch.ones_like(inputs["X"])}, calc_criterion)


NETWORKS = {"SAITS": saits, "ImputeFormer": imputeformer}
