"""Run a study and write its folder: the report, its tables, the forecasts and the scores."""

import re
import textwrap
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xthief.evaluation.comparison import Methods
from xthief.exceptions import each_warning_once, listing, warn
from xthief.io import atomic, save
from xthief.io.files import File, Files
from xthief.jobs import Workers, executor, job, result, wait
from xthief.panel import forecast_of
from xthief.progress import log
from xthief.report import output_folder
from xthief.report import image
from xthief.screening.screen import Screen
from xthief.studies.computing import compute_study
from xthief.studies.figures import drawings
from xthief.studies.formats import as_csv, as_latex, log_table, text_rows
from xthief.studies.page import CaseReport, page
from xthief.studies.results import Study
from xthief.studies.tables import NAMES
from xthief.studies.verdict import QUICK

REPORT = "report.html"
# Starting the processes takes a second or two, which this many forecasts make up for.
_WORTH_PROCESSES = 100_000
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
    workers: Workers = None,
    title: str = "Forecast combination",
    inputs: Files = (),
) -> xr.Dataset:
    """Compare all methods, test their gains, and write a report, as ``xthief study`` does.

    The main table and the verdict also go to the logger "xthief", at level INFO.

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
        if there is one. "auto" uses processes for a large panel, as the command does.
    title
        The heading of the report.
    inputs
        Files that must not be overwritten, such as the one that the panel was read from.

    Returns
    -------
    Dataset
        The contents of ``scores.nc``. Pick one method with ``.sel({"method": "sa"})``.
    """
    results = run_study(
        panel, Path(output).expanduser(), title, inputs, workers, own=methods, start=start, end=end,
        window=window, gap=gap, refit=refit, screen=screen, quick=quick,
    )  # fmt: skip
    return results.scores


def run_study(
    panel: xr.Dataset, folder: Path, title: str, inputs: Files, workers: Workers, **options: Any
) -> Study:
    """Compute a study, write its folder, and log its accuracy and verdict."""
    large = workers == "auto" and forecast_of(panel).size > _WORTH_PROCESSES
    with executor(workers, large=large) as pool:
        results, cases = _write(pool, panel, folder, title, inputs, **options)
    units = results.scores.attrs.get("units")
    for case in cases:
        heading = ", ".join(filter(None, ["MAE by level", units, case.name, case.period]))
        log_table(heading, ["", *case.summary.headings], text_rows(case.summary))
        log.info(textwrap.fill(case.verdict.headline, 80, break_on_hyphens=False))
    if results.methods.quick:
        log.info("\n%s", QUICK)
    log.info("\nReport: %s", folder / REPORT)
    return results


def _write(
    pool: Executor, panel: xr.Dataset, folder: Path, title: str, inputs: Files, **options: Any
) -> tuple[Study, list[CaseReport]]:
    """Compute a study and write its files. Earlier ones are replaced only when all are complete."""
    with output_folder(folder, [REPORT, "forecasts.nc", "scores.nc", *_TABLES], inputs):
        with each_warning_once() as warned:
            results = compute_study(panel, pool, **options)
        notes = sorted(map(str, warned))
        with output_folder(folder / _FIGURES, []), ExitStack() as stack:
            # The workers draw while this process makes the tables and saves the arrays.
            parts = list(results.cases())
            pending = [_start_drawing(part, pool) for _, part in parts]
            cases = [CaseReport(case, part) for case, part in parts]
            for name, data in (("forecasts.nc", results.as_given()), ("scores.nc", results.scores)):
                save(data, stack.enter_context(atomic(folder / name)))
            texts = _figures(cases, pending) | {REPORT: page(results, cases, title, notes)}
            for name in NAMES:
                if tables := [(x.case, x.tables[name]) for x in cases if name in x.tables]:
                    texts |= {f"{name}.{form}": write(tables) for form, write in _FORMATS.items()}
            for name, text in texts.items():
                stack.enter_context(atomic(folder / name)).write_text(text, "utf-8", newline="\n")
    figures = sorted(f"{_FIGURES}/{path.name}" for path in (folder / _FIGURES).glob("*.svg"))
    if older := [x for x in (*_TABLES, *figures) if x not in texts and (folder / x).exists()]:
        warn(f"{folder} still holds files that are not from this study: {listing(older, 3)}.")
    return results, cases


def _start_drawing(study: Study, pool: Executor) -> dict[str, Future[Any]]:
    """Submit a job for each figure of one case, by name."""
    draw = partial(job, image, [*study.methods.experts, *study.methods.own])
    return {x.name: pool.submit(draw, x.draw, x.caption, x.height) for x in drawings(study)}


def _figures(cases: list[CaseReport], pending: list[dict[str, Future[Any]]]) -> dict[str, str]:
    """Give each case its figures, and return their SVG by file name."""
    wait([future for own in pending for future in own.values()], "Drawing figures")
    files: dict[str, str] = {}
    for at, (case, own) in enumerate(zip(cases, pending, strict=True), start=1):
        case.figures = {name: result(future, quiet=True) for name, future in own.items()}
        # The number keeps cases apart whose labels differ only in what a file name cannot hold.
        suffix = f"_{at}_" + re.sub(r"[^\w-]+", "_", case.name)[:40] if case.name else ""
        files |= {f"{_FIGURES}/{name}{suffix}.svg": x.svg for name, x in case.figures.items()}
    return files
