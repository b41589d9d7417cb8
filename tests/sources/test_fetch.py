"""`fetch` and `xthief fetch`, against the stand-in for the services."""

import json
import logging
import os
import socket
import string
import threading
import time
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from tests.sources import services as truth
from tests.sources.services import KEY, acknowledgement, changed
from xthief import XthiefError, XthiefWarning
from xthief.cli import main
from xthief.sources import client, energy_charts, entsoe, open_meteo
from xthief.sources.downloading import plan
from xthief.sources.fetching import days_between, feeds_of
from xthief.sources.store import Store
from xthief.sources.zones import ZONES, find_zones

WEEK = {"start": "2025-10-20", "end": "2025-10-26"}


def is_price(path, query):
    return path == "/price" or query.get("documentType") == "A44"


def test_names():
    names = ["DE-LU", "DE_LU", "de", "10Y1001A1001A82H", "se_3", "SE3", "IT_NORD", "ie-sem"]
    assert [zone.name for zone in find_zones(names)] == ["DE-LU", "SE3", "IT-North", "IE(SEM)"]
    with pytest.raises(XthiefError, match=r'zone "SE5". The nearest: "SE1", "SE2", "SE3", "SE4"'):
        find_zones("SE5")
    with pytest.raises(XthiefError, match=r'nearest: [^.]*"NL"'):
        find_zones("NK")


@pytest.mark.parametrize("zone", ZONES.values(), ids=list(ZONES))
def test_the_table_of_zones(zone):
    # The last character of an EIC code is a checksum of the others.
    alphabet = string.digits + string.ascii_uppercase + "-"
    total = sum((16 - at) * alphabet.index(x) for at, x in enumerate(zone.code[:15]))
    assert zone.code[15:] == alphabet[36 - (total - 1) % 37]
    assert set(zone.neighbours) <= set(ZONES) - {zone.name}
    assert all(36 < north < 71 and -10 < east < 29 for north, east in zone.land + zone.sea)


@pytest.mark.parametrize(
    ("start", "end", "step"),
    [("2025-03-28", "2025-03-31", "h"), ("2025-09-28", "2025-10-27", "15min")],
)
def test_values_across_clock_changes_and_the_turn_to_quarters(service, start, end, step):
    prices, regressors = xthief.fetch("nl", start=start, end=end)
    times = pd.date_range(start, f"{end} 23:59", freq=step, tz="CET")
    series = xthief.to_series(prices)
    assert series.index.equals(times.as_unit(series.index.unit))
    np.testing.assert_array_equal(series, truth.price(times))
    assert (prices.attrs["units"], prices["zone"].item()) == ("EUR/MWh", "NL")
    assert service in prices.attrs["credit"]

    quarters = pd.date_range(start, f"{end} 23:59", freq="15min", tz="CET")
    hour = pd.Timedelta("1h")
    middles = quarters.tz_convert("UTC").floor("h") + hour / 2
    expected = {
        "load": (truth.load(quarters), 0),
        "wind onshore": (truth.FORECASTS["wind_onshore"](quarters), 0),
        "wind speed": (truth.wind(quarters + hour / 8), 0.035),
        "BE radiation": (truth.sun(middles), 0.021),
    }
    for name, (values, tolerance) in expected.items():
        means = values.reshape(len(times), -1).mean(axis=1)
        np.testing.assert_allclose(regressors[name], means, rtol=tolerance, atol=0.01)
    assert ("DE-LU load" in regressors) == ("exaa" in regressors) == (service == "ENTSO-E")


def test_a_neighbour_has_wind_and_solar_as_one_sum(keyed):
    series = xthief.fetch("NL", **WEEK)[1]["BE wind and solar"]
    parts = [truth.FORECASTS[name](series.index) for name in truth.TYPES.values()]
    np.testing.assert_array_equal(series, sum(parts))


