"""Time xthief beside the plain loop on simulated data, and check that both give the same numbers.

    python examples/benchmark.py [jobs] [rolling] [lag] [mint] [estimators] [calls] [series]

`jobs` times whole commands: see jobs.py. In the others,
xthief runs through the accessor on all days, with the threading that it finds. The loop runs on
one BLAS thread, on the first days only, since each of its days costs the same. Each time is the
best of three runs, or of as many as fit in 12 seconds. `mint` needs the extra `benchmark`.
`series` times one cycle of thousands of small series, beside numpy that takes them all at once.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from baselines import INPUTS, WINDOW, Array, batched, loop
from jobs import jobs
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf
from threadpoolctl import threadpool_limits

import xthief

DAYS = 1461
SECONDS = 12
STRUCTURES = {"": "full", "be": "by_expert", "bn": "by_node"}


def best(job: Callable[[], Any], runs: int = 3) -> tuple[float, Any]:
    """The shortest time of a job in milliseconds, and its result."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        result = job()
        times.append(1e3 * (time.perf_counter() - start))
    return min(times), result


def rows(array: xr.DataArray) -> Array:
    """An array as (day, column)."""
    packed = array.thief.pack().transpose("day", ...)
    return np.ascontiguousarray(packed.values.reshape(len(packed), -1))


def race(
    name: str, ours: Callable[[], xr.DataArray], plain: Callable[[], Array], same: bool = True
) -> float:
    """Print both times for a day and their ratio, and return ours."""
    # Taking turns gives both the same share of whatever else the machine is doing.
    own = other = np.inf
    rounds, start = 0, time.perf_counter()
    while (rounds := rounds + 1) <= 3 or time.perf_counter() < start + SECONDS:
        elapsed, result = best(ours, 1)
        own = min(own, elapsed / result.sizes["day"])
        with threadpool_limits(1):
            elapsed, expected = best(plain, 1)
        other = min(other, elapsed / len(expected))
    difference = np.abs(rows(result)[: len(expected)] - expected).max() / np.abs(expected).max()
    if same and not difference < 1e-8:
        sys.exit(f"{name}: the results differ by {difference:.1e}")
    agreement = f"{difference:12.0e}" if same else f"{'time only':>12}"
    print(f"{name:34}{own:10.3f}{other:10.3f}{other / own:8.1f}x{agreement}", flush=True)
    return own


def race_loop(
    name: str, ours: Callable[[], xr.DataArray], label: str, *arrays: Array, alone: bool
) -> float:
    """Race the plain loop in this process and, if `alone`, as a script of its own.

    Here the C library has learnt to keep large blocks of memory. In a new process it gives the
    loop's temporary arrays back to the system every day, which makes the same loop slower.
    """
    own = race(name, ours, partial(loop, label, *arrays))
    if alone:
        with tempfile.TemporaryDirectory() as folder:
            for key, array in zip(INPUTS, arrays, strict=True):
                np.save(Path(folder, key), array)
            script = Path(__file__).with_name("baselines.py")
            other = float(subprocess.check_output([sys.executable, script, label, folder]))
        print(f"{'  the loop as a script of its own':44}{other:10.3f}{other / own:8.1f}x")
    return own


def rolled(m: int, label: str, looped: int, days: int = DAYS) -> float:
    """Race one estimator on rolling realised errors."""
    panel = xthief.simulate(WINDOW + days, length=m)
    rule, _, blocks = label.partition("_")
    options = (
        {"structure": "wls"} if rule == "wls" else {"structure": STRUCTURES[blocks], "shrink": rule}
    )
    return race_loop(
        f"m = {m}, rolling, {label}",
        partial(panel.thief.combine, window=WINDOW, days=slice(panel.day[WINDOW], None), **options),
        label,
        xthief.hierarchy(m)["summing_matrix"].values,
        rows(panel["forecast"])[WINDOW : WINDOW + looped],
        rows(panel["forecast"] - panel["observed"]),
        np.arange(looped),
        alone=label == "shr_be",
    )


