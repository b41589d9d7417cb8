"""Regressors of any step and form reach the clock of the prices, and are stored with a panel."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from xthief.io.regressors import as_regressors, joined, known_at, report_coverage

HOURS = pd.date_range("2024-03-01", "2024-04-30 23:00", freq="h", tz="Europe/Berlin")
WIND = pd.Series(np.random.default_rng(0).uniform(1, 9, len(HOURS)), HOURS, name="wind")


def like(aggregation="mean", zones=None):
    prices = xthief.pack(xthief.from_series(WIND.rename("price"), aggregation=aggregation))
    return prices if zones is None else prices.expand_dims(zone=zones)


def series(array, **labels):
    one = array.sel(labels).assign_coords(aggregation="mean")
    return xthief.to_series(one).dropna()


def test_three_hourly_utc_values_are_repeated():
    steps = pd.date_range("2024-03-28", "2024-04-03", freq="3h", tz="UTC")
    wind = pd.Series(np.arange(len(steps)), steps, name="wind")
    found = series(as_regressors(wind, like()), regressor="wind").tz_convert("UTC")
    assert found[: steps[-1]].tolist() == wind.resample("h").ffill().tolist()


def test_a_list_of_holidays_is_zero_on_other_days():
    dates = pd.to_datetime(["2024-03-29", "2024-04-01", "2024-05-01"])
    found = series(as_regressors({"holiday": pd.Series(True, dates)}, like()), regressor="holiday")
    assert found.resample("D").max()[lambda x: x > 0].index.tz_localize(None).equals(dates)
    assert found["2024-04-30"].tolist() == [0] * 24


def test_a_gas_price_stands_over_the_weekend_day_by_day_as_in_one_file():
    days = pd.bdate_range("2024-03-01", "2024-04-29")
    gas = pd.Series(np.arange(len(days), dtype=float), days, name="gas")
    stored = as_regressors(gas[:"2024-04-17"], like())
    for day in days[days > "2024-04-17"]:
        stored = joined(stored, as_regressors(gas[[day]], like()))
    xr.testing.assert_allclose(stored, as_regressors(gas, like()))


def test_series_of_one_name_are_joined_unless_they_differ_throughout():
    parts = as_regressors([WIND[:-30], WIND[-30:]], like())
    xr.testing.assert_allclose(parts, as_regressors(WIND, like()))
    assert list(as_regressors([WIND, WIND**2], like())["regressor"]) == ["wind", "wind 2"]


def test_a_revision_wins_and_a_gap_erases_nothing():
    revised = (WIND[-48:] + 1).where(np.arange(48) >= 24)
    both = joined(as_regressors(WIND, like(), {"wind": 2}), as_regressors(revised, like()))
    assert np.allclose(series(both, regressor="wind"), WIND + (np.arange(len(WIND))[::-1] < 24))
    assert both["lead"].item() == 2


def test_each_horizon_gets_only_what_was_known():
    vintages = pd.concat([WIND.to_frame().assign(horizon=h, wind=WIND + h) for h in (1, 2)])
    others = {"load": WIND * 2, "holiday": WIND * 0}
    array = as_regressors([vintages, others], like(), {"holiday": None})
    for horizon, wanted in {1: "wind load holiday", 2: "wind holiday", 3: "holiday"}.items():
        known = known_at(array, horizon).dropna("regressor", how="all")
        assert list(known["regressor"]) == wanted.split()
    assert np.allclose(series(known_at(array, 2), regressor="wind"), WIND + 2)
    with pytest.raises(xthief.XthiefError, match='Did you mean "wind"'):
        as_regressors(WIND, like(), {"winds": 2})


def test_zones_get_their_own_values_and_may_lack_a_series():
    wide = {"wind": pd.DataFrame({"NL": WIND, "BE": WIND + 1}), "gas": WIND * 3}
    array = as_regressors(wide, like(zones=["NL", "CZ", "BE"]))
    assert np.allclose(series(array, regressor="wind", zone="BE"), WIND + 1)
    assert np.allclose(series(array, regressor="gas", zone="CZ"), WIND * 3)
    assert array.sel(regressor="wind", zone="CZ").isnull().all()


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_a_panel_keeps_them_by_position(aggregation, tmp_path):
    prices = like(aggregation)
    panel = xr.Dataset({"observed": prices, "exogenous": as_regressors(WIND, prices)})
    xthief.save(xthief.unpack(panel), tmp_path / "panel.nc")
    stored = xthief.read_panel(tmp_path / "panel.nc")
    assert stored["exogenous"].dims == ("regressor", "position", "day")
    xr.testing.assert_allclose(xthief.pack(stored)["exogenous"], panel["exogenous"])
    assert np.isclose(panel["exogenous"][0, 0, 0], WIND[:24].mean())


@pytest.mark.parametrize("wind", [WIND.shift(freq="-8736h"), WIND.where(HOURS.day <= 10)])
def test_a_regressor_that_is_mostly_missing_is_named(wind):
    with pytest.warns(xthief.XthiefWarning, match='"wind".* cover only'):
        report_coverage(as_regressors(wind, like()), like())


@pytest.mark.parametrize("step", ["h", "3h"])
def test_zones_read_together_equal_zones_read_alone(step):
    times = pd.date_range("2024-03-01", periods=1200, freq=step, tz="UTC", name="time")
    wind = pd.DataFrame(np.random.default_rng(0).normal(size=(1200, 2)), times, ["N", "A"])
    wind.iloc[300:330, 0] = wind.iloc[:100, 1] = np.nan
    hours = pd.date_range("2024-03-01", periods=240, freq="h", tz="Europe/Berlin")
    prices = xthief.from_series(pd.DataFrame(1.0, hours, ["N", "A"])).rename(expert="zone")
    long = wind.rename_axis(columns="zone").stack(future_stack=True).dropna().rename("wind")
    together = as_regressors(long, xthief.pack(prices))
    for zone, series in wind.items():
        like = xthief.pack(prices.sel(zone=zone, drop=True))
        alone = as_regressors(series.dropna().rename("wind"), like)
        np.testing.assert_array_equal(together.sel(zone=zone, day=alone.day), alone)
