"""How the commands read their input: the options that they share, and when to use chunks."""

import re
import warnings
from functools import reduce, wraps
from typing import Any, cast

import click
import xarray as xr

from xthief.cli.running import Command
from xthief.exceptions import XthiefError, caller_options
from xthief.io import read_panel
from xthief.io.files import find_files
from xthief.io.netcdf import is_netcdf
from xthief.io.parsing.options import KEYWORD, without_advice

# Chunks of a year keep the start-up of each task small. In-sample errors are cut to this size.
_DAYS, _VALUES = 366, 2**22
_BYTES = 2**27

_READING = (
    click.option(
        "--tz", metavar="ZONE", help="The time zone whose days count, such as Europe/Berlin."
    ),
    click.option(
        "--resolution",
        metavar="STEP",
        help="Bring the series to one period length, such as 1h or 15min.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"], case_sensitive=False),
        help="How to read dates such as 03/04/2025.",
    ),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, for numbers such as 1.234.",
    ),
    click.option(
        "--encoding", metavar="NAME", help="The code page of a text file, such as cp1250."
    ),
    click.option(
        "--duplicates",
        type=click.Choice(["first", "last", "mean"]),
        help="Which value counts where a time has several.",
    ),
    click.option(
        "--stamps",
        type=click.Choice(["start", "end"]),
        help="Whether a time marks the start of its period (the default) or the end.",
    ),
    click.option(
        "--time-column", metavar="NAME", help="The column of times, if there are several."
    ),
    click.option(
        "--period-column", metavar="NAME", help="The column that numbers the periods of a day."
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of an Excel workbook."),
)


def _levels(_context: click.Context, _option: object, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(level) for level in text.split(",")]
    except ValueError:
        raise click.BadParameter("give block lengths with commas, as in 24,4,1.") from None


_PANEL = (
    click.option("--observed", metavar="NAME", help="The column that holds the observations."),
    click.option(
        "--expert",
        "experts",
        multiple=True,
        metavar="NAME",
        callback=lambda _context, _option, names: names or None,
        help="An expert to take. Repeat it for more.  [default: all]",
    ),
    click.option(
        "--levels", metavar="K,K,...", callback=_levels, help="Block lengths, such as 24,4,1."
    ),
    click.option(
        "--aggregation",
        type=click.Choice(["mean", "sum"]),
        help="Whether blocks are means (prices) or sums (energy).  [default: the file's, or mean]",
    ),
)


def reading_options(command: Command) -> Command:
    """Add the options that `read_series` and `read_panel` share, under their keyword names.

    Each is None unless given, so a command can take them as ``**reading`` and pass them on.
    """
    return reduce(lambda inner, add: add(inner), _READING[::-1], _with_flags_in_messages(command))


def panel_options(command: Command) -> Command:
    """Add the options with which `read_panel` picks columns and levels, in the same way."""
    return reduce(lambda inner, add: add(inner), _PANEL[::-1], command)


def _in_flags(message: object, command: click.Command) -> str:
    """Spell the options that a message names as a command takes them: tz="CET" is --tz CET."""
    flags = {
        option.name: option.opts[0 if option.opts[0].startswith("--") else -1]
        for option in command.params
    }

    def flag(match: re.Match[str]) -> str:
        return f"{flags[match[1]]} {match[2] or ''}".strip() if match[1] in flags else match[0]

    return KEYWORD.sub(flag, without_advice(str(message), flags))


def _with_flags_in_messages(command: Command) -> Command:
    """Apply `_in_flags` to the errors and warnings of a command."""

    @wraps(command)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        show, running = warnings.showwarning, click.get_current_context().command

        def translated(message: Warning | str, *rest: Any, **more: Any) -> None:
            show(_in_flags(message, running), *rest, **more)

        warnings.showwarning = translated
        try:
            with caller_options({str(x.name): max(x.opts, key=len) for x in running.params}):
                return command(*args, **kwargs)
        except XthiefError as error:
            raise XthiefError(_in_flags(error, running)) from error
        finally:
            warnings.showwarning = show

    return cast(Command, wrapper)


def open_panel(paths: list[str], *, on_cluster: bool = False, **reading: Any) -> xr.Dataset:
    """Load one market's panel of ordinary size. Open any other in chunks that can stream."""
    large = sum(file.stat().st_size for file in find_files(paths) if is_netcdf(file)) > _BYTES
    panel = read_panel(paths, chunks={"day": _DAYS} if large else None, **reading)
    if "lag" in panel.dims and "errors" in panel:
        days = min(max(_VALUES * panel.sizes["day"] // panel["errors"].size, 1), _DAYS)
        return read_panel(paths, chunks={"day": days}, **reading)
    several = set(panel.dims) - {"expert", "level", "position", "node", "product", "day"}
    return panel.chunk(day=_DAYS) if on_cluster or several or panel.nbytes > _BYTES else panel
