"""Draws from a history that is too short for `quantiles`, which needs 19 errors for 5%."""

import zlib
from functools import partial

import numpy as np
import xarray as xr

from xthief.adaptation.correction import with_limited_products
from xthief.arrays import Floats
from xthief.combination.limits import Limits
from xthief.exceptions import show
from xthief.findings import Finding
from xthief.panel import Chunk, Panel, Settings, map_days
from xthief.panel.calendar import select_days
from xthief.panel.limits import limits_or_floors
from xthief.solver.columns import Columns
from xthief.solver.hierarchy import Hierarchy
from xthief.uncertainty.simulation import day_seed


def student_draws(
    panel: Panel, settings: Settings, size: int
) -> tuple[xr.DataArray, list[Finding]]:
    """An even number of coherent draws around a panel's forecast, on the one day of `settings`.

    The panel is as for `intervals_of`. Each series has a finding of the kind "few_errors" that says
    what its draws rest on: the forecast's past errors, or else those of a naive forecast.
    """
    days = select_days(panel.forecast.indexes["day"], settings.days)
    panel = with_limited_products(panel, settings)
    assert panel.observed is not None
    past = {
        "history": panel.forecast.reindex(day=panel.days.to_numpy()),
        "observed": panel.observed,
        "durations": panel.duration,
    }
    today = {"forecast": panel.forecast, "duration": panel.duration}
    found, findings = map_days(
        partial(_draw_chunk, panel.tree, panel.cycle, settings.fewest_errors, size),
        panel,
        days,
        today | limits_or_floors(panel, settings, days),
        past,
        output={"samples": {"sample": size, "node": panel.tree.size}},
        settings=Settings(gap=settings.gap),
    )
    samples = found["samples"].isel(node=slice(panel.tree.finest.stop))
    return samples.assign_coords(sample=np.arange(size)).rename("samples"), findings


def _draw_chunk(
    tree: Hierarchy,
    cycle: str,
    least: int,
    size: int,
    chunk: Chunk,
    forecast: Floats,
    duration: Floats,
    history: Floats,
    observed: Floats,
    durations: Floats,
    **stated: Floats,
) -> dict[str, Floats]:
    known = slice(chunk.windows.stop[0])
    numbers, durations = chunk.windows.past[known], durations.T[known]
    history, observed = history[..., known].mT, observed[..., known].mT
    periods = (durations[:, tree.finest] > 0).sum(axis=-1)
    priced = 2 * (~np.isnan(observed[..., tree.finest])).sum(axis=-1) >= periods
    with_errors = priced & ~np.isnan(history).all(axis=-1)
    limits = Limits(Columns(tree), chunk, duration, **stated) if stated else None
    summing = tree.summing(duration[:, 0])

    samples = np.full((len(forecast), size, tree.size, 1), np.nan)
    # Each series has a generator of its own, and thousands of draws from it.
    for series, prices in enumerate(observed):
        if len(rows := np.flatnonzero(with_errors[series])):
            errors = history[series, rows] - prices[rows]
            count = "1 past error" if len(rows) == 1 else f"{len(rows)} past errors"
            detail = (
                f"The intervals rest on only {count}, where {least} are needed, so they assume "
                "normal errors and are wider (Student's t)."
            )
        else:
            rows = np.flatnonzero(priced[series])[-least:]
            rows = rows[np.isin(numbers[rows] - chunk.gap, numbers[priced[series]])]
            errors = prices[rows] - prices[np.searchsorted(numbers, numbers[rows] - chunk.gap)]
            detail = (
                "The forecast has no past errors yet, so the intervals are those of repeating the "
                f"last known {cycle}, under Student's t."
            )
        if not len(rows):
            chunk.fail(
                series,
                f"The intervals for {show(chunk.days[0])} need the prices of at least "
                f"{chunk.gap + 1} {cycle}s in a row before it. Give a longer history.",
            )
            continue
        chunk.note(series, "few_errors", detail)
        noise = _student(tree.to_bottom(errors, durations[rows]), size, day_seed(chunk.days[0]))
        nodes = forecast[series].T + noise @ summing.T
        samples[series, :, :, 0] = limits.enforce(nodes, series, 0) if limits else nodes
    return {"samples": samples}


def _student(errors: Floats, size: int, seed: int) -> Floats:
    """Draws (size, period) of the next error, in opposite pairs, from n errors (day, period).

    If errors are normal, the next one over the root mean square of the past ones has Student's t
    distribution with n degrees of freedom. So the fewer there are, the wider the intervals.
    So few errors cannot tell the periods apart: their covariance is averaged over all cyclic
    shifts of the day, which keeps only how it depends on the distance between two periods.
    """
    (count, periods), known = errors.shape, ~np.isnan(errors)
    # The Fourier transform diagonalises a covariance that is the same under all shifts.
    power = (np.abs(np.fft.rfft(np.where(known, errors, 0))) ** 2).sum(axis=0) / known.sum()
    # Series draw independently, since their errors are too few to show how they move together.
    # The signs of the errors are a seed that differs between series, and that rounding leaves be.
    rng = np.random.default_rng([seed, zlib.crc32(np.packbits(errors > 0).tobytes())])
    noise = np.fft.rfft(rng.standard_normal((size // 2, periods)))
    half = np.fft.irfft(noise * np.sqrt(power), periods)
    half /= np.sqrt(rng.chisquare(count, (len(half), 1)) / count)
    return np.vstack([half, -half])
