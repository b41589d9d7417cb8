"""The inner readers return panels. These give their contents as users would store them."""

from xthief import io
from xthief.io.panels import panel_like


def read_inputs(source, exogenous=None, *, like=None, **options):
    """The Dataset of a source, and its regressors as `Panel.merge` adds them, on their own days."""
    panel, regressors = io.read_inputs(source, exogenous, like=panel_like(like), **options)
    if not regressors:
        return panel.to_dataset(), None
    days = regressors[0].days.append([other.days for other in regressors[1:]]).unique()
    merged = panel.merge(*regressors).panel.to_dataset()
    return panel.to_dataset(), merged["exogenous"].sel(day=days.sort_values())


def read_forecast(source, name, *, like=None, **options):
    """The Dataset of one expert."""
    return io.read_forecast(source, name, like=panel_like(like), **options).to_dataset()
