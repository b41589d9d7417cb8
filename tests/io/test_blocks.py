"""Tables among other blocks, zones within cells, totals, and batches. The data are made up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xthief
from tests.io.inner import read_inputs
from xthief import XthiefError, XthiefWarning, read_series
from xthief.io import describe, read_prices, save

HOURS = pd.date_range("2024-05-13", periods=48, freq="h")
DATA = Path(__file__).parents[1] / "data"


def rows(pattern, times=HOURS):
    """A line for each time. `v` is its number plus a half, and `h` the hour that it ends."""
    hours = (times - HOURS[0]) // pd.Timedelta(hours=1)
    fields = [{"t": t, "v": n + 0.5, "h": t.hour + 1} for t, n in zip(times, hours, strict=True)]
    return "".join(pattern.format(**field) + "\n" for field in fields)


def by_day(above, pattern):
    return "".join(above.format(t=day[0]) + rows(pattern, day) for day in (HOURS[:24], HOURS[24:]))


PLAIN = "time,load\n" + rows("{t},{v}")
ACROSS = "".join(f"{n + 1},{n + 0.5},{n + 24.5},9\n" for n in range(24))
LAYOUTS = {
    "small table first": "lat,lon,height\n50.1,9.2,35\n\n" + PLAIN,
    "dated table first": "made,at,for\n20240512,18:02,20240513\n" + PLAIN,
    "two tables first": "a,b,c\n1,2,3\nd,e,f,g\n4,5,6,7\n8,9,10,11\n" + PLAIN,
    "summary after": PLAIN + "\nproduct,low,high\nBase,3,4\nPeak,5,6\n",
    "remark within": PLAIN.replace("2024-05-14 00", "Source,desk\n2024-05-14 00"),
    "columns change": "time,load,wind\n"
    + rows("{t},{v},1", HOURS[:30])
    + "time,wind,load\n"
    + rows("{t},1,{v}", HOURS[30:]),
    "date above each day": "hour,load\n" + by_day("{t:%F}\n", "{h},{v}"),
    "date and header above": by_day("{t:%F}\nclock,load\n", "{t:%R},{v}"),
    "header and date above": by_day("day,hour,load\n{t:%F},,\n", "{t:%F},{h},{v}"),
    "labelled dates": "hour;load\n" + by_day("Date: {t:%d.%m.%Y}\n", "{h};{v}"),
    "label beside date": by_day("Delivery day;{t:%d.%m.%Y}\nhour;load\n", "{h};{v}"),
    "base and peak": "hour,load\n" + by_day("Base,3\nOff-peak,4\n{t:%F}\n", "{h},{v}")[18:],
    "subtotal": "zone,time,load\n" + rows("NL,{t},{v}") + "NL Total,,1152\n",
    "date and time with a colon": "time,load\n" + rows("{t:%Y%m%d:%H%M},{v}"),
    "daily totals": "day,hour,load\n"
    + rows("{t:%F},{h},{v}").replace("2024-05-14,1,", "2024-05-13,Total,288\n2024-05-14,1,"),
    "total as a name": "zone,time,load\n" + rows("NL,{t},{v}") + f"Total,{HOURS[-1]},1152\n",
    "index below": "Price,load,wind\nTicker,X,X\nDatetime,,\n" + rows("{t},{v},1"),
    "spanning header": ",NL,,BE,\ntime,load,wind,sun,wind\n" + rows("{t},{v},1,2,3"),
    "short date parts": "Year,m,d,Time,load\n" + rows("{t:%Y,%m,%d,%R},{v}"),
    "not available": PLAIN + "2024-05-15 00:00:00,ND\n",
    "days across": "hour,2024-05-13,2024-05-14,mean\n" + ACROSS,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(saved, layout):
    load = read_series(saved(LAYOUTS[layout]), None if "across" in layout else "load").squeeze()
    assert load.to_dict() == dict(zip(HOURS, np.arange(48) + 0.5, strict=True))


def test_a_label_that_is_typed_another_way_once(saved):
    text = "zone,time,load\n" + rows("NL,{t},{v}") + rows("BE,{t},1")
    assert read_series(saved(text.replace("NL", "nl.", 1))).count().to_dict() == {
        "NL": 48,
        "BE": 48,
    }


def test_another_long_table_is_not_dropped_in_silence(saved):
    with pytest.warns(XthiefWarning, match="another table at line 50"):
        read_series(saved(PLAIN + "at,a,b\n" + rows("{t},1,2", HOURS[:12])))


def test_an_offset_above_the_table_holds_all_year(saved):
    about = "latitude,utc_offset_seconds,timezone\n50.4,7200,Europe/Berlin\n\ntime,wind\n"
    text = about + "2024-10-28T09:00,1\n2024-10-28T10:00,2\n"
    assert list(read_series(saved(text), tz="Europe/Berlin").index.hour) == [8, 9]
    with pytest.raises(XthiefError, match="UTC offset"):
        read_series(saved(text.replace("7200", "n/a")))


def test_a_time_zone_above_the_table(saved):
    table = read_series(saved("Station,Helsinki\nTime zone,UTC\n\n" + PLAIN), tz="Europe/Helsinki")
    assert table.index[0].hour == 3


def test_report_with_tagged_rows(saved):
    text = "C,NEMP.WORLD,X,AEMO,PUBLIC,2024/05/12,23:33:10\nI,A,B,1,INTERVAL_DATETIME,DEMAND\n"
    text += rows('D,A,B,1,"{t:%Y/%m/%d %T}",{v}')
    demand = read_series(saved(text + 'C,"END OF REPORT",51\n'), tz="UTC")["DEMAND"]
    assert demand["2024-05-12 13:00"] == 0.5
    with pytest.raises(XthiefError, match="cut short"):
        read_series(saved(text))


@pytest.mark.parametrize(
    ("cell", "utc_hour"),
    [
        ("{t:%d.%m.%Y %R} - {t:%d.%m.%Y %H}:59 (CET/CEST)", 22),
        ("{t:%d.%m.%Y %R} - {t:%d.%m.%Y %H}:59 (UTC)", 0),
        ("{t:%F %R} - {t:%H}:59 EET", 21),
        ("{t:%F %R} - {t:%H}:59 (UTC+1)", 23),
        ("{t:%F %R} (WET/WEST)", 23),
        ("{t:%FT%R}[Europe/Helsinki]", 21),
        ("{t:%F %R} America/New_York", 4),
    ],
)
def test_time_zone_within_each_cell(saved, cell, utc_hour):
    load = read_series(saved("time,load\n" + rows(cell + ",{v}")), tz="UTC")
    assert (load.index[0].hour, load.iloc[0, 0], len(load)) == (utc_hour, 0.5, 48)


def test_an_unknown_zone_within_a_cell_is_refused(saved):
    with pytest.raises(XthiefError, match="XYZT"):
        read_series(saved("time,load\n" + rows("{t:%F %R} - {t:%H}:59 (XYZT),{v}")))


def test_winter_and_summer_files_of_lisbon(saved):
    winter = saved("time,a\n2024-01-01T00:00+00:00,1\n", "a.csv")
    summer = saved("time,b\n2024-07-01T00:00+01:00,2\n", "b.csv")
    assert list(read_series([winter, summer]).index.hour) == [0, 0]


def test_error_cells_of_an_old_workbook():
    assert read_series(DATA / "error_cells.xls", "missing")["missing"].tolist() == [1, 3]
    with pytest.raises(XthiefError, match='line 3: "#ERROR" in column "broken"'):
        read_series(DATA / "error_cells.xls", "broken")


def reply(day, prices, area="NL", process=""):
    """An ENTSO-E document for a day of January 2025, with a flat value for each sequence."""
    tag = "classificationSequence_AttributeInstanceComponent.position"
    text = f"<Publication_MarketDocument><process.processType>{process}</process.processType>"
    for sequence, price in prices.items():
        text += (
            f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID><{tag}>{sequence}</{tag}>"
            "<currency_Unit.name>EUR</currency_Unit.name><curveType>A03</curveType><Period>"
            f"<start>2025-01-{day - 1}T23:00Z</start><end>2025-01-{day}T23:00Z</end>"
            "<resolution>PT60M</resolution><Point><position>1</position>"
            f"<price.amount>{price}</price.amount></Point></Period></TimeSeries>"
        )
    return text + "</Publication_MarketDocument>"


@pytest.mark.parametrize(
    ("other", "name"),
    [
        (reply(15, {2: 70}), "sequence 2"),
        (reply(15, {1: 70}, "BE"), "BE"),
        (reply(15, {1: 70}, process="A40"), "intraday"),
    ],
)
def test_documents_that_state_different_things_are_different_series(saved, other, name):
    table = read_series([saved(reply(14, {1: 50}), "a.xml"), saved(other, "b.xml")])
    assert table.mean().tolist() == [50, 70]
    assert table.columns[1] == name


def test_a_sequence_is_found_in_every_document(saved):
    both, alone = saved(reply(14, {1: 50, 2: 70}), "a.xml"), saved(reply(15, {1: 55}), "b.xml")
    assert read_series([both, alone], "sequence 1").squeeze().tolist() == [50] * 24 + [55] * 24
    assert read_prices([both, alone])[0].sel(level=24, position=1).values.tolist() == [50, 55]
    assert read_series(alone, "sequence 1").squeeze().tolist() == [55] * 24
    early = saved(reply(15, {2: 70}))
    for read, column in [(read_series, None), (read_prices, None), (read_prices, "price")]:
        with pytest.raises(XthiefError, match=r'not the main.*column="sequence 2"'):
            read(early, column)
    assert read_prices(early, "sequence 2")[0].max() == 70


class TestBatches:
    DAYS = pd.date_range("2024-10-20", periods=12)

    def write(self, saved, text):
        return [saved(text(day), f"{day:%F}.csv") for day in self.DAYS]

    @staticmethod
    def omie(day):
        hours = 24 + (day.day == 27)
        lines = (f"{day:%Y;%m;%d};{n + 1};{day.day}.5;{n}.25;\r\n" for n in range(hours))
        return "MARGINALPDBC;\r\n" + "".join(lines) + "*"

    @staticmethod
    def plain(day):
        hours = pd.date_range(day, day + pd.Timedelta(hours=23), freq="h", tz="CET")
        return "time (CET),price\n" + "".join(f"{t:%F %R},{n}.5\n" for n, t in enumerate(hours))

    @staticmethod
    def titled(day):
        return f"Prices\n{day:%F}\nhour,price\n" + "".join(f"{n},{day.day}\n" for n in range(24))

    @pytest.mark.parametrize("layout", ["omie", "plain", "titled"])
    def test_a_batch_equals_its_files(self, saved, layout):
        files = self.write(saved, getattr(self, layout))
        together = read_series(files)
        pd.testing.assert_frame_equal(together, pd.concat(map(read_series, files)))

    @pytest.mark.parametrize(
        ("old", "new", "message"), [(";3.25", ";x", "25.csv, line 5"), ("*", "", "25.csv lacks")]
    )
    def test_a_fault_is_placed_in_its_file(self, saved, old, new, message):
        files = self.write(saved, lambda day: self.omie(day).replace(old, new, day.day == 25))
        with pytest.raises(XthiefError, match=message):
            read_series(files)


def test_a_panel_keeps_its_regressors_in_netcdf_but_not_in_tables(tmp_path):
    table = pd.DataFrame({"price": np.arange(48.0), "ARX": np.arange(48.0) + 1}, HOURS)
    panel = xthief.read_panel(table)
    _, wind = read_inputs(panel, {"wind": table["price"]}, findings=[])
    panel["exogenous"] = wind.assign_coords(lead=("regressor", [3]))
    for name in ("a.nc", "a.csv"):
        save(panel.assign_attrs(title="Netherlands"), tmp_path / name)
    stored = xthief.read_panel(tmp_path / "a.nc", levels=[24, 1])
    assert (stored.attrs["title"], stored["exogenous"].max()) == ("Netherlands", 47)
    assert 'Regressors: "wind"' in describe(stored)
    assert read_prices(tmp_path / "a.nc")[1]["wind"]["lead"] == 3
    assert set(xthief.read_panel(tmp_path / "a.csv")) == {"forecast", "observed"}
