import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

from tests.support import no_compute, shared, toy_panel
from xthief import (
    XthiefError,
    XthiefWarning,
    coverage_test,
    dm_test,
    gw_test,
    mcb,
    mcs,
    pairwise_test,
    score,
)

CELLS = ("position", "day")
CALLS = {
    "score": lambda f, o, **kw: score(f, o, baseline="A", **kw),
    "dm_test": lambda f, o, **kw: dm_test(f, f.sel(expert="B"), o, horizon=2, **kw),
    "gw_test": lambda f, o, **kw: gw_test(f.sel(expert="A"), f.sel(expert="B"), o, **kw),
    "pairwise_test": pairwise_test,
    "mcb": mcb,
    "mcs": lambda f, o, **kw: mcs(f, o, resamples=200, **kw),
    "rmae": lambda f, o, **kw: score(f, o, metrics="rmae", by="weekday", **kw),
    "by_position": lambda f, o, **kw: score(f, o, by="position", **kw),
    "coverage_test": lambda f, o, **kw: coverage_test(f + spread("quantile", [0.1, 0.9]), o, **kw),
    "quantiles": lambda f, o, **kw: score(f + spread("quantile", [0.1, 0.5, 0.9]), o, **kw),
    "draws": lambda f, o, **kw: score(f + spread("sample", [0.2, 0.4, 0.5, 0.9]), o, **kw),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def spread(dim, probabilities):
    coords = {dim: probabilities} if dim == "quantile" else None
    return xr.DataArray(3 * norm.ppf(probabilities), coords, dim)


@pytest.fixture
def panel():
    return toy_panel(days=30)


def test_point_scores_are_the_plain_means(panel):
    error = panel.forecast - panel.observed
    scores = score(panel, baseline="C")
    mae = abs(error).mean(CELLS)
    xr.testing.assert_allclose(scores.mae, mae)
    xr.testing.assert_allclose(scores.rmse, np.sqrt((error**2).mean(CELLS)))
    xr.testing.assert_allclose(scores.bias, error.mean(CELLS))
    np.testing.assert_allclose(scores.mae_improvement, 100 * (1 - mae / mae[2]))
    assert (scores.days == 30).all()
    assert (scores.mae.units, scores.mae_improvement.units) == ("EUR/MWh", "%")


def test_the_german_experts_have_their_known_hourly_mae():
    panel = xr.load_dataset(shared("data/panels/de.nc")).sel(day=slice("2021", "2024"))
    scores = score(panel).sel(level=1)
    assert scores.mae.values.round(2).tolist() == [25.84, 21.79, 22.14, 18.77]
    assert (scores.days == 1461).all()


def test_methods_are_scored_on_the_same_days(panel):
    panel.forecast[0, :, :, :5] = np.nan
    panel.forecast[1, -1, 2, 9] = np.nan  # One hour costs the day, at that level only.
    panel.forecast[2, 1:] = np.nan  # Gives the top level alone, and costs the others nothing.
    scores = score(panel)
    assert scores.days.values.tolist() == [[25, 25, 25, 24]] * 2 + [[25, 0, 0, 0]]
    error = abs(panel.forecast - panel.observed).sel(level=1).drop_isel(day=[0, 1, 2, 3, 4, 9])
    np.testing.assert_allclose(scores.mae.sel(level=1), error.mean(CELLS))


def test_an_hour_that_was_not_observed_or_does_not_exist_is_left_out(panel):
    hours = panel.observed.sel(level=1, drop=True).copy()
    hours[0, 3] = np.nan
    duration = xr.ones_like(hours, dtype=int).reset_coords(drop=True)
    duration[2, 7] = 0
    forecast = panel.forecast.copy()
    forecast[0, -1, 2, 7], forecast[1, -1, 2, 7] = np.nan, 1e6
    scores = score(forecast, hours.assign_coords(duration=duration))
    error = abs(forecast.sel(level=1) - hours.where(duration > 0))
    np.testing.assert_allclose(scores.mae.sel(level=1), error.mean(CELLS))
    top = abs(forecast.sel(level=6, position=1) - hours.weighted(duration).mean("position"))
    np.testing.assert_allclose(scores.mae.sel(level=6), top.drop_isel(day=3).mean("day"))
    assert scores.days[0].values.tolist() == [29, 30, 30, 30]


def test_methods_that_never_overlap_are_nan_with_a_warning(panel):
    panel.forecast[0, ..., :15] = panel.forecast[1, ..., 15:] = np.nan
    with pytest.warns(XthiefWarning, match="no day that all methods have"):
        assert score(panel).mae.isnull().all()
    with pytest.warns(XthiefWarning, match="No day has both"):
        assert (score(panel.forecast * np.nan, panel.observed).days == 0).all()


def test_a_perfect_baseline_cannot_be_improved_on(panel):
    panel.forecast[0] = panel.observed
    gain = score(panel, baseline="A").mae_improvement
    assert (gain[0] == 0).all()
    assert gain[1:].isnull().all()


def test_quantile_scores(panel):
    p = np.array([0.9, 0.25, 0.1, 0.75, 0.6])
    quantiles = panel.forecast.sel(expert="A") + spread("quantile", p)
    scores = score(quantiles, panel.observed).sel(level=1)
    x, y = quantiles.sel(level=1).values, panel.observed.sel(level=1).values[..., None]
    assert scores.pinball == pytest.approx(np.maximum(p * (y - x), (p - 1) * (y - x)).mean())
    np.testing.assert_allclose(scores.below, (y <= x).mean(axis=(0, 1)))
    assert scores.interval.values.tolist() == [0.5, 0.8]
    inside = (x[..., [1, 2]] <= y) & (y <= x[..., [3, 0]])
    np.testing.assert_allclose(scores.coverage, inside.mean(axis=(0, 1)))
    np.testing.assert_allclose(scores.width, 6 * norm.ppf([0.75, 0.9]))
    assert set(score(quantiles.sel(quantile=[0.6]), panel.observed)) == {"pinball", "below", "days"}


def test_sample_scores_match_the_double_sums(panel):
    noise = np.random.default_rng(0).normal(size=(9, *panel.observed.shape))
    draws = panel.forecast[0] + xr.DataArray(noise, dims=("sample", *panel.observed.dims))
    scores = score(draws, panel.observed).sel(level=2)
    x = draws.sel(level=2).transpose("sample", ...).values[:, :3]
    miss, pairs = x - panel.observed.sel(level=2).values[:3], x - x[:, None]
    assert scores.crps == pytest.approx(abs(miss).mean() - abs(pairs).mean() / 2)
    energy = np.linalg.norm(miss, axis=-2).mean() - np.linalg.norm(pairs, axis=-2).mean() / 2
    assert scores.energy == pytest.approx(energy)
    inside = (np.quantile(miss, 0.05, axis=0) <= 0) & (np.quantile(miss, 0.95, axis=0) >= 0)
    assert scores.coverage.sel(interval=0.9) == pytest.approx(inside.mean())


def test_crps_of_many_gaussian_draws_is_the_closed_form():
    observed = xr.DataArray([[1.5]], {"day": [0]}, CELLS)
    draws = 0 * observed + spread("sample", (np.arange(4000) + 0.5) / 4000)
    exact = 3 * (0.5 * (2 * norm.cdf(0.5) - 1) + 2 * norm.pdf(0.5) - np.pi**-0.5)
    assert score(draws, observed, metrics="crps").crps.item() == pytest.approx(exact, rel=1e-5)


def test_too_many_draws_for_the_energy_score_are_refused():
    observed = xr.DataArray([[1.5]], {"day": [0]}, CELLS)
    with pytest.raises(XthiefError, match="3,000,000 draws needs about"):
        score(observed.expand_dims(sample=3_000_000), observed, metrics="energy")


@every_call
def test_layout_order_and_chunks_change_nothing(panel, call):
    panel.forecast[0, ..., 4] = np.nan
    expected = call(panel.forecast, panel.observed)
    hours = panel.observed.sel(level=1, drop=True)
    xr.testing.assert_allclose(call(panel.forecast.thief.pack(), hours), expected)
    shuffled = panel.isel(day=np.random.default_rng(0).permutation(30), level=[2, 0, 3, 1])
    xr.testing.assert_allclose(call(shuffled.forecast.T, panel.observed), expected)
    with no_compute():
        lazy = call(panel.forecast.chunk(day=16, expert=2), panel.observed.chunk(day=20))
    assert all(array.chunks is not None for array in lazy.values())
    xr.testing.assert_allclose(lazy.compute(), expected)


@every_call
def test_zones_are_matched_by_label_and_kept_apart(panel, call):
    other = toy_panel(days=30, seed=1)
    other.forecast[0, ..., :7] = np.nan
    zones = xr.concat([panel, other], pd.Index(["north", "south"], name="zone"))
    result = call(zones.forecast, zones.observed.isel(zone=[1, 0]))
    for zone, alone in (("north", panel), ("south", other)):
        expected = call(alone.forecast, alone.observed)
        xr.testing.assert_allclose(result.sel(zone=zone, drop=True), expected)


@every_call
def test_results_survive_files(panel, call, tmp_path):
    result = call(panel.forecast, panel.observed)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    result.to_zarr(tmp_path / "result.zarr", zarr_format=2, consolidated=False)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "result.zarr", consolidated=False), result)


