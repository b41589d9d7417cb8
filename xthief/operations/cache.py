"""Keep the last morning's inputs and results, so that the next computes only what is new.

No result looks ahead, so each stays valid up to the first day on which today's inputs differ from
the stored ones. That is the rule of `merge`. Other code, options or labels find nothing stored.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError
from xthief.findings import Finding
from xthief.io.files import atomic
from xthief.panel import Panel
from xthief.panel.merging import first_difference, valid_until

FILE = ".cache.npz"
_CHECKSUM_BYTES = 32


class Cache:
    """Arrays along `day`, read from a folder. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._stored = {} if folder is None else _read(folder / FILE)
        self._kept: dict[str, Any] = {}
        self._prefix = ""

    def identify(self, panel: Panel, settings: object) -> None:
        """Say what this morning's results depend on, apart from the values along `day`."""
        coords = panel.coords
        for array in (panel.forecast, panel.quotes, panel.regressors):
            coords |= {f"{array.dims} {name}": x for name, x in array.coords.variables.items()}
        labels = {str(name): x.values.tolist() for name, x in coords.items() if "day" not in x.dims}
        self._prefix = _digest(repr((panel.tree, settings, sorted(labels.items()))))

    def with_forecasts(self, panel: Panel, inputs: Panel) -> tuple[Panel, Hashable]:
        """A panel with the stored forecasts that `inputs` leave valid, and the last such day."""
        periods = inputs.on_levels(inputs.tree.levels[-1:])
        assert periods.observed is not None
        now = {"prices": periods.observed, "regressors": periods.regressors}
        before = {name: self._swap(name, array) for name, array in now.items()}
        forecast = self.get("forecast", panel.forecast)
        if forecast is None or before["prices"] is None:
            return panel, panel.days[0]
        earlier = periods.reindex(day=before["prices"].indexes["day"])
        earlier = replace(earlier, observed=before["prices"], regressors=before["regressors"])
        last = valid_until(earlier, periods)
        forecast = forecast.sel(day=slice(last)).reindex(day=panel.days.to_numpy())
        return replace(panel, forecast=forecast), last

    def unchanged_days(self, panel: Panel) -> pd.Index:
        """The days whose combination has the same inputs as on the last morning."""
        before_the_day = {
            "forecast": panel.forecast,
            "quotes": panel.quotes,
            "duration": panel.duration,
        }
        afterwards = {"observed": panel.observed, "errors": panel.errors}
        days = panel.days
        for name, array in (before_the_day | afterwards).items():
            if array is None:
                continue
            if (stored := self._swap(name, array)) is None:
                days = days[:0]
            elif (first := first_difference(stored, array)) is not None:
                days = days[days <= first if name in afterwards else days < first]
        return days

    def keep(self, name: str, array: xr.DataArray) -> None:
        """Store an array whose last dimension is `day`."""
        if self.folder is not None:
            self._kept[f"{self._prefix} {name}"] = array.values
            self._kept[f"{self._prefix} {name} days"] = array["day"].values

    def get(self, name: str, like: xr.DataArray, days: pd.Index | None = None) -> Any:
        """A stored array with the labels of `like`, on its days that are among `days`. Or None."""
        if (values := self._stored.get(f"{self._prefix} {name}")) is None:
            return None
        own = pd.Index(self._stored[f"{self._prefix} {name} days"], name="day")
        array = xr.DataArray(values, {**like.coords, "day": own}, like.dims)
        return array if days is None else array.isel(day=own.isin(days))

    def _swap(self, name: str, array: xr.DataArray) -> Any:
        """Keep today's array, and return the last morning's."""
        self.keep(name, array)
        return self.get(name, array)

    def remember(self, key: str, compute: Callable[[], Floats]) -> Floats:
        """Return ``compute()``, such as a fitted model's parameters. `key` determines it."""
        name = _digest(key)
        self._kept[name] = self._stored[name] if name in self._stored else compute()
        return self._kept[name]

    def save(self) -> Iterator[Finding]:
        """Replace the file with what this run kept. A failure costs only the next run's time."""
        if self.folder is not None and self._kept:
            try:
                _write(self.folder / FILE, self._kept)
            except XthiefError as error:
                yield Finding("no_cache", f"The next run will be slower. {error}")


def _write(path: Path, arrays: dict[str, Any]) -> None:
    """Save an archive, followed by a checksum of all its bytes."""
    with atomic(path) as temporary, temporary.open("w+b") as file:
        np.savez(file, **arrays)
        file.seek(0)
        file.write(hashlib.file_digest(file, "sha256").digest())


def _read(path: Path) -> dict[str, Any]:
    """The arrays that `_write` saved. A file that is absent or damaged has none."""
    try:
        content = path.read_bytes()
    except OSError:
        return {}
    archive, checksum = memoryview(content)[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    if hashlib.sha256(archive).digest() != checksum:
        return {}
    with np.load(BytesIO(content)) as arrays:
        return dict(arrays)


def _digest(text: str) -> str:
    return hashlib.sha256(f"{_code()} {text}".encode()).hexdigest()[:32]


@cache
def _code() -> str:
    """What tells this installation from another version, or from an edited copy."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{digest} {np.__version__} {version('holidays')}"
