"""What a trader gets from a morning: draws, negative prices, the battery's plan and the page."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from tests.operations.pages import text_of
from xthief.cli import main
from xthief.operations import wording
from xthief.uncertainty import negative


def sunny(days=200, start="2025-01-01", floor=None, seed=0):
    """Simulated prices that dip at noon, on some days below zero, and two vendors' forecasts."""
    rng = np.random.default_rng(seed)
    hours = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq="h", tz="CET")[
        :-1
    ]
    day = pd.factorize(hours.date)[0]
    sun = np.append(rng.uniform(20, 110, days - 1), 105)[day] * np.exp(
        -((hours.hour - 13) ** 2) / 8
    )
    expected = 90 - sun + 40 * np.exp(-((hours.hour - 19) ** 2) / 2)
    price = expected + rng.normal(0, 6, days)[day] + rng.normal(0, 4, len(hours))
    vendors = {name: expected + rng.normal(0, 2, len(hours)) for name in ("A", "B")}
    table = pd.DataFrame({"price": price, **vendors}, hours).clip(lower=floor)
    table.loc[day == days - 1, "price"] = np.nan
    return table


def best_plan(prices, hours):
    means = np.convolve(prices, np.ones(hours) / hours, "valid")
    pairs = [(i, j) for i, j in product(range(len(means)), repeat=2) if j >= i + hours]
    return max((0.97 * means[j] - means[i] / 0.98, i, j) for i, j in pairs)


@pytest.fixture(scope="module")
def result():
    return xthief.forecast(sunny(), samples=1000)


def test_samples_are_coherent_and_have_the_quantiles(result):
    samples = result["samples"]
    assert samples.dims == ("sample", "level", "position", "day")
    assert samples.sizes["sample"] == 1000
    assert xthief.incoherence(samples).max() < 1e-9
    inside = (samples > result["quantiles"].sel(quantile=0.05)) & (
        samples < result["quantiles"].sel(quantile=0.95)
    )
    assert inside.sel(level=1).mean() == pytest.approx(0.9, abs=0.015)


def test_samples_are_joint_over_days_and_zones():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=150)
    common = rng.normal(0, 10, 150).cumsum()
    values = 500 + common + rng.normal(0, 1, (2, 4, 150))
    prices = xr.DataArray(values, {"zone": ["a", "b"], "day": days}, ("zone", "position", "day"))
    options = {"experts": "ARX", "neighbours": False, "horizon": 2, "zones": "gap=a-b"}
    base = xthief.forecast(prices, samples=500, **options)["samples"].sel(level=4, position=1)
    np.testing.assert_allclose(base.sel(zone="gap"), base.sel(zone="a") - base.sel(zone="b"))
    assert np.corrcoef(base.sel(zone=["a", "b"]).isel(day=0).T)[0, 1] > 0.9
    # The errors of a random walk after one step and after two have a correlation of 0.71.
    assert np.corrcoef(base.sel(zone="a").T)[0, 1] == pytest.approx(0.71, abs=0.15)


def test_the_chance_of_a_negative_price(result):
    chance = result["below_zero"].sel(level=1).squeeze()
    # The price at 13:00 is normal around -15 with a spread of 7.2, and that at night around 90.
    assert chance.sel(position=14) > 0.85
    assert chance.sel(position=3) == 0
    assert "units" not in chance.attrs


def test_prices_that_pile_up_at_zero_are_not_negative():
    result = xthief.forecast(sunny(floor=0), samples=1000).sel(level=1, position=14)
    assert (result["samples"] < 0).mean() > 0.2
    assert result["below_zero"] < 0.1
    assert xthief.forecast(sunny(), bounds=(0, None))["below_zero"].max() == 0


def test_the_chance_is_calibrated_where_the_draws_are():
    rng = np.random.default_rng(0)
    past = rng.normal(10, 20, (400, 24, negative.DAYS + 1))
    prices = past + rng.normal(0, 10, past.shape)
    draws = past[:, None, :, -1] + rng.normal(0, 10, (400, 300, 24))
    chance = negative.below_zero(draws, past[..., -1], past[..., :-1], prices[..., :-1])
    outcomes = pd.DataFrame({"chance": chance.ravel(), "negative": prices[..., -1].ravel() < 0})
    by_chance = outcomes.groupby((5 * outcomes["chance"]).astype(int).clip(upper=4)).mean()
    np.testing.assert_allclose(by_chance["chance"], by_chance["negative"], atol=0.05)


