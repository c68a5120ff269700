"""The process's BLAS thread count and warning filters are left as they were found."""

import subprocess
import sys
import warnings

import pytest
from threadpoolctl import threadpool_limits

from fairopt.data.threads import parallel_map
from fairopt.errors import quietly, warn

# In a process of its own, because the test session holds BLAS's thread count itself.
OVERLAP = """
import itertools, threading
import scipy.linalg, threadpoolctl
from fairopt.data.threads import blas_for

def counts():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info()}

def hold(entered, leave):
    with blas_for(1):
        entered.set()
        leave.wait()

setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=(2,))
setter.start(), setter.join()
for order in itertools.permutations(range(2)):
    for main_leaves_first in (True, False):
        events = [(threading.Event(), threading.Event()) for _ in order]
        threads = [threading.Thread(target=hold, args=pair) for pair in events]
        def release():
            for index in order:
                events[index][1].set(), threads[index].join()
        with blas_for(1):
            assert counts() == {1}
            for thread, (entered, _) in zip(threads, events):
                thread.start(), entered.wait()
            if not main_leaves_first:
                release()
        release()
        assert counts() == {2}, counts()
"""


def test_holds_that_overlap_in_any_order_restore_the_count():
    result = subprocess.run([sys.executable, "-c", OVERLAP], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_quietly_reaches_worker_threads_and_changes_no_filter():
    def doubt(item):
        warn("a doubt")
        return 2 * item

    with threadpool_limits(2), warnings.catch_warnings(action="error"):
        filters = list(warnings.filters)
        with quietly():
            assert parallel_map(doubt, range(20)) == list(range(0, 40, 2))
            assert warnings.filters == filters
        with pytest.raises(UserWarning, match="a doubt"):
            parallel_map(doubt, range(20))
