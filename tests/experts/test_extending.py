"""`backtest(into=)`: a panel and small files give the numbers of one run over all days."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.experts.markets import market
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning, backtest

EXPERTS = ["GP", "ARX"]
DAY = 4


def start(prices, load=None, experts=EXPERTS, **options):
    return backtest(prices, experts, load, into=xr.Dataset(), **options)


def assert_same(panel, once):
    panel, once = panel.thief.pack(), once.thief.pack()
    for name, array in once.items():
        assert_close(panel[name].transpose(*array.dims), array, 1e-9)


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_a_plain_result_is_all_that_tomorrow_needs(aggregation, tmp_path):
    prices, load = market(50, "2024-03-01", "Europe/Berlin")
    options = {"aggregation": aggregation, "days": slice("2024-04-12", None)}
    xthief.save(backtest(prices[:-48], EXPERTS, load[:-24], **options), tmp_path / "panel.nc")
    panel = xthief.update(xthief.read_panel(tmp_path / "panel.nc"), prices[-48:-24])
    once = backtest(prices[:-24], EXPERTS, load, **options)
    assert_same(backtest(panel, EXPERTS, load[-24:], into=panel), once)
    assert_same(backtest(panel, EXPERTS, load[-24:], days=options["days"]), once)
    assert json.loads(panel.attrs["backtest"])["regressors"] == ["load"]


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_morning_completes_a_panel_that_says_how_it_was_made(horizon):
    prices = market(70)[0]
    panel = xthief.update(backtest(prices[:-DAY], EXPERTS, horizon=horizon), prices[-DAY:])
    once = xthief.forecast(backtest(prices, EXPERTS, horizon=horizon))
    xr.testing.assert_allclose(xthief.forecast(panel), once, rtol=1e-9)
    with pytest.raises(XthiefError, match="No expert has a forecast for 2024-03-11"):
        xthief.forecast(panel.drop_attrs())


@pytest.mark.parametrize("horizon", [None, 2])
def test_mornings_with_late_missed_and_revised_files(horizon, tmp_path):
    prices, load = market(56)
    options = {"horizon": horizon, "lead": {"load": 1}}
    xthief.save(start(prices[: 48 * DAY], load[: 49 * DAY], **options), tmp_path / "panel.nc")
    panel = xthief.read_panel(tmp_path / "panel.nc")

    def morning(priced, loaded):
        new = [x[days[0] * DAY : days[1] * DAY] for x, days in ((prices, priced), (load, loaded))]
        return backtest(new[0], EXPERTS, new[1], into=panel, horizon=horizon)

    with pytest.warns(XthiefWarning, match='"load" has no values'):
        panel = morning((48, 49), (48, 49))
    with pytest.warns(XthiefWarning, match="prices jump"):
        panel = morning((51, 52), (49, 53))
    prices.iloc[44 * DAY] += 30
    load.iloc[42 * DAY] += 30
    panel = morning((44, 55), (42, 56))
    assert_same(panel, start(prices[:-DAY], load, **options))


def test_only_the_last_days_are_forecast():
    prices, calls = market(50)[0], []

    def mean(past, future):
        calls.append(future["time"].values[0])
        return np.full(future.sizes["time"], past["observed"].values.mean())

    panel = start(prices[:-DAY], experts=mean)
    calls.clear()
    backtest(prices[-DAY:], mean, into=panel)
    assert set(calls) == set(pd.date_range("2024-02-19", "2024-02-20").values)


def test_no_stale_forecast_stays():
    prices, load = market(56)
    ahead = backtest(prices[: 50 * DAY], EXPERTS, load, into=xr.Dataset(), days=slice("2024-02-25"))
    assert ahead["forecast"].sel(day="2024-02-25").count()
    later = backtest(prices[50 * DAY : 52 * DAY], EXPERTS, into=ahead)
    assert_same(later, start(prices[: 52 * DAY], load))


def test_an_expert_that_missed_a_revision_catches_up():
    prices, load = market(50)
    panel = start(prices[:-DAY], load)
    prices.iloc[42 * DAY] += 30
    for expert in EXPERTS:
        panel = backtest(prices[:-DAY], expert, into=panel)
    assert_same(panel, start(prices[:-DAY], load))


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("revised", [0, 1], ids=["price", "regressor"])
def test_update_makes_again_what_a_revision_outdates(revised, horizon):
    inputs, options = market(56), {"horizon": horizon, "lead": {"load": 3}}
    prices, load = inputs
    panel = xthief.update(start(prices[:-12], load, **options), forecasts={"vendor": load[:-8]})
    inputs[revised].iloc[46 * DAY] += 30
    found = xthief.update(panel, prices[44 * DAY : -12], exogenous=load[44 * DAY :])
    assert_same(found.sel(expert=EXPERTS), start(prices[:-12], load, **options))
    xr.testing.assert_equal(*(x["forecast"].sel(expert="vendor") for x in (found, panel)))


def test_update_removes_what_it_cannot_make_again():
    def mean(past, future):
        return np.full(future.sizes["time"], past["observed"].values.mean())

    prices = market(50)[0]
    panel = start(prices[:-DAY], experts=mean, horizon=2)
    assert_same(xthief.update(panel, prices[-DAY:]).drop_vars("observed"), panel[["forecast"]])
    prices["2024-02-10 06:00"] += 30
    with pytest.warns(XthiefWarning, match='outdate the forecasts of "mean" from 2024-02-11'):
        panel = xthief.update(panel, prices)
    made = panel["forecast"].notnull().any(["expert", "level", "position"]).to_pandas()
    assert [days[days].index[-1].day for _, days in made.iterrows()] == [10, 11]
    again = backtest(panel, mean, into=panel, horizon=2)
    assert_same(again, start(prices, experts=mean, horizon=2))


def test_update_keeps_a_forecast_that_comes_with_the_price_before_it():
    prices = market(50)[0]
    panel = start(prices[: -2 * DAY], experts={"mine": "naive"})
    panel = xthief.update(panel, prices[-2 * DAY : -DAY], {"mine": prices[-DAY:] + 1})
    assert_close(panel["forecast"].sel(level=1, expert="mine")[:, -1], prices[-DAY:] + 1)


def test_zones_and_a_new_expert():
    frame = pd.concat({"A": market(46)[0], "B": market(46, seed=1)[0]}, axis=1)
    zones = xthief.from_series(frame).rename(expert="zone")
    panel = start(zones.isel(day=slice(44)), experts="GP")
    assert_same(
        backtest(frame[-2 * DAY :], ["GP", "naive"], into=panel),
        start(zones, None, ["GP", "naive"]),
    )


def test_a_panel_that_lacks_its_regressors_says_so():
    prices, load = market(90)
    panel = start(prices[: -2 * DAY], load[:-DAY], "ARX").drop_dims("regressor")
    with pytest.warns(XthiefWarning, match='made with the regressors "load"'):
        backtest(prices[:-DAY], "ARX", into=panel)
    given = backtest(prices[:-DAY], "ARX", load, into=panel)
    assert_same(given, start(prices[:-DAY], load, "ARX"))


def test_an_expert_that_fails_today_does_not_stop_the_morning():
    prices = market(45)[0]

    def fragile(past, future):
        assert future["time"][0] < np.datetime64("2024-02-15"), "too late"
        return np.zeros(future.sizes["time"])

    panel = start(prices[:-DAY], experts=[fragile, "naive"])
    with pytest.warns(XthiefWarning, match='"fragile" failed.*too late'):
        panel = backtest(prices, [fragile, "naive"], into=panel)
    assert panel["forecast"].isel(day=-1).sel(level=1).count("position").values.tolist() == [0, 4]


def test_days_that_leave_nothing():
    with pytest.raises(XthiefError, match=r"leaves no day.*from 2024-02-11 to 2024-02-20"):
        start(market(50)[0], days=slice("2024-05-01", None))
