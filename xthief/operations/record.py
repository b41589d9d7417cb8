"""`published.nc`: what was published for each day, and when."""

import json
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, show
from xthief.io import load_panel
from xthief.operations.morning import Morning
from xthief.panel import Panel
from xthief.panel.axes import along_zone, on_series
from xthief.panel.groups import ALL
from xthief.panel.layout import SeriesLabels
from xthief.solver.hierarchy import Hierarchy

_FORECASTS = ["combined", "quantiles"]
_STAMPS = ["published_at", "revision", "findings", "late"]
# Another machine or version of a library may round differently.
_SAME = 1e-8


@dataclass(frozen=True, eq=False)
class Record:
    """Published forecasts. A morning's h-th day has its values at horizon h."""

    panel: Panel
    """The labels and the clock."""
    arrays: xr.Dataset
    """`combined` and `quantiles` (series, horizon, [quantile,] node, day), and for each horizon and
    day `published_at` in UTC, the `revision`, the number of `findings`, and whether it was `late`.
    """

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """The record in a file, or None before the first day."""
        if not path.exists():
            return None
        stored = load_panel(path, findings=[])
        if not {*_FORECASTS, *_STAMPS} <= set(stored):
            raise XthiefError(f"{path} is no record of published forecasts. Use another folder.")
        panel = Panel.of(stored["combined"], members=())
        bands = Panel.of(stored["quantiles"], members=("quantile",))
        arrays = xr.Dataset({"combined": panel.forecast, "quantiles": bands.forecast})
        for name in _STAMPS:
            arrays[name] = stored[name].variable.set_dims(
                {"horizon": len(panel.horizons), "day": len(panel.days)}
            )
        for name in _FORECASTS:
            arrays[name].attrs = stored[name].attrs
        return cls(panel, arrays.assign_attrs(stored.attrs))

    @classmethod
    def of(cls, morning: Morning) -> Self:
        """The record of one morning."""
        arrays = morning.arrays[_FORECASTS].assign_attrs(morning.forecast.attrs)
        if lone := morning.panel.attrs.get("lone_labels"):
            arrays.attrs["lone_labels"] = lone
        now = pd.Timestamp.now("UTC").tz_localize(None).floor("s").as_unit("ns")
        stamps = (now.to_datetime64(), 0.0, float(len(morning.table)), float(morning.late))
        for name, value in zip(_STAMPS, stamps, strict=True):
            arrays[name] = "day", np.full(arrays.sizes["day"], value)
        for name in _FORECASTS:
            arrays[name].attrs = morning.forecast[name].attrs
        days = arrays.indexes["day"]
        arrays = arrays.where(_cells_of(morning, pd.Index(morning.ahead(days)), days))
        return cls(morning.panel.select(days=days), arrays.transpose("series", "horizon", ...))

    def to_dataset(self) -> xr.Dataset:
        """The record as it is stored."""
        data = self.panel.with_layout(packed=False).wrap(self.arrays)
        order = ("horizon", "quantile", ...)
        return data.transpose(*order, missing_dims="ignore").assign_attrs(self.arrays.attrs)

    def of_series(self, series: SeriesLabels) -> xr.Dataset:
        """The arrays of these series, with NaN for those that were never published."""
        rows = self.panel.series.rows_for(series)
        chosen = self.arrays.isel(series=rows)
        known = xr.Variable("series", rows >= 0)
        return chosen.assign({name: chosen[name].where(known) for name in _FORECASTS})

    def keyed_like(self, series: SeriesLabels) -> "Record":
        """The record with the keys that had one label in its table, and now tell series apart."""
        lone, own = json.loads(self.arrays.attrs.get("lone_labels", "[]")), self.panel.series
        is_flat = list(series.sizes) == ["series"] or (len(series.sizes) == 1 and not own.sizes)
        if not (lone and is_flat and len(own.sizes) < 2) or series.coords.keys() <= {*own.coords}:
            return self
        new = pd.DataFrame({key: x.values for key, x in series.coords.items()})
        old = pd.DataFrame({key: x.values for key, x in own.coords.items()}, range(len(own)))
        keys, is_total = [key for key in new if key != "series"], (old == ALL).any(axis=1)
        for key in new[keys].columns.difference(old.columns):
            if (labels := new[key][new[key].astype(str).isin(lone)]).nunique() != 1:
                return self
            old[key] = [ALL if total else labels.iloc[0] for total in is_total]
        if "series" in new:
            names = old[keys].merge(new, how="left")["series"]
            old["series"] = names.fillna(old[keys].astype(str).agg("/".join, axis=1))
        coords = {key: xr.Variable(list(series.sizes), old[key].tolist()) for key in new}
        own = replace(own, sizes=dict.fromkeys(series.sizes, len(own)), coords=coords)
        return Record(self.panel.with_layout(series=own), self.arrays)

    def fitted_to(self, other: Panel) -> "Record":
        """The record on the axes of another panel, as far as its market may have changed.

        It gets a dimension or a key if a second label was added. At another resolution, a block
        keeps its numbers, an hour's mean holds for its quarters, and other blocks are NaN.
        """
        panel, arrays = self.keyed_like(other.series).panel, self.arrays
        if other.series.sizes:
            panel = along_zone(panel)
        trees = sorted([panel.tree, other.tree], key=lambda tree: tree.length)
        if panel.cycle == other.cycle == "day" and _is_refinement(*trees):
            rows = _same_nodes(panel.tree, other.tree)
            known = xr.Variable("node", rows >= 0)
            arrays = arrays.isel(node=rows)
            arrays = arrays.assign({name: arrays[name].where(known) for name in _FORECASTS})
            duration = other.select(series=slice(0)).reindex(day=panel.days).duration
            panel = panel.map(lambda x: x.isel(node=rows, missing_dims="ignore"))
            panel = replace(panel, tree=other.tree, duration=duration)
        return Record(panel, arrays)

    def stamp(self, day: pd.Timestamp) -> tuple[pd.Timestamp, int]:
        """When a morning's numbers were published, and how often they were revised."""
        entry = self.arrays[_STAMPS].sel(day=day, horizon=1)
        return pd.Timestamp(entry["published_at"].values[()], tz="UTC"), int(entry["revision"])

    def times(self) -> pd.Series:
        """When each morning was published, by its day."""
        return self.arrays["published_at"].sel(horizon=1).to_series().dropna().dt.tz_localize("UTC")

    def published(self) -> pd.DataFrame:
        """Whether each day (row) has a day-ahead forecast of each series that has labels."""
        if not self.panel.series.sizes:
            return pd.DataFrame(index=self.panel.days)
        known = self.arrays["combined"].sel(horizon=1).notnull().any("node").values.T
        labels = pd.Index(
            [self.panel.series[at] for at in range(known.shape[1])], tupleize_cols=False
        )
        return pd.DataFrame(known, self.panel.days, labels)[known.any(axis=1)]

    def with_morning(self, morning: Morning, path: Path, overwrite: bool) -> tuple["Record", bool]:
        """The record with a morning's entry, and whether that changes it.

        Other numbers than those published that morning are a revision, which needs `overwrite` once
        the day's prices are known. Further numbers, as of a zone whose feed was late, are none.
        """
        stored, entry = self, Record.of(morning)
        if entry.panel.tree.length < stored.panel.tree.length:
            entry = entry.fitted_to(stored.panel)
        stored = stored.fitted_to(entry.panel)
        _check_same_market(stored.panel, entry.panel, path)
        series = stored.panel.series.union(entry.panel.series)
        old, new = xr.align(stored.of_series(series), entry.of_series(series), join="outer")
        this_morning = _cells_of(morning, old.indexes["horizon"], old.indexes["day"])
        earlier, changed = old.where(this_morning), True
        if earlier["revision"].notnull().any():
            revised = not all(_keeps(earlier[name], new[name]) for name in _FORECASTS)
            if revised and not overwrite and (morning.late or (earlier["late"] > 0).any()):
                lost = any((earlier[x].notnull() & new[x].isnull()).any() for x in _FORECASTS)
                among = ", among them zones, days or quantiles that this run lacks" if lost else ""
                when, _ = self.stamp(morning.day)
                raise XthiefError(
                    f"{show(morning.day)} was published at {when:%Y-%m-%d %H:%M} UTC with other "
                    f"numbers{among}. Its prices are known, so {path} is unchanged. To publish "
                    "these in their place, pass replace=True."
                )
            origin, before = (x.arrays.attrs.get("origin", "") for x in (entry, self))
            if revised and not overwrite and origin and origin < before:
                ends, knew = (
                    morning.panel.clock.period_name(pd.Timestamp(x)) for x in (origin, before)
                )
                raise XthiefError(
                    f"The data ends with {ends}, but the last forecast in {path} knew {knew}. "
                    "Check the export. To publish this one in its place, pass replace=True."
                )
            changed = revised or any(earlier[x].count() < new[x].count() for x in _FORECASTS)
            new["revision"] = new["revision"] + earlier["revision"].max() + revised
            if revised and _has_begun_between(morning, self, entry):
                new["late"] = new["late"].clip(min=1)
        merged = old.where(~this_morning, new) if changed else old
        merged.attrs = dict(entry.arrays.attrs)
        if "title" in self.arrays.attrs:
            merged.attrs.setdefault("title", self.arrays.attrs["title"])
        for name in _FORECASTS:
            merged[name].attrs = self.arrays[name].attrs | entry.arrays[name].attrs
        panel = on_series(entry.panel, series)
        duration = stored.panel.duration.combine_first(panel.duration)
        panel = replace(panel, duration=duration, layout=panel.layout.union(stored.panel.layout))
        return Record(panel, merged), changed

    def as_published(self, morning: Morning) -> Morning:
        """A morning with the digits of the record, so that a rerun writes the very same files."""
        arrays, days = morning.arrays.copy(), morning.arrays["day"]
        each = {"day": days, "horizon": days.copy(data=morning.ahead(days.to_index()))}
        stored = self.fitted_to(morning.panel).of_series(morning.panel.series)[_FORECASTS].sel(each)
        for name in _FORECASTS:
            own = arrays[name]
            values = stored[name].reindex_like(own).where(own.notnull()).transpose(*own.dims)
            arrays[name] = own.copy(data=values)
        return replace(morning, arrays=arrays)