@every_call
def test_sums_taken_for_means_are_refused(call):
    sums = toy_panel(days=30, aggregation="sum")
    unmarked = sums.drop_vars("aggregation")
    hours = unmarked.observed.sel(level=1, drop=True)
    with pytest.raises(XthiefError, match='aggregation="sum"'):
        call(unmarked.forecast, hours)
    told = call(unmarked.forecast, hours, aggregation="sum")
    xr.testing.assert_allclose(told, call(sums.forecast, sums.observed))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: score(p.forecast), "Pass observed"),
        (lambda p: score(p, baseline="Z"), 'baseline="Z".*"A", "B", "C"'),
        (lambda p: score(p.isel(expert=0), baseline="A"), "several labelled methods"),
        (lambda p: score(p, metrics="mape"), 'Did you mean "mae"'),
        (lambda p: score(p, metrics=["crps"]), "judges a sample forecast"),
        (lambda p: score(p, dim="day"), 'dim="day"'),
        (lambda p: score(p.forecast[..., :5], p.observed[..., 5:]), "share no day"),
        (lambda p: score(p.forecast.expand_dims(quantile=[5, 95]), p), "probabilities"),
        (lambda p: score(p.forecast.expand_dims(lag=[1]), p), '"lag"'),
        (lambda p: score(p.rename(forecast="a").assign(b=1)), 'no variable "forecast"'),
        (lambda p: score(p.forecast.fillna(np.inf), p), "holds inf"),
    ],
)
def test_bad_input_is_refused(panel, call, message):
    with pytest.raises(XthiefError, match=message):
        call(panel)


