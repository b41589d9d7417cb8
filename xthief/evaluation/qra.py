"""Quantile regression averaging, the usual way to get prediction intervals from several experts."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.combination.problem import settings_of
from xthief.evaluation.contest import methods_panel
from xthief.exceptions import XthiefError, listing, whole_number
from xthief.findings import report
from xthief.panel import Data, Panel, Settings, observed_of, ordinals, result_of
from xthief.panel.kernels import map_kernel, one_chunk
from xthief.panel.settings import Screen
from xthief.panel.variables import with_experts
from xthief.screening.screen import screened
from xthief.solver.hierarchy import Aggregation
from xthief.uncertainty.intervals import TWENTIETHS, check_probabilities

# Regressions with this many rows and probabilities in all stay in the processor's cache.
_VALUES_AT_ONCE = 42_000
_TOLERANCE, _MOST_STEPS = 1e-4, 50


def qra(
    data: Data,
    observed: Data | None = None,
    quantiles: float | Iterable[float] = TWENTIETHS,
    *,
    window: int | str = 364,
    gap: int | None = None,
    refit: int = 7,
    min_periods: int = 56,
    days: Any = None,
    levels: Iterable[int] | None = None,
    screen: Screen = "certain",
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Predict quantiles by quantile regression averaging (Nowotarski and Weron 2015).

    For each node and probability, the observations of the window are regressed on a constant and
    the experts' forecasts of that node, with the least pinball loss. The predicted quantiles are
    sorted, so that they do not cross. A missing forecast is replaced by the mean of the others.

    Parameters
    ----------
    data
        Point forecasts along `expert` or `model`, for the days wanted and those before them.
    observed
        What happened. A Dataset may hold both.
    quantiles
        Probabilities between 0 and 1. The default is 0.05, 0.10, ..., 0.95.
    window, gap, refit, days, screen, aggregation
        As in `combine`.
    min_periods
        A day with fewer past days in its window is NaN.
    levels
        The levels wanted. The default is all.

    Returns
    -------
    DataArray
        `quantiles` (quantile, level, position, day), in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> xthief.qra(xthief.simulate(days=70), quantiles=[0.1, 0.9], levels=[24]).dims
    ('quantile', 'level', 'position', 'day')
    """
    probabilities = np.sort(check_probabilities(quantiles))
    settings = settings_of(locals())
    whole_number("window", settings.window)
    panel, dim = methods_panel(data, observed_of(data, observed), None, aggregation)
    findings = list(panel.findings)
    forecast = panel.forecast.rename({dim: "expert"})
    experts = replace(panel, forecast=with_experts(forecast), errors=None)
    panel, _ = screened(experts.select(product=[]), settings, panel.forecast_days, findings)
    if levels is not None:
        levels, own = list(levels), panel.tree.levels
        if not levels or not set(levels) <= set(own):
            raise XthiefError(f"levels={levels} is not part of the forecast's: {listing(own, 30)}.")
        panel = panel.on_levels(levels)
    panel = replace(panel, forecast=panel.forecast.rename(expert="model"))
    result = regressed_quantiles(panel, settings, probabilities)
    report(findings)
    recorded = {x: settings.attrs[x] for x in ("window", "gap", "refit", "min_periods")}
    result = panel.wrap(result, **recorded)
    given = [name for name in result_of(data).dims if name in (*panel.series.sizes, "horizon")]
    return result.transpose("quantile", *given, ...)


