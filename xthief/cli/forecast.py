"""`xthief forecast`: from a panel, or from prices, to tomorrow's files."""

from typing import Any

import click

from xthief.cli.reading import (
    fitting_options,
    group_option,
    market_options,
    relative_option,
    split_names,
    table_options,
)
from xthief.cli.running import FOLDER, parse_quantiles, respell
from xthief.io.panels import setting
from xthief.operations.publishing import Publication, publish
from xthief.operations.wording import sentences

FINDINGS_STATUS = 3


@click.command("forecast", short_help="Publish tomorrow's forecast, from a panel or from prices.")
@click.argument("paths", nargs=-1, required=True, metavar="SOURCE...")
@click.option("-o", "--output", type=FOLDER, required=True, help="The folder to publish to.")
@click.option("--day", help='As 2025-03-30, or "tomorrow".  [default: the next one]')
@click.option("--horizon", type=click.IntRange(min=1), metavar="N", help="Forecast N days ahead.")
@click.option(
    "--periods",
    type=click.IntRange(min=1),
    metavar="N",
    help="Forecast at least the next N months, weeks or days.  [default: to the cycle's end]",
)
@group_option
@click.option(
    "--quantiles",
    metavar="LIST",
    default="0.05,0.25,0.5,0.75,0.95",
    show_default=True,
    callback=parse_quantiles,
)
@click.option("--samples", type=click.IntRange(min=1), metavar="N", help="Write N joint draws.")
@click.option("--battery", type=float, metavar="HOURS", help="Plan a battery of so many hours.")
@click.option("--window", default=1092, show_default=True, help="Days of errors to learn from.")
@click.option("--lower", type=float, help="The floor of each period.")
@click.option("--upper", type=float, help="The cap of each period.")
@click.option("--replace", is_flag=True, help="Allow new numbers after the prices are known.")
@click.option("--zones", multiple=True, metavar="NAME=A-B", help="Add a spread. May be repeated.")
@click.option(
    "--experts",
    "--expert",
    multiple=True,
    metavar="NAMES",
    callback=split_names,
    help="The models to fit to prices, or the experts to take from a panel.  [default: auto, all]",
)
@click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Processes for the zones.")
@table_options
@market_options
@fitting_options
@relative_option
def command(
    paths: tuple[str, ...],
    lower: float | None,
    upper: float | None,
    title: str | None,
    **options: Any,
) -> None:
    """Forecast the next day with adaptive and intervals, and publish it.

    SOURCE is a panel of forecasts, or prices, to which the experts are fitted first, or bidding
    zones, whose data is fetched. The folder gets DAY.csv, DAY.html, latest.json and the record
    published.nc.

    The exit status is 0 if all is well, 3 if it published despite findings about the day's inputs,
    and 1 if it could not publish.

    \b
    Examples:
      xthief forecast NL -o out
      xthief forecast prices.csv --column price --exogenous load -o out
      xthief forecast sales.csv --aggregation sum --periods 18 --group State -o out
      xthief forecast panel.nc -o out --day tomorrow
    """  # noqa: D301
    bounds = None if lower is None and upper is None else (lower, upper)
    options["workers"] = options["workers"] or "auto"
    published = publish(paths, bounds=bounds, title=title or "Forecast", **options)
    report(published)
    if len(published.findings):
        click.get_current_context().exit(FINDINGS_STATUS)


def report(published: Publication) -> None:
    """Print the findings, the products and where the files are."""
    day, cycle = published.forecast.indexes["day"][0], setting(published.forecast, "cycle")
    for finding in sentences(published.findings, day, cycle or "day"):
        click.echo(f"Finding: {respell(finding, command)}", err=True)
    click.echo(published.summary)
    again = "" if published.new else " The record already held this forecast."
    click.echo(f"Wrote {published.page} and {published.page.with_suffix('.csv')}.{again}")
