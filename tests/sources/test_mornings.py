"""`forecast` and `publish` by a zone's name, against the stand-in for the services."""

import json

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from tests.sources import services as truth
from xthief import XthiefError
from xthief.cli import main
from xthief.experts import GP
from xthief.operations import fetched
from xthief.sources.zones import find_zones

OWN_WEATHER = ["radiation", "temperature", "wind speed"]


@pytest.fixture(autouse=True)
def _short_history(services, monkeypatch, tmp_path):
    monkeypatch.setattr(fetched, "HISTORY", 100 * truth.DAY)
    monkeypatch.chdir(tmp_path)
    services.move_to("2025-09-10 09:00")


def inputs(folder, day=None, horizon=1):
    options = {"day": day, "horizon": horizon, "resolution": None, "neighbours": False}
    panel, _ = fetched.zone_panel(find_zones("NL"), folder, [], **options)
    return xthief.pack(panel.to_dataset())["exogenous"]


def names(*arguments):
    return inputs(*arguments)["regressor"].values.tolist()


def run(*arguments):
    return CliRunner().invoke(main, ["forecast", *arguments, "--experts", "GP-short"])


def test_two_mornings_then_an_outage(service, services, tmp_path, monkeypatch):
    assert (result := run("NL", "-o", "NL")).exit_code == 0, result.output
    page = (tmp_path / "NL" / "2025-09-11.html").read_text("utf-8")
    assert all(x in page for x in (service, "Open-Meteo.com, CC BY 4.0", "DE-LU wind speed"))
    assert "wind onshore" not in page
    assert service in json.loads((tmp_path / "NL" / "latest.json").read_text("utf-8"))["credit"]

    fitted, forecast = [], GP.forecast
    monkeypatch.setattr(GP, "forecast", lambda *x: fitted.append(len(x[2])) or forecast(*x))
    services.move_to("2025-09-11 09:00")
    assert (result := run("nl", "-o", "NL")).exit_code == 0, result.output
    assert fitted == [1]

    services.move_to("2025-09-12 09:00")
    services.fault = lambda path, query: None if path == "/v1/forecast" else (503, "")
    result = run("NL", "-o", "NL", "--day", "2025-09-13")
    assert result.exit_code == 3, result.output
    assert f"NL price: {service} answered with HTTP 503" in result.output
    assert (tmp_path / "NL" / "2025-09-13.csv").exists()

    services.move_to("2025-09-20 09:00")
    result = run("NL", "-o", "NL", "--day", "2025-09-21")
    assert result.exit_code == 1
    assert "HTTP 503" in result.output
    assert "stored prices end on 2025-09-11" in result.output


def test_forecast_uses_the_weather_and_writes_nothing(services, tmp_path):
    services.move_to("2025-10-25 09:00")
    tomorrow = xthief.forecast("NL", experts="GP-short")
    series = xthief.to_series(tomorrow["combined"])
    assert len(series) == 100
    prices = xthief.fetch("NL", start="2025-07-17")[0]
    alone = xthief.to_series(xthief.forecast(prices, experts="GP-short")["combined"])
    actual = truth.price(series.index)
    assert abs(series - actual).mean() < abs(alone - actual).mean()
    assert not list(tmp_path.iterdir())


def test_several_zones(tmp_path):
    result = run("NL", "BE", "-o", "out", "--zones", "spread=NL-BE")
    assert result.exit_code == 0, result.output
    assert set(pd.read_csv("out/2025-09-11.csv")["zone"]) == {"NL", "BE", "spread"}


def test_the_experts_get_what_has_arrived(keyed, tmp_path):
    assert names(tmp_path) == OWN_WEATHER
    keyed.move_to("2025-09-10 10:30")
    assert names(tmp_path) == ["load", *OWN_WEATHER]
    # The same day, asked for in the evening, has the inputs of its morning.
    keyed.move_to("2025-09-10 19:00")
    assert names(tmp_path, "2025-09-11") == ["load", *OWN_WEATHER]
    assert names(tmp_path, "2025-08-20") == ["load", *OWN_WEATHER]


def test_wind_that_comes_early_is_used(keyed, monkeypatch):
    until = keyed.published_until
    monkeypatch.setattr(keyed, "published_until", lambda hour: until(13 if hour == 13 else 0))
    assert {"load", "solar", "wind onshore"} <= set(names(None))


def test_a_rerun_at_once_waits_a_minute_at_most_and_sees_what_has_come(
    services, tmp_path, monkeypatch
):
    names(tmp_path)
    started = services.elapsed
    assert names(tmp_path) == OWN_WEATHER
    assert services.elapsed - started <= 60
    until = services.published_until
    monkeypatch.setattr(services, "published_until", lambda hour: until(13 if hour == 13 else 0))
    assert {"load", "solar", "wind offshore", "wind onshore"} <= set(names(tmp_path))


def test_a_series_that_usually_comes_is_a_finding_when_late(keyed, tmp_path):
    keyed.move_to("2025-09-10 10:30")
    names(tmp_path)
    keyed.move_to("2025-09-11 09:00")
    found = xthief.publish("NL", tmp_path, experts="GP-short", neighbours=False).findings
    assert found[["source", "finding"]].values.tolist() == [["load", "late"]]


def test_the_afternoon_takes_the_newest_run_until_the_archive_has_the_day(services, tmp_path):
    services.move_to("2025-09-10 14:00")
    day = {"day": "2025-09-12"}
    assert inputs(tmp_path).sel(day).notnull().all()
    services.move_to("2025-09-11 09:00")
    xr.testing.assert_equal(inputs(tmp_path).sel(day), inputs(None).sel(day))


def test_each_horizon_has_weather_of_its_own_age(services):
    weather = inputs(None, None, 3)
    ages = {one["hourly"][-1] for one in services.asked("/v1/forecast")}
    assert ages == {"2", "3", "4"}
    assert weather.sel(horizon=3, day="2025-09-13").notnull().all()
    assert xthief.forecast("NL", horizon=3, experts="GP-short")["combined"].sizes["day"] == 3


def test_old_prices_are_a_finding(services, monkeypatch):
    until = services.published_until
    monkeypatch.setattr(services, "published_until", lambda hour: until(hour) - truth.DAY)
    found = xthief.publish("NL", "out", experts="naive").findings
    assert "Energy-Charts is of 2025-09-09" in found.set_index("finding")["detail"]["too old"]


def test_a_file_wins_and_a_wrong_name_lists_the_nearest(services, tmp_path):
    xthief.to_series(xthief.simulate(days=90)["observed"]).rename("price").to_csv("NL")
    assert xthief.forecast("NL", experts="naive").indexes["day"][0] == pd.Timestamp("2023-04-01")
    with pytest.raises(XthiefError, match=r'no file at DK, and no bidding zone .* "DK1", "DK2"'):
        xthief.publish("DK", "out")
    assert not services.requests
    assert not (tmp_path / "out").exists()
