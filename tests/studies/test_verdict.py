"""The verdict must follow the evidence, whichever way that points."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xthief.evaluation.contest import Contest
from xthief.studies.formats import as_csv, as_latex
from xthief.studies.results import Study, StudyMethods
from xthief.studies.scoring import score_study
from xthief.studies.tabulating import ScoreRow, ScoreTable
from xthief.studies.verdict import verdict as verdict_of


def verdict(sizes, experts="AB", days=200, late=None):
    """The verdict on methods whose errors are independent, and of size 2 unless given."""
    methods = StudyMethods(list(experts))
    size = np.array([sizes.get(method, 2) for method in methods.all])
    errors = size[:, None, None] * np.random.default_rng(0).normal(size=(len(size), 4, days))
    coords = {"model": methods.all, "day": np.arange(days)}
    forecast = xr.DataArray(errors, coords, ("model", "position", "day")).thief.pack()
    if late:
        forecast.loc[late, :, : days // 2] = np.nan
    contest = Contest.of(forecast, 0 * forecast[-1].drop_vars("model"))
    scores = score_study(contest, methods, None, None, {}, "synchronous")
    return verdict_of(*Study(methods, contest, None, scores).cases())


@pytest.mark.parametrize(
    ("sizes", "headline"),
    [
        (
            {"adaptive": 1, "B": 1.5},
            r"Use adaptive: .* 3\d.\d% lower than that of B.*significant\. .*",
        ),
        (
            {"adaptive": 1, "A+correct": 1.5},
            r"Use adaptive: .* alone gives 2\d.\d% \(A\+correct\), and pooling adds 2\d.\d points, "
            r"which is significant\.",
        ),
        (
            {"adaptive": 1, "B+correct": 1.02},
            r"Use adaptive: .* alone gives [45].*\(B\+correct\), .*pooling .*not.*",
        ),
        (
            {"adaptive": 1.5, "B+correct": 1},
            r"Use B\+correct, one expert with error correction: .*",
        ),
        (
            {"sa": 1, "A+correct": 3, "B+correct": 3},
            r"Use the simple average: .* alone gains nothing .* due to pooling\.",
        ),
        ({"shr_be": 1, "sa": 1.05}, r"Use shr_be: .* not clearly better than the simple average\."),
        ({"shr_be": 1, "qis": 0.5}, r"Use shr_be: .* qis did significantly better .*"),
        ({"A": 1}, r"Keep A, the best expert: it is significantly more accurate .*"),
        ({"A": 0}, r"Keep A, .*"),
        ({}, r"No clear gain: .* chance could explain that\."),
    ],
)
def test_the_headline(sizes, headline):
    assert re.fullmatch(headline, verdict(sizes).headline)


def test_a_short_record_and_a_lone_expert_are_pointed_out():
    found = verdict({}, experts="A", days=5)
    assert found.headline.endswith("This rests on only 5 days.")
    assert "one expert" in found.caveats[1]


def test_a_late_expert_that_is_better_is_not_hidden():
    found = verdict({"shr_be": 1, "B": 0.5}, late="B")
    assert "B alone is significantly better" in found.headline
    assert any("On its 99 days" in point for point in found.evidence)
    assert "Not scored: B." in found.caveats


def table(**rows):
    group = [ScoreRow(label, pd.Series(values, [1, 2])) for label, values in rows.items()]
    return ScoreTable("MAE", "Title", "", [group], decimals=1)


def test_scores_that_print_alike_share_their_place():
    (group,) = table(a=[1.01, 5], b=[1.02, np.nan], c=[2, 4], d=[3, 4]).text_rows()
    assert [[cell.place for cell in line.cells] for line in group] == [
        [1, 0],
        [1, 0],
        [2, 1],
        [0, 1],
    ]
    assert group[1].cells[1].text == "-"


def test_latex_gets_labels_as_text():
    text = as_latex([({"zone": "N_1"}, table(**{r"[a] \x{~^} $#--": [1, 2], "b": [2, 1]}))])
    label = r"{}{[}a{]} \textbackslash{}x\{\textasciitilde{}\textasciicircum{}\} \$\#{-}{-}"
    assert label + r" & \textbf{1.0} & 2.0 \\" in text
    assert r"Title, zone N\_1" in text


def test_latex_parts_the_hours_of_a_day_into_two_tables():
    hours = ScoreTable("MAE", "", "", [[ScoreRow("a", pd.Series(range(24)))]], 0, "position")
    rows = [x for x in as_latex([({}, hours)]).splitlines() if x.startswith("{}a")]
    assert [re.findall(r"\d+", row) for row in rows] == np.arange(24).astype(str).reshape(
        2, -1
    ).tolist()


@pytest.mark.parametrize("label", ["a;=1+1", "a\r=1", "=1", "a\t@b", 'a,"b'])
def test_a_label_stays_one_cell_of_text_in_csv(label):
    text = as_csv([({"zone": label}, table(**{label: [1, 2]}))])
    (_, row) = csv.reader(io.StringIO(text, newline=""))
    assert (len(row), row[2:]) == (4, ["1", "2"])
    assert not re.search(r"(^|[;\t\r])[=@]", row[0] + "\r" + row[1])
