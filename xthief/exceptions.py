"""The exceptions and warnings of every layer, and the wording they share."""

import difflib
import importlib
import re
import shlex
import sys
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from types import FrameType, ModuleType
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class XthiefError(ValueError):
    """Input that xthief cannot use. The message names the cause and the way out."""


class MissingExtraError(XthiefError, ImportError):
    """An optional dependency is not installed."""


class XthiefWarning(UserWarning):
    """A result was computed, but something about the input deserves a look."""


class LostDaysWarning(XthiefWarning):
    """Some days have no result."""


_held: ContextVar[list[XthiefWarning] | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[XthiefWarning]]:
    """Collect this thread's warnings instead of giving them. `catch_warnings` takes all."""
    held: list[XthiefWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str | XthiefWarning) -> None:
    """Warn at the user's line; on a cluster's worker, warn on the client as well."""
    kind = XthiefWarning if isinstance(message, str) else type(message)
    if (held := _held.get()) is not None:
        held.append(kind(str(message)))
        return
    if (distributed := sys.modules.get("distributed")) is not None:
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(str(message), kind)
            return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("xthief.", "xarray.")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(str(message), kind, stacklevel=depth)


LAZY_NOTE = " This result is lazy, so other chunks may have more such cases."


def topic(message: str) -> str:
    """What the warnings of different chunks have in common: all but their days and numbers."""
    return re.sub(r'("[^"]*")|\([^)]*\)|\bdays?\b|[\d.,:+-]+(e[+-]\d+)?', r"\1", message)


@lru_cache(maxsize=1024)
def _topics_of(call: uuid.UUID) -> dict[str, object]:
    return {}


class WarnOnce:
    """`warn` for the chunks of one call. If it is lazy, each process says each thing once."""

    def __init__(self, *, lazy: bool) -> None:
        self._call = uuid.uuid4() if lazy else None

    def __dask_tokenize__(self) -> str:
        return "WarnOnce"

    def __call__(self, message: str | XthiefWarning) -> None:
        """Warn, unless another chunk has."""
        if self._call is None:
            warn(message)
        elif _topics_of(self._call).setdefault(topic(str(message)), mark := object()) is mark:
            kind = XthiefWarning if isinstance(message, str) else type(message)
            warn(kind(f"{message}{LAZY_NOTE}"))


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
    """Write a label as a person would: text in quotes, a date without its midnight."""
    if isinstance(label, str):
        return f'"{label}"'
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return str(label).removesuffix(" 00:00:00")


def listing(labels: Iterable[object], most: int = 5) -> str:
    """Write the first `most` labels, and count the rest."""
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
