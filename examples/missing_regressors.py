"""Measure what scattered gaps in the regressors cost `auto`, in time and in accuracy.

    python examples/missing_regressors.py europe.nc [--days 400 730]

Dutch prices are forecast from the load, solar and wind of five zones. The gaps are simulated.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xthief

ZONES = ["NL", "DE_LU", "BE", "FR", "DK_1"]
STRONGEST = "DE_LU wind"
SHARE = 0.02


def run(prices: pd.Series, regressors: pd.DataFrame) -> tuple[pd.Series, float]:
    """Each day's hourly MAE under `adaptive`, and the backtest's processor seconds."""
    start = time.process_time()
    panel = xthief.backtest(prices, "auto", dict(regressors.items()))
    seconds = time.process_time() - start
    errors = abs(xthief.adaptive(panel) - panel["observed"]).sel(level=1)
    return errors.mean("position").to_series().dropna(), seconds


def measure(europe: xr.Dataset) -> pd.Series:
    """The cost of gaps in all regressors, and of frequent ones in the strongest alone."""
    prices = europe["price"].sel(zone="NL").to_series()
    names = [(zone, name) for zone in ZONES for name in ("load", "solar", "wind")]
    whole = pd.DataFrame({f"{z} {n}": europe[n].sel(zone=z).to_series() for z, n in names})
    rng, days = np.random.default_rng(0), whole.index[::24]
    lacking = pd.DataFrame(rng.random((len(days), len(names))) < SHARE, days, whole.columns)
    lacking[STRONGEST] |= rng.random(len(days)) < 4 * SHARE
    holed = whole.mask(lacking.reindex(whole.index, method="ffill"))

    (clean, clean_seconds), (gaps, seconds) = run(prices, whole), run(prices, holed)
    without = run(prices, whole.drop(columns=STRONGEST))[0]
    strongest = lacking[STRONGEST].loc[gaps.index]
    others = lacking.any(axis=1).loc[gaps.index] & ~strongest

    def against(rival: pd.Series, chosen: pd.Series) -> float:
        return gaps[chosen].mean() / rival[chosen].mean()

    return pd.Series(
        {
            "time, against no gaps": seconds / clean_seconds,
            f"days without {STRONGEST}, against a run without it": against(without, strongest),
            "days without another, against no gaps": against(clean, others),
            "whole days, against no gaps": against(clean, ~strongest & ~others),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--days", nargs="+", type=int, default=[400, 730])
    given = parser.parse_args()
    warnings.simplefilter("ignore", xthief.XthiefWarning)
    data = xr.load_dataset(given.path).astype(float)
    xthief.backtest(xthief.simulate(days=45)["observed"], "auto")  # Loads the libraries.
    table = {days: measure(data.tail(time=24 * days)) for days in given.days}
    print(pd.DataFrame(table).round(3).to_string())
