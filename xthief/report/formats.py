"""The cells and rows of the tables on a page."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

Case = Mapping[Hashable, Any]
"""The labels of one zone or scenario."""


class Cell(NamedTuple):
    """A number as it is printed."""

    text: str
    place: int = 0
    """1 for the best in its column, 2 for the second best."""
    mark: str = ""


class TextRow(NamedTuple):
    """A row as it is printed."""

    label: str
    cells: list[Cell]


def case_name(case: Case) -> str:
    """Such as "zone north", or nothing if the panel has one case."""
    return ", ".join(f"{dim} {label}" for dim, label in case.items())


def number(value: float, places: int) -> str:
    """A number, or a dash where there is none."""
    return "-" if math.isnan(value) else f"{value:z.{places}f}"
