import warnings

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_study_commands import xthief as run
from tests.experts.markets import market
from xthief import adaptive, backtest, forecast, from_series, read_prices, simulate, to_series


@pytest.fixture
def panel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = simulate(days=50, levels=[24, 1])
    panel.observed[..., -1] = np.nan
    return panel


def test_the_exit_statuses(panel):
    panel.thief.save("panel.csv")
    result = run("forecast", "panel.csv", "-o", "out")
    assert (result.exit_code, result.stderr) == (0, "")
    assert f"Sunday 19 February 2023. Base {adaptive(panel)[0, 0, -1]:.2f}" in result.stdout

    panel.forecast[1, ..., -1] = panel.forecast[1, ..., -2].values
    panel.to_netcdf("panel.nc")
    result = run("forecast", "panel.nc", "-o", "out")
    assert result.exit_code == 3
    assert result.stderr.count("repeat") == 1
    assert "2023-02-19.0.csv" in result.stdout

    simulate(days=50, levels=[24, 1]).to_netcdf("priced.nc")
    result = run("forecast", "priced.nc", "-o", "out", "--day", "2023-02-19")
    assert (result.exit_code, "--replace" in result.stderr) == (1, True)

    result = run("forecast", "panel.nc", "-o", "out", "--day", "tomorrow")
    assert result.exit_code == 1
    assert f"{pd.Timestamp.now() + pd.Timedelta(days=1):%Y-%m-%d}" in result.stderr


def test_the_command_and_the_call_give_the_same_numbers_and_findings(tmp_path, monkeypatch):
    """The headline command as shipped, with a regressor that ends today."""
    monkeypatch.chdir(tmp_path)
    prices, load = market(75, "2024-01-01", "Europe/Berlin")
    pd.concat([prices, load], axis=1).assign(empty=np.nan).rename_axis("time").to_csv("prices.csv")
    result = run("forecast", "prices.csv", "--column", "price", "--exogenous", "load", "-o", "out")
    table = pd.read_csv("out/2024-03-16.csv").query("level == 1")

    observed, regressors = read_prices("prices.csv", column="price", exogenous=["load"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tomorrow = forecast(observed, exogenous=regressors)
    np.testing.assert_allclose(table["combined"], to_series(tomorrow.combined), rtol=1e-12)
    np.testing.assert_allclose(table["q0.95"], to_series(tomorrow.quantiles[-1]), rtol=1e-12)
    np.testing.assert_allclose(tomorrow.contribution.sum("source", skipna=False), tomorrow.combined)
    printed = [line for line in result.stderr.splitlines() if line.startswith("Finding")]
    assert printed == [f"Finding: {one.message}" for one in caught]
    assert result.exit_code == (3 if printed else 0)


def test_relative_to_gives_the_numbers_of_a_backtest_with_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = market(90, "2024-01-01")[0].resample("6h").mean()
    early = (prices + np.random.default_rng(0).normal(0, 3, len(prices))).rename("early")
    options = ["--column", "price", "--exogenous", "early", "--relative-to", "early"]
    for end in (-8, -4):
        pd.concat([prices[:end], early], axis=1).rename_axis("time").to_csv("prices.csv")
        result = run("forecast", "prices.csv", *options, "--experts", "GP,ARX", "-o", "out")
        assert result.exit_code == 0, result.output
    table = pd.read_csv("out/2024-03-30.csv").query("level == 1")
    panel = backtest(prices[:-4], ["GP", "ARX"], early, relative_to="early")
    assert "GP from early" in panel["expert"]
    np.testing.assert_allclose(table["combined"], to_series(adaptive(panel))[-4:])


def test_straight_from_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = to_series(simulate(days=120, length=4).observed).rename("price")
    prices.to_frame().assign(empty=np.nan).to_csv("prices.csv")
    result = run("forecast", "prices.csv", "-o", "out", "--horizon", "2", "--experts", "ARX,naive")
    assert result.exit_code == 0, result.output
    table = pd.read_csv("out/2023-05-01.csv").query("level == 1")
    whole = adaptive(backtest(from_series(prices), ["ARX", "naive"], horizon=2)).sel(level=1)
    expected = [whole.sel(horizon=h, day=f"2023-05-0{h}") for h in (1, 2)]
    np.testing.assert_allclose(table["combined"], np.ravel(expected))

    result = run("forecast", "prices.csv", "-o", "out", "--day", "2023-05-03")
    assert (result.exit_code, "last price is of 2023-04-30" in result.stderr) == (1, True)
