"""Singular errors, exact forecasts, twins and extreme scales."""

import numpy as np
import pytest
import xarray as xr

from tests.support import toy_panel
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning
from xthief.evaluation.labels import ESTIMATORS

LAST = {"days": slice("2024-03-01", None)}
EVERY = [*ESTIMATORS, "sam", "cc_be", "wlsv", "acov", "har1", "var+shr", "cov+shr"]


def assert_finite_and_coherent(result):
    assert result.thief.pack().notnull().all()
    assert result.thief.incoherence().max() <= 1e-10 * abs(result).max()


def coherent_expert():
    panel = toy_panel(70)
    panel["forecast"].loc["B"] = panel["forecast"].sel(expert="B").thief.aggregate()
    return panel


def repeated_hours():
    hourly = toy_panel(70, 3).sel(level=1, drop=True)
    quarters = hourly.isel(position=np.repeat(np.arange(3), 4)).assign_coords(position=range(1, 13))
    return quarters.map(lambda array: array.thief.aggregate())


def constant_errors():
    panel = toy_panel(70)
    return panel.assign(forecast=panel["observed"] + xr.DataArray([1, -2, 3], dims="expert"))


@pytest.mark.parametrize("make", [coherent_expert, repeated_hours, constant_errors])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_dependent_errors(make, dtype):
    panel = make().astype(dtype)
    assert_finite_and_coherent(panel.thief.compare(["shr_be", "shr", "shr_bn", "wls"], **LAST))


@pytest.mark.parametrize("make", [coherent_expert, repeated_hours])
@pytest.mark.parametrize("shrink", [None, "lis", "gis"])
def test_estimators_that_cannot_name_the_expert_and_an_alternative(make, shrink):
    with pytest.raises(XthiefError, match=r'singular.*expert "[AB]".*shrink="linear"'):
        make().thief.combine(shrink=shrink)
    assert_finite_and_coherent(make().thief.combine(shrink="qis", **LAST))


def test_failures_can_be_skipped():
    panel = coherent_expert()
    with pytest.warns(XthiefWarning, match='"lis_be": shrink="lis" gives a singular'):
        result = panel.thief.compare(["lis_be", "shr_be"], skip_failures=True)
    assert result[0].isnull().all()
    assert_close(result[1], panel.thief.combine())


def test_fewer_days_than_nodes():
    panel = toy_panel(41, 24)
    assert_finite_and_coherent(panel.thief.compare(["shr_be", "qis_be", "qis"])[..., 10:])
    message = 'shrink="lis" needs more error days than columns: expert "A" has 40 days for 60'
    for data in (panel, panel.chunk(day=10)):
        with pytest.raises(XthiefError, match=message):
            data.thief.combine(shrink="lis").compute()
    # Whichever chunk fails first speaks of the whole job.
    with pytest.raises(XthiefError, match=message):
        panel.chunk(day=10).thief.combine(shrink="lis")[..., :10].compute()


def test_a_shared_block_is_not_put_down_to_one_expert():
    panel, options = toy_panel(60), {"structure": "full", "shrink": "lis"}
    with pytest.raises(XthiefError, match="block of 36 columns, and have in common at most 30 d"):
        panel.thief.combine(window=30, **options)
    panel["forecast"][2, ..., :39] = np.nan
    with pytest.warns(XthiefWarning, match='block of 36 columns, and expert "C" has 20 days'):
        panel.thief.combine(**options)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_solar_at_night(scale):
    panel = toy_panel(70) * scale
    night = panel.level * panel.position <= 3
    panel["observed"] = panel["observed"].where(~night, 0).thief.aggregate()
    panel["forecast"] = panel["forecast"].where(~night, 0)
    panel["forecast"] = panel["forecast"].where(panel.level < 6, panel["forecast"] / 2)
    result = panel.thief.compare([*EVERY, "shr+cov"], **LAST)
    assert_finite_and_coherent(result)
    assert abs(result.where(night)).max() < 1e-7 * scale
    assert abs(result - panel["observed"]).max() < 30 * scale


@pytest.mark.parametrize("form", ["structural", "projection"])
@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_an_exact_baseload_is_followed(form, scale):
    panel = toy_panel(70) * scale
    exact = (panel.expert == "B") & (panel.level == 6)
    panel["forecast"] = panel["forecast"].where(~exact, panel["observed"])
    result = panel.thief.combine(form=form, **LAST)
    assert_close(result.sel(level=6), panel["observed"].sel(level=6, day=result.day), 1e-9)
    assert_close(result / scale, (panel / scale).thief.combine(**LAST), 1e-9)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_an_exact_expert_is_followed(scale):
    panel = toy_panel(70) * scale
    panel["forecast"].loc["C"] = panel["observed"]
    result = panel.thief.compare([*EVERY, "shr+var"], **LAST)
    assert_close(result, panel["observed"].sel(day=result.day).broadcast_like(result), 1e-8)


@pytest.mark.parametrize("weights", ["var", "cov"])
@pytest.mark.parametrize("where", ["baseload", "the past"])
def test_an_average_with_an_exact_expert_does_not_depend_on_rounding(weights, where):
    panel = toy_panel(70)
    exact = panel.level == 6 if where == "baseload" else panel.day < panel.day[-1]
    forecast = panel["forecast"].where(~exact | (panel.expert != "B"), panel["observed"])
    last_bit = 1 + 2e-16 * np.random.default_rng(0).integers(-2, 3, forecast.shape)
    first, second = (
        panel.assign(forecast=x).thief.sequential(weights=weights, **LAST)
        for x in (forecast, forecast * last_bit)
    )
    assert_close(first, second, 1e-12)


def test_nothing_but_zeros():
    result = (toy_panel(70, experts="A") * 0).thief.compare(EVERY, **LAST)
    assert (result.thief.pack() == 0).all()


def test_the_same_expert_twice_counts_once():
    panel, labels = toy_panel(70), [*EVERY, "sa", "shr+sa"]
    twice = panel.sel(expert=["A", "B", "C", "B"]).assign_coords(expert=["A", "B", "C", "copy"])
    with pytest.warns(XthiefWarning, match='"B" and "copy"') as caught:
        result = twice.thief.compare(labels, **LAST)
    assert len(caught) == 1
    assert_close(result, panel.thief.compare(labels, **LAST), 1e-9)
    with pytest.warns(XthiefWarning, match='"B" and "copy"'):
        result = twice.thief.compare(["shr without B"], **LAST)
    assert_close(result[0], panel.thief.combine(structure="full", **LAST))


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_narrow_types_are_computed_in_float64(dtype):
    panel = (toy_panel().thief.pack() * 300).astype(dtype)
    panel["observed"] = panel["observed"].astype(float).thief.aggregate()
    result = panel.thief.combine()
    assert result.dtype == np.float64
    assert_close(result, panel.astype(float).thief.combine(), 1e-14)
