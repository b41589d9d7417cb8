import itertools
from functools import partial

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

from tests.support import toy_panel
from xthief import XthiefError

SPREAD = xr.DataArray([-4, -1, 0, 1, 4], {"quantile": [0.05, 0.25, 0.5, 0.75, 0.95]})


@pytest.fixture
def panel():
    return toy_panel(days=30)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax):
    return {line.get_label(): np.asarray(line.get_ydata(), dtype=float) for line in ax.lines}


def blocks(steps):
    return steps[~np.isnan(steps)][::2]


def daily_mae(panel, level):
    return abs(panel.forecast - panel.observed).sel(level=level).mean("position")


def test_mcb_draws_half_the_critical_distance_and_the_best_band(panel, ax):
    panel = panel.isel(expert=[2, 0, 1])
    assert panel.thief.plot.mcb(level=2, horizon=1, ax=ax) is ax
    ranks = np.sort(stats.rankdata(daily_mae(panel, 2), axis=0).mean(axis=1))
    half = 3.314493 * np.sqrt(1 / 30) / 2
    bars = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(bars, ranks[:, None] + [-half, half], rtol=1e-6)
    assert (ax.patches[0].get_x(), ax.patches[0].get_width()) == pytest.approx(
        (bars[0, 0], 2 * half)
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["A", "B", "C"]


def test_improvement_runs_from_fine_to_coarse(panel, ax):
    panel.thief.plot.improvement(baseline="C", ax=ax)
    mae = np.array([daily_mae(panel, level).mean("day") for level in (1, 2, 3, 6)])
    np.testing.assert_allclose(drawn(ax)["A"], 100 * (1 - mae[:, 0] / mae[:, 2]))
    assert "C" not in drawn(ax)


def test_a_cell_tests_whether_its_row_beats_its_column(panel, ax):
    panel.thief.plot.p_values(ax=ax)
    a, _, c = daily_mae(panel, 1)
    expected = stats.ttest_rel(a, c, alternative="less").pvalue
    assert ax.collections[0].get_array()[0, 2] == pytest.approx(expected)
    assert ax.yaxis_inverted()


def test_a_day_shows_each_level_of_each_line(panel, ax):
    mean = panel.forecast.mean("expert")
    hours = panel.observed.sel(level=1, drop=True)
    mean.thief.plot.day(hours, base=panel, day="2024-01-09", levels=[1, 3], ax=ax)
    for label, values in (
        ("combined", mean),
        ("observed", panel.observed),
        ("B", panel.forecast[1]),
    ):
        expected = values.sel(level=[3, 1], day="2024-01-09").values.ravel()
        np.testing.assert_allclose(blocks(drawn(ax)[label]), expected[~np.isnan(expected)])


def test_a_day_that_is_not_yet_observed_can_be_drawn(panel, ax):
    panel.forecast[0].thief.plot.day(panel.observed[..., :-1], ax=ax)
    assert np.isnan(drawn(ax)["observed"]).all()
    assert ax.get_title("left") == "Day 2024-01-30"


def test_correlation_uses_the_days_of_each_pair(panel, ax):
    panel.forecast[0, ..., :12] = panel.forecast[2, 1:] = np.nan
    panel.thief.plot.correlation(ax=ax)
    errors = (panel.forecast - panel.observed).thief.pack()
    expected = errors.stack(column=["expert", "node"]).to_pandas().corr()
    np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan), expected)


def test_correlation_of_in_sample_errors_is_that_of_the_last_origin(panel, ax):
    sample = (panel.forecast - panel.observed).drop_vars("day").rename(day="lag")
    errors = xr.concat([sample**2, sample], panel.day[:2])
    xr.Dataset({"errors": errors}).thief.plot.correlation(ax=ax)
    expected = np.corrcoef((panel.forecast - panel.observed).thief.pack().values.reshape(36, 30))
    np.testing.assert_allclose(ax.images[0].get_array(), expected)


def test_shares_come_from_a_panel_or_from_their_own_result(panel, ax):
    shares = panel.thief.shares(window=15)
    from_panel = drawn(panel.thief.plot.shares(window=15, ax=ax))
    from_result = drawn(shares.thief.plot.shares(ax=Figure().add_subplot()))
    for lines in (from_panel, from_result):
        np.testing.assert_allclose(lines["B"], shares.sel(expert="B"))


