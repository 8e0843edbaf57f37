"""The base class of every module that can be saved, and the registry of their stored names."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from . import version1
from .kinds import FLAG, MISSING, Kind, Sizes

F = TypeVar("F", bound=Callable[..., Any])

# Every class and function that a file may refer to. The names are part of the format.
_REGISTRY: dict[str, Any] = {}
# For a prefix of such names, the function that imports the code that registers them.
_LOADERS: dict[str, Callable[[], object]] = {}


def registered(name: str) -> Callable[[F], F]:
    """Let files refer to a class or function by this name."""

    def register(value: F) -> F:
        _REGISTRY[name] = value
        return value

    return register


def register_loader(prefix: str, loader: Callable[[], object]) -> None:
    """Have `lookup` call `loader` before it resolves a name that starts with `prefix`.

    A package that is slow to import can then register its classes only when a file needs one.
    The loader is called for every such name, so calling it again must be harmless.
    """
    _LOADERS[prefix] = loader


def name_of(value: object) -> str | None:
    """Return the name under which a class or function is registered, or None."""
    return next((name for name, known in _REGISTRY.items() if known is value), None)


def lookup(name: str) -> Any:
    """Return the class or function that is registered under a name, or raise a ValueError."""
    for prefix, loader in _LOADERS.items():
        if name.startswith(prefix):
            loader()
    if name not in _REGISTRY:
        raise ValueError(f"{name[:80]!r} is not one of its classes. A newer release may know it.")
    return _REGISTRY[name]


def _is_known(value: object) -> bool:
    return name_of(value.func if isinstance(value, functools.partial) else value) is not None


#: A class or function that is registered, or a `functools.partial` of one.
KNOWN = Kind("a class or function of this package", _is_known)


class Storable(nn.Module):
    """A module that declares its stored fields, and joins the registry with `stored_as="Name"`.

    Each key of `stores`, in the class and in its bases, is the name of an attribute and of a field
    in files, and for a tensor also a key of the state dict. These names are the file format, so
    changing one needs a migration. Attributes that start with an underscore are never stored, and
    can be renamed freely.
    """

    stores: ClassVar[dict[str, Kind]] = {"training": FLAG}
    #: Public attributes that `start_empty` creates, and that are therefore not stored.
    scaffolding: ClassVar[tuple[str, ...]] = ()
    #: Internal: whether `load` leaves the module on the CPU when the device has no float64.
    needs_float64: ClassVar[bool] = False

    def __init_subclass__(cls, stored_as: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if stored_as is not None:
            registered(stored_as)(cls)

    def start_empty(self) -> None:
        """Internal: initialise a module with no fields. Loading calls this, not the constructor."""
        nn.Module.__init__(self)

    def _sizes(self) -> Sizes:
        """Return the lengths of the letters in `stores`, from the fields that are not tensors."""
        return {}

    def _is_consistent(self) -> bool:
        """Check the constraints between fields that `stores` cannot express."""
        return True

    def _resize_for_state(self, state: dict[str, Any], prefix: str) -> None:
        """Resize buffers and submodules to fit a state dict that is about to be loaded."""

    def stored_fields(self) -> dict[str, Kind]:
        """Internal: every field that this class and its bases store."""
        own = (vars(base).get("stores", {}) for base in reversed(type(self).__mro__))
        return {name: kind for stores in own for name, kind in stores.items()}

    def check_stored(self) -> None:
        """Internal: raise a ValueError unless every field is as `stores` says."""
        values = {name: getattr(self, name, MISSING) for name in self.stored_fields()}
        sizes: Sizes = {}
        for tensors in (False, True):  # other fields first, since they determine the shapes
            for name, kind in self.stored_fields().items():
                if isinstance(values[name], Tensor) == tensors and not kind.admits(
                    values[name], sizes
                ):
                    raise ValueError(f"{type(self).__name__}.{name} must be {kind.description}.")
            sizes = sizes if tensors else self._sizes()
        if not self._is_consistent():
            raise ValueError(f"The parts of a {type(self).__name__} do not fit together.")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Emit tensors that safetensors can write: real, contiguous, and sharing no memory."""
        earlier = set(destination)
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if keep_vars:
            return
        plain = {k: x for k, x in destination.items() if type(x) is Tensor and not x.is_sparse}
        taken = {_address(x) for key, x in plain.items() if key in earlier}
        for key, x in plain.items():
            if key not in earlier:
                if x.is_complex() and key[len(prefix) :] in self.stored_fields():
                    x = torch.view_as_real(x.resolve_conj())
                destination[key] = x = (x.clone() if _address(x) in taken else x).contiguous()
                taken.add(_address(x))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        names = (name_of(kind) or "" for kind in type(self).__mro__)
        version1.rename_state(next(filter(None, names), ""), state, prefix)
        for name in self.stored_fields():
            own, given = getattr(self, name, None), state.get(prefix + name)
            if (
                isinstance(own, Tensor)
                and own.is_complex()
                and given is not None
                and given.ndim > own.ndim
            ):
                # Copy rather than view: a memory-mapped file may not be aligned for complex
                # numbers.
                state[prefix + name] = torch.complex(*given.unbind(-1))
        self._resize_for_state(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)


def as_bytes(value: Any) -> Tensor:
    """Encode a JSON value as a uint8 tensor, since a state dict should hold only tensors."""
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def from_bytes(text: Tensor) -> Any:
    """Decode the result of `as_bytes`."""
    return json.loads(bytes(text.tolist()))


def _address(x: Tensor) -> tuple[torch.device, int]:
    return x.device, x.untyped_storage().data_ptr()
