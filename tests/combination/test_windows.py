"""Which errors each day uses, against the plain loop."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import textbook
from tests.support import toy_panel
from tests.textbook import assert_close, by_expert, flat
from xthief import XthiefError, XthiefWarning
from xthief.panel import ordinals

SHR_BE = partial(by_expert, experts=3)
S = textbook.summing(6)


@pytest.mark.parametrize(("window", "gap"), [(None, 1), (10, 1), (25, 3), (100, 2), (1000, 1)])
@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_rolling_equals_the_plain_loop(window, gap, aggregation):
    panel = toy_panel(300, aggregation=aggregation)
    result = panel.thief.combine(window=window, gap=gap)
    assert_close(flat(result), textbook.rolling(panel, SHR_BE, window, gap))


@pytest.mark.parametrize(
    "label", ["wls", "shr", "shr_bn", "lis", "qis_be", "gis_bn", "cc_be", "acov", "wlsv", "sar1"]
)
def test_rolling_equals_a_fixed_sample_of_the_window(label):
    panel = toy_panel(150)
    errors = panel["forecast"] - panel["observed"]
    rolled = panel.thief.compare([label], window=50)
    for day in (60, 111, 149):
        today = panel["forecast"].isel(day=[day])
        fixed = today.thief.compare([label], errors.isel(day=slice(day - 50, day)))
        assert_close(rolled.isel(day=[day]), fixed)


@pytest.mark.parametrize(
    ("shrink", "formula"),
    [
        ("constant_correlation", textbook.constant_correlation),
        (textbook.linear, textbook.linear),
        (None, textbook.sample),
    ],
)
def test_other_shrinkage(shrink, formula):
    panel = toy_panel(70)
    result = panel.thief.combine(shrink=shrink, window=40, min_periods=20)
    expected = textbook.rolling(panel, partial(SHR_BE, shrink=formula), 40, least=20)
    assert_close(flat(result), expected)


@pytest.mark.parametrize("shrink", ["linear", "constant_correlation", "qis"])
def test_a_spike_leaves_no_trace(shrink):
    calm = toy_panel(300)
    spiked = calm.copy(deep=True)
    spiked["forecast"][0, -1, 2, 40] += 1e6
    after = {"window": 100, "shrink": shrink, "days": slice(calm.day[141], None)}
    assert_close(spiked.thief.combine(**after), calm.thief.combine(**after), 1e-13)
    every_day = spiked.thief.combine(window=100, screen="off")
    assert every_day.isel(level=-1, day=slice(10, None)).notnull().all()


@pytest.mark.parametrize(("structure", "m"), [("full", 6), ("full", 24), ("by_expert", 60)])
def test_qis_with_fewer_days_than_columns(structure, m):
    panel = toy_panel(30, m)
    panel["forecast"][1, -1, 2] = np.nan
    forecast, errors = flat(panel["forecast"]), flat(panel["forecast"] - panel["observed"])
    has = ~np.isnan(forecast[0])
    block = np.arange(len(has)) // (len(has) // 3) * (structure == "by_expert")
    result = flat(panel.thief.combine(structure=structure, shrink="qis", window=20))
    for day in (10, 15, 29):
        w, past = np.eye(len(has)), errors[max(day - 20, 0) : day, has]
        w[np.ix_(has, has)] = textbook.blockwise(past, block[has], textbook.qis_of_few_days)
        assert_close(result[day], textbook.combine(forecast[day], w, textbook.summing(m)))


@pytest.mark.parametrize(("halflife", "refit"), [(30, 1), (3, 7), (2, 100)])
def test_forgetting_when_days_that_are_solved_together_lie_far_apart(halflife, refit):
    panel = toy_panel(3000)
    forecast, errors = flat(panel["forecast"]), flat(panel["forecast"] - panel["observed"])
    result = panel.thief.combine(halflife=halflife, refit=refit, screen="off")
    (number,) = ordinals(panel.indexes["day"])
    for day in np.flatnonzero(number % refit == 0)[-20:]:
        weights = 0.5 ** (np.arange(day)[::-1] / halflife)
        w = SHR_BE(errors[:day], shrink=partial(textbook.linear, weights=weights))
        assert_close(flat(result)[day], textbook.combine(forecast[day], w, S))


def test_an_expert_whose_errors_have_faded_is_left_out():
    panel = toy_panel(260)
    errors = (panel["forecast"] - panel["observed"]).where(
        (panel.expert != "A") | (panel.day < panel.day[30])
    )
    options = {"halflife": 1, "days": slice(panel.day[200], None), "screen": "off"}
    result = panel["forecast"].thief.combine(errors, **options)
    without = [x.drop_sel(expert="A") for x in (panel["forecast"], errors)]
    assert_close(result, without[0].thief.combine(without[1], **options))


def test_windows_follow_the_calendar():
    panel = toy_panel(200).drop_isel(day=[*range(30, 45), 70, 72, *range(100, 108)])
    assert_close(flat(panel.thief.combine(window=30)), textbook.rolling(panel, SHR_BE, 30))


def test_a_hole_longer_than_the_window_is_reported():
    panel = toy_panel(120).drop_isel(day=range(40, 80))
    with pytest.warns(XthiefWarning, match=r"NaN on 10 days \(2024-03-21"):
        result = panel.thief.combine(window=20)
    assert_close(flat(result), textbook.rolling(panel, SHR_BE, 20))


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(1990, 2050),
        pd.date_range("2000-01-01", periods=60, freq="MS"),
        pd.date_range("2000-01-31", periods=60, freq="ME"),
        pd.date_range("1950-01-01", periods=60, freq="YS"),
        pd.date_range("2000-01-03", periods=60, freq="W-MON"),
        pd.date_range("2024-03-01", periods=60, tz="Europe/Berlin"),
        pd.date_range("2024-03-01", periods=60, tz="Europe/Berlin").tz_convert(None),
        pd.period_range("2000-01", periods=60, freq="M"),
        pd.date_range("2000-01-01", periods=60).strftime("%Y-%m-%d"),
        xr.date_range("2000-02-01", periods=60, calendar="noleap", use_cftime=True),
    ],
    ids=lambda labels: str(labels[1]),
)
def test_any_kind_of_day(labels):
    panel, holes = toy_panel(), [20, 21, 35]
    result = panel.assign_coords(day=labels).drop_isel(day=holes).thief.combine(window=20)
    assert_close(flat(result), textbook.rolling(panel.drop_isel(day=holes), SHR_BE, 20))


def test_tomorrow_needs_no_observation():
    panel = toy_panel()
    expected = panel.thief.combine()
    known = panel["observed"].isel(day=slice(-1))
    for observed in (known, known.reindex_like(panel), known.sel(level=1, drop=True)):
        assert_close(panel["forecast"].thief.combine(observed=observed), expected)


def test_observations_may_cover_other_days():
    panel = toy_panel(80)
    result = panel["forecast"][..., 10:].thief.combine(observed=panel["observed"][..., :60])
    part = panel.isel(day=slice(10, None))
    part["observed"] = part["observed"].where(part.day < panel.day[60])
    assert_close(flat(result), textbook.rolling(part, SHR_BE))


def test_days_selects_the_result_and_keeps_the_history():
    panel = toy_panel()
    whole = panel.thief.combine(window=30)
    for days in (slice("2024-02-01", "2024-02-10"), ["2024-01-20", "2024-02-25"]):
        assert_close(panel.thief.combine(window=30, days=days), whole.sel(day=days))
    with pytest.raises(XthiefError, match="run from 2024-01-01 to 2024-02-29"):
        panel.thief.combine(days="2030-01-01")


@pytest.mark.parametrize("window", [None, 40])
@pytest.mark.parametrize("shrink", ["linear", textbook.sample])
def test_forgetting(window, shrink):
    panel = toy_panel(150).drop_isel(day=[50, 51, 90])
    result = flat(panel.thief.combine(window=window, halflife=15, shrink=shrink, min_periods=20))
    forecast, errors = flat(panel["forecast"]), flat(panel["forecast"] - panel["observed"])
    formula = textbook.linear if shrink == "linear" else textbook.sample
    for day in (25, 52, 100, 146):
        age = (panel.day[day] - panel.day).dt.days.values
        inside = (age >= 1) & (age <= (window or np.inf))
        w = SHR_BE(errors[inside], shrink=partial(formula, weights=0.5 ** (age[inside] / 15)))
        assert_close(result[day], textbook.combine(forecast[day], w, S))


def test_refit_keeps_the_weights_for_a_week():
    panel = toy_panel()
    result = flat(panel.thief.combine(window=21, refit=7))
    forecast, errors = flat(panel["forecast"]), flat(panel["forecast"] - panel["observed"])
    for day in range(30, 60):
        sunday = day - (panel.indexes["day"][day].day_of_week + 1) % 7
        w = SHR_BE(errors[sunday - 21 : sunday])
        assert_close(result[day], textbook.combine(forecast[day], w, S))


def in_sample(origins, lags=30):
    """Errors with `lag` on the given days, each origin with a sample of its own."""
    samples = []
    for seed in range(len(origins)):
        panel = toy_panel(lags, seed=seed + 1)
        samples.append((panel["forecast"] - panel["observed"]).drop_vars("day").rename(day="lag"))
    errors = xr.concat(samples, pd.Index(origins, name="day"))
    return errors.assign_coords(lag=np.arange(1, lags + 1))


@pytest.mark.parametrize("origins", [range(20), [3, 10, 17]])
@pytest.mark.parametrize(("window", "gap"), [(None, 1), (15, 1), (15, 3)])
def test_each_day_uses_the_latest_origin(origins, window, gap):
    forecast = toy_panel(20)["forecast"]
    errors = in_sample(forecast.indexes["day"][list(origins)])
    expected = np.full((20, 12), np.nan)
    for day in range(origins[0], 20):
        origin = max(at for at in origins if at <= day)
        sample = errors.sel(day=forecast.day[origin], drop=True).rename(lag="day")
        sample = flat(sample.where(origin - sample.day <= day - gap, drop=True))[:window]
        expected[day] = textbook.combine(flat(forecast)[day], SHR_BE(sample), S)

    options = {"window": window, "gap": gap}
    assert_close(flat(forecast.thief.combine(errors, **options)), expected)
    shuffled = errors.isel(lag=np.random.default_rng(0).permutation(30))
    assert_close(flat(forecast.thief.combine(shuffled.chunk(day=2, lag=7), **options)), expected)


@pytest.mark.parametrize("chunks", [None, {"day": 2}, {"day": 5, "expert": 1}])
def test_a_dataset_pads_the_days_between_origins(chunks, monkeypatch):
    monkeypatch.setattr("xthief.panel.chunks._LARGEST_CHUNK", 6000)
    forecast = toy_panel(20)["forecast"]
    errors = in_sample(forecast.indexes["day"][[0, 7, 14]])
    panel = xr.Dataset({"forecast": forecast, "errors": errors.reindex_like(forecast)})
    result = (panel if chunks is None else panel.chunk(chunks)).thief.combine()
    assert_close(result, forecast.thief.combine(errors))


def test_the_smallest_lag_is_the_latest_error():
    panel = toy_panel(31)
    errors = (panel["forecast"] - panel["observed"]).isel(day=slice(30))
    lagged = errors.rename(day="lag").assign_coords(lag=np.arange(30, 0, -1))
    today, labels = panel["forecast"].isel(day=[30]), ["har1", "cov+shr", "shr+var"]
    assert_close(
        today.thief.compare(labels, lagged.expand_dims(day=today.day.values), halflife=10),
        today.thief.compare(labels, errors, halflife=10),
    )


def test_one_slice_of_a_horizon_records_the_gap_that_held():
    panel = toy_panel(30)
    result = panel.assign_coords(horizon=3).thief.combine()
    assert result.attrs["gap"] == 3
    np.testing.assert_allclose(result, panel.thief.combine(gap=3))
