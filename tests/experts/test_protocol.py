"""Functions and objects as experts, and the driver's schedule."""

import numpy as np
import pandas as pd
import pytest

import xthief
from tests.experts.markets import begun, market
from tests.textbook import assert_close, assert_same
from xthief import XthiefError, XthiefWarning, backtest


def last_week(past, future):
    return past["observed"].values[-7 * past.attrs["periods"] :][: future.sizes["time"]]


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_a_function_is_called_for_each_level(aggregation):
    prices = market(45)[0]
    panel = begun(backtest(prices, last_week, horizon=2, aggregation=aggregation)).thief.pack()
    expected = xthief.from_series(prices.shift(freq="7D"), None, aggregation).thief.pack()
    assert panel["expert"].item() == "last_week"
    for horizon in (1, 2):
        found = panel["forecast"].sel(horizon=horizon).squeeze("expert")[:, 1:-1]
        assert_close(found, expected.sel(day=found["day"]))


def test_past_and_future_are_in_the_users_units():
    prices, load = market(40, tz="Europe/Berlin")
    seen = {}

    def spy(past, future):
        seen[past.attrs["periods"]] = past, future
        return future["load"] / 2

    panel = backtest(prices, spy, load, window=35, days="2024-02-09")
    past, future = seen[24]
    assert_close(past["observed"], prices["2024-01-05":"2024-02-08"])
    assert_close(seen[2][0]["load"], load["2024-01-05":"2024-02-08"].resample("12h").mean())
    assert (future.indexes["time"] == load["2024-02-09"].index.tz_localize(None)).all()
    assert list(future) == ["load"]
    assert_close(panel["forecast"].sel(level=1).squeeze(), load["2024-02-09"] / 2)


@pytest.mark.filterwarnings("ignore:.*xthief.check")
def test_a_function_cannot_peek():
    def peek(past, future):
        total = 0
        for variable in (*past.data_vars.values(), *future.data_vars.values()):
            values = variable.values
            while values.base is not None:
                values = values.base
            total += values.sum()
            values[:] = 0
        return np.full(future.sizes["time"], total)

    prices, load = market(45)
    changed = prices.where(prices.index < "2024-02-08", 0)
    before, after = (backtest(x, peek, load)["forecast"] for x in (prices, changed))
    assert_same(*(x.sel(day=slice("2024-02-08")) for x in (before, after)))
    assert abs(before - after).sel(day="2024-02-09").min() > 0


class Mean:
    def fit(self, past):
        self.mean = past["observed"].values.mean()

    def forecast(self, past, future):
        return np.full(future.sizes["time"], self.mean)


def test_an_object_is_fitted_every_refit_days():
    prices = market(60)[0]
    found = begun(backtest(prices, Mean(), refit=7))["forecast"].sel(level=4, position=1).squeeze()
    for day, value in found.to_series().items():
        sunday = day - pd.Timedelta(days=day.toordinal() % 7)
        assert value == pytest.approx(prices[prices.index < sunday].mean())


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: [1.0] * 9, r"shape \(9,\)")],
)
def test_a_failure_costs_its_day_and_gives_one_warning(fault, cause):
    def mondays(past, future):
        return fault() if future.indexes["time"][0].day_of_week == 0 else last_week(past, future)

    with pytest.warns(XthiefWarning, match=f'"mondays" failed.*{cause}') as said:
        found = begun(backtest(market(70)[0], mondays))["forecast"].thief.pack()
    assert len(said) == 1
    assert (found.isnull() == (found["day"].dt.dayofweek == 0)).all()


@pytest.mark.parametrize(
    "labelled",
    [
        lambda x: x[::-1],
        lambda x: x[::-1].to_frame(),
        lambda x: x[::-1].reset_index(),
        lambda x: x[::-1].to_xarray(),
        lambda x: x[::-1].tz_localize("Europe/Berlin"),
        lambda x: x[::-1].to_period("h"),
        lambda x: pd.concat([x, x.shift(freq="D") + 1]),
        lambda x: x.shift(freq="-7D")[::-1],
        lambda x: x.reset_index(drop=True),
    ],
)
def test_a_result_is_matched_by_its_times(labelled):
    def expert(past, future):
        return labelled(pd.Series(last_week(past, future), future.indexes["time"]))

    found = backtest(market(35)[0], [expert, last_week])["forecast"]
    assert_close(found[0], found[1])


def test_a_result_for_other_times_is_refused():
    def late(past, future):
        return pd.Series(1.0, future.indexes["time"] + pd.Timedelta(hours=6))

    with pytest.raises(XthiefError, match=r'"late" gave no value for 2024-02-05'):
        backtest(market(35)[0], late, levels=[1])


def test_an_expert_that_always_fails_raises_its_error():
    with pytest.raises(KeyError, match="wind"):
        backtest(market(45)[0], ["naive", lambda past, future: future["wind"]])
    with pytest.raises(XthiefError, match="NaN or infinite"):
        backtest(market(45)[0], lambda past, future: np.full(future.sizes["time"], np.nan))


def test_a_function_by_name_from_the_current_directory(tmp_path, monkeypatch):
    source = "def seven(past, future):\n    return [7] * future.sizes['time']\n"
    (tmp_path / "desk_models.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*__import__("sys").path])
    panel = begun(backtest(market(35)[0], "desk_models:seven")).thief.pack()
    assert (panel["forecast"].sel(expert="seven") == 7).all()


@pytest.mark.parametrize("refit", [28, 91, 365])
def test_a_long_refit_starts_as_early_as_a_weekly_one(refit):
    prices = market(100)[0]
    weekly, rare = (begun(backtest(prices, refit=x))["forecast"].thief.pack() for x in (7, refit))
    assert rare.notnull().all()
    assert_close(rare[..., :7], weekly[..., :7])


def test_a_long_horizon_leaves_the_day_ahead_alone():
    prices = market(45)[0]
    ahead = backtest(prices, ["GP", "ARX"])["forecast"]
    with pytest.warns(XthiefWarning, match="no forecast for the horizon"):
        far = backtest(prices, ["GP", "ARX"], horizon=12)["forecast"]
    assert_close(far.sel(horizon=1, day=ahead["day"]), ahead)
