"""Save and load modules as safetensors files with a JSON description, without pickle.

The file's metadata holds the format's name and version, a SHA-256 checksum, and a list of modules
with children before their parents. Each entry gives a registered class name and its fields. A field
is a JSON value, or refers to a tensor, an earlier module, or a registered class or function. A
`functools.partial` is an entry too, with its function and its keyword arguments.
"""

from __future__ import annotations

import functools
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._files import atomic
from .._tensors import widest_dtype
from . import version1, version2
from .kinds import MISSING
from .storable import Storable, lookup, name_of

FORMAT = "dgff-torch"
VERSION = 3

# The class name of an entry that holds a `functools.partial`.
_PARTIAL = "partial"
# The attributes of nn.Module itself, which a file must not overwrite.
_TORCH_STATE = frozenset(vars(nn.Module())) - {"training"}
# The exceptions that building modules from a malformed description can raise.
_MALFORMED_ERRORS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
    ArithmeticError,
)


def save(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write one of this package's modules, such as a graph, frame or layer, to a file.

    The write is atomic, so a failure leaves any existing file as it was. A response that is your
    own function is stored as its values, provided that the frame is not learnable.

    Args:
        module: The module to store, with all its submodules.
        path: The file to write, in the safetensors format.

    Raises:
        TypeError: If the module holds a class or function that is not part of this package.
        ValueError: If its fields are invalid, so that the file could not be loaded again.
    """
    from safetensors.torch import save as serialise

    writer = _Writer(type(module).__name__)
    writer.module(module, "")
    description = json.dumps(writer.entries)
    try:  # never write a file that could not be loaded
        _Builder(writer.tensors).build(json.loads(description))
    except _MALFORMED_ERRORS as error:
        raise ValueError(f"This {type(module).__name__} cannot be stored: {error}") from None
    header = {"format": FORMAT, "version": str(VERSION), "modules": description}
    header["sha256"] = digest(description, writer.tensors)
    with atomic(Path(path)) as file:
        file.write(serialise(writer.tensors, header))


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """Read a module that `save` wrote, without repeating any decomposition, design or fit.

    Only this package's classes are built, and no code from the file is run.

    Args:
        path: The file to read.
        device: The device for the module. On one without float64, tensors become float32. A module
            that needs float64, such as an `Imputer`, stays on the CPU instead, and still accepts
            inputs from that device.

    Returns:
        The module.

    Raises:
        ValueError: If the file is damaged, is not a model, or has a newer format than this release
            reads.
    """
    header, tensors = _read(path)
    module, device = _build_on_cpu(path, header, tensors), torch.device(device)
    lacks_float64 = widest_dtype(device) != torch.float64
    if device.type == "cpu" or (lacks_float64 and module.needs_float64):
        return module
    if lacks_float64:
        tensors = {key: _to_float32_checked(x, f"{key} in {path}") for key, x in tensors.items()}
    # Building the module again keeps shared tensors shared, which `to` would not.
    return _Builder({key: x.to(device) for key, x in tensors.items()}).build(_entries(header))


def _build_on_cpu(path: object, header: dict[str, str], tensors: dict[str, Tensor]) -> Storable:
    # Clone the tensors, because the module outlives the memory mapping of the file.
    builder = _Builder({key: x.clone() for key, x in tensors.items()})
    try:
        return builder.build(_entries(header))
    except _MALFORMED_ERRORS as error:
        raise ValueError(f"{path} does not describe a dgff-torch model: {error}") from None


def _entries(header: dict[str, str]) -> list[dict[str, Any]]:
    entries = json.loads(header["modules"])
    for version, upgraded in ((1, version1.upgraded), (2, version2.upgraded)):
        if int(header["version"]) <= version:
            entries = list(map(upgraded, entries))
    return entries


def _to_float32_checked(x: Tensor, name: str) -> Tensor:
    """Cast float64 to float32, or raise a ValueError if the largest magnitude is out of range."""
    if x.dtype != torch.float64:
        return x
    sizes, limits = x[x.isfinite() & (x != 0)].abs(), torch.finfo(torch.float32)
    if len(sizes) and not limits.tiny <= float(sizes.max()) <= limits.max:
        raise ValueError(
            f"{name} is beyond the range of float32, and this device has no float64. "
            "Load it on the CPU."
        )
    return x.float()


def digest(description: str, tensors: dict[str, Tensor]) -> str:
    """The checksum of a file's description and tensors."""
    total = hashlib.sha256(description.encode())
    for key, x in sorted(tensors.items()):
        total.update(f"{key} {x.dtype} {list(x.shape)}".encode())
        if x.numel():
            total.update(x.reshape(-1).view(torch.uint8).numpy().data)
    return total.hexdigest()


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, str], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    with open(path, "rb") as file:
        start = file.read(9)
    try:
        with safe_open(path, "pt") as stored:
            header = stored.metadata() or {}
            _check_header(header, path)
            tensors = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        intact = header.get("sha256") == digest(header.get("modules", ""), tensors)
    except (SafetensorError, RuntimeError, TypeError, OverflowError) as error:
        truncated = len(start) < 9 or start.endswith(b"{")
        cause = "is empty, truncated or damaged" if truncated else "is not a safetensors file"
        raise ValueError(
            f"{path} {cause} ({error}). Expected a model from dg.save or dgff fit."
        ) from None
    if not intact:
        raise ValueError(f"{path} is damaged: its checksum does not match. Copy or save it again.")
    return header, tensors


