"""The models that run on all series at once, against plain loops, and in a backtest."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from xthief.experts.series.level import Level
from xthief.experts.series.season import seasonal_factors
from xthief.experts.series.shared import Shared
from xthief.experts.series.smoothing import Damped, Smoothing

MONTHS = pd.date_range("2012-01-01", "2023-12-01", freq="MS")


def shops(count, seed=0):
    rng = np.random.default_rng(seed)
    season = 1 + 0.3 * np.sin(np.pi * MONTHS.month.values[:, None] / 6 + rng.random(count))
    values = (200 + rng.normal(0.5, 3, season.shape).cumsum(axis=0)) * season
    sales = pd.DataFrame(values * rng.normal(1, 0.02, season.shape), MONTHS)
    return xthief.from_series(sales, aggregation="sum").rename(expert="shop")


def holt(y, alpha, beta, phi, drift, steps):
    """The textbook recursion, with its forecasts and its total absolute error."""
    level, trend, loss, largest = y[:3].mean(), 0, 0, 1.5 * np.abs(np.diff(y)).mean()
    for value in y:
        error = value - (level + phi * trend + drift)
        level += phi * trend + drift + alpha * error
        trend, loss = phi * trend + beta * np.clip(error, -largest, largest), loss + abs(error)
    ahead = np.arange(1, steps + 1)
    return level + drift * ahead + trend * np.cumsum(phi**ahead), loss


@pytest.mark.parametrize("model", [Smoothing(), Damped()])
def test_smoothing_is_the_average_of_plain_recursions(model):
    y = 50 + np.random.default_rng(0).normal(0.3, 1, (3, 40)).cumsum(axis=1)
    y[1, :15] = np.nan
    for own, forecast in zip(y, model.fit(Level(y, 1, 5)).forecast, strict=True):
        own = own[~np.isnan(own)]
        rates, slope = (
            [0.02, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 1],
            np.polyfit(range(len(own)), own, 1)[0],
        )
        grid = [(a, 0, 0, share * slope) for a in rates for share in (0.35, 0.75)]
        if isinstance(model, Damped):
            grid = [
                (a, a * b, phi, 0) for a in rates for b in (0.04, 0.2) for phi in (0.8, 0.92, 0.98)
            ]
        forecasts, losses = zip(*(holt(own, *rates, 5) for rates in grid), strict=True)
        weights = (np.array(losses) / min(losses)) ** -len(own)
        np.testing.assert_allclose(forecast, np.average(forecasts, axis=0, weights=weights))


def test_a_season_is_found_and_noise_is_not():
    rng, factors = np.random.default_rng(0), 1 + 0.3 * np.sin(np.arange(12) * np.pi / 6)
    noise = rng.normal(1, 0.05, (200, 77)) * np.linspace(100, 150, 77)
    found = seasonal_factors(noise * np.resize(factors, 77), 12)
    np.testing.assert_allclose(found.mean(axis=0), np.roll(factors, -5), atol=0.01)
    # The plain mean of six years would be off by 0.016.
    assert np.abs(seasonal_factors(noise, 12) - 1).mean() < 0.004


def test_the_shared_regression_learns_what_all_series_have_in_common():
    y = np.random.default_rng(0).normal(size=(500, 40))
    for time in range(1, 40):
        y[:, time] -= 0.7 * y[:, time - 1]
    forecast = Shared().fit(Level(y + 100, 4, 4)).forecast - 100
    assert np.polyfit(y[:, -1], forecast[:, 0], 1)[0] == pytest.approx(-0.7, abs=0.05)
    assert np.isnan(Shared().fit(Level(y[:1] + 100, 4, 4)).forecast).all()


def test_a_backtest_does_not_look_ahead_also_across_series():
    sales = shops(40)
    changed = sales.where(sales["day"] < pd.Timestamp("2020"), sales * np.arange(2, 14))
    one, other = (xthief.backtest(x, "auto", horizon=2)["forecast"] for x in (sales, changed))
    assert one.sel(expert="shared", level=1, day="2020").notnull().all()
    xr.testing.assert_allclose(one.sel(day=slice("2020")), other.sel(day=slice("2020")))
    xr.testing.assert_allclose(one.sel(horizon=2, day="2021"), other.sel(horizon=2, day="2021"))
    alone = xthief.backtest(sales.chunk(shop=7), "auto", days=["2020-01-01"])["forecast"]
    xr.testing.assert_allclose(alone, one.sel(horizon=1, day=["2020-01-01"], drop=True))


def test_auto_is_better_than_last_year():
    panel = xthief.backtest(shops(30), ["auto", "naive"], days=slice("2019", None))
    scores = xthief.score(panel)["mae"].mean("shop").sel(level=[3, 1])
    assert (scores.drop_sel(expert="naive") < scores.sel(expert="naive")).all()


def test_months_near_zero_make_no_explosion():
    rng = np.random.default_rng(0)
    usage = np.where(rng.random((144, 50)) < 0.25, rng.uniform(100, 500, (144, 50)), 0.001)
    observed = xthief.from_series(pd.DataFrame(usage, MONTHS), aggregation="sum")
    months = xthief.backtest(observed.rename(expert="shop"), "auto")["forecast"].sel(level=1)
    assert months.min() >= 0
    assert months.max() < 1500
    assert months.mean() == pytest.approx(75, rel=0.25)


def test_models_are_fitted_anew_for_each_year():
    class LastYear:
        def fit(self, past):
            self.year = past["observed"].values[-past.attrs["periods"] :]

        def forecast(self, past, future):
            return self.year

    panel = xthief.backtest(shops(1), LastYear(), days=slice("2016", None))
    last_year = panel["observed"].shift(day=1).sel(day=slice("2017", None))
    np.testing.assert_allclose(
        panel["forecast"].sel(day=slice("2017", None)).squeeze(), last_year.squeeze()
    )


@pytest.mark.parametrize("days", [pd.date_range, pd.bdate_range])
def test_days_in_a_month_are_distinct_and_keep_their_weekdays(days):
    def same_weekday(past, future):
        if past.attrs["level"] > 1:
            return past["observed"].values[-1:]
        history = past["observed"].to_series().asfreq("D").tail(28)
        return (
            history.groupby(history.index.day_of_week)
            .mean()[future.indexes["time"].day_of_week]
            .values
        )

    dates = days("2023-01-01", "2024-12-31")
    sales = pd.Series(100.0 - 10 * dates.day_of_week, dates)
    panel = xthief.backtest(sales, [same_weekday, "smoothing"], cycle="month", aggregation="sum")
    for expert in ("same_weekday", "smoothing"):
        forecast = panel["forecast"].sel(expert=expert, day=slice("2024", None), drop=True)
        months = forecast.thief.to_series()
        assert months.index.equals(days("2024-01-01", "2025-01-31"))
        np.testing.assert_allclose(months, 100 - 10 * months.index.day_of_week, rtol=1e-3)


def test_adaptive_keeps_the_mean_of_a_slow_seller():
    days = pd.date_range("2021-01-04", periods=7 * 150)
    demand = pd.Series(np.random.default_rng(1).poisson(0.15, len(days)), days, dtype=float)
    panel = xthief.backtest(demand, "auto", aggregation="sum")
    combined = xthief.adaptive(panel).isel(day=slice(-81, -1))
    assert combined.sel(level=7, position=1).mean() == pytest.approx(7 * 0.15, rel=0.25)
    assert combined.min() >= 0


def test_a_value_on_a_closed_day_is_refused():
    orders = pd.Series(5.0, pd.bdate_range("2024-01-01", periods=60))
    panel = xthief.backtest(orders, "smoothing", aggregation="sum")
    week = pd.Series(5.0, pd.date_range("2024-03-25", periods=6))
    longer = xthief.backtest(week[:5], "smoothing", into=panel)
    assert longer["forecast"].sel(level=7, position=1, day="2024-04-01").item() == pytest.approx(25)
    with pytest.raises(xthief.XthiefError, match=r"2024-03-30.* never had"):
        xthief.update(panel, observed=week)
