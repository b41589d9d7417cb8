import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from tests.studies.jld2 import write_market
from tests.support import toy_panel
from xthief.cli import main

NAMES = ["<b>x</b>", "=1+1", "a_b & 5%", "a+b", "shr", "[/red]"]
LABELS = ["<b>x</b>", '"=1+1"', "a_b & 5%", '"a+b"', '"shr"', "[/red]"]
TABLES = ("main", "structures", "shrinkage", "leave_one_out", "sequential")
FURTHER = ["rmae", "mcs", "battery", "intervals", "interval_tests"]
FURTHER += [f"mae_by_{by}" for by in ("position", "weekday", "month", "year")]


def xthief(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    """A panel with awkward names and coherent experts, its study, and what that printed."""
    folder = tmp_path_factory.mktemp("study")
    panel = toy_panel(days=150, m=2, experts=NAMES)
    panel["forecast"] = panel.forecast.thief.aggregate()
    panel = panel.expand_dims(zone=["=north"])
    panel.to_netcdf(folder / "panel.nc")
    result = xthief("study", folder / "panel.nc", "-o", folder / "out", "--start", "2024-02")
    assert result.exit_code == 0, result.output
    return panel, folder / "out", result


def test_the_folder_holds_every_file(studied):
    tables = {f"{t}_{m}.{x}" for t in TABLES for m in ("mae", "rmse") for x in ("csv", "tex")}
    tables |= {f"{t}.{x}" for t in FURTHER for x in ("csv", "tex")}
    names = {path.name for path in studied[1].iterdir()}
    assert names == {"report.html", "forecasts.nc", "scores.nc", "figures", *tables}
    figures = list((studied[1] / "figures").iterdir())
    assert len(figures) == 11
    assert all(ElementTree.parse(path).getroot().tag.endswith("svg") for path in figures)


def test_files_agree_with_each_other_and_with_the_panel(studied):
    panel, folder, _ = studied
    saved, scores = (xr.load_dataset(folder / name) for name in ("forecasts.nc", "scores.nc"))
    base = saved.forecast.loc[LABELS]
    np.testing.assert_allclose(base, panel.forecast[..., 31:].transpose("expert", ...))
    rmse = np.sqrt(((saved.forecast - saved.observed) ** 2).mean(["position", "day"]))
    np.testing.assert_allclose(scores.rmse, rmse)
    table = pd.read_csv(folder / "structures_rmse.csv", index_col="method")
    expected = rmse.loc[list(table.index.str.removeprefix("'"))].squeeze("zone").sel(level=[1, 2])
    np.testing.assert_allclose(table[["1", "2"]], expected)
    assert table.loc["shr", "1"] != table.loc['"shr"', "1"]
    assert set(table["zone"]) == {"'=north"}


def test_the_page_stands_alone_opens_with_the_verdict_and_keeps_names_as_text(studied):
    _, folder, result = studied
    page = Page(folder / "report.html")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert page.tags.count("img") == 11
    assert not {"b", "script"} & set(page.tags)
    assert set(LABELS) <= set(page.texts)
    headline = page.texts[page.texts.index("Verdict (zone =north)") + 1]
    assert headline in " ".join(result.stdout.split())
    assert all(label in result.stdout for label in LABELS)


def test_estimators_that_cannot_be_computed_are_listed_without_a_warning(studied):
    _, folder, result = studied
    texts = Page(folder / "report.html").texts
    assert "Not scored: lis; lis_be; gis; gis_be." in texts
    assert "lis" not in result.stderr
    assert "Warnings" not in texts
    assert (
        pd.read_csv(folder / "shrinkage_mae.csv", index_col="method").loc["lis", "1":].isna().all()
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(studied, tmp_path):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("booktabs is not installed")
    tables = "".join(path.read_text() + r"\clearpage" for path in studied[1].glob("*.tex"))
    start = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{start}\n{tables}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, text=True).stdout
    assert not re.search("Overfull|too large", log)


@pytest.mark.usefixtures("no_figures")
def test_a_failure_while_writing_leaves_earlier_files_whole(studied, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    folder = shutil.copytree(studied[1], tmp_path / "out")
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    toy_panel(days=14, m=1).to_netcdf(tmp_path / "panel.nc")
    monkeypatch.setattr("xthief.studies.study.save", full_disk)
    result = xthief("study", tmp_path / "panel.nc", "-o", folder, "--quick")
    assert (result.exit_code, "No space left" in result.stderr) == (1, True)
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["study", "forecasts.nc", "-o", "."], "is also an input"),
        (["study", "forecasts.nc", "-o", "forecasts.nc/out"], "Cannot make the folder"),
        (["study", "forecasts.nc", "-o", "new/out", "--start", "2030"], "--start .*2024-02-29"),
        (["study", "absent.nc", "-o", "out"], "no file at absent.nc"),
        (["replicate", "."], "has no file such as arx-epex.jld2"),
        (["replicate", ".", "--market", "omie"], 'lacks "arx-omie.jld2"'),
    ],
)
def test_a_refusal_leaves_nothing_behind(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    toy_panel().to_netcdf("forecasts.nc")
    result = xthief(*arguments)
    assert (result.exit_code, bool(re.search(message, result.stderr))) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["forecasts.nc"]


@pytest.mark.usefixtures("no_figures")
def test_the_demo_says_simulated_prints_accuracy_and_ends_in_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("xthief.cli.demo._HISTORY", 40)
    monkeypatch.setattr("xthief.cli.demo._TEST", 10)
    result = xthief("demo")
    assert result.exit_code == 0, result.output
    assert result.stdout.startswith("The data is simulated")
    row = next(line for line in result.stdout.splitlines() if line.startswith("shr_be"))
    mae = xr.load_dataset("xthief-demo/scores.nc").mae.loc["shr_be"].sortby("level")
    np.testing.assert_allclose(np.array(row.split()[1:], dtype=float), mae, atol=0.005)
    assert "simulated" in Page(tmp_path / "xthief-demo" / "report.html").texts[0]
    assert "Simulated" in Page(tmp_path / "xthief-demo" / "2023-02-19.html").texts[0]


@pytest.mark.usefixtures("no_figures")
def test_replicate_sets_our_figures_beside_the_published(tmp_path):
    panel = write_market(tmp_path, "omie")
    result = xthief("replicate", tmp_path, "-o", tmp_path / "out")
    assert result.exit_code == 0, result.output
    table = pd.read_csv(tmp_path / "out" / "omie" / "published.csv", index_col=[0, 1, 2])
    error = (panel.thief.combine() - panel.observed).sel(level=1, day=slice("2021", None))
    row = table.loc["mae", "shr_be", 1]
    assert (row["ours"], row["days"]) == pytest.approx((abs(error).mean().item(), 17))
    assert f"{row['ours']:.2f} {row['published']:.2f}" in " ".join(result.stdout.split())
    assert "0 of 512 figures agree" in result.stdout
    assert "17 of the paper's 1,461 test days" in result.stdout
    assert (tmp_path / "out" / "omie" / "report.html").exists()
