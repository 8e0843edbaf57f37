"""Which frames the l1 kernel takes, and how a frame is described to it.

The kernel knows F = U C, where C is a `Mixing` or the identity, and U is a stored matrix, a stack
of them, a matrix of sinusoids, or the identity. Any other small frame goes as its dense matrix.
"""

from __future__ import annotations

import functools
import weakref
from typing import Any

import torch
from torch import Tensor

from ...._autodiff import private, unwrap
from ....linalg.operators import Dense, Mixing, Operator, Product, start_vector
from ....linalg.structured import Exponentials
from ..batched_basis import BatchedBasis
from ..problem import gap_tolerances
from . import binding
from .binding import KernelJob

# One more thread is used for every _ENTRIES_PER_THREAD coefficients, to repay the cost of waking
# it.
_ENTRIES_PER_THREAD = 1000
# A frame of another form than U C is passed as a dense matrix, if it has at most this many entries.
# Beyond that, its own fast products make up for the slower steps on tensors.
_MAX_DENSE_ENTRIES = 250_000
# Unless U is unitary, the kernel's products skip few rows, and run at half of torch's speed. That
# outweighs its cheaper steps if U has over _LARGE_ENTRIES entries and there are over _FEW_SIGNALS
# signals.
_LARGE_ENTRIES = 2**19
_FEW_SIGNALS = 32
# The kernel indexes coefficients with 32-bit integers.
_MAX_COLUMNS = 2**27
# The kernel's FFT has these radices, and takes the rest of the length by a dense product.
_RADICES = (2, 3, 5, 7)
# Its cost grows with that rest, so past this limit, an estimate, torch's FFT is used.
_MAX_DENSE_FACTOR = 100
# It is also used beyond this length, where its threads should pay for a single signal.
_MAX_FFT_LENGTH = 2**16
# A U with this many entries is packed once. A smaller one is packed as quickly as it is recognised.
_PACK_ONCE_FROM = 2**16
# For the storage of such a U: its layout, its product with a fixed vector, and its packed form.
_packed: weakref.WeakKeyDictionary[Any, tuple[Any, Tensor, Tensor]] = weakref.WeakKeyDictionary()


def accepts(operator: Operator, mask: Tensor, *tensors: Tensor | None) -> bool:
    """Whether the kernel is available, suits this frame, and may read these tensors' memory."""
    if operator.device.type != "cpu" or private.dispatch_modes():  # a mode must see every operation
        return False
    parts = [operator.outer, operator.inner] if isinstance(operator, Product) else [operator]
    own = [x for part in parts for x in vars(part).values() if isinstance(x, Tensor)]
    plain = all(x is None or _is_plain(x) for x in (*own, mask, *tensors))
    return plain and _suits(operator, mask) and binding.is_usable()


def _suits(operator: Operator, mask: Tensor) -> bool:
    """Whether the kernel supports this frame with these masks, and is quicker than tensors."""
    if operator.columns > _MAX_COLUMNS or not len(mask):
        return False
    factors = _factors(operator)
    if factors is None:
        return operator.owners is None and operator.rows * operator.columns <= _MAX_DENSE_ENTRIES
    outer = factors[0]
    if outer is None:  # without U, the kernel cannot hide nodes
        return bool(mask.all())
    if not isinstance(outer, Dense) or _is_unitary(outer):
        return True
    return outer.values.numel() <= _LARGE_ENTRIES or len(mask) <= _FEW_SIGNALS


def _is_unitary(outer: Operator) -> bool:
    return outer.orthonormal and outer.rows == outer.columns


def _is_plain(x: Tensor) -> bool:
    ordinary = type(x) in (Tensor, torch.nn.Parameter) and x.layout == torch.strided
    return ordinary and x.is_cpu and unwrap(x) is x


def _factors(operator: Operator) -> tuple[Operator | None, Mixing | None] | None:
    """Return U and C, if the kernel knows F = U C in that form. Either may be None."""
    if type(operator) is Mixing:
        return None, operator
    if type(operator) is Exponentials:
        return (operator, None) if _has_quick_fft(operator.rows) else None
    outer, inner = (
        (operator.outer, operator.inner) if type(operator) is Product else (operator, None)
    )
    if type(outer) in (Dense, BatchedBasis) and (inner is None or type(inner) is Mixing):
        return outer, inner
    return None


