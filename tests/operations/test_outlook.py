"""`forecast` of weeks, months and years, as a planner uses it. All data is simulated."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import local_cluster
from xthief import XthiefError, XthiefWarning

WEEK = np.array([100, 100, 110, 120, 140, 30, 20])


def monthly(end, level=100.0, noise=0.03, start="2015-01-01", seed=0):
    months = pd.date_range(start, end, freq="MS")
    level = level(months) if callable(level) else level
    return pd.Series(level * np.random.default_rng(seed).normal(1, noise, len(months)), months)


def daily(days, noise=0.02):
    return pd.Series(
        WEEK[days.day_of_week] * np.random.default_rng(0).normal(1, noise, len(days)), days
    )


def summed(sales, **options):
    return xthief.forecast(sales, aggregation="sum", **options)


def line(result):
    return result["combined"].thief.to_series()


def table(**series):
    return pd.concat(series, names=["shop", "month"]).rename("sales").reset_index()


def shops(count=12, end="2024-08-01"):
    """Shops in three regions, with a season, of which some sell next to nothing."""
    months, rng = pd.date_range("2018-01-01", end, freq="MS"), np.random.default_rng(1)
    season = 1 + 0.4 * np.sin(np.pi * months.month / 6)
    parts = [
        pd.DataFrame(
            {"region": "NSW"[at % 3], "shop": at, "month": months},
        ).assign(
            sales=rng.poisson(season * np.linspace(3 ** (at % 6), 0.1 + 50 * (at % 2), len(months)))
        )
        for at in range(count)
    ]
    return pd.concat(parts)


@pytest.mark.parametrize("experts", ["auto", "ARX", ["naive", "smoothing"]])
def test_this_year_is_its_actuals_and_its_forecasts(experts):
    sales = monthly("2024-06-01", lambda months: np.where(months.year < 2023, 100, 50))
    result = summed(sales, experts=experts)
    assert result.indexes["day"].tolist() == [pd.Timestamp("2024-01-01")]
    np.testing.assert_allclose(line(result)[:6], sales["2024"])
    assert line(result)[6:].between(35, 90 if experts == "ARX" else 60).all()
    assert xthief.incoherence(result["combined"]).max() < 1e-9
    np.testing.assert_allclose(result["contribution"].sum("source"), result["combined"].fillna(0))
    width = result["quantiles"].sel(quantile=0.95) - result["quantiles"].sel(quantile=0.05)
    assert (width.sel(level=3).values[:4, 0] > 0).tolist() == [False, False, True, True]


def test_the_forecast_does_not_depend_on_where_the_year_begins():
    sales = monthly("2024-12-01", lambda months: 100 + 20 * np.sin(np.pi * months.month / 6))
    december, may = (summed(sales.shift(by, freq="MS"), periods=18) for by in (0, 5))
    np.testing.assert_allclose(line(december)[:18], line(may)[5:23])


@pytest.mark.parametrize(
    ("end", "options", "years"),
    [
        ("2024-08-01", {}, [2024]),
        ("2024-12-01", {}, [2025]),
        ("2024-08-01", {"periods": 4}, [2024]),
        ("2024-08-01", {"periods": 18}, [2024, 2025, 2026]),
        ("2024-08-01", {"horizon": 2}, [2024, 2025]),
        ("2024-08-01", {"day": "2025"}, [2025]),
        ("2024-08-01", {"day": "2023"}, [2023]),
    ],
)
def test_which_years_are_forecast(end, options, years):
    result = summed(monthly(end), **options)
    assert result.indexes["day"].year.tolist() == years
    assert line(result).between(88, 112).all()


def test_a_named_year_does_not_see_its_own_months():
    sales = monthly("2024-08-01")
    xr.testing.assert_allclose(summed(sales, day="2023"), summed(sales[:"2022"]))


def test_a_date_in_the_year_puts_the_origin_before_it():
    sales = monthly("2024-08-01")
    expected = summed(sales[:"2023-04"])
    for day in ("2023-05", "2023-05-20"):
        xr.testing.assert_identical(summed(sales, day=day), expected)


def test_a_date_in_the_week_is_late_only_if_it_is_observed(tmp_path):
    sales = daily(pd.date_range("2024-01-01", "2024-03-06"))
    for day, late in {"2024-03-07": 0, "2024-03-06": 1}.items():
        result = xthief.publish(sales, tmp_path / day, aggregation="sum", day=day).forecast
        is_known = line(result) == sales.reindex(line(result).index)
        assert is_known.tolist() == (is_known.index < day).tolist()
        assert xr.load_dataset(tmp_path / day / "published.nc")["late"].item() == late


@pytest.mark.parametrize(
    ("level", "low", "high"),
    [
        (lambda months: np.where(months.year < 2023, 2, 100), 900, 1800),
        (lambda months: np.where(months.year < 2022, 100, 0), 0, 5),
        (0, 0, 0),
    ],
)
def test_growth_and_zeros_are_true(level, low, high):
    result = summed(monthly("2024-12-01", level))
    assert low <= line(result).sum() <= high


def test_only_a_series_that_was_negative_becomes_so():
    falling = monthly("2024-12-01", lambda months: np.linspace(100, 2, len(months)))
    assert summed(falling)["quantiles"].min() >= 0
    assert line(summed(falling)).min() >= 0
    assert line(summed(falling - 50)).between(-62, -46).all()


def test_business_days_have_no_weekend():
    orders = daily(pd.bdate_range("2024-01-01", periods=202))
    for experts in ("auto", "ARX"):
        result = summed(orders, experts=experts)
        assert line(result).index.day_of_week.tolist() == [0, 1, 2, 3, 4]
        assert result["combined"].sel(level=7, position=1).item() == pytest.approx(570, rel=0.03)


@pytest.mark.parametrize("experts", ["auto", "ARX"])
def test_closed_hours_are_not_summed(experts):
    hours = pd.date_range("2024-01-01", periods=24 * 70, freq="h")
    hours = hours[(hours.hour >= 9) & (hours.hour < 18)]
    sales = pd.Series(np.random.default_rng(0).normal(10 + hours.hour, 0.3), hours)
    result = summed(sales, experts=experts)
    assert line(result).index.hour.tolist() == list(range(9, 18))
    assert result["combined"].sel(level=24, position=1).item() == pytest.approx(207, rel=0.02)


def test_a_shop_that_closes_on_sundays_sells_nothing_then():
    sales = daily(pd.date_range("2024-01-01", periods=7 * 20 + 2))
    result = line(summed(table(open=sales, closed=sales[sales.index.day_of_week < 6])))
    assert result["closed"].iloc[-1] == 0
    np.testing.assert_allclose(result["closed"][:6], WEEK[:6], rtol=0.06)
    np.testing.assert_allclose(result["open"], WEEK, rtol=0.06)


@pytest.mark.parametrize("cycle", ["month", "year"])
@pytest.mark.parametrize("experts", ["auto", "naive"])
def test_weekdays_fall_on_their_dates(cycle, experts):
    sales = daily(pd.date_range("2023-01-01", "2024-11-13"))
    result = line(summed(sales, cycle=cycle, experts=experts, periods=30))
    assert result.index[-1] == pd.Timestamp("2024-12-31")
    np.testing.assert_allclose(result, WEEK[result.index.day_of_week], rtol=0.1)


def test_days_follow_the_course_of_the_year():
    days = pd.date_range("2021-01-01", "2024-03-31")
    course = pd.Series(1 + 0.5 * np.sin(2 * np.pi * np.arange(len(days) + 200) / 365.25))
    course.index = pd.date_range(days[0], periods=len(course))
    result = line(summed(daily(days) * course[days], periods=180))
    np.testing.assert_allclose(
        result, WEEK[result.index.day_of_week] * course[result.index], rtol=0.12
    )


def test_weeks_have_a_yearly_season():
    weeks = pd.date_range("2019-01-04", "2025-12-31", freq="W-FRI")
    usual = pd.Series(100 + 40 * np.cos(2 * np.pi * weeks.day_of_year / 365.25), weeks)
    result = line(summed((usual + np.random.default_rng(0).normal(0, 8, len(weeks)))[:"2025-03"]))
    assert abs(result - usual)["2025-04":].mean() < 4


def test_odd_series_stop_no_others():
    sales = monthly("2024-08-01")
    odd = {"new": sales[-3:], "one": sales[-1:], "zero": 0 * sales, "late": sales[:-2]}
    with pytest.warns(XthiefWarning) as warned:
        result = summed(table(usual=sales, ended=sales[:"2021"], **odd))
    assert sorted((x.message.fields["shop"], x.message.fields["finding"]) for x in warned) == [
        ("ended", "ended"),
        ("late", "late"),
    ]
    assert all("2024-08" in str(x.message) and "rice" not in str(x.message) for x in warned)
    months = line(result)
    assert months[["usual", "new", "one", "late"]][-4:].stack().between(90, 110).all()
    assert (months["zero"] == 0).all()
    assert months["ended"].isna().all()
    assert months["new"].sum() == pytest.approx(700, rel=0.05)
    widths = result["quantiles"].sel(level=1, position=7).diff("quantile").sum("quantile")
    assert widths.sel(shop="usual") == 0 < widths.sel(shop="late")


def test_many_series_that_have_ended_are_one_warning():
    sales = monthly("2024-12-01")
    with pytest.warns(XthiefWarning, match="and 26 more") as warned:
        result = summed(table(current=sales, **{f"old {n}": sales[:"2021"] for n in range(30)}))
    assert len(warned) == 1
    assert result.indexes["day"].year.tolist() == [2025]


def test_slow_sellers_get_their_mean_and_modest_intervals():
    days, rng = pd.date_range("2021-01-04", periods=7 * 100), np.random.default_rng(4)
    lumpy = rng.binomial(1, 0.08, (len(days), 60)) * rng.integers(5, 30, (len(days), 60))
    result = summed(table(**{f"s{at}": pd.Series(x, days) for at, x in enumerate(lumpy.T)}))
    assert line(result).to_numpy().mean() == pytest.approx(0.08 * 17, rel=0.15)
    assert result["quantiles"].sel(level=1, quantile=0.5).max() <= 1
    # The true 95% quantile of a week is 36.
    assert 28 < result["quantiles"].sel(level=7, position=1, quantile=0.95).median() < 45


def test_intervals_cover_random_walks_with_noise():
    rng, months = np.random.default_rng(0), pd.date_range("2015-01-01", "2025-12-01", freq="MS")
    values = 1000 + rng.normal(0, 10, (2, 400, len(months)))
    values = values[0] + (values[1] - 1000).cumsum(axis=1) / 2
    every = table(**{f"s{at}": pd.Series(x, months) for at, x in enumerate(values)})
    result = summed(every[every["month"] < "2024-09"], periods=16)
    observed, _ = xthief.read_prices(every, aggregation="sum")
    scores = xthief.score(result["quantiles"], observed)
    assert scores["coverage"].sel(interval=0.9).mean("shop").to_series().between(0.88, 0.98).all()


def test_a_promotion_is_added_where_it_is_planned():
    months = pd.date_range("2016-01-01", "2025-12-01", freq="MS")
    promotion = pd.Series(np.random.default_rng(0).random(len(months)) < 0.2, months, float)
    sales = monthly("2024-08-01", start="2016-01-01") + 60 * promotion[:"2024-08"]
    options = {"exogenous": promotion.rename("promotion"), "periods": 16}
    result = line(summed(sales, **options, lead={"promotion": None}))
    np.testing.assert_allclose(result, 100 + 60 * promotion["2024":], rtol=0.1)
    with pytest.warns(XthiefWarning, match='"promotion" is not known for 2025-01'):
        summed(sales, **options)


def test_own_experts_see_levels_that_end_at_the_origin():
    seen = {}

    def last_season(past, future):
        seen[past.attrs["level"]] = max(
            seen.get(past.attrs["level"], ()),
            (*future.indexes["time"][:1], past["observed"].values[-1]),
        )
        return np.resize(past["observed"].values[-past.attrs["periods"] :], future.sizes["time"])

    sales = monthly("2024-08-01")
    result = line(summed(sales, experts=last_season, periods=12))
    np.testing.assert_allclose(result["2024-09":"2025-08"], sales[-12:])
    assert seen[3] == (pd.Timestamp("2024-09-01"), pytest.approx(sales[-3:].sum()))


def test_bounds_hold_for_the_forecasts_and_leave_the_actuals():
    sales = monthly("2024-06-01")
    result = summed(sales, bounds=(None, 90))
    np.testing.assert_allclose(line(result), [*sales["2024"], *[90] * 6])
    assert result["quantiles"].sel(level=1, position=12).max() == 90


def test_groups_add_up_in_both_directions():
    sales = shops()
    result = summed(sales, periods=12, groups=[["region"]])
    combined = result["combined"]
    assert result["region"].values[-4:].tolist() == ["all", "N", "S", "W"]
    assert (result["shop"][-4:] == "all").all()
    parts = combined.isel(series=slice(12))
    np.testing.assert_allclose(combined[-3:].fillna(0), parts.groupby("region").sum())
    np.testing.assert_allclose(combined[-4].fillna(0), parts.sum("series"))
    assert xthief.incoherence(combined).max() < 1e-9
    assert combined.min() >= 0
    known = sales[sales["month"] >= "2024"].groupby("month")["sales"].sum()
    np.testing.assert_allclose(combined[-4].thief.to_series()[:8], known)
    assert (result["quantiles"].diff("quantile").fillna(0) >= 0).all()


def test_new_and_ended_series_stop_no_total():
    sales = monthly("2024-08-01")
    with pytest.warns(XthiefWarning, match="ended"):
        result = summed(table(usual=sales, new=sales[-5:], old=sales[:"2020"]), groups=[])
    months = line(result)
    np.testing.assert_allclose(months["all"], months["usual"] + months["new"])
    assert months["all"][-4:].between(170, 230).all()


def test_last_years_total_has_the_series_that_began_in_it(tmp_path):
    sales = monthly("2024-12-01").round()
    given = table(usual=sales, new=sales[-5:])
    page = xthief.publish(given, tmp_path, aggregation="sum", groups=[]).page.read_text("utf-8")
    stated = re.findall(r"against 2024 \(([\d.]+)\)", page)[-1]
    assert float(stated) == sales["2024"].sum() + sales[-5:].sum()


@pytest.mark.parametrize("kept", [slice(None), ["all/all", "all/N"]])
def test_totals_are_scored_against_the_sums_of_their_parts(kept):
    given = shops(6, end="2024-12-01")
    result = summed(given[given["month"] < "2024"], groups=["region"])["combined"].sel(series=kept)
    mae = result.thief.score(xthief.read_prices(given)[0])["mae"].sel(level=1)
    north = given.query("region == 'N' and month >= '2024'").groupby("month")["sales"].sum()
    errors = result.sel(series="all/N").thief.to_series() - north
    assert mae.sel(series="all/N") == pytest.approx(errors.abs().mean())


def test_a_forecast_of_a_twelfth_of_the_sales_is_not_taken_for_means():
    sales = monthly("2024-12-01")[-12:]
    observed = xthief.from_series(sales, levels=[12, 1], aggregation="sum")
    mae = xthief.score(observed / 12, observed)["mae"]
    assert mae.sel(level=12) == pytest.approx(sales.sum() * 11 / 12)


def test_the_year_in_which_a_series_ended_is_its_actuals():
    sales = daily(pd.date_range("2023-10-01", "2024-06-30"))
    with pytest.warns(XthiefWarning, match="ended"):
        result = summed(
            table(usual=sales, old=sales[:"2024-02"]), cycle="year", horizon=2, groups=[], samples=2
        )
    years = result.sel(level=366, position=1)
    for name in ("combined", "quantiles", "samples"):
        old = years[name].sel(shop="old")
        np.testing.assert_allclose(old.sel(day="2024"), sales["2024-01":"2024-02"].sum())
        assert old.sel(day="2025").isnull().all()
    np.testing.assert_allclose(years["combined"][:2].sum("shop"), years["combined"][-1])


def test_draws_hold_the_actuals_and_agree_with_the_intervals():
    sales = monthly("2024-08-01", lambda months: 100 + 20 * np.sin(months.year * 2.0))
    rare = pd.Series(np.random.default_rng(0).gamma(0.3, 5, len(sales)), sales.index)
    every = table(usual=sales, late=sales[:-10], new=sales[-3:], rare=rare, loss=sales - 100)
    with pytest.warns(XthiefWarning, match="late"):
        result, plain = (summed(every, periods=16, samples=n) for n in (4000, None))
    xr.testing.assert_identical(result.drop_dims("sample"), plain)
    draws = result["samples"]
    assert xthief.incoherence(draws[:50]).max() < 1e-9
    assert draws.drop_sel(shop="loss").min() >= 0 > draws.sel(shop="loss").min()
    known = draws.sel(shop="usual", level=1, day="2024-01-01")[:, :8]
    np.testing.assert_allclose(known, np.tile(sales["2024"], (4000, 1)))
    bands = result["quantiles"]
    width = bands.sel(quantile=0.95) - bands.sel(quantile=0.05)
    assert (abs(draws.mean("sample") - result["combined"]) / width.where(width > 0)).max() < 0.04
    below = (draws < bands).mean("sample").where(width > 0)
    assert abs(below - below["quantile"]).drop_sel(shop="rare").max() < 0.04
    assert abs(below - below["quantile"]).sel(level=1).max() < 0.04


def test_a_spread_has_the_intervals_of_correlated_errors(tmp_path):
    months, rng = pd.date_range("2000-01-01", "2024-08-01", freq="MS"), np.random.default_rng(0)
    covariance = [[100, 90, 0], [90, 100, 0], [0, 0, 100]]
    zones = pd.DataFrame(
        rng.multivariate_normal([900, 500, 500], covariance, 296), months, [*"abc"]
    )
    sales = table(**zones).rename(columns={"shop": "zone"})
    spreads = ["near=a-b", "far=a-c"]
    published = xthief.publish(sales, tmp_path, aggregation="sum", zones=spreads, samples=5)
    result = published.forecast
    assert (list(result), result.sizes["sample"]) == (["combined", "quantiles", "samples"], 5)
    for name in ("combined", "samples"):
        own = result[name]
        np.testing.assert_allclose(own.sel(zone="near"), own.sel(zone="a") - own.sel(zone="b"))
    bands = result["quantiles"].sel(zone=["near", "far"], level=1, day="2024-01-01")
    np.testing.assert_allclose(bands.sel(zone="far", position=8), zones.eval("a - c").iloc[-1])
    widths = np.ptp(bands.sel(position=9).values, axis=0)
    np.testing.assert_allclose(widths, 3.29 * np.sqrt([20, 200]), rtol=0.3)
    assert published.findings.empty
    assert "zone near" in published.page.read_text()


def test_draws_of_groups_add_up_within_the_bounds():
    sales = shops(4, end="2024-12-01")
    most = xr.DataArray([25.0], {"level": [12]})
    draws = summed(sales, groups=["region"], samples=30, bounds=(None, most))["samples"]
    parts = draws.isel(series=slice(4))
    np.testing.assert_allclose(draws.isel(series=4).fillna(0), parts.sum("series"))
    assert (parts.min(), parts.sel(level=12).max()) == (0, pytest.approx(25))


@pytest.mark.parametrize(
    ("steps", "groups", "names", "lost"),
    [
        ([[1], [1, 4], [1]], None, 1, 4),
        ([[1, 4], [0, 1, 4], [1, 4]], [], ["1", "4", "all/all"], "0"),
    ],
)
def test_a_key_may_have_one_label_at_times(steps, groups, names, lost, tmp_path):
    """Shops 1 and 4 are in one region, and shop 0 is in another."""
    sales, runs = shops(5, end="2024-12-01").query("month >= '2021'"), []
    for year, chosen in enumerate(steps, 2023):
        own = sales[sales["shop"].isin(chosen) & (sales["month"].dt.year < year)]
        runs.append(xthief.publish(own, tmp_path, aggregation="sum", groups=groups))
    assert runs[1].findings.empty
    found = runs[2].findings[["shop" if groups is None else "series", "finding"]]
    assert found.to_numpy().tolist() == [[lost, "missing"]]
    record = line(xr.load_dataset(tmp_path / "published.nc"))
    np.testing.assert_allclose(record[names][:12], line(runs[0].forecast))


def test_tasks_on_a_cluster_give_the_same(monkeypatch):
    from distributed import Client

    monkeypatch.setattr("xthief.experts.series.ahead.MOST_SERIES", 6)
    alone = summed(shops(), groups=["region"])
    with local_cluster(processes=False) as cluster, Client(cluster):
        xr.testing.assert_allclose(summed(shops(), groups=["region"]), alone)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": ["state"]}, 'key="state"'),
        ({"groups": [1]}, "lists keys"),
        ({"periods": 0}, "periods"),
        ({"periods": 10**6}, "too far ahead"),
        ({"day": "2200"}, "too far ahead"),
        ({"day": "2010"}, "no observation before 2010"),
        ({"zones": "both=1+2"}, 'called "zone"'),
        ({"samples": 10**12}, "Ask for fewer"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(XthiefError, match=words):
        summed(shops(3), **options)


def test_periods_and_groups_are_not_for_hours():
    with pytest.raises(XthiefError, match="horizon="):
        xthief.forecast(xthief.simulate(days=60)["observed"], periods=3)


def test_mase_scores_only_what_was_forecast():
    sales = monthly("2024-12-01", noise=0.1)
    result = summed(sales[:"2024-08"])["combined"]
    scores = xthief.score(result, xthief.from_series(sales, aggregation="sum"), metrics="mase")
    error = abs(result.thief.to_series() - sales)["2024-09":].mean()
    assert scores["mase"].sel(level=1) == pytest.approx(
        error / sales[:"2024-08"].diff(12).abs().mean()
    )


def test_a_planners_folder_from_month_to_month(tmp_path):
    sales, options = shops(end="2025-02-01"), {"periods": 6, "groups": ["region"]}
    for revision, end in enumerate(["2024-08", "2024-10"]):
        published = xthief.publish(sales[sales["month"] <= end], tmp_path, **options)
        latest = json.loads((tmp_path / "latest.json").read_text())
        assert (latest["revision"], len(latest["series"])) == (revision, 16)
    table = pd.read_csv(published.page.with_suffix(".csv")).query("region == 'all'")
    assert xthief.read_panel(published.page.with_suffix(".csv")).sizes["day"] == 2
    totals = table.set_index("block")["combined"]
    assert (
        totals["2024-Q3"]
        == sales.set_index("month")["sales"].sort_index()["2024-07":"2024-09"].sum()
    )
    assert totals["2025-H1"] == pytest.approx(
        totals["2025-01 to 2025-04"] + totals["2025-05 to 2025-06"]
    )
    page = published.page.read_text()
    assert all(words in page for words in ("up to 2024-10", "2025-Q1", "region N", "all series"))
    # Only November and December were forecasts, so only they are scored.
    actual = sales.groupby("month")["sales"].sum()["2024-11":"2024-12"]
    error = abs(totals[["2024-11", "2024-12"]] - actual.values).mean()
    page = xthief.publish(sales, tmp_path, **options).page.read_text()
    shown = re.search(r"Track record \(all series.*?MAE.*?<td[^>]*>([\d.]+)", page, re.DOTALL)
    assert float(shown[1]) == pytest.approx(error, abs=0.5)


def test_numbers_can_be_keys_of_groups():
    sales = shops().assign(region=lambda table: table["shop"] % 2)
    assert summed(sales, groups=["region"])["region"].values[-3:].tolist() == ["all", "0", "1"]


def test_a_placeholder_is_no_sale():
    sales = monthly("2024-08-01")
    sales["2024-03"] = 99999
    with pytest.warns(XthiefWarning, match="placeholder"):
        assert line(summed(sales)).between(90, 110).all()


def test_a_backtest_is_forecast_from_its_last_month_too():
    sales = monthly("2024-08-01", lambda months: np.where(months.year < 2024, 100, 50))
    panel = xthief.backtest(sales, "auto", aggregation="sum")
    xr.testing.assert_allclose(xthief.forecast(panel), summed(sales))


@pytest.mark.filterwarnings("ignore:.*(too few past errors|intervals rest on)")
@pytest.mark.parametrize("knows_all_months", [True, False])
def test_finished_forecasts_of_a_year_under_way_keep_its_actuals(knows_all_months):
    sales = monthly("2024-08-01", lambda months: np.where(months.year < 2024, 100, 50))
    experts = pd.DataFrame({x: monthly("2024-12-01", seed=seed) for seed, x in enumerate("AB", 1)})
    if not knows_all_months:
        experts["2024-01":"2024-08"] = np.nan
    result = xthief.forecast(xthief.read_panel(experts.assign(y=sales), aggregation="sum"))
    np.testing.assert_allclose(line(result)[:8], sales["2024"])
    np.testing.assert_allclose(line(result)[8:], experts[-4:].mean(axis=1))
    np.testing.assert_allclose(result["quantiles"].sel(level=1, position=3), sales["2024-03-01"])


@pytest.mark.filterwarnings("ignore:.*(too few past errors|intervals rest on)")
@pytest.mark.parametrize(("since", "finding"), [("2024-12", "incomplete"), ("2024", "missing")])
def test_a_vendors_gap_in_a_year_under_way_is_a_finding(since, finding):
    experts = pd.DataFrame({x: monthly("2024-12-01", seed=seed) for seed, x in enumerate("AB", 1)})
    experts.loc[since:, "B"] = np.nan
    panel = xthief.read_panel(experts.assign(y=monthly("2024-08-01")), aggregation="sum")
    with pytest.warns(XthiefWarning) as warned:
        result = xthief.forecast(panel, day="2024-06")
    found = [x.message.fields for x in warned if x.message.kind == "finding"]
    assert [(x["source"], x["finding"]) for x in found] == [("B", finding)]
    assert (
        line(result) == panel["observed"].thief.to_series()["2024"].reindex(line(result).index)
    ).sum() == 5


def test_a_total_is_as_uncertain_as_its_late_part():
    sales = table(late=monthly("2024-02-01"), timely=monthly("2024-08-01", seed=1))
    with pytest.warns(XthiefWarning, match="late"):
        result = summed(sales, groups=[[]])
    bands = (result["quantiles"] - result["combined"]).sel(level=3, position=2)
    late, total = (bands.isel(shop=at).values for at in (0, -1))
    assert np.ptp(late) > 5
    np.testing.assert_allclose(total, late)


def test_an_older_export_does_not_replace_a_plan(tmp_path):
    options = {"aggregation": "sum"}
    xthief.publish(monthly("2024-08-01"), tmp_path, **options)
    latest = (tmp_path / "latest.json").read_bytes()
    with pytest.raises(XthiefError, match=r"ends with 2024-03, but .* knew 2024-08"):
        xthief.publish(monthly("2024-03-01"), tmp_path, **options)
    assert (tmp_path / "latest.json").read_bytes() == latest
    assert xthief.publish(monthly("2024-03-01"), tmp_path, replace=True, **options).new


def test_a_53rd_week_has_its_own_label(tmp_path):
    sales = pd.Series(100.0, pd.date_range("2020", "2024-10", freq="W-MON"))
    xthief.publish(sales, tmp_path, aggregation="sum")
    rows = pd.read_csv(tmp_path / "2024-01-01.csv").query("level == 1")
    assert rows["block"].tail(2).tolist() == ["2024-12-23", "2024-12-30"]
