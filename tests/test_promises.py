"""Programs and files from a release keep working. Add to the stored records; never rewrite them."""

import inspect
import shutil

import pytest
import xarray as xr

import xthief
from tests.support import ROOT
from tests.textbook import assert_close
from xthief.accessor import Thief
from xthief.cli import main
from xthief.plot import Plots

DATA = ROOT / "tests" / "data"


def public_calls():
    owners = {
        "xthief": xthief,
        "xthief.experts": xthief.experts,
        "xthief.plot": xthief.plot,
        "thief": Thief,
        "thief.plot": Plots,
    }
    for prefix, owner in owners.items():
        for name in getattr(owner, "__all__", None) or vars(owner):
            member = getattr(owner, name)
            if not name.startswith("_") and callable(member):
                yield f"{prefix}.{name}", member


def parameters(name, function):
    """One line for each way to pass an argument, with its default."""
    yield name
    if isinstance(function, type) and issubclass(function, Exception):
        return
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.kind is parameter.VAR_KEYWORD:
            for options in getattr(parameter.annotation, "__args__", ()):
                yield from (f"{name} {option}" for option in options.__annotations__)
            continue
        yield f"{name} {parameter.name}{default}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} {parameter.name} at {place}"


def surface():
    for name, function in public_calls():
        yield from parameters(name, function)
    for name in main.list_commands(None):
        for parameter in main.get_command(None, name).params:
            yield from (f"xthief {name} {flag}" for flag in parameter.opts)


def test_public_signatures():
    promised, present = set((DATA / "signatures.txt").read_text().splitlines()), set(surface())
    # An argument that was promised without a default may gain one.
    kept = present | {line.partition("=")[0] for line in present}
    assert not promised - kept, "a released call, argument, default or flag has changed"
    assert not present - promised, "add what is new to tests/data/signatures.txt"


@pytest.mark.parametrize("name", ["panel", "fit", "result", "published"])
def test_format_1_opens_whole(name):
    path = DATA / "format1" / f"{name}.nc"
    stored = xr.load_dataset(path)
    assert stored.attrs["xthief_format_version"] == 1
    xr.testing.assert_identical(xthief.read_panel(path), stored)


def test_format_1_gives_the_same_numbers():
    panel, fit, result = (
        xthief.read_panel(DATA / "format1" / f"{name}.nc") for name in ("panel", "fit", "result")
    )
    assert_close(panel.thief.combine(window=20), result["combined"])
    assert_close(panel.isel(day=[-1]).thief.apply(fit), result["combined"].isel(day=[-1]))
    assert panel["observed"].isel(day=-1).thief.to_series().size == 25


@pytest.mark.parametrize("name", ["panel", "fit", "result"])
def test_a_newer_format_is_refused_by_name(name, tmp_path):
    stored = xr.load_dataset(DATA / "format1" / f"{name}.nc")
    stored.assign_attrs(xthief_format_version=2).to_netcdf(tmp_path / "newer.nc")
    with pytest.raises(xthief.XthiefError, match=r"newer\.nc has xthief format version 2"):
        xthief.read_panel(tmp_path / "newer.nc")


def test_a_released_record_carries_on(tmp_path):
    """It holds 2023-02-07 and 2023-02-08 of this panel, at two horizons."""
    old = xr.load_dataset(shutil.copy(DATA / "format1" / "published.nc", tmp_path))
    panel = xthief.simulate(days=42, length=4)
    panel["forecast"] = panel["forecast"] + xr.DataArray([0, 1], {"horizon": [1, 2]})
    assert not xthief.publish(panel, tmp_path, day="2023-02-08").new
    assert xthief.publish(panel, tmp_path, day="2023-02-09").new
    new = xthief.read_panel(tmp_path / "published.nc").sel(day=old["day"])
    xr.testing.assert_equal(new.where(old["revision"].notnull()), old)
