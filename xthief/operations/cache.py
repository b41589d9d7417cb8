"""Keep the results of past days between runs, so that a morning computes only the new day.

No result looks ahead, so a day's result depends only on the inputs up to that day. It is stored
under a hash of those inputs, of the options and of the code. A revised price changes the hashes of
all later days, and nothing ever has to be marked as outdated.
"""

import copy
import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, warn
from xthief.io import atomic
from xthief.operations.days import days_with_values

FILE = ".cache.npz"
_KNOWN_AFTERWARDS = ("observed", "errors")


class Cache:
    """Arrays along `day`, read from a folder. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._path = None if folder is None else folder / FILE
        self._stored: dict[str, Any] = {}
        self._used: dict[str, Any] = {}
        self._prefix = ""
        # The archive has checksums, and a damaged one is as good as none.
        with suppress(OSError, ValueError, EOFError, BadZipFile, NotImplementedError):
            if self._path:
                with self._path.open("rb") as file, np.load(file) as archive:
                    self._stored = dict(archive)

    def of(self, case: object) -> "Cache":
        """One zone's part, which may go to another process. Hand it back to `include`."""
        part = copy.copy(self)
        part._prefix = hashlib.sha256(repr(case).encode()).hexdigest()[:16]
        part._stored = {k: v for k, v in self._stored.items() if k.startswith(part._prefix)}
        part._used = {}
        return part

    def include(self, part: "Cache") -> None:
        """Keep what one zone's part has used."""
        self._used |= part._used

    def reuse(
        self,
        inputs: xr.Dataset,
        settings: object,
        days: pd.Index,
        compute: Callable[[pd.Index], xr.DataArray],
    ) -> xr.DataArray:
        """Return ``compute(days)``, but call it only for the last day and those not yet stored.

        `inputs` is a packed panel that has these days. With `settings`, it determines the result.
        """
        if self._path is None:
            return compute(days)
        name = self._prefix + _name(inputs, settings)
        keys = _keys(inputs, name)[inputs.indexes["day"].get_indexer(days)]
        rows = pd.Index(self._stored.get(f"{name} keys", keys[:0])).get_indexer(keys)
        rows[-1] = -1  # The last day is computed in any case, and supplies the labels.
        result = compute(days[rows < 0]).transpose(..., "day")
        if (known := rows >= 0).any():
            result = result.drop_vars("duration", errors="ignore").reindex(day=days.to_numpy())
            result.values[..., known] = self._stored[name][..., rows[known]]
            if "duration" in inputs.coords:
                result["duration"] = inputs["duration"].sel(day=days).variable
        # Which horizons exist beyond tomorrow depends on the day asked for, so those are not kept.
        final = days.searchsorted(days_with_values(inputs["observed"])[-1], "right") + 1
        self._used[name], self._used[f"{name} keys"] = (
            result.values[..., :final].copy(),
            keys[:final],
        )
        return result

    def remember(self, key: str, compute: Callable[[], Floats]) -> Floats:
        """Return ``compute()``, such as a fitted model's parameters. `key` determines it."""
        name = hashlib.sha256(f"{_code()} {key}".encode()).hexdigest()[:32]
        self._used[name] = self._stored[name] if name in self._stored else compute()
        return self._used[name]

    def save(self) -> None:
        """Replace the file with what this run used. A failure costs only the next run's time."""
        if self._path and self._used:
            try:
                with atomic(self._path) as temporary:
                    np.savez(temporary, **self._used)
            except XthiefError as error:
                warn(f"The next run will be slower. {error}")


@cache
def _code() -> str:
    """What tells this installation from another version, or from an edited copy."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{digest} {np.__version__} {version('holidays')}"


def _name(inputs: xr.Dataset, settings: object) -> str:
    """A hash of the code, the settings, and all labels but the days."""
    labels = {k: v.values.tolist() for k, v in inputs.coords.items() if "day" not in v.dims}
    layout = {k: v.dims for k, v in inputs.items()}
    described = _code(), settings, sorted(labels.items(), key=str), layout, inputs.attrs
    return hashlib.sha256(repr(described).encode()).hexdigest()[:32]


def _keys(inputs: xr.Dataset, name: str) -> Any:
    """For each day, a running hash of what is known on the morning before it."""
    by_day = {
        key: np.ascontiguousarray(array.variable.transpose("day", ...).values)
        for key, array in inputs.reset_coords().items()
        if "day" in array.dims
    }
    afterwards = [by_day.pop(key) for key in _KNOWN_AFTERWARDS if key in by_day]
    running, keys = hashlib.sha256(name.encode()), []
    for at, day in enumerate(inputs["day"].values.astype("datetime64[s]")):
        running.update(day.tobytes())
        for values in by_day.values():
            running.update(values[at])
        keys.append(running.hexdigest()[:32])
        for values in afterwards:
            running.update(values[at])
    return np.array(keys)
