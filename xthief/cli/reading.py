"""The options that several commands share, and how they open a panel."""

from collections.abc import Callable
from functools import reduce
from typing import Any, get_args

import click
import xarray as xr

from xthief.cli.running import Command
from xthief.io import read_panel
from xthief.io.files import find_files
from xthief.io.netcdf import is_netcdf
from xthief.panel.clock import Cycle

# Chunks of a year keep the start-up of each task small. In-sample errors are cut to this size.
_DAYS, _VALUES = 366, 2**22
_BYTES = 2**27


def _group(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """A decorator that adds several options. Each is None or empty unless it is given."""
    return lambda command: reduce(lambda inner, add: add(inner), options[::-1], command)


def _levels(_context: object, _option: object, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(level) for level in text.split(",")]
    except ValueError:
        raise click.BadParameter("give block lengths with commas, as in 24,4,1.") from None


def _countries(_context: object, _option: object, texts: tuple[str, ...]) -> Any:
    codes = dict(text.rpartition("=")[::2] for text in texts)
    if "" in codes and len(texts) > 1:
        raise click.BadParameter(
            "give one code for all zones, or name the zone in each, as in north=DE."
        )
    return codes.get("", codes) or None


def _leads(_context: object, _option: object, texts: tuple[str, ...]) -> dict[str, int | None]:
    pairs = [text.rpartition("=")[::2] for text in texts]
    try:
        return {k: None if v.lower() == "always" else int(v) for k, v in pairs}
    except ValueError:
        raise click.BadParameter("write it as wind=1 or holiday=always.") from None


def split_names(_context: object, _option: object, texts: tuple[str, ...]) -> list[str] | None:
    """The callback of an option that may be repeated, or take names with commas between them."""
    return [name.strip() for text in texts for name in text.split(",")] or None


group_option = click.option(
    "--group",
    "groups",
    multiple=True,
    metavar="KEYS",
    callback=lambda _context, _option, texts: [text.split(",") for text in texts] or None,
    help="Add the totals by these keys, as State,Region, and the grand total. May be repeated.",
)
reading_options = _group(
    click.option("--tz", metavar="ZONE", help="The market's time zone, such as Europe/Berlin."),
    click.option(
        "--resolution", metavar="STEP", help="One period length, such as 1h, 15min or 1MS."
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"], case_sensitive=False),
        help="How to read dates such as 03/04/2025.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The code page of a file, such as cp1250."),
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
    click.option("--time-column", metavar="NAME", help="The column of times."),
    click.option("--period-column", metavar="NAME", help="The column that numbers the periods."),
    click.option("--sheet", metavar="NAME", help="The sheet of an Excel workbook."),
)
_aggregation = click.option(
    "--aggregation",
    type=click.Choice(["mean", "sum"]),
    help="Whether blocks are means (prices) or sums (energy).  [default: the file's, or mean; for "
    "days or longer, sum if the name is an amount such as sales]",
)
cycle_option = click.option(
    "--cycle",
    type=click.Choice(get_args(Cycle)),
    help="What the periods add up to.  [default: a day for hours, a week for days, else a year]",
)
table_options = _group(
    click.option("--observed", metavar="NAME", help="The column that holds the observations."),
    click.option("--levels", metavar="K,K", callback=_levels, help="Block lengths, as in 24,4,1."),
)
panel_options = _group(
    click.option(
        "--expert",
        "experts",
        multiple=True,
        metavar="NAME",
        callback=lambda _context, _option, names: names or None,
        help="An expert to take. Repeat it for more.  [default: all]",
    ),
    table_options,
    _aggregation,
)
market_options = _group(
    click.option(
        "--column",
        multiple=True,
        metavar="NAME",
        help="The series to forecast. Repeat it for several zones.",
    ),
    click.option(
        "--exogenous",
        multiple=True,
        metavar="NAME|FILE",
        help="A regressor: a column, a file, a pattern, or FILE:COLUMN. May be repeated.",
    ),
    click.option(
        "--lead",
        multiple=True,
        metavar="NAME=DAYS",
        callback=_leads,
        help='How many days ahead a regressor is known, or "always".  [default: 1]',
    ),
    click.option("--title", help="The market's name, for the page."),
    click.option("--units", help="The unit of the prices, such as EUR/MWh."),
    cycle_option,
    _aggregation,
    reading_options,
)
fitting_options = _group(
    click.option(
        "--neighbours/--no-neighbours",
        default=None,
        help="Let the zones learn from each other.  [default: on in forecast, off in backtest]",
    ),
    click.option(
        "--country",
        multiple=True,
        metavar="[ZONE=]CODE",
        callback=_countries,
        help="Whose holidays apply, such as DE or US-PA.  [default: from the zone's name]",
    ),
)
relative_option = click.option(
    "--relative-to",
    metavar="NAME",
    help="A regressor that is itself a price, such as an earlier auction's.",
)


def open_panel(paths: list[str], *, on_cluster: bool = False, **reading: Any) -> xr.Dataset:
    """Load one market's panel of ordinary size. Open any other in chunks that can stream."""
    large = sum(file.stat().st_size for file in find_files(paths) if is_netcdf(file)) > _BYTES
    panel = read_panel(paths, chunks={"day": _DAYS} if large else None, **reading)
    if "lag" in panel.dims and "errors" in panel:
        days = min(max(_VALUES * panel.sizes["day"] // panel["errors"].size, 1), _DAYS)
        return read_panel(paths, chunks={"day": days}, **reading)
    several = set(panel.dims) - {"expert", "level", "position", "node", "product", "day"}
    return panel.chunk(day=_DAYS) if on_cluster or several or panel.nbytes > _BYTES else panel
