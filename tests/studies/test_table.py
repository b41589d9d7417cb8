import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import toy_panel
from xthief import XthiefError


@pytest.fixture(scope="module")
def panel():
    panel = toy_panel(experts=["A", "a_1 & <b>", "C", "D"])
    noise = 0.3 * np.random.default_rng(0).normal(size=panel["observed"].shape)
    panel["forecast"][1] = panel["forecast"][0] + noise
    return panel


def cells(latex):
    rows = [line.removesuffix(r" \\") for line in latex.splitlines() if line.startswith("{}")]
    return np.array([row.split(" & ")[1:] for row in rows])


@pytest.mark.parametrize(("metric", "loss"), [("mae", "absolute"), ("rmse", "squared")])
def test_the_best_is_bold_and_marks_follow_the_test(panel, metric, loss):
    table = xthief.table(panel, metric=metric, baseline=["A", "C"], significance=0.05, decimals=4)
    scores = xthief.score(panel)[metric].sortby("level")
    np.testing.assert_allclose(table.data, scores)
    found = cells(table.to_latex())
    assert (np.char.startswith(found, r"\textbf") == (scores == scores.min("expert"))).all()
    pairs = xthief.pairwise_test(panel, loss=loss, alternative="two-sided").p_value.sortby("level")
    for mark, other in (("a", "A"), ("b", "C")):
        alike = (pairs.sel(against=other) >= 0.05) & (panel.expert != other)
        marked = np.vectorize(lambda x, mark=mark: bool(re.search(rf"script{{\w*{mark}", x)))(found)
        assert (marked == alike.values).all()
    assert "script{a}" in found[1, 0]


def test_each_markup_gets_its_own_escapes_and_further_styling_is_kept(panel):
    table = xthief.table(panel).format("{:.5f}", subset=[6])
    assert r"a\_1 \& \textless{}b" in table.to_latex()
    assert f"{table.data.loc['D', 6]:.5f}" in table.to_latex()
    page = table.to_html()
    assert "a_1 &amp; &lt;b&gt;" in page
    assert "font-weight: bold" in page
    assert "<sup>a</sup>" in page
    assert "a_1 & <b>" in table.to_string()
    assert "<sup>" not in table.to_string()


def test_each_zone_has_its_own_best(panel):
    zones = xr.concat([panel, 10 * panel], pd.Index(["N", "S"], name="zone")).chunk(day=30)
    table = xthief.table(zones, decimals=6)
    assert table.data.index.names == ["zone", "expert"]
    assert table.to_latex().count(r"\textbf") == 2 * 4


def test_horizons_may_be_the_methods(panel):
    ahead = panel["forecast"][:2].rename(expert="horizon").assign_coords(horizon=[1, 2])
    expected = xthief.score(panel.isel(expert=[0, 1]))["mae"].sortby("level")
    np.testing.assert_allclose(xthief.table(ahead, panel, dim="horizon").data, expected)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_table_of_a_sweep_compiles(panel, tmp_path):
    grid = xthief.combine(panel, structure=["by_expert", "by_node"], window=[20, None])
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(
        f"{start}{xthief.table(grid, panel).to_latex()}\\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "bias"}, 'Choose from "mae"'),
        ({"baseline": "E"}, "not among the labels"),
        ({"significance": 5}, "between 0 and 1"),
    ],
)
def test_bad_input_is_refused(panel, options, message):
    with pytest.raises(XthiefError, match=message):
        xthief.table(panel, **options)
