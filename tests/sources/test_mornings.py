"""`forecast` and `publish` by a zone's name, against the stand-in for the services."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from tests.operations.pages import text_of
from tests.sources import services as truth
from tests.sources.services import changed
from xthief import XthiefError
from xthief.cli import main
from xthief.experts import GP
from xthief.operations import by_zone
from xthief.sources import downloading
from xthief.sources.zones import find_zones

OWN_WEATHER = ["radiation", "temperature", "wind speed"]


@pytest.fixture(autouse=True)
def _short_history(services, monkeypatch, tmp_path):
    monkeypatch.setattr(by_zone, "HISTORY", 100 * truth.DAY)
    monkeypatch.setattr(downloading, "_CHECKPOINTS", 1)
    monkeypatch.chdir(tmp_path)
    services.move_to("2025-09-10 09:00")


def fetched(folder, day=None, horizon=1, zones="NL"):
    options = {"day": day, "horizon": horizon, "resolution": None, "neighbours": False}
    return by_zone.fetch_morning(find_zones(zones), folder, [], **options)


def inputs(*arguments):
    return xthief.pack(fetched(*arguments).panel.to_dataset())["exogenous"]


def publish(zones="NL", folder="out", **options):
    return xthief.publish(zones, folder, **{"experts": "GP-short", "neighbours": False} | options)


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
    assert re.search(f"{service}: failed. Could not fetch NL price.* HTTP 503", result.output)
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
    keyed.move_to("2025-09-10 10:20")
    assert names(tmp_path) == ["load", *OWN_WEATHER]
    # The same day, asked for in the evening, has the inputs of its morning.
    keyed.move_to("2025-09-10 19:00")
    assert names(tmp_path, "2025-09-11") == ["load", *OWN_WEATHER]
    assert names(tmp_path, "2025-08-20") == ["exaa", "load", *OWN_WEATHER]


def test_wind_and_solar_are_fetched_only_if_they_are_asked_for(service, services, monkeypatch):
    def asked():
        kinds = {x.get("documentType") or x.get("production_type") for _, x in services.requests}
        return kinds & {"A69", "solar", "wind_onshore", "wind_offshore"}

    until = services.published_until
    monkeypatch.setattr(services, "published_until", lambda hour: until(13 if hour == 13 else 0))
    assert " September, load, radiation, t" in text_of(publish().page)
    assert not asked()
    assert " September, load, radiation, solar" in text_of(publish(lead={"solar": 1}).page)
    assert asked() == {"A69" if service == "ENTSO-E" else "solar"}


def test_a_backtest_on_fetched_data_leaves_out_what_comes_after_the_auction(services):
    days, last = {"start": "2025-07", "end": "2025-08"}, {"days": ["2025-08-31"], "levels": [1]}
    prices, regressors = xthief.fetch("NL", **days)
    xthief.fetch_file("NL", "data.nc", **days)
    late = ["solar", "wind onshore", "wind offshore"]
    early = {name: x for name, x in regressors.items() if name not in late}
    unmarked = {name: pd.Series(x.to_numpy(), x.index) for name, x in regressors.items()}
    honest, flattered = (xthief.backtest(prices, "ARX", x, **last) for x in (early, unmarked))
    assert abs(honest["forecast"] - flattered["forecast"]).max() > 0.01
    for source in (prices, "ARX", regressors), (xthief.read_panel("data.nc"), "ARX"):
        for lead, expected in (None, honest), (dict.fromkeys(late, 1), flattered):
            found = xthief.backtest(*source, lead=lead, **last)
            np.testing.assert_allclose(found["forecast"], expected["forecast"], atol=1e-6)


def test_a_series_is_late_only_if_it_is_usually_there_by_this_time(keyed, tmp_path):
    for now in ("09 09:00", "09 11:30", "10 09:00", "10 11:30", "11 09:00"):
        keyed.move_to(f"2025-09-{now}")
        assert names(tmp_path) == ([] if "09:00" in now else ["exaa", "load"]) + OWN_WEATHER
    keyed.move_to("2025-09-11 11:28")
    keyed.change = changed("load", "2025-09-12", np.nan)
    found = publish(folder=tmp_path).findings
    assert found[["source", "finding"]].values.tolist() == [["load", "late"]]


def test_a_desk_runs_before_and_after_exaa(keyed, monkeypatch):
    fitted, forecast, runs = [], GP.forecast, {}
    monkeypatch.setattr(GP, "forecast", lambda *x: fitted.append(len(x[2])) or forecast(*x))
    for now in ("10 09:00", "10 11:30", "11 09:00", "11 11:30"):
        keyed.move_to(f"2025-09-{now}")
        runs[now] = publish("DE")
        assert runs[now].findings.empty
        assert any(x.get(truth.SEQUENCE) == "2" for x in keyed.asked("/api")) == ("11:30" in now)
        assert max(fitted) == 1 if now > "11" else max(fitted) > 30
        fitted.clear()
    assert list(pd.read_csv("out/2025-09-12.0.csv")) == list(pd.read_csv("out/2025-09-12.csv"))
    assert xthief.read_panel("out/published.nc")["revision"].values.tolist() == [1, 1]
    early, late = (
        xthief.to_series(runs[f"11 {x}"].forecast["combined"]) for x in ("09:00", "11:30")
    )
    actual = truth.price(early.index, "DE")
    assert abs(late - actual).mean() < 0.8 * abs(early - actual).mean()
    assert "from exaa" in runs["11 11:30"].page.read_text("utf-8")

    keyed.move_to("2025-09-11 15:00")
    assert not publish("DE", day="tomorrow").new
    with pytest.raises(XthiefError, match=r"Its prices are known.* replace=True"):
        publish("DE", day="tomorrow", window=30)


@pytest.mark.parametrize(
    ("zones", "now", "day", "users"),
    [
        (["NL"], "00:10", 11, []),
        (["NL"], "11:59", 11, ["NL"]),
        (["NL"], "12:00", 12, []),
        (["CH"], "10:45", 11, ["CH"]),
        (["CH"], "11:30", 12, []),
        (["CH", "NL"], "11:30", 11, ["NL"]),
    ],
)
def test_the_default_day_is_the_next_to_be_auctioned(keyed, zones, now, day, users):
    keyed.move_to(f"2025-09-10 {now}")
    found = fetched(None, zones=zones)
    assert found.day.day == day
    exaa = found.panel.regressors.reindex(regressor=["exaa"]).values
    assert [x for x, values in zip(zones, exaa, strict=True) if np.isfinite(values).any()] == users


def test_a_day_without_exaa_is_forecast_as_by_a_run_without_it(keyed, tmp_path):
    keyed.move_to("2025-09-09 11:30")
    fetched(tmp_path)
    keyed.move_to("2025-09-10 10:20")
    early = publish(folder=tmp_path, relative_to="exaa")
    keyed.move_to("2025-09-10 11:30")
    keyed.change = changed("exaa", "2025-09-11", np.nan)
    late = publish(folder=tmp_path)
    assert (len(early.findings), late.new) == (0, False)
    assert late.findings[["source", "finding"]].values.tolist() == [["exaa", "late"]]


def test_only_the_coupled_zone_of_two_uses_exaa_after_eleven(keyed):
    keyed.move_to("2025-09-10 11:30")
    found = xthief.forecast(["CH", "NL"], experts="GP-short", neighbours=False)
    alone = xthief.forecast("CH", day="tomorrow", experts="GP-short", neighbours=False)
    parts = abs(found["contribution"].sel(source="GP-short from exaa")).max(["level", "position"])
    assert (parts.squeeze() > 0).values.tolist() == [False, True]
    np.testing.assert_allclose(found["combined"].sel(zone="CH"), alone["combined"])


def test_switzerland_does_without_exaa_after_its_auction(keyed):
    keyed.move_to("2025-09-10 11:05")
    assert "exaa" not in fetched(None, "tomorrow", zones="CH").panel.regressors["regressor"]
    assert not any(x.get(truth.SEQUENCE) for x in keyed.asked("/api"))


@pytest.mark.parametrize(("now", "findings"), [("09:47", []), ("15:00", ["no auction"])])
def test_zeros_for_tomorrow_do_not_move_the_day(services, monkeypatch, now, findings):
    services.move_to(f"2025-09-10 {now}")
    monkeypatch.setattr(services, "published_until", lambda _: pd.Timestamp("2025-09-15", tz="CET"))
    services.change = changed("price", "2025-09-11", 0)
    found = publish()
    assert (found.page.stem, found.findings["finding"].tolist()) == ("2025-09-11", findings)


def test_an_afternoon_does_not_block_the_next_morning(keyed, tmp_path):
    for now in ("10 15:00", "11 10:20"):
        keyed.move_to(f"2025-09-{now}")
        assert publish().findings.empty
    latest = json.loads((tmp_path / "out" / "latest.json").read_text("utf-8"))
    assert (latest["day"], latest["revision"]) == ("2025-09-12", 1)


def test_a_past_day_gives_its_mornings_numbers_after_the_load_is_revised(keyed):
    keyed.move_to("2025-09-10 10:20")
    keyed.change = lambda kind, times, x: x + 500 * (kind == "load") * (times.day == 11)
    publish()
    keyed.move_to("2025-09-11 10:20")
    keyed.change = changed()
    publish()
    assert not publish(day="2025-09-11").new


def test_an_outage_of_the_prices_is_a_finding_on_its_own_morning_only(services):
    found = []
    for day in (10, 11, 12):
        services.move_to(f"2025-09-{day} 09:30")
        services.change = changed("price", "2025-09-11" if day == 11 else "2030", np.nan)
        morning = publish()
        found.append((morning.page.stem[-2:], morning.findings["finding"].tolist()))
    assert found == [("11", []), ("12", ["too old"]), ("13", [])]


def test_a_morning_says_that_energy_charts_stood_in(keyed):
    publish()
    keyed.move_to("2025-09-11 09:00")
    keyed.is_entsoe_down = True
    found = publish()
    assert found.page.stem == "2025-09-12"
    (detail,) = found.findings["detail"]
    assert "HTTP 503" in detail
    assert detail.endswith("Energy-Charts was used instead.")


def test_a_folder_carries_on_in_quarter_hours(services):
    mornings = []
    for day in ("09-29", "09-30", "10-01", "10-02"):
        services.move_to(f"2025-{day} 09:00")
        mornings.append(publish())
    assert [x.forecast.sizes["position"] for x in mornings] == [24, 24, 96, 96]
    record = xthief.read_panel("out/published.nc")
    hours, quarters = (mornings[at].forecast.squeeze("day") for at in (0, 2))
    first = record.sel(day="2025-09-30")
    for name in ("combined", "quantiles"):
        np.testing.assert_array_equal(
            first[name].sel(level=4 * hours["level"])[..., :24], hours[name]
        )
        np.testing.assert_array_equal(record[name].sel(day="2025-10-02"), quarters[name])
    expected = hours["combined"].sel(level=1).values.repeat(4)
    np.testing.assert_array_equal(first["combined"].sel(level=1), expected)
    assert first["combined"].sel(level=6).isnull().all()
    assert "days 3 3" in text_of(mornings[-1].page)
    assert not publish(day="2025-09-30").new


def test_a_folder_takes_one_more_zone_and_lets_it_go(services, tmp_path):
    alone = publish()
    services.move_to("2025-09-11 09:00")
    both = publish(["NL", "BE"])
    assert both.findings.empty
    assert {x["bzn"]: x["start"] for x in services.asked("/price")}["NL"] == "2025-09-09"
    record = xthief.read_panel("out/published.nc")["combined"]
    np.testing.assert_array_equal(record.sel(zone="NL")[..., :1], alone.forecast["combined"])
    np.testing.assert_array_equal(record[..., 1:], both.forecast["combined"])

    services.move_to("2025-09-12 09:00")
    found = publish("BE").findings
    assert found[["zone", "finding"]].values.tolist() == [["NL", "missing"]]
    assert [x["start"] for x in services.asked("/price")] == ["2025-09-10"]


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


def test_old_prices_are_a_finding_and_another_zone_is_refused(services, monkeypatch):
    until = services.published_until
    monkeypatch.setattr(services, "published_until", lambda hour: until(hour) - truth.DAY)
    found = xthief.publish("NL", "out", experts="naive").findings
    assert "last price is of 2025-09-09" in found.set_index("finding")["detail"]["too old"]
    with pytest.raises(XthiefError, match='the zone "NL", but this one has "BE"'):
        publish("BE", experts="naive")


def test_a_file_wins_and_a_wrong_name_lists_the_nearest(services, tmp_path):
    xthief.to_series(xthief.simulate(days=90)["observed"]).rename("price").to_csv("NL")
    assert xthief.forecast("NL", experts="naive").indexes["day"][0] == pd.Timestamp("2023-04-01")
    with pytest.raises(XthiefError, match=r'no file at DK, and no bidding zone .* "DK1", "DK2"'):
        xthief.publish("DK", "out")
    assert not services.requests
    assert not (tmp_path / "out").exists()


def test_an_outage_is_one_sentence_and_an_ordinary_run_three_lines(services, tmp_path):
    assert len(run("NL", "-o", "out").output.splitlines()) == 3
    assert "wind speed, m/s" in text_of(tmp_path / "out" / "2025-09-11.html")
    services.move_to("2025-09-11 09:00")
    services.fault = lambda path, query: (503, "") if path == "/v1/forecast" else None
    result = run("NL", "-o", "out")
    assert (result.exit_code, result.output.count("Finding: ")) == (3, 1)
    inputs = json.loads((tmp_path / "out" / "latest.json").read_text("utf-8"))["inputs"]
    assert (inputs["regressors"], len(inputs["missing"])) == ([], 11)


@pytest.mark.parametrize(("lowest", "floor"), [(-500, -500), (-560, -600)])
def test_draws_stay_within_the_limits_of_the_auction(monkeypatch, lowest, floor):
    usual = truth.price

    def crashing(times, *others):
        prices = usual(times, *others)
        return np.where((times >= "2025-09-05") & (times.hour // 4 == 3), lowest, prices)

    monkeypatch.setattr(truth, "price", crashing)
    options = {"experts": "naive", "neighbours": False, "samples": 400}
    result = xthief.forecast("NL", **options)
    assert result["samples"].min() == pytest.approx(floor)
    assert result["quantiles"].min() >= floor - 1e-9
    assert xthief.forecast("NL", bounds=(-900, None), **options)["samples"].min() < floor
