"""Keep BLAS on one thread while a kernel runs.

numpy and scipy each bring a thread pool, and on matrices of a few hundred rows the pools cost
many times what they save. The setting belongs to the process, so overlapping kernels share one
limit: the first to enter sets it and the last to leave restores what the user had.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads scipy's BLAS before the pools are listed)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Safe to nest, and to enter from several threads."""
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_pools().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
