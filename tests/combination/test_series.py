"""Series that are computed together, each with its own gaps, keep the numbers they have alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import nnls

import xthief
from tests import textbook
from tests.support import toy_panel
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning

pytestmark = pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
DAYS = 45


def shops(count, days=DAYS):
    each = [xthief.simulate(days, length=6, seed=seed) for seed in range(count)]
    return xr.concat(each, pd.Index(range(count), name="shop")).thief.pack()


@pytest.fixture(scope="module")
def panel():
    panel, rng = shops(9), np.random.default_rng(0)
    forecast, observed = panel["forecast"].values, panel["observed"].values
    forecast[1, 1, :, :15] = np.nan  # an expert starts late
    observed[2, :, [3, 17, 30]] = np.nan
    forecast[3][rng.random(forecast[3].shape) < 0.1] = np.nan
    forecast[4, 2] = forecast[4, 0, -3] = np.nan  # an expert and a node never come
    forecast[5, 2] = forecast[5, 0]  # one expert twice
    forecast[6, :, :, :12] = observed[6, :, -3:] = np.nan  # it opens late, and reports late
    forecast[7, 0, :, 35] *= 1000
    observed[7, :, 25] = 9999
    return panel


def last_day(panel):
    return panel["day"].values[-1:]


def lagged(panel):
    errors = panel["forecast"] - panel["observed"]
    lags = pd.Index(range(1, 15), name="lag")
    return xthief.combine(panel["forecast"], xr.concat([errors.shift(day=k) for k in lags], lags))


CALLS = {
    "rolling": lambda p: xthief.combine(p, window=20, screen="drop"),
    "one day": lambda p: xthief.combine(p, halflife=9, days=last_day(p)),
    "refit and bounds": lambda p: xthief.combine(p, refit=4, bounds=(55, 90)),
    "fixed and bounds": lambda p: xthief.combine(
        p, refit=4, bounds=(20, None), fixed=xr.DataArray(45.0, {"level": 6})
    ),
    "qis": lambda p: xthief.combine(p, structure="full", shrink="qis"),
    "markov": lambda p: xthief.combine(p, structure="har1", halflife=7),
    "own function": lambda p: xthief.combine(p, shrink=textbook.linear, window=15),
    "projection": lambda p: xthief.combine(p, form="projection"),
    "no errors": lambda p: xthief.reconcile(p["forecast"], structure="str"),
    "in sample": lagged,
    "combine first": lambda p: xthief.sequential(p, weights="cov"),
    "reconcile first": lambda p: xthief.sequential(p, order="reconcile_first", weights="var"),
    "shares": xthief.shares,
    "fit": lambda p: xthief.fit(p, window=20)["weights"],
    "apply": lambda p: xthief.apply(p.isel(day=slice(-5, None)), xthief.fit(p.isel(day=slice(-5)))),
    "adaptive": xthief.adaptive,
    "quantiles": lambda p: xthief.quantiles(xthief.adaptive(p), p, [0.2, 0.8], bounds=(30, None)),
    "sample": lambda p: xthief.sample(xthief.combine(p), p, size=30, days=last_day(p)),
}


@pytest.mark.parametrize("name", CALLS)
def test_together_equals_alone(panel, name):
    together = CALLS[name](panel)
    for shop in panel["shop"].values:
        assert_close(together.sel(shop=shop), CALLS[name](panel.sel(shop=shop)), 1e-8)


def test_many_series_against_the_dense_formula():
    panel = toy_panel(30)
    noise = np.random.default_rng(0).normal(size=(700, *panel["forecast"].shape))
    forecast = panel["forecast"] + xr.DataArray(noise, dims=("shop", *panel["forecast"].dims))
    panel = panel.assign(forecast=forecast)
    result = xthief.combine(panel)
    for shop in (0, 350, 699):
        expected = textbook.rolling(panel.isel(shop=shop), lambda e: textbook.by_expert(e, 3))
        assert_close(textbook.flat(result.isel(shop=shop)), expected)


def test_fixed_totals_of_many_series_against_the_formula():
    panel = shops(2, days=12)
    rng = np.random.default_rng(0)
    forecast = panel["forecast"].isel(shop=0, expert=0, drop=True)
    forecast = forecast + xr.DataArray(rng.normal(size=(200, 12)), dims=("shop", "node"))
    totals = xr.DataArray(rng.normal(60, 5, (200, 12)), {"day": panel["day"]}, ("shop", "day"))
    free = xthief.reconcile(forecast, structure="ols").transpose("shop", "node", "day")
    held = xthief.reconcile(forecast, structure="ols", fixed=totals.assign_coords(level=6))
    s = textbook.summing(6)
    response = s @ np.linalg.solve(s.T @ s, s[0])
    shift = (totals.values - free.values[:, 0])[:, None] * response[:, None] / response[0]
    assert_close(held.transpose(*free.dims).values, free.values + shift)


@pytest.mark.parametrize("chunks", [None, {"shop": 2}])
def test_a_series_without_a_result_is_named_and_stops_no_other(chunks):
    panel = shops(4)
    panel["observed"][2] = np.nan
    given = panel if chunks is None else panel.chunk(chunks)
    with pytest.warns(XthiefWarning, match="^shop 2: There are too few errors") as caught:
        result = xthief.combine(given, screen="off").compute()
    assert len(caught) == 1
    assert result.notnull().any(["node", "day"]).values.tolist() == [True, True, False, True]


def test_an_error_names_its_series():
    panel = shops(3)
    lower = xr.DataArray([0, 0, 200], {"shop": panel["shop"]})
    with pytest.raises(XthiefError, match=r"^shop 2: The constraints of day 2023-01-01"):
        xthief.combine(panel, bounds=(lower, 100))


def test_bounds_of_many_series_against_non_negative_least_squares():
    rng, s = np.random.default_rng(0), textbook.summing(6)
    like = shops(1, days=1)["forecast"].isel(shop=0, expert=0, drop=True)
    noise = xr.DataArray(rng.normal(size=(300, 12)), dims=("shop", "node"))
    forecast = (0 * like + noise).transpose("shop", "node", "day")
    # Every third shop has no bound, and the others have up to six that bind.
    lower = xr.DataArray(np.where(np.arange(300) % 3, 0, np.nan), dims="shop")
    held = xthief.reconcile(forecast, structure="ols", bounds=(lower, None), screen="off")
    periods = [
        nnls(s, base)[0] if shop % 3 else np.linalg.lstsq(s, base)[0]
        for shop, base in enumerate(noise.values)
    ]
    assert_close(held.transpose(*forecast.dims).values[..., 0], periods @ s.T)


def test_an_infeasible_series_is_named_among_others_that_move():
    panel = shops(4, days=12)
    lower = xr.DataArray([np.nan, 60, 60, 60], {"shop": panel["shop"]})
    upper = xr.DataArray([[70], [70], [50], [70]], {"shop": panel["shop"], "level": [6]})
    with pytest.raises(XthiefError, match=r"^shop 2: The constraints .* at most 50"):
        xthief.combine(panel, bounds=(lower, upper))


@pytest.mark.filterwarnings("ignore:Increasing number of chunks")
@pytest.mark.parametrize("chunks", [None, {"shop": 7}])
def test_series_that_share_a_task_are_forecast_as_alone(chunks):
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", periods=46)
    coords = {"shop": range(70), "position": range(1, 5), "day": days}
    visits = xr.DataArray(rng.normal(50, 5, (70, 4, 46)), coords)
    sales = (visits + rng.normal(size=visits.shape)).isel(day=slice(-1))
    sales[1, :, :2] = sales[2] = sales[3, :, 20] = visits[68, :, -1] = np.nan

    def run(sales, visits):
        regressors = visits.to_dataset(name="visits")
        return xthief.backtest(sales, ["ARX", "naive"], regressors, days=days[-2:])["forecast"]

    together = run(sales.chunk(chunks) if chunks else sales, visits).compute()
    assert together.sel(shop=2).isnull().all()
    for shop in (0, 1, 3, 68, 69):
        assert_close(together.sel(shop=shop), run(sales.sel(shop=shop), visits.sel(shop=shop)))
