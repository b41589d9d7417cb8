"""A panel from `backtest` is an ordinary Dataset, which carries on after the usual operations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.experts.markets import market
from xthief import XthiefWarning, backtest

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")
DAY = 4
PRICES, LOAD = market(70)
ZONES = pd.Index(["north", "south"], name="zone")


@cache
def so_far(start=None, end=None, seed=0):
    prices, load = market(70, seed=seed)
    return backtest(prices[: -2 * DAY], "ARX", load[:-DAY], days=slice(start, end))


@cache
def a_day_later(start):
    return backtest(PRICES[:-DAY], "ARX", LOAD, days=slice(start, None))


def assert_same(panel, expected):
    for name, array in expected.items():
        xr.testing.assert_allclose(panel[name].transpose(*array.dims), array, rtol=1e-9)


@pytest.mark.parametrize("start", [None, "2024-02-15"])
@pytest.mark.parametrize(
    "operation",
    [
        lambda panel: panel.transpose(),
        lambda panel: panel.thief.pack().thief.unpack(),
        lambda panel: panel.isel(day=slice(None, None, -1)),
        lambda panel: panel.expand_dims(zone=["north"]).sel(zone="north", drop=True),
        lambda panel: xr.concat([month for _, month in panel.groupby("day.month")], "day"),
    ],
)
def test_a_panel_carries_on_after_an_operation(operation, start):
    panel = xthief.update(operation(so_far(start)), PRICES[-2 * DAY : -DAY])
    extended = backtest(panel, "ARX", LOAD[-DAY:], into=panel)
    assert_same(extended, a_day_later(start))


@pytest.mark.parametrize("save", [xthief.save, xr.Dataset.to_netcdf])
def test_backtests_of_two_spans_join_into_that_of_both(save, tmp_path):
    parts = [so_far("2024-02-15", "2024-02-29"), so_far("2024-03-01")]
    whole = so_far("2024-02-15")
    assert_same(xr.concat(parts, "day"), whole)
    for number, part in enumerate(parts):
        save(part, tmp_path / f"{number}.nc")
    with xr.open_mfdataset(sorted(tmp_path.glob("*.nc"))) as opened:
        xr.testing.assert_allclose(opened.thief.combine(), whole.thief.combine())


def test_zones_that_are_joined_keep_their_own_history():
    alone = [so_far(), so_far(seed=1)]
    both = backtest(xr.concat(alone, ZONES), "ARX")
    for zone, panel in zip(ZONES, alone, strict=True):
        assert_same(both.sel(zone=zone, drop=True), panel)


def test_one_zone_of_several_keeps_its_earlier_days(tmp_path):
    prices = xthief.from_series(pd.DataFrame({"north": PRICES, "south": market(70, seed=1)[0]}))
    days = slice("2024-03-01", None)
    xthief.save(backtest(prices.rename(expert="zone"), days=days), tmp_path / "panel.nc")
    south = xthief.read_panel(tmp_path / "panel.nc").sel(zone="south")
    assert_same(backtest(south, days=days), south)


def test_arithmetic_reaches_the_first_weeks():
    doubled = 2 * so_far()
    assert_same(backtest(doubled, "ARX"), doubled)


@pytest.mark.parametrize(
    "operation",
    [
        lambda panel: panel.assign(observed=2 * panel["observed"]),
        lambda panel: xr.concat([panel, panel], ZONES),
        lambda panel: panel.drop_encoding(),
    ],
)
def test_earlier_days_that_may_be_of_other_data_are_not_used(operation):
    panel = operation(so_far("2024-02-15"))
    with pytest.warns(XthiefWarning, match="since 2024-01-01, but it holds only .* 2024-02-15"):
        again = backtest(panel, "ARX", min_periods=5)
    assert again.indexes["day"][0] == pd.Timestamp("2024-02-15")


def test_update_takes_the_labels_of_new_days():
    observed = xthief.from_series(PRICES)
    labels = {"number": ("day", np.arange(70)), "month": observed["day"].dt.strftime("%B")}
    observed = observed.assign_coords(labels)
    panel = xthief.update(observed[..., :60].to_dataset(name="observed"), observed[..., 60:])
    assert panel["number"].dtype.kind == "i"
    for name in labels:
        assert panel[name].values.tolist() == observed[name].values.tolist()
