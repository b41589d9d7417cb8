import numpy as np
import pytest
import xarray as xr

from tests import textbook
from tests.support import no_compute, toy_panel
from tests.textbook import assert_close, by_expert, flat
from xthief import XthiefError, XthiefWarning

S = textbook.summing(6)


def tonight(panel):
    """The panel without its last day's observations, and that day's forecasts."""
    known = panel.assign(observed=panel["observed"].where(panel.day < panel.day[-1]))
    return known, panel["forecast"].isel(day=[-1])


def test_a_fit_shows_the_textbook_quantities():
    panel = toy_panel()
    fit = panel.thief.fit()
    precision = np.linalg.inv(by_expert(flat(panel["forecast"] - panel["observed"]), 3))
    design = np.tile(S, (3, 1))
    covariance = np.linalg.inv(design.T @ precision @ design)
    weights = covariance @ design.T @ precision
    assert fit["weights"].dims == ("period", "expert", "level", "position")
    assert_close(flat(fit["weights"].rename(period="day")), weights)
    assert_close(fit["implied_variance"].thief.pack(), np.diag(S @ covariance @ S.T))
    assert_close(fit["share"], [np.trace(part @ S) / 6 for part in np.split(weights, 3, axis=1)])
    assert fit["as_of"] == panel.day[-1]
    assert_close(panel.thief.shares().isel(day=-1), tonight(panel)[0].thief.fit()["share"])


@pytest.mark.parametrize("structure", ["by_expert", "full", "by_node", "diagonal", "har1", "str"])
@pytest.mark.parametrize("packed", [False, True])
def test_saved_tonight_and_applied_tomorrow(structure, packed, tmp_path):
    panel = toy_panel()
    panel["forecast"].loc["C", [3, 2]] = np.nan
    panel = panel.thief.pack() if packed else panel
    known, tomorrow = tonight(panel)
    known.thief.fit(structure=structure, window=30).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc").isel(expert=[2, 0, 1])
    expected = panel.thief.combine(structure=structure, window=30).isel(day=[-1])
    result = tomorrow.isel(expert=[1, 2, 0]).thief.apply(fit)
    assert_close(result, expected)
    assert result.attrs == expected.attrs


def test_a_missing_expert_is_reweighted():
    panel = toy_panel()
    known, tomorrow = tonight(panel)
    fit = known.thief.fit()
    expected = panel.drop_sel(expert="B").thief.combine().isel(day=[-1])
    assert_close(tomorrow.where(tomorrow.expert != "B").thief.apply(fit), expected)
    with pytest.warns(XthiefWarning, match='no forecasts by expert "B"'):
        assert_close(tomorrow.drop_sel(expert="B").thief.apply(fit), expected)
    hourly = tomorrow.sel(level=[1]).thief.apply(fit)
    assert_close(hourly, tomorrow.where(tomorrow.level == 1).thief.apply(fit))


def test_lazy_fits_with_zones():
    panel = xr.concat([toy_panel(), toy_panel(seed=1)], "zone").assign_coords(zone=["N", "S"])
    known, tomorrow = tonight(panel)
    with no_compute():
        result = tomorrow.isel(zone=[1, 0]).thief.apply(known.chunk(day=9, zone=1).thief.fit())
    assert_close(result.sel(zone=["N", "S"]), panel.thief.combine().isel(day=[-1]))


def test_what_does_not_fit_is_refused():
    known, tomorrow = tonight(toy_panel())
    fit = known.thief.fit()
    for forecast, stored, message in [
        (tomorrow.assign_coords(expert=["A", "B", "D"]), fit, 'forecast has "D"'),
        (tomorrow.assign_coords(aggregation="sum"), fit, "sums of 6.*means of 6"),
        (toy_panel(m=4)["forecast"], fit, "4 positions"),
        (tomorrow, known, "must be the Dataset"),
        (tomorrow, fit.assign_attrs(xthief_format_version=3), "format version 3"),
    ]:
        with pytest.raises(XthiefError, match=message):
            forecast.thief.apply(stored)


def test_the_users_own_covariance():
    panel = toy_panel()
    forecast, w = panel["forecast"], textbook.linear(flat(panel["forecast"] - panel["observed"]))
    blocks = w * np.kron(np.eye(3), np.ones((12, 12)))
    labelled = xr.DataArray(
        w.reshape(3, 12, 3, 12), {"expert": list("ABC")}, ("expert", "node", "expert_2", "node_2")
    )
    variances = ((forecast - panel["observed"]) ** 2).mean("day")
    for given, dense in [
        (w, w),
        (labelled.isel(expert=[2, 0, 1], expert_2=[2, 0, 1]).T, w),
        (np.stack([w[i : i + 12, i : i + 12] for i in (0, 12, 24)]), blocks),
        (w[:12, :12], np.kron(np.eye(3), w[:12, :12])),
        (np.diag(w), np.diag(np.diag(w))),
        (variances.isel(expert=[1, 2, 0]), np.diag(np.diag(w))),
    ]:
        expected = [textbook.combine(day, dense, S) for day in flat(forecast)]
        assert_close(flat(forecast.thief.combine(covariance=given)), expected)
