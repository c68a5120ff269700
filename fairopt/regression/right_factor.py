"""Fair least squares between blocks of rows: the last step of the paper's Algorithm 1."""

from __future__ import annotations

import math
from collections.abc import Sequence

from scipy import sparse

from fairopt.core.losses import Squared
from fairopt.core.search import Search
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.regression.program.oracles.factors import Quadratics
from fairopt.regression.program.preconditioner import Frame, Scatter
from fairopt.regression.program.program import Program
from fairopt.regression.program.terms import Terms
from fairopt.regression.solvers.choice import solve_natively


def fair_right_factor(
    lefts: Sequence[Array], blocks: Sequence[Array], offsets: Array, search: Search
) -> Array:
    """The V that minimises the largest of `|lefts[i] @ V - blocks[i]|² - offsets[i]`."""
    data = GroupedData.from_blocks(lefts, blocks)
    frame = Frame.of(Scatter.of(data.moments, data.n_features, intercept=False))
    gain = data.n_rows / len(lefts)
    terms = Terms.worst_of(sparse.eye_array(len(lefts)) / gain, offsets / gain / frame.sigma**2)
    program = Program(
        Quadratics.of(frame, Squared()), Squared(), terms, math.prod(frame.shape),
        floor=-float(terms.offsets.min()),
    )  # fmt: skip
    return frame.model(solve_natively(program, search).candidate)[0]
