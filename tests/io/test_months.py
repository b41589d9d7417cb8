"""Weeks, months and quarters, however they are labelled. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from xthief import XthiefError, from_series, read_panel, read_prices, read_series, to_series

MONTHS, QUARTERS = (pd.date_range("2016-01-01", periods=24, freq=step) for step in ("MS", "QS"))
WEEKS = pd.date_range("2020-11-30", periods=24, freq="W-MON")
VALUES = 100.5 + np.arange(24)
LABELS = {
    "2016 Q1": (QUARTERS, {"Quarter": [f"{t.year} Q{t.quarter}" for t in QUARTERS]}),
    "2016Q1": (QUARTERS, {"Quarter": QUARTERS.to_period("Q").astype(str)}),
    "Q1 2016": (QUARTERS, {"Period": [f"Q{t.quarter} {t.year}" for t in QUARTERS]}),
    "quarter's end": (QUARTERS, {"date": QUARTERS + pd.offsets.QuarterEnd()}),
    "year, quarter": (QUARTERS, {"year": QUARTERS.year, "quarter": QUARTERS.quarter}),
    "year, Q1": (QUARTERS, {"Year": QUARTERS.year, "Qtr": [f"Q{n}" for n in QUARTERS.quarter]}),
    **{
        spelling: (MONTHS, {"Month": MONTHS.strftime(spelling)})
        for spelling in (
            "%b %Y",
            "%B %Y",
            "%Y %b",
            "%b-%y",
            "%Y-%m",
            "%m/%Y",
            "%YM%m",
            "%Y%m",
            "%d/%m/%Y",
            "%m/%d/%Y",
        )
    },
    "month's end": (MONTHS, {"date": MONTHS + pd.offsets.MonthEnd()}),
    "year, month": (MONTHS, {"year": MONTHS.year, "month": MONTHS.month}),
    "month's name, year": (MONTHS, {"Month": MONTHS.strftime("%B"), "Year": MONTHS.year}),
    "2016-W01": (WEEKS, {"Week": WEEKS.strftime("%G-W%V")}),
    "2016 W1": (WEEKS, {"Week": WEEKS.strftime("%G W%V").str.replace("W0", "W")}),
    "year, week": (WEEKS, WEEKS.isocalendar()[["year", "week"]].to_dict("list")),
}


def labelled(spelling):
    """A table, and its values by their times."""
    times, columns = LABELS[spelling]
    return pd.DataFrame({**columns, "sales": VALUES}), dict(zip(times, VALUES, strict=True))


@pytest.mark.parametrize("spelling", LABELS)
def test_labels(saved, spelling):
    table, expected = labelled(spelling)
    assert read_series(table).to_dict() == {"sales": expected}
    for source in (table, saved(table.to_csv(index=False))):
        assert to_series(read_prices(source)[0]).dropna().to_dict() == expected


@pytest.mark.parametrize("spelling", LABELS)
@pytest.mark.usefixtures("either_splitter")
def test_labels_in_a_file(saved, spelling):
    table, expected = labelled(spelling)
    assert read_series(saved(table.to_csv(index=False))).to_dict() == {"sales": expected}


def numbered_weeks():
    """Six whole ISO years, of which 2019 and 2020 begin in December, and 2020 has 53 weeks."""
    mondays = pd.date_range("2016-01-04", "2021-12-27", freq="W-MON")
    return mondays.isocalendar()[["year", "week"]].assign(sales=100.0 + np.arange(len(mondays)))


@pytest.mark.parametrize("joined", [False, True])
def test_a_numbered_week_counts_in_the_year_of_its_number(joined, tmp_path):
    weeks = numbered_weeks()
    table = weeks.reset_index(drop=True)
    if joined:
        table = pd.DataFrame({"week": weeks.index.strftime("%G-W%V"), "sales": table["sales"]})
    sales = read_prices(table)[0]
    xthief.save(sales, tmp_path / "sales.csv")
    xthief.save(sales.to_dataset(), tmp_path / "sales.nc")
    again = [read_prices(tmp_path / f"sales.{kind}", "sales")[0] for kind in ("csv", "nc")]
    for array in (sales, *again):
        totals, firsts = (array.sel(level=level, position=1).values for level in (52, 1))
        assert totals.tolist() == weeks.groupby("year")["sales"].sum().tolist()
        assert firsts.tolist() == weeks["sales"][weeks["week"] == 1].tolist()
        assert list(to_series(array).index) == list(weeks.index)
    assert to_series(sales).tolist() == weeks["sales"].tolist()


@pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
def test_dates_join_a_panel_of_numbered_weeks():
    weeks = numbered_weeks()
    days = pd.date_range(weeks.index[0], periods=7 * len(weeks))
    daily = pd.Series(np.random.default_rng(0).normal(size=len(days)), days, name="weather")
    panel = xthief.update(None, weeks[weeks["year"] < 2019].reset_index(drop=True))
    panel = xthief.update(panel, weeks["sales"][weeks["year"] >= 2019], exogenous=daily)
    assert to_series(panel["observed"]).to_dict() == weeks["sales"].to_dict()
    means = daily.to_numpy().reshape(-1, 7).mean(axis=1)[weeks["week"] == 1]
    np.testing.assert_allclose(panel["exogenous"].sel(position=1).squeeze(), means)
    forecast = to_series(xthief.forecast(panel["observed"], experts="naive")["combined"])
    assert list(forecast.index.strftime("%G-W%V")[[0, -1]]) == ["2022-W01", "2022-W52"]
    with pytest.raises(XthiefError, match="begins its weeks or quarters on other days"):
        xthief.update(panel, from_series(weeks["sales"], aggregation="sum"))


def test_a_week_that_does_not_exist_is_named(saved):
    with pytest.raises(XthiefError, match=r'line 3: "2021-W53".*not a date'):
        read_series(saved("week,sales\n2021-W52,1\n2021-W53,2\n"))


def test_a_title_with_a_year_is_no_month(saved):
    text = "Market 2016\nMarch 2016\nmonth,sales\nMar 2016,1\nApr 2016,2\n"
    assert read_series(saved(text))["sales"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("step", "cycle", "length"),
    [("h", None, 24), ("D", "week", 7), ("W", "year", 52), ("MS", "year", 12), ("QS", "year", 4)],
)
def test_the_cycle_follows_from_the_step(step, cycle, length):
    series = pd.Series(VALUES, pd.date_range("2016", periods=24, freq=step), name="y")
    for folded in (
        from_series(series),
        read_prices(series.to_frame())[0],
        read_panel(series.to_frame()),
    ):
        assert (folded.sizes["position"], folded.coords.get("cycle")) == (length, cycle)


@pytest.mark.parametrize(
    ("labels", "starts"),
    [("ME", "MS"), ("BME", "MS"), ("BMS", "MS"), ("QE", "QS"), ("QE-APR", "QS-FEB")],
)
@pytest.mark.parametrize("tz", [None, "CET"])
def test_other_days_of_a_month_stand_for_it(labels, starts, tz):
    first, other = (
        from_series(pd.Series(VALUES, pd.date_range(start, periods=24, freq=step, tz=tz)))
        for start, step in (
            ("2016-01-01", starts),
            ("2016-02-01" if "-" in labels else "2016-01-01", labels),
        )
    )
    xr.testing.assert_identical(other, first)


@pytest.mark.parametrize(("months", "first"), [(3, 2), (3, 3), (2, 1), (2, 2), (4, 3), (6, 4)])
def test_periods_of_several_months_are_not_months_with_gaps(tmp_path, months, first):
    times = pd.date_range(f"2014-{first:02}-01", periods=36, freq=f"{months}MS")
    revenue = pd.Series(np.arange(36.0), times, name="revenue")
    years = from_series(revenue, aggregation="sum")
    assert years.sizes["position"] == 12 // months
    totals = years.isel(level=0, position=0).values
    assert totals.tolist() == revenue.groupby(times.year).sum().tolist()
    for name in ("a.nc", "a.csv"):
        years.rename("observed").thief.save(tmp_path / name)
        assert to_series(read_panel(tmp_path / name)["observed"]).to_dict() == revenue.to_dict()


def test_a_year_of_quarters_from_february_is_forecast_as_four():
    quarters = pd.date_range("2014-02-01", periods=36, freq="QS-FEB")
    revenue = pd.Series(np.random.default_rng(0).normal(100, 2, 36), quarters)
    forecast = xthief.backtest(revenue, "smoothing", aggregation="sum")["forecast"].isel(day=-1)
    assert forecast.sel(level=4, position=1).item() == pytest.approx(400, rel=0.05)
    assert to_series(forecast).index.month.tolist() == [2, 5, 8, 11]


@pytest.mark.parametrize(("resolution", "rule"), [("1MS", "MS"), ("1QS", "QS"), ("1W", "W-MON")])
def test_resolution_merges_days(saved, resolution, rule):
    days = pd.date_range("2019-01-01", "2024-12-31", name="date")
    sales = pd.Series(np.random.default_rng(0).poisson(20, len(days)), days, name="sales")
    bins = sales.resample(rule, closed="left", label="left")
    expected = bins.sum()[bins.count() >= 7].to_dict()
    path, options = saved(sales.to_csv()), {"resolution": resolution, "aggregation": "sum"}
    assert read_series(path, **options)["sales"].to_dict() == expected
    assert to_series(read_prices(path, **options)[0]).dropna().to_dict() == expected
    with pytest.raises(XthiefError, match=r"cannot be split.*Leave out resolution="):
        read_prices(path, resolution="1h")


@pytest.mark.filterwarnings("ignore:.*past errors")
def test_a_file_of_days_is_forecast_in_months(saved):
    days = pd.date_range("2019-01-01", "2024-12-31", name="date")
    sales = pd.Series(np.random.default_rng(0).poisson(20, len(days)), days, name="sales")
    result = xthief.forecast(saved(sales.to_csv()), resolution="1MS", experts="smoothing")
    months = result["combined"].thief.to_series()
    np.testing.assert_allclose(months, 20 * months.index.days_in_month, rtol=0.1)
    assert len(months) == 12


@pytest.mark.parametrize(
    ("starts", "shift"), [(WEEKS, pd.Timedelta(days=6)), (MONTHS, pd.DateOffset(months=1))]
)
def test_stamps_applies_to_weeks_and_months(starts, shift):
    table = pd.DataFrame({"date": starts + shift, "sales": VALUES})
    assert read_series(table, stamps="end").index.tolist() == starts.tolist()


@pytest.mark.parametrize(("ends", "starts"), [("ME", "MS"), ("QE", "QS")])
def test_cutoffs_may_be_labelled_by_their_ends_too(ends, starts):
    panels = []
    for step in (ends, starts):
        times = pd.date_range("2016", "2019-12-31", freq=step)
        year = len(times) // 4
        rows = {"ds": times[year:], "cutoff": times[year - 1 : -1 : year].repeat(year)}
        panels.append(read_panel(pd.DataFrame({**rows, "y": 1.5, "ETS": 2.5})))
    assert "horizon" not in panels[0].dims
    xr.testing.assert_identical(*panels)
