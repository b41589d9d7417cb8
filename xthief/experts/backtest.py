"""`backtest`: rolling base forecasts at every node."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from xthief.exceptions import XthiefError
from xthief.experts.calendars import Country
from xthief.experts.choices import Experts, built_in_names, named_experts
from xthief.experts.context import history_of
from xthief.experts.extending import extend, record_of, warn_of_lost_regressors
from xthief.experts.inputs import cycle_of, observations
from xthief.experts.options import Options
from xthief.experts.plan import Plan
from xthief.io.regressors import Leads, gathered
from xthief.panel import canonical, check_memory, restore_layout
from xthief.panel.clock import Cycle
from xthief.solver.hierarchy import Aggregation


def backtest(
    observed: Any,
    experts: Experts = "ARX",
    exogenous: Any = None,
    window: int | None = 1092,
    refit: int = 7,
    *,
    horizon: int | None = None,
    in_sample: bool = False,
    min_periods: int | None = None,
    days: Any = None,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation | None = None,
    into: xr.Dataset | None = None,
    lead: Leads | None = None,
    cycle: Cycle | None = None,
    neighbours: bool | None = None,
    country: Country | None = None,
) -> xr.Dataset:
    """Make rolling forecasts at every node, ready for `adaptive` or `combine`.

    Use ``experts="auto"`` for the most accurate set. No forecast sees the observations of its own
    day, and none depends on which other days are asked for.

    The work runs on dask, on the cluster if there is one. The result is lazy if `observed` is.

    Parameters
    ----------
    observed
        A DataArray with dimensions (position, day), a hierarchy, a pandas time series, or a panel,
        whose stored regressors are then used. Each label of a further dimension, such as `zone`,
        is forecast on its own, unless `neighbours` is set.
    experts
        A name, a model, or a list or mapping of these.

        - "auto" stands for "GP", "GP-short", "GP-long" and "MLP", which see whole days and have
          their own windows and refits.
          For cycles longer than a day, it stands for "GP-short" and "smoothing".
        - "LEAR" and "naive" are the usual benchmarks.
        - "ETS", "ARIMA", "Theta" and "Chronos" are time-series models, which need extras.
        - A function ``f(past, future)`` is called for each level and day, with Datasets along
          `time`, and returns one value for each time of `future`. So is the method `forecast` of
          an object, whose ``fit(past)``, if it has one, is called every `refit` days.
        - "module:name" imports any of these, also from the current directory.
        - "ARX", "NARX", "XGB" and "KRR" fit a model to each node, on the node's last seven days,
          yesterday's extremes, the exogenous series averaged over the node, and the weekday.
        - So does any object with scikit-learn's `fit` and `predict`, which is copied before each
          fit. Wrap it in `xthief.experts.WholeDay` to give it the features of "auto".
    exogenous
        Regressors: a DataFrame, a Dataset, a DataArray with one more dimension, or a list of these,
        joined by name. They may be daily. A dimension or column `horizon` holds vintages. A day
        that lacks a regressor is forecast without it. Forecasts extend to the regressors' last
        day, or without them to the day after the last observation.
    window
        Learn from this many days, or from all if None. Early days use a shorter window.
    refit
        The number of days between fits.
    horizon
        Add a dimension `horizon`, labelled from 1 to this number. The forecast of day t at horizon
        h knows the observations up to day t - h.
    in_sample
        Add `errors` with a dimension `lag`: the per-node experts' in-sample errors, as in the
        paper. They take `window` times the forecasts' memory.
    min_periods
        Forecasts begin after this many complete days: 30, or half the window if that is less. For
        longer cycles it is 8 weeks, 6 months or 2 years.
    days
        The days to forecast, as for `.sel`. Earlier days are still used for training.
    levels, aggregation
        The hierarchy, as in `aggregate`.
    into
        A panel to extend: the merged panel is returned, in memory, with forecasts up to tomorrow.
        Only those are made that it lacks, or that new or revised data have outdated. An empty
        Dataset starts a panel.
    lead
        How many days ahead each regressor is known, as in ``{"wind": 1, "holiday": None}``. None
        is always, and the default is 1. Longer horizons do without the regressor.
    cycle
        Fold a time series into a "day", "week", "month" or "year". Each option that counts days
        then counts these.
    neighbours
        Let each zone's experts learn from the other zones' regressors and past prices, and pool
        the forecasts of "auto" across zones that often have the same price. The default is off,
        or with `into` as the panel was made.
    country
        Whose public holidays "auto" knows: a code such as "DE" or "US-PA", or a mapping from zones
        to codes. The default is that of `into`, or else the European country whose code begins the
        zone's name, as in "DE_LU" or "SE3", or else the holidays that most of Europe shares.

    Returns
    -------
    Dataset
        ``forecast(expert, [horizon,] level, position, day)``, ``observed(level, position, day)``
        and, with regressors, ``exogenous(regressor, position, day)``. The variable `context` keeps
        the days before the first forecast, which later runs learn from too.

    Examples
    --------
    >>> import xthief
    >>> prices = xthief.simulate(days=100)["observed"]
    >>> panel = xthief.backtest(prices, "auto", days=slice("2023-04-01", None))
    >>> panel["expert"].values.tolist()
    ['GP', 'GP-short', 'GP-long', 'MLP']
    >>> str(panel["day"].values[-1])[:10], str(prices["day"].values[-1])[:10]
    ('2023-04-11', '2023-04-10')
    """
    if into is not None and not isinstance(into, xr.Dataset):
        raise XthiefError(f"into must be a panel, which is a Dataset, not {type(into).__name__}.")
    folded = into if into else observed
    unit = cycle or (cycle_of(folded) if isinstance(folded, xr.Dataset | xr.DataArray) else "day")
    record = record_of(into) if into else {}
    options = Options(
        named_experts(experts, unit),
        window,
        refit,
        horizon,
        in_sample,
        min_periods,
        levels=None if levels is None else tuple(levels),
        named=built_in_names(experts, unit),
        neighbours=bool(record.get("neighbours") if neighbours is None else neighbours),
        country=country or record.get("country"),
    )
    if into is not None:
        return extend(into, observed, exogenous, lead, options, days, aggregation, cycle)
    given, own = observed, None
    if isinstance(observed, xr.Dataset) and "observed" in observed:
        observed = history_of(observed)
        own = observed.get("exogenous")
    original = observations(observed, None, aggregation, cycle)
    layout = given if observed is not given else original
    prices = canonical(original, "observed")
    regressors = gathered([own, exogenous], prices, lead)
    if isinstance(given, xr.Dataset):
        warn_of_lost_regressors(record_of(given), regressors)
    named = days is not None and not isinstance(days, slice)
    plan = Plan(prices, regressors, options, tomorrow=named, until=days if named else None)
    wanted = plan.days(days)
    if original.chunks is None:
        way_out = "Pass observed.chunk() and save the lazy result."
        check_memory(5 * plan.size(wanted), "The backtest", way_out)
    panel = plan.lazy_panel(wanted) if original.chunks else plan.panel(wanted)
    return restore_layout(plan.with_context(panel), layout)
