"""Measure the built-in experts on real prices, and print the tables in Markdown.

    python examples/open_benchmark.py BENCHMARK [--markets FOLDER] [--part benchmark] ...

BENCHMARK is a folder with NP.csv, PJM.csv, BE.csv, FR.csv and DE.csv, the data sets of Lago,
Marcjasz, De Schutter and Weron (2021) from Zenodo record 4624805. Each has a time, a column with
"price" in its name, and regressors. The parts "markets", "horizons" and "pretrained" read de.csv
and es.csv, in the same layout, from another FOLDER. The part "lear" needs the extra "experts", and
the part "pretrained" the extra of that name.
"""

import time
from pathlib import Path

import click
import pandas as pd
import xarray as xr

import xthief

TEST_DAYS = 728
# `adaptive` learns from the errors of this many days before the first that is scored.
WARM_UP = pd.Timedelta(days=364)
# Hourly MAE: the DNN ensemble of Lago et al. (2021) or NBEATSx (Olivares et al. 2023).
BEST_PUBLISHED = pd.Series({"NP": 1.58, "PJM": 2.862, "BE": 5.870, "FR": 3.79, "DE": 3.29})
ZONES = {"de": "Europe/Berlin", "es": "Europe/Madrid"}


def read(folder: Path, market: str, tz: str | None = None) -> tuple[pd.Series, pd.DataFrame]:
    """The prices and the regressors of a market."""
    files = [path for path in folder.glob("*.csv") if path.stem.lower() == market.lower()]
    if not files:
        raise click.ClickException(f"There is no {market}.csv in {folder}.")
    frame = xthief.read_series(files, tz=tz)
    price = next(name for name in frame if "price" in name.lower())
    return frame[price], frame.drop(columns=price)


def first_test_day(prices: pd.Series) -> pd.Timestamp:
    """The first of the benchmark's last two years."""
    return prices.index[-24 * TEST_DAYS]


def hourly_mae(forecast: xr.DataArray, panel: xr.Dataset, first: pd.Timestamp) -> xr.DataArray:
    """The mean absolute error of the hours from day `first` on."""
    errors = abs(forecast - panel["observed"]).sel(level=1, day=slice(first, None), drop=True)
    return errors.weighted(errors.coords.get("duration", xr.DataArray(1))).mean(["position", "day"])


def accuracy(prices: pd.Series, regressors: pd.DataFrame, first: pd.Timestamp) -> pd.Series:
    """The MAE of each expert, of their mean and of `adaptive`, and the seconds that it all took."""
    start = time.perf_counter()
    panel = xthief.backtest(prices, "auto", regressors, days=slice(first - WARM_UP, None))
    combined = xthief.adaptive(panel)
    seconds = time.perf_counter() - start
    naive = xthief.backtest(prices, "naive", days=slice(first, None))["forecast"]
    rows = {"naive": naive.squeeze("expert")}
    rows |= {one["expert"].item(): one for one in panel["forecast"]}
    rows |= {"their mean": panel["forecast"].mean("expert"), "adaptive": combined}
    scores = {name: hourly_mae(row, panel, first).item() for name, row in rows.items()}
    return pd.Series({**scores, "seconds": seconds})


def benchmark(folder: Path) -> pd.DataFrame:
    """The five markets of the open benchmark, on its test period."""
    columns = {}
    for market in BEST_PUBLISHED.index:
        prices, regressors = read(folder, market)
        columns[market] = accuracy(prices, regressors, first_test_day(prices))
    table = pd.DataFrame(columns)
    table.loc["best published"] = BEST_PUBLISHED
    table.loc["gain, %"] = 100 * (1 - table.loc["adaptive"] / BEST_PUBLISHED)
    return table


def lear(folder: Path) -> pd.DataFrame:
    """LEAR with a window of 1,456 days. It is refitted weekly here, and daily in the paper."""
    prices, regressors = read(folder, "DE")
    first = first_test_day(prices)
    panel = xthief.backtest(
        prices, "LEAR", regressors, window=1456, levels=[1], days=slice(first, None)
    )
    scores = {"LEAR": hourly_mae(panel["forecast"], panel, first).item(), "published": 3.988}
    return pd.DataFrame({"DE": scores})


