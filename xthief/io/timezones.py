"""Give local times their time zone, and tell the two repeated autumn hours apart."""

from collections.abc import Callable
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, listing
from xthief.findings import Finding
from xthief.panel.clock import seconds, time_zone

Where = Callable[[int], str]
"""Gives the file and line of a row number, for messages."""

# UTC offsets are matched against these time zones, in this order.
_TIME_ZONES = (
    *("UTC", "CET", "WET", "EET"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


def name_the_zone(condition: str) -> str:
    """The advice to pass a time zone, after a space and the words that begin its sentence."""
    return f' {condition}, pass the time zone, as in tz="Europe/Berlin".'


class WallTimes(NamedTuple):
    """Wall-clock times as a file gives them. NaN marks a row without an offset or a season."""

    wall: pd.DatetimeIndex
    offset: Floats
    """Seconds ahead of UTC."""
    summer: Floats
    """1 in summer time and 0 in winter time, which tells the two repeated hours apart."""
    zone: str | tzinfo | None = None
    at_24: Bools = np.zeros(0, dtype=bool)
    """Which rows were written as 24:00 of the day before, if any were."""
    dates_only: bool = False


def _in_zone(wall: pd.DatetimeIndex, zone: tzinfo, summer: Bools | bool) -> pd.DatetimeIndex:
    """Wall-clock times in a zone. Those that it skips become NaT."""
    return wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")


def earliest(wall: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    """The first moment at which the clocks of a zone show each time, or have passed it."""
    return wall.tz_localize(zone, np.ones(len(wall), dtype=bool), "shift_forward")


def skipped_and_repeated(wall: pd.DatetimeIndex, zone: tzinfo) -> tuple[Bools, Bools]:
    """Which wall-clock times do not exist in a zone, and which exist twice."""
    early, late = _in_zone(wall, zone, True), _in_zone(wall, zone, False)
    return early.isna(), early.notna() & (early != late)


def common_clock_changes(wall: pd.DatetimeIndex) -> Bools:
    """Which times are skipped (first row) or repeated (second) in Europe or North America."""
    time_zones = map(time_zone, _TIME_ZONES[1:5])
    return np.logical_or.reduce([skipped_and_repeated(wall, zone) for zone in time_zones])


def skipped_hour(starts: pd.DatetimeIndex, unknown: Bools) -> list[Finding]:
    """A finding if times without a zone lack just the hour that clocks skip in spring."""
    gaps = np.flatnonzero(unknown[1:] & ~unknown[:-1]) + 1
    resumes = np.minimum(starts.searchsorted(starts[gaps] + pd.Timedelta(hours=1)), len(starts) - 1)
    skipped = common_clock_changes(starts[gaps])[0] & ~unknown[resumes]
    if not skipped.any():
        return []
    fault = f"There is no value at {starts[gaps[skipped][0]]}, so blocks that contain it are NaN."
    return [Finding("skipped hour", fault + name_the_zone("If the clocks skip that hour"))]


def zone_showing(utc: pd.DatetimeIndex, local: pd.DatetimeIndex) -> tzinfo | None:
    """The first of the usual zones whose clocks show the `local` times, or dates, at `utc`."""
    dates_only = (local == local.normalize()).all()
    for zone in map(time_zone, _TIME_ZONES):
        wall = utc.tz_convert(zone).tz_localize(None)
        midnights = wall.normalize()
        if ((midnights if dates_only else wall) == local).all() and (
            not dates_only or (wall == midnights).any()
        ):
            return zone
    return None


def _by_offset(
    stamps: WallTimes, known: list[tzinfo], group: Ints, where: Where, findings: list[Finding]
) -> pd.DatetimeIndex:
    """Convert times with UTC offsets to the time zone that matches the most of those offsets."""
    wall, offset = stamps.wall, stamps.offset.astype(np.int64)
    utc = (wall - pd.to_timedelta(offset, unit="s")).tz_localize("UTC")
    if (wild := (offset < -12 * 3_600) | (offset > 14 * 3_600)).any():
        raise XthiefError(f"{where(int(wild.argmax()))}: no zone has that UTC offset. Correct it.")
    fixed = timezone(timedelta(seconds=int(np.quantile(offset, 0.5, method="higher"))))
    mismatches = []
    for zone in (*known, *map(time_zone, _TIME_ZONES), fixed):
        mismatches.append((utc.tz_convert(zone).tz_localize(None) != wall, zone))
        if not mismatches[-1][0].any():
            return utc.tz_convert(zone)
    odd, zone = min(mismatches, key=lambda mismatch: mismatch[0].sum())
    first = int(odd.argmax())
    if odd.sum() > max(3, 0.02 * len(odd)):
        if known:
            return utc.tz_convert(known[0])
        raise XthiefError(
            f"{where(first)}: the UTC offsets fit no time zone that xthief tries, so it is not "
            f"clear when a day starts.{name_the_zone('To say so')}"
        )
    written = utc.tz_convert(zone)
    corrected = written.where(~odd, wall.tz_localize(zone, ambiguous="NaT", nonexistent="NaT"))
    clashes = [pd.MultiIndex.from_arrays([group, t]).duplicated() for t in (corrected, written)]
    fault = f"{where(first)}: the UTC offset at {listing(wall[odd].astype(str))} is not that of "
    fault += f"{zone}, which the other rows follow."
    if corrected.hasnans or clashes[0].sum() >= clashes[1].sum():
        findings.append(Finding("wrong offset", f"{fault} It is taken as written."))
        return written
    remedy = "It would fall on another row, so the clock time is kept, the offset corrected."
    findings.append(Finding("wrong offset", f"{fault} {remedy}"))
    return corrected


def _first_pass(wall: pd.DatetimeIndex, values: Floats, group: Ints, ordered: int) -> Bools:
    """Which rows of the repeated autumn hour are in summer time: the first, and its duplicates."""
    content = pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()
    rows = pd.Series(content)[:: ordered or 1]
    alike = rows.groupby([group[rows.index], seconds(wall)[rows.index]])
    twin = (alike.transform("nunique") == 1) & (alike.cumcount() > 0)
    return ((rows == alike.transform("first")) & ~twin).sort_index().to_numpy()


def _by_clock(
    stamps: WallTimes,
    zone: tzinfo,
    values: Floats,
    group: Ints,
    where: Where,
    findings: list[Finding],
) -> pd.DatetimeIndex:
    """Wall-clock times in a zone. The order of the rows tells the two repeated hours apart."""
    wall = stamps.wall
    skipped, repeated = skipped_and_repeated(wall, zone)
    if (impossible := skipped & ~np.isnan(values).all(axis=1)).any():
        row = int(impossible.argmax())
        raise XthiefError(
            f"{where(row)} has a value at {wall[row]}, which the clocks of {zone} skip. If every "
            "day has 24 hours, leave the time zone out. If the times are in UTC, say so in the "
            'heading, as in "time (UTC)", or with an offset.'
        )
    summer = stamps.summer == 1
    if (open_ := np.flatnonzero(repeated & np.isnan(stamps.summer))).size:
        steps = pd.Series(seconds(wall)[~repeated]).groupby(group[~repeated]).diff().dropna()
        ordered = 1 if (steps >= 0).all() else 0
        if not ordered and (steps <= 0).all():
            ordered = -1
        summer[open_] = _first_pass(wall[open_], values[open_], group[open_], ordered)
        alone = ~pd.MultiIndex.from_arrays([group[open_], wall[open_]]).duplicated(keep=False)
        if alone.any() or not ordered:
            row = open_[alone.argmax()]
            reason = "but stands once. It is taken as summer time, and the other is unknown"
            if not alone.any():
                reason = "and the rows are not in order. The upper one is taken as summer time"
            detail = f"{where(row)}: {wall[row]} happens twice in {zone}, {reason}."
            findings.append(Finding("repeated hour", detail))
    return _in_zone(wall, zone, summer)


def localize_rows(
    stamps: WallTimes,
    tz: tzinfo | None,
    values: Floats,
    group: Ints,
    where: Where,
    findings: list[Finding],
) -> pd.DatetimeIndex:
    """The time of each row: in `tz`, else in the zone that the stamps show, else naive.

    Empty rows in a skipped hour get NaT. Rows of one `group` belong to one series of one file.
    """

    def part(rows: Bools) -> tuple[WallTimes, Where]:
        chosen = WallTimes(stamps.wall[rows], stamps.offset[rows], stamps.summer[rows])
        return chosen, lambda row: where(np.flatnonzero(rows)[row])

    known = [time_zone(zone) for zone in (stamps.zone, tz) if zone is not None]
    if (exact := ~np.isnan(stamps.offset)).any():
        chosen, there = part(exact)
        times = _by_offset(chosen, known, group[exact], there, findings)
        if not exact.all():
            chosen, there = part(~exact)
            if not known:
                raise XthiefError(
                    f"{there(0)} has no UTC offset, but {where(int(exact.argmax()))} has one."
                    + name_the_zone("For the times without")
                )
            rest = _by_clock(chosen, known[0], values[~exact], group[~exact], there, findings)
            times = times.tz_convert(known[0]).append(rest)
            times = times[np.argsort(np.argsort(~exact, kind="stable"))]
    elif known:
        times = _by_clock(stamps, known[0], values, group, where, findings)
    else:
        return stamps.wall
    return times if tz is None else times.tz_convert(tz)


def localize(frame: pd.DataFrame, zone: tzinfo, name: str, findings: list[Finding]) -> pd.DataFrame:
    """Give a zone to a frame indexed by wall-clock times."""
    unknown = np.full(len(frame), np.nan)
    stamps = WallTimes(frame.index, unknown, unknown)
    times = localize_rows(
        stamps, zone, frame.to_numpy(), np.zeros(len(frame), dtype=int), lambda _: name, findings
    )
    return frame.set_axis(times)[times.notna()]
