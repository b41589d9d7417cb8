"""Years of months, quarters and weeks, and weeks of days."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.experts.markets import begun
from tests.textbook import assert_close
from xthief import XthiefError, backtest


def seasonal(freq, cycle, count, start="2001-01-01"):
    """A noisy series that repeats with its cycle, and its mean."""
    times = pd.date_range(start, periods=count, freq=freq)
    phase = times.day_of_week / 7 if cycle == "week" else times.day_of_year / 365
    mean = pd.Series(100 + 30 * np.sin(2 * np.pi * phase), times)
    return mean + np.random.default_rng(0).normal(size=count)


def last_cycle(past, future):
    return past["observed"].values[-past.attrs["periods"] :]


@pytest.mark.parametrize("weekday", ["MON", "SUN"])
def test_weeks_fold_into_years_and_back(weekday):
    weeks = seasonal(f"W-{weekday}", "year", 313, "2018-01-01")
    years = xthief.from_series(weeks, aggregation="sum", cycle="year")
    by_year = weeks.groupby(weeks.index.year)
    assert years.sizes["position"] == 52
    assert years["duration"].sum("position").values.tolist() == by_year.size().tolist()
    assert set(by_year.size()) == {52, 53}
    assert_close(years.sel(level=52, position=1), by_year.sum())
    back = years.thief.to_series()
    assert (back.index == weeks.index).all()
    assert_close(back, weeks)


def test_weeks_are_refused_as_weeks():
    with pytest.raises(XthiefError, match=r'a week do not cut a month.*cycle="year"'):
        xthief.from_series(seasonal("W", "year", 60), cycle="month")
    with pytest.raises(XthiefError, match="straddle"):
        xthief.from_series(seasonal("W", "year", 60), cycle="year", resolution="1MS")


@pytest.mark.parametrize(
    ("freq", "cycle", "count"),
    [
        ("MS", "year", 72),
        ("QS", "year", 24),
        ("W-SUN", "year", 313),
        ("D", "week", 140),
        ("D", "month", 365),
    ],
)
def test_every_kind_of_expert_follows_the_cycle(freq, cycle, count):
    series = seasonal(freq, cycle, count)
    experts = ["auto", "naive", "ARX", "LEAR", last_cycle]
    panel = begun(backtest(series, experts, cycle=cycle, aggregation="sum", refit=1)).thief.pack()
    assert (panel["forecast"].notnull() == (panel.coords.get("duration", 1) > 0)).all()
    assert panel["observed"].isel(day=-1).isnull().all()
    if cycle != "month":  # The last 30 days are not the last month.
        assert_close(*(panel["forecast"].sel(expert=name) for name in ("naive", "last_cycle")))
    miss = abs(panel["forecast"] / panel["observed"] - 1).mean(["node", "day"])
    assert miss.max() < (0.2 if cycle == "month" else 0.04)


def test_a_year_of_53_weeks_has_a_larger_total():
    weeks = pd.Series(10.0, pd.date_range("2019-01-07", "2023-12-25", freq="W-MON"))
    panel = backtest(weeks, ["naive", last_cycle], cycle="year", aggregation="sum")
    assert_close(panel["forecast"].sel(level=52, position=1, day="2024-01-01"), [530, 530])


def test_a_function_gets_the_times_of_the_cycle():
    seen = {}

    def spy(past, future):
        seen[past.attrs["periods"]] = past, future.indexes["time"]
        return last_cycle(past, future)

    months = seasonal("MS", "year", 33, "2020-04-01")
    backtest(months, spy, cycle="year", aggregation="sum", days="2023-01-01")
    past, times = seen[4]
    assert times.equals(pd.date_range("2023", periods=4, freq="QS"))
    assert_close(past["observed"].where(~past["filled"], drop=True), months.resample("QS").sum())


def test_years_extend_a_panel():
    months = seasonal("MS", "year", 72)
    options = {"experts": ["naive", "GP"], "cycle": "year", "aggregation": "sum"}
    panel = backtest(months[:54], into=xr.Dataset(), **options)
    once = backtest(months, into=xr.Dataset(), **options)
    assert_close(backtest(months[54:], into=panel, **options)["forecast"], once["forecast"])


def test_a_short_history_is_counted_in_its_cycles():
    with pytest.raises(XthiefError, match=r"needs 2 years.*it has 2 years"):
        backtest(seasonal("MS", "year", 24), cycle="year")
    assert backtest(seasonal("MS", "year", 240))["cycle"] == "year"


@pytest.mark.parametrize("offset", [0, -200])
def test_smoothing_of_hours_is_the_classical_theta_method(offset):
    """That is the mean of a line, and of the smoothed series at twice its distance from that."""
    hours = pd.date_range("2024-01-01", periods=24 * 40, freq="h")
    means = 100 + offset + np.random.default_rng(0).normal(0.2, 1, 40).cumsum()
    options = {"levels": [24], "days": ["2024-02-10"]}
    found = backtest(pd.Series(means.repeat(24), hours), "smoothing", **options)["forecast"]

    def smoothed(values, rate):
        return pd.Series(values).ewm(alpha=rate, adjust=False).mean().to_numpy()

    rates = np.arange(1, 21) / 20
    rate = min(rates, key=lambda x: np.sum((means[1:] - smoothed(means, x)[:-1]) ** 2))
    line = np.polyval(np.polyfit(range(40), means, 1), range(41))
    expected = (line[-1] + smoothed(2 * means - line[:-1], rate)[-1]) / 2
    assert found.sel(level=24, position=1).item() == pytest.approx(expected)
    shape = pd.Series(100.0 + offset + hours.hour % 7, hours)
    found = backtest(shape, "smoothing", levels=[1], days=["2024-02-10"])["forecast"]
    assert_close(found.squeeze(), shape[:24], 1e-8)


@pytest.mark.parametrize("offset", [0, -200])
def test_smoothing_follows_a_season_and_most_of_a_clear_trend(offset):
    times = pd.date_range("2001-01-01", periods=132, freq="MS")
    season = np.tile([3, -1, 4, -1, 5, -9, 2, -6, 5, -3, 5, -4.0], 11)
    flat = pd.Series(100 + offset + season, times)
    options = {"cycle": "year", "days": "2011-01-01", "levels": [1]}
    assert_close(backtest(flat, "smoothing", **options)["forecast"].squeeze(), flat[-12:], 1e-8)
    line = pd.Series(100.0 + offset + np.arange(132), times)
    found = backtest(line, "smoothing", **options)["forecast"].squeeze()
    assert_close(found, line.iloc[119] + 0.75 * np.arange(1, 13), 1e-3)
