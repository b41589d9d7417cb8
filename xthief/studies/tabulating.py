"""Turn scores and tests into the rows of a table, for `table` and for a study alike."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.metrics import MetricName
from xthief.evaluation.scores import percent_gain
from xthief.report import Cell, TextRow, number
from xthief.studies.results import LOSSES, SIGNIFICANCE, decimals_for

BEST = object()
"""As a baseline, the best method of each level."""


class ScoreRow(NamedTuple):
    """One method's score in each column, or with `over` its gain in percent on that method."""

    method: str
    values: pd.Series
    over: str = ""
    marks: Sequence[str] = ()
    decimals: int | None = None
    """Overrides the table's number of decimals."""

    @property
    def label(self) -> str:
        """What the row is called."""
        return f"{self.method} over {self.over}, %" if self.over else self.method


@dataclass(frozen=True)
class ScoreTable:
    """Groups of rows with the same columns: as a rule the levels, from fine to coarse."""

    measure: str
    title: str
    note: str
    groups: list[list[ScoreRow]]
    decimals: int
    across: str = "level"
    """What the columns are."""
    heading: Callable[[Any], str] = str
    """Turns a column's label into its heading, on the page and in the terminal."""
    ranked: bool = True
    """Whether the lowest numbers of each column are marked as the best."""

    @property
    def rows(self) -> list[ScoreRow]:
        """The rows of all groups."""
        return [row for group in self.groups for row in group]

    @property
    def columns(self) -> list[Any]:
        """The labels of the columns."""
        return list(self.rows[0].values.index)

    @property
    def headings(self) -> list[str]:
        """The column headings."""
        return [self.heading(column) for column in self.columns]

    def caption(self, subject: str | None) -> str:
        """What the table shows of some `subject`, such as a zone, and how to read it."""
        title = ", ".join(filter(None, [self.title, subject]))
        caption = f"{title}: {self.measure}" if title else self.measure
        if self.across:
            caption += f" by {self.across}"
        if self.ranked:
            caption += ", with the best in bold and the second best in italics"
        return f"{caption}. {self.note}"

    def text_rows(self) -> list[list[TextRow]]:
        """The groups as they are printed. Scores that are equal after rounding share their rank."""
        scores = np.round([row.values for row in self.rows if not row.over], self.decimals)
        # The worst of a column is never emphasised.
        leaders = [list(np.unique(column[~np.isnan(column)])[:-1][:2]) for column in scores.T]

        def cell(row: ScoreRow, column: int, value: float) -> Cell:
            score, place = np.round(value, self.decimals), 0
            if self.ranked and not row.over and score in leaders[column]:
                place = leaders[column].index(score) + 1
            text = number(value, self.decimals if row.decimals is None else row.decimals)
            return Cell(text, place, row.marks[column] if row.marks else "")

        return [
            [TextRow(row.label, [cell(row, *x) for x in enumerate(row.values)]) for row in group]
            for group in self.groups
        ]


class Rows(NamedTuple):
    """The methods of one group of rows, and those that they are tested against."""

    methods: Sequence[Hashable]
    baselines: Sequence[Hashable] = ()
    as_gain: bool = False
    """Whether the rows give the gain over the first baseline, in place of the score."""


def score_table(
    scores: xr.Dataset,
    metric: MetricName,
    groups: Iterable[Rows],
    *,
    significance: float = SIGNIFICANCE,
    decimals: int | None = None,
    title: str = "",
    note: str = "",
    heading: Callable[[Any], str] = str,
) -> ScoreTable:
    """The paper's table for one series and horizon, from `daily_scores` and `paired_tests`.

    A row gets a letter for each baseline that the test cannot tell it from.
    """
    by_level = scores[metric].transpose("model", "level").to_pandas().sort_index(axis=1)
    methods, levels, values = by_level.index, by_level.columns, by_level.to_numpy()

    def marks(baseline: Hashable, letter: str) -> Any:
        """The letter or "", by method and level."""
        if baseline is BEST:
            others = by_level.fillna(np.inf).to_numpy().argmin(axis=0)
        else:
            others = np.full(len(levels), methods.get_loc(baseline))
        tests = scores["dm_p_value"].sel(loss=LOSSES.get(metric, metric), level=levels)
        against = tests.indexes["against"].get_indexer(methods[others])
        each_level = np.arange(len(levels))
        p_values = tests.transpose("model", "against", "level").values[:, against, each_level]
        is_tested = ~np.isnan(values + values[others, each_level])
        is_tested[others, each_level] = False
        return np.where(is_tested & ~(p_values < significance), letter, "")

    def rows(group: Rows) -> list[ScoreRow]:
        shown, over, places = values, "", None
        if group.as_gain:
            over, places = str(group.baselines[0]), 1
            shown = percent_gain(values, values[methods.get_loc(group.baselines[0])])
        marked: Any = np.full(values.shape, "")
        for baseline, letter in zip(group.baselines, ascii_lowercase, strict=False):
            marked = marked + marks(baseline, letter)
        marked = np.where(np.isnan(shown), "", marked).tolist()
        return [
            ScoreRow(str(methods[at]), pd.Series(shown[at], levels), over, marked[at], places)
            for at in map(methods.get_loc, group.methods)
        ]

    measure = "rMAE" if metric == "rmae" else metric.upper()
    decimals = decimals_for(scores[metric]) if decimals is None else decimals
    filled = [rows(group) for group in groups if len(group.methods)]
    return ScoreTable(measure, title, note, filled, decimals, heading=heading)
