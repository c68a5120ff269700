"""Rule out nearly all ways to add the last one, two or three columns, a few operations each.

A *choice* is one such way, and a *screen* tests them all. A choice can only beat the best so far if
every group's error ends below its *ceiling*: the error at which its loss would equal that best
value. So one group at a time tests the choices that are left, and most fall to the first group.

Let R be the group's residual, with error E, and U the chosen candidates' residuals at length one.
With their correlations `C = U.T @ U` and `N = U.T @ R @ R.T @ U`, adding s columns gains

    trace(inv(C) @ N) = trace(adj(C) @ N) / det(C),

where adj is the adjugate. The group needs a gain of `need = E - ceiling`. As `trace(adj(C) @ C)` is
`s * det(C)`, multiplying by the determinant shows that the choice falls short if

    surplus = trace(adj(C) @ (N - C * need / s)) < 0.

The surplus is a short polynomial in entries no larger than 1 and E. Nothing is divided, so its
rounding error is a small multiple of `EPS * E` however collinear the columns are, and a choice is
ruled out only by more than that. Collinear columns have a surplus near zero, and so pass. Whatever
passes is measured by Gram-Schmidt, which is accurate for them too.

If a few directions of R are far above the ceiling, all its columns are collinear, and every choice
would pass. So those directions are shrunk first. That multiplies R from the left by a matrix of
norm one, which makes no choice's error larger: a choice that then falls short did so before.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fairopt.columns.program import ColumnProgram, Shape, squared_lengths, unit_columns
from fairopt.data.types import EPS, Array

MAX_COLUMNS = 3  # that are added at once
MAX_CHOICES = 500_000  # in one screen, whose index tables take 48 bytes a choice

#: The rounding error of a surplus or a gain, over E and the root of the blocks' height. The
#: surplus has twelve terms, each a product of three inner products of that length at most.
SURPLUS_ROUNDING = 32 * EPS
#: A direction is shrunk to this many times the root of the ceiling. That hides a share of about
#: MAX_STRENGTH**-2 of an error, and rounding then hides about `SURPLUS_ROUNDING * MAX_STRENGTH**6`.
MAX_STRENGTH = 30

FEW_CHOICES = 4  # measuring this many costs no more than one group's test
MAX_TESTING_GROUPS = 16  # a choice that passes so many groups is worth measuring
TESTED_AT_ONCE = 2**13  # choices, so that the temporary arrays stay in cache
MEASURED_AT_ONCE = 2**17  # numbers in one direction of each choice and group, likewise

# Estimates of work, in about nanoseconds.
TEST_WORK = 25  # for one choice and group
CALL_WORK = 120_000  # for the Python calls in one test or measurement
MULTIPLY_WORK = 0.06  # for one term of a matrix product
ENTRY_WORK = 15  # for Gram-Schmidt, on one entry of a column


def can_screen(n_candidates: int, n_more: int) -> bool:
    """Whether all ways to add this many of the candidates fit in one screen."""
    return n_more == 1 or (n_more <= MAX_COLUMNS and math.comb(n_candidates, n_more) <= MAX_CHOICES)


def setup_work(shape: Shape, n_candidates: int) -> float:
    """The work to form one group's C and N."""
    return CALL_WORK + 2 * MULTIPLY_WORK * shape.height * shape.n_features * n_candidates


