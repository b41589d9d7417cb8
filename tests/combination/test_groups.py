"""`combine(groups=...)` against the dense solution, and forecasts that begin in mid-cycle."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import nnls
from scipy.sparse import csr_array

import xthief
from xthief.solver.groups import reconciled_parts, shrunk_covariance

KEYS = [(region, kind) for region in "NS" for kind in "abc"]
KEYS += [("all", "all"), ("N", "all"), ("S", "all"), ("all", "a"), ("all", "b"), ("all", "c")]
SUMMING = np.array(
    [[r in (x, "all") and k in (y, "all") for x, y in KEYS[:6]] for r, k in KEYS], float
)
GROUPS = [["region"], ["kind"]]


def schafer_strimmer(errors):
    """The textbook estimate, from errors (series, time)."""
    n, covariance = errors.shape[1], errors @ errors.T / errors.shape[1]
    x = errors / np.sqrt(np.diag(covariance))[:, None]
    r, off = x @ x.T / n, ~np.eye(len(x), dtype=bool)
    intensity = ((x**2 @ x.T**2 / n - r**2) / (n - 1))[off].sum() / (r**2)[off].sum()
    return np.where(off, (1 - intensity) * covariance, covariance)


def optimum(summing, covariance, forecast, floor=False):
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    solve = nnls if floor else np.linalg.lstsq
    return summing @ solve(root @ summing, root @ forecast)[0]


def panel(days=30, size=50):
    rng = np.random.default_rng(0)
    truth = np.einsum("sp,pqd->sqd", SUMMING, size * (0.2 + rng.random((6, 4, days))))
    coords = {"day": pd.date_range("1990", periods=days, freq="YS"), "cycle": "year"}
    coords |= {
        name: ("series", list(x))
        for name, x in zip(("region", "kind"), zip(*KEYS, strict=True), strict=True)
    }
    coords["series"] = ["/".join(keys) for keys in KEYS]
    observed = xthief.aggregate(
        xr.DataArray(truth, coords, ("series", "position", "day")), aggregation="sum"
    )
    noise = rng.normal(size=(2, *observed.shape)) + rng.normal(size=days)
    forecast = observed.expand_dims(expert=["a", "b"]) + noise
    return xr.Dataset({"forecast": forecast, "observed": observed})


@pytest.mark.parametrize("seed", range(5))
def test_the_sparse_solution_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    errors = (rng.normal(size=(12, 20)) + rng.normal(size=20)) * rng.uniform(1, 5, (12, 1))
    forecasts = SUMMING @ rng.normal(1, 2, (6, 7)) + rng.normal(0, 2, (12, 7))
    covariance = shrunk_covariance(errors, SUMMING.sum(axis=1))
    for floor in (False, True):
        parts = reconciled_parts(csr_array(SUMMING[6:]), forecasts, *covariance, np.full(6, floor))
        dense = [optimum(SUMMING, schafer_strimmer(errors), x, floor) for x in forecasts.T]
        np.testing.assert_allclose(SUMMING @ parts, np.transpose(dense), atol=1e-6)
        assert (parts.min() < 0) != floor


def test_two_steps_are_the_optimum_under_a_kronecker_product():
    data, temporal = panel(), xthief.hierarchy(4, aggregation="sum")["summing_matrix"].values
    result = xthief.combine(data, covariance=np.arange(1.0, 15), groups=GROUPS)
    packed = xthief.pack(data).isel(day=-1)
    errors = (data["forecast"] - data["observed"]).sel(level=1).mean(["expert", "position"])
    across = schafer_strimmer(errors.transpose("series", "day").values[:, :-1])
    summing = np.kron(SUMMING, np.vstack([temporal, temporal]))
    forecast = packed["forecast"].transpose("series", "expert", "node").values.ravel()
    dense = optimum(summing, np.kron(across, np.diag(np.arange(1.0, 15))), forecast, floor=True)
    np.testing.assert_allclose(
        xthief.pack(result).isel(day=-1), dense.reshape(12, 2, 7)[:, 0], atol=1e-6
    )


def test_structural_weights_need_no_errors_and_missing_totals_are_added():
    forecast = panel()["forecast"].isel(series=slice(9), day=[-1])
    result = xthief.combine(forecast, structure="str", groups=GROUPS)
    assert result["series"].values.tolist() == ["/".join(keys) for keys in KEYS]
    alone = xthief.combine(forecast, structure="str").sel(level=1, position=1).values[:, 0]
    dense = optimum(SUMMING[:9], np.diag(SUMMING[:9].sum(axis=1)), alone, floor=True)
    np.testing.assert_allclose(
        result.sel(level=1, position=1)[:, 0], SUMMING @ dense[:6], atol=1e-6
    )


def test_lazy_groups_are_the_same_and_never_negative():
    data = panel(size=1)
    eager = xthief.combine(data, groups=GROUPS, window=15)
    lazy = xthief.combine(data.chunk(series=5, day=10), groups=GROUPS, window=15)
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), eager)
    assert eager.min() == 0
    assert xthief.combine(data, window=15).min() < 0


def test_groups_do_not_look_ahead():
    data = panel()
    changed = data.copy(deep=True)
    changed["observed"][..., -2:] *= -2
    results = [xthief.combine(x, groups=GROUPS, gap=2, screen="off") for x in (data, changed)]
    xr.testing.assert_allclose(*results)


def test_a_total_of_other_groups_is_refused():
    with pytest.raises(xthief.XthiefError, match=r'"all/a".* no total'):
        xthief.combine(panel(), groups=[["region"]])


def windows(cutoffs):
    """Two models' forecasts of twelve months from each cutoff, as Nixtla's libraries give them."""
    rng, months = np.random.default_rng(0), pd.date_range("2015-01-01", periods=84, freq="MS")
    y = pd.Series(rng.normal(100, 5, len(months)), months.rename("ds"), name="y")
    frames = [y[at + 1 : at + 13].reset_index().assign(cutoff=months[at]) for at in cutoffs]
    frame = pd.concat(frames).assign(unique_id="one")
    return frame.assign(**{name: frame["y"] + rng.normal(0, 2, len(frame)) for name in "AB"})


def test_forecasts_from_the_middle_of_a_year_are_combined():
    frame = windows([55]).drop(columns="cutoff")
    result = xthief.combine(xthief.read_panel(frame, aggregation="sum"), structure="str")
    months = result.thief.to_series().dropna().squeeze()
    np.testing.assert_allclose(months, frame[["A", "B"]].mean(axis=1))
    assert result.sel(level=12).isnull().all()
    assert result.sel(level=3).count() == 3


def test_a_cutoff_in_every_month_is_combined():
    frame = windows(range(11, 72))
    result = xthief.combine(xthief.read_panel(frame, aggregation="sum"), structure="str")
    december = frame[frame["cutoff"] == "2019-12-01"]
    year = result.sel(level=1, day="2020-01-01").squeeze()
    np.testing.assert_allclose(year.sel(horizon=1), december[["A", "B"]].mean(axis=1))
    assert year.sel(horizon=2).count() == 11
