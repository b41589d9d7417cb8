"""ETS, ARIMA, Theta and Chronos. They are skipped without their extras."""

import numpy as np
import pandas as pd
import pytest

from tests.experts.markets import market
from tests.textbook import assert_close
from xthief import XthiefError, backtest
from xthief.experts import Chronos


def sales(count):
    months = pd.date_range("2010-01-01", periods=count, freq="MS")
    noise = np.random.default_rng(0).normal(size=count)
    return pd.Series(
        100 + np.arange(count) + 20 * np.sin(months.month / 12 * 2 * np.pi) + noise, months
    )


@pytest.mark.parametrize("name", ["ETS", "ARIMA", "Theta"])
def test_each_level_is_statsforecast_with_its_own_season(name):
    models = pytest.importorskip("statsforecast.models")
    months = sales(96)
    panel = backtest(
        months, name, cycle="year", aggregation="sum", levels=[12, 3], days="2018-01-01"
    )
    for level, rule in ((3, "QS"), (12, "YS")):
        model = getattr(models, f"Auto{name}")(season_length=12 // level)
        expected = model.forecast(months.resample(rule).sum().to_numpy(), 12 // level)["mean"]
        assert_close(
            panel["forecast"].sel(level=level).values.ravel()[: 12 // level], expected, 1e-4
        )


def test_a_year_that_ends_early_is_not_filled_in_for_the_model():
    models = pytest.importorskip("statsforecast.models")
    months = sales(67)
    panel = backtest(months, "Theta", cycle="year", levels=[1], days="2016-01-01")
    expected = models.AutoTheta(season_length=12).forecast(months.to_numpy(), 17)["mean"]
    assert_close(panel["forecast"].values.ravel(), expected[5:], 1e-6)


def test_the_long_season_of_weeks_is_kept():
    pytest.importorskip("statsforecast")
    weeks = pd.date_range("2019-01-07", "2022-12-26", freq="W-MON")
    wave = 100 + 30 * np.sin(weeks.day_of_year / 365 * 2 * np.pi)
    series = pd.Series(wave + np.random.default_rng(0).normal(size=len(weeks)), weeks)
    panel = backtest(series, ["ETS", "ARIMA", "Theta"], cycle="year", levels=[1], days="2022-01-01")
    assert abs(panel["forecast"] - panel["observed"]).mean("position").max() < 4


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    """A tiny Chronos-2 with random weights."""
    chronos2 = pytest.importorskip("chronos.chronos2")
    settings = {
        "context_length": 64,
        "input_patch_size": 8,
        "input_patch_stride": 8,
        "output_patch_size": 8,
        "max_output_patches": 4,
        "quantiles": [k / 10 for k in range(1, 10)],
        "use_reg_token": True,
        "use_arcsinh": True,
    }
    config = chronos2.Chronos2CoreConfig(
        d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2, initializer_factor=1.0
    )
    config.chronos_config, config.chronos_pipeline_class = settings, "Chronos2Pipeline"
    folder = tmp_path_factory.mktemp("chronos")
    chronos2.Chronos2Model(config).save_pretrained(folder)
    return folder


def test_chronos_is_the_median_of_its_pipeline_with_regressors(checkpoint):
    from chronos import Chronos2Pipeline

    prices, load = market(9)
    options = {"min_periods": 3, "days": "2024-01-09"}
    found = backtest(prices[:-4], Chronos(checkpoint), load, **options)["forecast"].sel(level=1)
    task = {
        "target": prices.to_numpy()[:-4],
        "past_covariates": {"load": load.to_numpy()[:-4]},
        "future_covariates": {"load": load.to_numpy()[-4:]},
    }
    expected = Chronos2Pipeline.from_pretrained(checkpoint).predict([task], 4)[0][0, 4]
    assert_close(found.values.ravel(), expected.numpy(), 1e-5)
    alone = backtest(prices[:-4], Chronos(checkpoint), **options)["forecast"].sel(level=1)
    assert abs(alone - found).max() > 0


def test_a_folder_without_a_model_is_named(checkpoint, tmp_path):
    with pytest.raises(XthiefError, match="cannot be loaded"):
        backtest(market(35)[0], Chronos(tmp_path))
