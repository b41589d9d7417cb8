"""Coherent forecast combination over temporal hierarchies.

Importing xthief registers the accessor ``.thief`` on DataArray and Dataset.
"""

from importlib.metadata import version as _version

from xthief import _accessor, experts  # noqa: F401
from xthief._errors import XthiefError, XthiefWarning
from xthief._labelled.experts import backtest
from xthief._labelled.io import from_series, read_panel, read_series
from xthief._labelled.layout import hierarchy
from xthief._labelled.simulation import simulate

__version__ = _version("xthief")
__all__ = [
    "XthiefError",
    "XthiefWarning",
    "backtest",
    "experts",
    "from_series",
    "hierarchy",
    "read_panel",
    "read_series",
    "simulate",
]
