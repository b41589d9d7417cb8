"""The exceptions and warnings of every layer, and the wording they share."""

import difflib
import importlib
from collections.abc import Hashable, Iterable, Mapping
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class XthiefError(ValueError):
    """Input that xthief cannot use. The message names the cause and the way out."""


class NoResultError(XthiefError):
    """The inputs are valid, but too few of them are known for a result on any day."""


class MissingExtraError(XthiefError, ImportError):
    """An optional dependency is not installed."""


class XthiefWarning(UserWarning):
    """A result was computed, but something about the input deserves a look.

    Attributes
    ----------
    kind
        What happened, such as "lost_days". Empty if the message says all there is to know.
    about
        The labels of the experts, methods or zones that it happened to.
    partial
        Whether it covers only one chunk of the days, so that other chunks may warn of the same.
    fields
        Any further keyword arguments, for code that handles this kind.
    """

    def __init__(
        self, message: str = "", kind: str = "", about: tuple[Hashable, ...] = (), **fields: Any
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.about = about
        self.fields = fields
        self.partial = False

    @property
    def key(self) -> Hashable:
        """Equal for warnings that repeat each other, so that only one of them need be shown."""
        return (self.kind, self.about) if self.partial and self.kind else str(self)


def show(label: object) -> str:
    """Format a label for a message: text in quotes, and a date without 00:00:00."""
    if isinstance(label, str):
        return f'"{label}"'
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return str(label).removesuffix(" 00:00:00")


def listing(labels: Iterable[object], most: int = 5) -> str:
    """Format the first `most` labels, and count the rest."""
    shown = [show(label) for label in labels]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def choose(option: str, value: object, table: Mapping[str, T]) -> T:
    """Look up an option's value, or refuse it with the valid choices."""
    if isinstance(value, str) and value in table:
        return table[value]
    close = difflib.get_close_matches(str(value), list(table), n=1)
    hint = f" Did you mean {show(close[0])}?" if close else ""
    raise XthiefError(
        f"Unknown {option}={show(value)}.{hint} Choose from {listing(table, len(table))}."
    )


def whole_number(option: str, value: object, least: int = 1) -> int:
    """Check that an option is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise XthiefError(f"{option} must be a whole number, {least} or more, not {show(value)}.")
    return int(value)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which cannot be imported ({error}). "
            f'In the xthief checkout, run: pip install ".[{extra}]"'
        ) from error
