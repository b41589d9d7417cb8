"""Where a command computes, and how it shows progress."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from xthief.exceptions import XthiefError, XthiefWarning
from xthief.progress import display, log

Command = TypeVar("Command", bound=Callable[..., Any])
FOLDER = click.Path(file_okay=False, path_type=Path)
_LOG_SECONDS = 3


def parse_quantiles(_context: object, _option: object, text: str | None) -> list[float] | None:
    """The callback of an option --quantiles."""
    try:
        return [float(part) for part in text.split(",")] if text else None
    except ValueError:
        raise click.BadParameter("Write them as 0.05,0.5,0.95.") from None


def cluster_options(command: Command) -> Command:
    """Add --workers and --scheduler, the arguments of `cluster`."""
    workers = click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Compute in N local worker processes instead of threads.",
    )
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Compute on a running dask cluster."
    )
    return workers(scheduler(command))


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Compute on worker processes within this context, if the options ask for them."""
    if workers and scheduler:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    with ExitStack() as stack:
        if workers or scheduler:
            from distributed import Client, LocalCluster

            target = scheduler or stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                    silence_logs=logging.CRITICAL,
                )
            )
            try:
                client = stack.enter_context(Client(target, timeout=10 if scheduler else 60))
            except (OSError, ValueError) as error:
                raise XthiefError(
                    f"No dask scheduler answers at {scheduler} ({error}). "
                    "Check the address, or use --workers."
                ) from error
            if workers:
                # Workers send their warnings here, and need not print them as well.
                client.run(warnings.simplefilter, "ignore", XthiefWarning)
        yield


@contextmanager
def study_workers(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Connect to the scheduler if one is given, and yield the argument `workers` of a study."""
    with cluster(workers if scheduler else None, scheduler):
        yield workers or "auto"


@contextmanager
def _bar(description: str) -> Iterator[Callable[[float, float], None]]:
    """Show a stage's progress: as a bar in a terminal, and else as a line every few seconds."""
    from rich import progress as bars
    from rich.console import Console

    console, started = Console(stderr=True), time.monotonic()
    columns: Any = (*bars.Progress.get_default_columns()[:-1], "{task.fields[left]}")
    due = started + _LOG_SECONDS
    with bars.Progress(*columns, console=console, disable=not console.is_terminal) as shown:
        bar = shown.add_task(description, total=None, left="")

        def update(done: float, total: float) -> None:
            nonlocal due
            now = time.monotonic()
            if total / 20 <= done < total:  # An earlier estimate would be unreliable.
                left = f"about {_minutes((now - started) * (total - done) / done)} left"
                shown.update(bar, completed=done, total=total, left=left)
                if now > due and not console.is_terminal:
                    due = now + max(_LOG_SECONDS, (now - started) / 4)
                    click.echo(f"{description}: {done / total:.0%}, {left}", err=True)

        yield update
        shown.update(bar, completed=1, total=1, left=_minutes(time.monotonic() - started))


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage())


@contextmanager
def shown_progress() -> Iterator[None]:
    """Show the progress bars of the calls in this context, and print their log lines."""
    if display.get():
        yield
        return
    printer, level, token = _Printer(), log.level, display.set(_bar)
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        display.reset(token)


def _minutes(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))
