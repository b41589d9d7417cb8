"""What a study found, in plain words.

The best of forty methods looks good on any data, so the verdict is on a candidate from three that
are fixed in advance. Its rivals, the best expert with and without error correction, are picked with
hindsight. The corrected one splits the gain into what correction gives and what pooling adds.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xthief.evaluation.scores import percent_gain
from xthief.studies.results import (
    ADAPTIVE,
    AVERAGE,
    LOSSES,
    QRA,
    REFERENCE,
    SIGNIFICANCE,
    CaseStudy,
    Comparison,
)
from xthief.studies.scoring import KEPT_DAYS

_FEW_DAYS, _VERY_FEW_DAYS = 100, 30
_COVERAGE_SLACK = 0.04
CONFIDENCE_SET = 0.1
QUICK = (
    "This quick study left out the other estimators, the sequential and leave-one-out methods "
    "with their tables, the experts' shares, CRPS, the energy score and quantile regression "
    "averaging."
)


class Verdict(NamedTuple):
    """A recommendation, its main figures, the further evidence, and what limits it."""

    headline: str
    summary: list[str]
    evidence: list[str]
    caveats: list[str]


def verdict(study: CaseStudy) -> Verdict:
    """The verdict on one case."""
    benchmarks = _benchmarks(study)
    headline = _headline(study, benchmarks)
    if study.days < _VERY_FEW_DAYS:
        headline += f" This rests on only {_days(study.days)}."
    return Verdict(
        headline,
        [_accuracy(study), *_coverage(study), *_profit(study)],
        [*_against_benchmarks(study, benchmarks), *_levels(study), *_confidence_set(study)],
        list(_caveats(study)),
    )


def _benchmarks(study: CaseStudy) -> dict[str, Comparison]:
    """The candidate's comparisons with each method that a reader would ask about."""
    methods, days = study.methods, study.by_level["days"][study.finest]
    unscored = [expert for expert in methods.experts if not days[expert]]
    names = [study.expert, study.corrected_expert, *methods.average, REFERENCE]
    names += [*methods.own, study.best(methods.all), *unscored]
    found = {x: study.compare(study.candidate, x) for x in names if x and x != study.candidate}
    return {name: test for name, test in found.items() if test}


def _name(method: str) -> str:
    return "the simple average" if method == AVERAGE else method


def _margin(test: Comparison) -> str:
    if np.isnan(test.gain):
        return "higher than"
    if round(test.gain, 1) == 0:
        return "about the same as"
    return f"{abs(test.gain):.1f}% {'lower' if test.gain > 0 else 'higher'} than"


def _significance(test: Comparison) -> str:
    if np.isnan(test.p_value):
        return "too few days for a test"
    p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
    p_value = p_value.replace(" ", "\N{NO-BREAK SPACE}")
    return f"{'' if test.p_value < SIGNIFICANCE else 'not '}significant, {p_value}"


def _days(count: int) -> str:
    return "1 day" if count == 1 else f"{count:,} days"


def _headline(study: CaseStudy, benchmarks: dict[str, Comparison]) -> str:
    candidate, expert, methods = _name(study.candidate), study.expert, study.methods
    corrected = study.corrected_expert
    if expert is None:
        advice = f"No expert covers enough of the test period to measure {candidate} against."
    else:
        whose = f"{expert}, the {'best' if methods.average else 'only'} expert"
        margin = f"MAE is {_margin(benchmarks[expert])} that of {whose}"
        correction = study.compare(corrected, expert) if corrected else None
        if corrected and correction and correction.better and benchmarks[corrected].worse:
            return (
                f"Use {corrected}, one expert with error correction: it is significantly more "
                f"accurate than {candidate}, and its MAE is {_margin(correction)} that of {whose}."
            )
        if benchmarks[expert].worse:
            return f"Keep {whose}: it is significantly more accurate than {candidate}."
        if not benchmarks[expert].better:
            advice = f"No clear gain: with {candidate} the {margin}, and chance could explain that."
        else:
            advice = f"Use {candidate}: its {margin}, and the gain is significant."
            if corrected and correction:
                advice += _split(study, benchmarks[expert].gain, correction, benchmarks[corrected])
            if AVERAGE in benchmarks and not benchmarks[AVERAGE].better:
                advice += " It is not clearly better than the simple average."
    for name, test in benchmarks.items():
        if test.worse and name in methods.experts:
            advice += f" But on the days that it has, {name} alone is significantly better."
        # This one was picked from all methods, so its p-value is multiplied by their number.
        elif test._replace(p_value=test.p_value * len(methods.all)).worse:
            advice += f" {name} did significantly better than {candidate}, and deserves a look."
    return advice


