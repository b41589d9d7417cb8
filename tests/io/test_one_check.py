"""A source is checked once, as a `Panel`, and keeps what it says. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from xthief import XthiefError, XthiefWarning

SPRING = pd.Timestamp("2025-03-30")
HOURS = pd.date_range("2025-01-01", periods=72, freq="h", tz="CET")
PRICES = pd.Series(np.arange(72.0), HOURS)


def rows(expert, level, values):
    labels = {"day": SPRING, "expert": expert, "level": level}
    return pd.DataFrame({**labels, "position": np.arange(len(values)) + 1, "value": values})


def test_blocks_that_a_table_lacks_are_built_on_the_clock():
    hours = np.arange(24.0)
    table = pd.concat([rows("observed", 1, hours), rows("desk", 24, [12.0])])
    with pytest.warns(XthiefWarning, match="observed has values on 2025-03-30"):
        panel = xthief.read_panel(table, tz="CET")
    baseload = panel["observed"].sel(level=24, position=1).item()
    assert baseload == pytest.approx(np.delete(hours, 2).mean())


def test_a_table_of_sums_may_say_so_only_when_it_is_combined():
    table = pd.concat(
        [rows(name, k, [k] * (4 // k)) for name in ("observed", "desk") for k in (4, 1)]
    )
    panel = xthief.read_panel(table)
    assert panel["observed"].sel(level=4, position=1).item() == 4
    with pytest.raises(XthiefError, match="are sums of the finest level"):
        xthief.combine(panel, structure="str")
    combined = xthief.combine(panel, structure="str", aggregation="sum")
    assert combined.sel(level=4, position=1).item() == pytest.approx(4)


def test_quotes_alone_get_no_levels():
    table = pd.DataFrame({"day": [SPRING], "product": "peak", "expert": "desk", "value": 7.0})
    panel = xthief.read_panel(table)
    assert set(panel.variables) == {"product_forecast", "expert", "product", "day"}


def test_a_stored_result_gets_no_new_blocks(tmp_path):
    xr.Dataset({"combined": xthief.from_series(PRICES, [1])}).thief.save(tmp_path / "a.nc")
    combined = xthief.read_panel(tmp_path / "a.nc", levels=[24])["combined"]
    assert combined.count(["position", "day"]).to_series().to_dict() == {24: 0, 1: 72}


def test_regressors_on_other_days_and_levels_are_merged_together():
    blocks = xthief.from_series(PRICES, [12])
    exogenous = [{"wind": PRICES[:48]}, {"load": blocks[..., 1:]}, {"wind": -PRICES[24:]}]
    merged = xthief.update(None, PRICES, exogenous=exogenous)["exogenous"]
    wind, load = (merged.sel(regressor=name).values.T.ravel() for name in ("wind", "load"))
    np.testing.assert_array_equal(wind, np.r_[PRICES[:24], -PRICES[24:]])
    np.testing.assert_array_equal(load, np.repeat([np.nan, np.nan, 29.5, 41.5, 53.5, 65.5], 12))


def test_series_in_different_time_zones_have_no_common_times():
    zones = xthief.from_series(PRICES).expand_dims(zone=["ES", "PT"])
    with pytest.raises(XthiefError, match="mixes the timezones"):
        xthief.to_series(zones.assign_coords(timezone=("zone", ["CET", "WET"])))
