"""The limit on BLAS threads."""

import pytest
import threadpoolctl

from pyomo_sdasm.nlp.threads import one_thread


def threads_of_ipopt():
    found = threadpoolctl.threadpool_info()
    return [each["num_threads"] for each in found if each["prefix"].startswith("libcasadi")]


def test_it_reaches_the_blas_of_ipopt():
    if not threads_of_ipopt():
        pytest.skip("this CasADi has no OpenBLAS of its own")
    with threadpoolctl.threadpool_limits(2):
        assert (threads_of_ipopt(), one_thread(threads_of_ipopt)()) == ([2], [1])
