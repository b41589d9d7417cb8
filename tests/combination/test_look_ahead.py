"""No route uses what was unknown at a forecast's origin, unless it is asked to by name."""

import numpy as np
import pandas as pd
import pytest

import xthief
from tests.support import toy_panel
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning

CONSUMERS = {
    "quantiles": lambda x, y, **gap: xthief.quantiles(x, y, [0.1, 0.9], **gap),
    "sample": lambda x, y, **gap: xthief.sample(x, y, size=20, **gap),
    "correct": xthief.correct,
    "qra": lambda x, y, **gap: xthief.qra(x, y, [0.5], min_periods=20, refit=1, levels=[6], **gap),
    "reconcile": lambda x, y, **gap: xthief.reconcile(x, observed=y, **gap),
}


@pytest.mark.parametrize("name", CONSUMERS)
def test_what_learns_from_a_forecast_keeps_its_gap(name):
    panel, call = xthief.simulate(150, length=6), CONSUMERS[name]
    combined, observed = xthief.combine(panel, gap=3), panel["observed"]
    changed = observed + 25 * (panel.day >= panel.day[-3])
    last = [call(combined, x).isel(day=-1) for x in (observed, changed)]
    assert_close(*last)
    assert last[0].attrs["gap"] == 3
    assert call(combined, observed, gap=1).attrs["gap"] == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_gives_nothing_on_the_days_that_shaped_it(lazy):
    panel = toy_panel()
    fit = xthief.fit((panel.chunk() if lazy else panel).isel(day=slice(50)), gap=3)
    with pytest.warns(XthiefWarning, match="looks ahead on 2024-01-01"):
        result = xthief.apply(panel, fit).compute()
    in_sample = xthief.apply(panel, fit, look_ahead=True)
    assert in_sample.sel(level=1).notnull().all()
    assert_close(result, in_sample.where(panel.day >= panel.day[52]))
    with pytest.raises(XthiefError, match="looks ahead on 2024-02-21"):
        xthief.apply(panel.isel(day=[51]), fit).compute()


def test_the_gap_of_a_fit_is_counted_in_cycles():
    panel = toy_panel().assign_coords(day=pd.date_range("2000-01-03", periods=60, freq="7D"))
    fit = xthief.fit(panel.isel(day=slice(50)), gap=2)
    assert_close(xthief.apply(panel.isel(day=[51]), fit), xthief.combine(panel, gap=2)[..., [51]])
    with pytest.raises(XthiefError, match="looks ahead"):
        xthief.apply(panel.isel(day=[50]), fit)


def test_one_horizon_of_a_panel_does_not_take_its_day_ahead_quotes():
    panel = toy_panel()
    quotes = xthief.products(panel["observed"], "4-12") + np.sin(panel.day.dt.day)
    panel = panel.assign(
        forecast=panel["forecast"].expand_dims(horizon=[1, 3]),
        product_forecast=quotes.expand_dims(expert=["A"]),
    )
    with pytest.raises(XthiefError, match=r"\.sel\(horizon=\[3\]\)"):
        xthief.combine(panel.sel(horizon=3))
    whole = xthief.combine(panel)
    assert_close(xthief.combine(panel.sel(horizon=[3])), whole.sel(horizon=[3]))
    assert_close(xthief.compare(panel, {"mine": xthief.combine})[0], whole)
