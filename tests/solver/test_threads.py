import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import xthief
from tests.textbook import assert_close
from xthief.solver import threads


def overlap(count):
    """Two threads enter the limit in turn, and the first leaves first. Returns what each saw."""
    entered, left = threading.Barrier(2), threading.Event()

    def work(first):
        if not first:
            entered.wait(10)
        with threads.one_blas_thread():
            if first:
                entered.wait(10)
            entered.wait(10)
            if not first:
                left.wait(10)
            inside = count()
        left.set()
        entered.wait(10)
        return inside, count()

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, [True, False]))


def test_the_limit_holds_in_every_thread_and_the_user_keeps_control():
    def count():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    threads._pools()
    with threadpool_limits(2, "blas"):
        assert overlap(count) == [({1}, {2})] * 2
        with threadpool_limits(3, "blas"):
            assert count() == {3}


@pytest.mark.parametrize("base", [object, threading.local])
def test_pools_with_a_shared_limit_or_one_for_each_thread(base, monkeypatch):
    class Pool(base):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    pool = Pool()
    monkeypatch.setattr(threads, "_pools", lambda: [pool])
    assert overlap(lambda: pool.num_threads) == [(1, 4)] * 2


def test_stretches_cover_each_row_once_and_pass_on_a_failure():
    threads._pools()
    visits, workers, together = np.zeros(1000), set(), threading.Barrier(3)

    def visit(rows):
        visits[rows] += 1
        if threading.get_ident() not in workers:
            workers.add(threading.get_ident())
            together.wait(10)

    with threadpool_limits(3, "blas"), threads.one_blas_thread(share=True):
        threads.in_slices(visit, 1000, 7)
        with pytest.raises(ZeroDivisionError):
            threads.in_slices(lambda rows: 1 / (rows.start - 700), 1000, 7)
    assert (visits == 1).all()
    assert len(workers) == 3


def test_threads_change_no_result():
    panel = xthief.simulate(days=300)
    results = []
    for count in (1, 3):
        with threadpool_limits(count, "blas"):
            results.append(xthief.quantiles(xthief.adaptive(panel), panel["observed"], [0.1, 0.9]))
    assert_close(*results, 1e-12)
