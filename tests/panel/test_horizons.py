"""Every call that learns from errors uses at least the horizon as its gap."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import no_compute, toy_panel
from tests.textbook import assert_close
from xthief import XthiefError

CALLS = {
    "combine": xthief.combine,
    "reconcile": xthief.reconcile,
    "sequential": xthief.sequential,
    "shares": xthief.shares,
    "adaptive": xthief.adaptive,
    "correct": lambda p, **o: xthief.correct(xthief.combine(p, **o), p["observed"], **o),
    "quantiles": lambda p, **o: xthief.quantiles(xthief.combine(p, **o), p["observed"], 0.3, **o),
    "sample": lambda p, **o: xthief.sample(xthief.combine(p, **o), p["observed"], size=3, **o),
    "explain": lambda p, **o: xthief.explain(p, slice("2024-02-10", None), **o),
}


@pytest.fixture(scope="module")
def panel():
    """Three horizons, whose forecasts reach one to three days past the last price."""
    one = toy_panel(60)
    noise = np.random.default_rng(0).normal(size=(3, *one["forecast"].shape))
    horizon = xr.DataArray([1, 2, 3], {"horizon": [1, 2, 3]})
    forecast = one["forecast"] + horizon * xr.DataArray(
        noise, dims=("horizon", *one["forecast"].dims)
    )
    ahead = (one.day - one.day[56]).dt.days
    return xr.Dataset(
        {
            "forecast": forecast.where(ahead <= horizon),
            "observed": one["observed"].where(ahead <= 0),
        }
    )


@pytest.mark.parametrize("call", CALLS)
def test_each_slice_is_the_call_with_that_gap(panel, call):
    result = CALLS[call](panel, gap=2)
    for horizon, gap in ((1, 2), (3, 3)):
        one = panel.sel(horizon=horizon).isel(day=slice(57 + horizon))
        # The label decides the order of the draws, so that they are paths through the horizons.
        expected = CALLS[call](one if call == "sample" else one.drop_vars("horizon"), gap=gap)
        assert_close(result.sel(horizon=horizon, day=expected.day), expected)
        assert_close(CALLS[call](one, gap=2), expected)
    with no_compute():
        lazy = CALLS[call](panel.chunk(day=25, horizon=2), gap=2)
    assert_close(lazy, result)


@pytest.mark.parametrize("call", CALLS)
def test_changing_the_future_changes_nothing(panel, call):
    origin = panel.day[45]
    changed = panel.assign(observed=panel["observed"] + 9 * (panel.day > origin))
    moved = abs(CALLS[call](changed) - CALLS[call](panel))
    moved = moved.max(set(moved.dims) - {"horizon", "day"})
    known = (moved.day - origin).dt.days <= moved.horizon
    assert moved.where(known).max() < 1e-9
    assert (moved.where(~known).max("day") > 1e-3).all()


def test_fit_and_apply(panel):
    fit = xthief.fit(panel)
    result = xthief.apply(panel["forecast"].isel(day=[-1]).sel(horizon=3), fit)
    assert_close(result, xthief.combine(panel).isel(day=[-1]).sel(horizon=3))
    with pytest.raises(XthiefError, match="looks ahead"):
        xthief.apply(panel["forecast"].isel(day=[-2]).sel(horizon=3), fit)


def test_short_horizons_are_not_missing_on_the_last_days(panel):
    assert xthief.check(panel).empty


@pytest.mark.parametrize("labels", [[0, 1, 2], ["1d", "2d", "3d"], [1, 1.5, 2]])
def test_labels_must_count_days(panel, labels):
    with pytest.raises(XthiefError, match="count the days ahead from 1"):
        xthief.combine(panel.assign_coords(horizon=labels))


def test_quotes_without_a_horizon_count_as_made_one_day_ahead(panel):
    quotes = xthief.products(panel["observed"], "peak").expand_dims(expert=["A"]) + np.sin(
        panel.day.dt.day
    )
    plain = xthief.combine(panel)
    for result in (
        xthief.combine(panel, products=quotes),
        xthief.combine(panel.assign(product_forecast=quotes)),
    ):
        assert_close(result.sel(horizon=[2, 3]), plain.sel(horizon=[2, 3]))
        assert abs(result - plain).sel(horizon=1).max() > 0.1


def test_quotes_that_are_passed_apart_stay_day_ahead_after_a_horizon_is_selected(panel):
    quotes = xthief.products(panel["observed"], "peak").expand_dims(expert=["A"]) + 1
    third = panel.sel(horizon=3)
    plain = xthief.combine(third)
    assert_close(xthief.combine(third, products=quotes), plain)
    assert abs(xthief.combine(third, products=quotes.assign_coords(horizon=3)) - plain).max() > 0.1


@pytest.mark.parametrize("freq", ["D", "W-MON", "MS", "YS"])
def test_draws_are_joint_over_the_horizons_of_any_cycle(freq):
    days = pd.date_range("1900", periods=120, freq=freq)
    walk = np.random.default_rng(0).normal(size=120).cumsum() * np.ones((2, 1))
    observed = xr.DataArray(walk, {"position": [1, 2], "day": days}).thief.aggregate()
    forecast = xr.concat([observed.shift(day=h) for h in (1, 2)], pd.Index([1, 2], name="horizon"))
    draws = xthief.sample(forecast, observed, size=500, days=days[-2:]).sel(level=2, position=1)
    # The errors of a random walk after one step and after two have a correlation of 0.71.
    both = [draws.isel(horizon=at, day=at) for at in (0, 1)]
    assert np.corrcoef(both)[0, 1] == pytest.approx(0.71, abs=0.15)


def test_cftime_days_have_draws_at_every_horizon(panel):
    days = xr.date_range("2024-01-01", periods=panel.sizes["day"], use_cftime=True)
    own, usual = (CALLS["sample"](x) for x in (panel.assign_coords(day=days), panel))
    np.testing.assert_array_equal(own.isnull(), usual.isnull())
    assert own.sel(horizon=3).count()
