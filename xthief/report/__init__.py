"""What the study's report and the morning page share: their folder, cells and templates."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from xthief.exceptions import XthiefError
from xthief.io.files import Files, check_target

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


def render(template: str, **values: object) -> str:
    """Fill a template. Everything that it prints is escaped."""
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> Any:
    """It keeps the templates that it has compiled."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["version"] = version("xthief")
    return environment


@contextmanager
def output_folder(folder: Path, names: Sequence[str], inputs: Files = ()) -> Iterator[None]:
    """Check before any work that these files can be written, and leave no empty folder behind."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        message = f"Cannot make the folder {folder}: {error.strerror}. Choose another."
        raise XthiefError(message) from error
    try:
        for name in names:
            check_target(folder / name, inputs)
        yield
    finally:
        for path in new:
            if path.exists() and not any(path.iterdir()):
                path.rmdir()
