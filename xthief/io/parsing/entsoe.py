"""The XML documents of the ENTSO-E Transparency Platform, as files and as replies of its API."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, show
from xthief.io.files import damaged
from xthief.io.parsing.sheets import check_cells
from xthief.io.parsing.tables import Table, from_frame

_DOCUMENTS = {"A44": "", "A65": "load", "A69": "wind and solar", "A75": "generation"}
_PROCESSES = {"A01": "day-ahead", "A16": "realised", "A31": "week-ahead", "A40": "intraday"}


@dataclass(frozen=True)
class Kind:
    """What a document states of one time series."""

    area: str
    to_area: str
    consuming_area: str
    fuel: str
    currency: str
    contract: str
    """The day-ahead market is A01."""
    sequence: str
    """The main auction is 1. In DE-LU and AT, 2 is EXAA's earlier one."""


@dataclass(frozen=True)
class Period:
    """Some values of one time series, at equal steps."""

    kind: Kind
    start: pd.Timestamp
    resolution: str
    values: Floats

    @property
    def step(self) -> pd.Timedelta:
        """The time from one value to the next."""
        return pd.Timedelta(self.resolution)

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of each value's period, in UTC."""
        return pd.date_range(self.start, periods=len(self.values), freq=self.step)


@dataclass(frozen=True)
class Document:
    """One file or reply."""

    name: str
    tag: str
    """That of the root, such as "Publication_MarketDocument"."""
    type: str
    """Such as "A44" for prices."""
    process: str
    reason: str
    """Why there are no values, if it says."""
    series_count: int
    periods: list[Period]


def parse(name: str, text: str) -> Document:
    """Read a document. A damaged one raises a ValueError or a ParseError."""
    if "<!DOCTYPE" in text:  # Its entities could expand without bound.
        raise ValueError("it has a DOCTYPE")
    root = ElementTree.fromstring(text.lstrip())
    every_series = root.findall("{*}TimeSeries")
    periods, count = [], 0
    for series in every_series:
        fields = _fields(series)
        kind = _kind(fields)
        for element in series.iterfind("{*}Period"):
            period = _period(name, element, kind, count)
            if fields["curveType"] == "A03":  # It leaves out the values that repeat.
                given = np.arange(len(period.values)) * ~np.isnan(period.values)
                period = replace(period, values=period.values[np.maximum.accumulate(given)])
            periods.append(period)
            count += len(period.values)
    return Document(
        name,
        tag=root.tag.rpartition("}")[2],
        type=root.findtext("{*}type", "").strip(),
        process=root.findtext("{*}process.processType", "").strip(),
        reason=root.findtext("{*}Reason/{*}text", "").strip(),
        series_count=len(every_series),
        periods=[period for period in periods if len(period.values)],
    )


def _fields(element: ElementTree.Element) -> defaultdict[str, str]:
    """The first text under each tag within an element, whatever its namespace."""
    texts = {inner.tag: inner.text or "" for inner in reversed(list(element.iter()))}
    return defaultdict(str, {tag.rpartition("}")[2]: text.strip() for tag, text in texts.items()})


def _kind(fields: defaultdict[str, str]) -> Kind:
    area = fields["in_Domain.mRID"] or fields["inBiddingZone_Domain.mRID"]
    to_area = fields["out_Domain.mRID"]
    return Kind(
        area=area,
        to_area="" if to_area == area else to_area,
        consuming_area=fields["outBiddingZone_Domain.mRID"],
        fuel=fields["psrType"],
        currency=fields["currency_Unit.name"],
        contract=fields["contract_MarketAgreement.type"] or "A01",
        sequence=fields["classificationSequence_AttributeInstanceComponent.position"] or "1",
    )


