"""Files from a release keep working. Add to the stored samples; never rewrite them.

Release 0.1.0 wrote all of tests/data/format1, and the first code of format 2 all of
tests/data/format2. Both are from simulated data.
"""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.experts.markets import auctions, market
from tests.sources import services as truth
from tests.support import ROOT
from tests.textbook import assert_close

SAMPLES = ROOT / "tests" / "data" / "format1"
FORMAT_2 = SAMPLES.with_name("format2")
STORED = sorted(path.relative_to(SAMPLES).as_posix() for path in SAMPLES.rglob("*.nc"))
CONTEXT = ["context_series", "context_period", "context_day"]


@pytest.fixture
def copied(tmp_path, monkeypatch):
    """Work in a copy of the samples."""
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


@pytest.mark.parametrize("name", [name for name in STORED if name != "zones.nc"])
def test_format_1_opens_whole(name):
    stored = xr.load_dataset(SAMPLES / name)
    assert stored.attrs["xthief_format_version"] == 1
    if name.startswith("study/"):
        stored = stored.rename(method="model")
    xr.testing.assert_identical(xthief.read_panel(SAMPLES / name), stored)


@pytest.mark.parametrize("chunks", [None, {}])
def test_the_context_of_format_1_becomes_days_without_forecasts(chunks):
    stored = xr.load_dataset(SAMPLES / "zones.nc")
    panel = xthief.read_panel(SAMPLES / "zones.nc", chunks=chunks)
    xr.testing.assert_equal(panel.sel(day=stored["day"]), stored.drop_dims(CONTEXT))
    assert panel.attrs == stored.attrs | {"xthief_format_version": 2}
    early = panel.sel(day=stored["context_day"].values)
    assert early["forecast"].isnull().all()
    assert_close(early["observed"].sel(level=1), stored["context"].sel(context_series="observed"))
    assert_close(early["exogenous"][0], stored["context"].sel(context_series="1 load"))


def test_format_1_carries_on_after_xarray_has_opened_and_joined_it():
    stored = xr.load_dataset(SAMPLES / "zones.nc")
    halves = [stored.isel(day=slice(10)), stored.isel(day=slice(10, None))]
    joined = xr.concat(halves, "day", data_vars="all").transpose()
    expected = xthief.backtest(xthief.read_panel(SAMPLES / "zones.nc"))
    xr.testing.assert_equal(xthief.backtest(joined), expected)
    with pytest.raises(xthief.XthiefError, match="Save each of them again"):
        xthief.combine(stored["forecast"].expand_dims(context_day=2), observed=stored["observed"])


def test_format_1_gives_the_same_numbers():
    panel, fit, result = (
        xthief.read_panel(SAMPLES / f"{name}.nc") for name in ("panel", "fit", "result")
    )
    assert_close(panel.thief.combine(window=20), result["combined"])
    assert_close(panel.isel(day=[-1]).thief.apply(fit), result["combined"].isel(day=[-1]))
    assert panel["observed"].isel(day=-1).thief.to_series().size == 25


@pytest.mark.parametrize("name", ["panel", "fit", "result"])
def test_a_newer_format_is_refused_by_name(name, tmp_path):
    stored = xr.load_dataset(SAMPLES / f"{name}.nc")
    stored.assign_attrs(xthief_format_version=3).to_netcdf(tmp_path / "newer.nc")
    with pytest.raises(xthief.XthiefError, match=r"newer\.nc has xthief format version 3"):
        xthief.read_panel(tmp_path / "newer.nc")


def test_a_released_record_carries_on(tmp_path):
    """It holds 2023-02-07 and 2023-02-08 of this panel, at two horizons."""
    old = xr.load_dataset(shutil.copy(SAMPLES / "published.nc", tmp_path))
    panel = xthief.simulate(days=42, length=4)
    panel["forecast"] = panel["forecast"] + xr.DataArray([0, 1], {"horizon": [1, 2]})
    assert not xthief.publish(panel, tmp_path, day="2023-02-08").new
    assert xthief.publish(panel, tmp_path, day="2023-02-09").new
    new = xthief.read_panel(tmp_path / "published.nc").sel(day=old["day"])
    xr.testing.assert_equal(new.where(old["revision"].notnull()), old)


