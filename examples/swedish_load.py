"""Combine across experts, levels and zones at once, against combining each zone alone.

    python examples/swedish_load.py se_load.csv

The file is an hourly table of load with one column for each zone. Their total is added, every
series gets base forecasts of its own, and the last two years are scored. Needs the extra `experts`.
"""

import sys

import pandas as pd
import xarray as xr

import xthief

WINDOW = 364


def main(path: str) -> None:
    """Print each method's MAE, and its gain over each zone combined alone."""
    load = xthief.read_series(path, tz="Europe/Stockholm")
    zones = {"SE": list(load.columns)}
    observed = xthief.from_series(load.assign(SE=load.sum(axis=1, skipna=False)), aggregation="sum")
    observed = observed.rename(expert="zone")
    panel = xthief.backtest(observed, ["ARX", "KRR"], window=WINDOW, refit=14)

    options = {"window": WINDOW, "days": slice(panel.day[-732], panel.day[-2])}
    methods = {
        "each zone alone": panel.thief.combine(**options),
        "by_zone": panel.thief.combine(zones=zones, structure="by_zone", **options),
        "by_expert": panel.thief.combine(zones=zones, structure="by_expert", **options),
    }
    stacked = xr.concat(methods.values(), pd.Index(list(methods), name="model"))
    mae = stacked.thief.score(observed)["mae"].sel(level=[1, 24]).transpose("level", "model", ...)
    print(mae.to_series().unstack().round(1), end="\n\n")
    print("Gain over each zone alone, in percent")
    print((100 - 100 * mae / mae.isel(model=0)).to_series().unstack().round(2), end="\n\n")
    for name, result in methods.items():
        gap = abs(result.sel(zone="SE") - result.sel(zone=zones["SE"]).sum("zone")).sel(level=1)
        test = result.thief.dm_test(methods["each zone alone"], observed)["p_value"].sel(level=1)
        print(
            f"{name}: hours miss their total by up to {gap.max():.1f}; DM p {test.values.round(3)}"
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
