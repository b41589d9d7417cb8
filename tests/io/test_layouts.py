"""Made-up files in the layouts of markets, and related spellings of each."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT
from xthief import XthiefError, XthiefWarning
from xthief.io import from_series, read_panel, read_prices, read_series, to_series
from xthief.io.parsing import sheets

FOLDER = ROOT / "tests" / "data" / "layouts"
CASES = list(pd.read_csv(FOLDER / "cases.csv").itertuples())
SPRING, AUTUMN, PLAIN = "2024-03-30", "2024-10-26", "2024-05-13"


def check(case, path, **more):
    options = json.loads(case.options) | more
    if case.reader == "panel":
        panel = read_panel(path, **options)
        assert panel.sizes["expert"] == 2
        found = panel["observed"]
    else:
        found = from_series(read_series(path, **options))
    assert (found.sizes["day"], found.sizes["position"]) == (case.expect_days, case.expect_m)
    assert to_series(found).notna().all(axis=None)
    probe = found.sel(level=1, position=case.probe_position, day=case.probe_day)
    assert probe.item() == pytest.approx(case.probe_value, abs=1e-9)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.file)
def test_each_layout(case):
    check(case, FOLDER / case.file)


@pytest.mark.parametrize("case", [c for c in CASES if ".csv" in c.file], ids=lambda c: c.file)
def test_each_layout_in_utf16_with_tabs_and_split_by_pyarrow(case, saved, monkeypatch):
    monkeypatch.setattr(sheets, "_LONG_TEXT", 0)
    text = (FOLDER / case.file).read_text(json.loads(case.options).get("encoding", "utf-8"))
    text = text.replace(";" if ";" in text else ",", "\t")
    text = re.sub(r"\b(\d\d)[/.](\d\d)[/.](\d{4})", r"\1-\2-\3", text)
    check(case, saved(text.encode("utf-16")))


def hours(start, tz=None, freq="h", days=3):
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    return pd.date_range(start, end, freq=freq, tz=tz, inclusive="left")


def table(header, rows):
    return f"{header},value\n" + "".join(f"{row},{n}.5\n" for n, row in enumerate(rows))


def assert_counts(series, times):
    """The n-th of `times` has the value n.5, as `table` wrote it."""
    series = series.squeeze("columns")
    assert list(series.index) == list(times)
    np.testing.assert_array_equal(series, np.arange(len(times)) + 0.5)


@pytest.mark.parametrize(
    "heading",
    [
        "HourEnding",
        "hour_ending",
        "HE",
        "IntervalEnd",
        "INTERVALENDING",
        "SETTLEMENTDATE",
        "endtime",
        "Date de fin",
    ],
)
def test_headings_that_mark_the_end(saved, heading):
    times = hours(PLAIN)[5:40]
    assert_counts(read_series(saved(table(heading, times + pd.Timedelta("1h")))), times)


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
@pytest.mark.parametrize(("header", "between"), [("time", " "), ("date,time", ",")])
def test_days_whose_last_time_is_midnight_under_the_same_date(saved, header, between, midnight):
    times = hours(PLAIN)
    rows = [f"{t:%F}{between}{t.hour + 1:02}:00".replace("24:00", midnight) for t in times]
    first, *lines = table(header, rows).splitlines(keepends=True)
    for order in (lines, lines[::-1]):
        assert_counts(read_series(saved(first + "".join(order))), times)


def test_hour_ending_with_midnight_sorted_first(saved):
    times = hours(PLAIN)
    rows = [f"{t:%F},{(t.hour + 1) % 24:02}:00" for t in times]
    first, *lines = table("Date,Hour Ending", rows).splitlines(keepends=True)
    assert_counts(read_series(saved(first + "".join(sorted(lines)))), times)


def test_days_from_one_to_midnight_are_pointed_out(saved):
    times = hours(PLAIN)
    late = times + pd.Timedelta("1h")
    path = saved(table("time", late))
    with pytest.warns(XthiefWarning, match='taken as the end.*stamps="start"'):
        assert_counts(read_series(path), times)
    assert_counts(read_series(path, stamps="start"), late)
    assert_counts(read_series(saved(table("start", late))), late)
    late = late.tz_localize("EET")
    with pytest.warns(XthiefWarning, match="taken as the start"):
        assert_counts(read_series(saved(table("time", late))), late)


def test_ends_of_periods_that_become_shorter(saved):
    times = hours("2021-09-30", freq="30min", days=1).append(hours("2021-10-01", None, "5min", 1))
    ends = times[1:].append(pd.DatetimeIndex(["2021-10-02"]))
    assert_counts(read_series(saved(table("SETTLEMENTDATE", ends))), times)


@pytest.mark.parametrize(
    ("heading", "zone", "cell"),
    [
        ("Time Zone", "America/New_York", "%Z"),
        ("tz", "Europe/Lisbon", "Europe/Lisbon"),
        ("UTC offset", "CET", "%z"),
        ("zone", "CET", "%Z"),
        ("Zeitzone", "UTC", "UTC"),
    ],
)
def test_a_time_zone_in_its_own_column_is_converted(saved, heading, zone, cell):
    times = hours(AUTUMN, zone, days=10)
    path = saved(table(f"time,{heading}", times.strftime(f"%F %H:%M,{cell}")))
    assert_counts(read_series(path, tz="Europe/Berlin"), times)


def test_a_bidding_zone_called_west_is_no_time_zone(saved):
    times = hours(PLAIN)
    assert_counts(read_series(saved(table("time,zone", times.strftime("%F %H:%M,WEST")))), times)


@pytest.mark.parametrize(
    "header", ["run_date,date", "forecast_date,target_date", "AsOf,Date", "Published,TradingDate"]
)
def test_the_date_of_delivery_is_preferred(saved, header):
    times = hours(PLAIN)
    rows = [f"{t - pd.Timedelta('1D'):%F},{t:%F},{t.hour + 1}" for t in times]
    assert_counts(read_series(saved(table(f"{header},hour", rows))), times)
    path = saved(table("forecast_date,date,hour", rows))
    with pytest.warns(XthiefWarning, match='The later, "date".*time_column='):
        assert_counts(read_series(path), times)


def test_the_days_are_those_of_a_local_column_beside_utc():
    path = FOLDER / "utc_and_local_energinet.csv"
    pd.testing.assert_frame_equal(read_series(path), read_series(path, tz="CET"))


@pytest.mark.parametrize("local", ["%F %R", "%F"])
def test_a_local_column_shows_the_zone_or_is_refused(saved, local):
    def path(times):
        return saved(
            table("time_utc,local", [f"{t.tz_convert('UTC'):%F %R},{t:{local}}" for t in times])
        )

    times = hours("2024-11-02", "America/Chicago")
    assert list(map(str, read_series(path(times)).index)) == list(map(str, times))
    times = hours(PLAIN, "Asia/Seoul")
    with pytest.raises(XthiefError, match=r'"local".*when a day starts.*tz='):
        read_series(path(times), time_column="time_utc")
    assert_counts(read_series(path(times), tz="Asia/Seoul"), times)


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize(("zone", "freq"), [("CET", "h"), ("Europe/London", "30min")])
def test_periods_counted_under_any_heading(saved, start, zone, freq):
    times = hours(start, zone, freq)
    number = pd.Series(1, times).groupby(times.date).cumsum()
    path = saved(table("Doba,Okres", [f"{t:%Y%m%d},{n}" for t, n in number.items()]))
    assert_counts(read_series(path, tz=zone), times)
    with pytest.raises(XthiefError, match="tz="):
        read_series(path)


@pytest.mark.parametrize("newest_first", [False, True])
def test_an_autumn_day_numbered_by_when_its_hours_end(saved, newest_first):
    numbers = [1, 2, 2, *range(3, 25)]
    first, *lines = table("date,hour", [f"2024-10-27,{n}" for n in numbers]).splitlines(True)
    path = saved(first + "".join(lines[::-1] if newest_first else lines))
    assert_counts(read_series(path, tz="CET"), hours("2024-10-27", "CET", days=1))
    with pytest.raises(XthiefError, match="tz="):
        read_series(path)


@pytest.mark.filterwarnings("ignore:.*stands once")
def test_a_revision_is_not_taken_for_the_repeated_hour(saved):
    rows = [f"2024-10-27,{n}" for n in (*range(1, 25), 2)]
    with pytest.raises(XthiefError, match="two values"):
        read_series(saved(table("date,hour", rows)), tz="CET")


@pytest.mark.parametrize(
    ("heading", "freq", "clock"),
    [
        ("time", "h", lambda t: f"{t:%H%M}"),
        ("Uhrzeit", "15min", lambda t: 100 * t.hour + t.minute),
        ("hour", "h", lambda t: f"{t.hour + 1:02}00"),
        ("HE", "h", lambda t: 100 * (t.hour + 1)),
        ("time", "15min", lambda t: f"{(t.hour + t.minute / 60) / 24:.6f}"),
        ("period", "h", lambda t: f"{t:%H}00-{t.hour + 1:02}00"),
    ],
)
def test_times_of_day_without_a_colon(saved, heading, freq, clock):
    times = hours(PLAIN, freq=freq)
    path = saved(table(f"date,{heading}", [f"{t:%F},{clock(t)}" for t in times]))
    assert_counts(read_series(path), times)
    assert_counts(read_series(pd.read_csv(path)), times)


@pytest.mark.parametrize("clock", [lambda t: f"{t:%R}", lambda t: t.hour + 1])
@pytest.mark.usefixtures("either_splitter")
def test_a_date_only_on_the_first_row_of_each_day(saved, clock):
    times = hours(PLAIN)
    rows = [f"{t:%F}" * (t.hour == 0) + f",{clock(t)}" for t in times]
    assert_counts(read_series(saved(table("date,hour", rows))), times)
    with pytest.raises(XthiefError, match=r"line 2.*not a time"):
        read_series(saved(table("date,hour", rows[1:])))


def test_tz_is_meant_for_the_local_one_of_two_unmarked_times(saved):
    times = hours(AUTUMN, "CET")
    rows = [f"{t.tz_convert('UTC'):%F %R},{t:%F %R}" for t in times]
    assert_counts(read_series(saved(table("time,local_time", rows)), tz="CET"), times)


def test_excel_day_counts_are_times_under_any_heading_but_load_is_not(saved):
    times = hours(AUTUMN, "CET")
    serial = (times.tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    frame = pd.DataFrame({"HourUTC": times.tz_convert(None), "HourDK": serial.round(6)})
    frame = frame.assign(value=np.arange(len(times)) + 0.5, load=45_000 + 0.25 * frame.index)
    frame["business_date"] = serial.astype(int)
    series = read_series(saved(frame.to_csv(index=False)), tz="CET")
    assert list(series) == ["value", "load"]
    assert_counts(series[["value"]], times)


@pytest.mark.parametrize("start", [PLAIN, "2024-03-09", "2024-11-02"])
@pytest.mark.parametrize("column", [None, "GMTIntervalEnd"])
def test_spp_gives_the_end_of_each_interval(saved, start, column):
    times = hours(start, "America/Chicago")
    ends = times + pd.Timedelta("1h")
    rows = [f"{t:%m/%d/%Y %T},{t.tz_convert('UTC'):%m/%d/%Y %T},HUB" for t in ends]
    path = saved(table("Interval,GMTIntervalEnd,Settlement Location", rows))
    assert_counts(read_series(path, tz=column and "America/Chicago", time_column=column), times)


@pytest.mark.parametrize("tz", [None, "Europe/Warsaw"])
def test_pse_gives_the_end_of_each_period(saved, tz):
    times, step = hours(PLAIN, "CET", "15min"), pd.Timedelta("15min")
    rows = [
        f"{t + step:%F %T},{t:%R} - {t + step:%R},{t.tz_convert('UTC') + step:%F %T},{t:%F}"
        for t in times
    ]
    path = saved(table("dtime,period,dtime_utc,business_date", rows))
    assert_counts(read_series(path, tz=tz), times)


@pytest.mark.parametrize("start", ["2024-03-09", "2024-11-02"])
def test_iso_new_england(saved, start):
    times = hours(start, "America/New_York")
    rows = [f'"D","{t:%m/%d/%Y}","{t.hour + 1:02}{"X" * t.fold}","HUB"' for t in times]
    head = '"C","A report"\n"H","Date","Hour Ending","Location Name","value"\n'
    text = head + table('"H","Date","HE","String"', rows).replace("value", "Number")
    assert_counts(read_series(saved(text + '"T","72 lines"\n')), times)
    with pytest.raises(XthiefError, match="cut short"):
        read_series(saved(text))


def test_miso_has_its_date_in_the_title_and_no_summer_time(saved):
    def report(day):
        headings = ",".join(f"HE {hour}" for hour in range(1, 25))
        values = ",".join(f"{24 * day + hour}.5" for hour in range(24))
        return saved(
            f"LMPs\n07/0{day + 1}/2024\n\n,,,All Hours-Ending are Eastern Standard Time (EST)\n"
            f"Node,Type,Value,{headings}\nA.HUB,Hub,LMP,{values}\nA.HUB,Hub,MCC{',0.25' * 24}\n",
            f"{day}.csv",
        )

    paths, times = [report(day) for day in range(3)], hours("2024-07-01", "Etc/GMT+5")
    assert_counts(to_series(read_prices(paths, "LMP")[0]).to_frame(), times)
    assert_counts(to_series(from_series(read_series(paths)))[["LMP"]], times)


@pytest.mark.parametrize("note", ["All times in UTC", "# Time zone: UTC"])
def test_a_note_that_times_are_in_utc(saved, note):
    times = hours(PLAIN, "CET")
    path = saved(f"{note}\n" + table("time", times.tz_convert(None)))
    assert_counts(read_series(path, tz="CET"), times)


def test_period_column_names_what_is_not_found(saved):
    times = hours(PLAIN, freq="30min", days=2)[:60]
    path = saved(table("date,slot", [f"{t:%F},{n % 48 + 1}" for n, t in enumerate(times)][:49]))
    with pytest.raises(XthiefError, match=r"no time of day.*period_column=\.$"):
        read_series(path)
    assert_counts(read_series(path, period_column="slot"), times[:49])


@pytest.mark.parametrize("start", ["2024-03-09", "2024-11-02"])
def test_ercot_hour_and_interval(saved, tmp_path, start):
    times = hours(start, "America/Chicago", "15min")
    again = times.tz_localize(None).duplicated()
    rows = [
        f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1},HB_NORTH,{'NY'[int(flag)]}"
        for t, flag in zip(times, again, strict=True)
    ]
    header = "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,DSTFlag"
    first, *lines = table(header, rows).splitlines(keepends=True)
    assert_counts(read_series(saved(first + "".join(sorted(lines, reverse=True)))), times)
    with zipfile.ZipFile(tmp_path / "each.zip", "w") as archive:
        for at in range(100, 108):
            archive.writestr(f"{at}.csv", first + lines[at])
    assert list(read_series(tmp_path / "each.zip").index) == list(times[100:108])


@pytest.mark.parametrize("header", ["date,hour,quarter", "Tag,Stunde,Viertelstunde"])
def test_hour_and_quarter(saved, header):
    times = hours(PLAIN, freq="15min")
    path = saved(table(header, [f"{t:%F},{t.hour},{t.minute // 15 + 1}" for t in times]))
    assert_counts(read_series(path, period_column=header.split(",")[2]), times)
    path = saved(table("date,hour,minute", times.strftime("%F,%H,%M")))
    assert_counts(read_series(path), times)


def test_a_quarter_of_the_year_is_no_quarter_of_an_hour(saved):
    times = hours("2024-03-31")
    rows = [f"{t:%F},{t.hour},{t.quarter}" for t in times]
    assert_counts(read_series(saved(table("date,hour,quarter", rows))), times)


def across(headings, keys=("",)):
    values = (np.arange(3 * len(headings)) + 0.5).reshape(3, -1)
    frames = [
        pd.DataFrame(values + 1_000 * n, columns=headings).assign(zone=key, Mean=1.25)
        for n, key in enumerate(keys)
    ]
    days = pd.date_range(PLAIN, periods=3, name="date")
    return pd.concat([frame.set_axis(days) for frame in frames]).to_csv()


@pytest.mark.parametrize(
    "headings",
    [
        [f"he{h:02}" for h in range(1, 25)],
        [f"{h}" for h in range(24)],
        [f"Hour {h} [EUR/MWh]" for h in range(1, 25)],
        [f"price_h{h}" for h in range(1, 25)],
        [f"{h:02}:00" for h in range(24)],
        [f"{h:02}:00" for h in range(1, 25)],
        [f"{h:02}-{h + 1:02}" for h in range(24)],
        [f"H{h}Q{q}" for h in range(1, 25) for q in range(1, 5)],
        [f"{n}" for n in range(1, 49)],
    ],
    ids=lambda headings: headings[-1],
)
def test_a_row_for_each_day(saved, headings):
    path, step = saved(across(headings)), f"{1_440 // len(headings)}min"
    times = hours(PLAIN, freq=step)
    assert read_series(path).shape == (3, len(headings) + 1)
    assert_counts(to_series(from_series(read_series(path))), times)
    assert_counts(to_series(read_panel(path)), times)
    assert_counts(to_series(read_prices(path)[0]).to_frame(), times)
    assert_counts(read_series(path, resolution=step), times)


def test_a_row_for_each_day_and_zone(saved):
    path = saved(across([f"he{h:02}" for h in range(1, 25)], ["DK1", "DK2"]))
    assert_counts(to_series(from_series(read_series(path)))[["DK1"]], hours(PLAIN))
    assert read_panel(path)["observed"].sel(zone="DK2", level=1, position=2)[1] == 1_025.5


def test_an_ensemble_of_24_members_is_not_hours_across():
    frame = pd.DataFrame(1.0, hours(PLAIN), [f"model {n}" for n in range(1, 25)])
    assert from_series(frame).sizes["expert"] == read_panel(frame).sizes["expert"] == 24
    daily = frame.set_axis(pd.date_range("2024-01-01", periods=72))
    assert from_series(daily, cycle="week").sizes["expert"] == 24


def test_omie_report_in_quarter_hours(saved):
    labels = ";".join(f"H{h}Q{q}" for h in range(1, 26) for q in range(1, 5))
    text = (
        "OMIE - Mercado de electricidad;Fecha Emisión :25/10/2025 - 13:00;;26/10/2025;Precio;;\n\n"
        f";{labels};\nPrecio (EUR/MWh);{';'.join(f'{n},5' for n in range(100))};\n"
    )
    assert_counts(read_series(saved(text)), hours("2025-10-26", "CET", "15min", 1))
    with pytest.raises(XthiefError, match="cut short"):
        read_series(saved(text[:-3]))


def document(*series):
    def one(fields, resolution, points):
        values = "".join(
            f"<Point><position>{n}</position><price.amount>{v}</price.amount></Point>"
            for n, v in points.items()
        )
        return (
            f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name>{fields}<Period><timeInterval>"
            "<start>2024-05-12T22:00Z</start><end>2024-05-13T22:00Z</end></timeInterval>"
            f"<resolution>{resolution}</resolution>{values}</Period></TimeSeries>"
        )

    body = "".join(one(*part) for part in series)
    return f'<Publication_MarketDocument xmlns="urn:a">{body}</Publication_MarketDocument>'


def test_entsoe_xml(saved):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    first = ("<curveType>A03</curveType>", "PT60M", {1: 5, 3: 7})
    second = (f"<curveType>A01</curveType><{tag}>2</{tag}>", "PT15M", {1: 1, 3: 2})
    path = saved(document(first, second))
    prices = read_series(path, "sequence 1").squeeze()
    assert (list(prices.index), list(prices)) == (
        list(hours(PLAIN, "CET", days=1)),
        [5, 5, *[7] * 22],
    )
    assert list(read_series(path, "sequence 2").index.minute) == [0, 30]
    assert list(read_series(saved(document(first, ("", *second[1:]))))) == ["PT60M", "PT15M"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(("", "PT60M", {1: 5}))[:-9], "not a whole ENTSO-E"),
        (document(("", "PT60M", {25: 5})), "position 25"),
        (document(("", "P1Y", {1: 5})), '"P1Y"'),
        ("<!DOCTYPE a>" + document(), "DOCTYPE"),
        ("<A_MarketDocument><Reason><text>No data</text></Reason></A_MarketDocument>", "No data"),
        ("<table><tr><td>2025-01-01</td><td>1", "cut short"),
    ],
)
def test_broken_markup_is_refused(saved, text, message):
    with pytest.raises(XthiefError, match=message):
        read_series(saved(text))


def test_html_with_a_date_that_spans_its_rows(saved):
    rows = [f'<td rowspan="24">{t:%F}' * (t.hour == 0) + f"<td>{t:%H:%M}" for t in hours(PLAIN)]
    body = "".join(f"<tr>{row}<td><b>{n}.5</b>" for n, row in enumerate(rows))
    path = saved(f"<html><table><tr><th>Date<th>Time<th>Price{body}</table>")
    assert_counts(read_series(path), hours(PLAIN))


def test_true_xls():
    assert_counts(read_series(FOLDER / "prices_biff8.xls"), hours(PLAIN, days=1))


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!"])
def test_an_error_cell_is_not_taken_for_a_gap(tmp_path, error):
    frame = pd.DataFrame({"price": [1.5, "#N/A", 2.5, error]}, hours(PLAIN)[:4].rename("time"))
    frame[:3].to_excel(tmp_path / "a.xlsx")
    assert read_series(tmp_path / "a.xlsx")["price"].tolist() == [1.5, 2.5]
    frame.to_excel(tmp_path / "a.xlsx")
    with pytest.raises(XthiefError, match=f'line 5: "{error}"'):
        read_series(tmp_path / "a.xlsx")


def test_a_daily_regressor_stays_daily_at_any_resolution_of_the_prices(saved):
    days = pd.bdate_range(PLAIN, periods=8)
    prices, gas = saved(table("time", hours(PLAIN)), "prices.csv"), saved(table("date", days))
    assert_counts(
        read_prices(prices, exogenous=gas, resolution="15min")[1]["value"].to_frame(), days
    )
