"""`Groups`: the totals of series that share some keys, with their labels and the sums to them."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, choose, show
from xthief.panel.kernels import map_kernel
from xthief.panel.layout import SeriesLabels
from xthief.panel.panel import Panel
from xthief.panel.variables import Data

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Groupings: TypeAlias = str | Iterable[str | Iterable[str]]
"""The keys of each grouping, as in ``[["State"], ["State", "Region"]]``."""
ALL = "all"


@dataclass(frozen=True, eq=False)
class Groups:
    """Some series, and after them any totals that were not among them."""

    labels: SeriesLabels
    """Along the only key, or else along `series`. A total has "all" for each key it sums over."""
    parts: Ints
    totals: Ints
    """The rows of the totals, and `parts` those of all other series."""
    summing: "csr_array"
    """(total, part): 1 where a total holds a part."""

    @classmethod
    def of(cls, series: SeriesLabels, groupings: Groupings) -> Self:
        """The grand total, and the totals of each grouping of the series' keys."""
        from scipy.sparse import csr_array

        dim, keys = _keys(series)
        is_total = (keys == ALL).any(axis=1).to_numpy()
        parts, members = keys[~is_total], []
        totals: list[pd.DataFrame] = []
        for grouping in listed_groupings(groupings):
            for key in grouping:
                choose("key", key, dict.fromkeys(keys))
            kept = parts.assign(**{key: ALL for key in keys if key not in grouping})
            number = kept.groupby(list(keys), sort=False).ngroup().to_numpy()
            # A grouping that tells all parts apart has no total.
            if not grouping or number.max(initial=0) + 1 < len(parts):
                members.append(number + sum(map(len, totals)))
                totals.append(kept.drop_duplicates())
        wanted = pd.MultiIndex.from_frame(pd.concat(totals))
        given = pd.MultiIndex.from_frame(keys)
        if len(strays := given[is_total].difference(wanted)):
            name = "/".join(strays[0])
            raise XthiefError(
                f'The series {show(name)} has "all" for a key, but is no total of these groups. '
                "Add its grouping, or leave it out."
            )
        added = wanted[~wanted.isin(given)]
        rows = given.append(added)
        coords = {key: xr.Variable(dim, np.array(rows.get_level_values(key), str)) for key in keys}
        if dim not in keys or len(keys.columns) > 1:
            names = _joined(given)
            if len(series.sizes) == 1:
                names = list(map(str, series.index(*series.sizes)))
            coords[dim] = xr.Variable(dim, np.array([*names, *_joined(added)]))
        cells = np.concatenate(members), np.tile(np.arange(len(parts)), len(members))
        return cls(
            SeriesLabels({dim: len(rows)}, coords, range(len(rows))),
            np.flatnonzero(~is_total),
            rows.get_indexer(wanted),
            csr_array((np.ones(len(cells[0])), cells), (len(wanted), len(parts))),
        )

    @property
    def order(self) -> Ints:
        """The rows of the parts, and then those of the totals."""
        return np.append(self.parts, self.totals)

    @property
    def sizes(self) -> Floats:
        """How many parts each series holds, in that `order`."""
        return np.append(np.ones(len(self.parts)), self.summing.sum(axis=1))

    def summed(self, parts: Floats) -> Floats:
        """All series, from the parts (part, ...). A total is NaN only if all its parts are."""
        flat = parts.reshape(len(parts), math.prod(parts.shape[1:]))
        result = np.empty((len(self.labels), flat.shape[1]))
        result[self.parts] = flat
        has_part = self.summing @ ~np.isnan(flat) > 0
        result[self.totals] = np.where(has_part, self.summing @ np.nan_to_num(flat), np.nan)
        return result.reshape(len(result), *parts.shape[1:])

    def panel(self, panel: Panel) -> Panel:
        """A panel with all the totals. Their observations are the sums, unless they were given."""
        rows = np.arange(len(self.labels))
        is_given = xr.Variable("series", rows < len(panel.series))
        grouped = panel.map(lambda x: x[rows * is_given.values].where(is_given))
        if grouped.observed is not None:
            # From the periods, since a part that begins in a block has no value for that block.
            periods = grouped.observed.isel(node=panel.tree.finest)
            sums = map_kernel(self._sums, periods, along=[["series"]], to=[["series"]])
            grouped = replace(grouped, observed=grouped.observed.fillna(panel.aggregate(sums)))
        return grouped.with_layout(series=self.labels)

    def _sums(self, values: Floats) -> Floats:
        return self.summed(values.T[self.parts]).T


def with_totals(observed: Data | None, forecast: xr.DataArray, aggregation: str | None) -> Any:
    """Observations with the totals that a forecast of groups has, if they lack those."""
    parts = observed.get("observed") if isinstance(observed, xr.Dataset) else observed
    if not isinstance(parts, xr.DataArray) or not _lacks_totals(parts, forecast):
        return observed
    panel = Panel.of_array(parts, "observed", aggregation)
    names = list(_keys(panel.series)[1].columns.intersection(list(forecast.coords)))
    is_kept = pd.DataFrame({name: forecast[name].astype(str) != ALL for name in names})
    groupings = [list(is_kept.columns[row]) for row in is_kept.drop_duplicates().to_numpy()]
    panel = Groups.of(panel.series, groupings).panel(panel)
    assert panel.observed is not None
    return panel.wrap(panel.observed)


def _lacks_totals(parts: xr.DataArray, forecast: xr.DataArray) -> bool:
    # A zone "all" may be any weighted sum of `zones=`.
    return any(
        key.ndim == 1 and ALL in key.values and ALL not in parts[name].values
        for name, key in forecast.coords.variables.items()
        if name in parts.coords and key.dtype.kind in "OUT" and key.dims != ("zone",)
    )


def series_name(series: SeriesLabels, at: int) -> str:
    """A series along one dimension by its keys, as "State Victoria". A total lacks some."""
    keys = {name: x.values[at] for name, x in series.coords.items()}
    if "series" in keys and len(keys) > 1:
        del keys["series"]
    named = [f"{name} {label}" for name, label in keys.items() if label != ALL]
    return ", ".join(named) or "all series"


def _keys(series: SeriesLabels) -> tuple[Hashable, pd.DataFrame]:
    """The dimension of the result, and each series' keys as text."""
    if not series.coords:
        raise XthiefError("groups= needs several series with labels, but this data has none.")
    coords = {str(name): series.flatten(x).values for name, x in series.coords.items()}
    keys = pd.DataFrame(coords).map(str)
    dim = next(iter(series.sizes)) if len(coords) == 1 else "series"
    # The names along `series` only repeat the keys, unless they alone tell the series apart.
    rest = keys.drop(columns="series", errors="ignore")
    return dim, keys if rest.empty or rest.duplicated().any() else rest


def listed_groupings(groupings: Groupings) -> list[list[str]]:
    """The keys of each distinct grouping, after the grand total's, which has none."""
    found: list[list[str]] = [[]]
    for grouping in [groupings] if isinstance(groupings, str) else groupings:
        if not isinstance(grouping, Iterable):
            raise XthiefError(
                f'A grouping lists keys, as ["State", "Region"], not {show(grouping)}.'
            )
        keys = sorted({grouping} if isinstance(grouping, str) else set(map(str, grouping)))
        if keys not in found:
            found.append(keys)
    return found


def _joined(rows: pd.MultiIndex) -> list[str]:
    return ["/".join(row) for row in rows]
