import numpy as np
import pytest
import xarray as xr

import xthief
from tests.textbook import assert_close
from xthief import XthiefWarning

FAULTS = {
    "zeros": (lambda x: x * 0, "zeros"),
    "cut off": (lambda x: x.where(x.position < 6, 0), "zeros"),
    "cents": (lambda x: x * 100, "wrong scale"),
    "for a kWh": (lambda x: x / 1000, "wrong scale"),
    "nines": (lambda x: x.where(x.position != 3, 9999), "placeholder"),
}


@pytest.fixture(scope="module")
def panel():
    return xthief.simulate(90, length=12)


def changed(panel, change, days=slice(70, 71)):
    periods = panel["observed"].sel(level=1, drop=True).copy()
    periods[:, days] = change(periods[:, days])
    return panel.assign(observed=periods.thief.aggregate())


def findings(panel):
    return xthief.check(panel).query("source == 'observed'")["finding"].tolist()


def test_a_broken_day_is_found_and_nothing_learns_from_it(panel):
    unknown = changed(panel, lambda x: x * np.nan, slice(66, 67))
    combined, made = xthief.adaptive(unknown), xthief.backtest(unknown["observed"], "ARX")
    spreads = {
        call: call(combined, unknown, days="2023-03-10")
        for call in (xthief.quantiles, xthief.sample)
    }
    for change, finding in FAULTS.values():
        broken = changed(panel, change, slice(66, 67))
        assert findings(broken) == findings(broken[["observed"]]) == [finding]
        with pytest.warns(XthiefWarning, match="2023-03-08"):
            assert_close(xthief.adaptive(broken), combined)
        for call, spread in spreads.items():
            assert_close(call(combined, broken, days="2023-03-10"), spread)
        with pytest.warns(XthiefWarning, match="2023-03-08"):
            assert_close(xthief.backtest(broken["observed"], "ARX")["forecast"], made["forecast"])


def test_spikes_negative_days_and_sunny_days_are_kept(panel):
    for change in (
        lambda x: x * 8,
        lambda x: x.where(x.position != 9, 4000),
        lambda x: -x,
        lambda x: x / 40,
        lambda x: x.where((x.position < 3) | (x.position > 10), 0),
    ):
        assert not findings(changed(panel, change)[["observed"]])


def test_a_day_of_zeros_is_real_in_a_market_that_has_been_at_zero(panel):
    floored = changed(panel, lambda x: x.where(x.position > 6, 0), slice(66, 67))
    cheap = changed(panel, lambda x: x / 50, slice(69, 70))
    for market in (floored, cheap):
        assert not findings(changed(market, lambda x: x * 0)[["observed"]])


def test_forecasts_vouch_for_the_prices_that_they_foresaw(panel):
    crisis = xr.where(panel.day == panel.day[70], 100 * panel, panel)
    assert not findings(crisis)


def test_a_feed_that_stays_at_zero_is_a_finding_for_four_weeks(panel):
    assert findings(changed(panel, lambda x: x * 0, slice(50, None))) == ["zeros"] * 28


def test_a_lasting_level_is_believed_after_three_days(panel):
    assert findings(changed(panel, lambda x: x * 100, slice(50, None))) == ["wrong scale"] * 3
