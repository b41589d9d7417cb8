"""The errors and warnings of a backtest: short histories, failing experts, missing regressors."""

from collections.abc import Collection

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, XthiefWarning, advice, listing, option, show, warn
from xthief.experts.schedule import Schedule


def too_short(schedule: Schedule, known: int) -> XthiefError:
    """The error for a history of `known` cycles, on none of which a model can be fitted."""
    unit = f"{schedule.cycle}s"
    wait = min(schedule.refit, 7) - 1 if schedule.cycle == "day" else 0
    total = schedule.min_periods + schedule.lags + wait
    needs = f"{schedule.min_periods} {unit} to learn from"
    needs += f", after {schedule.lags} for its lags" if schedule.lags else ""
    needs += f", and up to {wait} more until a refit" if wait else ""
    needs += f" ({total} {unit} in all)" if total > schedule.min_periods else ""
    narrow = schedule.window is not None and schedule.min_periods > schedule.window
    has = f"the window has only {schedule.window}" if narrow else f"it has {known} {unit}"
    return XthiefError(
        f"observed is too short: a forecast needs {needs}, but {has}. Give more history.{_lower()}"
    )


def nothing_to_learn_from(cycle: str) -> XthiefError:
    """The error for a history that is long enough, but has too many gaps."""
    return XthiefError(
        f"No {cycle} has enough complete {cycle}s before it to learn from. "
        f"Check observed for NaN.{_lower()}"
    )


def _lower() -> str:
    name = option("min_periods").rstrip("=")
    return advice(f"Or lower {name}.", min_periods=None)


def no_day_left(days: slice, possible: pd.Index) -> XthiefError:
    """The error for a slice that misses all the days that can be forecast."""
    ends = {"start": days.start, "end": days.stop}
    flags = [option(name, day) for name, day in ends.items() if day is not None]
    given = f"days={days}" if "=" in option("start") else " ".join(flags)
    return XthiefError(
        f"{given} leaves no day to forecast. These data give forecasts from {show(possible[0])} "
        f"to {show(possible[-1])}. Choose days between them, written in that form."
    )


def report_failures(failures: xr.DataArray, made: xr.DataArray, proven: Collection[str]) -> None:
    """Warn once of each expert that has exceptions in `failures` (expert, ..., day).

    Raise the exception if the expert has `made` no forecast at all, and is not `proven`.
    """
    days = failures.indexes["day"]
    for name in failures.indexes["expert"]:
        errors = failures.sel(expert=name).values
        if (failed := errors.astype(bool)).any():
            if name not in proven and not made.sel(expert=name).any():
                raise errors[failed][-1]
            on = days[failed.reshape(-1, len(days)).any(axis=0)]
            warn(failure_warning(name, on, errors[failed][-1]))


def failure_warning(name: str, days: pd.Index, error: Exception) -> XthiefWarning:
    """Say that an expert raised an error on some days."""
    cause = str(error) if isinstance(error, XthiefError) else f"{type(error).__name__}: {error}"
    message = f"Expert {show(name)} failed, and has no forecast for {listing(days, 3)}. {cause}"
    return XthiefWarning(message, "failed_expert", (name,), days=days, error=error)


def warn_of_empty(tried: xr.DataArray, cycle: str) -> None:
    """Name the experts, zones and horizons whose history is too short for any forecast."""
    empty = ~tried.any("day")
    for dim in empty.dims:
        if len(labels := empty.get_index(dim)[empty.all(set(empty.dims) - {dim}).values]):
            message = (
                f"There is no forecast for the {dim} {listing(labels)}: too few complete "
                f"{cycle}s come before it. Give more history."
            )
            warn(XthiefWarning(message, "short_history", tuple(labels), dim=dim))


def warn_of_late_regressors(covered: pd.DataFrame, coming: pd.Index, cycle: str) -> None:
    """Name the regressors that lack a coming day. `covered` has a column for each."""
    notes = {}
    for name, column in covered.items():
        if len(lacking := coming.difference(has := column.index[column])):
            before = has[has < lacking[0]]
            end = f" (it ends on {show(before[-1])})" if len(before) else ""
            notes[name] = f"{show(name)} has no values for {show(lacking[0])}{end}"
    if notes:
        message = (
            f"The regressor {', and '.join(notes.values())}. That {cycle} is forecast without it, "
            "and so less accurately."
        )
        warn(XthiefWarning(message, "late_regressor", tuple(notes)))


def warn_of_unstated_leads(regressors: xr.DataArray, cycle: str) -> None:
    """Name the regressors that have neither a lead nor vintages, and so serve only horizon 1."""
    unstated = regressors["lead"].isnull()
    if "horizon" in regressors.dims:
        later = regressors.drop_sel(horizon=1, errors="ignore")
        unstated = unstated & (later.chunks is None and later.isnull().all(later.dims[1:]))
    if len(names := regressors.indexes["regressor"][unstated.values]):
        example = f"{names[0]}=1" if option("lead").startswith("-") else {names[0]: 1}
        message = (
            f"The regressors {listing(names)} are taken to be known one {cycle} ahead, so longer "
            "horizons do without them. Say how far ahead each is known, as in "
            f"{option('lead', example)}."
        )
        warn(XthiefWarning(message, "unstated_lead", tuple(names)))
