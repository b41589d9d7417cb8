"""The exceptions and warnings of every layer, and the wording they share."""

import difflib
import importlib
import shlex
import sys
import uuid
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from types import FrameType, ModuleType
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
        self.kind, self.about, self.fields, self.partial = kind, about, fields, False

    @property
    def key(self) -> Hashable:
        """Equal for warnings that repeat each other, so that only one of them need be shown."""
        return (self.kind, self.about) if self.partial and self.kind else str(self)

    def changed(self, message: str | None = None, **attributes: Any) -> "XthiefWarning":
        """A copy with another message, or other attributes."""
        other = type(self)(str(self) if message is None else message)
        vars(other).update(vars(self), **attributes)
        return other


class LostDaysWarning(XthiefWarning):
    """Some days have no result. ``fields["days"]`` lists them."""


def as_warning(message: str | XthiefWarning) -> XthiefWarning:
    """Wrap a plain message, and pass a warning through."""
    return XthiefWarning(message) if isinstance(message, str) else message


_held: ContextVar[list[XthiefWarning] | None] = ContextVar("held", default=None)


def warn(message: str | XthiefWarning) -> None:
    """Warn at the user's line; on a cluster's worker, warn on the client as well."""
    warning = as_warning(message)
    if (held := _held.get()) is not None:
        held.append(warning)
        return
    if (distributed := sys.modules.get("distributed")) is not None:
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(warning, type(warning))
            return
    frame: FrameType | None = sys._getframe()
    depth = 1
    inside = ("xthief.", "xarray.", "contextlib")
    while frame and frame.f_globals.get("__name__", "").startswith(inside):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(warning, stacklevel=depth)


@contextmanager
def held_warnings() -> Iterator[list[XthiefWarning]]:
    """Collect this thread's warnings instead of issuing them. Thread-safe, unlike `warnings`."""
    held: list[XthiefWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[list[XthiefWarning]]:
    """Hold this thread's warnings, and issue one for each `key` when the context ends.

    The yielded list may be edited within the context. Afterwards it holds what was issued.
    """
    with held_warnings() as held:
        yield held
    alike: dict[Hashable, dict[str, XthiefWarning]] = {}
    for warning in held:
        alike.setdefault(warning.key, {}).setdefault(str(warning), warning)
    held.clear()
    for first, *others in (by_text.values() for by_text in alike.values()):
        held.append(
            first.changed(f"{first} Other days gave the same warning.") if others else first
        )
        warn(held[-1])


@lru_cache(maxsize=1024)
def _issued_by(call: uuid.UUID) -> dict[Hashable, XthiefWarning]:
    return {}


class WarnOnce:
    """`warn` for the dask tasks of one call: each process issues one warning for each `key`.

    Tasks run after the call has returned, so `each_warning_once` cannot hold their warnings.
    """

    def __init__(self, *, lazy: bool) -> None:
        self._call = uuid.uuid4() if lazy else None

    def __dask_tokenize__(self) -> str:
        return "WarnOnce"

    def __call__(self, message: str | XthiefWarning) -> None:
        """Warn, unless another chunk has."""
        warning = as_warning(message)
        if self._call is not None:
            note = "This result is lazy, so other chunks may have more such cases."
            warning = warning.changed(f"{warning} {note}", partial=True)
            if _issued_by(self._call).setdefault(warning.key, warning) is not warning:
                return
        warn(warning)


_prefixes: ContextVar[Mapping[str, str] | None] = ContextVar("prefixes", default=None)


@contextmanager
def caller_options(prefixes: Mapping[str, str]) -> Iterator[None]:
    """Declare the options that the caller has, and how it spells them, for `option` and `advice`.

    A command passes ``{"tz": "--tz"}``, and a Python call with fewer options ``{"tz": "tz="}``.
    """
    token = _prefixes.set(prefixes)
    try:
        yield
    finally:
        _prefixes.reset(token)


def option(name: str, value: object = None) -> str:
    """Spell an option as the caller would: tz="CET" in Python, and --tz CET in a command."""
    prefix = (_prefixes.get() or {}).get(name, f"{name}=")
    if prefix.endswith("="):
        return prefix + ("" if value is None else show(value))
    return prefix if value is None or value is True else f"{prefix} {shlex.quote(str(value))}"


def advice(sentence: str, **options: object) -> str:
    """Fill options into a sentence, after a space. It is empty if the caller lacks one of them.

    >>> advice("Pass {tz}.", tz="CET")
    ' Pass tz="CET".'
    """
    if (known := _prefixes.get()) is not None and not set(options) <= set(known):
        return ""
    for name, value in options.items():
        sentence = sentence.replace(f"{{{name}}}", option(name, value))
    return f" {sentence}"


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