def test_weather_comes_from_runs_before_the_auction(services):
    xthief.fetch("NL", **WEEK)
    asked = services.asked("/v1/forecast")
    assert all(x.endswith("_previous_day2") for one in asked for x in one["hourly"].split(","))
    assert {one.get("cell_selection") for one in asked if one["longitude"] == "4.0"} == {"sea"}
    assert open_meteo.feed(ZONES["NL"]).endpoint.host == "https://previous-runs-api.open-meteo.com"


def test_several_zones_go_into_backtest(services):
    prices, regressors = xthief.fetch(["NL", "BE"], start="2025-08", end="2025-09")
    assert prices["zone"].values.tolist() == ["NL", "BE"]
    assert regressors["FR wind speed"].index.unique("zone").tolist() == ["BE"]
    panel = xthief.backtest(prices, "naive", regressors, days=slice("2025-09-29", None))
    assert panel["exogenous"].sel(regressor="load").notnull().all()


def test_a_zone_within_a_country_gets_the_load_of_the_country(services):
    assert {"DK load", "wind speed"} <= set(xthief.fetch("DK1", **WEEK)[1])


def test_pages_are_joined_and_only_the_main_auction_counts(keyed):
    keyed.sequences, keyed.knows_sequences = (4, 3, 2, 1), False
    series = xthief.to_series(xthief.fetch("DE", start="2023-08-01", end="2023-08-27")[0])
    np.testing.assert_array_equal(series, truth.price(series.index, "DE"))
    assert len(series) == 27 * 24
    main_auction = [x for x in keyed.asked("/api") if x.get(truth.SEQUENCE) == "1"]
    assert [x.get("offset") for x in main_auction] == [None, "100"]
    keyed.sequences = (2,)
    with pytest.raises(XthiefError, match="ENTSO-E has no day-ahead prices"):
        xthief.fetch("DE", **WEEK)


def test_time_by_the_documented_limits(service, services):
    services.move_to("2026-12-01 09:00")
    # These have the most points, with those of their neighbours.
    for zone in find_zones(["FR", "DE-LU", "IT-North"]):
        store, days = Store([zone]), days_between(None, None)
        planned = [x for feed in feeds_of([zone]) for x in plan(feed, store.lacking(feed, days))]
        seconds = client.duration((feed.endpoint, feed.calls(len(x))) for feed, x in planned)
        assert seconds < (240 if service == "ENTSO-E" else 45)


def test_a_first_run_without_a_key_never_waits(services, caplog):
    services.move_to("2026-12-01 09:00")
    started = services.elapsed
    with caplog.at_level(logging.INFO, "xthief"):
        prices, _ = xthief.fetch("DE")
    assert "This takes under a minute" in caplog.text
    assert (prices.sizes["day"], services.refused, services.elapsed) == (1092, 0, started)


def test_entsoe_is_asked_for_a_year_at_a_time_and_a_few_at_once(keyed):
    keyed.since, running, counts = "2025-10-20", [], []

    def slowly(path, query):
        if path == "/api":
            running.append(query)
            counts.append(len(running))
            time.sleep(0.1)
            running.pop()

    keyed.fault = slowly
    xthief.fetch("NL")
    load = [x for x in keyed.asked("/api") if x.get("outBiddingZone_Domain") == ZONES["NL"].code]
    assert (len(load), max(counts)) == (3, 4)


@pytest.mark.parametrize(
    "reply",
    [
        (400, acknowledgement("Interval is larger than maximum allowed period 'P1M'")),
        (422, '{"detail": "Invalid range"}'),
        (504, "Gateway timeout"),
        (200, '{"unix_seconds": [1761000300, 17610'),
        "drop",
    ],
)
def test_a_range_that_is_refused_or_not_finished_is_halved(service, services, reply):
    def only_a_month(path, query):
        start, end = (query.get(x) or query.get(f"period{x.title()}") for x in ("start", "end"))
        is_long = is_price(path, query) and (pd.Timestamp(end) - pd.Timestamp(start)).days > 31
        return reply if is_long else None

    services.fault = only_a_month
    prices = xthief.fetch("IE", start="2025-06", end="2025-08")[0]
    series = xthief.to_series(prices)
    assert len(series) == 92 * 24
    np.testing.assert_array_equal(series, truth.price(series.index, prices["zone"].item()))
    assert service in prices.attrs["credit"]


