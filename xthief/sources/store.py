"""The fetched series, with a note of the days that need not be asked for again."""

import json
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.io import from_series, to_series
from xthief.panel import canonical
from xthief.sources.feeds import CLOCK, DAY, PRICE, QUARTER, Feed, in_quarters, quarters_of

Column = tuple[str, int, str]
"""The name of a regressor or "price", a horizon, and the zone that it serves."""
NOTES = "fetched"
"""The attribute of a stored panel that lets the next run go on from it."""
UNITS = "EUR/MWh"
# A day that still has gaps when it is this old will keep them.
_PATIENCE = 7 * DAY


class Store:
    """Series by the Unix time of each quarter-hour. A missing value never erases a stored one."""

    def __init__(self, zones: Sequence[str]) -> None:
        self.zones = list(zones)
        self.series: dict[Column, pd.Series] = {}
        self.credits: list[str] = []
        self.settled: dict[str, tuple[str, pd.DatetimeIndex]] = {}
        """For each feed: the service that it came from, and the days that are final."""
        self.mornings: dict[str, list[str]] = {}
        """For the latest delivery days, the regressors that came before their prices."""

    def columns(self, feed: Feed) -> list[Column]:
        """The series of a feed that have any value."""
        return [x for name in feed.quantities for x in feed.columns(name) if x in self.series]

    def coverage(self, columns: Sequence[Column], days: pd.DatetimeIndex) -> pd.DataFrame:
        """The share of each of some consecutive days that each series has values for."""
        midnights = pd.date_range(days[0], days[-1] + DAY, tz=CLOCK).as_unit("s").asi8
        counts = [np.diff(self.series[x].index.searchsorted(midnights)) for x in columns]
        shares = np.reshape(counts, (len(columns), len(days))) * QUARTER / np.diff(midnights)
        return pd.DataFrame(shares.T, days)

    def last_day(self, columns: Sequence[Column]) -> pd.Timestamp | None:
        """The last day on which any of some series has a value."""
        ends = [self.series[column].index[-1] for column in columns]
        return _day_of(max(ends)) if ends else None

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
        leaders = [column for column in feed.columns(feed.follows) if column in self.series]
        ends = [self.series[column].index[-1] for column in (*leaders, *self.columns(feed))]
        return not leaders or not self.columns(feed) or ends[-1] < ends[0]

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
        for quantity in reply.columns.intersection(feed.quantities):
            if len(new := reply[quantity].reindex(quarters_of(days)).dropna()):
                self.credits += [feed.credit] * (feed.credit not in self.credits)
                for column in feed.columns(quantity):
                    old = self.series.get(column, new)
                    both = pd.concat([old[~old.index.isin(new.index)], new])
                    self.series[column] = both.sort_index(kind="stable")
        shares = self.coverage(self.columns(feed), days)
        whole = (shares.min(axis=1) == 1).to_numpy()
        final = days[(whole & (days < today)) | (days < today - _PATIENCE)]
        self.settled[feed.name] = feed.endpoint.service, self._final(feed).union(final)

    def frame(self, columns: Sequence[Column], days: pd.DatetimeIndex | None = None) -> Any:
        """Some series on the market's clock, as columns 0, 1, ..., for `days` or all they touch."""
        if days is None:
            first = min(self.series[column].index[0] for column in columns)
            days = pd.date_range(_day_of(first), self.last_day(columns))
        times = quarters_of(days)
        values = [self.series[column].reindex(times).to_numpy() for column in columns]
        index = pd.to_datetime(times, unit="s", utc=True).tz_convert(CLOCK).as_unit("ns")
        return pd.DataFrame(np.transpose(values), index.rename("time"))

    def panel(
        self,
        regressors: Sequence[Column],
        last: pd.Timestamp | None = None,
        resolution: str | timedelta | None = None,
    ) -> xr.Dataset:
        """A packed panel of the prices and some regressors up to a day, with the finest level.

        Its periods are hours if no price ever changes within an hour, and else quarter-hours.
        """
        prices = [x for zone in self.zones if (x := (PRICE, 1, zone)) in self.series]
        frame = self.frame([*prices, *regressors])
        frame = frame if last is None else frame.loc[: f"{last:%Y-%m-%d}"]
        hours = frame.iloc[:, : len(prices)].to_numpy().reshape(-1, 4, len(prices))
        step = resolution or ("15min" if (np.abs(hours - hours[:, :1]) > 0).any() else "1h")

        def folded(part: pd.DataFrame, columns: Sequence[Column], *dims: str) -> xr.DataArray:
            array = canonical(from_series(part, [1], resolution=step), "The fetched data")
            labels: dict[str, list[Any]] = {
                "regressor": list(dict.fromkeys(name for name, _, _ in columns)),
                "horizon": sorted({horizon for _, horizon, _ in columns} | {1}),
                "zone": self.zones,
            }
            values = np.full((*map(len, labels.values()), *array.shape[1:]), np.nan)
            for column, own in zip(columns, array.values, strict=True):
                values[tuple(map(list.index, labels.values(), column))] = own
            coords = array.isel(expert=0, drop=True).coords
            whole = xr.DataArray(values, coords, (*labels, "node", "day"), attrs=array.attrs)
            single = [dim for dim in labels if len(labels[dim]) == 1 and dim not in dims]
            return whole.assign_coords(labels).squeeze(single, drop=True)

        observed = folded(frame.iloc[:, : len(prices)], prices).assign_attrs(units=UNITS)
        attrs = {"title": ", ".join(self.zones), "credit": " ".join(sorted(self.credits))}
        panel = xr.Dataset({"observed": observed}, attrs=attrs)
        if regressors:
            panel["exogenous"] = folded(frame.iloc[:, len(prices) :], regressors, "regressor")
            panel["exogenous"].attrs = {}
            panel.coords["lead"] = "regressor", np.ones(panel.sizes["regressor"])
        # The experts take a zone's public holidays from its label.
        return panel if "zone" in panel.dims else panel.assign_coords(zone=self.zones[0])

    @property
    def regressors(self) -> list[Column]:
        """All series but the prices: a zone's own first, in an order that never changes."""
        others = (column for column in self.series if column[0] != PRICE)
        return sorted(others, key=lambda column: (column[0][0].isupper(), column))

    def to_panel(self) -> xr.Dataset:
        """All that is stored, as a packed panel from which `from_panel` restores it."""
        settled = {
            name: [service, [f"{run[0]:%Y-%m-%d}/{run[-1]:%Y-%m-%d}" for run in runs(days)]]
            for name, (service, days) in self.settled.items()
        }
        notes = {"zones": self.zones, "settled": settled}
        notes |= {"credits": self.credits, "mornings": self.mornings}
        return self.panel(self.regressors).assign_attrs({NOTES: json.dumps(notes)})

    @classmethod
    def from_panel(cls, panel: xr.Dataset) -> "Store":
        """The store that `to_panel` described."""
        notes = json.loads(panel.attrs[NOTES])
        store = cls(notes["zones"])
        store.credits, store.mornings = notes["credits"], notes["mornings"]
        for name, (service, spans) in notes["settled"].items():
            days = [pd.date_range(*span.split("/")) for span in spans]
            store.settled[name] = service, pd.DatetimeIndex([]).append(days)
        for array in panel.data_vars.values():
            single = {"regressor": [PRICE], "horizon": [1], "zone": store.zones}
            array = array if "zone" in array.dims else array.drop_vars("zone", errors="ignore")
            array = array.expand_dims({k: v for k, v in single.items() if k not in array.dims})
            frame = to_series(array.transpose(*single, ...))
            starts = frame.index.as_unit("s").asi8
            lengths = np.full(len(starts), starts[1] - starts[0])
            for (name, horizon, zone), values in frame.dropna(axis=1, how="all").items():
                store.series[name, int(horizon), zone] = in_quarters(starts, lengths, values.values)
        return store


def _day_of(time: int) -> pd.Timestamp:
    return pd.Timestamp(time, unit="s", tz=CLOCK).tz_localize(None).normalize()


def runs(days: pd.DatetimeIndex) -> list[pd.DatetimeIndex]:
    """Split sorted days into runs of consecutive ones."""
    places = np.split(np.arange(len(days)), np.flatnonzero(days[1:] - days[:-1] > DAY) + 1)
    return [days[at] for at in places if len(at)]
