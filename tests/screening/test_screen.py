from functools import partial

import numpy as np
import pytest
import xarray as xr

import xthief
from tests.support import no_compute
from tests.textbook import assert_close
from xthief import XthiefError, XthiefWarning


@pytest.fixture(scope="module")
def clean():
    return xthief.simulate(90, length=12)


@pytest.fixture(scope="module")
def broken(clean):
    panel = clean.copy(deep=True)
    for expert, day, factor in [(0, 30, 1000), (1, 60, -1), (2, 89, 0)]:
        panel["forecast"][expert, ..., day] *= factor
    return panel


@pytest.fixture(scope="module")
def missing(clean, broken):
    return clean.where(clean == broken).where(
        lambda p: (p == broken).sum(["level", "position"]) > 1
    )


def warned_once(call, match):
    with pytest.warns(XthiefWarning, match=match) as caught:
        result = call().compute()
    assert len(caught) == 1
    return result


@pytest.mark.parametrize("chunks", [None, 20])
def test_adaptive_drops_them_from_the_day_and_from_the_errors(broken, missing, chunks):
    data = broken.chunk(day=chunks) if chunks else broken
    with no_compute():
        xthief.adaptive(broken.chunk(day=20))
    result = warned_once(lambda: xthief.adaptive(data), 'left out .expert "Noisy", day 2023-03-31')
    assert_close(result, xthief.adaptive(missing))
    assert result.attrs["screen"] == "drop"


@pytest.mark.parametrize("call", [xthief.combine, xthief.sequential, xthief.shares])
def test_the_papers_methods_leave_them_out_unless_told_to_use_them(broken, missing, call):
    used, left_out = call(broken, screen="off"), call(missing)
    for data in broken, broken.chunk(day=20):
        assert_close(warned_once(partial(call, data, screen="warn"), "used all the same"), used)
        assert_close(warned_once(partial(call, data), "left out"), left_out)


def test_errors_that_the_user_passes_are_dropped_too(broken, missing):
    errors = broken["forecast"] - broken["observed"]
    result = warned_once(lambda: xthief.combine(broken["forecast"], errors, screen="drop"), "left")
    assert_close(result, xthief.combine(missing))


def test_only_the_days_in_use_are_reported(broken):
    xthief.combine(broken, days="2023-03-25", window=15)
    xthief.adaptive(broken, days="2023-01-25")


@pytest.mark.parametrize("experts", [["Noisy"], ["Shape", "Noisy"], slice(None)])
def test_fit_and_apply(broken, missing, experts, tmp_path):
    past = {"day": slice("2023-03-30"), "expert": experts}
    xthief.fit(missing.sel(past)).thief.save(tmp_path / "fit.nc")
    fit = xthief.read_panel(tmp_path / "fit.nc")
    tomorrow, yesterday = (broken["forecast"].sel(expert=experts).isel(day=[n]) for n in (-1, -2))
    warned_once(lambda: xthief.apply(tomorrow, fit, screen="warn"), "zeros")
    with pytest.raises(XthiefError, match=r"No day can be computed.*left out.*repeat"):
        xthief.apply(yesterday.assign_coords(day=tomorrow.day), fit)


def test_fit_and_apply_can_drop(broken, missing):
    fit = warned_once(lambda: xthief.fit(broken.isel(day=slice(-1)), screen="drop"), "left out")
    result = warned_once(lambda: xthief.apply(broken.isel(day=[-1]), fit, screen="drop"), "zeros")
    assert_close(result, xthief.combine(missing).isel(day=[-1]))


def test_zones_share_one_warning(broken):
    zones = xr.concat([broken, broken], "zone").assign_coords(zone=["N", "S"])
    warned_once(lambda: xthief.combine(zones), 'zone "S"')
    warned_once(lambda: xthief.combine(zones.chunk(zone=1)), "look broken")


def test_an_unknown_choice_is_refused(broken):
    with pytest.raises(XthiefError, match='screen="skip"'):
        xthief.combine(broken, screen="skip")
    assert np.isfinite(xthief.combine(broken, screen="off").isel(level=-1, day=-1)).all()


@pytest.mark.parametrize("chunks", [None, 30])
def test_the_experts_take_a_day_of_placeholders_as_unknown(clean, chunks):
    prices, day = clean["observed"], clean.day[70]
    marked = prices.where(prices.day != day, prices * 0 + 9999)
    data = marked.chunk(day=chunks) if chunks else marked
    panel = warned_once(lambda: xthief.backtest(data, ["GP", "ARX"]), r"9999 \(2023-03-12\)")
    expected = xthief.backtest(prices.where(prices.day != day), ["GP", "ARX"])
    assert_close(panel["forecast"], expected["forecast"])
    assert panel["observed"].max() == 9999


def test_adaptive_takes_a_day_of_placeholders_as_unknown(clean):
    prices, other = clean["observed"], clean.day != clean.day[70]
    marked = clean.assign(observed=prices.where(other, prices * 0 + 9999))
    result = warned_once(lambda: xthief.adaptive(marked), "placeholder")
    assert_close(result, xthief.adaptive(clean.assign(observed=prices.where(other))))
