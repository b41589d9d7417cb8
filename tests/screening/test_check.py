import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xthief
from tests.support import shared

LAST = np.datetime64("2023-03-01")


@pytest.fixture
def panel():
    return xthief.simulate(60)


def with_last_day(panel, change, expert="Noisy"):
    """The panel with one expert's last day changed, and its prices still unknown."""
    panel = panel.copy(deep=True)
    at = {"expert": expert, "day": LAST}
    panel["forecast"].loc[at] = change(panel["forecast"].loc[at])
    return panel.assign(observed=panel["observed"].where(panel.day < LAST))


def in_hours(first, last, change):
    def changed(day):
        hours = day.sel(level=1, drop=True)
        inside = (hours.position >= first) & (hours.position <= last)
        return xr.where(inside, change(hours), hours).thief.aggregate()

    return changed


def findings(panel, **options):
    return xthief.check(panel, **options)[["source", "finding"]].to_numpy().tolist()


FAULTS = {
    "kWh": (lambda x: x / 1000, "wrong scale"),
    "cents": (lambda x: x / 10, "wrong scale"),
    "kroner": (lambda x: x * 7.46, "wrong scale"),
    "sign": (lambda x: -x, "wrong sign"),
    "nines": (lambda x: x * 0 + 9999, "placeholder"),
    "one -999": (in_hours(4, 4, lambda x: -999), "placeholder"),
    "zeros": (lambda x: x * 0, "zeros"),
    "cut off": (in_hours(17, 24, lambda x: 0), "zeros"),
    "flat": (lambda x: x * 0 + x.mean(), "constant"),
    "one value": (in_hours(4, 4, lambda x: 4000), "wild value"),
    "one hour, not its blocks": (
        lambda x: x + 600 * (x.level == 1) * (x.position == 9),
        "wild value",
    ),
    "offset": (lambda x: x + 220, "far from the others"),
    "doubled": (lambda x: x * 2, "wrong scale"),
    "raised": (lambda x: x + 90, "far from the others"),
    "six hours late": (in_hours(1, 24, lambda x: x.roll(position=6)), "shifted"),
}


# Recent prices alone are too loose a yardstick for these.
NEED_PEERS = ["cut off", "offset", "doubled", "raised", "six hours late"]


@pytest.mark.parametrize(
    ("fault", "experts"),
    [(fault, n) for fault in FAULTS for n in (4, 2, 1) if n > 1 or fault not in NEED_PEERS],
)
def test_each_fault_is_found_and_blamed_on_its_expert(panel, fault, experts):
    change, finding = FAULTS[fault]
    kept = panel.sel(expert=["Noisy", "Shape", "Baseload", "Drifting"][:experts])
    assert findings(with_last_day(kept, change)) == [["Noisy", finding]]


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_clean_panels_have_no_finding(aggregation):
    table = xthief.check(xthief.simulate(aggregation=aggregation))
    assert table.empty
    assert list(table.columns) == ["day", "source", "finding", "detail"]


def test_naive_may_repeat_a_price_from_before_the_panel():
    panel = xthief.backtest(xthief.simulate(days=60)["observed"], "naive")
    # Both this Tuesday and the next Monday get the prices of the day before the panel.
    panel = panel.sel(day=slice("2023-02-07", None))
    assert (panel["forecast"].sel(day=["2023-02-07", "2023-02-13"]).diff("day").max()) == 0
    assert xthief.check(panel).empty


def test_a_file_sent_again_names_its_day(panel):
    stale = with_last_day(panel, lambda _: panel["forecast"].sel(expert="Noisy", day="2023-02-27"))
    (row,) = xthief.check(stale).itertuples()
    assert (row.day, row.finding) == (pd.Timestamp(LAST), "repeat")
    assert "2023-02-27" in row.detail


def test_a_table_that_is_broken_for_all_experts(panel):
    for change in (lambda x: x * 0 + 9999, lambda x: x * 1000):
        broken = with_last_day(panel, change, expert=slice(None))
        assert [source for source, _ in findings(broken)] == list(panel.expert.values)


