import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xthief
from tests.support import shared, toy_panel
from tests.textbook import assert_same
from xthief import XthiefError, XthiefWarning
from xthief.cli.running import cluster
from xthief.findings import report
from xthief.jobs import scheduler
from xthief.panel import Settings
from xthief.studies.computing import Plan
from xthief.studies.formats import as_latex
from xthief.studies.results import StudyMethods
from xthief.studies.scoring import scored_days
from xthief.studies.tables import tables
from xthief.studies.verdict import verdict

OPTIONS = {"start": "2024-02-01", "end": "2024-03-20", "window": 30}
TEST = slice("2024-02-01", "2024-03-20")


def compute_study(
    panel, *, where="synchronous", start=None, end=None, quick=False, horizon=None, **options
):
    plan = Plan.of(panel, Settings(days=slice(start, end), **options), quick=quick, horizon=horizon)
    study, findings = plan.run(where)
    report(findings)
    return study


def case_of(study):
    (case,) = study.cases()
    return case


def small(days=90, **options):
    return toy_panel(days, m=2, **options)


@pytest.fixture(scope="module")
def panel():
    return small()


@pytest.fixture(scope="module")
def study(panel):
    return compute_study(panel, **OPTIONS)


@pytest.fixture(scope="module")
def quick(panel):
    """A quick study, with the paper's test."""
    return compute_study(panel, quick=True, horizon=1, **OPTIONS)


@pytest.fixture(scope="module")
def long():
    """A longer panel and its study, with no window, and no room for a full covariance."""
    panel = small(130)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xthief.studies.computing._MOST_COLUMNS", 8)
        return panel, compute_study(panel, start="2024-02-01")


