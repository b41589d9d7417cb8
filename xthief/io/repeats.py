"""Keep the two values of the repeated autumn hour, of which an array holds only the mean.

They go into an attribute, filed under a checksum of the date and of every value of that day.
Attributes outlive arithmetic, but the checksum then differs, so nothing stale comes back.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.panel.clock import Periods

_ATTRIBUTE = "repeated_periods"


def _repeats(periods: Periods, means: Floats) -> Iterator[tuple[str, int, Ints]]:
    """Yield (checksum, row, repeated periods) for each row of `means` and each 25-hour day."""
    twice = periods.duration[periods.position, periods.day] > 1
    for day in np.unique(periods.day[twice]):
        within = np.flatnonzero(periods.day == day)
        date = str(periods.start[within[0]].date()).encode()
        for row, values in enumerate(means[:, within]):
            # A day of zeros and NaN would keep its checksum under multiplication.
            if np.nan_to_num(values).any():
                content = np.nan_to_num(values, nan=np.inf).astype("<f8").tobytes()
                checksum = hashlib.blake2s(date + content, digest_size=8).hexdigest()
                yield checksum, row, within[twice[within]]


def encode_repeats(periods: Periods, means: Floats, values: Floats) -> dict[str, str]:
    """The attribute from which `restore_repeats` turns `means` back into `values`."""
    kept: dict[str, Any] = {}
    for checksum, row, twice in _repeats(periods, means):
        pairs = [None if np.isnan(value) else value for value in values[row, twice].tolist()]
        # Two rows that differ in the repeated hour alone cannot be told apart later.
        kept[checksum] = pairs if kept.get(checksum, pairs) == pairs else []
    return {_ATTRIBUTE: json.dumps(kept)} if kept else {}


def restore_repeats(periods: Periods, means: Floats, attrs: Mapping[Any, Any]) -> Floats:
    """Put back the repeated values of the days that are still as they were."""
    if _ATTRIBUTE not in attrs:
        return means
    kept, values = json.loads(attrs[_ATTRIBUTE]), means.copy()
    for checksum, row, twice in _repeats(periods, means):
        if kept.get(checksum):
            values[row, twice] = np.array(kept[checksum], dtype=float)
    return values
