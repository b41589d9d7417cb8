"""Keep a panel in a file, which is replaced in one step: `update_file` and `backtest_file`."""

import itertools
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, listing, show
from xthief.experts.backtest import backtested, extended, merged_prices, options_for
from xthief.experts.plan import Options
from xthief.experts.stale import without_outdated
from xthief.findings import Finding, report
from xthief.io import check_output, load_panel, regressor_files, save
from xthief.io.files import File, Files, locked
from xthief.io.netcdf import is_netcdf, open_netcdf
from xthief.io.updating import updatable, updated
from xthief.operations.days import last_price
from xthief.panel import Panel
from xthief.panel.calendar import days_with, select_days
from xthief.panel.merging import Leads, Merged, differs, on_axes_of
from xthief.progress import dask_stage, log
from xthief.solver.hierarchy import Aggregation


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
    files = {name: as_list(own) for name, own in (forecasts or {}).items()}
    inputs = [*as_list(observed), *itertools.chain(*files.values())]
    path = _checked_path(path, inputs + regressor_files(as_list(exogenous)))
    drop_days, drop_experts = as_list(drop_days), as_list(drop_experts)
    findings: list[Finding] = []
    with locked(path):
        stored: xr.Dataset | None
        if drop_days or drop_experts:
            whole, stored, removed = _without(path, drop_days, drop_experts)
        else:
            whole, stored, removed = None, _stored(path, reading.get("tz"), findings), ""
        merged = updated(
            None if stored is None else updatable(stored),
            as_list(observed) or None,
            files,
            as_list(exogenous) or None,
            overwrite=replace,
            lead=lead,
            column=column,
            aggregation=aggregation,
            **reading,
        )
        earlier = merged.before if whole is None else updatable(whole)
        panel, found = without_outdated(earlier, merged.panel)
        if removed:
            log.info(f"Removed {removed}.")
        if removed or any(finding.kind == "outdated" for finding in found):
            log.info(f"The panel as it was is kept as {_copy(path)}.")
        before = None if stored is None else merged.before
        data = _save_changes(path, before, with_labels(panel, title, units), force=bool(removed))
    report(findings + merged.findings + found)
    return data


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
    inputs = [*as_list(paths), *regressor_files(as_list(exogenous))]
    check_output(output := Path(output).expanduser(), inputs)
    days, levels, lead = (options.pop(name, None) for name in ("days", "levels", "lead"))
    fitting = {x.name: options.pop(x.name) for x in fields(Options) if x.name in options}
    findings: list[Finding] = []
    with locked(_checked_path(output, inputs)) if extend else nullcontext():
        stored = _stored(output, options.get("tz"), findings) if extend else None
        merged = merged_prices(stored, paths, exogenous or None, lead, column=column, **options)
        before = None if stored is None else merged.before
        chosen = options_for(before, experts, merged.panel, **fitting)
        if chosen.in_sample and not extend:
            # In-sample errors can be larger than memory, so they go to the file as they are made.
            lazy = Merged(merged.before, merged.panel.map(xr.DataArray.chunk), merged.findings)
            panel, found = backtested(lazy, chosen, days, levels)
        else:
            panel, found = extended(merged, chosen, days, levels, is_new=stored is None)
        panel = with_labels(panel, title, units)
        if extend:
            data = _save_changes(output, before, panel)
        else:
            data = _save_anew(output, panel, findings)
    report(findings + found)
    return data


def as_list(names: Any) -> list[Any]:
    """One name, several or None, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str | PathLike) else list(names)


def with_labels(panel: Panel, title: str | None, units: str | None) -> Panel:
    """A panel that states its market's name and the unit of its prices, where they are given."""
    panel = panel.with_attrs(title=title) if title else panel
    return panel.with_layout(units=units) if units else panel


def _checked_path(path: File, inputs: Files) -> Path:
    """Refuse a path to which a panel cannot be saved and read back whole."""
    if (path := Path(path).expanduser()).suffix.lower() != ".nc":
        raise XthiefError(f"A panel is updated as a netCDF file, and {path} is not. End it in .nc.")
    check_output(path, inputs)
    return path


def _stored(path: Path, tz: Any, findings: list[Finding]) -> xr.Dataset | None:
    """The panel in a file, or None if there is no file yet. `tz` is for one without a zone."""
    if not path.exists():
        return None
    panel = load_panel(path, findings=findings)
    if tz is None or "timezone" in panel.coords:
        return panel
    return load_panel(path, findings=findings, tz=tz)


def _without(path: Path, days: list[Any], experts: list[str]) -> tuple[xr.Dataset, xr.Dataset, str]:
    """The stored panel, the same less some days and experts, and their names.

    It also opens a panel whose wrong dates make `read_panel` refuse it.
    """
    if not path.exists():
        raise XthiefError(f"There is no panel at {path} to remove anything from.")
    whole = panel = open_netcdf(path, findings=[], any_dates=True)
    known = {str(name): name for name in panel.indexes.get("expert", ())}
    if gone := [choose("expert", name, known) for name in experts]:
        panel = panel.drop_sel(expert=gone)
        panel = panel if panel.sizes["expert"] else panel.drop_dims("expert")
    dates = [select_days(panel.indexes["day"], day) for day in days]
    panel = panel.drop_sel(day=np.unique(np.concatenate(dates))) if dates else panel
    if not panel.sizes.get("day"):
        raise XthiefError(f"drop_days= would leave nothing. Delete {path} instead.")
    return whole, panel, " and ".join([*map(_span, dates), *map(show, gone)])