def test_a_service_that_is_down_is_not_asked_for_every_half(services):
    services.fault = lambda *_: (502, "")
    with pytest.raises(XthiefError, match="HTTP 502"):
        xthief.fetch("NL")
    assert len(services.requests) == 2 * 3


def test_energy_charts_stands_in_while_entsoe_is_down(keyed, tmp_path):
    path, days = tmp_path / "data.nc", {"start": "2025-10-25"}
    xthief.fetch_file("NL", path, **days)
    keyed.move_to("2025-11-06 11:30")
    keyed.is_entsoe_down = True
    with pytest.warns(XthiefWarning, match="HTTP 503.* Energy-Charts was used instead") as caught:
        panel = xthief.fetch_file("NL", path, **days)
    assert len(caught) == 1
    assert [x["start"] for x in keyed.asked("/price")] == ["2025-11-03"]
    assert panel["observed"].count() == 13 * 96
    assert panel["exogenous"].sel(regressor="load", day="2025-11-07").notnull().all()
    assert all(name in panel.attrs["credit"] for name in ("ENTSO-E", "Energy-Charts"))
    with pytest.raises(XthiefError, match="HTTP 503"):
        xthief.fetch("NL", source="entsoe", **days)

    keyed.move_to("2025-11-07 09:00")
    keyed.is_entsoe_down = False
    panel = xthief.fetch_file("NL", path, **days)
    assert min(x["periodStart"] for x in keyed.asked("/api")) == "202511032300"
    assert panel["exogenous"].sel(regressor="exaa", day="2025-11-06").notnull().all()


def test_energy_charts_gives_the_latest_prices_if_entsoe_has_only_exaa(keyed):
    keyed.move_to("2025-11-04 15:00")
    keyed.change = changed("price", "2025-11-05", np.nan)
    keyed.fault = lambda path, _: setattr(keyed, "change", changed()) if path == "/price" else None
    with pytest.warns(XthiefWarning, match="has none for 2025-11-05. Energy-Charts was used"):
        series = xthief.to_series(xthief.fetch("DE", start="2025-11")[0])
    np.testing.assert_array_equal(series["2025-11-05"], truth.price(series.index[-96:], "DE"))


def test_late_prices_are_no_error_even_if_energy_charts_is_down(keyed):
    keyed.move_to("2025-11-04 15:00")
    keyed.change = changed("price", "2025-11-05", np.nan)
    keyed.fault = lambda path, _: (500, "") if path == "/price" else None
    assert xthief.fetch("NL", start="2025-11")[0].sizes["day"] == 4


def test_one_empty_reply_loses_no_prices(service, services):
    nothing = (200, acknowledgement(truth.NO_DATA)), (404, "no content available")
    replies = [nothing[service == "Energy-Charts"]]
    services.fault = lambda *request: replies.pop() if is_price(*request) and replies else None
    assert xthief.to_series(xthief.fetch("NL", start="2025-10-28")[0]).count() == 8 * 96


@pytest.mark.parametrize(("zone", "market"), [("NL", "DE-LU"), ("DE", "DE-LU"), ("AT", "AT")])
def test_exaa_is_a_regressor_and_never_the_price(keyed, zone, market):
    keyed.move_to("2025-11-04 11:00")
    keyed.knows_sequences = False
    prices, regressors = xthief.fetch(zone, start="2025-11-03")
    series, exaa = xthief.to_series(prices), regressors["exaa"]
    assert (len(series), len(exaa)) == (2 * 96, 3 * 96)
    np.testing.assert_array_equal(series, truth.price(series.index, zone))
    np.testing.assert_array_equal(exaa, truth.exaa(exaa.index, market))


def test_limits_within_a_run_and_retry_after_between_runs(services):
    xthief.fetch(["NL", "BE", "FR"], **WEEK)
    assert (services.refused, services.elapsed) == (0, 30 * (3 - 2) + 30 * (12 - 4))
    xthief.fetch("NL", **WEEK)
    assert services.refused
    assert services.elapsed == 30 + 30 * (16 - 4)


