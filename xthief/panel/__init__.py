"""The data model. A public call is `Panel.of`, work on that panel, and `Panel.wrap`.

`checking` does the checks, `assembly` puts the arrays on fixed axes, and `layout` keeps what `wrap`
gives back. `merging` adds days, and `chunks` runs kernels over them.
"""

from xthief.covariance.rolling import Windows
from xthief.panel.aggregation import aggregate, hierarchy, incoherence, pack, unpack
from xthief.panel.calendar import on_days, ordinals, windows
from xthief.panel.chunks import Chunk, map_days
from xthief.panel.memory import check_memory
from xthief.panel.packing import FORMAT_VERSION
from xthief.panel.panel import Panel
from xthief.panel.settings import Settings
from xthief.panel.variables import Data, forecast_of, observed_of, result_of

__all__ = [
    "FORMAT_VERSION",
    "Chunk",
    "Data",
    "Panel",
    "Settings",
    "Windows",
    "aggregate",
    "check_memory",
    "forecast_of",
    "hierarchy",
    "incoherence",
    "map_days",
    "observed_of",
    "on_days",
    "ordinals",
    "pack",
    "result_of",
    "unpack",
    "windows",
]
