"""Bring panels of regressors together, so that `Panel.merge` adds any number of them at once."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing
from xthief.panel.axes import on_series
from xthief.panel.calendar import ordinals
from xthief.panel.labels import check_agreement
from xthief.panel.layout import Layout

if TYPE_CHECKING:
    from xthief.panel.panel import Panel


def as_periods(new: "Panel", panel: "Panel") -> "Panel":
    """Check that regressors fit a panel, and bring them to level 1 of its series.

    They never add series of their own. A value that is given for a block holds for each period.
    """
    title, tree = f"The regressor {listing(new.regressors.indexes['regressor'])}", new.tree
    if tree.length != panel.tree.length:
        raise XthiefError(
            f"{title} has {tree.length} positions in a cycle, but the prices have "
            f"{panel.tree.length}. Bring both to the same resolution, or give it as a time series."
        )
    check_agreement(new.description, title, panel.description, "the prices")
    ordinals(panel.days, new.days)
    for dim in new.series.sizes:
        wanted = panel.series.index(dim) if dim in panel.series.sizes else []
        check_labels(title, dim, new.series.index(dim), wanted)
    if tree.levels != (1,):
        blocks = tree.finest.start + np.arange(tree.length) // tree.levels[-1]
        new = replace(new.on_levels([1]), regressors=new.regressors.isel(node=blocks))
    return on_series(new, panel.series)


def check_labels(title: str, key: Hashable, own: Collection[Any], wanted: Collection[Any]) -> None:
    """Refuse a regressor that is for none of the series of the prices."""
    if set(own).isdisjoint(wanted):
        raise XthiefError(
            f"{title} has the {key}s {listing(own)}, but the prices have "
            f"{listing(wanted) or 'none'}. Name them alike."
        )


def joined(parts: Sequence["Panel"]) -> "Panel":
    """One panel with all regressors of some on the same series. Of one name, later values win."""
    if len(parts) == 1:
        return parts[0]
    days = reduce(pd.Index.union, (part.days for part in parts))
    vintages = reduce(pd.Index.union, (part.regressors.indexes["horizon"] for part in parts))
    aligned = [part.reindex(day=days, vintage=vintages) for part in parts]
    named: dict[Hashable, xr.DataArray] = {}
    for part in aligned:
        for name in part.regressors.indexes["regressor"]:
            new = part.regressors.sel(regressor=[name])
            if name in named:
                lead = new["lead"].variable.fillna(named[name]["lead"].variable)
                new = new.fillna(named[name].variable).assign_coords(lead=lead)
            named[name] = new
    stated = [part.duration for part in parts if part.layout.has_duration]
    return replace(
        aligned[0],
        layout=reduce(Layout.union, (part.layout for part in parts)),
        duration=reduce(xr.DataArray.combine_first, [*stated, aligned[0].duration]),
        regressors=xr.concat(list(named.values()), "regressor"),
    )