def test_the_limit_of_entsoe():
    limits = client.RateLimits()
    for _ in range(390):
        assert limits.earliest(entsoe.API, 1, 0) == 0
        limits.count(entsoe.API, 1, 0)
    assert limits.earliest(entsoe.API, 1, 0) == 60


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((503, "<html><h1>Under maintenance</h1></html>"), 'HTTP 503 ."Under maintenance"'),
        ((404, "Not found"), "HTTP 404"),
        ((200, ""), "an empty reply"),
        ((200, "<!DOCTYPE html><html>Log in first</html>"), 'in place of data ."Log in first"'),
        ((200, '{"error": true, "reason": "Overloaded"}'), 'in place of data ."Overloaded"'),
        ((200, acknowledgement("Unable to serve")), 'in place of data ."Unable to serve"'),
        ((400, acknowledgement("Bad interval")), 'HTTP 400 ."Bad interval"'),
        ((200, '{"unix_seconds": [1761000300, 17610'), "cut off"),
        ((200, "<Publication_MarketDocument><TimeSeries>"), "cut off"),
        ((200, "{}", {"Content-Length": "500"}), "cut off"),
        ((429, ""), "HTTP 429"),
        ("drop", "could not be reached at 127.0.0.1"),
    ],
)
def test_a_fault_names_the_service_and_the_cause(service, services, reply, cause):
    services.fault = lambda path, query: reply
    with pytest.raises(XthiefError, match=f"NL price: {service} .*{cause}"):
        xthief.fetch("NL", **WEEK)
    assert len(services.asked("/api")) <= 3 >= len(services.asked("/price"))


def test_the_slowest_valid_reply_would_be_waited_for(keyed, monkeypatch):
    limits, settimeout = [], socket.socket.settimeout
    monkeypatch.setattr(
        socket.socket, "settimeout", lambda *x: limits.append(x[1]) or settimeout(*x)
    )
    xthief.fetch("NL", start="2025-10-20", end="2025-10-20")
    assert max(filter(None, limits)) > 90


def test_a_request_times_out(services, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT", 0.05)
    services.fault = lambda path, query: "hang"
    with pytest.raises(XthiefError, match="Energy-Charts timed out"):
        xthief.fetch("NL", **WEEK)
    assert len(services.requests) == 2


@pytest.mark.parametrize(
    ("reply", "waited"),
    [((503, ""), 4), ((429, ""), 60), ((429, "", {"Retry-After": "600"}), 2 * 180), ((400, ""), 0)],
)
def test_the_pauses_between_attempts(keyed, reply, waited):
    keyed.fault = lambda path, query: reply
    with pytest.raises(XthiefError, match=f"HTTP {reply[0]}"):
        xthief.fetch("NL", source="entsoe", **WEEK)
    assert keyed.elapsed == waited


def test_a_key_is_not_logged_when_the_connection_drops(services, monkeypatch, caplog):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "paid-secret")
    services.fault = lambda path, query: "drop" if "apikey" in query else None
    with caplog.at_level(logging.DEBUG), pytest.warns(XthiefWarning, match="reached") as caught:
        xthief.fetch("NL", **WEEK)
    assert "secret" not in caplog.text + "".join(str(x.message) for x in caught)


def test_a_key_is_not_logged_with_a_malformed_header(services, monkeypatch, caplog):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "paid-secret")
    reply = 200, "{}", {"Via": "proxy\r\na line without a colon"}
    services.fault = lambda path, query: reply if "apikey" in query else None
    monkeypatch.setattr(client, "TIMEOUT", 1)
    with caplog.at_level(logging.DEBUG), pytest.warns(XthiefWarning, match="Open-Meteo"):
        xthief.fetch("NL", **WEEK)
    assert "GET /price" in caplog.text
    assert "secret" not in caplog.text


