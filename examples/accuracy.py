"""Measure `adaptive` and its intervals on real panels, and print the tables in Markdown.

    python examples/accuracy.py DATA [--part steps] [--part intervals] ...

DATA is a folder with the files of docs/accuracy.md. The parts "rival" and "markets" take some
minutes. The second fits its own experts, which needs the extra "experts".
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import click
import pandas as pd
import xarray as xr

import xthief

WARM_UP = 60
QRA_WINDOWS, QRA_REFIT = (91, 182, 364), 7
EXPERTS = ["ARX", "KRR"]


class Case(NamedTuple):
    """A panel, the days on which it is scored, and the options of every call."""

    panel: xr.Dataset
    test: slice
    window: int = 1092
    gap: int = 1

    @property
    def options(self) -> dict[str, int]:
        """The options that `combine`, `adaptive` and `correct` share."""
        return {"window": self.window, "gap": self.gap}

    def shr_be(self) -> xr.DataArray:
        """The paper's method."""
        return self.panel.thief.combine(**self.options)

    def adaptive(self, **steps: object) -> xr.DataArray:
        """The adaptive combination, or some of its steps."""
        return self.panel.thief.adaptive(**self.options, **steps)

    def correct(self, forecast: xr.DataArray) -> xr.DataArray:
        """A forecast with the error correction."""
        return forecast.thief.correct(self.panel.observed, **self.options)

    def score(self, forecast: xr.DataArray) -> xr.Dataset:
        """The scores by level, on the test days."""
        return forecast.sel(day=self.test).thief.score(self.panel.observed)

    def p_value(self, forecast: xr.DataArray, rival: xr.DataArray) -> xr.DataArray:
        """The two-sided Diebold-Mariano test of absolute errors by level, on the test days."""
        tested = forecast.sel(day=self.test)
        return tested.thief.dm_test(rival, self.panel.observed)["p_value"]


def after_warm_up(panel: xr.Dataset, window: int = 1092) -> Case:
    """Score a panel from its 61st day of forecasts."""
    offered = panel.forecast.notnull().any(set(panel.forecast.dims) - {"day"})
    panel = panel.sel(day=offered)
    return Case(panel, slice(panel.day.values[WARM_UP], None), window)


def main_cases(data: Path) -> dict[str, Case]:
    """The three markets that the defaults were chosen on."""
    markets = {"Germany": ("de", "2021"), "Spain": ("es", "2021"), "France": ("fr", "2023")}
    return {
        name: Case(xthief.read_panel(data / "panels" / f"{file}.nc"), slice(first, None))
        for name, (file, first) in markets.items()
    }


def epftoolbox(data: Path) -> Case:
    """The eight single models of the epftoolbox benchmark."""
    panel = xthief.read_panel(data / "downloads" / "epftoolbox_forecasts_de.csv")
    return after_warm_up(panel.drop_sel(expert=["DNN Ensemble", "LEAR Ensemble"]), window=364)


def all_cases(data: Path) -> dict[str, Case]:
    """The three markets and the epftoolbox benchmark."""
    return main_cases(data) | {"epftoolbox": epftoolbox(data)}


def gain(score: xr.DataArray, baseline: xr.DataArray) -> xr.DataArray:
    """The reduction of a score, in percent."""
    return 100 * (1 - score / baseline)


