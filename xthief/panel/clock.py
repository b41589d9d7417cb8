"""The periods that a cycle has on the local clock, and the position of each."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from typing import Any, Literal, NamedTuple, Self, cast
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, choose, listing, show
from xthief.findings import Finding
from xthief.panel.memory import check_memory
from xthief.panel.packing import hierarchy_of

HOUR, DAY, WEEK = 3_600, 86_400, 604_800
MONTH = 366 * DAY // 12
"""Steps are in seconds. A multiple of this nominal length stands for calendar months."""
STEP_WORDS = {
    DAY: "days",
    WEEK: "weeks",
    MONTH: "months",
    3 * MONTH: "quarters",
    6 * MONTH: "half-years",
}

MAX_GAP_YEARS = 30

Cycle = Literal["day", "week", "month", "year"]
YEAR_COORDS = ("weekday", "first_month", "iso_weeks")
"""The scalar coordinates that say when the periods of a year begin."""
CLOCK_COORDS = ("timezone", "cycle", "closed", *YEAR_COORDS)
# The pandas period of each cycle, and its longest length.
_CYCLES = {
    "day": ("D", DAY),
    "week": ("W", WEEK),
    "month": ("M", 31 * DAY),
    "year": ("Y", 12 * MONTH),
}


def time_zone(zone: object) -> tzinfo:
    """Look up a zone by name, or as a fixed offset such as "UTC+01:00"."""
    if isinstance(zone, tzinfo):
        return zone
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", str(zone)):
        sign, hours, minutes = fixed.groups("0")
        return timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
    try:
        name = str(zone).removeprefix("dateutil/")
        return ZoneInfo("UTC" if name.lower() == "utc" else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise XthiefError(
            f'Unknown time zone {show(zone)}. Give tz a name such as "Europe/Berlin" or "UTC".'
        ) from None


def zone_name(zone: tzinfo) -> str:
    """A name from which `time_zone` rebuilds the zone."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    # Zones from dateutil know only the file that they were read from.
    return re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", str(zone))


def seconds(times: pd.DatetimeIndex) -> Ints:
    """Seconds since 1970: in UTC if the times have a zone, else on their own clock."""
    return times.asi8 // {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[times.unit]


def step_name(step: int) -> str:
    """Write a step as `resolution` takes it."""
    units = {"MS": MONTH, "D": DAY, "h": HOUR, "min": 60, "s": 1}
    return next(f"{step // size}{unit}" for unit, size in units.items() if step % size == 0)


def check_span(times: pd.DatetimeIndex, name: str) -> list[Finding]:
    """Refuse dates so far from the rest that they must be mistakes, and point out doubtful ones."""
    findings = []
    days = np.sort(pd.unique(times.dropna().tz_localize(None).to_numpy().astype("datetime64[D]")))
    years = np.diff(days).astype(float) / 366
    for at in np.flatnonzero(years > 1.1):
        before, after = at + 1, len(days) - at - 1
        few, stray = (before, days[at]) if before < after else (after, days[at + 1])
        fault = (
            f"{name} has nothing between {show(days[at])} and {show(days[at + 1])}, so "
            f"{show(stray)} looks like a wrong date."
        )
        if years[at] > MAX_GAP_YEARS or (years[at] > 5 and few <= 7):
            raise XthiefError(f"{fault} Correct it, or read the two parts separately.")
        if few == 1 and len(days) > 2:
            findings.append(Finding("stray date", f"{fault} The days between are missing values."))
    return findings


class Periods(NamedTuple):
    """Every period of some cycles, in time order."""

    start: pd.DatetimeIndex
    day: Ints
    """The index of its cycle among the days that were asked for."""
    position: Ints
    """Its position on the clock, from 0. The two repeated autumn hours share one."""
    duration: NDArray[np.int32]
    """How many periods each (position, day) holds."""


