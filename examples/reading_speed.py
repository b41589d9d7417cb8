"""Time `read_panel` and `read_series` on long CSV files, as a ratio to `pandas.read_csv`.

Each file has 612,000 simulated rows. Times are CPU time, the best of five. Memory is the growth of
the peak resident size in a new process, which is read as Linux gives it. Last, a folder of 1,208
simulated daily files in OMIE's layout is timed.

    python examples/reading_speed.py
"""

import multiprocessing
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import xthief

Reader = Callable[[Path], object]


def write_files(folder: Path) -> dict[Path, Reader]:
    """Three long files, each with the call that reads it."""
    panel = xthief.simulate(days=2_550)
    panel.thief.save(folder / "saved_panel.csv")
    forecasts = panel["forecast"].to_series().dropna().rename("value")
    forecasts.to_csv(folder / "long_forecasts.csv")
    times = pd.date_range("2005", periods=len(forecasts), freq="15min", tz="CET", name="time")
    prices = np.random.default_rng(0).normal(80, 30, len(times)).round(2)
    pd.Series(prices, times, name="price").to_csv(folder / "one_series.csv")
    return {
        folder / "saved_panel.csv": xthief.read_panel,
        folder / "long_forecasts.csv": xthief.read_panel,
        folder / "one_series.csv": xthief.read_series,
    }


def write_daily_files(folder: Path) -> None:
    """A file for each day, in hours and from October 2025 in quarter-hours."""
    times = pd.date_range("2023-01-01", "2025-10-01", freq="h", tz="CET", inclusive="left")
    times = times.append(pd.date_range("2025-10-01", "2026-04-22 23:45", freq="15min", tz="CET"))
    prices = pd.Series(np.random.default_rng(0).normal(80, 30, len(times)).round(2), times)
    for day, values in prices.groupby(times.date):
        rows = "".join(f"{day:%Y;%m;%d};{n};{x};{x};\n" for n, x in enumerate(values, start=1))
        (folder / f"marginalpdbc_{day:%Y%m%d}.1").write_text(f"MARGINALPDBC;\n{rows}*\n")


def peak_megabytes() -> float:
    """The most memory that this process has used. Linux gives it in kB."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3


def measure(read: Reader, path: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    before = peak_megabytes()
    read(path)
    memory = peak_megabytes() - before
    times = timeit.repeat(lambda: read(path), timer=time.process_time, number=1, repeat=5)
    return min(times), memory


def main() -> None:
    """Print a Markdown table."""
    print("| file | MB | pandas, s | xthief, s | ratio | pandas, MB | xthief, MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    processes = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, processes.Pool(1, maxtasksperchild=1) as pool:
        for path, read in write_files(Path(folder)).items():
            (base, base_memory), (own, memory) = (
                pool.apply(measure, (reader, path)) for reader in (pd.read_csv, read)
            )
            print(
                f"| {path.stem} | {path.stat().st_size / 1e6:.0f} | {base:.2f} | {own:.2f} | "
                f"{own / base:.1f} | {base_memory:.0f} | {memory:.0f} |"
            )
        (daily := Path(folder, "omie")).mkdir()
        write_daily_files(daily)
        seconds, _ = measure(xthief.read_series, daily)
        print(f"\n{len(list(daily.iterdir())):,} daily files: {seconds:.2f} s")


if __name__ == "__main__":
    main()
