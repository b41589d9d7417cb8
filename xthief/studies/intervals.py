"""The study's prediction intervals: scores, tests, and quantile regression as a benchmark."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xthief.evaluation.comparison import join_methods
from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, Metric, daily_loss, losses
from xthief.evaluation.qra import regressed_quantiles
from xthief.evaluation.significance import compare_losses, interval_tests
from xthief.exceptions import XthiefError, show
from xthief.findings import Finding, computed
from xthief.panel import Panel, Settings
from xthief.studies.results import QRA, Made
from xthief.uncertainty.intervals import TWENTIETHS, WINDOW, fewest_scenarios
from xthief.uncertainty.simulation import intervals_of

DRAWS, QRA_REFIT = 200, 28
INTERVALS = (0.5, 0.8, 0.9)
_PROBABILITIES = np.array(TWENTIETHS)
# The draws of so many days are in memory at once.
_CHUNK_DAYS = 64


class Around(NamedTuple):
    """The quantiles around one combination, or else why there are none."""

    quantiles: xr.DataArray | None
    daily: xr.Dataset
    """The mean losses of its quantiles and its draws, by level and day."""
    findings: list[Finding]


def around(made: Made, panel: Panel, settings: Settings, quick: bool) -> Around:
    """The intervals on the test period, from a combination that reaches back before it."""
    if not made.arrays:
        return Around(None, xr.Dataset(), [])
    ((label, combined),) = made.arrays.items()
    fewest = fewest_scenarios(_PROBABILITIES)
    own = Settings(
        window=WINDOW, gap=settings.gap, min_periods=fewest, days=settings.days, screen="drop"
    )
    panel = replace(panel, forecast=combined.chunk(day=_CHUNK_DAYS))
    try:
        simulated, findings = intervals_of(panel, own, _PROBABILITIES, 0 if quick else DRAWS)
        lazy = xr.Dataset({"quantiles": simulated["quantiles"]})
        for forecast in simulated.values():
            contest = Contest(replace(panel, forecast=forecast))
            metrics: dict[str, Metric] = {
                name: x for name, x in METRICS.items() if x.kind == contest.kind
            }
            lazy = lazy.assign({k: contest.daily(x) for k, x in losses(contest, metrics).items()})
        result = computed(lazy, findings).expand_dims(method=[label], axis=2)
    except XthiefError as error:
        detail = f"The study has no prediction intervals. combination {show(label)}: {error}"
        return Around(None, xr.Dataset(), [Finding("no_intervals", detail, label)])
    recorded = {"window": WINDOW, "min_periods": fewest, "gap": settings.gap}
    quantiles = result["quantiles"].assign_attrs(recorded)
    return Around(quantiles, result.drop_dims("node"), findings)


def benchmark(
    reference: Made, adaptive: Made, panel: Panel, settings: Settings
) -> xr.DataArray | None:
    """Quantile regression averaging at the finest and coarsest level, if the history suffices."""
    # It regresses on the last combination too, or it would lose merely for lack of the correction.
    (combined,) = (adaptive.arrays or reference.arrays).values()
    experts = panel.forecast.sel(day=combined.indexes["day"]).drop_vars("expert")
    regressors = xr.concat([experts, combined], "expert").rename(expert="method")
    panel = replace(panel, forecast=regressors).on_levels(_ends(panel))
    own = Settings(
        window=364, gap=settings.gap, refit=QRA_REFIT, min_periods=56, days=settings.days
    )
    try:
        return regressed_quantiles(panel, own, _PROBABILITIES)
    except XthiefError:
        return None


def _ends(panel: Panel) -> list[int]:
    return sorted({panel.tree.levels[0], panel.tree.levels[-1]})


@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals around the combinations, and their benchmark."""

    quantiles: xr.DataArray
    """(series, horizon, method, quantile, node, day)."""
    daily: xr.Dataset
    benchmark: xr.DataArray | None
    """(series, horizon, quantile, node, day), at the finest and coarsest level."""

    @classmethod
    def of(
        cls, combinations: list[Around], years: list[xr.DataArray | None], findings: list[Finding]
    ) -> Self | None:
        """Join the results of the tasks, and add their findings. None without any quantiles."""
        findings += [finding for one in combinations for finding in one.findings]
        if not (bands := [one.quantiles for one in combinations if one.quantiles is not None]):
            return None
        quantiles = xr.concat(bands, "method")
        daily = xr.concat([x.daily for x in combinations if x.quantiles is not None], "method")
        fitted = [year for year in years if year is not None]
        regressed = xr.concat(fitted, "day").reindex(day=quantiles["day"]) if fitted else None
        return cls(quantiles, daily, regressed)

    def scores(self, contest: Contest) -> xr.Dataset:
        """The scores of each combination, on the days that they all have, wrapped for the user."""
        used = contest.common_days(self.daily["pinball"].notnull())
        units = contest.panel.layout.units
        result = xr.Dataset({"interval_days": used.sum("day")})
        for name, metric in METRICS.items():
            if name in self.daily:
                weight = used if name == "energy" else used * contest.observed_nodes
                result[name] = self.daily[name].weighted(weight).mean("day")
                result[name].attrs = {"units": str(units)} if units and metric.has_units else {}
        return _wrapped(contest, result, "combination")

    def with_benchmark(self, contest: Contest) -> Contest:
        """The contest of the combinations and their benchmark, at the finest and coarsest level."""
        panel = replace(contest.panel, forecast=self.quantiles).on_levels(_ends(contest.panel))
        if self.benchmark is not None:
            rival = join_methods({QRA: self.benchmark})
            panel = replace(panel, forecast=xr.concat([panel.forecast, rival], "method"))
        return Contest(panel, gap=contest.gap)


def _wrapped(contest: Contest, result: xr.Dataset, dim: str) -> xr.Dataset:
    """These methods are not those of the study, so they lie along another dimension."""
    return replace(contest, dim=dim, given_dims=(dim,)).wrap(result.rename(method=dim))


def side_by_side(contest: Contest) -> tuple[xr.Dataset, list[Finding]]:
    """Score and test the intervals of all methods, on the days that they all have."""
    used = contest.common_days()
    daily = daily_loss(contest, "pinball").where(used)
    result = xr.Dataset({"common_pinball": daily.mean("day"), "common_days": used.sum("day")})
    if QRA in daily.indexes["method"]:
        # Volatile spells last, so the losses may be correlated over n^(1/3) days.
        lags = max(round(result["common_days"].max().item() ** (1 / 3)) - 1, 0)
        rival, ahead = daily.sel({"method": QRA}, drop=True), contest.ahead() + lags
        test = compare_losses(daily, rival, ahead, "dm", "two-sided", contest.record)
        result["qra_p_value"] = test["p_value"]
    edges = sorted(round((1 + side * p) / 2, 6) for p in INTERVALS for side in (-1, 1))
    bounds = contest.forecast.sel(quantile=edges).where(contest.by_node(used))
    tests = interval_tests(contest.with_forecast(bounds))
    hits = (tests["coverage"] * tests["days"]).sum("position")
    days = tests["days"].sum("position")
    result = result.assign(tests[["kupiec_p", "christoffersen_p"]].data_vars)
    result["common_coverage"] = hits / days.where(days > 0)
    if units := contest.panel.layout.units:
        result["common_pinball"].attrs["units"] = str(units)
    return _wrapped(contest, result, "interval_method"), contest.findings
