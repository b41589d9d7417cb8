"""By default, only what is broken beyond doubt is left out, whatever the data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import no_compute
from tests.textbook import assert_close
from xthief import XthiefWarning

CYCLES, SHOPS = 90, 12
# Before a launch, two experts both forecast zero.
pytestmark = pytest.mark.filterwarnings("ignore:.*have identical forecasts")
KINDS = ["promotions", "closures", "growth", "launch", "intermittent", "large orders"]


def sales(kind="plain", m=7, aggregation="sum"):
    """Simulated counts. Only the planner knows of the events."""
    rng = np.random.default_rng(1)
    shape, cycle = (SHOPS, m, CYCLES), np.arange(CYCLES)
    usual = rng.lognormal(4, 1, (SHOPS, 1, 1)) * rng.uniform(0.6, 1.4, (SHOPS, m, 1))
    usual, events = usual * np.ones(shape), np.ones(shape)
    rare = rng.random((SHOPS, 1, CYCLES)) < 0.05
    if kind == "promotions":
        events = np.where(rare, rng.uniform(2, 15, rare.shape), 1)
    elif kind == "closures":
        events = 1.0 * ~rare
    elif kind == "growth":
        usual = usual * 2.0 ** np.clip(cycle - 40, 0, 10)
    elif kind == "launch":
        usual = usual * (cycle > 40)
    elif kind in ("intermittent", "large orders"):
        usual = usual / 500
        events = np.where((rng.random(shape) < 0.01) & (kind == "large orders"), 200, 1)
    observed = rng.poisson(usual * events).astype(float)
    experts = {
        "planner": usual * events * rng.lognormal(0, 0.1, shape),
        "rounded": np.round(usual * rng.lognormal(0, 0.1, shape)),
        "linear": usual + 0.3 * np.sqrt(usual + 0.1) * rng.normal(size=shape),
    }

    def levels(values):
        days = {"day": pd.date_range("2024-01-01", periods=CYCLES)}
        periods = xr.DataArray(values, days, ("shop", "position", "day"))
        return xthief.aggregate(periods, aggregation=aggregation)

    forecast = xr.concat(map(levels, experts.values()), pd.Index(list(experts), name="expert"))
    return xr.Dataset({"forecast": forecast, "observed": levels(observed)})


@pytest.mark.parametrize("kind", KINDS)
def test_sound_sales_keep_their_numbers_without_a_warning(kind):
    panel = sales(kind)
    xr.testing.assert_equal(xthief.combine(panel), xthief.combine(panel, screen="off"))


@pytest.mark.filterwarnings("ignore:Some forecasts look broken, and are used")
@pytest.mark.parametrize("kind", KINDS)
def test_counts_keep_their_numbers_even_as_hourly_means(kind):
    panel = sales(kind, 24, "mean").isel(shop=slice(4))
    xr.testing.assert_equal(xthief.combine(panel), xthief.combine(panel, screen="off"))


GROSS = {
    "times 1,000": lambda x: 1000 * x,
    "cents": lambda x: 100 * x,
    "a thousandth": lambda x: x / 1000,
    "sign": lambda x: -x,
    "placeholder": lambda x: 0 * x - 999,
    "one value": lambda x: x.where((x.level > 1) | (x.position != 3), 1e9),
}


@pytest.mark.parametrize("fault", GROSS)
@pytest.mark.parametrize("experts", [3, 2])
def test_a_gross_fault_in_sales_is_left_out(fault, experts):
    panel = sales().isel(expert=slice(experts))
    broken = (panel.expert == "planner") & (panel.shop == 2) & (panel.day == panel.day[60])
    forecast = panel["forecast"].where(~broken, GROSS[fault](panel["forecast"]))
    with pytest.warns(XthiefWarning, match='left out .shop 2, expert "planner", day 2024-03-01'):
        result = xthief.combine(panel.assign(forecast=forecast))
    assert_close(result, xthief.combine(panel.assign(forecast=forecast.where(~broken))))


def test_a_price_that_is_only_doubtful_is_used_unless_all_are_dropped():
    panel = xthief.simulate(60)
    panel["forecast"][2, ..., -1] *= 2
    with pytest.warns(XthiefWarning, match="used all the same"):
        assert_close(xthief.combine(panel), xthief.combine(panel, screen="off"))
    with pytest.warns(XthiefWarning, match="left out"):
        dropped = xthief.combine(panel, screen="drop")
    panel["forecast"][2, ..., -1] = np.nan
    assert_close(dropped, xthief.combine(panel))


def test_a_lone_expert_may_foresee_negative_prices():
    panel = xthief.simulate(60).isel(expert=[0])
    panel["forecast"][..., -1] *= -1
    panel["observed"][..., -3] -= 200
    with pytest.warns(XthiefWarning, match=r"used all the same.*wrong sign"):
        assert_close(xthief.reconcile(panel), xthief.reconcile(panel, screen="off"))


CALLS = {
    "combine": xthief.combine,
    "reconcile": xthief.reconcile,
    "compare": lambda p: xthief.compare(p, ["Shape", "sa", "shr_be", "sa+correct"]),
    "own": lambda p: xthief.compare(p, {"mine": lambda x: x.forecast.mean("expert") + x.observed}),
    "fit": lambda p: xthief.fit(p)["weights"],
    "qra": lambda p: xthief.qra(p, quantiles=[0.5], min_periods=20, levels=[6]),
}


@pytest.mark.filterwarnings("ignore:.*is NaN on 1 day")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("variable", ["forecast", "observed"])
@pytest.mark.parametrize("lazy", [False, True])
def test_every_call_does_without_a_day_in_another_unit(call, variable, lazy):
    panel = xthief.simulate(60, length=6)
    broken = panel.day == panel.day[40]
    broken = broken & (panel.expert == "Shape") if variable == "forecast" else broken
    values = panel[variable].where(~broken, 1000 * panel[variable])
    expected = CALLS[call](panel.assign({variable: values.where(~broken)}))
    panel = panel.assign({variable: values})
    with pytest.warns(XthiefWarning, match="left out|taken as unknown"), no_compute():
        result = CALLS[call](panel.chunk(day=25) if lazy else panel).compute(scheduler="sync")
    assert_close(result, expected)
