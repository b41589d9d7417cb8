"""Measure the forecasts that can be made before the auction.

    python examples/before_auction.py DATA [--part exaa finland] [--year 2023]

`DATA` holds europe.nc, markets/de_before_auction.csv and markets/fi_live.csv.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr

import xthief

ZONES = ["DE_LU", "NL", "BE", "AT", "DK_1", "CZ", "PL", "FR"]


def exaa(folder: Path, year: str) -> pd.DataFrame:
    """Each zone's hourly MAE from its own load and German weather, with EXAA and without."""
    europe = xr.load_dataset(folder / "europe.nc").sel(zone=ZONES)
    prices, load = xthief.read_prices(europe, "price", "load")
    # The zones' clock has 24 hours on every day.
    weather = xthief.read_series(folder / "markets" / "de_before_auction.csv").tz_localize(None)
    weather = weather.groupby(level=0).mean().reindex(europe.indexes["time"]).interpolate(limit=1)
    early = weather.pop("exaa")

    def scored(forecast: xr.DataArray) -> pd.Series:
        errors = abs(forecast - prices).sel(level=1, day=year)
        mae = errors.mean(["position", "day"]).to_series()[ZONES]
        return pd.concat([mae, pd.Series({"mean": mae.mean()})])

    rows = {"EXAA unchanged": scored(xthief.from_series(early))}
    cases = {
        "without EXAA": {"exogenous": [load, weather]},
        "as a plain regressor": {"exogenous": [load, weather, early]},
        "relative_to": {"exogenous": [load, weather, early], "relative_to": "exaa"},
    }
    for case, options in cases.items():
        start = time.process_time()
        panel = xthief.backtest(prices, "auto", neighbours=True, **options)
        seconds = pd.Series({"processor seconds": time.process_time() - start})
        rows[case] = pd.concat([scored(xthief.adaptive(panel)), seconds])
    return pd.DataFrame(rows).T


def finland(folder: Path, _year: str) -> pd.DataFrame:
    """The hourly MAE from 2025 on, over the hours that a live service has forecast."""
    table = xthief.read_series(folder / "markets" / "fi_live.csv")
    forecasts = {"the live service": table["service"]}
    cases = {
        "from prices alone": {},
        "with the wind": {"exogenous": table[["wind"]]},
        "and relative_to the service": {
            "exogenous": table[["wind", "service"]],
            "relative_to": "service",
        },
    }
    for case, options in cases.items():
        panel = xthief.backtest(table["price"], "auto", country="FI", **options)
        forecasts[case] = xthief.adaptive(panel).thief.to_series()
    errors = pd.DataFrame(forecasts).sub(table["price"], axis=0).loc["2025":].dropna()
    return pd.DataFrame({"MAE": errors.abs().mean(), "hours": len(errors)})


if __name__ == "__main__":
    parts = {"exaa": exaa, "finland": finland}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--year", default="2023", help="the year to score EXAA on")
    given = parser.parse_args()
    warnings.simplefilter("ignore", xthief.XthiefWarning)
    for part in given.part:
        print(parts[part](given.folder, given.year).round(2).to_string(), flush=True)
