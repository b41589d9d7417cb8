import csv
import os
import pickle
import signal
import subprocess
import sys

import dask.array
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from tests.support import no_compute, toy_panel
from xthief import XthiefError
from xthief.io import atomic, check_output, csv_text, from_series, read_panel, save


@pytest.fixture
def panel():
    return toy_panel(days=5)


@pytest.fixture
def stored(panel, tmp_path):
    save(panel, tmp_path / "panel.nc")
    return tmp_path / "panel.nc"


def test_netcdf_round_trip(panel, stored):
    xr.testing.assert_identical(read_panel(stored), panel.assign_attrs(xthief_format_version=2))
    assert panel.attrs == {}


def test_chunks_keep_it_lazy(panel, stored):
    with no_compute():
        lazy = read_panel(stored, chunks={"day": 2, "lag": 1})
    assert lazy["forecast"].chunksizes["day"] == (2, 2, 1)
    xr.testing.assert_equal(lazy, panel)


def test_a_file_can_be_read_while_it_is_open(panel, stored):
    with xr.open_dataset(stored):
        for _ in range(3):
            xr.testing.assert_equal(read_panel(stored), panel)
    with read_panel(stored, chunks={}) as first:
        for _ in range(3):
            with read_panel(stored, chunks={"day": 2}) as again:
                xr.testing.assert_equal(again, panel)
            xr.testing.assert_equal(first, read_panel(stored))
        xr.testing.assert_equal(pickle.loads(pickle.dumps(first)), panel)


def test_a_file_that_was_replaced_is_read_anew(panel, stored):
    first = read_panel(stored, chunks={})["observed"].data.name
    save(panel + 1, stored)
    second = read_panel(stored, chunks={})
    assert second["observed"].data.name != first
    xr.testing.assert_equal(second, panel + 1)


@pytest.mark.parametrize("opener", [read_panel, xr.load_dataset])
def test_packing_and_short_names_are_not_inherited(panel, tmp_path, opener):
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    encoding = {"forecast": packing, "expert": {"dtype": "S1"}}
    panel.to_netcdf(tmp_path / "in.nc", encoding=encoding)
    data = opener(tmp_path / "in.nc")
    data["forecast"].values[:] *= 1_000
    data = xr.concat(
        [data, data.isel(expert=[0]).assign_coords(expert=["a long name"])], "expert", "minimal"
    )
    save(data, tmp_path / "out.nc")
    back = xr.load_dataset(tmp_path / "out.nc")
    np.testing.assert_array_equal(back["forecast"], data["forecast"])
    assert list(back["expert"].values) == ["A", "B", "C", "a long name"]


def test_names_stored_as_bytes_become_text(panel, tmp_path):
    panel.assign_coords(expert=np.array([b"A  ", b"BB ", b"CCC"])).to_netcdf(tmp_path / "a.nc")
    assert list(read_panel(tmp_path / "a.nc")["expert"].values) == ["A", "BB", "CCC"]


def test_what_netcdf_cannot_hold_is_converted(panel, tmp_path):
    data = panel["observed"].stack(node=["level", "position"]).rename(None)
    data = data.assign_coords(day=data.indexes["day"].tz_localize("CET"))
    save(data.assign_attrs(a=None, b=True, c={"d": 1}), tmp_path / "a.nc")
    back = read_panel(tmp_path / "a.nc")["value"]
    assert back.attrs == {"units": "EUR/MWh", "a": "none", "b": "true", "c": "{'d': 1}"}
    assert back["timezone"] == "CET"
    np.testing.assert_array_equal(back, data)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("unlimited", [None, ["day"]])
def test_a_truncated_file_is_refused(panel, tmp_path, form, unlimited):
    path = tmp_path / "a.nc"
    panel.transpose("day", ...).to_netcdf(path, format=form, unlimited_dims=unlimited)
    np.testing.assert_array_equal(
        read_panel(path)["observed"], panel["observed"].transpose("day", ...)
    )
    whole = path.read_bytes()
    for size in (0, 3, 40, len(whole) // 2, len(whole) - 8):
        path.write_bytes(whole[:size])
        with pytest.raises(XthiefError, match=r"a\.nc is not a whole netCDF file"):
            read_panel(path, chunks={})


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("time,price\n", "a.nc", "not a whole netCDF"),
        (b"CDF\x05" + bytes(40), "a.nc", "nccopy"),
        ("<!DOCTYPE html><p>Log in", "a.csv", "download failed"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "a.csv", "not a table"),
        (b"PK\x03\x04broken", "a.xlsx", "not a whole Excel"),
        (b"\xd0\xcf\x11\xe0old", "a.xls", "not a whole Excel"),
        (b"PAR1broken", "a.parquet", "not a whole Parquet"),
        (b"\x1f\x8bbroken", "a.csv.gz", "not a whole gzip"),
        ("", "a.csv", "is empty"),
    ],
)
def test_a_foreign_file_is_refused(saved, content, name, message):
    with pytest.raises(XthiefError, match=message):
        read_panel(saved(content, name))


def test_a_newer_format_is_refused_by_name(panel, tmp_path):
    newer = {"xthief_format_version": 3}
    for data in panel.assign_attrs(newer), panel["observed"].assign_attrs(newer):
        data.to_netcdf(tmp_path / "a.nc")
        with pytest.raises(XthiefError, match=r"a\.nc has xthief format version 3.*Upgrade"):
            read_panel(tmp_path / "a.nc")


