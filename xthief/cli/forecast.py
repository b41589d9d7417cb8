"""`xthief forecast`: from a panel, or from prices, to tomorrow's files."""

import warnings
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xthief.cli.reading import open_panel, panel_options, reading_options
from xthief.cli.running import compute, solver_progress
from xthief.exceptions import XthiefError
from xthief.io import describe
from xthief.operations.delivery import DAY, delivery_day
from xthief.operations.page import finding_lines
from xthief.operations.publishing import RECORD, Publication, publish
from xthief.report.folders import output_folder

FINDINGS_STATUS = 3
_EXPERTS: Any = "auto"
_PANEL_ONLY = ("observed", "experts", "levels", "aggregation")


def _probabilities(_context: click.Context, _option: click.Option, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("Write them as 0.05,0.5,0.95.") from None


@click.command("forecast", short_help="Publish tomorrow's forecast, from a panel or from prices.")
@click.argument("paths", nargs=-1, required=True, metavar="SOURCE...")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="The folder to publish to.",
)
@click.option(
    "--day", metavar="DAY", help='As 2025-03-30, or "tomorrow".  [default: after the last price]'
)
@click.option("--horizon", type=click.IntRange(min=1), metavar="N", help="Forecast N days ahead.")
@click.option(
    "--quantiles",
    metavar="LIST",
    default="0.05,0.25,0.5,0.75,0.95",
    show_default=True,
    callback=_probabilities,
)
@click.option("--window", default=1092, show_default=True, help="Days of errors to learn from.")
@click.option("--lower", type=float, help="The floor of each period.")
@click.option("--upper", type=float, help="The cap of each period.")
@click.option("--replace", is_flag=True, help="Allow new numbers for a day that is published.")
@click.option(
    "--column", multiple=True, metavar="NAME", help="The prices to forecast. Several are zones."
)
@click.option(
    "--exogenous",
    multiple=True,
    metavar="NAME|FILE",
    help="With prices: a column, or a file of columns, that is known ahead. May be repeated.",
)
@panel_options
@reading_options
def command(
    paths: tuple[str, ...],
    output: Path,
    lower: float | None,
    upper: float | None,
    column: tuple[str, ...],
    exogenous: tuple[str, ...],
    **given: Any,
) -> None:
    """Forecast the next day with adaptive and intervals, and publish it.

    SOURCE is a panel of forecasts, or a download of prices, for which the "auto" experts are
    fitted first. The folder gets DAY.csv, DAY.html and the record published.nc.

    The exit status is 0 if all is well, 3 if it published despite findings about the day's inputs,
    and 1 if it could not publish.

    \b
    Examples:
      xthief forecast prices.csv -o out
      xthief forecast panel.nc -o out --day tomorrow
    """  # noqa: D301
    options = {x: given.pop(x) for x in ("day", "horizon", "quantiles", "window", "replace")}
    inputs = [*paths, *(name for name in exogenous if Path(name).exists())]
    bounds = None if lower is None and upper is None else (lower, upper)
    with output_folder(output, [RECORD], inputs):
        panel, refusal = (None, None) if column or exogenous else _read_panel(paths, given)
        if panel is None:
            panel = _from_prices(paths, column, exogenous, given, options, refusal)
        with solver_progress():
            published = publish(panel, output, bounds=bounds, inputs=inputs, **options)
    report(published)
    if len(published.findings):
        click.get_current_context().exit(FINDINGS_STATUS)


def _read_panel(
    paths: tuple[str, ...], reading: dict[str, Any]
) -> tuple[xr.Dataset | None, XthiefError | None]:
    """The source as a panel of forecasts and prices, or why it is none."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            panel = open_panel(list(paths), **reading)
    except XthiefError as error:
        if reading["observed"] or reading["experts"]:
            raise
        return None, error
    # A download may have an empty column beside its prices.
    if not {"forecast", "observed"} <= set(panel) or panel["forecast"].isnull().all():
        return None, None
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    click.echo(describe(panel))
    return panel, None


def _from_prices(
    paths: tuple[str, ...],
    column: tuple[str, ...],
    exogenous: tuple[str, ...],
    given: dict[str, Any],
    options: dict[str, Any],
    refusal: XthiefError | None,
) -> xr.Dataset:
    """Fit the "auto" experts, up to the day to forecast."""
    from xthief.cli.backtest import read_inputs
    from xthief.experts.backtest import lazy_backtest

    if given["observed"] or given["experts"]:
        raise XthiefError("--observed and --expert are for a panel. For prices, use --column.")
    reading = {name: value for name, value in given.items() if name not in _PANEL_ONLY}
    try:
        observed, known = read_inputs(paths, column, exogenous, given["aggregation"], reading)
    except XthiefError as error:
        if refusal is None or str(refusal) == str(error):
            raise
        raise XthiefError(f"Read as prices: {error}\nRead as forecasts: {refusal}") from error
    day, horizon = delivery_day(observed, options["day"]), options["horizon"]
    if day > (latest := delivery_day(observed, None)):
        raise XthiefError(
            f"The last price is of {latest - DAY:%Y-%m-%d}, and a forecast for {day:%Y-%m-%d} "
            "needs those of the day before. Download the prices again."
        )
    days = slice(None, day + ((horizon or 1) - 1) * DAY)
    panel = lazy_backtest(
        observed, _EXPERTS, known, horizon=horizon, days=days, levels=given["levels"], tomorrow=True
    )
    return compute(panel, "Fitting the experts")


def report(published: Publication) -> None:
    """Print the findings, the products and where the files are."""
    day = published.forecast.indexes["day"][0]
    for line in finding_lines(published.findings, day):
        click.echo(f"Finding: {line}", err=True)
    click.echo(published.summary)
    again = "" if published.new else " The record already held this forecast."
    click.echo(f"Wrote {published.page} and {published.page.with_suffix('.csv')}.{again}")
