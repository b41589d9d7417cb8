"""Ask a service within its rate limit, with a timeout and retries, and without showing its key."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, TypeVar
from urllib.parse import quote_plus, urlsplit

from xthief.exceptions import XthiefError
from xthief.findings import Finding
from xthief.progress import log

T = TypeVar("T")
TIMEOUT = 120.0
"""Seconds to wait for a reply. Valid ones of ENTSO-E have taken 90, whatever their range."""
_CONNECT_TIMEOUT = 10.0
_PASSING = frozenset({408, 429, *range(500, 600)})
"""The statuses after which another attempt may succeed."""
_TOO_LONG = re.compile(r"larger than|too (large|long|much)|maximum|exceed", re.IGNORECASE)
_LONGEST_WAIT = 180
_LARGEST_REPLY = 2**27
_is_secret = ContextVar("is_secret", default=False)
"""Whether this thread is making a request with a key."""


class Fault(Enum):
    """What a failed request says about others."""

    RANGE = auto()
    """The service refuses so long a range."""
    REPLY = auto()
    """The reply is of no use. One for a shorter range or another series may be."""
    SILENCE = auto()
    """There is no reply: the range is too long, or the service is down."""
    CLOSED = auto()
    """The service takes no further request for now."""
    KEY = auto()
    """It takes none with this key."""


class ServiceError(XthiefError):
    """A request failed."""

    def __init__(self, message: str, fault: Fault = Fault.REPLY) -> None:
        super().__init__(message)
        self.fault = fault


@dataclass(frozen=True)
class Endpoint:
    """One address of a service, with its rate limit."""

    service: str
    host: str
    path: str
    variable: str
    """The environment variable that replaces the host."""
    span: Callable[[float], float]
    """The fewest seconds from the first to the last of requests that count as so many calls."""
    key_variable: str = ""
    at_once: int = 1
    """How many requests to the service may be open at a time."""
    seconds: float = 1
    """How long each call of a request takes as a rule."""

    @property
    def key(self) -> str:
        """The user's key, or an empty string."""
        key = os.environ.get(self.key_variable, "").strip()
        if not re.fullmatch(r"[!-~]*", key):
            raise XthiefError(f"{self.key_variable} holds spaces or odd characters. Set it again.")
        return key

    @property
    def url(self) -> str:
        """The address. One that the user sets may end in some or all of the path."""
        base = os.environ.get(self.variable, "").strip().rstrip("/") or self.host
        if not re.fullmatch(r"https?://[^/\s?#]+[^\s?#]*", base):
            raise XthiefError(f"{self.variable} must be an address such as {self.host}.")
        known = r"(?<!/)/(api|price|public_power_forecast|v1|v1/forecast)$"
        found = re.search(known, base)
        # A mirror may serve any service below /api.
        if found and (found[1] != "api" or self.path == "/api"):
            base = base[: found.start()]
        return base + self.path


def at_most(**calls_per: int) -> Callable[[float], float]:
    """The `span` of limits such as ``minute=600, hour=5000``."""
    seconds = {"minute": 60, "hour": 3600, "day": 86_400}
    return lambda calls: max(
        (seconds[period] for period, most in calls_per.items() if calls > most), default=0
    )


@dataclass
class RateLimits:
    """The requests made so far, from which follows when the next one is allowed.

    It takes the time as an argument, so that `duration` can tell in advance how long a run takes.
    """

    made: dict[tuple[str, str], list[tuple[float, float]]] = field(default_factory=dict)

    def earliest(self, endpoint: Endpoint, calls: float, now: float) -> float:
        """The first time, from `now` on, at which a request of so many calls is allowed."""
        for then, earlier in reversed(self.made.get((endpoint.service, endpoint.path), [])):
            calls += earlier
            now = max(now, then + endpoint.span(calls))
        return now

    def count(self, endpoint: Endpoint, calls: float, now: float) -> None:
        """Note a request."""
        self.made.setdefault((endpoint.service, endpoint.path), []).append((now, calls))


def duration(planned: Iterable[tuple[Endpoint, float]]) -> float:
    """About how many seconds some requests take. The services are asked side by side."""
    limits = RateLimits()
    ends: dict[str, float] = {}
    for endpoint, calls in planned:
        start = limits.earliest(endpoint, calls, ends.get(endpoint.service, 0))
        ends[endpoint.service] = start + calls * endpoint.seconds / endpoint.at_once
        limits.count(endpoint, calls, ends[endpoint.service])
    return max(ends.values(), default=0)


