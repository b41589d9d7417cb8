"""Experts, nodes and errors that are missing, and cycles of varying length."""

import numpy as np
import pytest

from tests import textbook
from tests.support import toy_panel
from tests.textbook import assert_close, by_expert, flat
from xthief import XthiefError, XthiefWarning

S = textbook.summing(6)
FORMS = pytest.mark.parametrize("form", ["structural", "projection"])


def blank(panel, condition):
    return panel.assign(forecast=panel["forecast"].where(~condition))


@pytest.mark.parametrize("structure", ["by_expert", "full", "by_node"])
def test_an_expert_joins_once_it_has_enough_errors(structure):
    panel = toy_panel()
    late = blank(panel, (panel.expert == "C") & (panel.day < panel.day[30]))
    result = late.thief.combine(structure=structure)
    without = panel.drop_sel(expert="C").thief.combine(structure=structure)
    assert_close(result[..., :40], without[..., :40])
    assert (abs(result - without).max(["level", "position"])[40:] > 1e-3).all()


def test_a_late_expert_is_estimated_from_its_own_days():
    panel = toy_panel()
    late = blank(panel, (panel.expert == "C") & (panel.day < panel.day[30]))
    errors = flat(panel["forecast"] - panel["observed"])[:59]
    w = by_expert(errors, 3)
    w[24:, 24:] = textbook.linear(errors[30:, 24:])
    expected = textbook.combine(flat(panel["forecast"])[59], w, S)
    assert_close(flat(late.thief.combine())[59], expected)


@FORMS
@pytest.mark.parametrize("structure", ["by_expert", "full"])
def test_scattered_gaps_follow_the_documented_rule(form, structure):
    panel = toy_panel()
    holes = np.random.default_rng(0).random(panel["forecast"].shape) < 0.15
    panel = blank(panel, panel["forecast"].copy(data=holes))
    result = flat(panel.thief.combine(structure=structure, form=form, days=slice("2024-02", None)))

    def completed(errors):
        errors = errors[~np.isnan(errors).all(axis=1)]
        return textbook.linear(np.nan_to_num(errors) / np.sqrt((~np.isnan(errors)).mean(axis=0)))

    forecast, errors = flat(panel["forecast"]), flat(panel["forecast"] - panel["observed"])
    for day in range(31, 60):
        w = by_expert(errors[:day], 3 if structure == "by_expert" else 1, completed)
        assert_close(result[day - 31], textbook.combine(forecast[day], w, S))


@pytest.mark.parametrize("label", ["shr", "shr_bn", "qis", "lis", "cc", "cov+shr", "shr+cov"])
def test_experts_that_never_overlap(label):
    panel = toy_panel(120, experts="AB")
    errors = (panel["forecast"] - panel["observed"]).where(
        (panel.expert == "A") == (panel.day.dt.day % 2)
    )
    result = panel["forecast"].isel(day=-1).thief.compare([label], errors)
    assert int(result.count()) == 12
    assert abs(result - panel["observed"].isel(day=-1)).max() < 15


@FORMS
def test_hourly_experts_give_every_level(form):
    panel = toy_panel()
    result = blank(panel, panel.level > 1).thief.combine(form=form)
    hourly = panel.sel(level=[1]).thief.combine()
    assert_close(flat(result), flat(hourly) @ S.T)


@FORMS
def test_a_missing_hour_is_inferred_from_its_block(form):
    panel = toy_panel(experts="A")
    result = blank(panel, (panel.level == 1) & (panel.position == 2)).thief.combine(form=form)
    errors = np.delete(flat(panel["forecast"] - panel["observed"])[:59], 7, axis=1)
    forecast = np.delete(flat(panel["forecast"])[59], 7)
    left, right = textbook.normal_equations(forecast, textbook.linear(errors), np.delete(S, 7, 0))
    assert_close(flat(result)[59], S @ np.linalg.solve(left, right))


