"""What is wrong with one morning's inputs: as a table, as sentences and as warnings."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefWarning, show
from xthief.operations.days import clock_for, days_with_values, filled_share
from xthief.screening.findings import check
from xthief.screening.prices import LEFT_OUT
from xthief.screening.regressors import FAULTS
from xthief.screening.rules import RULES

COLUMNS = ["day", "source", "finding", "detail"]
Finding: TypeAlias = dict[Any, Any]
"""A row of the table: `COLUMNS`, and the label of each further dimension, such as `zone`."""

# A download in another time zone ends with up to three hours of the next day.
_STRAY = 1 / 8


def finding(day: pd.Timestamp, source: str, name: str, detail: str) -> Finding:
    """One row of the table."""
    return dict(zip(COLUMNS, (day, source, name, detail), strict=True))


def of_feeds(panel: xr.Dataset, origin: pd.Timestamp, horizon: int) -> list[Finding]:
    """What `check` finds about a panel's last day, and at horizon 1 about the latest prices."""
    found = check(panel, days=slice(origin, None))
    prices = found["source"] == "observed"
    chosen = (prices & (horizon == 1)) | (~prices & (found["day"] == panel.indexes["day"][-1]))
    return found[chosen].to_dict("records")


def of_dates(panel: xr.Dataset, day: pd.Timestamp, named: bool) -> Iterator[Finding]:
    """Signs that the last prices are cut off or misdated. `named` is whether `day` was given."""
    clock, share = clock_for(panel["observed"]), filled_share(panel["observed"]).to_series()
    origin = clock.shift(day, -1)
    if 0 < (part := share.get(origin, 0)) < 1:
        yield finding(origin, "observed", "incomplete", f"Only {part:.0%} of them are there.")
    if named:
        return
    if (part := share.get(day, 0)) > _STRAY and part <= 0.5:
        detail = f"Only {part:.0%} of them are there, so this is the forecast for {show(day)}."
        yield finding(day, "observed", "incomplete", detail)
    earlier = share.index[(share > 0.5) & (share.index < origin)]
    if share.get(origin, 0) > 0.5 and len(earlier) and earlier[-1] < clock.shift(origin, -1):
        detail = f"The prices before these are of {show(earlier[-1])}. Check that date."
        yield finding(origin, "observed", "after a gap", detail)
    forecast = panel["forecast"]
    reached = days_with_values(forecast.sel(horizon=1) if "horizon" in forecast.dims else forecast)
    if len(reached) and reached[-1] > day and share.get(day, 0) <= 0.5:
        detail = (
            f"The last price is of {show(origin)}, so this is the forecast for {show(day)}. "
            f"The experts have reached {show(reached[-1])}. Add the prices, or name the day."
        )
        yield finding(day, "observed", "too old", detail)


def of_absent_zones(published: pd.DataFrame, day: pd.Timestamp) -> Iterator[Finding]:
    """Of the absent zones in `published` (day, zone), those that the last morning still had."""
    for last, had in published[published.index < day].tail(1).iterrows():
        detail = f"It was published for {show(last)}, but this run does not have it."
        for zone in had.index[had.astype(bool)]:
            yield finding(day, "forecast", "missing", detail) | {"zone": zone}


def table(findings: Iterable[Finding], dims: Iterable[Any]) -> pd.DataFrame:
    """The findings as a DataFrame, each once."""
    found = pd.DataFrame(list(findings), columns=[*COLUMNS, *dims])
    return found.astype({"day": "datetime64[ns]"}).drop_duplicates(ignore_index=True)


def as_warnings(findings: pd.DataFrame, day: pd.Timestamp) -> Iterator[XthiefWarning]:
    """Each finding as a sentence that says what was done about it, with the row as `fields`."""
    for row in findings.to_dict("records"):
        source, name = row["source"], row["finding"]
        where = [f"{k} {v}" for k, v in row.items() if k not in COLUMNS and pd.notna(v)]
        where += [f"{row['day']:%Y-%m-%d}"] * (row["day"] != day)
        place = f" ({', '.join(where)})" * bool(where)
        dropped = " It is left out." * (
            name in (LEFT_OUT if source == "observed" else (*RULES, *FAULTS))
        )
        text = f"{'Prices' if source == 'observed' else source}{place}: {name}. {row['detail']}"
        yield XthiefWarning(text + dropped, "finding", (source,), **row)
