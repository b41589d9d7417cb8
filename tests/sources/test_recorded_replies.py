"""Real replies give the counts and means that were noted when they were recorded."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import xthief
from tests.support import shared
from xthief.sources import open_meteo


def recorded(name):
    return shared(f"data/services/{name}").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "zone", "start", "end", "count", "mean"),
    [
        ("NL_hourly", "NL", "2024-09-01", "2024-09-03", 24, 115.261),
        ("FR_hourly_A01", "FR", "2023-05-07", "2023-05-08", 48, 87.435),
        ("ES_hourly_to_15min", "ES", "2025-09-29", "2025-09-30", 48, 70.932),
        ("ES_hourly_to_15min", "ES", "2025-09-29", "2025-10-02", 384, (70.932 + 86.630) / 2),
        ("FI_15min_gaps", "FI", "2025-10-12", "2025-10-13", 192, 32.490),
        ("BE_hourly_as_15min", "BE", "2024-10-06", "2024-10-08", 72, (2 * 56.047 + 70.498) / 3),
        ("AT_sequence_1", "AT", "2024-07-28", "2024-07-28", 24, 46.313),
        ("DE_two_sequences", "DE", "2024-10-06", "2024-10-08", 48, 69.309),
    ],
)
def test_entsoe_prices(keyed, name, zone, start, end, count, mean):
    text, nothing = recorded(f"entsoe_A44_{name}.xml"), recorded("entsoe_no_data.xml")
    keyed.fault = lambda path, query: (
        (200, text if query["documentType"] == "A44" else nothing) if path == "/api" else None
    )
    series = xthief.to_series(xthief.fetch(zone, start=start, end=end)[0])
    assert (series.count(), series.mean()) == (count, pytest.approx(mean, abs=1e-3))


def test_entsoe_forecasts(keyed):
    texts = {kind: (200, recorded(f"entsoe_{kind}_NL.xml")) for kind in ("A65", "A69")}
    keyed.fault = lambda path, query: texts.get(query.get("documentType"))
    regressors = xthief.fetch("NL", start="2024-09-01", end="2024-09-03")[1]
    means = {
        "load": 10501.151,
        "solar": 1110.333,
        "wind offshore": 201.583,
        "wind onshore": 600.292,
    }
    assert {name: regressors[name].mean() for name in means} == pytest.approx(means, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "zone", "start", "end", "means"),
    [
        ("A65_DK2_hourly", "DK2", "2023-12-28", "2023-12-31", {"load": 1630.406}),
        (
            "A69_FI_no_offshore",
            "FI",
            "2024-02-08",
            "2024-02-10",
            {"solar": 38.497, "wind onshore": 1316.510},
        ),
    ],
)
def test_entsoe_forecasts_in_hours_and_without_offshore_wind(keyed, name, zone, start, end, means):
    text = recorded(f"entsoe_{name}.xml")
    keyed.fault = lambda path, query: (200, text) if query.get("documentType") == name[:3] else None
    regressors = xthief.fetch(zone, start=start, end=end)[1]
    assert {name: regressors[name].mean() for name in means} == pytest.approx(means, abs=1e-3)
    assert ("wind offshore" in regressors) == (zone != "FI")


def test_entsoe_gives_exaa_as_the_second_sequence(keyed):
    text = recorded("entsoe_A44_DE_two_sequences.xml")
    keyed.fault = lambda path, query: (200, text) if query.get("documentType") == "A44" else None
    exaa = xthief.fetch("DE", start="2024-10-06", end="2024-10-08")[1]["exaa"]
    assert (exaa.count(), exaa.mean()) == (192 / 4, pytest.approx(72.394, abs=1e-3))


@pytest.mark.parametrize(
    ("name", "count", "mean"),
    [("hourly", 48, 208.236), ("DE_15min", 96, -2.079), ("no_unit", 24, 99.068)],
)
def test_energy_charts(services, name, count, mean):
    text = recorded(f"energycharts_price_{name}.json")
    start = pd.Timestamp(json.loads(text)["unix_seconds"][0], unit="s", tz="CET").date()
    services.move_to("2026-12-01 09:00")
    services.fault = lambda path, query: (200, text) if path == "/price" else None
    series = xthief.to_series(xthief.fetch("DE", start=start, end=start + timedelta(days=1))[0])
    assert (series.count(), series.mean()) == (count, pytest.approx(mean, abs=1e-3))


@pytest.mark.parametrize(
    ("name", "variable", "count", "mean"),
    [
        ("hourly", "temperature_2m", 72, 5.768),
        ("previous_runs", "temperature_2m_previous_day2", 3, 14),
    ],
)
def test_open_meteo(name, variable, count, mean):
    reply = json.loads(text := recorded(f"openmeteo_{name}.json"))
    first = pd.Timestamp(reply["hourly"]["time"][0], tz=reply["timezone"]).tz_convert(None)
    values = open_meteo._parse([variable], pd.date_range(first, periods=99, freq="h"), 1, 200, text)
    assert np.isfinite(values).sum() == count
    assert values[0, 0, :count].mean() == pytest.approx(mean, abs=1e-3)