def floor(m: int) -> float:
    """The time of a day's four Cholesky factorisations and triangular solves alone."""
    nodes = xthief.hierarchy(m).sizes["node"]
    errors = np.random.default_rng(0).normal(size=(4, nodes, WINDOW))
    blocks, sides = errors @ errors.swapaxes(1, 2), errors[:, :, : m + 1]
    times = []
    with threadpool_limits(1):
        for _ in range(200):
            pairs = [(w.copy().T, b.copy().T) for w, b in zip(blocks, sides, strict=True)]
            start = time.perf_counter()
            for w, b in pairs:
                dtrsm(1.0, dpotrf(w, 1, 0, 1)[0], b, 1, 1, 1, 0, 1)
            times.append(1e3 * (time.perf_counter() - start))
    return min(times)


def rolling() -> None:
    """The default estimator on hours and on quarter-hours."""
    for m, looped in ((24, 200), (96, 30)):
        own, least = rolled(m, "shr_be", looped), floor(m)
        print(f"  its floor is {least:.3f} ms, so it takes {own / least:.1f} times that")


def lag(days: int = 200) -> None:
    """A separate sample of errors for each day, in both layouts."""
    panel = xthief.simulate(WINDOW + days).thief.pack()
    errors = panel["forecast"] - panel["observed"]
    forecast = panel["forecast"].isel(day=slice(WINDOW, None))
    samples = errors.values[
        ..., np.arange(WINDOW, WINDOW + days)[:, None] - np.arange(1, WINDOW + 1)
    ]
    samples = samples * np.random.default_rng(0).uniform(0.9, 1.1, samples.shape)
    lagged = forecast.expand_dims(lag=np.arange(1, WINDOW + 1), axis=-1).copy(data=samples.copy())
    stacked = np.ascontiguousarray(samples.reshape(-1, days * WINDOW).T)
    summing = xthief.hierarchy(24)["summing_matrix"].values
    for layout in ("pack", "unpack"):
        given = [getattr(array.thief, layout)() for array in (forecast, lagged)]
        arrays = summing, rows(forecast), stacked, WINDOW * np.arange(days)
        ours = partial(given[0].thief.combine, given[1])
        race_loop(f"m = 24, lag, {layout}ed", ours, "shr_be", *arrays, alone=True)


def mint(looped: int = 200) -> None:
    """One expert, against hierarchicalforecast. That centres the errors, so only time counts."""
    try:
        from hierarchicalforecast.methods import MinTrace
    except ImportError:
        print('mint: skipped. In the checkout, run: pip install ".[benchmark]"')
        return
    panel = xthief.simulate(WINDOW + DAYS).isel(expert=0)
    forecast, observed = rows(panel["forecast"]).T, rows(panel["observed"]).T
    summing = xthief.hierarchy(24)["summing_matrix"].values

    def plain() -> Array:
        return np.array(
            [
                MinTrace("mint_shrink").fit_predict(
                    S=summing,
                    y_hat=forecast[:, [day + WINDOW]],
                    y_insample=observed[:, day : day + WINDOW],
                    y_hat_insample=forecast[:, day : day + WINDOW],
                )["mean"][:, 0]
                for day in range(looped)
            ]
        )

    ours = partial(panel.thief.reconcile, window=WINDOW, days=slice(panel.day[WINDOW], None))
    race("one expert, against MinTrace", ours, plain, same=False)


def estimators() -> None:
    """The paper's other 12 estimators, each against its own loop."""
    rolled(24, "wls", 100)
    for label in (
        rule + blocks for rule in ("shr", "lis", "qis", "gis") for blocks in ("", "_be", "_bn")
    ):
        if label != "shr_be":
            rolled(24, label, 100, days=365)


def calls() -> None:
    """Other calls, as multiples of the time of `combine`."""
    panel = xthief.simulate(WINDOW + DAYS)
    zones = xr.concat([xthief.simulate(400, seed=seed) for seed in range(19)], "zone")
    zones = xr.concat([zones, zones.sum("zone", skipna=False)], "zone").assign_coords(
        zone=range(20)
    )
    across = partial(zones.thief.combine, zones={19: range(19)}, days=slice(zones.day[-20], None))
    combine = partial(panel.thief.combine, window=WINDOW)
    unit = best(combine, 5)[0] / panel.sizes["day"]
    for name, job in {
        "adaptive": panel.thief.adaptive,
        "bounds that never bind": partial(combine, bounds=(-500, 4000)),
        "bounds at zero": partial(combine, bounds=(0, None)),
        "20 zones, by_zone": partial(across, structure="by_zone"),
        "20 zones, by_expert": across,
    }.items():
        elapsed, result = best(job)
        own = elapsed / result.sizes["day"]
        print(f"{name:34}{own:10.3f}    {own / unit:.1f} times combine", flush=True)


