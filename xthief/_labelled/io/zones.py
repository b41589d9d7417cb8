"""Place times on the true timeline: find their zone, and settle the hours that repeat."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from xthief._errors import XthiefError, listing, show, warn


def one_row_each(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Sort by time and merge rows of the same time, unless they contradict each other."""
    if not frame.index.has_duplicates:
        return frame.sort_index()
    rows = frame.groupby(level=0)
    least, most = rows.min(), rows.max()
    # A spreadsheet keeps 15 digits, so a copy of a number may differ in its last.
    if (clash := ~np.isclose(least, most, rtol=1e-12, atol=0, equal_nan=True)).any():
        row, column = np.argwhere(clash)[0]
        label, time = frame.columns[column], least.index[row]
        advice = 'If the clocks go back then, pass the time zone, as in tz="Europe/Berlin". '
        raise XthiefError(
            f"{name} has two values for {time}{f' in {show(label)}' if label else ''}: "
            f"{least.iat[row, column]:.10g} and {most.iat[row, column]:.10g}. "
            f"{advice if time.tz is None else ''}"
            'Remove one, or read the files with duplicates="first", "last" or "mean".'
        )
    return rows.first()


def localize(frame: pd.DataFrame, zone: tzinfo, name: str) -> pd.DataFrame:
    """Give wall-clock times their zone."""
    wall = frame.index
    times = wall.tz_localize(zone, ambiguous=~wall.duplicated(), nonexistent="NaT")
    return frame.set_axis(times)[times.notna()]
