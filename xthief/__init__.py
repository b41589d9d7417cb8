"""Coherent forecast combination over temporal hierarchies.

Importing xthief registers the accessor ``.thief`` on DataArray and Dataset.
"""

from importlib.metadata import version as _version

from xthief import _accessor  # noqa: F401
from xthief._errors import XthiefError, XthiefWarning
from xthief._labelled.io import from_series, read_panel
from xthief._labelled.layout import hierarchy
from xthief._labelled.simulation import simulate

__version__ = _version("xthief")
__all__ = ["XthiefError", "XthiefWarning", "from_series", "hierarchy", "read_panel", "simulate"]
