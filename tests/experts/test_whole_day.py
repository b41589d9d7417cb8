"""The experts that see whole days: "auto", LEAR, naive and users' models."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import Lasso, Ridge, lars_path

import xthief
from tests.experts.markets import begun, market
from tests.support import ROOT, no_compute, shared
from tests.textbook import assert_close, assert_same
from xthief import XthiefWarning, backtest
from xthief.experts import KRR, MLP, NARX, XGB, WholeDay
from xthief.experts.day_features import supply_curve
from xthief.experts.filling import fill
from xthief.experts.models import gaussian_process, network
from xthief.experts.models.lear import _lasso


def error(panel):
    return abs(panel["forecast"] - panel["observed"]).sel(level=1).mean(["position", "day"])


def test_one_factorisation_equals_a_refit_for_every_day():
    rng = np.random.default_rng(0)
    old, counts, averaging = (
        30,
        np.array([12, 25, 30]),
        np.hstack([np.full((4, 1), 0.25), np.eye(4)]),
    )
    x, local, y = rng.normal(size=(33, 5)), rng.normal(size=(33, 4, 3)), rng.normal(size=(old, 4))
    kernel = x @ x.T + Matern(nu=1.5)(x)
    noisy = gaussian_process._kernel(x, x, old) + 0.16 * np.eye(old, 33)
    found = gaussian_process._predict(noisy, counts, local, y, y @ averaging, averaging)
    for day, n in enumerate(counts):
        covariance = kernel[:n, :n] + 0.16 * np.eye(n)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        u, v = np.einsum("st,tpf->spf", whiten, local[:n]).reshape(-1, 3), (whiten @ y[:n]).ravel()
        weighted = u.T / np.maximum(abs(v), 0.7) / 4
        slopes = np.linalg.solve(weighted @ u + 1.5 * np.eye(3), weighted @ v + 1.5 * 0.2)
        residual = np.linalg.solve(covariance, y[:n] - local[:n] @ slopes)
        expected = local[old + day] @ slopes + kernel[old + day, :n] @ residual
        assert_close(found[day], expected @ averaging)


def test_the_gradient_of_the_network_is_that_of_its_loss():
    random = np.random.RandomState(0)
    net = network.Networks(5, [random, random])
    x, y = random.normal(size=(2, 20, 5)), random.normal(size=(2, 20)) / 4
    start, direction = net.parameters.copy(), random.normal(size=net.parameters.shape)
    slope = np.vecdot(net.gradient(x, y), direction)

    def loss(step):
        net.parameters[:] = start + step * direction
        miss, knee = abs(net.layers(x)[-1][..., 0] - y), network._HUBER
        return np.where(miss < knee, miss**2 / knee / 2, miss - knee / 2).mean(axis=1)

    assert slope == pytest.approx((loss(1e-7) - loss(-1e-7)) / 2e-7, rel=1e-5)


def test_the_lasso_of_lear_is_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 12))
    x -= x.mean(axis=0)
    y = 2 * x[:, 0] - x[:, 1] + rng.normal(size=80)
    y -= y.mean()
    fits = [Lasso(alpha, tol=1e-12).fit(x, y) for alpha in lars_path(x, y, method="lasso")[0][:-1]]

    def corrected_aic(fit):
        k = (abs(fit.coef_) > 1e-9).sum() + 1
        return 80 * np.log(((y - fit.predict(x)) ** 2).sum()) + 2 * k * 80 / (80 - k - 1)

    assert_close(_lasso(x, y[:, None])[:, 0], min(fits, key=corrected_aic).coef_, 1e-7)


def test_naive_repeats_yesterday_or_last_week():
    prices, _ = market(60)
    forecast = backtest(prices, "naive", horizon=2)["forecast"].squeeze("expert")
    one, two = (
        forecast.sel(horizon=h).thief.to_series()["2024-02-15":"2024-02-29"] for h in (1, 2)
    )
    weekly = one.index.day_name().isin(["Saturday", "Sunday", "Monday"])
    assert_close(one, np.where(weekly, prices.shift(28)[one.index], prices.shift(4)[one.index]))
    assert_close(two, prices.shift(28)[two.index])


def test_every_expert_learns_from_two_months():
    prices, load = market(62, tz="Europe/Berlin")
    errors = error(backtest(prices, ["auto", "naive"], load, days=slice("2024-02-20", None)))
    assert (errors.drop_sel(expert="naive") < 0.2 * errors.sel(expert="naive")).all()


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.usefixtures("brief")
@pytest.mark.filterwarnings("ignore:.*xthief.check")
def test_no_expert_looks_ahead(horizon):
    prices, load = market(80)
    prices["2024-02-20":"2024-02-21 06:00"] = np.nan
    experts = ["auto", "LEAR", "naive", "smoothing", "ARX", WholeDay(Ridge())]
    experts += [KRR(), XGB(trees=3), NARX(members=1, iterations=3)]
    # Models are refitted on this day. A later one is asked for too, so tasks hold its future.
    day = pd.Timestamp("2024-03-07")
    options = {
        "horizon": horizon,
        "lead": {"load": None},
        "refit": 2,
        "days": ["2024-03-07", "2024-03-15"],
        "levels": [4, 1],
    }

    def forecast(prices_from, load_from):
        panel = backtest(
            prices.where(prices.index < prices_from, -5 * prices[::-1].values),
            experts,
            load.where(load.index < load_from, 200 - load),
            **options,
        )
        return panel["forecast"].sel(horizon=horizon, level=1, day=[day])

    one = pd.Timedelta(days=1)
    honest, unknown = forecast("2030", "2030"), day - (horizon - 1) * one
    assert honest.notnull().all()
    assert_same(forecast(unknown, day + one), honest)
    moved = abs(forecast(unknown - one, day + one) - honest).max(["position", "day"]) > 1e-6
    assert moved.drop_sel(expert=["naive", "XGB"]).all()


@pytest.mark.usefixtures("brief")
def test_a_horizon_ends_where_its_origin_is_the_last_price():
    prices, _ = market(60)
    week = backtest(prices, ["auto", "ARX"], horizon=3)
    assert week["forecast"].dims == ("expert", "horizon", "level", "position", "day")
    assert "horizon" not in week["observed"].dims
    ahead = week["forecast"].sel(level=4, position=1, day=slice("2024-03-01", None)).notnull()
    assert (ahead == np.tril(np.ones((3, 3), bool))).all()
    plain = backtest(prices, ["auto", "ARX"], days=slice("2024-02-20", None))["forecast"]
    assert_close(week["forecast"].sel(horizon=1, day=plain["day"]), plain)


@pytest.mark.usefixtures("brief")
def test_results_depend_on_neither_the_days_asked_for_nor_chunks_nor_zones(monkeypatch):
    frame = pd.concat([market(400, seed=seed)[0].rename(f"Z{seed}") for seed in range(2)], axis=1)
    observed, load = xthief.from_series(frame).rename(expert="zone"), market(401)[1]
    experts = {"long": "GP-long", "short": xthief.experts.GP(3, 40), "MLP": MLP(window=50)}
    experts["ridge"] = WholeDay(Ridge())
    whole = backtest(observed.sel(zone="Z1", drop=True), experts, load)["forecast"]
    for days in ("2025-02-04", ["2024-03-01", "2024-08-01"]):
        part = backtest(observed.sel(zone="Z1", drop=True), experts, load, days=days)["forecast"]
        assert_close(part, whole.sel(day=part["day"]), 1e-9)
    monkeypatch.setattr("xthief.experts.protocol.Batched.task_days", 45)
    with no_compute():
        lazy = backtest(observed.chunk(day=17), experts, load)["forecast"]
    assert_close(lazy.sel(zone="Z1"), whole, 1e-9)


def test_units_and_rounding_do_not_matter():
    prices, load = market(120)
    options = {"days": "2024-04-20"}
    expected = backtest(prices, "auto", load, **options)["forecast"]
    assert_close(
        backtest(prices / 7e3, "auto", load * 1e6 + 5, **options)["forecast"] * 7e3, expected, 1e-8
    )


@pytest.mark.usefixtures("brief")
def test_sums_clock_changes_gaps_and_negative_prices():
    prices, load = market(250, "2024-02-25", "Europe/Berlin")
    prices = (prices - 50).drop(prices["2024-06-01":"2024-06-20"].index)
    load["2024-07-01":"2024-07-03 11:00"] = np.nan
    options = {"experts": ["GP", "MLP", "naive"], "exogenous": load, "min_periods": 20}
    means = begun(backtest(prices, **options)).thief.pack()
    sums = begun(backtest(prices, aggregation="sum", **options)).thief.pack()
    assert (means["forecast"].notnull() == (means["duration"] > 0)).all()
    assert set(means["duration"].values[0]) == {23, 24, 25}
    periods = means["duration"].where(means["level"] > 1, 1)
    assert_close(sums["forecast"], means["forecast"] * periods.drop_vars("aggregation"))


@pytest.mark.parametrize(
    ("length", "days", "levels"),
    [
        (7, pd.date_range("2020-01-06", periods=60, freq="7D"), None),
        (12, np.arange(60), [4, 3]),
        (96, pd.date_range("2024-01-01", periods=60), [96, 4, 1]),
        (24, pd.bdate_range("2024-01-01", periods=60), [24]),
    ],
    ids=["weeks", "levels that are not nested", "quarter-hours", "working days"],
)
def test_other_cycles(length, days, levels):
    rng = np.random.default_rng(0)
    truth = 100 + 30 * rng.normal(size=(length, 1))
    observed = xr.DataArray(
        truth + rng.normal(size=(length, 60)), {"day": days}, ("position", "day")
    )
    panel = backtest(observed, ["GP", "MLP"], levels=levels, days=days[-3:]).thief.pack()
    assert abs(panel["forecast"] - panel["observed"]).mean(["node", "day"], skipna=False).max() < 2


@pytest.mark.usefixtures("brief")
@pytest.mark.filterwarnings("ignore:.*xthief.check")
def test_a_constant_stretch_is_forecast_exactly_and_its_end_is_survived():
    prices, load = market(120)
    prices[:"2024-03-15"], load[:"2024-03-20"] = 0.1 + 0.2, 1 / 3
    forecast = backtest(prices, ["auto", "LEAR"], load)["forecast"].thief.pack()
    assert abs(begun(forecast).sel(day=slice("2024-03-16")) - 0.3).max(skipna=False) < 1e-15
    assert abs(begun(forecast)).max(skipna=False) < 5 * prices.max()


def test_gaps_are_filled_from_the_past():
    week = np.arange(7.0)[:, None] * 10 + np.arange(3)
    values = np.tile(week, (4, 1))
    gaps = values.copy()
    gaps[20], gaps[22, 1] = np.nan, np.nan
    assert_close(fill(gaps), values)
    trend = np.arange(28.0)[:, None] + np.zeros(3)
    trend[20] = np.nan
    assert (fill(trend)[20] == 19).all()


def test_a_regressor_that_ends_early_is_named():
    prices, load = market(60)
    wind = market(59, seed=1)[1].rename("wind")
    with pytest.warns(
        XthiefWarning, match=r'"wind" has no values for 2024-02-29.*2024-02-28'
    ) as said:
        panel = backtest(prices[:"2024-02-28"], ["GP", "ARX"], [load, wind])
    assert [one.message.kind for one in said] == ["late_regressor"]
    assert panel["forecast"].sel(level=1).isel(day=-1).count("position").values.tolist() == [4, 4]


FITS = []


class Counting(Ridge):
    def fit(self, x, y):
        FITS.append(y.ndim)
        return super().fit(x, y)


def test_one_model_for_all_nodes_equals_one_for_each():
    prices, load = market()
    experts = {"all": WholeDay(Counting()), "each": WholeDay(Counting(), multioutput=False)}
    panel = backtest(prices, experts, load, days="2024-03-25")
    assert sorted(FITS) == [1] * 7 + [2]
    assert_close(panel["forecast"].sel(expert="all"), panel["forecast"].sel(expert="each"), 1e-9)
    assert error(panel).max() < 4


def test_auto_needs_no_extra():
    program = (
        "import sys; sys.modules.update(sklearn=None, xgboost=None); import xthief; "
        "xthief.backtest(xthief.simulate(38)['observed'], 'auto', days='2023-02-08')"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_a_german_quarter_in_the_crisis():
    frame = xthief.read_series(shared("data/markets/de.csv"), tz="Europe/Berlin")[:"2022-09-30"]
    options = {"exogenous": frame.drop(columns="price"), "days": slice("2022-07-01", None)}
    errors = error(backtest(frame["price"], ["auto", "ARX"], **options))
    assert (errors.drop_sel(expert="ARX") < 0.6 * errors.sel(expert="ARX")).all(), errors.values


def test_the_supply_curve_without_regressors_is_the_limit_of_the_regression():
    prices, zero = np.random.default_rng(0).normal(size=(2, 3, 28, 24)), np.zeros((3, 28, 24))
    found, general = (
        supply_curve(prices, loads, np.ones((3, 28)), np.zeros((3, 96)), 0.4, 10, 1)
        for loads in (zero, zero + 1e-14)
    )
    assert_close(found, general)


@pytest.mark.usefixtures("brief")
def test_remembered_networks_serve_the_next_day_but_no_revised_history():
    (prices, load), kept, expert = market(70), {}, MLP()
    expert.remember = lambda key, train: kept[key] if key in kept else kept.setdefault(key, train())
    revised = prices.where(prices.index != "2024-01-20", 70)
    for series, day, count in (
        (prices[:-16], "03-07", 3),
        (prices[:-12], "03-08", 3),
        (revised, "03-08", 6),
    ):
        found, expected = (backtest(series, x, load, days=f"2024-{day}") for x in (expert, MLP()))
        assert_close(found["forecast"], expected["forecast"], 1e-9)
        assert len(kept) == count
