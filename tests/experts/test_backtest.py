import sys

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import Ridge

import xthief
from tests.experts.markets import market
from tests.support import no_compute, shared
from tests.textbook import assert_close, assert_same
from xthief import XthiefError, backtest
from xthief.experts import ARX, KRR, NARX, XGB, WholeDay


def test_arx_is_the_regression_that_the_docs_describe():
    prices, load = market()
    panel = backtest(prices, ARX(ridge=0), load, window=50, refit=1, in_sample=True)
    hours, weekday = prices.to_numpy().reshape(-1, 4), prices.index.day_of_week[::4]
    node, driver = hours[:, 2:].mean(axis=1), load.to_numpy().reshape(-1, 4)[:, 2:].mean(axis=1)
    x = np.array(
        [
            [
                *node[t - 7 : t],
                hours[t - 1].min(),
                hours[t - 1].max(),
                driver[t],
                *np.eye(7)[weekday[t]],
            ]
            for t in range(30, 81)
        ]
    )
    y = node[30:80]
    x = np.column_stack([np.arcsinh((x - x[:-1].mean(axis=0)) / x[:-1].std(axis=0)), np.ones(51)])
    coefficients = np.linalg.lstsq(x[:-1], np.arcsinh((y - y.mean()) / y.std()))[0]
    expected = y.mean() + y.std() * np.sinh(x @ coefficients)
    found = panel.sel(expert="ARX", level=2, position=2, day=prices.index[320])
    assert_close(found["forecast"], expected[-1], 1e-7)
    assert_close(found["errors"], (expected[:-1] - y)[::-1], 1e-7)


def test_any_regressor_is_an_expert():
    prices, load = market()
    panel = backtest(prices, {"ours": "arx", "theirs": Ridge(alpha=1.0)}, load, window=40)
    assert_close(panel["forecast"].sel(expert="theirs"), panel["forecast"].sel(expert="ours"), 1e-9)


@pytest.mark.parametrize("refit", [1, 7])
@pytest.mark.filterwarnings("ignore:.*xthief.check")
def test_no_feature_sees_the_target_day(refit):
    prices, load = market()
    changed = prices.where(prices.index < "2024-03-10", -5 * prices)
    future = load.where(load.index < "2024-03-11", 0)
    options = {
        "window": 40,
        "refit": refit,
        "in_sample": True,
        "days": slice("2024-03-05", "2024-03-11"),
    }
    before, after = (
        backtest(prices, "ARX", load, **options),
        backtest(changed, "ARX", future, **options),
    )
    for name in ("forecast", "errors"):
        assert_same(before[name].drop_isel(day=-1), after[name].drop_isel(day=-1))
    assert abs(before["forecast"] - after["forecast"]).isel(day=-1).max() > 1


@pytest.mark.parametrize("expert", [NARX(members=2), XGB(trees=60), KRR()], ids=repr)
def test_the_other_experts_learn(expert):
    prices, load = market(220)
    panel = backtest(prices, expert, load, refit=100, days=slice("2024-07-01", None), levels=[4, 1])
    miss = abs(panel["forecast"] - panel["observed"]).sel(level=1).mean()
    assert miss < 0.5 * abs(prices - prices.mean()).mean()


def test_days_with_exogenous_values_but_no_price_get_forecasts():
    prices, load = market()
    panel = backtest(prices[:-8], "ARX", load.to_frame())
    assert panel["observed"].isel(day=[-2, -1]).isnull().all()
    assert_close(panel["forecast"].sel(level=1).isel(day=-1).squeeze(), prices[-4:], 0.15)


@pytest.mark.parametrize("exogenous", [False, True])
def test_tomorrow_has_its_own_clock(exogenous):
    prices, load = market(60, "2025-01-30", "Europe/Berlin")
    panel = backtest(prices[:"2025-03-29"], "ARX", load if exogenous else None)
    tomorrow = panel.thief.combine().sel(day="2025-03-30")
    assert tomorrow["duration"].sum() == 23
    assert tomorrow.sel(level=1).count() == 23
    assert_close(tomorrow.sel(level=24, position=1), tomorrow.sel(level=1).mean())


def test_gaps_in_the_prices_cost_only_their_own_days():
    prices, load = market()
    observed = xthief.from_series(prices)
    blanked = backtest(observed.where(observed.day.dt.day % 9 > 0), "ARX", load, min_periods=20)
    dropped = backtest(observed.sel(day=observed.day.dt.day % 9 > 0), "ARX", load, min_periods=20)
    assert dropped["forecast"].sel(day=slice("2024-02-11", None)).thief.pack().notnull().all()
    assert_close(dropped["forecast"], blanked["forecast"].sel(day=dropped.day))


def test_lazy_zones_and_in_sample_errors():
    frame = pd.concat([market(seed=seed)[0].rename(f"Z{seed}") for seed in range(2)], axis=1)
    observed = xthief.from_series(frame).rename(expert="zone").thief.pack()
    with no_compute():
        lazy = backtest(observed.chunk(day=11), window=40, in_sample=True)
        combined = lazy.thief.combine()
    alone = backtest(observed.sel(zone="Z1", drop=True), window=40, in_sample=True)
    assert alone["errors"].dims == ("expert", "node", "day", "lag")
    assert_close(combined.sel(zone="Z1"), alone.thief.combine())


def test_a_constant_series_is_forecast_exactly():
    panel = backtest(market()[0] * 0 + 7)
    assert (panel["forecast"].dropna("day", how="all").thief.pack() == 7).all()


