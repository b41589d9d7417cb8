"""Long tables of many series, and arrays along time, in every call. The data are simulated."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from tests.io.inner import read_forecast, read_inputs
from tests.support import shared
from xthief import XthiefError, read_panel, read_prices, read_series, to_series
from xthief.cli import main

MONTHS = pd.date_range("2016-01-01", periods=96, freq="MS")
SIZES = {"bolts": 10, "nuts": 200, "washers": 3000}


def sales(keys, times=MONTHS, time="ds", value="y"):
    """A long table with a series for each row of `keys`. The n-th is about 100 n."""
    keys, rng = pd.DataFrame(keys), np.random.default_rng(0)
    rows = keys.loc[keys.index.repeat(len(times))]
    values = 100 * (rows.index + 1) * rng.normal(1, 0.02, len(rows))
    rows = rows.assign(**{time: np.tile(times, len(keys)), value: values.to_numpy().round(2)})
    return rows.reset_index(drop=True)


def shops():
    keys = {"shop": [1, 1, 2, 2, 3], "article": ["a", "b", "a", "b", "b"]}
    return sales(keys, time="month", value="sales")


def inputs(*arguments, **options):
    findings = []
    result = read_inputs(*arguments, findings=findings, **options)
    assert not findings
    return result


def assert_holds(array, table, keys, time="ds", value="y"):
    """Each series of the array has the values of the rows with its labels, and no other exists."""
    (dim,) = array[keys[0]].dims
    assert array.sizes[dim] == len(table.drop_duplicates(keys))
    for at in range(array.sizes[dim]):
        one = array.isel({dim: at})
        rows = table[(table[keys] == [one[key].item() for key in keys]).all(axis=1)]
        expected = rows.set_index(time)[value]
        assert to_series(one).dropna().to_dict() == pytest.approx(expected.to_dict())


@pytest.fixture(params=["frame", "shuffled", "indexed", "csv", "parquet"])
def given(request, tmp_path):
    """The ways in which a long table reaches a reader."""

    def give(table):
        if request.param == "csv":
            table.to_csv(tmp_path / "table.csv", index=False)
        elif request.param == "parquet":
            table.to_parquet(tmp_path / "table.parquet")
        elif request.param == "shuffled":
            return table.sample(frac=1, random_state=0).iloc[:, ::-1]
        else:
            return table.set_index(list(table)[:-1]) if request.param == "indexed" else table
        return tmp_path / f"table.{request.param}"

    return give


@pytest.mark.parametrize(
    ("key", "labels"),
    [
        # Each kind of label, under a heading that is known as a key and under one that is not.
        *product(["unique_id", "colour"], [list(SIZES), ["007", "7", "08"]]),
        *product(["Store", "colour"], [[7, 3, 11], ["ab", "AB", "c"]]),
    ],
)
def test_one_key_is_a_dimension_of_its_name(given, key, labels):
    table = sales({key: labels})
    source = given(table)
    prices = read_prices(source)[0]
    assert prices.dims == (key, "level", "position", "day")
    assert_holds(prices, table, [key])
    for array in read_prices(source, "y")[0], read_panel(source)["observed"]:
        assert array.dims == prices.dims
        xr.testing.assert_equal(*(x.sel(level=1).reset_coords(drop=True) for x in (array, prices)))
    assert sorted(read_series(source)) == sorted(map(str, labels))


@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10"], ["1", "1.0"], ["2020-01", "2020-02"], ["10:30", "11:30"], ["nan", "-", "a"]],
)
@pytest.mark.parametrize("key", ["unique_id", "article_code"])
def test_codes_that_look_like_numbers_or_times_stay_text(given, key, labels):
    table = sales({key: labels})
    assert_holds(read_prices(given(table))[0], table, [key])


def test_a_code_does_not_settle_the_decimal_mark(tmp_path):
    rows = [f"{code};2024-0{month}-01;1,250" for code in ("1.1", "1.2") for month in (1, 2, 3)]
    (tmp_path / "table.csv").write_text("\n".join(["unique_id;ds;y", *rows]))
    with pytest.raises(XthiefError, match=r"could be 1250 or 1\.25"):
        read_series(tmp_path / "table.csv")
    assert (read_series(tmp_path / "table.csv", decimal=",") == 1.25).all(axis=None)


def test_several_keys_are_coordinates_along_series(given):
    prices, _ = read_prices(given(shops()))
    assert (prices.dims[0], prices["aggregation"]) == ("series", "sum")
    assert_holds(prices, shops(), ["shop", "article"], "month", "sales")


def test_the_keys_along_series_can_be_unstacked():
    keys = ["shop", "article"]
    square = read_prices(shops())[0].drop_vars("series").set_index(series=keys).unstack("series")
    assert square.sel(level=1).count(["position", "day"]).transpose(*keys).values.tolist() == [
        [96, 96],
        [96, 96],
        [0, 96],
    ]


def test_a_column_that_groups_the_series_is_a_coordinate(given):
    table = sales({"state": ["N", "N", "S"], "town": ["a", "b", "c"]})
    prices, _ = read_prices(given(table))
    assert prices["state"].to_series().to_dict() == {"a": "N", "b": "N", "c": "S"}


def test_an_update_of_some_series_keeps_whole_keys_whole():
    table = shops()
    is_late = table["month"] >= "2023"
    panel = xthief.update(None, table[~is_late & (table["shop"] < 3)])
    panel = xthief.update(panel, table[is_late & (table["shop"] > 1)])
    assert list(map(repr, panel["shop"].values.tolist())) == ["1", "1", "2", "2", "3"]


@pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
def test_the_advice_for_two_years_of_months_works():
    table = sales({"unique_id": ["a", "b"]}, MONTHS[:24])
    with pytest.raises(XthiefError, match="backtest with a lower min_periods="):
        xthief.forecast(table, experts="naive")
    result = xthief.forecast(xthief.backtest(table, "naive", min_periods=1))
    last_year = table["y"].to_numpy().reshape(2, 24)[:, 12:]
    np.testing.assert_allclose(result["combined"].sel(level=1).squeeze("day"), last_year)


@pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
def test_the_advice_for_a_column_that_is_no_forecast_works():
    table = sales({"unique_id": ["a", "b"]})
    table["budget"] = table["y"] + 1
    with pytest.raises(XthiefError, match="name it as column="):
        xthief.forecast(table)
    assert xthief.forecast(table, column="y")["combined"].sel(level=1).count() == 24


def test_text_stays_text_and_long_numbers_whole():
    for labels in (["1", "2"], [2**60 + 1, 2**60 + 2]):
        assert read_prices(sales({"unique_id": labels}))[0]["unique_id"].values.tolist() == labels


@pytest.mark.parametrize("count", [5, 24, 50])
@pytest.mark.parametrize("freq", ["W-FRI", "D"])
def test_numbered_stores_are_no_periods(given, count, freq):
    times = pd.date_range("2019-01-04", periods=60, freq=freq)
    table = sales({"Store": range(1, count + 1)}, times, "Date", "Takings")
    prices, _ = read_prices(given(table), "Takings", aggregation="sum")
    assert prices.sizes["Store"] == count
    assert_holds(
        prices.isel(Store=[0]),
        table[table["Store"] == prices["Store"][0].item()],
        ["Store"],
        "Date",
        "Takings",
    )


def test_counts_and_flags_are_no_keys():
    rng = np.random.default_rng(0)
    table = sales({"till": range(10)})
    table["y"] = rng.poisson(1, len(table))
    table = table.assign(
        promo=rng.integers(0, 2, len(table)), sky=rng.choice(["sun", "rain"], len(table))
    )
    prices, _ = read_prices(table[["promo", "sky", "y", "ds", "till"]])
    assert_holds(prices, table, ["till"])


def test_products_that_are_goods_and_models_that_are_cars():
    for key, dim in {"product": "product_id", "model": "model"}.items():
        table = sales({key: list(SIZES)}, pd.date_range("2024-01-01", periods=28), value="sales")
        data, _ = inputs(table, forecasts=True)
        assert_holds(data["observed"], table.rename(columns={key: dim}), [dim], value="sales")


def test_dates_across_and_series_down(saved):
    table = sales({"item": list(SIZES)}, value="value")
    across = table.pivot(index="item", columns="ds", values="value")
    across.columns = across.columns.strftime("%b %Y")
    assert_holds(read_prices(saved(across.to_csv()))[0], table, ["item"], value="value")


def test_some_series_are_picked_by_their_labels():
    table = sales({"unique_id": list(SIZES)})
    assert read_prices(table, ["nuts", "bolts"])[0]["unique_id"].values.tolist() == [
        "nuts",
        "bolts",
    ]
    assert read_prices(table, "nuts")[0].dims == ("level", "position", "day")


def test_rows_that_nothing_tells_apart_get_advice_that_works():
    table = sales({"version": range(1, 6)})
    with pytest.raises(XthiefError, match='end its name in "_id"'):
        read_prices(table)
    assert read_prices(table.rename(columns={"version": "version_id"}))[0].sizes["version_id"] == 5
    assert read_prices(table, duplicates="last")[0].sel(level=1).min() > 450


def test_a_price_beside_sales_is_not_forecast_in_silence():
    table = shops().assign(price=2.5)
    with pytest.raises(XthiefError, match=r'"price", "sales".*column='):
        read_prices(table)
    assert read_prices(table, "sales")[0].sel(level=1).min() > 90


def test_other_columns_are_experts_only_if_they_follow_the_observations():
    table = sales({"unique_id": list(SIZES)}).assign(price=2.5, weekday=3)
    assert list(inputs(table, forecasts=True)[0]) == ["observed"]
    table = table.drop(columns="price").assign(ETS=table["y"] + 1)
    assert inputs(table, forecasts=True)[0]["expert"].values.tolist() == ["ETS"]


def test_regressors_go_to_their_series(tmp_path):
    table = shops()
    table["price"] = np.random.default_rng(1).normal(size=len(table))
    by_shop = sales({"shop": [3, 1, 2]}, time="month", value="staff").eval("staff = staff / 9")
    by_shop.to_csv(tmp_path / "staff.csv", index=False)
    for staff in (by_shop, by_shop.set_index(["month", "shop"])["staff"], tmp_path / "staff.csv"):
        rain = pd.Series(np.arange(96.0), MONTHS, name="rain")
        data, regressors = inputs(table, ["price", staff, rain], column="sales")
        assert regressors.indexes["series"].equals(data.indexes["series"])
        regressors = regressors.assign_coords(shop=data["shop"], article=data["article"])
        keys = ["shop", "article"]
        assert_holds(regressors.sel(regressor="price"), table, keys, "month", "price")
        spread = table[[*keys, "month"]].merge(by_shop)
        assert_holds(regressors.sel(regressor="staff"), spread, keys, "month", "staff")
        assert (regressors.sel(regressor="rain", day="2016").squeeze() == np.arange(12)).all()


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_a_saved_panel_of_many_series_reads_back(tmp_path, suffix):
    table = shops().rename(columns={"sales": "y"}).assign(ETS=lambda x: x["y"] + 1)
    panel = read_panel(table, aggregation="sum")
    panel.thief.save(tmp_path / f"a.{suffix}")
    xr.testing.assert_allclose(read_panel(tmp_path / f"a.{suffix}"), panel)


def test_one_new_month_follows_the_panel():
    table = shops()
    panel = read_prices(table[table["month"] < "2023-12"])[0]
    new = table[(table["month"] == "2023-12") & (table["article"] == "b")].iloc[:, ::-1]
    new = pd.concat([new, new[:1].assign(shop=9)]).assign(month=pd.Timestamp("2023-12-31"))
    observed = inputs(new, like=panel)[0]["observed"]
    assert observed["series"].values.tolist() == ["1/b", "2/b", "3/b", "9/b"]
    assert observed.sel(level=1, position=12).squeeze().values.tolist() == new["sales"].tolist()
    forecast = read_forecast(new, "desk", findings=[], like=panel)["forecast"]
    assert forecast.indexes["series"].equals(observed.indexes["series"])
    np.testing.assert_array_equal(forecast.sel(expert="desk", level=1), observed.sel(level=1))


def test_an_array_along_time_reads_as_its_file_and_its_table(tmp_path):
    table = sales({"zone": ["east", "west"]}, time="time")
    array = table.set_index(["zone", "time"])["y"].to_xarray()
    array.to_netcdf(tmp_path / "a.nc")
    for source in (array, array.T, array.to_dataset(), array.to_series(), tmp_path / "a.nc"):
        assert_holds(inputs(source)[0]["observed"], table, ["zone"], "time")
    square = array.expand_dims(colour=["red", "blue"])
    assert inputs(square)[0]["observed"].dims[:2] == ("colour", "zone")


@pytest.mark.parametrize(
    "name",
    ["level", "zone", "date", "time", "index", 0, ("a", "b"), "hour", "q10", "position", "horizon",
     "", "2024-01-01", "model", "cutoff", "aggregation", "product", "store"],
)  # fmt: skip
def test_the_name_of_a_series_does_not_change_its_role(name):
    series = pd.Series(np.arange(96) % 24 + 1, MONTHS.rename("time"), name=name)
    assert to_series(inputs(series)[0]["observed"]).to_dict() == series.to_dict()


def test_a_frame_with_a_column_for_each_series_may_bring_a_new_one():
    panel = read_prices(sales({"shop": [1, 2]}))[0]
    frame = pd.DataFrame({2: 20.0, 7: 70.0}, MONTHS)
    forecast = read_forecast(frame, "desk", findings=[], like=panel)["forecast"]
    for array in (inputs(frame, like=panel)[0]["observed"], forecast.squeeze("expert")):
        assert array.max(["level", "position", "day"]).to_series().to_dict() == {2: 20, 7: 70}


def test_update_takes_the_options_that_its_refusals_advise():
    table = shops().assign(price=2.5)
    with pytest.raises(XthiefError, match="column="):
        xthief.update(None, table)
    panel = xthief.update(None, table, column="sales")
    assert_holds(panel["observed"], table, ["shop", "article"], "month", "sales")


def test_tourism():
    path = shared("data/tourism.csv")
    trips, _ = read_prices(path, aggregation="sum")
    assert dict(trips.sizes) == {"series": 304, "level": 3, "position": 4, "day": 20}
    table = pd.read_csv(path, parse_dates=["date_time"])
    expected = table.groupby(["State", table["date_time"].dt.year])["Trips"].sum().unstack()
    by_state = trips.sel(level=4, position=1).groupby("State").sum()
    np.testing.assert_allclose(by_state.transpose("State", "day"), expected)


@pytest.mark.filterwarnings("ignore:.*past errors")
class TestForecasts:
    OPTIONS = {"aggregation": "sum", "experts": "smoothing"}  # noqa: RUF012

    @pytest.mark.parametrize("column", [None, "y"])
    def test_a_long_frame(self, column):
        result = xthief.forecast(sales({"unique_id": list(SIZES)}), column=column, **self.OPTIONS)
        totals = result["combined"].sel(level=12, position=1, unique_id=list(SIZES))
        np.testing.assert_allclose(totals.squeeze(), [1200, 2400, 3600], rtol=0.05)

    def test_an_array_along_time(self):
        array = sales({"zone": ["east", "west"]}, time="time").set_index(["zone", "time"])["y"]
        result = xthief.forecast(array.to_xarray(), cycle="year", **self.OPTIONS)["combined"]
        np.testing.assert_allclose(
            result.sel(level=12, position=1).squeeze(), [1200, 2400], rtol=0.05
        )

    def test_a_backtest_with_several_keys_equals_those_of_each_series(self):
        table = shops().assign(price=lambda x: np.random.default_rng(1).normal(size=len(x)))
        panel = xthief.backtest(table.drop(columns="price"), "ARX", table.drop(columns="sales"))
        rows = table.query("shop == 2 and article == 'b'").set_index("month")
        alone = xthief.backtest(rows["sales"], "ARX", rows["price"], aggregation="sum")
        own = panel["forecast"].sel(series="2/b")
        assert (own["shop"], own["article"]) == (2, "b")
        np.testing.assert_allclose(own, alone["forecast"], rtol=1e-8)

    @pytest.mark.parametrize("extra", [[], ["--column", "y"]])
    def test_the_command_publishes_every_series(self, tmp_path, extra):
        sales({"unique_id": ["apples", "pears"]}).to_csv(tmp_path / "a.csv", index=False)
        arguments = ["forecast", str(tmp_path / "a.csv"), "-o", str(tmp_path / "out"), *extra]
        result = CliRunner().invoke(
            main, [*arguments, "--aggregation", "sum", "--experts", "smoothing"]
        )
        assert result.exit_code == 0, result.output
        published = pd.read_csv(tmp_path / "out" / "2024-01-01.csv").query("level == 12")
        assert published["unique_id"].tolist() == ["apples", "pears"]
        np.testing.assert_allclose(published["combined"], [1200, 2400], rtol=0.05)
