"""Run a study and write its folder: the report, its tables, the forecasts and the scores."""

import re
import textwrap
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from xthief.combination.problem import settings_of
from xthief.evaluation.own import Methods
from xthief.exceptions import listing
from xthief.findings import Finding, messages, report
from xthief.io import atomic, save
from xthief.io.files import File, Files
from xthief.jobs import Workers, scheduler
from xthief.panel.settings import Screen, Span
from xthief.progress import compute, log
from xthief.report import Cell, TextRow, output_folder, render
from xthief.studies.computing import Plan
from xthief.studies.figures import Image, images
from xthief.studies.formats import as_csv, as_latex, log_table
from xthief.studies.intervals import DRAWS, QRA_REFIT
from xthief.studies.results import REFERENCE, CaseStudy, Study
from xthief.studies.tables import NAMES, all_tables, summary
from xthief.studies.verdict import QUICK, verdict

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
    window: Span = None,
    gap: int | None = None,
    refit: int = 1,
    screen: Screen | None = None,
    quick: bool = False,
    horizon: int | None = None,
    workers: Workers = None,
    title: str = "Forecast combination",
    inputs: Files = (),
) -> xr.Dataset:
    """Compare all methods, test their gains, and write a report, as ``xthief study`` does.

    The accuracy and the verdict also go to the logger "xthief", at level INFO. Each zone and
    horizon gets its own verdict, figures and rows.

    Parameters
    ----------
    panel
        A Dataset with `forecast` and `observed`.
    output
        The folder for the files below. Earlier ones are replaced only once all new ones are whole.
    methods
        Labels, functions or forecasts, as in `compare`. They join the main table and the verdict.
    start, end
        The test period, as "2021" or "2021-01-01". Earlier days serve as history.
    window
        Learn from so many past cycles, or a time such as "90D". The default is all, but 1,092 days
        for `adaptive` and "+correct". `adaptive` also halves an error's weight every 182 days.
    gap
        A day's errors are known so many days later.
    refit
        Estimate the weights every so many days, which is faster. `adaptive` stays daily.
    screen
        What all methods do with broken forecasts, as in `combine`. By default they leave out those
        that are certainly broken, and `adaptive` the doubtful ones too.
    quick
        Leave out the other estimators, the sequential and leave-one-out methods, the experts'
        shares, CRPS, the energy score and quantile regression averaging.
    horizon
        Use the textbook tests at this horizon in the tables and figures, as the paper does with 1.
        By default they allow for autocorrelation, as the verdict always does. See `dm_test`.
    workers
        Compute in this many processes, which is faster than the default of threads. A script must
        then guard its call with ``if __name__ == "__main__"``. Without it, a dask client is used
        if there is one. "auto" uses up to four processes for a large panel, as the command does.
    title
        The heading of the report.
    inputs
        Files that must not be overwritten, such as the one that the panel was read from.

    Returns
    -------
    Dataset
        The contents of ``scores.nc``: the scores by `model`, `dm_p_value` and `gw_p_value`
        (two-sided), `mean_rank`, `daily_loss`, the days `used`, each expert's `share` and its
        `base_share` in the coarsest level, and all that the tables hold.

    Notes
    -----
    The folder gets:

    - ``report.html``, which needs no other file, and its ``figures/`` as SVG.
    - ``scores.nc``, and ``forecasts.nc`` with `forecast` by `model`, `observed`, and `quantiles` by
      `combination`.
    - The paper's tables ``main``, ``structures``, ``shrinkage``, ``leave_one_out`` and
      ``sequential``, each as ``_mae`` and ``_rmse``.
    - ``rmae``, ``mcs``, ``mae_by_position``, ``mae_by_weekday``, ``mae_by_month``, ``mae_by_year``,
      ``intervals``, ``interval_tests`` and, for prices, ``battery``.

    Each table comes as ``.csv`` in full precision, and as ``.tex``, which needs booktabs and
    graphicx. An expert whose name could be read as a method is in double quotes. In CSV, a label
    that a spreadsheet would run as a formula gets a leading apostrophe.

    The verdict tests the best of "shr_be", "adaptive" and the simple average at the finest level,
    at 1%, against the average and the best expert with and without error correction.

    At each level all methods are scored on the same days. The report names those left out: any that
    cannot be computed or would leave less than 75% of the days of "shr_be", and those with a full
    covariance of more than 2,048 columns. A late expert still enters the combination. Where a
    price is missing, "naive" repeats its last forecast.
    """
    learning = {"window": window, "gap": gap, "refit": refit}
    settings = settings_of({"data": panel, "days": slice(start, end), **learning})
    plan = Plan.of(panel, settings, methods, screen, quick, horizon)
    results, findings = run_study(plan, Path(output).expanduser(), title, inputs, workers)
    report(findings)
    return results.scores


