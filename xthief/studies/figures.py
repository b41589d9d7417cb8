"""The figures of the study's report."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from xthief.panel.aggregation import select_levels
from xthief.plot import Plots
from xthief.studies.methods import AVERAGE, REFERENCE
from xthief.studies.results import Study

_MOST_EXPERTS = 6


class Drawing(NamedTuple):
    """A figure that is still to be drawn."""

    name: str
    draw: Callable[..., object]
    caption: str
    height: float = 3.5


def drawings(study: Study) -> list[Drawing]:
    """The figures of one case. One that has nothing to show is left out."""
    mae = study.table("mae").loc[study.methods.experts].sort_values(study.finest)
    best = mae.dropna(how="all").index[:_MOST_EXPERTS]
    experts = [expert for expert in study.methods.experts if expert in best]
    among = " Of the experts, the six best are shown." * (len(mae) > _MOST_EXPERTS)
    return [
        *_gains(study),
        *_significance(study, experts, among),
        *_experts(study, experts, among),
        *_intervals(study),
    ]


def _gains(study: Study) -> Iterator[Drawing]:
    if (base := study.expert) is None:
        return
    plots, level = Plots(study.compared([*study.focus])), study.finest
    above = f"Above zero, a method is more accurate than {base}, the best expert."
    window = 91 if study.days >= 365 else 28 if study.days >= 84 else max(study.days // 4, 1)
    draw = partial(plots.improvement_over_time, baseline=base, level=level, window=window)
    yield Drawing("gain_over_time", draw, above)
    yield Drawing("gain_by_level", partial(plots.improvement, baseline=base), above)
    if study.names.tree.length > level:
        draw = partial(plots.improvement, baseline=base, by="position", level=level)
        yield Drawing("gain_by_position", draw, above)


def _significance(study: Study, experts: list[str], among: str) -> Iterator[Drawing]:
    days = study.table("days")
    shown = [*experts, *(f"{expert}+shr" for expert in experts), *study.focus[::-1]]
    shown = [method for method in study.methods.main if method in shown]
    for name, level in zip(("finest", "coarsest"), study.ends, strict=False):
        if len(present := [method for method in shown if days.loc[method, level]]) < 2:
            continue
        plots = Plots(study.compared(present, level))
        caption = f"A method whose 95% interval misses the band is worse than the best.{among}"
        yield Drawing(f"ranks_{name}", partial(plots.mcb), caption, 1 + 0.22 * len(present))
        if level == study.finest:
            caption = f"In a dark cell, the row is significantly better than the column.{among}"
            draw = partial(plots.p_values, horizon=study.horizons[0])
            yield Drawing("p_values", draw, caption, 2 + 0.19 * len(present))


def _experts(study: Study, experts: list[str], among: str) -> Iterator[Drawing]:
    method = REFERENCE if study.candidate == AVERAGE else study.candidate
    last = study.forecasts.sel(day=[study.last_day])
    base = last["forecast"].loc[experts].rename(method="expert") if experts else None
    draw = partial(Plots(last["forecast"].loc[method]).day, last["observed"], base=base)
    yield Drawing("last_day", draw, f"The last test day, combined by {method}.", 3.8)
    if study.methods.average and "base_share" in study.scores:
        top = study.names.level(study.names.tree.levels[0])
        caption = f"How far the {top} of {REFERENCE} moves when an expert's forecast moves by one."
        yield Drawing("shares", partial(Plots(study.scores["base_share"]).shares), caption)
    if len(experts) > 1:
        caption = f"Experts whose errors are less alike gain more from being pooled.{among}"
        draw = partial(Plots(study.compared(experts, study.finest)).correlation, level=study.finest)
        yield Drawing("correlation", draw, caption)


def _intervals(study: Study) -> Iterator[Drawing]:
    if method := study.interval_method:
        bands, observed = (
            study.forecasts["quantiles"].sel(combination=method),
            study.forecasts["observed"],
        )
        recent = bands.sel(day=slice(study.last_day)).isel(day=slice(-3, None))
        recent = recent.sel(quantile=[0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
        draw = partial(Plots(recent).fan, observed, level=study.finest)
        yield Drawing("fan", draw, f"The last days, around {method}.")
        caption = f"Calibration around {method}. Calibrated quantiles lie on the diagonal."
        yield Drawing(
            "calibration",
            partial(Plots(select_levels(bands, study.ends)).calibration, observed),
            caption,
        )
