"""A simulated day-ahead market with four experts, for trying things out and for tests."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import whole_number
from xthief.panel import check_memory, unpack
from xthief.panel.packing import node_coords, with_attributes
from xthief.solver.hierarchy import Aggregation, Hierarchy


class _ErrorSizes(NamedTuple):
    """The sizes of an expert's errors, in EUR/MWh on a day of ordinary volatility."""

    level: float
    shape: float
    node: float
    """Noise of each node's own model, which is what makes the forecasts incoherent."""
    drift: float


_EXPERTS = {
    "Shape": _ErrorSizes(level=9, shape=3, node=2.5, drift=1),
    "Baseload": _ErrorSizes(level=3, shape=9, node=2.5, drift=1),
    "Noisy": _ErrorSizes(level=4, shape=4, node=8, drift=1),
    "Drifting": _ErrorSizes(level=5, shape=5, node=3, drift=7),
}


def _persistent(rng: np.random.Generator, memory: float, *shape: int) -> Floats:
    """Autoregressive noise of unit variance along the first axis, fading over `memory` steps."""
    noise, kept = rng.normal(size=shape), np.exp(-1 / memory)
    for step in range(1, len(noise)):
        noise[step] = kept * noise[step - 1] + np.sqrt(1 - kept**2) * noise[step]
    return noise


def _bump(hour: Floats, centre: float, width: float) -> Floats:
    return np.exp(-0.5 * ((hour - centre) / width) ** 2)


def _market(
    rng: np.random.Generator, dates: pd.DatetimeIndex, length: int
) -> tuple[Floats, Floats, Floats]:
    """What can be foreseen of the prices, what cannot, and the volatility, as (day, period)."""
    days, hour = len(dates), (np.arange(length) + 0.5) * 24 / length
    summer = -np.cos(2 * np.pi * (dates.day_of_year.to_numpy()[:, None] + 10) / 365.25)
    weekend = np.array([0, 0, 0, 0, 0.1, 0.6, 1])[dates.day_of_week][:, None]
    fuel = np.exp(0.25 * _persistent(rng, 120, days, 1))
    volatility = fuel * np.exp(0.3 * _persistent(rng, 20, days, 1))

    evening = _bump(hour, 19, 2)
    demand = 80 + (28 * _bump(hour, 8, 1.8) + 42 * evening) * (1 - weekend / 2) - 18 * weekend
    solar = (38 + 28 * summer) * np.exp(0.35 * _persistent(rng, 2, days, 1)) * _bump(hour, 13, 2.6)
    wind = 18 * _persistent(rng, 1.5 * length, days * length).reshape(days, length)
    spikes = (rng.random((days, 1)) < 0.02) * rng.lognormal(4.6, 0.6, (days, 1)) * evening**2
    news = _persistent(rng, length / 3, days * length).reshape(days, length)
    return (
        fuel * demand - solar - wind + 0.4 * spikes,
        7 * volatility * news + 0.6 * spikes,
        volatility,
    )


def simulate(
    days: int = 730,
    *,
    length: int = 24,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation = "mean",
    start: str = "2023-01-01",
    seed: int = 0,
) -> xr.Dataset:
    """Simulate day-ahead prices and four experts' incoherent forecasts of them.

    The prices have morning and evening peaks, cheap weekends, a solar dip that can turn them
    negative, evening spikes, and a volatility that changes. Part of each price is unknown to all.
    Beyond that "Shape" is good at the daily profile, "Baseload" at the mean, "Noisy" disagrees
    with itself from node to node, and "Drifting" has a bias that lasts for weeks.

    Parameters
    ----------
    days, start
        The number of days, and the first.
    length, levels, aggregation
        The hierarchy: periods in a day, block lengths (all divisors by default), "mean" or "sum".
    seed
        The same seed gives the same panel.

    Returns
    -------
    Dataset
        ``forecast(expert, level, position, day)`` and ``observed(level, position, day)``.

    Examples
    --------
    >>> import xthief
    >>> dict(xthief.simulate(days=30)["forecast"].sizes)
    {'expert': 4, 'level': 8, 'position': 24, 'day': 30}
    """
    wanted = Hierarchy.of(length, levels, aggregation)
    tree = Hierarchy.of(length, [*wanted.levels, 1], aggregation)
    days = whole_number("days", days)
    check_memory(12 * days * length * len(tree.levels), "The simulation", "Simulate fewer days.")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    dates = pd.date_range(start, periods=days)
    foreseen, unforeseen, volatility = _market(rng, dates, length)

    forecasts = []
    for sizes in _EXPERTS.values():
        error = sizes.level * rng.standard_t(6, (days, 1))
        error = error + sizes.shape * _persistent(rng, length / 8, length, days).T
        error += sizes.drift * _persistent(rng, 30, days, 1)
        own = sizes.node * rng.normal(size=(days, tree.size)) * tree.aggregate(np.ones(length))
        forecasts.append(tree.aggregate(foreseen + volatility * error) + volatility * own)

    kept, units = np.isin(tree.level, wanted.levels), {"units": "EUR/MWh"}
    panel = xr.Dataset(
        {
            "forecast": (("expert", "day", "node"), np.array(forecasts)[..., kept], units),
            "observed": (("day", "node"), tree.aggregate(foreseen + unforeseen)[:, kept], units),
        },
        {"expert": list(_EXPERTS), "day": dates, **node_coords(wanted)},
    )
    return with_attributes(unpack(panel), data="simulated", seed=seed)
