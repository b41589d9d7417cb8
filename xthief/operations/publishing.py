"""`publish`: write one morning's table, page and JSON, and its entry in the record."""

import dataclasses
from collections.abc import Hashable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Unpack

import pandas as pd
import xarray as xr

from xthief.combination.limits import Bounds
from xthief.combination.zones import Zones
from xthief.exceptions import warn
from xthief.io import atomic, regressor_files, save
from xthief.io.files import File, Files, check_target, locked
from xthief.jobs import Workers
from xthief.operations.cache import Cache
from xthief.operations.delivery import Request
from xthief.operations.fetched import named_zones
from xthief.operations.forecasting import QUANTILES, run
from xthief.operations.latest import LATEST, is_outdated_by, latest_json
from xthief.operations.morning import Morning
from xthief.operations.page import INDEX, Pages, is_ours
from xthief.operations.preparation import Source, SourceOptions, are_names, as_list
from xthief.operations.record import add_entry, as_recorded, published_zones, read_record, stamp_of
from xthief.panel import unpack
from xthief.report.folders import output_folder
from xthief.uncertainty.intervals import quantile_columns

RECORD = "published.nc"


class Publication(NamedTuple):
    """What `publish` published."""

    forecast: xr.Dataset
    """`combined` and `quantiles` (level, position, day)."""
    products: xr.Dataset
    """The same for base, peak and off-peak."""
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
    quantiles: Iterable[float] = QUANTILES,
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
    day, horizon, quantiles, window, bounds, zones, workers, **options
        As in `forecast`.
    replace
        Allow other numbers for a day that is already published. The record counts the revision,
        and the earlier table is kept as ``DAY.0.csv``, ``DAY.1.csv`` and so on.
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
    folder, request = (
        Path(output).expanduser(),
        Request(day, horizon, quantiles, window, bounds, zones, workers),
    )
    exogenous = options.get("exogenous")
    are_files = are_names(panel) and not named_zones(panel, folder)
    protected = as_list(inputs) + (as_list(panel) if are_files else [])
    protected += regressor_files(as_list(exogenous)) if are_names(exogenous) else []
    with output_folder(folder, [RECORD, LATEST], protected):
        cache = Cache(folder)
        morning = run(panel, request, cache, options, published_zones(read_record(folder / RECORD)))
        if title != "Forecast":
            morning = dataclasses.replace(morning, attrs=morning.attrs | {"title": title})
        page = folder / f"{morning.day:%Y-%m-%d}.html"
        for path in (page, page.with_suffix(".csv")):
            check_target(path, protected)
        with locked(folder / RECORD):
            summary, new = _write(morning, page, replace)
            cache.save()
    products = morning.joined("products")
    return Publication(unpack(morning.forecast), products, morning.findings, page, summary, new)


def _write(morning: Morning, page: Path, replace: bool) -> tuple[str, bool]:
    """Write all files. Returns the summary, and whether the record has changed."""
    folder, table = page.parent, page.with_suffix(".csv")
    before = read_record(folder / RECORD)
    record, new = add_entry(before, morning, folder / RECORD, replace)
    morning = morning if new else as_recorded(morning, record)
    pages, stamp = Pages(morning, before, record), stamp_of(record, morning)
    texts = {page: pages.day()}
    if is_outdated_by(folder / LATEST, morning.day):
        texts[folder / LATEST] = latest_json(morning, record)
        if morning.labels and is_ours(folder / INDEX):
            texts[folder / INDEX] = pages.index(page.name)

    # The temporary files are renamed last first. After a kill between two renames, a rerun then
    # finds the first table still in place or already copied, and the record ahead of the rest.
    with ExitStack() as files:
        for path, text in texts.items():
            files.enter_context(atomic(path)).write_text(text, "utf-8", newline="\n")
        save(_as_table(morning), files.enter_context(atomic(table)))
        if new:
            save(unpack(record), files.enter_context(atomic(folder / RECORD)))
        if new and stamp.revision and table.exists():
            kept = table.with_suffix(f".{stamp.revision - 1}.csv")
            if not kept.exists():
                files.enter_context(atomic(kept)).write_bytes(table.read_bytes())
                warn(
                    f"The forecast for {table.stem} is replaced. The earlier one is kept as {kept}."
                )
    return pages.summary(), new


def _as_table(morning: Morning) -> xr.Dataset:
    """A row for each block, with a column for each quantile."""
    table = quantile_columns(morning.forecast)
    if morning.horizons:
        table["horizon"] = "day", morning.ahead(table.indexes["day"])
    return table
