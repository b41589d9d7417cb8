"""How long calls report their progress. The command line shows it, and Python callers may log it.

Calls describe what they read and wrote to the logger "xthief", at level INFO.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

Lazy = TypeVar("Lazy")
Update: TypeAlias = Callable[[float, float], None]
"""Updates a progress bar with (done, total)."""

log = logging.getLogger("xthief")
display: ContextVar[Callable[[str], AbstractContextManager[Update]] | None] = ContextVar(
    "display", default=None
)
"""Opens a progress bar with a description. Without it, no progress is shown."""


def stage(description: str, *, shown: bool = True) -> AbstractContextManager[Update]:
    """Open a progress bar, if the caller shows any. Yields a function of (done, total)."""
    open_bar = display.get() if shown else None
    return open_bar(description) if open_bar else nullcontext(lambda done, total: None)


@contextmanager
def dask_stage(description: str) -> Iterator[Update]:
    """Open a progress bar that counts the tasks of dask's local schedulers."""
    from dask.callbacks import Callback

    def after_task(_key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
        left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        update(len(state["finished"]), len(state["finished"]) + left)

    # Dask's callbacks are global, so a Python caller's other threads must not get one.
    with (
        stage(description) as update,
        Callback(posttask=after_task) if display.get() else nullcontext(),
    ):
        yield update


def dask_client() -> Any:
    """The current client of a dask cluster, or None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None


def compute(lazy: Lazy, description: str) -> Lazy:
    """Compute a dask-backed xarray object behind a progress bar, on the cluster if there is one."""
    import dask.threaded

    data: Any = lazy
    with dask_stage(description) as update:
        if display.get() and dask_client():
            from distributed import as_completed, futures_of

            data = data.persist()
            tasks = futures_of(data)
            for done, future in enumerate(as_completed(tasks), start=1):
                if future.status == "error":
                    future.result()
                update(done, len(tasks))
        if "distributed" in sys.modules or dask.config.get("scheduler", None):
            return data.compute()
        # Left to choose, dask would take a quarter of a second to import distributed and ask it.
        return data.compute(scheduler=dask.threaded.get)
