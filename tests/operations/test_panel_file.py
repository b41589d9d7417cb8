"""A panel in a file survives bad files, and many mornings give the numbers of one run."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.experts.markets import market
from xthief import XthiefError, XthiefWarning, backtest_file, read_panel, update_file


@pytest.fixture
def prices(tmp_path, monkeypatch):
    """Simulated six-hour prices. Those up to 2024-03-20 are in `panel.nc`."""
    monkeypatch.chdir(tmp_path)
    prices = market(90, "2024-01-01")[0].resample("6h").mean().rename_axis("time")
    update_file("panel.nc", written(prices[:"2024-03-20"]))
    return prices


def written(series, name="new.csv", **shift):
    series.set_axis(series.index + pd.DateOffset(**shift) if shift else series.index).to_csv(name)
    return name


def test_a_file_that_is_years_off_is_refused_and_changes_nothing(prices):
    stored, far = (
        Path("panel.nc").read_bytes(),
        written(prices["2024-03-21":"2024-03-21"], years=18),
    )
    for files in ({"observed": far}, {"forecasts": {"vendor": far}}):
        with pytest.raises(XthiefError, match="2042-03-21 looks like a wrong date"):
            update_file("panel.nc", **files)
    assert Path("panel.nc").read_bytes() == stored


def test_a_misdated_day_is_warned_of_and_can_be_removed(prices):
    before = read_panel("panel.nc")
    near = written(prices["2024-03-21":"2024-03-21"], months=1)
    with pytest.warns(XthiefWarning, match="--drop-day 2024-04-21"):
        update_file("panel.nc", near, {"vendor": near})
    after = update_file("panel.nc", drop_days="2024-04-21", drop_experts="vendor")
    xr.testing.assert_equal(after, before)
    assert "forecast" in read_panel("panel.nc.bak")
    with pytest.raises(XthiefError, match="no day on"):
        update_file("panel.nc", drop_days="2024-04-21")


def test_a_day_can_be_removed_from_a_panel_that_it_makes_unreadable(prices):
    before = read_panel("panel.nc")
    stray = before.isel(day=[-1]).assign_coords(day=pd.to_datetime(["2042-03-21"]).as_unit("ns"))
    xr.concat([before, stray], "day").drop_encoding().to_netcdf("panel.nc")
    xr.testing.assert_equal(update_file("panel.nc", drop_days="2042"), before)


@pytest.mark.parametrize("days", [slice("2024-03-21", "2024-03-21"), slice("2024-03-15", None)])
@pytest.mark.parametrize("shift", [{"months": -2}, {"days": -1}])
def test_misdated_prices_are_refused(prices, shift, days):
    stored, file = Path("panel.nc").read_bytes(), written(prices[days], **shift)
    with pytest.raises(XthiefError, match=r"those of other days.*replace=True"):
        update_file("panel.nc", file)
    with pytest.raises(XthiefError, match="those of other days"):
        backtest_file(file, "panel.nc", "naive", extend=True)
    assert Path("panel.nc").read_bytes() == stored
    taken = xthief.to_series(update_file("panel.nc", file, replace=True)["observed"])
    assert taken[prices[days].index[0] + pd.DateOffset(**shift)] == pytest.approx(
        prices[days].iloc[0]
    )


@pytest.mark.parametrize("wrong", [lambda x: 1000 * x, lambda x: 0 * x, round, lambda x: x + 40])
def test_a_day_that_was_wrong_can_be_corrected(prices, wrong):
    day = prices["2024-03-21":"2024-03-21"]
    update_file("panel.nc", written(wrong(day)))
    np.testing.assert_allclose(update_file("panel.nc", written(day))["observed"][-1, :, -1], day)


def test_a_misdated_regressor_is_refused(prices):
    load = market(90)[1].rename_axis("time")
    update_file("panel.nc", exogenous=written(load[:"2024-03-20"]))
    with pytest.raises(XthiefError, match='replace "load" on 2024-01-21'):
        update_file("panel.nc", exogenous=written(load["2024-03-21":"2024-03-21"], months=-2))
    update_file("panel.nc", exogenous=written(load["2024-03-21":"2024-03-21"], days=-1))


def test_a_failed_update_removes_nothing(prices):
    update_file("panel.nc", forecasts={"vendor": written(prices[:"2024-03-21"] + 1)})
    stored = Path("panel.nc").read_bytes()
    with pytest.raises(XthiefError, match="absent"):
        update_file("panel.nc", "absent.csv", drop_experts="vendor", drop_days="2024-03-01")
    assert Path("panel.nc").read_bytes() == stored
    assert not Path("panel.nc.bak").exists()


def test_removing_a_day_outdates_the_forecasts_that_learnt_from_it(prices):
    backtest_file(written(prices), "made.nc", "ARX")
    dropped = update_file("made.nc", drop_days="2024-03-01")["forecast"]
    expected = backtest_file(written(prices.drop(prices["2024-03-01"].index)), "whole.nc", "ARX")
    xr.testing.assert_allclose(dropped, expected["forecast"].sel(day=dropped["day"]))


def test_a_truncated_panel_is_kept_when_it_is_replaced(prices):
    Path("panel.nc").write_bytes(cut := Path("panel.nc").read_bytes()[:3000])
    with pytest.warns(XthiefWarning, match="cannot be read, so it is kept"):
        backtest_file(written(prices), "panel.nc", "naive")
    assert Path("panel.nc.bak").read_bytes() == cut


def test_the_title_and_the_unit_stay_with_the_panel(prices):
    update_file("panel.nc", title="Nowhere", units="EUR/MWh")
    backtest_file(written(prices["2024-03-21":"2024-03-21"]), "panel.nc", "naive", extend=True)
    published = xthief.publish("panel.nc", "out")
    assert published.summary.endswith("EUR/MWh")
    assert "Nowhere for Friday 22 March 2024" in published.page.read_text("utf-8")


def test_a_week_of_late_revised_and_repeated_files_give_one_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices, load = (x.resample("12h").mean().rename_axis("time") for x in market(116, "2023-12-12"))
    noise = np.random.default_rng(1).normal(0, 4, len(prices))
    kinds = ["usual", "wrong", "holiday", "usual", "holiday", "holiday", "repeated"]
    vendor, days = prices + noise, pd.date_range("2024-03-05", periods=7).strftime("%Y-%m-%d")

    def run(known_prices, known_load, panel):
        files = written(known_prices, "prices.csv"), written(known_load, "load.csv")
        backtest_file(files[0], panel, "ARX", exogenous=files[1], extend=Path(panel).exists())

    run(prices[:"2024-03-03"], load[:"2024-03-04"], "panel.nc")
    update_file("panel.nc", forecasts={"vendor": written(vendor["2024-02-12":"2024-03-04"])})
    expected = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XthiefWarning)
        for kind, day in zip(kinds, days, strict=True):
            today, week = (f"{pd.Timestamp(day) - pd.Timedelta(days=n):%Y-%m-%d}" for n in (1, 7))
            if kind == "holiday":  # Nothing runs, but the vendor's file is taken in.
                update_file("panel.nc", forecasts={"vendor": written(vendor[day:day])})
                continue
            if kind == "wrong":  # A price is wrong at first, and the vendor is late.
                run(prices[week:today] + 5, load[week:day], "panel.nc")
                assert len(xthief.publish("panel.nc", "out", day=day).findings)
            update_file("panel.nc", forecasts={"vendor": written(vendor[day:day])})
            for _ in range(1 + (kind == "repeated")):
                run(prices[week:today], load[week:day], "panel.nc")
                expected[day] = xthief.publish("panel.nc", "out", replace=True).forecast

    run(prices[:today], load[:day], "whole.nc")
    whole = xthief.update(read_panel("whole.nc"), forecasts={"vendor": vendor["2024-02-12":day]})
    combined, record = xthief.adaptive(whole), read_panel("out/published.nc")
    bands = xthief.quantiles(combined, whole, record["quantile"].values)
    assert list(record.indexes["day"].strftime("%Y-%m-%d")) == list(expected)
    np.testing.assert_allclose(record.combined, combined.sel(day=record.day), rtol=1e-8)
    np.testing.assert_allclose(record.quantiles, bands.sel(day=record.day), rtol=1e-8)
    assert record.revision.sum() == 1
