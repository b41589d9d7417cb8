"""The bidding zones: their codes, their main neighbours, and where to read their weather."""

import difflib
import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from xthief.exceptions import XthiefError, listing, show

Point = tuple[float, float]
LOWEST_PRICE, HIGHEST_PRICE = -500, 4000
"""The coupled auction's harmonised limits in EUR/MWh, as they have stood since May 2022."""

# Name | EIC code | the neighbours that matter most | latitude,longitude on land | and at sea.
# The points are model-chosen from a map, near wind farms, solar parks and cities. None is fitted.
_TABLE = """
AT | 10YAT-APG------L | DE-LU CZ HU IT-North | 48.0,16.8 48.2,14.3 47.0,15.4 |
BE | 10YBE----------2 | DE-LU FR NL | 51.0,4.0 50.5,5.0 | 51.6,2.9
BG | 10YCA-BULGARIA-R | RO GR RS | 43.5,28.2 42.2,25.0 42.7,23.3 |
CH | 10YCH-SWISSGRIDZ | DE-LU FR IT-North AT | 47.4,8.4 46.7,6.8 |
CZ | 10YCZ-CEPS-----N | DE-LU PL AT SK | 50.2,14.0 49.1,16.6 |
DE-LU | 10Y1001A1001A82H | FR NL DK1 PL | 53.8,9.3 52.3,12.8 51.5,8.2 48.7,11.0 | 54.3,6.8
DK1 | 10YDK-1--------W | DE-LU NO2 DK2 NL | 56.9,9.4 55.7,8.9 | 55.6,7.7
DK2 | 10YDK-2--------M | DE-LU SE4 DK1 | 55.5,11.9 | 55.0,12.9
EE | 10Y1001A1001A39I | FI LV LT | 59.3,24.5 58.4,26.0 |
ES | 10YES-REE------0 | FR PT | 41.6,-1.0 42.2,-4.3 43.1,-7.8 39.3,-2.8 37.6,-5.5 |
FI | 10YFI-1--------U | SE1 SE3 EE | 64.4,24.7 62.6,21.9 60.5,24.9 |
FR | 10YFR-RTE------C | DE-LU ES BE IT-North | 49.9,2.7 48.6,4.3 47.4,-1.2 44.5,-0.5 43.7,4.2 |
GR | 10YGR-HTSO-----Y | BG IT-South | 38.3,23.5 40.6,22.6 37.5,22.4 |
HR | 10YHR-HEP------M | HU SI RS | 45.7,16.2 43.9,16.0 |
HU | 10YHU-MAVIR----U | AT RO SK RS | 47.7,17.5 47.3,19.3 47.6,21.2 |
IE(SEM) | 10Y1001A1001A59C | | 52.2,-9.0 54.6,-7.3 53.3,-6.7 |
IT-Calabria | 10Y1001C--00096J | IT-South IT-Sicily | 38.9,16.5 39.6,16.3 |
IT-Centre-North | 10Y1001A1001A70O | IT-North IT-Centre-South | 43.7,11.0 43.4,13.2 |
IT-Centre-South | 10Y1001A1001A71M | IT-North IT-South IT-Centre-North | 41.9,12.6 41.1,15.1 |
IT-North | 10Y1001A1001A73I | FR CH DE-LU IT-Centre-North | 45.4,9.3 45.2,11.7 44.8,7.7 |
IT-Sardinia | 10Y1001A1001A74G | IT-Centre-South IT-North | 40.7,8.7 39.4,8.9 |
IT-Sicily | 10Y1001A1001A75E | IT-Calabria IT-South | 37.8,12.9 37.3,14.7 |
IT-South | 10Y1001A1001A788 | IT-Centre-South IT-Calabria IT-North | 41.4,15.5 40.5,17.6 |
LT | 10YLT-1001A0008Q | SE4 LV PL FI | 55.7,21.8 54.9,24.4 |
LV | 10YLV-1001A00074 | LT EE FI | 57.1,21.8 56.9,24.3 |
ME | 10YCS-CG-TSO---S | RS IT-Centre-South | 42.4,19.2 42.9,19.1 |
NL | 10YNL----------L | DE-LU BE DK1 NO2 | 52.7,5.8 51.6,5.0 | 52.4,4.0
NO1 | 10YNO-1--------2 | NO2 NO5 SE3 | 60.0,10.9 61.0,11.5 |
NO2 | 10YNO-2--------T | DE-LU DK1 NL NO1 | 58.7,5.9 58.4,8.0 |
NO3 | 10YNO-3--------J | SE2 NO4 NO1 | 63.9,10.3 62.7,7.5 |
NO4 | 10YNO-4--------9 | SE1 NO3 SE2 | 69.5,18.8 66.2,13.8 |
NO5 | 10Y1001A1001A48H | NO1 NO2 NO3 | 60.4,5.5 61.1,7.0 |
PL | 10YPL-AREA-----S | DE-LU CZ SE4 LT | 54.1,16.5 52.4,18.2 50.5,20.0 |
PT | 10YPT-REN------W | ES FR | 41.0,-7.8 39.2,-9.0 37.9,-7.9 |
RO | 10YRO-TEL------P | HU BG RS | 44.5,28.3 44.4,25.7 46.5,23.5 |
RS | 10YCS-SERBIATSOV | HU RO BG | 45.0,20.8 43.5,21.7 |
SE1 | 10Y1001A1001A44P | SE2 FI NO4 | 65.4,20.6 67.0,21.0 |
SE2 | 10Y1001A1001A45N | SE1 SE3 NO3 | 63.6,16.5 62.0,16.0 |
SE3 | 10Y1001A1001A46L | SE2 FI DE-LU NO1 | 59.4,17.7 58.2,12.8 60.6,15.5 |
SE4 | 10Y1001A1001A47J | SE3 DE-LU DK2 PL | 55.8,13.3 56.9,15.7 |
SI | 10YSI-ELES-----O | AT HU IT-North HR | 46.1,14.5 46.5,15.7 |
SK | 10YSK-SEPS-----K | CZ HU PL | 48.2,17.6 48.6,21.0 |
"""
_ALIASES = {
    **{"DE": "DE-LU", "LU": "DE-LU", "IE": "IE(SEM)", "SEM": "IE(SEM)", "ITNORD": "IT-North"},
    **{"ITCNOR": "IT-Centre-North", "ITCSUD": "IT-Centre-South", "ITSUD": "IT-South"},
    **{"ITCALA": "IT-Calabria", "ITSARD": "IT-Sardinia", "ITSICI": "IT-Sicily"},
}


