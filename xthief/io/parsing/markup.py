"""Tables in HTML, and the XML documents of the ENTSO-E Transparency Platform."""

import re
from collections.abc import Iterator
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing, show, warn
from xthief.io.files import damaged
from xthief.io.parsing.sheets import Sheet, cell_of, check_cells, cut_short
from xthief.io.parsing.tables import Table, from_frame

# What a document states of each series: the tag, the word for it in a name, and its default.
_SERIES_FIELDS = (
    ("in_Domain.mRID", "", ""),
    ("out_Domain.mRID", "to ", ""),
    ("inBiddingZone_Domain.mRID", "", ""),
    ("outBiddingZone_Domain.mRID", "", ""),
    ("psrType", "type ", ""),
    ("contract_MarketAgreement.type", "contract ", "A01"),
    ("classificationSequence_AttributeInstanceComponent.position", "sequence ", "1"),
)
_FACTS = ["document", "process", *(tag for tag, *_ in _SERIES_FIELDS)]
_DOCUMENTS = {"A44": "", "A65": "load", "A69": "wind and solar", "A75": "generation"}
_PROCESSES = {"A01": "day-ahead", "A16": "realised", "A31": "week-ahead", "A40": "intraday"}


class _HtmlRows(HTMLParser):
    """Collects the rows of all tables. A cell that spans rows is repeated in each."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self.spanning: dict[int, int] = {}  # For a column, the last row that its cell covers.
        self.open: int | None = None

    def _fill_spanned(self) -> None:
        row = self.rows[-1]
        while self.spanning.get(len(row), 0) >= len(self.rows):
            row.append("".join(self.rows[-2][len(row) : len(row) + 1]))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "tr":
            self.rows.append([])
            self.open = None
            self._fill_spanned()
        elif tag in ("td", "th") and self.rows:
            spans = {key: min(int(n), 1_000) for key, n in attrs if n and n.isdecimal()}
            self.open = len(self.rows[-1])
            self.spanning[self.open] = len(self.rows) + spans.get("rowspan", 1) - 1
            self.rows[-1] += [""] * max(spans.get("colspan", 1), 1)
            self._fill_spanned()
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self.open = None

    def handle_data(self, data: str) -> None:
        if self.open is not None:
            self.rows[-1][self.open] += data


def from_html(name: str, text: str) -> Sheet:
    """The rows of a web page's tables, numbered from 1."""
    if not re.search("</table", text, re.IGNORECASE):
        raise cut_short(name, "the end of its table")
    parser = _HtmlRows()
    parser.feed(text)
    return Sheet.of_rows(name, {n: list(map(cell_of, row)) for n, row in enumerate(parser.rows, 1)})


def _field(element: ElementTree.Element, name: str) -> str:
    return element.findtext(f".//{{*}}{name}", "").strip()


def period_values(
    name: str, period: ElementTree.Element, curve: str, before: int = 0
) -> tuple[pd.Timestamp, pd.Timedelta, Floats]:
    """The start, step and values of one period. Curve type A03 leaves out values that repeat."""
    resolution = _field(period, "resolution")
    if not re.fullmatch(r"PT[1-9]\d*[MH]", resolution):
        raise XthiefError(f"{name} has periods of {show(resolution)}. Ask for hours or finer.")
    step = pd.Timedelta(resolution)
    start, end = (pd.Timestamp(_field(period, edge)).tz_convert("UTC") for edge in ("start", "end"))
    check_cells(name, before + (count := (end - start) // step), 10)
    values = np.full(count, np.nan)
    for point in period.iterfind("{*}Point"):
        fields = {child.tag.rpartition("}")[2]: child.text or "" for child in point}
        if not 1 <= (position := int(fields.get("position", ""))) <= count:
            raise ValueError(f"position {position} lies outside the period from {start}")
        values[position - 1] = float(fields.get("price.amount") or fields.get("quantity", ""))
    if curve == "A03":
        values = values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(count)))]
    return start, step, values


def _points(name: str, period: ElementTree.Element, curve: str, before: int) -> pd.DataFrame:
    """The times and values of one period."""
    start, step, values = period_values(name, period, curve, before)
    times = pd.date_range(start, periods=len(values), freq=step)
    return pd.DataFrame(
        {"time": times, "value": values, "resolution": _field(period, "resolution")}
    )


