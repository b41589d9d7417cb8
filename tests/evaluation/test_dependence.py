"""By default, the tests of significance keep their size when the days are autocorrelated."""

import numpy as np
import pytest
import xarray as xr
from scipy import fft, stats
from scipy.signal import lfilter

import xthief
from tests.evaluation.test_significance import with_losses
from tests.support import no_compute

TRIALS = 400


def noise(days, correlation=0.6, methods=4):
    shocks = np.random.default_rng(0).normal(size=(methods, TRIALS, 1, 50 + days))
    values = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., 50:]
    return xr.DataArray(values, {"day": range(days)}, ("model", "trial", "position", "day"))


def apart(forecast, observed):
    ranks = xthief.mcb(forecast, observed)
    return ranks.mean_rank.max("model") - ranks.mean_rank.min("model") > ranks.critical_distance


REJECTS = {
    "dm": lambda f, y: xthief.dm_test(f[0], f[1], y).p_value < 0.05,
    "gw": lambda f, y: xthief.gw_test(f[0], f[1], y).p_value < 0.05,
    "pairwise": lambda f, y: xthief.pairwise_test(f, y).p_value[0, 1] < 0.05,
    "mcb": apart,
    "friedman": lambda f, y: xthief.mcb(f, y).friedman_p < 0.05,
    "mcs": lambda f, y: xthief.mcs(f, y, resamples=200).p_value.min("model") < 0.05,
}


@pytest.mark.parametrize("test", REJECTS)
def test_equal_forecasts_are_seldom_told_apart_and_a_worse_one_is(test):
    errors = noise(365)
    errors[..., 100:130] = np.nan
    assert REJECTS[test](10 + errors, 0 * errors[0]).mean() < 0.09
    handicap = xr.DataArray([0, 1, 0, 0], dims="model")
    assert REJECTS[test](10 + errors + handicap, 0 * errors[0]).mean() > 0.9


def test_runs_of_misses_do_not_reject_the_right_coverage():
    observed = noise(365, 0.8)[0]
    bands = 0 * observed + xr.DataArray(stats.norm.ppf([0.1, 0.9]), {"quantile": [0.1, 0.9]})
    assert (xthief.coverage_test(bands, observed).kupiec_p < 0.05).mean() < 0.09
    assert (xthief.coverage_test(bands, observed, horizon=1).kupiec_p < 0.05).mean() > 0.2


def test_misses_may_run_on_within_the_forecasts_gap():
    shocks = np.random.default_rng(0).normal(size=(TRIALS, 1, 400))
    values = lfilter(np.ones(7) / np.sqrt(7), 1, shocks)[..., 10:]
    observed = xr.DataArray(values, {"day": range(390)}, ("trial", "position", "day"))
    bands = 0 * observed + xr.DataArray(stats.norm.ppf([0.1, 0.9]), {"quantile": [0.1, 0.9]})
    tests = xthief.coverage_test(bands.assign_attrs(gap=7), observed)
    for name in ("kupiec_p", "independence_p", "christoffersen_p"):
        assert (tests[name] < 0.05).mean() < 0.1


def test_the_statistic_is_the_t_test_on_the_first_cosines():
    losses = 10 + noise(400, methods=2).values[:, 0, 0]
    d = losses[0] - losses[1]
    statistic = d.sum() / np.sqrt(400 * np.mean(fft.dct(d, norm="ortho")[1:10] ** 2))
    forecast, observed = with_losses(losses)
    with no_compute():
        result = xthief.dm_test(*forecast.chunk(day=100), observed)
    assert result.statistic.values == pytest.approx(statistic)
    assert result.p_value.values == pytest.approx(2 * stats.t.sf(abs(statistic), 9))


def test_the_horizon_of_either_forecast_counts():
    forecast, observed = with_losses(np.random.default_rng(0).gamma(2, size=(2, 80)))
    near, far = forecast[0], forecast[1].assign_coords(horizon=4)
    expected = xthief.dm_test(near, forecast[1], observed, horizon=4).p_value.item()
    for pair in ((near, far), (far, near)):
        assert xthief.dm_test(*pair, observed, horizon=1).p_value.item() == pytest.approx(expected)
    gapped = forecast[1].assign_attrs(gap=20)
    there, back = (xthief.dm_test(*x, observed).p_value for x in ((near, gapped), (gapped, near)))
    assert there.item() == pytest.approx(back.item())
    assert there.item() != xthief.dm_test(*forecast, observed).p_value.item()
