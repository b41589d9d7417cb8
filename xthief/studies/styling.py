"""A table of scores as a pandas `Styler` that is right in HTML, in LaTeX and as text."""

import copy
import html
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.formats.style import Styler

from xthief.report import number
from xthief.studies.tabulating import ScoreTable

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

# pandas' own table, scaled down if it is wider than the page or, with many rows, taller.
_FITTED = r"""
{%- set start = "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%\n" %}
{%- set end = "}" %}
{%- if body | length > 35 %}
{%- set start = start ~ "\\resizebox*{!}{\\ifdim\\totalheight>.8\\textheight.8\\textheight"
                      ~ "\\else\\totalheight\\fi}{%\n" %}
{%- set end = "}}" %}
{%- endif %}
{%- filter replace("\\centering\n", "\\centering\\small\n")
         | replace("\n\\begin{tabular}", "\\smallskip\n" ~ start ~ "\\begin{tabular}")
         | replace("\\end{tabular}", "\\end{tabular}" ~ end) %}
{%- include "latex.tpl" %}
{%- endfilter %}"""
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


class Table(Styler):  # type: ignore[misc]
    """A `Styler` whose emphasis, marks and labels need no options to come out right."""

    template_latex = Styler.env.from_string(_FITTED)

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """As pandas' own, and scaled down to fit a page. It needs booktabs and graphicx."""
        usual: dict[str, Any] = {"hrules": True, "convert_css": True, "multirow_align": "naive"}
        if options.get("environment") != "longtable":
            usual["position_float"] = "centering"
        if isinstance(self.caption, str):
            usual["caption"] = latex_text(html.unescape(self.caption))
        return self._write("latex", Styler.to_latex, *args, **usual | options)

    def to_html(self, *args: Any, **options: Any) -> Any:
        """As pandas' own."""
        return self._write("html", Styler.to_html, *args, **options)

    def to_string(self, *args: Any, **options: Any) -> Any:
        """As pandas' own."""
        return self._write("text", Styler.to_string, *args, **options)

    def _write(self, markup: str, write: Callable[..., Any], *args: Any, **options: Any) -> Any:
        token, escaped = _markup.set(markup), copy.copy(self)
        try:
            # Before pandas 3, the names of an index have no formatter.
            escaped.data = self.data.rename_axis(index=lambda name: name and _label(name))
            return write(escaped, *args, **options)
        finally:
            _markup.reset(token)


def styled(
    tables: Sequence[ScoreTable], index: pd.Index, columns: pd.Index, subject: str = ""
) -> Table:
    """Some tables one below the other, with these labels and the caption of the first."""
    values = [row.values.to_numpy(float) for table in tables for row in table.rows]
    groups = [group for table in tables for group in table.text_rows()]
    rows = [row.cells for group in groups for row in group]
    styler = Table(pd.DataFrame(values, index, columns))
    styler.set_caption(html.escape(tables[0].caption(subject)))

    places = np.array([[cell.place for cell in cells] for cells in rows])
    styler.apply(lambda _: np.take(_EMPHASIS[_markup.get()], places), axis=None)
    decimals = np.array([max(len(x.text.partition(".")[2]) for x in cells) for cells in rows])
    marks = np.array([[cell.mark for cell in cells] for cells in rows])
    for count in np.unique(decimals):
        alike = decimals == count
        styler.format(partial(_cell, count, ""), subset=(index[alike], columns))
        for column, own in zip(columns, marks.T, strict=True):
            for mark in set(own[alike]) - {""}:
                marked = index[alike & (own == mark)]
                styler.format(partial(_cell, count, mark), subset=(marked, [column]))

    # A rule parts the groups, or the rows by the first of several labels.
    firsts = index[np.cumsum([len(group) for group in groups[:-1]], dtype=int)]
    ruled = set(firsts if index.nlevels == 1 else index.unique(0)[1:])
    styler.format_index(_label, axis=0).format_index(partial(_row_label, ruled), axis=0, level=0)
    return styler.format_index(_label, axis=1)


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
