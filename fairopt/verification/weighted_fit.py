"""The ordinary, weighted fit behind a bound, and the variables in which it is solved.

    minimise  loss(y, X @ coef + intercept; w) + Σ ridge * coef² + lasso * |coef|₁
    subject to  low <= coef <= high

A model is one (1 + features, targets) array, whose first row is the intercept.

A solver's accuracy is relative to its inputs. With columns of very different sizes, or far from
zero, it would stop short and call that optimal. So it gets uncorrelated columns of unit size. This
is a linear change of variables, and moves no minimum. Sparse rows stay sparse throughout.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.types import EPS, Array, Matrix
from fairopt.verification.result import CannotCheck
from fairopt.verification.rows import LazyMatrix, check_size, column_sums, dense, row_blocks
from fairopt.verification.tolerances import ROUNDING, SOLVER_TOL

#: A combination of columns that is this small beside their spreads, or beside their centres, is
#: rounding error, as in a column computed from others. To fit it is to fit their last digits.
NULL_OF_SPREAD, NULL_OF_CENTRE = 1e-13, 20 * EPS
#: An eigenvalue of a Gram matrix is trusted down to this share of the largest. The rounding error
#: of the smaller ones grows with the number of rows, so they are measured on the rows themselves.
TRUSTED_EIGENVALUE = 1e-6
PROJECTIONS = 3  # each leaves about 1e-5 of the trusted directions in the others
MEDIAN_ROWS = 101  # a column's centre is its median in so many rows
#: With more features than this, a lasso or bounds stay sparse only if columns are merely rescaled.
#: The solver then overlooks a combination of them that is below about 1e-9 of their size.
MOST_FEATURES_TO_MIX = 150
#: A factorisation holds ten square arrays at once. At this width they take 2 GB.
MOST_FEATURES = 5000


class Restrictions(NamedTuple):
    """The models that are allowed, and their penalty. The arrays broadcast to `coef`."""

    intercept: bool
    ridge: Any = 0.0  # a number, or a column with one for each feature
    lasso: float = 0.0
    low: Any = -np.inf
    high: Any = np.inf

    @property
    def bounded(self) -> bool:
        """Whether any coefficient has a bound."""
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def smooth(self) -> bool:
        """Whether there is no lasso and no bound, so that linear algebra suffices."""
        return not (self.lasso or self.bounded)

    def value(self, model: Array) -> float:
        """The ridge and lasso terms."""
        return float(np.sum(self.ridge * model[1:] ** 2) + self.lasso * np.sum(abs(model[1:])))

    def nearest(self, model: Array) -> Array:
        """The nearest model that is allowed."""
        return np.vstack([model[:1] * self.intercept, np.clip(model[1:], self.low, self.high)])


def scores(X: Matrix, model: Array) -> Array:
    """`X @ coef + intercept`, with one column for each target."""
    return X @ model[1:] + model[0]


def score_rounding(X: Matrix, y: Array, model: Array, loss: Any) -> float:
    """The most that rounding can move a score, or the residual that is made of it."""
    if isinstance(X, LazyMatrix):  # one row that is as large as any spares a pass
        X, y = X.peaks[None], y[[loss.target_size(y).argmax()]]
    blocks = row_blocks(X)
    terms = (abs(X[rows]) @ abs(model[1:]) + loss.target_size(y[rows]) for rows in blocks)
    return ROUNDING * max(float((each + abs(model[0])).max()) for each in terms)


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """The problem above, on rows of positive weight `w`."""

    X: Matrix
    y: Array
    w: Array
    loss: Any
    penalty: Restrictions

    @property
    def ridges(self) -> Array:
        """Each feature's ridge, as a column."""
        return np.broadcast_to(self.penalty.ridge, (self.X.shape[1], 1))

    def value(self, model: Array) -> float:
        """The objective."""
        return self.loss.total(self.y, scores(self.X, model), self.w) + self.penalty.value(model)

    def error(self, model: Array) -> float:
        """The rounding error of `value`, and the loss that counts as none."""
        shift = score_rounding(self.X, self.y, model, self.loss)
        rounding = self.loss.error(self.y, scores(self.X, model), self.w, shift)
        return float(rounding + self.loss.negligible * self.w.sum())

    def tangents(self, f: Array, slope: Array, value: float) -> float:
        """The height at the scores f of lines with these slopes that lie below the rows' losses.

        It is -inf if there are no such lines, but for a negligible part of `value`.
        """
        excess = self.w @ self.loss.excess(self.y, f, slope).sum(axis=1)
        if not excess * self.loss.residual_for(value / self.w.sum()) <= SOLVER_TOL * value:
            return -np.inf
        return float(self.w @ self.loss.tangent(self.y, f, slope).sum(axis=1))


class Axes(NamedTuple):
    """A step z adds `to_model @ z` to the model, and `columns @ mix @ z` to the scores.

    `columns` are the intercept's and the centred features'. `is_real` is False for each variable
    that moves no score beyond rounding, and `null` has those variables' mixes of the columns.
    """

    columns: Matrix
    mix: Matrix
    to_model: Array
    is_real: Array
    null: Array
    centre: Array

    def hides(self, gradient: Array) -> bool:
        """Whether a gradient, by row, is more than rounding along a variable that is not real.

        Rows of tiny curvature can be steep, and yet be lost in the rounding of the other rows.
        """
        if not self.null[1:].any():
            return False
        columns, sizes = self.columns, abs(gradient)
        terms: Any = sum(abs(columns[rows]).T @ sizes[rows] for rows in row_blocks(columns))
        terms[1:] += np.outer(abs(self.centre), sizes.sum(axis=0))
        along = self.null.T @ column_sums(columns, gradient)
        return bool((abs(along) > NULL_OF_SPREAD * abs(self.null).T @ terms).any())

    def gradient(self, by_row: Array) -> Array:
        """The gradient in z, from that in the scores."""
        return self.mix.T @ column_sums(self.columns, by_row)

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        """`columns @ mix`, some rows at a time, since it is dense where the rows may be sparse."""
        for rows in row_blocks(self.columns, sparse.issparse(self.mix)):
            yield rows, self.columns[rows] @ self.mix


