"""Run the parts of a study, or a morning's zones, under dask: in threads, processes or a cluster.

At hourly resolution the matrices are so small that threads mostly wait for the GIL. So the work is
cut into a few dozen tasks, which may run in other processes.
"""

import multiprocessing
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, TypeAlias

from xthief.exceptions import whole_number
from xthief.panel.memory import collect_garbage_rarely, release_memory
from xthief.progress import dask_client

Workers: TypeAlias = int | Literal["auto"] | None
# Each worker holds the arrays of its task, which in quarter-hours is some hundred MB.
_MOST_WORKERS = 4


@contextmanager
def scheduler(workers: Workers = None, *, large: bool = False) -> Iterator[Any]:
    """A dask scheduler for `compute`: so many processes, or else the cluster in use, or threads.

    "auto" starts processes if the work is `large` enough to pay for that, and no cluster is in use.
    """
    import dask.multiprocessing
    import dask.threaded

    if workers == "auto":
        workers = usual_workers() if large and usual_workers() > 1 and not dask_client() else None
    if workers is None:
        yield None if dask_client() else partial(dask.threaded.get, num_workers=usual_workers())
        return
    release_memory()
    # With a pool of its own, dask would start the processes anew for each computation.
    spawn = multiprocessing.get_context("spawn")
    pool = futures.ProcessPoolExecutor(whole_number("workers", workers), spawn, _start_worker)
    try:
        yield partial(dask.multiprocessing.get, pool=pool, chunksize=1)
    except futures.BrokenExecutor as error:
        raise MemoryError("A worker process was killed. Use fewer workers.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def task(call: Callable[..., Any], *needs: Any, **fixed: Any) -> Any:
    """A call that `compute` makes with the results of the tasks that it `needs`.

    Dask does not look into the `fixed` arguments, so a lazy array among them arrives lazy.
    """
    import dask

    name = f"{getattr(call, '__name__', 'task')}-{uuid.uuid4().hex}"
    return dask.delayed(partial(_run, call, **fixed), name=name)(*needs, dask_key_name=name)


def _run(call: Callable[..., Any], /, *needs: Any, **fixed: Any) -> Any:
    result = call(*needs, **fixed)
    release_memory()
    return result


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
