"""`check`: a table of the forecasts, prices and regressors that cannot be right."""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.findings import Finding, report
from xthief.panel import Data, Panel, Settings
from xthief.screening.screen import screen_forecasts, screen_prices, screen_regressors
from xthief.solver.hierarchy import Aggregation

COLUMNS = ["day", "source", "finding", "detail"]


def check(
    data: Data,
    observed: xr.DataArray | None = None,
    *,
    products: xr.DataArray | None = None,
    gap: int = 1,
    days: Any = None,
    aggregation: Aggregation | None = None,
) -> pd.DataFrame:
    """List the forecasts, prices and regressors that cannot be right, and those that are missing.

    Each forecast is compared with the other experts, with the recent prices, and with its own
    last four weeks. A finding about it uses nothing that was unknown when it arrived. A spike that
    one expert foresees, a day of zero prices, or solar at night is no finding. Prices, and each
    regressor of a panel, are compared with their own earlier days.

    Parameters
    ----------
    data
        A panel, or its forecasts. A Dataset of observations alone has those checked.
    observed, products, aggregation
        As in `combine`.
    gap
        The prices of day t - gap were known when the forecast for day t arrived.
    days
        The days whose findings are wanted, as for `.sel`. All history is still used.

    Returns
    -------
    DataFrame
        A row for each finding, in order of `day`, with `source` (an expert, a regressor, or
        "observed"), `finding` and `detail`, and a column for each further dimension like `zone`.
        Broken forecasts, which `screen=` acts on, are "placeholder", "zeros", "constant",
        "repeat", "wrong sign", "wrong scale", "far from the others", "wild value" and "shifted".
        An expert can also be "missing" or "incomplete". Prices can be "placeholder", "zeros",
        "wrong scale", "repeat" or "too old". A regressor can be "late", "incomplete",
        "placeholder", "zeros", "stuck", "repeat", "wrong sign", "wrong scale" or "shifted".

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=30)
    >>> panel["forecast"][0, :, :, -1] *= 1000
    >>> xthief.check(panel)[["day", "source", "finding"]]
             day source      finding
    0 2023-01-30  Shape  wrong scale
    """
    settings = Settings(gap=gap)
    if isinstance(data, xr.Dataset) and "forecast" not in data:
        prices = data.get("observed") if observed is None else observed
        if prices is not None:
            data = data.assign(forecast=(prices * np.nan).expand_dims(expert=["none"]))
    panel = Panel.of(data, observed, None, products, aggregation=aggregation, regressors=True)
    report(panel.findings)
    if panel.lazy:
        panel = panel.map(xr.DataArray.compute)
    wanted = panel.with_layout(days=panel.days).wanted_days(days)
    findings = screen_forecasts(panel, settings, wanted, explain=wanted).findings
    if panel.observed is not None:
        findings += screen_prices(panel, vouch=True, explain=wanted).findings
    findings += screen_regressors(panel, explain=wanted).findings
    return table_of(findings, panel)


def table_of(findings: list[Finding], panel: Panel) -> pd.DataFrame:
    """The findings about a panel as the table that `check` returns."""
    findings = sorted(findings, key=attrgetter("day"))
    rows = [
        {"source": x.source, "finding": x.kind, "detail": x.detail, **dict(x.series)}
        for x in findings
    ]
    table = pd.DataFrame(rows, columns=[*COLUMNS, *panel.dims])
    table["day"] = pd.Index([x.day for x in findings], dtype=panel.days.dtype)
    return table
