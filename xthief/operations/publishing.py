"""Publish one day's forecast: its table, its page, and its entry in the record."""

from collections.abc import Hashable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xthief.combination.limits import Bounds
from xthief.exceptions import warn
from xthief.io import atomic, save
from xthief.io.files import File, Files, check_target
from xthief.io.updating import locked
from xthief.operations.delivery import Delivery, forecast_delivery
from xthief.operations.page import morning_page
from xthief.operations.record import add_entry, entry_of, read_record
from xthief.panel import unpack
from xthief.report.folders import output_folder

RECORD = "published.nc"


class Publication(NamedTuple):
    """What `publish` published."""

    forecast: xr.Dataset
    """`combined` and `quantiles` (level, position, day)."""
    products: xr.Dataset
    """The same for base, peak and off-peak."""
    findings: pd.DataFrame
    """What `check` found in that day's inputs."""
    page: Path
    """The page. The table has its name, but ends in .csv."""
    summary: str
    """The day and its products, in one line for each zone."""
    new: bool
    """False if the record already held these numbers."""


def publish(
    panel: xr.Dataset,
    output: File,
    *,
    day: Hashable | None = None,
    horizon: int | None = None,
    quantiles: Iterable[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    window: int | None = 1092,
    bounds: Bounds | None = None,
    replace: bool = False,
    title: str = "Forecast",
    inputs: Files = (),
) -> Publication:
    """Forecast one day with `adaptive` and intervals, and publish it as ``xthief forecast`` does.

    It writes ``DAY.csv`` and ``DAY.html``, and adds the day to ``published.nc``: all three, or
    none. Prices of that day or later are not used, even if the panel has them. Broken forecasts
    are left out, and reported as findings.

    Parameters
    ----------
    panel
        A Dataset with `forecast` and `observed`, whose days are dates.
    output
        The folder.
    day
        The delivery day, as "2025-03-30" or "tomorrow". By default, the one after the last price.
    horizon
        The number of days to publish, from that one on. The default is all the panel's horizons.
    quantiles
        The probabilities of the bands.
    window, bounds
        As in `adaptive`.
    replace
        Allow other numbers for a day that is already published. The record counts the revision,
        and the earlier table is kept as ``DAY.0.csv``, ``DAY.1.csv`` and so on.
    title
        The first words of the page.
    inputs
        Files that must not be overwritten.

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
    folder = Path(output).expanduser()
    with output_folder(folder, [RECORD], inputs):
        delivery = forecast_delivery(panel, day, horizon, quantiles, window, bounds)
        table, page = (folder / f"{delivery.day:%Y-%m-%d}.{suffix}" for suffix in ("csv", "html"))
        for path in (table, page):
            check_target(path, inputs)
        with locked(folder / RECORD), ExitStack() as drafts:
            before = read_record(folder / RECORD)
            record, new = add_entry(before, entry_of(delivery), folder / RECORD, replace)
            revisions = record["revision"].sel(day=delivery.day)
            revision = int(revisions.sel(horizon=1) if "horizon" in record.dims else revisions)
            # The drafts take their places in reverse order. The record must not lag behind.
            html, summary = morning_page(delivery, record, title, revision)
            drafts.enter_context(atomic(page)).write_text(html, "utf-8", newline="\n")
            save(_as_table(delivery), drafts.enter_context(atomic(table)))
            if new and revision and table.exists():
                kept = table.with_suffix(f".{revision - 1}.csv")
                drafts.enter_context(atomic(kept)).write_bytes(table.read_bytes())
                warn(
                    f"The forecast for {table.stem} is replaced. The earlier one is kept as {kept}."
                )
            if new:
                save(unpack(record), drafts.enter_context(atomic(folder / RECORD)))
    forecast = unpack(delivery.forecast)
    return Publication(forecast, delivery.products, delivery.findings, page, summary, new)


def _as_table(delivery: Delivery) -> xr.Dataset:
    """A row for each block, with a column for each quantile."""
    forecast = delivery.forecast
    columns = forecast["quantiles"].to_dataset("quantile").items()
    table = forecast.drop_dims("quantile").assign({f"q{q}": array for q, array in columns})
    if delivery.horizons:
        table["horizon"] = "day", (table.indexes["day"] - delivery.day).days + 1
    return table