def axes_for(X: Matrix, w: Array, intercept: bool, stiffness: Array, mixed: bool = True) -> Axes:
    """Variables z for which |z|² = Σ w (change in score)² + Σ (stiffness * change in coef)².

    Unless `mixed`, that is so only along each variable alone, which moves one coefficient.
    """
    if X.shape[1] > MOST_FEATURES:
        raise CannotCheck(f"it would take a matrix of {X.shape[1]:,} features by as many")
    centre = _medians(X, w) * intercept
    columns = _centred(X, centre, intercept)
    stiffness = np.append(0.0, stiffness)
    gram = sum(gram_matrix(columns[rows], w[rows]) for rows in row_blocks(columns, True))
    gram = dense(gram) + np.diag(stiffness**2)
    lengths = np.sqrt(gram.diagonal())
    offsets = np.sqrt(w.sum()) * np.append(0.0, centre)
    spreads = np.sqrt(np.maximum(lengths**2 - stiffness**2, 0))
    rounding = np.hypot(NULL_OF_SPREAD * spreads, NULL_OF_CENTRE * offsets)  # in each column

    is_real = lengths > rounding
    directions = np.diag(1 / np.where(is_real, lengths, 1.0))
    if mixed and is_real.any():
        varies = is_real.copy()
        scaled = directions[:, varies]
        trusted, others = _split_by_eigenvalue(gram, scaled, rounding)
        others, moves = _measure_on_rows(columns, w, stiffness, trusted, others, rounding)
        directions[:, varies] = np.hstack([trusted, others])
        is_real[varies] = np.append(np.ones(trusted.shape[1], bool), moves)
    to_model = directions.copy()
    to_model[0] = intercept * (directions[0] - centre @ directions[1:])
    mix = directions * is_real if mixed else sparse.csr_array(directions * is_real)
    return Axes(columns, mix, to_model, is_real, directions[:, ~is_real], centre)


def gram_matrix(A: Matrix, w: Array) -> Matrix:
    """A' diag(w) A, which is sparse if A is."""
    root = np.sqrt(w)
    weighted = sparse.diags_array(root) @ A if sparse.issparse(A) else root[:, None] * A
    return weighted.T @ weighted


def _medians(X: Matrix, w: Array) -> Array:
    """A central entry of each column. Unlike the mean it is exact, and zero in a sparse column."""
    quantiles = (np.arange(MEDIAN_ROWS) + 0.5) / MEDIAN_ROWS
    cumulative = np.cumsum(w)
    return np.median(dense(X[np.searchsorted(cumulative, quantiles * cumulative[-1])]), axis=0)


def _centred(X: Matrix, centre: Array, intercept: bool) -> Matrix:
    """The intercept's column, which is zero if there is none, and then `X - centre`."""
    if isinstance(X, LazyMatrix):
        return LazyMatrix(
            X.source, lambda rows: _centred(X.expand(rows), centre, intercept), 1 + X.n_columns
        )
    first = np.full((X.shape[0], 1), float(intercept))
    if sparse.issparse(X):
        first = sparse.csr_array(first)
        return sparse.hstack([first, X - first @ sparse.csr_array(centre[None])], "csr")
    columns = np.hstack([first, X])
    columns[:, 1:] -= centre
    return columns


def _split_by_eigenvalue(gram: Array, scaled: Array, rounding: Array) -> tuple[Array, Array]:
    """The eigenvectors that can be trusted, each of unit length under `gram`, and the others."""
    kept, scales = scaled.argmax(axis=0), scaled.max(axis=0)
    eigenvalues, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)] * np.outer(scales, scales))
    directions = sparse.csr_array(scaled) @ vectors
    least = np.maximum(TRUSTED_EIGENVALUE * eigenvalues[-1], (rounding @ abs(directions)) ** 2)
    trusted = eigenvalues > least
    return directions[:, trusted] / np.sqrt(eigenvalues[trusted]), directions[:, ~trusted]


def _measure_on_rows(
    columns: Matrix, w: Array, stiffness: Array, trusted: Array, others: Array, rounding: Array
) -> tuple[Array, Array]:
    """The `others` made orthonormal, and which of them move the scores by more than rounding.

    The scores along an exact dependence, such as that of a category's indicators and the
    intercept, vanish row by row. So this test does not depend on the number of rows.
    """
    if not others.size:
        return others, np.zeros(0, bool)
    check_size(len(w), others.shape[1])
    for _ in range(PROJECTIONS):
        products = column_sums(columns, w[:, None] * (columns @ others))
        products += stiffness[:, None] ** 2 * others
        others = others - trusted @ (trusted.T @ products)
    changes = np.vstack([np.sqrt(w)[:, None] * (columns @ others), stiffness[:, None] * others])
    _, lengths, rotation = np.linalg.svd(np.linalg.qr(changes, mode="r"))
    others = others @ rotation.T
    is_real = lengths > rounding @ abs(others)
    return others / np.where(is_real, lengths, 1.0), is_real
