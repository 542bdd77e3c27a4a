"""Work within one fit: threads, progress bars and Ctrl-C.

Compiled kernels release the GIL, so threads give real parallelism and need no main guard.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import joblib
import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that it is pinned with NumPy's.
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_alone: ContextVar[bool] = ContextVar("alone", default=False)


class _BlasPin:
    """Holds BLAS at one thread, whose count changes results, until its last user leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._controller = ThreadpoolController()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _BlasPin()


@contextmanager
def as_worker() -> Iterator[None]:
    """Run as one task among many: on one thread, and without progress bars of its own."""
    token = _alone.set(True)
    try:
        with one_blas_thread:
            yield
    finally:
        _alone.reset(token)


def is_worker() -> bool:
    return _alone.get()


def core_count(cores: int | None) -> int:
    return 1 if is_worker() else cores or joblib.cpu_count()


def progress_bar(total: int, title: str, show: bool = True) -> Any:
    """A bar that appears only once the work has taken two seconds."""
    hidden = not show or is_worker()
    return tqdm(total=total, desc=title, delay=2, leave=False, mininterval=0.5, disable=hidden)


class _Stopped(Exception):
    """Ends a task because another failed, or the user pressed Ctrl-C."""


def run_tasks[T, R](
    work: Callable[[T, Callable[[int], None]], R],
    items: Sequence[T],
    *,
    steps: int,
    title: str,
    cores: int | None = None,
    progress: bool = True,
) -> list[R]:
    """Call `work(item, tick)` for each item, on threads, and return the results in order.

    `work` calls `tick(n)` after every n of the `steps` that all items take together. That moves
    the bar, and is where the work stops on Ctrl-C.
    """
    stop, lock = threading.Event(), threading.Lock()
    with one_blas_thread, progress_bar(steps, title, progress) as bar:

        def tick(count: int) -> None:
            if stop.is_set():
                raise _Stopped
            with lock:
                bar.update(count)

        def task(item: T) -> R:
            with as_worker():
                return work(item, tick)

        threads = min(core_count(cores), len(items))
        if threads <= 1:
            return [task(item) for item in items]
        with ThreadPoolExecutor(threads) as pool:
            try:
                pending = set(futures := [pool.submit(task, item) for item in items])
                while pending:
                    done, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                return [future.result() for future in futures]
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)


def thread_map[T, R](
    work: Callable[[T], R],
    items: Sequence[T],
    *,
    title: str,
    cores: int | None = None,
    progress: bool = True,
) -> list[R]:
    """`run_tasks` for items that are each quick."""

    def step(item: T, tick: Callable[[int], None]) -> R:
        result = work(item)
        tick(1)
        return result

    return run_tasks(step, items, steps=len(items), title=title, cores=cores, progress=progress)
