"""`publish`: write one morning's table, page and JSON, and its entry in the record."""

import dataclasses
import json
from collections.abc import Hashable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, Unpack

import pandas as pd
import xarray as xr

from xthief.findings import Finding, report
from xthief.io import regressor_files, save
from xthief.io.files import File, Files, atomic, check_target, locked
from xthief.jobs import Workers
from xthief.operations.answers import latest_json
from xthief.operations.by_zone import named_zones
from xthief.operations.cache import Cache
from xthief.operations.forecasting import QUANTILES
from xthief.operations.morning import Morning, forecast_morning
from xthief.operations.page import Pages
from xthief.operations.panel_file import as_list
from xthief.operations.preparation import Request, Source, SourceOptions, are_names
from xthief.operations.record import Record
from xthief.panel.groups import Groupings
from xthief.panel.settings import Bounds, Zones
from xthief.progress import log
from xthief.report import output_folder
from xthief.uncertainty.intervals import quantile_columns

RECORD, LATEST, INDEX = "published.nc", "latest.json", "index.html"
SAMPLES = ".samples.nc"


class Publication(NamedTuple):
    """What `publish` published."""

    forecast: xr.Dataset
    """`combined` and `quantiles` (level, position, day), and any `below_zero` and `samples`."""
    products: xr.Dataset
    """The first two for base, peak and off-peak."""
    findings: pd.DataFrame
    """What is wrong with that day's inputs, in the columns of `check`."""
    page: Path
    """The page. The table has its name, but ends in .csv."""
    summary: str
    """The day and its products, in one line for each zone."""
    new: bool
    """False if the record already held these numbers."""


def publish(
    panel: Source,
    output: File,
    *,
    day: Hashable | None = None,
    horizon: int | None = None,
    periods: int | None = None,
    groups: Groupings | None = None,
    quantiles: Iterable[float] = QUANTILES,
    samples: int | None = None,
    battery: float | None = None,
    window: int | None = 1092,
    bounds: Bounds | None = None,
    zones: Zones | Iterable[str] | None = None,
    workers: Workers = None,
    replace: bool = False,
    title: str = "Forecast",
    inputs: Files = (),
    **options: Unpack[SourceOptions],
) -> Publication:
    """Make the forecast of `forecast`, and write it to a folder. This is ``xthief forecast``.

    It writes ``DAY.csv``, ``DAY.html`` and ``latest.json``, for several zones ``index.html`` too,
    and adds the day to ``published.nc``. None is replaced until all are whole. A hidden cache in
    the folder makes the next run faster, and may be deleted. Findings are returned, not warned of.

    Parameters
    ----------
    panel
        The `source` of `forecast`: a panel, prices, their files, or the names of bidding zones.
    output
        The folder.
    day, horizon, periods, groups, quantiles, window, bounds, zones, workers, **options
        As in `forecast`.
    samples
        Write so many joint draws to ``DAY.samples.nc``.
    battery
        Add the plan of a `battery` with blocks of so many hours to the page and the JSON.
    replace
        Allow other numbers for a published day whose prices are known. Until then, they need no
        option. The record counts each revision, and the earlier tables are kept as ``DAY.0.csv``,
        ``DAY.1.csv`` and so on.
    title
        The first words of the page, such as the market's name. The panel's own title, or else the
        folder's last one, takes the place of the default.
    inputs
        Further files that must not be overwritten.

    Returns
    -------
    Publication
        A named tuple of the `forecast`, its traded `products`, the `findings`, the path of the
        `page`, a `summary`, and whether the record got anything `new`.

    Examples
    --------
    >>> import tempfile, xthief
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xthief.publish(xthief.simulate(days=60), folder, day="2023-03-01").page.name
    '2023-03-01.html'
    """
    request = Request.of(locals())
    folder, protected = Path(output).expanduser(), as_list(inputs)
    if are_names(panel) and not named_zones(panel, folder):
        protected += as_list(panel)
    if are_names(exogenous := options.get("exogenous")):
        protected += regressor_files(as_list(exogenous))
    with output_folder(folder, [RECORD, LATEST], protected):
        cache = Cache(folder)
        record = Record.read(folder / RECORD)
        morning = forecast_morning(panel, request, cache, record)
        if title != "Forecast":
            morning = dataclasses.replace(morning, panel=morning.panel.with_attrs(title=title))
        page, notes = folder / f"{morning.day:%Y-%m-%d}.html", list(morning.notes)
        for path in (page, page.with_suffix(".csv"), page.with_suffix(SAMPLES)):
            check_target(path, protected)
        with locked(folder / RECORD):
            summary, new = _write(morning, page, replace, notes)
            notes += cache.save()
    report(notes)
    products = morning.wrap("product_combined", "product_quantiles")
    products = products.rename(product_combined="combined", product_quantiles="quantiles")
    return Publication(morning.result(), products, morning.table, page, summary, new)


