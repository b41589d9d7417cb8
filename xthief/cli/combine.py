"""`xthief combine`: from a panel to one coherent forecast."""

from pathlib import Path
from typing import Any, get_args

import click
import xarray as xr

import xthief
from xthief.cli.reading import group_option, open_panel, panel_options, reading_options
from xthief.cli.running import cluster, cluster_options, parse_quantiles
from xthief.combination.estimators import STRUCTURE_NAMES
from xthief.combination.zones import parse_zones
from xthief.covariance.shrinkage import SHRINKAGE
from xthief.exceptions import XthiefError, show
from xthief.findings import Finding, report
from xthief.io import check_output, describe, read_values, save
from xthief.panel import forecast_of, on_days
from xthief.panel.calendar import days_with, select_days
from xthief.panel.checking import horizons_of
from xthief.panel.settings import Screen, gap_of
from xthief.progress import compute
from xthief.uncertainty.intervals import quantile_columns, span_behind

_LEARNING = ("window", "gap", "min_periods", "halflife", "refit", "aggregation", "screen")
_SPELLING = ("tz", "date_order", "decimal", "encoding", "duplicates", "stamps", "period_column")
_ESTIMATOR = ("structure", "shrink", "form")


def span(text: str) -> int | str:
    """A number of cycles, or a time such as 90D, which the call checks."""
    return int(text) if text.lstrip("-").isdecimal() else text


@click.command("combine")
@click.argument("paths", nargs=-1, required=True, metavar="PANEL...")
@click.option(
    "-o", "--output", required=True, type=Path, help="A .nc, .csv, .xlsx or .parquet file."
)
@click.option("--method", metavar="LABEL", help='A method by its label: adaptive, "sa+shr", ...')
@click.option(
    "--structure",
    metavar="NAME",
    help=f"One of {', '.join(dict.fromkeys(STRUCTURE_NAMES.values()))}.  [default: by_expert]",
)
@click.option(
    "--shrink",
    metavar="NAME",
    help=f"One of {', '.join(SHRINKAGE)}, or sam for none.  [default: linear]",
)
@click.option(
    "--form", type=click.Choice(["structural", "projection"]), help="Both give one result."
)
@click.option(
    "--window",
    type=span,
    metavar="N",
    help="Cycles to learn from, or 90D.  [default: all]",
)
@click.option(
    "--gap", type=int, help="A day uses errors this many days old or older.  [default: 1]"
)
@click.option("--min-periods", type=int, help="Errors before a forecast counts.  [default: 10]")
@click.option("--halflife", type=float, help="Halve an error's weight every this many days.")
@click.option("--refit", type=int, help="Days between estimates of the weights.  [default: 1]")
@click.option(
    "--screen",
    type=click.Choice(get_args(Screen)),
    help="What to do with broken forecasts.  [default: drop for adaptive, else certain]",
)
@click.option("--start", metavar="DAY", help="The first day of the result.")
@click.option("--end", metavar="DAY", help="The last day of the result.")
@click.option(
    "--quantiles", metavar="LIST", callback=parse_quantiles, help="Add these, as 0.05,0.5,0.95."
)
@click.option("--lower", type=float, help="The floor of each period.")
@click.option("--upper", type=float, help="The cap of each period.")
@click.option(
    "--fixed",
    type=Path,
    help="Values to keep: a table (day, level, position, value), (day, product, price), or netCDF.",
)
@click.option(
    "--zones", multiple=True, metavar="SE=SE1+SE2", help="Zones that add up. May be repeated."
)
@group_option
@panel_options
@reading_options
@cluster_options
def command(
    paths: tuple[str, ...],
    output: Path,
    method: str | None,
    start: str | None,
    end: str | None,
    quantiles: list[float] | None,
    lower: float | None,
    upper: float | None,
    fixed: Path | None,
    zones: tuple[str, ...],
    groups: list[list[str]] | None,
    workers: int | None,
    scheduler: str | None,
    **given: Any,
) -> None:
    """Pool the experts of a panel (netCDF or a table) into one coherent forecast.

    \b
    Examples:
      xthief combine panel.nc -o out.nc --structure by_expert --shrink linear --window 1092
      xthief combine forecasts.csv -o out.csv --method adaptive --quantiles 0.05,0.5,0.95
    """  # noqa: D301
    check_output(output, [*paths, *filter(None, [fixed])])
    options = {name: value for name in _LEARNING if (value := given.pop(name)) is not None}
    chosen = {name: value for name in _ESTIMATOR if (value := given.pop(name)) is not None}
    if method and chosen:
        raise click.UsageError(f"--method already says what --{next(iter(chosen))} would.")
    if groups and (method or quantiles):
        raise click.UsageError("--group goes with neither --method nor --quantiles.")
    chosen |= {"groups": groups} if groups else {}
    aggregation = options.get("aggregation")
    panel = open_panel(
        list(paths), on_cluster=bool(workers or scheduler), aggregation=aggregation, **given
    )
    click.echo(describe(panel))
    bounds = None if lower is None and upper is None else (lower, upper)
    options |= {"bounds": bounds, "zones": parse_zones(zones, panel.indexes.get("zone", ()))}
    if fixed:
        findings: list[Finding] = []
        reading = {name: given[name] for name in _SPELLING}
        options["fixed"] = read_values(fixed, forecast_of(panel), findings=findings, **reading)
        report(findings)
    with panel, cluster(workers, scheduler):
        result = _combine(panel, method, chosen | options, slice(start, end), quantiles)
        result = compute(result, "Combining") if result["combined"].chunks else result
    if (solved := days_with(result["combined"].notnull())).empty:
        raise XthiefError(
            "No day can be computed: there are too few errors, or the forecasts that have errors "
            "behind them never determine every period. Check observed, window= and min_periods=."
        )
    as_table = quantiles and output.suffix.lower() != ".nc"
    save(quantile_columns(result) if as_table else result, output)
    click.echo(f"Wrote {output}: {len(solved)} days from {show(solved[0])} to {show(solved[-1])}.")


def _combine(
    panel: xr.Dataset,
    method: str | None,
    options: dict[str, Any],
    days: slice,
    quantiles: list[float] | None,
) -> xr.Dataset:
    """`combine` or the method of `compare`, and `quantiles` around it, as a program would."""
    needed, wanted = days, select_days(panel.indexes["day"], days)
    if quantiles:
        if "observed" not in panel:
            raise XthiefError("--quantiles needs the variable observed, to learn from past errors.")
        # Intervals learn from the result's own past.
        gap = max(gap_of(panel, options.get("gap")), *horizons_of(forecast_of(panel)))
        needed = span_behind(panel.indexes["day"], wanted, gap, regressors="exogenous" in panel)
    if method is None:
        combined = xthief.combine(panel, days=needed, **options)
    else:
        combined = xthief.compare(panel, [method], days=needed, **options)
        combined = combined.squeeze("model", drop=True).assign_attrs(method=method)
    result = on_days(xr.Dataset({"combined": combined}, attrs=combined.attrs), days)
    if quantiles:
        same = {k: options[k] for k in ("gap", "bounds", "fixed", "zones") if k in options}
        result["quantiles"] = xthief.quantiles(combined, panel, quantiles, days=days, **same)
    return result
