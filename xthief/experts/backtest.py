"""`backtest`: read, merge, screen, and run the experts. A morning goes on from there."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError
from xthief.experts.calendars import Country
from xthief.experts.choices import Experts, auto_experts, built_in_names, named_experts
from xthief.experts.driver import run_experts
from xthief.experts.plan import Options, Plan
from xthief.experts.reference import with_distances
from xthief.experts.stale import lost_inputs, on_priced_days, record_of, refreshed, with_record
from xthief.findings import Finding, report
from xthief.io import read_inputs
from xthief.io.updating import merge_into, updatable
from xthief.panel import Panel, check_memory
from xthief.panel.aggregation import built_levels
from xthief.panel.calendar import days_with
from xthief.panel.clock import Cycle
from xthief.panel.merging import Leads, Merged
from xthief.screening.screen import screen_inputs
from xthief.solver.hierarchy import Aggregation


def backtest(
    observed: Any,
    experts: Experts = "ARX",
    exogenous: Any = None,
    window: int | None = 1092,
    refit: int | None = None,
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
    relative_to: str | None = None,
    **reading: Any,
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
          For cycles longer than a day, it stands for "smoothing" and "damped", and from ten
          series on for "shared" too. These are fitted to all series at once.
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
        that lacks a regressor is forecast with an estimate of it, or in a long gap without it.
        Forecasts extend to the regressors' last day, or without them to the day after the last
        observation.
    window
        Learn from this many days, or from all if None. Early days use a shorter window.
    refit
        The number of days between fits: 7 by default, or 1 for longer cycles.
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
        is always, 0 is too late, and the default is 1. Longer horizons do without the regressor.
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
    relative_to
        The name of a regressor that is itself a price for the same periods, such as an earlier
        auction. Each expert then also forecasts the distance from it, under a name such as
        "GP from exaa". A day that lacks it is forecast as by a run without it. The default is that
        of `into`.
    **reading
        How to read a table or a series, as in `read_prices`: `column`, `tz` and so on.

    Returns
    -------
    Dataset
        ``forecast(expert, [horizon,] level, position, day)``, ``observed(level, position, day)``
        and, with regressors, ``exogenous(regressor, position, day)``. Unless `days` says where to
        start, it begins with the first price, and the first weeks have no forecasts.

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
    merged = merged_prices(
        into, observed, exogenous, lead, aggregation=aggregation, cycle=cycle, **reading
    )
    options = options_for(
        merged.panel if into else None,
        experts,
        merged.panel,
        window=window,
        refit=refit,
        horizon=horizon,
        in_sample=in_sample,
        min_periods=min_periods,
        neighbours=neighbours,
        country=country,
        relative_to=relative_to,
    )
    if into is None:
        panel, findings = backtested(merged, options, days, levels)
    else:
        panel, findings = extended(merged, options, days, levels, is_new=not into)
    report(findings)
    return panel.to_dataset()


def merged_prices(
    stored: xr.Dataset | None, observed: Any, exogenous: Any, lead: Leads | None, **reading: Any
) -> Merged:
    """Read prices and regressors, and merge them into a stored panel if there is one."""
    findings: list[Finding] = []
    like = updatable(stored) if stored else None
    source = None if observed is stored else observed
    prices, regressors = read_inputs(
        source, exogenous, findings=findings, like=like, without=["expert"], **reading
    )
    merged = None
    if like is not None:
        news = regressors
        if prices is not None and prices.observed is not None and prices.observed.count():
            news = [prices, *regressors]
        merged = merge_into(like, *news, lead=lead)
    elif prices is not None:
        merged = prices.merge(*regressors, lead=lead)
    if merged is None or merged.panel.observed is None:
        raise XthiefError("There is no price to learn from. Give past prices.")
    findings += [*merged.findings, *lost_inputs(merged.panel)]
    return replace(merged, findings=findings)


def options_for(stored: Panel | None, experts: Experts, data: Panel, **given: Any) -> Options:
    """The options that were given. Those that a panel remembers default to a stored one's."""
    record = {} if stored is None else record_of(stored)
    for name, default in {"neighbours": False, "country": None, "relative_to": None}.items():
        if given.get(name) is None:
            given[name] = record.get(name, default)
    if given.get("refit") is None:
        given["refit"] = 7 if data.cycle == "day" else 1
    auto = auto_experts(data.cycle, len(data.series))
    models, names = named_experts(experts, data.cycle, auto), built_in_names(experts, auto)
    return Options(experts=with_distances(models, given["relative_to"]), named=names, **given)


