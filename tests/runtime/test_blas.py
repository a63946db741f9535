from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxar
from jaxar._runtime.blas import single_threaded


def threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.mark.skipif(not threads(), reason="this BLAS has no threads that can be set")
def test_the_users_limit_returns_after_fills_in_any_thread():
    y = np.random.default_rng(0).normal(size=(6, 100)).cumsum(1)
    y[:, 5::9] = np.nan
    jaxar.fill(y[0])
    with threadpool_limits(3, "blas"):
        with single_threaded():
            assert threads() == {1}
        jaxar.fill(y[0])
        assert threads() == {3}
    before = threads()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(jaxar.fill, y))
    assert threads() == before


@pytest.mark.skipif(threads() <= {1}, reason="this BLAS has one thread already")
def test_the_limit_lasts_until_the_last_of_several_threads_is_done():
    before = threads()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        limits = [(pool, single_threaded()) for pool in (first, second)]
        for pool, limit in limits:
            pool.submit(limit.__enter__).result()
        for pool, limit in limits:
            assert pool.submit(threads).result() == {1}
            pool.submit(limit.__exit__, None, None, None).result()
    assert threads() == before