class Screen:
    """The screens of one search. It keeps their index tables, and counts their `work`."""

    def __init__(self, program: ColumnProgram) -> None:
        self.program = program
        self.work = 0.0
        self._rounding = SURPLUS_ROUNDING * math.sqrt(program.blocks.shape[1])
        self._tables: dict[int, Array] = {}

    def survivors(
        self, residual: Array, candidates: Array, n_more: int, ceilings: Array, groups: Array
    ) -> Iterator[tuple[Array, Array]]:
        """The choices that may keep every group's error at or below its ceiling, in batches.

        `groups` is the order in which they test. A batch has the choices' columns, as an array
        (n_more, choices), and lower bounds on their errors, as an array (n_groups, choices).
        """
        errors = np.einsum("ihd,ihd->i", residual, residual)
        needs = errors - ceilings
        testing = groups[needs[groups] > 0][:MAX_TESTING_GROUPS]
        table = self._table(len(candidates), n_more)
        for group in testing:
            if table.shape[1] <= FEW_CHOICES:
                break
            self.work += setup_work(self.program.shape, len(candidates))
            self.work += TEST_WORK * table.shape[1]
            table = self._test(residual[group], group, ceilings[group], candidates, table, n_more)

        step = max(1, MEASURED_AT_ONCE // (len(residual) * max(residual.shape[1:])))
        for start in range(0, table.shape[1], step):
            choices = candidates[table[:n_more, start : start + step]]
            if len(testing) and choices.shape[1] > FEW_CHOICES:
                first = testing[:1]
                gains = self._gains(residual, first, choices)[0]
                choices = choices[:, gains >= needs[first] - self._rounding * errors[first]]
            if choices.size:
                gains = self._gains(residual, slice(None), choices)
                yield choices, np.maximum((1 - self._rounding) * errors[:, None] - gains, 0.0)

    def _table(self, n_candidates: int, n_more: int) -> Array:
        """The start of the largest `_index_table` so far, which grows if it must."""
        count = math.comb(n_candidates, n_more)
        if n_more not in self._tables or self._tables[n_more].shape[1] < count:
            self._tables[n_more] = _index_table(n_candidates, n_more)
        return self._tables[n_more][:, :count]

    def _test(
        self, R: Array, group: int, ceiling: float, candidates: Array, table: Array, n_more: int
    ) -> Array:
        """The choices in the table that may bring one group's error down to its ceiling."""
        squares = np.einsum("hd,hd->d", R, R)
        error = squares.sum()
        resolved = squares[candidates] > self.program.resolution[group, candidates] ** 2
        if 0 < MAX_STRENGTH**2 * ceiling < error:
            self.work += CALL_WORK
            R = _shrink(R, MAX_STRENGTH * math.sqrt(ceiling), n_more)
            # Shrinking leaves rounding errors in proportion to the residual as it was.
            ceiling = (math.sqrt(ceiling) + self._rounding * math.sqrt(error)) ** 2
            error = np.vdot(R, R)
        if error <= ceiling:
            return table
        U = unit_columns(R[None, :, candidates], np.where(resolved, 0.0, np.inf))[0]
        surplus = self._surplus(R, U, table, n_more, need=error - ceiling)
        return table[:, np.flatnonzero(surplus >= -self._rounding * error)]

    def _surplus(self, R: Array, U: Array, table: Array, n_more: int, need: float) -> Array:
        """One group's surplus, for each choice in the table."""
        images = U.T @ R
        diagonal = np.einsum("jd,jd->j", images, images) - need / n_more
        if n_more == 1:
            return diagonal[table[0]]
        # A column of zeros is uncorrelated with the rest and gains nothing, as it should be.
        lower, higher = self._table(U.shape[1], 2)[:2]
        correlations = (U.T @ U)[higher, lower]
        off_diagonal = (images @ images.T)[higher, lower] - correlations * (need / n_more)
        expand = _surplus_of_pairs if n_more == 2 else _surplus_of_triples
        pieces = [
            expand(correlations, diagonal, off_diagonal, table[:, start : start + TESTED_AT_ONCE])
            for start in range(0, table.shape[1], TESTED_AT_ONCE)
        ]
        return np.concatenate(pieces)

    def _gains(self, residual: Array, groups: Array | slice, choices: Array) -> Array:
        """What each choice takes off these groups' errors, by Gram-Schmidt."""
        R, resolution = residual[groups], self.program.resolution[groups]
        gains = np.zeros((len(R), choices.shape[1]))
        entry_work = ENTRY_WORK + MULTIPLY_WORK * R.shape[2]
        self.work += CALL_WORK + len(R) * R.shape[1] * choices.size * entry_work
        directions: list[Array] = []
        for columns in choices:
            remainder = R[:, :, columns]
            for q in 2 * directions:  # the second pass removes what rounding left of the first
                remainder -= q * np.einsum("ihc,ihc->ic", q, remainder)[:, None, :]
            directions.append(unit_columns(remainder, resolution[:, columns]))
            gains += squared_lengths(R.mT @ directions[-1])
        return gains


def _shrink(R: Array, length: float, count: int) -> Array:
    """R with up to `count` of its strongest directions cut down to this length.

    Any unit vector q would be valid, so one step of the power method is near enough.
    """
    for _ in range(count):
        longest = R[:, np.einsum("hd,hd->d", R, R).argmax()]
        q = R @ (longest @ R)
        q /= np.linalg.norm(q)
        w = q @ R
        strength = np.linalg.norm(w)
        if strength <= length:
            break
        R = R - np.outer(q, (1 - length / strength) * w)
    return R


def _index_table(n_candidates: int, n_more: int) -> Array:
    """Every choice as a column: its members a < b < c, then the numbers of its pairs.

    Choices are in order of their last member, so the table for fewer candidates is the start of
    this one. Pairs are numbered in that order too.
    """
    if n_more == 1:
        return np.arange(n_candidates)[None]
    b, a = np.tril_indices(n_candidates, -1)
    if n_more == 2:
        return np.array([a, b, np.arange(len(a))])
    pairs_before = np.array([math.comb(last, 2) for last in range(n_candidates)])
    c = np.repeat(np.arange(n_candidates), pairs_before)
    ab = np.concatenate([np.arange(count) for count in pairs_before])
    return np.array([a[ab], b[ab], c, ab, pairs_before[c] + a[ab], pairs_before[c] + b[ab]])


def _surplus_of_pairs(C: Array, diagonal: Array, K: Array, table: Array) -> Array:
    """`trace(adj(C) @ K)` for pairs. C and K hold the entries off the diagonal, by pair."""
    a, b, ab = table
    return diagonal[a] + diagonal[b] - 2 * C[ab] * K[ab]


def _surplus_of_triples(C: Array, diagonal: Array, K: Array, table: Array) -> Array:
    """The same for triples: each entry of K times its cofactor in C."""
    a, b, c, ab, ac, bc = table
    C_ab, C_ac, C_bc = C[ab], C[ac], C[bc]
    surplus = K[ab] * (C_ac * C_bc - C_ab)
    surplus += K[ac] * (C_ab * C_bc - C_ac)
    surplus += K[bc] * (C_ab * C_ac - C_bc)
    surplus *= 2
    surplus += diagonal[a] * (1 - C_bc**2)
    surplus += diagonal[b] * (1 - C_ac**2)
    surplus += diagonal[c] * (1 - C_ab**2)
    return surplus
