"""Intervals that know a panel's regressors, on a simulated market whose true errors are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import no_compute
from tests.textbook import assert_close

TAILS = [0.05, 0.95]


def market(days=500, seed=0):
    """A panel, and the best forecast. Its errors have the deviation 3, or 5 without "a"."""
    rng = np.random.default_rng(seed)
    labels = {"position": [1, 2, 3, 4], "day": pd.date_range("2022-01-01", periods=days)}
    wind, load, noise, error = (xr.DataArray(rng.normal(size=(4, days)), labels) for _ in range(4))
    forecast = 80 - 4 * wind + 6 * load
    regressors = [5000 + 800 * wind, 40 + 3 * load, 100 + 10 * noise]
    exogenous = xr.concat(regressors, pd.Index(["a", "b", "idle"], name="regressor"))
    observed = (forecast + 3 * error).thief.aggregate()
    panel = xr.Dataset({"observed": observed, "exogenous": exogenous})
    return panel, forecast.thief.aggregate(), (forecast + 4 * wind).thief.aggregate()


def without(panel, name, when, value=np.nan):
    kept = ~when | (panel["regressor"] != name)
    return panel.assign(exogenous=panel["exogenous"].where(kept, value))


def width(forecast, panel, **options):
    """The mean over periods of the 90% interval's width, for each day."""
    low, high = xthief.quantiles(forecast, panel, TAILS, **options).sel(level=1)
    return (high - low).mean("position")


@pytest.mark.parametrize("value", [np.nan, 0, 9999])
def test_the_first_day_without_a_regressor_is_as_wide_as_a_run_that_never_had_it(value):
    panel, best, blind = market()
    last = panel["day"] == panel["day"][-1]
    day = {"days": panel["day"].values[-1]}
    late = width(best.where(~last, blind), without(panel, "a", last, value), **day)
    assert 0.9 < late / width(blind, panel["observed"], **day) < 1.25
    assert late > 1.5 * width(best, panel, **day)


def test_a_regressor_that_the_forecast_ignores_is_not_missed():
    panel, best, _ = market()
    idle = without(panel, "idle", panel["day"] > panel["day"][-5])
    assert abs(width(best, idle) / width(best, panel) - 1).max() < 0.02


@pytest.mark.parametrize("days", [slice(300, None, 5), slice(300, 420)])
def test_such_days_are_covered_and_do_not_widen_the_others(days):
    panel, best, blind = market()
    lacking = panel["day"].isin(panel["day"][days])
    forecast, gappy = best.where(~lacking, blind), without(panel, "a", lacking)
    low, high = xthief.quantiles(forecast, gappy, TAILS).sel(level=1)
    truth = panel["observed"].sel(level=1)
    assert 0.86 < ((low <= truth) & (truth <= high)).sel(day=lacking).mean() < 0.96
    others = ~lacking & (panel["day"] > panel["day"][300])
    assert 0.9 < (width(forecast, gappy) / width(best, panel)).sel(day=others).mean() < 1.07


def test_only_the_upper_tail_grows_and_only_where_supply_is_scarce():
    panel, best, _ = market()
    knowing, plain = (
        xthief.quantiles(best, x, [0.05, 0.5, 0.95]).sel(level=1).values[..., 200:]
        for x in (panel, panel["observed"])
    )
    tightness = best.sel(level=1).values[:, 200:]
    scarce, ample = tightness > np.quantile(tightness, 0.98), tightness < 80
    rise = knowing[2] - plain[2]
    assert rise[scarce].mean() > 2
    assert abs(rise[ample]).mean() < 0.2
    assert_close(knowing[:2], plain[:2])


def test_names_units_and_signs_of_regressors_do_not_matter():
    panel, best, _ = market(200)
    other = panel.assign(exogenous=-panel["exogenous"] / 7).assign_coords(regressor=[*"xyz"])
    assert_close(xthief.quantiles(best, panel), xthief.quantiles(best, other), 1e-8)


def test_no_later_day_no_choice_of_days_and_no_chunks_change_the_result():
    panel, best, _ = market(200)
    panel = without(panel, "a", panel["day"].dt.day == 10)
    whole, day = xthief.quantiles(best, panel).sel(day=["2022-06-10"]), slice("2022-06-10")
    then = panel.sel(day=day).assign(observed=panel["observed"].sel(day=slice("2022-06-09")))
    assert_close(xthief.quantiles(best.sel(day=day), then, days=["2022-06-10"]), whole)
    with no_compute():
        lazy = xthief.quantiles(best.chunk(day=30), panel.chunk(day=30))
    assert_close(lazy.sel(day=["2022-06-10"]), whole)


def test_each_zone_has_its_own_regressors_and_a_total_has_none():
    panel, best, _ = market(120)
    late = without(panel, "a", panel["day"] == panel["day"][-1])
    zones = xr.concat([panel, late], pd.Index(["N", "S"], name="zone"))
    forecast = xr.concat([best, best, 2 * best], pd.Index(["N", "S", "all"], name="zone"))
    fan = xthief.quantiles(forecast, zones, zones={"all": ["N", "S"]})
    assert_close(fan.sel(zone="S"), xthief.quantiles(best, late))
    assert_close(fan.sel(zone="all"), xthief.quantiles(2 * best, 2 * panel["observed"]))


def test_a_horizon_knows_only_the_regressors_that_were_known_then():
    panel, best, _ = market(120)
    forecast = best.expand_dims(horizon=[1, 2])
    ahead = panel.assign_coords(lead=("regressor", [1, np.inf, 1]))
    fan = xthief.quantiles(forecast, ahead)
    assert_close(fan.sel(horizon=1), xthief.quantiles(best, panel))
    expected = xthief.quantiles(best, panel.sel(regressor=["b"]), gap=2)
    assert_close(fan.sel(horizon=2), expected)
    # With vintages, a series that has none stands at horizon 1 alone.
    vintages = ahead.assign(exogenous=ahead["exogenous"].expand_dims(horizon=[1]))
    vintages = vintages.reindex(horizon=[1, 2])
    assert_close(xthief.quantiles(forecast, vintages), fan)


def test_a_series_without_any_regressor_gets_the_intervals_of_a_run_without_them():
    panel, best, _ = market(120)
    best = best.where(best["day"] >= best["day"][40])
    has = xr.DataArray([True, False], {"zone": ["with", "without"]})
    both = xthief.quantiles(best, panel.assign(exogenous=panel["exogenous"].where(has)), TAILS)
    assert_close(both.sel(zone="with"), xthief.quantiles(best, panel, TAILS))
    assert_close(both.sel(zone="without"), xthief.quantiles(best, panel["observed"], TAILS))