def write_markets(name, first="2024-01-01"):
    """The markets of zones.nc, with two more days than it holds. Load is known two days ahead."""
    zones = {"north": market(64, seed=0), "south": market(64, seed=1)}
    frames = {zone: pd.concat(series, axis=1) for zone, series in zones.items()}
    table = pd.concat(frames, names=["zone", "time"]).reset_index()
    table["price"] = table["price"].where(table["time"] < "2024-03-02")
    table[table["time"] >= first].to_csv(name, index=False)
    return table.pivot(index="time", columns="zone", values="price")


@pytest.mark.usefixtures("copied")
def test_a_backtest_carries_on_from_a_released_panel():
    old = xr.load_dataset("zones.nc")
    assert {"exogenous", "context"} <= set(old)
    options = {"column": "price", "exogenous": "load", "horizon": 2, "lead": {"load": 2}}
    write_markets("all.csv")
    write_markets("new.csv", first="2024-02-28")
    whole = xthief.backtest_file("all.csv", "whole.nc", ["ARX", "naive"], **options)
    xthief.backtest_file("new.csv", "zones.nc", ["ARX", "naive"], extend=True, **options)
    extended = xthief.read_panel("zones.nc")
    assert extended["forecast"].sel(level=1, horizon=2, day="2024-03-03").notnull().all()
    xr.testing.assert_allclose(extended, whole, rtol=1e-8)
    kept = extended["forecast"].sel(day=old["day"]).where(old["forecast"].notnull())
    assert_close(kept, old["forecast"])


@pytest.mark.usefixtures("copied")
@pytest.mark.filterwarnings("ignore:The intervals rest on")
def test_a_morning_and_an_update_carry_on_from_a_released_panel():
    old = xthief.read_panel("zones.nc")
    with pytest.warns(xthief.XthiefWarning, match="rest on only 18 past errors"):
        morning = xthief.publish("zones.nc", "out")
    assert morning.page.name == "2024-02-29.html"
    assert morning.forecast["combined"].sel(level=1).count() == 2 * 2 * 4
    prices = write_markets("all.csv").loc["2024-02-29":"2024-02-29"]
    prices.to_csv("prices.csv")
    xthief.update_file("zones.nc", "prices.csv")
    new = xthief.read_panel("zones.nc")
    assert_close(new["observed"].sel(level=1, day="2024-02-29"), prices.T)
    for name in ("forecast", "exogenous"):
        xr.testing.assert_equal(new[name], old[name])


@pytest.mark.filterwarnings("ignore:.*has no values for")
def test_a_backtest_leaves_out_the_late_wind_and_solar_of_a_released_fetch():
    panel = xthief.backtest(SAMPLES / "mornings" / "NL.nc", "naive")
    stored = set(xr.load_dataset(SAMPLES / "mornings" / "NL.nc").indexes["regressor"])
    assert stored - set(panel.indexes["regressor"]) == {"solar", "wind onshore", "wind offshore"}


@pytest.mark.usefixtures("copied")
def test_a_fetch_carries_on_from_a_released_file():
    old = xr.load_dataset("NL.nc")
    with truth.serving("2025-09-13 09:00") as services:
        xthief.fetch_file("NL", "NL.nc", start="2025-09-01")
        assert min(query["start"] for query in services.asked("/price")) >= "2025-09-09"
        xthief.fetch_file("NL", "afresh.nc", start="2025-09-01")
    new = xthief.read_panel("NL.nc")
    xr.testing.assert_equal(new, xthief.read_panel("afresh.nc"))
    kept = new["exogenous"].sel(day=old["day"]).where(old["exogenous"].notnull())
    xr.testing.assert_equal(
        kept.drop_vars("lead", errors="ignore"), old["exogenous"].drop_vars("lead")
    )
    prices = xthief.to_series(new["observed"]).dropna()
    assert len(prices) == 13 * 24
    assert_close(prices, truth.price(prices.index))


