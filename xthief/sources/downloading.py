"""Plan the requests for what a store lacks, and make them a few at once, in spite of faults."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from queue import SimpleQueue
from threading import Thread
from typing import NamedTuple

import pandas as pd

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.progress import Update, log, stage
from xthief.sources import feeds, open_meteo
from xthief.sources.client import Client, Fault, ServiceError, duration
from xthief.sources.feeds import DAY, PRICE, Feed
from xthief.sources.store import Store

SHORT = 20
"""A service that fails on so few days does not fail because of the range."""
_CHECKPOINTS = 8
# The time of day by which a service that works has tomorrow's prices.
_PRICES_DUE = pd.Timedelta(hours=14)


class Failure(NamedTuple):
    """A feed that did not give all that was asked for."""

    feed: Feed
    cause: str
    is_mended: bool = False
    """Whether another service stood in."""

    def __str__(self) -> str:
        return f"Could not fetch {self.feed.name}: {self.cause}"


def as_findings(failures: Iterable[Failure], wanted: Iterable[Feed] = ()) -> list[Finding]:
    """A finding for each service and cause. It explains why the `wanted` feeds of that are late."""
    alike: dict[tuple[str, str], list[Failure]] = {}
    for failure in failures:
        alike.setdefault((failure.feed.endpoint.service, failure.cause), []).append(failure)
    findings = []
    for (service, cause), group in alike.items():
        names = ", ".join(dict.fromkeys(failure.feed.name for failure in group))
        own = [feed for feed in wanted if feed.endpoint.service == service]
        series = {
            name for x in own for quantity in x.quantities for name, _, _ in x.columns(quantity)
        }
        explains = tuple(sorted("observed" if name == PRICE else name for name in series))
        detail = f"Could not fetch {names}: {cause}"
        findings.append(Finding("failed", detail, service, explains=explains))
    return findings


class Request(NamedTuple):
    """Some consecutive days of a feed."""

    feed: Feed
    days: pd.DatetimeIndex

    @property
    def service(self) -> str:
        """The name of the service."""
        return self.feed.endpoint.service


def download(
    store: Store,
    wanted: Sequence[Feed],
    days: pd.DatetimeIndex,
    checkpoint: Callable[[], None] = lambda: None,
) -> list[Failure]:
    """Add to a store what it lacks of some days, calling `checkpoint` while it fetches history.

    Returns the failures. It raises only if a zone is left without any price.
    """
    if not (planned := [x for feed in wanted for x in plan(feed, store.lacking(feed, days))]):
        _require_prices(store, wanted, days, [])
        return []
    log.info(f"Fetching {', '.join(store.zones)} {_estimate(planned)}.")
    with closing(Client()) as client, stage("Fetching") as update:
        queue = _Queue(store, client, planned, update, checkpoint)
        prices = [feed for feed in wanted if feed.subject == PRICE]
        _fetch(queue, prices, days)
        _require_prices(store, prices, days, queue.failures)
        _fetch(queue, [feed for feed in wanted if feed.subject != PRICE], days)
    store.findings += [*client.findings, *_price_gaps(store, prices, days)]
    # A service that is down, and whose prices came from another, is worth one message.
    mended = {x.feed.endpoint.service for x in queue.failures if x.is_mended and x.feed in prices}
    replaced = mended & queue.given_up.keys()
    return [
        x for x in queue.failures if x.feed in prices or x.feed.endpoint.service not in replaced
    ]


def plan(feed: Feed, lacking: pd.DatetimeIndex) -> Iterator[Request]:
    """As few requests as cover some days, the latest first.

    Old gaps have requests of their own, so that the new days do not wait for them.
    """
    while len(lacking):
        covered = lacking[lacking > lacking[-1] - feed.most_days * DAY]
        recent = covered[covered > feeds.today() - SHORT * DAY]
        if len(recent) and recent[0] - DAY not in covered:
            covered = recent
        yield Request(feed, pd.date_range(covered[0], covered[-1]))
        lacking = lacking[lacking < covered[0]]


def _estimate(planned: Sequence[Request]) -> str:
    seconds = duration((feed.endpoint, feed.calls(len(days))) for feed, days in planned)
    services = " and ".join(dict.fromkeys(request.service for request in planned))
    if seconds >= 90:
        return f"from {services}. This takes about {seconds / 60:.0f} minutes"
    return f"from {services}. This takes {'about' if seconds >= 45 else 'under'} a minute"


def _fetch(queue: "_Queue", wanted: Sequence[Feed], days: pd.DatetimeIndex) -> None:
    """Ask some feeds, and then the spares of those that are down or lack the latest prices."""
    store = queue.store
    queue.fetch(wanted, days)
    due = feeds.next_auction(_PRICES_DUE) - DAY
    for feed in wanted:
        service, last = feed.endpoint.service, store.last_day(feed)
        if feed.spare is None or queue.given_up.get(service) is Fault.KEY:
            continue
        is_behind = feed.subject == PRICE and due <= days[-1] and (last is None or last < due)
        if not (is_behind or queue.has_failed(feed)):
            continue
        spare = replace(feed.spare, zones=feed.zones)
        queue.fetch([spare], days)
        if not queue.has_failed(feed):
            queue.forget(spare)  # The first service works, and the auction itself may be late.
            if store.last_day(feed) != last:
                queue.mend(feed, f"{service} has none for {show(due)}.")
        elif not queue.has_failed(spare) and store.columns(spare):
            queue.mend(feed, f"{service} is down.")


class _Queue:
    """The requests of one run. Threads make them, and only the caller's thread touches the rest."""

    def __init__(
        self,
        store: Store,
        client: Client,
        planned: Sequence[Request],
        update: Update,
        checkpoint: Callable[[], None],
    ) -> None:
        self.store, self.failures = store, list[Failure]()
        self.given_up: dict[str, Fault] = {}
        """The services that are asked no more, and why."""
        self._client, self._update, self._checkpoint = client, update, checkpoint
        self._waiting: list[Request] = []
        self._longest: dict[tuple[str, str], int] = {}
        """The range that a service is still trusted with, for each subject."""
        self._failed_last: set[str] = set()
        self._answered: dict[Feed, pd.DatetimeIndex] = {}
        self._total = sum(len(request.days) for request in planned)
        self._done = self._saved = 0

    def fetch(self, wanted: Sequence[Feed], days: pd.DatetimeIndex) -> None:
        """Ask for what the store lacks, and once more for past days that got an empty reply."""
        first = [x for feed in wanted for x in plan(feed, self.store.lacking(feed, days))]
        self._run(first)
        asked = [feed for feed in dict.fromkeys(x.feed for x in first) if not self.has_failed(feed)]
        again: list[Request] = []
        for feed in asked:
            self.store.settle_start(feed, days)
            if feed.subject == PRICE or self.store.columns(feed):
                unsettled = self.store.unsettled(feed, days[days <= feeds.today()])
                again += plan(feed, unsettled.difference(self._answered.get(feed, days[:0])))
        self._run(again)
        for feed in (feed for feed in asked if not self.has_failed(feed)):
            self.store.settle_start(feed, days)
            # Grid operators lack some series for good, but there is weather everywhere.
            if feed.endpoint.service == open_meteo.SERVICE and not self.store.columns(feed):
                self.store.settled.pop(feed.name, None)
                cause = f"{open_meteo.SERVICE} has no values for these days."
                self.failures.append(Failure(feed, cause))

    def has_failed(self, feed: Feed) -> bool:
        """Whether a feed, or its whole service, is asked no more."""
        return feed.endpoint.service in self.given_up or any(x.feed == feed for x in self.failures)

    def forget(self, feed: Feed) -> list[Failure]:
        """Take a feed's failure off the list, and return it."""
        own = [x for x in self.failures if x.feed == feed]
        self.failures = [x for x in self.failures if x.feed != feed]
        return own

    def mend(self, feed: Feed, cause: str) -> None:
        """Note that a feed's spare stood in. The `cause` serves if the service gave none."""
        assert feed.spare is not None
        for failure in self.forget(feed):
            cause = failure.cause.removesuffix(" Try again later.")
        mended = f"{cause} {feed.spare.endpoint.service} was used instead."
        self.failures.append(Failure(feed, mended, is_mended=True))

    def _run(self, requests: Sequence[Request]) -> None:
        """Make requests until none is left, the latest days first."""
        self._waiting = sorted(requests, key=lambda request: request.days[-1], reverse=True)
        outcomes: SimpleQueue[tuple[Request, pd.DataFrame | Exception]] = SimpleQueue()
        running: Counter[str] = Counter()

        def make(request: Request) -> None:
            try:
                outcomes.put((request, request.feed.read(self._client, request.days)))
            except Exception as error:
                outcomes.put((request, error))

        while True:
            while request := self._next(running):
                running[request.service] += 1
                # A daemon, so that an interrupt need not wait minutes for a reply.
                Thread(target=make, args=(request,), daemon=True).start()
            if not running.total():
                return
            request, outcome = outcomes.get()
            running[request.service] -= 1
            if isinstance(outcome, ServiceError):
                self._fail(request, outcome)
            elif isinstance(outcome, Exception):
                raise outcome
            else:
                self._add(request, outcome)

    def _next(self, running: Counter[str]) -> Request | None:
        """Take the first request whose service has room, or as much of it as is trusted."""
        self._waiting = [x for x in self._waiting if not self.has_failed(x.feed)]
        for at, request in enumerate(self._waiting):
            feed, days = request
            if running[request.service] < feed.endpoint.at_once:
                most = self._longest.get((request.service, feed.subject), len(days))
                del self._waiting[at]
                if len(days) > most:
                    self._waiting.insert(at, Request(feed, days[:-most]))
                return Request(feed, days[-most:])
        return None

    def _add(self, request: Request, reply: pd.DataFrame) -> None:
        feed, days = request
        if reply.count().any():
            self._answered[feed] = days.union(self._answered.get(feed, days))
        elif self.store.last_day(feed) in days and days[0] <= feeds.today():
            span = f"{show(days[0])} to {show(days[-1])}"
            message = f"{request.service} sent no data for {span}. Try again later."
            self._give_up(feed, ServiceError(message))
            return
        self._failed_last.discard(request.service)
        self.store.add(feed, days, reply)
        self._done += len(days)
        self._update(min(self._done, self._total), self._total)
        if len(days) > SHORT and self._done - self._saved >= self._total / _CHECKPOINTS:
            self._checkpoint()
            self._saved = self._done

    def _fail(self, request: Request, error: ServiceError) -> None:
        """Halve the range if that may help, and else give the feed up."""
        feed, days = request
        if error.fault is Fault.RANGE and len(days) > 1:
            self._waiting.insert(0, request)
        elif error.fault in (Fault.REPLY, Fault.SILENCE) and len(days) > SHORT:
            # A short request comes first, which soon tells whether the service is down.
            self._waiting[:0] = [Request(feed, days[-SHORT:]), Request(feed, days[:-SHORT])]
        else:
            self._give_up(feed, error)
            return
        key, half = (request.service, feed.subject), math.ceil(len(days) / 2)
        self._longest[key] = min(self._longest.get(key, half), half)

    def _give_up(self, feed: Feed, error: ServiceError) -> None:
        if self.has_failed(feed):
            return
        service = feed.endpoint.service
        self.failures.append(Failure(feed, str(error)))
        # Two feeds that fail in a row are an outage. The others would only take time.
        if error.fault not in (Fault.RANGE, Fault.REPLY) or service in self._failed_last:
            self.given_up[service] = error.fault
        self._failed_last.add(service)


def _require_prices(
    store: Store, wanted: Sequence[Feed], days: pd.DatetimeIndex, failures: Sequence[Failure]
) -> None:
    for feed in wanted:
        if feed.subject == PRICE and not store.columns(feed):
            cause = (
                f"{feed.endpoint.service} has no day-ahead prices in EUR from {show(days[0])} to "
                f"{show(days[-1])}. Check the days, or try again later."
            )
            own = [x for x in failures if x.feed.name == feed.name] or failures[:1]
            raise XthiefError("\n".join(map(str, own or [Failure(feed, cause)])))


def _price_gaps(store: Store, prices: Sequence[Feed], days: pd.DatetimeIndex) -> Iterator[Finding]:
    for feed in prices:
        lacking = store.lacking(feed, days[days < store.last_day(feed)])
        if len(empty := lacking[store.coverage(store.columns(feed), lacking).max(axis=1) == 0]):
            detail = f"{feed.area} has no prices for {listing(empty, 3)}. Each run asks for them."
            yield Finding("price_gap", detail, feed.name)
