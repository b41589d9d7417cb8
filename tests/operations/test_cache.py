"""The cache may change the time that a morning takes, and nothing else."""

import shutil

import numpy as np
import pytest
import xarray as xr

import xthief
from tests.experts.markets import market
from xthief.experts import Naive
from xthief.operations import cache, preparation

EXPERTS = ["ARX", "naive"]


@pytest.fixture(scope="module")
def data():
    """Simulated prices and load in six-hour periods."""
    return [x.resample("6h").mean() for x in market(90, "2024-01-01")]


@pytest.fixture(scope="module")
def first_morning(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    xthief.publish(data[0][:"2024-03-20"], folder, experts=EXPERTS, exogenous=data[1])
    return folder


@pytest.fixture
def folder(first_morning, tmp_path):
    """A folder with the forecast that was made from the prices up to 2024-03-20."""
    return shutil.copytree(first_morning, tmp_path / "out")


@pytest.fixture
def fitted(monkeypatch):
    """The number of days that the experts forecast in each run."""
    counts, forecast = [], Naive.forecast

    def counted(expert, history, rows):
        counts.append(len(rows))
        return forecast(expert, history, rows)

    monkeypatch.setattr(Naive, "forecast", counted)
    return counts


def morning(folder, prices, load, **options):
    """Publish, and compare with a run that has no cache."""
    options = {"experts": EXPERTS, "exogenous": load} | options
    found = xthief.publish(prices, folder, **options).forecast
    xr.testing.assert_allclose(found, xthief.forecast(prices, **options)[list(found)], rtol=1e-9)


def test_the_next_morning_fits_only_the_new_day(data, folder, fitted):
    prices, load = data
    morning(folder, prices[:"2024-03-21"], load)
    morning(folder, prices[:"2024-03-24"], load)
    assert fitted[::2] == [1, 3]


@pytest.mark.parametrize("change", ["price", "regressor", "start", "experts", "code", "damage"])
def test_what_is_outdated_is_made_again(data, folder, fitted, monkeypatch, change):
    prices, load = (x.copy() for x in data)
    options = {"experts": ["naive"]} if change == "experts" else {}
    prices["2024-03-01":"2024-03-01"] += 20 * (change == "price")
    load["2024-03-02":"2024-03-02"] *= 1 + 0.1 * (change == "regressor")
    if change == "code":
        monkeypatch.setattr(cache, "_code", lambda: "another version")
    if change == "damage":
        stored = bytearray((folder / cache.FILES[0]).read_bytes())
        stored[stored.index(prices["2024-03-01":].iloc[0].tobytes())] ^= 1
        (folder / cache.FILES[0]).write_bytes(stored)
    morning(folder, prices[4 * (change == "start") :][:"2024-03-21"], load, **options)
    assert fitted[0] == (21 if change in ("price", "regressor") else fitted[1])


def test_a_flipped_bit_anywhere_in_the_file_empties_the_cache(tmp_path):
    path = tmp_path / cache.FILES[0]
    cache._write(path, {"prices": np.arange(3.0)}, identity := bytes(32))
    sound = path.read_bytes()
    assert cache._read(path, identity)["prices"].tolist() == [0, 1, 2]
    for place in range(len(sound)):
        flipped = sound[:place] + bytes([sound[place] ^ 2]) + sound[place + 1 :]
        for damaged in flipped, sound[:place]:
            path.write_bytes(damaged)
            assert cache._read(path, identity) == {}


def test_runs_with_other_inputs_each_keep_their_own_results(data, folder, fitted):
    prices, load = data
    for day, exogenous in ("2024-03-20", None), ("2024-03-21", None), ("2024-03-21", load):
        xthief.publish(prices[:day], folder, experts=EXPERTS, exogenous=exogenous)
    assert fitted[1:] == [1, 1]
    for window in range(100, 103):  # That makes one set of inputs more than there are files.
        xthief.publish(prices[:day], folder, experts="naive", window=window)
    assert sorted(path.name for path in folder.glob(".cache*")) == sorted(cache.FILES)


def test_horizons_that_did_not_exist_yesterday_are_not_taken_from_it(data, tmp_path):
    prices, load = data
    options = {"horizon": 3, "lead": {load.name: None}}
    xthief.publish(prices[:"2024-03-20"], tmp_path, experts=EXPERTS, exogenous=load, **options)
    morning(tmp_path, prices[:"2024-03-21"], load, **options)


def test_a_function_of_the_user_is_called_anew(data, tmp_path):
    for day, lag in (("2024-03-20", 7), ("2024-03-21", 1)):

        def own(past, future, lag=lag):
            return past["observed"].values[-lag * past.attrs["periods"] :][: future.sizes["time"]]

        morning(tmp_path, data[0][:day], None, experts={"own": own, "ARX": "ARX"})


def test_old_days_are_left_out_from_a_fixed_date_on(tmp_path, fitted, monkeypatch):
    monkeypatch.setattr(preparation, "HISTORY", 30)
    prices = market(130, "2024-04-01")[0].resample("6h").mean()
    found = xthief.forecast(prices[:"2024-08-04"], experts=EXPERTS)
    assert fitted == [36]
    panel = xthief.backtest(prices[:"2024-08-04"], EXPERTS, days=slice("2024-07-01", None))
    np.testing.assert_allclose(found.combined, xthief.adaptive(panel)[..., -1:])
