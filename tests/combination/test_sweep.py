import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import xthief
from tests import textbook
from tests.support import local_cluster, no_compute, toy_panel
from tests.textbook import assert_close, flat
from xthief import XthiefError, XthiefWarning

GRID = {
    "structure": ["full", "by_expert", "diagonal"],
    "shrink": ["linear", "qis"],
    "window": [20, None],
    "halflife": [5, None],
}


@pytest.fixture(scope="module")
def panel():
    return toy_panel(50)


def halfway(errors):
    w = errors.T @ errors / len(errors)
    return (w + np.diag(np.diag(w))) / 2


@pytest.mark.parametrize(
    "call", [xthief.combine, xthief.reconcile, xthief.sequential, xthief.shares]
)
def test_each_cell_equals_the_single_call(panel, call):
    grid = call(panel, **GRID)
    assert grid.dims[:4] == tuple(GRID)
    assert not {*GRID, "method"} & set(grid.attrs)
    for values in list(itertools.product(*GRID.values()))[:: 1 if call is xthief.combine else 5]:
        cell = dict(zip(GRID, values, strict=True))
        labels = {name: value or np.inf for name, value in cell.items()}
        single = call(panel, **cell)
        assert grid.sel(labels).dims == single.dims
        assert_close(grid.sel(labels), single, 1e-9)


def test_a_dict_names_its_entries_and_a_function_itself(panel):
    grid = xthief.combine(panel, shrink=[None, halfway], window={"short": 30, "all": None})
    assert grid["shrink"].values.tolist() == ["none", "halfway"]
    single = xthief.combine(panel, shrink=halfway, window=30)
    assert_close(grid.sel(shrink="halfway", window="short"), single)
    assert (single.attrs["shrink"], single.attrs["method"]) == ("halfway", "halfway_be")
    assert grid.attrs["structure"] == "by_expert"


def test_limits_zones_and_horizons_hold_in_each_cell(panel):
    zones = xr.concat([panel, toy_panel(50, seed=1)], pd.Index(["N", "S"], name="zone"))
    zones["forecast"] = zones["forecast"].expand_dims(horizon=[1, 3])
    options = {"bounds": (45, None), "zones": {"all": ["N", "S"]}}
    grid = xthief.combine(zones, window=[15, 30], **options)
    assert_close(grid.sel(window=15), xthief.combine(zones, window=15, **options))


def test_groups_add_up_in_each_cell():
    shops = [toy_panel(30, aggregation="sum", seed=seed) for seed in range(3)]
    panel = xr.concat(shops, "series").assign_coords(
        series=list("abc"), state=("series", list("NNS")), shop=("series", list("xyz"))
    )
    grid = xthief.combine(panel, structure=["str", "by_node"], window=[12, 20], groups=[["state"]])
    for cell in ({"structure": "str", "window": 20}, {"structure": "by_node", "window": 12}):
        single = xthief.combine(panel, groups=[["state"]], **cell)
        xr.testing.assert_allclose(grid.sel(cell, drop=True), single)


@pytest.mark.parametrize("lazy", [False, True])
def test_cells_that_are_not_defined_are_nan_with_one_warning(panel, lazy):
    options = {"structure": ["full", "by_expert"], "shrink": ["linear", "lis"], "window": [5, 20]}
    with pytest.warns(XthiefWarning, match="not defined") as caught:
        grid = xthief.combine(panel.chunk(day=20) if lazy else panel, **options).compute()
    assert len(caught) == 1
    defined = grid.notnull().any(["level", "position", "day"])
    assert defined.values.tolist() == [[[0, 1], [0, 0]], [[0, 1], [0, 1]]]


def test_it_is_lazy_runs_on_a_cluster_and_saves(panel, tmp_path):
    options = {"shrink": ["linear", halfway], "window": ["20D", None], "halflife": [7.5, None]}
    with no_compute():
        lazy = xthief.combine(panel.chunk(day=15), **options)
    with local_cluster(processes=False) as cluster, Client(cluster):
        lazy.thief.save(tmp_path / "grid.nc")
    saved = xthief.read_panel(tmp_path / "grid.nc")["combined"]
    xr.testing.assert_allclose(saved, xthief.combine(panel, **options))


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (xthief.combine, {"window": []}, "empty list"),
        (xthief.combine, {"window": [20, 20]}, "20 twice"),
        (xthief.combine, {"window": [20, 0]}, "window must be a whole number"),
        (xthief.combine, {"window": [3, 4]}, "too few errors"),
        (xthief.combine, {"shrink": ["linear", "quis"]}, 'Did you mean "qis"'),
        (xthief.combine, {"shrink": [lambda e: e, lambda e: e]}, "name them in a dict"),
        (xthief.combine, {"shrink": ["qis"], "covariance": np.eye(12)}, 'no "shrink" to vary'),
        (xthief.combine, {"window": "3 months"}, 'such as "90D"'),
        (xthief.combine, {"window": "90"}, 'such as "90D"'),
        (xthief.adaptive, {"halflife": [9, 99]}, "takes one value here"),
        (xthief.fit, {"shrink": ["qis"]}, "takes one value here"),
    ],
)
def test_what_cannot_be_swept_is_refused(panel, call, options, message):
    with pytest.raises(XthiefError, match=message):
        call(panel, **options)


