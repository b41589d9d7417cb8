"""The morning's pages: one for the day with a section for each zone, and an index of the zones."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from xthief.operations import charts
from xthief.operations.forecasting import as_warnings
from xthief.operations.morning import Morning
from xthief.operations.record import stamp_of, with_horizons
from xthief.operations.section import Section, Shared, date_name
from xthief.operations.track_record import RECORD_DAYS
from xthief.report import render


class Pages:
    """The pages of a morning, from the record as it was `before` and as it is now."""

    def __init__(self, morning: Morning, before: xr.Dataset | None, record: xr.Dataset) -> None:
        self.morning, self.record, self.clock = morning, with_horizons(record), morning.panel.clock
        self.date = date_name(morning.day, self.clock)
        shared = Shared(morning, before, self.record)
        self.sections = [Section(shared, at) for at in morning.made]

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
            "findings": list(map(str, as_warnings(morning.table, morning.day))),
            "overview": self.sections if morning.panel.series.sizes else [],
            "source_credit": morning.panel.attrs.get("credit", ""),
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
            more = f" and {len(missed) - 3} more before" if len(missed) > 3 else ""
            yield f"Missed: no forecast was published for {', '.join(names)}{more}."
