import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.operations.pages import text_of
from xthief import XthiefError, XthiefWarning, publish

P = [0.05, 0.25, 0.5, 0.75, 0.95]


@pytest.fixture(scope="module")
def panel():
    """Simulated hours on Berlin's clock. The last day, a Monday, follows one of 25 hours."""
    plain = xthief.simulate(days=80, start="2025-08-09", levels=[24, 4, 1])
    times = pd.date_range("2025-08-09", "2025-10-28", freq="h", tz="Europe/Berlin")[:-1]

    def on_the_clock(hours):
        wall = xthief.to_series(hours)[times.tz_localize(None)]
        return xthief.from_series(wall.set_axis(times), [24, 4, 1])

    experts = xr.concat([on_the_clock(x) for x in plain.forecast], plain.expert)
    return xr.Dataset({"forecast": experts, "observed": on_the_clock(plain.observed)})


def morning_of(panel, day):
    """The panel as it stood on the morning before a day."""
    known = panel.sel(day=slice(day))
    return known.assign(observed=known.observed.where(known.day < np.datetime64(day)))


@pytest.fixture(scope="module")
def three_mornings(panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    days = ("2025-10-25", "2025-10-26", "2025-10-27")
    return folder, [publish(morning_of(panel, day), folder) for day in days]


def test_day_by_day_it_gives_the_numbers_of_one_run(panel, three_mornings):
    whole = xthief.adaptive(panel)
    bands = xthief.quantiles(whole, panel.observed, P)
    record = xthief.read_panel(three_mornings[0] / "published.nc")
    np.testing.assert_allclose(record.combined, whole[..., -3:], rtol=1e-10)
    np.testing.assert_allclose(record.quantiles, bands[..., -3:], rtol=1e-10)
    assert record.duration.sum("position").values.tolist() == [24, 25, 24]

    table = pd.read_csv(three_mornings[0] / "2025-10-26.csv").query("level == 1")
    assert list(table) == ["time", "day", "level", "position", "combined", *(f"q{p}" for p in P)]
    np.testing.assert_allclose(table["q0.95"], xthief.to_series(bands[-1, ..., [-2]]))


def test_the_page_of_a_weekday_adds_up_and_scores_the_record(panel, three_mornings):
    monday = three_mornings[1][2]
    text, hours = text_of(monday.page), monday.forecast.combined.sel(level=1).values.ravel()
    base, peak = f"{hours.mean():.2f}", f"{hours[8:20].mean():.2f}"
    low, high = monday.forecast.quantiles.sel(level=24, position=1).values[[0, -1], 0]
    assert f"base {base} {low:.2f} to {high:.2f} peak {peak}" in text
    assert f"forecast - {base} {peak}" in text
    assert "finding" not in text

    earlier = xr.concat([x.forecast.combined for x in three_mornings[1][:2]], "day")
    mae = abs(earlier - panel.observed).mean(["position", "day"])
    assert f"MAE {mae.sel(level=1):.2f} {mae.sel(level=24):.2f}" in text
    assert "days 2 2" in text
    bands = xr.concat([x.forecast.quantiles for x in three_mornings[1][:2]], "day")
    scores = xthief.score(earlier, panel.observed, metrics=["bias", "rmae"]).sel(level=[1, 24])
    inside = xthief.score(bands, panel.observed, metrics="coverage").coverage.sel(level=[1, 24])
    assert "actual) {:.2f} {:.2f} MAE".format(*scores.bias.values) in text
    assert "to naive {:.2f} {:.2f}".format(*scores.rmae.values) in text
    assert "50% interval {:.0f} {:.0f}".format(*100 * inside.sel(interval=0.5).values) in text
    assert not re.search('(src|href)="(?!data:)', monday.page.read_text("utf-8"))


def test_a_sunday_of_25_hours_has_no_peak(three_mornings):
    text = text_of(three_mornings[1][1].page)
    assert "this day has 25 hours" in text
    assert re.search("02:00 CEST .* 02:00 CET .* 03:00", text)
    assert not re.search(r"peak -?\d", text)
    assert three_mornings[1][1].products.combined.sel(product="peak").isnull().all()


def test_a_past_day_is_published_without_hindsight_and_marked(panel, three_mornings, tmp_path):
    spoilt = panel.copy(deep=True)
    spoilt.observed[..., -2:] *= 3
    late = publish(spoilt, tmp_path, day="2025-10-26")
    xr.testing.assert_allclose(late.forecast, three_mornings[1][1].forecast)
    assert xthief.read_panel(tmp_path / "published.nc").late.item()


def test_a_day_is_revised_freely_only_until_its_prices_are_known(panel, tmp_path):
    def files():
        return {path.name: path.read_bytes() for path in tmp_path.glob("[!.]*")}

    today = morning_of(panel, "2025-10-27").copy(deep=True)
    first, before = publish(today, tmp_path), files()
    assert not publish(today, tmp_path).new
    with pytest.raises(XthiefError, match=r"levels .* another folder"):
        publish(today.sel(level=[24, 1]), tmp_path)
    assert files() == before

    today.forecast[0, ..., -1] += 2
    second = publish(today, tmp_path)
    record = xthief.read_panel(tmp_path / "published.nc")
    assert (record.revision.item(), record.late.item()) == (1, 0)
    np.testing.assert_array_equal(record.combined, second.forecast.combined)
    assert abs(record.combined - first.forecast.combined).max() > 0.1
    assert (tmp_path / "2025-10-27.0.csv").read_bytes() == before["2025-10-27.csv"]

    before = files()
    with pytest.raises(XthiefError, match=r"2025-10-27 was published at .* with other numbers"):
        publish(panel, tmp_path, day="2025-10-27")
    assert files() == before
    with pytest.warns(XthiefWarning, match="replaced"):
        publish(panel, tmp_path, day="2025-10-27", replace=True)
    assert (tmp_path / "2025-10-27.1.csv").read_bytes() == before["2025-10-27.csv"]
    # A file that lacks the prices does not make them unknown again.
    with pytest.raises(XthiefError, match="Its prices are known"):
        publish(today, tmp_path)


def test_a_revision_after_the_day_has_begun_is_marked_as_late(panel, tmp_path, monkeypatch):
    today, late = morning_of(panel, "2025-10-27").copy(deep=True), []
    for now in pd.DatetimeIndex(
        ["2025-10-26 09:00", "2025-10-26 23:30", "2025-10-27 00:30"], tz="CET"
    ):
        monkeypatch.setattr(pd.Timestamp, "now", lambda tz=None, now=now: now.tz_convert(tz))
        today.forecast[0, ..., -1] += 1
        publish(today, tmp_path)
        late.append(xthief.read_panel(tmp_path / "published.nc").late.item())
    assert late == [0, 0, 1]


def test_zeros_for_tomorrow_in_a_file_are_no_prices(panel, tmp_path, monkeypatch):
    now = pd.Timestamp("2025-10-26 09:47", tz="Europe/Berlin")
    monkeypatch.setattr(pd.Timestamp, "now", lambda tz=None: now.tz_convert(tz))
    zeros = panel.assign(observed=panel.observed * (panel.day < panel.day[-1]))
    found = publish(zeros, tmp_path)
    assert (found.page.stem, len(found.findings)) == ("2025-10-27", 0)


def test_a_broken_feed_follows_the_inputs_and_is_left_out(panel, tmp_path):
    today = (
        morning_of(panel, "2025-10-27")
        .assign_coords(expert=["<b>A", "B", "C", "D"])
        .copy(deep=True)
    )
    today.forecast[0, ..., -1] *= 1000
    today.forecast[1, ..., -9] *= 0
    found = publish(today, tmp_path)
    assert found.findings[["source", "finding"]].values.tolist() == [["<b>A", "wrong scale"]]
    text = text_of(found.page)
    assert "Without &lt;b&gt;A. 1 finding in the inputs &lt;b&gt;A: wrong scale" in text
    assert re.search(r"A \(left out\) \d+\S* 0.00 0.00 0.00", text)
    today.forecast[0, ..., -1] = np.nan
    with pytest.warns(XthiefWarning, match="look broken"):
        np.testing.assert_allclose(found.forecast.combined, xthief.adaptive(today)[..., -1:])


def test_a_price_feed_that_stopped_is_a_finding(panel, tmp_path):
    stale = panel.assign(observed=panel.observed.where(panel.day < np.datetime64("2025-10-25")))
    for day, published in ((None, "2025-10-25"), ("2025-10-27", "2025-10-27")):
        found = publish(stale, tmp_path, day=day)
        assert found.page.stem == published
        assert found.findings[["source", "finding"]].values.tolist() == [["observed", "too old"]]


@pytest.mark.parametrize(
    ("in_time", "stalled"),
    [
        (["2025-10-26 09:00", "2025-10-26 11:30"], ["2025-10-27 09:00", "2025-11-09 09:00"]),
        (["2025-10-27 00:30", "2025-10-27 06:00"], ["2025-10-28 00:30"]),
        (["2026-05-01 09:00", "2026-05-02 09:00"], []),
    ],
)
def test_a_live_folder_notices_that_it_falls_behind(panel, tmp_path, monkeypatch, in_time, stalled):
    today, found = morning_of(panel, "2025-10-27"), []
    for now in pd.DatetimeIndex(in_time + stalled, tz="Europe/Berlin"):
        monkeypatch.setattr(pd.Timestamp, "now", lambda tz=None, now=now: now.tz_convert(tz))
        found.append(publish(today, tmp_path).findings["finding"].tolist())
    assert found == [[]] * len(in_time) + [["too old"]] * len(stalled)
    assert publish(today, tmp_path, day="2025-10-27").findings.empty


def test_each_further_day_comes_from_its_own_horizon(panel, tmp_path):
    ahead = panel.assign(forecast=panel.forecast + xr.DataArray([0, 1, 3], {"horizon": [1, 2, 3]}))
    publish(panel, tmp_path, day="2025-10-22")
    publish(ahead, tmp_path, day="2025-10-23", horizon=2)
    found = publish(ahead, tmp_path, day="2025-10-25")
    record = xthief.read_panel(tmp_path / "published.nc")
    assert record.revision.count("day").values.tolist() == [3, 2, 1]
    for h, day in enumerate(pd.date_range("2025-10-25", periods=3), start=1):
        expected = xthief.adaptive(ahead.sel(horizon=h, drop=True), gap=h).sel(day=day)
        np.testing.assert_allclose(found.forecast.combined.sel(day=day), expected)
        np.testing.assert_allclose(record.combined.sel(day=day, horizon=h), expected)
    table = pd.read_csv(found.page.with_suffix(".csv"))
    assert table.groupby("day")["horizon"].max().tolist() == [1, 2, 3]
    assert re.search("Sat 25 .* Sun 26 .* Mon 27 .* MAE, 2 days ahead", text_of(found.page))


def test_zones_get_a_section_each(panel, tmp_path):
    zones = xr.concat([panel, 2 * panel], pd.Index(["N", "S"], name="zone"))
    publish(zones, tmp_path, day="2025-10-26")
    found = publish(zones, tmp_path, day="2025-10-27")
    north, south = (float(x) for x in re.findall(r"zone [NS]\. Base (\S+),", found.summary))
    assert south == pytest.approx(2 * north, abs=0.02)
    assert "Track record (zone S)" in text_of(found.page)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p, {}, "No expert has a forecast for 2025-10-28. They cover 2025-08-09 to"),
        (lambda p: p, {"day": "03/10/2025"}, "is not clear"),
        (lambda p: p, {"day": "2025-08-09"}, "at least 2 days in a row"),
        (lambda p: p, {"day": "2025-10-01", "horizon": 2}, "1 to 2 are needed"),
        (lambda p: p.drop_vars("observed"), {}, 'needs a Dataset with "forecast" and "observed"'),
        (lambda p: p.assign_coords(day=range(80)), {}, "labelled with dates"),
        (
            lambda p: p.assign(forecast=p.forecast.where((p.day < p.day[-1]) | (p.level > 1))),
            {"day": "2025-10-27"},
            "do not determine every period",
        ),
    ],
)
def test_a_refusal_leaves_nothing(panel, tmp_path, change, options, message):
    with pytest.raises(XthiefError, match=message):
        publish(change(panel), tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_day_ahead_quotes_do_not_shape_the_days_after_tomorrow(panel, tmp_path):
    ahead = panel.assign(forecast=panel.forecast + xr.DataArray([0, 1], {"horizon": [1, 2]}))
    quotes = xthief.products(panel.observed, "peak").expand_dims(expert=["Shape"])
    quoted = ahead.assign(product_forecast=quotes + np.sin(panel.day.dt.day))
    plain, with_quotes = (
        publish(data, tmp_path / name, day="2025-10-22").forecast["combined"]
        for name, data in (("plain", ahead), ("quoted", quoted))
    )
    assert abs(with_quotes - plain).sel(day="2025-10-22").max() > 0.1
    np.testing.assert_allclose(*(x.sel(day="2025-10-23") for x in (with_quotes, plain)), atol=1e-9)


def test_other_numbers_are_refused_with_advice_in_a_record_of_several_days(
    panel, three_mornings, tmp_path
):
    shutil.copytree(three_mornings[0], tmp_path, dirs_exist_ok=True)
    mended = panel.assign(forecast=panel.forecast + 3 * (panel.day == panel.day[-1]))
    with pytest.raises(XthiefError, match=r"published at \d{4}.* pass replace=True"):
        publish(mended, tmp_path, day="2025-10-27")
    with pytest.warns(XthiefWarning, match="replaced"):
        page = publish(mended, tmp_path, day="2025-10-27", replace=True).page
    assert re.search(r"\+[23]\.\d\d against the forecast that this replaces", text_of(page))


@pytest.fixture(scope="module")
def one_morning(tmp_path_factory):
    panel, folder = xthief.simulate(days=40, length=4), tmp_path_factory.mktemp("out")
    publish(panel, folder, day="2023-02-09")
    return panel, folder


@pytest.mark.filterwarnings("ignore:.*is replaced")
@pytest.mark.parametrize("renames", range(1, 5))
def test_a_kill_between_two_renames_loses_no_published_number(
    one_morning, tmp_path, monkeypatch, renames
):
    panel, folder = one_morning
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    first, rename, done = (tmp_path / "2023-02-09.csv").read_bytes(), Path.replace, []

    def dying(source, target):
        rename(source, target)
        done.append(target)
        if len(done) == renames:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", dying)
        with pytest.raises(KeyboardInterrupt):
            publish(panel.isel(expert=[0, 1]), tmp_path, day="2023-02-09", replace=True)
    again = publish(panel.isel(expert=[0, 1]), tmp_path, day="2023-02-09", replace=True)
    assert (tmp_path / "2023-02-09.0.csv").read_bytes() == first
    table = pd.read_csv(tmp_path / "2023-02-09.csv").query("level == 1")
    np.testing.assert_allclose(table["combined"], xthief.to_series(again.forecast.combined))
    assert xthief.read_panel(tmp_path / "published.nc").revision.item() == 1


def test_latest_json_has_the_newest_day_along_its_real_times(panel, tmp_path):
    named = panel.assign_attrs(title="Berlin")
    sunday = publish(named, tmp_path, day="2025-10-26", units="EUR/MWh")
    publish(panel, tmp_path, day="2025-10-23")
    latest = json.loads((tmp_path / "latest.json").read_text("utf-8"))
    assert [latest[key] for key in ("title", "day", "unit", "findings")] == [
        "Berlin", "2025-10-26", "EUR/MWh", []
    ]  # fmt: skip
    assert latest["time"][2:4] == ["2025-10-26T02:00:00+02:00", "2025-10-26T02:00:00+01:00"]
    assert latest["forecast"] == xthief.to_series(sunday.forecast.combined).tolist()
    assert latest["quantiles"]["0.95"] == xthief.to_series(sunday.forecast.quantiles[-1]).tolist()

    text = text_of(publish(panel, tmp_path, day="2025-10-27").page)
    assert "Berlin for Monday 27 October 2025" in text
    assert "no forecast was published for Friday 24 October, Saturday 25 October." in text
    sunday_base = panel.observed.sel(level=24, position=1, day="2025-10-26").item()
    assert f"against Sunday 26 October ({sunday_base:.2f})" in text


def test_a_clock_that_was_taken_for_utc_in_winter_keeps_its_folder(tmp_path):
    panel = xthief.simulate(days=40, levels=[24, 1])
    publish(panel.assign_coords(timezone="UTC"), tmp_path, day="2023-02-07")
    publish(panel.assign_coords(timezone="Europe/Lisbon"), tmp_path, day="2023-02-08")
    assert xthief.read_panel(tmp_path / "published.nc").timezone == "Europe/Lisbon"
    with pytest.raises(XthiefError, match=r"time zone .* another folder"):
        publish(panel.assign_coords(timezone="CET"), tmp_path, day="2023-02-09")
