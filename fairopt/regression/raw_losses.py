"""Raw losses of a model in the user's coordinates, and of each group's own best model."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from fairopt.core.losses import Loss, Norm, Squared
from fairopt.core.search import Search
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, cells_of
from fairopt.data.types import Array, Key
from fairopt.errors import SolverError
from fairopt.regression.program.oracles.factors import Atoms, Quadratics
from fairopt.regression.program.oracles.norms import Norms, norm_rows
from fairopt.regression.program.oracles.rows import Passes
from fairopt.regression.program.preconditioner import Frame, Scatter
from fairopt.regression.program.program import Program
from fairopt.regression.program.terms import Measured, Terms, combine, merge_runs
from fairopt.regression.solution import shifted_intercept
from fairopt.regression.solvers.choice import solve_natively

OWN_BEST_TOL = 1e-10


class RawLosses:
    """One loss on one data set. Its vectors hold a number for each group, then one for all rows."""

    def __init__(self, data: GroupedData, loss: Loss | Norm) -> None:
        self.data, self.loss = data, loss
        #: The atoms of each group, and of all rows.
        self.members = sparse.vstack(
            [data.membership, np.ones((1, data.membership.shape[1]))], format="csr"
        )
        #: What divides a raw loss into a mean.
        self.per_row = (self.members @ data.moments.weights) ** (1 / loss.power)
        if isinstance(loss, Norm):
            self._block, self._lists = norm_rows(data)
            self.members = sparse.eye_array(len(self._lists), format="csr")
            self.per_row = np.array([loss.checked(np.ones(len(r)))[0] for r in self._lists])

    def atoms(self, frame: Frame, group: int | None = None) -> Atoms:
        """The atoms in a frame of all cells, or in that of one group's."""
        loss = self.loss.rescaled(frame.sigma)
        if isinstance(loss, Norm):
            lists = self._lists if group is None else [self._lists[group]]
            return Norms.of(frame, loss, self._block, lists)
        if isinstance(loss, Squared):
            return Quadratics.of(frame, loss)
        return Passes.of(frame, loss, self.data.rows, self.data.schema.sparse)

    @cached_property
    def _factor_rows(self) -> tuple[Array, Array]:
        return self.data.moments.about(np.zeros_like(self.data.moments.origin))

    def of(self, coef: Array, intercept: Array) -> Array:
        """The raw losses of slopes (features, targets) and an intercept for each target."""
        moments, d = self.data.moments, self.data.n_features
        level = shifted_intercept(moments.origin, coef, intercept)
        if isinstance(self.loss, Squared):
            rows, starts = self._factor_rows
            r = rows[:, d:] - rows[:, :d] @ coef
            r[starts] -= np.sqrt(moments.weights)[:, None] * level
            return self.members @ np.add.reduceat((r * r).sum(axis=1), starts)
        model = moments.origin, coef[:, 0], float(level[0])
        if isinstance(self.loss, Norm):
            r = self._block.residuals(*model)
            return np.array([self.loss.checked(r[rows])[0] for rows in self._lists])
        _, cells = self.data.rows.fold(
            partial(_measure_block, self.loss, moments.index, model),
            partial(merge_runs, power=self.loss.power),
        )
        return combine(self.members, cells, self.loss.power).values

    def own_best(self, intercept: bool, features: bool = True) -> Array:
        """Each group's least raw loss; without `features`, that of its best constant or of zero."""
        best = np.zeros(self.data.n_groups)
        for group in range(len(best)):
            moments = self.data.moments.subset(cells_of(self.data, group))
            scatter = Scatter.of(moments, self.data.n_features, intercept)
            frame = Frame.of(scatter) if features else Frame.constant(scatter)
            error = scatter.error(frame.coef)
            if error <= scatter.rounding(frame.coef):
                continue
            if isinstance(self.loss, Squared):
                best[group] = error**2 * moments.weights.sum()
                continue
            count = 1 if isinstance(self.loss, Norm) else len(moments.keys)
            terms = Terms.worst_of(np.full((1, count), 1 / self.per_row[group]))
            loss = self.loss.rescaled(frame.sigma)
            program = Program(self.atoms(frame, group), loss, terms, frame.shape[0])
            search = solve_natively(program, Search(OWN_BEST_TOL))
            if search.gap > 1e-7:
                raise SolverError(
                    f"The own best loss of group {self.data.labels[group]!r} is known only to "
                    f"{search.gap:.1g}. Use the objective 'mean', which does not need it."
                )
            best[group] = search.value * self.per_row[group] * frame.sigma**loss.degree
        return best


def _measure_block(
    loss: Loss, index: dict[Key, int], model: tuple[Array, Array, float], block: Block
) -> tuple[Array, Measured]:
    rows, owners = block.sorted_rows(index)
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    values = np.zeros(0)
    if len(rows):
        values = loss.measure(block.residuals(*model)[rows], block.weights_of(rows), starts)[0]
    return owners[starts], Measured(values, np.zeros((len(starts), 0)))