@dataclass(frozen=True)
class Clock:
    """Cycles of one kind, cut into periods of `step` seconds, in a time zone or in none.

    A week belongs to the year in which its label falls, unless it is numbered. A year has 52
    positions for them, and a 53rd week shares the last, as the two repeated hours of autumn share
    one. A quarter belongs to the year in which it begins.
    """

    cycle: Cycle
    step: int
    zone: tzinfo | None
    weekday: int = 0
    """The day by which periods of a week are labelled. Monday is 0."""
    first_month: int = 1
    """The month in which a year's first period of several months begins."""
    iso_weeks: bool = False
    """Whether weeks are numbered as in 2019-W01, which begins on 31 December 2018."""
    closed: tuple[int, ...] = ()
    """The places in the `season`, from 0, of periods that never occur, such as weekends."""

    @classmethod
    def of_step(cls, cycle: Cycle, step: int, zone: tzinfo | None) -> Self:
        """The clock of a series."""
        choose("cycle", cycle, _CYCLES)
        fitting = [name for name, (_, span) in _CYCLES.items() if span % step == 0 and span > step]
        fitting = ["year"] if step == WEEK else fitting
        if cycle not in fitting:
            name = "a week" if step == WEEK else step_name(step)
            hint = " or ".join(f'cycle="{longer}"' for longer in fitting)
            raise XthiefError(
                f"Periods of {name} do not cut a {cycle} into parts. Give shorter ones."
                + (f" To add them up over longer cycles, pass {hint}." if hint else "")
            )
        return cls(cycle, step, zone)

    @classmethod
    def of_length(cls, cycle: Cycle, length: int, zone: tzinfo | None) -> Self:
        """The clock of a hierarchy with `length` positions."""
        if (cycle, length) == ("year", 52):
            return cls(cycle, WEEK, zone)
        step, rest = divmod(choose("cycle", cycle, _CYCLES)[1], length)
        if rest or (DAY % step and step % DAY and step % MONTH):
            raise XthiefError(
                f"A {cycle} cannot be cut into {length} periods. Say what the cycle is, as in "
                '.assign_coords(cycle="week"): "day", "week", "month" or "year".'
            )
        return cls(cycle, step, zone)

    @property
    def length(self) -> int:
        """The number of positions, m."""
        return _CYCLES[self.cycle][1] // self.step

    @property
    def is_weekly(self) -> bool:
        """Whether its periods repeat by the week, as days do in a month."""
        return self.cycle != "day" and self.step <= DAY

    @property
    def season(self) -> int:
        """The number of periods after which a pattern repeats: a week's, or else the cycle's."""
        return WEEK // self.step if self.is_weekly else self.length

    def places(self, days: pd.DatetimeIndex) -> Ints:
        """The place in the season of each (day, position), or -1 for one such as 30 February."""
        places = np.tile(np.arange(self.length), (len(days), 1))
        if not self.is_weekly:
            return places
        ends = (self.cycles(days) + 1).start_time.to_numpy()[:, None]
        places += days.day_of_week.to_numpy()[:, None] * (DAY // self.step)
        return np.where(self.wall_times(days) < ends, places % self.season, -1)

    def occurs(self, days: pd.DatetimeIndex) -> NDArray[np.bool_]:
        """Whether each (day, position) is on the calendar and not closed. A skipped hour is."""
        return ~np.isin(self.places(days), (-1, *self.closed))

    @property
    def early(self) -> np.timedelta64:
        """How long before its label a cycle's first period may begin."""
        return np.timedelta64(3 if self.iso_weeks else 0, "D")

    def cycles(self, times: pd.DatetimeIndex) -> pd.PeriodIndex:
        """The cycle of each time."""
        return (times.tz_localize(None) + self.early).to_period(_CYCLES[self.cycle][0])

    def day_of(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The naive local midnight at which the cycle of each time starts."""
        if self.cycle == "day":
            return times.tz_localize(None).normalize()  # Several times faster than periods.
        return self.cycles(times).start_time

    def days(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Every cycle from that of the first time to that of the last."""
        first, last = self.cycles(times[[times.argmin(), times.argmax()]])
        return pd.period_range(first, last).start_time.as_unit("ns")

    def shift(self, day: pd.Timestamp, cycles: int) -> pd.Timestamp:
        """The label of the cycle that comes so many `cycles` after that of `day`."""
        return day + pd.DateOffset(**{f"{self.cycle}s": int(cycles)})

    def wall_times(self, days: pd.DatetimeIndex) -> NDArray[np.datetime64]:
        """The clock time (day, position) of each position, whether or not it exists."""
        first, steps = days.to_numpy()[:, None], np.arange(self.length)
        if self.step % MONTH == 0:
            months = self.first_month - 1 + steps * (self.step // MONTH)
            return (first.astype("datetime64[M]") + months).astype(first.dtype)
        if self.step == WEEK:
            wait = (self.weekday - (days - self.early).day_of_week.to_numpy()[:, None]) % 7
            first = first - self.early + wait.astype("m8[D]")
        return first + steps * np.timedelta64(self.step, "s")

    def _local(self, wall: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Some countries change their clocks at midnight: a day starts as early as it can."""
        summer = np.ones(len(wall), dtype=bool)
        return wall.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")

    def starts(self, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The start of every period from the first of `days` to the last."""
        end = (self.cycles(days).max() + 1).start_time
        bounds = pd.DatetimeIndex([days.min(), end]) - self.early
        check_memory(
            16 * np.ptp(seconds(bounds)) / self.step,
            f"The time from {show(bounds[0])} to {show(bounds[1])} in steps of "
            f"{step_name(self.step)}",
            "Check the first and last dates.",
        )
        if self.step >= DAY:
            week = pd.offsets.Week(weekday=self.weekday)
            freq = week if self.step == WEEK else step_name(self.step)
            first = bounds[0] + pd.DateOffset(months=self.first_month - 1)
            starts = pd.date_range(first, bounds[1], freq=freq)
            return self._local(starts[starts < bounds[1]])
        return pd.date_range(*self._local(bounds), freq=step_name(self.step), inclusive="left")

    def periods(self, days: pd.DatetimeIndex) -> Periods:
        """The periods of the cycles that start on `days`."""
        start = self.starts(days)
        wall, first = start.tz_localize(None), self.day_of(start)
        if self.step % MONTH == 0:
            elapsed = (wall.month.to_numpy(np.int64) - self.first_month) * MONTH
        else:
            begins = wall.normalize() + self.early if self.step >= DAY else wall
            elapsed = seconds(begins) - seconds(first)
        position, off_grid = np.divmod(elapsed, self.step)
        if self.step == WEEK:
            position, off_grid = position.clip(max=51), 0 * off_grid
        if off_grid.any():
            raise XthiefError(
                f"The clock change of {show(wall[off_grid.argmax() - 1].normalize())} cuts through "
                f"periods of {step_name(self.step)}. Use a finer resolution, or no time zone."
            )
        day = days.get_indexer(first)
        kept = (day >= 0) & (self.occurs(days)[day, position] if self.closed else True)
        start, day, position = start[kept], day[kept], position[kept]
        duration = np.zeros((self.length, len(days)), dtype=np.int32)
        np.add.at(duration, (position, day), 1)
        return Periods(start, day, position, duration)

    def period_name(self, time: pd.Timestamp) -> str:
        """A period's label, such as 2027-Q1, 2027-03, 2027-03-30 or 2027-03-30 17:00."""
        if self.step == 3 * MONTH and self.first_month == 1:
            return f"{time.year}-Q{time.quarter}"
        if self.step >= MONTH:
            return f"{time:%Y-%m}"
        if self.iso_weeks:
            return f"{time:%G-W%V}"
        return f"{time:%Y-%m-%d}" if self.step >= DAY else f"{time:%Y-%m-%d %H:%M}"

    def block_names(self, day: pd.Timestamp, level: int) -> list[str]:
        """The label of each block of a cycle, such as 2027, 2027-H1 or 2027-01 to 2027-04."""
        if level == self.length:
            return [cycle_name(day, self.cycle)]
        letter = {3 * MONTH: "Q", 6 * MONTH: "H"}.get(level * self.step)
        if letter and self.first_month == 1:
            return [f"{day.year}-{letter}{at + 1}" for at in range(self.length // level)]
        names = list(
            map(self.period_name, pd.DatetimeIndex(self.wall_times(pd.DatetimeIndex([day]))[0]))
        )
        if level == 1:
            return names
        return [f"{names[at]} to {names[at + level - 1]}" for at in range(0, self.length, level)]

    def coords(self) -> dict[str, str | int]:
        """The scalar coordinates from which the clock can be rebuilt."""
        coords: dict[str, str | int] = {"weekday": self.weekday} if self.weekday else {}
        coords |= {"first_month": self.first_month} if self.first_month > 1 else {}
        coords |= {"iso_weeks": 1} if self.iso_weeks else {}
        coords |= {"closed": " ".join(str(x + 1) for x in self.closed)} if self.closed else {}
        coords |= {} if self.zone is None else {"timezone": zone_name(self.zone)}
        return coords if self.cycle == "day" else {**coords, "cycle": self.cycle}


def cycle_name(day: pd.Timestamp, cycle: str) -> str:
    """A cycle's label, such as 2027-03-30, 2027-W13, 2027-03 or 2027."""
    patterns = {"day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m", "year": "%Y"}
    return f"{day:{patterns[cycle]}}"


def never_observed(known: NDArray[np.bool_], season: int) -> NDArray[np.bool_]:
    """(series, place): the places in the season that a series has passed thrice without a value.

    `known` is (series, time), and its first time has place 0.
    """
    within = np.logical_or.accumulate(known, axis=1)
    within &= np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    both = np.pad([known, within], ((0, 0), (0, 0), (0, -known.shape[1] % season)))
    values, passed = both.reshape(2, len(known), -1, season).sum(axis=2)
    return np.asarray((values == 0) & (passed >= 3))


def periods_of(clock: Clock, days: pd.Index) -> Periods:
    """The periods of some days, whose labels must be the starts of cycles."""
    if not isinstance(days, pd.DatetimeIndex) or (clock.day_of(days) != days).any():
        raise XthiefError(
            f"Days such as {show(days[-1])} are not the local midnight at which a {clock.cycle} "
            "starts, so they have no times. Relabel them with .assign_coords(day=...)."
        )
    return clock.periods(days)


def clock_of(packed: xr.DataArray) -> Clock:
    """The clock of a canonical array."""
    days = packed.indexes.get("day", pd.Index([]))
    return clock_from(packed.coords.variables, days, hierarchy_of(packed).length)


def clock_from(coords: Mapping[Any, xr.Variable], days: pd.Index, length: int) -> Clock:
    """The clock of cycles with `length` positions, from the coordinates `cycle` and `timezone`."""
    stated = [name for name in ("cycle", "timezone") if name in coords]
    labels = {name: np.unique(coords[name].values.astype(str)) for name in stated}
    for name, kinds in labels.items():
        if len(kinds) > 1:
            raise XthiefError(f"The data mixes the {name}s {listing(kinds)}. Select one.")
    monthly = isinstance(days, pd.DatetimeIndex) and len(days) > 1 and (days.day == 1).all()
    if monthly and not labels:
        raise XthiefError(
            f"The days {listing(days, 3)} look like months or years. Say what the cycle is, as in "
            '.assign_coords(cycle="year"): "day", "week", "month" or "year".'
        )
    zone = time_zone(labels["timezone"][0]) if "timezone" in labels else None
    cycle = cast(Cycle, str(labels.get("cycle", ["day"])[0]))
    clock = Clock.of_length(cycle, length, zone)
    if "closed" in coords:
        places = str(coords["closed"].values).split()
        clock = replace(clock, closed=tuple(int(place) - 1 for place in places))
    if clock.step == WEEK:
        weekday = int(coords["weekday"].values) if "weekday" in coords else 0
        return replace(clock, weekday=weekday, iso_weeks="iso_weeks" in coords)
    if clock.step > MONTH and "first_month" in coords:
        return replace(clock, first_month=int(coords["first_month"].values))
    return clock
