"""Stored, missing and dated regressors in `backtest`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.experts.markets import market
from tests.textbook import assert_close
from xthief import XthiefWarning, backtest

EXPERTS = ["GP", "ARX"]


def forecast(*arguments, **options):
    return backtest(*arguments, **options)["forecast"]


def test_a_panel_brings_its_regressors():
    prices, load = market(90)
    panel = backtest(prices[:-4], "naive", load[:-4], into=xr.Dataset(), days=slice("2024-03-01"))
    assert panel["exogenous"].dims == ("regressor", "position", "day")
    assert_close(forecast(panel, EXPERTS, load[-4:]), forecast(prices[:-4], EXPERTS, load))


def test_a_day_without_a_regressor_is_that_of_a_run_without_it():
    prices, load = market(80)
    wind, day = market(80, seed=1)[1].rename("wind"), {"days": ["2024-03-10"]}
    load["2024-03-10"] = np.nan
    assert_close(
        forecast(prices, EXPERTS, [load, wind], **day), forecast(prices, EXPERTS, wind, **day)
    )


def test_later_days_do_not_learn_from_a_missing_regressor():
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
        assert_close(
            forecast(prices, EXPERTS, load, days="2024-03-01"),
            forecast(prices, EXPERTS, days="2024-03-01"),
        )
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
