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
    https://huggingface.co/datasets/lipiecki/thief (CC BY-ND 4.0). Reading them needs the extra
    "replicate", and has been tested only on simulated files.

    Each market gets the files of xthief study, for 2021 to 2024 and with the in-sample errors, and
    published.csv with our MAE and RMSE beside the paper's. As in the paper, no forecast is left
    out, and the tables' tests take the days as independent.

    \b
    Example:
      xthief replicate base-forecasts --market epex
    """  # noqa: D301
    with study_workers(workers, scheduler) as count:
        xthief.replicate(folder, output, market=market, workers=count)
