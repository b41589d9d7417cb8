"""`replicate`: the study on the paper's own forecasts, beside its published figures.

`published_accuracy.csv` holds the MAE and RMSE in the tables of Daniele Girolimetto, "Thick as
THieFs: Temporal coherent forecast combination for day-ahead electricity prices".
"""

from importlib import resources
from pathlib import Path

import pandas as pd

from xthief.evaluation.metrics import METRICS
from xthief.evaluation.scores import scores_on
from xthief.exceptions import XthiefError, choose
from xthief.findings import report
from xthief.io import atomic, describe
from xthief.io.files import File
from xthief.jobs import Workers
from xthief.panel import Settings
from xthief.progress import log
from xthief.report import Cell, TextRow
from xthief.studies.computing import Plan
from xthief.studies.formats import log_table
from xthief.studies.jld2 import SOURCE, files_of, read_market
from xthief.studies.results import Study
from xthief.studies.study import run_study

MARKETS = {"epex": "Germany", "omie": "Spain"}
_START, _END = "2021-01-01", "2024-12-31"


def replicate(
    folder: File, output: File, *, market: str | None = None, workers: Workers = None
) -> pd.DataFrame:
    """Run `study` on the forecasts of "Thick as THieFs", and compare with its published figures.

    The test period is 2021 to 2024, and the weights come from the in-sample errors. As in the
    paper, no forecast is left out, and the tables' tests take the days as independent. The report
    can rest on fewer days than the comparison, since `adaptive` first needs realised errors.

    It needs the extra "replicate". The reader has met only simulated files in this layout.

    Parameters
    ----------
    folder
        Holds the files ``{arx,narx,xgb,mitra}-{epex,omie}.jld2``, which you download from
        https://huggingface.co/datasets/lipiecki/thief (CC BY-ND 4.0).
    output
        Gets a folder for each market, with the study's files and ``published.csv``.
    market
        "epex" or "omie". The default is each one that `folder` has files of.
    workers
        As in `study`.

    Returns
    -------
    DataFrame
        `ours`, `published`, `difference` and `days`, by market, metric, method and level.
    """
    folder, output = Path(folder).expanduser(), Path(output).expanduser()
    if market is not None:
        choose("market", market, MARKETS)
    found = [name for name in MARKETS if any(map(Path.exists, files_of(folder, name)))]
    if not (markets := [market] if market else found):
        raise XthiefError(f"{folder} has no file such as arx-epex.jld2. Get them from {SOURCE}.")
    tables = {}
    for name, panel in {name: read_market(folder, name) for name in markets}.items():
        log.info(describe(panel))
        place, inputs = f"{MARKETS[name]} ({name})", files_of(folder, name)
        title = f"The paper's forecasts for {place}"
        # As in the paper, every forecast is used, and the tests take the days as independent.
        plan = Plan.of(panel, Settings(days=slice(_START, _END)), screen="warn", horizon=1)
        study, findings = run_study(plan, output / name, title, inputs, workers)
        tables[name] = _beside_published(study, name)
        with atomic(output / name / "published.csv") as temporary:
            tables[name].to_csv(temporary, lineterminator="\n")
        _log_agreement(tables[name], place)
        report(findings)
    return pd.concat(tables, names=["market"])


def _beside_published(study: Study, market: str) -> pd.DataFrame:
    """Our scores and the published ones, by metric, method and level.

    The published methods are scored among themselves, so that no other takes days from them.
    """
    with (resources.files(__package__) / "published_accuracy.csv").open() as file:
        wide = pd.read_csv(file, index_col=["market", "metric", "approach"]).loc[market]
    published = wide.rename(columns=int).stack().rename_axis(["metric", "method", "level"])
    forecast = study.contest.forecast.sel(model=list(published.index.unique("method")))
    contest = study.contest.with_forecast(forecast)
    metrics = {name: METRICS[name] for name in ("mae", "rmse")}
    scored = contest.wrap(scores_on(contest, contest.common_days(), metrics))
    ours = scored[["mae", "rmse"]].to_dataarray("metric").to_series()
    table = pd.DataFrame({"ours": ours.reindex(published.index), "published": published})
    days = scored["days"].to_series().reindex(published.index.droplevel("metric"))
    return table.assign(difference=table["ours"] - table["published"], days=days.to_numpy())


def _log_agreement(comparison: pd.DataFrame, place: str) -> None:
    """Log the hours and the baseload, and the largest difference at any level."""
    columns = ["method", "hourly", "published", "baseload", "published", "largest gap"]
    for metric, table in comparison.groupby("metric"):
        rows = []
        for method, levels in table.groupby("method"):
            ends = levels.iloc[[0, -1]][["ours", "published"]].to_numpy().flat
            gap = levels["difference"].abs().max(skipna=False)
            rows.append(TextRow(str(method), [Cell(f"{x:.2f}") for x in (*ends, gap)]))
        log_table(f"{metric.upper()} in {place}: ours beside the published", columns, [rows])
    # The published figures have two decimals.
    agree = (comparison["difference"].abs() <= 0.005 + 1e-9).sum()
    log.info(f"{agree} of {len(comparison)} figures agree with the paper's to two decimals.")
    days, total = comparison["days"][lambda days: days > 0].min(), len(pd.date_range(_START, _END))
    if days < total:
        log.info(f"Some rest on {days:,} of the paper's {total:,} test days, and cannot agree.")