@pytest.mark.parametrize(
    ("status", "reason", "said"),
    [
        (403, "This endpoint requires the Professional plan", "HTTP 403 .*Professional plan"),
        (400, "The supplied API key is invalid.", "refused the key .* OPEN_METEO_API_KEY"),
    ],
)
def test_a_plan_without_the_archive_is_no_wrong_key(services, monkeypatch, status, reason, said):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "paid-secret")
    reply = status, json.dumps({"error": True, "reason": reason})
    services.fault = lambda path, query: reply if "apikey" in query else None
    with pytest.warns(XthiefWarning, match=said):
        xthief.fetch("NL", start="2025")
    assert len(services.asked("/v1/forecast")) == 1


@pytest.mark.parametrize("unit", ["No Unit", "EUR / megawatt_hour", "UAH / MWh", "EUR / kWh"])
def test_the_unit_of_energy_charts(services, unit):
    reply = {"unix_seconds": [1761001200, 1761004800], "price": [70, 71], "unit": unit}
    services.fault = lambda path, _: (200, json.dumps(reply)) if path == "/price" else None
    if unit in ("UAH / MWh", "EUR / kWh"):
        with pytest.raises(XthiefError, match=f'"{unit}", not in EUR/MWh'):
            xthief.fetch("NL", **WEEK)
    else:
        assert xthief.to_series(xthief.fetch("NL", **WEEK)[0]).dropna().tolist() == [70, 71]


@pytest.mark.parametrize("after", ["7", "Fri, 15 Jan 2027 08:00:07 GMT"])
def test_a_passing_fault_is_retried_when_the_service_says(keyed, after):
    keyed.fault = lambda *_: (503, "", {"Retry-After": after}) if not keyed.elapsed else None
    assert xthief.fetch("NL", **WEEK)[0].sizes["day"] == 7
    assert keyed.elapsed == 7


def test_prices_do_not_depend_on_the_weather(services):
    services.fault = lambda path, _: (500, "") if path == "/v1/forecast" else None
    with pytest.warns(XthiefWarning, match="weather: Open-Meteo answered with HTTP 500"):
        prices, regressors = xthief.fetch("NL", **WEEK)
    assert (prices.sizes["day"], "load" in regressors) == (7, True)
    assert len(services.asked("/v1/forecast")) == 6


def test_keys_are_never_shown(keyed, monkeypatch, caplog, tmp_path):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "paid-secret")
    keyed.fault = lambda path, query: (
        (500, f"Failed: {query['apikey']} {KEY}") if "apikey" in query else None
    )
    with caplog.at_level(logging.DEBUG), pytest.raises(XthiefError, match=r"\*\*\*") as error:
        xthief.fetch_file("NL", tmp_path / "data.nc", **WEEK)
    assert "secret" not in str(error.value) + caplog.text
    assert b"secret" not in (tmp_path / "data.nc").read_bytes()
    monkeypatch.setenv("ENTSOE_API_KEY", "wrong-secret")
    with pytest.raises(XthiefError, match=r"ENTSO-E refused the key .* ENTSOE_API_KEY") as error:
        xthief.fetch("NL", **WEEK)
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("endpoint", "given", "url"),
    [
        (entsoe.API, "/", "/api"),
        (entsoe.API, "/entsoe/api", "/entsoe/api"),
        (energy_charts.PRICES, "/api", "/api/price"),
        (energy_charts.FORECASTS, "/price", "/public_power_forecast"),
        (open_meteo.feed(ZONES["NL"]).endpoint, "/v1", "/v1/forecast"),
        (open_meteo.feed(ZONES["NL"]).endpoint, "/weather/v1/forecast/", "/weather/v1/forecast"),
    ],
)
def test_an_address_may_have_its_path(monkeypatch, endpoint, given, url):
    monkeypatch.setenv(endpoint.variable, f"http://127.0.0.1:1{given}")
    assert endpoint.url == f"http://127.0.0.1:1{url}"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "03/04/2025"}, "is not clear"),
        ({"end": "2025-02-30"}, "is not clear"),
        ({"start": 2027}, "after the last day, 2025-11-05"),
        ({"source": "entsoe"}, "needs a key"),
        ({"source": "smard"}, "Unknown source"),
    ],
)
def test_refusals_come_before_any_request(services, options, message):
    with pytest.raises(XthiefError, match=message):
        xthief.fetch("NL", **options)
    assert not services.requests


