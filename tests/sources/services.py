"""A stand-in for the three services on 127.0.0.1, with their documented formats and limits.

The data is simulated: every value is a function of its time. Sleeping only moves a clock.
"""

import gzip
import json
import math
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
import pytest

from xthief.sources import client, feeds

KEY = "0a1b2c3d-secret-token"
DAY = pd.Timedelta(days=1)
QUARTERS_FROM = pd.Timestamp("2025-10-01", tz="CET")
CODES = {"10YNL----------L": "NL", "10YBE----------2": "BE", "10Y1001A1001A82H": "DE-LU"}
CODES |= {"10YAT-APG------L": "AT", "10YCH-SWISSGRIDZ": "CH"}
CODES |= {"10YDK-2--------M": "DK2", "10YFI-1--------U": "FI", "10Y1001A1001A59C": "IE(SEM)"}
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
NO_DATA = "No matching data found for Data item ENERGY_PRICES [12.1.D]."


def hours_of(times):
    return times.as_unit("s").asi8 / 3600


def noise(x):
    return np.sin(x * 12.9898) * 43758.5453 % 1 - 0.5


def wind(times):
    hours = hours_of(times)
    return 8 + 3 * np.sin(hours / 7.3) + 3 * np.sin(hours / 11.9) + np.sin(hours / 2.1)


def sun(times):
    hours = hours_of(times)
    return np.sin((hours % 24 - 5) / 14 * np.pi).clip(0) * (400 + 200 * np.sin(hours / 31))


def load(times):
    hours = hours_of(times)
    return (12_000 - 2000 * np.cos(hours / 12 * np.pi) + 500 * np.sin(hours / 17)).round()


def price(times, zone="NL"):
    times = times.tz_convert("UTC").as_unit("s")
    times = times.where(times >= QUARTERS_FROM, times.floor("h"))
    level = 40 + load(times) / 100 - 8 * wind(times) - sun(times) / 20 + ord(zone[0]) / 10
    return (level + 4 * noise(hours_of(times) + ord(zone[0]))).round(2)


def traded(quarters):
    """The periods of the main auction."""
    return quarters[(quarters >= QUARTERS_FROM) | (quarters.minute == 0)]


def exaa(times, zone="DE-LU"):
    """The earlier auction is close to the main one, and has always had quarter-hours."""
    hours = hours_of(times)
    return (price(times, zone) + 1 + 8 * noise(3 * hours.round()) + noise(hours)).round(2)


FORECASTS = {
    "load": load,
    "solar": lambda times: (10 * sun(times)).round(),
    "wind_offshore": lambda times: (100 * wind(times)).round(),
    "wind_onshore": lambda times: (300 * wind(times)).round(),
}
TYPES = {"B16": "solar", "B18": "wind_offshore", "B19": "wind_onshore"}


def acknowledgement(text):
    return (
        '<?xml version="1.0"?><Acknowledgement_MarketDocument xmlns="urn:acknowledgement:7:0">'
        f"<Reason><code>999</code><text>{text}</text></Reason></Acknowledgement_MarketDocument>"
    )


def daily_series(times, values, labels, field="quantity"):
    """A time series for each day that has a value."""
    midnights = np.flatnonzero((times.hour == 0) & (times.minute == 0))[1:]
    starts = times.tz_convert(None).to_numpy("datetime64[m]")
    for day, own in zip(np.split(starts, midnights), np.split(values, midnights), strict=True):
        if not np.isnan(own).all():
            yield time_series(day, own.tolist(), labels, field)


def time_series(times, values, labels, field):
    points = "".join(
        f"<Point><position>{at + 1}</position><{field}>{value}</{field}></Point>"
        for at, value in enumerate(values)
        if not at or value != values[at - 1]
    )
    step = times[1] - times[0]
    return (
        f"<TimeSeries>{labels}<curveType>A03</curveType><Period><timeInterval>"
        f"<start>{times[0]}Z</start><end>{times[-1] + step}Z</end></timeInterval>"
        f"<resolution>PT{step.astype(int)}M</resolution>{points}</Period></TimeSeries>"
    )


