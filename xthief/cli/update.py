"""`xthief update`: add files of prices, forecasts and regressors to a panel."""

from pathlib import Path
from typing import Any

import click

from xthief.cli.reading import market_options
from xthief.exceptions import show
from xthief.operations.panel_file import update_file


def _by_expert(_context: object, _option: object, values: tuple[str, ...]) -> dict[str, list[str]]:
    files: dict[str, list[str]] = {}
    for value in values:
        name, _, file = value.partition("=")
        if not name.strip() or not file:
            raise click.BadParameter(f"give NAME=FILE, as in vendor=a.csv, not {show(value)}.")
        files.setdefault(name.strip(), []).append(file)
    return files


@click.command("update")
@click.argument("path", metavar="PANEL", type=Path)
@click.option("--observed", multiple=True, metavar="FILE", help="Prices. May be repeated.")
@click.option(
    "--forecast",
    "forecasts",
    multiple=True,
    metavar="NAME=FILE",
    callback=_by_expert,
    help="An expert's forecasts. May be repeated.",
)
@click.option("--replace", is_flag=True, help="Overwrite forecasts of days whose price is known.")
@click.option("--drop-day", "drop_days", multiple=True, metavar="DAY", help="Remove a day.")
@click.option("--drop-expert", "drop_experts", multiple=True, metavar="NAME", help="Or an expert.")
@market_options
def command(**options: Any) -> None:
    """Add prices, forecasts and regressors to a netCDF panel, which is created if need be.

    Without files, it only says what is missing for tomorrow.

    \b
    Example:
      xthief update panel.nc --observed prices.csv --forecast vendor=a.csv --exogenous wind.csv
    """  # noqa: D301
    update_file(**options)
