import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.support import reference, toy_panel
from xthief import XthiefError, XthiefWarning, dm_test, gw_test, mcb, pairwise_test


def with_losses(losses, days=None):
    """Forecasts of one period a day whose absolute errors are the rows of `losses`."""
    losses = np.asarray(losses, dtype=float)
    coords = {"day": np.arange(losses.shape[1]) if days is None else days}
    forecast = xr.DataArray(losses[:, None], coords, ("model", "position", "day"))
    return forecast, xr.zeros_like(forecast[0])


@pytest.fixture(scope="module")
def answers():
    return reference("hourly_mean")


@pytest.mark.parametrize("horizon", [1, 3])
def test_diebold_mariano_matches_r(answers, horizon):
    forecast, observed = with_losses(answers.loss.T)
    result = dm_test(forecast[0], forecast[1], observed, horizon=horizon)
    expected = answers.sel(horizon=horizon)
    assert result.statistic.item() == pytest.approx(expected.dm_statistic.item(), rel=1e-8)
    assert result.p_value.item() == pytest.approx(expected.dm_p.item(), rel=1e-8, abs=0)


def test_mcb_matches_r(answers):
    result = mcb(*with_losses(answers.loss.T)).squeeze("level")
    np.testing.assert_allclose(result.mean_rank, answers.mcb_mean_rank, rtol=1e-8)
    np.testing.assert_allclose(result.critical_distance, answers.mcb_critical_distance, rtol=1e-8)
    np.testing.assert_allclose(result.friedman_p, answers.friedman_p, rtol=1e-8)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize(("loss", "power"), [("absolute", 1), ("squared", 2)])
def test_one_day_ahead_is_the_paired_t_test_of_daily_means(alternative, loss, power):
    panel = toy_panel()
    panel.forecast[0, ..., 3] = np.nan
    daily = (abs(panel.forecast - panel.observed) ** power).mean("position").dropna("day")
    expected = stats.ttest_rel(daily[0], daily[1], axis=-1, alternative=alternative)
    options = {"loss": loss, "alternative": alternative, "horizon": 1}
    result = dm_test(*panel.forecast[:2], panel.observed, **options)
    np.testing.assert_allclose(result.statistic, expected.statistic)
    np.testing.assert_allclose(result.p_value, expected.pvalue)
    np.testing.assert_allclose(result.difference, (daily[0] - daily[1]).mean("day"))
    assert (result.days == 59).all()


def test_giacomini_white_is_n_times_the_r_squared_of_a_regression_on_ones():
    losses = np.random.default_rng(0).gamma(2, size=(2, 200)) * [[1], [1.2]]
    forecast, observed = with_losses(losses)
    d = losses[0] - losses[1]
    moments = np.column_stack([d[1:], d[1:] * d[:-1]])
    statistic = 199 - np.linalg.lstsq(moments, np.ones(199))[1].item()
    p_value = stats.chi2.sf(statistic, 2)
    for alternative, expected in (("two-sided", p_value), ("less", p_value), ("greater", 1)):
        result = gw_test(*forecast, observed, alternative=alternative, horizon=1)
        assert result.statistic.item() == pytest.approx(statistic)
        assert result.p_value.item() == pytest.approx(expected)


@pytest.mark.parametrize("test", [dm_test, gw_test])
@pytest.mark.parametrize("horizon", [1, 2])
def test_equally_good_forecasts_are_told_apart_one_time_in_twenty(test, horizon):
    noise = np.random.default_rng(0).normal(size=(2, 600, 1, 301))
    errors = 10 + noise[..., 1:] + (horizon - 1) * noise[..., :-1]
    forecast = xr.DataArray(errors, {"day": range(300)}, ("model", "run", "position", "day"))
    p_value = test(*forecast, 0 * forecast[0, 0], horizon=horizon).p_value
    assert stats.binomtest(int((p_value < 0.05).sum()), 600, 0.05).pvalue > 0.01


def test_lags_follow_the_calendar():
    losses = np.random.default_rng(0).gamma(2, size=(2, 40))
    forecast, observed = with_losses(losses, days=3 * np.arange(40))
    # No two days are neighbours, so only the small-sample factor depends on the horizon.
    near, far = (dm_test(*forecast, observed, horizon=h).statistic.item() for h in (1, 2))
    assert far / near == pytest.approx(np.sqrt((37 + 2 / 40) / 39))


def test_a_negative_variance_gives_way_to_bartlett_weights():
    d = np.tile([3.0, -1.0], 10)
    forecast, observed = with_losses([5 + d, np.full(20, 5)])
    variance = 4 - 4 * 19 / 20
    result = dm_test(*forecast, observed, horizon=2)
    assert result.statistic.item() == pytest.approx(np.sqrt((17 + 2 / 20) / variance))


@pytest.mark.parametrize("test", [dm_test, gw_test])
@pytest.mark.parametrize("factor", [1, 1 + 1e-14])
def test_identical_forecasts_have_p_value_one(test, factor):
    panel = toy_panel()
    result = test(panel.forecast, panel.forecast * factor, panel.observed, alternative="less")
    assert (result.statistic == 0).all()
    assert (result.p_value == 1).all()


@pytest.mark.parametrize("test", [dm_test, gw_test])
def test_a_constant_advantage_is_significant(test):
    forecast, observed = with_losses([np.full(50, 1), np.full(50, 2)])
    assert test(*forecast, observed).p_value.item() < 1e-10


