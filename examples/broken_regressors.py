"""Measure the screening of regressors, and intervals that know them, on real European zones.

python examples/broken_regressors.py europe.nc [findings] [accuracy] [horizons] [scarcity]

The file has hourly `price`, `load`, `solar` and `wind` on (time, zone). The faults are simulated.
Every second zone is used: the others shaped the thresholds.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

import xthief

NAMES = ["load", "solar", "wind"]
# The zones whose forecasts are measured.
FORECAST_ZONES = ["BE", "HU", "IT_NORD", "NO_2", "PL"]
FAULTS: dict[str, Callable[[xr.DataArray], xr.DataArray]] = {
    "a thousandth": lambda x: x / 1000,
    "times 1,000": lambda x: x * 1000,
    "times 10": lambda x: x * 10,
    "all zero": lambda x: x * 0,
    "second half zero": lambda x: x.where(x.position <= 12, 0),
    "all 9999": lambda x: x * 0 + 9999,
    "one hour -999": lambda x: x.where(x.position != 11, -999),
    "yesterday's file": lambda x: x.shift(day=1),
    "stuck": lambda x: x * 0 + x.isel(position=11, drop=True),
    "two hours early": lambda x: x.roll(position=-2),
}


def panels(data: xr.Dataset, zones: list[str]) -> dict[str, xr.Dataset]:
    """For each zone, its hourly prices and the regressors that it has."""
    result = {}
    for zone in zones:
        hours = data.sel(zone=zone).astype(float)
        arrays = {
            k: xthief.from_series(v.to_series(), [1])[0].drop_vars("level")
            for k, v in hours.items()
        }
        names = pd.Index([name for name in NAMES if arrays[name].max() > 0], name="regressor")
        exogenous = xr.concat([arrays[name] for name in names], names)
        result[zone] = xr.Dataset({"observed": arrays["price"], "exogenous": exogenous})
    return result


def every(panel: xr.Dataset, days: int, first: int) -> xr.DataArray:
    """A mask of every so many days."""
    place = xr.DataArray(np.arange(panel.sizes["day"]), {"day": panel["day"].values})
    return (place % days == 0) & (place >= first)


def findings(data: xr.Dataset) -> pd.DataFrame:
    """The share of each fault that is found, and the findings in 1,000 untouched days."""
    counts: dict[tuple[str, str], list[float]] = {}
    for panel in panels(data, list(data["zone"].values[1::2])).values():
        given, clean = panel["exogenous"], xthief.check(panel)
        broken = every(panel, 9, 30) & (given.max("position", skipna=False) > 0)
        for name in given["regressor"].values:
            own = clean["finding"][clean["source"] == name]
            gaps = own.isin(["late", "incomplete"])
            for row, count in {
                "(gaps in 1,000)": gaps.sum(),
                "(others in 1,000)": (~gaps).sum(),
            }.items():
                counts.setdefault((row, name), []).append(1000 * count / panel.sizes["day"])
        for fault, change in FAULTS.items():
            table = xthief.check(panel.assign(exogenous=given.where(~broken, change(given))))
            for name, days in broken.to_pandas().items():
                found = days.index[days].isin(table["day"][table["source"] == name])
                counts.setdefault((fault, name), []).extend(found)
    table = pd.Series({key: np.mean(x) for key, x in counts.items()}).unstack(sort=False)
    pooled = {row: np.concatenate([counts[row, x] for x in NAMES]).mean() for row in table.index}
    return table.assign(all=pooled)


def run(panel: xr.Dataset, **options: int) -> xr.Dataset:
    """The hourly errors of `auto` under `adaptive`, and its 90% intervals' width and coverage."""
    made = xthief.backtest(
        xthief.aggregate(panel["observed"]), "auto", panel.get("exogenous"), **options
    )
    combined = xthief.adaptive(made)
    low, high = xthief.quantiles(combined, made, [0.05, 0.95]).drop_vars("quantile")
    truth = made["observed"]
    inside = ((low <= truth) & (truth <= high)).where((low + truth).notnull())
    scores = xr.Dataset({"MAE": abs(combined - truth), "width": high - low, "coverage": inside})
    return scores.sel(level=1).mean("position").reindex(day=panel["day"].values)


def accuracy(data: xr.Dataset) -> pd.DataFrame:
    """Days with broken load and wind against a run without them, and other days against clean."""
    rows = {}
    for zone, panel in panels(data, FORECAST_ZONES).items():
        given, days = panel["exogenous"], every(panel, 15, 120)
        week = days.shift(day=1, fill_value=False).rolling(day=7, min_periods=1).max() > 0
        later = panel["day"] >= panel["day"][450]
        hit = given["regressor"] != "solar"
        clean, never = (
            run(panel),
            run(panel.sel(regressor=~hit) if not hit.all() else panel[["observed"]]),
        )
        broken, changed = (
            run(panel.assign(exogenous=given.where(~(x & hit), given / 1000)))
            for x in (days, later)
        )
        month = (panel["day"] >= panel["day"][457]) & (panel["day"] < panel["day"][485])
        cases = {
            "broken days / never had them": (broken, never, days),
            "the week after / clean": (broken, clean, week),
            "a new unit, weeks 2 to 5 / never had them": (changed, never, month),
        }
        for case, (ours, other, on) in cases.items():
            ours, other = (x.sel(day=on.values).mean().to_pandas() for x in (ours, other))
            rows[case, zone] = {**(ours / other), "coverage": ours["coverage"]}
    return pd.DataFrame(rows).T.sort_index()


def horizons(data: xr.Dataset) -> pd.DataFrame:
    """The coverage of the 90% interval at each of seven horizons, in the second year."""
    runs = {zone: run(panel, horizon=7) for zone, panel in panels(data, FORECAST_ZONES).items()}
    return pd.DataFrame(
        {k: v["coverage"][..., 365:].mean("day").to_series() for k, v in runs.items()}
    )


def scarcity(data: xr.Dataset) -> pd.DataFrame:
    """Intervals with and without the regressors, in the 2% of hours of highest residual load."""
    rows = {}
    for zone, panel in panels(data, FORECAST_ZONES).items():
        given = panel["exogenous"]
        made = xthief.backtest(xthief.aggregate(panel["observed"]), "auto", given)
        residual = xr.where(given["regressor"] == "load", given, -given).sum("regressor")
        hours = pd.Series(residual.transpose("day", "position").values.ravel())
        limit = hours.rolling(24 * 364).quantile(0.98).shift().to_numpy()[::24]
        scarce = residual > xr.DataArray(limit, dims="day")
        combined, truth = xthief.adaptive(made), panel["observed"][:, 365:]
        for case, known in {"prices": made["observed"], "panel": made}.items():
            fan = xthief.quantiles(combined, known).sel(level=1)
            miss = truth - fan
            above = miss.isel(quantile=-1) > 0
            rows[case, zone] = {
                "above 95%, scarce": float(above.where(scarce).mean()),
                "coverage": float((~above & (miss.isel(quantile=0) >= 0)).mean()),
                "pinball": float((miss * (fan["quantile"] - (miss < 0))).mean()),
            }
    return pd.DataFrame(rows).T.sort_index()


if __name__ == "__main__":
    warnings.simplefilter("ignore", xthief.XthiefWarning)
    measures = {measure.__name__: measure for measure in (findings, accuracy, horizons, scarcity)}
    for name in sys.argv[2:] or measures:
        print(measures[name](xr.load_dataset(sys.argv[1])).round(3).to_string(), flush=True)
