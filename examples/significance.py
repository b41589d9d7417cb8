"""How often each test of significance rejects equally good forecasts at 5%, on simulated losses.

python examples/significance.py
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import xthief

TRIALS, METHODS, WARM_UP = 1000, 6, 100


def noise(days: int, correlation: float) -> xr.DataArray:
    """Autoregressive series of unit variance, as (model, trial, position, day)."""
    shocks = np.random.default_rng(days).normal(size=(METHODS, TRIALS, 1, WARM_UP + days))
    values = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., WARM_UP:]
    return xr.DataArray(values, {"day": range(days)}, ("model", "trial", "position", "day"))


def rejections(errors: xr.DataArray, horizon: int | None) -> Iterator[tuple[str, xr.DataArray]]:
    """Whether each test rejects in each trial."""
    forecast, observed = 10 + errors, 0 * errors[0]
    for test in (xthief.dm_test, xthief.gw_test):
        yield test.__name__, test(*forecast[:2], observed, horizon=horizon)["p_value"] < 0.05
    ranks = xthief.mcb(forecast, observed, horizon=horizon and 1)
    spread = ranks["mean_rank"].max("model") - ranks["mean_rank"].min("model")
    yield "mcb", spread > ranks["critical_distance"]
    yield "friedman_p", ranks["friedman_p"] < 0.05
    block = horizon and int(errors.sizes["day"] ** 0.5)
    yield (
        "mcs",
        xthief.mcs(forecast, observed, block=block, resamples=500)["p_value"].min("model") < 0.05,
    )
    bands = observed + xr.DataArray([-1.2816, 1.2816], {"quantile": [0.1, 0.9]})
    yield "kupiec_p", xthief.coverage_test(bands, errors[0], horizon=horizon)["kupiec_p"] < 0.05


if __name__ == "__main__":
    cases = [(days, rho, None) for days in (30, 120, 730) for rho in (0, 0.6, 0.9)]
    rates = {
        ("textbook" if horizon else "default", days, rho): {
            name: 100 * float(rejects.mean())
            for name, rejects in rejections(noise(days, rho), horizon)
        }
        for days, rho, horizon in [*cases, (730, 0.6, 1)]
    }
    print(pd.DataFrame(rates).rename_axis(columns=["test", "days", "correlation"]).round(1).T)
