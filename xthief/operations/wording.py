"""The findings of a morning as sentences, and its answers as the lines at the top of the page."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefWarning
from xthief.panel.clock import cycle_name
from xthief.screening.check import COLUMNS
from xthief.screening.forecasts import RULES
from xthief.screening.prices import LEFT_OUT
from xthief.screening.regressors import FAULTS

_MOST_NAMED, _MOST_APART = 4, 10
# Below this chance, negative prices are not mentioned.
_NOTABLE = 0.05
Format = Callable[[float], str]


def as_warnings(
    findings: pd.DataFrame, day: pd.Timestamp, cycle: str, most_apart: int = _MOST_APART
) -> Iterator[XthiefWarning]:
    """Each finding as a sentence that says what was done about it, with the row as `fields`.

    More than `most_apart` that say the same are one sentence, whose fields are what they share.
    """
    alike: dict[tuple[Hashable, ...], list[dict[str, Any]]] = {}
    for row in findings.to_dict("records"):
        key = row["finding"], row["detail"], row["day"], row["source"] == "observed"
        alike.setdefault(key, []).append(row)
    for rows in alike.values():
        for group in [rows] if len(rows) > most_apart else ([row] for row in rows):
            yield _as_warning(group, day, cycle)


def sentences(findings: pd.DataFrame, day: pd.Timestamp, cycle: str) -> list[XthiefWarning]:
    """One for each cause, as people are to read them."""
    return list(as_warnings(findings, day, cycle, most_apart=1))


def _as_warning(rows: list[dict[str, Any]], day: pd.Timestamp, cycle: str) -> XthiefWarning:
    first, sources = rows[0], list(dict.fromkeys(row["source"] for row in rows))
    places = [
        " ".join(f"{dim} {x}" for dim, x in row.items() if dim not in COLUMNS and pd.notna(x))
        for row in rows
    ]
    where = [in_words(named)] if (named := list(filter(None, dict.fromkeys(places)))) else []
    if first["day"] != day:
        where.append(cycle_name(first["day"], cycle))
    subject, left_out = in_words(sources), (*RULES, *FAULTS)
    if first["source"] == "observed":
        subject, left_out = "Prices" if cycle == "day" else "Observations", LEFT_OUT
    place = f" ({', '.join(where)})" if where else ""
    text = f"{subject}{place}: {first['finding']}. {first['detail']}"
    if first["finding"] in left_out:
        text += " It is left out." if len(sources) == 1 else " They are left out."
    fields = {
        name: x
        for name, x in first.items()
        if len(rows) == 1 or all(row[name] == x for row in rows)
    }
    return XthiefWarning(text, "finding", tuple(sources), **fields)


def in_words(names: list[Any]) -> str:
    """Such as "a and b", or "a, b, c, d and 7 more"."""
    words = list(map(str, names))
    if len(words) > _MOST_NAMED + 1:
        words[_MOST_NAMED:] = [f"{len(words) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def extremes_line(extremes: dict[str, Any], number: Format) -> str:
    """The cheapest and the dearest hour."""
    cheapest, dearest = (f"{_span(x)} at {_with_interval(x, number)}" for x in extremes.values())
    return f"Cheapest {cheapest}. Dearest {dearest}."


def negative_line(chance: xr.DataArray, step: int) -> str:
    """When prices may be negative, from the chance along `time` of periods of so many seconds."""
    if not (highest := float(chance.max())) >= _NOTABLE:
        return ""
    times = chance.indexes["time"]
    edges = np.flatnonzero(np.diff(chance.values >= highest / 2, prepend=False, append=False))
    spans = in_words(
        [
            _span({"start": times[first], "end": times[end - 1] + pd.Timedelta(seconds=step)})
            for first, end in edges.reshape(-1, 2)
        ]
    )
    peak = _clock(times[np.nanargmax(chance.values)])
    return f"Negative prices: a chance of {_percent(highest)} at {peak}, and mainly {spans}."


def battery_line(plan: dict[str, Any] | None, number: Format) -> str:
    """The battery's plan, if there is one."""
    if plan is None:
        return ""
    if plan["buy"] is None:
        return "Battery: stay idle, since no spread pays for the losses."
    return (
        f"Battery: buy {_span(plan['buy'])}, sell {_span(plan['sell'])}. Expected margin "
        f"{_with_interval(plan['margin'], number)}. "
        f"Chance of a loss {_percent(plan['loss_chance'])}."
    )


def inputs_line(inputs: dict[str, Any], has_vendors: bool) -> str:
    """What the run had, and what it lacked. The experts are named if they are inputs."""
    last = pd.Timestamp(inputs["last_price"])
    names = [f"prices to {last.day} {last:%B}", *inputs["regressors"]]
    names += inputs["experts"] if has_vendors else []
    without = f" Without {in_words(inputs['missing'])}." if inputs["missing"] else ""
    return f"Inputs: {in_words(names)}.{without}"


def _span(span: dict[str, Any]) -> str:
    return f"{_clock(span['start'])}\u2013{_clock(span['end']).replace('00:00', '24:00')}"


def _clock(time: pd.Timestamp) -> str:
    """Such as 17:00, or 02:00 CEST in the hour that is repeated."""
    first, second = (time.to_pydatetime().replace(fold=fold).utcoffset() for fold in (0, 1))
    return f"{time:%H:%M}" if first == second else f"{time:%H:%M %Z}"


def _with_interval(value: dict[str, Any], number: Format) -> str:
    """A forecast, and its widest central interval if it has one."""
    bands = {round(float(p), 6): x for p, x in value["quantiles"].items()}
    for p in sorted(bands):
        if p < 0.5 and round(1 - p, 6) in bands:
            ends = f"{number(bands[p])} to {number(bands[round(1 - p, 6)])}"
            return f"{number(value['forecast'])} ({round(100 - 200 * p, 4):g}%: {ends})"
    return number(value["forecast"])


def _percent(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
