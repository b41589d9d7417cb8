"""Open and save netCDF files. An input's scaling and string widths are not passed on to an output.

`xr.open_dataset` is not safe enough for a panel that is replaced every morning. It can crash on a
file that is already open, fails in threads, and reopens a lazy file by name, which mixes chunks of
the old panel and the new. So netCDF4 opens the file, and each read checks that it is the same.
That library is not thread-safe, so every use of it is under the lock of xarray's own reads.
"""

import mmap
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK as LOCK
from xarray.core import indexing

from xthief.exceptions import XthiefError, show
from xthief.findings import Finding
from xthief.io.conventions import (
    MASK_ATTRIBUTES,
    VALID_RANGE,
    invalid,
    local_days,
    masked,
    without_utc_offset,
)
from xthief.io.files import damaged
from xthief.io.migration import migrated
from xthief.panel import FORMAT_VERSION, check_memory
from xthief.panel.clock import check_span

MAX_DIMENSION = 1_000_000
# A large file may declare so many values for each byte. Deflate fits about 1,000 bytes in one.
MAX_VALUES_PER_BYTE = 500
_MEASURED = ("forecast", "observed", "errors", "product_forecast", "exogenous", "context")
_VERSION = "xthief_format_version"
_CLASSIC = (b"CDF\x01", b"CDF\x02")
_CDF5 = b"CDF\x05"
_HDF5 = b"\x89HDF"
_CANNOT_STORE = (TypeError, ValueError, AttributeError, OverflowError)


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def is_netcdf(path: Path) -> bool:
    """Whether a file is netCDF by its name or its first bytes."""
    if path.suffix.lower() in (".nc", ".nc4", ".cdf"):
        return True
    return path.is_file() and _signature(path) in (*_CLASSIC, _CDF5, _HDF5)