def _period(name: str, element: ElementTree.Element, kind: Kind, values_before: int) -> Period:
    stated = _fields(element)
    resolution = stated["resolution"]
    if not re.fullmatch(r"PT[1-9]\d*[MH]", resolution):
        raise XthiefError(f"{name} has periods of {show(resolution)}. Ask for hours or finer.")
    start, end = (pd.Timestamp(stated[tag]).tz_convert("UTC") for tag in ("start", "end"))
    count = (end - start) // pd.Timedelta(resolution)
    check_cells(name, values_before + count, 10)
    values = np.full(count, np.nan)
    for point in element.iterfind("{*}Point"):
        fields = {child.tag.rpartition("}")[2]: child.text or "" for child in point}
        if not 1 <= (position := int(fields.get("position", ""))) <= count:
            raise ValueError(f"position {position} lies outside the period from {start}")
        values[position - 1] = float(fields.get("price.amount") or fields.get("quantity", ""))
    return Period(kind, start, resolution, values)


def from_file(name: str, text: str) -> Document:
    """The document in a file, which must have values."""
    with damaged(name, "ENTSO-E"):
        document = parse(name, text)
    if not document.periods:
        reason = document.reason.rstrip(".") or "Check the request"
        raise XthiefError(f"{name} has no values. {reason}.")
    return document


def _facts(document: Document, kind: Kind) -> dict[str, str]:
    """What may tell a series from others, in the words that go into its name."""
    return {
        "document": _DOCUMENTS.get(document.type, document.type),
        "process": _PROCESSES.get(document.process, document.process),
        "area": kind.area,
        "to_area": kind.to_area and f"to {kind.to_area}",
        "consuming_area": kind.consuming_area,
        "fuel": kind.fuel and f"type {kind.fuel}",
        "contract": f"contract {kind.contract}" if kind.currency else "",
        "sequence": f"sequence {kind.sequence}" if kind.currency else "",
    }


def to_tables(documents: list[Document]) -> list[Table]:
    """A table for each series of each document.

    A series is named by what differs among all the documents. What they share goes into its title,
    where `column` can still ask for it.
    """
    quantities: dict[str, list[tuple[Document, Period]]] = {}
    for document in documents:
        for period in document.periods:
            quantity = "price" if period.kind.currency else "quantity"
            quantities.setdefault(quantity, []).append((document, period))
    # Times are in UTC, but a period of prices covers one market day, and so shows the clock.
    starts = [period.start.tz_convert("CET") for one in documents for period in one.periods]
    zone = "CET" if all(start == start.normalize() for start in starts) else "UTC"
    tables = []
    for quantity, pairs in quantities.items():
        facts = pd.DataFrame([_facts(document, period.kind) for document, period in pairs])
        differs = facts.nunique() > 1
        title = _phrase(quantity, *facts.iloc[0][~differs])
        names = [_phrase(*row) for row in facts.loc[:, differs].to_numpy()]
        if _has_two_resolutions(names, [period for _, period in pairs]):
            names = [
                _phrase(name, period.resolution)
                for name, (_, period) in zip(names, pairs, strict=True)
            ]
        series: dict[tuple[str, str, str], list[pd.Series]] = {}
        for name, (document, period) in zip(names, pairs, strict=True):
            name = _phrase(quantity, name) if len(quantities) > 1 or not name else name
            unit = f"{period.kind.currency}/MWh" if period.kind.currency else "MW"
            values = pd.Series(period.values, period.times.tz_convert(zone))
            series.setdefault((document.name, name, unit), []).append(values)
        for (file, name, unit), parts in series.items():
            table = from_frame(file, pd.concat(parts).rename_axis("time").to_frame(name))
            tables.append(replace(table, units={name: unit}, titles={"time": "time", name: title}))
    return tables


def _phrase(*parts: str) -> str:
    return " ".join(filter(None, parts))


def _has_two_resolutions(names: list[str], periods: list[Period]) -> bool:
    """Whether periods of one name but different steps cover the same time."""
    ordered = sorted(zip(names, periods, strict=True), key=lambda pair: (pair[0], pair[1].start))
    return any(
        name == next_name and period.step != later.step and later.start <= period.times[-1]
        for (name, period), (next_name, later) in pairwise(ordered)
    )
