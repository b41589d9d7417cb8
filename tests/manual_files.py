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


def market_table():
    """Four prices a day, and regressors that reach a day further."""
    prices, load = market(DAYS, START)
    table = pd.DataFrame({"price": prices.where(prices.index < TOMORROW), "load": load})
    table["wind"] = market(DAYS, START, seed=10)[1]
    return table.rename_axis("time")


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


def write_sales(name, words):
    months = pd.date_range("2016", periods=96, freq="MS", name="month")
    noise = market(24)[1].to_numpy()
    pd.Series(500 + 20 * months.month + noise, months, name="sales").to_csv(name)


def write_paper(name, words):
    Path(name).mkdir()
    write_market(Path(name))


def write_zones(name, words):
    xthief.save(xr.concat([panel(0), panel(1)], pd.Index(["NL", "BE"], name="zone")), name)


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
    "sales.csv": write_sales,
    "panel.nc": lambda name, words: xthief.save(panel(), name),
    "zones.nc": write_zones,
    "mymodels": write_models,
    "FOLDER": write_paper,
}


def write_missing(words):
    """Write the inputs that a command names, unless an earlier command has."""
    for before, word in zip(["", *words], words, strict=False):
        for name in re.split("[=,:]", word):
            if name in WRITERS and before not in ("-o", "--into") and not Path(name).exists():
                WRITERS[name](name, words)
