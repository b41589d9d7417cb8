"""`xthief study`, and the steps that `demo` and `replicate` share with it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr
from rich import box
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from xthief.cli.reading import open_panel, panel_options, reading_options
from xthief.cli.running import ShownJobs, cluster, cluster_options
from xthief.exceptions import XthiefError
from xthief.io import describe
from xthief.panel import forecast_of, on_days
from xthief.panel.labels import clean_labels
from xthief.report.formats import TextRow, text_rows
from xthief.report.jobs import executor, usual_workers
from xthief.report.results import Study
from xthief.report.study import REPORT, run_study
from xthief.report.verdict import QUICK

FOLDER = click.Path(file_okay=False, path_type=Path)
# Starting the processes takes a second or two, which this many forecasts make up for.
_WORTH_PROCESSES = 100_000
_DAYS = click.IntRange(min=1)


@click.command("study", short_help="Find out which method is best on a panel, and write a report.")
@click.argument("panel", type=click.Path(path_type=Path))
@click.option("-o", "--output", type=FOLDER, required=True, help="The folder for the results.")
@click.option("--start", metavar="DAY", help="The first test day. Earlier days serve as history.")
@click.option("--end", metavar="DAY", help="The last test day.")
@click.option("--window", type=_DAYS, metavar="N", help="Learn from the last N days, not from all.")
@click.option("--gap", type=_DAYS, default=1, metavar="N", help="Errors are known N days later.")
@click.option("--refit", type=_DAYS, default=1, metavar="N", help="Estimate weights every N days.")
@click.option(
    "--screen",
    type=click.Choice(["drop", "warn", "off"]),
    help="What all methods do with broken forecasts.  [default: only adaptive drops them]",
)
@click.option("--quick", is_flag=True, help="Only the verdict, the main table and the intervals.")
@panel_options
@reading_options
@cluster_options
def command(
    panel: Path, output: Path, workers: int | None, scheduler: str | None, **reading: Any
) -> None:
    """Compare all methods on PANEL, and test whether their gains are real.

    PANEL is a netCDF file or a table with forecasts and observations. The folder gets
    report.html, the tables as CSV and LaTeX, the figures as SVG, forecasts.nc and scores.nc.

    \b
    Example:
      xthief study panel.nc -o results --start 2021-01-01 --window 1092
    """  # noqa: D301
    own = ("start", "end", "window", "gap", "refit", "screen", "quick")
    options = {name: reading.pop(name) for name in own}
    data = open_panel([str(panel)], **reading)
    click.echo(describe(data))
    forecast = clean_labels(forecast_of(data), "forecast")
    try:
        on_days(forecast, slice(options["start"], options["end"]))
    except XthiefError as error:
        raise XthiefError(f"Check --start and --end. {error}") from error
    run(
        data,
        output,
        f"Forecast combination on {panel.name}",
        [panel],
        workers,
        scheduler,
        **options,
    )


def run(
    panel: xr.Dataset,
    folder: Path,
    title: str,
    inputs: Sequence[Path] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Study:
    """Run a study, and print its accuracy and verdict."""
    if workers and scheduler:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    if not (workers or scheduler) and forecast_of(panel).size > _WORTH_PROCESSES:
        workers = usual_workers() if usual_workers() > 1 else None
    with cluster(None, scheduler), executor(workers) as pool:
        study, cases = run_study(ShownJobs(pool), panel, folder, title, inputs, **options)
    units = study.scores.attrs.get("units")
    for case in cases:
        heading = ", ".join(filter(None, ["MAE by level", units, case.name, case.period]))
        groups = [[_styled(row) for row in group] for group in text_rows(case.summary)]
        print_table(heading, ["", *case.summary.headings], groups)
        Console().print(Text(case.verdict.headline, "bold"))
    if study.methods.quick:
        click.echo(f"\n{QUICK}")
    click.echo(f"\nReport: {folder / REPORT}")
    return study


def _styled(row: TextRow) -> list[Text]:
    return [Text(row.label), *(Text(cell.text, "bold" * (cell.place == 1)) for cell in row.cells)]


def print_table(
    heading: str, columns: Sequence[str], groups: Sequence[Sequence[Sequence[str | Text]]]
) -> None:
    """Print groups of rows. Labels are not read as markup, and no number is cut to fit."""
    table = Table(
        *columns, box=box.HORIZONTALS, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for column in table.columns[1:]:
        column.justify = "right"
    for group in groups:
        for row in group:
            table.add_row(*(Text(cell) if isinstance(cell, str) else cell for cell in row))
        table.add_section()
    console = Console()
    needed = Measurement.get(console, console.options.update_width(10_000), table).maximum
    click.echo(f"\n{heading}\n")
    Console(width=max(console.width, needed)).print(table, "")