class Client:
    """The requests of one run, which several threads may make."""

    def __init__(self) -> None:
        self._session, self._limits = _session(), RateLimits()
        self.findings: list[Finding] = []
        """What the replies have said besides their values."""

    def close(self) -> None:
        """Close the connections."""
        self._session.close()

    def get(
        self,
        endpoint: Endpoint,
        query: Mapping[str, Any],
        parse: Callable[[int, str], T],
        *,
        calls: float = 1,
        headers: Mapping[str, str] | None = None,
    ) -> T:
        """Return ``parse(status, text)`` of the reply, which raises if it is not what was asked."""
        from urllib3.exceptions import HTTPError

        url = endpoint.url
        self._wait_for(endpoint, calls)
        token = _is_secret.set(bool(endpoint.key))
        try:
            status, text = self._download(url, query, headers)
        except (OSError, HTTPError) as error:
            cause = _network_fault(error, urlsplit(url).hostname)
            message = f"{endpoint.service} {cause}. Try again later."
            raise ServiceError(message, Fault.SILENCE) from None
        finally:
            _is_secret.reset(token)
            # The time of the reply is no earlier than the one that the service has counted.
            self._limits.count(endpoint, calls, time.monotonic())
        try:
            return parse(status, text)
        except ServiceError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, SyntaxError):
            raise _refusal(endpoint, status, _without_keys(text)) from None

    def _wait_for(self, endpoint: Endpoint, calls: float) -> None:
        now = time.monotonic()
        if (wait := self._limits.earliest(endpoint, calls, now) - now) > _LONGEST_WAIT:
            raise ServiceError(
                f"{endpoint.service} allows no further request for {wait / 60:.0f} minutes. "
                "Run again after that.",
                Fault.CLOSED,
            )
        if wait > 10:
            log.info(f"Waiting {wait:.0f} seconds for {endpoint.service}.")
        time.sleep(wait)

    def _download(self, url: str, query: Any, headers: Any) -> tuple[int, str]:
        """The status and the text of a reply."""
        # A redirect would carry a key in the headers to another host.
        with self._session.get(
            url,
            params=query,
            headers=headers,
            timeout=(_CONNECT_TIMEOUT, TIMEOUT),
            stream=True,
            allow_redirects=not headers,
        ) as reply:
            # The timeout is for each read, so it would never end a reply that trickles.
            deadline, body = time.monotonic() + 3 * TIMEOUT, bytearray()
            while part := reply.raw.read1(2**16, decode_content=True):
                body += part
                if time.monotonic() > deadline or len(body) > _LARGEST_REPLY:
                    raise TimeoutError
        return reply.status_code, body.decode("utf-8-sig", "replace").strip()


def _session() -> Any:
    """A session that retries. It is imported late, since most runs fetch nothing."""
    import requests
    import urllib3

    class Retry(urllib3.Retry):
        def get_backoff_time(self) -> float:
            # The limits are by the minute, so the two pauses after a 429 add up to one.
            return 30 if self.history[-1].status == 429 else 2

    retry = Retry(
        2, read=1, status_forcelist=_PASSING, raise_on_status=False, retry_after_max=_LONGEST_WAIT
    )
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
    # urllib3 logs addresses and headers, so it logs nothing of a request with a key.
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("urllib3"):
            logging.getLogger(name).addFilter(_is_public)
    return session


def _is_public(_: logging.LogRecord) -> bool:
    return not _is_secret.get()


def _without_keys(text: str) -> str:
    for variable in ("ENTSOE_API_KEY", "OPEN_METEO_API_KEY"):
        if key := os.environ.get(variable, "").strip():
            text = text.replace(key, "***").replace(quote_plus(key), "***")
    return text


def _refusal(endpoint: Endpoint, status: int, text: str) -> ServiceError:
    """The error for a reply that holds no data, which quotes the reason that it gives."""
    reason = plain(_stated_reason(text))
    message = f"{endpoint.service} {_reply_fault(status, reason, text)}."
    if status == 403 and re.search(r"\bplan\b", reason):
        return ServiceError(message, Fault.KEY)
    if endpoint.key and (status in (401, 403) or (status == 400 and "API key" in reason)):
        message = f"{endpoint.service} refused the key (HTTP {status})."
        return ServiceError(f"{message} Check {endpoint.key_variable}.", Fault.KEY)
    if status == 200 or status in _PASSING:
        message += " Try again later."
    if status == 429:
        return ServiceError(message, Fault.CLOSED)
    is_too_long = status == 413 or (status in (400, 422) and _TOO_LONG.search(reason))
    return ServiceError(message, Fault.RANGE if is_too_long else Fault.REPLY)


def plain(text: str) -> str:
    """The first words of a service's text, without markup or control characters."""
    words = re.sub(r"<[^>]*>|[\x00-\x1f\x7f-\x9f]", " ", text)
    return " ".join(words.split())[:200].rstrip(".")


def _network_fault(error: Exception, host: str | None) -> str:
    """The cause in our own words, since the error's text may hold the address with its key."""
    from urllib3.exceptions import HTTPError, ReadTimeoutError

    # After the last attempt, requests wraps an error of urllib3 that holds the reason.
    reason = getattr(next(iter(error.args), None), "reason", error)
    if isinstance(reason, TimeoutError | ReadTimeoutError):
        return f"timed out after {TIMEOUT:.0f} seconds"
    if isinstance(error, HTTPError):
        return "sent a reply that was cut off"
    return f"could not be reached at {host} ({type(error).__name__})"


def _reply_fault(status: int, reason: str, text: str) -> str:
    quoted = f' ("{reason}")' if reason else ""
    if status != 200:
        return f"answered with HTTP {status}{quoted}"
    if reason:
        return f"sent an error in place of data{quoted}"
    return "sent a reply that was cut off or is not readable" if text else "sent an empty reply"


def _stated_reason(text: str) -> str:
    """The message of an error in XML or JSON, or the start of a page. Broken data has none."""
    if stated := re.search(r'<text>([^<]*)|"(?:reason|detail|msg|error)":\s*"([^"]*)', text):
        return stated[1] or stated[2] or ""
    if text.startswith(("{", "[", "<?xml")) or "MarketDocument" in text[:200]:
        return ""
    return text[:5000]
