"""Many methods in one pass, by label."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import xarray as xr

from xthief.adaptation.adaptive import adaptive
from xthief.adaptation.correction import correct
from xthief.combination.calls import reconcile
from xthief.combination.limits import Bounds
from xthief.combination.past_errors import on_nodes_of
from xthief.combination.problem import Problem, prepare, with_experts
from xthief.combination.running import run
from xthief.combination.zones import Zones
from xthief.evaluation.labels import ESTIMATORS, ParsedLabel, expert_label, parse_label
from xthief.evaluation.naive import naive
from xthief.exceptions import XthiefError, each_warning_once, listing, show, warn
from xthief.panel import Data, aggregate, canonical, forecast_of, result_of, with_attributes
from xthief.panel.aggregation import canonical_like
from xthief.panel.horizons import each_horizon
from xthief.panel.labels import clean_labels, match_labels
from xthief.panel.product_rows import products_of, without_products
from xthief.screening.screen import Screen
from xthief.solver.hierarchy import Aggregation
from xthief.solver.methods import Method

OwnMethods: TypeAlias = Mapping[str, Callable[[Any], Data]]
Methods: TypeAlias = OwnMethods | Iterable[str | OwnMethods]

_SETTINGS = ("window", "gap", "min_periods", "halflife", "refit", "screen")


@each_horizon
def compare(
    data: Data,
    methods: Methods | None = None,
    errors: xr.DataArray | None = None,
    *,
    skip_failures: bool = False,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen | None = None,
    window: int | None = None,
    gap: int = 1,
    min_periods: int | None = None,
    halflife: float | None = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Compute several methods at once. What they have in common is computed once.

    Parameters
    ----------
    methods
        Labels in the paper's notation. The default is each expert, each expert reconciled, "sa",
        "sa+shr" and the 13 estimators.

        ======================== ========================================================
        ``ARX``                  an expert as it is
        ``ARX+shr``              that expert reconciled
        ``shr_be``, ``qis``      all experts combined with that estimator
        ``sa``, ``var``, ``cov`` an average at each node, which is not coherent
        ``sa+shr``, ``shr+sa``   averaged and then reconciled, or the reverse
        ``adaptive``             the result of `adaptive`
        ``ARX+correct``          any method, made coherent bottom-up, then `correct`
        ``naive``                last week's prices on Mon, Sat and Sun, else yesterday's
        ``shr_be without ARX``   any pool, less some experts (separated by commas)
        ======================== ========================================================

        An expert whose name reads as a method is written in double quotes: ``"shr"+wls``. Your
        own method is ``{"name": function}``. The function gets the panel and returns a forecast.
    skip_failures
        Where an estimator cannot be computed, give NaN and a warning instead of an error.
    screen
        As in `combine`. The default is each method's own: "drop" for "adaptive", else "warn".
    errors, observed, products, window, gap, min_periods, halflife, refit, days, zones, aggregation
        As in `combine`. Without a `window` or `halflife`, "adaptive" and "+correct" use their own.
    bounds, fixed
        As in `combine`. They hold for the built-in methods that are coherent.

    Returns
    -------
    DataArray
        Dimensions (method, level, position, day), in the layout given. Pick one method with
        ``.loc["shr_be"]`` or ``.sel({"method": "shr_be"})``: the keyword `method` of ``.sel`` is
        xarray's own, and selects nothing. A setting in which the methods differ is recorded for
        each, as in ``window="none; 1092 for adaptive"``.

    Examples
    --------
    >>> import xthief
    >>> xthief.simulate(days=30).thief.compare(["sa", "sa+shr", "shr_be"]).sizes["method"]
    3
    """
    options = {
        "errors": errors, "observed": observed, "products": products, "screen": screen,
        "window": window, "gap": gap, "min_periods": min_periods, "halflife": halflife,
        "refit": refit, "days": days, "bounds": bounds, "fixed": fixed, "zones": zones,
        "aggregation": aggregation,
    }  # fmt: skip
    experts = experts_of(data, products)
    labels, own = _labels(methods, experts)
    parsed = {label: parse_label(label, experts) for label in labels if label not in own}
    with one_screening_warning():
        problem, results = _built_in(data, parsed, options, skip_failures, methods is None)
    template = _template(problem)
    results |= {label: _own(label, own[label](data), template) for label in own}
    parts = [results[label].variable for label in labels]
    coords = {**template.coords.variables, "method": labels}
    for part in results.values():  # The observations may add a dimension.
        coords |= {dim: part[dim].variable for dim in part.indexes}
    sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
    joined = xr.Variable.concat([part.set_dims(sizes) for part in parts], "method")
    joined = joined.transpose("method", ..., "node", "day")
    result = problem.label(xr.DataArray(joined, coords, name="methods"))
    return result.assign_attrs(recorded_settings(results))


