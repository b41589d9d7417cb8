"""Intervals from a history that is too short for `quantiles`, which needs 19 errors for 5%."""

import zlib

import numpy as np
import xarray as xr

from xthief.combination.limits import Bounds, Limits, align_limits
from xthief.exceptions import XthiefError, show
from xthief.operations.days import clock_for, days_with_values, priced_days
from xthief.panel import duration_of, hierarchy_of
from xthief.solver.columns import Columns
from xthief.uncertainty.scenarios import outside


def few_errors(
    history: xr.DataArray, observed: xr.DataArray, gap: int, least: int
) -> tuple[xr.DataArray, str]:
    """A forecast's past errors, and a note for the user. Without any, those of a naive forecast."""
    priced, clock = priced_days(observed), clock_for(observed)
    if len(past := priced.intersection(days_with_values(history))):
        return history.sel(day=past) - observed.sel(day=past).variable, (
            f"The intervals rest on only {len(past)} past error{'s' * (len(past) > 1)}, where "
            f"{least} are needed, so they assume normal errors and are wider (Student's t)."
        )
    pairs = [(clock.shift(day, -gap), day) for day in priced[-least:]]
    if not (pairs := [pair for pair in pairs if pair[0] in priced]):
        raise XthiefError(
            f"The intervals for {show(history['day'].values[-1])} need the prices of at least "
            f"{gap + 1} {clock.cycle}s in a row before it. Give a longer history."
        )
    before, after = (observed.sel(day=list(days)) for days in zip(*pairs, strict=True))
    return after - before.variable, (
        "The forecast has no past errors yet, so the intervals are those of repeating the last "
        f"known {clock.cycle}, under Student's t."
    )


def student_draws(
    today: xr.DataArray, errors: xr.DataArray, size: int, bounds: Bounds | None
) -> xr.DataArray:
    """Coherent draws (sample, node, day) around one day's forecast, from its n past errors.

    If errors are normal, the next one over the root mean square of the past ones has Student's t
    distribution with n degrees of freedom. So the fewer there are, the wider the intervals.
    So few errors cannot tell the periods apart: their covariance is averaged over all cyclic
    shifts of the day, which keeps only how it depends on the distance between two periods.
    """
    tree, duration = hierarchy_of(today), duration_of(today).values[:, 0]
    past = tree.to_bottom(errors.values.T, duration_of(errors).values.T)
    (count, periods), known = past.shape, ~np.isnan(past)
    # The Fourier transform diagonalises a covariance that is the same under all shifts.
    power = (np.abs(np.fft.rfft(np.where(known, past, 0))) ** 2).sum(axis=0) / known.sum()
    # Zones draw independently, since their errors are too few to show how they move together.
    rng = np.random.default_rng([zlib.crc32(show(today["day"].values[0]).encode()), _sign(past)])
    noise = np.fft.rfft(rng.standard_normal((size // 2, periods)))
    half = np.fft.irfft(noise * np.sqrt(power), periods)
    half /= np.sqrt(rng.chisquare(count, (len(half), 1)) / count)

    summing = tree.summing(duration)
    nodes = today.values + summing @ np.vstack([half, -half]).T
    if stated := align_limits(today, bounds, None):
        limits = Limits(
            Columns(tree), today.indexes["day"], **{k: v.values for k, v in stated.items()}
        )
        for stray in np.flatnonzero(outside(nodes, limits.lower[:, 0], limits.upper[:, 0])):
            nodes[:, stray] = limits.enforce(nodes[:, stray], 0, summing, None)
    return today.expand_dims(sample=np.arange(nodes.shape[1])).copy(data=nodes.T[..., None])


def _sign(errors: np.ndarray) -> int:
    """A seed that differs between series, and that rounding does not change."""
    return zlib.crc32(np.packbits(errors > 0).tobytes())
