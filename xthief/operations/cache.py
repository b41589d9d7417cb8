"""Keep the last morning's inputs and results, so that the next computes only what is new.

No result looks ahead, so each stays valid up to the first day on which today's inputs differ from
the stored ones. That is the rule of `merge`. Other code, options or labels find nothing stored, and
get a file of their own, so a run at 09:00 and one with more regressors at 11:30 each carry on.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from io import BytesIO
from itertools import pairwise
from os import SEEK_END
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

FILES = (".cache.npz", ".cache.1.npz", ".cache.2.npz", ".cache.3.npz")
"""The latest run's file comes first. The others are of runs with other inputs or options."""
_DIGEST_BYTES = 32


class Cache:
    """Arrays along `day`, read from a folder. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._paths = [] if folder is None else [folder / name for name in FILES]
        self._stored: dict[str, Any] = {}
        self._kept: dict[str, Any] = {}
        self._identity = b""

    def identify(self, panel: Panel, settings: object) -> None:
        """Say what this morning's results depend on, apart from the values along `day`."""
        coords = panel.coords
        for array in (panel.forecast, panel.quotes, panel.regressors):
            coords |= {f"{array.dims} {name}": x for name, x in array.coords.variables.items()}
        labels = {str(name): x.values.tolist() for name, x in coords.items() if "day" not in x.dims}
        self._identity = _digest(repr((panel.tree, settings, sorted(labels.items()))))
        if own := self._own_file():
            self._stored = _read(own, self._identity)

    def _own_file(self) -> Path | None:
        return next((path for path in self._paths if _identity_of(path) == self._identity), None)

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
            self._kept[name] = array.values
            self._kept[f"{name} days"] = array["day"].values

    def get(self, name: str, like: xr.DataArray, days: pd.Index | None = None) -> Any:
        """A stored array with the labels of `like`, on its days that are among `days`. Or None."""
        if (values := self._stored.get(name)) is None:
            return None
        own = pd.Index(self._stored[f"{name} days"], name="day")
        array = xr.DataArray(values, {**like.coords, "day": own}, like.dims)
        return array if days is None else array.isel(day=own.isin(days))

    def _swap(self, name: str, array: xr.DataArray) -> Any:
        """Keep today's array, and return the last morning's."""
        self.keep(name, array)
        return self.get(name, array)

    def remember(self, key: str, compute: Callable[[], Floats]) -> Floats:
        """Return ``compute()``, such as a fitted model's parameters. `key` determines it."""
        name = _digest(key).hex()
        self._kept[name] = self._stored[name] if name in self._stored else compute()
        return self._kept[name]

    def save(self) -> Iterator[Finding]:
        """Store what this run kept. A failure costs only the next run's time."""
        if not (self._paths and self._kept):
            return
        # Newer files move back by one, onto this run's earlier file or else onto the oldest.
        newer = self._paths[: self._paths.index(self._own_file() or self._paths[-1]) + 1]
        try:
            for target, source in pairwise(reversed(newer)):
                if source.exists():
                    source.replace(target)
            _write(self._paths[0], self._kept, self._identity)
        except (XthiefError, OSError) as error:
            yield Finding("no_cache", f"The next run will be slower. {error}")


def _write(path: Path, arrays: dict[str, Any], identity: bytes) -> None:
    """Save an archive, followed by its identity and by a checksum of both."""
    with atomic(path) as temporary, temporary.open("w+b") as file:
        np.savez(file, **arrays)
        file.write(identity)
        file.seek(0)
        file.write(hashlib.file_digest(file, "sha256").digest())


def _identity_of(path: Path) -> bytes | None:
    with suppress(OSError), path.open("rb") as file:
        file.seek(-2 * _DIGEST_BYTES, SEEK_END)
        return file.read(_DIGEST_BYTES)
    return None


def _read(path: Path, identity: bytes) -> dict[str, Any]:
    """The arrays that `_write` saved. A file that is absent, damaged or another run's has none."""
    try:
        content = path.read_bytes()
    except OSError:
        return {}
    checksum = hashlib.sha256(memoryview(content)[:-_DIGEST_BYTES]).digest()
    if not content.endswith(identity + checksum):
        return {}
    with np.load(BytesIO(content)) as arrays:
        return dict(arrays)


def _digest(text: str) -> bytes:
    return hashlib.sha256(f"{_code()} {text}".encode()).digest()


@cache
def _code() -> str:
    """What tells this installation from another version, or from an edited copy."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{digest} {np.__version__} {version('holidays')}"
