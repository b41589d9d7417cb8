import numpy as np
from sklearn.linear_model import Ridge

from xthief.adaptation.regression import HALFLIFE, PRIOR_DAYS, predict
from xthief.panel.timeline import Timeline


def test_each_day_is_a_weighted_ridge_on_the_days_before():
    rng = np.random.default_rng(0)
    regressors, weights = rng.normal(size=(80, 3, 4)), rng.random((80, 4))
    target = regressors[:, 0] + rng.normal(size=(80, 4))
    target[60, 2] = np.nan
    # It is the second of two series.
    both = (np.stack([x[::-1], x], axis=1) for x in (regressors, target, weights))
    predicted = predict(Timeline(np.arange(80), gap=2), *both, window=30)[:, 1]

    rows = slice(48, 78)
    x, y = regressors[rows].swapaxes(1, 2), np.nan_to_num(target[rows])
    weight = (weights * ~np.isnan(target))[rows] / 4
    fading = 0.5 ** (np.arange(30)[::-1, None] / HALFLIFE)
    daily = (weight[..., None] * x**2).sum(axis=1)
    scale = np.sqrt((fading * daily**2).sum(axis=0) / (fading * daily).sum(axis=0))
    ridge = Ridge(PRIOR_DAYS, fit_intercept=False)
    ridge.fit((x / scale).reshape(-1, 3), y.ravel(), (weight * fading).ravel())
    np.testing.assert_allclose(predicted[79], ridge.predict(regressors[79].T / scale), rtol=1e-10)
    assert (predicted[:2] == 0).all()
