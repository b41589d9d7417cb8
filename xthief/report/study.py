"""Run a study and write its folder: the report, its tables, the forecasts and the scores."""

import re
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xthief.evaluation.comparison import Methods
from xthief.exceptions import each_warning_once, listing, warn, whole_number
from xthief.io import atomic, save
from xthief.io.files import File, Files
from xthief.report.computing import compute_study
from xthief.report.figures import drawings
from xthief.report.folders import output_folder
from xthief.report.formats import as_csv, as_latex
from xthief.report.jobs import Jobs, executor
from xthief.report.page import CaseReport, page
from xthief.report.rendering import image
from xthief.report.results import Study
from xthief.report.tables import NAMES
from xthief.screening.screen import Screen

REPORT = "report.html"
_FORMATS = {"csv": as_csv, "tex": as_latex}
_FIGURES = "figures"
_TABLES = [f"{name}.{form}" for name in NAMES for form in _FORMATS]


def study(
    panel: xr.Dataset,
    output: File,
    *,
    methods: Methods = (),
    start: str | None = None,
    end: str | None = None,
    window: int | None = None,
    gap: int = 1,
    refit: int = 1,
    screen: Screen | None = None,
    quick: bool = False,
    workers: int | None = None,
) -> xr.Dataset:
    """Compare all methods, test their gains, and write a report, as ``xthief study`` does.

    Parameters
    ----------
    panel
        A Dataset with `forecast` and `observed`.
    output
        The folder for ``report.html``, the tables, the figures, ``forecasts.nc`` and ``scores.nc``.
    methods
        Methods to add to the usual ones: labels or your own functions, as in `compare`.
    start, end
        The test period, as "2021" or "2021-01-01". Earlier days serve as history.
    window, gap, refit
        As in `combine`.
    screen
        As in `compare`.
    quick
        Keep to the main methods. That gives the verdict, the main table and the intervals.
    workers
        Compute in this many processes, which is faster than the default of threads. A script must
        then guard its call with ``if __name__ == "__main__"``. Without it, a dask client is used
        if there is one.

    Returns
    -------
    Dataset
        The contents of ``scores.nc``. Pick one method with ``.sel({"method": "sa"})``.
    """
    options: Any = {"start": start, "end": end, "window": window, "gap": gap, "refit": refit}
    options |= {"own": methods, "quick": quick, "screen": screen}
    with executor(None if workers is None else whole_number("workers", workers)) as pool:
        folder = Path(output).expanduser()
        return run_study(Jobs(pool), panel, folder, "Forecast combination", **options)[0].scores


def run_study(
    jobs: Jobs,
    panel: xr.Dataset,
    folder: Path,
    title: str,
    inputs: Files = (),
    **options: Any,
) -> tuple[Study, list[CaseReport]]:
    """Compute a study and write all its files. None replaces an earlier one until all are whole."""
    with output_folder(folder, [REPORT, "forecasts.nc", "scores.nc", *_TABLES], inputs):
        with each_warning_once() as warned:
            results = compute_study(panel, jobs, **options)
        notes = sorted(map(str, warned))
        with output_folder(folder / _FIGURES, []), ExitStack() as stack:
            # The workers draw while this process makes the tables and saves the arrays.
            parts = list(results.cases())
            pending = [_start_drawing(part, jobs) for _, part in parts]
            cases = [CaseReport(case, part) for case, part in parts]
            for name, data in (("forecasts.nc", results.as_given()), ("scores.nc", results.scores)):
                save(data, stack.enter_context(atomic(folder / name)))
            texts = _figures(cases, pending, jobs) | {REPORT: page(results, cases, title, notes)}
            for name in NAMES:
                if tables := [(x.case, x.tables[name]) for x in cases if name in x.tables]:
                    texts |= {f"{name}.{form}": write(tables) for form, write in _FORMATS.items()}
            for name, text in texts.items():
                stack.enter_context(atomic(folder / name)).write_text(text, "utf-8", newline="\n")
    figures = sorted(f"{_FIGURES}/{path.name}" for path in (folder / _FIGURES).glob("*.svg"))
    if older := [x for x in (*_TABLES, *figures) if x not in texts and (folder / x).exists()]:
        warn(f"{folder} still holds files that are not from this study: {listing(older, 3)}.")
    return results, cases


def _start_drawing(study: Study, jobs: Jobs) -> dict[str, Future[Any]]:
    """A job for each figure of one case, by name."""
    methods = [*study.methods.experts, *study.methods.own]
    return {
        x.name: jobs.submit(partial(image, methods, x.draw, x.caption, x.height), 0, quiet=True)
        for x in drawings(study)
    }


def _figures(
    cases: list[CaseReport], pending: list[dict[str, Future[Any]]], jobs: Jobs
) -> dict[str, str]:
    """Give each case its figures, and return their files."""
    files = {}
    steps = [
        (at, case, name, job)
        for at, (case, own) in enumerate(zip(cases, pending, strict=True), start=1)
        for name, job in own.items()
    ]
    for at, case, name, job in jobs.each(steps, "Drawing figures"):
        case.figures[name] = jobs.take(job)
        # The number keeps cases apart whose labels differ only in what a file name cannot hold.
        suffix = f"_{at}_" + re.sub(r"[^\w-]+", "_", case.name)[:40] if case.name else ""
        files[f"{_FIGURES}/{name}{suffix}.svg"] = case.figures[name].svg
    return files
