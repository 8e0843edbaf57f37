"""A frame that is given as its matrix."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .. import _checks
from .._runtime import from_storage, keep, to_storage
from ..solvers.operators import Dense, Operator
from ..storage import kinds
from .frame import Frame


class MatrixFrame(Frame, stored_as="MatrixFrame"):
    """What `Frame.from_matrix` returns."""

    stores: ClassVar = {
        "columns": kinds.Numbers("N K") | kinds.Floats("N K 2"),
        "column_order": kinds.Indices("K", below="K"),
        "column_frequencies": kinds.Floats("K"),
    }
    columns: Tensor
    column_order: Tensor
    column_frequencies: Tensor

    def __init__(self, matrix: Any, frequencies: Any) -> None:
        matrix = _checks.matrix(matrix)
        super().__init__(*matrix.shape)
        if frequencies is None:
            frequencies = torch.arange(self.num_vectors, device=matrix.device)
        values = _checks.as_floating(frequencies, "frequencies", matrix.device).detach()
        if (
            values.shape != (self.num_vectors,)
            or values.is_complex()
            or not values.isfinite().all()
        ):
            raise ValueError(
                f"frequencies must be {self.num_vectors} finite real numbers, one per column, but "
                f"is {values.dtype} with shape {tuple(values.shape)}."
            )
        keep(self, "columns", matrix if isinstance(matrix, nn.Parameter) else to_storage(matrix))
        self.register_buffer("column_order", values.argsort(stable=True))
        self.register_buffer("column_frequencies", values.to(matrix.dtype.to_real(), copy=True))

    @property
    def frequencies(self) -> Tensor:
        return self.column_frequencies[self.column_order]

    def operator(self, like: Tensor) -> Operator:
        return Dense(from_storage(self.columns)[:, self.column_order]).to(like)