class Lazy:
    def fit(self, features, target):
        pass

    def predict(self, features):
        return np.full(len(features), np.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"experts": "SARIMA"}, 'Choose from "ARX"'),
        ({"experts": [ARX(), ARX(2)]}, "distinct names"),
        ({"experts": object()}, "fit and predict"),
        ({"experts": Lazy()}, '"Lazy" must predict one finite number'),
        ({"min_periods": 500}, "too short"),
        ({"refit": 0}, "refit"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**6}, "longer than the history"),
        ({"experts": "auto", "in_sample": True}, 'not for "GP"'),
        ({"experts": WholeDay(Lazy())}, '"Lazy" must predict one finite number'),
        ({"experts": "nowhere:f"}, "cannot be imported"),
        ({"days": slice("2031", None)}, "leaves no day to forecast"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(XthiefError, match=message):
        backtest(market()[0], **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[experts\]"'):
        XGB()


def test_quarter_hours_across_both_clock_changes():
    files = [
        path for path in shared("data/downloads/omie").iterdir() if path.name[13:21] >= "20251001"
    ]
    prices = xthief.read_series(files, "Spain")
    panel = backtest(prices, min_periods=5, refit=1, days=slice(None, "2026-04-05"))
    combined = panel.thief.combine(min_periods=2)
    for day, periods in (("2025-10-26", 100), ("2026-03-29", 92)):
        series = combined.sel(day=[day]).thief.to_series()
        assert series.count() == periods
        assert_close(combined.sel(day=day, level=96, position=1), series.mean())


@pytest.mark.parametrize(
    "copy",
    [
        lambda price: price,
        lambda price: (3 - price / 1000).rename("other"),
        lambda price: (price * 7.46).round(1).iloc[100:],
        lambda price: price.resample("D").mean().round(2),
    ],
    ids=["itself", "renamed and rescaled", "rounded and in part", "daily mean"],
)
def test_a_copy_of_the_target_is_no_regressor(copy):
    prices, load = market()
    with pytest.raises(XthiefError, match=r'"leak" is the series to forecast'):
        backtest(prices, exogenous={"load": load, "leak": copy(prices)})
    with no_compute():
        lazy = backtest(xthief.from_series(prices).chunk(), "naive", copy(prices))
    with pytest.raises(XthiefError, match="look ahead"):
        lazy.compute()


def test_past_prices_and_a_constant_are_fair_regressors():
    prices = market()[0].cumsum()
    assert backtest(prices, exogenous=[prices.shift(4), prices * 0 + 1])["forecast"].count()


@pytest.mark.parametrize("tz", [None, "Europe/Berlin", "UTC"])
def test_a_daily_regressor_keeps_its_value_over_the_weekend(tz):
    prices, _ = market(70, tz="Europe/Berlin")
    days = pd.date_range("2024-01-01", periods=71)
    gas = pd.Series(np.random.default_rng(1).normal(40, 10, 71), days).where(days.day_of_week < 5)
    expected = backtest(prices, exogenous=xr.DataArray(gas.ffill().values, {"day": days}))
    found = backtest(prices, exogenous=gas.dropna().tz_localize(tz))
    assert_same(found, expected)


def test_an_hourly_regressor_serves_quarter_hours():
    prices, load = market(45, step="15min")
    hourly = load.resample("h").mean()
    expected = backtest(prices, exogenous=hourly.reindex(prices.index, method="ffill"), levels=[1])
    assert_close(backtest(prices, exogenous=hourly, levels=[1])["forecast"], expected["forecast"])


def test_prices_without_a_zone_beside_a_regressor_in_utc():
    prices, load = market(50, tz="Europe/Berlin")
    with pytest.raises(XthiefError, match=r"time zone UTC, but the prices have none.*tz="):
        backtest(prices.tz_localize(None), exogenous=load.tz_convert("UTC"))
    assert_same(
        backtest(prices, exogenous=load.tz_convert("UTC")), backtest(prices, exogenous=load)
    )


def test_the_advice_of_a_refusal_works_in_backtest():
    mixed = pd.concat([market(40, step="h")[0], market(9, "2024-02-10", step="15min")[0]])
    with pytest.raises(XthiefError, match='resolution="1h"'):
        backtest(mixed)
    hourly = backtest(mixed.resample("h").mean(), "naive")
    assert_close(backtest(mixed, "naive", resolution="1h")["forecast"], hourly["forecast"])


class Offset(ARX):
    """A dataclass whose state is not among its fields, which is all that dask looks at."""

    def __init__(self, offset):
        self.offset = offset

    def predict(self, features):
        return super().predict(features) + self.offset


@pytest.mark.parametrize("wrap", [lambda model: model, WholeDay], ids=["per node", "whole day"])
def test_lazy_runs_that_differ_do_not_share_keys(wrap):
    prices, load = market(50)
    observed = xthief.from_series(prices).chunk()
    runs = [
        backtest(observed, wrap(Offset(offset)), exogenous, **options)["forecast"]
        for offset, exogenous, options in [
            (0, None, {}),
            (1, None, {}),
            (0, load, {}),
            (0, load[::-1].set_axis(load.index), {}),
            (0, None, {"window": 30, "min_periods": 30}),
        ]
    ]
    for together, alone in zip(dask.compute(*runs), runs, strict=True):
        assert_same(together, alone.compute())