def markets(folder: Path) -> pd.DataFrame:
    """Germany and Spain from 2021 to 2024, with and without regressors."""
    columns = {}
    for market, zone in ZONES.items():
        prices, regressors = read(folder, market, zone)
        for label, known in ((market, regressors), (f"{market}, prices alone", None)):
            columns[label] = accuracy(prices, known, pd.Timestamp("2021-01-01"))
    return pd.DataFrame(columns)


def horizons(folder: Path) -> pd.DataFrame:
    """Germany in 2023 and 2024, from prices alone: its regressors are known only a day ahead."""
    prices, first = read(folder, "de", ZONES["de"])[0], pd.Timestamp("2023-01-01")
    days = slice(first - WARM_UP, "2024-12-31")
    panel = xthief.backtest(prices, "auto", horizon=7, days=days)
    naive = xthief.backtest(prices, "naive", horizon=7, days=days)["forecast"].squeeze("expert")
    combined = xthief.adaptive(panel)
    bands = xthief.quantiles(combined, panel["observed"], [0.05, 0.95])
    low, high, observed = (
        x.sel(level=1, day=slice(first, None))
        for x in (bands.sel(quantile=0.05), bands.sel(quantile=0.95), panel["observed"])
    )
    inside = ((low <= observed) & (observed <= high)).where(observed.notnull())
    rows = {
        "naive": hourly_mae(naive, panel, first),
        "adaptive": hourly_mae(combined, panel, first),
        "inside the 90% interval, %": 100 * inside.mean(["position", "day"]),
    }
    return pd.DataFrame({name: row.to_series() for name, row in rows.items()}).T


def pretrained(folder: Path) -> pd.DataFrame:
    """Chronos on every tenth German day of 2024, with all history and with the last two weeks."""
    prices, regressors = read(folder, "de", ZONES["de"])
    regressors = regressors.filter(like="forecast")
    days, experts = (
        pd.date_range("2024-01-05", "2024-12-31", freq="10D"),
        ["Chronos", "auto", "naive"],
    )
    whole = xthief.backtest(prices, experts, regressors, days=days, levels=[1])
    short = []
    for day in days:
        first, last = (str((day - pd.Timedelta(days=x)).date()) for x in (14, 1))
        recent = prices[first:last], experts, regressors[first : str(day.date())]
        short.append(xthief.backtest(*recent, min_periods=5, days=[day], levels=[1])["forecast"])
    columns = {}
    for label, forecast in {
        "all history": whole["forecast"],
        "14 days": xr.concat(short, "day"),
    }.items():
        rows = {name: forecast.sel(expert=name) for name in ("naive", "Chronos")}
        rows["mean of auto"] = forecast.drop_sel(expert=list(rows)).mean("expert")
        rows["mean of auto and Chronos"] = (rows["mean of auto"] + rows["Chronos"]) / 2
        columns[label] = {name: hourly_mae(x, whole, days[0]).item() for name, x in rows.items()}
    return pd.DataFrame(columns)


PARTS = {part.__name__: part for part in (benchmark, lear, markets, horizons, pretrained)}
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command(help=__doc__)
@click.argument("folder", metavar="BENCHMARK", type=_FOLDER)
@click.option("--markets", "others", type=_FOLDER, help="The folder of de.csv and es.csv.")
@click.option("--part", "parts", multiple=True, default=["benchmark"], type=click.Choice(PARTS))
def main(folder: Path, others: Path | None, parts: tuple[str, ...]) -> None:
    """Print a table for each part."""
    for part in parts:
        if (source := folder if part in ("benchmark", "lear") else others) is None:
            raise click.UsageError(f'The part "{part}" needs --markets.')
        table = PARTS[part](source)
        print(f"\n| {part} | {' | '.join(map(str, table.columns))} |")
        print("|---" + "|--:" * len(table.columns) + "|")
        for name, row in table.iterrows():
            print(f"| {name} | {' | '.join(f'{value:#.4g}' for value in row)} |")


if __name__ == "__main__":
    main()
