"""A study's tables as cells of text, and those as CSV, LaTeX and log lines. Labels are escaped."""

import csv
from collections.abc import Sequence

import pandas as pd

from xthief.io import csv_text
from xthief.progress import in_terminal, log
from xthief.report import Case, Cell, TextRow, case_name, number
from xthief.studies.styling import latex_text, styled
from xthief.studies.tables import ScoreRow, ScoreTable


def text_rows(table: ScoreTable) -> list[list[TextRow]]:
    """The groups of a table. Scores that are equal after rounding share their rank."""
    scores = pd.DataFrame({row.method: row.values for row in table.rows if not row.over}).T
    rank = scores.round(table.decimals).rank(method="dense").fillna(0).astype(int)
    rank = rank.where(rank.le(2) & rank.lt(rank.max()) & table.ranked, 0)

    def line(row: ScoreRow) -> TextRow:
        label, places = row.method, table.decimals if row.decimals is None else row.decimals
        if row.over:
            label, places = f"{row.method} over {row.over}, %", 1
        ranks = [0] * len(row.values) if row.over else rank.loc[row.method]
        marks = [""] * len(row.values) if row.marks is None else row.marks
        cells = zip(row.values, ranks, marks, strict=True)
        return TextRow(label, [Cell(number(x, places), place, mark) for x, place, mark in cells])

    return [[line(row) for row in group] for group in table.groups]


def log_table(heading: str, columns: Sequence[str], groups: Sequence[Sequence[TextRow]]) -> None:
    """Log groups of rows as text. A command in a terminal shows the best values in bold."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    head = [Column(x, justify="right" if at else "left") for at, x in enumerate(columns)]
    table = Table(
        *head, box=box.HORIZONTALS, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for group in groups:
        for label, cells in group:
            numbers = (Text(cell.text, "bold" if cell.place == 1 else "") for cell in cells)
            table.add_row(Text(label), *numbers)
        table.add_section()
    # So wide that no number is cut to fit.
    console = Console(width=10_000, force_terminal=None if in_terminal.get() else False)
    with console.capture() as text:
        console.print(table)
    log.info("\n%s\n\n%s", heading, text.get())


def as_csv(tables: Sequence[tuple[Case, ScoreTable]]) -> str:
    """One table of all cases, in full precision. Marks have columns of their own."""
    records = []
    for case, table in tables:
        marked = any(row.over for row in table.rows)
        for row in table.rows:
            labels = {**case, "method": row.method} | ({"gain_over": row.over} if marked else {})
            marks = dict.fromkeys(table.columns, "") if row.marks is None else row.marks
            records.append(
                {csv_text(name): csv_text(label) for name, label in labels.items()}
                | row.values.to_dict()
                | {f"mark_{level}": marks[level] for level in table.columns if marked}
            )
    # Some spreadsheets split on semicolons and tabs as well, but not inside quotes.
    texts = "".join(str(x) for record in records for item in record.items() for x in item)
    quoting = csv.QUOTE_NONNUMERIC if {";", "\t"} & set(texts) else csv.QUOTE_MINIMAL
    return pd.DataFrame(records).to_csv(index=False, lineterminator="\n", quoting=quoting)


def _tabular(table: ScoreTable) -> str:
    head = table.columns if table.across == "level" else table.headings
    groups = text_rows(table)
    labels = [row.label for group in groups for row in group]
    frame = pd.DataFrame([row.values.to_numpy() for row in table.rows], labels)
    frame.columns = pd.Index(head, name=table.across.capitalize())
    return str(styled(frame, groups).to_latex()).strip()


def as_latex(tables: Sequence[tuple[Case, ScoreTable]]) -> str:
    """A `table` environment for each case, scaled down if it is wider than the page."""
    lines = [r"% Needs \usepackage{booktabs} and \usepackage{graphicx}."]
    for case, table in tables:
        caption = ", ".join(filter(None, [table.title, case_name(case)])) + f": {table.measure}"
        if table.across:
            caption += f" by {table.across}"
        if table.ranked:
            caption += ", with the best in bold and the second best in italics"
        caption = f"{caption}. {table.note}"
        lines += [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{latex_text(caption)}}}\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            _tabular(table) + "}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"
