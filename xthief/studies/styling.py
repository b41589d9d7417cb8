"""A table of scores as a pandas `Styler` that is right in HTML, in LaTeX and as text."""

import html
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.formats.style import Styler

from xthief.report import TextRow, number

# pandas escapes only some of these.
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


_EMPHASIS = {
    "html": ["", "font-weight: bold", "font-style: italic"],
    "latex": ["", "textbf: --rwrap--latex", "textit: --rwrap--latex"],
    "text": ["", "", ""],
}
# A Styler has one formatter for each cell, whatever it writes, so the formatters ask here.
_markup: ContextVar[str] = ContextVar("markup", default="html")


def latex_text(text: object) -> str:
    """Text that LaTeX prints as it is."""
    return str(text).translate(_LATEX)


@contextmanager
def _writing(markup: str) -> Iterator[None]:
    token = _markup.set(markup)
    try:
        yield
    finally:
        _markup.reset(token)


class Table(Styler):  # type: ignore[misc]
    """A `Styler` whose emphasis, marks and labels need no options to come out right."""

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """As pandas' own. It needs the package booktabs."""
        columns = "l" * self.data.index.nlevels + "r" * self.data.shape[1]
        usual = {"column_format": columns, "hrules": True, "convert_css": True}
        usual |= {"multirow_align": "naive"}
        if self.caption:
            usual["caption"] = latex_text(html.unescape(self.caption))
        with _writing("latex"):
            return super().to_latex(*args, **usual | options)

    def to_string(self, *args: Any, **options: Any) -> Any:
        """As pandas' own."""
        with _writing("text"):
            return super().to_string(*args, **options)


def styled(frame: pd.DataFrame, groups: Sequence[Sequence[TextRow]]) -> Table:
    """Show the numbers of a frame as the cells of its rows say. A rule parts the `groups`."""
    rows, table = [row.cells for group in groups for row in group], Table(frame)
    places = np.array([[cell.place for cell in cells] for cells in rows])
    table.apply(lambda _: np.take(_EMPHASIS[_markup.get()], places), axis=None)
    for label, cells in zip(frame.index, rows, strict=True):
        decimals = max(len(cell.text.partition(".")[2]) for cell in cells)
        for mark in {cell.mark for cell in cells}:
            marked = frame.columns[[cell.mark == mark for cell in cells]]
            table.format(partial(_cell, decimals, mark), subset=([label], marked))
    firsts = frame.index[np.cumsum([len(group) for group in groups[:-1]], dtype=int)]
    ruled = set(firsts.get_level_values(0)) if frame.index.nlevels < 3 else set()
    table.format_index(_label, axis=0).format_index(partial(_row_label, ruled), axis=0, level=0)
    return table.format_index(_label, axis=1)


def _cell(decimals: int, mark: str, value: float) -> str:
    text = number(value, decimals)
    if _markup.get() == "latex":
        text = "--" if text == "-" else text.replace("-", "$-$")
        return rf"{text}\rlap{{\textsuperscript{{{mark}}}}}" if mark else text
    return f"{text}<sup>{mark}</sup>" if mark and _markup.get() == "html" else text + mark


def _label(label: object) -> str:
    text = f"{label:g}" if isinstance(label, float) else str(label)
    if _markup.get() == "text":
        return text
    return latex_text(text) if _markup.get() == "latex" else html.escape(text)


def _row_label(ruled: set[Any], label: object) -> str:
    if _markup.get() != "latex":
        return _label(label)
    # The empty group keeps a leading bracket or parenthesis from \midrule.
    return ("\\midrule\n{}" if label in ruled else "{}") + _label(label)