@contextmanager
def one_screening_warning() -> Iterator[None]:
    """Issue each warning once, and one in all for the methods that screen the same forecasts."""
    with each_warning_once() as held:
        yield
        if broken := [warning for warning in held if warning.kind == "broken_forecasts"]:
            used = [warning for warning in broken if not warning.fields["dropped"]]
            also = " Only adaptive leaves them out." * (0 < len(used) < len(broken))
            first = (used or broken)[0]
            held[:] = [*(x for x in held if x not in broken), first.changed(f"{first}{also}")]


def _built_in(
    data: Data,
    parsed: Mapping[str, ParsedLabel],
    options: dict[str, Any],
    skip_failures: bool,
    allow_empty: bool = False,
) -> tuple[Problem, dict[str, xr.DataArray]]:
    """Each method's packed forecast, with the settings that made it as attributes."""
    direct: dict[Hashable, Method] = {
        label: entry.method
        for label, entry in parsed.items()
        if entry.method and not entry.corrected
    }
    steps = [step for method in direct.values() for step in method.estimators]
    # The other methods screen for themselves.
    screen: dict[str, Any] = {"screen": options["screen"] or ("warn" if direct else "off")}
    problem = prepare(data, steps, **options | screen)
    results = {}
    if direct:
        # An expert of the baseload alone cannot be reconciled, but is in the default list.
        solved = run(
            problem, direct, allow_empty=skip_failures or allow_empty, allow_singular=skip_failures
        )
        solved = without_products(solved)
        for at, (label, method) in enumerate(direct.items()):
            learns = any(step.needs_errors for step in method.estimators)
            settings = {name: getattr(problem, name) for name in _SETTINGS if learns}
            results[str(label)] = with_attributes(solved.isel(method=at), **settings)

    for label, entry in parsed.items():
        if label in direct:
            continue
        try:
            if entry.corrected:
                results[label] = _corrected(data, label, entry, problem, options, skip_failures)
            elif entry.naive:
                results[label] = _naive(problem)
            else:
                results[label] = _adaptive(data, entry.pool, problem, options)
        except XthiefError as error:
            if not (skip_failures and len(parsed) > 1):
                raise
            warn(f"{show(label)}: {error}")
            results[label] = with_attributes(_template(problem) * float("nan"))
    return problem, results


def experts_of(data: Data, products: xr.DataArray | None = None) -> list[Hashable]:
    """The experts of a panel, and after them those that give only products."""
    experts = clean_labels(with_experts(forecast_of(data)), "forecast").indexes["expert"]
    if (products := products_of(data, products)) is not None and "expert" in products.coords:
        return list(dict.fromkeys([*experts, *products["expert"].values.ravel().tolist()]))
    return list(experts)


def _template(problem: Problem) -> xr.DataArray:
    """An array with the nodes and days of the result."""
    return without_products(problem.forecast).isel(expert=0, drop=True)


def _adaptive(
    data: Data, pool: tuple[int, ...] | None, problem: Problem, options: dict[str, Any]
) -> xr.DataArray:
    pooled = data
    if pool is not None:
        pooled = data.isel(expert=[at for at in pool if at < data.sizes["expert"]])
        if (products := options["products"]) is not None:
            products = with_experts(products)
            kept = products.indexes["expert"].isin([problem.experts[at] for at in pool])
            products = products.isel(expert=kept) if kept.any() else None
            options = options | {"products": products}
    own: Any = {k: value for k, value in options.items() if k != "refit" and value is not None}
    return canonical(adaptive(pooled, **own), "adaptive")


