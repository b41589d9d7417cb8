"""`xthief convert`: from tables to a panel, and from a panel or a result to a table."""

from typing import Any

import click

from xthief.cli.reading import cycle_option, panel_options, reading_options
from xthief.io import check_output, describe, read_panel, save


@click.command("convert")
@click.argument("files", nargs=-1, required=True)
@click.option(
    "-o", "--output", required=True, metavar="FILE", help="A .nc, .csv, .xlsx or .parquet file."
)
@click.option("--column", metavar="NAME", help="Take this column alone, as the observations.")
@cycle_option
@panel_options
@reading_options
def command(files: tuple[str, ...], output: str, column: str | None, **reading: Any) -> None:
    """Turn tables of prices and forecasts into a panel, or a netCDF file into a table.

    A table may be wide (time, observed, a column for each expert), long (day, expert, level,
    position, value), a Nixtla frame, or the download of an exchange or a data platform.

    \b
    Examples:
      xthief convert forecasts.csv -o panel.nc --tz Europe/Berlin
      xthief convert omie/ -o prices.nc --column Spain --resolution 15min
      xthief convert combined.nc -o combined.csv
    """  # noqa: D301
    if column is not None:
        if reading["observed"] or reading["experts"]:
            raise click.UsageError("--column takes one series. Leave out --observed and --expert.")
        reading |= {"observed": column, "experts": []}
    check_output(output, files)
    data = read_panel(files, **reading)
    click.echo(describe(data))
    save(data, output)
    click.echo(f"Wrote {output}")