def _split(study: CaseStudy, total: float, correction: Comparison, pooling: Comparison) -> str:
    """Split the `total` gain into what one expert gets from the error correction, and the rest."""
    corrected, pools = study.corrected_expert, "pooling" if study.methods.average else "reconciling"
    own = round(correction.gain, 1)
    if not own > 0:
        first = f" Error correction alone gains nothing ({corrected}), so that is due to {pools}"
        return f"{first}{'' if pooling.better else ', though it is not clearly better than that'}."
    first = f" Error correction alone gives {own:.1f}% ({corrected})"
    if (rest := round(total, 1) - own) < -0.05:
        unclear = "" if pooling.worse else ", though not significantly"
        return f"{first}, so {pools} costs {-rest:.1f} points{unclear}."
    if not rest > 0.05:
        return f"{first}, and {pools} adds nothing to that."
    clear = "significant" if pooling.better else "not significant"
    return f"{first}, and {pools} adds {rest:.1f} points, which is {clear}."


def _units(study: CaseStudy) -> str:
    return f" {study.scores.attrs['units']}" if "units" in study.scores.attrs else ""


def _accuracy(study: CaseStudy) -> str:
    mae, rmae = (study.by_level[x].loc[study.candidate, study.finest] for x in ("mae", "rmae"))
    relative = "" if np.isnan(rmae) else f", which is {rmae:.2f} of the naive forecast's (rMAE)"
    return (
        f"Over {_days(study.days)}, the MAE of {_name(study.candidate)} on "
        f"{study.names.level(study.finest)} is {mae:.{study.decimals('mae')}f}{_units(study)}"
        f"{relative}."
    )


def _against_benchmarks(study: CaseStudy, benchmarks: dict[str, Comparison]) -> Iterator[str]:
    candidate = _name(study.candidate)
    mae, places = study.by_level["mae"][study.finest], study.decimals("mae")
    best = "best" if study.methods.average else "only"
    roles: dict[str | None, str] = {
        study.best(study.methods.all): f", the best of all {mae.count()} methods in hindsight",
        REFERENCE: ", the plain coherent combination",
        **dict.fromkeys([AVERAGE, *study.methods.own], ""),
        study.corrected_expert: f", the {best} corrected expert",
        study.expert: f", the {best} expert",
    }
    for name, test in benchmarks.items():
        if name in roles:
            facts = f"{mae[name]:.{places}f}; {_significance(test)}"
            benchmark = f"{_name(name)}{roles[name]}"
            yield f"The MAE of {candidate} is {_margin(test)} that of {benchmark} ({facts})."
        else:
            yield (
                f"The expert {name} has too few days for the tables. On its {_days(test.days)}, "
                f"the MAE of {candidate} is {_margin(test)} its own ({_significance(test)})."
            )
    if study.candidate == AVERAGE:
        yield "The simple average need not add up across levels; sa+shr does."
    if study.candidate == ADAPTIVE and study.expert:
        plain = study.compare(REFERENCE, study.expert)
        assert plain is not None
        yield (
            f"By combination without any correction ({REFERENCE}), the MAE is {_margin(plain)} "
            f"that of {study.expert} ({_significance(plain)})."
        )


def _confidence_set(study: CaseStudy) -> Iterator[str]:
    p_values = study.scores["mcs_p_value"].sel(loss="absolute", level=study.finest).to_series()
    if inside := list(p_values[p_values > CONFIDENCE_SET].sort_values(ascending=False).index):
        yield (
            f"Of the {p_values.count()} main methods, the {1 - CONFIDENCE_SET:.0%} model "
            f"confidence set on {study.names.level(study.finest)} holds {', '.join(inside)}."
        )


def _profit(study: CaseStudy) -> Iterator[str]:
    if "battery_profit" not in study.scores or study.expert is None:
        return
    profit, perfect = study.scores["battery_profit"].to_series(), study.scores["battery_perfect"]
    share = profit.dropna() / (perfect.item() or float("nan"))
    benchmarks = [x for x in (study.expert, study.corrected_expert) if x in share]
    if benchmarks and study.candidate in share.dropna():
        others = " and ".join(f"{share[name]:.1%} on {name}" for name in benchmarks)
        yield (
            f"A battery that trades on {_name(study.candidate)} earns {share[study.candidate]:.1%} "
            f"of what perfect foresight would, against {others}."
        )


