"""The adaptive combination, and the error correction that is its last step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief._errors import XthiefError, show, warn, whole_number
from xthief._kernels import Floats, correction, skill
from xthief._kernels.grid import Grid
from xthief._kernels.hierarchy import Hierarchy
from xthief._kernels.record import MONTH, Record, to_atoms, to_nodes
from xthief._kernels.solver.methods import Method
from xthief._kernels.timeline import Timeline
from xthief._labelled.combination import Problem, estimator, limits, prepare, run
from xthief._labelled.combination.calls import answer
from xthief._labelled.combination.limits import Bounds, Enforcer
from xthief._labelled.combination.options import Shrink, arguments
from xthief._labelled.combination.problem import Data, on_days
from xthief._labelled.combination.zones import Zones
from xthief._labelled.layout import Chunk, duration_of, hierarchy_of, ordinals
from xthief._labelled.tracking import Track, each_day, look_back

# A node whose errors are below this fraction of the usual ones has been forecast exactly.
_EXACT = 1e-5


def adaptive(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    observed: xr.DataArray | None = None,
    robust: bool = True,
    halflife: float | None = 182,
    skill: bool = True,
    correct: bool = True,
    structure: str = "by_expert",
    shrink: Shrink = "linear",
    window: int | None = 1092,
    gap: int = 1,
    min_periods: int | None = None,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: xr.DataArray | None = None,
    zones: Zones | None = None,
    aggregation: str | None = None,
) -> xr.DataArray:
    """The most accurate combination: it follows the experts' form, and corrects its own errors.

    For each day, z = S ((S'K' P K S)^-1 S'K' P f + c). P is W^-1 of `combine`, from rescaled and
    discounted errors, with each expert's block multiplied by a factor for its recent skill, and
    c is the correction of `correct`. With all four steps switched off, this is `combine`.

    Parameters
    ----------
    data, errors, observed
        As in `combine`. The steps learn from realised errors, so errors with a dimension `lag`
        give way to `forecast - observed`. Pass the past forecasts too, not only the next one.
    robust
        Divide each past day's errors by their overall size, so that no crisis or spike rules W.
    halflife
        Halve the weight of an error in W every this many cycles. None weighs all alike.
    skill
        Scale each expert's precision by its accuracy over the last days and weeks.
    correct
        Remove the part of the combination's error that its own past shows to be foreseeable.
    window
        W and the correction's regression each learn from this many cycles. None uses all.
    structure, shrink, gap, min_periods, days, bounds, fixed, zones, aggregation
        As in `combine`. Constraints hold for the corrected result.

    Returns
    -------
    DataArray
        `combined` (level, position, day), in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=200)
    >>> miss = abs(panel.thief.adaptive() - panel.observed).mean()
    >>> bool(miss < abs(panel.thief.combine() - panel.observed).mean())
    True
    """
    steps = {"robust": robust, "skill": skill, "correct": correct}
    for name, value in steps.items():
        if not isinstance(value, bool | np.bool_):
            raise XthiefError(f"{name} must be True or False, not {show(value)}.")
    chosen = estimator(structure, shrink)
    if isinstance(data, xr.Dataset):
        errors = data.get("errors") if errors is None and observed is None else errors
        observed = data.get("observed") if observed is None else observed
    problem = prepare(
        data,
        _unless_in_sample(errors, observed),
        [chosen],
        observed=observed,
        window=window,
        gap=gap,
        min_periods=min_periods,
        halflife=halflife,
        zones=zones,
        aggregation=aggregation,
    )
    wanted = on_days(problem.forecast, days)
    final = replace(problem, forecast=wanted, limits=limits(wanted, bounds, fixed, problem.zones))
    weighed = _rescaled(problem) if robust else problem.errors

    def solve(task: Problem, quiet: bool = False) -> xr.DataArray:
        trust = _trust(problem, task.forecast) if skill else None
        task = replace(task, errors=weighed)
        return run(task, [Method(chosen)], trust=trust, quiet=quiet).squeeze("method")

    if correct:
        experts, truth = _history(problem, wanted)
        direct = not final.limits and zones is None and experts.day.equals(wanted.day)
        combined = solve(replace(problem, forecast=experts), quiet=not direct)
        shift = _shift(Track(combined, truth, gap), wanted, window, experts)
        # The solver is unbiased, so a shift of all forecasts shifts its result alike. It then
        # meets the constraints, and reconciles the zones, with the combination's own precision.
        shifted = _add(combined if direct else wanted, shift)
        result = shifted if direct else solve(replace(final, forecast=shifted))
    else:
        result = solve(final)
    return answer(result, final, "combined", method="adaptive", **arguments(chosen), **steps)


def correct(
    forecast: Data,
    observed: Data | None = None,
    *,
    window: int | None = 1092,
    gap: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: xr.DataArray | None = None,
    aggregation: str | None = None,
) -> xr.DataArray:
    """Remove the foreseeable part of a coherent forecast's error. The result stays coherent.

    Each period gets c = k x'b. The regressors x compare the forecast with the latest
    observations and errors, b comes from a robust rolling ridge regression of past errors on
    them, and k is the multiple of x'b that has proved best out of sample. Without such proof
    k = 0, and the forecast is left as it is.

    Parameters
    ----------
    forecast
        A coherent forecast in either layout, for the days wanted and for those before them.
    observed
        What happened, at every level or at the finest alone. A Dataset may hold both.
    window
        The regression learns from this many cycles, counted on the calendar. None uses all.
    gap, days, aggregation
        As in `combine`.
    bounds, fixed
        As in `combine`. The result moves to the nearest forecast that meets them.

    Returns
    -------
    DataArray
        `corrected`, in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=200)
    >>> plain = panel.forecast.sel(expert="Drifting").thief.aggregate()
    >>> better = plain.thief.correct(panel.observed)
    >>> bool(abs(better - panel.observed).mean() < abs(plain - panel.observed).mean())
    True
    """
    window = None if window is None else whole_number("window", window)
    track = Track.of(forecast, observed, gap, aggregation)
    wanted = on_days(track.forecast, days)
    result = _add(wanted, _shift(track, wanted, window))
    if held := limits(wanted, bounds, fixed):
        result = each_day(_hold, result, held)
    return track.answer(result, forecast, "corrected", window=window)


def _unless_in_sample(
    errors: xr.DataArray | None, observed: xr.DataArray | None
) -> xr.DataArray | None:
    """The errors if they are realised ones, and None if those are to come from `observed`."""
    in_sample = "lag" in getattr(errors, "dims", ())
    if observed is None and (errors is None or in_sample):
        raise XthiefError(
            "adaptive learns from realised errors, and there are "
            f"{'only in-sample ones (with a dimension lag)' if in_sample else 'none'}. "
            "Pass observed=, or errors dated by their own day."
        )
    return None if in_sample else errors


def _on_errors(kernel: Any, problem: Problem, days: xr.DataArray, **output: int) -> xr.DataArray:
    """Run ``kernel(timeline, errors)`` for some days, on errors (day, expert, target)."""
    assert problem.errors is not None
    rows = problem.errors.indexes["day"].union(days.indexes["day"])
    errors = problem.errors.drop_vars("duration", errors="ignore").reindex(day=rows, copy=False)
    return look_back(
        partial(_per_period, kernel, hierarchy_of(errors)),
        days,
        {"errors": errors},
        gap=problem.gap,
        reach=skill.REACH,
        core=("expert", *problem.targets),
        output=dict(output.items()),
    )


def _per_period(kernel: Any, tree: Hierarchy, timeline: Timeline, errors: Floats) -> Floats:
    """Sums are turned into means, so that both kinds of hierarchy weigh their levels alike."""
    errors = errors / tree.level if tree.aggregation == "sum" else errors
    return kernel(timeline, errors.reshape(*errors.shape[:2], -1))


def _rescaled(problem: Problem) -> xr.DataArray:
    assert problem.errors is not None
    return problem.errors / _on_errors(skill.difficulty, problem, problem.errors).variable


def _trust(problem: Problem, days: xr.DataArray) -> xr.DataArray:
    return _on_errors(skill.trust, problem, days, expert=len(problem.experts))


def _history(problem: Problem, wanted: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The forecasts that the correction of the wanted days needs, and the observations.

    Of forecasts, observations and errors, any two give the third.
    """
    forecast, errors, observed = problem.forecast, problem.errors, problem.observed
    assert errors is not None
    errors = errors.drop_vars("duration", errors="ignore")
    own, erred = forecast.indexes["day"], errors.indexes["day"]
    if observed is None:
        if own.intersection(erred).empty:
            warn(
                "There is no correction, since no day has both a forecast and errors. "
                "Pass the past forecasts or observed= too, or set correct=False."
            )
        observed = _add(forecast, -errors.reindex(day=own))
        known = observed.notnull().sum("expert")
        observed = observed.sum("expert") / known.where(known > 0)
    elif len(lacking := erred.intersection(observed.indexes["day"]).difference(own)):
        rebuilt = _add(observed.sel(day=lacking), errors.sel(day=lacking))
        duration = duration_of(forecast).combine_first(duration_of(rebuilt))
        parts = [x.drop_vars("duration", errors="ignore") for x in (forecast, rebuilt)]
        forecast = parts[0].combine_first(parts[1]).reindex_like(forecast.isel(day=0, drop=True))
        forecast = forecast.assign_coords(duration=duration.variable)

    today, dated = ordinals(wanted.indexes["day"], forecast.indexes["day"])
    reach = correction.reach(problem.window, problem.gap)
    first = 0 if reach is None else np.searchsorted(dated, today[0] - problem.gap - reach)
    return forecast.isel(day=slice(first, np.searchsorted(dated, today[-1]) + 1)), observed