def _cells_of(morning: Morning, horizons: pd.Index, days: pd.Index) -> xr.DataArray:
    """(horizon, day): which cells a morning fills."""
    cells = np.equal.outer(horizons.to_numpy(), morning.ahead(days))
    return xr.DataArray(cells, {"horizon": horizons.to_numpy(), "day": days.to_numpy()})


def _has_begun_between(morning: Morning, earlier: Record, later: Record) -> bool:
    """Whether a day began between two entries. Its prices are then known, if not to this run."""
    clock = morning.panel.clock
    (first, _), (second, _) = earlier.stamp(morning.day), later.stamp(morning.day)
    days = clock.day_of(pd.DatetimeIndex([first, second]).tz_convert(clock.zone))
    return clock.cycle == "day" and days[0] < morning.day <= days[1]


def _keeps(old: xr.DataArray, new: xr.DataArray) -> bool:
    """Whether `new` has every number of `old`."""
    return bool((old.isnull() | (abs(old - new) <= _SAME * float(abs(new).max()))).all())


def _is_refinement(coarse: Hierarchy, fine: Hierarchy) -> bool:
    """Whether one hierarchy has shorter periods than another, and all of that one's blocks."""
    parts, rest = divmod(fine.length, coarse.length)
    has_blocks = {parts * level for level in coarse.levels} <= set(fine.levels)
    return parts > 1 and not rest and has_blocks and coarse.aggregation == fine.aggregation


