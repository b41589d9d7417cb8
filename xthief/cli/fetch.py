"""`xthief fetch`: from the names of bidding zones to a panel of prices and regressors."""

from typing import Any, get_args

import click

from xthief.operations.fetched import fetch_file
from xthief.sources.fetching import Service


@click.command("fetch", short_help="Download the prices and regressors of bidding zones.")
@click.argument("zones", nargs=-1, required=True, metavar="ZONE...")
@click.option("-o", "--output", required=True, metavar="FILE", help="The panel, a .nc file.")
@click.option("--start", help="The first day, month or year.  [default: three years back]")
@click.option("--end", help="The last day, month or year.  [default: tomorrow]")
@click.option(
    "--source",
    type=click.Choice(get_args(Service), case_sensitive=False),
    help="The service for prices.  [default: entsoe if ENTSOE_API_KEY is set]",
)
def command(**options: Any) -> None:
    """Download day-ahead prices, and forecasts of load, wind, solar and the weather.

    ENTSO-E also gives EXAA's earlier prices. A second run asks only for what the file lacks.

    \b
    Example:
      xthief fetch NL BE --start 2023 -o data.nc
    """  # noqa: D301
    fetch_file(**options)