def test_a_wrong_unit_that_lasts_never_becomes_a_habit():
    panel = xthief.simulate(200)
    panel["forecast"][0, ..., 50:] *= 10
    assert len(xthief.check(panel)) == 150


def test_what_is_unusual_but_real_is_no_finding(panel):
    assert not findings(with_last_day(panel, in_hours(18, 20, lambda x: 6 * x)))
    night = (panel.position < 7) | (panel.position > 19)
    solar = panel.sel(level=1, drop=True).clip(0).where(~night, 0).map(xthief.aggregate)
    assert not findings(solar)
    today = panel.day == panel.day[40]
    free = panel.assign(
        observed=panel["observed"] * ~today,
        forecast=xr.where(
            today, (panel["forecast"] - panel["observed"]).clip(0) / 4, panel["forecast"]
        ),
    )
    assert not findings(free)
    assert not findings(xr.where(today, 8 * panel, panel))


def test_experts_that_are_flat_or_naive_by_design(panel):
    flat = panel["forecast"].sel(expert="Baseload", level=24, position=1, drop=True)
    panel["forecast"].loc[{"expert": "Baseload"}] = panel["observed"] * 0 + flat
    lag = xr.where(panel.day.dt.dayofweek.isin([0, 5, 6]), 7, 1)
    naive = xr.where(lag == 7, *(panel["observed"].shift(day=n) for n in (7, 1)))
    panel["forecast"].loc[{"expert": "Noisy"}] = naive.where(panel.day > panel.day[7])
    assert not findings(panel)


def test_a_finding_about_a_forecast_never_depends_on_later_data(panel):
    rng = np.random.default_rng(0)
    panel["forecast"] *= xr.DataArray(
        rng.choice([1, 1, 1, 1, 2, 3, 4], (4, 60)), dims=("expert", "day")
    )
    whole = xthief.check(panel)
    assert len(whole) > 3
    for day in panel.day.values[[20, 33, 47]]:
        then = panel.sel(day=slice(day)).assign(
            observed=lambda p, day=day: p.observed.where(p.day < day)
        )
        pd.testing.assert_frame_equal(xthief.check(then), whole[whole["day"] <= day])


def test_missing_and_incomplete_experts(panel):
    assert findings(with_last_day(panel, lambda x: x * np.nan)) == [["Noisy", "missing"]]
    short = with_last_day(panel, lambda x: x.where(x.position < 23))
    assert findings(short) == [["Noisy", "incomplete"]]
    on_weekdays = (panel.expert != "Noisy") | (panel.day.dt.dayofweek < 5)
    weekly = panel.assign(forecast=panel["forecast"].where(on_weekdays))
    assert not findings(weekly, days=slice("2023-01-15", None))


def test_a_day_of_23_hours_is_complete():
    hours = pd.date_range("2024-03-01", "2024-04-05", freq="h", tz="CET", inclusive="left")
    noise = np.random.default_rng(0).normal(80, 10, (len(hours), 4))
    table = pd.DataFrame(noise, hours, ["observed", "a", "b", "c"])
    assert not findings(xthief.read_panel(table))


def test_prices(panel):
    hours = panel["observed"].sel(level=1, drop=True).copy()
    hours[5, 20], hours[:, 30], hours[:, -3:] = -9999, hours[:, 29].values, np.nan
    hours[17:20, 40] = [600, 999, 800]
    table = xthief.check(panel["forecast"], hours)
    assert table["finding"].tolist() == ["placeholder", "repeat", "too old"]
    assert (table["source"] == "observed").all()
    assert table["day"].tolist() == list(panel.day.values[[20, 30, 59]])
    assert findings(xr.Dataset({"observed": hours})) == [
        ["observed", "placeholder"],
        ["observed", "repeat"],
    ]


def test_zones_have_a_column(panel):
    zones = xr.concat(
        [panel, with_last_day(panel, lambda x: -x)], pd.Index(["N", "S"], name="zone")
    )
    assert xthief.check(zones.chunk(zone=1))["zone"].tolist() == ["S"]


@pytest.mark.parametrize("market", ["de", "es", "fr"])
def test_real_markets_are_clean(market):
    assert xthief.check(xr.load_dataset(shared(f"data/panels/{market}.nc"))).empty
