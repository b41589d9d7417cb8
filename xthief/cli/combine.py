"""`xthief combine`: from a panel to one coherent forecast."""

import warnings
from pathlib import Path
from typing import Any

import click
import xarray as xr

import xthief
from xthief.cli.reading import open_panel, panel_options, reading_options
from xthief.cli.running import cluster, cluster_options, compute, solver_progress
from xthief.combination.diagnosis import lost_days
from xthief.combination.estimators import SHRINK_NAMES, STRUCTURE_NAMES
from xthief.exceptions import LostDaysWarning, XthiefError, show, warn
from xthief.io import ReadOptions, check_output, describe, read_values, save
from xthief.panel import forecast_of, on_days
from xthief.uncertainty.intervals import days_behind

_LEARNING = ("window", "gap", "min_periods", "halflife", "refit", "aggregation", "screen")
_SPELLING = ("tz", "date_order", "decimal", "encoding", "duplicates", "stamps", "period_column")
_ESTIMATOR = ("structure", "shrink", "form")


def _zones(_context: click.Context, _option: click.Option, specs: tuple[str, ...]) -> Any:
    zones: dict[str, dict[str, float]] = {}
    for spec in specs:
        total, _, parts = (text.strip() for text in spec.partition("="))
        terms = [part.rpartition("*") for part in parts.replace(",", "+").split("+")]
        try:
            weights = {name.strip(): float(weight or 1) for weight, _, name in terms}
        except ValueError:
            weights = {}
        if "" in weights or len(weights) < len(terms) or total in zones:
            raise click.BadParameter(f"Write {spec} as SE=SE1+SE2, or as SE=0.4*SE1+0.6*SE2.")
        zones[total] = weights
    return zones or None


def _quantiles(_context: click.Context, _option: click.Option, text: str | None) -> Any:
    try:
        return text and [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("Write them as 0.05,0.5,0.95.") from None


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
    help=f"One of {', '.join(dict.fromkeys(SHRINK_NAMES.values()))}.  [default: linear]",
)
@click.option(
    "--form", type=click.Choice(["structural", "projection"]), help="Both give one result."
)
@click.option("--window", type=int, help="Days of errors to learn from.  [default: all]")
@click.option(
    "--gap", type=int, help="A day uses errors this many days old or older.  [default: 1]"
)
@click.option("--min-periods", type=int, help="Errors before a forecast counts.  [default: 10]")
@click.option("--halflife", type=float, help="Halve an error's weight every this many days.")
@click.option("--refit", type=int, help="Days between estimates of the weights.  [default: 1]")
@click.option(
    "--screen",
    type=click.Choice(["drop", "warn", "off"]),
    help="What to do with broken forecasts.  [default: drop for adaptive, else warn]",
)
@click.option("--start", metavar="DAY", help="The first day of the result.")
@click.option("--end", metavar="DAY", help="The last day of the result.")
@click.option(
    "--quantiles", metavar="LIST", callback=_quantiles, help="Add these, as 0.05,0.5,0.95."
)
@click.option("--lower", type=float, help="The floor of each period.")
@click.option("--upper", type=float, help="The cap of each period.")
@click.option(
    "--fixed", type=Path, help="Values to keep: a table (day, level, position, value) or netCDF."
)
@click.option(
    "--zones",
    multiple=True,
    metavar="SE=SE1+SE2",
    callback=_zones,
    help="Zones that add up. May be repeated.",
)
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
    zones: Any,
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
    aggregation = options.get("aggregation")
    panel = open_panel(
        list(paths), on_cluster=bool(workers or scheduler), aggregation=aggregation, **given
    )
    click.echo(describe(panel))
    bounds = None if lower is None and upper is None else (lower, upper)
    options |= {"bounds": bounds, "zones": zones}
    if fixed:
        reading = ReadOptions(**{name: given[name] for name in _SPELLING})
        options["fixed"] = read_values(fixed, forecast_of(panel), reading)
    days = slice(start, end)
    if quantiles and "observed" not in panel:
        raise XthiefError("--quantiles needs the variable observed, to learn from past errors.")

    on_days(panel, days)
    with panel, cluster(workers, scheduler), warnings.catch_warnings():
        # `_save` names the lost days of all chunks together.
        warnings.simplefilter("ignore", LostDaysWarning)
        with solver_progress():
            result = _combine(panel, method, chosen | options, days, quantiles)
        result = compute(result, "Combining") if result["combined"].chunks else result
    _save(result, output)


def _combine(
    panel: xr.Dataset,
    method: str | None,
    options: dict[str, Any],
    days: slice,
    quantiles: list[float] | None,
) -> xr.Dataset:
    # Intervals learn from the result's own past.
    needed = days_behind(panel, days, options.get("gap", 1)) if quantiles else days
    if method is None:
        combined = xthief.combine(panel, days=needed, **options)
    else:
        combined = xthief.compare(panel, [method], days=needed, **options)
        combined = combined.squeeze("method", drop=True).assign_attrs(method=method)
    result = on_days(xr.Dataset({"combined": combined}, attrs=combined.attrs), days)
    if quantiles:
        same = {k: options[k] for k in ("gap", "bounds", "fixed", "zones") if k in options}
        result["quantiles"] = xthief.quantiles(
            combined, panel["observed"], quantiles, days=days, **same
        )
    return result


def _save(result: xr.Dataset, output: Path) -> None:
    combined = result["combined"]
    solved = combined.notnull().any({"node", "level", "position", "horizon"} & set(combined.dims))
    has = solved.any(set(solved.dims) - {"day"})
    if not has.any():
        raise XthiefError(
            "No day can be computed: there are too few errors, or the forecasts that have errors "
            "behind them never determine every period. Check observed, --window and --min-periods."
        )
    # Days before a series' first result are its warm-up, unless that series never begins.
    lost = ~solved & ((solved.cumsum("day") > 0) | (has & ~solved.any("day")))
    if (lost := lost.any(set(lost.dims) - {"day"})).any():
        warn(lost_days(result.indexes["day"][lost.values]))
    if "quantiles" in result and output.suffix.lower() != ".nc":
        # A table keeps one row for each block, with a column for each quantile.
        columns = result["quantiles"].to_dataset("quantile").items()
        result = result.drop_dims("quantile").assign({f"q{q}": array for q, array in columns})
    save(result, output)
    first, last = result.indexes["day"][has.values][[0, -1]]
    click.echo(f"Wrote {output}: {int(has.sum())} days from {show(first)} to {show(last)}.")
