import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.adaptation.test_alignment import assert_same, biased, pooled
from tests.support import no_compute, shared, toy_panel
from xthief import XthiefError, XthiefWarning
from xthief.adaptation.adaptive import adaptive
from xthief.adaptation.correction import correct
from xthief.uncertainty.intervals import quantiles

PLAIN = {"robust": False, "halflife": None, "skill": False, "correct": False}


def mae(forecast, observed, days=slice(20, None)):
    return float(abs(forecast - observed).sel(level=1).isel(day=days).mean())


def test_without_its_steps_it_is_combine():
    panel = biased()
    assert_same(adaptive(panel, window=30, **PLAIN), panel.thief.combine(window=30))


def test_robust_errors_are_divided_by_their_size():
    panel = biased()
    errors = panel.forecast - panel.observed
    size = abs(errors).mean(["expert", "level", "position"]).to_series()
    before = size.ewm(halflife=14).mean().shift().fillna(size)
    rescaled = errors / xr.DataArray((size + before) / 2)
    assert_same(adaptive(panel, **PLAIN | {"robust": True}), panel.forecast.thief.combine(rescaled))


def test_skill_follows_an_expert_that_gets_worse():
    panel = toy_panel(days=200)
    errors = panel.forecast - panel.observed
    slump = xr.where((panel.expert == "A") & (panel.day > panel.day[150]), 8, 1)
    panel["forecast"] = panel.observed + errors * slump
    plain, skilled = (adaptive(panel, **PLAIN | {"skill": skill}) for skill in (False, True))
    late = slice(155, None)
    assert mae(skilled, panel.observed, late) < 0.75 * mae(plain, panel.observed, late)


def test_the_weights_lose_nothing_where_the_plain_ones_are_right():
    panel = toy_panel(days=300, m=12)
    weighted, plain = adaptive(panel, correct=False), panel.thief.combine()
    assert mae(weighted, panel.observed) < 1.01 * mae(plain, panel.observed)


def test_the_correction_nears_the_best_possible_one():
    rng = np.random.default_rng(0)
    news = rng.normal(size=500 * 12)
    errors = pd.Series(news).ewm(alpha=0.1, adjust=False).mean().to_numpy().reshape(500, 12).T * 10
    forecast = xr.DataArray(rng.normal(50, 10, (12, 500)), {"day": range(500)}, ("position", "day"))
    observed = (forecast + errors).thief.aggregate()
    ideal = forecast + np.outer(0.9 ** np.arange(1, 13), np.roll(errors[-1], 1))
    plain, best, reached = (
        mae(x.thief.aggregate(), observed, slice(100, None))
        for x in (forecast, ideal, correct(forecast, observed))
    )
    assert plain - reached > 0.8 * (plain - best) > 0.1 * plain


@pytest.mark.parametrize("tails", [2, 30])
def test_the_correction_stands_down_where_errors_are_pure_noise(tails):
    rng = np.random.default_rng(tails)
    forecast = xthief.simulate(days=500, length=12, levels=[1]).observed
    noise = rng.standard_t(tails, (1, 12, 500)) + rng.standard_t(tails, 500)
    corrected = correct(forecast, forecast + 5 * noise)
    assert mae(corrected, forecast + 5 * noise) < 1.002 * mae(forecast, forecast + 5 * noise)
    assert (corrected == forecast).mean() > 0.7


def test_any_two_of_forecasts_errors_and_observations_will_do():
    panel = biased()
    errors, expected = panel.forecast - panel.observed, adaptive(panel)
    assert_same(adaptive(panel.forecast, errors), expected)
    tomorrow = panel.forecast.isel(day=-1)
    given = adaptive(tomorrow, errors[..., :-1], observed=panel.observed[..., :-1])
    assert_same(given, expected.isel(day=-1))
    with no_compute():
        lazy = adaptive(panel.forecast.chunk(day=20), errors.chunk(day=30))
    assert_same(lazy.compute(), expected)


def test_errors_alone_give_weights_but_no_correction():
    panel = biased()
    errors = (panel.forecast - panel.observed)[..., :50]
    with pytest.warns(XthiefWarning, match="There is no correction"):
        result = adaptive(panel.forecast[..., 50:], errors)
    assert_same(result, adaptive(panel.forecast[..., 50:], errors, correct=False))


def test_in_sample_errors_give_way_to_realised_ones():
    panel = biased()
    in_sample = (panel.forecast - panel.observed).expand_dims(lag=12, axis=-1)
    assert_same(adaptive(panel.assign(errors=in_sample)), adaptive(panel))
    with pytest.raises(XthiefError, match="only in-sample ones"):
        adaptive(panel.forecast, in_sample)


def test_unbalanced_panels_gain_from_every_expert():
    panel = biased(days=150)
    late = (panel.expert == "A") & (panel.day < panel.day[60])
    partial = (panel.expert == "B") & (panel.level != 6)
    result = adaptive(panel.assign(forecast=panel.forecast.where(~late & ~partial)))
    assert result.thief.pack()[:, 10:].notnull().all()
    alone = adaptive(panel.sel(expert=["C"]))
    assert mae(result, panel.observed) < 0.9 * mae(alone, panel.observed)