@pytest.mark.usefixtures("copied")
@pytest.mark.filterwarnings("ignore:The intervals rest on")
def test_a_third_morning_follows_two_released_ones():
    old = xr.load_dataset("mornings/published.nc")
    options = {"experts": "GP-short", "neighbours": False}
    with truth.serving("2025-09-11 09:00") as services:
        services.since = "2025-07-25"
        assert not xthief.publish("NL", "mornings", **options).new
        services.move_to("2025-09-12 09:00")
        morning = xthief.publish("NL", "mornings", **options)
        assert min(query["start"] for query in services.asked("/price")) >= "2025-09-10"
        afresh = xthief.publish("NL", "afresh", **options)
    assert morning.new
    assert morning.findings.empty
    assert_close(morning.forecast["combined"], afresh.forecast["combined"], 1e-8)
    record = xthief.read_panel("mornings/published.nc")
    assert record.sizes["day"] == 3
    xr.testing.assert_equal(record.sel(day=old["day"]), old)
    latest = json.loads(morning.page.with_name("latest.json").read_text("utf-8"))
    assert (latest["day"], latest["title"]) == ("2025-09-13", "NL")


@pytest.mark.filterwarnings("ignore:The study has no prediction intervals")
def test_a_study_gives_the_released_results(tmp_path):
    xthief.study(
        xthief.read_panel(SAMPLES / "panel.nc"), tmp_path, window=20, quick=True, horizon=1
    )
    for name in ("forecasts.nc", "scores.nc"):
        old, new = (xthief.read_panel(folder / name) for folder in (SAMPLES / "study", tmp_path))
        if name == "scores.nc":
            # One of this p-value's 5,000 resamples is an exact tie, which the release rounded away.
            old["mcs_p_value"].loc[{"loss": "absolute", "model": "shr_be", "level": 1}] += 1 / 5000
        xr.testing.assert_allclose(new[list(old)], old, rtol=1e-8, atol=1e-8)
    old, new = (pd.read_csv(folder / "main_mae.csv") for folder in (SAMPLES / "study", tmp_path))
    pd.testing.assert_frame_equal(new, old, rtol=1e-8)


@pytest.mark.parametrize("path", sorted(FORMAT_2.glob("*.nc")), ids=lambda path: path.name)
def test_format_2_opens_whole(path):
    stored = xr.load_dataset(path)
    assert stored.attrs["xthief_format_version"] == 2
    xr.testing.assert_identical(xthief.read_panel(path), stored)


def test_format_2_gives_the_same_numbers():
    panel, fit, compared = (
        xthief.read_panel(FORMAT_2 / f"{name}.nc") for name in ("panel", "fit", "compared")
    )
    (stored,) = compared.sel(model="shr_be").values()
    assert_close(panel.thief.combine(), stored)
    assert_close(panel.isel(day=[-1]).thief.apply(fit), stored.isel(day=[-1]))


def test_a_backtest_carries_on_from_the_context_of_format_2():
    zones = {"north": auctions(52, seed=0), "south": auctions(52, seed=1)}
    frames = {zone: pd.concat(series, axis=1) for zone, series in zones.items()}
    table = pd.concat(frames, names=["zone", "time"]).reset_index()
    table["price"] = table["price"].where(table["time"] < "2024-02-21")
    options = {"experts": ["ARX", "naive"], "exogenous": ["load", "early"], "column": "price"}
    stored = xthief.read_panel(FORMAT_2 / "started.nc")
    extended = xthief.backtest(table[table["time"] >= "2024-02-19"], into=stored, **options)
    whole = xthief.backtest(table, relative_to="early", days=slice("2024-02-12", None), **options)
    assert_close(extended["forecast"], whole["forecast"].transpose(*extended["forecast"].dims))
