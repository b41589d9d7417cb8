import numpy as np
import pytest
import xarray as xr
from scipy.optimize import linprog

from tests.support import no_compute, toy_panel
from xthief import XthiefError, qra
from xthief.evaluation.qra import quantile_regression

P = np.array([0.07, 0.52, 0.93])


def exact(x, y, p):
    n, k = x.shape
    costs, bounds = (
        np.r_[np.zeros(k), [p] * n, [1 - p] * n],
        [(None, None)] * k + [(0, None)] * 2 * n,
    )
    return linprog(costs, A_eq=np.c_[x, np.eye(n), -np.eye(n)], b_eq=y, bounds=bounds)


@pytest.mark.parametrize("case", ["plain", "collinear", "mostly zero", "exact", "large"])
def test_the_regression_reaches_the_least_pinball_loss(case):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(90), 50 + 10 * rng.normal(size=(90, 3))]
    y = x[:, 1:].mean(axis=1) + rng.standard_t(2, 90) * (case != "exact")
    x[:, 3] = x[:, 2] if case == "collinear" else x[:, 3]
    y = y * (rng.random(90) < 0.2) if case == "mostly zero" else y
    scale = 1e6 if case == "large" else 1
    beta = quantile_regression(np.c_[x[:, :1], scale * x[:, 1:]][None], scale * y[None], P)[0]
    for p, coefficients in zip(P, beta * [1 / scale, 1, 1, 1], strict=True):
        residual = y - x @ coefficients
        loss = (residual * (p - (residual < 0))).sum()
        assert loss == pytest.approx(exact(x, y, p).fun, rel=2e-4, abs=1e-6)


def test_each_day_uses_the_regression_on_its_own_window():
    panel = toy_panel(days=80, m=2)
    panel.forecast[0, -1, 1, 40] = np.nan
    result = qra(panel, quantiles=P, window=45, gap=2, refit=1, min_periods=30)
    forecasts = panel.forecast.sel(level=1, position=2)
    x = np.c_[np.ones(80), forecasts.fillna(forecasts.mean("expert")).T]
    y = panel.observed.sel(level=1, position=2).values
    for day in (31, 79):
        rows = slice(max(day - 46, 0), day - 1)
        expected = sorted(x[day] @ exact(x[rows], y[rows], p).x[:4] for p in P)
        np.testing.assert_allclose(result.sel(level=1, position=2)[:, day], expected, atol=0.05)
    assert result[..., :31].isnull().all()


def test_it_is_lazy_and_sees_no_future():
    panel, options = toy_panel(days=80, m=2), {"quantiles": P, "min_periods": 30, "levels": [2]}
    expected = qra(panel, **options)[..., 50:60]
    panel.observed[..., 59:] += 100
    with no_compute():
        lazy = qra(panel.chunk(day=20), days=expected.day.values, **options)
    xr.testing.assert_allclose(lazy.compute(), expected)


def test_too_short_a_history_is_refused():
    with pytest.raises(XthiefError, match="min_periods=56"):
        qra(toy_panel(days=40))
