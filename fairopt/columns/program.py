"""The column problem as every solver sees it.

Group i has rows A_i. Given a set S of columns, it fits all its columns on those by least squares.
That leaves it the residual, the error and the loss

    R_i = A_i - A_i[:, S] @ pinv(A_i[:, S]) @ A_i,    E_i = |R_i|²,    L_i = E_i - offsets[i].

The problem is to minimise max_i L_i over the sets of k columns. Among equally fair sets, the one
with the least overall loss, `overall_weights @ E`, is preferred.

Matrices are stacked as (groups, rows, columns). Their `resolution`, of shape (groups, columns), is
the length of each column's rounding error. What is shorter than that is no direction to fit with.

Bounds
------
Each group's error has a lower bound, whichever `n_more` of some candidate columns are added.

Groups fit their own coefficients, so columns can beat the best shared subspace, and the fair
low-rank bound does not hold. These bounds look at each group alone.

Let R be the group's residual so far, and Q an orthonormal basis of what all the candidates span.
No choice of candidates touches the part of R outside that span. Of the part inside, it leaves

    (a) at least the error of the best approximation of `Q.T @ R` with rank `n_more`;
    (b) at least, of each candidate that is left out, its squared distance from all the others.

So  E >= |R - Q Q.T R|² + max(a, b),  where (b) is summed over the candidates nearest to the others.

Reference for (a): Arai, Maung and Schweitzer (2015), Optimal Column Subset Selection by A-Star
Search.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fairopt.arguments import MAX_STATISTICS, check_size
from fairopt.data.types import Array
from fairopt.lowrank.reconstruction import rank_errors
from fairopt.optim.search import Search

#: Losses this near each other, relatively, are equal.
TIE = 1e-9
#: Settling a tie may use up at most this share of the tolerance.
TIE_SHARE = 0.1
#: The solvers hold about this many arrays as large as the blocks.
WORKING_COPIES = 4

#: The other columns do not span one whose share in their null space is below this.
NULL_SHARE = 1e-13

#: Above this much of `ColumnProgram.work`, the first bound is (a) alone, with all columns for Q.
MAX_THOROUGH_WORK = 1e9
#: The time limit is checked after about this much work, but not within a pair of groups.
WORK_BETWEEN_CHECKS = 1e8


class Shape(NamedTuple):
    """The shape of the stacked blocks. It is all that an estimate of work needs."""

    n_groups: int
    height: int
    n_features: int

    @classmethod
    def of(cls, factors: Sequence[Array]) -> Shape:
        return cls(len(factors), max(map(len, factors)), factors[0].shape[1])


@dataclass(frozen=True, eq=False)
class ColumnProgram:
    """Minimise the largest L_i, at the scale that suits the solvers.

    Attributes
    ----------
    blocks : ndarray of shape (n_groups, height, n_features)
        The matrices A_i, scaled as the objective asks, and padded with rows of zeros.
    resolution : ndarray of shape (n_groups, n_features)
        The length of the rounding error in each of their columns.
    offsets, overall_weights : ndarray of shape (n_groups,)
        As in the formulas above.
    include : tuple of int
        The columns that must be chosen.
    free : ndarray of int
        The columns that may be chosen.
    unit : float
        Takes a loss to the user's units.
    """

    blocks: Array
    resolution: Array
    offsets: Array
    overall_weights: Array
    include: tuple[int, ...]
    free: Array
    unit: float
    _last_span: dict[tuple[int, ...], Span] = field(default_factory=dict, init=False)

    @property
    def n_groups(self) -> int:
        return len(self.blocks)

    @property
    def shape(self) -> Shape:
        return Shape(*self.blocks.shape)

    @property
    def work(self) -> int:
        """About the arithmetic in one decomposition of every block."""
        return int(self.blocks.size * min(self.blocks.shape[1:]))

    def span(self, columns: Sequence[int]) -> Span:
        """The columns' span. The last one is kept, since measuring and reporting both need it."""
        key = tuple(columns)
        found = self._last_span.get(key)
        if found is None:
            found = span(self.blocks[:, :, columns], self.resolution[:, columns])
            self._last_span.clear()
            self._last_span[key] = found
        return found

    def residual(self, columns: Sequence[int]) -> Array:
        """Every R_i, in a new array."""
        if not len(columns):
            return self.blocks.copy()
        basis = self.span(columns).basis
        residual = basis @ (basis.mT @ self.blocks)
        np.subtract(self.blocks, residual, out=residual)
        residual[:, :, columns] = 0.0  # a huge column would leave rounding error that counts
        return residual

    def errors(self, columns: Sequence[int]) -> Array:
        """Every E_i."""
        return squared_lengths(self.residual(columns)).sum(axis=1)

    def worst(self, errors: Array) -> Array:
        """The largest loss, for errors with the groups along the first axis."""
        return (errors.T - self.offsets).T.max(axis=0)

    def overall(self, errors: Array) -> Array:
        """The overall loss, for errors with the groups along the first axis."""
        return (errors.T @ self.overall_weights).T

    def merit(self, errors: Array) -> Array:
        """What orders choices: the worst loss, with a trace of the overall loss to break ties."""
        return self.worst(errors) + TIE * self.overall(errors) / self.overall_weights.sum()

    def offer(self, search: Search, columns: Sequence[int]) -> float:
        """Measure a choice afresh, and return its value.

        The search keeps it if it is fairer, or as fair and better overall.
        """
        chosen = sorted(map(int, columns))
        if chosen == search.candidate:
            return search.value
        errors = self.errors(chosen)
        value = float(self.worst(errors))
        if search.candidate is None or abs(value - search.value) > tie_margin(search):
            search.offer(chosen, value)
        elif self.overall(errors) < (1 - TIE) * self.overall(self.errors(search.candidate)):
            search.set_candidate(chosen, value)
        return value