def sales(count: int, m: int, cycles: int, experts: int = 3) -> xr.Dataset:
    """A packed panel of seasonal sums. Each expert has errors of its own, and shares some."""
    rng, tree = np.random.default_rng(0), xthief.hierarchy(m, aggregation="sum")
    summing, level = tree["summing_matrix"].values, rng.lognormal(4, 1, (count, 1, 1))
    expected = level * (
        1 + 0.3 * np.sin(2 * np.pi * (np.arange(m)[:, None] / m + rng.random(level.shape)))
    )
    observed = summing @ (expected + 0.1 * level * rng.normal(size=(count, m, cycles)))
    own = rng.normal(size=(count, experts, len(summing), cycles)) * np.sqrt(summing.sum(1))[:, None]
    forecast = (summing @ expected)[:, None] + 0.05 * level[:, None] * own
    variables = {
        "forecast": (("series", "expert", "node", "day"), forecast),
        "observed": (("series", "node", "day"), observed),
    }
    coords = {name: tree[name] for name in ("level", "position", "aggregation")}
    return xr.Dataset(variables, coords | {"day": np.arange(cycles)})


def in_turns(name: str, ours: Callable[[], xr.DataArray], rival: Callable[[], Array]) -> None:
    """Print the least processor time of one cycle of many series, both on one thread."""
    own = other = np.inf
    with threadpool_limits(1):
        for _ in range(7):
            start = time.process_time()
            result, middle = ours(), time.process_time()
            expected = rival()
            own, other = min(own, middle - start), min(other, time.process_time() - middle)
    difference = np.abs(result.values[..., 0] / expected - 1).max()
    if not difference < 1e-8:
        sys.exit(f"{name}: the results differ by {difference:.1e}")
    print(f"{name:44}{own:10.4f}{other:10.4f}{own / other:8.2f}{difference:12.0e}", flush=True)


def series() -> None:
    """Many small series: `combine` against batched numpy, and `reconcile` against MinTrace."""
    print(f"{'processor seconds':44}{'xthief':>10}{'rival':>10}{'ours/it':>8}{'difference':>12}")
    for m, errors in ((7, 100), (12, 30)):
        panel = sales(5000, m, errors + 1)
        summing = xthief.hierarchy(m, aggregation="sum")["summing_matrix"].values
        rival = partial(batched, summing, panel["forecast"].values, panel["observed"].values)
        for screen in ("off", "certain"):
            ours = partial(panel.thief.combine, days=[errors], screen=screen)
            in_turns(f"5,000 series, m = {m}, {errors} errors, {screen}", ours, rival)

    forecast = sales(1428, 12, 1, experts=1)["forecast"].isel(expert=0)
    ours, base = partial(forecast.thief.reconcile, structure="str"), forecast.values[..., 0].T

    def plain() -> Array:
        weighted = summing.T / summing.sum(axis=1)
        return (summing @ np.linalg.solve(weighted @ summing, weighted @ base)).T

    in_turns("1,428 months, str, against one numpy solve", ours, plain)
    try:
        from hierarchicalforecast.methods import MinTrace
    except ImportError:
        print('MinTrace: skipped. In the checkout, run: pip install ".[benchmark]"')
        return
    reconciled = partial(MinTrace("wls_struct").fit_predict, S=summing, y_hat=base)
    in_turns("the same, against MinTrace on bare arrays", ours, lambda: reconciled()["mean"].T)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (jobs, rolling, lag, mint, estimators, calls, series)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown workload {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    # The simulated errors have heavy tails, so screening doubts a day now and then.
    warnings.filterwarnings("ignore", "Some forecasts look broken")
    for name in sys.argv[1:] or parts:
        if name not in ("jobs", "series"):
            print(f"{'ms a day':34}{'xthief':>10}{'baseline':>10}{'ratio':>9}{'difference':>12}")
        parts[name]()
