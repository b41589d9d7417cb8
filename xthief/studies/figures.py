"""The figures of the study's report, as SVG."""

import base64
import io
import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from xthief.evaluation.significance import compare_losses
from xthief.jobs import task
from xthief.plot import accuracy, canvas, experts, forecasts
from xthief.studies.results import AVERAGE, REFERENCE, CaseStudy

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


def _image(draw: Callable[..., object], caption: str, height: float, methods: list[str]) -> Image:
    """Draw a figure that is narrow enough to be read on a phone.

    The `methods` get their colours in this order, so that all figures of a page agree.
    """
    import matplotlib.figure

    # Matplotlib only measures the text, so it does not matter if its own font lacks a script.
    warnings.filterwarnings("ignore", "Glyph .* missing from", module=__name__)
    with _DRAWING, canvas.colours_for(methods), matplotlib.rc_context(_STYLE):
        figure = matplotlib.figure.Figure((canvas.NARROW, height), layout="constrained")
        draw(ax=figure.add_subplot())
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata=_NO_METADATA)
    return Image(svg.getvalue(), caption)


def images(study: CaseStudy) -> dict[str, Any]:
    """The tasks that draw the figures of one case, by name. Empty ones are left out."""
    methods, names = study.methods, study.names
    scores, finest = study.scores, study.finest
    tasks, colours = {}, [*methods.experts, *methods.own]

    def add(name: str, draw: Callable[..., object], caption: str, height: float = 3.5) -> None:
        tasks[name] = task(_image, draw=draw, caption=caption, height=height, methods=colours)

    def losses(shown: list[str], level: int) -> xr.DataArray:
        own = scores.sel({"loss": "absolute", "model": shown, "level": level})
        return own["daily_loss"].where(own["used"])

    if (base := study.expert) is not None:
        above = f"Above zero, a method is more accurate than {base}, the best expert."
        daily, window = losses(study.focus, finest), _moving_window(study.days)
        draw = partial(accuracy.draw_moving_gains, daily, base, "mae", names.level(finest), window)
        add("gain_over_time", draw, above)
        mae = scores["mae"].loc[study.focus].sortby("level")
        add("gain_by_level", partial(accuracy.draw_gains, mae, base, "mae", names), above)
        if names.tree.length > finest:
            mae = scores["mae_by_position"].loc[study.focus].sel(level=finest)
            add("gain_by_position", partial(accuracy.draw_gains, mae, base, "mae", names), above)

    ranking = study.by_level["mae"].loc[methods.experts].sort_values(finest).dropna(how="all").index
    best = [expert for expert in methods.experts if expert in ranking[:_MOST_EXPERTS]]
    among = ""
    if len(methods.experts) > _MOST_EXPERTS:
        among = " Of the experts, the six best are shown."
    wanted = {*best, *(f"{expert}+shr" for expert in best), *study.focus}
    for end, level in zip(("finest", "coarsest"), study.ends, strict=False):
        shown = [x for x in methods.main if x in wanted and study.by_level["days"].loc[x, level]]
        if len(shown) < 2:
            continue
        daily, blocks = losses(shown, level), names.level(level)
        caption = f"A method whose 95% interval misses the band is worse than the best.{among}"
        draw = partial(accuracy.draw_ranks, daily, study.lags, blocks, "absolute", 0.95)
        add(f"ranks_{end}", draw, caption, 1 + 0.22 * len(shown))
        if level == finest:
            against = daily.rename(model="against")
            # The study's own tests have already told of too few days.
            tests = compare_losses(daily, against, study.lags, "dm", "less", lambda findings: None)
            caption = f"In a dark cell, the row is significantly better than the column.{among}"
            draw = partial(accuracy.draw_p_values, tests, blocks, "dm", "absolute", "less")
            add("p_values", draw, caption, 2 + 0.19 * len(shown))

    contest, today = study.contest, pd.Index([study.last_day])
    method = REFERENCE if study.candidate == AVERAGE else study.candidate
    last = contest.forecast.sel(day=today)
    combined = replace(contest.panel, forecast=last.sel(model=method))
    pool = last.sel(model=best).rename(model="expert")
    draw = partial(forecasts.draw_day, combined, today, pool, method, None)
    add("last_day", draw, f"The last test day, combined by {method}.", 3.8)
    if methods.average and "base_share" in scores:
        top = names.level(names.tree.levels[0])
        caption = f"How far the {top} of {REFERENCE} moves when an expert's forecast moves by one."
        add("shares", partial(experts.draw_shares, scores["base_share"]), caption)
    if len(best) > 1:
        used = scores["used"].loc[best].sel(level=finest).variable
        errors = (contest.forecast.sel(model=best) - contest.observed).where(used)
        errors = canvas.only(errors, "model", "node", "day")
        caption = f"Experts whose errors are less alike gain more from being pooled.{among}"
        add("correlation", partial(experts.draw_correlation, errors, names, finest), caption)

    if study.quantiles is not None and (around := study.interval_method):
        contest = contest.with_forecast(study.quantiles.sel(model=[around]))
        days = contest.days[contest.days <= study.last_day][-3:]
        recent = contest.forecast.sel(day=days, quantile=forecasts.FAN_QUANTILES)
        draw = partial(
            forecasts.draw_fan, replace(contest.panel, forecast=recent), days, around, finest
        )
        add("fan", draw, f"The last days, around {around}.")
        draw = partial(accuracy.draw_calibration, contest.on_levels(study.ends), study.ends)
        caption = f"Calibration around {around}. Calibrated quantiles lie on the diagonal."
        add("calibration", draw, caption)
    return tasks


def _moving_window(days: int) -> int:
    if days >= 365:
        return 91
    return 28 if days >= 84 else max(days // 4, 1)
