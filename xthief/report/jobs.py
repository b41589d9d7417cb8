"""Run the parts of a study side by side: in threads, in processes, or on a dask cluster.

At hourly resolution the matrices are so small that threads mostly wait for the GIL. So a study is
cut into a few dozen independent jobs, which are worth sending to other processes.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from xthief.exceptions import XthiefWarning, held_warnings, warn
from xthief.panel.memory import collect_garbage_rarely, release_memory
from xthief.progress import dask_client

T = TypeVar("T")
# Each worker holds the arrays of its job, which in quarter-hours is some hundred MB.
_MOST_WORKERS = 4


class Jobs:
    """Runs jobs on an executor, and shows nothing. The commands use a subclass that does."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._costs: dict[Future[Any], float] = {}
        self._expected = 0.0

    def expect(self, cost: float) -> None:
        """Count in the cost of the jobs that are still to be submitted."""
        self._expected = cost

    def submit(self, job: Callable[[], Any], cost: float, *, quiet: bool = False) -> Future[Any]:
        """Start a job that can be pickled. Its `cost` serves to estimate the time left."""
        future = self._executor.submit(_run, job, quiet)
        self._costs[future] = cost
        return future

    @property
    def total(self) -> float:
        """The cost of all jobs."""
        return sum(self._costs.values()) + self._expected

    @property
    def done(self) -> float:
        """The cost of the jobs that have ended."""
        return sum(cost for future, cost in self._costs.items() if future.done())

    def wait(self, pending: Sequence[Future[Any]], description: str) -> None:
        """Wait for some jobs."""
        futures.wait(pending)

    def take(self, future: Future[Any]) -> Any:
        """A job's result, which is then forgotten. Its warnings are given, and its error raised."""
        try:
            outcome, warnings = future.result()
        except futures.BrokenExecutor as error:
            raise MemoryError("A worker process was killed. Use fewer workers.") from error
        for warning in warnings:
            warn(warning.changed(partial=True))
        release_memory()
        return outcome.pop()

    def each(self, steps: Sequence[T], description: str) -> Iterator[T]:
        """Go through steps that run in this thread, and each take a while."""
        return iter(steps)

    def say(self, message: str) -> None:
        """Tell the person who waits."""


def _run(job: Callable[[], Any], quiet: bool) -> tuple[list[Any], list[XthiefWarning]]:
    with held_warnings() as warnings:
        outcome = [job()]
    release_memory()
    return outcome, [] if quiet else warnings


def computed(call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A job whose xarray result may be lazy. It is computed in the job's own thread."""
    return call(*args, **kwargs).compute(scheduler="synchronous")


@contextmanager
def executor(processes: int | None = None) -> Iterator[Executor]:
    """A pool of processes, or else the dask cluster that is in use, or else threads."""
    if not processes and (client := dask_client()):
        with client.get_executor(pure=False) as cluster:
            yield cluster
        return
    pool: Executor = futures.ThreadPoolExecutor(usual_workers())
    if processes:
        spawn = multiprocessing.get_context("spawn")
        pool = futures.ProcessPoolExecutor(processes, spawn, _start_worker)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def usual_workers() -> int:
    """One for each core that this process may use, up to a limit."""
    from dask.system import CPU_COUNT

    return min(CPU_COUNT, _MOST_WORKERS)


def _start_worker() -> None:
    """A worker keeps to one core, and ends with Ctrl-C or with its parent."""
    from threadpoolctl import threadpool_limits

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threadpool_limits(1)
    collect_garbage_rarely()
    # For the libraries that are not loaded yet.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()
