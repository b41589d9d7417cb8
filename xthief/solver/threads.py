"""Keep BLAS on one thread while a kernel runs, and split the days among threads instead.

numpy and scipy each bring a thread pool, and on matrices of a few hundred rows the pools cost
many times what they save. As a rule the limit belongs to the process, so overlapping kernels
share it: the first to enter sets it and the last to leave restores what the user had. With
`threadpool_limits` in each kernel, the first to leave would lift it for those still at work.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import takewhile
from typing import Any, TypeVar

from xthief.covariance.scratch import recycling

T = TypeVar("T")

# Part of all work runs in Python under the GIL, which limits what more threads can gain.
MOST_THREADS = 4
spare_threads: ContextVar[int] = ContextVar("spare_threads", default=1)
"""How many threads the running kernel may use. Under dask that is one."""

_lock = threading.Lock()
_users = 0
_original: dict[Any, int] = {}
# The pools that have shown a separate limit in each thread, as those built on OpenMP do.
_per_thread: set[Any] = set()


@cache
def _pools() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads scipy's BLAS before the pools are listed)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _limit(pool: Any, threads: int) -> None:
    from threadpoolctl import OpenBLASController

    # threadpoolctl obeys only the first thread that set an OpenBLAS limit. Our lock already orders
    # the threads, so take that role for this call, and then give it up.
    OpenBLASController.clear_controlling_thread(force=True)
    pool.set_num_threads(threads)
    OpenBLASController.clear_controlling_thread()


@contextmanager
def one_blas_thread(*, share: bool = False) -> Iterator[None]:
    """Limit BLAS to one thread. Safe to nest, and to enter from several threads.

    With `share`, the threads that the user allows BLAS become this kernel's `spare_threads`.
    """
    global _users
    with _lock:
        found = {pool: pool.num_threads or 1 for pool in _pools()}
        if _users == 0:
            _original.update(found)
            _per_thread.clear()
        else:
            _per_thread.update(pool for pool, threads in found.items() if threads > 1)
        for pool in found:
            _limit(pool, 1)
        _users += 1
    token = spare_threads.set(min(_original.values(), default=1) if share else 1)
    try:
        yield
    finally:
        spare_threads.reset(token)
        with _lock:
            _users -= 1
            for pool in found:
                if pool in _per_thread or _users == 0:
                    _limit(pool, (found if pool in _per_thread else _original)[pool])


@contextmanager
def in_background(
    work: Callable[[Iterable[T]], None], parts: Sequence[Iterable[T]]
) -> Iterator[None]:
    """Work on each part in a thread of its own, and wait for all at the end of the context.

    A failure or Ctrl-C in the context stops them. Of their own failures, the first is raised.
    """
    stopped = threading.Event()

    def follow(part: Iterable[T]) -> None:
        with one_blas_thread(), recycling():
            work(takewhile(lambda _: not stopped.is_set(), part))

    with ThreadPoolExecutor(max(len(parts), 1)) as pool:
        futures = [pool.submit(follow, part) for part in parts]
        try:
            yield
            for future in futures:
                future.result()
        finally:
            stopped.set()


def in_slices(action: Callable[[slice], None], length: int, step: int) -> None:
    """Call `action` on each slice of `step` rows out of `length`, in the kernel's threads."""
    slices = [slice(first, min(first + step, length)) for first in range(0, length, step)]
    # The threads share one iterator, so a thread that is held up takes fewer.
    waiting = iter(slices)

    def work(part: Iterable[slice]) -> None:
        for rows in part:
            action(rows)

    others = min(spare_threads.get(), MOST_THREADS, len(slices)) - 1
    with in_background(work, [waiting] * others), recycling():
        work(waiting)
