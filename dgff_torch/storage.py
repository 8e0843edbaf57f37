"""Save and load our modules: safetensors with a JSON description, and no pickle."""

from __future__ import annotations

import hashlib
import importlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ._files import atomic
from ._runtime import double
from .layers.arguments import evaluate

FORMAT, VERSION = "dgff-torch", 2

# All that a file may name, and where it lives. The names are part of the format.
_HOMES = {
    "graphs.graph": "Graph",
    "graphs.variations": "directed_variation total_variation",
    "frames.laplacian": "GFB MagGFB",
    "frames.interpolated": "LiDGFF LrLiDGFF MagDGFF",
    "frames.analytic": "ADGFF DCB DFB",
    "frames.optimized": "OptDGFF SfDGFF",
    "frames.redundant": "RGFF",
    "frames.spread": "SfGFB",
    "layers.recovery": "SparseRecovery",
    "layers.unrolled": "UnrolledRecovery",
    "layers.gaussian": "GaussianRecovery",
    "layers.filtering": "SpectralFilter",
    "layers.chebyshev": "ChebyshevFilter",
    "imputation.imputer": "Imputer",
    "imputation.priors.bridge": "Bridge",
    "imputation.priors.covariance": "GraphCovariance",
    "imputation.priors.harmonic": "Harmonic",
    "imputation.priors.learned": "Learned",
    "imputation.priors.lowrank": "LowRank",
    "imputation.priors.sparse": "Sparse",
    "imputation.priors.temporal": "Dynamics",
    "filters": "Formula Polynomial",
    "pyg": "FrameConv",
}
_KNOWN = {name: f"{__package__}.{home}" for home, names in _HOMES.items() for name in names.split()}
_TORCH_STATE = frozenset(vars(nn.Module())) - {"training"}


