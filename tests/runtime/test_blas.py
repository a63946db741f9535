import numpy  # noqa: F401
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxar._runtime.blas import single_threaded


def threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.mark.skipif(not threads(), reason="this BLAS has no threads that can be set")
def test_the_users_limit_returns_when_the_last_of_overlapping_callers_leaves():
    with threadpool_limits(3, "blas"):
        first, second = single_threaded(), single_threaded()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {3}
