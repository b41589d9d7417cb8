"""`relative_to`: experts that also forecast the distance from an earlier price."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.experts.markets import auctions, begun
from tests.support import no_compute
from tests.textbook import assert_close
from xthief import XthiefError, backtest

DAY = 4
EXPERTS = ["GP", "MLP", "ARX"]


def last_day(past, future):
    return past["observed"].values[-past.attrs["periods"] :]


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
@pytest.mark.parametrize("expert", ["naive", "smoothing", last_day])
def test_the_second_expert_is_the_first_on_the_distance(expert, aggregation):
    prices, _, early = auctions(45, start="2024-02-20", tz="Europe/Berlin")
    options = {"aggregation": aggregation, "days": slice("2024-03-30", None)}
    found = backtest(prices, expert, early, relative_to="early", **options)["forecast"]
    distance = backtest(prices - early, expert, early, **options)["forecast"][0]
    assert found["expert"].values[1] == f"{found['expert'].values[0]} from early"
    assert_close(found[1], distance + xthief.from_series(early, aggregation=aggregation))


def test_it_beats_the_reference_as_a_plain_regressor():
    prices, load, early = auctions(120)
    panels = (backtest(prices, "auto", [load, early], relative_to=x) for x in ("early", None))
    relative, plain = (
        abs(xthief.adaptive(x) - x["observed"]).sel(level=1, day="2024-04").mean() for x in panels
    )
    assert relative < 0.9 * plain
    assert relative < 1.1 * abs(prices - early).mean()


@pytest.mark.parametrize("neighbours", [False, True])
@pytest.mark.usefixtures("brief")
def test_a_day_that_lacks_it_is_that_of_a_run_without_it(neighbours):
    north, south = auctions(), auctions(seed=1)
    prices, load = (
        xthief.from_series(pd.DataFrame({"N": north[k], "S": south[k]})).rename(expert="zone")
        for k in range(2)
    )
    early, options = north[2].copy(), {"days": ["2024-03-05"], "neighbours": neighbours}
    early["2024-03-05"] = np.nan
    regressors = {"load": load, "early": early}
    found = backtest(prices, EXPERTS, regressors, relative_to="early", **options)["forecast"]
    assert_close(found[:3], backtest(prices, EXPERTS, {"load": load}, **options)["forecast"])
    assert found[3:].isnull().all()


@pytest.mark.usefixtures("brief")
def test_no_forecast_sees_its_own_price_or_a_later_reference():
    prices, load, early = auctions()
    other = prices.where(prices.index < "2024-03-01", prices[::-1].to_numpy())
    later = early.where(early.index < "2024-03-02", early[::-1].to_numpy())
    first, second = (
        begun(backtest(x, EXPERTS, [load, reference], relative_to="early"))["forecast"]
        for x, reference in ((prices, early), (other, later))
    )
    assert_close(*(x.sel(day=slice("2024-03-01")) for x in (first, second)))
    assert abs(first - second).sel(day="2024-03-02").min() > 0


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_panel_remembers_it_and_forecasts_only_its_new_days(horizon):
    prices, _, early = auctions(50)
    early["2024-02-10"] = np.nan
    calls, options = [], {"horizon": horizon, "lead": {"early": 1}}

    def counted(past, future):
        calls.append(future["time"].values[-1])
        return np.resize(last_day(past, future), future.sizes["time"])

    experts, new = ["GP", counted], {"into": xr.Dataset(), "relative_to": "early", **options}
    panel = backtest(prices[: -2 * DAY], experts, early[:-DAY], **new)
    calls.clear()
    panel = backtest(prices[:-DAY], experts, early, into=panel, **options)
    assert min(calls) >= np.datetime64("2024-02-18")
    xr.testing.assert_allclose(panel, backtest(prices[:-DAY], experts, early, **new))


def test_update_brings_the_reference_of_tomorrow():
    prices, _, early = auctions(50)
    new = {"into": xr.Dataset(), "relative_to": "early"}
    with pytest.warns(xthief.XthiefWarning, match='"early" has no values for 2024-02-19'):
        panel = backtest(prices[:-DAY], "GP", early[:-DAY], **new)
    updated = xthief.update(panel, exogenous=early[-DAY:])
    xr.testing.assert_allclose(updated, backtest(prices[:-DAY], "GP", early, **new))


def test_lazy_prices_and_in_sample_errors():
    prices, _, early = auctions(45)
    options = {"exogenous": early, "in_sample": True, "window": 40}
    with no_compute():
        lazy = backtest(xthief.from_series(prices).chunk(), relative_to="early", **options)
    assert_close(lazy["errors"][1], backtest(prices - early, **options)["errors"][0])


def test_refusals():
    prices, load, early = auctions(45)
    with pytest.raises(XthiefError, match='must name a regressor, and there are only "load"'):
        backtest(prices, "naive", load, relative_to="early")
    with pytest.raises(XthiefError, match="copy"):
        backtest(prices, "naive", prices.rename("early"), relative_to="early")
    backtest(prices, "naive", (0.9 * prices + 0.1 * early).rename("early"), relative_to="early")


def test_a_spike_of_the_reference_is_no_fault_but_another_unit_is():
    prices, _, early = auctions(45, tz="CET")
    early["2024-02-10 18:00":"2024-02-10 20:00"] *= 12
    early["2024-02-12"] *= 12
    with pytest.warns(xthief.XthiefWarning, match="broken on 1 day, last on 2024-02-12"):
        backtest(prices, "naive", early, relative_to="early")
