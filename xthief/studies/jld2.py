"""Read the forecasts of Lipiecki, Bilińska, Kourentzes and Weron from their JLD2 files.

They come from the Hugging Face data set lipiecki/thief (CC BY-ND 4.0), which users download.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
    import dask.array as da

    paths = files_of(folder, market)
    if lacking := [path.name for path in paths if not path.is_file()]:
        raise XthiefError(f"{folder} lacks {listing(lacking)}. Download them from {SOURCE}.")
    first, *others = models = [_Model.read(path) for path in paths]
    for other in others:
        first.check_agreement(other)
    longest = max(model.samples for model in models)
    errors = da.stack([model.errors(longest) for model in models])
    units = {"units": "EUR/MWh"}
    return xr.Dataset(
        {
            "forecast": (("expert", "node", "day"), np.stack([m.forecasts for m in models]), units),
            "observed": (("node", "day"), first.observations, units),
            "errors": (("expert", "node", "day", "lag"), errors, units),
        },
        {"expert": list(EXPERTS), "day": first.days, **node_coords(_TREE)},
    )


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


@dataclass(frozen=True)
class _Model:
    """One file, with its nodes from coarse to fine."""

    path: Path
    days: pd.DatetimeIndex
    forecasts: Floats
    observations: Floats
    samples: int

    @classmethod
    def read(cls, path: Path) -> "_Model":
        with _opened(path) as file:
            dates = _array(file, path, "dates", (None,))[()]
            forecasts, observations = (
                _array(file, path, name, (_TREE.size, len(dates)))[()][_COARSE_FIRST].astype(float)
                for name in ("forecasts", "observations")
            )
            errors = _array(file, path, "in_sample_errors", (_TREE.size, len(dates), None))
            model = cls(path, _days(dates, path), forecasts, observations, errors.shape[-1])
        misfit = np.abs(_TREE.violation(observations.T))
        if not (misfit <= 1e-3 * np.abs(observations).max()).all():
            raise _faulty(path, "has observations whose blocks are not the means of their hours")
        return model

    def check_agreement(self, other: "_Model") -> None:
        """Refuse two files that describe different days or prices."""
        if not self.days.equals(other.days):
            what, days = "dates", self.days.symmetric_difference(other.days)
        else:
            # The tolerance lets one file hold the prices in single precision.
            alike = np.isclose(self.observations, other.observations, rtol=1e-6, atol=1e-4)
            what, days = "observations", self.days[~alike.all(axis=0)]
        if len(days):
            raise XthiefError(
                f"{self.path.name} and {other.path.name} disagree on the {what} of "
                f"{listing(days, 3)}. Download both again from {SOURCE}."
            )

    def errors(self, samples: int) -> Any:
        """The in-sample errors as a dask array (node, day, lag), padded to `samples` lags."""
        import dask.array as da
        from dask.base import tokenize

        shape = (_TREE.size, len(self.days), samples)
        name = f"jld2-{tokenize(self.path.resolve(), self.path.stat().st_mtime_ns, shape)}"
        chunks = da.core.normalize_chunks((-1, _CHUNK_DAYS, -1), shape)
        meta = np.empty((0, 0, 0))
        return da.map_blocks(
            _read_errors, self.path.resolve(), name=name, chunks=chunks, meta=meta, dtype=float
        )


def _read_errors(path: Path, block_info: Any = None) -> Floats:
    """Read one chunk. The file is opened here, since an open file cannot be pickled."""
    block = np.full(block_info[None]["chunk-shape"], np.nan)
    with _opened(path) as file:
        stored = file["in_sample_errors"][:, slice(*block_info[None]["array-location"][1])]
    # The files are taken to run from the oldest error to the newest, and lags run backwards.
    block[..., : stored.shape[-1]] = stored[_COARSE_FIRST, :, ::-1]
    return block


def _array(file: Any, path: Path, name: str, shape: tuple[int | None, ...]) -> Any:
    """A stored array of numbers, with the given length along each axis that has one."""
    array = file.get(name)
    if getattr(array, "shape", None) is None or array.dtype.kind not in "fiu":
        raise _faulty(path, f"has no array of numbers named {show(name)}")
    fits = len(array.shape) == len(shape) and all(
        size == (wanted or size) > 0 for size, wanted in zip(array.shape, shape, strict=True)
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
