"""The reading options that `read_series` and `read_panel` share."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal, get_args

from xthief.exceptions import choose
from xthief.panel.clock import time_zone

Stamps = Literal["start", "end"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Mark = Literal[".", ","]
Duplicates = Literal["first", "last", "mean"]
CHOICES = {"stamps": Stamps, "date_order": DateOrder, "decimal": Mark, "duplicates": Duplicates}


@dataclass(frozen=True)
class ReadOptions:
    """The options that `read_series` documents. One that is None is inferred from the file."""

    tz: str | tzinfo | None = None
    time_column: str | None = None
    stamps: Stamps | None = None
    date_order: DateOrder | None = None
    decimal: Mark | None = None
    duplicates: Duplicates | None = None
    encoding: str | None = None
    sheet: str | None = None
    period_column: str | None = None

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) is not None:
                choose(option, value, dict.fromkeys(get_args(choices)))

    @property
    def zone(self) -> tzinfo | None:
        """The time zone that `tz` names."""
        return None if self.tz is None else time_zone(self.tz)
