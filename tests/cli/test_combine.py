"""`xthief combine` and `xthief backtest`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from tests.experts.markets import market
from tests.support import local_cluster, toy_panel
from tests.textbook import assert_close
from xthief.cli import main
from xthief.panel import FORMAT_VERSION


def cli(line):
    return CliRunner().invoke(main, line, catch_exceptions=False)


def combined(options="", source="panel.nc"):
    outcome = cli(f"combine {source} -o out.nc {options}")
    assert outcome.exit_code == 0, outcome.output
    return xr.load_dataset("out.nc")


@pytest.fixture
def panel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy_panel().to_netcdf("panel.nc")
    return toy_panel()


def test_the_output_records_how_it_was_made(panel):
    result = combined("--structure full --shrink qis --window 40 --start 2024-02-01")
    expected = panel.thief.combine(structure="full", shrink="qis", window=40)
    assert_close(result["combined"], expected.sel(day=slice("2024-02-01", None)))
    for attrs in (result.attrs, result["combined"].attrs):
        found = [attrs[key] for key in ("method", "window", "xthief_format_version", "units")]
        assert found == ["qis", 40, FORMAT_VERSION, "EUR/MWh"]


def test_methods_limits_and_quantiles(panel):
    assert_close(
        combined("--method 'sa+shr without B'")["combined"],
        panel.drop_sel(expert="B").thief.sequential(),
    )
    pd.DataFrame({"day": ["2024-02-20"], "level": 6, "position": 1, "value": 44}).to_csv(
        "fix.csv", index=False
    )
    result = combined("--method adaptive --lower 40 --upper 60 --quantiles 0.1,0.9")
    expected = panel.thief.adaptive(bounds=(40, 60))
    assert_close(result["combined"], expected)
    assert_close(
        result["quantiles"],
        expected.thief.quantiles(panel["observed"], [0.1, 0.9], bounds=(40, 60)),
    )
    assert combined("--fixed fix.csv")["combined"].sel(day="2024-02-20", level=6, position=1) == 44


@pytest.mark.parametrize(
    ("table", "level", "position"),
    [
        ("day,level,position,value\n2024-03-31,12,2,44\n2024-03-31,1,4,9", 12, 2),
        ("day,level,position,value\n2024-03-31,1,2,44", 1, 2),
        ("day;level;value\n31.03.2024;24;44,0", 24, 1),
        ("time,level,value\n2024-03-31T10:00Z,4,44", 4, 4),
        ("time,value\n2024-03-30T23:00Z,44\n2024-03-31T00:00Z,9", 1, 1),
    ],
)
def test_a_few_fixed_rows_take_the_cycle_and_clock_of_the_panel(panel, table, level, position):
    hours = pd.date_range("2024-03-01", "2024-04-01 23:00", freq="h", tz="Europe/Berlin")
    values = np.random.default_rng(0).normal(50, 5, (len(hours), 3))
    pd.DataFrame(values, hours.rename("time"), ["observed", "A", "B"]).to_csv("hours.csv")
    Path("fix.csv").write_text(table)
    result = combined("--fixed fix.csv", "hours.csv")["combined"]
    assert result.sel(day="2024-03-31", level=level, position=position) == 44


def test_several_fixed_files_are_not_cut_to_the_first(panel):
    for day in (50, 51):
        panel["observed"].isel(day=[day]).to_netcdf(f"fix{day}.nc")
    outcome = cli("combine panel.nc -o out.nc --fixed fix*.nc")
    assert outcome.exit_code != 0
    assert "netCDF" in outcome.stderr


def test_fixed_times_of_another_resolution_are_refused(panel):
    Path("fix.csv").write_text("time,value\n2024-02-20 00:00,44\n2024-02-20 12:00,9")
    assert "make 2 periods a cycle" in cli("combine panel.nc -o out.nc --fixed fix.csv").output


def test_a_table_has_a_column_for_each_quantile(panel):
    cli("combine panel.nc -o out.csv --quantiles 0.1,0.9 --start 2024-02-29")
    table = pd.read_csv("out.csv")
    expected = panel.thief.combine().thief.quantiles(panel["observed"], [0.1, 0.9])
    assert list(table)[-3:] == ["combined", "q0.1", "q0.9"]
    assert_close(
        table.query("level == 1")[["q0.1", "q0.9"]].values,
        expected.sel(day="2024-02-29", level=1).transpose("position", "quantile"),
    )


@pytest.mark.filterwarnings("ignore::xthief.XthiefWarning")
def test_the_intervals_are_those_of_forecast_also_when_a_regressor_is_late():
    prices, load = market(120)
    panel = xthief.backtest(prices.iloc[:-4], ["ARX", "naive"], load.iloc[:-4].to_frame())
    panel["exogenous"] = panel["exogenous"].where(panel.day < panel.day[-1])
    panel.thief.save("late.nc")
    last = str(panel.indexes["day"][-1].date())
    result = combined(f"--method adaptive --quantiles 0.1,0.9 --start {last}", "late.nc")
    expected = xthief.forecast(panel, quantiles=[0.1, 0.9], day=last)["quantiles"]
    assert_close(result["quantiles"].squeeze("day"), expected.squeeze())
    blind = xthief.adaptive(panel).thief.quantiles(panel["observed"], [0.1, 0.9], days=last)
    assert abs(blind - result["quantiles"]).max() > 0.5


def test_a_window_may_be_a_time(panel):
    assert_close(combined("--window 3W")["combined"], panel.thief.combine(window=21))


def test_zones(panel):
    zones = xr.concat([panel, toy_panel(seed=1)], "zone").assign_coords(zone=["N", "S"])
    zones.to_netcdf("zones.nc")
    result = combined("--zones all=0.5*N+S --structure by_zone", "zones.nc")["combined"]
    assert_close(
        result.sel(zone="all"),
        zones.thief.combine()
        .weighted(xr.DataArray([0.5, 1], dims="zone"))
        .sum("zone", skipna=False),
    )
    bands = combined("--zones all=N+S --upper 60 --quantiles 0.5", "zones.nc")["quantiles"]
    assert bands.sel(zone=["N", "S"], level=1).max() == 60
    assert bands.sel(zone="all", level=1).max() > 100


def test_in_sample_errors_stream(panel, monkeypatch):
    monkeypatch.setattr("xthief.cli.reading._VALUES", 10_000)
    errors = (panel["forecast"] - panel["observed"]).rolling(day=15).construct("lag").shift(day=1)
    panel.assign(errors=errors.assign_coords(lag=np.arange(15, 0, -1))).to_netcdf("lag.nc")
    result = combined("--start 2024-01-20", "lag.nc")["combined"]
    assert_close(result, panel.thief.combine(window=15).sel(day=result.day))


def test_packed_integers_and_short_names_are_not_inherited(panel):
    encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    panel.to_netcdf("small.nc", encoding={"forecast": encoding, "expert": {"dtype": "S1"}})
    result = combined("--lower 1000", "small.nc")["combined"]
    assert result.encoding["dtype"] == np.float64
    assert result.sel(level=1).min() == 1000
    reconciled = xr.load_dataset("small.nc").thief.reconcile()
    longer = reconciled.isel(expert=[0]).assign_coords(expert=["a long name"]) * 1000
    joined = xr.concat([reconciled, longer], "expert")
    joined.to_netcdf("joined.nc")
    xr.testing.assert_equal(xr.load_dataarray("joined.nc"), joined)


def test_on_workers_and_on_a_scheduler(panel):
    assert_close(combined("--workers 2")["combined"], panel.thief.combine())
    with local_cluster(processes=False) as cluster:
        result = combined(f"--window 20 --scheduler {cluster.scheduler_address}")
    assert_close(result["combined"], panel.thief.combine(window=20))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("panel.nc --structure by_nodes", 'Did you mean "by_node"'),
        ("panel.nc --window 3", "too few errors"),
        ("panel.nc --aggregation sum", "are means"),
        ("panel.nc --method sa --shrink qis", "--method already says"),
        ("panel.nc --zones SE", "SE=SE1+SE2"),
        ("panel.nc --start 2031-01-01", "There is no day"),
        ("panel.nc --start 01/02/2024", "Write days in that form"),
        ("absent.nc", "no file at absent.nc"),
        ("out.nc", "out.nc"),
    ],
)
def test_a_fault_is_one_message_and_loses_nothing(panel, tmp_path, line, message):
    panel.to_netcdf("out.nc")
    before = (tmp_path / "out.nc").read_bytes()
    outcome = cli(f"combine {line} -o out.nc")
    assert outcome.exit_code != 0
    assert message in outcome.stderr
    assert (tmp_path / "out.nc").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.nc", "panel.nc"]


def test_lost_days_in_several_chunks_are_one_warning(panel, monkeypatch):
    monkeypatch.setattr("xthief.cli.reading._DAYS", 10)
    panel["forecast"][..., [25, 45]] = np.nan
    panel.to_netcdf("holes.nc")
    report = cli("combine holes.nc -o out.nc").stderr
    assert report.count("Warning") == 1
    assert "2024-01-26, 2024-02-15" in report


def test_from_prices_to_tomorrow(panel):
    prices = xthief.simulate(80)["observed"].thief.to_series()
    pd.DataFrame({"price": prices, "load": prices.shift(-24).fillna(0)}).to_csv("prices.csv")
    pd.DataFrame({"a": prices, "b": 2 * prices}).to_csv("unnamed.csv")
    assert "--column" in cli("backtest unnamed.csv -o base.nc").stderr
    assert (
        "cannot be both"
        in cli("backtest prices.csv -o base.nc --column load --exogenous load").stderr
    )
    for options in ("--in-sample --window 40", ""):
        assert cli(f"backtest prices.csv --column price -o base.nc {options}").exit_code == 0
        assert cli("combine base.nc -o out.csv --start 2023-03-22").exit_code == 0
    hours = pd.read_csv("out.csv").query("level == 1")
    assert hours["time"].iloc[-1].startswith("2023-03-22T23:00")
    expected = xthief.backtest(prices).thief.combine().sel(level=1).isel(day=-1)
    assert_close(hours["combined"], expected)


@pytest.mark.parametrize("command", ["combine", "backtest", "study", "convert", "replicate"])
def test_help_shows_an_example(command):
    assert f" xthief {command} " in cli(f"{command} --help").output.partition("Example")[2]


@pytest.mark.parametrize("gap", [1, 20])
def test_one_day_combines_only_the_past_that_its_intervals_need(panel, monkeypatch, gap):
    long = toy_panel(2000)
    long.to_netcdf("long.nc")
    whole = long.thief.combine(window=50, gap=gap)
    expected = whole.thief.quantiles(long["observed"], [0.1, 0.9], gap=gap).isel(day=[-1])
    done = []

    def quantiles(history, *args, **kwargs):
        done.append(history.sizes["day"])
        return original(history, *args, **kwargs)

    original = xthief.quantiles
    monkeypatch.setattr(xthief, "quantiles", quantiles)
    last = long.indexes["day"][-1].date()
    result = combined(f"--window 50 --gap {gap} --quantiles 0.1,0.9 --start {last}", "long.nc")
    assert_close(result["quantiles"], expected, 1e-13)
    assert max(done) < 1500
