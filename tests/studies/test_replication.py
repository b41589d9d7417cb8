import pickle

import numpy as np
import pytest

from tests.studies.jld2 import hdf5, write_market
from tests.support import ROOT, no_compute, shared
from xthief import XthiefError
from xthief.studies.jld2 import read_market


def rewrite(path, name, change):
    with hdf5(path, "r+") as file:
        values = change(file[name][()])
        del file[name]
        if values is not None:
            file[name] = values


def test_the_files_are_read_lazily_into_the_panel_that_they_hold(tmp_path):
    panel = write_market(tmp_path).sortby("lag")
    with no_compute():
        read = read_market(tmp_path, "epex")
    assert read.errors.chunksizes["day"] == (16, 4)
    read = pickle.loads(pickle.dumps(read)).thief.unpack()
    assert read.indexes["day"].equals(panel.indexes["day"])
    for name, array in panel.items():
        np.testing.assert_array_equal(read[name].transpose(*array.dims), array)


def test_files_may_differ_in_types_and_sample_size(tmp_path):
    panel = write_market(tmp_path).sortby("lag")
    path = tmp_path / "xgb-epex.jld2"
    rewrite(path, "dates", lambda dates: dates.astype("i4"))
    rewrite(path, "observations", lambda values: values.astype("f4"))
    rewrite(path, "in_sample_errors", lambda values: values[..., 4:])
    errors = read_market(tmp_path, "epex").errors.thief.unpack().sel(expert="XGB")
    np.testing.assert_array_equal(errors[..., :11], panel.errors.sel(expert="XGB")[..., :11])
    assert errors[..., 11:].isnull().all()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("dates", lambda x: x + 10_000, "disagree on the dates of 2020-12-29"),
        ("dates", lambda x: x[::-1], "twice or out of order"),
        ("dates", lambda x: x + 0.5, "not YYYYMMDD"),
        ("dates", lambda x: x.astype("f4"), "YYYYMMDD|out of order"),
        ("dates", lambda x: x.astype("S8"), 'no array of numbers named "dates"'),
        ("observations", lambda x: x + (np.arange(20) == 3), "observations of 2021-01-01"),
        ("observations", lambda x: x[::-1], "not the means of their hours"),
        ("forecasts", np.transpose, r"shape \(20, 60\), not \(60, 20\)"),
        ("in_sample_errors", lambda x: x[..., 0], r"not \(60, 20, any\)"),
        ("in_sample_errors", lambda x: None, 'named "in_sample_errors"'),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, name, change, message):
    write_market(tmp_path, samples=2)
    rewrite(tmp_path / "narx-epex.jld2", name, change)
    with pytest.raises(XthiefError, match=message) as refusal:
        read_market(tmp_path, "epex")
    assert "narx-epex.jld2" in str(refusal.value)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-100], lambda data: b"", lambda data: b"version https://git-lfs\n"],
)
def test_a_broken_download_is_named(tmp_path, damage):
    write_market(tmp_path, samples=2)
    path = tmp_path / "arx-epex.jld2"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(XthiefError, match=r"arx-epex\.jld2 is not a whole JLD2 file.*Download"):
        read_market(tmp_path, "epex")
    path.unlink()
    with pytest.raises(XthiefError, match=r'lacks "arx-epex\.jld2"'):
        read_market(tmp_path, "epex")


def test_the_published_figures_are_a_true_copy():
    copy = ROOT / "xthief" / "studies" / "published_accuracy.csv"
    assert copy.read_text() == shared("paper/published_accuracy.csv").read_text()
