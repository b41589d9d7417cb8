"""`xthief backtest` and `xthief update`."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xthief
from tests.experts.markets import market
from tests.support import ROOT
from tests.textbook import assert_close
from xthief.cli import main
from xthief.io.files import locked


def cli(line, status=0):
    outcome = CliRunner().invoke(main, line, catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return " ".join(outcome.output.split())


def start(line, before=""):
    program = f"{before}\nfrom xthief.cli import main; main()"
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen([sys.executable, "-c", program, *line.split()], env=environment)


@pytest.fixture
def frame(tmp_path, monkeypatch):
    """Simulated prices up to 2024-04-01, and their load a day further, in `prices.csv`."""
    monkeypatch.chdir(tmp_path)
    prices, load = market(51, "2024-02-12", "Europe/Berlin")
    frame = pd.concat([prices[:"2024-04-01"], load], axis=1, sort=True).rename_axis("time")
    frame.to_csv("prices.csv")
    return frame


BACKTEST = "backtest prices.csv --tz Europe/Berlin --column price --exogenous load"


def test_a_repeated_column_is_several_zones_also_from_netcdf(frame):
    frame.assign(other=frame["price"] * 2 + frame["price"].shift(5)).to_csv("prices.csv")
    said = cli(f"{BACKTEST} --column other --experts GP,ARX -o zones.nc")
    assert 'Observed: "price", "other". Exogenous: "load".' in said
    panel = xthief.read_panel("zones.nc")
    alone = xthief.backtest(frame["price"], ["GP", "ARX"], frame["load"])
    assert panel["zone"].values.tolist() == ["price", "other"]
    assert_close(panel["forecast"].sel(zone="price"), alone["forecast"], 1e-9)

    cli("convert prices.csv --tz Europe/Berlin --column price -o prices.nc")
    frame["load"].to_csv("load.csv")
    cli("backtest prices.nc --exogenous load.csv --experts GP,ARX -o one.nc")
    assert_close(xthief.read_panel("one.nc")["forecast"], alone["forecast"], 1e-9)
    for columns in ("", "--column other --column price"):
        cli(f"backtest zones.nc {columns} --min-periods 2 --refit 1 -o again.nc")
        assert set(xthief.read_panel("again.nc")["zone"].values) == {"price", "other"}


def test_a_regressor_that_ends_before_tomorrow_is_named(frame):
    frame[:"2024-04-01"].to_csv("prices.csv")
    said = cli(f"{BACKTEST} -o panel.nc")
    assert '"load" has no values for 2024-04-02 (it ends on 2024-04-01)' in said
    assert xthief.read_panel("panel.nc")["forecast"].sel(day="2024-04-02").count() == 60
    assert "forecast without it" in cli(f"{BACKTEST} --experts GP -o whole.nc")
    assert xthief.read_panel("whole.nc")["forecast"].sel(day="2024-04-02").count() == 60
    assert "Warning" not in cli(f"{BACKTEST} --end 2024-03-30 -o early.nc")


def test_a_daily_file_is_a_regressor(frame):
    gas = pd.Series(np.random.default_rng(1).normal(size=51))
    gas = gas.set_axis(pd.date_range("2024-02-12", periods=51, name="date")).rename("gas")
    gas.to_csv("gas.csv")
    cli(f"{BACKTEST} --exogenous gas.csv --resolution 1h -o panel.nc")
    expected = xthief.backtest(frame["price"], exogenous=[gas, frame["load"]])
    assert_close(xthief.read_panel("panel.nc")["forecast"], expected["forecast"], 1e-9)


def test_refusals_name_the_options_of_the_command(frame):
    said = cli(f"{BACKTEST} --start 2025-01-01 -o panel.nc", 1)
    assert "from 2025-01-01 to the end leaves no day" in said
    assert "to 2024-04-02" in said
    assert "either -o" in cli(BACKTEST, 2)
    assert "End it in .nc" in cli(f"{BACKTEST} --into panel.csv", 1)
    (frame["price"] / 10).rename("cents").to_csv("cents.csv")
    assert '"cents" is the series to forecast' in cli(
        f"{BACKTEST} --exogenous cents.csv -o p.nc", 1
    )
    frame.resample("D").mean().to_csv("daily.csv")
    assert "--cycle week" in cli("backtest daily.csv --column price --cycle day -o panel.nc", 1)
    assert "NAME=FILE" in cli("update panel.nc --forecast a.csv", 2)
    assert not list(Path().glob("*.nc"))


@pytest.mark.parametrize("options", ["--experts GP,ARX", "--experts GP --horizon 2"])
def test_into_day_by_day_gives_the_panel_of_one_run(frame, options):
    command = f"{BACKTEST} {options}"
    cli(f"{command} --start 2024-03-27 -o whole.nc")
    for day, first in (("03-29", "--start 2024-03-27"), ("03-30", ""), ("04-01", "")):
        known = frame.index.strftime("%m-%d") <= day
        frame.assign(price=frame["price"].where(known)).to_csv("prices.csv")
        said = cli(f"{command} {first} --into panel.nc")
    assert "Prices: added 2024-03-31 and 2024-04-01" in said
    assert "Every expert has a forecast for 2024-04-02" in said
    whole, panel = xthief.read_panel("whole.nc"), xthief.read_panel("panel.nc")
    xr.testing.assert_allclose(panel, whole, rtol=1e-9)
    stored = Path("panel.nc").read_bytes()
    assert "Nothing is new" in cli(f"{command} --into panel.nc")
    assert Path("panel.nc").read_bytes() == stored


def test_into_computes_only_what_is_lacking(frame, monkeypatch):
    cli(f"{BACKTEST} --experts naive --end 2024-03-30 -o panel.nc")
    rows, forecast = [], xthief.experts.Naive.forecast
    monkeypatch.setattr(
        xthief.experts.Naive, "forecast", lambda *given: rows.extend(given[2]) or forecast(*given)
    )
    cli(f"{BACKTEST} --experts naive --into panel.nc")
    assert rows == [48, 49, 50]


def test_into_takes_history_from_the_panel_and_keeps_older_origins(frame):
    frame[["price"]].to_csv("all.csv")
    cli("update panel.nc --observed all.csv --tz Europe/Berlin")
    frame.loc["2024-03-31":, ["price"]].to_csv("last.csv")
    cli("backtest last.csv --horizon 2 --start 2024-03-30 --into panel.nc")
    expected = xthief.backtest(frame["price"], horizon=2, days=slice("2024-03-30", None))[
        "forecast"
    ]
    assert_close(xthief.read_panel("panel.nc")["forecast"].sel(day=expected["day"]), expected, 1e-9)

    # Today's regressors must not reach the forecast that was made yesterday for the same day.
    cli(f"{BACKTEST} --horizon 2 --into panel.nc")
    change = abs(xthief.read_panel("panel.nc")["forecast"] - expected).sel(day="2024-04-02")
    assert (change.max(["expert", "level", "position"]) > 1e-6).values.tolist() == [True, False]


def test_replacing_a_panel_that_holds_more_keeps_a_copy(frame):
    cli(f"{BACKTEST} --experts ARX,naive -o panel.nc")
    assert "Warning" not in cli(f"{BACKTEST} --experts ARX,naive -o panel.nc")
    stored = Path("panel.nc").read_bytes()
    said = cli(f"{BACKTEST} --start 2024-04-01 -o panel.nc")
    assert all(word in said for word in ("days (2024-0", 'experts ("naive")', "--into"))
    assert "panel.nc.bak1" in cli(f"{BACKTEST} --start 2024-04-02 -o panel.nc")
    assert Path("panel.nc.bak").read_bytes() == stored


def test_update_takes_files_as_they_arrive(frame):
    load = frame["load"]
    load[:"2024-04-01"].rename("forecast").to_csv("a.csv")
    desk = (load + 1).rename("price").tz_localize(None)
    desk[:"2024-04-02 11:00"].to_frame().to_excel("desk.xlsx")
    line = "update panel.nc --observed prices.csv --forecast a=a.csv --forecast desk=desk.xlsx"
    said = cli(f"{line} --tz Europe/Berlin")
    assert "Prices: added 50 days from 2024-02-12 to 2024-04-01" in said
    assert 'Missing for 2024-04-02: "a", "desk" (incomplete).' in said
    assert "Nothing is new" in cli(line)

    (load["2024-04-01":] * 2).tz_convert("UTC").rename("value").to_csv("a.csv")
    said = cli("update panel.nc --forecast a=a.csv")
    assert all(
        part in said for part in ('"a": added 2024-04-02.', '"a" on 2024-04-01', "--replace")
    )
    assert '"a": revised 2024-04-01' in cli("update panel.nc --forecast a=a.csv --replace")
    panel = xthief.read_panel("panel.nc")
    expected = load.where(load.index < "2024-04-01", 2 * load)
    assert_close(panel["forecast"].sel(expert="a").thief.to_series(), expected)
    assert_close(panel["observed"].thief.to_series(), frame["price"])


def test_update_takes_quotes_of_products(frame):
    Path("quotes.csv").write_text("day,product,value\n2024-04-02,peak,60\n2024-04-02,17-21,75\n")
    cli("update panel.nc --tz Europe/Berlin --observed prices.csv --forecast broker=quotes.csv")
    quotes = xthief.read_panel("panel.nc")["product_forecast"].sel(expert="broker")
    assert quotes.sel(day="2024-04-02", product=["peak", "17-21"]).values.tolist() == [60, 75]


def test_failed_killed_and_simultaneous_runs_lose_nothing(frame):
    frame["load"].to_csv("a.csv")
    cli("update panel.nc --observed prices.csv --tz Europe/Berlin")
    stored = Path("panel.nc").read_bytes()
    cli("update panel.nc --forecast a=a.csv --forecast b=absent.csv", 1)
    dies_in_saving = "import os; os.fsync = lambda _: os.kill(os.getpid(), 9)"
    assert start("update panel.nc --forecast a=a.csv", dies_in_saving).wait() == -signal.SIGKILL
    assert Path("panel.nc").read_bytes() == stored

    # Both runs read the old panel, and say so, before either may write.
    announces = (
        "import locket, os, pathlib; real = locket.lock_file; locket.lock_file = lambda *a, **k: "
        "pathlib.Path(f'{os.getpid()}.waits').touch() or real(*a, **k)"
    )
    with locked("panel.nc"):
        runs = [start(f"update panel.nc --forecast {name}=a.csv", announces) for name in "bc"]
        while len(list(Path().glob("*.waits"))) < 2 and all(run.poll() is None for run in runs):
            time.sleep(0.05)
        assert Path("panel.nc").read_bytes() == stored
    assert [run.wait() for run in runs] == [0, 0]
    assert set(xthief.read_panel("panel.nc")["expert"].values) == {"b", "c"}
