"""The user's own methods in a comparison, held to the same data as the built-in ones."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xthief.arrays import Bools, Floats
from xthief.combination.problem import Problem
from xthief.exceptions import XthiefError, listing, show
from xthief.panel import Data, Settings, forecast_of, ordinals, result_of
from xthief.panel.kernels import map_kernel
from xthief.panel.labels import match_labels

OwnMethods: TypeAlias = Mapping[str, Callable[..., Data] | Data]
Methods: TypeAlias = OwnMethods | Iterable[str | OwnMethods]
Recorded: TypeAlias = dict[str, object]
"""The settings that made a forecast."""

_LEARNING = ("window", "gap", "min_periods", "halflife", "refit")
_VARIABLES = {"observed": "observed", "errors": "errors", "products": "product_forecast"}


def split_methods(methods: Methods) -> tuple[list[str], OwnMethods]:
    """All labels in order, and the functions or forecasts of those that are the user's own."""
    labels: list[str] = []
    own: dict[str, Any] = {}
    for item in [methods] if isinstance(methods, str | Mapping | xr.DataArray) else methods:
        if callable(item) or isinstance(item, xr.DataArray | xr.Dataset):
            raise XthiefError('A method of your own needs a name, as in {"mine": function}.')
        if not isinstance(item, Mapping):
            labels.append(str(item))
            continue
        for label, source in item.items():
            if not (callable(source) or isinstance(source, xr.DataArray | xr.Dataset)):
                raise XthiefError(
                    f"The method {show(label)} must be a function or a forecast (DataArray), not "
                    f"{type(source).__name__}. List a built-in method by its label alone."
                )
            labels.append(str(label))
            own[str(label)] = source
    return labels, own


@dataclass(frozen=True, eq=False)
class Own:
    """The user's methods, and their input as the user gave it."""

    methods: OwnMethods
    data: Data
    passed: Mapping[str, xr.DataArray | None]
    """`observed`, `errors` and `products`, where they came as arguments."""

    def forecast(self, label: str, problem: Problem) -> tuple[xr.DataArray, Recorded]:
        """One method on the axes and days of a problem, and the settings that it had."""
        source, settings = self.methods[label], problem.settings
        if not callable(source):
            return _finished(label, result_of(source), problem)
        wanted = {x: getattr(settings, x) for x in _LEARNING}
        wanted = {name: x for name, x in wanted.items() if x != getattr(Settings(), name)}
        bound = source.keywords if isinstance(source, partial) else {}
        taken = {x: wanted[x] for x in wanted if _takes(source, x) and x not in bound}
        ignored = wanted.keys() - taken.keys() - bound.keys()
        data, arguments = self._screened(source, problem)
        function, results = partial(source, **arguments, **taken), []
        for horizon in problem.panel.horizons:
            own = _at_horizon(data, horizon) if problem.panel.horizon_labels(horizon) else data
            result = _aligned(label, function(own), problem)
            if limiting := {x: wanted[x] for x in sorted(ignored & {"window", "gap"})}:
                result = _checked(label, result, function, own, problem, limiting, horizon)
            results.append(result)
        joined = xr.concat(results, problem.panel.forecast.indexes["horizon"])
        recorded = taken | {name: bound[name] for name in _LEARNING if name in bound}
        recorded |= dict.fromkeys(ignored - {"window", "gap"}, "unknown")
        return joined.transpose("series", ...), recorded

    def _screened(
        self, function: Callable[..., Data], problem: Problem
    ) -> tuple[Data, dict[str, xr.DataArray]]:
        """The data without what screening has left out, and the arrays to pass beside it.

        Those that the function has no parameter for join the Dataset.
        """
        data = self.data
        passed = {
            name: _without(array, problem, _VARIABLES[name])
            for name, array in self.passed.items()
            if array is not None
        }
        arguments = {name: array for name, array in passed.items() if _takes(function, name)}
        if not isinstance(data, xr.Dataset):
            return _without(data, problem, "forecast"), arguments
        for name in set(map(str, data)) & {"forecast", *_VARIABLES.values()}:
            given = data[name]
            if (sound := _without(given, problem, name)) is not given:
                data = data.assign({name: sound})
        if rest := {_VARIABLES[name]: passed[name] for name in passed.keys() - arguments.keys()}:
            data = data.drop_vars(
                [*rest, "errors"] if "observed" in rest else rest, errors="ignore"
            )
            data = data.merge(rest, join="outer", compat="no_conflicts")
        return data, arguments


def _takes(function: Callable[..., Any], name: str) -> bool:
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return any(x.name == name or x.kind is x.VAR_KEYWORD for x in parameters)