class Zone(NamedTuple):
    """A bidding zone. Its name is the one that Energy-Charts uses."""

    name: str
    code: str
    neighbours: tuple[str, ...]
    land: tuple[Point, ...]
    sea: tuple[Point, ...]

    @property
    def country(self) -> str:
        """The two letters of its country."""
        return self.name[:2]

    @property
    def closes(self) -> pd.Timedelta:
        """The time of day in CET at which its auction closes. The Swiss one is not coupled."""
        return pd.Timedelta(hours=11 if self.name == "CH" else 12)


def _zone(line: str) -> Zone:
    (name,), (code,), neighbours, *places = (part.split() for part in line.split("|"))
    pairs = ([point.split(",") for point in part] for part in places)
    land, sea = (tuple((float(north), float(east)) for north, east in part) for part in pairs)
    return Zone(name, code, tuple(neighbours), land, sea)


def _plain(name: object) -> str:
    return re.sub(r"[-_() ]", "", str(name).upper())


ZONES = {zone.name: zone for zone in map(_zone, _TABLE.strip().splitlines())}
_SPELLINGS = {_plain(x): z.name for z in ZONES.values() for x in (z.name, z.code)} | _ALIASES


def find_zones(names: str | Iterable[str], *, or_file: bool = False) -> list[Zone]:
    """The zones of these names, in any usual spelling. `or_file`: a file would also have done."""
    found = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        if (plain := _plain(name)) not in _SPELLINGS:
            likeness = 0.5 if len(plain) < 4 else 0.7
            close = [x for x in ZONES if ZONES[x].country == plain[:2]] or dict.fromkeys(
                _SPELLINGS[x] for x in difflib.get_close_matches(plain, _SPELLINGS, 5, likeness)
            )
            hint = f" The nearest: {listing(close, 7)}." if close else ""
            start = f"There is no file at {name}, and no" if or_file else "There is no"
            raise XthiefError(
                f"{start} bidding zone {show(name)}.{hint} The zones are {', '.join(ZONES)}."
            )
        found.append(ZONES[_SPELLINGS[plain]])
    if not found:
        raise XthiefError('The list of zones is empty. Name one, such as "NL".')
    return list(dict.fromkeys(found))
