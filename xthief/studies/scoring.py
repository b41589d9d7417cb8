"""Score and test the point forecasts of a study."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.alignment import Aligned
from xthief.evaluation.battery import battery
from xthief.evaluation.metrics import METRICS, LossName, daily_loss
from xthief.evaluation.ranking import confidence_set, mean_ranks
from xthief.evaluation.scores import Group, scores_on
from xthief.evaluation.significance import TESTS, compare_losses
from xthief.exceptions import XthiefError, show
from xthief.panel.clock import HOUR
from xthief.plot.names import Names
from xthief.progress import stage
from xthief.solver.threads import one_blas_thread
from xthief.studies.methods import REFERENCE, StudyMethods, scored_days
from xthief.studies.results import LOSSES, join_methods, masked

GROUPS: tuple[Group, ...] = ("position", "weekday", "month", "year")
_VALUES_AT_ONCE = 2**21


def score_methods(
    forecast: xr.DataArray, observed: xr.DataArray, methods: StudyMethods, gap: int
) -> xr.Dataset:
    """Score every method, test it against the main ones, and rank those."""
    aligned = replace(Aligned.of(forecast, observed), gap=gap)
    groups = _groups(aligned)
    used = scored_days(join_methods(group.complete for group in groups), methods)
    _check_days(used)
    names = Names.of(forecast)
    main = forecast.loc[methods.main]
    metrics = {x: METRICS[x] for x in ("mae", "rmse", "bias", "rmae")}
    steps: list[Callable[[], xr.Dataset]] = [
        lambda: join_methods(scores_on(x, _own(used, x), metrics) for x in groups),
        lambda: join_methods(
            _by_group(x, _own(used, x)) for x in _groups(Aligned.of(main, observed))
        ),
        lambda: _battery(masked(main, used.loc[methods.main]), observed, names),
        *(partial(_tests, groups, used, methods, gap, loss) for loss in LOSSES.values()),
    ]
    # The other cores are busy with the intervals, and BLAS would spin while it waits for them.
    with one_blas_thread(), stage("Scoring and testing") as update:
        done = []
        for step in steps:
            done.append(step())
            update(len(done), len(steps))
    *parts, absolute, squared = done
    parts.append(xr.concat([absolute, squared], "loss", coords="minimal"))
    scores = xr.Dataset({"used": used})
    for part in parts:
        scores = scores.assign(part.data_vars)
    return scores.transpose(
        "loss", "method", "against", ..., "level", *GROUPS, "day", missing_dims="ignore"
    )


def _groups(aligned: Aligned) -> list[Aligned]:
    """The methods, a few at a time: scoring holds several copies of its input."""
    forecast = aligned.forecast.transpose("method", ...)
    step = max(_VALUES_AT_ONCE // forecast[0].size, 1)
    return [
        replace(aligned, forecast=forecast[a : a + step]) for a in range(0, len(forecast), step)
    ]


def _own(used: xr.DataArray, group: Aligned) -> xr.DataArray:
    return used.loc[group.forecast.indexes["method"]]


def _tests(
    groups: list[Aligned], used: xr.DataArray, methods: StudyMethods, gap: int, loss: LossName
) -> xr.Dataset:
    daily = join_methods(daily_loss(group, loss) for group in groups)
    found = xr.Dataset({"daily_loss": daily.transpose(*used.dims)})
    losses = found["daily_loss"].where(used)
    main = losses.loc[methods.main]
    found = found.assign(mean_ranks(losses.loc[methods.ranked], "method").drop_vars("days"))
    found["mcs_p_value"] = confidence_set(main, "method")["p_value"]
    for test in TESTS:
        result = compare_losses(losses, main.rename(method="against"), test, loss, gap, "two-sided")
        found = found.assign({f"{test}_{key}": result[key] for key in ("statistic", "p_value")})
    return found.expand_dims(loss=[loss])


def _by_group(aligned: Aligned, used: xr.DataArray) -> xr.Dataset:
    """The MAE by position, and by the calendar if the days are dates."""
    dated = isinstance(used.indexes["day"], pd.DatetimeIndex)
    return xr.Dataset(
        {
            f"mae_by_{by}": scores_on(aligned, used, {"mae": METRICS["mae"]}, by)["mae"]
            for by in (GROUPS if dated else GROUPS[:1])
        }
    )


def _battery(forecast: xr.DataArray, observed: xr.DataArray, names: Names) -> xr.Dataset:
    """What a battery of about an hour earns, if these are the prices of a day."""
    if names.step is None or names.tree.aggregation != "mean":
        return xr.Dataset()
    step = names.step * names.tree.levels[-1]
    if (hours := -(-HOUR // step) * step / HOUR) > 12:
        return xr.Dataset()
    found = battery(forecast, observed, hours)
    found["profit"].attrs |= {name: found.attrs[name] for name in ("hours", "charge", "discharge")}
    return found.rename({name: f"battery_{name}" for name in found})


def _check_days(used: xr.DataArray) -> None:
    if not (scored := used.loc[REFERENCE].any(["level", "day"])).all():
        where = "".join(
            f" for {dim} {show(scored.get_index(dim)[i])}"
            for dim, i in zip(scored.dims, np.argwhere(~scored.values)[0], strict=True)
        )
        raise XthiefError(
            f"No day of the test period has both a combined forecast and an observation{where}. "
            "The first ten days only supply errors. Give a longer panel, or another period."
        )
