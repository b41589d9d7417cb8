"""Bounds and fixed values."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from tests import textbook
from tests.support import no_compute, toy_panel
from tests.textbook import assert_close, by_expert, flat
from xthief import XthiefError

LATE = {"days": slice("2024-02-20", None)}


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.sampled_from(["mean", "sum"]), st.sampled_from([1e-6, 1, 1e9]))
def test_optimality_conditions(seed, aggregation, scale):
    rng, panel = np.random.default_rng(seed), toy_panel(aggregation=aggregation, seed=seed) * scale
    # Limits around a coherent point are feasible, however they overlap.
    inside = toy_panel(aggregation=aggregation, seed=seed + 1)["observed"] * scale
    lower, upper, fixed = (
        (inside + side * scale * rng.exponential(3, inside.shape)).where(
            rng.random(inside.shape) < share
        )
        for side, share in ((-1, 0.5), (1, 0.5), (0, 0.2))
    )
    result = flat(panel.thief.combine(bounds=(lower, upper), fixed=fixed, **LATE)) / scale
    panel, s = panel / scale, textbook.summing(6, aggregation=aggregation)
    low, high = (flat(side.where(fixed.isnull(), fixed)) / scale for side in (lower, upper))
    forecast, errors = flat(panel["forecast"]), flat(panel["forecast"] - panel["observed"])
    for day, z in enumerate(result, start=50):
        assert_close(s @ z[-6:], z)
        assert not ((z < low[day]) | (z > high[day])).any()
        left, right = textbook.normal_equations(forecast[day], by_expert(errors[:day], 3), s)
        normals = np.vstack([s[abs(z - low[day]) < 1e-8], -s[abs(z - high[day]) < 1e-8], 0 * s[:1]])
        # The gradient must be a non-negative combination of the binding limits' normals.
        misfit = lsq_linear(normals.T, left @ z[-6:] - right, (0, np.inf), "bvls").fun
        assert abs(misfit).max() < 1e-8 * abs(right).max()


def test_numbers_bound_the_finest_level_and_leave_other_days_alone():
    panel = toy_panel(aggregation="sum")
    free, bounded = panel.thief.combine(), panel.thief.combine(bounds=(35, 65))
    hours = bounded.sel(level=1)
    assert (hours.min(), hours.max()) == (35, 65)
    assert bounded.sel(level=6).max() > 200
    calm = (abs(free.sel(level=1) - 50) < 15).all("position").values
    assert 5 < calm.sum() < 45
    assert_close(bounded[..., calm], free[..., calm], 1e-13)


def test_a_traded_baseload_and_known_hours():
    panel = toy_panel()
    baseload = xr.DataArray([42.0, 61.5], {"day": panel.day[[50, 55]], "level": 6}, "day")
    with no_compute():
        result = panel.chunk(day=8).thief.combine(fixed=baseload.chunk())
    assert_close(result.sel(level=1, day=baseload.day).mean("position"), baseload)
    assert_close(result[..., 56], panel.thief.combine()[..., 56])

    hours = panel["observed"].sel(level=1, position=[1, 2], drop=True)
    result = panel.thief.compare(["shr_be", "A+wls", "sa+shr", "shr+cov"], fixed=hours, **LATE)
    assert (result.sel(level=1) == hours).all()
    assert result.thief.incoherence().max() < 1e-10


def test_everything_fixed_is_redundant_but_consistent():
    panel = toy_panel(m=24)
    result = panel.thief.combine(fixed=panel["observed"], **LATE)
    np.testing.assert_array_equal(result, panel["observed"].sel(day=result.day))


def test_bounds_beside_exact_forecasts():
    panel = toy_panel()
    panel["forecast"].loc["A", 6] = panel["observed"].sel(level=6)
    result = panel.thief.combine(bounds=(None, 60), **LATE)
    assert result.sel(level=1).max() == 60
    assert_close(result.sel(level=6), panel["observed"].sel(level=6, day=result.day), 1e-8)


def test_contradictions_are_named_with_the_day():
    panel = toy_panel()
    fixed = xr.full_like(panel["observed"], np.nan)
    fixed.loc[2, 1, "2024-02-03"] = 10
    with pytest.raises(XthiefError, match=r"2024-02-03.*level 2, position 1 fixed at 10; level 1"):
        panel.thief.combine(fixed=fixed, bounds=(20, None))
    fixed.loc[1, [1, 2], "2024-02-03"] = 10.001
    with pytest.raises(XthiefError, match=r"2024-02-03.*position 2 fixed at 10\.001\. Relax"):
        panel.thief.combine(fixed=fixed)
    with pytest.raises(XthiefError, match=r"2024-02-03.*at most 5 and fixed at 10\.001"):
        panel.thief.combine(fixed=fixed, bounds=(None, 5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": (5, 1)}, "above the upper bound"),
        ({"bounds": ([0] * 6, None)}, "number or a DataArray"),
        ({"fixed": toy_panel(60, 3)["observed"]}, "whole cycle of 3 periods"),
        ({"bounds": (xr.DataArray(1.0, attrs={"units": "ct/kWh"}), None)}, "ct/kWh"),
        ({"fixed": 50}, "says which nodes"),
        ({"fixed": xr.DataArray(1.0, {"level": 4})}, "has level 4"),
        ({"fixed": xr.DataArray([1.0], {"level": 3, "position": [4]}, "position")}, "padding"),
        ({"fixed": xr.DataArray(1.0, {"level": 6, "day": np.datetime64("2030", "ns")})}, "2030"),
    ],
)
def test_faulty_limits(options, message):
    with pytest.raises(XthiefError, match=message):
        toy_panel().thief.combine(**options)
