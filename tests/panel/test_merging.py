"""`xthief.update`."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import ROOT, toy_panel
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning, update
from xthief.io.files import locked
from xthief.panel import Panel


def table(start="2024-10-22", days=8, tz="Europe/Berlin", step="h"):
    """Simulated prices and two vendors. The default days span the autumn clock change."""
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    times = pd.date_range(start, end, freq=step, tz=tz, inclusive="left")
    values = np.random.default_rng(0).normal(80, 10, (len(times), 3))
    return pd.DataFrame(values, times, ["observed", "a", "b"])


@pytest.mark.parametrize("start", ["2024-10-25", "2024-03-29"])
def test_day_by_day_gives_the_panel_of_one_table(start):
    frame, panel = table(start, 4), None
    for _, day in frame.groupby(frame.index.date):
        panel = update(panel, forecasts={"a": day["a"], "b": day["b"].tz_convert("UTC")})
        panel = update(panel, day["observed"])
    expected = xthief.read_panel(frame)
    xr.testing.assert_allclose(panel, expected, rtol=1e-14)
    assert_close(panel["observed"].thief.to_series(), frame["observed"])
    xr.testing.assert_identical(update(panel, frame["observed"], {"a": frame["a"]}), panel)


def test_prices_are_revised_and_never_erased():
    frame = table()
    panel = xthief.read_panel(frame)
    original, revised = panel.copy(deep=True), frame["observed"].copy()
    revised.iloc[30] = 500
    new = update(panel, revised.iloc[28:40].mask(lambda x: x < 85))
    assert_close(new["observed"], xthief.from_series(revised))
    xr.testing.assert_identical(panel, original)


def test_a_forecast_is_fixed_once_its_price_is_known():
    frame = table()
    panel = update(None, frame["observed"][:"2024-10-28"], {"a": frame["a"]})
    with pytest.warns(XthiefWarning, match=r'"a" on 2024-10-22.*replace=True'):
        kept = update(panel, forecasts={"a": frame["a"] + 1, "late": frame["b"]})
    change = (kept["forecast"] - panel["forecast"]).sel(level=1).max(["expert", "position"])
    assert_close(change, [0] * 7 + [1])
    assert kept["forecast"].sel(expert="late", level=1).notnull().all()
    replaced = update(panel, forecasts={"a": frame["a"] + 1}, replace=True)
    assert_close(replaced["forecast"], panel["forecast"] + 1)
    with pytest.warns(XthiefWarning, match="2024-10-29"):
        update(panel, frame["observed"], {"a": frame["observed"]["2024-10-29":]})


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_a_series_fills_the_level_of_its_own_resolution(aggregation):
    frame = table(step="15min")
    hourly, daily = (frame["a"].resample(step).agg(aggregation) for step in ("h", "D"))
    truth = xthief.from_series(frame["a"], aggregation=aggregation)
    prices = xthief.from_series(frame["observed"], aggregation=aggregation)
    panel = update(None, prices, {"hours": hourly, "base": daily, "one day": daily[-1:]})
    for expert, level in (("hours", 4), ("base", 96)):
        forecast = panel["forecast"].sel(expert=expert)
        ordinary = {"day": forecast["day"] != np.datetime64("2024-10-27")}
        assert forecast.count() == truth.sel(level=level).count()
        assert_close(forecast.sel(level=level, **ordinary), truth.sel(level=level, **ordinary))
    assert panel["forecast"].sel(expert="one day", level=96).count() == 1
    assert_close(panel["forecast"].sel(expert="hours", level=4), truth.sel(level=4))

    hours = update(None, xthief.from_series(hourly, aggregation=aggregation))
    for finer in (frame["a"], truth):
        found = update(hours, forecasts={"a": finer})["forecast"].sel(expert="a", level=1)
        assert_close(found, hours["observed"].sel(level=1))


def test_hierarchies_zones_and_the_packed_layout():
    zones = xr.concat(
        [toy_panel(9, seed=0), toy_panel(9, seed=1)], pd.Index(["N", "S"], name="zone")
    )
    whole = zones.transpose("expert", ...).thief.pack().assign(note=("day", np.arange(9.0)))
    panel = whole.isel(day=slice(6), expert=slice(2)).chunk(day=2)
    for zone in ("S", "N"):
        part = zones.sel(zone=zone)
        forecasts = {name: part["forecast"].sel(expert=name) for name in "ABC"}
        panel = update(panel, part["observed"].sel(level=1), forecasts)
    xr.testing.assert_allclose(panel.drop_vars("note"), whole.drop_vars("note"))
    assert panel["note"].count() == 6
    assert panel["forecast"].attrs["units"] == "EUR/MWh"
    frame = pd.DataFrame({"S": 1.0, "N": 2.0}, pd.date_range("2024-01-10", periods=6, freq="4h"))
    assert update(panel, frame)["observed"].isel(day=-1, node=0).values.tolist() == [2, 1]


def test_products_and_horizons():
    frame = table()
    panel = update(None, frame["observed"][:"2024-10-27"], {"a": frame["a"]})
    quotes = xthief.from_series(frame["b"]).thief.products(["peak", "17-21"])
    week = xr.concat(
        [xthief.from_series(frame["b"] + h) for h in (1, 2)], pd.Index([1, 2], name="horizon")
    )
    panel = update(panel, forecasts={"broker": quotes, "week": week})
    panel = update(
        panel, forecasts={"a": xr.Dataset({"product_forecast": quotes.sel(product="peak")})}
    )
    assert panel["forecast"].dims == ("expert", "horizon", "level", "position", "day")
    assert panel["product_forecast"].dims == ("expert", "horizon", "product", "day")
    assert "horizon" not in panel["observed"].dims
    assert_close(panel["product_forecast"].sel(expert="broker", horizon=1), quotes)
    assert_close(panel["forecast"].sel(expert="week"), week)
    assert panel["forecast"].count(["level", "position", "day"]).values.tolist() == [
        [192, 0],
        [0, 0],
        [480, 480],
    ]
    assert panel["product_forecast"].sel(expert="a").count() == 8
    with pytest.warns(XthiefWarning, match='"broker"'):
        update(panel, forecasts={"broker": quotes + 1})


def test_a_new_panel_takes_its_clock_from_the_input_that_has_one():
    hours = table()["a"]
    forecasts = {
        "base": hours.resample("D").mean(),
        "local": hours[:48].tz_localize(None),
        "a": hours,
    }
    panel = update(None, forecasts=forecasts)
    assert panel["timezone"] == "Europe/Berlin"
    assert panel["forecast"].sel(expert=list(forecasts)).count(
        ["level", "position", "day"]
    ).values.tolist() == [8, 48, 192]


def test_realised_errors_follow():
    whole = toy_panel(9)
    whole["errors"] = whole["forecast"] - whole["observed"]
    forecasts = {name: whole["forecast"].sel(expert=name) for name in "ABC"}
    xr.testing.assert_allclose(update(whole.isel(day=slice(6)), whole, forecasts), whole)


HOURS = pd.date_range("2024-03-01", "2024-04-30 23:00", freq="h", tz="Europe/Berlin")
WIND = pd.Series(np.random.default_rng(0).uniform(1, 9, len(HOURS)), HOURS, name="wind")
PRICES = (WIND * 0 + 50).rename("price")


def test_a_gas_price_stands_over_the_weekend_day_by_day_as_in_one_file():
    days = pd.bdate_range("2024-03-01", "2024-04-29")
    gas = pd.Series(np.arange(len(days), dtype=float), days, name="gas")
    panel = update(None, PRICES, exogenous=gas[:"2024-04-17"])
    for day in days[days > "2024-04-17"]:
        panel = update(panel, exogenous=gas[[day]])
    xr.testing.assert_allclose(panel, update(None, PRICES, exogenous=gas))
    assert panel["exogenous"].sel(day="2024-04-28", position=1).item() == gas["2024-04-26"]


def test_a_revised_regressor_wins_and_a_gap_erases_nothing():
    panel = update(None, PRICES, exogenous=WIND, lead={"wind": 2})
    panel = update(panel, exogenous=(WIND[-48:] + 1).where(np.arange(48) >= 24))
    found = xthief.to_series(panel["exogenous"].squeeze("regressor", drop=True))
    assert_close(found, WIND + (np.arange(len(WIND))[::-1] < 24))
    assert panel["lead"].item() == 2
    with pytest.raises(XthiefError, match='Did you mean "wind"'):
        update(panel, lead={"winds": 2})


def test_each_horizon_gets_only_what_was_known():
    vintages = pd.concat([WIND.to_frame().assign(horizon=h, wind=WIND + h) for h in (1, 2)])
    regressors = [vintages, {"load": WIND * 2, "holiday": WIND * 0}]
    stored = update(None, PRICES, exogenous=regressors, lead={"holiday": None})
    known = Panel.of(stored, whole=True).reindex(horizon=pd.Index([1, 2, 3])).known_regressors()
    for horizon, wanted in {1: "wind load holiday", 2: "wind holiday", 3: "holiday"}.items():
        has = known.sel(horizon=horizon).dropna("regressor", how="all")
        assert list(has["regressor"]) == wanted.split()
    assert_close(known.sel(horizon=2, regressor="wind")[0, -24:, 0], WIND[:24] + 2)


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_a_panel_keeps_regressors_by_position_and_their_blocks_are_means(aggregation, tmp_path):
    prices = xthief.from_series(PRICES, aggregation=aggregation)
    xthief.save(update(None, prices, exogenous=WIND), tmp_path / "panel.nc")
    stored = xthief.read_panel(tmp_path / "panel.nc")
    assert stored["exogenous"].dims == ("regressor", "position", "day")
    assert_close(xthief.pack(stored)["exogenous"][0, 0, 0], WIND[:24].mean())


def test_a_merge_says_until_when_forecasts_stay_valid():
    def valid_until(prices, wind):
        new = Panel.of(update(None, prices, exogenous=wind), whole=True)
        return f"{stored.merge(new).valid_until:%m-%d}"

    stored = Panel.of(update(None, PRICES[:"2024-04-20"], exogenous=WIND), whole=True)
    assert valid_until(PRICES["2024-04-10":"2024-04-20"], WIND) == "04-30"
    assert valid_until(PRICES["2024-04-10":], WIND) == "04-21"
    assert valid_until(PRICES["2024-04-10":] + 1, WIND) == "04-10"
    assert valid_until(PRICES["2024-04-10":], WIND["2024-04-05":] + 1) == "04-04"


def test_a_released_file_is_updated_whole():
    stored = xthief.read_panel(ROOT / "tests/data/format1/panel.nc")
    times = pd.date_range(stored["day"].values[-1] + np.timedelta64(1, "D"), periods=24, freq="h")
    panel = update(stored, pd.Series(1.0, times))
    xr.testing.assert_equal(panel.isel(day=slice(-1)), stored)
    assert panel.attrs == stored.attrs | {"xthief_format_version": 2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": table(tz="UTC")["a"]}, "panel has none"),
        ({"observed": table(tz=None)["a"].resample("2h").mean()}, "12 periods in a cycle"),
        ({"observed": table(tz=None)["a"] * np.nan}, "no values"),
        ({"forecasts": {"v": table(tz=None)}}, "one series of forecasts"),
        ({"forecasts": table(tz=None)["a"]}, "maps names"),
        ({"forecasts": {"v": [1, 2]}}, "not int"),
        ({"forecasts": {"v": toy_panel(m=7)["observed"]}}, "7 periods"),
        ({"forecasts": {"v": toy_panel(m=24, aggregation="sum")["observed"]}}, "sums"),
        ({"forecasts": {"v": toy_panel(m=24)["observed"].expand_dims(zone=["N"])}}, "each zone"),
        ({"observed": toy_panel(m=24)["observed"].assign_attrs(units="ct/kWh")}, "ct/kWh"),
        ({"forecasts": {"v": xr.DataArray([[1.0]], {"product": ["pik"], "day": [1]})}}, "pik"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(XthiefError, match=message):
        update(toy_panel(3, m=24), **arguments)


def test_what_is_no_panel_is_refused():
    with pytest.raises(XthiefError, match="nothing to start"):
        update(None)
    with pytest.raises(XthiefError, match="Only a panel"):
        update(toy_panel().thief.combine().to_dataset(), table()["a"])
    with pytest.raises(XthiefError, match="in-sample"):
        update(toy_panel().assign(errors=("lag", [1.0])), table()["a"])


def test_the_lock_admits_one_at_a_time(tmp_path):
    counter = tmp_path / "count.txt"
    counter.write_text("0")

    def count(_):
        with locked(counter):
            value = int(counter.read_text())
            time.sleep(0.001)
            counter.write_text(str(value + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(60)))
    assert counter.read_text() == "60"
