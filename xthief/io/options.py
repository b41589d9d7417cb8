"""The options that all readers share."""

import codecs
from dataclasses import dataclass, field, fields
from datetime import timedelta, tzinfo
from typing import Any, Literal, Self, get_args

from xthief.exceptions import XthiefError, choose, show
from xthief.panel.clock import Cycle, time_zone
from xthief.solver.hierarchy import Aggregation

Stamps = Literal["start", "end"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Mark = Literal[".", ","]
Duplicates = Literal["first", "last", "mean"]
_CHOICES = {
    "stamps": Stamps,
    "date_order": DateOrder,
    "decimal": Mark,
    "duplicates": Duplicates,
    "aggregation": Aggregation,
    "cycle": Cycle,
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options that `read_series` and `from_series` document. None is inferred from the data."""

    tz: str | tzinfo | None = None
    time_column: str | None = None
    period_column: str | None = None
    stamps: Stamps | None = None
    date_order: DateOrder | None = None
    decimal: Mark | None = None
    duplicates: Duplicates | None = None
    encoding: str | None = None
    sheet: str | None = None
    resolution: str | timedelta | None = None
    aggregation: Aggregation | None = None
    cycle: Cycle | None = None
    iso_weeks: bool = field(default=False, repr=False)
    """Whether the source numbers its weeks, so that each counts in the year of its number."""
    borrowed: bool = field(default=False, repr=False)
    """Whether they were given for another file, so that they only settle what this leaves open."""

    def __post_init__(self) -> None:
        for option, choices in _CHOICES.items():
            if (value := getattr(self, option)) is not None:
                choose(option, value, dict.fromkeys(get_args(choices)))
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise XthiefError(
                f'Unknown encoding={show(self.encoding)}. Give one like "cp1252".'
            ) from None

    @classmethod
    def of(cls, **options: Any) -> Self:
        """The options that a user has named. An unknown name is refused with the known ones."""
        for name in options:
            choose("option", name, dict.fromkeys(READ_OPTIONS))
        return cls(**options)

    @property
    def zone(self) -> tzinfo | None:
        """The time zone that `tz` names."""
        return None if self.tz is None else time_zone(self.tz)


READ_OPTIONS = tuple(option.name for option in fields(ReadOptions) if option.repr)
