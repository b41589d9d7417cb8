"""The morning's pages: one for the day with a section for each zone, and an index of the zones."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xthief.exceptions import warn
from xthief.operations import charts
from xthief.operations.days import clock_for
from xthief.operations.findings import as_warnings
from xthief.operations.morning import Morning, select
from xthief.operations.record import stamp_of, with_horizons
from xthief.operations.section import Section, date_name
from xthief.operations.track_record import RECORD_DAYS
from xthief.report.rendering import render

INDEX = "index.html"


def is_ours(path: Path) -> bool:
    """Whether a page may be written here. A user's own index page is kept, with a warning."""
    if path.exists() and b"Made by xthief" not in path.read_bytes():
        warn(
            f"{path} is not a page of xthief, so it is kept. Move it to get an index of the zones."
        )
        return False
    return True


class Pages:
    """The pages of a morning, from the record as it was `before` and as it is now."""

    def __init__(self, morning: Morning, before: xr.Dataset | None, record: xr.Dataset) -> None:
        self.morning, self.record = morning, with_horizons(record)
        self.clock = clock_for(record["combined"])
        self.date = date_name(morning.day, self.clock)
        first = self.clock.shift(morning.day, -RECORD_DAYS)
        recent = self.record.sel(day=slice(first, None))
        earlier = None if before is None else with_horizons(before).reindex(day=[morning.day])
        earlier = None if earlier is None else earlier.reindex(_labels(recent, earlier))
        self.sections = []
        for labels, delivery in morning.deliveries.items():
            case, found = morning.case(labels), morning.findings
            for dim, label in case.items():
                found = found[found[dim].isna() | (found[dim] == label)]
            spread = bool(set(labels) & set(morning.spreads))
            own = (select(recent, case), select(earlier, case))
            self.sections.append(Section(case, delivery, found, *own, spread=spread))

    def day(self) -> str:
        """The page of the day."""
        return render("morning.html", sections=self.sections, link="", **self._shared())

    def index(self, link: str) -> str:
        """The overview alone, whose zones link to their sections of the day's page."""
        return render("morning.html", sections=[], link=link, **self._shared())

    def summary(self) -> str:
        """A line for each zone."""
        return "\n".join(
            f"{', '.join(filter(None, [self.date, x.name]))}. {x.headline}" for x in self.sections
        )

    def _shared(self) -> dict[str, Any]:
        morning = self.morning
        return {
            "title": f"{self.record.attrs.get('title', 'Forecast')} for {self.date}",
            "notes": list(self._notes()),
            "findings": list(map(str, as_warnings(morning.findings, morning.day))),
            "overview": self.sections if morning.labels else [],
            "source_credit": morning.attrs.get("credit", ""),
            "cycle": self.clock.cycle,
            "charts": charts,
        }

    def _notes(self) -> Iterator[str]:
        """When the forecast was published, and which days before it were missed."""
        time, revision = stamp_of(self.record, self.morning)
        time = time.tz_convert(self.clock.zone or "UTC")
        yield f"Published on {time.day} {time:%B %Y at %H:%M %Z}."
        if revision:
            yield f"This is revision {revision}. It replaces a forecast that was published earlier."
        published = self.record["revision"].sel(horizon=1).dropna("day").indexes["day"]
        due = self.clock.days(pd.DatetimeIndex([published[0], self.morning.day]))[-RECORD_DAYS:]
        if len(missed := due.difference(published)):
            names = [date_name(day, self.clock, year=False) for day in missed[-3:]]
            more = f" and {len(missed) - 3} more before" * (len(missed) > 3)
            yield f"Missed: no forecast was published for {', '.join(names)}{more}."


def _labels(record: xr.Dataset, earlier: xr.Dataset) -> dict[Any, pd.Index]:
    """The record's zones, of which the earlier one may lack some."""
    return {dim: index for dim, index in record.indexes.items() if dim not in ("day", "quantile")}
