"""The ctypes binding of the l1 kernel: its structures, its library, and its threads.

`KernelJob` describes a job by pointers into tensors, `load` finds the compiled library, and `run`
carries out a job on torch's threads.
"""

from __future__ import annotations

import ctypes
import os
import sys
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from ctypes import CFUNCTYPE, POINTER, c_bool, c_double, c_int64, c_uint, c_uint32, c_void_p
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from ...._autodiff import private
from ...._warnings import warn

# The tasks, numbered as in c/job.h.
MINIMISE = 0
LEAST_SQUARES = 1
LEAST_NORM = 2
SADDLE_POINT = 3

#: Setting this environment variable to 0 switches the l1 kernel off.
SWITCH = "DGFF_KERNEL"
_FOLDER = Path(__file__).parent
_FILE = "_compiled.dll" if sys.platform == "win32" else "_compiled.so"
# The name of each build, by its number of SIMD lanes.
_BUILD_NAMES = {4: "portable", 8: "AVX2", 16: "AVX-512"}
# OpenMP is used only in this process. A forked child inherits OpenMP's records of its threads but
# not the threads themselves, and would wait for them for ever.
_FIRST_PROCESS = os.getpid()


def _fields_of(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class KernelJob(ctypes.Structure):
    """The `Job` of c/job.h, which explains the fields. Both must list them in the same order.

    It keeps alive the tensors that it points to.
    """

    _fields_ = (
        *_fields_of(c_int64, "task signals threads nodes width layers parts"),
        *_fields_of(c_void_p, "packed outer"),
        *_fields_of(c_int64, "matrix_stride row_stride column_stride"),
        *_fields_of(c_void_p, "owners offsets waves"),
        *_fields_of(c_int64, "unitary"),
        *_fields_of(c_double, "outer_norm"),
        *_fields_of(c_void_p, "lower upper y mask eps penalty weights"),
        *_fields_of(c_int64, "weights_stride"),
        *_fields_of(c_double, "tol"),
        *_fields_of(c_int64, "max_iter"),
        *_fields_of(c_double, "negligible_weight discount smallest_objective infeasible_ratio"),
        *_fields_of(c_int64, "warm"),
        *_fields_of(c_void_p, "a z step iterations at_vertex active normal b"),
        *_fields_of(c_double, "gradient_tol"),
        *_fields_of(c_void_p, "sign floor"),
        *_fields_of(c_double, "squared_norm"),
        *_fields_of(c_void_p, "phase_scale dual_scale damping"),
    )

    def __init__(self, **numbers: float) -> None:
        super().__init__(**numbers)
        self.tensors: dict[str, Tensor] = {}

    def copy(self) -> KernelJob:
        other = KernelJob.from_buffer_copy(self)
        other.tensors = self.tensors.copy()
        return other

    @property
    def entry_dtype(self) -> torch.dtype:
        """The dtype of the entries of the frame, of signals and of coefficients."""
        return torch.complex64 if self.parts == 2 else torch.float32

    def point(self, name: str, x: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        """Point a field at a tensor's own memory, which C takes to be of this shape and type."""
        if x.shape != shape or x.dtype != dtype or not x.is_cpu:
            raise ValueError(
                f"The kernel needs {name} as {dtype} {shape}, not {x.dtype} {x.shape}."
            )
        self.tensors[name] = x
        setattr(self, name, x.data_ptr())

    def read(
        self, name: str, x: Tensor | None, *shape: int, dtype: torch.dtype = torch.float32
    ) -> None:
        """Give the kernel an input, rounded to this dtype, unless it is None."""
        if x is not None:
            x = rounded(x, dtype)
            self.point(name, x if x.is_contiguous() else x.contiguous(), shape, dtype)

    def write(
        self,
        name: str,
        *shape: int,
        dtype: torch.dtype = torch.float32,
        start: Tensor | None = None,
    ) -> Tensor:
        """Return a new tensor for the kernel to overwrite: a copy of `start`, or zeros."""
        x = torch.zeros(shape, dtype=dtype, device="cpu")
        self.point(name, x if start is None else x.copy_(start), shape, dtype)
        return x


def rounded(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Return x in this dtype, and without a conjugation or negation that is still to be applied."""
    x = x if x.dtype == dtype else x.to(dtype)
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x


_Work = CFUNCTYPE(None, c_void_p)


class Kernel(ctypes.Structure):
    """The `Kernel` of c/job.h. Its functions release the GIL."""

    _fields_ = (
        ("lanes", c_int64),
        ("packed_size", CFUNCTYPE(c_int64, POINTER(KernelJob))),
        ("begin", CFUNCTYPE(c_void_p, POINTER(KernelJob))),
        ("work", _Work),
        ("unfinished", CFUNCTYPE(c_bool, c_void_p)),
        ("end", _Work),
    )


def current() -> Kernel | str:
    """The kernel in use, or the reason why there is none."""
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH}=0 switches the kernel off"
    if name := private.missing("kernel"):
        return f"torch {torch.__version__} lacks {name}; {private.REMEDY}"
    return load(max(_BUILD_NAMES))


def is_usable() -> bool:
    """Whether there is a kernel. If not, warn once, unless the user has switched it off."""
    kernel = current()
    if isinstance(kernel, str) and os.environ.get(SWITCH) != "0":
        _warn_once(kernel)
    return not isinstance(kernel, str)


@cache
def _warn_once(reason: str) -> None:
    warn(
        f"l1 recovery runs without its compiled kernel, several times more slowly, because "
        f"{reason}. Set {SWITCH}=0 to silence this.",
        UserWarning,
    )


def describe() -> str:
    """Say what solves l1 problems on the CPU."""
    kernel = current()
    if isinstance(kernel, str):
        return f"tensor loop, because {kernel}"
    return f"compiled kernel, {_BUILD_NAMES[kernel.lanes]}"


@cache
def load(lanes: int) -> Kernel | str:
    """Return the widest build with at most `lanes` lanes that runs here, or why there is none."""
    path = _FOLDER / _FILE
    if not path.exists():
        return "the kernel was not built; install a wheel, or again with GCC or Clang on the path"
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return f"the kernel does not load: {error}"
    files = sorted(_FOLDER.glob("c/*.[ch]"), key=lambda file: file.name)
    sources = b"".join(file.read_bytes() for file in files)
    if c_uint32.in_dll(library, "dgff_checksum").value != zlib.crc32(sources):
        return "the kernel was built from other sources; install again"
    library.dgff_kernel.restype = POINTER(Kernel)
    return library.dgff_kernel(lanes).contents


class _Scheduler:
    """A job in progress. Its memory is freed with its last reference, so never while in use."""

    def __init__(self, kernel: Kernel, job: KernelJob) -> None:
        self.kernel, self.job = kernel, job
        self.address = kernel.begin(job)
        if not self.address:
            raise MemoryError(f"No memory is left to lay out a frame on {job.nodes:,} nodes.")

    def __del__(self) -> None:
        if getattr(self, "address", None):
            self.kernel.end(self.address)

    def work(self) -> None:
        self.kernel.work(self.address)

    def work_in_parallel(self) -> None:
        """Work on the job's threads at once, and return when all have stopped."""
        extra_threads = self.job.threads - 1
        if not extra_threads:
            self.work()
        elif os.getpid() == _FIRST_PROCESS and (parallel := _openmp()):
            # Asking for fewer threads than torch does would end the others.
            parallel(self.kernel.work, self.address, torch.get_num_threads(), 0)
        else:
            with ThreadPoolExecutor(extra_threads) as pool:
                for _ in range(extra_threads):
                    pool.submit(self.work)
                self.work()


def loaded() -> Kernel:
    """The kernel in use, where `is_usable` has said that there is one."""
    kernel = current()
    assert isinstance(kernel, Kernel)
    return kernel


def run(job: KernelJob) -> None:
    """Carry out a job. The kernel returns at short intervals, so that Python can handle Ctrl-C."""
    kernel = loaded()
    scheduler = _Scheduler(kernel, job)
    while kernel.unfinished(scheduler.address):
        scheduler.work_in_parallel()


@cache
def _openmp() -> Callable[..., None] | None:
    """Return `GOMP_parallel` of the OpenMP runtime that torch has loaded, if there is one.

    That runtime's threads spin for a while after each of torch's operations, so threads of our own
    would have to compete with them for the cores.
    """
    if private.extension_file is None:
        return None
    try:
        torch_library = ctypes.CDLL(private.extension_file)
        return CFUNCTYPE(None, _Work, c_void_p, c_uint, c_uint)(("GOMP_parallel", torch_library))
    except (AttributeError, OSError):
        return None