@pytest.mark.parametrize("test", [dm_test, gw_test])
@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_scale_does_not_matter(test, scale):
    panel = toy_panel()
    plain, scaled = (test(*p.forecast[:2], p, loss="squared") for p in (panel, panel * scale))
    np.testing.assert_allclose(scaled.statistic, plain.statistic)


def test_the_other_forecast_has_its_own_levels_days_and_dimensions():
    panel = toy_panel()
    first, second = panel.forecast[0], panel.forecast[1].sel(level=[2, 1])[..., 10:]
    other = second + xr.DataArray([0, 3], {"shift": [0, 3]})
    result = dm_test(first, other, panel.observed)
    losses = [abs(x - panel.observed).mean("position") for x in (first, other)]
    xr.testing.assert_allclose(
        result.difference.reset_coords(drop=True),
        (losses[0] - losses[1]).mean("day").reset_coords(drop=True).transpose("shift", "level"),
    )
    assert "expert" not in result.coords


def test_too_few_days_are_nan_with_a_warning():
    forecast, observed = with_losses([[1, 2], [3, 5]])
    with pytest.warns(XthiefWarning, match=r"too few days \(2\)"):
        assert dm_test(*forecast, observed).p_value.isnull().all()


def test_a_single_day_is_too_few():
    forecast, observed = (x.isel(day=0) for x in with_losses([[1, 2], [3, 5]]))
    with pytest.warns(XthiefWarning, match=r"too few days \(1\)"):
        assert dm_test(*forecast, observed).difference.item() == -2


@pytest.mark.parametrize(("name", "test"), [("dm", dm_test), ("gw", gw_test)])
def test_the_matrix_holds_the_test_of_each_pair(name, test):
    panel = toy_panel()
    panel.forecast[2, ..., :20] = np.nan
    matrix = pairwise_test(panel, test=name)
    assert matrix.p_value.dims == ("expert", "against", "level")
    for a, b in ("AB", "BA", "CA", "BB"):
        pair = (panel.forecast.sel(expert=label, drop=True) for label in (a, b))
        expected = test(*pair, panel.observed, alternative="less")
        xr.testing.assert_allclose(matrix.sel(expert=a, against=b, drop=True), expected)


def test_mcb_leaves_out_a_method_that_lacks_the_level():
    panel = toy_panel(experts="ABCD")
    panel.forecast[3, 1:] = np.nan
    result = mcb(panel, horizon=1).sel(level=1)
    daily = abs(panel.forecast - panel.observed).sel(level=1).mean("position")[:3]
    assert result.friedman_p == pytest.approx(stats.friedmanchisquare(*daily.values).pvalue)
    np.testing.assert_allclose(result.mean_rank, [*stats.rankdata(daily, axis=0).mean(1), np.nan])
    assert result.critical_distance == pytest.approx(3.314493 * np.sqrt(1 / 60))


def test_mcb_of_identical_forecasts_is_a_tie():
    result = mcb(*with_losses([[1, 2, 3], np.array([1, 2, 3]) * (1 + 1e-15)]))
    assert (result.mean_rank == 1.5).all()
    assert result.friedman_p.item() == 1


def test_distributions_are_tested_by_their_own_losses():
    panel = toy_panel()
    medians = panel.forecast.expand_dims(quantile=[0.5])
    draws = panel.forecast.expand_dims(sample=2)
    expected = pairwise_test(panel).statistic
    xr.testing.assert_allclose(pairwise_test(medians, panel, loss="pinball").statistic, expected)
    xr.testing.assert_allclose(pairwise_test(draws, panel, loss="crps").statistic, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, o: dm_test(f[0], f[1], o, loss="mae"), '"absolute", "squared"'),
        (lambda f, o: dm_test(f[0], f[1], o, alternative="better"), '"less"'),
        (lambda f, o: dm_test(f[0], f[1], o, horizon=0), "horizon"),
        (lambda f, o: dm_test(f[0], f[1], o, horizon=100_000), "longer than the 60 days"),
        (lambda f, o: mcb(f, o, horizon=2), "must be 1"),
        (lambda f, o: dm_test(f[0, :1], f[1, 1:], o), "no level in common"),
        (lambda f, o: dm_test(f[0, ..., :9], f[1, ..., 9:], o), "no day in common"),
        (lambda f, o: dm_test(f, f[:2], o), 'no expert "C"'),
        (
            lambda f, o: dm_test(
                f[0].expand_dims(quantile=[0.1, 0.5]),
                f[1].expand_dims(quantile=[0.1]),
                o,
                loss="pinball",
            ),
            "no quantile 0.5",
        ),
        (lambda f, o: dm_test(f[0], f[1].expand_dims(lag=2), o), '"lag"'),
        (lambda f, o: dm_test(f[0], f[1].expand_dims(quantile=1, sample=1), o), "both dimensions"),
        (lambda f, o: dm_test(f[0], f[1].assign_coords(aggregation="sum"), o), 'aggregation "sum"'),
        (
            lambda f, o: dm_test(f[0], f[1].assign_attrs(units="a"), o.assign_attrs(units="b")),
            '"b"',
        ),
        (lambda f, o: pairwise_test(f, o, test="t"), '"dm", "gw"'),
        (lambda f, o: mcb(f[0], o), "two or more"),
        (lambda f, o: mcb(f, o, confidence=95), "between 0 and 1"),
        (lambda f, o: mcb(f.expand_dims(quantile=[0.5]), o), 'Choose from "pinball"'),
    ],
)
def test_bad_input_is_refused(call, message):
    panel = toy_panel()
    with pytest.raises(XthiefError, match=message):
        call(panel.forecast, panel.observed)
