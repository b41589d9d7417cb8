"""`latest.json`: the newest forecast, for programs that steer a battery or a heat pump."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.io.series import unfold
from xthief.operations.delivery import Delivery
from xthief.operations.morning import Morning
from xthief.operations.record import stamp_of
from xthief.panel import hierarchy_of

LATEST = "latest.json"


def is_outdated_by(path: Path, day: pd.Timestamp) -> bool:
    """Whether a forecast for `day` should replace the file. One for an earlier day should not."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return bool(pd.Timestamp(json.loads(path.read_text("utf-8"))["day"]) <= day)
    return True


def latest_json(morning: Morning, record: xr.Dataset) -> str:
    """The finest level along its times. Several zones stand under "zones", by their labels."""
    stamp, found = stamp_of(record, morning), morning.findings
    found = found.assign(day=found["day"].dt.strftime("%Y-%m-%d"))
    content = {
        "title": record.attrs.get("title"),
        "day": f"{morning.day:%Y-%m-%d}",
        "published_at": stamp.time.isoformat(),
        "revision": stamp.revision,
        "unit": record["combined"].attrs.get("units"),
        "findings": json.loads(found.to_json(orient="records")),
        "credit": morning.attrs.get("credit"),
    }
    series = {" ".join(map(str, k)): _series(one) for k, one in morning.deliveries.items()}
    content |= {"zones": series} if morning.labels else series[""]
    return json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n"


def _series(delivery: Delivery) -> dict[str, Any]:
    finest = hierarchy_of(delivery.forecast).levels[-1]
    point, bands = (unfold(delivery.forecast[x], finest) for x in ("combined", "quantiles"))
    return {
        "time": [time.isoformat() for time in point.indexes["time"]],
        "forecast": _numbers(point.values),
        "quantiles": dict(
            zip(map(str, bands["quantile"].values), map(_numbers, bands.values), strict=True)
        ),
    }


def _numbers(values: Any) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]
