"""Thread use. BLAS threads slow small products down, so pieces of work get a thread each."""

from __future__ import annotations

import contextvars
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

#: From this many columns on, BLAS makes good use of its own threads.
WIDE = 400
#: From this many wide tasks on, a thread for each beats BLAS's own threads.
MANY_TASKS = 4
#: Each thread gets this many runs of items, so that uneven runs even out.
RUNS_PER_THREAD = 4


class _SerialBlas:
    """A hold on BLAS's thread count, which belongs to the whole process.

    One thread at a time owns the hold. It lowers the count and restores it itself, because some
    libraries ignore a change from any other thread. Threads that overlap with the owner change
    nothing, so at worst they finish on the count that the user chose.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.controller: Any = None
        #: The count that the owner will restore, or None without an owner.
        self.original: int | None = None

    @contextmanager
    def hold(self) -> Iterator[int]:
        """Run a block on one BLAS thread. Yields the number of threads that the user allows."""
        with ExitStack() as limit:
            with self.lock:
                allowed = self.original or self._count()
                is_owner = self.original is None and allowed > 1
                if is_owner:
                    limit.enter_context(self.controller.limit(limits=1))
                    self.original = allowed
                    if self._count() > 1:  # another library's thread has BLAS in its hands
                        limit.close()
            try:
                yield allowed
            finally:
                if is_owner:
                    with self.lock:
                        limit.close()
                        self.original = None

    def _count(self) -> int:
        """The most threads of any BLAS. Some cvxpy backends bring a serial one of their own."""
        if self.controller is None:
            self.controller = ThreadpoolController().select(user_api="blas")
        return max((each.num_threads or 1 for each in self.controller.lib_controllers), default=1)


_SERIAL = _SerialBlas()


def serial_blas() -> AbstractContextManager[int]:
    """Run BLAS on one thread. The context gives the number of threads that the user allows."""
    return _SERIAL.hold()


def blas_for(width: int) -> AbstractContextManager[object]:
    """Run BLAS on one thread, unless the matrices are wide enough to gain from more."""
    return nullcontext() if width >= WIDE else serial_blas()


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Map in order, on as many threads as BLAS is allowed (so OMP_NUM_THREADS is honoured)."""

    def map_run(run: Sequence[T]) -> list[U]:
        return [function(item) for item in run]

    with serial_blas() as allowed:
        threads = min(allowed, len(items))
        if threads <= 1:
            return map_run(items)
        step = math.ceil(len(items) / (RUNS_PER_THREAD * threads))
        runs = [items[start : start + step] for start in range(0, len(items), step)]
        # A new thread would not know of the caller's `quietly` or `numpy.errstate`.
        caller = contextvars.copy_context()
        with ThreadPoolExecutor(threads) as pool:
            done = pool.map(lambda run: caller.copy().run(map_run, run), runs)
            return [result for results in done for result in results]
