from functools import partial

import numpy as np
import pytest

import xthief
from tests.support import no_compute, toy_panel
from tests.textbook import assert_close
from xthief import XthiefError


@pytest.fixture(scope="module")
def panel():
    return xthief.simulate(100, length=6)


def median(panel):
    return panel.forecast.median("expert")


def test_a_forecast_under_a_name_is_taken_as_it_is(panel):
    mine = xthief.combine(panel, window=20)
    result = xthief.compare(panel, ["qis_be", {"shr_be": mine}])
    assert_close(result.sel(model="shr_be"), mine)
    assert result.attrs["window"] == "none; 20 for shr_be"


@pytest.mark.parametrize("function", [xthief.combine, lambda p, **x: xthief.combine(p, **x)])
def test_a_function_gets_the_settings_and_the_inputs(panel, function):
    options = {"window": 20, "gap": 2, "halflife": 9, "observed": panel["observed"]}
    for data in (panel[["forecast"]], panel["forecast"]):
        result = xthief.compare(data, ["shr_be", {"mine": function}], **options)
        assert_close(result[1], result[0])
        assert (result.attrs["window"], result.attrs["halflife"]) == (20, 9)


@pytest.mark.parametrize("function", [xthief.combine, lambda p: xthief.combine(p)])
def test_a_function_gets_the_quotes_of_a_further_expert(panel, function):
    quotes = xthief.products(panel["observed"], "4-12") + np.sin(panel.day.dt.day)
    products = quotes.expand_dims(expert=["broker"])
    result = xthief.compare(panel, ["shr_be", {"mine": function}], products=products)
    assert_close(result[1], result[0])


def test_a_setting_that_the_function_fixes_is_recorded(panel):
    methods = ["shr_be", {"short": partial(xthief.combine, window=15)}]
    result = xthief.compare(panel, methods, window=20)
    assert_close(result[1], xthief.combine(panel, window=15))
    assert result.attrs["window"] == "20; 15 for short"


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("limit", [{"window": 20}, {"gap": 3}])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_function_that_uses_more_days_than_the_others_is_refused(panel, limit, lazy):
    data = panel.chunk(day=40) if lazy else panel
    with no_compute():
        fair = xthief.compare(data, {"median": median}, **limit)
    assert_close(fair[0], median(panel))
    with pytest.raises(XthiefError, match='"mine" uses days that the others may not'):
        xthief.compare(data, {"mine": lambda p: xthief.combine(p)}, **limit).compute()


def test_correct_works_on_ones_own(panel):
    days = slice("2023-03-20", None)
    expected = xthief.correct(xthief.aggregate(median(panel)), panel["observed"]).sel(day=days)
    for mine in (median, median(panel)):
        result = xthief.compare(panel, [{"mine": mine}, "mine+correct"], days=days)
        assert_close(result.sel(model="mine+correct"), expected)


@pytest.mark.parametrize(
    ("mine", "options", "message"),
    [
        ("shr_be", {}, "must be a function or a forecast"),
        (xthief.combine(toy_panel()), {"gap": 2}, "made with gap=1"),
    ],
)
def test_what_cannot_be_compared_is_refused(mine, options, message):
    with pytest.raises(XthiefError, match=message):
        xthief.compare(toy_panel(), {"mine": mine}, **options)
