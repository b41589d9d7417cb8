import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import norm

import xthief
from tests.support import toy_panel
from tests.textbook import assert_close, assert_same
from xthief import XthiefError
from xthief.uncertainty.intervals import quantiles, sample

DAYS = 900
CALM = np.arange(DAYS) // 100 % 2 == 0
SIZE = np.outer([1, 1, 2, 3], np.where(CALM, 1, 5))


def gaussian(days=DAYS, seed=0):
    """A flat forecast, and errors with correlation 0.8 whose size changes by hour and season."""
    rng = np.random.default_rng(seed)
    shocks = 0.8**0.5 * rng.normal(size=days) + 0.2**0.5 * rng.normal(size=(4, days))
    coords = {"position": [1, 2, 3, 4], "day": pd.date_range("2022-01-01", periods=days)}
    observed = xr.DataArray(50 + SIZE[:, :days] * shocks, coords).thief.aggregate()
    return observed * 0 + 50, observed


def test_intervals_hold_at_every_level_in_calm_and_storm():
    forecast, observed = gaussian()
    fan = quantiles(forecast, observed, [0.1, 0.9]).thief.pack()
    truth = observed.thief.pack()
    inside = ((fan[0] <= truth) & (truth <= fan[1])).values
    assert abs(inside[:, 100:].mean(axis=1) - 0.8).max() < 0.03
    settled = (np.arange(DAYS) >= 100) & (np.arange(DAYS) % 100 >= 40)
    for season in (CALM, ~CALM):
        assert abs(inside[:, settled & season].mean() - 0.8) < 0.08


def test_quantiles_score_nearly_as_well_as_the_true_ones():
    forecast, observed = gaussian()
    fan = quantiles(forecast, observed).sel(level=1).values[..., 100:]
    p = np.arange(1, 20)[:, None, None] / 20

    def pinball(predicted):
        miss = observed.sel(level=1).values[:, 100:] - predicted
        return np.maximum(p * miss, (p - 1) * miss).mean()

    assert pinball(fan) < 1.04 * pinball(50 + norm.ppf(p) * SIZE[:, 100:])
    assert (np.diff(fan, axis=0) >= 0).all()


def test_intervals_widen_on_days_whose_forecast_signals_large_errors():
    # Days with a steep profile come at random, and have four times the error. Past errors alone
    # cannot foresee them: only the regression on today's forecast can.
    rng = np.random.default_rng(0)
    steep = rng.random(DAYS) < 0.3
    flat, _ = gaussian()
    shape = np.outer([-1, 1, 2, -2], np.where(steep, 30, 3))
    forecast = flat.sel(level=1, drop=True) + shape
    observed = forecast + np.where(steep, 4, 1) * rng.normal(size=(4, DAYS))
    low, high = quantiles(forecast, observed, [0.1, 0.9]).sel(level=1).values[..., 300:]
    width = (high - low).mean(axis=0)
    assert 2.5 < width[steep[300:]].mean() / width[~steep[300:]].mean() < 5
    inside = (low <= observed.values[:, 300:]) & (observed.values[:, 300:] <= high)
    assert abs(inside[:, steep[300:]].mean() - 0.8) < 0.08


def test_quantiles_are_those_of_the_draws():
    forecast, observed = gaussian(100)
    options = {"window": 50, "days": slice("2022-03-20", None), "bounds": (48, None)}
    draws = sample(forecast, observed, size=50, **options).thief.pack()
    fan = quantiles(forecast, observed, [0.9, 0.03, 0.5], **options).thief.pack()
    expected = np.quantile(draws, [0.9, 0.03, 0.5], axis=0, method="weibull")
    np.testing.assert_allclose(fan, expected, rtol=1e-13)


def test_draws_keep_the_dependence_between_hours_and_zones():
    forecast, observed = gaussian()
    zones = xr.concat([observed, 100 - observed], pd.Index(["N", "S"], name="zone"))
    draws = sample(forecast, zones, days="2024-06-01").sel(level=1).squeeze("day")
    assert abs(xr.corr(draws[0, :, 0], draws[0, :, 3]) - 0.8) < 0.05
    assert xr.corr(draws[0, :, 0], draws[1, :, 0]) < -0.99


def test_the_seed_and_the_day_fix_the_draws():
    forecast, observed = gaussian(40)
    first, again, other = (sample(forecast, observed, size=8, seed=seed) for seed in (1, 1, 2))
    assert_same(first, again)
    assert abs(first - other).max() > 1


@pytest.mark.parametrize(("wanted", "first"), [(0.5, 10), ([0.05, 0.5], 19), ([0.99], 99)])
def test_days_wait_for_the_errors_that_a_quantile_needs(wanted, first):
    fan = quantiles(*gaussian(120), wanted).thief.pack()
    assert fan[..., :first].isnull().all()
    assert fan[..., first:].notnull().all()


def test_a_history_too_short_for_a_quantile_is_refused():
    forecast, observed = gaussian(60)
    with pytest.raises(XthiefError, match=r"no day has more than 59 .* 99 are needed"):
        quantiles(forecast, observed, [0.01])
    with pytest.raises(XthiefError, match=r"no day has more than 5 .* 10 are needed"):
        sample(forecast, observed.where(observed.day < observed.day[5]))


