"""Memory limits: how much a process may use, how large a chunk should be, and what cannot fit."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

from ._autodiff import tracing

# One working tensor takes at most 1 / _GPU_MEMORY_DIVISOR of a GPU's available memory.
_GPU_MEMORY_DIVISOR = 32
_PROC_CGROUP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit(device: torch.device) -> int:
    """Bytes that this process could use on a device."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    if device.type == "mps":
        return int(torch.mps.recommended_max_memory())
    import psutil

    return min([int(psutil.virtual_memory().total), *_cgroup_limits(), *_process_limits()])


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of this process's cgroups and their parents, which Docker and Slurm set."""
    groups = _PROC_CGROUP.read_text().splitlines() if _PROC_CGROUP.exists() else []
    for _, controllers, name in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((_CGROUPS / controllers / group / file).read_text())


def _process_limits() -> Iterator[int]:
    """The bytes left under `ulimit -v` and `-d`. Only Linux enforces them on mapped memory."""
    if sys.platform != "linux":
        return
    import resource

    import psutil

    used = psutil.Process().memory_info()
    for kind, in_use in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - in_use, 0)


def entries_at_once(device: torch.device, on_cpu: int, itemsize: int = 8) -> int:
    """How many numbers of `itemsize` bytes one working tensor of a batched computation should hold.

    On a CPU that is `on_cpu`, which the caller chooses to suit the cache. A GPU is fastest with a
    few large calls, so it gets a fraction of its available memory, and at least `on_cpu`.
    """
    if device.type == "cpu":
        return on_cpu
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        available = torch.cuda.mem_get_info(device)[0] + cached
    else:
        available = memory_limit(device)
    return max(available // _GPU_MEMORY_DIVISOR // itemsize, on_cpu)


def rows_at_once(device: torch.device, on_cpu: int, row_entries: int, itemsize: int = 8) -> int:
    """How many rows of `row_entries` numbers make up `entries_at_once`, and at least one."""
    return max(entries_at_once(device, on_cpu, itemsize) // max(row_entries, 1), 1)


def require_memory(needed: float, device: torch.device, task: str, remedy: str) -> None:
    """Raise a `ValueError` if a task needs more bytes than the limit, before it allocates any."""
    if not tracing() and needed > 2**28 and needed > (limit := memory_limit(device)):
        raise ValueError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this process can have {limit / 1e9:,.1f} GB. {remedy}"
        )
