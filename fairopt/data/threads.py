"""Thread use. BLAS threads slow small products down, so pieces of work get a thread each."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

WIDE = 400  # from this many columns on, BLAS makes good use of its own threads


class _SerialBlas:
    """A process-wide hold on the BLAS thread count, released by the last holder."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.threads = 1
        self.controller: Any = None
        self.limiter: Any = None

    @contextmanager
    def hold(self) -> Iterator[int]:
        with self.lock:
            if self.controller is None:
                self.controller = ThreadpoolController().select(user_api="blas")
            if self.holders == 0:
                counts = [library["num_threads"] for library in self.controller.info()]
                self.threads = max(counts, default=1)  # some backends bring a serial BLAS
                self.limiter = self.controller.limit(limits=1)
            self.holders += 1
        try:
            yield self.threads
        finally:
            with self.lock:
                self.holders -= 1
                if self.holders == 0:
                    self.limiter.restore_original_limits()


_SERIAL = _SerialBlas()


@contextmanager
def blas_for(width: int) -> Iterator[None]:
    """Run BLAS on one thread, unless the matrices are wide enough to gain from more."""
    if width >= WIDE:
        yield
    else:
        with _SERIAL.hold():
            yield


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Map in order, on as many threads as BLAS is allowed (so OMP_NUM_THREADS is honoured)."""
    with _SERIAL.hold() as threads:
        threads = min(threads, len(items))
        if threads <= 1:
            return [function(item) for item in items]
        step = -(-len(items) // (4 * threads))
        runs = [items[start : start + step] for start in range(0, len(items), step)]
        with ThreadPoolExecutor(threads) as pool:
            done = pool.map(lambda run: [function(item) for item in run], runs)
            return [result for run in done for result in run]
