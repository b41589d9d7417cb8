"""Measure the chance of negative prices and the battery's plan, on real prices.

    python examples/decisions.py DATA

DATA has markets/fi_live.csv, markets/es_quarters.csv, downloads/entsoe_new_be_2025.csv and
downloads/energy_charts_si_2025.csv. All are read as hours, and forecast by `auto` under `adaptive`.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xthief
from xthief.uncertainty import negative

# The file, how to read it, and the first day to score.
MARKETS: dict[str, tuple[str, dict[str, Any], str]] = {
    "Finland": ("markets/fi_live.csv", {"column": "price", "exogenous": ["wind"]}, "2025-01-01"),
    "Spain": ("markets/es_quarters.csv", {}, "2025-01-01"),
    "Belgium": ("downloads/entsoe_new_be_2025.csv", {}, "2025-03-15"),
    "Slovenia": ("downloads/energy_charts_si_2025.csv", {"column": "Auction"}, "2025-03-15"),
}
BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1]


def chances(forecast: xr.DataArray, samples: xr.DataArray, prices: xr.DataArray) -> pd.DataFrame:
    """For each hour that is scored: three chances of a negative price, and whether it was one."""
    forecast, samples, prices = (
        x.sel(level=1).reset_coords(drop=True) for x in (forecast, samples, prices)
    )
    is_negative = (prices < 0).where(prices.notnull())
    ours = xr.zeros_like(samples.isel(sample=0, drop=True))
    for day in samples.indexes["day"]:
        before = pd.date_range(end=day, periods=negative.DAYS + 1)[:-1]
        arrays = [x.sel(day=day) for x in (samples, forecast)]
        arrays += [x.reindex(day=before) for x in (forecast, prices)]
        ours.loc[{"day": day}] = negative.below_zero(*(x.values[None] for x in arrays))[0]
    columns = {
        "below_zero": ours.where(samples.notnull().all("sample")),
        "draws": (samples < 0).mean("sample"),
        "four weeks": is_negative.rolling(day=28, min_periods=1).mean().shift(day=1),
        "negative": is_negative,
    }
    return xr.Dataset(columns).to_dataframe()[list(columns)].dropna()


def battery(
    forecast: xr.DataArray, samples: xr.DataArray, prices: xr.DataArray, hours: int
) -> dict[str, float]:
    """The plan's profit as a share of perfect foresight, and how its margin was foreseen."""
    days = samples.indexes["day"]
    both = xr.concat([forecast, prices.shift(day=1)], pd.Index(["plan", "yesterday"], name="model"))
    earned = xthief.battery(both.sel(day=days), prices, hours)
    share = 100 * earned["profit"] / earned["perfect"]
    result = xr.Dataset({"combined": forecast.sel(day=days), "samples": samples})
    planned = xthief.battery(result, hours=hours)
    # The prices that came, as the only draw, give the margin that the plan realised.
    actual = result.drop_dims("sample").assign(samples=prices.expand_dims(sample=[0]))
    realised = xthief.battery(actual, hours=hours)["margin_quantiles"].isel(quantile=0, drop=True)
    traded = (planned["margin"] > 0) & prices.sel(level=1).notnull().all("position")
    low, high = planned["margin_quantiles"].sel(quantile=[0.05, 0.95])
    return {
        "plan, %": share.sel(model="plan").item(),
        "yesterday's, %": share.sel(model="yesterday").item(),
        "inside 90%": 100 * ((low <= realised) & (realised <= high)).where(traded).mean().item(),
        "expected": planned["margin"].where(traded).mean().item(),
        "realised": realised.where(traded).mean().item(),
        "loss foreseen, %": 100 * planned["loss_chance"].where(traded).mean().item(),
        "loss, %": 100 * (realised < 0).where(traded).mean().item(),
    }


def main(data: Path) -> None:
    """Print the three tables."""
    hours, plans = {}, {}
    for name, (file, reading, start) in MARKETS.items():
        panel = xthief.backtest(data / file, "auto", resolution="1h", **reading)
        forecast, prices = xthief.adaptive(panel), panel["observed"]
        samples = xthief.sample(forecast, panel, size=364, days=slice(start, None))
        hours[name] = chances(forecast, samples, prices)
        plans |= {(name, n): battery(forecast, samples, prices, n) for n in (1, 2, 4)}
    table = pd.concat(hours, names=["market"])
    brier = table.sub(table["negative"], axis=0).pow(2).groupby("market", sort=False).mean()
    skill = 100 * (1 - brier[["below_zero", "draws"]].div(brier["four weeks"], axis=0))
    skill.loc["mean"] = skill.mean()
    print("Brier score, % below that of the last four weeks", skill.round(1), sep="\n")
    bins = table.groupby(np.digitize(table["below_zero"], BINS[1:-1]))
    print(bins[["below_zero", "negative"]].mean().round(3).assign(hours=bins.size()))
    print(pd.DataFrame(plans).T.round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", xthief.XthiefWarning)
    main(Path(sys.argv[1]))
