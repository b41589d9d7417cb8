"""The cheap tests that spare most forecasts the rules must never hide a finding."""

import numpy as np
import pytest

import xthief
from xthief.panel.timeline import Timeline
from xthief.screening.feeds import Feeds, Suspects
from xthief.screening.forecasts import RULES, suspicious
from xthief.solver.hierarchy import Hierarchy


def damaged(periods, experts, rng):
    """Forecasts and prices of several series. Each fault comes in all sizes."""
    panels = [xthief.simulate(150, length=periods, seed=seed).thief.pack() for seed in range(8)]
    forecast = np.stack([panel["forecast"].values[:experts] for panel in panels])
    observed = np.stack([panel["observed"].values for panel in panels])
    # Experts that are close to each other make slight faults stand out.
    closeness = np.geomspace(1, 0.02, len(panels))[:, None, None, None]
    forecast = observed[:, None] + closeness * (forecast - observed[:, None])
    for series, day in np.argwhere(rng.random((len(panels), 150)) < 0.3):
        expert, size = rng.integers(experts), np.exp(rng.uniform(-3, 3))
        own, spike = (
            forecast[series, expert, :, day],
            np.eye(forecast.shape[2])[-rng.integers(1, 5)],
        )
        faults = [
            own * size,
            own + 20 * size,
            -own * size,
            own + 100 * size * spike,
            np.where(spike, 9999, own),
            own * (np.arange(len(own)) < len(own) - periods // 2),
            np.full_like(own, own[0] * size),
            forecast[series, expert, :, day - 2],
            np.append(own[:-periods], np.roll(own[-periods:], 5)),
            np.where(rng.random(len(own)) < 0.5, np.nan, own * size),
        ]
        forecast[series, expert, :, day] = faults[rng.integers(len(faults))]
    return forecast, observed


@pytest.mark.parametrize(("periods", "experts"), [(24, 4), (24, 2), (12, 3), (6, 1)])
def test_no_rule_applies_to_a_forecast_that_is_cleared(periods, experts):
    forecast, observed = damaged(periods, experts, np.random.default_rng(0))
    feeds = Feeds(Timeline(np.arange(150), gap=1), Hierarchy.of(periods), forecast, observed)
    everything = Suspects(feeds, *(feeds.count > 0).nonzero())
    cleared = ~everything.pick(suspicious(feeds))
    applies = {name: rule(everything) for name, rule in RULES.items()}
    assert [name for name, broken in applies.items() if (broken & cleared).any()] == []
    assert cleared.mean() > 0.2
    if (periods, experts) == (24, 4):
        assert all(broken.any() for broken in applies.values())