def values_of(path):
    return xthief.read_panel(path).drop_attrs()


def test_an_interrupted_run_goes_on_and_a_later_one_asks_for_what_is_new(
    keyed, tmp_path, monkeypatch
):
    whole, resumed, days = tmp_path / "whole.nc", tmp_path / "resumed.nc", {"start": "2025-09-10"}
    xthief.fetch_file("NL", whole, **days)
    add, added = Store.add, []

    def interrupted(store, feed, *arguments):
        added.append(feed.endpoint.service)
        if added.count("ENTSO-E") > 4:
            raise KeyboardInterrupt
        add(store, feed, *arguments)

    keyed.move_to(keyed.now)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "add", interrupted)
        with pytest.raises(KeyboardInterrupt):
            xthief.fetch_file("NL", resumed, **days)
    for thread in threading.enumerate():
        if "make" in thread.name:
            thread.join()
    keyed.move_to(keyed.now)
    xthief.fetch_file("NL", resumed, **days)
    assert sum(x["periodStart"] < "202511" for x in keyed.asked("/api")) <= 8
    xr.testing.assert_identical(values_of(resumed), values_of(whole))

    keyed.move_to("2025-11-06 09:00")
    xthief.fetch_file("NL", resumed, **days)
    assert {x["periodStart"] for x in keyed.asked("/api")} == {"202511032300"}
    assert {x["start_date"] for x in keyed.asked("/v1/forecast")} == {"2025-11-03"}
    old = {"day": slice("2025-11-04")}
    xr.testing.assert_identical(values_of(resumed).sel(old), values_of(whole).sel(old))
    series = xthief.to_series(xthief.read_panel(resumed)["observed"]).dropna()
    np.testing.assert_array_equal(series, truth.price(series.index))


def test_history_is_saved_before_the_run_ends(services, tmp_path):
    path, seen = tmp_path / "data.nc", []
    services.fault = lambda *_: seen.append(path.stat().st_size if path.exists() else 0)
    xthief.fetch_file("NL", path, start="2025-09")
    assert len(set(seen)) > 3


def test_a_series_that_was_empty_gets_its_history_once_it_comes(services, tmp_path):
    path, empty = tmp_path / "data.nc", (404, "no content available")
    services.fault = lambda _, query: empty if query.get("production_type") == "load" else None
    assert "load" not in xthief.fetch_file("NL", path, start="2025-10")["regressor"]
    services.fault = lambda *_: None
    panel = xthief.fetch_file("NL", path, start="2025-10")
    assert panel["exogenous"].sel(regressor="load", day="2025-10-01").notnull().all()


def test_a_file_of_hours_turns_to_quarters(services, tmp_path):
    path = tmp_path / "data.nc"
    arguments = ["fetch", "NL", "BE", "--start", "2025-09-20", "-o", str(path)]
    for end, periods in (("2025-09", 24), ("2025-10-02", 96)):
        result = CliRunner().invoke(main, [*arguments, "--end", end])
        assert result.exit_code == 0, result.output
        prices, regressors = xthief.read_prices(path)
        assert (prices.sizes["position"], "load" in regressors) == (periods, True)
    series = xthief.to_series(prices.sel(zone="BE"))
    np.testing.assert_array_equal(series, truth.price(series.index, "BE"))
    assert "CC BY 4.0" in xthief.read_panel(path).attrs["credit"]