def regressed_quantiles(panel: Panel, settings: Settings, probabilities: Floats) -> xr.DataArray:
    """Quantiles (series, horizon, quantile, node, day) from forecasts along `model`."""
    assert panel.observed is not None
    assert settings.window is not None
    past, wanted = panel.forecast.indexes["day"], panel.wanted_days(settings.days)
    rows, (numbers,) = past.get_indexer(wanted), ordinals(past)
    longest = numbers[rows[-1]] - numbers[0] - settings.gap + 1
    if min(longest, settings.window) < settings.fewest_errors:
        raise XthiefError(
            f"No day has min_periods={settings.fewest_errors} past days in its window. "
            "Give a longer history or window, or lower min_periods."
        )
    inputs = [panel.forecast, panel.observed.sel(day=past)]
    quantiles = map_kernel(
        partial(_regress, numbers, rows, probabilities, settings),
        *(array if array.chunks is None else array.chunk(node=2) for array in inputs),
        panel.forecast["horizon"].clip(min=settings.gap),
        along=[["day", "model"], ["day"], []],
        to=[["quantile", "wanted"]],
        quantile=len(probabilities),
        wanted=len(wanted),
    )
    quantiles = one_chunk(quantiles.rename(wanted="day").rename("quantiles"), "node")
    quantiles = quantiles.assign_coords(quantile=probabilities, day=wanted)
    return quantiles.transpose("series", "horizon", "quantile", "node", "day")


