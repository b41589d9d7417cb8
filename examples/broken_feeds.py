"""Measure screening: break one expert on every ninth day of a real panel, and see what is found.

python examples/broken_feeds.py PANEL.nc [PANEL.nc ...]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

import xthief

Fault = Callable[[xr.DataArray], xr.DataArray]
FAULTS: dict[str, Fault] = {
    "times 1,000": lambda hours: hours * 1000,
    "times 10": lambda hours: hours * 10,
    "times 4": lambda hours: hours * 4,
    "a tenth": lambda hours: hours / 10,
    "a thousandth": lambda hours: hours / 1000,
    "wrong sign": lambda hours: -hours,
    "all 9999": lambda hours: hours * 0 + 9999,
    "all zero": lambda hours: hours * 0,
    "second half zero": lambda hours: hours.where(hours.position <= 12, 0),
    "constant": lambda hours: hours * 0 + hours.mean("position"),
    "one hour 3,000": lambda hours: hours.where(hours.position != 5, 3000),
    "plus 200": lambda hours: hours + 200,
    "doubled": lambda hours: hours * 2,
    "three hours late": lambda hours: hours.roll(position=3),
    "six hours late": lambda hours: hours.roll(position=6),
}


def evening_spike(hours: xr.DataArray) -> xr.DataArray:
    """Three hours at five times the forecast, which should survive."""
    return hours.where(~hours.position.isin([18, 19, 20]), 5 * hours)


def measure(panel: xr.Dataset) -> pd.DataFrame:
    """The shares found and certain, and `adaptive`'s hourly MAE on those days over a clean one."""
    forecast, place = panel["forecast"], np.arange(panel.sizes["day"])
    expert = np.arange(panel.sizes["expert"])[:, None] == place // 9 % panel.sizes["expert"]
    broken = xr.DataArray(expert & (place % 9 == 0) & (place > 60), forecast[:, 0, 0].coords)
    broken, hours = broken.reset_coords(drop=True), forecast.sel(level=1, drop=True)
    days = broken.any("expert")

    def mae(data: xr.Dataset) -> float:
        errors = xthief.adaptive(data) - panel["observed"]
        return float(abs(errors).sel(level=1, day=days).mean())

    feeds = {name: xthief.aggregate(fault(hours)) for name, fault in FAULTS.items()}
    feeds["yesterday's file"] = forecast.shift(day=1)
    feeds["(a foreseen spike)"] = xthief.aggregate(evening_spike(hours))
    clean, rows = mae(panel), {"(clean)": {"found": len(xthief.check(panel)) / broken.size}}
    for name, feed in feeds.items():
        data = panel.assign(forecast=forecast.where(~broken, feed))
        found = xthief.check(data).set_index(["source", "day"]).index
        rows[name] = {"found": broken.to_series().pipe(lambda x: x[x]).index.isin(found).mean()}
        # An expert as it is has no values on the days that the default leaves out.
        kept = xthief.compare(data, list(panel["expert"].values)).rename(model="expert")
        rows[name]["certain"] = float(kept.isnull().all(["level", "position"]).where(broken).mean())
        if name in FAULTS or name == "yesterday's file":
            rows[name]["MAE ratio"] = mae(data) / clean
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", xthief.XthiefWarning)
    tables = {path: measure(xthief.read_panel(path)) for path in sys.argv[1:]}
    print(pd.concat(tables, axis=1).round(3).to_string())
