"""`backtest(neighbours=True)`, on simulated zones that share weather, and often a price."""

import json
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.textbook import assert_close
from xthief import XthiefError, backtest
from xthief.experts.neighbours import EFFECT, PRICES

pytestmark = pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
DAYS = pd.date_range("2023-01-01", periods=200)
LATE = slice(DAYS[140], DAYS[-1])


@cache
def market():
    """The wind of "big" sets the price of "small" too. "island" has a price of its own."""
    rng = np.random.default_rng(0)
    coords = {"zone": ["big", "small", "island"], "position": np.arange(1, 5), "day": DAYS}
    wind = rng.normal(size=(3, 4, len(DAYS))) + rng.normal(size=(3, 1, len(DAYS)))
    prices = 50 - 10 * wind + 3 * rng.normal(size=wind.shape)
    prices[1] = prices[0] + 5 * (rng.random(prices[0].shape) < 0.2)
    wind = (10 + wind) * np.array([1000, 50, 200])[:, None, None]
    return xr.DataArray(prices, coords), xr.Dataset({"viento": xr.DataArray(wind, coords)})


def run(prices, regressors, experts="GP", **options):
    return backtest(prices, experts, regressors, **{"neighbours": True, "days": LATE} | options)


@cache
def sound(expert, neighbours):
    """The backtest of the market as it is."""
    return run(*market(), expert, neighbours=neighbours)


def mae(panel):
    errors = abs(panel["forecast"] - panel["observed"]).sel(level=1)
    return errors.mean([dim for dim in errors.dims if dim != "zone"]).to_series()


@pytest.mark.parametrize("expert", ["GP", "ARX"])
def test_a_zone_learns_from_the_wind_that_sets_its_price(expert):
    together, alone = (mae(sound(expert, x)) for x in (True, False))
    # The noise alone gives 2.4, and the unknown wind 11.
    assert together["small"] < 4 < 9 < alone["small"]
    assert together["island"] < 1.04 * alone["island"]


def test_zones_that_always_have_one_price_get_nearly_one_forecast():
    prices, regressors = market()
    prices = prices.copy()
    prices.loc["small"] = prices.loc["big"].values
    apart = [
        abs(run(prices, regressors, name)["forecast"].diff("zone")[:, 0]).mean()
        for name in ("GP", "ARX")
    ]
    assert apart[0] < 0.2 * apart[1]


def test_no_forecast_depends_on_later_data_or_on_the_days_asked_for():
    prices, regressors = market()
    options = {"horizon": 2, "lead": {"viento": 2}, "experts": ["GP", "ARX"]}
    whole = run(prices, regressors, **options)["forecast"]
    # The weights are renewed on the second of these days.
    for day, horizon in product(DAYS[[167, 168, 175]], [1, 2]):
        origin = day - pd.Timedelta(days=horizon)
        known = prices.sel(day=slice(origin)), regressors.sel(day=slice(day))
        cut = run(*known, days=[day], **options)["forecast"].sel(horizon=horizon)
        assert_close(cut, whole.sel(horizon=horizon, day=[day]), 1e-9)


def test_a_neighbours_regressor_is_not_used_beyond_its_lead():
    prices, regressors = market()
    panels = [run(prices, x, horizon=2, lead=x and {"viento": 1}) for x in (regressors, None)]
    assert_close(*(panel["forecast"].sel(horizon=2) for panel in panels), 1e-9)


def test_a_function_sees_the_summaries_and_keeps_its_forecast():
    seen = {}

    def constant(past, future):
        seen[tuple(past["observed"].values[-4:])] = future
        return np.full(future.sizes["time"], float(past["observed"][-1]))

    prices, regressors = market()
    panel = run(prices, regressors, constant, days=DAYS[-1:], levels=[1])
    assert_close(panel["forecast"].squeeze()[:, 0], prices[:, -1, -2])
    future = seen[tuple(prices.values[1, :, -2])]
    assert set(future) == {"viento", PRICES, EFFECT}
    np.testing.assert_allclose(future[PRICES], prices[0, :, -2], atol=0.1)
    assert panel["regressor"].values.tolist() == ["viento"]


@pytest.mark.parametrize("fault", ["no wind", "late start", "wild day", "ends", "another clock"])
def test_a_faulty_zone_does_not_harm_the_others(fault):
    prices, regressors = (x.copy(deep=True) for x in market())
    wind = regressors["viento"]
    if fault == "no wind":
        wind[1] = np.nan
    elif fault == "late start":
        prices[1, :, :120] = wind[1, :, :120] = np.nan
    elif fault == "wild day":
        prices[1, :, 150], wind[1, :, 160] = 1e7, -1e9
    elif fault == "ends":
        prices[1, :, 150:] = wind[1, :, 150:] = np.nan
    else:
        prices[1], wind[1] = (x[1].roll(position=1).values for x in (prices, wind))
    together, alone = mae(run(prices, regressors)), mae(sound("GP", False))
    assert (together / alone)[["big", "island"]].max() < 1.04


@pytest.mark.parametrize("options", [{}, {"levels": [4, 2]}, {"aggregation": "sum"}])
def test_lazy_input_gives_the_same_forecasts(options):
    prices, regressors = market()
    lazy = run(prices.chunk(zone=1, day=50), regressors.chunk(zone=2), **options)
    assert lazy["forecast"].chunks
    assert_close(lazy["forecast"], run(prices, regressors, **options)["forecast"], 1e-9)


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
@pytest.mark.usefixtures("brief")
def test_pooled_blocks_stay_the_aggregates_of_their_periods(aggregation):
    panel = run(*market(), "MLP", days=DAYS[40:42], aggregation=aggregation)
    periods = getattr(panel["forecast"].sel(level=1), aggregation)("position")
    assert_close(panel["forecast"].sel(level=4, position=1), periods, 1e-9)


def test_a_panel_remembers_the_option_and_one_zones_revision_reaches_the_others():
    prices, regressors = market()
    wrong = prices.copy()
    wrong[0, :, -5] += 20
    panel = run(wrong[..., :-2], regressors.isel(day=slice(-1)), into=xr.Dataset(), days=None)
    assert json.loads(panel.attrs["backtest"])["neighbours"] is True
    panel = backtest(prices[:1, :, -5:-2], "GP", into=panel)
    panel = xthief.update(panel, prices[..., -2:-1], exogenous=regressors)
    panel = backtest(panel, "GP", into=panel)
    assert_close(panel["forecast"].sel(day=LATE), sound("GP", True)["forecast"], 1e-9)


def test_the_morning_couples_zones_unless_told_not_to():
    prices, regressors = market()
    given = {"exogenous": regressors, "experts": "GP", "day": DAYS[-1]}
    errors = [
        abs(xthief.forecast(prices[..., :-1], **given, **x)["combined"].sel(level=1) - prices)
        for x in ({}, {"neighbours": False})
    ]
    assert errors[0].sel(zone="small").mean() < errors[1].sel(zone="small").mean() / 2


def test_one_zone_has_no_neighbours():
    prices = market()[0]
    assert_close(*(run(prices[:1], None, neighbours=x)["forecast"] for x in (True, False)))
    with pytest.raises(XthiefError, match="of one zone"):
        run(prices[0], None)
