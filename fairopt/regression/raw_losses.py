"""The raw losses of a model in the user's coordinates: what every reported value comes from."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.runs import ONE_RUN, run_squares, run_starts
from fairopt.data.summary import DeferredSummary
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array, Key
from fairopt.model.losses import Loss
from fairopt.regression.program.oracles import LossOracle
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.oracles.rows import MIN_PIECE_ROWS, NormOracle, RowOracle, row_lists
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.terms import Measured, combine, merge_runs
from fairopt.regression.solution import shifted_intercept

#: Numbers that are shifted and multiplied at a time, to stay in cache.
CHUNK_SIZE = 2**17


class RawLosses:
    """One loss on one data set. Its vectors hold a number for each group, then one for all rows."""

    def __init__(self, data: GroupedData, loss: Loss) -> None:
        self.data, self.loss = data, loss
        #: Whether the cells' factors are so costly that the data form them only on demand.
        self.is_wide = isinstance(data.moments.summary, DeferredSummary)
        if loss.splits:
            every_cell = np.ones((1, data.membership.shape[1]))
            #: The cells of each group, and of all rows.
            self.members = sparse.vstack([data.membership, every_cell], format="csr")
            #: What divides a raw loss into a mean.
            self.per_row = (self.members @ data.moments.weights) ** (1 / loss.power)
        else:
            self._block, self._lists = row_lists(data)
            self.members = sparse.eye_array(len(self._lists), format="csr")
            weights = [self._block.weights_of(rows) for rows in self._lists]
            self.per_row = np.concatenate([loss.divisors(each, ONE_RUN) for each in weights])

    def oracle(self, preconditioner: Preconditioner, group: int | None = None) -> LossOracle:
        """The cells' losses for a preconditioner of all cells, or of one group's."""
        if self.loss.is_quadratic:
            return FactorOracle.of(preconditioner)
        loss = self.loss.rescaled(preconditioner.sigma)
        if loss.splits:
            return RowOracle.of(preconditioner, loss, self.data.rows, self.data.schema.sparse)
        lists = self._lists if group is None else [self._lists[group]]
        return NormOracle.of(preconditioner, loss, self._block, lists)

    def of(self, coef: Array, intercept: Array) -> Array:
        """The raw losses of coefficients (features, targets) and an intercept for each target."""
        # Subtracting a point of the data first keeps large offsets from swamping the residuals.
        origin = self.data.moments.origin.copy()
        origin[len(coef) :] *= self.loss.of_residual
        shifted = shifted_intercept(origin, coef, intercept)
        if self.loss.is_quadratic and not self.is_wide:
            return self.members @ self._squares(coef, shifted)
        model = origin, coef, shifted
        if not self.loss.splits:
            measure = partial(_losses, self.loss, self._block, *_predict(self._block, *model))
            return np.concatenate([measure(rows, ONE_RUN) for rows in self._lists])
        _, cells = self.data.rows.fold(
            partial(_measure_block, self.loss, self.data.moments.index, model),
            partial(merge_runs, power=self.loss.power),
        )
        return combine(self.members, cells, self.loss.power).values

    def _squares(self, coef: Array, shifted: Array) -> Array:
        """Each cell's sum of squares, from its factor."""
        rows, starts = self._factor_rows
        X, Y = np.hsplit(rows, [len(coef)])
        residuals = Y - X @ coef
        residuals[starts] -= np.sqrt(self.data.moments.weights)[:, None] * shifted
        return run_squares(residuals, starts)

    @cached_property
    def _factor_rows(self) -> tuple[Array, Array]:
        return self.data.moments.about(np.zeros_like(self.data.moments.origin))


def _predict(block: Block, origin: Array, coef: Array, intercept: Array) -> tuple[Array, Array]:
    """All rows' targets and predictions, less the origin's. Reading in order beats gathering."""
    height = max(CHUNK_SIZE // block.row_size, MIN_PIECE_ROWS)

    def predict(first: int) -> Array:
        X, _ = block.take(slice(first, first + height), origin)
        with np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
            return X @ coef + intercept

    predictions = parallel_map(predict, range(0, len(block.Y), height))
    return block.Y - origin[len(coef) :], np.concatenate(predictions)


def _losses(
    loss: Loss, block: Block, targets: Array, predictions: Array, rows: Array, starts: Array
) -> Array:
    """The loss of each run of these rows, summed over the target columns."""
    pairs = zip(targets[rows].T, predictions[rows].T, strict=True)
    weights = block.weights_of(rows)
    return np.sum([loss.measure(*pair, weights, starts)[0] for pair in pairs], axis=0)


def _measure_block(
    loss: Loss, index: dict[Key, int], model: tuple[Array, Array, Array], block: Block
) -> tuple[Array, Measured]:
    rows, owners = block.sorted_rows(index)
    starts = run_starts(owners)
    losses = np.zeros(0)
    if len(rows):
        losses = _losses(loss, block, *_predict(block, *model), rows, starts)
    return owners[starts], Measured(losses, np.zeros((len(starts), 0)))
