"""Fair least squares between blocks of rows: the last step of the paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Sequence

from scipy import sparse

from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.model.losses import Squared
from fairopt.optim.search import Search
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.preconditioner import Preconditioner, Scatter
from fairopt.regression.program.program import Program
from fairopt.regression.program.terms import Terms
from fairopt.regression.solvers.choice import solve_subproblem


def fair_right_factor(
    lefts: Sequence[Array], blocks: Sequence[Array], offsets: Array, search: Search
) -> Array:
    """The V that minimises the largest of `|lefts[i] @ V - blocks[i]|² - offsets[i]`."""
    data = GroupedData.from_blocks(lefts, blocks)
    scatter = Scatter.of(data.moments, data.n_features, intercept=False, loss=Squared())
    preconditioner = Preconditioner.of(scatter)
    rows_per_block = data.n_rows / len(lefts)
    unit = rows_per_block * preconditioner.sigma**2
    terms = Terms.worst_of(sparse.eye_array(len(lefts)) / rows_per_block, offsets / unit)
    floor = -float(terms.offsets.min())
    program = Program(FactorOracle.of(preconditioner), terms, preconditioner.size, floor=floor)
    solve_subproblem(program, search)
    coef, _ = preconditioner.model(search.candidate)
    return coef
