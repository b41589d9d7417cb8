"""The metrics. To add one, give it a name in `MetricName` and a loss function in `METRICS`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.evaluation.contest import Contest
from xthief.exceptions import XthiefError, choose, listing, show
from xthief.panel import check_memory
from xthief.panel.kernels import map_kernel

MetricName: TypeAlias = Literal[
    "mae", "rmse", "bias", "rmae", "mase", "pinball", "coverage", "width", "below", "crps", "energy"
]
LossName: TypeAlias = Literal["absolute", "squared", "pinball", "crps", "energy"]
PROBABILITIES = np.arange(1, 20) / 20


@dataclass(frozen=True)
class Metric:
    """A loss for each node or each level, and how its mean over the days is reported."""

    loss: Callable[[Contest], xr.DataArray]
    kind: str = "point"
    """The kind of forecast that it scores. Draws also get the scores of their quantiles."""
    finish: Callable[[xr.DataArray], xr.DataArray] = lambda mean: mean
    lower_is_better: bool = True
    has_units: bool = True
    relative: Literal["same days", "earlier days"] | None = None
    """On which days the naive score is taken that it is divided by. Such are only on request."""


def _error(contest: Contest) -> xr.DataArray:
    return contest.forecast - contest.observed


def _pinball(contest: Contest) -> xr.DataArray:
    error = _error(contest)
    return (error * ((error > 0) - error["quantile"])).mean("quantile", skipna=False)


def _below(contest: Contest) -> xr.DataArray:
    return contest.observed <= contest.forecast


def central_intervals(quantiles: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The bounds of each pair of quantiles p and 1 - p, along `interval` = 1 - 2p."""
    p = quantiles["quantile"].values.astype(float)
    pairs = np.argwhere((np.abs(p[:, None] + p - 1) < 1e-6) & (p[:, None] < p))
    pairs = pairs[np.argsort(-p[pairs[:, 0]])]
    nominal = {"interval": (1 - 2 * p[pairs[:, 0]]).round(6)}
    bare = quantiles.drop_vars("quantile").rename(quantile="interval")
    lower, upper = (bare.isel(interval=side).assign_coords(nominal) for side in pairs.T)
    return lower, upper


def inside(contest: Contest) -> xr.DataArray:
    """Whether each central interval holds the observation."""
    lower, upper = central_intervals(contest.forecast)
    return (lower <= contest.observed) & (contest.observed <= upper)


def _width(contest: Contest) -> xr.DataArray:
    lower, upper = central_intervals(contest.forecast)
    return upper - lower


def _crps(contest: Contest) -> xr.DataArray:
    return map_kernel(_crps_of_draws, contest.forecast, contest.observed, along=[["sample"], []])


def _crps_of_draws(draws: Floats, observed: Floats) -> Floats:
    """E|X - y| - E|X - X'| / 2 for draws on the last axis. Sorting avoids a sum over pairs."""
    size = draws.shape[-1]
    errors = draws - observed[..., None]
    errors.sort(axis=-1)
    half_spread = errors @ ((2 * np.arange(size) + 1 - size) / size**2)
    return np.abs(errors, out=errors).mean(axis=-1) - half_spread


def _energy(contest: Contest) -> xr.DataArray:
    size, levels = contest.forecast.sizes["sample"], list(contest.tree.levels)
    check_memory(
        size**2 / 2, f"The energy score of {size:,} draws", 'Use fewer, or metrics="crps".'
    )
    kernel = partial(_energy_scores, [contest.tree.nodes(level) for level in levels])
    inputs, along = (contest.forecast, contest.observed), [["sample", "node"], ["node"]]
    scores = map_kernel(kernel, *inputs, along=along, to=[["level"]], level=len(levels))
    return scores.assign_coords(level=levels)