@pytest.mark.parametrize(
    ("step", "span", "cycles"),
    [("D", "3W", 21), ("D", pd.Timedelta(days=15), 15), ("7D", "90D", 12), ("YS", "4380D", 12)],
)
def test_a_window_may_be_a_time(panel, step, span, cycles):
    panel = panel.assign_coords(day=pd.date_range("1960", periods=50, freq=step)).drop_isel(day=9)
    result = xthief.combine(panel, window=span)
    xr.testing.assert_identical(result, xthief.combine(panel, window=cycles))


def test_ones_own_estimator_may_know_its_columns(panel):
    def by_level(errors, columns):
        """No correlation but within one level of one expert, as in "acov"."""
        block = columns.groupby(["expert", "level"]).ngroup().to_numpy()
        return errors.T @ errors / len(errors) * (block[:, None] == block)

    class Estimator:
        def fit(self, errors, columns):
            assert columns["position"].tolist()[:4] == [1, 1, 2, 1]
            self.covariance_ = by_level(errors, columns)

    panel = panel.assign(
        forecast=panel["forecast"].where((panel.expert != "B") | (panel.level < 6))
    )
    expected = xthief.combine(panel, structure="acov")
    for shrink in (by_level, partial(by_level), Estimator()):
        assert_close(xthief.combine(panel, structure="full", shrink=shrink), expected)


def test_scores_tests_and_tables_take_the_cells_on_the_same_days(panel):
    grid = xthief.combine(panel, structure=["by_expert", "by_node"], shrink=["lis", "linear"])
    methods = xthief.compare(panel, ["lis_be", "shr_be", "lis_bn", "shr_bn"])
    baseline = {"shrink": "linear", "structure": "by_expert"}
    with no_compute():
        scores = xthief.score(grid.chunk(day=20), panel, baseline=baseline)
    expected = xthief.score(methods, panel, baseline="shr_be")
    assert scores["mae"].dims == ("structure", "shrink", "level")
    assert scores["shrink"].values.tolist() == ["lis", "linear"]
    for name in ("mae", "mae_improvement", "days"):
        assert_close(scores[name].values.reshape(4, -1), expected[name])
    for test, name in ((xthief.mcb, "mean_rank"), (xthief.mcs, "p_value")):
        assert_close(test(grid, panel)[name].values.reshape(4, -1), test(methods, panel)[name])
    pairs = xthief.pairwise_test(grid, panel)["p_value"]
    assert pairs["against"].values[1] == "by_expert, linear"
    assert_close(pairs, xthief.pairwise_test(methods, panel)["p_value"])
    against_one = xthief.dm_test(grid, grid.sel(shrink="linear", drop=True), panel)["p_value"]
    assert_close(against_one[1, 0], xthief.dm_test(methods[2], methods[3], panel)["p_value"])
    assert_close(xthief.table(grid, panel).data, xthief.table(methods, panel).data)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "options", [{"window": 20}, {"structure": "by_node", "refit": 4, "gap": 2}]
)
def test_a_fit_over_a_range_is_that_of_each_day(panel, lazy, options):
    zones = xr.concat([panel, toy_panel(50, seed=1)], pd.Index(["N", "S"], name="zone"))
    with no_compute():
        fits = xthief.fit(
            zones.chunk(day=15) if lazy else zones, day=slice("2024-01-05", None), **options
        )
    fits = fits.compute()
    assert fits["weights"].dims == ("zone", "period", "expert", "level", "position", "day")
    assert fits["share"].isel(day=0).isnull().all()
    assert_close(fits["share"], xthief.shares(zones, days=slice("2024-01-05", None), **options))
    for day in ("2024-01-20", "2024-02-19"):
        one, single = fits.sel(day=day), xthief.fit(zones, day=day, **options)
        for name in ("weights", "intensity", "implied_variance", "covariance"):
            assert_close(one[name], single[name])
        assert (one["as_of"] == single["as_of"]).all()
        expected = xthief.combine(zones, days=day, **options)
        assert_close(xthief.apply(zones.sel(day=[day]), one), expected)
    with pytest.raises(XthiefError, match="Pick one"):
        xthief.apply(zones, fits)


@pytest.mark.parametrize("structure", ["by_expert", "full", "by_node", "wlsv"])
def test_a_fits_covariance_can_be_passed_back(panel, structure, tmp_path):
    xthief.fit(panel, day="2024-02-19", structure=structure).thief.save(tmp_path / "fit.nc")
    fit, last = xthief.read_panel(tmp_path / "fit.nc"), panel.isel(day=[-1], expert=[2, 0, 1])
    expected = xthief.combine(panel, structure=structure, days="2024-02-19")
    for covariance in (fit, fit["covariance"]):
        assert_close(xthief.combine(last, covariance=covariance), expected)
    with pytest.raises(XthiefError, match='no expert "D"'):
        xthief.combine(last.assign_coords(expert=list("ABD")), covariance=fit)


def test_one_experts_block_of_a_fit_reconciles_it(panel):
    w = textbook.linear(flat((panel["forecast"] - panel["observed"]).sel(expert=["B"])))
    own = panel["forecast"].sel(expert=["B"])
    expected = xthief.reconcile(own, covariance=w)
    assert_close(xthief.reconcile(own, covariance=xthief.fit(panel)["covariance"]), expected)
