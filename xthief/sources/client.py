"""Ask a service within its rate limit, with a timeout and retries, and without showing its key."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import quote_plus, urlsplit

from xthief.exceptions import XthiefError
from xthief.progress import log

T = TypeVar("T")
TIMEOUT = 20.0
"""Seconds for a request of a few days. Each further day adds a 400th."""
_PAUSES = (1, 3)
# A 429 that names no time: the limits are by the minute, so these add up to one.
_PAUSES_OVER_LIMIT = (5, 55)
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


@dataclass
class RateLimits:
    """The requests made so far, from which follows when the next one is allowed."""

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
        import requests

        self._session, self._limits = requests.Session(), RateLimits()
        self._keys: set[str] = set()

    def __enter__(self) -> "Client":
        # urllib3 logs each address, and Open-Meteo takes its key only there.
        logging.getLogger("urllib3.connectionpool").addFilter(self._has_no_key)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("urllib3.connectionpool").removeFilter(self._has_no_key)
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
        import urllib3

        self._keys |= {endpoint.key, quote_plus(endpoint.key)} - {""}
        url, timeout, pause = endpoint.url, TIMEOUT * (1 + days / 400), 0.0
        for attempt in range(len(_PAUSES) + 1):
            now = time.monotonic()
            if (wait := self._limits.earliest(endpoint, calls, now + pause) - now) > _LONGEST_WAIT:
                raise ServiceError(
                    f"{endpoint.service} allows no further request for {wait / 60:.0f} minutes. "
                    "Run again after that.",
                    general=True,
                )
            if wait > 10:
                log.info(f"Waiting {wait:.0f} seconds for {endpoint.service}.")
            time.sleep(wait)
            status, text, asked = 0, "", None
            try:
                status, text, asked = self._download(url, query, headers, timeout)
                return parse(status, text)
            except (OSError, urllib3.exceptions.HTTPError) as error:
                cause = _network_fault(error, urlsplit(url).hostname, timeout)
            except (ValueError, LookupError, TypeError, AttributeError, SyntaxError):
                cause = _reply_fault(status, self._without_keys(text))
            finally:
                # The time of the reply is no earlier than the one that the service has counted.
                if status != 429:
                    self._limits.count(endpoint, calls, time.monotonic())
            if status in (401, 403) and endpoint.key:
                message = f"{endpoint.service} refused the key (HTTP {status})."
                raise ServiceError(f"{message} Check {endpoint.key_variable}.", general=True)
            if 300 <= status < 500 and status not in (404, 408, 429):
                raise ServiceError(f"{endpoint.service} {cause}.")
            pauses = _PAUSES_OVER_LIMIT if status == 429 else _PAUSES
            pause = pauses[attempt % len(pauses)] if asked is None else asked
        message = f"{endpoint.service} {cause}, in {attempt + 1} attempts. Try again later."
        raise ServiceError(message, general=status in (0, 429))

    def _download(
        self, url: str, query: Any, headers: Any, timeout: float
    ) -> tuple[int, str, float | None]:
        """The status, the text, and the seconds of Retry-After."""
        deadline, body = time.monotonic() + 3 * timeout, bytearray()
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
            while part := reply.raw.read1(2**16, decode_content=True):
                body += part
                if time.monotonic() > deadline or len(body) > _LARGEST_REPLY:
                    raise TimeoutError
        text = body.decode("utf-8-sig", "replace").strip()
        return reply.status_code, text, _seconds(reply.headers.get("Retry-After", ""))

    def _without_keys(self, text: str) -> str:
        for key in self._keys:
            text = text.replace(key, "***")
        return text


def _seconds(retry_after: str) -> float | None:
    """The header holds seconds or a date."""
    with suppress(ValueError):
        return max(0.0, float(retry_after))
    with suppress(ValueError):
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    return None


def _network_fault(error: Exception, host: str | None, timeout: float) -> str:
    """The cause in our own words, since the error's text may hold the address with its key."""
    import requests
    import urllib3

    if isinstance(error, TimeoutError | requests.Timeout | urllib3.exceptions.TimeoutError):
        return f"timed out after {timeout:.0f} seconds"
    if isinstance(error, urllib3.exceptions.HTTPError):
        return "sent a reply that was cut off"
    return f"could not be reached at {host} ({type(error).__name__})"


def _reply_fault(status: int, text: str) -> str:
    """What is wrong with a reply, quoting the reason that it gives."""
    stated = re.search(r'<text>([^<]*)|"(?:reason|detail|msg|error)":\s*"([^"]*)', text)
    is_data = text.startswith(("{", "[", "<?xml")) or "MarketDocument" in text[:200]
    words = stated[1] or stated[2] or "" if stated else "" if is_data else text[:5000]
    words = " ".join(re.sub(r"<[^>]*>|[\x00-\x1f\x7f-\x9f]", " ", words).split())[:200].rstrip(".")
    if status != 200:
        return f"answered with HTTP {status}" + f' ("{words}")' * bool(words)
    if words:
        return f'sent an error in place of data ("{words}")'
    return "sent a reply that was cut off or is not readable" if text else "sent an empty reply"
