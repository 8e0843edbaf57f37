"""Tensors as the C structure that states a job."""

from __future__ import annotations

import ctypes
from ctypes import c_double, c_int64, c_void_p

import torch
from torch import Tensor

MINIMISE, LEAST_SQUARES, LEAST_NORM = range(3)


def _all(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Job(ctypes.Structure):
    """`Job` of c/job.h, which explains the fields. It keeps alive the tensors that it points to."""

    _fields_ = (
        *_all(c_int64, "task signals threads nodes width layers"),
        *_all(c_void_p, "outer"),
        *_all(c_int64, "row_stride column_stride unitary"),
        *_all(c_double, "outer_norm"),
        *_all(c_void_p, "lower upper y mask eps penalty weights"),
        *_all(c_int64, "weights_stride"),
        *_all(c_double, "tol"),
        *_all(c_int64, "max_iter"),
        *_all(c_double, "negligible_weight discount smallest_objective infeasible_ratio"),
        *_all(c_void_p, "a z step iterations active normal b"),
        *_all(c_double, "unseen"),
        *_all(c_void_p, "sign floor"),
        *_all(c_double, "squared_norm"),
    )

    def __init__(self, **numbers: float) -> None:
        super().__init__(**numbers)
        self.tensors: dict[str, Tensor] = {}

    def point(self, name: str, x: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> None:
        """Point a field at a tensor's own memory, which C takes to be of this shape and type."""
        if x.shape != shape or x.dtype != dtype or not x.is_cpu:
            raise ValueError(
                f"The kernel needs {name} as {dtype} {shape}, not {x.dtype} {x.shape}."
            )
        self.tensors[name] = x
        setattr(self, name, x.data_ptr())

    def read(self, name: str, x: Tensor | None, *shape: int) -> None:
        """Give the kernel an input, unless it is None."""
        if x is not None:
            self.point(name, x.resolve_neg().contiguous(), *shape)

    def write(self, name: str, *shape: int, start: Tensor | None = None) -> Tensor:
        """Return a new tensor for the kernel to overwrite: a copy of `start`, or zeros."""
        if start is None:
            x = torch.zeros(shape, dtype=torch.float32, device="cpu")
        else:
            x = start.clone(memory_format=torch.contiguous_format)
        self.point(name, x, *shape, dtype=torch.int64 if name == "iterations" else torch.float32)
        return x
