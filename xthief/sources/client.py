"""Ask a service within its rate limit, with a timeout and retries, and without showing its key."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import quote_plus, urlsplit

from xthief.exceptions import XthiefError
from xthief.findings import Finding
from xthief.progress import log

T = TypeVar("T")
TIMEOUT = 20.0
"""Seconds for a request of a few days. Each further day adds a 400th."""
_PASSING = frozenset({408, 429, *range(500, 600)})
"""The statuses after which another attempt may succeed."""
_LOGGERS = ("urllib3.connectionpool", "urllib3.util.retry")
_LONGEST_WAIT = 180
_LARGEST_REPLY = 2**27


class ServiceError(XthiefError):
    """A request failed. `general` is whether the service's other requests would fail too."""

    def __init__(self, message: str, general: bool = False) -> None:
        super().__init__(message)
        self.general = general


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

    It takes the time as an argument, so that `schedule` can tell in advance how long a run takes.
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


def schedule(planned: Iterable[tuple[Endpoint, float]], seconds: float) -> list[float]:
    """When each of some requests will have ended, if a reply takes so many seconds."""
    limits, ends = RateLimits(), [0.0]
    for endpoint, calls in planned:
        ends.append(limits.earliest(endpoint, calls, ends[-1]) + seconds)
        limits.count(endpoint, calls, ends[-1])
    return ends[1:]


class Client:
    """The requests of one run. Use it as a context manager."""

    def __init__(self) -> None:
        self._session, self._limits = _session(), RateLimits()
        self._keys: set[str] = set()
        self.findings: list[Finding] = []
        """What the replies have said besides their values."""

    def __enter__(self) -> "Client":
        # urllib3 logs each address, and Open-Meteo takes its key only there.
        for name in _LOGGERS:
            logging.getLogger(name).addFilter(self._has_no_key)
        return self

    def __exit__(self, *_: object) -> None:
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(self._has_no_key)
        self._session.close()

    def _has_no_key(self, record: logging.LogRecord) -> bool:
        return not any(key in record.getMessage() for key in self._keys)

    def get(
        self,
        endpoint: Endpoint,
        query: Mapping[str, Any],
        parse: Callable[[int, str], T],
        *,
        days: int,
        calls: float = 1,
        headers: Mapping[str, str] | None = None,
    ) -> T:
        """Return ``parse(status, text)`` of the reply, which raises if it is not what was asked."""
        from urllib3.exceptions import HTTPError

        self._keys |= {endpoint.key, quote_plus(endpoint.key)} - {""}
        url, timeout = endpoint.url, TIMEOUT * (1 + days / 400)
        self._wait_for(endpoint, calls)
        try:
            status, text = self._download(url, query, headers, timeout)
        except (OSError, HTTPError) as error:
            cause = _network_fault(error, urlsplit(url).hostname, timeout)
            message = f"{endpoint.service} {cause}. Try again later."
            raise ServiceError(message, general=True) from None
        finally:
            # The time of the reply is no earlier than the one that the service has counted.
            self._limits.count(endpoint, calls, time.monotonic())
        with suppress(ValueError, LookupError, TypeError, AttributeError, SyntaxError):
            return parse(status, text)
        if status in (401, 403) and endpoint.key:
            message = f"{endpoint.service} refused the key (HTTP {status})."
            raise ServiceError(f"{message} Check {endpoint.key_variable}.", general=True)
        for key in self._keys:
            text = text.replace(key, "***")
        message = f"{endpoint.service} {_reply_fault(status, text)}."
        if status == 200 or status in _PASSING:
            message += " Try again later."
        raise ServiceError(message, general=status == 429)

    def _wait_for(self, endpoint: Endpoint, calls: float) -> None:
        now = time.monotonic()
        if (wait := self._limits.earliest(endpoint, calls, now) - now) > _LONGEST_WAIT:
            raise ServiceError(
                f"{endpoint.service} allows no further request for {wait / 60:.0f} minutes. "
                "Run again after that.",
                general=True,
            )
        if wait > 10:
            log.info(f"Waiting {wait:.0f} seconds for {endpoint.service}.")
        time.sleep(wait)

    def _download(self, url: str, query: Any, headers: Any, timeout: float) -> tuple[int, str]:
        """The status and the text of a reply."""
        # A redirect would carry a key in the headers to another host.
        with self._session.get(
            url,
            params=query,
            headers=headers,
            timeout=timeout,
            stream=True,
            allow_redirects=not headers,
        ) as reply:
            # The timeout is for each read, so it would never end a reply that trickles.
            deadline, body = time.monotonic() + 3 * timeout, bytearray()
            while part := reply.raw.read1(2**16, decode_content=True):
                body += part
                if time.monotonic() > deadline or len(body) > _LARGEST_REPLY:
                    raise TimeoutError
        return reply.status_code, body.decode("utf-8-sig", "replace").strip()


def _session() -> Any:
    """A session that makes three attempts. It is imported late, since most runs fetch nothing."""
    import requests
    import urllib3

    class Retry(urllib3.Retry):
        def get_backoff_time(self) -> float:
            # The limits are by the minute, so the two pauses after a 429 add up to one.
            return 30 if self.history[-1].status == 429 else 2

    retry = Retry(
        2, status_forcelist=_PASSING, raise_on_status=False, retry_after_max=_LONGEST_WAIT
    )
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
    return session


def _network_fault(error: Exception, host: str | None, timeout: float) -> str:
    """The cause in our own words, since the error's text may hold the address with its key."""
    from requests import ConnectTimeout
    from urllib3.exceptions import HTTPError, ReadTimeoutError

    # After the last attempt, requests wraps an error of urllib3 that holds the reason.
    reason = getattr(next(iter(error.args), None), "reason", error)
    if isinstance(error, ConnectTimeout) or isinstance(reason, TimeoutError | ReadTimeoutError):
        return f"timed out after {timeout:.0f} seconds"
    if isinstance(error, HTTPError):
        return "sent a reply that was cut off"
    return f"could not be reached at {host} ({type(error).__name__})"


def _reply_fault(status: int, text: str) -> str:
    """What is wrong with a reply, quoting the reason that it gives."""
    words = re.sub(r"<[^>]*>|[\x00-\x1f\x7f-\x9f]", " ", _stated_reason(text))
    words = " ".join(words.split())[:200].rstrip(".")
    quoted = f' ("{words}")' if words else ""
    if status != 200:
        return f"answered with HTTP {status}{quoted}"
    if words:
        return f"sent an error in place of data{quoted}"
    return "sent a reply that was cut off or is not readable" if text else "sent an empty reply"


def _stated_reason(text: str) -> str:
    """The message of an error in XML or JSON, or the start of a page. Broken data has none."""
    if stated := re.search(r'<text>([^<]*)|"(?:reason|detail|msg|error)":\s*"([^"]*)', text):
        return stated[1] or stated[2] or ""
    if text.startswith(("{", "[", "<?xml")) or "MarketDocument" in text[:200]:
        return ""
    return text[:5000]