def _check_header(header: dict[str, str], path: object) -> None:
    version = header.get("version", "")
    if header.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not one from dg.save or dgff fit.")
    if int(version) > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this release "
            "reads. Upgrade dgff-torch."
        )


class _Writer:
    """Serialises a module tree, children first. A shared module or tensor is written once."""

    def __init__(self, root: str) -> None:
        self.entries: list[dict[str, Any]] = []
        self.tensors: dict[str, Tensor] = {}
        self._root = root
        # By id: the reference to write, and the object, held so that its id is not reused.
        self._seen: dict[int, tuple[Any, object]] = {}

    def module(self, module: Any, path: str) -> dict[str, Any]:
        """Store the fields that a module declares, and any public attribute that a user added."""
        if id(module) not in self._seen:
            if not isinstance(module, Storable) or name_of(type(module)) is None:
                raise self._unstorable(path, module)
            kinds, fields = module.stored_fields(), {}
            # Keep the order of registration, on which an optimiser's state depends.
            members = (
                *module.named_parameters(recurse=False),
                *module.named_buffers(recurse=False),
                *module.named_children(),
            )
            for name in dict.fromkeys([*(name for name, _ in members), *kinds, *vars(module)]):
                value = getattr(module, name, MISSING)
                if (
                    value is not MISSING
                    and not name.startswith("_")
                    and name not in module.scaffolding
                ):
                    value = kinds[name].storable(module, value) if name in kinds else value
                    fields[name] = self._field(value, f"{path}.{name}".lstrip("."))
            self._seen[id(module)] = {"module": len(self.entries)}, module
            self.entries.append({"class": name_of(type(module)), "fields": fields})
        return self._seen[id(module)][0]

    def _field(self, value: Any, path: str) -> dict[str, Any]:
        if isinstance(value, nn.Module):
            return self.module(value, path)
        if isinstance(value, Tensor):
            return self._tensor(value, path)
        if name := name_of(value):
            return {"function": name}
        if isinstance(value, functools.partial) and not value.args and name_of(value.func):
            fields = {key: self._field(x, f"{path}.{key}") for key, x in value.keywords.items()}
            self.entries.append({"class": _PARTIAL, "of": name_of(value.func), "fields": fields})
            return {"module": len(self.entries) - 1}
        try:
            return {"value": json.loads(json.dumps(value))}
        except TypeError:
            raise self._unstorable(path, value) from None

    def _tensor(self, x: Tensor, path: str) -> dict[str, Any]:
        if id(x) not in self._seen:
            plain = x.detach().resolve_conj()
            plain = torch.view_as_real(plain) if x.is_complex() else plain
            self.tensors[path] = plain.to("cpu", copy=True).contiguous()
            roles = {"parameter": isinstance(x, nn.Parameter), "trains": x.requires_grad}
            self._seen[id(x)] = {"tensor": path, "complex": x.is_complex(), **roles}, x
        return self._seen[id(x)][0]

    def _unstorable(self, path: str, value: object) -> TypeError:
        where = f"{self._root}.{path}".rstrip(".")
        return TypeError(
            f"dg.save stores only this package's own modules, and {where} is a "
            f"{type(value).__name__}. Use a response from dg.filters or a tensor, or store the "
            "module's state_dict()."
        )


class _Builder:
    """Builds modules without calling their constructors, and validates each against `stores`."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self._tensors = tensors
        self._modules: list[Any] = []
        self._made: dict[tuple[str, bool, bool], Tensor] = {}

    def build(self, entries: list[dict[str, Any]]) -> Storable:
        """Build every entry, and return the last, which is the root module."""
        for entry in entries:
            if entry["class"] == _PARTIAL and entry is not entries[-1]:
                keywords = {name: self._value(spec) for name, spec in entry["fields"].items()}
                self._modules.append(functools.partial(lookup(entry["of"]), **keywords))
                continue
            cls = lookup(entry["class"])
            if not (isinstance(cls, type) and issubclass(cls, Storable)):
                raise ValueError(f"{entry['class']!r} is not one of its classes.")
            module = cls.__new__(cls)
            module.start_empty()
            for name, spec in entry["fields"].items():
                self._set(module, name, self._value(spec))
            module.check_stored()
            self._modules.append(module)
        return self._modules[-1]

    def _set(self, module: Storable, name: str, value: Any) -> None:
        if name in _TORCH_STATE or name in module.scaffolding or hasattr(type(module), name):
            raise ValueError(f"{name!r} is not a setting of {type(module).__name__}")
        kind = module.stored_fields().get(name)
        is_buffer = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        if is_buffer or (value is None and kind is not None and kind.is_tensor):
            module.register_buffer(name, value)
        else:
            setattr(module, name, value)

    def _value(self, spec: dict[str, Any]) -> Any:
        if "module" in spec:
            return self._modules[spec["module"]]
        if "function" in spec:
            return lookup(spec["function"])
        if "tensor" not in spec:
            return spec["value"]
        key = spec["tensor"], bool(spec["complex"]), bool(spec["parameter"])
        if key not in self._made:
            x = self._tensors[spec["tensor"]]
            x = torch.view_as_complex(x) if spec["complex"] else x
            self._made[key] = nn.Parameter(x, bool(spec["trains"])) if spec["parameter"] else x
        return self._made[key]