@functools.lru_cache(64)
def _has_quick_fft(length: int) -> bool:
    rest = length
    for radix in _RADICES:
        while rest % radix == 0:
            rest //= radix
    return length <= _MAX_FFT_LENGTH and rest <= _MAX_DENSE_FACTOR


def lanes_in_use() -> int:
    """The width of the kernel's vectors, or 0 if it is missing or may not run now."""
    kernel = binding.current()
    return 0 if isinstance(kernel, str) or private.dispatch_modes() else kernel.lanes


class PackedFrame:
    """The fields of a job that describe a frame, with its U packed for the kernel's products.

    The operator's tensors must not change while this is in use.
    """

    def __init__(self, operator: Operator) -> None:
        outer, inner = _factors(operator) or (
            Dense(operator.matrix(), operator.orthonormal, operator.squared_norm),
            None,
        )
        nodes, width = operator.rows, operator.rows if outer is None else outer.columns
        self.columns, self._template = operator.columns, KernelJob(nodes=nodes, width=width)
        job = self._template
        job.parts, job.unitary, job.outer_norm = 2 if operator.dtype.is_complex else 1, True, 1
        job.squared_norm = operator.squared_norm
        limits = gap_tolerances(operator)
        job.negligible_weight, job.discount, job.smallest_objective, job.infeasible_ratio = limits
        if inner is not None:
            job.layers = len(inner.lower)
            job.read("lower", inner.lower, job.layers, width - 1)
            job.read("upper", inner.upper, job.layers, width - 1, dtype=job.entry_dtype)
        elif outer is not None:
            job.outer_norm = outer.squared_norm**0.5
        if isinstance(outer, Exponentials):
            offsets = torch.tensor(outer.offsets, dtype=torch.float64, device="cpu")
            job.read("offsets", offsets, width // nodes, dtype=torch.float64)
            job.read("waves", outer.waves, width, dtype=torch.int64)
            job.unitary = False
        elif outer is not None:
            job.unitary = _is_unitary(outer)
            if (owners := outer.owners) is not None:  # each thread packs the matrix that it needs
                job.read("owners", owners, len(owners), 1, dtype=torch.int64)
                _point_at_outer(job, outer.matrix())
            else:
                packed = _packed_outer(job, outer.matrix().detach())
                job.point("packed", packed, packed.shape, torch.float32)

    def new_job(self, task: int, signals: int, tol: float, max_iter: int) -> KernelJob:
        """Create a job on this frame, with its stopping rule."""
        job = self._template.copy()
        useful = 1 + signals * self.columns // _ENTRIES_PER_THREAD
        job.task, job.signals, job.tol, job.max_iter = task, signals, tol, max_iter
        job.threads = max(min(torch.get_num_threads(), signals, useful), 1)
        return job


def _point_at_outer(job: KernelJob, values: Tensor) -> None:
    values = binding.rounded(values, job.entry_dtype)
    job.point("outer", values, (*values.shape[:-2], job.nodes, job.width), job.entry_dtype)
    strides = [job.parts * stride for stride in (0, *values.stride())]
    job.matrix_stride, job.row_stride, job.column_stride = strides[-3:]


def _packed_outer(template: KernelJob, values: Tensor) -> Tensor:
    """U in the kernel's layout. A large one is packed again only if it has changed."""
    kernel = binding.loaded()
    size, image = kernel.packed_size(template), None
    layout = kernel.lanes, size, template.unitary, values.shape, values.dtype
    if values.numel() >= _PACK_ONCE_FROM:
        # The product notices a change by any route, which torch's version counter would not.
        image = values @ _probe(template.width, values.dtype)
        known = _packed.get(values.untyped_storage())
        if known and known[0] == layout and image.equal(known[1]):
            return known[2]
    job, packed = template.copy(), torch.empty(size, dtype=torch.float32, device="cpu")
    job.point("packed", packed, (size,), torch.float32)
    _point_at_outer(job, values)
    binding.run(job)  # a job without signals only packs
    if image is not None:
        _packed[values.untyped_storage()] = layout, image, packed
    return packed


@functools.lru_cache(8)
def _probe(length: int, dtype: torch.dtype) -> Tensor:
    return start_vector(length, torch.device("cpu")).to(dtype)
