"""The solver "nested": k components in an order that makes every prefix nearly fair.

The first j components of a fair subspace of rank k can be as unfair as ordinary PCA. Let L_ij be
the loss of group i on the first j components, as the problem of rank j defines it. The relaxation
of "spectral" gives that problem a bound b_j. This solver minimises

    max over groups i and ranks j <= k of  (L_ij - b_j) / |b_j|

over orthonormal frames Q. It softens that maximum to a log-sum-exp, which it sharpens by stages,
and runs L-BFGS on a matrix W whose QR factorisation gives Q. That finds a local minimum. What is
proven is each prefix's distance from its own b_j.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from fairopt.data.types import Array
from fairopt.lowrank.bases import complement, complete, orthonormal
from fairopt.lowrank.program import LowRankProgram, stack
from fairopt.lowrank.relaxation import solve_relaxation
from fairopt.lowrank.rounding import minimise_from_zero, principal_axes
from fairopt.model.objectives import GroupLoss
from fairopt.optim.search import Search

#: At each stage, the log-sum-exp's temperature as a share of the largest excess so far.
TEMPERATURES = (0.3, 0.1, 0.03, 0.01, 0.003)
MAX_STEPS = 100  # of L-BFGS, in one stage
MAX_STARTS = 6
BOUND_TOL = 1e-3  # the bounds under rank k only scale the losses, and need no finer a tolerance
# A bound near zero is no divisor. It counts as at least these multiples of:
MIN_VALUE_SHARE = 1e-3  # the best value that is known at its rank;
MIN_NOISES = 1e6  # the rounding error of a loss;
MIN_SIZE = 1e-150  # and one, for rows of zeros.


class Ranks(NamedTuple):
    """The problem at every rank up to k. Its factors are in the user's columns."""

    factors: Sequence[Array]
    overall_scale: float
    blend: float
    group_loss: Callable[[int], GroupLoss]
    program: Callable[[int], LowRankProgram]


class RankBound(NamedTuple):
    """What the relaxation gave at one rank, in the user's units and columns."""

    bound: float
    weights: Array | None = None
    basis: Array | None = None
    value: float = 0.0  # of that basis


class Frame(NamedTuple):
    """This solver's candidate: ordered components as columns, and a bound for each prefix."""

    components: Array
    bounds: list[RankBound]


def nested(ranks: Ranks, k: int, search: Search) -> None:
    """Bound every rank, try the first stage from several frames, and go on with the best."""
    bounds = [_bound_at(ranks, rank, k, search) for rank in range(k, 0, -1)][::-1]
    search.prove(bounds[-1].bound / search.unit, bounds[-1].weights)
    excess = Excess(ranks, bounds)
    starts = excess.starts([each.basis for each in bounds])
    best, least = starts[0], np.inf

    def offer(Q: Array) -> None:
        nonlocal best, least
        losses = excess.losses(excess.errors(Q)[0])
        if (largest := excess.of(losses).max()) < least:
            best, least = Q, largest
            search.set_candidate(
                Frame(excess.to_columns(Q), bounds), losses[:, -1].max() / search.unit
            )

    for start in starts:
        offer(start)
    for temperature in TEMPERATURES:
        for start in starts:
            if least <= search.tol or not search.step():
                return
            offer(excess.minimise(start, temperature * least, search))
        starts = [best]


def _bound_at(ranks: Ranks, rank: int, k: int, search: Search) -> RankBound:
    """The relaxation at one rank. When time is up, ranks under k get the floor alone."""
    floor = ranks.blend * ranks.group_loss(rank).floor
    if rank < k and not search.in_time():
        return RankBound(floor)
    program = ranks.program(rank)
    inner = search.child(search.tol if rank == k else max(search.tol, BOUND_TOL), search.max_iter)
    inner.noise = search.noise * search.unit / program.unit
    solve_relaxation(program, rank, inner)
    search.limited |= inner.limited
    basis = complete(program.to_columns(inner.candidate), rank)
    bound = max(floor, program.unit * inner.bound)
    return RankBound(bound, inner.weights, basis, program.unit * inner.value)


