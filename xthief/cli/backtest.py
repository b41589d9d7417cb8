"""`xthief backtest`: from prices to a panel of base forecasts."""

from pathlib import Path
from typing import Any

import click

from xthief.cli.reading import fitting_options, market_options, relative_option, split_names
from xthief.cli.running import cluster, cluster_options
from xthief.experts.choices import BUILT_IN
from xthief.operations.panel_file import backtest_file


@click.command("backtest")
@click.argument("paths", nargs=-1, required=True, metavar="PRICES...")
@click.option("-o", "--output", type=Path, help="The panel to write, as netCDF.")
@click.option(
    "--into", type=Path, metavar="PANEL", help="Instead, add to this panel what it lacks."
)
@click.option(
    "--experts",
    "--expert",
    multiple=True,
    default=["ARX"],
    show_default=True,
    metavar="NAMES",
    callback=split_names,
    help=f"auto (recommended), {', '.join(BUILT_IN)} or MODULE:FUNCTION, separated by commas.",
)
@click.option("--horizon", type=click.IntRange(min=1), help="Forecast 1 to this many days ahead.")
@click.option("--window", default=1092, show_default=True, help="Days to learn from (not auto).")
@click.option(
    "--refit", type=int, help="Cycles between fits (not auto).  [default: 7 days, else 1]"
)
@click.option("--min-periods", type=int, help="Complete days before the first forecast.")
@click.option("--in-sample", is_flag=True, help="Also store each fit's in-sample errors.")
@click.option("--start", metavar="DAY", help="The first day to forecast.")
@click.option("--end", metavar="DAY", help="The last day to forecast.")
@market_options
@fitting_options
@relative_option
@cluster_options
def command(
    output: Path | None,
    into: Path | None,
    start: str | None,
    end: str | None,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Make rolling base forecasts from prices, up to tomorrow.

    PRICES are tables, or a netCDF file from `xthief convert`.

    \b
    Examples:
      xthief backtest prices.csv --column price --exogenous load --experts auto -o panel.nc
      xthief backtest prices.csv --column price --exogenous load --experts auto --into panel.nc
    """  # noqa: D301
    if (path := output or into) is None or (output and into):
        raise click.UsageError("Give either -o for a new panel, or --into to add to one.")
    days = slice(start, end) if start or end else None
    with cluster(workers, scheduler):
        backtest_file(output=path, extend=bool(into), days=days, **options)
