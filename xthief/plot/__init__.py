"""Figures. Each draws on `ax`, or on a new figure, and returns the axes.

Matplotlib is imported only when a figure is drawn.
"""

from xthief.binding import as_method
from xthief.panel import Data
from xthief.plot.accuracy import calibration, improvement, improvement_over_time, mcb, p_values
from xthief.plot.experts import correlation, shares
from xthief.plot.fits import weights
from xthief.plot.forecasts import day, fan

__all__ = [
    "calibration",
    "correlation",
    "day",
    "fan",
    "improvement",
    "improvement_over_time",
    "mcb",
    "p_values",
    "shares",
    "weights",
]


class Plots:
    """The figures as methods, as in ``methods.thief.plot.mcb(observed)``."""

    def __init__(self, data: Data) -> None:
        self._data = data

    calibration = as_method(calibration)
    correlation = as_method(correlation)
    day = as_method(day)
    fan = as_method(fan)
    improvement = as_method(improvement)
    improvement_over_time = as_method(improvement_over_time)
    mcb = as_method(mcb)
    p_values = as_method(p_values)
    shares = as_method(shares)
    weights = as_method(weights)
