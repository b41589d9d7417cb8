"""How long calls report their progress. The command line shows it, and Python callers may log it.

Calls describe what they read and wrote to the logger "xthief", at level INFO.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

Lazy = TypeVar("Lazy")
Update: TypeAlias = Callable[[float, float], None]
"""Updates a progress bar with (done, total)."""

log = logging.getLogger("xthief")
in_terminal = ContextVar("in_terminal", default=False)
"""Whether this is a command that someone watches. Only then are there progress bars."""


@contextmanager
def stage(description: str, *, shown: bool = True) -> Iterator[Update]:
    """Open a progress bar. Yields a function of (done, total)."""
    if not (shown and in_terminal.get()):
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bars:
        bar = bars.add_task(description, total=None)
        yield lambda done, total: bars.update(bar, completed=done, total=total)
        bars.update(bar, completed=1, total=1)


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
        Callback(posttask=after_task) if in_terminal.get() else nullcontext(),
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


def compute(lazy: Lazy, description: str, scheduler: Any = None) -> Lazy:
    """Compute a lazy array or Dataset, or a list or dict of dask tasks, behind a progress bar."""
    import dask.threaded

    if "distributed" not in sys.modules:
        # Left to choose, dask would take a quarter of a second to import distributed and ask it.
        scheduler = scheduler or dask.config.get("scheduler", dask.threaded.get)
    with dask_stage(description) as update:
        if scheduler is None and in_terminal.get() and dask_client():
            from distributed import as_completed, futures_of

            (lazy,) = dask.persist(lazy)
            tasks = futures_of(lazy)
            for done, task in enumerate(as_completed(tasks), start=1):
                if task.status == "error":
                    task.result()
                update(done, len(tasks))
        return dask.compute(lazy, scheduler=scheduler)[0]
