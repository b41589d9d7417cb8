"""The honest plain numpy that the benchmark measures xthief against: a loop, and a batch.

The loop does this for each day: estimate the blocks from the window, assemble the dense W, and
solve. Run as a script, it times the loop on the arrays in a folder.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

Array = NDArray[np.float64]
WINDOW = 1092
INPUTS = ("summing", "forecasts", "errors", "starts")


def linear(errors: Array) -> Array:
    """Linear shrinkage, with two Gram matrices for its intensity."""
    n = len(errors)
    w = errors.T @ errors / n
    variance = np.diag(w)
    squares = errors**2 / variance
    r2 = w**2 / np.outer(variance, variance)
    v = (squares.T @ squares - n * r2) / (n * (n - 1))
    intensity = np.clip((v.sum() - np.trace(v)) / (r2.sum() - np.trace(r2)), 0, 1)
    return intensity * np.diag(variance) + (1 - intensity) * w


def nonlinear(errors: Array, rule: str) -> Array:
    """The inverse shrinkage of Ledoit and Wolf, for more days than columns."""
    n, p = errors.shape
    values, vectors = np.linalg.eigh(errors.T @ errors / n)
    c, u = p / n, 1 / values
    h = (c**2 / p) ** 0.35
    difference = u - u[:, None]
    below = difference**2 + (h * u) ** 2
    theta = (u * difference / below).mean(axis=1)
    a = theta**2 + (h * u**2 / below).mean(axis=1) ** 2
    lis = 1 / np.maximum((1 - c) * u + 2 * c * u * theta, u.min())
    qis = 1 / (u * ((1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * a))
    delta = {"lis": lis, "qis": qis * values.sum() / qis.sum(), "gis": np.sqrt(lis * qis)}[rule]
    return (vectors * delta) @ vectors.T


def estimator(label: str, experts: int, nodes: int) -> Callable[[Array], Array]:
    """The function from a window (day, column) to the dense W, for one of the paper's labels."""
    if label == "wls":
        return lambda errors: np.diag((errors**2).mean(axis=0))
    rule, _, structure = label.partition("_")
    blocks = {
        "": [slice(None)],
        "be": [slice(q * nodes, (q + 1) * nodes) for q in range(experts)],
        "bn": [slice(i, None, nodes) for i in range(nodes)],
    }[structure]

    def estimate(errors: Array) -> Array:
        w = np.zeros((experts * nodes, experts * nodes))
        for block in blocks:
            part = errors[:, block]
            w[block, block] = linear(part) if rule == "shr" else nonlinear(part, rule)
        return w

    return estimate


def loop(
    label: str, summing: Array, forecasts: Array, errors: Array, starts: NDArray[np.int64]
) -> Array:
    """Combine the forecasts (day, column), each with the window of errors from its start."""
    experts = forecasts.shape[1] // len(summing)
    estimate, design = estimator(label, experts, len(summing)), np.tile(summing, (experts, 1))
    results = []
    for forecast, start in zip(forecasts, starts, strict=True):
        weighted = np.linalg.solve(estimate(errors[start : start + WINDOW]), design)
        results.append(summing @ np.linalg.solve(design.T @ weighted, weighted.T @ forecast))
    return np.array(results)


def batched(summing: Array, forecast: Array, observed: Array) -> Array:
    """Combine the last day of many series at once, with linear shrinkage by expert.

    `forecast` is (series, expert, node, day) and `observed` is (series, node, day). Nothing is
    checked, and nothing may be missing. Only the blocks of W are formed.
    """
    errors = forecast[..., :-1] - observed[:, None, :, :-1]
    days, diagonal = errors.shape[-1], np.arange(len(summing))
    w = errors @ errors.mT / days
    variance = w[..., diagonal, diagonal]
    squares = errors**2 / variance[..., None]
    r2 = w**2 / (variance[..., None] * variance[..., None, :])
    v = (squares @ squares.mT - days * r2) / (days * (days - 1))
    v[..., diagonal, diagonal] = r2[..., diagonal, diagonal] = 0
    w *= 1 - np.clip(v.sum(axis=(2, 3)) / r2.sum(axis=(2, 3)), 0, 1)[..., None, None]
    w[..., diagonal, diagonal] = variance
    weighted = np.linalg.solve(w, summing).mT
    periods = np.linalg.solve(
        weighted.sum(axis=1) @ summing, (weighted @ forecast[..., -1:]).sum(1)
    )
    return (summing @ periods)[..., 0]


if __name__ == "__main__":
    arrays = [np.load(Path(sys.argv[2], f"{name}.npy")) for name in INPUTS]
    times = []
    with threadpool_limits(1):
        for _ in range(3):
            start = time.perf_counter()
            loop(sys.argv[1], *arrays)
            times.append(time.perf_counter() - start)
    print(1e3 * min(times) / len(arrays[1]))