def tie_margin(search: Search) -> float:
    """How far a worst loss can be from the search's value, and still be equal to it."""
    size = abs(search.value)
    if size <= search.noise:
        return search.noise
    return min(TIE * size + search.noise, TIE_SHARE * search.tol * size)


def stack(factors: Sequence[Array]) -> Array:
    """The factors as one array (groups, height, columns), padded with rows of zeros."""
    shape = Shape.of(factors)
    limit = MAX_STATISTICS // WORKING_COPIES
    advice = "Use fewer groups or fewer columns."
    check_size("numbers in the groups' factors", math.prod(shape), limit, advice)
    blocks = np.zeros(shape)
    for block, factor in zip(blocks, factors, strict=True):
        block[: len(factor)] = factor
    return blocks


class Span(NamedTuple):
    """What some columns span, for each group. Directions that a group lacks are zeros."""

    basis: Array  # orthonormal columns
    inverse: Array  # the columns' pseudo-inverse, transposed, in the coordinates of `basis`
    essential: Array  # for each column, whether the span is smaller without it

    @property
    def duals(self) -> Array:
        """For each essential column, the vector that is orthogonal to all the other columns.

        Its length is one over the column's distance from their span. The rest are zero.
        """
        return self.inverse * self.essential[:, None, :]


def span(columns: Array, resolution: Array) -> Span:
    """The span of each group's columns, without the directions that are rounding error."""
    left, values, right = np.linalg.svd(columns / resolution[:, None, :], full_matrices=False)
    resolved = values > 1
    right = right * resolved[:, :, None]
    inverse = right / np.where(resolved, values, 1.0)[:, :, None] / resolution[:, None, :]
    essential = squared_lengths(right) > 1 - NULL_SHARE
    return Span(left * resolved[:, None, :], inverse, essential)


def squared_lengths(blocks: Array) -> Array:
    """The squared length of each column of each block."""
    return np.einsum("ihd,ihd->id", blocks, blocks)


def unit_columns(columns: Array, resolution: Array) -> Array:
    """The columns at length one, or zero where they are rounding error."""
    lengths = np.sqrt(squared_lengths(columns))
    return columns / np.where(lengths > resolution, lengths, np.inf)[:, None, :]


def pivot(residual: Array, resolution: Array, column: int) -> tuple[Array, Array]:
    """A unit column q and a row w: choosing the column takes `q @ w` from the residual."""
    q = unit_columns(residual[:, :, [column]], resolution[:, [column]])
    return q, q.mT @ residual


def overlaps(residual: Array) -> Array:
    """`|R.T @ r|²` for each column r of each residual R, by the cheaper order of the products."""
    if residual.shape[1] < residual.shape[2]:
        return np.einsum("ihd,ihd->id", residual @ residual.mT @ residual, residual)
    return squared_lengths(residual.mT @ residual)


def errors_after_adding(errors: Array, squares: Array, overlap: Array, resolution: Array) -> Array:
    """The errors after adding each column r alone, which removes `|R.T @ r|² / |r|²`."""
    resolved = squares > resolution**2
    gains = np.divide(overlap, squares, out=np.zeros_like(overlap), where=resolved)
    return np.maximum(errors - gains, 0.0)


def least_errors(
    program: ColumnProgram, residual: Array, candidates: Array, n_more: int, search: Search
) -> Array:
    """The bound above, for each group. It is zero for the groups that time runs out before."""
    errors = np.zeros(program.n_groups)
    for groups in _batches(program, search):
        resolution = program.resolution[groups, candidates]
        errors[groups] = _least_errors(residual[groups], resolution, candidates, n_more)
    return errors


def prove_first_bound(program: ColumnProgram, count: int, search: Search) -> None:
    """Give the search a bound on the worst loss of any `count` columns that the program allows."""
    residual = program.residual(list(program.include))
    n_more = count - len(program.include)
    if n_more == 0:
        errors = squared_lengths(residual).sum(axis=1)
    elif program.work <= MAX_THOROUGH_WORK:
        errors = least_errors(program, residual, program.free, n_more, search)
    else:
        errors = np.zeros(program.n_groups)
        for groups in _batches(program, search):
            errors[groups] = rank_errors(list(residual[groups]), n_more)
    search.prove(float(program.worst(errors)))


def _batches(program: ColumnProgram, search: Search) -> Iterator[slice]:
    """The groups, a few at a time, for as long as the time limit allows."""
    step = max(2, int(WORK_BETWEEN_CHECKS * program.n_groups / max(program.work, 1)))
    for start in range(0, program.n_groups, step):
        if program.work > WORK_BETWEEN_CHECKS and not search.in_time():
            return
        yield slice(start, start + step)


def _least_errors(residual: Array, resolution: Array, candidates: Array, n_more: int) -> Array:
    candidate_span = span(residual[:, :, candidates], resolution)
    inside = candidate_span.basis.mT @ residual
    outside = residual - candidate_span.basis @ inside
    outside[:, :, candidates] = 0.0

    singular_values = np.linalg.svd(inside, compute_uv=False)
    by_rank = (singular_values[:, n_more:] ** 2).sum(axis=1)

    dual_squares = squared_lengths(candidate_span.duals)
    distances = 1 / np.where(dual_squares > 0, dual_squares, np.inf)
    n_left_out = len(candidates) - n_more
    by_distance = np.sort(distances, axis=1)[:, :n_left_out].sum(axis=1)
    return squared_lengths(outside).sum(axis=1) + np.maximum(by_rank, by_distance)
