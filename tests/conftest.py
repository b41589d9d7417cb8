"""Parallel workers use one BLAS thread each, or they would compete for the cores."""

import os

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """Run the whole suite on all cores that we may use, and chosen tests in this process."""
    from dask.system import CPU_COUNT

    return 0 if config.args_source is config.ArgsSource.ARGS else CPU_COUNT
