"""`xthief replicate`."""

from pathlib import Path

import click

import xthief
from xthief.cli.running import FOLDER, cluster_options, study_workers
from xthief.studies.replicate import MARKETS


@click.command("replicate", short_help="Run the study on the paper's own forecasts.")
@click.argument(
    "folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path)
)
@click.option(
    "-o",
    "--output",
    type=FOLDER,
    default="xthief-replication",
    show_default=True,
    help="The folder for the results, with one inside for each market.",
)
@click.option(
    "--market",
    type=click.Choice(list(MARKETS)),
    help="One market only. The default is each one that DIR has files of.",
)
@cluster_options
def command(
    folder: Path, output: Path, market: str | None, workers: int | None, scheduler: str | None
) -> None:
    """Run the study on the forecasts of "Thick as THieFs", beside its published figures.

    DIR holds the files {arx,narx,xgb,mitra}-{epex,omie}.jld2, which you download from
    https://huggingface.co/datasets/lipiecki/thief (CC BY-ND 4.0).

    \b
    Example:
      xthief replicate base-forecasts --market epex
    """  # noqa: D301
    with study_workers(workers, scheduler) as count:
        xthief.replicate(folder, output, market=market, workers=count)
