"""Combine many simulated zones on a dask cluster, without holding them in one place.

python examples/many_zones.py [--zones 40] [--workers 2 | --scheduler ADDRESS]
"""

import argparse
import time

import dask
import dask.array as da
import xarray as xr
from distributed import Client, LocalCluster

import xthief


def zone(seed: int, days: int) -> xr.Dataset:
    """One simulated market, packed."""
    return xthief.simulate(days, seed=seed).thief.pack()


def lazy_zones(zones: int, days: int) -> xr.Dataset:
    """A panel whose zones are made on the workers. For files, use `xr.open_mfdataset`."""
    like = zone(0, days)
    made = [dask.delayed(zone)(seed, days) for seed in range(zones)]
    variables = {
        name: (
            ("zone", *array.dims),
            da.stack([da.from_delayed(one[name].values, array.shape, float) for one in made]),
        )
        for name, array in like.data_vars.items()
    }
    return xr.Dataset(variables, {**like.coords, "zone": range(zones)})


def hourly_mae(panel: xr.Dataset) -> xr.DataArray:
    """The lazy MAE of the combination in each zone."""
    return panel.thief.combine(window=1092).thief.score(panel["observed"])["mae"].sel(level=1)


def local_cluster(workers: int) -> LocalCluster:
    """Worker processes of one thread each, which is what suits these small matrices."""
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zones", type=int, default=40)
    parser.add_argument("--days", type=int, default=2553)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--scheduler")
    given = parser.parse_args()
    with Client(given.scheduler or local_cluster(given.workers)):
        start = time.perf_counter()
        mae = hourly_mae(lazy_zones(given.zones, given.days)).compute()
        seconds = time.perf_counter() - start
        print(f"{given.zones} simulated zones of {given.days} days in {seconds:.1f} s")
        print(f"Hourly MAE from {mae.min():.2f} to {mae.max():.2f}")
