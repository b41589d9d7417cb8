"""`xthief study`."""

from pathlib import Path
from typing import Any, get_args

import click

import xthief
from xthief.cli.combine import span
from xthief.cli.reading import open_panel, panel_options, reading_options
from xthief.cli.running import FOLDER, cluster_options, study_workers
from xthief.io import describe
from xthief.panel.settings import Screen

_DAYS = click.IntRange(min=1)


@click.command("study", short_help="Find out which method is best on a panel, and write a report.")
@click.argument("panel", type=click.Path(path_type=Path))
@click.option("-o", "--output", type=FOLDER, required=True, help="The folder for the results.")
@click.option(
    "--start", metavar="DAY", help="The first test day, or its year. Earlier days serve as history."
)
@click.option("--end", metavar="DAY", help="The last test day, or its year.")
@click.option(
    "--window",
    type=span,
    metavar="N",
    help="Learn from the last N cycles, or a time such as 90D.  "
    "[default: all, but 1092 days for adaptive and +correct]",
)
@click.option("--gap", type=_DAYS, metavar="N", help="Errors are known N days later.")
@click.option(
    "--refit",
    type=_DAYS,
    default=1,
    metavar="N",
    help="Estimate the weights every N days, which is faster. adaptive stays daily.",
)
@click.option(
    "--screen",
    type=click.Choice(get_args(Screen)),
    help="What all methods do with broken forecasts.  [default: drop for adaptive, else certain]",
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
    report.html, the tables as CSV and LaTeX (for booktabs and graphicx), the figures as SVG,
    forecasts.nc and scores.nc. help(xthief.study) in Python lists what each holds.

    Each zone and horizon gets its own verdict. All methods are scored on the same days, and the
    report names those that had to be left out. Without --workers or --scheduler, a large panel
    takes a process for each core, up to four.

    \b
    Example:
      xthief study panel.nc -o results --start 2021-01-01 --window 1092
    """  # noqa: D301
    own = ("start", "end", "window", "gap", "refit", "screen", "quick")
    options = {name: reading.pop(name) for name in own}
    data = open_panel([str(panel)], **reading)
    click.echo(describe(data))
    title = f"Forecast combination on {panel.name}"
    with study_workers(workers, scheduler) as count:
        xthief.study(data, output, title=title, inputs=[panel], workers=count, **options)