def _without(array: xr.DataArray, problem: Problem, name: str) -> xr.DataArray:
    """One of the user's variables, with NaN on the days that screening has left out."""
    broken = problem.left_out.get("observed" if name == "observed" else "forecast")
    if broken is None or "lag" in array.dims or (broken.chunks is None and not broken.any()):
        return array
    broken = problem.panel.wrap(broken).reset_coords(drop=True)
    broken = broken.any(set(broken.dims) - set(array.dims))
    labels = {dim: array.indexes[dim] for dim in broken.indexes}
    return array.where(~broken.reindex(labels, fill_value=False))


def _at_horizon(data: Data, horizon: int) -> Data:
    """One horizon of the user's data, with only the quotes that were known then."""
    if isinstance(data, xr.Dataset) and "product_forecast" in data and horizon > 1:
        if "horizon" in data["product_forecast"].dims:
            return data.sel(horizon=[horizon])
        data = data.drop_dims("product")
    return data.sel(horizon=horizon)


def _aligned(label: str, result: Data, problem: Problem, *, horizons: bool = False) -> xr.DataArray:
    """A user's forecast as (series, [horizon,] [zone,] node, day), on the days of the problem."""
    panel, name, forecast = problem.panel, f"The result of {show(label)}", result_of(result)
    if not isinstance(forecast, xr.DataArray):
        raise XthiefError(f"{name} must be a DataArray, not {type(forecast).__name__}.")
    if not horizons and forecast.sizes.get("horizon") == 1:
        forecast = forecast.squeeze("horizon")
    forecast = panel.align(forecast, name)
    one = panel.forecast.isel(series=0, horizon=0, expert=0, drop=True)
    if "day" not in forecast.dims:
        raise XthiefError(f'{name} has no dimension "day". Return a forecast of each day.')
    if extra := set(forecast.dims) - {"series", *one.dims} - ({"horizon"} if horizons else set()):
        raise XthiefError(f"{name} has the dimension {listing(extra)}. Return one forecast.")
    forecast = match_labels(forecast, name, one).transpose("series", ..., "node", "day")
    return forecast.reindex(day=problem.days)


def _finished(label: str, given: xr.DataArray, problem: Problem) -> tuple[xr.DataArray, Recorded]:
    """A forecast that the user has made already. It must not know later days than the others."""
    forecast, horizons = _aligned(label, given, problem, horizons=True), problem.panel.horizons
    if "horizon" not in forecast.dims:
        if len(horizons) > 1:
            raise XthiefError(
                f'The forecast {show(label)} has no dimension "horizon", but the others have '
                f"{listing(horizons)}. Give it for each, or compare one horizon."
            )
        forecast = forecast.expand_dims(horizon=horizons, axis=1)
    recorded = {name: given.attrs[name] for name in _LEARNING if name in given.attrs}
    if isinstance(gap := recorded.get("gap"), int | np.integer) and gap < problem.settings.gap:
        raise XthiefError(
            f"The forecast {show(label)} was made with gap={gap}, and so knew later days than the "
            f"others, whose gap is {problem.settings.gap}. Make it again with that gap."
        )
    if problem.settings.window is not None:
        recorded.setdefault("window", "unknown")
    return forecast, recorded


def _checked(
    label: str,
    result: xr.DataArray,
    function: Callable[[Data], Data],
    data: Data,
    problem: Problem,
    limiting: Mapping[str, int],
    horizon: int,
) -> xr.DataArray:
    """Refuse a result whose last day changes if the function gets only what that day may use."""
    settings, last = problem.settings, problem.days[-1:]
    today, days = ordinals(last, forecast_of(data).indexes["day"])
    age, gap = xr.DataArray(today[0] - days, dims="day"), settings.gap_at(horizon)
    if isinstance(data, xr.Dataset):
        dated = [x for x in ("observed", "errors") if x in data and "lag" not in data[x].dims]
        data = data.assign({name: data[name].where((age == 0) | (age >= gap)) for name in dated})
    stated = ", ".join(f"{name}={value}" for name, value in limiting.items())
    refusal = (
        f"The method {show(label)} uses days that the others may not, at {stated}. Give its "
        f"function the parameter {' and '.join(limiting)}, as in "
        "lambda panel, **options: xthief.combine(panel, **options), or pass its forecast."
    )
    try:
        again = function(data.isel(day=age.values < gap + (settings.window or np.inf)))
    except XthiefError as error:
        raise XthiefError(refusal) from error
    both = result.sel(day=last), _aligned(label, again, problem).sel(day=last)
    agrees = map_kernel(partial(_agree, refusal), *both, along=2 * [["node", "day"]], dtypes=[bool])
    return result.where(agrees)


def _agree(refusal: str, first: Floats, second: Floats) -> Bools:
    tolerance = 1e-8 * np.nan_to_num(np.abs(first)).max(initial=0)
    if not np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True):
        raise XthiefError(refusal)
    return np.ones(first.shape[:-2], dtype=bool)
