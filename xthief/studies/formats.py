"""A study's tables as CSV, LaTeX and log lines. Labels are escaped."""

import csv
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xthief.io import csv_text
from xthief.progress import in_terminal, log
from xthief.report import Case, TextRow, case_name
from xthief.studies.styling import styled
from xthief.studies.tabulating import ScoreTable

_MOST_COLUMNS = 12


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
            marks = zip(table.columns, row.marks, strict=True) if marked else ()
            records.append(
                {csv_text(name): csv_text(label) for name, label in labels.items()}
                | row.values.to_dict()
                | {f"mark_{level}": mark for level, mark in marks}
            )
    # Some spreadsheets split on semicolons and tabs as well, but not inside quotes.
    texts = "".join(str(x) for record in records for item in record.items() for x in item)
    quoting = csv.QUOTE_NONNUMERIC if {";", "\t"} & set(texts) else csv.QUOTE_MINIMAL
    return pd.DataFrame(records).to_csv(index=False, lineterminator="\n", quoting=quoting)


def as_latex(tables: Sequence[tuple[Case, ScoreTable]]) -> str:
    """A `table` environment for each case, or several if it has more columns than a page holds."""
    text = "% Needs \\usepackage{booktabs} and \\usepackage{graphicx}.\n"
    for case, table in tables:
        head = table.columns if table.across == "level" else table.headings
        columns = pd.Index(head, name=table.across.capitalize())
        index = pd.Index([row.label for row in table.rows])
        for part in np.array_split(columns.to_numpy(), math.ceil(len(columns) / _MOST_COLUMNS)):
            styler = styled([table], index, columns, case_name(case))
            text += styler.hide(columns.difference(part), axis="columns").to_latex()
    return text
