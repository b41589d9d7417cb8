"""Small simulated files under the names that the manual's commands read."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

import xthief
from tests.experts.markets import market
from tests.studies.jld2 import write_market
from tests.support import ROOT, toy_panel

DAYS, START, TOMORROW = 70, "2020-11-12", "2021-01-20"


def market_table(seed=0):
    """Four prices a day, and regressors that reach a day further."""
    prices, load = market(DAYS, START, seed=seed)
    table = pd.DataFrame({"price": prices.where(prices.index < TOMORROW), "load": load})
    for offset, name in enumerate(["wind", "renewables"], start=1):
        table[name] = market(DAYS, START, seed=seed + 10 * offset)[1]
    return table.rename_axis("time")


def zones_table(*zones):
    tables = {zone: market_table(seed) for seed, zone in enumerate(zones)}
    return pd.concat(tables, names=["zone"])


def panel(seed=0):
    days = pd.date_range(START, periods=DAYS)
    return toy_panel(DAYS, m=4, experts="AB", seed=seed).assign_coords(day=days)


def write_prices(name, words):
    table = market_table()
    (table if "--column" in words else table["price"]).to_csv(name)


def write_vendor(name, words):
    forecast = market(DAYS, START)[1].rename("forecast").rename_axis("time") / 2 + len(name) / 10
    if name.endswith(".xlsx"):
        forecast.to_excel(name)
    else:
        forecast.to_csv(name)


def write_smard(name, words):
    zones = zones_table("Deutschland/Luxemburg [€/MWh]", "Frankreich [€/MWh]")
    zones["price"].unstack("zone").to_csv(name, sep=";", decimal=",")


def write_sales(name, words):
    months = pd.date_range("2016", periods=96, freq="MS", name="month")
    noise = market(24)[1].to_numpy()
    pd.Series(500 + 20 * months.month + noise, months, name="sales").to_csv(name)


def write_paper(name, words):
    Path(name).mkdir()
    write_market(Path(name))


def write_zones(name, words):
    xthief.save(xr.concat([panel(0), panel(1)], pd.Index(["NL", "BE"], name="zone")), name)


def write_traded(name, words):
    Path(name).write_text(f"day,level,position,value\n{TOMORROW},4,1,48.5\n")


def write_models(name, words):
    """The function that the manual defines."""
    manual = (ROOT / "docs" / "experts.md").read_text("utf-8")
    Path("mymodels.py").write_text(re.search(r"def last_week.*?\n\n", manual, re.S)[0])


WRITERS = {
    "prices.csv": write_prices,
    "today.csv": write_prices,
    "wind.csv": lambda name, words: market_table()["wind"].to_csv(name),
    "a.csv": write_vendor,
    "desk.xlsx": write_vendor,
    "smard.csv": write_smard,
    "sales.csv": write_sales,
    "zones.csv": lambda name, words: zones_table("NL", "BE").to_csv(name),
    "europe.nc": lambda name, words: zones_table("DE_LU", "FR").to_xarray().to_netcdf(name),
    "panel.nc": lambda name, words: xthief.save(panel(), name),
    "zones.nc": write_zones,
    "traded.csv": write_traded,
    "mymodels": write_models,
    "FOLDER": write_paper,
}


def write_missing(words):
    """Write the inputs that a command names, unless an earlier command has."""
    for before, word in zip(["", *words], words, strict=False):
        for name in re.split("[=,:]", word):
            if name in WRITERS and before not in ("-o", "--into") and not Path(name).exists():
                WRITERS[name](name, words)
