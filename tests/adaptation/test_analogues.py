import numpy as np

from xthief.adaptation import analogues
from xthief.adaptation.history import ForecastHistory
from xthief.panel.timeline import Timeline


def test_nearby_equals_a_loop_over_the_recent_hours():
    rng = np.random.default_rng(0)
    forecast, observed = rng.normal(size=(2, 40, 4))
    observed[30, 1] = np.nan
    # It is the second of two series.
    both = (np.stack([x[::-1], x], axis=1) for x in (forecast, observed))
    past = ForecastHistory(Timeline(np.arange(40), gap=2), *both)
    places, values = (analogues.recent(past, x) for x in (past.forecast, past.observed))
    priors = [analogues.by_age(4, 3), analogues.by_time_of_day(4)]
    (totals,), weights = analogues.kernel_sums(past, places, [values], priors)

    unit, expected = past.scale[39, 1, 0], np.zeros((2, 2))
    for day, period in np.argwhere(~np.isnan(observed[24:38])) + np.array([24, 0]):
        age = 37 - day + (3 - period) / 4
        near = 6 / (1 + ((forecast[39, 2] - forecast[day, period]) / unit) ** 2) ** 2
        prior = 0.5 ** np.array([age / 3, age / 7 + 3 * abs(period - 2)])
        expected += near * np.outer([observed[day, period] / unit, 1], prior)
    np.testing.assert_allclose([totals[:, 39, 1, 2], weights[:, 39, 1, 2]], expected, rtol=1e-12)
