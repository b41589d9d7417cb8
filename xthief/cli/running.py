"""Where a command computes, and how it speaks: progress, warnings and errors."""

import ast
import logging
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from xthief.exceptions import XthiefError, XthiefWarning
from xthief.progress import in_terminal, log

Command = TypeVar("Command", bound=Callable[..., Any])
FOLDER = click.Path(file_okay=False, path_type=Path)
# The first two alternatives pass over a user's own text in quotes, and over Python calls.
_SPELLING = re.compile(
    r"""
    "[^"\n]*" | \w\([^()]*\)
    | (?<![^\s(]) (?P<name>[a-z_]+) =
      (?: (?P<value> "[^"\n]*" | \[[^]]*] | \{[^}]*} | True | False | None | -?\d+(?:\.\d+)? ) | )
      (?![\w/\\])
    """,
    re.VERBOSE,
)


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


def respell(message: object, command: click.Command) -> str:
    """Spell a message's options as flags of a command: tz="CET" becomes --tz CET."""
    options = {p.name: p for p in command.params if isinstance(p, click.Option)}

    def spelled(match: re.Match[str]) -> str:
        if match["name"] not in options:
            return match[0]
        return _as_flag(options[match["name"]], match["value"]) or match[0]

    return _SPELLING.sub(spelled, str(message))


def _as_flag(option: click.Option, text: str | None) -> str | None:
    """An option with its value as one would type it, or None if the command has no such form."""
    flag = max(option.opts, key=len)
    if text is None:
        return flag
    try:
        value = ast.literal_eval(text)
    except (SyntaxError, ValueError):  # A sketch, such as [...] or {name: days}.
        return flag
    if value is True:
        return flag
    if value is False:
        return next(iter(option.secondary_opts), None)
    if value is None:
        return None
    if isinstance(value, dict):
        value = [f"{name}={'always' if days is None else days}" for name, days in value.items()]
    words = [str(part) for part in value] if isinstance(value, list) else [str(value)]
    if not option.multiple:
        words = [",".join(words)]
    return " ".join(f"{flag} {shlex.quote(word)}" for word in words)


class _Printer(logging.Handler):
    def __init__(self, command: click.Command) -> None:
        super().__init__()
        self._command = command

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(respell(record.getMessage(), self._command))


@contextmanager
def speaking(command: click.Command) -> Iterator[None]:
    """Show a command's progress, log lines, warnings and errors in its own terms."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        click.echo(f"Warning: {respell(message, command)}", err=True)

    with ExitStack() as stack:
        stack.callback(in_terminal.reset, in_terminal.set(sys.stderr.isatty()))
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.INFO)
        log.addHandler(printer := _Printer(command))
        stack.callback(log.removeHandler, printer)
        stack.enter_context(warnings.catch_warnings(action="default", category=XthiefWarning))
        warnings.showwarning = show_warning
        try:
            yield
        except BrokenPipeError:
            raise
        except (XthiefError, OSError) as error:
            raise click.ClickException(respell(error, command)) from error
        except MemoryError as error:
            raise click.ClickException(f"Out of memory. {error}") from error