def test_an_input_is_not_overwritten_under_any_name(panel, stored, tmp_path):
    (tmp_path / "link.nc").symlink_to(stored)
    os.link(stored, tmp_path / "hard.nc")
    for name in ("panel.nc", "link.nc", "hard.nc"):
        for inputs in (stored, [str(stored)], tmp_path, tmp_path / "pan*.nc"):
            with pytest.raises(XthiefError, match="also an input"):
                save(panel, tmp_path / name, inputs=inputs)


@pytest.mark.parametrize(
    ("name", "message"), [("no/a.nc", "no folder"), (".", "a folder"), ("a.txt", '".csv"')]
)
def test_a_bad_output_is_refused_early(tmp_path, name, message):
    with pytest.raises(XthiefError, match=message):
        check_output(tmp_path / name)


def test_ctrl_c_leaves_the_old_file(panel, stored):
    def interrupt(block):
        raise KeyboardInterrupt

    before = stored.read_bytes()
    lazy = panel["observed"].chunk(day=2)
    lazy = lazy.copy(data=dask.array.map_blocks(interrupt, lazy.data, meta=np.empty(())))
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        save(lazy, stored)
    assert stored.read_bytes() == before
    assert list(stored.parent.iterdir()) == [stored]


@pytest.mark.parametrize("name", ["a.nc", "a.csv", "a.parquet"])
def test_a_full_disk_leaves_the_old_file(saved, name):
    resource = pytest.importorskip("resource")
    path, large = saved("old", name), toy_panel(days=400)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(XthiefError, match=r"Could not write.*disk has room"):
            save(large, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_atomic_keeps_links_and_permissions(saved, tmp_path):
    target, link = saved("old"), tmp_path / "link.csv"
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic(link) as draft:
        draft.write_text("new")
        assert target.read_text() == "old"
    assert (link.is_symlink(), target.read_text()) == (True, "new")
    assert target.stat().st_mode & 0o777 == 0o640


def test_csv_has_real_timestamps(tmp_path):
    hours = pd.date_range("2025-10-26", periods=25, freq="h", tz="Europe/Berlin")
    save(from_series(pd.Series(range(25), hours, name="price"), [24, 1]), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[:6] == [
        "time,day,level,position,price",
        "2025-10-26T00:00:00+02:00,2025-10-26,24,1,12.0",
        "2025-10-26T00:00:00+02:00,2025-10-26,1,1,0.0",
        "2025-10-26T01:00:00+02:00,2025-10-26,1,2,1.0",
        "2025-10-26T02:00:00+02:00,2025-10-26,1,3,2.0",
        "2025-10-26T02:00:00+01:00,2025-10-26,1,3,3.0",
    ]


def test_csv_of_a_result_with_further_dimensions(panel, tmp_path):
    combined = panel["observed"].expand_dims(zone=["N", "=1+1"])
    shift = xr.DataArray([-1, 1], {"quantile": [0.1, 0.9]})
    save(xr.Dataset({"combined": combined, "quantiles": combined + shift}), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table)[4:] == ["zone", "quantile", "combined", "quantiles"]
    assert (len(table), set(table["zone"])) == (12 * 5 * 2 * 2, {"N", "'=1+1"})
    np.testing.assert_allclose(
        table["quantiles"] - table["combined"], np.sign(table["quantile"] - 0.5)
    )


def test_csv_of_scores(tmp_path):
    scores = xr.Dataset({"mae": ("level", [1.5, 2.5]), "days": 7}, {"level": [24, 1]})
    save(scores, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "level,mae,days\n24,1.5,7\n1,2.5,7\n"


def test_csv_text():
    labels = ["=1+1", " +a", "-a", "@a", "\ta", "a=b", -1.5]
    assert list(map(csv_text, labels)) == ["'=1+1", "' +a", "'-a", "'@a", "'\ta", "a=b", "-1.5"]


@pytest.mark.parametrize("label", ["a\r=1+1", "a;=1+1", 'a;"\t@b', "a\n\x07b;c", "#REF!"])
def test_a_label_stays_one_cell_of_text(panel, tmp_path, label):
    panel = panel.assign_coords(expert=[label, "B", "C"])
    save(panel, tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_bytes().decode().splitlines()
    assert len(lines) == 1 + 3 * 12 * 5
    assert set(map(len, csv.reader(lines))) == {7}
    # A spreadsheet may split on either sign, or on both.
    assert set(map(len, csv.reader(line.replace(";", ",") for line in lines))) == {7}
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip(' "').startswith(("=", "@")) for cell in cells)
    save(panel, tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert {cell.data_type for cell in sheet["E"]} == {"s"}
    assert read_panel(tmp_path / "a.csv")["expert"][0] == " ".join(label.replace("\a", "").split())


def test_the_gaps_of_a_panel_get_no_rows(panel, tmp_path):
    save(panel.where(panel["level"] == 1), tmp_path / "a.csv")
    assert len(pd.read_csv(tmp_path / "a.csv")) == 3 * 6 * 5


def test_saving_keeps_the_group(panel, stored):
    others = [54_321] if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if (group := next(iter(others), None)) is None:
        pytest.skip("there is no second group")
    os.chown(stored, -1, group)
    save(panel, stored)
    assert stored.stat().st_gid == group


def test_sigterm_to_a_command_leaves_no_draft(stored):
    job = """
import os, signal
from xthief.__main__ import run
os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)
run()
"""
    (output := stored.with_name("out.nc")).write_text("old")
    run = subprocess.run([sys.executable, "-c", job, "convert", stored, "-o", output])
    assert run.returncode == 128 + signal.SIGTERM
    assert (sorted(stored.parent.iterdir()), output.read_text()) == ([output, stored], "old")