def _observed(problem: Problem, label: str) -> xr.DataArray:
    if problem.observed is None:
        raise XthiefError(f"{show(label)} needs the past observations. Pass observed=.")
    return without_products(problem.observed)


def _naive(problem: Problem) -> xr.DataArray:
    result = naive(_observed(problem, "naive"), _template(problem), xr.DataArray(problem.gap))
    return with_attributes(result, gap=problem.gap)


def _corrected(
    data: Data,
    label: str,
    entry: ParsedLabel,
    problem: Problem,
    options: dict[str, Any],
    skip_failures: bool,
) -> xr.DataArray:
    """Correct a method by its own past errors, which needs it on the earlier days too."""
    observed, days = _observed(problem, label), problem.forecast.indexes["day"]
    whole = options | {"days": slice(None, days[-1])}
    base = _built_in(data, {label: entry._replace(corrected=False)}, whole, skip_failures)[1][label]
    own = {name: options[name] for name in ("window", "gap") if options[name] is not None}
    limits = {name: options[name] for name in ("bounds", "fixed")}
    coherent = base if entry.coherent else aggregate(base)
    if options["zones"] is None:
        result = correct(coherent, observed, days=days, **own, **limits)
    else:
        # Each zone is corrected apart, so the zones are reconciled afterwards.
        apart = correct(coherent, observed, days=days, **own)
        result = reconcile(apart, structure="str", zones=options["zones"], **limits)
        result.attrs = apart.attrs
    settings = result.attrs | base.attrs
    if settings["window"] != result.attrs["window"]:
        settings["window"] = f"{settings['window']} and {result.attrs['window']} in the correction"
    return result.assign_attrs(settings)


def recorded_settings(results: Mapping[str, xr.DataArray]) -> dict[str, object]:
    """Each setting of the methods that have it. Where they differ, the exceptions are named."""
    recorded = {}
    for name in _SETTINGS:
        users: dict[object, list[str]] = {}
        for label, result in results.items():
            if name in result.attrs:
                users.setdefault(result.attrs[name], []).append(label)
        if users:
            (usual, _), *others = users.items()
            exceptions = [f"{value} for {', '.join(labels)}" for value, labels in others]
            recorded[name] = "; ".join([str(usual), *exceptions]) if others else usual
    return recorded


def split_methods(methods: Methods) -> tuple[list[str], OwnMethods]:
    """All labels in order, and the functions of those that are the user's own."""
    labels: list[str] = []
    own: dict[str, Any] = {}
    for item in [methods] if isinstance(methods, str | Mapping) else methods:
        if callable(item):
            raise XthiefError('A method of your own needs a name, as in {"mine": function}.')
        named = item if isinstance(item, Mapping) else {item: None}
        labels += map(str, named)
        own |= {str(label): value for label, value in named.items() if callable(value)}
    return labels, own


def _own(label: str, result: Data, like: xr.DataArray) -> xr.DataArray:
    """Check a user's forecast, and bring it to the nodes and days of the others."""
    name = f"The result of {show(label)}"
    forecast = match_labels(canonical_like(result_of(result), name, like), name, like)
    if extra := set(forecast.dims) - set(like.dims):
        raise XthiefError(f"{name} has the dimension {listing(extra)}. Return one forecast.")
    values = on_nodes_of(forecast, like).variable
    on_days = xr.DataArray(values, {"day": forecast["day"].variable}).reindex(day=like["day"])
    return like.copy(data=on_days.variable.set_dims(like.sizes).data).drop_attrs()


def _labels(methods: Methods | None, experts: list[Hashable]) -> tuple[list[str], OwnMethods]:
    names = [expert_label(name) for name in experts]
    if methods is None:
        return [*names, *(f"{name}+shr" for name in names), "sa", "sa+shr", *ESTIMATORS], {}
    labels, own = split_methods(methods)
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise XthiefError(f"The method {listing(repeated)} is listed twice. List each once.")
    if not labels:
        raise XthiefError('There is no method to compare. List some, as in ["sa", "shr_be"].')
    for expert, name in zip(map(str, experts), names, strict=True):
        shadowed = expert in labels and parse_label(expert, experts) != parse_label(name, experts)
        if shadowed and name not in labels and expert not in own:
            warn(f"{show(expert)} is read as a method. For the expert, write '{name}'.")
    return labels, own
