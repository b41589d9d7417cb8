import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import toy_panel
from xthief import XthiefError, XthiefWarning
from xthief.io import from_series, read_panel, save, to_series
from xthief.panel.clock import zone_name


def prices(start="2025-03-29", end="2025-04-01", freq="h", tz="Europe/Berlin", seed=0):
    times = pd.date_range(start, end, freq=freq, tz=tz, inclusive="left")
    return pd.Series(np.random.default_rng(seed).normal(50, 30, len(times)), times, name="price")


def autumn(freq="h"):
    return prices("2025-10-25", "2025-10-28", freq)


def assert_same(found, expected):
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


CHANGES = [
    ("Europe/Berlin", "2025-03-29", "2025-04-01"),
    ("Europe/Berlin", "2025-10-25", "2025-10-28"),
    ("Europe/Lisbon", "2025-10-25", "2025-10-28"),
    ("America/New_York", "2025-11-01", "2025-11-04"),
    ("America/Santiago", "2024-09-07", "2024-09-10"),  # Midnight is skipped.
    ("America/Havana", "2024-11-02", "2024-11-05"),  # Midnight is repeated.
]


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
@pytest.mark.parametrize(("freq", "minutes"), [("h", 60), ("15min", 15)])
@pytest.mark.parametrize(("tz", "start", "end"), CHANGES)
def test_blocks_follow_the_clock_and_round_trip(tz, start, end, freq, minutes, aggregation):
    series = prices(start, end, freq, tz)
    folded = from_series(series, aggregation=aggregation)
    wall = series.index.tz_localize(None)
    period = (60 * wall.hour + wall.minute) // minutes
    for level in folded["level"].values[:-1]:
        expected = series.groupby([period // level, wall.normalize()]).agg(aggregation).unstack()
        np.testing.assert_allclose(folded.sel(level=level)[: len(expected)], expected, rtol=1e-12)
    assert list(folded["duration"].sum("position")) == list(series.groupby(wall.date).size())
    back = to_series(folded)
    assert list(back.items()) == list(series.items())
    assert (back.name, str(back.index.tz)) == ("price", tz)


def test_the_repeated_hour_holds_the_mean_even_of_sums():
    series = autumn()
    hour = from_series(series, aggregation="sum").sel(level=1, position=3, day="2025-10-26")
    assert (hour.item(), hour["duration"].item()) == (series.iloc[26:28].mean(), 2)


def test_both_repeated_values_survive_selection_packing_and_files(tmp_path):
    frame = pd.DataFrame({"a": autumn(), "b": autumn() ** 2})
    folded = from_series(frame)
    save(folded.thief.pack(), tmp_path / "a.nc")
    folded.to_dataset(name="value").to_zarr(tmp_path / "a.zarr", consolidated=False, zarr_format=2)
    for stored in (
        read_panel(tmp_path / "a.nc"),
        xr.open_zarr(tmp_path / "a.zarr", consolidated=False),
    ):
        part = stored["value"].sel(expert="b", day="2025-10-26")
        assert list(to_series(part).items()) == list(frame.loc["2025-10-26", "b"].items())


@pytest.mark.parametrize("change", [lambda x: 2 * x, lambda x: -x, lambda x: x.copy(data=x * 3)])
def test_repeated_values_are_never_stale(change):
    series = autumn()
    series.iloc[26:28] = [-7, 7]  # Their mean does not change under multiplication.
    with xr.set_options(keep_attrs=True):
        assert list(to_series(change(from_series(series))).iloc[26:28]) == [0, 0]


def test_repeated_values_do_not_pass_between_columns():
    a = autumn()
    a.iloc[26:28] = [1, 3]
    b = a.copy()
    b.iloc[26:28] = [0, 4]
    assert (to_series(from_series(pd.DataFrame({"a": a, "b": b}))).iloc[26:28] == 2).all(axis=None)


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_coarse_levels_have_real_times(aggregation):
    series = autumn("15min")
    folded = from_series(series, aggregation=aggregation)
    hours = series.resample("h").agg(aggregation)
    hours.iloc[26:28] = hours.iloc[26:28].mean()
    assert_same(to_series(folded, 4), hours)
    assert_same(to_series(folded, 96), series.resample("D").agg(aggregation))
    assert to_series(from_series(prices()), 2).index[13] == pd.Timestamp("2025-03-30 03:00+02:00")


def test_incomplete_days_are_not_shifted():
    series = prices("2025-01-01 05:00", "2025-01-04 07:00").drop("2025-01-02 13:00+01:00")
    folded = from_series(series)
    assert folded.sel(level=1, position=6)[0] == series.iloc[0]
    assert list(folded.sel(level=24, position=1).notnull()) == [False, False, True, False]
    assert list(folded.sel(level=1).count("position")) == [19, 23, 24, 7]
    assert_same(to_series(folded).dropna(), series)


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_a_change_of_resolution(aggregation):
    hourly = prices("2025-09-28", "2025-10-01").drop("2025-09-29 04:00+02:00")
    fine = prices("2025-10-01", "2025-10-03", "15min")
    series = pd.concat([hourly, fine])
    with pytest.raises(XthiefError, match=r'from 1h to 15min on 2025-10-01.*resolution="1h"'):
        from_series(series)
    merged = to_series(from_series(series, [1], aggregation, resolution="1h"))
    assert_same(merged.dropna(), pd.concat([hourly, fine.resample("h").agg(aggregation)]))
    split = to_series(from_series(series, [1], aggregation, resolution="15min")).dropna()
    share = 4 if aggregation == "sum" else 1
    np.testing.assert_array_equal(split, [*np.repeat(hourly / share, 4), *fine])


def test_a_missing_quarter_is_not_a_change_of_resolution():
    series = prices("2025-01-01", "2025-01-02", "15min").iloc[np.r_[:9, 12:96]]
    assert from_series(series).sel(level=1).count() == 93
    assert from_series(series, resolution="1h").sel(level=1).count() == 23


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
@pytest.mark.parametrize(
    ("cycle", "freq", "rule", "length", "end"),
    [
        ("month", "D", "MS", 31, "2025-01-01"),
        ("month", "h", "MS", 744, "2024-12-01"),
        ("week", "D", "7D", 7, "2024-12-30"),
        ("year", "MS", "YS", 12, "2027-01-01"),
        ("year", "D", "YS", 366, "2026-01-01"),
    ],
)
def test_other_cycles(cycle, freq, rule, length, end, aggregation):
    series = prices("2024-01-01", end, freq)
    folded = from_series(series, [length, 1], aggregation, cycle=cycle)
    expected = series.tz_localize(None).resample(rule).agg(aggregation)
    np.testing.assert_allclose(folded.sel(level=length, position=1), expected, rtol=1e-12)
    assert list(to_series(folded).items()) == list(series.items())


def test_hours_become_the_days_of_a_month():
    series = prices("2025-03-01", "2025-05-01")
    folded = from_series(series, aggregation="sum", resolution="1D", cycle="month")
    assert_same(to_series(folded), series.resample("D").sum())


def test_tz_converts_or_localizes():
    series = autumn()
    for given in series.tz_convert("UTC"), series.tz_localize(None):
        xr.testing.assert_identical(from_series(given, tz="Europe/Berlin"), from_series(series))


@pytest.mark.parametrize("tz", ["UTC", "+05:30", "Europe/Berlin", None])
def test_any_zone_survives_netcdf(tz, tmp_path):
    series = prices(tz=tz)
    save(from_series(series), tmp_path / "a.nc")
    back = to_series(read_panel(tmp_path / "a.nc")["price"])
    assert list(map(str, back.index)) == list(map(str, series.index))


def test_a_zone_from_dateutil_is_named():
    assert zone_name(dateutil.tz.gettz("Europe/Berlin")) == "Europe/Berlin"


@pytest.mark.parametrize("name", ["Germany/Luxembourg", "level", "∅ neighbours"])
def test_a_name_that_netcdf_cannot_hold_comes_back(name, tmp_path):
    from_series(prices().rename(name)).to_netcdf(tmp_path / "a.nc")
    assert to_series(xr.load_dataarray(tmp_path / "a.nc")).name == name


def test_further_dimensions_and_variables_become_columns():
    panel = toy_panel(days=2, m=24)
    assert list(to_series(panel)) == ["A", "B", "C", "observed"]
    frame = to_series(panel["forecast"].expand_dims(zone=["N", "S"]).chunk(day=1), 12)
    expected = panel["forecast"].sel(expert="B", level=12, position=[1, 2]).values.T.ravel()
    np.testing.assert_array_equal(frame["S", "B"], expected)
    assert frame.attrs == {"units": "EUR/MWh"}


def test_a_zone_without_durations_is_pointed_out():
    folded = from_series(prices(tz=None)).assign_coords(timezone="CET")
    with pytest.warns(XthiefWarning, match="2025-03-30"):
        assert len(to_series(folded)) == 71


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ([1, 2], {}, "not list"),
        (pd.Series([1.0, 2.0]), {}, "a time for every row"),
        (prices()[:0], {}, "empty"),
        (prices()[:1], {}, "One time"),
        (prices().astype(str), {}, "not numbers"),
        (prices() / 0, {}, "infinite at 2025-03-29"),
        (autumn().tz_localize(None), {}, "two values for 2025-10-26 02:00.*tz="),
        (prices(tz=None), {"tz": "Europe/Berlin"}, "2025-03-30 02:00:00, which the clocks"),
        (prices(), {"tz": "Europe/Bonn"}, "Unknown time zone"),
        (prices(), {"tz": "Asia/Kolkata"}, "does not start a period of 1h"),
        (prices(), {"resolution": "2h"}, "clock change of 2025-03-30"),
        (prices(), {"resolution": "7min"}, "not the length of a period"),
        (prices(), {"levels": [5]}, "does not divide"),
        (prices(freq="D"), {"cycle": "day"}, 'cycle="week" or cycle="month"'),
        (prices(freq="D"), {"resolution": "1h"}, "cannot be split"),
        (prices("2020", "2023", "10D"), {"cycle": "year"}, "neither days nor weeks"),
        (prices("2020", "2029", "YS"), {}, "12MS do not cut a year"),
    ],
)
def test_from_series_refuses(series, options, message):
    with pytest.raises(XthiefError, match=message):
        from_series(series, **options)


@pytest.mark.parametrize(
    ("days", "m", "level", "message"),
    [
        (pd.date_range("2025", periods=3), 24, 5, "no level 5"),
        ([1, 2, 3], 24, 1, "have no times"),
        (pd.date_range("2025", periods=3, freq="YS"), 12, 1, "cycle="),
        (pd.date_range("2025", periods=3, freq="W-MON"), 7, 1, "cycle="),
    ],
)
def test_to_series_refuses(days, m, level, message):
    with pytest.raises(XthiefError, match=message):
        to_series(toy_panel(days=3, m=m)["observed"].assign_coords(day=days), level)
