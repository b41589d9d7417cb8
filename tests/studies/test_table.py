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
    panel = panel.rename(expert="x_<i>")
    table = xthief.table(panel, dim="x_<i>").format("{:.5f}", subset=[6])
    assert r"a\_1 \& \textless{}b" in table.to_latex()
    assert f"{table.data.loc['D', 6]:.5f}" in table.to_latex()
    assert r"x\_\textless{}i" in table.to_latex()
    page = table.to_html()
    assert "x_&lt;i&gt;" in page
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


def test_the_default_marks_are_against_the_best_of_each_level(panel):
    found = cells(xthief.table(panel).to_latex())
    scores = xthief.score(panel)["mae"].sortby("level")
    pairs = xthief.pairwise_test(panel, alternative="two-sided").p_value.sortby("level")
    alike = (pairs.sel(against=scores.idxmin("expert")) >= 0.01) & (scores > scores.min("expert"))
    assert alike.any()
    assert ((np.char.find(found, "script{a}") > 0) == alike.values).all()


def test_horizons_may_be_the_methods(panel):
    ahead = panel["forecast"][:2].rename(expert="horizon").assign_coords(horizon=[1, 2])
    expected = xthief.score(panel.isel(expert=[0, 1]))["mae"].sortby("level")
    np.testing.assert_allclose(xthief.table(ahead, panel, dim="horizon").data, expected)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles_and_stays_on_the_page(panel, tmp_path):
    grid = xthief.combine(panel, structure=["by_expert", "by_node"], window=[20, None])
    wide = toy_panel(20, m=96, experts=["a_1", "b"])
    tall = xr.concat(15 * [panel], "price_area")
    tables = [xthief.table(*x).to_latex() for x in ([grid, panel], [wide], [tall])]
    tables.append(xthief.table(tall).to_latex(environment="longtable"))
    start = r"\documentclass{article}\usepackage{booktabs,graphicx,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text("\n".join([start, *tables, r"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert not re.search("Overfull|too large", log)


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