def _save_changes(
    path: Path, before: Panel | None, panel: Panel, *, force: bool = False
) -> xr.Dataset:
    """Save a panel unless it is the same as before, and log what changed."""
    changes, data = list(_changes(before, panel)), panel.to_dataset()
    if force or changes or before is None or _description(before) != _description(panel):
        save(data, path)
        ending = f"Wrote {path}."
    else:
        ending = f"Nothing is new: {path} is unchanged."
    log.info("\n".join([*map(str, changes), ending, _outlook(panel)]))
    return data


def _description(panel: Panel) -> tuple[object, ...]:
    """What can change without new values: attributes, leads, and forecasts that were removed."""
    leads = str(panel.regressors["lead"].values)
    attrs = {name: str(value) for name, value in panel.attrs.items()}
    return attrs, panel.units, leads, int(panel.forecast.count())


def _save_anew(path: Path, panel: Panel, findings: list[Finding]) -> xr.Dataset:
    """Save a panel in the place of any other, which is kept if it holds more."""
    data = panel.to_dataset()
    with locked(path), dask_stage("Writing"):
        if fault := _loss(path, data):
            detail = (
                f"{path} {fault}, so it is kept as {_copy(path)}. To add to a panel instead, use "
                "xthief backtest --into."
            )
            findings.append(Finding("backup", detail, str(path)))
        save(data, path)
    days = panel.forecast_days if panel.lazy else days_with(panel.forecast.notnull())
    log.info(
        f"Wrote {path}: {listing(panel.experts, 10)} from {show(days[0])} to {show(days[-1])}."
    )
    return data


def _loss(path: Path, panel: xr.Dataset) -> str | None:
    """What the file at `path` holds that `panel` lacks, if anything."""
    if path.suffix.lower() != ".nc" or not path.exists() or not path.stat().st_size:
        return None
    try:
        old = load_panel(path, findings=[], chunks={}) if is_netcdf(path) else None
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


@dataclass(frozen=True)
class _Change:
    """The days on which the prices, an expert or a regressor got new or other values."""

    name: str
    added: pd.Index
    revised: pd.Index

    def __str__(self) -> str:
        done = {"added": self.added, "revised": self.revised}
        said = [f"{verb} {_span(days)}" for verb, days in done.items() if len(days)]
        return f"{self.name}: {'; '.join(said)}."


def _span(days: pd.Index) -> str:
    """Name one or two days, or count more."""
    if len(days) <= 2:
        return " and ".join(map(show, days))
    return f"{len(days):,} days from {show(days[0])} to {show(days[-1])}"


def _changes(before: Panel | None, after: Panel) -> Iterator[_Change]:
    earlier = {} if before is None else _by_source(on_axes_of(before, after))
    for name, new in _by_source(after).items():
        old = earlier.get(name, np.nan * new)
        added, revised = new.notnull() & old.isnull(), differs(new, old) & old.notnull()
        if added.any() or revised.any():
            yield _Change(name, days_with(added), days_with(revised))


def _by_source(panel: Panel) -> dict[str, xr.DataArray]:
    """The periods of the prices and of each regressor, and all values of each expert."""
    periods, sources = {"node": panel.tree.finest}, {}
    if panel.observed is not None:
        sources["Prices"] = panel.observed[periods]
    for name in panel.regressors.indexes["regressor"]:
        sources[f"Regressor {show(name)}"] = panel.regressors[periods].sel(regressor=name)
    given = _forecasts_and_quotes(panel)
    return sources | {show(name): given.sel(expert=name) for name in panel.experts}


def _forecasts_and_quotes(panel: Panel) -> xr.DataArray:
    quotes = panel.quotes.drop_vars("product").rename(product="node")
    return xr.concat([panel.forecast, quotes], "node") if quotes.size else panel.forecast


def _outlook(panel: Panel) -> str:
    """Which experts lack the day after the last price, or a part of it."""
    if panel.observed is None or not panel.observed.count():
        return "There are no prices yet."
    if not isinstance(panel.days, pd.DatetimeIndex):
        return ""
    today = last_price(panel)
    tomorrow = panel.clock.shift(today, 1)
    if not panel.experts:
        return f"There is no forecast for {show(tomorrow)} yet."
    panel = panel.reindex(day=panel.days.union([tomorrow]))
    known = _forecasts_and_quotes(panel).isel(horizon=0).notnull()
    usual = known.sel(day=slice(today)).tail(day=7).sum("day") > 3
    now = known.sel(day=tomorrow)
    exists = panel.duration.sel(day=tomorrow).variable > 0
    exists = exists.pad(node=(0, panel.quotes.sizes["product"]), constant_values=True)
    has, lacks = now.any(["series", "node"]), (usual & exists & ~now).any(["series", "node"])
    missing = [
        f"{show(name)} (incomplete)" if has[at] else show(name)
        for at, name in enumerate(panel.experts)
        if lacks[at] or not has[at]
    ]
    if missing:
        return f"Missing for {show(tomorrow)}: {', '.join(missing)}."
    return f"Every expert has a forecast for {show(tomorrow)}."