def _levels(study: CaseStudy) -> Iterator[str]:
    found: dict[str, dict[int, Comparison]] = {metric.upper(): {} for metric in LOSSES}
    for metric, level in itertools.product(LOSSES, study.by_level["mae"]):
        expert = study.best(study.methods.experts, metric, level)
        if expert and (test := study.compare(study.candidate, expert, metric, level)):
            found[metric.upper()][level] = test
    if (count := len(found["MAE"])) < 2:
        return
    mae, rmse = (sum(test.better for test in levels.values()) for levels in found.values())
    behind = {
        name: [study.names.level(level) for level, c in levels.items() if not round(c.gain, 1) >= 0]
        for name, levels in found.items()
    }
    worse = [f"{name} on {', '.join(levels)}" for name, levels in behind.items() if levels]
    yield (
        f"Against each level's best expert, {_name(study.candidate)} gains significantly at "
        f"{mae} of {count} levels in MAE, and at {rmse} in RMSE."
    ) + (f" It has the higher {' and the higher '.join(worse)}." if worse else "")


def _coverage(study: CaseStudy) -> Iterator[str]:
    if method := study.interval_method:
        scores = study.scores.sel(combination=method, level=study.finest, interval=0.9)
        cover, days = scores["coverage"].item(), scores["interval_days"].item()
        found = f"The 90% interval around {method} held {cover:.1%} of the observations"
        # Two standard errors, if a day's periods all fell inside or outside together.
        if abs(cover - 0.9) > max(_COVERAGE_SLACK, 2 * (0.9 * 0.1 / days) ** 0.5):
            found += f", so it was too {'wide' if cover > 0.9 else 'narrow'}"
        yield f"{found}.{_against_qra(study, method)}"


def _against_qra(study: CaseStudy, method: str) -> str:
    if "qra_p_value" not in study.scores:
        return ""
    scores = study.scores.sel(level=study.finest)
    ours, benchmark = scores["common_pinball"].sel(interval_method=[method, QRA]).values
    p_value = scores["qra_p_value"].sel(interval_method=method).item()
    if np.isnan(ours + benchmark):
        return ""
    test = Comparison(percent_gain(ours, benchmark).item(), p_value, 0)
    return (
        f" The pinball loss is {_margin(test)} that of quantile regression averaging "
        f"({_significance(test)})."
    )


def _unscored(study: CaseStudy) -> Iterator[str]:
    """Name the methods that have no score at some levels, grouped by those levels."""
    days = study.by_level["days"]
    groups: dict[tuple[int, ...], list[str]] = {}
    for method, row in days.iterrows():
        if (lacking := tuple(row.index[row == 0])) and method not in study.too_large:
            groups.setdefault(lacking, []).append(method)
    for levels, methods in groups.items():
        some = f" on {', '.join(map(study.names.level, levels))}"
        where = "" if len(levels) == days.shape[1] else some
        yield f"Not scored{where}: {'; '.join(methods)}."
    if groups:
        yield (
            "A method is not scored where it cannot be computed, or where it would leave less "
            f"than {KEPT_DAYS:.0%} of the days to compare on. A later start or a longer window "
            "may bring it in."
        )


def _caveats(study: CaseStudy) -> Iterator[str]:
    if study.days < _FEW_DAYS:
        yield f"With only {_days(study.days)} to test on, the ranking may well change."
    if not study.methods.average:
        yield "There is one expert, so nothing is combined: any gain is from its own past errors."
    possible = study.scores["daily_loss"][0].loc[REFERENCE].sel(level=study.finest).count().item()
    if study.days < possible:
        yield (
            f"Of the {possible:,} days that {REFERENCE} could be tested on, the tables use the "
            f"{study.days:,} that all scored methods have."
        )
    yield from _unscored(study)
    if study.too_large:
        yield (
            f"Left out, since their full covariance would take too long: "
            f"{'; '.join(study.too_large)}. To try them, use xthief.compare."
        )
    if study.methods.quick:
        yield QUICK
    textbook = " The tables and figures use the textbook test, which is more lenient."
    yield (
        f"Significant means p < {SIGNIFICANCE:g} in a two-sided Diebold-Mariano test that allows "
        f"for autocorrelated losses.{'' if study.lags.robust else textbook}"
    )