@FORMS
def test_days_without_enough_forecasts_are_nan_with_one_warning(form):
    panel = toy_panel()
    errors = panel["forecast"] - panel["observed"]
    gone = (panel.day == panel.day[20]) | ((panel.day == panel.day[40]) & (panel.level < 3))
    with pytest.warns(XthiefWarning, match="2024-01-21, 2024-02-10") as caught:
        result = blank(panel, gone)["forecast"].thief.combine(errors, form=form)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert_close(result, panel.thief.combine().where(~panel.day.isin(panel.day[[20, 40]])))


def test_no_day_at_all_is_an_error():
    panel = toy_panel()
    with pytest.raises(XthiefError, match="never determine every period"):
        blank(panel, panel.level < 3).thief.combine()


def test_an_expert_without_errors_is_named():
    panel = toy_panel()
    errors = (panel["forecast"] - panel["observed"]).where(panel.expert != "B")
    with pytest.warns(XthiefWarning, match='no weight.*expert "B" has at most 0'):
        result = panel["forecast"].thief.combine(errors)
    assert_close(result, panel.drop_sel(expert="B").thief.combine())


def test_reconcile_is_combine_with_one_expert():
    panel = toy_panel()
    panel = blank(panel, (panel.expert == "C") & (panel.level < 6))
    with pytest.warns(XthiefWarning, match='"C": No day can be computed'):
        result = panel.thief.reconcile(window=30)
    assert result.sel(expert="C").isnull().all()
    for name in "AB":
        assert_close(result.sel(expert=name), panel.sel(expert=[name]).thief.combine(window=30))
    alone = panel.sel(expert="A", drop=True).thief.reconcile(window=30)
    assert "expert" not in alone.coords
    assert_close(alone, result.sel(expert="A"))


@FORMS
@pytest.mark.parametrize("aggregation", ["mean", "sum"])
@pytest.mark.parametrize("periods", [[1, 1, 0, 1, 1, 1], [1, 1, 2, 1, 1, 1], [1, 1, 1, 1, 0, 0]])
def test_each_cycle_has_its_own_summing_matrix(form, aggregation, periods):
    panel = toy_panel(aggregation=aggregation)
    errors = panel["forecast"] - panel["observed"]
    duration = np.ones((6, 60), dtype=int)
    duration[:, 50] = periods
    forecast = panel["forecast"].assign_coords(duration=(("position", "day"), duration))
    result = forecast.thief.combine(errors, form=form)

    s = textbook.summing(6, aggregation=aggregation, duration=periods)
    absent = np.where(s.any(axis=1), 1, np.nan)
    today = flat(forecast)[50] * np.tile(absent, 3)
    assert_close(
        flat(result)[50], textbook.combine(today, by_expert(flat(errors)[:50], 3), s) * absent
    )
    assert_close(flat(result)[51], flat(panel.thief.combine())[51])
    assert result.thief.incoherence().max() < 1e-10
    np.testing.assert_array_equal(result["duration"], duration)


def test_scattered_gaps_only_lengthen_the_silent_warm_up():
    panel = toy_panel()
    hours = panel["observed"].sel(level=1, drop=True)
    hours = hours.where((hours.position != 2) | (hours.day > hours.day[3]))
    result = panel["forecast"].thief.combine(observed=hours)
    assert result.sel(level=1).count("position").values.tolist() == [0] * 14 + [6] * 46


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_the_share_at_a_level_is_how_far_that_level_follows_the_expert(aggregation):
    panel = toy_panel(40, aggregation=aggregation)
    panel["forecast"] = panel["forecast"].where((panel.expert != "A") | (panel.level == 6))
    one = panel.level if aggregation == "sum" else 1
    raised = panel["forecast"] + one * (panel.expert == "A") * (panel.day == panel.day[-1])
    moved = (panel.assign(forecast=raised).thief.combine() - panel.thief.combine()) / one
    for level in (6, 2):
        share = panel.thief.shares(level=level).isel(day=-1)
        assert share.sel(expert="A") == pytest.approx(moved.sel(level=level).isel(day=-1).mean())
        assert share.sum() == pytest.approx(1)
    with pytest.raises(XthiefError, match="no level 24"):
        panel.thief.shares(level=24)