@pytest.mark.parametrize("reply", [(500, ""), (404, "no content available")])
def test_days_that_an_outage_hid_are_asked_for_again(services, tmp_path, reply):
    path = tmp_path / "data.nc"
    before = xthief.fetch_file("NL", path, start="2025-11")
    services.move_to("2025-11-25 09:00")
    services.fault = lambda *request: reply if is_price(*request) else None
    with pytest.raises(XthiefError, match="NL price: Energy-Charts"):
        xthief.fetch_file("NL", path, start="2025-11")
    assert xthief.read_panel(path)["observed"].count() == before["observed"].count()
    services.fault = lambda *_: None
    assert xthief.fetch_file("NL", path, start="2025-11")["observed"].count() == 25 * 96


def test_an_empty_reply_is_asked_for_once_more_and_then_in_each_run(keyed, tmp_path):
    path, days, empties = tmp_path / "data.nc", {"start": "2025-08", "end": "2025-09"}, []
    keyed.longest["A44"] = 31

    def outage(path, query):
        if is_price(path, query) and query["periodEnd"] < "202509" and "in_Domain" in query:
            empties.append(query["in_Domain"])
            return 200, acknowledgement(truth.NO_DATA)
        return None

    keyed.fault = outage
    with pytest.warns(XthiefWarning, match="NL has no prices for 2025-08-01, .* 27 more"):
        xthief.fetch_file("NL", path, **days)
    assert empties.count(ZONES["NL"].code) == 2
    keyed.fault = lambda *_: None
    assert xthief.fetch_file("NL", path, **days)["observed"].count() == 61 * 24


def test_the_days_before_a_series_began_are_asked_for_only_once(service, services, tmp_path):
    services.since = "2025-10-20"
    xthief.fetch_file("IE", tmp_path / "data.nc")
    services.move_to("2025-11-05 09:00")
    xthief.fetch_file("IE", tmp_path / "data.nc")
    starts = [
        x.get("periodStart") or x.get("start") or x["start_date"] for _, x in services.requests
    ]
    assert min(pd.Timestamp(start[:10].replace("-", "")[:8]) for start in starts).day == 3


@pytest.mark.filterwarnings("ignore:NL has no prices")
def test_missing_and_broken_days_are_asked_for_again(services, tmp_path):
    days = {"start": "2025-08", "end": "2025-09"}
    xthief.fetch_file("NL", afresh := tmp_path / "afresh.nc", **days)
    for quantity, value in product(["price", "load"], [np.nan, 0, 99999]):
        services.change = changed(quantity, "2025-09-10/2025-09-11", value)
        xthief.fetch_file("NL", path := tmp_path / f"{quantity} {value}.nc", **days)
        services.change = changed()
        xthief.fetch_file("NL", path, **days)
        xr.testing.assert_identical(values_of(path), values_of(afresh))


def test_an_old_gap_of_a_regressor_is_asked_for_once_a_week(services, tmp_path):
    services.change, asked = changed("load", "2025-09-10", np.nan), []
    for day in (4, 5, 6, 12):
        services.move_to(f"2025-11-{day:02} 09:00")
        xthief.fetch_file("NL", tmp_path / "data.nc", start="2025-09", end="2025-09")
        asked.append(
            any(x["start"] < "2025-09-11" for x in services.asked("/public_power_forecast"))
        )
    assert asked == [True, True, False, True]


@pytest.mark.parametrize("now", ["09:47", "15:00"])
def test_zeros_for_tomorrow_are_not_stored(services, tmp_path, monkeypatch, now):
    services.move_to(f"2025-11-04 {now}")
    monkeypatch.setattr(services, "published_until", lambda _: pd.Timestamp("2025-11-09", tz="CET"))
    services.change = changed("price", "2025-11-05", 0)
    panel = xthief.fetch_file("NL", tmp_path / "data.nc", start="2025-11")
    assert panel["observed"].count() == 4 * 96


def test_false_prices_that_an_earlier_release_stored_are_removed(services, tmp_path):
    services.move_to("2025-11-07 09:00")
    stored = xthief.fetch_file("NL", path := tmp_path / "data.nc", start="2025-11")
    stored["observed"].loc[{"day": "2025-11-04"}] = 0
    xthief.save(stored, path)
    services.move_to("2025-11-04 09:00")
    services.fault = lambda *request: (500, "") if is_price(*request) else None
    with pytest.raises(XthiefError, match="HTTP 500"):
        xthief.fetch_file("NL", path, start="2025-11")
    assert xthief.read_panel(path)["observed"].count() == 3 * 96


