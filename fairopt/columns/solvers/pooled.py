"""The solver "pooled": the ordinary greedy choice, on all groups' rows stacked.

It chooses as if one fit served all groups, and so takes no notice of the worst. The bound is that
of `columns.bounds`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fairopt.columns.bounds import prove_first_bound
from fairopt.columns.program import ColumnProgram
from fairopt.columns.selection import Selection
from fairopt.data.factor import compress
from fairopt.optim.search import Search


def pooled(program: ColumnProgram, k: int, search: Search, *, weighted: bool = True) -> None:
    """With `weighted` the groups count equally. Without it the rows do."""
    roots = np.ones(program.n_groups) if weighted else np.sqrt(program.overall_weights)
    blocks = program.blocks * roots[:, None, None]
    rows = compress(blocks.reshape(-1, program.shape.n_features))
    resolution = np.linalg.norm(program.resolution * roots[:, None], axis=0)
    one_group = replace(program, blocks=rows[None], resolution=resolution[None])
    program.offer(search, Selection(one_group).fill(k, lambda errors: errors[0], search))
    prove_first_bound(program, k, search)
    search.step()
