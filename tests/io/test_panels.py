import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import shared, toy_panel
from xthief import XthiefError, XthiefWarning
from xthief.io import from_series, read_panel, save, to_series


def wide(start="2025-10-25", end="2025-10-28", tz="CET", freq="h"):
    times = pd.date_range(start, end, freq=freq, tz=tz, inclusive="left", name="time")
    rng = np.random.default_rng(0)
    truth = rng.normal(50, 20, (len(times), 1))
    values = truth + rng.normal(size=(len(times), 3)) * [0, 3, 5]
    return pd.DataFrame(values, times, ["observed", "ARX", "=XGB"])


def long(panel):
    both = xr.concat(
        [panel["forecast"], panel["observed"].expand_dims(expert=["observed"])], "expert"
    )
    return both.to_series().rename("value").reset_index()


def test_wide_table(tmp_path):
    table = wide()
    table.assign(weekday=table.index.day_of_week).to_csv(tmp_path / "a.csv")
    panel = read_panel(tmp_path / "a.csv", chunks={"day": 2})
    assert panel["forecast"].dims == ("expert", "level", "position", "day")
    assert panel["forecast"].chunksizes["day"] == (2, 1)
    assert panel["forecast"].drop_sel(level=1).isnull().all()
    np.testing.assert_array_equal(to_series(panel)[list(table)], table)
    np.testing.assert_allclose(
        panel["observed"].sel(level=24, position=1), table["observed"].resample("D").mean()
    )


def test_hourly_experts_combine_at_every_level_across_a_clock_change():
    combined = read_panel(wide("2025-09-01", "2025-10-28")).thief.combine()
    hours = to_series(combined)["2025-10-26"]
    assert len(hours) == 25
    np.testing.assert_allclose(combined.sel(level=24, position=1, day="2025-10-26"), hours.mean())
    assert hours.iloc[2] == hours.iloc[3]


def test_choosing_columns_and_levels():
    table = wide().rename(columns={"observed": "Germany"})
    with pytest.warns(XthiefWarning, match='"Germany".*observed='):
        assert "observed" not in read_panel(table)
    panel = read_panel(table, observed="germ", experts=["xgb"], levels=[24], aggregation="sum")
    assert (list(panel["expert"].values), list(panel["level"].values)) == (["=XGB"], [24, 1])
    np.testing.assert_allclose(panel["observed"][0, 0], table["Germany"].resample("D").sum())


def test_tomorrows_forecasts_have_no_observations_yet():
    with pytest.warns(XthiefWarning, match='"ARX" has no values'):
        panel = read_panel(wide().assign(observed=np.nan, ARX=np.nan))
    assert (panel["observed"].count(), panel["forecast"].count()) == (0, 72)


def test_forecasts_and_observations_in_separate_files(tmp_path):
    for name, column in wide().items():
        column.to_csv(tmp_path / f"{len(name)}.csv")
    xr.testing.assert_equal(read_panel(tmp_path), read_panel(wide()))


@pytest.mark.parametrize("days", [None, [1, 2, 4], ["a1", "a2", "a3"]])
def test_long_table(tmp_path, days):
    panel = toy_panel(days=3)
    panel = panel if days is None else panel.assign_coords(day=days)
    table = long(panel).sample(frac=1, random_state=0).rename(columns=str.upper)
    table.to_csv(tmp_path / "a.csv", index=False)
    for source in (table, tmp_path / "a.csv"):
        xr.testing.assert_equal(read_panel(source).sortby("expert"), panel)


def test_long_table_by_time():
    table = wide().reset_index().melt(["time", "observed"], var_name="model", value_name="forecast")
    xr.testing.assert_equal(read_panel(table), read_panel(wide()))


def test_a_melted_frame():
    xr.testing.assert_equal(read_panel(wide().reset_index().melt("time")), read_panel(wide()))


@pytest.mark.parametrize("name", ["model", "week", "area", "HR"])
def test_an_expert_may_bear_the_name_of_a_label(name):
    panel = read_panel(wide().rename(columns={"ARX": name}))
    np.testing.assert_array_equal(to_series(panel)[name], wide()["ARX"])


def test_long_table_builds_observed_from_its_finest_level():
    panel = toy_panel(days=3)
    table = long(panel).query("expert != 'observed' or level == 1")
    xr.testing.assert_allclose(read_panel(table), panel, rtol=1e-13)


def test_a_zone_gives_positions_their_durations(tmp_path):
    panel = toy_panel(days=3, m=24).assign_coords(day=pd.date_range("2025-03-29", periods=3))
    save(panel.thief.pack(), tmp_path / "a.nc")
    for source in (long(panel), tmp_path / "a.nc"):
        with pytest.warns(XthiefWarning, match="2025-03-30.*skip"):
            found = read_panel(source, tz="CET").thief.unpack()
        assert list(found["duration"].sum("position")) == [24, 23, 24]
        assert found["forecast"].count() == panel["forecast"].count() - 3


