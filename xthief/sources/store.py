"""The fetched panel, with a note of the days that need not be asked for again."""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing
from xthief.findings import Finding
from xthief.io.options import ReadOptions
from xthief.io.series import fold, unfold
from xthief.panel import Panel
from xthief.panel.calendar import days_with
from xthief.sources.feeds import CLOCK, DAY, PRICE, QUARTER, Feed, quarters_of

Column = tuple[str, int, str]
"""The name of a regressor or "price", a horizon, and the zone that it serves."""
NOTES = "fetched"
"""The attribute of a stored panel that lets the next run go on from it."""
UNITS = "EUR/MWh"
# A day that still has gaps when it is this old will keep them.
_PATIENCE = 7 * DAY
_STEPS = {24: "1h", 96: "15min"}


class Store:
    """A panel of prices and regressors at the finest level, and the replies that it has yet to get.

    Its periods are hours if no price ever changes within an hour, and else quarter-hours.
    """

    def __init__(self, zones: Sequence[str]) -> None:
        self.zones = list(zones)
        self.credits: list[str] = []
        self.settled: dict[str, tuple[str, pd.DatetimeIndex]] = {}
        """For each feed: the service that it came from, and the days that are final."""
        self.mornings: dict[str, list[str]] = {}
        """For the latest delivery days, the regressors that came before their prices."""
        self.shares: dict[Column, pd.Series] = {}
        """For each series that has any value, the share that it has of each such day."""
        self.findings: list[Finding] = []
        """What the services have said in this run, besides their values."""
        self._panel: Panel | None = None
        self._replies: dict[Column, list[pd.Series]] = {}

    @classmethod
    def of(cls, stored: xr.Dataset, zones: Sequence[str], path: Path) -> Self:
        """The store that `to_dataset` saved at `path`, with its zones in this order."""
        store, notes = cls(zones), json.loads(stored.attrs[NOTES])
        if set(notes["zones"]) != set(zones):
            raise XthiefError(f"{path} holds {listing(notes['zones'])}, not {listing(zones)}.")
        store.credits, store.mornings = notes["credits"], notes["mornings"]
        for name, (service, spans) in notes["settled"].items():
            days = [pd.date_range(*span.split("/")) for span in spans]
            store.settled[name] = service, pd.DatetimeIndex([]).append(days)
        ordered = stored.reindex(zone=store.zones) if len(zones) > 1 else stored
        store._panel = panel = Panel.of(ordered, whole=True)
        columns, values = store._columns_of(panel)
        duration = panel.duration.values
        shares = (~np.isnan(values) * duration).sum(axis=1) / duration.sum(axis=0)
        for column, share in zip(columns, shares, strict=True):
            if share.any():
                store.shares[column] = pd.Series(share, panel.days)[share > 0]
        return store

    def to_dataset(self) -> xr.Dataset:
        """All that is stored, as a panel with notes in its attributes."""
        settled = {
            name: [service, [f"{run[0]:%Y-%m-%d}/{run[-1]:%Y-%m-%d}" for run in runs(days)]]
            for name, (service, days) in self.settled.items()
        }
        notes = {"zones": self.zones, "settled": settled}
        notes |= {"credits": self.credits, "mornings": self.mornings}
        return self.panel.with_attrs(**{NOTES: json.dumps(notes)}).to_dataset()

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

    def last_day(self, columns: Sequence[Column]) -> pd.Timestamp | None:
        """The last day on which any of some series has a value."""
        return max((self.shares[column].index[-1] for column in columns), default=None)

    def lacking(self, feed: Feed, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Those of some days that a feed must be asked for."""
        final, last = self._final(feed), self.last_day(self.columns(feed))
        # Days after the last value may have been empty because of an outage.
        if last is not None:
            final = final[final < last]
        elif PRICE in feed.quantities:
            final = final[:0]
        return days[days >= feed.since].difference(final)

    def is_behind(self, feed: Feed) -> bool:
        """False only if a feed's values reach as far as those of the quantity that it follows."""
        leaders = [column for column in feed.columns(feed.follows) if column in self.shares]
        if not (leaders and self.columns(feed)):
            return True
        own, leading = self.shares[self.columns(feed)[-1]], self.shares[leaders[0]]
        return (own.index[-1], own.iloc[-1]) < (leading.index[-1], leading.iloc[-1])

    def _final(self, feed: Feed) -> pd.DatetimeIndex:
        service, days = self.settled.get(feed.name, ("", None))
        return days if service == feed.endpoint.service else pd.DatetimeIndex([])

    def add(
        self, feed: Feed, days: pd.DatetimeIndex, reply: pd.DataFrame, today: pd.Timestamp
    ) -> None:
        """Take in a feed's reply for some days. Today's values and later ones may yet change."""
        if not self.columns(feed) and reply.count().any():
            # That it had no values at all may have been an outage.
            self.settled.pop(feed.name, None)
        midnights = pd.date_range(days[0], days[-1] + DAY, tz=CLOCK).as_unit("s").asi8
        for quantity in reply.columns.intersection(feed.quantities):
            if (values := reply[quantity].reindex(quarters_of(days)).dropna()).empty:
                continue
            if feed.credit not in self.credits:
                self.credits.append(feed.credit)
            quarters = np.diff(values.index.searchsorted(midnights))
            share = pd.Series(quarters * QUARTER / np.diff(midnights), days)[quarters > 0]
            for column in feed.columns(quantity):
                self._replies.setdefault(column, []).append(values)
                both = pd.concat([self.shares.get(column), share])
                self.shares[column] = both.groupby(level=0).max()
        whole = (self.coverage(self.columns(feed), days).min(axis=1) == 1).to_numpy()
        final = days[(whole & (days < today)) | (days < today - _PATIENCE)]
        self.settled[feed.name] = feed.endpoint.service, self._final(feed).union(final)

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
        if self._replies:
            self._merge(self.replies())
            self._replies = {}
        assert self._panel is not None
        title, credit = ", ".join(self.zones), " ".join(sorted(self.credits))
        return self._panel.with_layout(stored=xr.Dataset(attrs={"title": title, "credit": credit}))

    def _merge(self, replies: pd.DataFrame) -> None:
        stored = self._panel
        prices = replies.loc[:, [name == PRICE for name, _, _ in replies]]
        in_quarters = _changes_within_hours(prices.to_numpy().T)
        length = max(96 if in_quarters else 24, 0 if stored is None else stored.tree.length)
        panel = self._folded(replies, _STEPS[length])
        if stored is not None:
            panel = self._in_steps(stored, _STEPS[length]).merge(panel).panel
        days = pd.date_range(panel.days[0], panel.days[-1], unit=panel.days.unit)
        names = pd.Index(list(dict.fromkeys(name for name, _, _ in self.regressors)))
        panel = panel.reindex(day=days, regressor=names)
        self._panel = panel.with_layout(days=days, observed_days=days)

    def morning_panel(
        self, regressors: Sequence[Column], last: pd.Timestamp, resolution: str | timedelta | None
    ) -> Panel:
        """The prices and some regressors up to a day. If those prices are hourly, it is too."""
        panel = self.panel.select(regressor=list(dict.fromkeys(name for name, _, _ in regressors)))
        vintages = pd.Index(sorted({1, *(horizon for _, horizon, _ in regressors)}))
        panel = panel.reindex(vintage=vintages)
        chosen = np.array([x in regressors for x in self._columns_of(panel)[0][len(self.zones) :]])
        mask = xr.Variable(panel.regressors.dims[:3], chosen.reshape(panel.regressors.shape[:3]))
        panel = replace(panel, regressors=panel.regressors.where(mask.astype(bool)))
        assert panel.observed is not None
        days = days_with(panel.observed.notnull()).union(days_with(panel.regressors.notnull()))
        panel = panel.select(days=slice(days[0], min(days[-1], last)))
        assert panel.observed is not None
        if resolution is None:
            periods = panel.observed.values.swapaxes(1, 2)
            in_quarters = panel.tree.length == 96 and _changes_within_hours(periods)
            resolution = _STEPS[96 if in_quarters else 24]
        return self._in_steps(panel, resolution).with_attrs(**panel.attrs)

    def _columns_of(self, panel: Panel) -> tuple[list[Column], Any]:
        """The series of a panel, and their values (column, period, day)."""
        assert panel.observed is not None
        vintages, names = (panel.regressors.indexes[dim] for dim in ("horizon", "regressor"))
        columns = [(PRICE, 1, zone) for zone in self.zones]
        columns += [(name, int(h), zone) for zone in self.zones for h in vintages for name in names]
        regressors = panel.regressors.values.reshape(-1, *panel.duration.shape)
        return columns, np.concatenate([panel.observed.values, regressors])

    def _in_steps(self, panel: Panel, step: str | timedelta) -> Panel:
        """A panel at another resolution, as when its market turns from hours to quarter-hours."""
        if step == _STEPS.get(panel.tree.length):
            return panel
        columns, values = self._columns_of(panel)
        periods = xr.DataArray(values, {"day": panel.days}, ("column", "node", "day"))
        periods.attrs = dict(panel.attrs_of("observed"))
        frame = unfold(panel, periods, 1).to_pandas().T
        return self._folded(frame.set_axis(columns, axis=1), step)

    def _folded(self, frame: pd.DataFrame, step: str | timedelta) -> Panel:
        """The panel of a column for each of some series."""
        columns = list(frame.columns)
        labels: dict[str, list[Any]] = {
            "regressor": list(dict.fromkeys([PRICE, *(name for name, _, _ in columns)])),
            "horizon": sorted({1, *(horizon for _, horizon, _ in columns)}),
            "zone": self.zones,
        }
        folded = fold(frame.set_axis(range(len(columns)), axis=1), ReadOptions(resolution=step), [])
        values = np.full((*map(len, labels.values()), *folded.shape[1:]), np.nan)
        for column, own in zip(columns, folded.values, strict=True):
            values[tuple(map(list.index, labels.values(), column))] = own
        coords: dict[Any, Any] = {**folded.isel(column=0, drop=True).coords, **labels}
        whole = xr.DataArray(values, coords, (*labels, *folded.dims[1:]))
        # The experts take a single zone's public holidays from its label.
        whole = whole.squeeze("zone") if len(self.zones) == 1 else whole
        prices = whole.isel(regressor=0, horizon=0, drop=True)
        data = xr.Dataset({"observed": prices.assign_attrs(folded.attrs, units=UNITS)})
        if (regressors := whole.isel(regressor=slice(1, None))).size:
            lead = "regressor", np.ones(regressors.sizes["regressor"])
            data["exogenous"] = regressors.assign_coords(lead=lead)
        return Panel.of(data, whole=True)


def _changes_within_hours(quarters: Any) -> bool:
    """Whether any of some prices, with quarter-hours along the last axis, is not hourly."""
    hours = quarters.reshape(-1, 4)
    return bool((np.abs(hours - hours[:, :1]) > 0).any())


def _day_of(time: int) -> pd.Timestamp:
    return pd.Timestamp(time, unit="s", tz=CLOCK).tz_localize(None).normalize()


def runs(days: pd.DatetimeIndex) -> list[pd.DatetimeIndex]:
    """Split sorted days into runs of consecutive ones."""
    places = np.split(np.arange(len(days)), np.flatnonzero(days[1:] - days[:-1] > DAY) + 1)
    return [days[at] for at in places if len(at)]