def test_the_fan_breaks_where_days_are_missing(panel, ax):
    bands = (panel.forecast[0] + SPREAD).drop_isel(day=2)
    bands.thief.plot.fan(panel.observed, level=3, days=slice("2024-01-01", "2024-01-04"), ax=ax)
    expected = panel.isel(expert=0, day=[0, 1, 3], position=[0, 1]).sel(level=3)
    np.testing.assert_allclose(blocks(drawn(ax)["median"]), expected.forecast.T.values.ravel())
    np.testing.assert_allclose(blocks(drawn(ax)["observed"]), expected.observed.T.values.ravel())
    assert np.flatnonzero(np.isnan(drawn(ax)["observed"])).tolist() == [8]
    assert [band.get_label() for band in ax.collections] == ["90%", "50%"]
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max() == expected.forecast[:, :2].max() + 4
    )


def test_calibration_counts_observations_below_each_quantile(panel, ax):
    bands = panel.forecast[0] + SPREAD
    bands.thief.plot.calibration(panel.observed, levels=[1], ax=ax)
    expected = (panel.observed <= bands).sel(level=1).mean(["position", "day"])
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), expected)


def test_odd_names_lazy_draws_and_a_new_figure(panel):
    from matplotlib import pyplot

    named = panel.assign_coords(expert=["_a", "$x^$", "C"]).thief.pack().chunk(day=20)
    ax = named.thief.plot.improvement(baseline="C")
    ax.figure.canvas.draw()
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["_a", r"\$x^\$"]
    draws = named.forecast[0] + SPREAD.drop_vars("quantile").rename(quantile="sample")
    assert [band.get_label() for band in draws.thief.plot.fan().collections] == [
        "90%",
        "80%",
        "50%",
    ]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda p: p.expand_dims(zone=["N", "S"]).thief.plot.mcb(), '{"zone": "N"}'),
        (lambda p: p.thief.plot.mcb(level=4), "no level 4. Choose from 1, 2, 3, 6"),
        (lambda p: p.forecast.thief.plot.day(), "shows one expert"),
        (lambda p: p.forecast[0].thief.plot.day(day="2030-01-01"), "2024-01-01 to 2024-01-30"),
        (lambda p: p.forecast[0].thief.plot.fan(), '"quantile" or "sample"'),
        (lambda p: p.thief.plot.calibration(), "this is a point forecast"),
        (lambda p: p.thief.plot.improvement(baseline="A", metric="bias"), '"mae", "rmse"'),
        (lambda p: p.forecast.mean("position").thief.plot.shares(window=3), "needs a panel"),
    ],
)
def test_bad_input_is_refused(panel, draw, message):
    with pytest.raises(XthiefError, match=message):
        draw(panel)


def test_a_method_keeps_its_colour_from_figure_to_figure(panel):
    methods = panel.thief.compare(["A", "B", "C", "B+shr", "sa"])
    figures = [
        methods.thief.plot.improvement(panel, baseline="A", ax=Figure().add_subplot()),
        methods[::-1].thief.plot.improvement(panel, baseline="sa", ax=Figure().add_subplot()),
        panel.thief.plot.shares(ax=Figure().add_subplot()),
        methods[-1].thief.plot.day(base=panel.forecast[1:], ax=Figure().add_subplot()),
    ]
    styles = [{x.get_label(): (x.get_color(), x.get_ls()) for x in ax.lines} for ax in figures]
    assert len({style["B"] for style in styles}) == len({style["C"] for style in styles}) == 1
    assert len({styles[1][label] for label in ("A", "B", "C", "B+shr")}) == 4
    assert styles[3]["combined"][0] == styles[0]["sa"][0]


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_days_have_a_clock_and_levels_their_usual_names(ax):
    panel = toy_panel(days=3, m=96)
    panel.forecast[0].thief.plot.day(levels=[96, 16, 4, 1], ax=ax)
    names = ["baseload", "4-hour blocks", "hours", "quarter-hours"]
    assert [text.get_text() for text in ax.texts] == names
    assert ticks(ax)[-4:] == ["00:00", "06:00", "12:00", "18:00"]
    fan = (panel.forecast[0] + SPREAD).thief.plot.fan(ax=Figure().add_subplot())
    assert ticks(fan)[3:6] == ["18:00", "00:00\n2 Jan", "06:00"]

    numbered = panel.forecast[0].assign_coords(day=[1, 2, 3])
    assert numbered.thief.plot.day(ax=Figure().add_subplot()).texts[0].get_text() == "level 96"