class CaseReport:
    """All that is reported of one zone, horizon or scenario."""

    def __init__(self, study: CaseStudy, figures: dict[str, Image]) -> None:
        self.study, self.name, self.figures = study, study.name, figures
        self.verdict, self.summary, self.tables = verdict(study), summary(study), all_tables(study)
        days = study.by_level["days"].loc[REFERENCE]
        self.days = [[TextRow("test days", [Cell(f"{count:,}") for count in days])]]


def run_study(
    plan: Plan, folder: Path, title: str, inputs: Files, workers: Workers
) -> tuple[Study, list[Finding]]:
    """Compute a study, write its folder, and log its accuracy and verdict."""
    with (
        output_folder(folder, [REPORT, "forecasts.nc", "scores.nc", *_TABLES], inputs),
        output_folder(folder / _FIGURES, []),
    ):
        with scheduler(workers, large=plan.panel.forecast.size > _WORTH_PROCESSES) as where:
            results, findings = plan.run(where)
            parts = results.cases()
            drawn = compute([images(part) for part in parts], "Drawing figures", where)
        cases = [CaseReport(part, own) for part, own in zip(parts, drawn, strict=True)]
        texts = _texts(results, cases, title, notes=sorted(messages(findings)))
        # Earlier files are replaced only when all are complete.
        with ExitStack() as stack:
            save(results.forecasts(), stack.enter_context(atomic(folder / "forecasts.nc")))
            save(results.scores, stack.enter_context(atomic(folder / "scores.nc")))
            for name, text in texts.items():
                stack.enter_context(atomic(folder / name)).write_text(text, "utf-8", newline="\n")

    figures = sorted(f"{_FIGURES}/{path.name}" for path in (folder / _FIGURES).glob("*.svg"))
    if older := [x for x in (*_TABLES, *figures) if x not in texts and (folder / x).exists()]:
        detail = f"{folder} still holds files that are not from this study: {listing(older, 3)}."
        findings.append(Finding("older_files", detail))
    units = results.scores.attrs.get("units")
    for case in cases:
        heading = ", ".join(filter(None, ["MAE by level", units, case.name, case.study.period]))
        log_table(heading, ["", *case.summary.headings], case.summary.text_rows())
        log.info(textwrap.fill(case.verdict.headline, 80, break_on_hyphens=False))
    if results.methods.quick:
        log.info("\n%s", QUICK)
    log.info("\nReport: %s", folder / REPORT)
    return results, findings


def _texts(results: Study, cases: list[CaseReport], title: str, notes: list[str]) -> dict[str, str]:
    """The report, the figures and the tables, by file name."""
    page = render(
        "study.html",
        title=title,
        notes=notes,
        cases=cases,
        settings=results.scores.attrs,
        draws=DRAWS,
        qra_refit=QRA_REFIT,
    )
    texts = {REPORT: page}
    for number, case in enumerate(cases, start=1):
        # The number keeps cases apart whose labels differ only in what a file name cannot hold.
        suffix = f"_{number}_" + re.sub(r"[^\w-]+", "_", case.name)[:40] if case.name else ""
        texts |= {f"{_FIGURES}/{name}{suffix}.svg": x.svg for name, x in case.figures.items()}
    for name in NAMES:
        if tables := [
            (case.study.labels, case.tables[name]) for case in cases if name in case.tables
        ]:
            texts |= {f"{name}.{form}": write(tables) for form, write in _FORMATS.items()}
    return texts
