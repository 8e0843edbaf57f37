"""Several chunks at a time in one process, for the work that torch and Arrow do on one core."""

from __future__ import annotations

import contextlib
import ctypes
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

# Each thread holds a chunk in memory, and with more they would mostly wait for the interpreter.
_MOST = 4
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h


def available() -> int:
    """How many threads to use: no more than torch may, so OMP_NUM_THREADS limits both."""
    return min(torch.get_num_threads(), _MOST)


def keep_freed_memory() -> None:
    """Ask glibc to reuse one chunk's arrays for the next, since new pages are slow to get."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_MMAP_THRESHOLD, 2**24)
        tune(_TRIM_THRESHOLD, 2**26)


def each(function: Callable[[T], R], items: Iterable[T], count: int | None = None) -> Iterator[R]:
    """Like `map`, on so many threads or else on those `available`. It reads few items ahead."""
    count, running = count or available(), deque[Future[R]]()
    if count == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@contextlib.contextmanager
def dividing(count: int) -> Iterator[None]:
    """Divide torch's own threads among so many that will call it at once."""
    if count == 1:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(max(before // count, 1))
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Listener:
    """Records warnings by thread, as `warnings.catch_warnings` cannot: its state is global."""

    def __init__(self) -> None:
        self._lock, self._stack = threading.Lock(), contextlib.ExitStack()
        self._heard: dict[int, list[type[Warning]]] = {}

    @contextlib.contextmanager
    def __call__(self) -> Iterator[list[type[Warning]]]:
        """Show no warning, and collect the categories of those that this thread gives."""
        with self._lock:
            if not self._heard:
                self._stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                warnings.showwarning = lambda _, category, *rest, **more: self._hear(category)
            heard = self._heard[threading.get_ident()] = []
        try:
            yield heard
        finally:
            with self._lock:
                del self._heard[threading.get_ident()]
                if not self._heard:
                    self._stack.close()

    def _hear(self, category: type[Warning]) -> None:
        self._heard.get(threading.get_ident(), []).append(category)


listening = _Listener()
