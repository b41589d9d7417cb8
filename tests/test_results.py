"""What holds for the result of every public call that turns a panel into xarray objects."""

import inspect
from functools import cache

import numpy as np
import pytest
import xarray as xr

import xthief
from tests.support import no_compute, toy_panel

CALLS = {
    "aggregate": lambda p: p["observed"].thief.aggregate(),
    "incoherence": lambda p: p["forecast"].thief.incoherence(),
    "pack": lambda p: p.thief.pack(),
    "unpack": lambda p: p.thief.unpack(),
    "combine": lambda p: p.thief.combine(shrink=None, bounds=(0, None)),
    "reconcile": lambda p: p.thief.reconcile(),
    "sequential": lambda p: p.thief.sequential(),
    "adaptive": lambda p: p.thief.adaptive(),
    "correct": lambda p: p.thief.combine().thief.correct(p["observed"]),
    "compare": lambda p: p.thief.compare(["A", "adaptive", "shr_be"]),
    "shares": lambda p: p.thief.shares(),
    "fit": lambda p: p.thief.fit(structure="by_node"),
    "apply": lambda p: p.isel(day=[-1]).thief.apply(p.isel(day=slice(-1)).thief.fit()),
    "quantiles": lambda p: p.thief.combine().thief.quantiles(p["observed"], [0.1, 0.9]),
    "sample": lambda p: p.thief.combine().thief.sample(p["observed"], size=3),
    "products": lambda p: p.thief.combine().thief.products(),
    "score": lambda p: p["forecast"].thief.score(p["observed"]),
    "dm_test": lambda p: p.thief.combine().thief.dm_test(p.thief.sequential(), p["observed"]),
    "gw_test": lambda p: p.thief.combine().thief.gw_test(p.thief.sequential(), p["observed"]),
    "pairwise_test": lambda p: p.thief.compare(["A", "sa"]).thief.pairwise_test(p["observed"]),
    "mcb": lambda p: p.thief.compare(["A", "sa"]).thief.mcb(p["observed"]),
    "mcs": lambda p: p.thief.compare(["A", "sa"]).thief.mcs(p["observed"]),
    "explain": lambda p: xthief.explain(p, "2024-03-10"),
    "qra": lambda p: xthief.qra(p["forecast"], p["observed"], [0.1, 0.9], refit=35, levels=[6]),
    "coverage_test": lambda p: xthief.coverage_test(CALLS["quantiles"](p), p["observed"]),
    "battery": lambda p: xthief.battery(p["forecast"], p["observed"], hours=4),
    "backtest": lambda p: xthief.backtest(p["observed"], refit=30, in_sample=True),
}
# The other public calls, by the reason why these tests cannot apply to them.
OTHERS = {
    "take no panel": {"from_series", "hierarchy", "read_panel", "read_series", "simulate"},
    "read prices": {"fetch", "read_prices", "read_regressors"},
    "return pandas": {"check", "replicate", "table", "to_series"},
    "write files": {"backtest_file", "fetch_file", "publish", "save", "study", "update_file"},
    "work on the latest days, in memory": {"forecast", "update"},
}


def test_no_public_call_is_forgotten():
    public = {name for name in xthief.__all__ if inspect.isfunction(getattr(xthief, name))}
    assert not public.difference(CALLS, *OTHERS.values())


@pytest.fixture(scope="module")
def clean():
    return toy_panel(70)


@pytest.fixture(scope="module")
def plain(clean):
    """The result of a call on the clean panel, by its name."""
    return cache(lambda call: CALLS[call](clean))


@pytest.fixture(scope="module")
def awkward(clean):
    """The same panel with zone-aware days, a narrow encoding, and everything out of order."""
    panel = clean.assign_coords(day=clean.indexes["day"].tz_localize("Europe/Berlin"))
    panel = panel.isel(level=[1, 3, 0, 2], position=slice(None, None, -1)).transpose(
        "day", "position", ...
    )
    for variable in panel.data_vars.values():
        variable.encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    return panel


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
@pytest.mark.parametrize("call", CALLS)
def test_results_save_and_reopen_equal(call, awkward, tmp_path):
    if call not in ("pack", "unpack"):
        awkward = awkward.copy()
        for holder in (awkward, awkward["forecast"], awkward["observed"], awkward["expert"]):
            holder.attrs |= {"none": None, "flag": True, "table": {"a": 1}}
    result = CALLS[call](awkward)
    result = result if isinstance(result, xr.Dataset) else result.to_dataset(name="result")
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    result.to_zarr(tmp_path / "result.zarr", consolidated=False)
    xr.testing.assert_equal(
        xr.open_zarr(tmp_path / "result.zarr", consolidated=False).load(), result
    )


@pytest.mark.parametrize("call", CALLS)
def test_order_and_chunks_change_nothing(call, plain, awkward):
    with no_compute():
        lazy = CALLS[call](awkward.chunk(day=30, expert=2))
    expected = plain(call)
    xr.testing.assert_allclose(
        lazy.compute().drop_vars("timezone", errors="ignore"), expected, rtol=1e-9
    )


@pytest.mark.parametrize("call", CALLS)
def test_infinity_is_refused(call, clean):
    with pytest.raises(xthief.XthiefError, match=r"inf at .*day 2024-01-09"):
        CALLS[call](clean.where((clean.day != clean.day[8]) | (clean.position > 1), np.inf))


UNITLESS = ("shares", "fit", "dm_test", "gw_test", "pairwise_test", "mcb", "mcs", "coverage_test")


@pytest.mark.parametrize("call", [call for call in CALLS if call not in UNITLESS])
def test_units_are_kept(call, plain):
    result = plain(call)
    arrays = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    for array in arrays:
        assert array.dtype.kind != "f" or array.attrs["units"] == "EUR/MWh"
