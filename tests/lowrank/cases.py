"""The paper's examples, whose groups are small on purpose."""

import contextlib

import numpy as np
import pytest

import fairopt as fo

TWO_GROUPS = [2 * np.eye(4)[:2], 1.99 * np.eye(4)[2:]]
FOUR_GROUPS = [np.array([[1.0, 0]])] + 3 * [np.array([[0, 1.0]])]


def small_groups(expected=True):
    """A block that must warn of small groups, if they are expected."""
    if not expected:
        return contextlib.nullcontext()
    return pytest.warns(fo.FairoptWarning, match="fewer rows than there are columns")


def in_the_papers_setting(kind, blocks, k):
    with small_groups(any(len(A) < A.shape[1] for A in blocks)):
        return kind(fo.GroupedData.from_blocks(blocks), k, "total", center=False)