@pytest.fixture(scope="module")
def variants(panel):
    """One study of several changes to the panel, as zones, scored a few methods at a time.

    Gives the study and its warnings.
    """
    future, late = panel.copy(deep=True), small(seed=1)
    future.observed.loc[..., "2024-03-20":] += 100
    future.forecast.loc[..., "2024-03-21":] *= 2
    late.forecast[0, ..., :70] = np.nan
    that_day = panel.day == np.datetime64("2024-02-13")
    sound = ~that_day | (panel.expert != "A")
    zones = {
        "late": late,
        "same": panel,
        "future": future,
        "wrong unit": panel.assign(forecast=panel.forecast.where(sound, 1000 * panel.forecast)),
        "no forecast": panel.assign(forecast=panel.forecast.where(sound)),
        "no price": panel.assign(observed=panel.observed.where(~that_day)),
    }
    joined = xr.concat(zones.values(), pd.Index(zones, name="zone"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xthief.studies.scoring._VALUES_AT_ONCE", 12_000)
        with pytest.warns(XthiefWarning) as caught:
            return compute_study(joined, **OPTIONS), caught


def zone(variants, name):
    return variants[0].scores.sel(zone=name, drop=True)


def daily_mae(forecast, panel):
    return abs(forecast - panel.observed).mean("position").sel(day=TEST)


def test_forecasts_are_those_of_the_public_calls(panel, study):
    combined = panel.thief.combine(window=30)
    expected = {
        "B": panel.forecast.loc["B"],
        "sa": panel.forecast.mean("expert"),
        "shr_be": combined,
        "shr_be without A": panel.drop_sel(expert="A").thief.combine(window=30),
        "C+shr": panel.thief.reconcile(window=30).sel(expert="C"),
        "adaptive": panel.thief.adaptive(window=30),
        "shr_be+correct": combined.thief.correct(panel, window=30),
        "A+correct": panel.forecast.loc["A"].thief.aggregate().thief.correct(panel, window=30),
    }
    saved = study.forecasts().compute()
    for method, forecast in expected.items():
        np.testing.assert_allclose(saved.forecast.loc[method], forecast.sel(day=TEST))
        np.testing.assert_allclose(
            study.scores.mae.loc[method], daily_mae(forecast, panel).mean("day")
        )
    bands = combined.thief.quantiles(panel.observed).sel(day=TEST)
    np.testing.assert_allclose(saved.quantiles.sel(combination="shr_be"), bands)
    assert (study.scores.days == 49).all()


def test_zones_are_studied_apart_and_a_few_methods_at_a_time_change_nothing(study, variants):
    late, same, *_ = variants[0].cases()
    assert (late.labels, same.labels) == ({"zone": "late"}, {"zone": "same"})
    assert_same(same.scores.drop_vars("zone"), study.scores)
    assert late.by_level["days"].loc[["A", "B"], 1].tolist() == [0, 49]


def test_days_after_the_end_change_nothing(study, variants):
    again = variants[0].forecasts().sel(zone="future", drop=True)
    xr.testing.assert_allclose(*(x[["forecast", "quantiles"]] for x in (again, study.forecasts())))


def printed(latex):
    """The cells of each row, by its label."""
    rows = [x.removesuffix(r" \\").split(" & ") for x in latex.splitlines() if x.startswith("{}")]
    return {label[2:].replace("\\", ""): cells for label, *cells in rows}


def marks(cells):
    return [re.findall(r"script{(\w+)}", cell) for cell in cells]


@pytest.mark.parametrize("metric", ["mae", "rmse"])
def test_the_tables_are_those_of_table_and_compare(panel, study, metric):
    main, structures, *_ = (printed(as_latex([({}, x)])) for x in tables(case_of(study), metric))
    methods = panel.thief.compare(list(structures), window=30, days=TEST)
    options = {"metric": metric, "decimals": case_of(study).decimals(metric)}
    assert structures == printed(methods.thief.table(panel, baseline=[], **options).to_latex())

    marked = printed(methods.thief.table(panel, baseline=["A", "A+shr"], **options).to_latex())
    for method in ("A+shr", "shr_be"):
        assert marks(main[f"{method} over A, %"]) == marks(marked[method])
    assert any(marks(marked["A+shr"]) + marks(marked["shr_be"]))


def test_gains_and_marks_of_the_main_table(panel, study, quick):
    loss = daily_mae(study.forecasts().compute().forecast, panel).sortby("level")
    rows = [row for row in tables(case_of(quick), "mae")[0].rows if row.over]
    assert len(rows) == 9
    for row in rows:
        own, base = loss.loc[row.method], loss.loc[row.over]
        np.testing.assert_allclose(row.values, 100 * (1 - own.mean("day") / base.mean("day")))
        for mark, rival in (("a", row.over), ("b", f"{row.over}+shr")):
            alike = [False, False]
            if rival != row.method:
                alike = stats.ttest_rel(own, loss.loc[rival], axis=-1).pvalue >= 0.01
            assert [mark in marks for marks in row.marks] == list(alike)
    assert len({marks for row in rows for marks in row.marks}) > 1


def test_the_verdict_and_the_tables_use_the_default_test(panel, study):
    forecast = study.forecasts().compute().forecast
    comparison = case_of(study).compare("shr_be", "A")
    expected = xthief.dm_test(forecast.loc["shr_be"], forecast.loc["A"], panel).p_value
    assert comparison.p_value == pytest.approx(expected.sel(level=1).item())
    found = study.scores.dm_p_value.sel(loss="absolute", model="shr_be", against="A")
    np.testing.assert_allclose(found, expected)
    assert comparison.days == 49


def test_a_method_that_would_cost_many_days_stays_out():
    methods = StudyMethods(["A", "B"])
    first_days = {"shr_be": 0, "A": 20, "B": 60, "lis": 0, "gis": 10}
    covered = xr.DataArray(
        np.arange(100) >= np.array(list(first_days.values()))[:, None],
        {"model": list(first_days)},
        ("model", "day"),
    )
    covered[3, 90:] = False  # It has more days than A, but an expert goes first.
    used = scored_days(covered.expand_dims(level=[1]), methods)
    assert used.sum("day").values.ravel().tolist() == [80, 80, 0, 0, 80]


def test_in_sample_errors_on_numbered_days_in_memory_and_on_disk():
    panel, past = small(30).assign_coords(day=np.arange(30)), small(5, seed=1)
    errors = (past.forecast - past.observed).drop_vars("day").rename(day="lag")
    # Five errors, each twice, make a singular covariance for "lis". That gives no warning.
    panel["errors"] = xr.concat([errors, 2 * errors], "lag").expand_dims(day=panel.day)
    eager, lazy = (
        compute_study(x, start="15") for x in (panel.thief.pack(), panel.thief.pack().chunk(day=8))
    )
    expected = panel.thief.combine().thief.pack().sel(day=slice(15, None))
    np.testing.assert_allclose(eager.forecasts().compute().forecast.loc["shr_be"], expected)
    assert eager.scores.errors == "in-sample"
    assert (eager.scores.days.sel(model="lis") == 0).all()
    xr.testing.assert_allclose(lazy.scores, eager.scores)

    with pytest.warns(XthiefWarning) as caught:
        days = case_of(compute_study(panel.isel(day=slice(6)))).by_level["days"][1]
    assert any("leaves out adaptive" in str(warning.message) for warning in caught)
    assert (days["shr_be"], days["adaptive"]) == (6, 0)


def test_a_full_covariance_that_is_too_large_is_left_out(long):
    study = case_of(long[1])
    days = study.by_level["days"][1]
    assert any("too long: shr; lis; qis; gis." in line for line in verdict(study).caveats)
    assert set(days.index[days == 0]) == {"shr", "lis", "qis", "gis"}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.drop_vars("observed"), {}, '"observed"'),
        (lambda p: p, {"start": "2031"}, "run from 2024-01-01 to 2024-03-30"),
        (lambda p: p, {"start": "02/03/2024"}, "Write days in that form"),
        (lambda p: p, {"start": "2024-03", "end": "2024-02"}, "no day from 2024-03 to 2024-02"),
        (lambda p: p, {"end": "2024-01-05"}, "too few errors"),
        (lambda p: p.assign(observed=p.observed[..., :40]), {"start": "2024-03"}, "No day of the"),
    ],
)
def test_bad_input_is_refused(panel, change, options, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(XthiefError, match=message):
        compute_study(change(panel), quick=True, **options)


def half(given):
    return (given.forecast.sel(expert="A", drop=True) + 3 * given.observed) / 4


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A panel with a broker of base and peak, and the folder and scores of the public call."""
    panel, folder = toy_panel(80, m=6, levels=[6, 1]), tmp_path_factory.mktemp("study")
    quotes = panel.observed.thief.products(["base", "peak"]).expand_dims(expert=["broker"])
    quotes = quotes + 0.3 * np.random.default_rng(0).normal(size=quotes.shape)
    quoted = xr.merge([panel, quotes.rename("product_forecast")], join="outer", compat="override")
    methods = ["cc_be", {"mine": half}]
    return (
        quoted,
        folder,
        xthief.study(quoted, folder, methods=methods, start="2024-02-15", horizon=1),
    )


def test_the_function_writes_the_report_with_a_method_of_ones_own(written):
    panel, folder, scores = written
    np.testing.assert_allclose(scores.mae.loc["mine"], scores.mae.loc["A"] / 4)
    xr.testing.assert_allclose(scores, xr.load_dataset(folder / "scores.nc"))
    assert {"mine", "cc_be"} < set(pd.read_csv(folder / "main_mae.csv")["method"])
    assert "mine did significantly better" in (folder / "report.html").read_text("utf-8")
    with pytest.raises(XthiefError, match='already has a method "sa"'):
        xthief.study(panel, folder, methods={"sa": half})


def test_a_broker_of_base_and_peak_shows_in_the_shares_of_the_baseload(written):
    quoted, _, scores = written
    expected = quoted.thief.combine(days=slice("2024-02-15", None)).thief.score(quoted.observed).mae
    np.testing.assert_allclose(scores.mae.loc["shr_be"], expected)
    broker = scores.sel(expert="broker").mean("day")
    assert broker.base_share > 0.8 > 0.4 > broker.share


def test_the_further_results_are_those_of_the_public_calls(panel, study):
    scores, saved = study.scores, study.forecasts().compute()
    main = saved.forecast.loc[study.methods.main]
    expected = {
        "rmae": main.thief.score(panel, metrics="rmae").rmae,
        "mae_by_weekday": main.thief.score(panel, by="weekday").mae,
        "mae_by_position": main.thief.score(panel, by="position").mae,
        "battery_profit": main.thief.battery(panel, hours=12).profit,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(scores[name].loc[study.methods.main], values)
    found = scores.mcs_p_value.loc["squared", study.methods.main]
    np.testing.assert_allclose(found, main.thief.mcs(panel, loss="squared").p_value)
    np.testing.assert_allclose(scores.rmae.loc["naive"], 1)
    draws = panel.thief.combine(window=30).thief.sample(panel, size=200, min_periods=19, days=TEST)
    for name, values in (
        draws.thief.score(panel, metrics=["crps", "energy"]).drop_vars("days").items()
    ):
        np.testing.assert_allclose(scores[name].sel(combination="shr_be"), values)
    for name, level in (("share", None), ("base_share", 2)):
        expected = panel.thief.shares(level=level, window=30, days=TEST)
        np.testing.assert_allclose(scores[name], expected)


def test_the_intervals_meet_their_benchmark_on_the_same_days(long):
    panel, scores = long[0], long[1].scores
    adaptive = panel.thief.adaptive()
    regressors = xr.concat([panel.forecast, adaptive.expand_dims(expert=["adaptive"])], "expert")
    rival = regressors.thief.qra(panel, refit=28).dropna("day", how="all")
    ours = adaptive.thief.quantiles(panel).sel(day=rival.day)
    assert 0 < rival.sizes["day"] == scores.common_days.min() < scores.interval_days.min()
    for name, bands in (("qra", rival), ("adaptive", ours)):
        found = scores.sel(interval_method=name, interval=0.9)
        np.testing.assert_allclose(found.common_pinball, bands.thief.score(panel).pinball, 1e-6)
        tests = bands.thief.coverage_test(panel).sel(interval=0.9)
        np.testing.assert_allclose(found.kupiec_p, tests.kupiec_p)


def test_a_feed_in_another_unit_is_left_out_of_every_method(variants):
    (told,) = (str(x.message) for x in variants[1] if "wrong unit" in str(x.message))
    assert "left out" in told
    assert_same(zone(variants, "wrong unit"), zone(variants, "no forecast"))


def test_a_missing_price_does_not_let_naive_take_a_day_from_the_others(variants):
    assert (zone(variants, "no price").days == 48).all()


def test_the_settings_are_those_that_each_method_used(study, long):
    assert (study.scores.window, study.scores.halflife) == (30, "none; 182 for adaptive")
    assert long[1].scores.window == "none; 1092 for adaptive, +correct"


def test_a_quick_study_has_the_same_main_results_and_says_what_it_left_out(study, quick):
    assert list(quick.scores.model.values) == study.methods.main
    xr.testing.assert_allclose(quick.scores.mae, study.scores.mae.loc[study.methods.main])
    xr.testing.assert_allclose(quick.scores.coverage, study.scores.coverage)
    assert verdict(case_of(quick)).headline == verdict(case_of(study)).headline
    assert any("left out" in line for line in verdict(case_of(quick)).caveats)


def test_a_long_study_names_quick_before_it_starts(caplog):
    def refuse(*_, **__):
        raise RuntimeError("no work")

    plan = Plan.of(xthief.simulate(days=400, length=96), Settings())
    with caplog.at_level("INFO", "xthief"), pytest.raises(RuntimeError, match="no work"):
        plan.run(refuse)
    assert "quick=True gives the verdict" in caplog.text


def test_the_french_verdict():
    panel = xthief.read_panel(shared("data/panels/fr.nc"))
    study = case_of(compute_study(panel, start="2023", window=1092, quick=True))
    mae = study.by_level["mae"][1]
    assert mae["shr_be"] < mae["KRR"] == pytest.approx(16.76, abs=5e-3)
    assert mae["adaptive"] < 13.3 < mae[study.corrected_expert] < 14
    assert "pooling adds" in verdict(study).headline


def test_each_horizon_is_a_case_with_its_own_gap(panel):
    ahead = panel.assign(forecast=panel.forecast.expand_dims(horizon=[1, 3]))
    _, third = compute_study(ahead, **OPTIONS).cases()
    alone = compute_study(panel, gap=3, **OPTIONS)
    assert (third.labels, verdict(third)) == ({"horizon": 3}, verdict(case_of(alone)))
    drawn = ["crps", "energy"]  # The horizon also decides the order of the draws.
    xr.testing.assert_allclose(
        third.scores.drop_vars(["horizon", *drawn]), alone.scores.drop_vars(drawn)
    )
    combined = ahead.sel(horizon=[3]).thief.combine(window=30)
    draws = combined.thief.sample(panel.observed, size=200, min_periods=19, days=TEST)
    expected = draws.thief.score(panel.observed, metrics=drawn).squeeze("horizon")
    for name in drawn:
        np.testing.assert_allclose(third.scores[name].sel(combination="shr_be"), expected[name])


def test_processes_and_a_cluster_give_the_same_results_and_warnings(panel):
    broken = small(120)
    broken.forecast[0, ..., 100] *= 1000

    def run(**options):
        with pytest.warns(XthiefWarning) as caught:
            scores = compute_study(broken, start="2024-01-20", quick=True, **options).scores
        return scores, {str(x.message) for x in caught if x.category is not UserWarning}

    expected, said = run()
    assert any("look broken" in message for message in said)
    with scheduler(1) as processes:
        others = [run(where=processes)]
    with cluster(1, None):
        others.append(run(where=None))
    for scores, messages in others:
        xr.testing.assert_allclose(scores, expected, rtol=1e-10)
        assert messages == said
