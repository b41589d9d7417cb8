import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from xthief.cli import main

TABLE = "Time;Spot;ARX;XGB\n" + "".join(
    f"03/04/2025 {hour}:00;{hour},5;{hour + 1},0;{hour + 2},0\n" for hour in range(24)
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text(TABLE)
    return tmp_path


def convert(arguments):
    return CliRunner().invoke(main, ["convert", *arguments.split()], catch_exceptions=False)


def test_table_to_netcdf_and_back():
    result = convert("in.csv -o a.nc --date-order dmy --tz CET --observed spot --levels 24,12")
    assert result.output.splitlines() == [
        "Read 1 day from 2025-04-03 to 2025-04-03, in periods of 1h, in the time zone CET.",
        'Observed: "Spot". Experts: "ARX", "XGB".',
        "Wrote a.nc",
    ]
    panel = xr.load_dataset("a.nc")
    np.testing.assert_array_equal(panel["observed"].sel(level=12)[:2, 0], [6, 18])
    assert convert("a.nc -o a.csv --expert XGB").exit_code == 0
    last = pd.read_csv("a.csv").iloc[-1].tolist()
    assert last == ["2025-04-03T23:00:00+02:00", "2025-04-03", 1, 24, "XGB", 25, 23.5]


def test_one_column_alone():
    assert convert("in.csv -o a.nc --date-order mdy --column ARX --resolution 15min").exit_code == 0
    panel = xr.load_dataset("a.nc")
    assert list(panel) == ["observed"]
    assert panel["observed"].sel(level=96, position=1, day="2025-03-04") == 12.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.csv -o old.nc", "--date-order dmy"),
        ("in.csv -o in.csv", "also an input"),
        ("none.csv -o old.nc", "no file at none.csv"),
        ("old.nc -o a.csv", "not a whole netCDF"),
        ("in.csv -o old.nc --levels a", "24,4,1"),
        ("in.csv -o old.nc --column ARX --observed Spot", "one series"),
    ],
)
def test_a_refusal_leaves_files_whole(folder, arguments, message):
    (folder / "old.nc").write_text("old")
    result = convert(arguments)
    assert result.exit_code != 0
    assert message in result.output
    assert {file.name: file.read_text() for file in folder.iterdir()} == {
        "in.csv": TABLE,
        "old.nc": "old",
    }


def test_days_make_weeks_unless_told_otherwise(folder):
    (folder / "daily.csv").write_text("date,price\n2025-01-01,1\n2025-01-02,2\n")
    assert "Read 1 week" in convert("daily.csv -o a.nc").output
    assert "pass --cycle week or --cycle month" in convert("daily.csv -o a.nc --cycle day").output


def test_days_without_values_are_neither_counted_nor_written(folder):
    (folder / "in.csv").write_text(TABLE + TABLE.replace("03/04", "13/04"))
    assert (
        "Read 2 days from 2025-04-03 to 2025-04-13 (9 more"
        in convert("in.csv -o a.csv --column ARX").output
    )
    table = pd.read_csv("a.csv")
    assert (len(table), table["observed"].count()) == (120, 120)


def test_a_result_with_horizons_is_converted(folder):
    hours = pd.date_range("2025-01-01", periods=24, freq="h")
    shift = xr.DataArray([0, 100], {"horizon": [1, 2]})
    (xthief.from_series(pd.Series(range(24), hours)) + shift).rename("combined").thief.save("a.nc")
    assert "Horizons: 1, 2" in convert("a.nc -o a.csv").output
    baseload = pd.read_csv("a.csv").query("level == 24")
    assert baseload[["horizon", "combined"]].values.tolist() == [[1, 11.5], [2, 111.5]]
