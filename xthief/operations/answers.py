"""What a trader asks of a morning, as plain values for the page and for `latest.json`."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, has_values, last_true
from xthief.io.series import unfold
from xthief.operations.morning import Morning
from xthief.operations.record import Record
from xthief.panel.clock import HOUR
from xthief.screening.forecasts import RULES
from xthief.screening.regressors import FAULTS

# Numbers that the record does not hold are rounded, so that a rerun writes the very same file.
_PLACES = 4


class Answers:
    """The answers about a morning's first day. Each method takes the place of a series."""

    def __init__(self, morning: Morning) -> None:
        self.morning, self.panel = morning, morning.panel
        self.today = morning.arrays.isel(day=0)

    def products(self, at: int) -> dict[str, Any]:
        """Base, and on weekdays peak and off-peak, each with its quantiles."""
        points, bands = (self.today[f"product_{x}"].values[at] for x in ("combined", "quantiles"))
        return {
            name.replace("-", "_"): None if np.isnan(point) else self._with_quantiles(point, band)
            for name, point, band in zip(self.today["product"].values, points, bands.T, strict=True)
        }

    def extremes(self, at: int) -> dict[str, Any]:
        """The cheapest and the dearest hour, or block if there are no hours."""
        hours, step = self._hours, self.panel.clock.step * self._hour_level
        points = hours["combined"].values[at]
        places = {"cheapest": np.nanargmin(points), "dearest": np.nanargmax(points)}
        return {
            name: self._span(hours.indexes["time"][place], step)
            | self._with_quantiles(points[place], hours["quantiles"].values[at, :, place])
            for name, place in places.items()
        }

    @cached_property
    def _hour_level(self) -> int:
        levels, step = self.panel.tree.levels, self.panel.clock.step
        return next((level for level in levels if level * step == HOUR), levels[-1])

    @cached_property
    def _hours(self) -> xr.Dataset:
        first = self.morning.arrays[["combined", "quantiles"]].isel(day=[0])
        first = first.transpose("series", ...)
        return xr.Dataset({k: unfold(self.panel, x, self._hour_level) for k, x in first.items()})

    def battery(self, at: int) -> dict[str, Any] | None:
        """The plan, if one was asked for. Its `buy` and `sell` are None if it stays idle."""
        if "margin" not in self.today or np.isnan((own := self.today.isel(series=at))["margin"]):
            return None
        times, hours = self.morning.periods.indexes["time"], self.morning.arrays.attrs["battery"]
        starts = {side: own[side].item() for side in ("buy", "sell")}
        return {
            "hours": hours,
            **{
                side: None if np.isnan(start) else self._span(times[int(start)], hours * HOUR)
                for side, start in starts.items()
            },
            "margin": self._with_quantiles(own["margin"].item(), own["margin_quantiles"].values),
            "loss_chance": round(own["loss_chance"].item(), _PLACES),
        }

    def inputs(self, at: int) -> dict[str, Any]:
        """The day of the last price, and which experts and regressors this run had or lacked."""
        panel, (forecast, regressors) = self.panel, self._todays_inputs
        assert panel.observed is not None
        last = last_true(has_values(panel.observed.values[[at]]))[0]
        found = self.findings(at)
        broken = set(found["source"][found["finding"].isin([*RULES, *FAULTS])])
        answer: dict[str, Any] = {"last_price": f"{panel.days[last]:%Y-%m-%d}", "missing": []}
        for key, dim, ever, today in (
            ("experts", "expert", panel.forecast, forecast),
            ("regressors", "regressor", panel.regressors, regressors),
        ):
            names = ever.indexes[dim]
            is_due, has = (
                x[at].notnull().any(["horizon", "node", "day"]).values for x in (ever, today)
            )
            is_used = has & ~names.isin(broken)
            answer[key] = list(map(str, names[is_used]))
            answer["missing"] += map(str, names[is_due & ~is_used])
        return answer

    @cached_property
    def _todays_inputs(self) -> tuple[xr.DataArray, xr.DataArray]:
        day = self.panel.select(days=pd.DatetimeIndex([self.morning.day]))
        return day.forecast, day.known_regressors()

    def findings(self, at: int) -> pd.DataFrame:
        """The findings about a series' forecasts and regressors of this day."""
        found = self.morning.table
        for dim, label in self.panel.series[at]:
            found = found[found[dim].isna() | (found[dim] == label)]
        return found[found["day"] == self.morning.day]

    def _with_quantiles(self, point: float, quantiles: Floats) -> dict[str, Any]:
        values = _numbers(quantiles.round(_PLACES))
        bands = dict(zip(map(str, self.today["quantile"].values), values, strict=True))
        return {"forecast": round(float(point), _PLACES), "quantiles": bands}

    @staticmethod
    def _span(start: pd.Timestamp, seconds: float) -> dict[str, Any]:
        return {"start": start, "end": start + pd.Timedelta(seconds=seconds)}


def latest_json(morning: Morning, record: Record) -> str:
    """The finest level along its times, for programs that steer a battery or a heat pump."""
    (time, revision), found = record.stamp(morning.day), morning.table
    found = found.assign(day=found["day"].dt.strftime("%Y-%m-%d"))
    content = {
        "title": record.arrays.attrs.get("title"),
        "day": f"{morning.day:%Y-%m-%d}",
        "published_at": time,
        "revision": revision,
        "unit": record.panel.units,
        "findings": json.loads(found.to_json(orient="records")),
        "credit": morning.panel.attrs.get("credit"),
    }
    series: dict[str, Any] = {}
    periods, answers, is_daily = morning.periods, Answers(morning), morning.panel.cycle == "day"
    times = np.array([time.isoformat() for time in periods.indexes["time"]])
    points, quantiles = periods["combined"].values, periods["quantiles"].values
    probabilities = periods["quantile"].values
    for at in morning.made:
        known = ~np.isnan(points[at])
        bands = zip(probabilities, quantiles[at][:, known], strict=True)
        own = {
            "time": times[known].tolist(),
            "forecast": _numbers(points[at, known]),
            "quantiles": {str(probability): _numbers(values) for probability, values in bands},
        }
        if is_daily:
            own |= {
                "below_zero": _numbers(periods["below_zero"].values[at, known].round(_PLACES)),
                **answers.products(at),
                **answers.extremes(at),
                "battery": answers.battery(at),
                "inputs": answers.inputs(at),
            }
        series[" ".join(str(label) for _, label in morning.panel.series[at])] = own
    key = "zones" if is_daily or morning.panel.dims == ["zone"] else "series"
    content |= {key: series} if morning.panel.series.sizes else series[""]
    text = json.dumps(content, ensure_ascii=False, allow_nan=False, default=pd.Timestamp.isoformat)
    return text + "\n"


def _numbers(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]
