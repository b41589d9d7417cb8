"""Series along time, made ready for the models: gaps filled, and other effects taken out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xthief.arrays import Floats
from xthief.covariance.moments import divide
from xthief.experts.series.level import Fit, Level, SeriesModel
from xthief.experts.series.season import repeated
from xthief.experts.series.smoothing import Smoothing

# A level keeps this many blocks, or eight seasons if that is more.
_BLOCKS, _SEASONS = 360, 8
# A level above the periods takes part once it has this many blocks.
_FEWEST_BLOCKS = 4
_WEEKS = 52
_RIDGE = 0.01
# How far the level follows an error, in the smoothing that is taken out before the regression.
_LEVEL_RATE = 0.2


def longest_history(season: int, weekly: bool) -> int:
    """How many periods the models look back at most. Weeks look back five years."""
    return season * max(5 * _WEEKS if weekly else 30, _SEASONS)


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
    """(series, 1): 0 for a series that was never negative, and else minus infinity."""

    @classmethod
    def of(
        cls,
        observed: Floats,
        regressors: Floats,
        season: int,
        steps: int,
        *,
        weekly: bool,
        origins: int = 1,
    ) -> Self:
        """From observations (series, time) and regressors (series, regressor, time + steps)."""
        past = observed.shape[1]
        values = _filled(Level(observed, season, steps))
        effect = _effect(Level(values, season, steps), regressors)
        values = values - effect[:, :past]
        factor = np.ones(effect.shape)
        if weekly and past >= 2 * _WEEKS * season:
            factor, shift = _course_of_the_year(values, season, steps)
            values = (values - shift[:, :past]) / factor[:, :past]
            effect = effect + shift
        floor = np.where((observed < 0).any(axis=1, keepdims=True), -np.inf, 0)
        return cls(values, season, steps, origins, factor[:, past:], effect[:, past:], floor)

    def level(self, length: int) -> Level:
        """The means of blocks of some periods, counted back from the origin."""
        if length == 1:
            return self.periods
        return self._level(length)

    @cached_property
    def periods(self) -> Level:
        """The finest level."""
        return self._level(1)

    def _level(self, length: int) -> Level:
        season = self.season // length
        blocks = _block_means(self.values, length)[:, -max(_BLOCKS, _SEASONS * season) :]
        return Level(blocks, season, self.steps // length, self.origins)

    def fits(
        self, models: Mapping[str, SeriesModel], lengths: Iterable[int]
    ) -> dict[tuple[str, int], tuple[Floats, Floats]]:
        """For each model and level, the forecasts (series, block) and their errors' variance.

        Both are those of a block's mean, and NaN where a series has too few blocks.
        """
        result = {}
        for length in lengths:
            level = self.level(length)
            is_short = level.count < (_FEWEST_BLOCKS if length > 1 else 1)
            factor, effect = _block_means(self.factor, length), _block_means(self.effect, length)
            for name, model in models.items():
                fit = Fit(np.nan * factor, level.values) if is_short.all() else model.fit(level)
                forecast = np.maximum(fit.forecast * factor + effect, self.floor)
                forecast[is_short] = np.nan
                # Few errors are likely to be too small.
                variance = level.variance(fit.errors) * (1 + 2 / level.count.clip(1))
                result[name, length] = forecast, np.where(np.isnan(forecast[:, 0]), np.nan, variance)
        return result


def _block_means(values: Floats, length: int) -> Floats:
    """The means of blocks that end with the last time. The first may begin before the series."""
    padded = np.pad(values, ((0, 0), (-values.shape[1] % length, 0)), constant_values=np.nan)
    return np.asarray(padded.reshape(len(values), -1, length).mean(axis=2))


def _filled(level: Level) -> Floats:
    """Fill each gap with a line between its ends, in season. One at the end stays level."""
    is_gap = np.logical_or.accumulate(level.known, axis=1) & ~level.known
    if not len(rows := np.flatnonzero(is_gap.any(axis=1))):
        return level.values
    gappy = Level(level.values[rows], level.season, level.steps)
    last, time = gappy.values.shape[1] - 1, np.arange(gappy.values.shape[1])
    before = np.maximum.accumulate(np.where(gappy.known, time, 0), axis=1)
    after = np.minimum.accumulate(np.where(gappy.known, time, last)[:, ::-1], axis=1)[:, ::-1]
    left, right = (np.take_along_axis(gappy.adjusted, at, axis=1) for at in (before, after))
    line = left + (right - left) * divide(time - before, after - before)
    # After the last value comes the forecast from there, which no single value decides.
    shift = last - before[:, -1:]
    own = np.take_along_axis(gappy.values, (time - shift).clip(0), axis=1)
    late = np.flatnonzero(shift)
    values = line * gappy.factors[:, : -level.steps] - gappy.offset
    if len(late):
        own = _filled(Level(np.where(time >= shift, own, np.nan)[late], level.season, 1))
        ahead = Smoothing().fit(Level(own, level.season, int(shift.max()))).forecast
        steps = time - before[late, -1:] - 1
        values[late] = np.where(steps >= 0, np.take_along_axis(ahead, steps.clip(0), 1), values[late])
    values = np.maximum(values, np.fmin(np.fmin.reduce(gappy.values, axis=1), 0)[:, None])
    filled = level.values.copy()
    filled[rows] = np.where(is_gap[rows], values, gappy.values)
    return filled


def _effect(level: Level, regressors: Floats) -> Floats:
    """(series, time + steps): what the regressors' distances from their means add to each series.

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
        padding = ((0, 0), (0, 0), (-past % season, 0))
        known = np.pad(values[..., :past], padding, constant_values=np.nan)
        known = known.reshape(*values.shape[:2], -1, season)
        means = divide(np.nansum(known, axis=2), np.sum(~np.isnan(known), axis=2, dtype=float))
        return means[..., np.arange(-past, values.shape[-1] - past) % season]

    def surprises(values: Floats) -> Floats:
        rest = np.nan_to_num(np.where(level.known[:, None], values - usual(values), 0))
        return np.asarray(lfilter([1, -1], [1, _LEVEL_RATE - 1], rest) * level.known[:, None])

    regressors = np.where(np.isnan(regressors), usual(regressors), regressors)
    x, y = surprises(regressors[..., :past]), surprises(level.values[:, None])
    gram = x @ x.mT
    diagonal = np.einsum("...ii->...i", gram)
    is_flat = diagonal <= 1e-20 * np.vecdot(regressors, regressors)
    diagonal *= 1 + _RIDGE + regressors.shape[1] / level.count.clip(1)[:, None]
    diagonal[is_flat] = np.inf
    coefficients = np.linalg.solve(np.nan_to_num(gram, posinf=1e300), x @ y.mT)
    distance = regressors - regressors[..., :past].mean(axis=-1, keepdims=True)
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
