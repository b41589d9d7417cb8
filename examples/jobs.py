"""Time the jobs that people wait for as whole commands, in turns with an earlier commit.

    python examples/benchmark.py jobs
    python examples/jobs.py [--against COMMIT] [--german PANEL.nc] [NAME ...]

The panels are simulated, except the German one. Both versions run from a copy with compiled
bytecode, as after an install. Each time is the best of up to nine runs. `study-96` takes minutes,
and runs only if it is named.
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

import psutil

import xthief

ROOT = Path(__file__).parents[1]
RELEASE = "b2569aa"
GERMAN = ROOT.parent / "shared" / "data" / "panels" / "de.nc"
MORNING = "combine {panel} -o out.csv --method adaptive --quantiles 0.05,0.5,0.95 --start {last}"
# Name: (periods, days, command, whether the earlier commit can run it in reasonable time).
JOBS = {
    "morning-96": (96, 1461, MORNING, True),
    "morning-24": (24, 2557, MORNING, True),
    "morning-24-short": (24, 256, MORNING, False),
    "forecast-96": (96, 1461, "forecast {panel} -o out --replace", False),
    "study-german": (0, 0, "study {panel} -o study --start 2021 --window 1092", True),
    "study-96-quick": (96, 1461, "study {panel} -o study --window 364 --quick", False),
    "study-96": (96, 1461, "study {panel} -o study --window 364", False),
}
# What any command waits for. xarray imports dask.array for its first array, even one in memory.
LIBRARIES = "import os, netCDF4, scipy.linalg, xarray; xarray.DataArray([0]); os._exit(0)"
SECONDS = 60


def measure(arguments: Sequence[str], source: Path, folder: Path) -> tuple[float, float]:
    """The seconds that a Python command takes, and its processes' peak memory in GB."""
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
    if status:
        sys.exit(f"{' '.join(arguments)} failed with status {status} in {source}.")
    return time.perf_counter() - start, peak / 1e9


def race(name: str, runs: Sequence[tuple[Sequence[str], Path]], folder: Path) -> None:
    """Run one or two commands in turns, and print the first's time beside the second's."""
    rounds, deadline = [], time.perf_counter() + SECONDS
    # A ratio needs three rounds, since a shared machine's speed drifts.
    least = 3 if len(runs) > 1 else 1
    while len(rounds) < least or (len(rounds) < 9 and time.perf_counter() < deadline):
        rounds.append([measure(*run, folder) for run in runs])
    (own, memory), *others = (min(results) for results in zip(*rounds, strict=True))
    beside = "".join(f"{other:10.2f}{own / other:8.2f}" for other, _ in others)
    print(f"{name:24}{memory:6.2f}{own:10.2f}{beside}", flush=True)


def jobs(names: Sequence[str] = (), against: str = RELEASE, german: Path = GERMAN) -> None:
    """Whole commands, from start-up to the written file."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        now, then = folder / "now", folder / "then"
        shutil.copytree(ROOT / "xthief", now / "xthief")
        archive = ["git", "archive", against, "xthief", "-o", f"{then}.zip"]
        subprocess.run(archive, cwd=ROOT, check=True)
        shutil.unpack_archive(f"{then}.zip", then)
        compileall.compile_dir(folder, quiet=1)

        print(f"{'job':24}{'GB':>6}{'seconds':>10}{against:>10}{'ratio':>8}")
        for name in names or [*list(JOBS)[:-1], "import"]:
            if name == "import":
                runs = [(["-c", f"import {module}"], now) for module in ("xthief", "xarray")]
                race("import, against xarray", runs, folder)
                race("the libraries alone", [(["-c", LIBRARIES], now)], folder)
                continue
            periods, days, command, comparable = JOBS[name]
            path, last = folder / "panel.nc", None
            if periods:
                panel = xthief.simulate(days, length=periods)
                last = panel.indexes["day"][-1].date()
                known = panel["observed"].where(panel["day"] < panel["day"][-1])
                panel.assign(observed=known).to_netcdf(path)
            elif german.exists():
                shutil.copyfile(german, path)
            else:
                print(f"{name}: skipped, since there is no {german}")
                continue
            arguments = ["-m", "xthief", *command.format(panel=path.name, last=last).split()]
            race(name, [(arguments, source) for source in (now, then)[: 1 + comparable]], folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*JOBS, "import"]))
    parser.add_argument("--against", default=RELEASE)
    parser.add_argument("--german", type=Path, default=GERMAN)
    jobs(**vars(parser.parse_args()))
