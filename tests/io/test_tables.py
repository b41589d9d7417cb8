"""Tables typed afresh: in each market's format, and as people save them."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from xthief import XthiefError, XthiefWarning
from xthief.io import from_series, read_series

AUTUMN = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
SPRING = pd.date_range("2024-03-31 01:00", periods=2, freq="h", tz="Europe/Berlin")


def assert_reads(frame, times, values):
    assert list(map(str, frame.index)) == list(map(str, pd.DatetimeIndex(times)))
    np.testing.assert_array_equal(frame.squeeze("columns"), values)


def omie(day, count):
    rows = "".join(f"{day};{n};{n}.25;{n}.75;\r\n" for n in range(1, count + 1))
    return f"MARGINALPDBC;\r\n{rows}*\r\n"


SMARD = """\ufeffDatum von;Datum bis;Polen [€/MWh] Originalauflösungen;Ungarn [€/MWh]
27.10.2024 01:00;27.10.2024 02:00;1;-
27.10.2024 02:00;27.10.2024 03:00;2,00;-
27.10.2024 02:00;26.10.2024 03:00;3,00;-
27.10.2024 03:00;27.10.2024 04:00;4,00;-
"""
SMARD_ENGLISH = """Start date;End date;Poland [€/MWh] Calculated resolutions
Oct 27, 2024 1:00 AM;Oct 27, 2024 2:00 AM;1.00
Oct 27, 2024 2:00 AM;Oct 27, 2024 3:00 AM;2.00
Oct 27, 2024 2:00 AM;Oct 27, 2024 3:00 AM;3.00
Oct 27, 2024 3:00 AM;Oct 27, 2024 4:00 AM;4.00
"""
ENTSOE_NEW = """MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)
27/10/2024 02:00:00 (CET) - 27/10/2024 03:00:00,BZN|NL,Without Sequence,3,
27/10/2024 01:00:00 - 27/10/2024 02:00:00 (CEST),BZN|NL,Without Sequence,1,
27/10/2024 02:00:00 (CEST) - 27/10/2024 02:00:00 (CET),BZN|NL,Without Sequence,2,
27/10/2024 03:00:00 - 27/10/2024 04:00:00,BZN|NL,Without Sequence,4,
"""
ENERGY_CHARTS = """"A note on the licence, version 4.0",
Date (GMT+1),Day Ahead Auction (AT)
,"Price (EUR/MWh, EUR/tCO2)"
2024-10-27T01:00+02:00,1
2024-10-27T02:00+02:00,2
2024-10-27T02:00+01:00,3
2024-10-27T03:00+01:00,4
2024-10-27T04:00+01:00,
"""


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (SMARD, "Polen"),
        (SMARD_ENGLISH, "Poland"),
        (ENTSOE_NEW, "Day-ahead Price (NL)"),
        (ENERGY_CHARTS, "Day Ahead Auction (AT)"),
    ],
)
@pytest.mark.usefixtures("either_splitter")
def test_market_formats(saved, text, name):
    frame = read_series(saved(text))
    assert_reads(frame, AUTUMN, [1, 2, 3, 4])
    assert list(frame) == [name]
    assert from_series(frame[name]).attrs["units"] == "EUR/MWh"


def test_old_entsoe(saved):
    text = """"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|EE"