def test_a_zone_gives_the_users_own_variables_no_levels(tmp_path):
    panel = toy_panel(days=3, m=24).assign_coords(day=pd.date_range("2025-01-01", periods=3))
    volume = panel["observed"].sel(level=1, drop=True) + 1
    panel.assign(volume=volume).to_netcdf(tmp_path / "a.nc")
    found = read_panel(tmp_path / "a.nc", tz="CET")["volume"]
    assert found.dims == volume.dims
    np.testing.assert_array_equal(found, volume)


def test_nixtla_frames():
    one = wide(tz=None).rename(columns={"observed": "y"}).rename_axis("ds").reset_index()
    one = one.assign(cutoff=one["ds"].dt.normalize() - pd.Timedelta("1h"), **{"ARX-lo-80": 0.0})
    expected = read_panel(wide(tz=None))
    xr.testing.assert_equal(read_panel(one.assign(unique_id="DE", cutoff=45668.96)), expected)
    two = pd.concat([one.assign(unique_id=7), one.assign(unique_id=3, y=one["y"] + 1)])
    panel = read_panel(two.set_index("unique_id"))
    xr.testing.assert_equal(panel.sel(unique_id=7, drop=True), expected)
    np.testing.assert_allclose(panel["observed"].sel(unique_id=3), expected["observed"] + 1)


@pytest.mark.parametrize(
    ("name", "start", "freq", "options"),
    [
        ("a.csv", "2025-10-26", "15min", {"aggregation": "sum"}),
        ("a.xlsx", "2025-03-30", "h", {}),
        ("a.parquet", "2025-10-26", "h", {}),
        ("a.csv", "2025-04-01", "D", {"cycle": "month"}),
    ],
)
def test_a_saved_table_reads_back(tmp_path, name, start, freq, options):
    table = wide(
        start, pd.Timestamp(start) + pd.Timedelta(days=2 if freq != "D" else 61), freq=freq
    )
    folded = from_series(table, **options)
    panel = xr.Dataset({"forecast": folded[1:], "observed": folded[0].drop_vars("expert")})
    save(panel, tmp_path / name)
    xr.testing.assert_allclose(read_panel(tmp_path / name), panel, rtol=1e-13)


def test_blocks_given_by_their_times(tmp_path):
    folded = from_series(wide("2025-03-29", "2025-04-01")["observed"])
    save(folded, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv").drop(columns=["day", "position"])
    xr.testing.assert_allclose(read_panel(table)["observed"], folded, rtol=1e-13)
    table.loc[0, "time"] = "2025-03-29T12:00:00+01:00"
    with pytest.raises(XthiefError, match="not the starts of blocks"):
        read_panel(table)


def test_options_on_netcdf(tmp_path):
    panel = toy_panel(days=3)
    save(panel.sel(level=1, drop=True), tmp_path / "a.nc")
    found = read_panel(tmp_path / "a.nc", experts=["C", "A"], chunks={"day": 1})
    assert list(found["expert"].values) == ["C", "A"]
    assert found["forecast"].drop_sel(level=1).isnull().all()
    xr.testing.assert_allclose(found["observed"], panel["observed"], rtol=1e-13)
    assert read_panel(tmp_path / "a.nc", aggregation="sum")["aggregation"] == "sum"
    with pytest.raises(XthiefError, match="is for tables"):
        read_panel(tmp_path / "a.nc", resolution="1h")


def test_a_fit_is_opened_whole(tmp_path):
    fit = toy_panel().thief.fit()
    save(fit, tmp_path / "fit.nc")
    xr.testing.assert_identical(read_panel(tmp_path / "fit.nc"), fit)


LONG = long(toy_panel(days=3, m=24, levels=[24, 1])).dropna()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.assign(position=LONG["position"] - 1), "below 1"),
        (LONG.assign(level=LONG["level"].astype(str) + "H"), 'so 1 for "1H"'),
        (pd.concat([LONG, LONG[:1].assign(position=2)]), "position 2 at level 24"),
        (pd.concat([LONG, LONG[-1:].assign(position=25)]), 'call the column "period"'),
        (pd.concat([LONG, LONG[:1].assign(value=0.0)]), 'level 24, position 1 in "A"'),
        (LONG.assign(a=1, b=2).drop(columns="value"), 'one called "value"'),
        (wide().assign(ARX="#REF!"), "#REF!"),
        (wide().assign(actual=1), "observed="),
        (wide().set_axis(["observed", "a [MW]", "b [EUR/MWh]"], axis=1), '"a" in MW'),
        (wide().reset_index(drop=True), "no column of times"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(XthiefError, match=message):
        read_panel(table)


def test_epftoolbox_forecasts_combine_to_the_known_error():
    panel = read_panel(shared("data/downloads/epftoolbox_forecasts_de.csv"))
    assert dict(panel["forecast"].sizes) == {"expert": 10, "level": 8, "position": 24, "day": 728}
    singles = panel.drop_sel(expert=["DNN Ensemble", "LEAR Ensemble"])
    errors = singles.thief.combine(window=364, screen="off") - panel["observed"]
    assert round(abs(errors).sel(level=1)[:, 60:].mean().item(), 4) == 3.2914
