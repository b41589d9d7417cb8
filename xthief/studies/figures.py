"""The figures of the study's report, as SVG."""

import base64
import io
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from xthief.plot import accuracy, canvas, experts, forecasts
from xthief.studies.results import AVERAGE, REFERENCE, Study

_MOST_EXPERTS = 6
# Text stays text, so the browser's fonts supply any script. The salt makes the file repeatable.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "xthief", "font.size": 10.5}
_DRAWING = threading.Lock()  # Matplotlib's settings are global.
_NO_METADATA = dict.fromkeys(("Date", "Creator", "Type", "Format"))


class Image(NamedTuple):
    """A figure, and how to read it."""

    svg: str
    caption: str

    @property
    def source(self) -> str:
        """The figure as a data address, so that a page needs no other file."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg.encode()).decode()}"


class Drawing(NamedTuple):
    """A figure that is still to be drawn."""

    name: str
    draw: Callable[..., object]
    caption: str
    height: float = 3.5


def image(drawing: Drawing, methods: Sequence[object]) -> Image:
    """Draw a figure that is narrow enough to be read on a phone.

    The `methods` get their colours in this order, so that all figures of a page agree.
    """
    import matplotlib.figure

    with (
        _DRAWING,
        canvas.colours_for(methods),
        matplotlib.rc_context(_STYLE),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = matplotlib.figure.Figure((canvas.NARROW, drawing.height), layout="constrained")
        drawing.draw(ax=figure.add_subplot())
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata=_NO_METADATA)
    return Image(svg.getvalue(), drawing.caption)


def drawings(study: Study) -> list[Drawing]:
    """The figures of one case. One that has nothing to show is left out."""
    mae = study.table("mae").loc[study.methods.experts].sort_values(study.finest)
    best = mae.dropna(how="all").index[:_MOST_EXPERTS]
    shown = [expert for expert in study.methods.experts if expert in best]
    among = " Of the experts, the six best are shown." if len(mae) > _MOST_EXPERTS else ""
    return [
        *_gains(study),
        *_significance(study, shown, among),
        *_experts(study, shown, among),
        *_intervals(study),
    ]


def _gains(study: Study) -> Iterator[Drawing]:
    if (base := study.expert) is None:
        return
    contest, level = study.compared(study.focus), study.finest
    above = f"Above zero, a method is more accurate than {base}, the best expert."
    window = _moving_window(study.days)
    draw = partial(accuracy.draw_improvement_over_time, contest, base, level=level, window=window)
    yield Drawing("gain_over_time", draw, above)
    draw = partial(accuracy.draw_improvement, contest, base)
    yield Drawing("gain_by_level", draw, above)
    if study.names.tree.length > level:
        yield Drawing("gain_by_position", partial(draw, by="position", level=level), above)


def _moving_window(days: int) -> int:
    if days >= 365:
        return 91
    return 28 if days >= 84 else max(days // 4, 1)


def _significance(study: Study, best: list[str], among: str) -> Iterator[Drawing]:
    days = study.table("days")
    wanted = {*best, *(f"{expert}+shr" for expert in best), *study.focus}
    for name, level in zip(("finest", "coarsest"), study.ends, strict=False):
        shown = [x for x in study.methods.main if x in wanted and days.loc[x, level]]
        if len(shown) < 2:
            continue
        contest = study.compared(shown, level)
        caption = f"A method whose 95% interval misses the band is worse than the best.{among}"
        draw = partial(accuracy.draw_mcb, contest)
        yield Drawing(f"ranks_{name}", draw, caption, 1 + 0.22 * len(shown))
        if level == study.finest:
            caption = f"In a dark cell, the row is significantly better than the column.{among}"
            draw = partial(accuracy.draw_p_values, contest)
            yield Drawing("p_values", draw, caption, 2 + 0.19 * len(shown))


def _experts(study: Study, best: list[str], among: str) -> Iterator[Drawing]:
    method = REFERENCE if study.candidate == AVERAGE else study.candidate
    panel, today = study.contest.panel, pd.Index([study.last_day])
    last = panel.forecast.sel(day=today)
    combined = replace(panel, forecast=last.sel({"method": method}))
    base = replace(panel, forecast=last.sel({"method": best}).rename(method="expert"))
    draw = partial(forecasts.draw_day, combined, today, base, method)
    yield Drawing("last_day", draw, f"The last test day, combined by {method}.", 3.8)
    if study.methods.average and "base_share" in study.scores:
        top = study.names.level(study.names.tree.levels[0])
        caption = f"How far the {top} of {REFERENCE} moves when an expert's forecast moves by one."
        yield Drawing("shares", partial(experts.draw_shares, study.scores["base_share"]), caption)
    if len(best) > 1:
        contest = study.compared(best, study.finest)
        errors = replace(contest.panel, forecast=contest.forecast - contest.observed)
        caption = f"Experts whose errors are less alike gain more from being pooled.{among}"
        draw = partial(experts.draw_correlation, errors, "method", study.finest)
        yield Drawing("correlation", draw, caption)


def _intervals(study: Study) -> Iterator[Drawing]:
    if study.quantiles is None or (method := study.interval_method) is None:
        return
    contest = study.contest.with_forecast(study.quantiles.sel({"method": [method]}))
    days = contest.days[contest.days <= study.last_day][-3:]
    recent = contest.forecast.sel(day=days, quantile=forecasts.FAN_QUANTILES)
    panel = replace(contest.panel, forecast=recent)
    draw = partial(forecasts.draw_fan, panel, days, method, study.finest)
    yield Drawing("fan", draw, f"The last days, around {method}.")
    ends = replace(contest, panel=contest.panel.on_levels(study.ends))
    caption = f"Calibration around {method}. Calibrated quantiles lie on the diagonal."
    yield Drawing("calibration", partial(accuracy.draw_calibration, ends), caption)
