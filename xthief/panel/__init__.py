"""The data model: every input is checked and brought to one canonical form here.

A public call starts with `canonical` (and `observed_like`), works on packed arrays, by itself or
through `map_days`, and ends with `label_result`.
"""

from xthief.covariance.rolling import Windows
from xthief.panel.aggregation import aggregate, hierarchy, incoherence, observed_like
from xthief.panel.calendar import on_days, ordinals, windows
from xthief.panel.chunks import Chunk, map_days
from xthief.panel.conversion import pack, unpack
from xthief.panel.memory import check_memory
from xthief.panel.packing import (
    FORMAT_VERSION,
    canonical,
    duration_of,
    hierarchy_of,
    label_result,
    node_coords,
    restore_layout,
    with_attributes,
)
from xthief.panel.panel import Panel
from xthief.panel.settings import Settings
from xthief.panel.variables import Data, forecast_of, history_of, observed_of, result_of

__all__ = [
    "FORMAT_VERSION",
    "Chunk",
    "Data",
    "Panel",
    "Settings",
    "Windows",
    "aggregate",
    "canonical",
    "check_memory",
    "duration_of",
    "forecast_of",
    "hierarchy",
    "hierarchy_of",
    "history_of",
    "incoherence",
    "label_result",
    "map_days",
    "node_coords",
    "observed_like",
    "observed_of",
    "on_days",
    "ordinals",
    "pack",
    "restore_layout",
    "result_of",
    "unpack",
    "windows",
    "with_attributes",
]