"31.03.2024 01:00 - 31.03.2024 02:00","1.5","EUR"
"31.03.2024 02:00 - 31.03.2024 03:00","",""
"31.03.2024 03:00 - 31.03.2024 04:00","2.5","EUR"
"""
    assert_reads(read_series(saved(text)), SPRING, [1.5, 2.5])


def test_entsoe_is_day_first_and_may_have_two_auctions(saved):
    text = "MTU (UTC),Area,Sequence,Price (EUR/MWh)\n" + "".join(
        f"03/04/2025 0{h}:00:00 - 03/04/2025 0{h + 1}:00:00,BZN|AT,Sequence {s},{s}{h}\n"
        for h in (0, 1)
        for s in (1, 2)
    )
    times = ["2025-04-03 02:00+02:00", "2025-04-03 03:00+02:00"]
    assert_reads(read_series(saved(text), "sequence 2", "Europe/Vienna"), times, [20, 21])


@pytest.mark.parametrize(
    ("day", "count", "freq"),
    [
        ("2024;10;27", 25, "h"),
        ("2025;03;30", 23, "h"),
        ("2025;10;26", 100, "15min"),
        ("2026;03;29", 92, "15min"),
    ],
)
def test_omie(saved, day, count, freq):
    times = pd.date_range(day.replace(";", "-"), periods=count, freq=freq, tz="Europe/Madrid")
    path = saved(omie(day, count), "marginalpdbc.1")
    assert_reads(read_series(path, "spain"), times, np.arange(1, count + 1) + 0.75)
    assert_reads(read_series(path, "port"), times, np.arange(1, count + 1) + 0.25)


def test_many_files_as_list_folder_pattern_or_archive(saved, tmp_path):
    paths = [saved(omie("2025;10;01", 96), "b.1"), saved(omie("2025;09;30", 24), "a.1")]
    expected = read_series(paths)
    assert len(expected) == 120
    assert expected.index.is_monotonic_increasing
    pd.testing.assert_frame_equal(read_series(tmp_path), expected)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in paths:
            archive.write(path, path.name)
    for source in (str(tmp_path / "*.1"), tmp_path / "all.zip"):
        pd.testing.assert_frame_equal(read_series(source), expected)
    hourly = read_series(paths, "Spain", resolution="1h")
    np.testing.assert_array_equal(hourly["Spain"][23:26], [24.75, 3.25, 7.25])


def test_an_entsoe_file_of_another_auction_is_refused(saved):
    text = "MTU (UTC),Area,Sequence,Price (EUR/MWh)\n" + "".join(
        f"03/04/2025 0{h}:00:00 - 03/04/2025 0{h + 1}:00:00,BZN|AT,Sequence 2,{h}\n" for h in (0, 1)
    )
    with pytest.raises(XthiefError, match=r'not the main.*column="sequence 2"'):
        read_series(saved(text))
    assert read_series(saved(text), "sequence 2").squeeze().tolist() == [0, 1]


def test_files_may_overlap_and_settle_each_others_dates(saved):
    a = saved("time,price\n03/04/2025 00:00,1\n", "a.csv")
    b = saved("TIME,PRICE\n03/04/2025 00:00,1\n13/04/2025 00:00,2\n", "b.csv")
    assert_reads(read_series([a, b]), ["2025-04-03", "2025-04-13"], [1, 2])
    assert_reads(read_series([saved(SMARD, "a.csv"), saved(SMARD, "b.csv")]), AUTUMN, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("time,p [EUR/MWh]\n2025-01-02 00:00,2\n", 'zones: "CET" and none'),
        ("time,p [EUR/MWh]\n2025-01-02 00:00Z,2\n", 'zones: "CET" and "UTC"'),
        ("time,p [ct/kWh]\n2025-01-02 00:00+01:00,2\n", "in ct/kWh in"),
    ],
)
def test_files_must_agree(saved, other, message):
    first = saved("time,p [EUR/MWh]\n2025-01-01 00:00+01:00,1\n", "a.csv")
    with pytest.raises(XthiefError, match=message):
        read_series([first, saved(other, "b.csv")])


CLEAN = "time,Preis\n2025-01-13 00:00,-1.5\n2025-01-13 13:00,1234.5\n"
TIMES, VALUES = ["2025-01-13 00:00", "2025-01-13 13:00"], [-1.5, 1234.5]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("Preis", "Preis [€/MWh]").encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " | "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Prices\nExported,2025-02-01\nSource,desk\n\n" + CLEAN + "\n,\nTotal,1233\nA footnote\n",
        CLEAN + CLEAN,
        CLEAN.replace("Preis", "Preis\n,EUR/MWh"),
        CLEAN.replace("Preis", "Preis\n,-"),
        ",time,Preis,\n0,2025-01-13 13:00,1234.5,\n1,2025-01-13 00:00,-1.5,",
        "Zeit;Preis\n13.1.25 0:00;-1,5\n13.1.25 13:00;1.234,50\n",
        'time,Preis\n1/13/2025 12:00 am,(1.50)\n1/13/2025 1:00 PM,"$1,234.50"\n',
        "t\tPreis\nMon, 13 Jan 2025 00:00\t\u22121,5 €\n"
        "Montag, 13. Januar 2025 13:00 Uhr\t1\xa0234,5\n",
        "time;Preis\n2025/01/13;1.5-\n20250113T1300;1'234.5\n",
        "time,Preis\n45670,-15e-1\n45670.541667,\uff11234.5\n",
        "time,Preis\n2025011300,-1.5\n2025011313,1234.5\n",
        "Datum;bis;von;Preis\n13.01.2025;01:00;00:00;-1,5\n13.01.2025;14:00;13:00;1234,5\n",
        "date,hours,Preis\n2025-01-13,00 - 01,-1.5\n2025-01-13,13:00-14:00,1234.5\n",
        "time,Preis\n2025-01-13 00:00-01:00,-1.5\n2025-01-13 13:00-14:00,1234.5\n",
        "date,hour,Preis\n2025-01-13,1,-1.5\n2025-01-13,14,1234.5\n",
        "Year,Month,Day,Hour,Preis\n2025,1,13,0,-1.5\n2025,1,13,13,1234.5\n",
        "issued,time,Preis\n2025-01-12 09:00,2025-01-13 00:00,-1.5\n"
        "2025-01-12 10:00,2025-01-13 13:00,1234.5",
    ],
)
@pytest.mark.usefixtures("either_splitter")
def test_files_as_people_save_them(saved, content):
    frame = read_series(saved(content))
    assert_reads(frame, TIMES, VALUES)
    assert list(frame) == ["Preis"]


def test_excel_parquet_and_frames(tmp_path):
    frame = pd.DataFrame({"price": [1.0, 2.0, 3.0, 4.0]}, AUTUMN.rename("time"))
    frame.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        frame.tz_localize(None).to_excel(book, sheet_name="DE", startrow=2, startcol=1)
        (frame * 2).tz_localize(None).to_excel(book, sheet_name="FR")
    assert_reads(read_series(frame), AUTUMN, [1, 2, 3, 4])
    assert_reads(read_series(tmp_path / "a.parquet"), AUTUMN, [1, 2, 3, 4])
    assert_reads(read_series(tmp_path / "a.xlsx", tz="CET", sheet="DE"), AUTUMN, [1, 2, 3, 4])
    with pytest.raises(XthiefError, match=r'"DE", "FR".*sheet='):
        read_series(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,price\n1711843200,1\n1711846800000,2\n",
        "HourUTC,HourDK,price\n2024-03-31 00:00,2024-03-31 01:00,1\n"
        "2024-03-31 01:00,2024-03-31 03:00,2",
        "time_utc,price\n2024-03-31 00:00,1\n2024-03-31 01:00,2\n",
    ],
)
def test_times_in_utc_are_converted(saved, text):
    assert_reads(read_series(saved(text), tz="CET"), SPRING, [1, 2])


def rows(day, clocks):
    return "time,price\n" + "".join(f"{day} {clock},{n}\n" for n, clock in enumerate(clocks, 1))


@pytest.mark.parametrize(
    ("day", "ends", "times"),
    [
        ("2024-03-31", ["01:00", "03:00", "04:00"], SPRING),
        ("2024-03-31", ["01:00", "02:00", "04:00"], SPRING),
        ("2024-10-27", ["01:00", "02:00", "02:00", "03:00", "04:00"], AUTUMN),
        ("2024-10-27", ["01:00", "02:00", "03:00", "03:00", "04:00"], AUTUMN),
    ],
)
def test_times_that_end_their_period(saved, day, ends, times):
    frame = read_series(saved(rows(day, ends)), tz="CET", stamps="end")
    assert_reads(frame[1:], times, np.arange(len(times)) + 2)


def test_the_repeated_hour_in_files_that_are_not_plain(saved):
    newest_first = rows("2024-10-27", ["03:00", "02:00", "02:00", "01:00"])
    assert_reads(read_series(saved(newest_first), tz="CET"), AUTUMN, [4, 3, 2, 1])
    shuffled = rows("2024-10-27", ["01:00", "02:00", "04:00", "02:00", "03:00"])
    with pytest.warns(XthiefWarning, match="not in order"):
        assert_reads(read_series(saved(shuffled), tz="CET")[:4], AUTUMN, [1, 2, 4, 5])
    with pytest.warns(XthiefWarning, match="stands once"):
        once = read_series(saved(rows("2024-10-27", ["01:00", "02:00", "03:00"])), tz="CET")
    assert_reads(once, AUTUMN.delete(2), [1, 2, 3])


def test_a_wrong_offset_is_mended_only_where_it_collides(saved):
    times = pd.date_range("2025-01-13", periods=5, freq="h", tz="CET")
    clocks = ["00:00+01", "01:00+01", "02:00{}", "03:00+01", "04:00+01"]
    text = rows("2025-01-13", clocks)
    with pytest.warns(XthiefWarning, match="line 4.*corrected"):
        assert_reads(read_series(saved(text.format("+00"))), times, [1, 2, 3, 4, 5])
    with pytest.warns(XthiefWarning, match="line 4.*as written"):
        frame = read_series(saved(text.replace("02:00{}", "01:00Z")))
    assert_reads(frame, times, [1, 2, 3, 4, 5])


def test_a_missing_spring_hour_suggests_a_zone(saved):
    frame = read_series(saved(rows("2024-03-31", ["00:00", "01:00", "03:00", "04:00"])))
    with pytest.warns(XthiefWarning, match=r"2024-03-31 02:00.*tz="):
        from_series(frame)


@pytest.mark.parametrize(
    ("text", "message", "option", "times", "values"),
    [
        ("t,p\n03/04/2025,1\n", 'date_order="dmy"', {"date_order": "mdy"}, ["2025-03-04"], [1]),
        (
            "t,p\n25/03/15,1\n25/03/16,2\n",
            '"ymd"',
            {"date_order": "ymd"},
            ["2025-03-15", "2025-03-16"],
            [1, 2],
        ),
        ("t;p\n2025-01-01;1.234\n", "line 2.*decimal=", {"decimal": ","}, ["2025-01-01"], [1234]),
        ('t,p\n2025-01-01,"1,234"\n', "decimal=", {"decimal": ","}, ["2025-01-01"], [1.234]),
        (
            "t,p\n2025-01-01,1\n2025-01-01,3\n",
            "1 and 3.*duplicates=",
            {"duplicates": "mean"},
            ["2025-01-01"],
            [2],
        ),
        (
            rows("2025-01-01", ["23:00", "24:00"]),
            'stamps="end"',
            {"stamps": "end"},
            ["2025-01-01 22:00", "2025-01-01 23:00"],
            [1, 2],
        ),
        (
            rows("2024-10-27", ["01:00", "02:00", "02:00", "03:00"]),
            "tz=",
            {"tz": "CET"},
            AUTUMN,
            [1, 2, 3, 4],
        ),
    ],
)
def test_an_ambiguous_file_names_the_option(saved, text, message, option, times, values):
    with pytest.raises(XthiefError, match=message):
        read_series(saved(text))
    assert_reads(read_series(saved(text), **option), times, values)


def test_another_code_page_changes_only_names(saved):
    path = saved(CLEAN.replace("Preis", "Česko").encode("cp1250"))
    assert_reads(read_series(path), TIMES, VALUES)
    assert list(read_series(path, encoding="cp1250")) == ["Česko"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "2025-01-13 14:00,abc\n", 'line 4: "abc" in column "Preis" is not a finite'),
        (CLEAN + "2025-01-13 14:00,1e999\n", "line 4.*not a finite"),
        (CLEAN + '2025-01-13 14:00,"1,5"\n', "line 4.*decimal mark"),
        (CLEAN + "2025-01-13 14:00,1,5\n", "line 4 has 3 fields"),
        (CLEAN + "2025-02-30 14:00,1\n", "line 4.*not a date"),
        (CLEAN + "2025-01-13 25:00,1\n", "line 4.*not a time"),
        (CLEAN + "2025-01-13 14:00,1\0\n", "line 4.*NUL"),
        (CLEAN + "noon,1\n", "line 4.*not a time"),
        (CLEAN + ",1\n", "line 4.*not a time"),
        (CLEAN.replace("Preis", "Preis\n,1"), "line 2.*not a time"),
        (CLEAN + "2025-01-13 1", "line 4.*cut short"),
        (CLEAN + '2025-01-13 14:00,"1\n2025-01-13 15:00,2\n', "line 4.*not closed"),
        (CLEAN + "2025-01-13 14:00Z,1\n", "line 2 has no UTC offset.*tz="),
        ("t,p\n13/01/2025,1\n01/14/2025,1\n", "line 3.*day first"),
        ("a,b\n1,2\n", "no column of times"),
        ("time,price\n", "no rows"),
        (omie("2025;01;01", 24)[:-30], "cut short"),
        (omie("2025;01;01", 25), "25 hours"),
        ("date,hour,p\n" + "".join(f"2024-03-31,{h},1\n" for h in range(1, 24)), "23 hours.*tz="),
    ],
)
@pytest.mark.usefixtures("either_splitter")
def test_a_broken_file_is_refused_with_its_line(saved, text, message):
    with pytest.raises(XthiefError, match=message):
        read_series(saved(text))


def test_a_level_of_water_is_a_series(saved):
    for levels in ([3, 4, 4], [3.5, 4, 4]):
        text = "date,level\n" + "".join(f"2025-01-0{n},{x}\n" for n, x in enumerate(levels, 1))
        assert read_series(saved(text))["level"].tolist() == levels


def test_positions_may_count_through_a_clock_change(saved):
    times = pd.date_range("2024-10-26", periods=73, freq="h", tz="CET")
    table = pd.DataFrame({"date": times.date, "price": np.arange(73.0)})
    table["position"] = table.groupby("date").cumcount() + 1
    assert_reads(read_series(table, tz="CET"), times, table["price"])
    assert_reads(read_series(table[:24]), times[:24].tz_localize(None), table["price"][:24])


def test_choosing_columns(saved):
    path = saved(
        "t,Denmark 1,Denmark 12,Load [MW],Note\n2025-01-01,1,2,3,a\n2025-01-02,1,2,oops,b\n"
    )
    assert list(read_series(path, ["k 12", "denmark 1"])) == ["Denmark 12", "Denmark 1"]
    for column, message in [
        ("Den", '"Denmark 1", "Denmark 12"'),
        ("Spain", 'Choose from "Denmark 1"'),
        ("MW", "oops"),
    ]:
        with pytest.raises(XthiefError, match=message):
            read_series(path, column)


@pytest.mark.usefixtures("either_splitter")
@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        ("t,a,b\n2025-01-01,1,2\n2025-01-02,1\n2025-01-03,1,2\n", "02,1", "02,,1"),
        ("t,a (EUR, net),b\n2025-01-01,1,2\n2025-01-02,,1\n", "a (EUR, net)", '"a (EUR, net)"'),
    ],
)
def test_short_rows_are_refused_until_they_are_mended(saved, text, old, new):
    with pytest.raises(XthiefError, match=r"has fewer fields.*for each empty field"):
        read_series(saved(text))
    assert read_series(saved(text.replace(old, new)))["b"].tolist()[:2] == [2, 1]


def test_a_row_with_only_its_time_has_no_values(saved):
    assert len(read_series(saved("t,a,b\n2025-01-01,1,2\n2025-01-02\n2025-01-03,1,2\n"))) == 2


def test_two_columns_of_one_name_are_pointed_out(saved):
    with pytest.warns(XthiefWarning, match='two columns "a"'):
        assert read_series(saved("t,a,a\n2025-01-01,1,2\n")).values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        ("nowhere.csv", {}, "no file at"),
        ([], {}, "empty"),
        (3, {}, "not int"),
        ("a", {"decimal": ";"}, "decimal="),
        ("a", {"encoding": "cp99"}, "Unknown encoding="),
        (np.ones(3), {}, "has no times"),
    ],
)
def test_bad_arguments(paths, options, message):
    with pytest.raises(XthiefError, match=message):
        read_series(paths, **options)
