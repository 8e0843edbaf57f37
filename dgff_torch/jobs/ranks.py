"""The processes that share a job under torchrun; or the one process that has it alone."""

from __future__ import annotations

import contextlib
import datetime
import os
import time
from collections.abc import Iterator

import torch
import torch.distributed as dist


class Ranks:
    """Joins the process group on entry, if the launcher has set one up."""

    def __init__(self, device: str) -> None:
        self.rank, self.count = int(os.getenv("RANK", "0")), int(os.getenv("WORLD_SIZE", "1"))
        self.leads, self.device = self.rank == 0, torch.device(device)
        if self.device.type == "cuda" and self.count > 1:
            self.device = torch.device("cuda", int(os.getenv("LOCAL_RANK", "0")))

    def __enter__(self) -> Ranks:
        if self.count > 1:
            if self.device.type == "cuda":
                torch.cuda.set_device(self.device)
            backend = "nccl" if self.device.type == "cuda" else "gloo"
            dist.init_process_group(
                backend, timeout=datetime.timedelta(days=7)
            )  # a fit may be long
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self.count > 1 and isinstance(error, ValueError | OSError | None):  # all ranks get here
            # Older gloo deadlocks if it is destroyed while its thread frees the last message.
            dist.barrier()
            time.sleep(0.1)
            dist.destroy_process_group()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Wait for every rank to leave the block. If one met bad input, all raise its error."""
        failure: Exception | None = None
        try:
            yield
        except (ValueError, OSError) as error:
            failure = error
        failures = [failure] * self.count
        if self.count > 1:
            dist.all_gather_object(failures, failure)
        if first := next(filter(None, failures), None):
            raise first
