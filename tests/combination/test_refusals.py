"""Bad input gets a message that names the cause and the way out."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import no_compute, toy_panel
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning

CALLS = ["combine", "reconcile", "sequential", "compare", "fit", "shares"]


def put(panel, name, value, **where):
    panel = panel.copy(deep=True)
    panel[name].loc[where] = value
    return panel


FAULTS = {
    'no dimension "day"': lambda p: p.rename(day="date"),
    'no dimension "position"': lambda p: p.rename(position="hour"),
    'no variable "forecast"': lambda p: p.rename(forecast="base"),
    "no errors to learn from": lambda p: p.drop_vars("observed"),
    "Level 4 does not divide the cycle length 6": lambda p: p.assign_coords(level=[6, 4, 2, 1]),
    '"6H".*assign_coords': lambda p: p.assign_coords(level=["6H", "3H", "2H", "1H"]),
    r"from 0.*position \+ 1": lambda p: p.assign_coords(position=np.arange(6)),
    'expert "A" more than once': lambda p: p.assign_coords(expert=["A", "B", "A"]),
    "day 2024-01-01 more than once": lambda p: p.isel(day=[0, *range(60)]),
    "look like dates": lambda p: p.assign_coords(day=p.day.dt.strftime("%Y%m%d").astype(int)),
    "time order": lambda p: p.assign_coords(day=[f"d{i}" for i in range(60)]),
    'inf at expert "B", level 1, position 3, day 2024-01-05': lambda p: put(
        p, "forecast", np.inf, expert="B", level=1, position=3, day="2024-01-05"
    ),
    "level 3, position 5.*padding": lambda p: put(p, "observed", 1, level=3, position=5),
    'observed are sums.*aggregation="sum"': lambda p: p.assign(observed=p.observed * p.level),
    "observed are means": lambda p: p.assign_coords(aggregation="sum"),
    'Unknown aggregation="median"': lambda p: p.assign_coords(aggregation="median"),
    "too few errors": lambda p: p.isel(day=slice(8)),
    'empty along "day"': lambda p: p.isel(day=slice(0)),
    '"ct/kWh".*"EUR/MWh"': lambda p: p.assign(observed=p.observed.assign_attrs(units="ct/kWh")),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("message", FAULTS)
def test_faulty_panels(call, message):
    with pytest.raises(XthiefError, match=message):
        getattr(FAULTS[message](toy_panel()).thief, call)()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "by_exprt"}, 'Did you mean "by_expert"'),
        ({"shrink": "ridge"}, 'Choose from "linear"'),
        ({"form": "dual"}, '"structural", "projection"'),
        ({"gap": 0}, "gap.*1 or more"),
        ({"window": 0}, "window.*1 or more"),
        ({"window": 30.5}, "window must be a whole number"),
        ({"window": 5}, "min_periods is 10"),
        ({"halflife": -3}, "halflife"),
        ({"shrink": lambda errors: np.eye(2)}, "must be 12 x 12"),
        ({"shrink": lambda errors: -np.eye(12)}, 'not positive definite.*expert "A"'),
        ({"covariance": np.eye(5)}, r"shape \(5, 5\)"),
        ({"covariance": np.triu(np.ones((36, 36)))}, "not symmetric"),
        ({"covariance": np.ones((36, 36))}, "not positive definite"),
    ],
)
def test_faulty_options(options, message):
    with pytest.raises(XthiefError, match=message):
        toy_panel().thief.combine(**options)


def test_unknown_option_names():
    with pytest.raises(TypeError, match="windw"):
        toy_panel().thief.reconcile(windw=30)


def test_faults_in_lazy_values_are_named_when_computed():
    panel = put(toy_panel(), "forecast", -np.inf, expert="C", level=2, position=1, day="2024-02-20")
    with no_compute():
        lazy = panel.chunk(day=7, expert=1).thief.combine()
    with pytest.raises(XthiefError, match='expert "C", level 2, position 1, day 2024-02-20'):
        lazy.compute()


def test_experts_of_the_errors():
    panel = toy_panel()
    errors = panel["forecast"] - panel["observed"]
    with pytest.raises(XthiefError, match='errors has no expert "B"'):
        panel["forecast"].thief.combine(errors.drop_sel(expert="B"))
    with pytest.raises(XthiefError, match="pass them as observed="):
        panel["forecast"].thief.combine(panel["observed"])
    fewer = panel.drop_sel(expert="B")
    assert_close(fewer["forecast"].thief.combine(errors), fewer.thief.combine())


def test_forecasts_that_are_sums_are_refused():
    sums = toy_panel(aggregation="sum").drop_vars("aggregation")
    hours = sums["observed"].sel(level=1, drop=True)
    with pytest.raises(XthiefError, match="forecasts are sums"):
        sums["forecast"].thief.combine(observed=hours)
    expected = toy_panel(aggregation="sum").thief.combine()
    assert_close(sums["forecast"].thief.combine(observed=hours, aggregation="sum"), expected)


def test_observations_that_do_not_add_up_are_noticed():
    panel = put(toy_panel(), "observed", 0, level=3, position=2, day="2024-01-07")
    with pytest.warns(XthiefWarning, match="does not add up: level 3, position 2"):
        panel.thief.combine()


def huge(experts, m, days=1100):
    levels = [k for k in range(m, 0, -1) if m % k == 0]
    dims = ("expert", "level", "position", "day")
    values = da.zeros((experts, len(levels), m, days))
    return xr.DataArray(values, {"level": levels, "day": pd.date_range("2020", periods=days)}, dims)


def test_too_large_is_refused_before_any_value_is_read():
    forecast = huge(50, 288) + np.inf
    with pytest.raises(XthiefError, match=r'40,950 x 40,950.*structure="by_expert"'):
        forecast.thief.combine(forecast, structure="full")
    with pytest.raises(XthiefError, match="GB of memory"):
        huge(100_000, 288).thief.combine(structure="by_expert")
    with pytest.raises(XthiefError, match="past the limit"):
        huge(2, 86_400).thief.combine(structure="ols")


def test_fifty_experts_at_five_minutes():
    panel = toy_panel(12, 288, [f"E{i}" for i in range(50)]).thief.pack()
    result = panel.thief.combine(days="2024-01-12", screen="off")
    miss = abs(result - panel["observed"]).mean()
    assert miss < abs(panel["forecast"] - panel["observed"]).mean() / 4
    assert result.thief.incoherence().max() < 1e-10
