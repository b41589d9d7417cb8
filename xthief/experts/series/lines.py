"""Series along time, made ready for the models: gaps filled, and other effects taken out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from xthief.arrays import Floats, last_true
from xthief.experts.series.level import Fit, Level, SeriesModel, known_mean
from xthief.experts.series.season import in_blocks, repeated
from xthief.experts.series.smoothing import Smoothing

Fits: TypeAlias = dict[tuple[str, int], tuple[Floats, Floats]]
"""For each model and level, the forecasts (series, block) and their errors' variance (series,).

Both are those of a block's mean. The variance is NaN where a series has too few blocks.
"""

# A level keeps this many blocks, or eight seasons if that is more.
_BLOCKS, _SEASONS = 360, 8
# A level above the periods takes part once it has this many blocks.
_FEWEST_BLOCKS = 4
_WEEKS = 52
_RIDGE = 0.01
# How far the level follows an error, in the smoothing that is taken out before the regression.
_LEVEL_RATE = 0.2


@dataclass(frozen=True, eq=False)
class Lines:
    """Series that end at one origin. A value is (what the models see) * `factor` + `effect`."""

    values: Floats
    """(series, time): what the models see. NaN before a series begins, and nowhere else."""
    season: int
    steps: int
    """How many periods to forecast: a multiple of the season."""
    origins: int
    """See `Level`."""
    factor: Floats
    """(series, step): the course of the year, where the season is a week."""
    effect: Floats
    """(series, step): what the regressors add."""
    floor: Floats
    """See `floor_of`."""

    @classmethod
    def of(
        cls, observed: Floats, regressors: Floats, season: int, is_weekly: bool, origins: int
    ) -> Self:
        """From series without gaps, and their regressors (series, regressor, time + steps)."""
        past = observed.shape[1]
        steps = regressors.shape[-1] - past
        effect = _effect(Level(observed, season, steps), regressors)
        values = observed - effect[:, :past]
        factor = np.ones(effect.shape)
        if is_weekly and past >= 2 * _WEEKS * season:
            factor, shift = _course_of_the_year(values, season, steps)
            values = (values - shift[:, :past]) / factor[:, :past]
            effect = effect + shift
        floor = floor_of(observed)
        return cls(values, season, steps, origins, factor[:, past:], effect[:, past:], floor)

    @cached_property
    def periods(self) -> Level:
        """The finest level."""
        return self._level(1)

    @cached_property
    def smoothed(self) -> Fit:
        """The fit of "smoothing" to the periods, which the intervals need too."""
        return Smoothing().fit(self.periods)

    def _level(self, length: int) -> Level:
        """The means of blocks of some periods, counted back from the origin."""
        season = self.season // length
        blocks = _block_means(self.values, length)[:, -max(_BLOCKS, _SEASONS * season) :]
        return Level(blocks, season, self.steps // length, self.origins)

    def fits(self, models: Mapping[str, SeriesModel], lengths: Iterable[int]) -> Fits:
        """Fit some models to the levels with blocks of these lengths."""
        result = {}
        for length in lengths:
            level = self.periods if length == 1 else self._level(length)
            is_long = level.count >= (_FEWEST_BLOCKS if length > 1 else 1)
            factor, effect = _block_means(self.factor, length), _block_means(self.effect, length)
            for name, model in models.items():
                fit = self.smoothed if length == 1 and model == Smoothing() else model.fit(level)
                forecast = np.maximum(fit.forecast * factor + effect, self.floor)
                forecast[level.count == 0] = np.nan
                # Few errors are likely to be too small.
                variance = level.variance(fit.errors) * (1 + 2 / level.count.clip(1))
                variance[~is_long | np.isnan(forecast[:, 0])] = np.nan
                result[name, length] = forecast, variance
        return result


def _block_means(values: Floats, length: int) -> Floats:
    """The means of blocks that end with the last time. The first may begin before the series."""
    return np.asarray(in_blocks(values, length).mean(axis=2))


def filled(values: Floats, season: int) -> Floats:
    """Fill each gap with a line between its ends, in season, and one at the end by a forecast."""
    known, time = ~np.isnan(values), np.arange(values.shape[1])
    last, result = last_true(known)[:, None], values.copy()
    is_gap = np.logical_or.accumulate(known, axis=1) & ~known
    if (gappy := (is_gap & (time < last)).any(axis=1)).any():
        level = Level(values[gappy], season, 1)
        before = np.maximum.accumulate(np.where(level.known, time, 0), axis=1)
        after = np.minimum.accumulate(np.where(level.known, time, time[-1])[:, ::-1], axis=1)
        left, right = (np.take_along_axis(level.adjusted, x, 1) for x in (before, after[:, ::-1]))
        way = (time - before) / np.maximum(after[:, ::-1] - before, 1)
        line = left + (right - left) * way
        line = line * level.factors[:, :-1] - level.offset
        result[gappy] = np.where(level.known, level.values, line)
    if (late := is_gap[:, -1]).any():
        delay = time[-1] - last[late]
        aligned = np.take_along_axis(result[late], (time - delay).clip(0), axis=1)
        aligned[time < delay] = np.nan
        ahead = Smoothing().fit(Level(aligned, season, int(delay.max()))).forecast
        ahead = np.take_along_axis(ahead, (time - last[late] - 1).clip(0), axis=1)
        result[late] = np.where(time > last[late], ahead, result[late])
    return np.maximum(result, floor_of(values))


def floor_of(values: Floats) -> Floats:
    """(series, 1): 0 for a series that was never negative, and else minus infinity."""
    return np.where((values < 0).any(axis=1, keepdims=True), -np.inf, 0)


def _effect(level: Level, regressors: Floats) -> Floats:
    """(series, time + steps): what the regressors add to each series where they are unusual.

    The coefficients are those of a regression of surprises on surprises: of what a season and a
    smoothed level leave of the series, on what they leave of the regressors. A regressor that is
    missing has its usual value for the season.
    """
    from scipy.signal import lfilter

    past, season = level.values.shape[1], level.season
    if not regressors.shape[1]:
        return np.zeros((len(regressors), past + level.steps))

    def usual(values: Floats) -> Floats:
        """The mean at each place in the season, for all times."""
        means = known_mean(in_blocks(values[..., :past], season), 2)
        return means[..., np.arange(-past, values.shape[-1] - past) % season]

    def surprises(values: Floats) -> Floats:
        rest = np.nan_to_num(np.where(level.known[:, None], values - usual(values), 0))
        return np.asarray(lfilter([1, -1], [1, _LEVEL_RATE - 1], rest) * level.known[:, None])

    # What a regressor does in every season is part of the series' own season.
    is_begun = np.pad(level.known, ((0, 0), (0, level.steps)), constant_values=True)
    regressors = np.where(is_begun[:, None], regressors, np.nan)
    distance = np.nan_to_num(regressors - usual(regressors))
    x, y = surprises(regressors[..., :past]), surprises(level.values[:, None])
    gram = x @ x.mT
    diagonal = np.einsum("...ii->...i", gram)
    is_flat = diagonal <= 1e-20 * np.nansum(regressors[..., :past] ** 2, axis=-1)
    diagonal *= 1 + _RIDGE + regressors.shape[1] / level.count.clip(1)[:, None]
    diagonal[is_flat] = 1
    coefficients = np.linalg.solve(gram, x @ y.mT * ~is_flat[..., None])
    return np.asarray((coefficients.mT @ distance)[:, 0])


def _course_of_the_year(values: Floats, week: int, steps: int) -> tuple[Floats, Floats]:
    """The yearly season of the weeks' means, as a factor and a shift (series, time + steps)."""
    weeks = Level(_block_means(values, week), _WEEKS, _WEEKS)
    # Each period takes the value between the middles of two weeks.
    place = (np.arange(-values.shape[1], steps) + 0.5) / week - 0.5
    before = np.floor(place).astype(int)
    yearly = repeated(weeks.factors[:, -_WEEKS:], before[0], before[-1] + 2)
    left, right = yearly[:, before - before[0]], yearly[:, before - before[0] + 1]
    factor = left + (right - left) * (place - before)
    return factor, weeks.offset * (factor - 1)