def _energy_scores(levels: list[slice], draws: Floats, observed: Floats) -> Floats:
    """E||X - y|| - E||X - X'|| / 2 over each level's observed nodes, for (..., draw, node)."""
    from scipy.spatial.distance import pdist

    observed, size = observed[..., None, :], draws.shape[-2]
    scores = []
    for nodes in levels:
        errors = np.subtract(draws[..., nodes], observed[..., nodes], order="C")
        np.copyto(errors, 0, where=np.isnan(observed[..., nodes]))
        # `pdist` takes one day at a time, but forms only half of the pairs, and in the cache.
        pairs = [pdist(day).sum() for day in errors.reshape(-1, *errors.shape[-2:])]
        distance = np.sqrt(np.vecdot(errors, errors)).mean(axis=-1)
        scores.append(distance - np.reshape(pairs, distance.shape) / size**2)
    return np.stack(scores, axis=-1)


METRICS: dict[MetricName, Metric] = {
    "mae": Metric(lambda contest: abs(_error(contest))),
    "rmse": Metric(lambda contest: _error(contest) ** 2, finish=lambda mean: mean**0.5),
    "bias": Metric(_error, lower_is_better=False),
    "rmae": Metric(lambda contest: abs(_error(contest)), has_units=False, relative="same days"),
    "mase": Metric(lambda contest: abs(_error(contest)), has_units=False, relative="earlier days"),
    "pinball": Metric(_pinball, "quantile"),
    "coverage": Metric(inside, "quantile", lower_is_better=False, has_units=False),
    "width": Metric(_width, "quantile", lower_is_better=False),
    "below": Metric(_below, "quantile", lower_is_better=False, has_units=False),
    "crps": Metric(_crps, "sample"),
    "energy": Metric(_energy, "sample"),
}

# A test takes the name of a daily loss ("squared"), and a score that of its summary ("rmse").
_LOSS_NAMES = {"mae": "absolute", "rmse": "squared"}
LOSSES = {
    _LOSS_NAMES.get(name, name): metric
    for name, metric in METRICS.items()
    if metric.lower_is_better and not metric.relative
}


def _quantiles_last(draws: Floats) -> Floats:
    return np.moveaxis(np.quantile(draws, PROBABILITIES, axis=-1), 0, -1)


def quantiles_of(forecast: xr.DataArray) -> xr.DataArray:
    """Check the labels of a quantile forecast, or take `PROBABILITIES` from draws."""
    if "sample" in forecast.dims:
        along, to, size = [["sample"]], [["quantile"]], len(PROBABILITIES)
        quantiles = map_kernel(_quantiles_last, forecast, along=along, to=to, quantile=size)
        return quantiles.assign_coords(quantile=PROBABILITIES)
    p = forecast["quantile"].values
    if p.dtype.kind != "f" or not ((p >= 0) & (p <= 1)).all():
        raise XthiefError(
            f"The quantiles are labelled {listing(p)}, but must be probabilities such as 0.05. "
            "Relabel them with .assign_coords(quantile=...)."
        )
    return forecast


def losses(contest: Contest, metrics: Mapping[str, Metric]) -> dict[str, xr.DataArray]:
    """Each metric's loss. Quantiles are taken from draws once, and only if they are needed."""
    views = {contest.kind: contest}
    if any(metric.kind == "quantile" for metric in metrics.values()):
        views["quantile"] = contest.with_forecast(quantiles_of(contest.forecast))
    return {name: metric.loss(views[metric.kind]) for name, metric in metrics.items()}


def applicable(table: Mapping[Any, Metric], contest: Contest) -> dict[str, Metric]:
    """The metrics that can score this kind of forecast."""
    kinds = (contest.kind, "quantile") if contest.kind == "sample" else (contest.kind,)
    return {name: metric for name, metric in table.items() if metric.kind in kinds}


def find_metric(option: str, name: str, contest: Contest) -> Metric:
    """Look up a metric, and refuse one that is meant for another kind of forecast."""
    table: Mapping[Any, Metric] = LOSSES if option == "loss" else METRICS
    metric, possible = choose(option, name, table), applicable(table, contest)
    if name not in possible:
        raise XthiefError(
            f"{option}={show(name)} judges a {metric.kind} forecast, but this is a {contest.kind} "
            f"forecast. Choose from {listing(possible, len(possible))}."
        )
    return metric


def daily_loss(contest: Contest, name: str, option: str = "loss") -> xr.DataArray:
    """The mean loss by level and day. The `option` that names it is "loss" or "metric"."""
    metric = find_metric(option, name, contest)
    return contest.daily(losses(contest, {name: metric})[name])
