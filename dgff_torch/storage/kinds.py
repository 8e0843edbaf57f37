"""What a stored field may hold. Kinds combine, as in `Number() | Floats("N") | NOTHING`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

#: The lengths that the letters in a shape stand for. A new letter takes the length that it meets.
Sizes = dict[str, int]
#: In place of a value that a module does not have at all.
MISSING: Any = object()

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_INTEGERS = (torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)


class Kind:
    """A test of values, and the words for what passes it."""

    #: Whether only tensors pass, so that None stands for a buffer that is not there yet.
    is_tensor = False

    def __init__(self, words: str, test: Callable[[Any], bool]) -> None:
        self.words, self._test = words, test

    def admits(self, value: Any, sizes: Sizes) -> bool:
        return self._test(value)

    def storable(self, module: Any, value: Any) -> Any:
        """What to store in place of a value that has no stored form of its own."""
        return value

    def __or__(self, other: Kind) -> Kind:
        return _Either(self, other)


class _Either(Kind):
    def __init__(self, first: Kind, second: Kind) -> None:
        self.words, self._both = f"{first.words}, or {second.words}", (first, second)
        self.is_tensor = first.is_tensor and (second.is_tensor or second is NOTHING)

    def admits(self, value: Any, sizes: Sizes) -> bool:
        return any(kind.admits(value, sizes) for kind in self._both)

    def storable(self, module: Any, value: Any) -> Any:
        return self._both[1].storable(module, self._both[0].storable(module, value))


NOTHING = Kind("None", lambda value: value is None)
ABSENT = Kind("absent", lambda value: value is MISSING)
# Some constructors keep a flag as it was given, which may be 0 or 1.
FLAG = Kind("True or False", lambda value: isinstance(value, int) and value in (0, 1))


def Number(low: float = 0, high: float = math.inf) -> Kind:
    def test(value: Any) -> bool:
        return isinstance(value, int | float) and low <= value <= high and value != math.inf

    return Kind(f"a number from {low} to {high}", test)


def Integer(low: int = 1) -> Kind:
    return Kind(f"an integer from {low}", lambda value: type(value) is int and low <= value < 2**64)


def Choice(*options: str) -> Kind:
    return Kind(f"one of {options}", lambda value: isinstance(value, str) and value in options)


def ListOf(kind: Kind) -> Kind:
    def test(value: Any) -> bool:
        return isinstance(value, list | tuple) and all(kind.admits(item, {}) for item in value)

    return Kind(f"a list, each {kind.words}", test)


def Record(**kinds: Kind) -> Kind:
    def test(value: Any) -> bool:
        known = isinstance(value, dict) and set(value) <= set(kinds)
        return known and all(kinds[name].admits(item, {}) for name, item in value.items())

    return Kind(f"a record of {', '.join(kinds)}", test)


TEXT = Kind("text", lambda value: isinstance(value, str))
_NAMES = ListOf(TEXT)
#: What a model remembers of the table that it was fitted to; see `tables/habits.py`.
HABITS = NOTHING | Record(
    nodes=_NAMES | NOTHING,
    columns=_NAMES | NOTHING,
    missing=_NAMES,
    value=TEXT | NOTHING,
    step=Kind("a step", lambda s: type(s) is list and list(map(type, s)) == [int, str] and s[0] > 0)
    | NOTHING,
    time_guessed=FLAG,
)


def Child(*classes: type[nn.Module]) -> Kind:
    names = " or ".join(kind.__name__ for kind in classes)
    return Kind(f"a {names}", lambda value: isinstance(value, classes))


class Array(Kind):
    """A tensor whose shape is written as letters and numbers, "N K"; a first "..." is any batch."""

    is_tensor = True

    def __init__(self, shape: str, dtypes: tuple[torch.dtype, ...], words: str) -> None:
        self.words, self._dtypes, self._shape = f"{words} of shape ({shape})", dtypes, shape.split()

    def admits(self, value: Any, sizes: Sizes) -> bool:
        if not isinstance(value, Tensor) or value.dtype not in self._dtypes:
            return False
        batched = self._shape[:1] == ["..."]
        wanted, bound = self._shape[batched:], dict(sizes)
        if value.ndim < len(wanted) or (value.ndim > len(wanted) and not batched):
            return False
        for name, length in zip(wanted, value.shape[value.ndim - len(wanted) :], strict=True):
            if length != (int(name) if name.isdecimal() else bound.setdefault(name, length)):
                return False
        sizes.update(bound)
        return True


def Floats(shape: str) -> Kind:
    return Array(shape, _FLOATS, "real numbers")


def Reals(shape: str) -> Kind:
    """A user's own tensor, which may hold integers."""
    return Array(shape, (*_FLOATS, *_INTEGERS), "real numbers")


def Numbers(shape: str) -> Kind:
    """Real or complex."""
    return Array(shape, (*_FLOATS, torch.complex64, torch.complex128), "numbers")


def Paired(shape: str) -> Kind:
    """Real, or complex as pairs of real numbers (see `to_storage`)."""
    return Floats(shape) | Floats(f"{shape} 2")


def Booleans(shape: str) -> Kind:
    return Array(shape, (torch.bool,), "booleans")


class Indices(Array):
    """Whole numbers from 0, and below the length that a letter stands for."""

    def __init__(self, shape: str, below: str | None = None) -> None:
        super().__init__(shape, (torch.int64,), "indices" + f" below {below}" * bool(below))
        self._below = below

    def admits(self, value: Any, sizes: Sizes) -> bool:
        if not super().admits(value, sizes):
            return False
        limit = math.inf if self._below is None else sizes[self._below]
        return not value.numel() or 0 <= int(value.min()) <= int(value.max()) < limit