def _identity(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class _File:
    """A netCDF file as it was when it was first opened."""

    path: Path
    identity: tuple[int, int, int]
    classic: bool

    def open(self) -> tuple[Any, mmap.mmap]:
        """A netCDF4 dataset, and the memory that it reads. The caller holds the lock."""
        import netCDF4

        self.check()
        with self.path.open("rb") as stream:
            memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        if self.classic:
            return netCDF4.Dataset(self.path, keepweakref=True), memory
        # Two handles on one HDF5 path share state and can crash. A memory map has no path.
        return netCDF4.Dataset("memory", memory=memory, keepweakref=True), memory

    def check(self) -> None:
        """Refuse a file that has been replaced or changed."""
        if not self.path.exists() or _identity(self.path) != self.identity:
            raise XthiefError(f"{self.path} has changed since it was opened. Read it again.")


# Lazy reads share a handle, or each would decompress the file's chunks again. With `keepweakref`,
# a dataset closes as it leaves the cache, and so under the lock.
_kept_open = lru_cache(maxsize=8)(_File.open)


def _close_all() -> None:
    with LOCK:
        _kept_open.cache_clear()


class _LazyVariable(BackendArray):
    """A numeric variable of a file, read piece by piece."""

    def __init__(self, file: _File, name: str, stored: xr.Variable, dtype: np.dtype[Any]) -> None:
        self.file, self.name, self.attrs = file, name, dict(stored.attrs)
        self.shape, self.dtype = stored.shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[Any]:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        with LOCK:
            self.file.check()
            variable = _kept_open(self.file)[0][self.name]
            variable.set_auto_maskandscale(False)
            stored = np.asarray(variable[key])
            self.file.check()
            if hasattr(mmap, "MADV_DONTNEED"):  # What was read would count as the process's memory.
                _kept_open(self.file)[1].madvise(mmap.MADV_DONTNEED)
        return masked(stored, self.attrs, self.dtype)


def open_netcdf(
    path: Path,
    chunks: Any = None,
    zone: tzinfo | None = None,
    *,
    findings: list[Finding],
    any_dates: bool = False,
) -> xr.Dataset:
    """Load a file, or open it lazily if `chunks` is given, in the current format.

    `zone` is for days that are in UTC. Days that are years apart are refused, unless `any_dates`.
    """
    if _signature(path) == _CDF5:
        raise XthiefError(
            f"{path} is in the CDF-5 format, where missing bytes would be read as zeros. "
            "Convert it with: nccopy -k nc4 IN.nc OUT.nc"
        )
    lazy = chunks is not None
    with damaged(path, "netCDF"):
        file = _File(path.resolve(), _identity(path), _signature(path) in _CLASSIC)
        if file.classic:
            # The netCDF library pads a classic file that was cut short; scipy's reader notices.
            xr.open_dataset(path, engine="scipy", decode_cf=False).close()
        with LOCK, file.open()[0] as opened:
            _check_size(opened, path, lazy=lazy)
            store = NetCDF4DataStore(opened, lock=False)
            attrs = dict(store.get_attrs())
            variables = {
                name: _variable(file, name, stored, lazy=lazy, own=_VERSION in attrs)
                for name, stored in store.get_variables().items()
            }
            context = _context(opened.groups.get("context"), path)
        had_offset = "day" in variables and without_utc_offset(variables["day"])
        data = xr.decode_cf(xr.Dataset(variables, attrs=attrs), decode_timedelta=False)
        for attrs in (data.attrs, *(variable.attrs for variable in data.variables.values())):
            check_version(attrs, str(path))
        data = data.assign_coords({name: _label(coord) for name, coord in data.coords.items()})
        data = local_days(data, str(path), zone, had_offset=had_offset)
        if isinstance(days := data.indexes.get("day"), pd.DatetimeIndex) and not any_dates:
            findings += check_span(days, str(path))
        data = in_chunks(data if lazy else data.load(), chunks, repr(file))
    if context is not None:
        data.encoding["context"] = context
    data = migrated(data)
    data.set_close(_close_all if lazy else None)
    return data


def _context(group: Any, path: Path) -> xr.DataArray | None:
    """A panel's context, from the group of the file that holds it. The caller holds the lock."""
    if group is None or "context" not in group.variables:
        return None
    _check_size(group, path, lazy=False)
    stored = NetCDF4DataStore(group, lock=False).get_variables()
    variables = {name: variable.load() for name, variable in stored.items()}
    return xr.decode_cf(xr.Dataset(variables))["context"].drop_encoding()


def _check_size(file: Any, path: Path, *, lazy: bool) -> None:
    """Refuse by what the header declares, before any value is read."""
    for name, dimension in file.dimensions.items():
        if len(dimension) > MAX_DIMENSION:
            raise XthiefError(
                f"{path} declares {len(dimension):,} labels along {show(name)}, and the limit is "
                f"{MAX_DIMENSION:,}. Export it again, or split it."
            )
    values = sum(np.prod(variable.shape, dtype=float) for variable in file.variables.values())
    if values > max(12.5e6, MAX_VALUES_PER_BYTE * path.stat().st_size):
        raise XthiefError(
            f"{path} declares {values:,.0f} values, which its {path.stat().st_size:,} bytes cannot "
            "hold. They were never written: export it again."
        )
    if not lazy:
        check_memory(values, str(path), 'Read it in pieces, with chunks={"day": 32}.')


def _variable(file: _File, name: str, stored: xr.Variable, *, lazy: bool, own: bool) -> xr.Variable:
    """A variable of an open file, with NaN for its missing values, but not yet unpacked."""
    if stored.dtype.kind not in "fiu":
        return stored.load()
    if own:  # Release 0.1 passed on the valid range of an input, which says nothing of its output.
        stored.attrs = {key: value for key, value in stored.attrs.items() if key not in VALID_RANGE}
    attrs, dtype = stored.attrs, stored.dtype.newbyteorder("=")
    # Integers become floats where they can have gaps. Labels and counts stay as they are.
    marked = {*MASK_ATTRIBUTES, "scale_factor", "add_offset"} & set(attrs)
    gaps = dtype.kind == "f" or name in _MEASURED or (stored.ndim > 1 and marked)
    if dtype.kind != "f" and (gaps or "_Unsigned" in attrs or invalid(stored.values, attrs).any()):
        dtype = np.dtype(float)
    kept = {key: value for key, value in attrs.items() if key not in MASK_ATTRIBUTES}
    if lazy and gaps and stored.ndim > 1:
        pieces = indexing.LazilyIndexedArray(_LazyVariable(file, name, stored, dtype))
        return xr.Variable(stored.dims, pieces, kept)
    return xr.Variable(stored.dims, masked(stored.values, attrs, dtype), kept)


def in_chunks(data: xr.Dataset, chunks: Any, token: str | None = None) -> xr.Dataset:
    """Drop the encoding, and chunk the data variables. Coordinates stay in memory."""
    if chunks is not None:
        if isinstance(chunks, Mapping):
            chunks = {dim: size for dim, size in chunks.items() if dim in data.dims}
        data = data.chunk(chunks, token=token and f"{token} {chunks}").assign_coords(data.coords)
    return data.drop_encoding()


def _label(coord: xr.DataArray) -> xr.Variable:
    """Load a coordinate. Names stored as fixed-width bytes become text."""
    values = coord.values
    if values.dtype.kind == "S":
        values = np.char.rstrip(np.char.decode(values, "utf-8"))
    return xr.Variable(coord.dims, values, coord.attrs)


def check_version(attrs: Mapping[Any, Any], name: str) -> None:
    """Refuse a file or a fit whose attributes say that a later release wrote it."""
    version = attrs.get(_VERSION, FORMAT_VERSION)
    if not pd.to_numeric(str(version), errors="coerce") <= FORMAT_VERSION:
        raise XthiefError(
            f"{name} has xthief format version {show(version)}, but this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade xthief."
        )


def _storable(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    """Attributes as numbers and text, which is all that a file can hold."""

    def plain(value: Any) -> Any:
        if value is None or isinstance(value, bool | np.bool_):
            return str(value).lower()
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value.item()
        parts = value if isinstance(value, list | tuple | np.ndarray) else [value]
        numeric = all(isinstance(part, int | float | np.number) for part in parts)
        return value if numeric or all(isinstance(part, str) for part in parts) else str(value)

    # The valid range of an earlier file would hide values in this one.
    return {str(name): plain(value) for name, value in attrs.items() if name not in VALID_RANGE}


def save_netcdf(data: xr.Dataset, path: Path) -> None:
    """Write a dataset with its format version, and with no encoding from an earlier file."""
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    context = data.encoding.get("context")
    if context is not None:
        context = context.reset_index([dim for dim in stacked if dim in context.dims]).compute()
    data = data.reset_index(stacked).drop_encoding()
    if isinstance(days := data.indexes.get("day"), pd.PeriodIndex):
        data = data.assign_coords(day=days.to_timestamp())
    if (zone := getattr(data.indexes.get("day"), "tz", None)) is not None:
        data = data.assign_coords(day=data.indexes["day"].tz_localize(None), timezone=str(zone))
    data.attrs = _storable({**data.attrs, _VERSION: FORMAT_VERSION})
    for variable in data.variables.values():
        variable.attrs = _storable(variable.attrs)
        # Loading may read a netCDF file, so it cannot wait until the lock is held.
        if variable.chunks is None or variable.dtype.kind not in "fiub":
            variable.load()
    try:
        with _writing(path, "w") as file:
            data.dump_to_store(NetCDF4DataStore(file, lock=False), writer=_EagerWriter())
            if context is not None:
                group = NetCDF4DataStore(file.createGroup("context"), lock=False)
                context.to_dataset(name="context").dump_to_store(group)
    except _CANNOT_STORE as error:
        fault = _unstorable(data, path) or f"netCDF cannot store this data: {error}."
        raise XthiefError(fault) from error
    if lazy := {str(name): v.data for name, v in data.variables.items() if v.chunks is not None}:
        import dask.array

        targets: Any = [_Target(path, name) for name in lazy]
        dask.array.store(list(lazy.values()), targets, lock=True)


class _EagerWriter:
    """A writer for `dump_to_store` that leaves dask arrays to `dask.array.store`."""

    def add(self, source: Any, target: Any) -> None:
        if not hasattr(source, "dask"):
            target[...] = source


@contextmanager
def _writing(path: Path, mode: Literal["w", "r+"]) -> Iterator[Any]:
    import netCDF4

    try:
        with LOCK, netCDF4.Dataset(path, mode) as file:
            yield file
    except RuntimeError as error:
        # This is how the netCDF library reports a full disk.
        if not str(error).startswith("NetCDF"):
            raise
        raise (ValueError if "Name" in str(error) else OSError)(str(error)) from error


@dataclass(frozen=True)
class _Target:
    """A variable of a file, to which dask writes one chunk at a time."""

    path: Path
    name: str

    def __setitem__(self, key: Any, values: NDArray[Any]) -> None:
        with _writing(self.path, "r+") as file:
            file.set_auto_maskandscale(False)
            file[self.name][key or ...] = values


def _unstorable(data: xr.Dataset, path: Path) -> str | None:
    """The message for the first attribute that cannot be stored, found by trying each alone."""
    owners = {show(name): variable.attrs for name, variable in data.variables.items()}
    for owner, attrs in {"the dataset": data.attrs, **owners}.items():
        for name, value in attrs.items():
            try:
                with _writing(path, "w") as file:
                    NetCDF4DataStore(file, lock=False).set_attribute(name, value)
            except _CANNOT_STORE:
                return (
                    f"netCDF cannot store the attribute {name!r} of {owner}: {value!r:.60}. "
                    "Give it a plain name and a number or text, or remove it."
                )
    return None
