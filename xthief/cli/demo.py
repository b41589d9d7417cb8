"""`xthief demo`."""

from pathlib import Path

import click

import xthief
from xthief.cli.running import FOLDER

_HISTORY, _TEST = 365, 182


@click.command("demo", short_help="See it work on a simulated market.")
@click.option(
    "-o",
    "--output",
    type=FOLDER,
    default="xthief-demo",
    show_default=True,
    help="The folder for the report and the morning page.",
)
def command(output: Path) -> None:
    """Combine four experts on a simulated market, and write a report and a morning page."""
    panel = xthief.simulate(days=_HISTORY + _TEST)
    click.echo(
        "The data is simulated: 18 months of hourly prices, and four experts' forecasts of\n"
        "their hours, blocks and baseload. Every method is tested on the last six months."
    )
    days = panel.indexes["day"]
    title, start = "Forecast combination on simulated data", str(days[_HISTORY].date())
    xthief.study(panel, output, title=title, start=start, workers="auto")
    known = panel.assign(observed=panel["observed"].where(panel["day"] < days[-1]))
    morning = xthief.publish(known, output, replace=True, title="Simulated forecast")
    click.echo(f"Morning page: {morning.page}")
    click.echo("On your own data: xthief study PANEL -o DIR, and xthief forecast SOURCE -o DIR")