def naive_errors(observed, gap=1):
    week, day = (observed.shift(day=lag) for lag in (7, 1))
    return abs(week.where(observed.day.dt.weekday.isin([0, 5, 6]) | (gap > 1), day) - observed)


def test_rmae_divides_by_the_naive_forecast_on_the_days_that_both_have(panel):
    naive, error = naive_errors(panel.observed), abs(panel.forecast - panel.observed)
    rmae = score(panel, metrics="rmae").rmae
    xr.testing.assert_allclose(rmae, error.where(naive.notnull()).mean(CELLS) / naive.mean(CELLS))
    assert "rmae" not in score(panel)

    # The naive forecast of the first test day comes from observations before it.
    late = score(panel.forecast[..., 20:], panel.observed, metrics="rmae").rmae
    xr.testing.assert_allclose(late, error[..., 20:].mean(CELLS) / naive[..., 20:].mean(CELLS))


def test_each_horizon_has_its_own_naive_forecast_and_test(panel):
    forecast = panel.forecast[..., 7:].expand_dims(horizon=[1, 3])
    rmae = score(forecast, panel.observed, metrics="rmae").rmae
    tests = dm_test(forecast.sel(expert="A"), forecast.sel(expert="B"), panel.observed, horizon=1)
    for h in (1, 3):
        naive = naive_errors(panel.observed, h)[..., 7:].mean(CELLS)
        error = abs(panel.forecast - panel.observed)[..., 7:].mean(CELLS)
        np.testing.assert_allclose(rmae.sel(horizon=h), error / naive)
        alone = dm_test(*panel.forecast[:2, ..., 7:], panel.observed, horizon=h)
        np.testing.assert_allclose(tests.p_value.sel(horizon=h), alone.p_value)


