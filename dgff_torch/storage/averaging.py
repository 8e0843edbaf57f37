"""Keep our indices and flags out of weight averaging.

`AveragedModel(use_buffers=True)` writes 0.999 * i + 0.001 * i back into every integer buffer. That
rounds down, and would move edges and reorder vectors without a word. torch has no way to exempt a
buffer, so an `AveragedModel` that holds one of our modules gets an update that copies them instead.
"""

from __future__ import annotations

import functools

from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from .storable import Storable


def _notice(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, AveragedModel) and child is not None and _structure(child):
        vars(parent)["update_parameters"] = functools.partial(_update, parent)


def _update(average: AveragedModel, model: nn.Module) -> None:
    ours, theirs = _structure(average.module), _structure(model)
    try:
        for module, name, _ in ours + theirs:
            setattr(module, name, None)
        type(average).update_parameters(average, model)
    finally:
        for module, name, x in ours + theirs:
            setattr(module, name, x)
    for (_, _, copy), (_, _, source) in zip(ours, theirs, strict=True):
        copy.copy_(source)


def _structure(model: nn.Module) -> list[tuple[nn.Module, str, Tensor]]:
    return [
        (module, name, x)
        for module in model.modules()
        if isinstance(module, Storable)
        for name, x in module.named_buffers(recurse=False)
        if not (x.is_floating_point() or x.is_complex())
    ]


nn.modules.module.register_module_module_registration_hook(_notice)