@pytest.mark.parametrize("hours", [1, 3])
def test_the_plan_is_the_best_pair_of_blocks(result, hours):
    planned = xthief.battery(result, hours=hours).squeeze("day")
    margin, buy, sell = best_plan(result["combined"].sel(level=1).values.ravel(), hours)
    flow = planned["plan"].sel(level=1).values
    assert np.flatnonzero(flow < 0).tolist() == list(range(buy, buy + hours))
    assert np.flatnonzero(flow > 0).tolist() == list(range(sell, sell + hours))
    assert planned["margin"] == pytest.approx(margin)
    draws = result["samples"].sel(level=1).values[..., 0]
    margins = 0.97 * draws[:, flow > 0].mean(axis=1) - draws[:, flow < 0].mean(axis=1) / 0.98
    np.testing.assert_allclose(planned["margin_quantiles"], np.quantile(margins, [0.05, 0.5, 0.95]))
    costly = xthief.battery(result, hours=hours, cost=margin - 1)
    assert costly["loss_chance"].item() == pytest.approx((margins < margin - 1).mean())
    idle = xthief.battery(result, hours=hours, cost=1000)
    assert (idle["margin"].item(), idle["loss_chance"].item(), abs(idle["plan"]).max()) == (0, 0, 0)


def test_a_plan_needs_no_samples_and_may_be_lazy(result):
    assert list(xthief.battery(result["combined"])) == ["plan", "margin"]
    xr.testing.assert_allclose(
        xthief.battery(result.chunk(sample=300)).compute(), xthief.battery(result)
    )
    with pytest.raises(xthief.XthiefError, match="quantile forecast"):
        xthief.battery(result["quantiles"])


@pytest.mark.parametrize("start", ["2025-01-30", "2025-08-28"])
def test_the_json_follows_the_real_hours_when_the_clock_changes(tmp_path, start):
    xthief.publish(sunny(60, start), tmp_path, battery=2)
    latest = json.loads((tmp_path / "latest.json").read_text())
    times, prices = latest["time"], np.array(latest["forecast"])
    assert len(times) == len(latest["below_zero"]) != 24
    margin, buy, sell = best_plan(prices, 2)
    plan = latest["battery"]
    assert plan["buy"] == {"start": times[buy], "end": times[buy + 2]}
    assert plan["sell"]["start"] == times[sell]
    assert plan["margin"]["forecast"] == pytest.approx(margin, abs=1e-4)
    assert latest["cheapest"]["start"] == times[prices.argmin()]
    assert latest["dearest"]["forecast"] == pytest.approx(prices.max(), abs=1e-4)
    assert latest["base"]["forecast"] == pytest.approx(prices.mean(), abs=1e-4)
    assert latest["peak"] is None  # Both days are Sundays.


def test_the_page_answers_in_order_and_starts_with_the_backtest(tmp_path):
    table = sunny(201 - 2)
    table.loc[table.index[-24:], "B"] *= 1000
    table.to_csv(tmp_path / "vendors.csv")
    words = ["forecast", str(tmp_path / "vendors.csv"), "-o", str(tmp_path), "--samples", "50"]
    run = CliRunner().invoke(main, [*words, "--battery", "1"])
    assert run.exit_code == 3, run.output
    page = text_of(tmp_path / "2025-07-18.html")
    order = ["Base ", "Cheapest 13:00", "Dearest 19:00", "Negative prices", "Battery: buy 13:00"]
    order += ["Inputs: prices to 17 July and A. Without B.", "wrong scale", "Backtest"]
    assert (places := [page.index(words) for words in order]) == sorted(places)
    assert xthief.read_panel(tmp_path / "2025-07-18.samples.nc").sizes["sample"] == 50
    latest = json.loads((tmp_path / "latest.json").read_text())
    assert latest["inputs"]["missing"] == ["B"]
    assert latest["peak"]["quantiles"]["0.05"] < latest["peak"]["forecast"]

    panel = xthief.read_panel(table[:-24])
    past = xthief.adaptive(panel).isel(day=slice(-182, None))
    mae = xthief.score(past, panel)["mae"].sel(level=1).item()
    assert f"MAE {mae:.2f}" in page[page.index("Backtest") :]


def test_draws_of_an_earlier_revision_are_moved_aside(tmp_path):
    xthief.publish(sunny(60), tmp_path, samples=10)
    xthief.publish(sunny(60, seed=1), tmp_path)
    assert [path.name for path in tmp_path.glob("*.samples.nc")] == ["2025-03-01.0.samples.nc"]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"samples": 0}, "samples"), ({"battery": 0.3}, "does not fit"), ({"battery": "2"}, "number")],
)
def test_refusals(tmp_path, options, words):
    with pytest.raises(xthief.XthiefError, match=words):
        xthief.publish(sunny(60), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_each_dip_is_named_and_a_repeated_hour_has_its_zone():
    hours = pd.date_range("2025-10-26", periods=25, freq="h", tz="Europe/Berlin", name="time")
    chance = xr.DataArray(0.9 * np.isin(np.arange(25), [2, 13, 14, 24]), [hours])
    assert wording.negative_line(chance, 3600) == (
        "Negative prices: a chance of 90% at 02:00 CEST, and mainly 02:00 CEST\u201302:00 CET, "
        "12:00\u201314:00 and 23:00\u201324:00."
    )
