"""Time the jobs that people wait for as whole commands, in turns with the last release.

    python examples/benchmark.py jobs
    python examples/jobs.py [--against COMMIT] [--data FOLDER] [NAME ...]

The mornings are `xthief forecast` on real prices, in an empty folder and then in that of the day
before. The panels are simulated, except the German one. Both versions run from a copy with compiled
bytecode, as after an install. Each time is the best of up to nine runs. `europe` and `study-96`
take minutes, and run only if they are named.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil
import xarray as xr

import xthief

ROOT = Path(__file__).parents[1]
RELEASE = "7d2c4ce"
DATA = ROOT.parent / "shared" / "data"
# Name: (file, first day, last day with prices, options).
MORNINGS = {
    "three-years": (
        "markets/de.csv",
        "2022-01-01",
        "2024-12-30",
        "--column price --exogenous load --exogenous renewables",
    ),
    "ten-years": ("markets/de.csv", "2015-01-01", "2024-12-30", "--column price"),
    "quarter-hours": ("markets/es_quarters.csv", "2023-01-01", "2026-08-09", "--resolution 15min"),
    "europe": (
        "europe.nc",
        "2022-01-01",
        "2023-12-30",
        "--column price --exogenous load --exogenous solar --exogenous wind",
    ),
}
COMBINE = "combine {panel} -o out.csv --method adaptive --quantiles 0.05,0.5,0.95 --start {last}"
# Name: (periods, days, command).
JOBS = {
    "combine-96": (96, 1461, COMBINE),
    "combine-24": (24, 2557, COMBINE),
    "study-german": (0, 0, "study {panel} -o study --start 2021 --window 1092"),
    "study-96-quick": (96, 1461, "study {panel} -o study --window 364 --quick"),
    "study-96": (96, 1461, "study {panel} -o study --window 364"),
}
SLOW = ("europe", "study-96")
# What any command waits for. xarray imports dask.array for its first array, even one in memory.
LIBRARIES = "import os, netCDF4, scipy.linalg, xarray; xarray.DataArray([0]); os._exit(0)"
SECONDS = 60


class Run(NamedTuple):
    """A Python command, the code that it runs, and the folder that "out" starts as."""

    arguments: Sequence[str]
    source: Path
    output: Path | None = None


def measure(run: Run, folder: Path) -> tuple[float, float]:
    """The seconds that a command takes, and its processes' peak memory in GB."""
    arguments, source, output = run
    shutil.rmtree(folder / "out", ignore_errors=True)
    if output:
        shutil.copytree(output, folder / "out")
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(source)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while True:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        with suppress(psutil.TimeoutExpired):
            status = process.wait(0.25)
            break
    if status not in (0, 3):
        sys.exit(f"{' '.join(arguments)} failed with status {status} in {source}.")
    return time.perf_counter() - start, peak / 1e9


def race(name: str, ours: Run, baseline: Run | None, folder: Path) -> None:
    """Run a command and its baseline in turns, and print their times."""
    runs, rounds = [ours, *filter(None, [baseline])], []
    deadline = time.perf_counter() + SECONDS
    # A ratio needs three rounds, since a shared machine's speed drifts.
    while len(rounds) < (3 if baseline else 1) or (
        len(rounds) < 9 and time.perf_counter() < deadline
    ):
        rounds.append([measure(run, folder) for run in runs])
    best = [min(results) for results in zip(*rounds, strict=True)]
    (own, memory), (theirs, _) = best[0], best[-1]
    beside = f"{theirs:10.2f}{own / theirs:8.2f}" if baseline else ""
    print(f"{name:28}{memory:6.2f}{own:10.2f}{beside}", flush=True)


def known_on(source: Path, first: str, today: pd.Timestamp, folder: Path) -> str:
    """Write a file as it stood on a morning: prices up to today, and regressors a day further."""
    days = [f"{today + pd.Timedelta(days=ahead):%Y-%m-%d}" for ahead in (0, 1)]
    path = folder / f"{days[0]}{source.suffix}"
    if source.suffix == ".nc":
        data = xr.load_dataset(source).sel(time=slice(first, days[1]))
        data.assign(price=data["price"].sel(time=slice(days[0]))).to_netcdf(path)
    else:
        table = pd.read_csv(source, dtype=str)
        day = table["time"].str[:10]
        table["price"] = table["price"].where(day <= days[0])
        table[day.between(first, days[table.shape[1] > 2])].to_csv(path, index=False)
    return path.name


def morning(name: str, data: Path, now: Path, then: Path | None, folder: Path) -> None:
    """`xthief forecast` in an empty folder, and in the folder that yesterday's run left."""
    file, first, last, options = MORNINGS[name]
    if not (data / file).exists():
        print(f"{name}: skipped, since there is no {data / file}")
        return
    yesterday, today = (
        f"-m xthief forecast {known_on(data / file, first, day, folder)} -o out {options}".split()
        for day in pd.date_range(end=last, periods=2)
    )

    def next_morning(source: Path) -> Run:
        measure(Run(yesterday, source), folder)
        return Run(today, source, (folder / "out").rename(folder / f"{name} {source.name}"))

    race(name, Run(today, now), then and Run(today, then), folder)
    race(f"{name}, next morning", next_morning(now), then and next_morning(then), folder)


def on_panel(name: str, data: Path, now: Path, then: Path | None, folder: Path) -> None:
    """A command that takes a panel of forecasts."""
    (periods, days, command), path, last = JOBS[name], folder / "panel.nc", None
    if periods:
        panel = xthief.simulate(days, length=periods)
        last = panel.indexes["day"][-1].date()
        known = panel["observed"].where(panel["day"] < panel["day"][-1])
        # An earlier release refuses a file that states a later format.
        for part in (panel, *panel.values(), known):
            part.attrs.pop("xthief_format_version", None)
        panel.assign(observed=known).to_netcdf(path)
    elif (german := data / "panels" / "de.nc").exists():
        shutil.copyfile(german, path)
    else:
        print(f"{name}: skipped, since there is no {german}")
        return
    arguments = ["-m", "xthief", *command.format(panel=path.name, last=last).split()]
    race(name, Run(arguments, now), then and Run(arguments, then), folder)


def jobs(names: Sequence[str] = (), against: str = RELEASE, data: Path = DATA) -> None:
    """Whole commands, from start-up to the written file."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        now, then = folder / "now", folder / "then"
        shutil.copytree(ROOT / "xthief", now / "xthief")
        archive = ["git", "archive", against, "xthief", "-o", f"{then}.zip"]
        subprocess.run(archive, cwd=ROOT, check=True)
        shutil.unpack_archive(f"{then}.zip", then)
        compileall.compile_dir(folder, quiet=1)

        print(f"{'job':28}{'GB':>6}{'seconds':>10}{against:>10}{'ratio':>8}")
        for name in names or [x for x in (*MORNINGS, *JOBS, "import") if x not in SLOW]:
            if name == "import":
                ours, theirs = (Run(["-c", f"import {x}"], now) for x in ("xthief", "xarray"))
                race("import, against xarray", ours, theirs, folder)
                race("the libraries alone", Run(["-c", LIBRARIES], now), None, folder)
            else:
                job = morning if name in MORNINGS else on_panel
                job(name, data, now, None if name in SLOW else then, folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choices = ", ".join([*MORNINGS, *JOBS, "import"])
    parser.add_argument("names", nargs="*", metavar="NAME", help=choices)
    parser.add_argument("--against", default=RELEASE)
    parser.add_argument("--data", type=Path, default=DATA)
    jobs(**vars(parser.parse_args()))