@pytest.mark.parametrize("by", ["weekday", "month", "year"])
def test_scores_by_a_part_of_the_calendar(by):
    panel = toy_panel(days=70).assign_coords(day=pd.date_range("2024-12-01", periods=70))
    scores, error = score(panel, by=by, baseline="A"), panel.forecast - panel.observed
    rmse = np.sqrt((error**2).mean("position").groupby(f"day.{by}").mean())
    xr.testing.assert_allclose(scores.rmse, rmse)
    np.testing.assert_allclose(scores.rmse_improvement, 100 * (1 - rmse / rmse[0]))
    assert (scores.days.sum(by) == 70).all()


def test_scores_by_position(panel):
    panel.observed[-1, 2, 4] = np.nan
    scores = score(panel, by="position", metrics=["mae", "rmae"])
    error, naive = abs(panel.forecast - panel.observed), naive_errors(panel.observed)
    xr.testing.assert_allclose(scores.mae.sel(level=1), error.sel(level=1).mean("day"))
    expected = error.where(naive.notnull()).mean("day") / naive.mean("day")
    xr.testing.assert_allclose(scores.rmae.sel(level=[6, 3, 2]), expected.sel(level=[6, 3, 2]))
    assert scores.days.sel(expert="A", level=1).values.tolist() == [30, 30, 29, 30, 30, 30]


def test_a_grouping_that_does_not_fit_is_refused(panel):
    with pytest.raises(XthiefError, match='Choose from "position", "weekday"'):
        score(panel, by="hour")
    with pytest.raises(XthiefError, match="needs days that are dates"):
        score(panel.assign_coords(day=range(30)), by="year")


def test_horizons_can_be_the_methods(panel):
    forecast = panel.forecast[:2].rename(expert="horizon").assign_coords(horizon=[1, 2])
    mae = abs(forecast - panel.observed).mean(CELLS)
    gain = score(forecast, panel.observed, dim="horizon", baseline=1).mae_improvement
    np.testing.assert_allclose(gain, 100 * (1 - mae / mae[0]))


def test_each_horizon_has_its_own_test_of_coverage(panel):
    bands = panel.forecast[0] + spread("quantile", [0.2, 0.8])
    together = coverage_test(bands.expand_dims(horizon=[1, 3]), panel.observed, horizon=1)
    for horizon in (1, 3):
        alone = coverage_test(bands, panel.observed, horizon=horizon)
        xr.testing.assert_allclose(together.sel(horizon=horizon, drop=True), alone)


def test_the_draws_of_one_day_are_not_padded_to_the_days_of_the_prices():
    panel = toy_panel(days=2000)
    draws = panel.observed[..., -1:].expand_dims(sample=500)
    tracemalloc.start()
    try:
        assert score(draws, panel.observed, metrics="crps").crps.max() == 0
        assert tracemalloc.get_traced_memory()[1] < 8 * 500 * 12 * 2000 / 10
    finally:
        tracemalloc.stop()
