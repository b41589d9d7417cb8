"""`forecast`: tomorrow's forecast, intervals and contributions, from a panel or from prices."""

from collections.abc import Hashable, Iterable
from typing import Unpack

import xarray as xr

from xthief.findings import issue, report
from xthief.jobs import Workers
from xthief.operations.cache import Cache
from xthief.operations.morning import forecast_morning
from xthief.operations.preparation import Request, Source, SourceOptions
from xthief.operations.wording import as_warnings
from xthief.panel.groups import Groupings
from xthief.panel.settings import Bounds, Zones

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def forecast(
    source: Source,
    *,
    day: Hashable | None = None,
    horizon: int | None = None,
    periods: int | None = None,
    groups: Groupings | None = None,
    quantiles: Iterable[float] = QUANTILES,
    samples: int | None = None,
    window: int | None = 1092,
    bounds: Bounds | None = None,
    zones: Zones | Iterable[str] | None = None,
    workers: Workers = None,
    **options: Unpack[SourceOptions],
) -> xr.Dataset:
    """Forecast the next day with `adaptive` and intervals. It writes nothing; `publish` does.

    Prices of that day or later are not used, even if they are given. Broken inputs are left out.
    Each finding about them is an `XthiefWarning` whose `kind` is "finding", and whose `fields` are
    a row of `check`. A history that is too short for a covariance gets structural weights, and a
    warning.

    Observations in days, weeks, months or quarters follow the rules under Notes. For such data,
    read "week", "month" or "year" for "day".

    Parameters
    ----------
    source
        A panel: a Dataset with `forecast` and `observed`. Or prices, as `backtest` takes them, to
        which the experts are fitted first. Or the files that hold either, or the names of bidding
        zones, whose data is fetched.
    day
        The delivery day, as "2025-03-30" or "tomorrow". By default the one after the last price,
        and for the names of zones the next one to be auctioned. Within a longer cycle, as "2026-05"
        is, that period and all later ones are forecast, even if they are observed.
    horizon
        The number of days to forecast, from that one on. For a panel, all its horizons by default.
    periods
        Forecast at least so many days, weeks, months or quarters. By default the rest of the
        current cycle, or the next one if that is complete.
    groups
        Keys of the series, as in ``[["State"], ["State", "Region"]]``. These totals and the grand
        total are forecast too, and all add up. A total has "all" for each key that it sums over.
    quantiles
        The probabilities of the intervals' bounds.
    samples
        Add so many coherent draws, which are joint over periods, days and series.
    window, bounds
        As in `adaptive`. From prices, the experts forecast the last two years or a little more,
        and all days if `window` is None. For the names of zones, a bound that is not given is the
        auction's price limit.
    zones
        Spreads or other weighted sums of zones to add, as ``{"spread": {"DE": 1, "FR": -1}}`` or
        ``"spread=DE-FR"``. Their intervals come from joint draws.
    workers
        Combine the zones in this many processes, which is faster than the default of threads. A
        script must then guard its call with ``if __name__ == "__main__"``. "auto" uses processes
        for a dozen zones or more, as the command does.
    **options
        `experts` are those to fit to prices ("auto" by default), or those to take from a panel.
        `exogenous`, `lead`, `relative_to`, `neighbours`, `country`, `cycle`, `levels` and
        `aggregation` are as in `backtest`, but `neighbours` is on for several zones, and the names
        of zones take EXAA's prices as `relative_to`. `units` is the unit of the prices.
        For files, `exogenous`, `column` and the rest are as in `read_prices` and `read_panel`.

    Returns
    -------
    Dataset
        `combined` (level, position, day) and its `quantiles`. `contribution` splits the first day's
        forecast by `source`, as `explain` does. For days of hours, `below_zero` is the chance of
        a negative price. `battery` turns the result into a plan.

    Notes
    -----
    In a table of many series, one key column gives a dimension of its name. Several give the
    dimension `series`, with each key as a coordinate. A key with only one label gives neither. The
    `cycle` is by default a week for days, and a year for longer periods.

    The attribute `origin` is the last period that any series has observed. The result has whole
    cycles. Known periods hold their values and have no band, and `score` leaves them out. Forecasts
    aim at the mean, zeros and growth count as true, and a series that was never negative stays so.
    No series stops the others:

    - One that is new, short or all zero is forecast, but has no season before its third year, or
      week for days. In sums it counts as zero before its start.
    - One that is late, by up to a year or for days eight weeks, is forecast from its own last
      value, with a finding.
    - One that ended before that has a finding and no forecast. In sums, its last cycle is its
      actuals and then zeros. Totals keep its past values.
    - Gaps are estimated, and so is a placeholder such as 99999, with a finding. A missing row is no
      zero, and a finding says so if a sum lacks over a fifth of its rows.
    - A sum is zero on a weekday or in a month in which it never has a value. If no series has one,
      the period does not exist.

    Say how far regressors are known, as in ``lead={"promotion": None}`` for always. Experts other
    than those of "auto" are weighed by their errors in the last twelve years, or weeks for days,
    and structurally with fewer than three. `window` has no effect. The draws of a total are the
    sums of its parts' draws, whereas its quantiles come from its own history.

    Examples
    --------
    >>> import xthief
    >>> prices = xthief.simulate(days=90)["observed"]
    >>> tomorrow = xthief.forecast(prices, experts=["ARX", "naive"])
    >>> list(tomorrow), str(tomorrow["day"].values[0])[:10]
    (['combined', 'quantiles', 'contribution', 'below_zero'], '2023-04-01')
    """
    request = Request.of(locals() | {"battery": None})
    morning = forecast_morning(source, request, Cache())
    report(morning.notes)
    for warning in as_warnings(morning.table, morning.day, morning.panel.cycle):
        issue(warning)
    return morning.result("contribution")
