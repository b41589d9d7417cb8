"""The metrics. To add one, give it a name in `MetricName` and a loss function in `METRICS`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.evaluation import scoring_rules as scoring
from xthief.evaluation.alignment import Aligned, one_chunk
from xthief.exceptions import XthiefError, choose, listing, show
from xthief.panel import check_memory

MetricName: TypeAlias = Literal[
    "mae", "rmse", "bias", "rmae", "pinball", "coverage", "width", "below", "crps", "energy"
]
LossName: TypeAlias = Literal["absolute", "squared", "pinball", "crps", "energy"]
PROBABILITIES = np.arange(1, 20) / 20


@dataclass(frozen=True)
class Metric:
    """A loss for each node or each level, and how its mean over the days is reported."""

    loss: Callable[[Aligned], xr.DataArray]
    kind: str = "point"
    """The kind of forecast that it scores. Draws also get the scores of their quantiles."""
    finish: Callable[[xr.DataArray], xr.DataArray] = lambda mean: mean
    lower_is_better: bool = True
    has_units: bool = True
    relative: bool = False
    """Whether it is divided by the naive forecast's score. It is computed only on request."""


def _error(aligned: Aligned) -> xr.DataArray:
    return aligned.forecast - aligned.observed


def _pinball(aligned: Aligned) -> xr.DataArray:
    error = _error(aligned)
    return (error * ((error > 0) - error["quantile"])).mean("quantile", skipna=False)


def _below(aligned: Aligned) -> xr.DataArray:
    return aligned.observed <= aligned.forecast


def central_intervals(quantiles: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The bounds of each pair of quantiles p and 1 - p, along `interval` = 1 - 2p."""
    p = quantiles["quantile"].values.astype(float)
    pairs = np.argwhere((np.abs(p[:, None] + p - 1) < 1e-6) & (p[:, None] < p))
    pairs = pairs[np.argsort(-p[pairs[:, 0]])]
    nominal = {"interval": (1 - 2 * p[pairs[:, 0]]).round(6)}
    bare = quantiles.drop_vars("quantile").rename(quantile="interval")
    lower, upper = (bare.isel(interval=side).assign_coords(nominal) for side in pairs.T)
    return lower, upper


def _inside(aligned: Aligned) -> xr.DataArray:
    lower, upper = central_intervals(aligned.forecast)
    return (lower <= aligned.observed) & (aligned.observed <= upper)


def _width(aligned: Aligned) -> xr.DataArray:
    lower, upper = central_intervals(aligned.forecast)
    return upper - lower


def _crps(aligned: Aligned) -> xr.DataArray:
    return xr.apply_ufunc(
        scoring.crps,
        one_chunk(aligned.forecast, "sample"),
        aligned.observed,
        input_core_dims=[["sample"], []],
        dask="parallelized",
        output_dtypes=[float],
    )


def _energy(aligned: Aligned) -> xr.DataArray:
    draws, tree = one_chunk(aligned.forecast, "sample"), aligned.tree
    size = draws.sizes["sample"]
    check_memory(
        size**2 / 2, f"The energy score of {size:,} draws", 'Use fewer, or metrics="crps".'
    )
    scores = [
        xr.apply_ufunc(
            scoring.energy_score,
            draws.isel(node=tree.nodes(level)),
            aligned.observed.isel(node=tree.nodes(level)),
            input_core_dims=[["node", "sample"], ["node"]],
            vectorize=True,
            dask="parallelized",
            output_dtypes=[float],
        )
        for level in tree.levels
    ]
    return xr.concat(scores, "level").assign_coords(level=list(tree.levels))


METRICS: dict[MetricName, Metric] = {
    "mae": Metric(lambda aligned: abs(_error(aligned))),
    "rmse": Metric(lambda aligned: _error(aligned) ** 2, finish=lambda mean: mean**0.5),
    "bias": Metric(_error, lower_is_better=False),
    "rmae": Metric(lambda aligned: abs(_error(aligned)), has_units=False, relative=True),
    "pinball": Metric(_pinball, "quantile"),
    "coverage": Metric(_inside, "quantile", lower_is_better=False, has_units=False),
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


def _quantiles_last(draws: Floats, probabilities: Floats) -> Floats:
    return np.moveaxis(np.quantile(draws, probabilities, axis=-1), 0, -1)


def quantiles_of(forecast: xr.DataArray) -> xr.DataArray:
    """Check the labels of a quantile forecast, or take `PROBABILITIES` from draws."""
    if "sample" in forecast.dims:
        return xr.apply_ufunc(
            partial(_quantiles_last, probabilities=PROBABILITIES),
            one_chunk(forecast, "sample"),
            input_core_dims=[["sample"]],
            output_core_dims=[["quantile"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"quantile": len(PROBABILITIES)}},
        ).assign_coords(quantile=PROBABILITIES)
    p = forecast["quantile"].values
    if p.dtype.kind != "f" or not ((p >= 0) & (p <= 1)).all():
        raise XthiefError(
            f"The quantiles are labelled {listing(p)}, but must be probabilities such as 0.05. "
            "Relabel them with .assign_coords(quantile=...)."
        )
    return forecast


def losses(aligned: Aligned, metrics: Mapping[str, Metric]) -> dict[str, xr.DataArray]:
    """Each metric's loss. Quantiles are taken from draws once, and only if they are needed."""
    views = {aligned.kind: aligned}
    if any(metric.kind == "quantile" for metric in metrics.values()):
        views["quantile"] = replace(aligned, forecast=quantiles_of(aligned.forecast))
    return {name: metric.loss(views[metric.kind]) for name, metric in metrics.items()}


def applicable(table: Mapping[Any, Metric], aligned: Aligned) -> dict[str, Metric]:
    """The metrics that can score this kind of forecast."""
    kinds = (aligned.kind, "quantile") if aligned.kind == "sample" else (aligned.kind,)
    return {name: metric for name, metric in table.items() if metric.kind in kinds}


def find_metric(option: str, name: str, table: Mapping[Any, Metric], aligned: Aligned) -> Metric:
    """Look up a metric, and refuse one that is meant for another kind of forecast."""
    metric, possible = choose(option, name, table), applicable(table, aligned)
    if name not in possible:
        raise XthiefError(
            f"{option}={show(name)} judges a {metric.kind} forecast, but this is a {aligned.kind} "
            f"forecast. Choose from {listing(possible, len(possible))}."
        )
    return metric


def daily_loss(aligned: Aligned, loss: str) -> xr.DataArray:
    """The mean loss by level and day."""
    return aligned.daily(losses(aligned, {loss: find_metric("loss", loss, LOSSES, aligned)})[loss])