def show(title: str, rows: Mapping[str, Mapping[str, str]], corner: str = "") -> None:
    """Print a table from its rows."""
    table = pd.DataFrame(rows).T
    lines = [[corner, *table.columns], ["---", *["---:"] * table.shape[1]], *table.itertuples()]
    print(f"{title}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)


def steps(data: Path) -> None:
    """What each step adds."""
    rows: dict[str, dict[str, str]] = {}
    for market, case in all_cases(data).items():
        uncorrected = case.adaptive(correct=False)
        methods = {
            "`shr_be`": case.shr_be(),
            "+ `halflife=182`": case.adaptive(robust=False, skill=False, correct=False),
            "+ `robust`": case.adaptive(skill=False, correct=False),
            "+ `skill`": uncorrected,
            "+ `.thief.correct`": case.correct(uncorrected),
            "+ the experts as regressors: **`adaptive`**": case.adaptive(),
        }
        maes = {name: case.score(method).mae.sel(level=1) for name, method in methods.items()}
        for name, mae in maes.items():
            rows.setdefault(name, {})[market] = f"{mae:.3f} ({gain(mae, maes['`shr_be`']):.1f}%)"
    show("Hourly MAE, and its reduction against shr_be", rows, "model")


def split(data: Path) -> None:
    """What the correction gives one expert, and what pooling adds."""
    columns = {}
    for market, case in all_cases(data).items():
        experts = list(case.panel.expert.values)
        corrected = [f"{name}{step}+correct" for name in experts for step in ("", "+shr")]
        pools = ["naive", "sa", "shr_be", "sa+correct", "shr_be+correct", "adaptive"]
        methods = case.panel.thief.compare([*experts, *corrected, *pools], **case.options)
        mae = case.score(methods).mae.sel(level=1).to_series()
        best, rival = mae[experts].idxmin(), mae[corrected].idxmin()
        earned = methods.sel(day=case.test).thief.battery(case.panel.observed)
        share = (earned.profit / earned.perfect).to_series()
        total, own = (gain(mae[name], mae[best]) for name in ("adaptive", rival))
        p_value = case.p_value(methods.loc["adaptive"], methods.loc[rival]).sel(level=1)
        columns[market] = {
            "the best expert": f"{mae[best]:.3f} ({best})",
            "the best corrected expert": f"{mae[rival]:.3f} ({rival.removesuffix('+correct')})",
            **{f"`{name}`": f"{mae[name]:.3f}" for name in pools},
            "rMAE of `adaptive`": f"{mae['adaptive'] / mae['naive']:.3f}",
            "**gain of `adaptive` over the best expert**": f"{total:.1f}%",
            "of which correction": f"{own:.1f}",
            "of which pooling": f"{total - own:.1f}",
            "p-value of pooling": f"{p_value:.0e}",
            "battery, best expert": f"{share[best]:.1%}",
            "battery, best corrected expert": f"{share[rival]:.1%}",
            "battery, `shr_be`": f"{share['shr_be']:.1%}",
            "battery, `adaptive`": f"{share['adaptive']:.1%}",
        }
    show("Hourly MAE, the split of the gain, and profit", pd.DataFrame(columns).T.to_dict())


def levels(data: Path) -> None:
    """The gain at every level."""
    rows = {}
    for market, case in main_cases(data).items():
        shr_be, adaptive = case.shr_be(), case.adaptive()
        gains = gain(case.score(adaptive), case.score(shr_be))
        for name, values, form in (
            ("MAE", gains.mae, "{:.1f}%"),
            ("RMSE", gains.rmse, "{:.1f}%"),
            ("p-value", case.p_value(adaptive, shr_be), "{:.0e}"),
        ):
            rows[f"{market}, {name}"] = {
                f"{k} h": form.format(v) for k, v in values.to_series().items()
            }
    show("Reduction against shr_be by level", rows)


def intervals(data: Path) -> None:
    """Sharpness and coverage of the quantiles."""
    rows = {}
    for market, case in all_cases(data).items():
        for name, forecast in (("`shr_be`", case.shr_be()), ("`adaptive`", case.adaptive())):
            scores = case.score(forecast.thief.quantiles(case.panel.observed))
            coverage = scores.coverage.sel(interval=[0.5, 0.8, 0.9], method="nearest")
            rows[f"{market}, {name}"] = {
                "hourly pinball": f"{scores.pinball.sel(level=1):.3f}",
                **{f"{p:.0%}": f"{v:.1%}" for p, v in coverage.sel(level=1).to_series().items()},
                "worst miss at any level": f"{100 * abs(coverage - coverage.interval).max():.1f}",
            }
    show("Pinball loss over 0.05, ..., 0.95, and hourly coverage", rows)


def rival(data: Path) -> None:
    """The intervals against quantile regression averaging, on the days that both have."""
    rows = {}
    for market, case in all_cases(data).items():
        observed, adaptive = case.panel.observed, case.adaptive()
        regressors = {"the experts": case.panel.forecast, "`adaptive`": adaptive}
        bands = {"`adaptive` with `quantiles`": adaptive.thief.quantiles(observed).sel(level=[1])}
        for name, forecast in regressors.items():
            tried = {
                f"QRA on {name}, {window} days": forecast.thief.qra(
                    observed, window=window, refit=QRA_REFIT, days=case.test, levels=[1]
                )
                for window in QRA_WINDOWS
            }
            best = min(tried, key=lambda label: case.score(tried[label]).pinball.item())
            bands[best] = tried[best]
        names = pd.Index(list(bands), name="model")
        joined = xr.concat(bands.values(), names, join="inner", coords="minimal", compat="override")
        joined = joined.sel(
            day=joined.notnull().any(["quantile", "level", "position"]).all("model")
        )
        scores = case.score(joined).sel(level=1, interval=0.9)
        tests = joined.thief.coverage_test(observed).sel(level=1, interval=0.9)
        p_values = joined.thief.dm_test(joined[0], observed, loss="pinball").p_value
        for at, name in enumerate(names):
            rows[f"{market}, {name}"] = {
                "pinball": f"{scores.pinball[at]:.3f}",
                "p-value": f"{p_values[at].item():.0e}" if at else "",
                "90% covers": f"{scores.coverage[at]:.1%}",
                "Kupiec": f"{(tests.kupiec_p[at] > 0.05).sum():d}",
                "Christoffersen": f"{(tests.christoffersen_p[at] > 0.05).sum():d}",
            }
    show("Hourly pinball loss, and the hours out of 24 that pass each test at 5%", rows)


def held_out(cases: Iterator[tuple[str, Case]]) -> dict[str, dict[str, str]]:
    """One row for each case: adaptive against shr_be, and the 90% interval around it."""
    rows = {}
    for name, case in cases:
        shr_be, adaptive = case.shr_be(), case.adaptive()
        old, new = case.score(shr_be), case.score(adaptive)
        band = adaptive.thief.quantiles(case.panel.observed, [0.05, 0.95], gap=case.gap)
        rows[name] = {
            "days": f"{new.days.sel(level=1):d}",
            "`shr_be`": f"{old.mae.sel(level=1):.2f}",
            "`adaptive`": f"{new.mae.sel(level=1):.2f}",
            "MAE": f"{gain(new.mae, old.mae).sel(level=1):.1f}%",
            "RMSE": f"{gain(new.rmse, old.rmse).sel(level=1):.1f}%",
            "MAE, worst level": f"{gain(new.mae, old.mae).min():.1f}%",
            "p-value": f"{case.p_value(adaptive, shr_be).sel(level=1):.0e}",
            "90% covers": f"{case.score(band).coverage.sel(level=1).item():.1%}",
        }
    return rows


def settings(data: Path) -> None:
    """The same panels in conditions that the defaults were not chosen for."""

    def cases() -> Iterator[tuple[str, Case]]:
        markets = main_cases(data)
        yield (
            "Germany, 2018 to 2020",
            after_warm_up(markets["Germany"].panel.sel(day=slice("2020"))),
        )
        yield "epftoolbox", epftoolbox(data)
        for market, case in markets.items():
            yield f"{market}, `gap=2`", case._replace(gap=2)
        for market, case in markets.items():
            short = case.panel.sel(day=slice("2024-09", None))
            yield f"{market}, from September 2024 only", Case(short, slice("2024-10", None))
        for length in (24, 96):
            yield f"simulated, m = {length}", after_warm_up(xthief.simulate(length=length))

    show("Other conditions, at the finest level", held_out(cases()))


def markets(data: Path) -> None:
    """Further series, with experts fitted by `xthief.backtest`."""

    def case(series: pd.DataFrame, **options: str) -> Case:
        observed = xthief.from_series(series.iloc[:, 0], **options)
        return after_warm_up(xthief.backtest(observed, EXPERTS, window=364, refit=14))

    def cases() -> Iterator[tuple[str, Case]]:
        def read(file: str, column: str | None = None) -> pd.DataFrame:
            return xthief.read_series(data / file, column, tz="Europe/Berlin")

        yield "Finland 2021", case(read("downloads/entsoe_old_fi_2021.csv"))
        yield (
            "Slovenia 2025",
            case(read("downloads/energy_charts_si_2025.csv", "Day Ahead"), resolution="1h"),
        )
        yield "Belgium 2025, m = 96", case(read("downloads/entsoe_new_be_2025.csv"))
        yield (
            "Portugal, m = 96",
            case(read("downloads/omie", "Portugal")["2025-10":], resolution="15min"),
        )
        yield "Swedish load, SE3, sums", case(read("markets/se_load.csv", "SE3"), aggregation="sum")

    show("Other markets, at the finest level", held_out(cases()))


PARTS: dict[str, Callable[[Path], None]] = {
    part.__name__: part for part in (split, steps, levels, intervals, rival, settings, markets)
}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--part", "parts", multiple=True, type=click.Choice(list(PARTS)), default=list(PARTS))
def main(data: Path, parts: tuple[str, ...]) -> None:
    """Print the chosen tables."""
    for part in parts:
        PARTS[part](data)


if __name__ == "__main__":
    main()
