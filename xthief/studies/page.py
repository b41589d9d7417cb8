"""The study's report, as one HTML page that needs no other file."""

from collections.abc import Sequence

from xthief.exceptions import show
from xthief.report import Case, Cell, TextRow, case_name
from xthief.report import Image, render
from xthief.studies.formats import text_rows
from xthief.studies.intervals import DRAWS, QRA_REFIT
from xthief.studies.methods import REFERENCE
from xthief.studies.results import Study
from xthief.studies.tables import all_tables, summary
from xthief.studies.verdict import verdict


class CaseReport:
    """All that is reported of one zone, horizon or scenario."""

    def __init__(self, case: Case, study: Study) -> None:
        self.case, self.study, self.name = case, study, case_name(case)
        self.verdict, self.summary, self.tables = verdict(study), summary(study), all_tables(study)
        self.figures: dict[str, Image] = {}

    @property
    def period(self) -> str:
        """The first and the last day that were scored."""
        used = self.study.scores["used"].loc[REFERENCE].any("level").to_series()
        return " to ".join(show(day) for day in used.index[used][[0, -1]])

    @property
    def days(self) -> list[list[TextRow]]:
        """A row with the number of test days at each level."""
        days = self.study.table("days").loc[REFERENCE]
        return [[TextRow("test days", [Cell(f"{count:,}") for count in days])]]


def page(study: Study, cases: Sequence[CaseReport], title: str, notes: Sequence[str]) -> str:
    """The report of all cases."""
    constants = {"draws": DRAWS, "qra_refit": QRA_REFIT, "text_rows": text_rows}
    settings = study.scores.attrs
    return render(
        "study.html", title=title, notes=notes, cases=cases, settings=settings, **constants
    )