def test_improvement_by_weekday_and_over_time(panel, ax):
    mae = daily_mae(panel, 2)
    panel.thief.plot.improvement(baseline="C", by="weekday", level=2, ax=ax)
    grouped = mae.groupby("day.weekday").mean()
    np.testing.assert_allclose(drawn(ax)["A"], 100 * (1 - grouped[0] / grouped[2]))
    assert ticks(ax)[0] == "Mon"
    ax = Figure().add_subplot()
    panel.thief.plot.improvement_over_time(baseline="C", level=2, window=7, ax=ax)
    moving = mae.rolling(day=7).mean()[:, 6:]
    np.testing.assert_allclose(drawn(ax)["A"], 100 * (1 - moving[0] / moving[2]))


def test_correlation_at_one_level_is_a_number_for_each_pair(panel, ax):
    panel.thief.plot.correlation(level=1, ax=ax)
    expected = np.corrcoef((panel.forecast - panel.observed).sel(level=1).values.reshape(3, -1))
    np.testing.assert_allclose(ax.images[0].get_array(), expected)
    assert ax.texts[0].get_text() == f"{expected[0, 1]:.2f}"


def test_weights_of_one_day_and_over_time(panel, ax):
    fit = panel.thief.fit()
    fit.thief.plot.weights(ax=ax)
    expected = fit["weights"].thief.pack().transpose("expert", "node", "period").values
    np.testing.assert_allclose(ax.collections[0].get_array(), expected.reshape(36, 6))

    fits = panel.thief.fit(day=slice("2024-01-20", None))
    drawn_weights = fits.thief.plot.weights(ax=Figure().add_subplot()).collections[0].get_array()
    expected = fits["weights"].mean("period").sum("position").transpose("expert", "level", "day")
    np.testing.assert_allclose(drawn_weights, expected.values.reshape(12, -1), atol=1e-12)
    np.testing.assert_allclose(drawn_weights.sum(axis=0), 1)
    lines = drawn(fits.thief.plot.shares(ax=Figure().add_subplot()))
    np.testing.assert_allclose(lines["B"], fits["share"].sel(expert="B"))


@pytest.fixture(scope="module")
def draws():
    panel = toy_panel(days=120, m=24)
    grid = panel.thief.combine(structure=["by_node", "by_expert"], window=[28, 56])
    one, base = grid.isel(structure=0, window=0), {"structure": "by_expert", "window": 56}
    fits, bands = panel.thief.fit(day=slice("2024-02", None)), one + SPREAD
    return [
        partial(grid.thief.plot.mcb, panel),
        partial(grid.thief.plot.p_values, panel),
        partial(grid.thief.plot.improvement, panel, baseline=base),
        partial(grid.thief.plot.improvement_over_time, panel, baseline=base, window=28),
        partial(grid.thief.plot.improvement, panel, baseline=base, by="position"),
        partial(one.thief.plot.day, panel, base=panel),
        panel.thief.plot.correlation,
        partial(panel.thief.shares(window=[28, 56]).thief.plot.shares),
        partial(bands.thief.plot.fan, panel),
        partial(bands.thief.plot.calibration, panel),
        fits.thief.plot.weights,
        fits.isel(day=-1).thief.plot.weights,
    ]


@pytest.mark.parametrize("page", range(3))
def test_four_figures_of_a_sweep_share_a_page_seven_inches_wide(draws, page):
    figure = Figure((7, 6), layout="constrained")
    words = []
    axes = [
        draw(ax=ax) for draw, ax in zip(draws[4 * page :], figure.subplots(2, 2).flat, strict=False)
    ]
    figure.draw_without_rendering()
    for ax in axes:
        low, high = ax.get_xlim()
        shown = [x for x in ax.get_xticklabels() if low <= x.get_position()[0] <= high]
        words += [x for x in shown if not x.get_rotation()]
        words += [x for x in ax.get_children() if isinstance(x, Text) and x not in ax.texts]
    boxes = [word.get_window_extent() for word in words if word.get_text().strip()]
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.width for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
