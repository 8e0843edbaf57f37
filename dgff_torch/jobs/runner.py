"""Run a model on a job's device, on as many rows at a time as its memory holds."""

from __future__ import annotations

import contextlib
import copy
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from .._warnings import ConvergenceWarning
from ..imputation.imputer import Imputer
from ..imputation.priors.harmonic import Harmonic
from ..imputation.tabular import fill_rows, judge_rows
from ..layers.sparse_recovery import SparseRecovery
from . import out_of_memory
from .devices import CPU, for_float64
from .models import Model, graph_of
from .threads import listening

#: Maps rows of shape (T, N) to a tuple of results, each with T rows or None. All are on the host.
Computation = Callable[[Tensor], tuple[Any, ...]]

# A signal that is synthesised from float32 coefficients has about this relative error.
_FLOAT32_ROUNDING = 1e-6
# For a row whose norm is outside this range, the squares of its readings or of its residual may
# underflow or overflow in float32.
_FLOAT32_MIN_NORM = 1e-12
_FLOAT32_MAX_NORM = 1e12


class Filled(NamedTuple):
    """Filled rows, their standard deviations if asked for, and which rows did not converge."""

    values: Tensor
    std: Tensor | None
    failed: Tensor


class Runner:
    """Runs models on a device, and retries with fewer rows when memory runs out.

    Models, readings and results are float64 on the host, and only copies go to the device. On the
    CPU several threads may compute at once. On another device, only the thread that claimed it may.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._most_rows = device, sys.maxsize
        self._original: Model | None = None
        self._copies: dict[torch.dtype, Any] = {}
        self._turns, self._running = threading.Condition(), 0
        self._memory_is_short = self._reported = False

    def fill(
        self, model: Model, y: Tensor, temporal: bool = False, return_std: bool = False
    ) -> Filled:
        """Fill the gaps of rows (T, N), and leave their readings as they are."""
        compute: Computation
        if isinstance(model, SparseRecovery):
            compute = functools.partial(self._recovered, model)
        else:
            compute = functools.partial(self._imputed, model, temporal, return_std)
        return Filled(*self._in_batches(compute, y, temporal))

    def judge(self, model: Imputer, y: Tensor, temporal: bool) -> tuple[Tensor, Tensor]:
        """Return the z-scores of rows (T, N), and flags for the readings that count as outliers."""
        compute = functools.partial(self._judged, model, temporal)
        scores, outliers = self._in_batches(compute, y, temporal)
        return scores, outliers

    def beside(self, task: Callable[..., object], *arguments: object) -> None:
        """Run a repeatable task on the host. If memory runs out, retry between two solves."""
        if not out_of_memory.suffices(task, *arguments):
            self._memory_is_short = True
            with self._turn():
                out_of_memory.free(CPU)
                task(*arguments)

    def _imputed(self, model: Imputer, temporal: bool, return_std: bool, y: Tensor) -> Filled:
        with listening() as categories:  # the summary reports what the warnings say
            values, std = fill_rows(*self._placed(model, y), temporal, return_std)
        failed = y.isnan().any(-1) & (ConvergenceWarning in categories)
        return Filled(values.cpu(), None if std is None else std.cpu(), failed)

    def _judged(self, model: Imputer, temporal: bool, y: Tensor) -> tuple[Tensor, Tensor]:
        model, y = self._placed(model, y)
        scores = judge_rows(model.surprise, y, temporal)
        if model.screen is None:
            return scores.cpu(), torch.zeros(y.shape, dtype=torch.bool)
        tables = y[None] if temporal else y[:, None]
        return scores.cpu(), model.screen(tables, ~tables.isnan()).view_as(y).cpu()

    def _recovered(self, model: SparseRecovery, y: Tensor) -> Filled:
        """Run l1 recovery. A GPU is much faster in float32, so it tries that before float64.

        On a CPU the solver itself works in float32 as far as the tolerance allows.

        A row is solved again in float64 if it did not converge, unless it is infeasible or has used
        up `max_iter`.
        """
        values, gaps = y.clone(), y.isnan()
        failed, left = gaps.any(-1), gaps.any(-1)
        for dtype in (torch.float64,) if self.device == CPU else (torch.float32, torch.float64):
            rows = left & _fits_float32(y, model.tol) if dtype == torch.float32 else left.clone()
            if rows.any():
                layer, signals = self._placed(model, y[rows], dtype)
                with listening():
                    found = layer.run(signals, None, None, None, coefficients=False)
                final = found.infeasible | (found.iterations >= model.max_iter)
                values[rows], failed[rows] = found.signal.cpu().double(), ~found.converged.cpu()
                left[rows] = failed[rows] & ~final.cpu()
        # In a connected component without any reading, l1 gives zeros that mean nothing.
        values[~Harmonic(graph_of(model)).reached(~gaps)] = torch.nan
        return Filled(torch.where(gaps, values, y), None, failed)

    def _placed(
        self, model: Model, y: Tensor, dtype: torch.dtype = torch.float64
    ) -> tuple[Any, Tensor]:
        """Move a model and rows to a device with this dtype. The last model's copies are cached."""
        device = for_float64(self.device) if dtype == torch.float64 else self.device
        if device == CPU:
            return model, y
        if model is not self._original:
            self._original, self._copies = model, {}
        if dtype not in self._copies:
            self._copies[dtype] = copy.deepcopy(model).to(dtype).to(device)
        return self._copies[dtype], y.to(dtype).to(device)

    def _in_batches(self, compute: Computation, y: Tensor, temporal: bool) -> tuple[Any, ...]:
        """Compute on all the rows, and halve the batch size whenever memory runs out.

        A `temporal` window cannot be split without changing the result, so it moves to the CPU
        instead.
        """
        results: list[Tensor | None] = []

        def attempt(start: int, batch: Tensor) -> None:
            found = compute(batch)
            if len(batch) == len(y):
                results[:] = found
                return
            if not results:  # joining the parts at the end would take twice the memory
                results[:] = [x if x is None else x.new_empty(len(y), *x.shape[1:]) for x in found]
            for whole, part in zip(results, found, strict=True):
                if whole is not None:
                    whole[start : start + len(batch)] = part

        done, retried = 0, False
        while done < len(y) or not results:
            with self._turn(), torch.no_grad():
                batch = y if temporal else y[done : done + self._most_rows]
                if out_of_memory.suffices(attempt, done, batch):
                    done, retried = done + len(batch), False
                    continue
                self._memory_is_short, self._copies = True, {}
                out_of_memory.free(self.device)
            if len(batch) > 1 and not temporal:
                self._halve(len(batch))
            elif not retried:  # it may fit after the clean-up, with no other thread at work
                retried = True
            elif temporal and for_float64(self.device) != CPU:
                self._leave_device(len(batch))
            else:
                raise out_of_memory.OutOfMemoryError(self._remedy(len(batch), temporal))
        return tuple(results)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Wait for permission to compute. Once memory has run out, one thread has it at a time."""
        with self._turns:
            self._turns.wait_for(lambda: not (self._memory_is_short and self._running))
            self._running += 1
        try:
            yield
        finally:
            with self._turns:
                self._running -= 1
                self._turns.notify_all()

    def _halve(self, rows: int) -> None:
        with self._turns:
            self._most_rows = min(self._most_rows, -(-rows // 2))
            said, self._reported = self._reported, True
        if not said:
            _note(
                f"Out of memory on {self.device} with {rows:,} rows at a time. Going on with half "
                "as many, or fewer if need be."
            )

    def _leave_device(self, rows: int) -> None:
        _note(
            f"Out of memory on {self.device} with a window of {rows:,} times. A shorter one would "
            "change the fills, so the job goes on with the CPU."
        )
        self.device = CPU

    def _remedy(self, rows: int, temporal: bool) -> str:
        if temporal:
            return (
                f"Out of memory with a window of {rows:,} times, and a shorter one would change "
                "the fills. Free some memory and run the job again; or pass --no-temporal, which "
                "takes the rows one by one."
            )
        other = "a lower --chunk-rows" if self.device == CPU else "--device cpu"
        return (
            f"Out of memory on {self.device}, even for one row at a time. Free some memory and run "
            f"the job again; or pass {other}; or make a smaller model, as with --num-vectors 200."
        )


def norms(y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the norm of each row's readings, and the norm of their deviations from their mean."""
    centred = y - y.nanmean(-1, keepdim=True)
    return y.nan_to_num().norm(dim=-1), centred.nan_to_num().norm(dim=-1)


def _fits_float32(y: Tensor, tol: float) -> Tensor:
    """Flag the rows whose rounding error in float32 is within `tol` of their variation.

    The solver's stopping test is relative to a row's norm, so it would not notice the digits that a
    large offset costs.
    """
    size, variation = norms(y)
    in_range = (size == 0) | ((size > _FLOAT32_MIN_NORM) & (size < _FLOAT32_MAX_NORM))
    return in_range & (_FLOAT32_ROUNDING * size <= tol * variation)


def _note(text: str) -> None:
    tqdm.write(f"Note: {text}", file=sys.stderr)  # above the progress bar
