"""Regressors of any step and form reach the clock of the prices. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.io.inner import read_inputs
from tests.support import no_compute
from xthief import XthiefError, read_regressors

HOURS = pd.date_range("2024-03-01", "2024-04-30 23:00", freq="h", tz="Europe/Berlin", name="time")
WIND = pd.Series(np.random.default_rng(0).uniform(1, 9, len(HOURS)), HOURS, name="wind")
PRICES = WIND.rename("price") + 50


def folded(exogenous, prices=PRICES, **options):
    findings = []
    _, regressors = read_inputs(prices, exogenous, findings=findings, **options)
    assert not findings
    return regressors


def series(array, **labels):
    return xthief.to_series(array.sel(labels).assign_coords(aggregation="mean")).dropna()


def in_zones(*zones):
    return xthief.from_series(PRICES).expand_dims(zone=list(zones))


def test_every_form_gives_the_same_array(saved):
    array, frame = xthief.from_series(WIND), WIND.to_frame()
    expected = folded(WIND)
    np.testing.assert_array_equal(expected[0], array.sel(level=1))
    for form in (
        *(frame, frame.reset_index(), {"wind": WIND.rename("x")}, [WIND[:-30], WIND[-30:]]),
        *(WIND.tz_convert("UTC"), WIND.tz_localize(None), WIND.to_xarray(), frame.to_xarray()),
        *(array, array.thief.pack(), array.sel(level=1), expected, expected.to_dataset()),
        saved(frame.to_csv()),
    ):
        xr.testing.assert_allclose(folded(form), expected)


def test_a_lazy_array_stays_lazy():
    with no_compute():
        assert folded(xthief.from_series(WIND).chunk(day=20)).chunks


def test_three_hourly_utc_values_are_repeated():
    steps = pd.date_range("2024-03-28", "2024-04-03", freq="3h", tz="UTC")
    wind = pd.Series(np.arange(len(steps)), steps, name="wind")
    found = series(folded(wind), regressor="wind").tz_convert("UTC")
    assert found[: steps[-1]].tolist() == wind.resample("h").ffill().tolist()


def test_a_list_of_holidays_is_zero_on_other_days():
    dates = pd.to_datetime(["2024-03-29", "2024-04-01", "2024-05-01"])
    found = series(folded({"holiday": pd.Series(True, dates)}), regressor="holiday")
    assert found.resample("D").max()[lambda x: x > 0].index.tz_localize(None).equals(dates)
    assert found["2024-04-30"].tolist() == [0] * 24


def test_a_value_at_the_end_of_a_month_is_not_known_at_its_start():
    gas = pd.Series([1.0, 2.0, 3.0], pd.date_range("2024-02", periods=3, freq="ME"), name="gas")
    found = series(folded(gas), regressor="gas")
    assert (found["2024-03-30 12:00"], found["2024-03-31 12:00"]) == (1, 2)


def test_days_and_quarters_reach_months():
    months = pd.date_range("2020", periods=24, freq="MS")
    days = pd.date_range("2020", "2021-12-31")
    daily, quarterly = pd.Series(days.day, days), pd.Series(range(8), months[::3])
    found = folded({"a": daily, "b": quarterly}, pd.Series(1.0, months))
    np.testing.assert_allclose(series(found, regressor="a"), (months.days_in_month + 1) / 2)
    assert series(found, regressor="b").tolist() == np.repeat(range(8), 3).tolist()


def test_series_of_one_name_that_differ_throughout_are_two():
    assert list(folded([WIND, WIND**2])["regressor"]) == ["wind", "wind 2"]


def test_vintages_keep_their_horizon():
    vintages = pd.concat([WIND.to_frame().assign(horizon=h, wind=WIND + h) for h in (2, 1)])
    found = folded([vintages, {"load": WIND * 2}])
    assert found.dims == ("regressor", "horizon", "position", "day")
    assert np.allclose(series(found, regressor="wind", horizon=2), WIND + 2)
    assert found.sel(regressor="load").count(["position", "day"]).values.tolist() == [len(WIND), 0]


def test_zones_get_their_own_values_and_may_lack_a_series():
    wide = {"wind": pd.DataFrame({"NL": WIND, "BE": WIND + 1}), "gas": WIND * 3}
    array = folded(wide, in_zones("NL", "CZ", "BE"))
    assert np.allclose(series(array, regressor="wind", zone="BE"), WIND + 1)
    assert np.allclose(series(array, regressor="gas", zone="CZ"), WIND * 3)
    assert array.sel(regressor="wind", zone="CZ").isnull().all()


@pytest.mark.parametrize("steps", [("h", "h"), ("3h", "3h"), ("15min", "D")])
def test_zones_read_together_equal_zones_read_alone(steps):
    rng, parts = np.random.default_rng(0), {}
    for zone, step, gap in zip("NA", steps, (slice(300, 330), slice(100)), strict=True):
        times = pd.date_range("2024-03-01", periods=600, freq=step, tz="UTC", name="time")
        parts[zone] = pd.Series(rng.normal(size=600), times, name="wind").drop(times[gap])
    together = folded(pd.concat(parts, names=["zone"]).swaplevel(), in_zones("N", "A"))
    for zone, part in parts.items():
        alone = folded(part)
        np.testing.assert_array_equal(together.sel(zone=zone, day=alone["day"]), alone)


def test_clocks_that_cannot_be_matched_are_refused_with_advice_that_works():
    winter, prices = WIND[:"2024-03-20"], PRICES[:"2024-03-20"]
    with pytest.raises(XthiefError, match=r"prices have none.*tz="):
        folded(winter.tz_convert("UTC"), prices.tz_localize(None))
    found = folded(winter.tz_convert("UTC"), prices.tz_localize(None), tz="Europe/Berlin")
    assert series(found, regressor="wind").to_dict() == winter.to_dict()
    with pytest.raises(XthiefError, match=r"no time zone, and the prices are in UTC.*tz_localize"):
        folded(winter.tz_localize(None), prices.tz_convert("UTC"))


def test_local_time_fits_prices_with_24_hours_on_every_day():
    hours = pd.date_range("2024-10-26", periods=73, freq="h", tz="CET").tz_localize(None)
    found = folded(pd.Series(range(73), hours), pd.Series(1.0, hours.unique()))
    assert found.sel(day="2024-10-27")[0, 1:4].values.tolist() == [25, 26.5, 28]


def test_weeks_with_another_weekday_are_refused():
    mondays, sundays = (
        pd.Series(range(9), pd.date_range("2024", periods=9, freq=f)) for f in ("W-MON", "W")
    )
    with pytest.raises(XthiefError, match="same weekday"):
        folded(sundays, mondays)


def test_each_option_of_read_regressors_applies(saved):
    times = pd.date_range("2025-01-01", periods=72, freq="h", name="time")
    path = saved(pd.Series(range(72), times, name="wind").to_csv())
    assert read_regressors(path, stamps="end")["wind"][times[0]] == 1
    assert read_regressors(path, resolution="1D")["wind"].tolist() == [11.5, 35.5, 59.5]
    for option in ({"time_column": "Zeit"}, {"stamp": "end"}):
        with pytest.raises(XthiefError, match=next(iter(option))):
            read_regressors(path, **option)


@pytest.mark.parametrize(
    ("exogenous", "message"),
    [
        (WIND.to_numpy(), "not ndarray"),
        (WIND.astype(str), "not numbers"),
        (WIND * np.nan, "no values"),
        (WIND.reset_index(drop=True), "a time for every row"),
        ("load", 'exogenous="load" fits no column'),
        (xthief.from_series(WIND, resolution="15min"), "96 positions"),
    ],
)
def test_refusals(exogenous, message):
    with pytest.raises(XthiefError, match=message):
        folded(exogenous)
