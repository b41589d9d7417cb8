"""What holds for every call that learns from a track past."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import no_compute, toy_panel
from xthief import XthiefError, XthiefWarning
from xthief.adaptation.adaptive import adaptive
from xthief.adaptation.correction import correct
from xthief.uncertainty.intervals import quantiles, sample


def pooled(panel):
    """A coherent forecast with a lasting bias."""
    return panel.forecast.mean("expert").thief.aggregate()


CALLS = {
    "adaptive": adaptive,
    "correct": lambda panel, **options: correct(pooled(panel), panel.observed, **options),
    "quantiles": lambda panel, **options: quantiles(
        pooled(panel), panel.observed, [0.1, 0.5, 0.9], **options
    ),
    "sample": lambda panel, **options: sample(pooled(panel), panel.observed, size=5, **options),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
coherent_calls = pytest.mark.parametrize(
    "call", [CALLS[name] for name in ("adaptive", "correct", "sample")]
)


def biased(days=70, **options):
    """A panel whose errors can be foreseen, so that the correction has work to do."""
    panel = toy_panel(days, **options)
    size = panel.level if panel.aggregation == "sum" else 1
    drift = xr.DataArray(4 + 4 * np.sin(np.arange(days) / 9), dims="day")
    return panel.assign(forecast=panel.forecast + drift * size)


def assert_same(actual, expected, scale=100):
    assert expected.notnull().any()
    xr.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10 * scale)


@every_call
@pytest.mark.parametrize("gap", [1, 2, 9])
def test_nothing_observed_too_late_moves_a_day(call, gap):
    panel = biased()
    late = panel.day > panel.day[60 - gap]
    changed = panel.assign(
        observed=panel.observed.where(~late, -7 * panel.observed),
        forecast=panel.forecast.where(panel.day <= panel.day[60], 3 * panel.forecast),
    )
    before, after = call(panel, gap=gap), call(changed, gap=gap)
    assert_same(after.isel(day=slice(61)), before.isel(day=slice(61)))
    only_observed = call(panel.assign(observed=changed.observed), gap=gap)
    assert abs(only_observed - before).isel(day=61).max() > 1e-3


@every_call
@pytest.mark.parametrize("chunks", [{"day": 1}, {"day": 17, "expert": 1, "level": 2}])
def test_any_chunking_is_lazy_and_gives_the_same(call, chunks):
    panel = biased(days=40)
    with no_compute():
        lazy = call(panel.chunk(chunks), window=25)
    assert lazy.chunks is not None
    assert_same(lazy.compute(), call(panel, window=25))


@every_call
def test_the_look_back_of_a_chunk_is_long_enough(call):
    panel = biased(days=2300, m=2, experts="AB")
    whole = call(panel, window=40, gap=3)
    assert_same(call(panel.chunk(day=600), window=40, gap=3).compute(), whole)
    assert_same(call(panel, window=40, gap=3, days=panel.day[-1].values), whole.isel(day=[-1]))


@every_call
@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_results_scale_with_the_data(call, scale):
    panel = biased()
    assert_same(call(panel * scale) / scale, call(panel))


@every_call
def test_sums_of_hours_are_means_times_the_level(call):
    sums, means = call(biased(m=24).pipe(as_sums)), call(biased(m=24))
    assert_same((sums / sums.level).drop_vars("aggregation"), means.drop_vars("aggregation"))


def as_sums(panel):
    return (panel * panel.level).assign_coords(aggregation="sum")


@every_call
def test_layout_and_label_order_do_not_matter(call):
    panel = biased()
    expected = call(panel)
    packed = call(panel.thief.pack())
    assert "node" in packed.dims
    assert_same(packed.thief.unpack(), expected)
    backwards = panel.isel(dict.fromkeys(panel.dims, slice(None, None, -1))).transpose()
    assert_same(call(backwards), expected)


@every_call
def test_further_dimensions_are_independent(call):
    zones = [biased(seed=seed) for seed in (1, 2)]
    both = xr.concat(zones, pd.Index(["N", "S"], name="zone"))
    for given in (both, both.chunk(zone=1)):
        assert_same(call(given).sel(zone="S", drop=True).compute(), call(zones[1]))


@pytest.mark.parametrize(("name", "warned"), [("adaptive", 1), ("correct", 0), ("quantiles", 1)])
def test_a_missing_day_is_a_day_without_data(name, warned):
    call, panel = CALLS[name], biased()
    holes = panel.day[[30, 41, 42, 68]]
    with warnings.catch_warnings(record=True, action="always", category=XthiefWarning) as caught:
        expected = call(panel.where(~panel.day.isin(holes)), window=20)
    assert ["NaN on 4 days" in str(each.message) for each in caught] == [True] * warned
    assert expected.sel(day=holes).isnull().all()
    assert_same(call(panel.drop_sel(day=holes), window=20), expected.drop_sel(day=holes))


@every_call
def test_tomorrow_needs_no_observation(call):
    panel = biased()
    known = xr.Dataset({"forecast": panel.forecast, "observed": panel.observed[..., :-1]})
    for count in (1, 50):
        days = panel.day.values[-count:]
        assert_same(call(known, days=days), call(panel).sel(day=days))


@coherent_calls
@pytest.mark.parametrize(
    ("m", "levels"), [(1, None), (7, None), (12, [12, 4, 2]), (96, [96, 4, 1])]
)
def test_any_hierarchy_is_coherent(call, m, levels):
    result = call(biased(days=30, m=m, levels=levels)).isel(day=slice(15, None))
    assert result.thief.pack().notnull().all()
    assert result.thief.incoherence().max() < 1e-10


@pytest.mark.parametrize("call", [correct, sample])
def test_levels_need_not_be_nested(call):
    panel = biased(m=6, levels=[3, 2])
    combined = adaptive(panel, correct=False)
    for result in (call(combined, panel.observed), adaptive(panel)):
        last = result.isel(day=-1)
        assert abs(last - combined.isel(day=-1)).max() > 0.1
        halves, thirds = (last.sel(level=k).mean("position") for k in (3, 2))
        np.testing.assert_allclose(halves, thirds, rtol=1e-12)


@coherent_calls
@pytest.mark.parametrize("start", ["2024-02-15", "2024-09-10"])
@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_clock_changes_keep_their_own_summing_matrix(call, start, aggregation):
    rng = np.random.default_rng(0)
    hours = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=55), freq="h", tz="CET")[
        :-1
    ]
    truth = pd.Series(50 + 9 * rng.normal(size=len(hours)), hours)
    experts = pd.DataFrame({name: truth + 4 + rng.normal(size=len(hours)) for name in "AB"})
    build = {"levels": [24, 4, 1], "aggregation": aggregation}
    forecast, observed = (xthief.from_series(series, **build) for series in (experts, truth))
    result = call(xr.Dataset({"forecast": forecast, "observed": observed}))
    result, observed = (array.isel(day=slice(15, None)) for array in (result, observed))
    assert (observed.duration != 1).any()
    assert (result.isnull() == observed.isnull()).all()
    total = (result.sel(level=1) * observed.duration).sum("position")
    total = total / observed.duration.sum("position") if aggregation == "mean" else total
    np.testing.assert_allclose(result.sel(level=24, position=1), total, rtol=1e-12)
    assert abs((result - observed).sel(level=1).isel(day=slice(20, None)).mean()) < 3


@every_call
def test_solar_stays_zero_at_night(call):
    panel = biased(m=6, levels=[1])
    daylight = panel.position.isin([3, 4])
    solar = panel.map(lambda values: values.where(daylight, 0).thief.aggregate())
    result = call(solar).isel(day=slice(15, None)).sel(level=1)
    assert result.notnull().all()
    assert abs(result.where(~daylight)).max() < 1e-6


@every_call
@pytest.mark.parametrize("level", [0, 40])
def test_a_constant_series_is_forecast_exactly(call, level):
    panel = biased(experts="A") * 0 + level
    result = call(panel).isel(day=slice(15, None)).thief.pack()
    np.testing.assert_allclose(result, level, atol=1e-9)


@every_call
@pytest.mark.filterwarnings("ignore:.*xthief.check")
def test_a_spike_is_soon_forgotten(call):
    panel = biased(days=120)
    spiked = panel.assign(observed=panel.observed + 1e6 * (panel.day == panel.day[60]))
    clean, hit = (abs(call(p) - panel.observed).sel(level=1) for p in (panel, spiked))
    assert hit[..., 61:].max() < 2000
    assert hit[..., 100:].median() < 1.5 * clean[..., 100:].median()


@every_call
def test_scattered_gaps_in_the_observations_lose_no_day(call):
    panel = biased()
    hours = panel.observed.sel(level=1, drop=True)
    gappy = hours.where(np.random.default_rng(0).random(hours.shape) > 0.1)
    result = call(panel.assign(observed=gappy), days=slice("2024-02", None))
    assert result.thief.pack().notnull().all()


@every_call
def test_results_survive_files_and_inputs_are_untouched(call, tmp_path):
    panel = biased().astype("float32")
    before = panel.copy(deep=True)
    result = call(panel, window=None)
    xr.testing.assert_identical(panel, before)
    assert result.dtype == np.float64
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "result.nc"), result)
    result.to_dataset().to_zarr(tmp_path / "result.zarr", zarr_format=2)
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "result.zarr", engine="zarr"), result)


@every_call
@pytest.mark.parametrize("option", [{"gap": 0}, {"window": 0}, {"window": 1.5}, {"days": "1999"}])
def test_bad_options_are_named(call, option):
    with pytest.raises(XthiefError, match=next(iter(option))):
        call(biased(days=30), **option)


@pytest.mark.parametrize("call", [correct, quantiles, sample])
def test_bad_forecasts_are_refused(call):
    panel = biased()
    with pytest.raises(
        XthiefError, match='expert "A": The forecast is not coherent: on day 2024-01-01'
    ):
        call(panel)
    summed = as_sums(pooled(panel)).assign_coords(aggregation="mean")
    with pytest.raises(XthiefError, match="are sums of the finest level"):
        call(summed, panel.observed)
    with pytest.raises(XthiefError, match="Pass observed"):
        call(pooled(panel))
    with pytest.raises(XthiefError, match="share no day"):
        call(pooled(panel)[..., 40:], panel.observed[..., :40])
    with pytest.raises(XthiefError, match="must be a point forecast"):
        call(pooled(panel).expand_dims(quantile=[0.5]), panel.observed)


@pytest.mark.parametrize("chunks", [None, {"day": 1}])
def test_a_forecast_rounded_to_cents_is_made_coherent(chunks):
    panel = biased(days=30)
    rounded = (pooled(panel) * xr.where(panel.day == panel.day[20], 1e-3, 1)).round(2)
    assert rounded.thief.incoherence().max() > 1e-3
    draws = sample(rounded.chunk(chunks) if chunks else rounded, panel.observed, size=3)
    assert draws.thief.incoherence().max() < 1e-10