def test_bounds_on_the_finest_level_clip_the_draws():
    forecast, observed = gaussian(40)
    free, held = (sample(forecast, observed, size=30, bounds=b) for b in (None, (49, 52)))
    xr.testing.assert_allclose(held, free.clip(49, 52).thief.aggregate(), rtol=1e-14)


def test_bounds_on_blocks_give_the_nearest_draw():
    forecast, observed = gaussian(40)
    cap = xr.DataArray([50.0, 51.0], {"level": [4, 1]})
    options = {"size": 12, "days": "2022-02-09"}
    free, held = (
        sample(forecast, observed, bounds=bounds, **options).sel(level=1).values[..., 0]
        for bounds in (None, (None, cap))
    )
    assert (free.mean(axis=1) > 50).any()
    for draw, result in zip(free, held, strict=True):
        nearest = minimize(
            lambda x, draw=draw: ((x - draw) ** 2).sum(),
            np.full(4, 49.0),
            bounds=[(None, 51)] * 4,
            constraints={"type": "ineq", "fun": lambda x: 50 - x.mean()},
            tol=1e-13,
        )
        np.testing.assert_allclose(result, nearest.x, atol=1e-5)


@pytest.mark.parametrize("bounds", [None, (49, None)])
def test_fixed_values_have_no_band(bounds):
    forecast, observed = gaussian(40)
    fixed = xr.DataArray([[52, np.nan], [np.nan, 51]], {"level": [4, 1], "position": [1, 2]})
    options = {"fixed": fixed.assign_coords(day=forecast.day[-1]), "bounds": bounds}
    fan = quantiles(forecast, observed, [0.05, 0.95], **options).thief.pack()
    np.testing.assert_array_equal(fan[:, [0, 4], -1], [[52, 51]] * 2)
    assert (fan.diff("quantile")[0, [1, 2, 3, 5, 6], -1] > 0.1).all()
    assert (fan.diff("quantile")[0, :, -2] > 0.1).all()
    draws = sample(forecast, observed, size=30, **options)
    assert draws.thief.incoherence().max() < 1e-10
    assert bounds is None or draws.sel(level=1).min() >= 49


@pytest.mark.parametrize("sign", [1, -1])
def test_blocks_are_covered_when_most_hours_are_at_a_bound(sign):
    hours = xthief.simulate(700).sel(level=1, drop=True)
    panel = sign * (hours - float(hours["observed"].quantile(0.7))).clip(0).map(xthief.aggregate)
    bounds = (0, None)[::sign]
    forecast = xthief.combine(panel, bounds=bounds, screen="off")
    fan = quantiles(forecast, panel["observed"], [0.05, 0.95], bounds=bounds)
    assert (sign * fan).min() == 0
    coverage = fan.isel(day=slice(150, None)).thief.score(panel["observed"])["coverage"]
    assert ((coverage > 0.88) & (coverage < 0.95)).all()


def test_an_unknown_hour_spoils_only_its_blocks():
    forecast, observed = gaussian(40)
    hours = forecast.sel(level=1, drop=True).copy()
    hours[3, -1] = np.nan
    fan = quantiles(hours.thief.aggregate(), observed, 0.5, bounds=(0, 99)).thief.pack()
    assert fan[0, :, -1].isnull().values.tolist() == [1, 0, 1, 0, 0, 0, 1]


@pytest.mark.parametrize("wanted", [[5, 95], [0, 0.5], [], "median", [np.nan], [0.5, 0.5], [[0.5]]])
def test_bad_quantiles_are_refused(wanted):
    with pytest.raises(XthiefError, match="quantiles"):
        quantiles(*gaussian(40), wanted)


@pytest.mark.parametrize("option", [{"size": 0}, {"seed": -1}, {"seed": None}])
def test_bad_sampling_options_are_refused(option):
    with pytest.raises(XthiefError, match=next(iter(option))):
        sample(*gaussian(40), **option)


def test_a_sample_too_large_for_memory_is_refused():
    panel = xthief.simulate(days=30)
    with pytest.raises(XthiefError, match="GB of memory"):
        sample(panel.observed, panel.observed, size=10**11)


@pytest.mark.parametrize("lazy", [False, True])
def test_draws_add_up_across_zones(lazy):
    zones = {"all": {"N": 0.4, "S": 0.6}}
    panel = xr.concat([toy_panel(seed=1), toy_panel(seed=2)], "zone").assign_coords(zone=["N", "S"])
    combined = panel.thief.combine(zones=zones)
    combined = combined.chunk(day=20) if lazy else combined
    draws = combined.thief.sample(panel["observed"], size=300, zones=zones, bounds=(45, None))
    assert_close(draws.sel(zone="all"), 0.4 * draws.sel(zone="N") + 0.6 * draws.sel(zone="S"))
    assert draws.sel(zone="all", level=1).isel(day=-1).std("sample").min() > 0
