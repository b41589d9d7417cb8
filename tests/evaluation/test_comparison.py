"""Labels, sequential methods and shared work."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import textbook
from tests.support import toy_panel
from tests.textbook import assert_close, flat
from xthief import XthiefError, XthiefWarning, from_series, simulate
from xthief.evaluation.labels import expert_label

S = textbook.summing(6)


def test_labels_mean_their_calls():
    panel, options = toy_panel(), {"window": 40}
    fewer = panel.drop_sel(expert="A")
    expected = {
        "B": panel["forecast"].sel(expert="B"),
        "B+bu": panel["forecast"].sel(expert="B").thief.aggregate(),
        "B+shr": panel.thief.reconcile(**options).sel(expert="B"),
        "sa": panel["forecast"].mean("expert"),
        "qis_bn": panel.thief.combine(structure="bn", shrink="qis", **options),
        "shr_be without A": fewer.thief.combine(**options),
        "qis without A": fewer.thief.combine(structure="full", shrink="qis", **options),
        "cov+wls without A": fewer.thief.sequential(weights="cov", structure="wls", **options),
        "shr without A, C": panel.sel(expert=["B"]).thief.combine(**options),
    }
    result = panel.thief.compare(expected, **options)
    assert result.dims == ("model", "level", "position", "day")
    for label, values in expected.items():
        assert_close(result.sel(model=label), values)


def test_adaptive_is_a_label():
    panel = toy_panel()
    result = panel.thief.compare(["adaptive without B", "sa", "adaptive"])
    assert_close(result[0], panel.drop_sel(expert="B").thief.adaptive())
    assert_close(result[2], panel.thief.adaptive())


@pytest.mark.parametrize(
    "name", ["shr", "a+b", "A+shr", "sa+shr", 'say "x"', "a, b", "x without A", "=1+1"]
)
def test_names_do_not_confuse_labels(name):
    plain = toy_panel()
    written = expert_label(name)
    labels = [written, f"{written}+shr", f"shr_be without {written}", "shr", "A+shr", "sa+shr"]
    result = plain.assign_coords(expert=["A", name, "C"]).thief.compare(labels)
    assert_close(result, plain.thief.compare(["B", "B+shr", "shr_be without B", *labels[3:]]))


def test_a_shadowed_expert_is_pointed_out():
    panel = toy_panel().assign_coords(expert=["shr", "a+b", "C"])
    with pytest.warns(XthiefWarning, match="read as a method"):
        panel.thief.compare(["shr"])
    assert_close(panel.thief.compare(["a+b"])[0], panel["forecast"][1])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["shr_bee"], 'Did you mean "shr_be"'),
        (["shr_be without D"], "Unknown method"),
        (["sa without A, B, C"], "leaves no expert"),
        (["sa", "sa"], "listed twice"),
    ],
)
def test_faulty_labels(labels, message):
    with pytest.raises(XthiefError, match=message):
        toy_panel().thief.compare(labels)


def test_methods_share_their_decompositions(monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda stack: calls.append(len(stack)) or eigh(stack))
    labels = ["lis_be", "qis_be", "gis_be", "A+qis", "lis_be without B"]
    toy_panel().thief.compare(labels, days=slice("2024-02-01", None))
    assert sum(calls) == 29


def weights_of(errors, kind):
    """The weights of the columns of a sample."""
    w = {
        "sa": np.eye(3),
        "var": np.diag(np.diag(textbook.sample(errors))),
        "cov": textbook.linear(errors),
    }
    precision = np.linalg.inv(w[kind]).sum(axis=1)
    return precision / precision.sum()


@pytest.mark.parametrize("kind", ["sa", "var", "cov"])
def test_sequential_methods_roll(kind):
    panel = toy_panel()
    forecast = flat(panel["forecast"]).reshape(60, 3, 12)
    errors = flat(panel["forecast"] - panel["observed"]).reshape(60, 3, 12)
    first, late = (
        flat(panel.thief.sequential(order=order, weights=kind, window=25))
        for order in ("combine_first", "reconcile_first")
    )
    for day in (10, 30, 59):
        past = errors[max(day - 25, 0) : day]
        weights = np.array([weights_of(past[:, :, node], kind) for node in range(12)]).T
        w = textbook.linear((past * weights).sum(axis=1))
        assert_close(first[day], textbook.combine((forecast[day] * weights).sum(axis=0), w, S))

        each, missed = [], []
        for q in range(3):
            w = textbook.linear(past[:, q])
            each.append(textbook.combine(forecast[day, q], w, S))
            missed.append(np.ravel([textbook.combine(row, w, S)[-6:] for row in past[:, q]]))
        assert_close(late[day], weights_of(np.transpose(missed), kind) @ each)


def test_sequential_methods_do_without_a_missing_expert():
    panel, labels = toy_panel(), ["sa", "sa+shr", "var+shr", "shr+sa", "shr+var"]
    panel["forecast"][1, ..., -1] = np.nan
    fewer = panel.drop_sel(expert="B")
    assert_close(panel.thief.compare(labels)[..., -1], fewer.thief.compare(labels)[..., -1])


def test_skip_failures_covers_the_adaptive_recipe():
    panel = simulate(days=30)
    errors = (panel["forecast"] - panel["observed"]).rename(day="lag")
    errors = errors.assign_coords(lag=np.arange(30, 0, -1)).expand_dims(day=panel.day[-1:].values)
    forecast = panel["forecast"].isel(day=[-1])
    with pytest.raises(XthiefError, match="realised errors"):
        forecast.thief.compare(["shr_be", "adaptive"], errors)
    with pytest.warns(XthiefWarning, match='"adaptive": .*realised errors'):
        both = forecast.thief.compare(["shr_be", "adaptive"], errors, skip_failures=True)
    assert both.loc["adaptive"].isnull().all()
    np.testing.assert_allclose(both.loc["shr_be"], forecast.thief.combine(errors))


def test_a_method_of_ones_own_keeps_its_place_and_is_matched_by_label():
    panel = toy_panel()

    def hours(given):
        assert given is panel
        return given.forecast.median("expert").sel(level=[1]).isel(day=slice(None, 4, -1))

    result = panel.thief.compare(["sa", {"mine": hours}, "A"], days=slice("2024-01-03", None))
    assert list(result.model.values) == ["sa", "mine", "A"]
    mine = result.sel(model="mine")
    assert_close(mine.sel(level=1)[:, 3:], panel.forecast.median("expert").sel(level=1)[:, 5:])
    assert mine.count() == 6 * 55


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ([lambda panel: panel], "needs a name"),
        ({"mine": lambda panel: panel.forecast}, '"mine" has the dimension "expert"'),
        ({"mine": lambda panel: None}, '"mine" must be a DataArray, not NoneType'),
    ],
)
def test_a_faulty_method_of_ones_own(methods, message):
    with pytest.raises(XthiefError, match=message):
        toy_panel().thief.compare(methods)


@pytest.fixture(scope="module")
def market():
    return simulate(days=150, length=6)


def test_a_corrected_label_is_that_method_made_coherent_and_corrected(market):
    options = {"window": 100, "gap": 2}
    bases = {
        "Drifting+correct": market.forecast.sel(expert="Drifting").thief.aggregate(),
        "sa+correct": market.forecast.mean("expert").thief.aggregate(),
        "shr_be+correct": market.thief.combine(**options),
        "Noisy+shr+correct": market.thief.reconcile(**options).sel(expert="Noisy"),
        "shr_be+correct without Noisy": market.drop_sel(expert="Noisy").thief.combine(**options),
    }
    days = slice("2023-04-15", "2023-05-20")
    result = market.thief.compare(list(bases), days=days, **options)
    for label, base in bases.items():
        expected = base.thief.correct(market.observed, **options)
        assert_close(result.sel(model=label), expected.sel(day=days))
    assert abs(result[0] - bases["Drifting+correct"]).max() > 1


def test_a_corrected_method_keeps_its_bounds_and_zones(market):
    zones = xr.concat([market, market * 2, market * 3], pd.Index(["a", "b", "all"], name="zone"))
    zones["forecast"].loc["all"] += np.random.default_rng(0).normal(size=market.forecast.shape)
    result = zones.thief.compare("sa+correct", zones={"all": ["a", "b"]}, bounds=(60, None))[0]
    assert_close(result.sel(zone="all"), result.sel(zone="a") + result.sel(zone="b"))
    assert result.min() == pytest.approx(60)


def test_naive_repeats_last_week_or_yesterday(market):
    result = market.thief.compare("naive")[0]
    week, day = (market.observed.shift(day=lag) for lag in (7, 1))
    assert_close(result, week.where(market.day.dt.weekday.isin([0, 5, 6]), day))
    assert_close(market.thief.compare("naive", gap=2)[0], week)
    numbered = market.assign_coords(day=np.arange(150))
    assert_close(numbered.thief.compare("naive")[0], day)


def test_naive_follows_the_clock_changes():
    times = pd.date_range("2025-03-20", "2025-04-08", freq="h", tz="Europe/Berlin")[:-1]
    observed = from_series(pd.Series(np.arange(len(times)), times))
    result = observed.expand_dims(expert=["A"]).thief.compare("naive", observed=observed)[0]
    hours, skipped = result.sel(level=1), observed.sel(level=1, day="2025-03-30").values
    assert hours.sel(day="2025-03-30").count() == 23
    assert list(hours.sel(day="2025-04-06").values[:4]) == list(skipped[[0, 1, 1, 3]])
    assert result.thief.incoherence().max() < 1e-9


def test_an_expert_named_naive_keeps_its_label():
    panel = toy_panel().assign_coords(expert=["naive", "A+correct", "A"])
    assert_close(panel.thief.compare(["naive", "A+correct"]), panel.forecast[:2])


@pytest.mark.parametrize(
    ("labels", "options", "window", "halflife"),
    [
        (["adaptive"], {}, 1092, 182),
        (["A", "adaptive"], {"window": 30}, 30, 182),
        (["adaptive", "shr_be"], {}, "none; 1092 for adaptive", "none; 182 for adaptive"),
        (["A+correct"], {}, 1092, "none"),
        (["shr_be+correct"], {}, "none and 1092 in the correction", "none"),
    ],
)
def test_the_result_records_the_settings_that_made_it(labels, options, window, halflife):
    result = toy_panel(20).thief.compare(labels, **options)
    assert (result.attrs["window"], result.attrs["halflife"]) == (window, halflife)


def test_two_orders_of_the_methods_are_not_swapped_when_computed_together():
    panel = toy_panel().chunk(day=30)
    one, two = dask.compute(*(panel.thief.compare(x) for x in (["sa", "wls"], ["wls", "sa"])))
    assert_close(one, two[::-1])
    assert_close(one[0], panel.forecast.mean("expert"))


def test_products_and_horizons_reach_every_method(market):
    quotes = market.observed.thief.products(["base", "peak"]).expand_dims(expert=["broker"])
    quotes = quotes + np.random.default_rng(0).normal(size=quotes.shape)
    labels = ["shr_be", "adaptive without Noisy", "adaptive without broker", "sa+correct", "naive"]
    result = market.thief.compare(labels, products=quotes)
    assert_close(result[0], market.thief.combine(products=quotes))
    assert_close(result[1], market.drop_sel(expert="Noisy").thief.adaptive(products=quotes))
    assert_close(result[2], market.thief.adaptive())
    assert_close(result[3:], market.thief.compare(labels[3:]))

    ahead = market.assign(forecast=market.forecast.expand_dims(horizon=[1, 3]))
    labels = ["shr_be", "sa+correct", "naive", {"mine": lambda panel: panel.thief.combine()}]
    third = ahead.thief.compare(labels).sel(horizon=3)
    assert_close(third[:3], market.thief.compare(labels[:3], gap=3))
    assert_close(third[3], third[0])


@pytest.mark.parametrize(("screen", "words"), [(None, "left out"), ("warn", "used all the same")])
def test_a_broken_forecast_gives_one_warning(market, screen, words):
    broken = market.isel(day=slice(50)).copy(deep=True)
    broken.forecast[0, ..., -1] *= 1000
    labels = ["sa", "Shape+correct", "sa+correct", "adaptive"]
    with pytest.warns(XthiefWarning, match=words) as caught:
        last = broken.thief.compare(labels, screen=screen).max(["level", "position"])[:, -1]
    assert len(caught) == 1
    assert (last > 1000).values.tolist() == [screen == "warn"] * 4


def test_naive_on_levels_that_do_not_nest():
    panel = toy_panel(20, m=12).sel(level=[12, 4, 3])
    assert_close(panel.thief.compare("naive", gap=2)[0], panel.observed.shift(day=7))


def test_the_default_list_copes_with_an_expert_that_cannot_be_reconciled():
    panel = toy_panel(80)
    panel.forecast[0, 1:] = np.nan
    with pytest.warns(XthiefWarning, match=r'"A\+shr"'):
        result = panel.thief.compare()
    assert result.loc["A+shr"].isnull().all()
    assert_close(result.loc["shr_be"], panel.thief.combine())


def test_an_average_on_levels_that_do_not_nest_must_be_reconciled_before_its_correction():
    panel = toy_panel(40, m=12).sel(level=[12, 4, 3])
    with pytest.raises(XthiefError, match="finest, 3, which does not divide them all"):
        panel.thief.compare("sa+correct")