class Excess:
    """The relative excess of every loss over its bound. Arrays are (groups, ranks)."""

    def __init__(self, ranks: Ranks, bounds: Sequence[RankBound]) -> None:
        self.k = len(bounds)
        self.blend, self.overall_scale = ranks.blend, ranks.overall_scale
        self.rows, self.first_rows = stack(ranks.factors, np.ones(len(ranks.factors)))
        self.axes = None  # of the coordinates, where there are fewer rows than columns
        if len(self.rows) < self.rows.shape[1]:
            self.axes = complete(orthonormal(self.rows.T), self.k)
            self.rows = self.rows @ self.axes

        group_losses = [ranks.group_loss(rank) for rank in range(1, self.k + 1)]
        self.scales = np.column_stack([loss.scale for loss in group_losses])
        self.offsets = np.column_stack([loss.offset for loss in group_losses])
        self.bounds = np.array([each.bound for each in bounds])
        values = np.array([each.value for each in bounds])
        noises = np.array([loss.noise.max() for loss in group_losses])
        least_sizes = np.maximum(MIN_VALUE_SHARE * abs(values), MIN_NOISES * noises + MIN_SIZE)
        self.sizes = np.maximum(abs(self.bounds), least_sizes)

    def to_columns(self, Q: Array) -> Array:
        """A frame in the user's columns."""
        return Q if self.axes is None else self.axes @ Q

    def errors(self, Q: Array) -> tuple[Array, Array, Array]:
        """The errors of every prefix, with the scores and the residual of the whole frame.

        An error is the last residual's plus the later scores', so that no digits cancel.
        """
        scores = self.rows @ Q
        residual = self.rows - scores @ Q.T
        squares = np.column_stack([scores[:, 1:] ** 2, np.einsum("nd,nd->n", residual, residual)])
        return _tail_sums(np.add.reduceat(squares, self.first_rows)), scores, residual

    def losses(self, errors: Array) -> Array:
        """Every L_ij, with the blend in it."""
        overall = self.overall_scale * errors.sum(axis=0)
        return self.blend * (self.scales * errors - self.offsets) + (1 - self.blend) * overall

    def of(self, losses: Array) -> Array:
        """`(L_ij - b_j) / |b_j|`."""
        return (losses - self.bounds) / self.sizes

    def starts(self, bases: Sequence[Array | None]) -> list[Array]:
        """For some ranks, the frame that begins with that rank's own subspace, and ends as PCA."""
        covariance = self.rows.T @ self.rows
        known = [basis for basis in reversed(bases) if basis is not None]
        frames = []
        for position in np.linspace(0, len(known) - 1, min(len(known), MAX_STARTS)).round():
            basis = known[int(position)]
            inside = basis if self.axes is None else orthonormal(self.axes.T @ basis)
            parts = [inside] if inside.shape[1] == self.k else [inside, complement(inside)]
            ordered = [principal_axes(covariance, part)[1][:, ::-1] for part in parts]
            frames.append(np.hstack(ordered)[:, : self.k])
        return frames

    def minimise(self, start: Array, temperature: float, search: Search) -> Array:
        """Minimise the soft maximum over `W = start + basis @ Z`, for Z under the diagonal."""
        _, outside = principal_axes(self.rows.T @ self.rows, complement(start))
        basis = np.hstack([start, outside])
        preconditioner = np.tril(self._preconditioner(basis), -1)

        def spanning(z: Array) -> Array:
            return start + basis @ (preconditioner * z.reshape(preconditioner.shape))

        def value_and_gradient(z: Array) -> tuple[float, Array]:
            value, gradient = self._soft_maximum(spanning(z), temperature)
            return value, (preconditioner * (basis.T @ gradient)).ravel()

        z = minimise_from_zero(value_and_gradient, preconditioner.size, search, MAX_STEPS)
        return orthonormal(spanning(z))

    def _preconditioner(self, basis: Array) -> Array:
        """Entry (a, b) of Z trades variance b for variance a. Their difference is its curvature."""
        by_group = np.add.reduceat((self.rows @ basis) ** 2, self.first_rows)
        equal = np.full(self.scales.shape, 1 / len(self.scales))
        variances = by_group.T @ self._error_weights(equal)  # of each axis, on each rank's scale
        axes = np.arange(len(variances))
        ranks = np.clip(axes, 1, self.k) - 1  # the longest prefix without axis a
        differences = variances[: self.k, ranks].T - variances[axes, ranks][:, None]
        return 1 / np.sqrt(1 + abs(differences))

    def _error_weights(self, weights: Array) -> Array:
        """The weight of each error in a weighted sum of the excesses."""
        overall = (1 - self.blend) * self.overall_scale * weights.sum(axis=0)
        return (self.blend * self.scales * weights + overall) / self.sizes

    def _soft_maximum(self, W: Array, temperature: float) -> tuple[float, Array]:
        """Its value and its gradient in W = Q R.

        With C a group's covariance, the gradient of the error of the first j components, Q_j, is
        `-2 (I - Q_j Q_j.T) C Q_j` in those columns, times `inv(R).T`.
        """
        Q, R = np.linalg.qr(W)
        errors, scores, residual = self.errors(Q)
        exponents = self.of(self.losses(errors)) / temperature
        # A component is in its own prefix and in all later ones.
        weights = _tail_sums(self._error_weights(softmax(exponents)))
        weighted = scores * np.repeat(weights, np.diff([*self.first_rows, len(scores)]), axis=0)
        inside = scores.T @ weighted
        gradient = -2 * (residual.T @ weighted + Q @ np.tril(inside - inside.T))
        return temperature * logsumexp(exponents), solve_triangular(R, gradient.T).T


def _tail_sums(matrix: Array) -> Array:
    """Each column plus all later ones."""
    return np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1]
