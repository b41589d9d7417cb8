"""The roles of columns, and tables with products, horizons and cutoffs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io.inner import read_forecast
from tests.io.test_panels import long, wide
from tests.support import no_compute, toy_panel
from xthief import XthiefError, XthiefWarning, read_prices, read_series
from xthief.io import describe, from_series, read_panel, read_values, save, to_series


def read_expert(source, name):
    findings = []
    forecast = read_forecast(source, name, findings=findings)
    assert not findings
    return forecast


@pytest.mark.parametrize(
    "heading",
    ["price_da_eur_mwh", "Day-ahead Price (EUR/MWh)", "SpotPriceEUR", "DE_LU_price", "actual_da"],
)
def test_observations_under_other_headings(heading):
    table = wide().rename(columns={"observed": heading, "ARX": "price_arx"})
    panel = read_panel(table)
    assert list(panel["expert"].values) == ["price_arx", "=XGB"]
    np.testing.assert_array_equal(to_series(panel["observed"]), table[heading])


@pytest.mark.parametrize("hours", [24, 4])
def test_a_coarser_column_forecasts_its_own_blocks(hours):
    table = wide("2025-01-01", "2025-01-04")
    blocks = table["ARX"].resample(f"{hours}h").mean()
    panel = read_panel(table.assign(coarse=blocks))
    coarse = panel["forecast"].sel(expert="coarse")
    np.testing.assert_allclose(to_series(coarse, level=hours), blocks)
    assert coarse.count() == len(blocks)
    xr.testing.assert_equal(panel.drop_sel(expert="coarse"), read_panel(table))


def test_a_feed_that_is_cut_short_is_not_coarser():
    table = wide("2025-01-01", "2025-01-02")
    short = read_panel(table.assign(short=table["ARX"][:1]))["forecast"].sel(expert="short")
    assert short.sel(level=1, position=1) == table["ARX"].iloc[0]


def test_load_and_fuel_are_no_experts():
    table = wide().rename(columns={"ARX": "gas_model"}).assign(**{"load_fc": 6e4, "TTF": 9.0})
    with pytest.warns(XthiefWarning, match='Left out.*"load_fc", "TTF".*experts='):
        assert list(read_panel(table)["expert"].values) == ["gas_model", "=XGB"]
    assert list(read_panel(table, experts=["ttf"])["expert"].values) == ["TTF"]
    with pytest.warns(XthiefWarning, match='"DE" are far from'):
        read_panel(wide().assign(DE=6e4))
    load = wide().set_axis(["actual load", "load_a", "load_b"], axis=1)
    assert read_panel(load).sizes["expert"] == 2


@pytest.mark.parametrize(
    ("expert", "others"),
    [
        ("yhat", ["yhat_lower", "yhat_upper"]),
        ("pred", ["lower_bound", "upper_bound", "fold"]),
        ("Net-median", ["Net_ql0.9", "Net_ql0.5", "Net-lo-80.5"]),
        ("mean", ["0.1", "0.5", "0.9"]),
        ("P50", ["P10", "P90"]),
        ("Point Forecast", ["Lo 80", "Hi 95", "2.5%"]),
        ("LEAR 56", ["q05", "LEAR 56 q95"]),
        ("GP 12", ["GP 12 std"]),
    ],
)
def test_bounds_quantiles_and_folds_are_no_experts(expert, others):
    table = wide().drop(columns="=XGB").rename(columns={"ARX": expert})
    table = table.assign(
        **{x: table.index.day if x == "fold" else table[expert] + 8 for x in others}
    )
    melted = (
        table.drop(columns="fold", errors="ignore").reset_index().melt("time", var_name="model")
    )
    for source in (table, melted):
        assert read_panel(source)["expert"].values.tolist() == [expert]
    assert read_panel(table, experts=others[:1])["expert"].values.tolist() == others[:1]


def test_headings_may_name_the_zone_of_prices_and_experts():
    table = wide().drop(columns="=XGB").rename(columns={"observed": "price"})
    panel = read_panel(pd.concat([table.add_prefix("NL "), table.add_prefix("BE ") + 1], axis=1))
    assert (list(panel["zone"]), list(panel["expert"])) == (["NL", "BE"], ["ARX"])
    np.testing.assert_allclose(to_series(panel["forecast"])["BE", "ARX"], table["ARX"] + 1)


def test_prices_of_zones_may_be_named_as_experts():
    table, names = (
        wide().set_axis(["price ES", "price FR", "price PT"], axis=1),
        ["price FR", "price PT"],
    )
    assert list(read_panel(table, observed="price ES")["expert"]) == names
    assert list(read_panel(table, experts=names)["expert"]) == names


def test_every_reader_takes_a_saved_table(tmp_path):
    table = wide()
    save(read_panel(table), tmp_path / "a.csv")
    assert read_series(tmp_path / "a.csv").shape == table.shape
    prices, regressors = read_prices(tmp_path / "a.csv", exogenous="ARX")
    np.testing.assert_allclose(to_series(prices)[:24], table["observed"][:24])
    np.testing.assert_allclose(regressors["ARX"][:24], table["ARX"][:24])


def test_two_vendors_that_use_one_heading(tmp_path):
    table = wide()
    for name, column in {"north": "ARX", "south": "=XGB"}.items():
        table[column].rename("forecast").to_csv(tmp_path / f"{name}.csv")
    with pytest.warns(XthiefWarning, match='named after its file: "north", "south"'):
        found = to_series(read_panel(tmp_path)["forecast"])
    np.testing.assert_array_equal(found[["north", "south"]], table[["ARX", "=XGB"]])
    table["=XGB"].rename("forecast")[-2:].shift(1, "h").to_csv(tmp_path / "south.csv")
    with pytest.raises(XthiefError, match=r"another name in each file.*revises.*duplicates="):
        read_panel(tmp_path)


@pytest.mark.parametrize("heading", ["price", "forecast", "y", "wind model"])
def test_one_expert_whatever_its_heading(heading):
    table = wide()["ARX"].to_frame(heading)
    found = read_expert(table, "vendor")
    assert (list(found), list(found["expert"].values)) == (["forecast"], ["vendor"])
    np.testing.assert_array_equal(to_series(found), table)


def test_one_expert_among_several():
    np.testing.assert_array_equal(to_series(read_expert(wide(), "arx"))["arx"], wide()["ARX"])
    with pytest.raises(XthiefError, match='one series of forecasts, but has "ARX", "=XGB"'):
        read_expert(wide(), "vendor")


def test_describe_counts_the_days_that_have_values():
    table = wide().drop(wide().loc["2025-10-26"].index).rename(columns={"observed": "spot"})
    assert describe(read_panel(table)).splitlines() == [
        "Read 2 days from 2025-10-25 to 2025-10-27 (1 more without values), in periods of 1h, "
        "in the time zone CET.",
        'Observed: "spot". Experts: "ARX", "=XGB".',
    ]
    with no_compute():
        assert 'Observed: "spot"' in describe(read_panel(table, chunks={}))
    assert "15min, without a time zone" in describe(from_series(wide(tz=None, freq="15min")))


def with_products():
    panel = read_panel(wide()).reindex(expert=["ARX", "=XGB", "broker"])
    values = np.random.default_rng(0).normal(50, 9, (3, 3, 3))
    values[0] = np.nan
    coords = {"expert": panel["expert"], "product": ["base", "peak", "17-21"], "day": panel["day"]}
    return panel.assign(product_forecast=xr.DataArray(values, coords, tuple(coords)))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet", "a.nc"])
@pytest.mark.parametrize("horizons", [False, True])
def test_products_and_horizons_read_back(tmp_path, name, horizons):
    panel = with_products()
    if horizons:
        shift = xr.DataArray([0, 1, 2], {"horizon": [1, 2, 3]})
        for variable in ("forecast", "product_forecast"):
            panel[variable] = (panel[variable] + shift).transpose("expert", "horizon", ...)
    save(panel, tmp_path / name)
    xr.testing.assert_allclose(read_panel(tmp_path / name), panel, rtol=1e-13)


def test_a_file_of_quotes_beside_hourly_files(saved, tmp_path):
    wide().to_csv(tmp_path / "hours.csv")
    quotes = "day,product,price\n2025-10-27,Baseload,50\n2025-10-28,08-20,60\n"
    saved(quotes, "broker.csv")
    panel = read_panel(tmp_path)
    found = panel["product_forecast"].to_series().dropna().to_dict()
    days = pd.to_datetime(["2025-10-27", "2025-10-28"])
    assert found == {("broker", "base", days[0]): 50, ("broker", "08-20", days[1]): 60}
    assert panel["duration"].sum("position").values.tolist() == [24, 25, 24, 24]
    with pytest.raises(XthiefError, match="teatime"):
        read_panel(saved(quotes.replace("08-20", "teatime"), "broker.csv"))


def test_daily_base_and_peak(saved, tmp_path):
    path = saved("date,base,peak\n2025-10-26,50,60\n2025-10-27,51,61\n", "broker.csv")
    with pytest.raises(XthiefError, match=r'a day for "base", "peak"(?!.*cycle)'):
        read_panel(path)
    quotes = read_expert(path, "broker")["product_forecast"]
    assert quotes.values.tolist() == [[[50, 51], [60, 61]]]
    wide().to_csv(tmp_path / "hours.csv")
    with pytest.warns(XthiefWarning, match="taken as quotes"):
        assert read_panel(tmp_path)["product_forecast"].sum() == 222


def test_fixed_nodes_and_products_from_one_file(saved):
    panel = read_panel(wide("2025-09-01", "2025-10-01"))
    text = "day,level,position,product,value\n2025-09-30,1,3,,7\n2025-09-30,,,peak,70\n"
    fixed = read_values(saved(text), panel["forecast"], findings=[])
    last = panel.thief.combine(fixed=fixed).sel(day="2025-09-30", level=1)
    np.testing.assert_allclose([last[2], last[8:20].mean()], [7, 70])


@pytest.mark.parametrize("labels", [["DA"], ["peak", "off-peak"]])
def test_a_product_on_every_hour_is_an_ordinary_column(labels):
    table = wide()
    table["product"] = np.resize(labels, len(table))
    xr.testing.assert_equal(read_panel(table), read_panel(wide()))


def cross_validation(length, every, first=24, tz=None):
    """Windows of `length` hours. Each forecast is the number of hours since its cutoff."""
    times = pd.date_range("2025-10-20", periods=24 * 12, freq="h", tz=tz)
    windows = [
        pd.DataFrame({"ds": times[at : at + length], "cutoff": times[at - 1]}).assign(
            y=np.arange(at, at + length), lead=np.arange(1.0, length + 1)
        )
        for at in range(first, len(times) - length + 1, every)
    ]
    return pd.concat(windows).assign(unique_id="DE")


def first_hours(panel):
    return panel["forecast"].sel(expert="lead", level=1, position=1).to_pandas()


def test_overlapping_windows_give_each_horizon(tmp_path):
    table = cross_validation(72, 24)
    table.to_csv(tmp_path / "a.csv", index=False)
    panel = read_panel(tmp_path / "a.csv")
    assert panel["forecast"].dims == ("expert", "horizon", "level", "position", "day")
    assert first_hours(panel)["2025-10-25"].to_dict() == {1: 1, 2: 25, 3: 49}
    np.testing.assert_array_equal(to_series(panel["observed"]), np.arange(24, 288))
    days = (table["ds"].dt.normalize() - table["cutoff"].dt.normalize()).dt.days
    for horizon in (days, 24 * days, table["lead"]):
        xr.testing.assert_equal(
            read_panel(table.drop(columns="cutoff").assign(horizon=horizon)), panel
        )
    xr.testing.assert_equal(read_panel(table.assign(cutoff=table["cutoff"].dt.date)), panel)


def test_a_cutoff_within_a_day_does_not_know_that_day():
    hourly = first_hours(read_panel(cross_validation(48, 1)))
    assert hourly.loc[:2, "2025-10-25"].tolist() == [1, 25]
    noon = first_hours(read_panel(cross_validation(24, 24, first=36)))
    assert noon["2025-10-25"].dropna().to_dict() == {2: 13}


def test_cutoffs_follow_the_clock_of_the_days():
    table = cross_validation(48, 24, first=22, tz="UTC")
    summer = read_panel(table[table["ds"] < "2025-10-25"], tz="CET")
    assert first_hours(summer)["2025-10-23"].to_dict() == {1: 1, 2: 25}


def test_a_day_ahead_table_has_no_horizon():
    table = cross_validation(24, 24)
    expected = read_panel(table.drop(columns="cutoff"))
    assert expected["forecast"].dims == ("expert", "level", "position", "day")
    xr.testing.assert_equal(read_panel(table), expected)
    for horizon in (0, 1, 24, table["lead"], table["lead"] + 12):
        xr.testing.assert_equal(
            read_panel(table.drop(columns="cutoff").assign(horizon=horizon)), expected
        )


def test_a_cutoff_after_its_forecast_is_refused():
    table = cross_validation(24, 24)
    with pytest.raises(XthiefError, match=r'line 1.*"cutoff" gives a horizon of -1'):
        read_panel(table.assign(cutoff=table["cutoff"] + pd.Timedelta("2D")))


def test_observations_of_a_long_table_need_no_horizon():
    rows = long(toy_panel(days=3))
    forecasts = rows[rows["expert"] != "observed"]
    table = pd.concat([rows.drop(forecasts.index), *(forecasts.assign(horizon=h) for h in (2, 1))])
    panel = read_panel(table)
    assert list(panel["horizon"].values) == [1, 2]
    xr.testing.assert_equal(panel.sel(horizon=2, drop=True), toy_panel(days=3))


def test_week_long_windows_are_combined_without_hindsight():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2024-01-01", periods=168 * 20, freq="h")
    week = np.arange(len(hours)) // 168
    table = pd.DataFrame({"ds": hours, "y": rng.normal(80, 10, len(hours))})
    table["cutoff"] = hours[week * 168] - pd.Timedelta("1h")
    for name in ("first", "second"):
        table[name] = table["y"] + rng.normal(0, 10, 20)[week] + rng.normal(0, 2, len(hours))
    with pytest.warns(XthiefWarning, match="do not overlap.*gap=7"):
        panels = [
            read_panel(rows) for rows in (table, table.assign(y=table["y"] + 20 * (week == 19)))
        ]
    before, after = (panel.thief.adaptive().isel(day=slice(-7, None)) for panel in panels)
    assert before.sel(level=1).count() == 168
    xr.testing.assert_allclose(after, before, atol=1e-9)
