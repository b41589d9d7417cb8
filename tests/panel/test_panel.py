"""`Panel.of` gives fixed axes whatever the layout, and `wrap` undoes it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import no_compute, toy_panel
from xthief.panel import Panel


def spread_out(panel):
    """Two zones, three scenarios and two horizons, each with numbers of its own."""
    zone = xr.DataArray([0.0, 100.0], {"zone": ["NL", "BE"]})
    scenario = xr.DataArray([0.0, 1.0, 2.0], {"scenario": [7, 8, 9]})
    horizon = xr.DataArray([0.0, 0.5], {"horizon": [1, 3]})
    return xr.Dataset(
        {"forecast": panel.forecast + zone + scenario + horizon, "observed": panel.observed + zone}
    )


LAYOUTS = {
    "plain": lambda x: x,
    "packed": xthief.pack,
    "one day": lambda x: x.isel(day=3),
    "spread out": spread_out,
    "one horizon": lambda x: spread_out(x).sel(horizon=3),
    "named series": lambda x: spread_out(x).rename(zone="series"),
    "lazy": lambda x: spread_out(x).chunk(zone=1, day=7),
    "labelled days": lambda x: x.assign_coords(week=("day", np.arange(20) // 7), timezone="CET"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_wrap_undoes_of(layout):
    data = LAYOUTS[layout](toy_panel(days=20))
    with no_compute():
        panel = Panel.of(data)
        back = panel.wrap(panel.forecast)
    assert panel.forecast.dims == ("series", "horizon", "expert", "node", "day")
    assert panel.observed.dims == ("series", "node", "day")
    xr.testing.assert_equal(back.transpose(*data.forecast.dims), data.forecast)


def test_each_series_keeps_its_labels():
    data = spread_out(toy_panel(days=5))
    panel = Panel.of(data)
    assert len(panel.series) == 6
    for at in range(6):
        own = data.sel(dict(panel.series[at])).sel(level=1)
        np.testing.assert_allclose(panel.observed[at, -6:], own.observed)
        np.testing.assert_array_equal(panel.forecast[at, 1, :, -6:], own.forecast.sel(horizon=3))
    assert panel.select(series=slice(4, 6)).series[1] == (("zone", "BE"), ("scenario", 9))


def test_it_holds_the_days_of_both():
    data = toy_panel(days=20)
    panel = Panel.of(data.forecast.isel(day=slice(5, None)), data.observed.isel(day=slice(15)))
    assert panel.days.equals(data.indexes["day"])
    assert panel.wanted_days().equals(data.indexes["day"][5:])
    assert panel.past_errors().indexes["day"].equals(data.indexes["day"][5:15])


def test_a_quote_takes_the_place_of_its_node_at_horizon_one():
    data = toy_panel(days=4, m=24).assign(forecast=lambda x: x.forecast.expand_dims(horizon=[1, 2]))
    labels = {"expert": ["broker"], "product": ["base", "peak"], "day": data.indexes["day"]}
    quotes = xr.DataArray([[[40.0] * 4, [45.0] * 4]], labels)
    panel = Panel.of(data, products=quotes).with_product_rows()
    broker = panel.forecast.sel(expert="broker").isel(series=0, day=0)
    assert broker.sel(horizon=1).dropna("node").values.tolist() == [40, 45]
    assert broker.sel(horizon=1)[0] == 40
    assert broker.sel(horizon=2).isnull().all()
    peak = data.observed.sel(level=1, position=slice(9, 20)).mean("position")
    np.testing.assert_allclose(panel.observed[0, -1], peak)


def test_a_regressor_is_known_only_within_its_lead():
    data = toy_panel(days=4).assign(forecast=lambda x: x.forecast.expand_dims(horizon=[1, 2]))
    names = pd.Index(["wind", "holiday"], name="regressor")
    values = xr.DataArray([1.0, 2.0], [names]).expand_dims(position=data.position, day=data.day)
    data = data.assign(exogenous=values.assign_coords(lead=("regressor", [1, np.inf])))
    known = Panel.of(data, regressors=True).known_regressors().isel(series=0, node=0, day=0)
    np.testing.assert_array_equal(known, [[1, 2], [np.nan, 2]])


def test_a_second_forecast_is_matched_by_label_and_keeps_its_own_horizons():
    data = spread_out(toy_panel(days=5))
    panel = Panel.of(data.forecast.sel(horizon=1, drop=True), data.observed)
    other = data.forecast.isel(zone=[1, 0], level=[0, -1], day=slice(2, None))
    second = panel.beside(other, "other")
    assert second.horizons == [1, 3]
    back = second.wrap(second.forecast).transpose(*other.dims)
    xr.testing.assert_equal(back, other.sel(zone=["NL", "BE"]))


def test_one_horizon_leaves_the_layout_as_with_sel():
    data = spread_out(toy_panel(days=5))
    part = Panel.of(data).select(horizon=3)
    assert part.dims == ["zone", "scenario"]
    expected = data.forecast.sel(horizon=3, drop=True)
    xr.testing.assert_equal(part.wrap(part.forecast).transpose(*expected.dims), expected)


def test_a_coordinate_stays_when_the_result_has_further_labels():
    zone = xr.DataArray([0.0, 100.0], {"zone": ["N", "S"]})
    data = (toy_panel(days=40) + zone).assign_coords(country=("zone", ["NO", "SE"]))
    result = xthief.combine(data, zones={"both": ["N", "S"]})
    assert result["country"].to_series().fillna("").to_dict() == {"N": "NO", "S": "SE", "both": ""}


def test_an_update_keeps_the_order_of_the_dimensions():
    data = spread_out(toy_panel(days=6)).transpose("day", "zone", ...)
    updated = xthief.update(data.isel(day=slice(5)), data["observed"].broadcast_like(data.scenario))
    assert updated["forecast"].dims == data["forecast"].dims
