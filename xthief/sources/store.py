"""The fetched panel, with a note of the days that need not be asked for again."""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xthief.findings import Finding
from xthief.panel import Panel
from xthief.panel.calendar import days_with
from xthief.sources import feeds
from xthief.sources.feeds import CLOCK, DAY, EXAA, PRICE, QUARTER, Feed, quarters_of
from xthief.sources.folding import (
    STEPS,
    Column,
    as_frame,
    changes_within_hours,
    columns_of,
    folded_panel,
    in_steps,
    shares_of,
)
from xthief.sources.zones import Zone, find_zones

NOTES = "fetched"
"""The attribute of a stored panel that lets the next run go on from it."""
# A regressor's gaps and broken days that are older than this are asked for only this often.
_PATIENCE = 7 * DAY
_NO_DAYS = pd.DatetimeIndex([])


class Store:
    """A panel of prices and regressors at the finest level, and the replies that it has yet to get.

    Its periods are hours if no price ever changes within an hour, and else quarter-hours. Once a
    day's auction has closed, its regressors keep their values, unless those are broken.
    """

    def __init__(self, zones: Sequence[Zone]) -> None:
        self.zones = [zone.name for zone in zones]
        self.closes = max(zone.closes for zone in zones)
        """The time of day at which the last of the zones' auctions closes."""
        self.open_day = feeds.next_auction(self.closes)
        """The first day whose auction is still open."""
        self.credits: list[str] = []
        self.settled: dict[str, pd.DatetimeIndex] = {}
        """For each feed, the past days that a service has answered for."""
        self.revisited: dict[str, str] = {}
        """For each feed, the date on which old gaps were last asked for again."""
        self.mornings: dict[str, dict[str, int]] = {}
        """For the last delivery days: how many minutes before the auction each series was seen."""
        self.shares: dict[Column, pd.Series] = {}
        """For each series that has any value, the share that it has of each such day."""
        self.placeholders: dict[Column, pd.DatetimeIndex] = {}
        """The days for which a service has shown zeros in this run, in place of prices."""
        self.findings: list[Finding] = []
        """What the services have said in this run, besides their values."""
        self._panel: Panel | None = None
        self._replies: dict[Column, list[pd.Series]] = {}
        self._broken: dict[Column, pd.DatetimeIndex] = {}

    @classmethod
    def of(cls, stored: xr.Dataset, order: Sequence[Zone]) -> Self:
        """The store that `to_dataset` saved. If it has the zones of `order`, they are in that."""
        notes = _upgraded(json.loads(stored.attrs[NOTES]))
        zones = find_zones(notes["zones"])
        store = cls(order if set(order) == set(zones) else zones)
        store.credits, store.mornings = notes["credits"], notes["mornings"]
        store.revisited = notes["revisited"]
        for name, spans in notes["settled"].items():
            store.settled[name] = _NO_DAYS.append([pd.date_range(*x.split("/")) for x in spans])
        ordered = stored.reindex(zone=store.zones) if len(zones) > 1 else stored
        panel = Panel.of(ordered, whole=True)
        assert panel.observed is not None
        day, is_zero = panel.observed["day"], (panel.observed.fillna(0) == 0).all("node")
        is_false = (day >= store.open_day) | (is_zero & (day >= feeds.today()))
        store._panel = panel = replace(panel, observed=panel.observed.where(~is_false))
        store.shares = shares_of(store.zones, panel)
        return store

    def to_dataset(self) -> xr.Dataset:
        """All that is stored, as a panel with notes in its attributes."""
        settled = {
            name: [f"{run[0]:%Y-%m-%d}/{run[-1]:%Y-%m-%d}" for run in _runs(days)]
            for name, days in self.settled.items()
        }
        notes = {"zones": self.zones, "settled": settled, "revisited": self.revisited}
        notes |= {"credits": self.credits, "mornings": self.mornings}
        return self.panel.with_attrs(**{NOTES: json.dumps(notes)}).to_dataset()

    def for_zones(self, zones: Sequence[Zone], wanted: Sequence[Feed]) -> "Store":
        """A store of other zones, with all that serves them and their `wanted` feeds."""
        other = Store(zones)
        other.credits, other.mornings = self.credits, self.mornings
        # A zone has other series as one of the store than as a neighbour.
        moved = tuple(f"{name} " for name in set(self.zones) ^ set(other.zones))
        sources = {x: x for x in self.shares if x[2] in other.zones and not x[0].startswith(moved)}
        for feed in wanted:
            for columns in map(feed.columns, feed.quantities):
                if known := next((x for x in columns if x in sources), None):
                    sources |= dict.fromkeys(columns, known)
        frame = as_frame(self.zones, in_steps(self.zones, self.panel, STEPS[96]))
        frame.index = frame.index.as_unit("s").asi8
        for column, source in sources.items():
            other._replies[column] = [frame[source].dropna()]
            other.shares[column] = self.shares[source]
        other.settled = {name: x for name, x in self.settled.items() if not name.startswith(moved)}
        for feed in wanted:
            if other.columns(feed) and feed.name in self.settled:
                other.settled[feed.name] = self.settled[feed.name]
            else:
                other.settled.pop(feed.name, None)
        other._merge()
        return other

    def doubt(self, sound: Panel) -> None:
        """Take as broken the days that `sound`, which is the panel after screening, lacks."""
        left = shares_of(self.zones, sound)
        for column, share in self.shares.items():
            self._broken[column] = share.index.difference(left.get(column, share[:0]).index)

    def columns(self, feed: Feed) -> list[Column]:
        """The series of a feed that have any value."""
        return [x for name in feed.quantities for x in feed.columns(name) if x in self.shares]

    @property
    def regressors(self) -> list[Column]:
        """All series but the prices: a zone's own first, in an order that never changes."""
        others = (column for column in self.shares if column[0] != PRICE)
        return sorted(others, key=lambda column: (column[0][0].isupper(), column))

    def coverage(self, columns: Sequence[Column], days: pd.DatetimeIndex) -> pd.DataFrame:
        """The share of each day (row) that each series (column) has values for."""
        shares = [self.shares[column].reindex(days, fill_value=0) for column in columns]
        return pd.DataFrame(np.reshape(shares, (len(columns), len(days))).T, days)

    def last_day(self, feed: Feed) -> pd.Timestamp | None:
        """The last day on which a feed has a value."""
        return max((self.shares[column].index[-1] for column in self.columns(feed)), default=None)

    def unsettled(self, feed: Feed, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Those of some days that a feed may have by now, and has not answered for."""
        settled, last = self.settled.get(feed.name, _NO_DAYS), self.last_day(feed)
        # Days after the last value may have been empty because of an outage.
        if last is not None:
            settled = settled[settled < last]
        elif feed.subject == PRICE:
            settled = _NO_DAYS
        # An auction that is still open has no prices, whatever a service may show.
        ends = {PRICE: self.open_day, EXAA: feeds.next_auction(feeds.EXAA_CLOSES)}
        end = ends.get(feed.subject, feeds.today() + (feed.horizon + 2) * DAY)
        return days[(days >= feed.since) & (days < end)].difference(settled)

    def lacking(self, feed: Feed, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Those of some days that a feed must be asked for: new ones, gaps and broken ones."""
        faulty, long_ago = self._faulty(feed), feeds.today() - _PATIENCE
        if feed.subject != PRICE and self.revisited.get(feed.name, "") > f"{long_ago:%Y-%m-%d}":
            faulty = faulty[faulty >= long_ago]
        return self.unsettled(feed, days).union(days.intersection(faulty))

    def _faulty(self, feed: Feed) -> pd.DatetimeIndex:
        """The broken days of a feed's series, and the gaps after the day on which each began."""
        faulty = _NO_DAYS
        for column in self.columns(feed):
            share = self.shares[column].asfreq("D", fill_value=0)[1:]
            faulty = faulty.union(share.index[share < 1]).union(self._broken.get(column, _NO_DAYS))
        return faulty

    def add(self, feed: Feed, days: pd.DatetimeIndex, reply: pd.DataFrame) -> None:
        """Take in a feed's reply for some days. An empty one may be an outage, and settles none."""
        today, settled = feeds.today(), self.settled.get(feed.name, _NO_DAYS)
        again = days[days < today - _PATIENCE].intersection(settled)
        if len(again) and again.isin(self._faulty(feed)).any():
            self.revisited[feed.name] = f"{today:%Y-%m-%d}"
        if not reply.count().any():
            return
        if not self.columns(feed):
            settled = _NO_DAYS
        midnights = pd.date_range(days[0], days[-1] + DAY, tz=CLOCK).as_unit("s").asi8
        reply = reply.reindex(quarters_of(days))
        for quantity in reply.columns.intersection(feed.quantities):
            values = reply[quantity].dropna()
            if quantity in (PRICE, EXAA):
                dates = days[midnights.searchsorted(values.index, side="right") - 1]
                is_zero = (values == 0).groupby(dates.to_numpy()).transform("all").to_numpy(bool)
                is_false = is_zero & (dates >= today)
                self.placeholders |= dict.fromkeys(feed.columns(quantity), dates[is_false].unique())
                values = values[~is_false]
            if values.empty:
                continue
            if feed.credit not in self.credits:
                self.credits.append(feed.credit)
            quarters = np.diff(values.index.searchsorted(midnights))
            share = pd.Series(quarters * QUARTER / np.diff(midnights), days)[quarters > 0]
            for column in feed.columns(quantity):
                self._replies.setdefault(column, []).append(values)
                both = pd.concat([self.shares.get(column), share])
                self.shares[column] = both.groupby(level=0).max()
        self.settled[feed.name] = settled.union(days[days < today])

    def settle_start(self, feed: Feed, days: pd.DatetimeIndex) -> None:
        """Once a feed has been asked for some days, settle those from before it began.

        It began on its first day only if a reply had that day, and lacked the one before.
        """
        settled = self.settled.get(feed.name, _NO_DAYS)
        first = min((self.shares[x].index[0] for x in self.columns(feed)), default=None)
        if first is None:
            self.settled[feed.name] = settled.union(days[days < feeds.today() - _PATIENCE])
        elif first - DAY in settled:
            self.settled[feed.name] = settled.union(days[days < first])

    def replies(self) -> pd.DataFrame:
        """The replies that are not yet merged: a column for each series, on the market's clock."""
        series = {column: pd.concat(parts) for column, parts in self._replies.items()}
        first = min(_day_of(values.index.min()) for values in series.values())
        last = max(_day_of(values.index.max()) for values in series.values())
        times = quarters_of(pd.date_range(first, last))
        values = [x[~x.index.duplicated(keep="last")].reindex(times) for x in series.values()]
        index = pd.to_datetime(times, unit="s", utc=True).tz_convert(CLOCK).as_unit("ns")
        return pd.DataFrame(np.transpose(values), index.rename("time"), list(series))

    @property
    def panel(self) -> Panel:
        """All that has been fetched."""
        self._merge()
        assert self._panel is not None
        title, credit = ", ".join(self.zones), " ".join(sorted(self.credits))
        panel = self._panel.with_layout(stored=xr.Dataset(attrs={"title": title, "credit": credit}))
        names = panel.regressors.indexes["regressor"]
        return panel.with_regressor_units({name: feeds.unit_of(name) for name in names})

    def _merge(self) -> None:
        if not self._replies:
            return
        stored, replies = self._panel, self.replies()
        prices = replies.loc[:, [name == PRICE for name, _, _ in replies]]
        in_quarters = changes_within_hours(prices.to_numpy().T)
        length = max(96 if in_quarters else 24, 0 if stored is None else stored.tree.length)
        panel = folded_panel(self.zones, replies, STEPS[length])
        if stored is not None:
            stored = in_steps(self.zones, stored, STEPS[length])
            panel = stored.merge(self._without_revisions(panel, stored)).panel
        days = pd.date_range(panel.days[0], panel.days[-1], unit=panel.days.unit)
        names = pd.Index(list(dict.fromkeys(name for name, _, _ in self.regressors)))
        panel = panel.reindex(day=days, regressor=names)
        self._panel, self._replies = panel.with_layout(days=days, observed_days=days), {}

    def _without_revisions(self, new: Panel, stored: Panel) -> Panel:
        """Without the regressors that would replace sound ones after their day's auction."""
        columns, _ = columns_of(self.zones, new)
        is_closed = np.zeros((len(columns), len(new.days)), bool)
        for row, column in zip(is_closed, columns, strict=True):
            row[:] = new.days - (column[1] - 1) * DAY < self.open_day
            row &= ~new.days.isin(self._broken.get(column, _NO_DAYS))
        given = new.regressors
        is_closed = is_closed[len(self.zones) :].reshape(*given.shape[:3], 1, len(new.days))
        is_kept = is_closed & stored.regressors.reindex_like(given).notnull().values
        return replace(new, regressors=given.where(~is_kept))

    def morning_panel(
        self, regressors: Sequence[Column], last: pd.Timestamp, resolution: str | timedelta | None
    ) -> Panel:
        """The prices and some regressors up to a day. If those prices are hourly, it is too."""
        panel = self.panel.select(regressor=list(dict.fromkeys(name for name, _, _ in regressors)))
        vintages = pd.Index(sorted({1, *(horizon for _, horizon, _ in regressors)}))
        panel = panel.reindex(vintage=vintages)
        chosen = np.array(
            [x in regressors for x in columns_of(self.zones, panel)[0][len(self.zones) :]]
        )
        mask = xr.Variable(panel.regressors.dims[:3], chosen.reshape(panel.regressors.shape[:3]))
        panel = replace(panel, regressors=panel.regressors.where(mask.astype(bool)))
        assert panel.observed is not None
        days = days_with(panel.observed.notnull()).union(days_with(panel.regressors.notnull()))
        panel = panel.select(days=slice(days[0], min(days[-1], last)))
        assert panel.observed is not None
        if resolution is None:
            periods = panel.observed.values.swapaxes(1, 2)
            in_quarters = panel.tree.length == 96 and changes_within_hours(periods)
            resolution = STEPS[96 if in_quarters else 24]
        return in_steps(self.zones, panel, resolution).with_attrs(**panel.attrs)


def _day_of(time: int) -> pd.Timestamp:
    return pd.Timestamp(time, unit="s", tz=CLOCK).tz_localize(None).normalize()


def _upgraded(notes: dict[str, Any]) -> dict[str, Any]:
    """The notes in today's form. The first had a service for each feed, and no times of day."""
    if "revisited" in notes:
        return notes
    settled = {name: spans for name, (_, spans) in notes["settled"].items()}
    mornings = {day: dict.fromkeys(series, 120) for day, series in notes["mornings"].items()}
    return notes | {"settled": settled, "revisited": {}, "mornings": mornings}


def _runs(days: pd.DatetimeIndex) -> list[pd.DatetimeIndex]:
    """Split sorted days into runs of consecutive ones."""
    places = np.split(np.arange(len(days)), np.flatnonzero(days[1:] - days[:-1] > DAY) + 1)
    return [days[at] for at in places if len(at)]