def save(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a graph, frame, layer or imputer to a file, whole or not at all.

    A response that is a function of your own is stored as its values, if the frame cannot learn.
    """
    from safetensors.torch import save as serialise

    writer = _Writer()
    writer.module(module, type(module).__name__)
    description = json.dumps(writer.modules)
    header = {"format": FORMAT, "version": str(VERSION), "modules": description}
    header["sha256"] = _digest(description, writer.tensors)
    with atomic(Path(path)) as file:
        file.write(serialise(writer.tensors, header))


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """Read what `save` wrote, without repeating any decomposition, design or fit.

    Only this package's classes are built, and no code in the file is run.
    """
    from safetensors import SafetensorError, safe_open

    with open(path, "rb") as file:
        start = file.read(9)
    try:
        with safe_open(path, "pt") as stored:
            header = stored.metadata() or {}
            _check_header(header, path)
            tensors = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    except SafetensorError as error:
        cut = len(start) < 9 or start.endswith(b"{")
        cause = "is empty, truncated or damaged" if cut else "is not a safetensors file"
        raise ValueError(
            f"{path} {cause} ({error}). Expected a model from dg.save or dgff fit."
        ) from None
    if header.get("sha256") != _digest(header.get("modules", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match. Copy or save it again.")
    try:
        entries = json.loads(header["modules"])
        return _build(
            _from_version_1(entries) if header["version"] == "1" else entries, tensors, device
        )
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} does not describe a dgff-torch model: {error}") from None


class _Writer:
    """Lists modules children first, and each shared module or tensor once."""

    def __init__(self) -> None:
        self.modules: list[dict[str, Any]] = []
        self.tensors: dict[str, Tensor] = {}
        self.seen: dict[int, tuple[Any, object]] = {}  # holding the object keeps its id its own

    def module(self, module: Any, where: str) -> int:
        if id(module) not in self.seen:
            if not isinstance(module, nn.Module) or not _is_known(type(module)):
                raise _unstorable(where, module)
            entry: dict[str, Any] = {"class": type(module).__name__}
            entry["parameters"] = {k: self.tensor(x) for k, x in module._parameters.items()}
            entry["buffers"] = {k: self.tensor(x) for k, x in module._buffers.items()}
            entry["modules"] = {
                k: child if child is None else self.module(child, f"{where}.{k}")
                for k, child in module._modules.items()
            }
            entry["values"], entry["names"] = {}, {}
            for name, value in vars(module).items():
                if name not in _TORCH_STATE:
                    self.attribute(entry, module, name, value, f"{where}.{name}")
            self.seen[id(module)] = len(self.modules), module
            self.modules.append(entry)
        return self.seen[id(module)][0]

    def attribute(self, entry: Any, module: Any, name: str, value: Any, where: str) -> None:
        frame = module._modules.get("frame")
        if _is_known(value):
            entry["names"][name] = value.__name__
        elif callable(value) and frame is not None and not list(frame.parameters()):
            entry["buffers"][name] = self.tensor(evaluate(value, double(frame.frequencies), name))
        else:
            try:
                entry["values"][name] = json.loads(json.dumps(value))
            except TypeError:
                raise _unstorable(where, value) from None

    def tensor(self, x: Tensor | None) -> dict[str, Any] | None:
        if x is not None and id(x) not in self.seen:
            key, plain = str(len(self.tensors)), x.detach().resolve_conj()
            plain = torch.view_as_real(plain) if x.is_complex() else plain
            self.tensors[key] = plain.to("cpu", copy=True).contiguous()
            self.seen[id(x)] = {"key": key, "complex": x.is_complex(), "trains": x.requires_grad}, x
        return None if x is None else self.seen[id(x)][0]


def _from_version_1(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Imputers get no bridge, so they give what they gave. Column names join a model's habits."""
    for entry in entries:
        values = entry["values"]
        if entry["class"] == "Imputer":
            values.update(_learns_graph=False, _guesses_time=False, _habits=None)
            entry["modules"]["_bridge"] = None
        if "_node_names" in values:
            values["_habits"] = {
                "nodes": values.pop("_node_names"),
                "columns": values.pop("_column_names"),
            }
    return entries


def _build(entries: list[dict[str, Any]], tensors: dict[str, Tensor], device: Any) -> nn.Module:
    modules: list[nn.Module] = []
    made: dict[tuple[str, bool], Any] = {}

    def tensor(spec: dict[str, Any] | None, parameter: bool) -> Any:
        if spec is not None and (spec["key"], parameter) not in made:
            x = tensors[spec["key"]].to(device, copy=True)  # a copy outlives the mapped file
            x = torch.view_as_complex(x) if spec["complex"] else x
            made[spec["key"], parameter] = nn.Parameter(x, spec["trains"]) if parameter else x
        return None if spec is None else made[spec["key"], parameter]

    for entry in entries:
        kind = _known(entry["class"])
        module = kind.__new__(kind)
        nn.Module.__init__(module)
        named = {name: _known(value) for name, value in entry["names"].items()}
        for name, value in (entry["values"] | named).items():
            if name in _TORCH_STATE or hasattr(kind, name):
                raise ValueError(f"{name!r} is not a setting of {kind.__name__}")
            setattr(module, name, value)
        for name, spec in entry["parameters"].items():
            module.register_parameter(name, tensor(spec, True))
        for name, spec in entry["buffers"].items():
            module.register_buffer(name, tensor(spec, False))
        for name, index in entry["modules"].items():
            module.register_module(name, None if index is None else modules[index])
        modules.append(module)
    return modules[-1]


def _check_header(header: dict[str, str], path: object) -> None:
    version = header.get("version", "")
    if header.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not one from dg.save or dgff fit.")
    if int(version) > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this release "
            "reads. Upgrade dgff-torch."
        )


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for key, x in sorted(tensors.items()):
        digest.update(f"{key} {x.dtype} {list(x.shape)}".encode())
        if x.numel():
            digest.update(x.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _known(name: str) -> Any:
    if name not in _KNOWN:
        raise ValueError(f"{name!r} is not one of its classes. A newer release may know it.")
    return getattr(importlib.import_module(_KNOWN[name]), name)


def _is_known(value: Any) -> bool:
    return callable(value) and _KNOWN.get(getattr(value, "__name__", ""), 0) == value.__module__


def _unstorable(where: str, value: object) -> TypeError:
    return TypeError(
        f"dg.save stores only this package's own modules, and {where} is a {type(value).__name__}. "
        "Use a response from dg.filters or a tensor, or store the module's state_dict()."
    )
