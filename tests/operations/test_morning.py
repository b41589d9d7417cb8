"""Short histories, other cycles, several zones, and findings about dates."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xthief
from tests.experts.markets import market
from tests.operations.pages import text_of
from xthief import XthiefError, XthiefWarning, forecast, publish
from xthief.panel import Panel, Settings
from xthief.uncertainty.few_errors import student_draws


@pytest.fixture(scope="module")
def zones():
    """Three simulated zones. The errors of A and B-1 are nearly the same."""
    one, other = (xthief.simulate(days=60, length=4, seed=seed) for seed in (0, 1))
    parts = [one, one + 0.1 * other, other]
    return xr.concat(parts, pd.Index(["A", "B-1", "C"], name="zone")).pipe(without_last_price)


def without_last_price(panel):
    return panel.assign(observed=panel.observed.where(panel.day < panel.day[-1]))


def test_few_errors_get_structural_weights_and_say_so():
    panel = without_last_price(xthief.simulate(days=5, length=4))
    with pytest.warns(XthiefWarning) as caught:
        found = forecast(panel, bounds=(0, None))
    assert [("structural" in str(x.message), "only 4" in str(x.message)) for x in caught] == [
        (True, False), (False, True)
    ]  # fmt: skip
    np.testing.assert_allclose(found.combined, xthief.combine(panel, structure="str")[..., -1:])
    assert (found.quantiles.diff("quantile") > 0).sum() == 4 * found.combined.count()


def test_a_first_forecast_has_the_intervals_of_the_naive_one():
    panel = xthief.simulate(days=3, length=4)
    steps = xr.DataArray([0, 2, 4], dims="day") + 0 * panel.observed
    panel = panel.assign(observed=steps, forecast=panel.forecast.where(panel.day == panel.day[2]))
    with pytest.warns(XthiefWarning, match="structural|no past errors yet"):
        found = forecast(panel, day="2023-01-03", quantiles=[0.75])
    np.testing.assert_allclose(
        (found.quantiles - found.combined).max(), 2 * stats.t.ppf(0.75, 1), rtol=0.1
    )
    with pytest.raises(XthiefError, match="at least 2 days in a row"):
        forecast(panel.isel(day=[1, 2]), day="2023-01-03")


@pytest.mark.parametrize("count", [1, 3, 12])
def test_the_bands_of_a_constant_error_are_those_of_students_t(count):
    observed = xthief.simulate(days=count + 1, length=4).observed
    panel = Panel.of(observed + 2, observed, members=())
    draws, _ = student_draws(panel, Settings(days=panel.days[-1:].tolist()), 200_000)
    found = (draws - panel.forecast).quantile(0.9, "sample")
    np.testing.assert_allclose(found, 2 * stats.t.ppf(0.9, count), rtol=0.02)


def test_a_year_of_summed_months(tmp_path):
    months = pd.date_range("2019-01-01", periods=72, freq="MS")
    rng = np.random.default_rng(0)
    sales = pd.Series(100 + 20 * np.sin(months.month) + rng.normal(0, 3, 72), months)
    options = {"cycle": "year", "aggregation": "sum", "experts": ["naive"]}
    found = publish(sales, tmp_path, **options)
    point = found.forecast.combined
    np.testing.assert_allclose(xthief.to_series(point), sales[-12:])
    assert f"2025. Total {sales[-12:].sum():.2f}" == found.summary
    text = text_of(found.page)
    assert f"Q2 {sales[-9:-6].sum():.2f}" in text
    assert not re.search(r"(?i)\b(days?|peak|hours)\b", text)


def test_a_spread_has_the_intervals_of_joint_draws(zones, tmp_path):
    found = publish(zones, tmp_path, zones=["near=B-1 - A", "far=C-A"])
    point, bands = found.forecast.combined, found.forecast.quantiles
    np.testing.assert_allclose(point.sel(zone="far"), point.sel(zone="C") - point.sel(zone="A"))
    draws = xthief.sample(
        xthief.adaptive(zones), zones.observed, size=3640, days=[zones.day[-1].values]
    )
    expected = (draws.sel(zone="C") - draws.sel(zone="A")).quantile(0.95, "sample", skipna=False)
    np.testing.assert_allclose(bands.sel(zone="far", quantile=0.95), expected)
    width = (bands.sel(quantile=0.95) - bands.sel(quantile=0.05)).mean(["level", "position", "day"])
    assert width.sel(zone="near") < width.sel(zone="A") / 3

    index = (tmp_path / "index.html").read_text("utf-8")
    links = re.findall(r'href="2023-03-01.html#(\S+)"', index)
    assert (
        links
        == re.findall(r'id="(\S+)"', found.page.read_text("utf-8"))
        == ["A", "B-1", "C", "near", "far"]
    )
    assert list(json.loads((tmp_path / "latest.json").read_text())["zones"]) == links


@pytest.mark.parametrize("fault", ["forecast", "observed"])
def test_a_broken_zone_does_not_hold_up_the_others(zones, tmp_path, fault):
    broken = zones.copy(deep=True)
    broken[fault].loc[{"zone": "C"}] = np.nan
    (tmp_path / "index.html").write_text("The desk's own")
    with pytest.warns(XthiefWarning, match="index.html is not a page of xthief"):
        found = publish(broken, tmp_path, zones="far=C-A")
    assert set(found.findings["zone"]) == {"C", "far"}
    alone = forecast(zones.sel(zone="A", drop=True))
    np.testing.assert_allclose(found.forecast.quantiles.sel(zone="A"), alone.quantiles)
    assert found.forecast.combined.sel(zone=["C", "far"]).isnull().all()

    # The zone that was late is added without a revision.
    (tmp_path / "index.html").unlink()
    assert publish(zones, tmp_path, zones="far=C-A").new
    record = xthief.read_panel(tmp_path / "published.nc")
    assert (record.revision.item(), record.combined.count().item()) == (0, 4 * 7)


def test_a_zone_that_drops_out_of_the_source_is_a_finding(zones, tmp_path):
    publish(zones, tmp_path, zones="far=C-A", day="2023-02-27")
    found = [
        publish(zones.drop_sel(zone="C"), tmp_path, zones="far=C-A", day=day).findings
        for day in ("2023-02-28", "2023-02-28", "2023-03-01")
    ]
    listed = [dict(zip(x["zone"], x["finding"], strict=True)) for x in found]
    assert listed == 2 * [{"C": "missing", "far": "left out"}] + [{"far": "left out"}]
    with pytest.raises(xthief.XthiefError, match="that this run lacks"):
        publish(zones, tmp_path, day="2023-02-27")


def test_a_zone_that_a_later_run_of_the_day_lacks_is_a_finding(zones, tmp_path):
    publish(zones, tmp_path)
    found = publish(zones.drop_sel(zone="C"), tmp_path).findings
    assert found[["zone", "finding"]].values.tolist() == [["C", "missing"]]
    assert set(pd.read_csv(tmp_path / "2023-03-01.0.csv")["zone"]) == {"A", "B-1", "C"}


@pytest.mark.parametrize("layout", ["long", "wide", "array"])
def test_the_one_zone_that_is_left_of_two_is_published(tmp_path, layout):
    two = {"NL": market(70, seed=0)[0], "BE": market(70, seed=1)[0]}
    table = pd.DataFrame(two).resample("6h").mean().rename_axis(index="time", columns="zone")

    def morning(table):
        source, options = tmp_path / "zones.csv", {"column": "price"}
        if layout == "long":
            table.stack().rename("price").to_csv(source)
        elif layout == "wide":
            table.add_suffix(" price").to_csv(source)
        else:
            source, options = xr.DataArray(table, name="price"), {}
        return publish(source, tmp_path / "out", experts="ARX", neighbours=False, **options)

    morning(table[:-4])
    found = morning(table[["NL"]])
    assert found.findings[["zone", "finding"]].values.tolist() == [["BE", "missing"]]
    alone = forecast(table["NL"], experts="ARX")
    np.testing.assert_allclose(found.forecast.combined.sel(zone="NL"), alone.combined)


@pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
@pytest.mark.parametrize("days", [43, 44, 46])
def test_two_broken_days_of_a_short_history_count_as_unknown(days):
    prices = xthief.simulate(days=days, levels=[24, 1]).observed
    broken, unknown = (prices.where(prices.day < prices.day[-2], x) for x in (9999, np.nan))
    broken = broken.where(prices.notnull())
    found = forecast(broken, experts=["ARX", "naive"]).quantiles.sel(level=1)
    assert unknown.min() - 100 < found.min() < found.max() < unknown.max() + 300


@pytest.mark.parametrize(("factor", "kind"), [(np.nan, "late"), (1000, "finding")])
def test_a_day_whose_reference_is_absent_or_broken_does_without_it(factor, kind):
    prices = market(90, "2024-01-01")[0].resample("6h").mean()
    early = (prices + np.random.default_rng(0).normal(0, 3, len(prices))).rename("early")
    early.iloc[-4:] *= factor
    with pytest.warns(XthiefWarning, match="early") as caught:
        found = forecast(prices[:-4], experts="GP", exogenous=early, relative_to="early")
    assert [x.message.kind for x in caught] == [kind]
    xr.testing.assert_allclose(found, forecast(prices[:-4], experts="GP"))


def test_a_horizon_beyond_the_history_is_refused():
    for source in xthief.simulate(days=60, length=4).observed, "NL":
        with pytest.raises(XthiefError, match="horizon=100000 is longer than the history"):
            forecast(source, horizon=100_000)


def test_processes_give_the_same_numbers_findings_and_cache(zones, tmp_path):
    zones = zones.assign(forecast=zones.forecast.where(zones.zone != "C"))
    one, other = (publish(zones, tmp_path / f"{n}", workers=n) for n in (None, 2))
    xr.testing.assert_allclose(one.forecast, other.forecast, rtol=1e-12)
    assert one.findings.equals(other.findings)
    assert one.findings["zone"].tolist() == ["C"]
    with (
        np.load(tmp_path / "None/.cache.npz") as ours,
        np.load(tmp_path / "2/.cache.npz") as theirs,
    ):
        assert sorted(ours) == sorted(theirs) != []


def test_the_page_does_without_broken_prices(tmp_path):
    panel, pages = xthief.simulate(days=60, length=4), []
    for name, factor in {"zero": 0, "unknown": np.nan}.items():
        prices = panel.observed * xr.where(panel.day == panel.day[-2], factor, 1)
        publish(panel, tmp_path / name, day="2023-02-28")
        found = publish(panel.assign(observed=prices), tmp_path / name, day="2023-03-01")
        pages.append(re.findall("<table.*?</table>", found.page.read_text("utf-8"), re.DOTALL))
    assert pages[0] == pages[1] != []


@pytest.mark.parametrize(
    ("blank", "day", "finding"),
    [
        ((-2, slice(18, None)), "2023-02-09", "incomplete"),
        ((-2, slice(12, None)), "2023-02-08", "incomplete"),
        ((slice(-5, -2), slice(None)), "2023-02-09", "after a gap"),
    ],
)
def test_cut_off_or_misdated_prices_are_findings(blank, day, finding):
    panel = without_last_price(xthief.simulate(days=40, levels=[24, 1]))
    hours = panel.observed.sel(level=1, drop=True).copy()
    hours.values[blank[::-1]] = np.nan
    with pytest.warns(XthiefWarning) as caught:
        found = forecast(panel.assign(observed=xthief.aggregate(hours, levels=[24, 1])))
    assert found.day.values == np.datetime64(day)
    assert (caught[0].message.kind, caught[0].message.fields["finding"]) == ("finding", finding)


def test_the_page_says_how_much_a_regressor_moved_the_price(tmp_path):
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-01-01", periods=4 * 120, freq="6h")
    wind = pd.Series(rng.uniform(5, 35, 120).repeat(4) + rng.normal(0, 1, 480), times, name="wind")
    prices = (150 - 3 * wind + rng.normal(0, 1, 480))[:-4]
    text = text_of(publish(prices, tmp_path, exogenous=wind, experts="ARX").page)
    today, usual, effect = map(float, re.search(r"effect wind (\S+) (\S+) (\S+)", text).groups())
    before = wind[-4 * 29 : -4]
    assert today == pytest.approx(wind[-4:].mean(), abs=0.01)
    assert usual == pytest.approx(before[before.index.day_of_week < 5].mean(), abs=0.01)
    assert effect == pytest.approx(-3 * (today - usual), rel=0.1)
    assert "Inputs: prices to 28 April and wind." in text


@pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
def test_a_backtest_whose_regressor_ends_today_is_still_published(tmp_path):
    prices, load = market(80)
    found = publish(xthief.backtest(prices, ["GP", "ARX"], load), tmp_path).forecast
    expected = forecast(prices, experts=["GP", "ARX"], exogenous=load)
    xr.testing.assert_allclose(found, expected[list(found)])


@pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
@pytest.mark.parametrize(("column", "kind"), [("sales", "sum"), ("price", "mean")])
def test_a_year_of_amounts_is_summed_by_default(tmp_path, column, kind):
    months = pd.period_range("2022-01", periods=36, freq="M").rename("month")
    series = pd.Series(100 + np.random.default_rng(0).normal(0, 3, 36), months, name=column)
    series.to_csv(tmp_path / "data.csv")
    point = forecast(tmp_path / "data.csv", cycle="year").combined
    expected = getattr(point.sel(level=1), kind)()
    np.testing.assert_allclose(point.sel(level=12, position=1), expected)