def _regress(
    numbers: Ints,
    wanted: Ints,
    probabilities: Floats,
    settings: Settings,
    forecasts: Floats,
    observed: Floats,
    gap: Ints,
) -> Floats:
    """The quantiles (..., probability, wanted day) from forecasts (..., day, expert)."""
    assert settings.window is not None
    *shape, days, experts = forecasts.shape
    forecasts = forecasts.reshape(-1, days, experts)
    y = np.broadcast_to(observed, (*shape, days)).reshape(-1, days)
    known = ~np.isnan(forecasts)
    count = known.sum(axis=-1, keepdims=True)
    mean = np.nansum(forecasts, axis=-1, keepdims=True) / np.where(count > 0, count, np.nan)
    x = np.concatenate([np.ones_like(mean), np.where(known, forecasts, mean)], axis=-1)

    # Each node's usable days come first in `rows`, and a window is a range of those.
    usable = ~np.isnan(mean[..., 0] + y)
    rows = np.argsort(~usable, axis=1, kind="stable")
    usable_before = np.pad(usable.cumsum(axis=1), [(0, 0), (1, 0)])
    origins = numbers[wanted] // settings.refit * settings.refit
    origins, fit_of_day = np.unique(origins, return_inverse=True)
    last = origins - np.broadcast_to(gap, shape).reshape(-1, 1)
    start, stop = (
        np.take_along_axis(usable_before, np.searchsorted(numbers, edge, "right"), axis=1)
        for edge in (last - settings.window, last)
    )

    beta = np.full((*start.shape, len(probabilities), experts + 1), np.nan)
    ready = np.argwhere(stop - start >= settings.fewest_errors)
    length = min(settings.window, days)
    batch = max(_VALUES_AT_ONCE // (length * len(probabilities)), 1)
    for first in range(0, len(ready), batch):
        node, fit = ready[first : first + batch].T
        places = start[node, fit, None] + np.arange(length)
        inside = places < stop[node, fit, None]
        sample = node[:, None], rows[node[:, None], places.clip(max=days - 1)]
        beta[node, fit] = quantile_regression(
            np.where(inside[..., None], x[sample], 0), np.where(inside, y[sample], 0), probabilities
        )
    quantiles = np.einsum("ndpk,ndk->npd", beta[:, fit_of_day], x[:, wanted])
    return np.sort(quantiles, axis=1).reshape(*shape, *quantiles.shape[1:])


def quantile_regression(x: Floats, y: Floats, probabilities: Floats) -> Floats:
    """The coefficients (sample, probability, regressor) with the least pinball loss.

    `x` is (sample, row, regressor) and `y` is (sample, row). A row of zeros has no effect.

    The dual problem is to maximise y'a, with X'a = (1 - p) X'1 and 0 <= a <= 1. It is solved by
    Mehrotra's predictor and corrector (Portnoy and Koenker 1997). `over` and `under` are the
    positive and negative parts of the residuals, and the gap to the optimum is
    a'under + (1 - a)'over. The loss ends within a relative 1e-4 of its minimum.
    """
    # Orthonormal regressors keep the steps well conditioned, even if experts are collinear.
    basis, sizes, rotation = np.linalg.svd(x, full_matrices=False)
    kept = sizes > 1e-9 * sizes[:, :1]
    basis = basis * kept[:, None]
    columns, k = np.ascontiguousarray(basis.swapaxes(1, 2)), x.shape[2]
    products = (basis[..., None] * basis[..., None, :]).reshape(*y.shape, k * k)
    unused = np.eye(k) * ~kept[:, None, None]

    beta = np.repeat(y[:, None] @ basis, len(probabilities), axis=1)
    residual = y[:, None] - beta @ columns
    scale = np.abs(residual).mean(axis=-1, keepdims=True)
    scale = np.maximum(scale, 1e-9 * np.abs(y).max(axis=-1)[:, None, None] + 1e-100)
    over, under = np.maximum(residual, 0) + scale / 4, np.maximum(-residual, 0) + scale / 4
    a = np.broadcast_to(1 - probabilities[:, None], residual.shape).copy()
    b = 1 - a  # Updated separately, since 1 - a would round to zero near the bound.
    enough = _TOLERANCE * y.shape[1] * scale * np.minimum(a, b)[..., :1]

    def newton(target: Floats, weight: Floats, inverse: Floats) -> tuple[Floats, Floats]:
        """The changes of beta and of a, from a weighted regression of the target."""
        d_beta = (inverse @ ((weight * target) @ basis)[..., None])[..., 0]
        return d_beta, weight * (target - d_beta @ columns)

    for _ in range(_MOST_STEPS):
        gap = _dot(a, under) + _dot(b, over)
        if not (active := gap > enough).any():
            break
        under_a, over_b = under / a, over / b
        weight = 1 / (under_a + over_b)
        inverse = np.linalg.inv((weight @ products).reshape(*beta.shape, k) + unused)

        # The predictor aims at a gap of zero, and so changes `under` and `over` by these fractions:
        # -1 - d_a / a, and -1 + d_a / b. That gives its step and the gap left without more passes.
        residual = over - under
        d_a = newton(residual, weight, inverse)[1]
        on_a, on_b = d_a / a, d_a / b
        primal = _step(_least(on_a), -_most(on_b))
        dual = _step(-1 - _most(on_a), _least(on_b) - 1)
        cross_under, cross_over = d_a * under * (1 + on_a), d_a * over * (on_b - 1)
        slope, cross = _dot(d_a, residual), (cross_under + cross_over).sum(axis=-1, keepdims=True)
        left = (1 - dual) * gap + (dual - primal) * slope - primal * dual * cross

        # The corrector's target gap comes from how far the predictor got.
        mu = left**3 / gap**2 / (2 * y.shape[1])
        d_under, d_over = (mu + cross_under) / a - under, (mu + cross_over) / b - over
        d_beta, d_a = newton(d_under - d_over, weight, inverse)
        d_under -= under_a * d_a
        d_over += over_b * d_a
        primal = _step(_least(d_a / a), -_most(d_a / b))
        dual = _step(_least(d_under / under), _least(d_over / over))
        primal, dual = primal * active, dual * active
        d_a *= primal
        a += d_a
        b -= d_a
        beta += dual * d_beta
        under += dual * d_under
        over += dual * d_over
    return (beta * (kept / np.where(kept, sizes, 1))[:, None]) @ rotation


def _dot(first: Floats, second: Floats) -> Floats:
    return np.vecdot(first, second)[..., None]


def _least(values: Floats) -> Floats:
    return values.min(axis=-1, keepdims=True)


def _most(values: Floats) -> Floats:
    return values.max(axis=-1, keepdims=True)


def _step(first: Floats, second: Floats) -> Floats:
    """The longest step up to 1 that keeps variables with these least relative changes positive."""
    return 1 / np.maximum(-np.minimum(first, second) / 0.9995, 1)
