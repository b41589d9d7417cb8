"""Measure what `neighbours` gains and costs on real European zones.

    python examples/coupled_zones.py europe.nc [--inputs all load none] [--workers 2]

The file has hourly `price`, `load`, `solar` and `wind` on (time, zone). Its last year is scored.
Each backtest has a process of its own, so that its peak memory can be told.
"""

import argparse
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import pandas as pd
from distributed import Client
from many_zones import local_cluster

import xthief

INPUTS = {"all": ["load", "solar", "wind"], "load": ["load"], "none": []}


def run(path: str, inputs: str, neighbours: bool, workers: int) -> tuple[pd.Series, dict]:
    """Each zone's hourly MAE under `adaptive`, and the backtest's seconds and gigabytes."""
    warnings.simplefilter("ignore", xthief.XthiefWarning)
    prices, regressors = xthief.read_prices(path, "price", INPUTS[inputs])
    with ExitStack() as stack:
        if workers:
            stack.enter_context(Client(stack.enter_context(local_cluster(workers))))
        start = time.perf_counter()
        panel = xthief.backtest(prices, "auto", regressors, neighbours=neighbours)
        cost = {"seconds": time.perf_counter() - start}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    cost["GB"] = peak / (1e9 if sys.platform == "darwin" else 1e6)
    year = str(prices.indexes["day"][-1].year)
    errors = abs(xthief.adaptive(panel) - panel["observed"]).sel(level=1, day=year)
    return errors.mean(["position", "day"]).to_series(), cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=list(INPUTS))
    parser.add_argument("--workers", type=int, default=0, help="of a local dask cluster")
    given = parser.parse_args()
    for inputs in given.inputs:
        mae, costs = pd.DataFrame(), {}
        for case, neighbours in {"alone": False, "together": True}.items():
            with ProcessPoolExecutor(1) as process:
                job = process.submit(run, given.path, inputs, neighbours, given.workers)
                mae[case], costs[case] = job.result()
        mae.loc["mean"] = mae.mean()
        mae["gain, %"] = 100 * (1 - mae["together"] / mae["alone"])
        print(f"Regressors: {inputs}", mae.round(2).to_string(), sep="\n")
        print(pd.DataFrame(costs).round(2), flush=True)
