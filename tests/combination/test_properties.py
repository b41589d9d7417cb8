"""What must hold for any panel and any method."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import textbook
from tests.support import toy_panel
from tests.textbook import assert_close, flat
from xthief.evaluation.labels import ESTIMATORS

LABELS = [
    *ESTIMATORS,
    *("sam_be", "cc_be", "ols", "str", "bu", "wlsv", "acov", "har1", "sar1", "strar1"),
    *("sa+shr", "var+wls", "cov+shr", "shr+sa", "shr+var", "shr+cov", "A+shr", "shr without A"),
]
HIERARCHIES = [(4, None), (6, None), (6, [6, 1]), (8, [8, 4, 2]), (6, [3, 2]), (5, [1])]
seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)


@st.composite
def panels(draw):
    m, levels = draw(st.sampled_from(HIERARCHIES))
    experts, aggregation = (
        draw(st.sampled_from(["AB", "ABC"])),
        draw(st.sampled_from(["mean", "sum"])),
    )
    return toy_panel(70, m, experts, aggregation, levels, seed=draw(st.integers(0, 99)))


def without_bottom_up(panel):
    return [label for label in LABELS if label != "bu" or list(panel.level.values) != [3, 2]]


def run(panel, labels, **options):
    return panel.thief.compare(labels, window=60, days=slice("2024-03-05", None), **options)


@seeded
@given(panels())
def test_identical_coherent_forecasts_come_back(panel):
    errors = panel["forecast"] - panel["observed"]
    agreed = panel["observed"].broadcast_like(panel["forecast"])
    result = run(agreed, without_bottom_up(panel), errors=errors)
    assert_close(result, panel["observed"].sel(day=result.day).broadcast_like(result))


@seeded
@given(panels(), st.integers(0, 99), st.sampled_from([1e-6, 3.0, -1.0, 1e9]))
def test_results_are_coherent_in_any_order_and_at_any_scale(panel, seed, scale):
    rng, labels = np.random.default_rng(seed), without_bottom_up(panel)
    result = run(panel, labels)
    s = textbook.summing(
        panel.sizes["position"], list(panel.level.values), panel.aggregation.item()
    )
    values = flat(result).reshape(-1, len(s)).T
    assert_close(s @ np.linalg.lstsq(s, values)[0], values, 1e-12)

    def shuffle(array):
        mixed = array.isel({dim: rng.permutation(size) for dim, size in array.sizes.items()})
        return mixed.transpose(*rng.permutation(array.dims))

    shuffled = run(shuffle(panel["forecast"]), labels, observed=shuffle(panel["observed"]))
    xr.testing.assert_allclose(shuffled, result, rtol=1e-9)
    assert_close(run(panel * scale, labels), result * scale)


@seeded
@given(panels(), st.integers(1, 3))
def test_no_look_ahead(panel, gap):
    today, labels = panel.day[66], without_bottom_up(panel)
    changed = panel.copy()
    changed["observed"] = panel["observed"].where(
        panel.day <= panel.day[66 - gap], -7 * panel["observed"]
    )
    changed["forecast"] = panel["forecast"].where(panel.day <= today, 3 * panel["forecast"])
    before, after = run(panel, labels, gap=gap), run(changed, labels, gap=gap)
    assert_close(after.sel(day=today), before.sel(day=today), 1e-12)

    changed["forecast"] = panel["forecast"].where(panel.day < today, 3 * panel["forecast"])
    fits = [data.thief.fit(day=today.values, gap=gap)["weights"] for data in (panel, changed)]
    assert_close(*fits, 1e-12)
    assert (
        abs(changed.thief.fit(day=panel.day[67].values, gap=gap)["weights"] - fits[0]).max() > 1e-3
    )


@seeded
@given(panels())
def test_both_forms_and_layouts_agree(panel):
    expected = panel.thief.combine()
    assert_close(panel.thief.combine(form="projection"), expected)
    packed = panel.thief.pack().thief.combine()
    assert packed.dims == ("node", "day")
    assert_close(packed.thief.unpack(), expected, 1e-13)


@pytest.mark.parametrize("m", [12, 48, 96, 288])
def test_any_cycle_length(m):
    panel = toy_panel(12, m, "AB")
    expected = textbook.rolling(panel, lambda errors: textbook.by_expert(errors, 2), least=11)
    assert_close(flat(panel.thief.combine(min_periods=11)), expected)


def test_further_dimensions_are_broadcast():
    zones = [toy_panel(seed=seed) for seed in range(2)]
    panel = xr.concat(zones, "zone").assign_coords(zone=["N", "S"])
    forecast = panel["forecast"].expand_dims(scenario=[1, 2, 3])
    result = forecast.thief.combine(observed=panel["observed"].isel(zone=[1, 0]))
    assert result.dims == ("scenario", "zone", "level", "position", "day")
    for name, zone in zip("NS", zones, strict=True):
        assert_close(result.sel(zone=name, scenario=2), zone.thief.combine())


def test_inputs_are_not_changed_and_changes_are_seen():
    panel = toy_panel(70).thief.pack()
    panel["errors"] = panel["forecast"] - panel["observed"]
    panel["errors"][0, 3, 5] = np.nan
    original = panel.copy(deep=True)
    first = run(panel, LABELS)
    xr.testing.assert_identical(panel, original)
    assert first.notnull().all()
    before = panel.thief.combine()
    panel["forecast"].values += 1
    assert_close(panel.thief.combine(), before + 1)