def changed(quantity=None, days="", value=0):
    """A `change` of the stand-in that sets a series to a value on a day, or on a span of them."""
    first, _, last = days.partition("/")

    def change(kind, times, values):
        if kind != quantity:
            return values
        dates = times.tz_localize(None).normalize()
        return np.where((dates >= first) & (dates <= (last or first)), value, values)

    return change


class Services:
    """The state of the stand-in. `fault` may answer a request in its place.

    No service has data before the day `since`. `longest` says how many days ENTSO-E gives of each
    document, and `change` may alter the values of a series.
    """

    def __init__(self, now):
        self.now, self.elapsed = pd.Timestamp(now), 0.0
        self.requests, self.refused, self.sequences = [], 0, (1, 2)
        self.longest, self.change = defaultdict(lambda: 366), changed()
        self.fault, self.since = lambda path, query: None, "2000-01-01"
        self.knows_sequences, self.is_entsoe_down = True, False
        self._calls, self._tokens = defaultdict(list), {}

    def monotonic(self):
        return self.elapsed

    def time(self):
        return 1.8e9 + self.elapsed

    def sleep(self, seconds):
        self.elapsed += seconds

    def move_to(self, now):
        self.now, self.elapsed, self.requests = pd.Timestamp(now), self.elapsed + 86_400, []

    def asked(self, path):
        return [query for own, query in self.requests if own == path]

    def published_until(self, hour):
        return (
            self.now.normalize() + DAY * (1 + (self.now.hour + self.now.minute / 60 >= hour))
        ).tz_localize("CET")

    def answer(self, path, query, headers):
        self.requests.append((path, query))
        if (reply := self.fault(path, query)) is not None:
            return reply
        if path == "/api":
            return self.entsoe(query, headers)
        return self.open_meteo(query) if path == "/v1/forecast" else self.charts(path, query)

    def over(self, path, calls, most):
        recent = sum(count for then, count in self._calls[path] if then > self.elapsed - 60)
        self._calls[path].append((self.elapsed, calls))
        self.refused += recent + calls > most
        return recent + calls > most

    def entsoe(self, query, headers):
        if self.is_entsoe_down:
            return 503, "<html>Scheduled maintenance</html>"
        if (token := headers.get("SECURITY_TOKEN")) != KEY:
            return 401, f"<html><body>Unauthorized: {token}</body></html>"
        if self.over("/api", 1, 400):
            return 429, "Too many requests"
        start, end = (pd.Timestamp(query[x], tz="UTC") for x in ("periodStart", "periodEnd"))
        kind, series = query["documentType"], []
        if end - start > self.longest[kind] * DAY:
            return 400, acknowledgement("Interval is larger than maximum allowed period 'P1M'")
        start = max(start, pd.Timestamp(self.since, tz="CET"))
        end = min(end, self.published_until({"A44": 10.5, "A65": 10, "A69": 18}[kind]))
        offset = int(query.get("offset", 0))
        times = pd.date_range(start.tz_convert("CET"), end.tz_convert("CET"), freq="15min")[:-1]
        if kind == "A44":
            assert query["in_Domain"] == query["out_Domain"]
            series += self.auctions(CODES[query["in_Domain"]], query.get(SEQUENCE), times)
        elif kind == "A65":
            assert (query["processType"], len(query["outBiddingZone_Domain"])) == ("A01", 16)
            series += daily_series(times, self.change("load", times, load(times)), "")
        else:
            for code, name in TYPES.items():
                labels = f"<MktPSRType><psrType>{code}</psrType></MktPSRType>"
                series += daily_series(times, FORECASTS[name](times), labels)
        if not (series := series[offset : offset + 100] if kind == "A44" else series):
            return 200, acknowledgement(NO_DATA)
        root = "Publication_MarketDocument" if kind == "A44" else "GL_MarketDocument"
        return 200, f'<{root} xmlns="urn:document"><type>{kind}</type>{"".join(series)}</{root}>'

    def auctions(self, zone, asked, quarters):
        """The series of each auction that has been published. Only two zones have EXAA's."""
        for number in self.sequences:
            if number == 2 and zone not in ("DE-LU", "AT"):
                continue
            if asked not in (None, str(number)) and self.knows_sequences:
                continue
            if number == 2:
                times, values = quarters, self.change("exaa", quarters, exaa(quarters, zone))
            else:
                until = self.published_until(11.25 if zone == "CH" else 13)
                times = traded(quarters[quarters < until])
                values = self.change("price", times, price(times, zone)) + 1000 * (number - 1)
            labels = "<currency_Unit.name>EUR</currency_Unit.name>"
            labels += f"<{SEQUENCE}>{number}</{SEQUENCE}>"
            yield from daily_series(times, values, labels, "price.amount")

    def charts(self, path, query):
        burst = {"/price": 2, "/public_power_forecast": 4}[path]
        tokens, then = self._tokens.get(path, (burst, 0))
        if (tokens := min(burst, tokens + (self.elapsed - then) / 30)) < 1 - 1e-9:
            self.refused += 1
            return 429, "Too many requests", {"Retry-After": str(math.ceil(30 * (1 - tokens)))}
        self._tokens[path] = tokens - 1, self.elapsed
        kind = query.get("production_type", "price")
        start = pd.Timestamp(max(query["start"], self.since), tz="CET")
        end = (pd.Timestamp(query["end"]) + DAY).tz_localize("CET")
        end = min(end, self.published_until({"price": 13, "load": 11}.get(kind, 19)))
        if end <= start:
            return 404, "no content available"
        times = pd.date_range(start, end, freq="15min", inclusive="left")

        def listed(kind, values):
            values = self.change(kind, times, values)
            return np.where(np.isnan(values), None, values).tolist()

        if kind == "price":
            times = traded(times)
            reply = {"price": listed(kind, price(times, query["bzn"])), "unit": "EUR / MWh"}
        else:
            assert (query["forecast_type"], len(query["country"])) == ("day-ahead", 2)
            reply = {"forecast_values": listed(kind, FORECASTS[kind](times))}
        return 200, json.dumps({"unix_seconds": times.as_unit("s").asi8.tolist(), **reply})

    def open_meteo(self, query):
        times = pd.date_range(query["start_date"], f"{query['end_date']} 23:00", freq="h")
        points = query["latitude"].split(",")
        weight = len(times) / 24 / 14 * len(query["hourly"].split(",")) / 10
        if self.over("/v1/forecast", len(points) * max(1, weight), 600):
            return 429, json.dumps({"error": True, "reason": "Minutely request limit exceeded"})
        hourly = {"time": np.datetime_as_string(times.to_numpy(), "m").tolist()}
        for name in query["hourly"].split(","):
            variable, _, age = name.partition("_previous_day")
            values = {
                "wind_speed_100m": wind(times) * (1 if query.get("wind_speed_unit") else 3.6),
                "shortwave_radiation": sun(times - pd.Timedelta("30min")),
                "temperature_2m": 10 + 5 * np.sin(hours_of(times) / 29),
            }[variable]
            # Older runs err more, and a run takes six hours to arrive.
            values = values * (1 + 0.02 * int(age or 0) * noise(hours_of(times)))
            known = times - int(age or 16) * DAY < self.now - pd.Timedelta("6h")
            hourly[name] = np.where(known & (times >= self.since), values.round(2), None).tolist()
        replies = [json.dumps({"utc_offset_seconds": 0, "hourly": hourly})] * len(points)
        return 200, f"[{','.join(replies)}]" if len(replies) > 1 else replies[0]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        reply = self.server.services.answer(
            address.path, dict(parse_qsl(address.query)), self.headers
        )
        if reply == "hang":
            time.sleep(0.3)
        elif reply != "drop":
            status, text, headers = (*reply, {})[:3]
            body = text.encode()
            if address.path == "/v1/forecast":
                body, headers = gzip.compress(body, 1), headers | {"Content-Encoding": "gzip"}
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(now):
    """Point xthief at a stand-in whose clock shows `now`, in CET. No key is set."""
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        services = server.services = Services(now)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for name in ("ENTSOE", "ENERGY_CHARTS", "OPEN_METEO"):
            patch.setenv(f"XTHIEF_{name}_URL", f"http://127.0.0.1:{server.server_port}")
        for name in ("ENTSOE_API_KEY", "OPEN_METEO_API_KEY"):
            patch.delenv(name, raising=False)
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setattr(client, "time", services)
        patch.setattr("urllib3.util.retry.time", services)
        patch.setattr(feeds, "now", lambda: services.now)
        try:
            yield services
        finally:
            server.shutdown()