def backtested(
    merged: Merged, options: Options, days: Any, levels: Iterable[int] | None
) -> tuple[Panel, list[Finding]]:
    """A new panel with the forecasts of `days`. It is lazy if the prices are."""
    prices = merged.panel
    assert prices.observed is not None
    is_listed, lazy = days is not None and not isinstance(days, slice), bool(prices.observed.chunks)
    until = days if is_listed else None
    levels = built_levels(prices.tree, levels, "the data")
    plan = Plan(prices, options, levels=levels, tomorrow=is_listed, until=until)
    wanted = plan.days(days)
    if not lazy:
        way_out = "Pass observed.chunk() and save the lazy result."
        check_memory(5 * plan.size(wanted), "The backtest", way_out)
    findings = [*merged.findings, *plan.sparse_regressors(), *plan.late_regressors(wanted)]
    sound = screen_inputs(plan.inputs, findings)
    made, failures = run_experts(plan, sound, wanted, lazy=lazy)

    known = wanted.union(_context_days(plan, wanted))
    inputs = plan.inputs.select(days=known).on_levels(plan.levels)
    if inputs.regressors.sizes["horizon"] > 1:
        inputs = inputs.reindex(vintage=pd.Index(inputs.horizons))
    made = made.reindex(day=known)
    panel = replace(made, observed=inputs.observed, regressors=inputs.regressors)
    own_days = wanted.union(_warm_up(known, wanted, days))
    panel = panel.with_layout(days=own_days, stored=xr.Dataset(), attrs={})
    panel = panel.with_regressor_units(prices.regressor_units)
    panel = with_record(panel, plan, dict.fromkeys(options.experts, plan.last_price))
    return (panel if lazy else panel.map(xr.DataArray.compute)), findings + failures


def _warm_up(known: pd.Index, wanted: pd.Index, days: Any) -> pd.Index:
    """The days before the first forecast, which a panel shows unless `days` says where to start."""
    has_start = days is not None and not (isinstance(days, slice) and days.start is None)
    return known[:0] if has_start else known[known < wanted[0]]


def _context_days(plan: Plan, wanted: pd.Index) -> pd.Index:
    """The other days that later runs learn from: earlier ones, and the regressors' days ahead."""
    if plan.options.in_sample or plan.inputs.tree.levels != plan.levels:
        return wanted[:0]
    earlier = plan.calendar[plan.calendar < wanted[-1]]
    if wanted[-1] < plan.calendar[-1]:
        return earlier
    return earlier.union(plan.inputs.days[plan.inputs.days > wanted[-1]])


def extended(
    merged: Merged, options: Options, days: Any, levels: Iterable[int] | None, *, is_new: bool
) -> tuple[Panel, list[Finding]]:
    """A panel in memory with the forecasts up to tomorrow that it lacks, or that are outdated."""
    if options.in_sample:
        raise XthiefError("In-sample errors cannot be added to a panel. Leave out in_sample=True.")
    panel = on_priced_days(merged.panel.map(xr.DataArray.compute))
    if is_new:
        levels = built_levels(panel.tree, levels, "the data")
    plan = Plan(panel, options, levels=levels, tomorrow=True, until=days)
    if is_new:
        panel = plan.inputs.on_levels(plan.levels).with_layout(stored=xr.Dataset())
        panel = panel.with_regressor_units(merged.panel.regressor_units)
    findings = [*merged.findings, *plan.sparse_regressors(), *plan.late_regressors(plan.days(days))]
    sound = screen_inputs(plan.inputs, findings)
    panel, failures = refreshed(panel, plan, sound, days, merged.valid_until)
    # The panel starts where it did, or where it is asked to, or with any earlier forecast.
    starts = list(days_with(panel.forecast.notnull())[:1])
    if not is_new:
        starts.append(merged.before.forecast_days[0])
    else:
        starts += list(_warm_up(plan.calendar, plan.days(days), days)[:1])
    own_days = panel.days[panel.days >= min(starts, default=panel.days[0])]
    return panel.with_layout(days=own_days), findings + failures
