"""Matrix-free linear operators from coefficients to signals: all that a solver knows of a frame.

`Operator` is the interface: F a, F^H x, and an upper bound on |F|^2, by default from power
iteration. `Dense` stores F. `Product` is the factored form F = U C of a frame that is built on an
orthonormal basis U, and `Mixing` is the sparse C that interpolates between neighbouring basis
vectors (Nitani and Kyochi, section "Linear-Interpolation-Based DGFF"). `structured.py` has further
operators.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autodiff import PyTreeNode, is_eager
from .._memory import require_memory
from .._tensors import cast, promoted, to_float64
from .matmul import product, repeated_product

# On a CPU, a dense product of up to _CALL_BOUND multiplications costs less than the call overhead
# of a structured operator. Beyond 40 vectors both costs grow alike, so a matrix of up to 50,000
# entries is always materialised.
_CALL_BOUND = 2_000_000
# The same bound on a GPU, where a product with fewer than 100 vectors is limited by memory
# bandwidth.
_LAUNCH_BOUND = 400_000_000
# If its smaller dimension is at most _EXACT_NORM_UP_TO, |F| comes from an SVD, which is exact but
# takes O(N^3).
_EXACT_NORM_UP_TO = 256
# Otherwise |F|^2 is estimated by _POWER_STEPS steps of power iteration.
_POWER_STEPS = 100
# Power iteration converges from below, so its result is multiplied by _POWER_MARGIN. Fewer steps
# would need a wider margin, which shortens the step sizes of every solve.
_POWER_MARGIN = 1.06


class Operator(PyTreeNode, ABC):
    """A matrix F of shape (rows, columns), applied along the last dimension of a tensor.

    A subclass sets the attributes, and implements `apply`, `adjoint` and `to`. Its columns may be
    stored in whatever order is fastest, and may include zero padding. `pack` and `unpack` convert
    between that order and the one that users see.

    Attributes:
        rows: The length of a signal.
        columns: The number of stored columns, including any padding.
        dtype: The dtype of the entries.
        device: The device on which products run.
        order: The stored position of each column that users see, or None if the orders agree.
        orthonormal: Whether F^H F = I.
    """

    rows: int
    columns: int
    dtype: torch.dtype
    device: torch.device
    order: Tensor | None = None
    orthonormal: bool = False

    @abstractmethod
    def apply(self, a: Tensor) -> Tensor:
        """Return F a as a new tensor, shape (..., rows), for a of shape (..., columns)."""

    @abstractmethod
    def adjoint(self, x: Tensor) -> Tensor:
        """Return F^H x as a new tensor, shape (..., columns), for x of shape (..., rows)."""

    @abstractmethod
    def to(self, like: Tensor) -> Operator:
        """The same operator in the precision and on the device of `like`, complex if either is."""

    def residual(self, x: Tensor, a: Tensor) -> Tensor:
        """Return x - F a for 2-D x and a, as a new tensor and without gradients."""
        image = self.apply(a)
        return torch.sub(x, image, out=image)

    def subtract_adjoint(self, a: Tensor, x: Tensor) -> Tensor:
        """Return a - F^H x for 2-D a and x, as a new tensor and without gradients."""
        image = self.adjoint(x)
        return torch.sub(a, image, out=image)

    @property
    def owners(self) -> Tensor | None:
        """Each signal's index into `matrix` if that is a stack, (B, 1); None if all share one F."""
        return None

    def take(self, rows: Tensor) -> Operator:
        """The operator for the signals at the indices `rows` of the batch."""
        return self

    def places(self, index: Tensor, length: int) -> Tensor:
        """Offset each signal's indices by `length` times its owner, to index a flattened stack."""
        return index if self.owners is None else index + length * self.owners

    @cached_property
    def squared_norm(self) -> float:
        """An upper bound on the largest eigenvalue of F F^H."""
        if self.orthonormal:
            return 1.0
        with torch.no_grad():
            if min(self.rows, self.columns) <= _EXACT_NORM_UP_TO:
                return float(torch.linalg.matrix_norm(to_float64(self.matrix()), 2)) ** 2 or 1.0
            x = start_vector(self.rows, self.device).to(self.dtype)
            for _ in range(_POWER_STEPS):
                x = self.apply(self.adjoint(x / torch.linalg.vector_norm(x)))
            return _POWER_MARGIN * float(torch.linalg.vector_norm(x).nan_to_num()) or 1.0

    def matrix(self) -> Tensor:
        """F as a dense tensor, shape (rows, columns).

        Raises:
            ValueError: If it would not fit in memory.
        """
        require_memory(
            4 * self.rows * self.columns * self.dtype.itemsize,
            self.device,
            f"Writing out a {self.rows:,} by {self.columns:,} frame",
            "Use its synthesize and adjoint, which need no matrix.",
        )
        return self.adjoint(torch.eye(self.rows, dtype=self.dtype, device=self.device)).conj()

    def prepare(self, batch: int) -> Operator:
        """The same operator, optimised for many products with `batch` vectors and no gradient."""
        return self._materialized.prepare(batch) if self.is_small(batch) else self

    def is_small(self, batch: int) -> bool:
        """Whether products with `batch` vectors are fastest through the dense matrix."""
        entries = self.rows * self.columns
        small = entries * min(max(batch, 8), 40) <= _CALL_BOUND
        if self.device.type != "cpu":
            small = small or entries * max(batch, 100) <= _LAUNCH_BOUND
        return small and self.owners is None

    @cached_property
    def _materialized(self) -> Dense:
        return Dense(self.matrix().resolve_conj())

    def pack(self, a: Tensor, fill: float = 0.0) -> Tensor:
        """Reorder per-coefficient values into the stored order, with `fill` in the padding."""
        if self.order is None:
            return a
        return a.new_full((*a.shape[:-1], self.columns), fill).index_copy(-1, self.order, a)

    def unpack(self, a: Tensor) -> Tensor:
        """Reorder per-coefficient values into the users' order, and drop the padding."""
        return a if self.order is None else a.index_select(-1, self.order)


