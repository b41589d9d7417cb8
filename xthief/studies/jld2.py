"""Read the forecasts of Lipiecki, Bilińska, Kourentzes and Weron from their JLD2 files.

They come from the Hugging Face data set lipiecki/thief (CC BY-ND 4.0), which users download.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing, require, show
from xthief.panel.packing import node_coords
from xthief.solver.hierarchy import Hierarchy

EXPERTS = ("ARX", "NARX", "XGB", "MITRA")
SOURCE = "https://huggingface.co/datasets/lipiecki/thief"

_TREE = Hierarchy.of(24)
# The files run from the hours up to the baseload, and xthief from the baseload down.
_COARSE_FIRST = np.argsort(np.lexsort((_TREE.position, _TREE.level)))
_CHUNK_DAYS = 16


def files_of(folder: Path, market: str) -> list[Path]:
    """Where the four files of a market should be."""
    return [folder / f"{expert.lower()}-{market}.jld2" for expert in EXPERTS]


def read_market(folder: Path, market: str) -> xr.Dataset:
    """Open a market's four files as a packed panel. The in-sample errors stay on disk."""
    paths = files_of(folder, market)
    if lacking := [path.name for path in paths if not path.is_file()]:
        raise XthiefError(f"{folder} lacks {listing(lacking)}. Download them from {SOURCE}.")
    models = [_read_model(path) for path in paths]
    for other in models[1:]:
        _check_agreement(models[0], other)
    # A model with a shorter sample is padded with NaN.
    panel = xr.concat(
        models, "expert", ["forecast", "errors"], compat="override", coords="minimal", join="outer"
    )
    panel = panel.drop_vars("lag").drop_attrs(deep=False).chunk(lag=-1)
    return panel.assign_coords({"expert": list(EXPERTS), **node_coords(_TREE)})


def import_h5py() -> ModuleType:
    """Import h5py after netCDF4, whose version 1.7.2 breaks if h5py's HDF5 is loaded first."""
    import netCDF4  # noqa: F401

    return require("h5py", "replicate", "Reading .jld2 files")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = import_h5py()
    try:
        with h5py.File(path, "r") as file:
            yield file
    except XthiefError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _faulty(path, f"is not a whole JLD2 file ({error})") from error


def _faulty(path: Path, fault: str) -> XthiefError:
    return XthiefError(f"{path} {fault}. Download it again from {SOURCE}.")


def _read_model(path: Path) -> xr.Dataset:
    """One file, with its nodes from coarse to fine."""
    import dask.array as da

    with _opened(path) as file:
        days = _days(_array(file, path, "dates", (None,))[()], path)
        forecasts, observations = (
            _array(file, path, name, (_TREE.size, len(days)))[()][_COARSE_FIRST].astype(float)
            for name in ("forecasts", "observations")
        )
        shape = _array(file, path, "in_sample_errors", (_TREE.size, len(days), None)).shape
    misfit = np.abs(_TREE.violation(observations.T))
    if not (misfit <= 1e-3 * np.abs(observations).max()).all():
        raise _faulty(path, "has observations whose blocks are not the means of their hours")
    name = f"jld2-{uuid.uuid4().hex}"
    chunks, meta = da.core.normalize_chunks((-1, _CHUNK_DAYS, -1), shape), np.empty((0, 0, 0))
    errors = da.map_blocks(_read_errors, path.resolve(), name=name, chunks=chunks, meta=meta)
    units = {"units": "EUR/MWh"}
    variables = {
        "forecast": (("node", "day"), forecasts, units),
        "observed": (("node", "day"), observations, units),
        "errors": (("node", "day", "lag"), errors, units),
    }
    return xr.Dataset(variables, {"day": days, "lag": range(shape[-1])}, {"file": path.name})


def _check_agreement(first: xr.Dataset, other: xr.Dataset) -> None:
    """Refuse two files that describe different days or prices."""
    what, days = "dates", first.indexes["day"].symmetric_difference(other.indexes["day"])
    if days.empty:
        # The tolerance lets one file hold the prices in single precision.
        alike = np.isclose(first["observed"], other["observed"], rtol=1e-6, atol=1e-4)
        what, days = "observations", first.indexes["day"][~alike.all(axis=0)]
    if len(days):
        raise XthiefError(
            f"{first.attrs['file']} and {other.attrs['file']} disagree on the {what} of "
            f"{listing(days, 3)}. Download both again from {SOURCE}."
        )


def _read_errors(path: Path, block_info: Any = None) -> Floats:
    """Read one chunk. The file is opened here, since an open file cannot be pickled."""
    with _opened(path) as file:
        stored = file["in_sample_errors"][:, slice(*block_info[None]["array-location"][1])]
    # The files are taken to run from the oldest error to the newest, and lags run backwards.
    return stored[_COARSE_FIRST, :, ::-1].astype(float, copy=False)


def _array(file: Any, path: Path, name: str, shape: tuple[int | None, ...]) -> Any:
    """A stored array of numbers, with the given length along each axis that has one."""
    array = file.get(name)
    if getattr(array, "shape", None) is None or array.dtype.kind not in "fiu":
        raise _faulty(path, f"has no array of numbers named {show(name)}")
    fits = len(array.shape) == len(shape) and all(
        size > 0 and wanted in (size, None) for size, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        expected = ", ".join(str(size or "any") for size in shape)
        raise _faulty(path, f"has {name} of shape {array.shape}, not ({expected})")
    return array


def _days(numbers: Floats, path: Path) -> pd.DatetimeIndex:
    digits = pd.Index([f"{number:.10g}" for number in numbers.tolist()])
    days = pd.to_datetime(digits.where(digits.str.len() == 8), format="%Y%m%d", errors="coerce")
    if days.hasnans:
        raise _faulty(path, f"has the date {digits[days.isna()][0]}, which is not YYYYMMDD")
    if (backwards := days[1:] <= days[:-1]).any():
        raise _faulty(path, f"has the date {show(days[1:][backwards][0])} twice or out of order")
    return days