def _write(morning: Morning, page: Path, replace: bool, notes: list[Finding]) -> tuple[str, bool]:
    """Write all files. Returns the summary, and whether the record has changed."""
    folder, table, draws = page.parent, page.with_suffix(".csv"), page.with_suffix(SAMPLES)
    record, new = Record.of(morning), True
    if before := Record.read(folder / RECORD):
        record, new = before.with_morning(morning, folder / RECORD, replace)
    morning = morning if new else record.as_published(morning)
    pages, (_, revision) = Pages(morning, before, record), record.stamp(morning.day)
    texts = {page: pages.day()}
    if _is_newest(morning.day, folder / LATEST):
        texts[folder / LATEST] = latest_json(morning, record)
        if morning.panel.series.sizes and _is_ours(folder / INDEX, notes):
            texts[folder / INDEX] = pages.index(page.name)

    # The temporary files are renamed last first. After a kill between two renames, a rerun then
    # finds the first table still in place or already copied, and the record ahead of the rest.
    with ExitStack() as files:
        for path, text in texts.items():
            files.enter_context(atomic(path)).write_text(text, "utf-8", newline="\n")
        save(_as_table(morning), files.enter_context(atomic(table)))
        if morning.arrays.sizes.get("sample"):
            save(morning.result()["samples"], files.enter_context(atomic(draws)))
        if new:
            save(record.to_dataset(), files.enter_context(atomic(folder / RECORD)))
        if new and revision and draws.exists():
            # The draws of an earlier revision must not pass for those of this one.
            draws.replace(page.with_suffix(f".{revision - 1}{SAMPLES}"))
        kept = table.with_suffix(f".{revision - 1}.csv")
        if new and revision and table.exists() and not kept.exists():
            files.enter_context(atomic(kept)).write_bytes(table.read_bytes())
            detail = (
                f"The forecast for {table.stem} is replaced. The earlier one is kept as {kept}."
            )
            if morning.late:
                notes.append(Finding("replaced", detail))
            else:
                log.info(detail)
    return pages.summary(), new


def _is_ours(index: Path, notes: list[Finding]) -> bool:
    """Whether a page may be written here. A user's own index page is kept."""
    if not index.exists() or b"Made by xthief" in index.read_bytes():
        return True
    detail = (
        f"{index} is not a page of xthief, so it is kept. Move it to get an index of the zones."
    )
    notes.append(Finding("foreign_index", detail))
    return False


def _as_table(morning: Morning) -> xr.Dataset:
    """A row for each block, with a column for each quantile."""
    table = quantile_columns(morning.forecast)
    if "horizon" in morning.panel.dims:
        table["horizon"] = "day", morning.ahead(table.indexes["day"])
    return table


def _is_newest(day: pd.Timestamp, latest: Path) -> bool:
    """Whether a forecast for `day` should replace the file. One for an earlier day should not."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return bool(pd.Timestamp(json.loads(latest.read_text("utf-8"))["day"]) <= day)
    return True