def _add(array: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """The sum of two aligned arrays, with the coordinates of the first and any it lacks."""
    extra = {dim: other[dim].variable for dim in other.indexes if dim not in array.dims}
    values = (array.variable + other.variable).transpose(..., "node", "day")
    return xr.DataArray(values, {**array.coords.variables, **extra})


def _shift(
    track: Track, days: xr.DataArray, window: int | None, experts: xr.DataArray | None = None
) -> xr.DataArray:
    """The correction of every node."""
    return track.follow(
        partial(_node_correction, window),
        days,
        reach=correction.reach(window, track.gap),
        output={"node": days.sizes["node"]},
        experts=experts,
    )


def _node_correction(
    window: int | None,
    record: Record,
    tree: Hierarchy,
    duration: Floats,
    experts: Floats | None = None,
) -> Floats:
    if experts is not None:
        experts = to_atoms(tree, experts.swapaxes(0, 1), duration).swapaxes(0, 1)
    atoms = correction.correction(record, experts, window)
    nodes = to_nodes(tree, atoms, duration)

    # A block that some expert knows exactly, such as a traded baseload, must keep its value.
    sizes = record.timeline.mean(np.abs(to_nodes(tree, record.tame_misses, duration)), MONTH)
    exact = sizes < _EXACT * record.unit
    for day in np.flatnonzero((exact & (np.abs(nodes) > _EXACT * record.unit)).any(axis=1)):
        rows = tree.summing(duration[day])[exact[day]]
        atoms[day] -= np.linalg.lstsq(rows, rows @ atoms[day])[0]
    return to_nodes(tree, atoms, duration)


def _hold(
    tree: Hierarchy, chunk: Chunk, forecast: Floats, duration: Floats, **limits: Floats
) -> Floats:
    enforce = Enforcer(Grid(tree, 1), None, chunk.days, **limits)
    held = [
        enforce(values, day, tree.summing(duration[:, day]), None)
        for day, values in enumerate(forecast.T)
    ]
    return np.stack(held, axis=-1)
