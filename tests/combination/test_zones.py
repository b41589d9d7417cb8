"""Zones that add up, against the dense textbook solution."""

import numpy as np
import pytest
import xarray as xr

from tests import textbook
from tests.support import no_compute, toy_panel
from tests.textbook import assert_close, flat
from xthief import XthiefError, XthiefWarning
from xthief.combination.zones import parse_zones

NAMES = ["a", "b", "c", "north", "all"]
MATRIX = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0.25, 0.25, 0.75]])
ZONES = {"north": ["a", "b"], "all": {"north": 0.25, "c": 0.75}}
S = np.kron(MATRIX, textbook.summing(4))
LAST = {"days": "2024-02-29"}


@pytest.fixture(scope="module")
def panel():
    zones = xr.concat([toy_panel(m=4, experts="AB", seed=seed) for seed in range(5)], "zone")
    leaves = zones["observed"].isel(zone=slice(3)).rename(zone="leaf")
    observed = (xr.DataArray(MATRIX, dims=("zone", "leaf")) * leaves).sum("leaf", skipna=False)
    forecast = (observed + zones["forecast"] - zones["observed"]).transpose("expert", "zone", ...)
    return xr.Dataset({"forecast": forecast, "observed": observed}, {"zone": NAMES})


@pytest.mark.parametrize("form", ["structural", "projection"])
@pytest.mark.parametrize(
    ("structure", "block"),
    [
        ("full", np.zeros(70)),
        ("by_expert", np.arange(70) // 35),
        ("by_zone", np.arange(70) // 7),
        ("by_node", np.arange(70) % 35),
    ],
)
def test_dense_solution(panel, form, structure, block):
    w = textbook.blockwise(flat(panel["forecast"] - panel["observed"])[:59], block)
    result = panel.thief.combine(zones=ZONES, structure=structure, form=form, **LAST)
    assert result.dims == ("zone", "level", "position", "day")
    assert_close(flat(result)[0], textbook.combine(flat(panel["forecast"])[59], w, S))


def test_structural_scaling_spans_zones(panel):
    w = np.diag(np.tile(np.diag(S @ S.T), 2))
    result = panel.thief.combine(zones=ZONES, structure="str", **LAST)
    assert_close(flat(result)[0], textbook.combine(flat(panel["forecast"])[59], w, S))


def test_totals_need_neither_forecasts_nor_observations(panel):
    expected = panel.thief.combine(zones=ZONES)
    leaves = panel.sel(zone=["c", "a", "b"])
    with no_compute():
        result = (
            panel["forecast"]
            .chunk(zone=1, day=9)
            .thief.combine(observed=leaves["observed"].chunk(zone=1), zones=ZONES)
        )
    assert_close(result, expected)
    result = leaves.thief.combine(zones={"all": {"north": ["a", "b"], "c": 1}}, structure="by_zone")
    assert_close(result.sel(zone="all"), leaves.thief.combine().sum("zone", skipna=False))


def test_limits_fits_and_single_experts(panel):
    total = xr.DataArray(30.0, {"zone": "all", "level": 4})
    result = panel.thief.reconcile(zones=ZONES, fixed=total, bounds=(15, None), **LAST)
    assert (result.sel(zone="all", level=4, position=1) == 30).all()
    assert result.sel(zone=["a", "b", "c"], level=1).min() == 15
    assert_close(result.sel(zone="north"), result.sel(zone="a") + result.sel(zone="b"))

    fit = panel.isel(day=slice(-1)).thief.fit(zones=ZONES, structure="by_zone")
    applied = panel.isel(day=[-1], zone=[4, 3, 2, 1, 0]).thief.apply(fit)
    assert_close(applied, panel.thief.combine(zones=ZONES, structure="by_zone", **LAST))


def test_wrong_weights_are_noticed(panel):
    with pytest.warns(XthiefWarning, match='zone "all" differ'):
        panel.thief.combine(zones={"north": ["a", "b"], "all": ["north", "c"]})


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        ({"north": ["a", "x"]}, 'names "x"'),
        ({"North": ["a", "b"]}, 'names "North"'),
        ({"north": ["a", "all"], "all": ["north", "c"]}, "part of itself"),
        ({"north": "ab"}, "by distinct parts"),
        ({"north": {"a": np.nan}}, "weight nan"),
    ],
)
def test_faulty_mappings(panel, zones, message):
    with pytest.raises(XthiefError, match=message):
        panel.thief.combine(zones=zones)


@pytest.mark.parametrize(
    ("formula", "parts"),
    [
        ("de-es", {"de": 1, "es": -1}),
        ("DE-LU-FR", {"DE-LU": 1, "FR": -1}),
        ("FR - 0.5*DE-LU + 2e-1*es", {"FR": 1, "DE-LU": -0.5, "es": 0.2}),
        ("-de,-2*es", {"de": -1, "es": -2}),
        ("A-B", {"A-B": 1}),
        ("A - B", {"A": 1, "B": -1}),
        ("both-FR", {"both": 1, "FR": -1}),
    ],
)
def test_formulas_are_read_against_the_labels(formula, parts):
    labels = ["de", "es", "DE-LU", "FR", "A", "B", "A-B"]
    assert parse_zones([f"x={formula}", "both=de+es"], labels)["x"] == parts


@pytest.mark.parametrize(
    ("spec", "message"),
    [("x=A-B-C", "two ways"), ("x=A-D", 'zone "D"'), ("x", "Cannot read"), ("x=A+A", "repeats")],
)
def test_unclear_formulas_are_refused(spec, message):
    with pytest.raises(XthiefError, match=message):
        parse_zones([spec], ["A", "B", "C", "A-B"])
