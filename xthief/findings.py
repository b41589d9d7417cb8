"""What deserves a look about the input. Code returns findings, and public functions report them."""

import sys
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from types import FrameType
from typing import Any, Self, TypeAlias

from xthief.exceptions import XthiefWarning, show

Labels: TypeAlias = tuple[tuple[Hashable, Hashable], ...]
"""One series, by its label along each dimension: ``(("zone", "NL"),)``."""

_MOST_SERIES_NAMED = 10


@dataclass(frozen=True)
class Finding:
    """An input that is late, missing or cannot be right, or a result that lacks something."""

    kind: str
    """What happened, such as "wrong scale" or "lost_days"."""
    detail: str
    """Whole sentences that name the cause and the way out."""
    source: Hashable = ""
    """The expert, regressor, file or service that it happened to."""
    day: Hashable | None = None
    series: Labels = ()
    explains: tuple[Hashable, ...] = ()
    """The regressors that are late because of it, and so need no finding of their own."""

    def at_any_horizon(self) -> Self:
        """The finding without a horizon among its labels."""
        return replace(self, series=tuple(x for x in self.series if x[0] != "horizon"))


_collector: ContextVar[list[Finding] | None] = ContextVar("collector", default=None)
_call: ContextVar[uuid.UUID | None] = ContextVar("call", default=None)


@contextmanager
def one_report() -> Iterator[None]:
    """Let the lazy results that are made within this context warn as one."""
    token = _call.set(uuid.uuid4())
    try:
        yield
    finally:
        _call.reset(token)


def messages(findings: Iterable[Finding]) -> list[str]:
    """What `report` would say."""
    return [str(warning) for warning in _as_warnings(findings)]


def report(findings: Iterable[Finding]) -> None:
    """Warn of each finding once. One that several series share is one warning."""
    for warning in _as_warnings(findings):
        issue(warning)


def issue(warning: XthiefWarning) -> None:
    """Warn at the user's line. On a cluster's worker, warn on the client."""
    if _on_worker():
        sys.modules["distributed"].warn(warning, type(warning))
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    inside = ("xthief.", "xarray.", "contextlib")
    while frame and frame.f_globals.get("__name__", "").startswith(inside):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(warning, stacklevel=depth)


def recorder(findings: list[Finding], *, lazy: bool) -> Callable[[Iterable[Finding]], None]:
    """Where a kernel leaves its findings: in the list, unless it runs as a task of a lazy result.

    Such a task runs after the public call has returned, so it has to report by itself.
    """
    return _TaskReport() if lazy else findings.extend


def computed(lazy: Any, findings: list[Finding]) -> Any:
    """Compute a result in this thread, so that its tasks can leave their findings in the list.

    Of those that several chunks have in common, the first is kept.
    """
    collected: list[Finding] = []
    token = _collector.set(collected)
    try:
        result = lazy.compute(scheduler="synchronous")
    finally:
        _collector.reset(token)
    first = {(x.kind, x.source, x.series): x for x in reversed(collected)}
    findings.extend(reversed(first.values()))
    return result


class _TaskReport:
    """Reports for the tasks of one call. Each process warns once of each kind and source."""

    def __init__(self) -> None:
        self._call = _call.get() or uuid.uuid4()

    def __dask_tokenize__(self) -> str:
        return "report"

    def __call__(self, findings: Iterable[Finding]) -> None:
        if (collected := _collector.get()) is not None:
            collected.extend(findings)
            return
        note = "This result is lazy, so other chunks may have more such cases."
        noted = (replace(finding, detail=f"{finding.detail} {note}") for finding in findings)
        for warning in _as_warnings(noted):
            warning.partial = True
            if _issued_by(self._call).setdefault(warning.key, warning) is warning:
                issue(warning)


@lru_cache(maxsize=1024)
def _issued_by(call: uuid.UUID) -> dict[Hashable, XthiefWarning]:
    return {}


def describe_series(series: Iterable[Labels]) -> str:
    """The start of a message about some series, such as 'zone "NL", zone "BE": '."""
    names = [
        " ".join(f"{dim} {show(label)}" for dim, label in labels) for labels in series if labels
    ]
    if not names:
        return ""
    more = len(names) - _MOST_SERIES_NAMED
    rest = f" and {more} more" if more > 0 else ""
    return f"{', '.join(names[:_MOST_SERIES_NAMED])}{rest}: "


def _as_warnings(findings: Iterable[Finding]) -> list[XthiefWarning]:
    alike: dict[str, list[Finding]] = {}
    for finding in dict.fromkeys(findings):
        alike.setdefault(finding.detail, []).append(finding)
    found = []
    for detail, group in alike.items():
        series = dict.fromkeys(finding.series for finding in group)
        sources = dict.fromkeys(finding.source for finding in group if finding.source != "")
        zones = [label for labels in series for _, label in labels]
        message = describe_series(series) + detail
        found.append(XthiefWarning(message, group[0].kind, (*zones, *sources)))
    return found


def _on_worker() -> bool:
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True
