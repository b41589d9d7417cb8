"""Files that other programs wrote, files that change, and threads."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import toy_panel
from xthief import XthiefError
from xthief.io import read_panel, save


def write(path, kind="f8", odd=50, days=(0, 1, 2), units="days since 2025-03-29", **attrs):
    """A panel whose stored values are 50, except for one."""
    form = attrs.pop("format", "NETCDF4")
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, labels in {"expert": [1, 2], "position": range(1, 25), "day": days}.items():
            file.createDimension(dim, len(labels))
            file.createVariable(dim, "i4", (dim,))[:] = labels
        file["day"].units = units
        dims = ("expert", "position", "day")
        variable = file.createVariable("forecast", kind, dims, fill_value=attrs.pop("fill", None))
        variable.set_auto_maskandscale(False)
        variable[:] = 50
        variable[0, 5, 2] = netCDF4.default_fillvals[kind] if odd is None else odd
        variable.setncatts(attrs)
    return path


@pytest.mark.parametrize("chunks", [None, {"day": 2}])
@pytest.mark.parametrize(
    ("kind", "odd", "attrs", "expected"),
    [
        ("f8", None, {}, np.nan),
        ("f4", None, {"format": "NETCDF3_CLASSIC"}, np.nan),
        ("i4", None, {}, np.nan),
        ("i2", None, {"scale_factor": 0.5}, np.nan),
        ("f8", None, {"missing_value": -999.0}, np.nan),
        ("f4", -999.9, {"missing_value": -999.9}, np.nan),
        ("f8", -2, {"missing_value": [-1.0, -2.0], "fill": -9.0}, np.nan),
        ("f8", -9, {"missing_value": -1.0, "fill": -9.0}, np.nan),
        ("f8", 4_001, {"valid_range": [-500.0, 4_000.0]}, np.nan),
        ("f8", 4_000, {"valid_range": [-500.0, 4_000.0]}, 4_000),
        ("f8", -501, {"valid_min": -500.0}, np.nan),
        ("i2", 101, {"scale_factor": 0.5, "valid_max": np.int16(100)}, np.nan),
        ("i2", 101, {"scale_factor": 0.5, "valid_max": 100.0}, 50.5),
        ("i2", -32_767, {"scale_factor": 0.5, "fill": -1}, -16_383.5),
        ("i2", -2, {"_Unsigned": "true", "fill": -1}, 65_534),
        ("i2", -1, {"_Unsigned": "true", "fill": -1}, np.nan),
        ("i1", None, {}, -127),
    ],
)
def test_missing_and_invalid_values(tmp_path, kind, odd, attrs, expected, chunks):
    path = write(tmp_path / "a.nc", kind, odd, **attrs)
    values = np.full((2, 24, 3), 50 * attrs.get("scale_factor", 1.0))
    values[0, 5, 2] = expected
    np.testing.assert_array_equal(read_panel(path, chunks=chunks)["forecast"].sel(level=1), values)


def test_a_valid_range_is_not_inherited(tmp_path):
    data = xr.load_dataset(write(tmp_path / "a.nc", valid_max=100.0))
    data["forecast"].values[:] = 500
    save(data, tmp_path / "b.nc")
    assert "valid_max" not in xr.load_dataset(tmp_path / "b.nc")["forecast"].attrs
    data.assign_attrs(xthief_format_version=1).to_netcdf(tmp_path / "released.nc")
    for name in ("b.nc", "released.nc"):
        assert read_panel(tmp_path / name)["forecast"].count() == 144


@pytest.mark.parametrize(
    ("units", "days", "tz"),
    [
        ("days since 2025-03-29 00:00:00+01:00", (0, 1, 2), None),
        ("days since 2025-03-29 00:00 -6:00", (0, 1, 2), None),
        ("days since 2025-03-29T00:00:00+1000", (0, 1, 2), None),
        ("hours since 2025-03-29 00:00:00+01:00", (0, 24, 47), None),
        ("hours since 2025-03-28 00:00:00+00:00", (23, 47, 70), "CET"),
    ],
)
def test_days_start_at_local_midnight(tmp_path, units, days, tz):
    panel = read_panel(write(tmp_path / "a.nc", days=days, units=units), tz=tz, chunks={})
    assert list(panel.indexes["day"]) == list(pd.date_range("2025-03-29", periods=3))


def test_doubtful_days(tmp_path):
    path = write(tmp_path / "a.nc", units="days since 2025-03-28 23:00")
    with pytest.raises(XthiefError, match=r"2025-03-28 23:00.*tz="):
        read_panel(path)
    with pytest.raises(XthiefError, match="day without a date"):
        read_panel(write(tmp_path / "a.nc", days=(0, 1, netCDF4.default_fillvals["i4"])))


def test_a_lazy_panel_never_shows_a_newer_file(tmp_path):
    old, path = toy_panel(days=5), tmp_path / "a.nc"
    save(old, path)
    lazy = read_panel(path, chunks={"day": 2})
    sent_to_worker = pickle.dumps(lazy)
    save(lazy + 1, path)
    for stale in (lazy, pickle.loads(sent_to_worker)):
        with pytest.raises(XthiefError, match="has changed since it was opened"):
            stale.compute()

    lazy = read_panel(path, chunks={"day": 2})
    xr.testing.assert_equal(lazy, old + 1)
    save(toy_panel(days=6), tmp_path / "b.nc")
    shutil.copyfile(tmp_path / "b.nc", path)
    with pytest.raises(XthiefError, match="has changed since it was opened"):
        lazy.compute()


def test_dask_keys_differ_with_whatever_changes_the_values(tmp_path):
    paths = [write(tmp_path / f"{odd}.nc", odd=odd) for odd in (1, 2)]
    options = [{}, {"chunks": {"day": 1}}, {"experts": ["1", "2"]}, {"experts": ["2", "1"]}]
    options += [{"tz": "CET"}, {"levels": [12]}]
    panels = [read_panel(path, **{"chunks": {}, **more}) for path in paths for more in options]
    assert len({panel["forecast"].data.name for panel in panels}) == len(panels)
    assert read_panel(paths[0], chunks={})["forecast"].data.name == panels[0]["forecast"].data.name


def test_lazy_variables_of_every_kind_are_saved(tmp_path):
    values = np.array([3, 0, 2])
    data = xr.Dataset({kind: ("x", values.astype(kind)) for kind in ("f4", "i8", "u1", "bool")})
    data = data.assign(total=data["f4"].sum()).assign_coords(label=("x", values / 2))
    save(data.chunk(2).assign(total=data["f4"].chunk().sum()), tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_equal(stored, data)
    assert stored.dtypes == data.dtypes


def test_four_threads_read_and_save(tmp_path):
    def work(number):
        panel, path = toy_panel(days=4, seed=number), tmp_path / f"{number}.nc"
        save(panel, path)
        for chunks in (None, {"day": 2}) * 2:
            save(read_panel(path, chunks=chunks) + 1, path)
        xr.testing.assert_allclose(read_panel(path), panel + 4)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(8)))


@pytest.mark.parametrize(
    "attrs",
    [{"a/b": 1}, {"": 1}, {"seed": 2**70}, {"_NCProperties": "a"}, {"a": "\ud800"}],
    ids=ascii,
)
def test_an_attribute_that_cannot_be_stored_is_named(tmp_path, attrs):
    panel = toy_panel(days=2)
    for data in (panel.assign_attrs(attrs), panel["observed"].assign_attrs(attrs)):
        with pytest.raises(XthiefError, match=f"cannot store the attribute {next(iter(attrs))!r}"):
            save(data, tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())


def test_more_lazy_files_than_are_kept_open(tmp_path):
    lazy = [read_panel(write(tmp_path / f"{n}.nc", odd=n), chunks={"day": 1}) for n in range(12)]
    lazy[0].close()
    odd = xr.concat(lazy, "file")["forecast"].sel(level=1, expert=1, position=6).isel(day=2)
    for _ in range(2):
        assert odd.values.tolist() == list(range(12))