def _periods(name: str, root: ElementTree.Element) -> Iterator[pd.DataFrame]:
    """The rows of each period, with the unit and the labels of its series."""
    count = 0
    kind, process = root.findtext("{*}type", "").strip(), _field(root, "process.processType")
    stated = {"document": _DOCUMENTS.get(kind, kind), "process": _PROCESSES.get(process, process)}
    for series in root.iterfind("{*}TimeSeries"):
        fields = {tag: _field(series, tag) or usual for tag, _, usual in _SERIES_FIELDS}
        if fields["out_Domain.mRID"] == fields["in_Domain.mRID"]:
            fields["out_Domain.mRID"] = ""
        labels = stated | {
            tag: fields[tag] and word + fields[tag] for tag, word, _ in _SERIES_FIELDS
        }
        currency = _field(series, "currency_Unit.name")
        for period in series.iterfind("{*}Period"):
            rows = _points(name, period, _field(series, "curveType"), count)
            count += len(rows)
            yield rows.assign(unit=f"{currency}/MWh" if currency else "MW", **labels)


def from_entsoe_xml(name: str, text: str) -> pd.DataFrame:
    """A row for each value of a document, with all that it states about the value's series."""
    with damaged(name, "ENTSO-E"):
        if "<!DOCTYPE" in text:  # Its entities could expand without bound.
            raise ValueError("it has a DOCTYPE")
        root = ElementTree.fromstring(text.lstrip())
        periods = [rows for rows in _periods(name, root) if len(rows)]
    if not periods:
        reason = _field(root, "text").rstrip(".") or "Check the request"
        raise XthiefError(f"{name} has no values. {reason}.")
    # Times are in UTC, but a period of prices covers one market day, and so shows the clock.
    starts = pd.DatetimeIndex([period["time"].iloc[0] for period in periods]).tz_convert("CET")
    in_cet = (starts == starts.normalize()).all()
    return pd.concat(periods, ignore_index=True).assign(file=name, in_cet=in_cet)


def entsoe_tables(documents: list[pd.DataFrame]) -> Iterator[Table]:
    """Long tables of prices and of quantities, in which all documents label their series alike.

    A series is labelled by what differs among all the documents. What they share goes into the
    column's title, where `column` can still ask for it.
    """
    everything = pd.concat(documents, ignore_index=True)
    zone = "CET" if everything["in_cet"].all() else "UTC"
    kinds = everything.groupby(np.where(everything["unit"] == "MW", "quantity", "price"))
    for column, rows in kinds:
        if len(units := rows["unit"].unique()) > 1:
            files = listing(rows.drop_duplicates("unit")["file"].unique())
            raise XthiefError(f"{files} has values in {listing(units)}. Ask for one at a time.")
        differing = [fact for fact in _FACTS if rows[fact].nunique() > 1]
        shared = [rows[fact].iloc[0] for fact in _FACTS if fact not in differing]
        if column == "quantity":
            shared = [fact for fact in shared if fact not in ("contract A01", "sequence 1")]
        elif not (rows[_FACTS[-1]] == "sequence 1").any():
            warn(
                f"{rows['file'].iloc[0]} has only {rows[_FACTS[-1]].iloc[0]}, which is not the "
                "main day-ahead auction. For that, download it again once it has cleared."
            )
        # The resolution is part of a label only where two of them cover the same time.
        if rows.groupby(["time", *differing])["resolution"].nunique().max() > 1:
            differing.append("resolution")
        frame = pd.DataFrame({"time": rows["time"].dt.tz_convert(zone), column: rows["value"]})
        if differing:
            start = [column] * (len(kinds) > 1)
            labels = rows[differing].itertuples(index=False)
            frame["area"] = [" ".join(filter(None, (*start, *parts))) for parts in labels]
        title = " ".join(filter(None, [column, *shared]))
        for name, own in frame.groupby(rows["file"], sort=False):
            table = from_frame(name, own)
            yield replace(table, units={column: units[0]}, titles={**table.titles, column: title})