def _same_nodes(old: Hierarchy, new: Hierarchy) -> Ints:
    """For each new node the old one with its span, or else the period around a mean. Or -1."""

    def spans(tree: Hierarchy) -> list[tuple[Fraction, Fraction]]:
        lengths = (Fraction(level, tree.length) for level in tree.levels)
        return [(at * length, length) for length in lengths for at in range(int(1 / length))]

    places, period = {span: at for at, span in enumerate(spans(old))}, spans(old)[-1][1]
    rows = []
    for start, length in spans(new):
        first = start // period * period
        is_within = start + length <= first + period and old.aggregation == "mean"
        rows.append(places[first, period] if is_within else places.get((start, length), -1))
    return np.array(rows)


def _check_same_market(old: Panel, new: Panel, path: Path) -> None:
    def traits(panel: Panel) -> dict[str, Any]:
        return {
            "cycle": panel.clock.cycle,
            "levels": panel.tree.levels,
            "periods a day": panel.tree.length,
            "aggregation": panel.tree.aggregation,
            "time zone": panel.clock.coords().get("timezone"),
            "units": panel.units,
            "further dimensions": sorted(map(str, panel.series.sizes)),
            "zone": None if panel.series.sizes else _zone_of(panel),
        }

    for (name, theirs), ours in zip(traits(old).items(), traits(new).values(), strict=True):
        if theirs == ours or (name in ("units", "zone") and None in (theirs, ours)):
            continue
        if name == "time zone" and theirs and ours and _same_times(old, new):
            continue
        raise XthiefError(
            f"{path} records forecasts with the {name} {show(theirs)}, but this one has "
            f"{show(ours)}. Publish it to another folder."
        )


def _zone_of(panel: Panel) -> Any:
    return panel.coords["zone"].values.item() if "zone" in panel.coords else None


def _same_times(old: Panel, new: Panel) -> bool:
    """Whether the new time zone gives the recorded days the same times.

    A file with the offsets of London in winter is read as UTC, until it has rows of the summer.
    """
    theirs, ours = (x.clock.periods(old.days).start.tz_convert("UTC") for x in (old, new))
    return np.array_equal(theirs, ours)
