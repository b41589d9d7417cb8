"""Set up the processes that run the tests."""

import os

import pytest

# With more than one BLAS thread each, parallel workers would compete for the cores. They must
# inherit the limit, since pytest imports xthief, and so numpy, before it reads this file.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes half of a small study's time."""
    monkeypatch.setattr("xthief.studies.study.images", lambda _: {})


def pytest_collection_finish():
    from xthief.panel.memory import collect_garbage_rarely

    collect_garbage_rarely()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """Run the whole suite on all cores that we may use, and chosen tests in this process."""
    from dask.system import CPU_COUNT

    return 0 if config.args_source is config.ArgsSource.ARGS else CPU_COUNT
