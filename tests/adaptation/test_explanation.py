import numpy as np
import pytest
import xarray as xr

import xthief
from tests.adaptation.test_alignment import biased
from tests.textbook import assert_close
from xthief.adaptation.adaptive import HALFLIFE, Adaptive, Steps
from xthief.combination.estimators import estimator
from xthief.panel import Panel, Settings


@pytest.mark.parametrize("options", [{}, {"bounds": (45, None)}, {"window": 30, "skill": False}])
def test_the_parts_sum_to_the_forecast(options):
    panel = biased()
    day = panel.day[-1].values
    parts = xthief.explain(panel, day, **options)
    assert parts.dims == ("source", "level", "position")
    assert parts.source.values.tolist() == ["A", "B", "C", "correction"]
    assert_close(parts.sum("source", skipna=False), xthief.adaptive(panel, **options).sel(day=day))


def test_an_experts_part_is_what_its_forecast_adds():
    panel = biased()
    day = panel.day[-1].values
    parts = xthief.explain(panel, day)
    plain = xthief.adaptive(panel, correct=False).sel(day=day)
    assert_close(parts.sel(source="correction"), xthief.adaptive(panel).sel(day=day) - plain)
    factor = xr.where((panel.expert == "B") & (panel.day == day), 2, 1)
    doubled = panel.assign(forecast=panel["forecast"] * factor)
    after = xthief.adaptive(doubled, correct=False, screen="off").sel(day=day)
    assert_close(parts.sel(source="B"), after - plain)


def test_a_dropped_expert_contributes_nothing():
    panel = xthief.simulate(50)
    panel["forecast"][0, ..., -1] *= 1000
    with pytest.warns(xthief.XthiefWarning, match="left out") as caught:
        parts = xthief.explain(panel, "2023-02-19")
    assert len(caught) == 1
    assert abs(parts.sel(source="Shape")).max() == 0


def prepared(panel, structure="by_expert", steps=Steps(), **options):  # noqa: B008
    settings = Settings(halflife=HALFLIFE, screen="drop", **options)
    return Adaptive.of(Panel.of(panel), settings, estimator(structure), steps)


def test_one_preparation_gives_what_adaptive_and_explain_do():
    panel = xthief.pack(xthief.simulate(days=60))
    days, options = panel.indexes["day"][-20:], {"window": 40, "bounds": (None, 90)}
    adaptive = prepared(panel, days=days, **options)
    history, _ = adaptive.forecast()
    parts, _ = adaptive.contributions(history, days[-1:])
    assert_close(history[0, 0].values, xthief.adaptive(panel, days=days, **options).values, 1e-12)
    assert_close(parts[0, 0].values, xthief.explain(panel, [days[-1]], **options).values, 1e-12)


def test_sources_are_text_even_if_experts_are_numbers():
    panel = xthief.simulate(days=30, length=4).assign_coords(expert=[4, 2, 3, 1])
    parts = xthief.explain(panel, "2023-01-30")
    assert parts["source"].values.tolist() == ["4", "2", "3", "1", "correction"]


def test_a_cache_of_uncorrected_days_changes_nothing():
    panel = xthief.simulate(days=60, length=4).thief.pack()
    day = panel.indexes["day"][-1:]

    def in_two_parts(days, compute):
        return xr.concat([compute(days[:40]), compute(days[40:])], "day", coords="minimal")

    cached, _ = prepared(panel, days=day, window=30).forecast(in_two_parts)
    np.testing.assert_allclose(cached[0, 0], xthief.adaptive(panel, days=day, window=30))


def test_structural_weights_need_no_past_errors():
    panel = xthief.simulate(days=20, length=4).thief.pack().isel(day=[-1])
    panel["observed"] = panel["observed"] * np.nan
    adaptive = prepared(panel, "str", Steps(robust=False, skill=False, correct=False))
    combined, _ = adaptive.forecast()
    parts, _ = adaptive.contributions(combined, panel.indexes["day"])
    np.testing.assert_allclose(combined[0, 0], xthief.combine(panel, structure="str"))
    np.testing.assert_allclose(parts.sum("source"), combined)
