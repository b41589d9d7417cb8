"""A study's tables as cells of text, and those as CSV, LaTeX and log lines. Labels are escaped."""

import csv
from collections.abc import Sequence

import pandas as pd

from xthief.io import csv_text
from xthief.progress import in_terminal, log
from xthief.report import Case, Cell, TextRow, case_name, number
from xthief.studies.tables import ScoreRow, ScoreTable


def text_rows(table: ScoreTable) -> list[list[TextRow]]:
    """The groups of a table. Scores that are equal after rounding share their rank."""
    scores = pd.DataFrame({row.method: row.values for row in table.rows if not row.over}).T
    rank = scores.round(table.decimals).rank(method="dense").fillna(0).astype(int)
    rank = rank.where(rank.le(2) & rank.lt(rank.max()) & table.ranked, 0)

    def line(row: ScoreRow) -> TextRow:
        if row.marks is None:
            places = table.decimals if row.decimals is None else row.decimals
            cells = zip(row.values, rank.loc[row.method], strict=True)
            return TextRow(
                row.method, [Cell(number(value, places), place) for value, place in cells]
            )
        marked = zip(row.values, row.marks, strict=True)
        label = f"{row.method} over {row.over}, %"
        return TextRow(label, [Cell(number(value, 1), 0, mark) for value, mark in marked])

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
            table.add_row(Text(label), *(Text(x.text, "bold" * (x.place == 1)) for x in cells))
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


_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # After the \\ that ends a row, [ and * would be read as its options. Dashes would join.
    | {character: f"{{{character}}}" for character in "[]*-`'"}
    | {chr(code): " " for code in range(32)}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
    }
)


def _latex_cell(cell: Cell) -> str:
    text = "--" if cell.text == "-" else cell.text.replace("-", "$-$")
    text = (text, rf"\textbf{{{text}}}", rf"\textit{{{text}}}")[cell.place]
    return text + (rf"\rlap{{\textsuperscript{{{cell.mark}}}}}" if cell.mark else "")


def as_latex(tables: Sequence[tuple[Case, ScoreTable]]) -> str:
    """A `table` environment for each case."""
    out = [r"% Needs \usepackage{booktabs} and \usepackage{graphicx}."]
    for case, table in tables:
        title = ", ".join(filter(None, [table.title, case_name(case)]))
        by = f" by {table.across}" * bool(table.across)
        best = ", with the best in bold and the second best in italics" * table.ranked
        caption = f"{title}: {table.measure}{by}{best}. {table.note}"
        head = table.columns if table.across == "level" else table.headings
        head = [str(x).translate(_LATEX) for x in (table.across.capitalize(), *head)]
        out += [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{caption.translate(_LATEX)}}}\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * len(table.columns)}}}",
            r"\toprule",
            " & ".join(head) + r" \\",
        ]
        for group in text_rows(table):
            out.append(r"\midrule")
            for label, cells in group:
                # The empty group keeps a leading bracket or parenthesis from \midrule.
                row = [f"{{}}{label.translate(_LATEX)}", *map(_latex_cell, cells)]
                out.append(" & ".join(row) + r" \\")
        out += [r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
    return "\n".join(out) + "\n"
