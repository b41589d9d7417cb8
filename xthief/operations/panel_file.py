"""Keep a panel in a file: `update_file` and `backtest_file`. A failed run changes nothing."""

import itertools
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, advice, choose, listing, option, show, warn
from xthief.experts.backtest import backtest
from xthief.io import (
    ReadOptions,
    check_output,
    describe,
    read_expert,
    read_panel,
    read_prices,
    read_regressors,
    regressor_files,
    save,
)
from xthief.io.files import File, Files, damaged, locked
from xthief.io.netcdf import is_netcdf
from xthief.io.regressors import Leads
from xthief.io.updating import days_with, update
from xthief.operations.changes import Change, changes, outlook, span
from xthief.operations.preparation import as_list, with_labels
from xthief.panel import on_days, pack
from xthief.progress import dask_stage, log
from xthief.solver.hierarchy import Aggregation

# Markets correct their prices within days. A file of only older ones may be misdated.
_REVISION_DAYS = 28
_READING = {*vars(ReadOptions()), "resolution", "aggregation", "cycle"}


def update_file(
    path: File,
    observed: Files = (),
    forecasts: Mapping[str, Files] | None = None,
    *,
    exogenous: Files = (),
    lead: Leads | None = None,
    replace: bool = False,
    drop_days: Iterable[Any] = (),
    drop_experts: Iterable[str] = (),
    title: str | None = None,
    units: str | None = None,
    column: str | Iterable[str] | None = None,
    aggregation: Aggregation | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Add files of prices, forecasts and regressors to a netCDF panel. This is ``xthief update``.

    The panel is created if need be. It is checked before it is written, and replaced in one step
    under a lock. What changed, and what tomorrow lacks, goes to the logger "xthief".

    Parameters
    ----------
    path
        The panel, ending in ``.nc``.
    observed, exogenous, column, aggregation, **reading
        Files of prices and of regressors, and how to read them, as in `read_prices`.
    forecasts
        The files of each expert, by its name.
    lead, replace
        As in `update`.
    drop_days, drop_experts
        What to remove first. A day may be a whole month or year, such as "2042". The old panel
        is kept as ``PANEL.bak``.
    title, units
        The market's name and the unit of its prices, for the morning page.

    Returns
    -------
    Dataset
        The panel as it now stands.
    """
    forecasts = {name: as_list(files) for name, files in (forecasts or {}).items()}
    inputs = [
        *as_list(observed),
        *itertools.chain(*forecasts.values()),
        *regressor_files(as_list(exogenous)),
    ]
    path = _check_path(path, inputs)
    if (drop_days := as_list(drop_days)) + (drop_experts := as_list(drop_experts)):
        _drop(path, drop_days, drop_experts)
    like, prices, regressors = _stored(path, reading.get("tz")), None, None
    if as_list(observed):
        prices, regressors = read_prices(
            observed, column, exogenous, aggregation=aggregation, like=like, **reading
        )
        like = update(None, prices) if like is None else like
    elif as_list(exogenous):
        regressors = read_regressors(exogenous, like=like, **reading)
    experts = {}
    for name, files in forecasts.items():
        stated = {} if like is None else {k: v.item() for k, v in like.coords.items() if not v.ndim}
        options = reading | {"tz": reading.get("tz") or stated.get("timezone")}
        options["aggregation"] = aggregation or stated.get("aggregation", "mean")
        if cycle := options.pop("cycle", None) or stated.get("cycle"):
            options["cycle"] = cycle
        experts[name] = read_expert(files, name, **options)
        like = experts[name] if like is None and "forecast" in experts[name] else like
        log.info(describe(experts[name]))

    def merged(stored: xr.Dataset | None) -> xr.Dataset:
        panel = update(stored, prices, experts, replace, exogenous=regressors, lead=lead)
        return with_labels(panel, title, units)

    return _change(path, merged, reading.get("tz"), prices)


def backtest_file(
    paths: Files,
    output: File,
    experts: Any = "ARX",
    *,
    extend: bool = False,
    column: str | Iterable[str] | None = None,
    exogenous: Files = (),
    title: str | None = None,
    units: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run `backtest` on files of prices, and save the panel. This is ``xthief backtest``.

    Parameters
    ----------
    paths, column, exogenous
        As in `read_prices`.
    output
        The panel to write. If it replaces one that holds more, that is kept as ``OUTPUT.bak``.
    experts, **options
        As in `backtest`. The options of `read_prices`, such as `tz`, are taken too.
    extend
        Add to the panel in `output` what it lacks, as ``--into`` does, under its lock.
    title, units
        The market's name and the unit of its prices, for the morning page.

    Returns
    -------
    Dataset
        The panel.
    """
    reading = {name: options.pop(name) for name in _READING & set(options)}
    inputs = [*as_list(paths), *regressor_files(as_list(exogenous))]
    check_output(output := Path(output).expanduser(), inputs)
    like = _stored(_check_path(output, inputs), reading.get("tz")) if extend else None
    prices, regressors = read_prices(paths, column, exogenous, like=like, **reading)

    def run(observed: xr.DataArray, into: xr.Dataset | None = None) -> xr.Dataset:
        panel = backtest(observed, experts, regressors, into=into, **options)
        return with_labels(panel, title, units)

    if extend:
        return _change(output, lambda x: run(prices, x or xr.Dataset()), reading.get("tz"), prices)
    # In-sample errors can be larger than memory, so they go to the file as they are made.
    panel = run(prices.chunk()) if options.get("in_sample") else run(prices, xr.Dataset())
    with locked(output), dask_stage("Writing"):
        if fault := _loss(output, panel):
            _back_up(output, fault, advice("To add to a panel instead, use {into}.", into=None))
        save(panel, output)
    days = (
        panel.indexes["day"] if panel["forecast"].chunks else days_with(panel["forecast"].notnull())
    )
    names = listing(panel.indexes["expert"], 10)
    log.info(f"Wrote {output}: {names} from {show(days[0])} to {show(days[-1])}.")
    return panel


def _check_path(path: File, inputs: Files) -> Path:
    """Refuse a path to which a panel cannot be saved and read back whole."""
    if (path := Path(path).expanduser()).suffix.lower() != ".nc":
        raise XthiefError(f"A panel is updated as a netCDF file, and {path} is not. End it in .nc.")
    check_output(path, inputs)
    return path


def _stored(path: Path, tz: Any = None) -> xr.Dataset | None:
    """The panel in a file, or None if there is no file yet. `tz` is for one without a zone."""
    if not path.exists():
        return None
    panel = read_panel(path)
    return panel if tz is None or "timezone" in panel.coords else read_panel(path, tz=tz)


def _change(
    path: Path,
    change: Callable[[xr.Dataset | None], xr.Dataset],
    tz: Any,
    prices: xr.DataArray | None,
) -> xr.Dataset:
    """Read, change and save a panel under its lock, and log what changed."""
    with locked(path):
        before = _stored(path, tz)
        after = change(before)
        old, new = None if before is None else pack(before), pack(after)
        found = list(changes(old, new))
        if old is not None and prices is not None and (fault := _misdated(found, old, prices)):
            _back_up(path, fault, " Check the dates of the new file.")
        if altered := bool(found) or old is None or _description(old) != _description(new):
            save(after, path)
    ending = f"Wrote {path}." if altered else f"Nothing is new: {path} is unchanged."
    log.info("\n".join([*map(str, found), ending, outlook(new)]))
    return after


def _description(panel: xr.Dataset) -> tuple[object, ...]:
    """What can change without new values: attributes, leads, and forecasts that were removed."""
    units = {name: (x.attrs.get("units"), int(x.count())) for name, x in panel.items()}
    return str(panel.attrs), units, str(panel["lead"].values) if "lead" in panel.coords else None


def _misdated(found: list[Change], old: xr.Dataset, prices: xr.DataArray) -> str | None:
    """The fault, if prices that end long before the stored ones overwrite some of them."""
    revised: Any = next((change.revised for change in found if change.name == "Prices"), [])
    if not len(revised) or not isinstance(revised, pd.DatetimeIndex):
        return None
    stored = days_with(old["observed"].notnull())
    if (stored > days_with(prices.notnull())[-1]).sum() <= _REVISION_DAYS:
        return None
    return f"has other prices than the new file for {span(revised)}"


def _drop(path: Path, days: list[Any], experts: list[str]) -> None:
    """Remove days and experts, also from a panel whose wrong dates make `read_panel` refuse it."""
    with locked(path):
        if not path.exists():
            raise XthiefError(f"There is no panel at {path} to remove anything from.")
        with damaged(path, "netCDF"):
            panel = xr.load_dataset(path)
        known = {str(name): name for name in panel.indexes.get("expert", ())}
        if gone := [choose("expert", name, known) for name in experts]:
            panel = panel.drop_sel(expert=gone)
            panel = panel if panel.sizes["expert"] else panel.drop_dims("expert")
        dates = [on_days(panel, day).indexes["day"] for day in days]
        panel = panel.drop_sel(day=np.unique(np.concatenate(dates))) if dates else panel
        if not panel.sizes.get("day"):
            raise XthiefError(f"{option('drop_days')} would leave nothing. Delete {path} instead.")
        what = " and ".join([*map(span, dates), *map(show, gone)])
        copy = _copy(path)
        save(panel, path)
    log.info(f"Removed {what}. The panel as it was is kept as {copy}.")


def _loss(path: Path, panel: xr.Dataset) -> str | None:
    """What the file at `path` holds that `panel` lacks, if anything."""
    if path.suffix.lower() != ".nc" or not path.exists() or not path.stat().st_size:
        return None
    try:
        old = read_panel(path, chunks={}) if is_netcdf(path) else None
    except XthiefError:
        old = None
    if old is None:
        return "cannot be read"
    with old:
        lost = {
            dim: old.indexes[dim].difference(panel.indexes.get(dim, []))
            for dim in ("day", "expert", "zone", "horizon", "product", "regressor")
            if dim in old.indexes and {"forecast", "observed"} & set(old)
        }
    what = [f"{dim}s ({listing(labels, 3)})" for dim, labels in lost.items() if len(labels)]
    return f"holds {' and '.join(what)} that would be lost" if what else None


def _copy(path: Path) -> Path:
    names = (Path(f"{path}.bak{number or ''}") for number in itertools.count())
    return Path(shutil.copy2(path, next(name for name in names if not name.exists())))


def _back_up(path: Path, fault: str, way_out: str) -> None:
    warn(f"{path} {fault}, so it is kept as {_copy(path)}.{way_out}")
