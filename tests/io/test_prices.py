"""`read_prices`, `read_regressors` and `read_inputs`. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.io.inner import read_inputs
from xthief import XthiefError, XthiefWarning
from xthief.io import read_prices, read_regressors, regressor_files
from xthief.panel import pack

HOURS = pd.date_range("2024-04-01", periods=24 * 40, freq="h", name="time")
ZONES = ["NL", "SE_3", "SE_4"]


def noise(seed, name=None):
    values = np.random.default_rng(seed).uniform(20, 90, len(HOURS)).round(2)
    return pd.Series(values, HOURS, name=name)


def hourly(array):
    """The finest level along time."""
    packed = pack(array)
    return packed.isel(node=packed["level"].values == 1).transpose("day", "node").values.ravel()


def on_nodes(prices, regressors):
    return read_inputs(prices, regressors, findings=[])[1]


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise(0, "price").to_csv("price.csv")


@pytest.fixture
def market():
    quantities = enumerate(["price", "wind", "load"])
    return {(q, z): noise(10 * i + j) for i, q in quantities for j, z in enumerate(ZONES)}


def write_long(market):
    pd.DataFrame(market).rename_axis(columns=[None, "zone"]).stack().to_csv("zones.csv")
    return "zones.csv"


def write_wide(market):
    pd.DataFrame({f"{z} {q}": x for (q, z), x in market.items()}).to_csv("zones.csv")
    return "zones.csv"


def write_underscores(market):
    pd.DataFrame({f"{q}_{z}": x for (q, z), x in market.items()}).to_csv("zones.csv")
    return "zones.csv"


def write_netcdf(market):
    frame = pd.DataFrame(market).rename_axis(columns=[None, "zone"]).stack()
    frame.to_xarray().to_netcdf("zones.nc")
    return "zones.nc"


@pytest.mark.parametrize("write", [write_long, write_wide, write_underscores, write_netcdf])
class TestZones:
    @pytest.mark.parametrize("column", [None, "price", ["SE_4", "NL"]])
    def test_each_zone_has_its_own_regressors(self, market, write, column):
        prices, regressors = read_prices(write(market), column, ["wind", "load"])
        zones = column if isinstance(column, list) else ZONES
        assert list(prices["zone"].values) == zones
        known = on_nodes(prices, regressors)
        assert list(known["regressor"].values) == ["wind", "load"]
        for zone in zones:
            assert hourly(prices.sel(zone=zone)) == pytest.approx(market["price", zone].values)
            wind = known.sel(zone=zone, regressor="wind")
            assert hourly(wind) == pytest.approx(market["wind", zone].values)

    def test_one_zone(self, market, write):
        prices, regressors = read_prices(write(market), "SE_3", "wind")
        assert hourly(prices) == pytest.approx(market["price", "SE_3"].values)
        (wind,) = regressors.values()
        assert wind.values == pytest.approx(market["wind", "SE_3"].values)

    def test_a_file_for_a_panel(self, market, write):
        panel = read_prices(write(market), ["SE_4", "NL"])[0].to_dataset(name="observed")
        regressors = read_regressors(f"{write(market)}:load", like=panel)
        load = on_nodes(panel["observed"], regressors).sel(regressor="load", zone="NL")
        assert hourly(load) == pytest.approx(market["load", "NL"].values)
        assert list(read_prices(write(market), like=panel)[0]["zone"].values) == ["NL", "SE_4"]


@pytest.mark.parametrize("write", [write_long, write_wide, write_underscores])
def test_a_file_of_regressors_with_more_zones_than_the_prices(market, write):
    pd.DataFrame({zone: market["price", zone] for zone in ZONES[:2]}).to_csv("two.csv")
    file = write({key: values for key, values in market.items() if key[0] == "wind"})
    known = on_nodes(*read_prices("two.csv", ZONES[:2], file))
    assert list(known["regressor"].values) == ["wind"]
    if write is write_long:
        assert list(read_prices("two.csv", "NL", file)[1]) == ["wind"]
    assert hourly(known.sel(zone="SE_3").squeeze()) == pytest.approx(market["wind", "SE_3"].values)


def test_a_file_for_each_zone_and_quantity(market):
    for (quantity, zone), values in market.items():
        values.to_frame(quantity).assign(zone=zone).to_csv(f"{quantity}_{zone}.csv")
    known = on_nodes(*read_prices("price_*.csv", exogenous=["wind_NL.csv", "load_*.csv"]))
    wind = known.sel(regressor="wind")
    assert hourly(wind.sel(zone="NL")) == pytest.approx(market["wind", "NL"].values)
    assert wind.sel(zone="SE_3").isnull().all()
    assert list(read_prices("price.csv", exogenous="wind_NL.csv")[1]) == ["wind"]
    with pytest.warns(XthiefWarning, match='nothing for "NL", but has "SE_3"'):
        read_prices("price_NL.csv", exogenous="wind_SE_3.csv")


def test_a_zone_of_a_stored_panel_brings_its_regressors(market):
    panel = xthief.update(None, write_long(market), exogenous="wind", lead={"wind": 2})
    panel.thief.save("panel.nc")
    prices, regressors = read_prices("panel.nc", "SE_3")
    assert hourly(prices) == pytest.approx(market["price", "SE_3"].values)
    assert hourly(regressors["wind"]) == pytest.approx(market["wind", "SE_3"].values)
    assert regressors["wind"]["lead"] == 2
    both, regressors = read_inputs("panel.nc", findings=[], column=["SE_4", "NL"])
    assert list(both["zone"]) == list(regressors["zone"]) == ["SE_4", "NL"]


def test_whole_headings_stay_the_labels(market):
    prices, _ = read_prices(write_wide(market), ["NL price", "SE_3 price"])
    assert list(prices["zone"].values) == ["NL price", "SE_3 price"]


def test_the_price_is_found_or_asked_for():
    pd.DataFrame({"load": noise(1), "Price [EUR/MWh]": noise(0)}).to_csv("a.csv")
    assert hourly(read_prices("a.csv")[0]) == pytest.approx(noise(0).values)
    pd.DataFrame({"Spain": noise(1), "Portugal": noise(0)}).to_csv("a.csv")
    assert hourly(read_prices("a.csv", exogenous="Spain")[0]) == pytest.approx(noise(0).values)
    with pytest.raises(XthiefError, match=r"several series.*column="):
        read_prices("a.csv")
    with pytest.raises(XthiefError, match="not a Series"):
        read_prices("a.csv", "Spain", [noise(1)])
    with pytest.raises(XthiefError, match="cannot be both"):
        read_prices("a.csv", "Spain", "Spain")
    with pytest.raises(XthiefError, match=r"no file at wind\.csv"):
        read_prices("price.csv", exogenous="wind.csv")


@pytest.mark.parametrize("requests", [["w_1.csv", "w_2.csv"], ["w_*.csv"], ["w_*.csv:wind"]])
def test_files_are_joined_by_name_and_the_later_wins(requests):
    wind = noise(1, "wind")
    wind[:-24].mask(HOURS[:-24] >= HOURS[-48], 1.0).to_csv("w_1.csv")
    wind[-48:].to_csv("w_2.csv")
    known = on_nodes(*read_prices("price.csv", exogenous=requests))
    assert hourly(known.squeeze("regressor")) == pytest.approx(wind.values)
    assert regressor_files([*requests, "load"]) == [x.partition(":")[0] for x in requests]


def test_files_with_one_heading_for_different_series():
    noise(1, "value").to_csv("x_load.csv")
    noise(2, "value").to_csv("x_wind.csv")
    with pytest.warns(XthiefWarning, match="named after its file"):
        assert list(read_regressors("x_*.csv")) == ["x_load", "x_wind"]


@pytest.mark.parametrize(
    "option",
    [{"stamps": "end"}, {"date_order": "dmy"}, {"decimal": ","}, {"time_column": "Zeit"}],
)
def test_options_of_the_prices_leave_a_clear_file_alone(option):
    noise(1, "wind").to_csv("wind.csv", date_format="%m/%d/%Y %H:%M")
    mark, spelling = (
        option.get("decimal", "."),
        "%d/%m/%Y %H:%M" if "date_order" in option else None,
    )
    noise(0, "price").rename_axis("Zeit").to_csv(
        "a.csv", sep=";", decimal=mark, date_format=spelling
    )
    wind = read_prices("a.csv", exogenous="wind.csv", **option)[1]["wind"]
    assert wind.to_dict() == noise(1).to_dict()


def test_options_of_the_prices_settle_an_unclear_file():
    noise(1, "wind")[:48].shift(freq="h").to_csv("wind.csv", date_format="%d/%m/%Y %H:%M")
    options = {"date_order": "dmy", "stamps": "end", "sheet": "Prices"}
    wind = read_prices("price.csv", exogenous="wind.csv", **options)[1]["wind"]
    assert wind.to_dict() == noise(1)[:48].to_dict()


def test_measured_values_are_not_taken_in_silence():
    forecast, actual = "Day-ahead Total Load Forecast", "Actual Total Load"
    pd.DataFrame({forecast: noise(1), actual: noise(2)}).to_csv("load.csv")
    with pytest.warns(XthiefWarning, match=f"{actual}.*left out"):
        assert list(read_regressors("load.csv")) == [forecast]
    assert list(read_regressors("load.csv:Forecast")) == [forecast]
    with pytest.warns(XthiefWarning, match="looks ahead"):
        assert list(read_regressors("load.csv:Actual")) == [actual]


def test_measured_values_alone_are_refused_unless_asked_for():
    noise(2, "Actual Total Load").to_csv("load.csv")
    with pytest.raises(XthiefError, match=r"looks ahead.*FILE:COLUMN"):
        read_prices("price.csv", exogenous="load.csv")
    with pytest.warns(XthiefWarning, match="looks ahead"):
        assert read_prices("price.csv", exogenous="load.csv:Actual Total Load")[1]


def test_the_price_is_not_its_own_regressor():
    pd.DataFrame({"price": noise(0), "load": noise(1)}).to_csv("a.csv")
    with pytest.warns(XthiefWarning, match="what is forecast"):
        assert list(read_prices("a.csv", exogenous="a.csv")[1]) == ["load"]
    with pytest.warns(XthiefWarning, match="what is forecast"):
        assert list(read_regressors("a.csv")) == ["load"]
    pd.DataFrame({"price": noise(2), "volume": noise(1)}).to_csv("gas.csv")
    assert list(read_prices("a.csv", exogenous="gas.csv")[1]) == ["price", "volume"]


def test_files_with_different_units():
    noise(1, "wind [MW]")[:-24].to_csv("a.csv")
    noise(1, "wind [GW]")[-24:].to_csv("b.csv")
    with pytest.raises(XthiefError, match=r"MW in a\.csv, but in GW in b\.csv"):
        read_regressors(["a.csv", "b.csv"])


def test_summer_time_after_a_winter_that_looked_like_utc():
    noise(0, "price").tz_localize("Europe/Lisbon").to_csv("a.csv")
    panel = read_prices("price.csv", tz="UTC")[0].to_dataset(name="observed")
    with pytest.raises(XthiefError, match="Lisbon"):
        read_prices("a.csv", like=panel)
    assert read_prices("a.csv", like=panel, tz="UTC")[0]["timezone"] == "UTC"


def test_a_file_of_the_wrong_year():
    noise(1, "wind").shift(freq="-366D").to_csv("old.csv")
    with pytest.raises(XthiefError, match="right year"):
        read_prices("price.csv", exogenous="old.csv")
    noise(1, "wind").to_csv("history.csv")
    noise(2, "wind")[24:48].to_csv("today.csv")
    with pytest.raises(XthiefError, match=r'today\.csv would replace "wind"'):
        xthief.backtest("price.csv", "naive", ["history.csv", "today.csv"])


@pytest.mark.parametrize(
    "text",
    [
        "2024-04-01\n2024-05-01\n2024-05-09\n",
        "Datum;Name\n01.04.2024;Ostermontag\n01.05.2024;Tag der Arbeit\n09.05.2024;Himmelfahrt\n",
        "date,holidays\n2024-04-01,True\n2024-05-01,True\n2024-05-09,True\n",
    ],
)
def test_a_list_of_holidays(tmp_path, text):
    (tmp_path / "holidays_2024.csv").write_text(text)
    known = on_nodes(*read_prices("price.csv", exogenous="holidays_2024.csv"))
    daily = known.sel(regressor="holidays").isel(position=0).to_series()
    assert list(daily.index[daily == 1].strftime("%m-%d")) == ["04-01", "05-01", "05-09"]
    assert daily["2024-04-02"] == 0


def test_truth_values():
    outage = noise(1) > 80
    pd.DataFrame({"spot": noise(0), "outage": outage}).to_csv("a.csv")
    assert read_prices("a.csv")[1] is None
    assert read_prices("a.csv", exogenous="outage")[1]["outage"].tolist() == outage.tolist()


def test_vintages():
    parts = {h: pd.DataFrame({"price": noise(0), "wind": noise(h)}) for h in (1, 2)}
    pd.concat(parts, names=["horizon"]).to_csv("a.csv")
    prices, regressors = read_prices("a.csv", exogenous="wind")
    assert hourly(prices) == pytest.approx(noise(0).values)
    wind = on_nodes(prices, regressors).sel(regressor="wind")
    for horizon in (1, 2):
        assert hourly(wind.sel(horizon=horizon)) == pytest.approx(noise(horizon).values)


def test_monthly_values():
    months = pd.date_range("2020-01-01", periods=36, freq="MS", name="month")
    pd.Series(np.arange(36.0), months, name="sales").to_csv("a.csv")
    prices, _ = read_prices("a.csv")
    assert prices.sel(level=12, position=1).values.tolist() == [66, 210, 354]


def test_a_source_is_a_panel_or_prices():
    pd.DataFrame({"price": noise(0), "ARX": noise(0) + 1}).to_csv("panel.csv")
    findings = []

    def read(path, **options):
        return read_inputs(path, findings=findings, **{"forecasts": True} | options)[0]

    for forecasts in (True, ["ARX"]):
        xr.testing.assert_identical(
            read("panel.csv", forecasts=forecasts).drop_attrs(deep=False),
            xthief.read_panel("panel.csv"),
        )
    others = [{"column": "price"}, {"forecasts": False}, {"forecasts": ["GP"]}]
    for data in (read("price.csv"), *(read("panel.csv", **options) for options in others)):
        assert list(data) == ["observed"]
        assert hourly(data["observed"]) == pytest.approx(noise(0).values)
    assert not findings
