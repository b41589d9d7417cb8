import numpy as np
import pytest

from xthief.panel.timeline import Timeline, median_of

RNG = np.random.default_rng(0)
DAYS = np.sort(RNG.choice(500, 300, replace=False)) + 1000 * (np.arange(300) > 200)
VALUES = RNG.normal(size=(300, 2, 3))


@pytest.mark.parametrize("gap", [1, 3, 150])
@pytest.mark.parametrize("window", [1, 20, 200, None])
def test_total_is_the_plain_weighted_sum(gap, window):
    age = DAYS[:, None] - gap - DAYS
    weights = np.where((age >= 0) & (age < (window or np.inf)), 0.5 ** (abs(age) / 30), 0)
    expected = np.einsum("ts,s...->t...", weights, VALUES)
    np.testing.assert_allclose(Timeline(DAYS, gap).total(VALUES, 30, window), expected, atol=1e-12)


def test_a_spike_leaves_no_trace_outside_the_window():
    spiked = VALUES.copy()
    spiked[50] = 1e15
    clean, after = (Timeline(DAYS, 1).total(values, 30, 100) for values in (VALUES, spiked))
    later = DAYS[50] + 100 < DAYS
    np.testing.assert_array_equal(after[later], clean[later])


def test_lags_follow_the_calendar():
    timeline = Timeline(np.array([1, 2, 4, 8, 9, 16]), gap=2)
    values = np.array([10.0, 20, 40, 80, 90, 160])
    nan = np.nan
    np.testing.assert_array_equal(timeline.latest(values), [nan, nan, 20, nan, nan, nan])
    np.testing.assert_array_equal(
        timeline.weekly(values, 2).T, [[nan, nan, nan, 10, 20, 90], [nan, nan, nan, nan, nan, 20]]
    )


def test_a_long_gap_skips_the_weekdays_not_yet_known():
    days = np.arange(20)
    assert Timeline(days, gap=8).weekly(days * 1.0, 1)[-1, 0] == 19 - 14


def test_mean_uses_the_known_values():
    mean = Timeline(np.arange(4), 1).mean(np.array([3, np.nan, 8, 100]), halflife=1)
    np.testing.assert_allclose(mean, [np.nan, 3, 3, (3 / 4 + 8) / (1 / 4 + 1)])


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("count", range(1, 11))
def test_the_median_across_arrays_skips_missing_values(count):
    rng = np.random.default_rng(count)
    arrays = rng.normal(size=(count, 40, 30))
    arrays[rng.random(arrays.shape) < np.linspace(0, 1, 30)] = np.nan
    np.testing.assert_array_equal(median_of(list(arrays.mT)), np.nanmedian(arrays.mT, axis=0))
