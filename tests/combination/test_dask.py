"""Laziness, chunking, and a real cluster."""

import os
import signal
import threading
from dataclasses import dataclass

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

from tests import textbook
from tests.support import no_compute, toy_panel
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning


@pytest.fixture(scope="module")
def panel():
    zones = [toy_panel(70, seed=seed) for seed in range(2)]
    return xr.concat(zones, "zone").assign_coords(zone=["N", "S"]).drop_isel(day=[30, 31])


@pytest.mark.parametrize("window", [None, 20, 500])
@pytest.mark.parametrize(
    "chunks", [{"day": 1}, {"day": 7}, {"expert": 1, "day": 33}, {"zone": 1, "level": 1}, {}]
)
def test_any_chunking(panel, chunks, window, monkeypatch):
    # Small panels would otherwise have their past in one piece.
    monkeypatch.setattr("xthief.panel.chunks._PAST_CHUNK", 200)
    labels = ["shr_be", "qis_bn", "var+shr"]
    with no_compute():
        lazy = panel.chunk(chunks).thief.compare(labels, window=window)
    assert_close(lazy, panel.thief.compare(labels, window=window))


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "call", ["combine", "reconcile", "sequential", "shares", "fit", "pack", "unpack"]
)
def test_every_call_is_lazy(panel, call, packed):
    panel = panel.thief.pack() if packed else panel
    with no_compute():
        lazy = getattr(panel.chunk(day=25).thief, call)()
    assert dask.is_dask_collection(lazy)
    xr.testing.assert_allclose(lazy.compute(), getattr(panel.thief, call)(), rtol=1e-10)


def test_lazy_observations_alone_make_a_lazy_result(panel):
    with no_compute():
        lazy = panel["forecast"].thief.combine(observed=panel["observed"].chunk(day=9))
    assert_close(lazy, panel.thief.combine())


def test_different_options_are_different_tasks(panel):
    lazy = panel.chunk(day=30)
    options = [{"window": 20}, {"window": 30}, {"window": 30, "shrink": "qis"}, {"halflife": 9}]
    for result, option in zip(
        dask.compute(*(lazy.thief.combine(**o) for o in options)), options, strict=True
    ):
        assert_close(result, panel.thief.combine(**option))


def test_the_order_of_methods_experts_and_zones_is_part_of_the_task(panel):
    lazy = panel.chunk(day=30)
    calls = [
        lambda p: p.thief.compare(["sa", "shr_be"]),
        lambda p: p.thief.compare(["shr_be", "sa"]),
        lambda p: p.thief.reconcile(),
        lambda p: p.isel(expert=[2, 0, 1], zone=[1, 0]).thief.reconcile(),
        lambda p: p.thief.combine(zones={"x": {"N": 1, "S": 2}, "y": {"N": 2, "S": 1}}),
        lambda p: p.thief.combine(zones={"y": {"N": 2, "S": 1}, "x": {"N": 1, "S": 2}}),
    ]
    for result, call in zip(dask.compute(*(call(lazy) for call in calls)), calls, strict=True):
        assert_close(result, call(panel))


def test_the_state_of_a_users_rule_is_part_of_the_task(panel):
    @dataclass
    class Ridge:
        def __call__(self, errors):
            return textbook.sample(errors) + self.ridge * np.eye(errors.shape[1])

    light, heavy = Ridge(), Ridge()
    light.ridge, heavy.ridge = 1, 100
    results = dask.compute(*(panel.chunk(day=30).thief.combine(shrink=x) for x in (light, heavy)))
    for result, rule in zip(results, (light, heavy), strict=True):
        assert_close(result, panel.thief.combine(shrink=rule))


def test_a_lazy_result_says_each_thing_once(panel):
    panel = panel.copy(deep=True)
    panel["forecast"][..., [25, 45, 46, 65]] = np.nan
    panel["observed"].loc[{"level": 6, "position": 1}] += np.arange(68) + 5
    with pytest.warns(XthiefWarning) as caught:
        panel.chunk(day=20).thief.combine().compute()
    kinds = sorted("NaN" if "is NaN on" in str(w.message) else str(w.message)[:24] for w in caught)
    assert kinds == ["NaN", "observed does not add up"]
    assert all("other chunks may have more" in str(w.message) for w in caught)


@pytest.mark.parametrize("window", [None, 300])
def test_tasks_grow_linearly(window):
    tasks = [
        len(toy_panel(days).chunk(day=10).thief.combine(window=window).data.dask)
        for days in (400, 4000)
    ]
    # A long history has a few steps more, to cut it into stretches for screening.
    assert tasks[1] <= 11 * tasks[0]


def test_the_graph_holds_no_copy_of_the_calendar_for_each_zone():
    def size(zones):
        lazy = toy_panel(1000).thief.pack().chunk().expand_dims(zone=zones).chunk(zone=1)
        return len(cloudpickle.dumps(dict(lazy.thief.combine().data.dask)))

    assert size(20) - size(1) < 19 * 12 * 1000 * 8 / 2


def test_threads_give_the_same_result():
    panel = toy_panel(80, 24, "AB")
    with threadpool_limits(1):
        expected = panel.thief.combine(structure="full", window=30, bounds=(35, None))
    with threadpool_limits(3):
        assert_close(panel.thief.combine(structure="full", window=30, bounds=(35, None)), expected)
        fixed = xr.DataArray(0.0, {"level": 24, "day": panel.day[70]})
        with pytest.raises(XthiefError, match="2024-03-11 are infeasible"):
            panel.thief.combine(structure="full", bounds=(35, None), fixed=fixed)


def test_blas_runs_on_one_thread_and_is_restored(panel):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = {}

    def spy(errors):
        seen.setdefault(threading.get_ident(), []).append(threads())
        return textbook.linear(errors)

    with threadpool_limits(2, "blas"):
        before = threads()
        lazy = panel.chunk(day=2).thief.combine(shrink=spy, days=slice("2024-03-05", None))
        lazy.compute(scheduler="threads", num_workers=4)
        with pytest.raises(XthiefError):
            panel.thief.combine(shrink=lambda errors: np.nan)
        assert threads() == before
    assert set().union(*sum(seen.values(), [])) == {1}  # noqa: RUF017


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_result_and_warnings(panel, client):
    panel = panel.copy(deep=True)
    panel["forecast"][..., 50] = np.nan
    with pytest.warns(XthiefWarning, match="NaN on 1 day"):
        expected = panel.thief.combine(window=20, bounds=(40, None))
    with pytest.warns(XthiefWarning, match="NaN on 1 day"):  # noqa: PT031
        lazy = panel.chunk(day=20).thief.combine(window=20, bounds=(40, None))
        result = client.compute(lazy).result()
        client.wait_for_workers(2)
    assert_close(result, expected)


def test_a_worker_killed_mid_run_changes_nothing(panel, client, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def fatal_once(errors):
        if len(errors) == 40 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
        return np.diag(np.square(errors).mean(axis=0))

    result = client.compute(panel.chunk(day=10).thief.combine(shrink=fatal_once)).result()
    assert marker.exists()
    assert_close(result, panel.thief.combine(structure="diagonal"))
