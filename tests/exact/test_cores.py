import threading

import numpy as np
import pytest

from petrijax.support.cores import _openblas, on_two_cores, one_blas_thread


def test_both_threads_work_under_the_callers_error_state():
    meeting = threading.Barrier(2, timeout=60)

    def work(item):
        meeting.wait()
        return item, np.geterr()["divide"]

    with np.errstate(divide="ignore"):
        assert on_two_cores(work, "ab") == [("a", "ignore"), ("b", "ignore")]


def test_work_may_nest_and_fail():
    assert on_two_cores(lambda n: sum(on_two_cores(abs, range(n))), range(5)) == [0, 0, 1, 3, 6]
    with pytest.raises(ZeroDivisionError):
        on_two_cores(lambda n: 1 / n, [2, 1, 0])


@pytest.mark.skipif(not _openblas(), reason="NumPy and SciPy use another BLAS")
def test_blas_gets_its_threads_back():
    def counts():
        return [get() for get, _ in _openblas()]

    before = counts()
    with one_blas_thread():
        with one_blas_thread():
            pass
        assert set(counts()) == {1}
    assert counts() == before
