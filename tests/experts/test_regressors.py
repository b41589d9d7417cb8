"""Stored, missing and dated regressors in `backtest`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.experts.markets import market
from tests.textbook import assert_close
from xthief import XthiefWarning, backtest, update
from xthief.experts import GP

EXPERTS = ["GP", "ARX"]


def forecast(*arguments, **options):
    return backtest(*arguments, **options)["forecast"]


def test_a_panel_brings_its_regressors():
    prices, load = market(90)
    panel = backtest(prices[:-4], "naive", load[:-4], into=xr.Dataset(), days=slice("2024-03-01"))
    assert panel["exogenous"].dims == ("regressor", "position", "day")
    assert_close(forecast(panel, EXPERTS, load[-4:]), forecast(prices[:-4], EXPERTS, load))


def test_a_long_gap_is_forecast_as_by_a_run_without_the_regressor():
    prices, load = market(80)
    wind, day = market(80, seed=1)[1].rename("wind"), {"days": ["2024-03-10"]}
    load["2024-03-03":"2024-03-10"] = np.nan
    assert_close(
        forecast(prices, EXPERTS, [load, wind], **day), forecast(prices, EXPERTS, wind, **day)
    )


def test_scattered_gaps_share_one_model_and_are_as_accurate_as_a_run_without(monkeypatch):
    prices, load = market(200)
    wind = market(200, seed=1)[1].ewm(halflife=4).mean().rename("wind")
    prices = prices - 2 * wind
    lacking = wind.index.day_of_year % 5 == 0
    days = wind.index[lacking].normalize().unique()[12:]
    without = backtest(prices, EXPERTS, load, days=days)

    runs, run = [], GP.forecast
    monkeypatch.setattr(GP, "forecast", lambda *given: runs.append(1) or run(*given))
    gaps = [load.where(load.index.day_of_year % 15 != 1), wind.where(~lacking)]
    holed = backtest(prices, EXPERTS, gaps, days=slice(days[0], None)).sel(day=days)
    assert len(runs) == 1
    holed, without = (
        abs(x["forecast"] - x["observed"]).sel(level=1).mean(["position", "day"])
        for x in (holed, without)
    )
    assert (holed < 1.1 * without).all()


def test_an_estimate_reads_no_later_day():
    prices, load = market(80)
    load["2024-03-01":"2024-03-02"] = np.nan
    other = load.where(load.index < "2024-03-03", load[::-1].to_numpy())
    first, second = (
        forecast(prices, EXPERTS, x).sel(day=slice("2024-03-02")) for x in (load, other)
    )
    assert_close(first, second)


@pytest.mark.parametrize("factor", [0.02, 1000])
def test_a_regressor_at_a_new_scale_is_never_rescaled(factor):
    prices, load = market(90)
    days = {"days": slice("2024-03-10", "2024-03-30")}
    with pytest.warns(XthiefWarning, match='"load" looks broken on 30 days'):
        found = forecast(prices, EXPERTS, load.where(load.index < "2024-03", factor * load), **days)
    assert_close(found, forecast(prices, EXPERTS, **days))


def test_a_regressor_that_comes_too_late_is_used_only_if_it_is_asked_for():
    prices, load = market(60)
    wind = market(60, seed=1)[1].rename("wind")
    panel = update(None, prices, exogenous=[load, wind], lead={"wind": 0})
    assert_close(forecast(panel, EXPERTS), forecast(prices, EXPERTS, load))
    both = forecast(prices, EXPERTS, [load, wind])
    assert_close(forecast(panel, EXPERTS, lead={"wind": 1}), both)
    assert_close(forecast(panel, EXPERTS, "wind"), both)
    wind.attrs["lead"] = 0
    assert_close(forecast(prices, EXPERTS, [load, wind]), forecast(prices, EXPERTS, load))


def test_gaps_in_a_regressor_cost_the_other_days_little():
    prices, load = market(100)
    gaps = load.where(load.index.day % 5 > 0)
    days = [day for day in pd.date_range("2024-03-10", "2024-04-09") if day.day % 5]
    clean, holed = (backtest(prices, EXPERTS, x, days=days) for x in (load, gaps))
    clean, holed = (
        abs(x["forecast"] - x["observed"]).sel(level=1).mean(["position", "day"])
        for x in (clean, holed)
    )
    assert (holed < 1.15 * clean).all()


def test_tomorrow_without_its_regressor_or_yesterdays_prices():
    prices, load = market(60)
    with pytest.warns(XthiefWarning, match='"load" has no values for 2024-03-01'):
        tomorrow = forecast(prices, EXPERTS, load, days="2024-03-01").sel(level=1)
    assert abs(tomorrow - prices.mean()).max() < prices.std()
    late = forecast(
        prices[:-8], EXPERTS, load, days=["2024-02-29", "2024-03-01"], horizon=2, lead={"load": 1}
    )
    assert late.sel(horizon=1, level=1, day="2024-02-29").notnull().all()


def test_no_horizon_uses_a_regressor_before_it_is_known():
    prices, load = market(60)
    prices = prices[:-4]
    with pytest.warns(XthiefWarning, match="lead=") as said:
        week = forecast(prices, EXPERTS, load, horizon=2)
    assert len(said) == 1
    assert_close(week.sel(horizon=2), forecast(prices, EXPERTS, horizon=2).sel(horizon=2))
    assert_close(week.sel(horizon=1)[..., :-1], forecast(prices, EXPERTS, load))
    always = forecast(prices, EXPERTS, load, horizon=2, lead={"load": None})
    assert abs(always - week).sel(horizon=2).max() > 1


def test_each_horizon_uses_its_vintage():
    prices, load = market(60)
    older = load + np.random.default_rng(1).normal(0, 9, len(load))
    vintages = pd.concat([load.to_frame().assign(horizon=1), older.to_frame().assign(horizon=2)])
    both = backtest(prices[:-8], EXPERTS, vintages, horizon=2)
    assert "horizon" in both["exogenous"].dims
    for horizon, series in ((1, load), (2, older)):
        alone = forecast(prices[:-8], EXPERTS, series, horizon=2, lead={"load": 2})
        assert_close(both["forecast"].sel(horizon=horizon), alone.sel(horizon=horizon))


def test_a_regressor_that_is_mostly_missing_is_named():
    prices, load = market(60)
    with pytest.warns(XthiefWarning, match='"load".* cover only 20 of the last 60'):
        forecast(prices, "naive", load.where(load.index.day <= 10))


def test_a_regressor_of_another_year_is_named_and_left_out():
    prices, load = market(60)
    with pytest.warns(XthiefWarning, match='"load".*cover only 0'):
        found = forecast(prices, EXPERTS, load.shift(freq="-364D"))
    assert_close(found, forecast(prices, EXPERTS)[..., :-1])
