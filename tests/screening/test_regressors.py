"""Screening of regressors, on simulated series with the habits of real ones."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import no_compute, shared
from tests.textbook import assert_close
from xthief import XthiefWarning

DAYS = pd.date_range("2023-04-20", periods=140)
HOUR = np.arange(24)


def weather(seed=0, days=DAYS):
    """Values (day, hour) of regressors of many kinds."""
    rng, count = np.random.default_rng(seed), len(days)
    slow = np.convolve(rng.normal(size=24 * count + 47), np.hanning(48) / 4.2, "valid")
    slow, workday = slow.reshape(count, 24), (days.day_of_week < 5)[:, None]
    awake = np.exp(-(((HOUR - 13) / 7) ** 4))
    sun = np.cos((HOUR - 12.5) / 14 * np.pi).clip(0) ** 2
    gas = 40 * np.exp(np.cumsum(rng.normal(0, 0.03, count) * workday[:, 0]))
    daily = {
        "gas": gas,
        "holiday": days.day % 30 == 1,
        "workday": workday[:, 0],
        "day of the quarter": days.day_of_year.to_numpy() % 91 + 1,
        "mean temperature": (np.linspace(12, -3, count) + 2 * slow[:, 0]).round(1),
    }
    return {
        "load": 9000 + (2000 + 1000 * workday) * awake + 150 * slow + rng.normal(0, 20, slow.shape),
        "solar": 8000 * sun * rng.uniform(0.2, 1, (count, 1)),
        "wind": 20000 / (1 + np.exp(1 - 1.3 * slow)),
        "temperature": (np.linspace(12, -3, count)[:, None] + 2 * slow + 2 * sun).round(1),
        "rain": (3 * (slow - 0.8)).clip(0).round(1),
        "cloud": (60 + 70 * slow).clip(0, 100).round(),
        **{name: values[:, None] * np.ones(24) for name, values in daily.items()},
    }


def series(values, days=DAYS):
    return pd.Series(np.ravel(values), pd.date_range(days[0], periods=np.size(values), freq="h"))


def prices_for(given, days=DAYS):
    noise = np.random.default_rng(1).normal(0, 2, given["wind"].shape)
    return series(40 + given["load"] / 100 - given["wind"] / 250 + noise, days)[:-24]


def panel_of(regressors, days=DAYS):
    """A panel of prices and regressors, without forecasts. Its last day is tomorrow."""
    observed = xthief.from_series(prices_for(weather(days=days), days), [1]).sel(level=1, drop=True)
    values = np.transpose(list(regressors.values()), (0, 2, 1))
    labels = {"regressor": list(regressors), "position": HOUR + 1, "day": days}
    return xr.Dataset(
        {"observed": observed.reindex(day=days), "exogenous": xr.DataArray(values, labels)}
    )


def findings(regressors):
    table = xthief.check(panel_of(regressors))
    return [(DAYS.get_loc(x.day), x.source, x.finding) for x in table.itertuples()]


def hours(first, last, value):
    return lambda x: np.where((first <= HOUR) & (last >= HOUR), value, x[-1])


FAULTS = {
    "gigawatts": (lambda x: x[-1] / 1000, "wrong scale", "load solar wind gas"),
    "kilowatts": (lambda x: x[-1] * 1000, "wrong scale", "load solar wind gas temperature"),
    "kelvin": (lambda x: x[-1] + 273.15, "wrong scale", "temperature"),
    "zeros": (lambda x: x[-1] * 0, "zeros", "load solar wind gas temperature"),
    "cut off": (hours(12, 23, 0), "zeros", "load solar"),
    "nines": (hours(0, 23, 9999), "placeholder", "load solar wind gas holiday rain"),
    "one -999": (hours(5, 5, -999), "placeholder", "load solar wind temperature"),
    "minus one": (hours(0, 23, -1), "stuck", "load solar wind"),
    "held": (lambda x: x[-1][np.minimum(HOUR, 9)], "stuck", "load solar"),
    "yesterday": (lambda x: x[-2], "repeat", "load solar wind temperature"),
    "negative": (lambda x: -x[-1], "wrong sign", "load solar"),
    "in UTC": (lambda x: np.roll(x[-1], -2), "shifted", "load solar"),
    "late": (lambda x: np.nan, "late", "load solar wind gas holiday"),
    "half": (hours(12, 23, np.nan), "incomplete", "load solar wind"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_found_and_named(fault):
    change, finding, names = FAULTS[fault]
    given = weather()
    for name in names.split():
        given[name][-1] = change(given[name])
    assert set(findings(given)) == {(len(DAYS) - 1, name, finding) for name in names.split()}


@pytest.mark.parametrize("seed", range(6))
def test_sound_series_of_every_kind_have_no_finding(seed):
    # It takes some weeks to show that a series has limits.
    assert [x for x in findings(weather(seed)) if x[0] > 28] == []


def test_what_is_unusual_but_real_is_no_finding():
    given = weather()
    given["wind"][60] /= 10
    given["wind"][70] = 21000 - 10 * HOUR
    given["wind"][100:] *= 2
    given["load"][80, np.abs(given["load"][80] - 9999).argmin()] = 9999
    given["load"][90] = 0.85 * np.roll(given["load"][90], 2)
    given["temperature"][50] = np.linspace(-0.2, 0.3, 24)
    given["never"] = given["wind"] * np.nan
    given["on weekdays"] = np.where(given["workday"], given["wind"], np.nan)
    assert [x for x in findings(given) if x[0] > 7] == []


@pytest.mark.parametrize(
    ("change", "finding", "days"),
    [
        (1e-3, "wrong scale", len(DAYS) - 80),
        (1e3, "wrong scale", len(DAYS) - 80),
        (0, "zeros", 14),
        (np.nan, "late", 14),
    ],
)
def test_a_dead_feed_ends_but_a_new_scale_stays_a_finding(change, finding, days):
    given = {name: weather()[name] for name in ("load", "wind")}
    for values in given.values():
        values[80:] *= change
    assert set(findings(given)) == {(80 + n, name, finding) for n in range(days) for name in given}


def test_no_finding_depends_on_later_days():
    given, rng = weather(), np.random.default_rng(0)
    for values in given.values():
        values *= rng.choice([1] * 12 + [0, 3, 1000, 0.01, np.nan], (len(DAYS), 1))
    panel = panel_of(given)
    whole = xthief.check(panel)
    assert len(whole) > 50
    for day in DAYS[[12, 40, 97]]:
        pd.testing.assert_frame_equal(
            xthief.check(panel.sel(day=slice(day))), whole[whole.day <= day]
        )


def test_each_zone_has_its_own_findings():
    north, south = weather(), weather(3)
    south["load"][-1] /= 1000
    north["solar"][:] = np.nan
    zones = xr.concat([panel_of(north), panel_of(south)], pd.Index(["N", "S"], name="zone"))
    assert xthief.check(zones)[["source", "zone"]].to_numpy().tolist() == [["load", "S"]]


def test_days_after_tomorrow_are_not_late():
    given = weather()
    given["wind"][-3:] = np.nan
    panel = panel_of(given)
    panel["observed"][:, -4:] = np.nan
    assert xthief.check(panel).empty


def test_the_clocks_may_change():
    times = pd.date_range("2024-02-01", "2024-11-10", freq="h", tz="CET", inclusive="left")
    rng, utc = np.random.default_rng(0), times.tz_convert("UTC").hour.to_numpy()
    solar = np.cos((utc - 11) / 12 * np.pi).clip(0) * rng.uniform(950, 1000, len(times))
    prices = pd.Series(rng.normal(80, 5, len(times)), times)
    panel = xthief.backtest(prices, "naive", {"solar": pd.Series(solar, times)})
    assert xthief.check(panel).query("source == 'solar'").empty


def run(given, names=("load", "wind")):
    regressors = {name: series(given[name]) for name in names}
    return xthief.backtest(prices_for(weather()), "ARX", regressors, levels=[24, 1], refit=1)


def test_a_broken_day_counts_as_missing():
    broken, missing = weather(), weather()
    broken["wind"][120] /= 1000
    missing["wind"][120] = np.nan
    with pytest.warns(XthiefWarning, match='"wind" looks broken on 1 day') as caught:
        panel = run(broken)
    assert [warning.message.kind for warning in caught] == ["broken_input"]
    assert_close(panel["forecast"], run(missing)["forecast"])
    assert panel["exogenous"].sel(regressor="wind", day=DAYS[120]).max() < 30


@pytest.mark.filterwarnings("ignore:.*xthief.check", "ignore:.*has no values")
@pytest.mark.parametrize("end", [115, None])
def test_a_new_unit_counts_as_missing_until_it_ends(end):
    changed, missing = weather(), weather()
    changed["wind"][100:end] /= 1000
    missing["wind"][100:end] = np.nan
    assert_close(run(changed)["forecast"], run(missing)["forecast"], 1e-8)


def test_lazy_regressors_stay_lazy():
    given = weather()
    given["wind"][120] = 0
    panel = panel_of({"wind": given["wind"]})
    with no_compute():
        lazy = xthief.backtest(panel.chunk(day=50), "ARX", levels=[24, 1])
    with pytest.warns(XthiefWarning, match="looks broken"):
        assert_close(
            lazy["forecast"].compute(), xthief.backtest(panel, "ARX", levels=[24, 1])["forecast"]
        )


def test_the_morning_reports_tomorrows_faults_and_not_old_ones():
    given = weather()
    given["wind"][-1] /= 1000
    given["load"][100] = 0
    given["load"][-1] = np.nan
    regressors = {name: series(given[name]).dropna() for name in ("load", "wind")}
    with pytest.warns(XthiefWarning) as caught:
        xthief.forecast(prices_for(weather()), exogenous=regressors, experts=["ARX", "naive"])
    told = [(x.message.fields.get("source"), x.message.fields.get("finding")) for x in caught]
    assert told == [("load", "late"), ("wind", "wrong scale")]


def test_german_regressors_are_sound():
    prices, regressors = xthief.read_prices(
        shared("data/markets/de.csv"), "price", ["load_forecast", "renewables_forecast", "gas"]
    )
    panel = xthief.backtest(prices, "naive", regressors)
    assert not xthief.check(panel)["source"].isin(list(regressors)).any()


def test_a_regressor_that_all_horizons_share_is_reported_once_and_at_none():
    panel = xthief.simulate(days=60)
    load = 1000 + 50 * np.random.default_rng(0).random((1, 24, 60))
    load[0, 5, 50] = 99999
    panel = panel.assign(
        forecast=panel["forecast"].expand_dims(horizon=[1, 2]),
        exogenous=(("regressor", "position", "day"), load),
    )
    found = xthief.check(panel.assign_coords(regressor=["load"])).query("source == 'load'")
    assert found["day"].tolist() == [panel.indexes["day"][50]]
    assert found["finding"].tolist() == ["placeholder"]
    assert found["horizon"].isna().all()
