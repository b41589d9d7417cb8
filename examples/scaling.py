"""Measure how xthief scales, on simulated data.

    python examples/scaling.py [growth] [workers] [memory]

`memory` writes 3 GB to the temporary folder.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import xarray as xr
from benchmark import DAYS, WINDOW, best
from distributed import Client
from many_zones import hourly_mae, lazy_zones, local_cluster, zone


def growth() -> None:
    """Ten times the days, and ten times the zones, on one thread, graph building included."""

    def seconds(panel: xr.Dataset) -> float:
        lazy = panel.chunk(day=366)
        return best(lambda: lazy.thief.combine(window=WINDOW).compute(scheduler="sync"))[0] / 1e3

    short, long = seconds(zone(0, DAYS)), seconds(zone(0, 10 * DAYS))
    print(f"{DAYS} days: {short:.2f} s. Ten times the days: {long / short:.1f} times as long.")
    few, many = (seconds(lazy_zones(n, DAYS).compute().chunk(zone=1)) for n in (2, 20))
    print(f"2 zones: {few:.2f} s. Ten times the zones: {many / few:.1f} times as long.")


def workers(zones: int = 48) -> None:
    """One worker process against two."""
    times = []
    for count in (1, 2):
        with local_cluster(count) as cluster, Client(cluster):
            hourly_mae(lazy_zones(4, 100)).compute()  # Each worker imports xthief.
            elapsed, mae = best(hourly_mae(lazy_zones(zones, WINDOW + DAYS)).compute, 1)
        times.append(elapsed / 1e3)
        print(f"{zones} zones, {count} worker(s): {times[-1]:.1f} s, mean MAE {mae.mean():.10f}")
    print(f"Two workers are {times[0] / times[1]:.2f} times as fast as one.")


def memory() -> None:
    """The peak memory of the command line on in-sample errors of the paper's size."""
    forecast = zone(0, DAYS)["forecast"]
    errors = da.random.default_rng(0).normal(
        size=(*forecast.shape, WINDOW), chunks=(-1, -1, 16, -1)
    )
    panel = xr.Dataset(
        {"forecast": forecast, "errors": ((*forecast.dims, "lag"), errors)},
        {"lag": np.arange(1, WINDOW + 1)},
    )
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "panel.nc"), Path(folder, "out.nc")
        panel.to_netcdf(source)
        start, peak = time.perf_counter(), 0
        command = psutil.Popen(
            [sys.executable, "-m", "xthief", "combine", source, "-o", target],
            stdout=subprocess.DEVNULL,
        )
        while command.poll() is None:
            peak = max(peak, command.memory_info().rss)
            time.sleep(0.01)
        if not target.exists():
            sys.exit("xthief combine failed")
        print(
            f"{source.stat().st_size / 1e9:.1f} GB of errors streamed in "
            f"{time.perf_counter() - start:.1f} s, with a peak of {peak / 1e9:.2f} GB."
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, workers, memory)}
    warnings.filterwarnings("ignore", "Some forecasts look broken")
    for name in sys.argv[1:] or parts:
        parts[name]()