def start_vector(length: int, device: torch.device) -> Tensor:
    """A fixed pseudo-random start vector. It leaves the global random generator untouched."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(length, generator=generator, device="cpu", dtype=torch.float32).to(device)


class Dense(Operator):
    """An operator that stores its matrix.

    Args:
        values: The matrix F, shape (rows, columns).
        orthonormal: Whether F^H F = I. This is not checked.
        squared_norm: An upper bound on the largest eigenvalue of F F^H, if one is known. Otherwise
            it is computed on first use.
    """

    def __init__(
        self, values: Tensor, orthonormal: bool = False, squared_norm: float | None = None
    ) -> None:
        self.values = values
        self.rows, self.columns = values.shape
        self.dtype, self.device = values.dtype, values.device
        self.orthonormal = orthonormal
        self._known_norm = squared_norm
        if squared_norm is not None:
            self.squared_norm = squared_norm

    def apply(self, a: Tensor) -> Tensor:
        return product(a, self.values.mT)

    def adjoint(self, x: Tensor) -> Tensor:
        return product(x, self.values.conj())

    def matrix(self) -> Tensor:
        return self.values

    def to(self, like: Tensor) -> Dense:
        return Dense(promoted(self.values, like), self.orthonormal, self._known_norm)

    def prepare(self, batch: int) -> Operator:
        return self._prepared

    @cached_property
    def _prepared(self) -> Dense:
        cls = _Prepacked if self.device.type == "cpu" else _Fused
        return cls(self.values.detach(), self.orthonormal, self._known_norm)


class _Prepacked(Dense):
    """A dense operator on a CPU, with its matrix packed once for F and once for F^H."""

    def __init__(self, values: Tensor, orthonormal: bool, squared_norm: float | None) -> None:
        super().__init__(values, orthonormal, squared_norm)
        self._forward = repeated_product(values.mT)
        self._backward = repeated_product(values.conj())

    def apply(self, a: Tensor) -> Tensor:
        return self._forward(a)

    def adjoint(self, x: Tensor) -> Tensor:
        return self._backward(x)


class _Fused(Dense):
    """A dense operator on a GPU, where `addmm` multiplies and subtracts in one kernel."""

    def residual(self, x: Tensor, a: Tensor) -> Tensor:
        return torch.addmm(x, a, self.values.mT, alpha=-1)

    def subtract_adjoint(self, a: Tensor, x: Tensor) -> Tensor:
        return torch.addmm(a, x, self.values.conj(), alpha=-1)


class Mixing(Operator):
    """C = [I, B_1, ..., B_L], where column k of B_l is lower[l, k] e_k + upper[l, k] e_(k+1).

    Each B_l is bidiagonal, with a column for every gap between two neighbouring frequencies. The
    column is zero if the gap gets no vector, so a product is a few passes over contiguous slices.
    """

    def __init__(self, lower: Tensor, upper: Tensor, order: Tensor) -> None:
        self.lower, self.upper, self.order = lower, upper, order
        layers, gaps = lower.shape
        self.rows, self.columns = gaps + 1, gaps + 1 + layers * gaps
        self.dtype, self.device = upper.dtype, upper.device
        self._sizes = [gaps + 1] + [gaps] * layers

    def apply(self, a: Tensor) -> Tensor:
        base, *layers = a.split_with_sizes(self._sizes, -1)
        if is_eager():
            return self._add_layers(base.clone(memory_format=torch.contiguous_format), layers)
        for b, lower, upper in zip(layers, self.lower, self.upper, strict=True):
            # Out of place, because vmap does not allow the in-place form.
            base = base + pad(b * lower, (0, 1)) + pad(b * upper, (1, 0))
        return base

    def _add_layers(self, x: Tensor, layers: list[Tensor], rate: float = 1) -> Tensor:
        """Add rate * B_l b_l to x for each layer, in place."""
        for k, b in enumerate(layers):
            x.narrow(-1, 0, self.rows - 1).addcmul_(b, self.lower[k], value=rate)
            x.narrow(-1, 1, self.rows - 1).addcmul_(b, self.upper[k], value=rate)
        return x

    def adjoint(self, x: Tensor) -> Tensor:
        below, above = x[..., :-1], x[..., 1:]
        pairs = zip(self.lower, self.upper.conj(), strict=True)
        add = Tensor.addcmul_ if is_eager() else torch.addcmul
        return torch.cat([x, *(add(below * lo, above, up) for lo, up in pairs)], -1)

    def descend(self, a: Tensor, offset: Tensor, rate: float) -> Tensor:
        """Return a - C^H (offset + rate C a) in few passes over memory, without gradients."""
        result = torch.empty_like(a)
        base, *layers = a.split_with_sizes(self._sizes, -1)
        new_base, *new_layers = result.split_with_sizes(self._sizes, -1)
        x = self._add_layers(torch.add(offset, base, alpha=rate), layers, rate)
        below, above = x[..., :-1], x[..., 1:]
        torch.sub(base, x, out=new_base)
        for k, (b, new) in enumerate(zip(layers, new_layers, strict=True)):
            torch.addcmul(b, below, self.lower[k], value=-1, out=new)
            new.addcmul_(above, self.upper[k].conj(), value=-1)
        return result

    def to(self, like: Tensor) -> Mixing:
        assert self.order is not None
        upper = promoted(self.upper, like)
        return Mixing(cast(self.lower, like), upper, self.order.to(like.device))

    @cached_property
    def squared_norm(self) -> float:
        # Gershgorin's bound on the tridiagonal C C^H; 3 for the LiDGFF, and nearly attained.
        lower, upper = self.lower.detach(), self.upper.detach()
        off_diagonal = (lower * upper).sum(0).abs()  # terms of opposite sign cancel here
        below, above = (x.abs().square().sum(0) + off_diagonal for x in (lower, upper))
        return 1 + float((pad(below, (0, 1)) + pad(above, (1, 0))).max())


class Product(Operator):
    """F = U C, where U has orthonormal columns."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner
        self.rows, self.columns, self.order = outer.rows, inner.columns, inner.order
        self.dtype, self.device = outer.dtype, outer.device

    def apply(self, a: Tensor) -> Tensor:
        return self.outer.apply(self.inner.apply(a))

    def adjoint(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(x))

    def matrix(self) -> Tensor:
        return self.inner.adjoint(self.outer.matrix().conj()).conj()

    def to(self, like: Tensor) -> Product:
        return Product(self.outer.to(like), self.inner.to(like))

    @property
    def owners(self) -> Tensor | None:
        return self.outer.owners

    def take(self, rows: Tensor) -> Operator:
        return self if self.owners is None else Product(self.outer.take(rows), self.inner)

    @cached_property
    def squared_norm(self) -> float:
        return self.inner.squared_norm

    def prepare(self, batch: int) -> Operator:
        prepared = super().prepare(batch)
        if prepared is self:
            prepared = copy.copy(self)
            prepared.outer = self.outer.prepare(batch)
        return prepared
