"""The backtest of models of many series. The origins stand side by side, as further series."""

from collections.abc import Mapping

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.experts.series.level import SeriesModel
from xthief.experts.series.rhythm import Rhythm
from xthief.solver.hierarchy import Hierarchy

MOST_SERIES = 2048
"""So many series are fitted together, and share a regression."""
_VALUES_AT_ONCE = 2**20


def rolling_forecasts(
    models: Mapping[str, SeriesModel],
    values: Floats,
    rhythm: Rhythm,
    tree: Hierarchy,
    rows: Ints,
    gap: int,
    window: int | None,
) -> dict[str, Floats]:
    """Each model's mean (series, node, row) over each node of some days, `gap` days ahead.

    `values` is (series, 1 + regressor, block, day): the observations, then the regressors. Where a
    cycle is no season, as a month is not, only the periods are forecast, and added up.
    """
    line, base, ends = rhythm.line(values), tree.levels[-1], np.append(0, rhythm.ends)
    past = min(rhythm.memory, (window or len(ends)) * rhythm.occurs.shape[1], line.shape[-1])
    steps = -(-gap * rhythm.occurs.shape[1] // rhythm.season) * rhythm.season
    line = np.pad(line, ((0, 0), (0, 0), (past, steps)), constant_values=np.nan)
    lengths = [level // base for level in tree.levels] if rhythm.is_regular else [1]
    means = {name: np.full((len(values), tree.size, len(rows)), np.nan) for name in models}

    usable = np.flatnonzero(rows >= gap)
    together = max(min(_VALUES_AT_ONCE // past, MOST_SERIES) // len(values), 1)
    for start in range(0, len(usable), together):
        chosen = usable[start : start + together]
        origins = ends[rows[chosen] - gap + 1]
        windows = np.concatenate([line[..., at : at + past + steps] for at in origins])
        # Times before every series would only take time.
        windows = windows[..., max(past - origins.max(), 0) :]
        observed = windows[:, 0, :-steps]
        lines = rhythm.lines(rhythm.completed(observed), windows[:, 1:], len(chosen))
        is_idle, has_ended = rhythm.idle(observed, steps)[:, -steps:], rhythm.has_ended(observed)
        for (name, length), (forecast, _) in lines.fits(models, lengths).items():
            forecast = np.where(is_idle, 0, forecast) if length == 1 else forecast
            forecast[has_ended] = np.nan
            for at, origin, own in zip(
                chosen, origins, np.split(forecast, len(chosen)), strict=True
            ):
                row = rows[at]
                blocks = own[:, (ends[row] - origin) // length : (ends[row + 1] - origin) // length]
                if rhythm.is_regular:
                    means[name][:, tree.nodes(length * base), at] = blocks
                else:
                    occurs = rhythm.occurs[row]
                    means[name][..., at] = blocks @ tree.averaging(occurs)[occurs]
    return means