def test_a_day_keeps_the_last_regressors_from_before_its_auction(keyed, tmp_path):
    for now, load in {"04 10:30": 11_000, "04 11:50": 12_000, "04 12:10": 1, "05 09:00": 2}.items():
        keyed.move_to(f"2025-11-{now}")
        keyed.change = lambda kind, _, values, load=load: values + load / 100 * (kind == "load")
        panel = xthief.fetch_file("NL", tmp_path / "data.nc", start="2025-11-03")
    stored = xthief.to_series(panel["exogenous"].sel(regressor="load", drop=True))
    revisions = (stored - truth.load(stored.index)).resample("D").mean()
    assert revisions[:3].tolist() == [110, 110, 120]


def test_a_further_zone_is_added_to_a_file(keyed, tmp_path):
    path, days = tmp_path / "data.nc", {"start": "2025-10-20"}
    xthief.fetch_file("NL", path, **days)
    keyed.move_to(keyed.now)
    xthief.fetch_file(["NL", "BE"], path, **days)
    old = [x for x in keyed.asked("/api") if x["periodStart"] < "202511"]
    areas = {x.get("in_Domain") or x["outBiddingZone_Domain"] for x in old}
    assert areas == {ZONES["BE"].code, ZONES["FR"].code}
    xthief.fetch_file(["NL", "BE"], tmp_path / "afresh.nc", **days)
    xr.testing.assert_identical(values_of(path), values_of(tmp_path / "afresh.nc"))


def test_other_files_are_left_alone(services, tmp_path):
    xthief.save(xthief.simulate(days=3), panel := tmp_path / "panel.nc")
    xthief.fetch_file("BE", other := tmp_path / "be.nc", **WEEK)
    (cut := tmp_path / "cut.nc").write_bytes(other.read_bytes()[:5000])
    for path, message in {panel: "other data", other: 'holds "BE"', cut: "not a whole"}.items():
        before = path.read_bytes()
        with pytest.raises(XthiefError, match=f"{message}.* It is unchanged"):
            xthief.fetch_file("NL", path, **WEEK)
        assert path.read_bytes() == before


def test_a_null_is_a_gap_and_a_retirement_is_announced(services):
    times = (1761000000 // 3600 * 3600 + 3600 * np.array([0, 1, 2, 3, 6, 7])).tolist()
    reply = {"unix_seconds": times, "price": [1, None, 3, 4, 7, 8], "deprecated": True}
    services.fault = lambda *request: (200, json.dumps(reply)) if is_price(*request) else None
    with pytest.warns(XthiefWarning, match="will retire"):
        series = xthief.to_series(xthief.fetch("NL", **WEEK)[0])
    np.testing.assert_array_equal(series[:8], [1, np.nan, 3, 4, np.nan, np.nan, 7, 8])


@pytest.mark.skipif(not os.environ.get("XTHIEF_LIVE_TEST"), reason="it calls the real services")
@pytest.mark.parametrize("source", ["energy-charts", "entsoe"])
def test_the_real_services(source):
    if source == "entsoe" and not entsoe.API.key:
        pytest.skip("ENTSOE_API_KEY is not set")
    prices, regressors = xthief.fetch("DE-LU", start="2024-12-10", end="2024-12-11", source=source)
    assert xthief.to_series(prices).mean() == pytest.approx(208.236, abs=0.01)
    limits = {"load": (40e3, 90e3), "wind speed": (1, 20), "temperature": (-10, 15)}
    for name, (low, high) in limits.items():
        assert len(regressors[name]) == 48
        assert low < regressors[name].mean() < high
    prices, regressors = xthief.fetch("DE-LU", start="today", source=source)
    assert prices.sizes["position"] == 96
    assert len(set(regressors["wind speed"].index.date)) == 2