@pytest.mark.parametrize("levels", [[6], [6, 3, 2, 1]])
def test_exact_forecasts_are_followed(levels):
    panel = biased()
    exact = (panel.expert == "C") & panel.level.isin(levels)
    result = adaptive(panel.assign(forecast=panel.forecast.where(~exact, panel.observed)))
    assert abs(result - panel.observed).sel(level=levels).max() < 1e-4


def test_constraints_hold_for_the_corrected_result():
    panel = biased()
    free = adaptive(panel)
    assert_same(adaptive(panel, bounds=(-1e3, 1e3)), free)
    baseload = panel.observed.sel(level=6, position=1, drop=True).assign_coords(level=6)
    options = {"bounds": (30, 70), "fixed": baseload}
    for held in (adaptive(panel, **options), correct(pooled(panel), panel.observed, **options)):
        hours = held.sel(level=1)[:, 10:]
        assert (hours.min(), hours.max()) == pytest.approx((30, 70), abs=1e-9)
        np.testing.assert_allclose(hours.mean("position"), baseload[10:], rtol=1e-10)


def test_zones_add_up_after_the_correction():
    north, south, other = (biased(120, seed=seed, aggregation="sum") for seed in (1, 2, 3))
    total = north + south
    total["forecast"] = total.observed + other.forecast - other.observed
    panel = xr.concat([north, south, total], pd.Index(["N", "S", "all"], name="zone"))
    zones = {"all": ["N", "S"]}
    result = adaptive(panel, zones=zones)
    assert_same(
        result.sel(zone="all", drop=True), result.sel(zone=["N", "S"]).sum("zone", skipna=False)
    )
    uncorrected = adaptive(panel, zones=zones, correct=False)
    assert mae(result, panel.observed) < 0.9 * mae(uncorrected, panel.observed)
    with no_compute():
        lazy = adaptive(panel.chunk(zone=1, day=30), zones=zones)
    assert_same(lazy.compute(), result)
    added = adaptive(panel.sel(zone=["N", "S"]), zones=zones)
    assert_same(
        added.sel(zone="all", drop=True), added.sel(zone=["N", "S"]).sum("zone", skipna=False)
    )


@pytest.mark.parametrize("bounds", [None, (0, 100)])
def test_a_repeated_expert_is_named_once(bounds):
    panel = biased().isel(expert=[0, 1, 0]).assign_coords(expert=["A", "B", "again"])
    with pytest.warns(XthiefWarning, match='"A" and "again"') as caught:
        adaptive(panel, bounds=bounds)
    assert len(caught) == 1


def test_bad_input_is_refused():
    panel = biased()
    with pytest.raises(XthiefError, match="skill must be True or False, not 45"):
        adaptive(panel, skill=45)
    with pytest.raises(XthiefError, match="Pass observed="):
        adaptive(panel.forecast)
    with pytest.raises(XthiefError, match="too few errors"):
        adaptive(panel, days=panel.day[3].values)


@pytest.mark.parametrize(
    ("market", "first", "gain", "pinball"),
    [("de", "2021", 0.22, 6.75), ("es", "2021", 0.18, 5.72), ("fr", "2023", 0.17, 5.95)],
)
def test_real_markets(market, first, gain, pinball):
    panel = xr.load_dataset(shared(f"data/panels/{market}.nc")).thief.pack()
    test = slice(first, None)
    points = panel.thief.combine(window=1092), adaptive(panel)
    old, new = (point.sel(day=test).thief.score(panel.observed) for point in points)
    assert new.mae.sel(level=1) < (1 - gain) * old.mae.sel(level=1)
    assert (new.mae < old.mae).all()
    assert (new.rmse < old.rmse).all()
    assert points[1].sel(day=test).thief.dm_test(points[0], panel.observed).p_value.max() < 0.01

    for point in points:
        scores = quantiles(point, panel.observed, days=test).thief.score(panel.observed)
        coverage = scores.coverage.sel(interval=[0.5, 0.8, 0.9])
        assert abs(coverage - coverage.interval).max() < 0.025
        assert scores.pinball.sel(level=1) < pinball
        pinball = scores.pinball.sel(level=1)


def test_experts_that_know_yesterday_are_not_harmed():
    panel = xthief.read_panel(shared("data/downloads/epftoolbox_forecasts_de.csv"))
    panel = panel.drop_sel(expert=["DNN Ensemble", "LEAR Ensemble"])
    # On two days this network forecasts more than twice the size of the others, and of the price.
    with pytest.warns(XthiefWarning, match='"DNN 2", day 2017-10-29'):
        result = adaptive(panel, window=364)
    assert mae(result, panel.observed, slice(60, None)) < 0.97 * 3.2914


@pytest.mark.parametrize(("rate", "bias"), [(0.3, 1), (100, 1.3)])
def test_corrected_amounts_add_up_to_the_sales(rate, bias):
    rng = np.random.default_rng(0)
    sales = pd.DataFrame(
        rng.poisson(rate, (7 * 156, 20)), pd.date_range("2024-01-01", periods=7 * 156)
    )
    observed = xthief.from_series(sales, cycle="week", aggregation="sum").rename(expert="shop")
    forecast = observed.level * xr.ones_like(observed).where(observed.notnull()) * rate * bias
    late = {"day": slice(52, None)}
    total = correct(forecast, observed).isel(late).sum()
    assert float(total / observed.isel(late).sum()) == pytest.approx(1, abs=0.03)
