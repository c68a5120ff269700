"""What low rank and column selection share: each rebuilds the rows from k directions or columns.

A group's rows enter only through its factor: a matrix with the same Gram matrix as its weighted,
centred rows, and so with the same squared error under any linear map. Its *own best* is the
least squared error of any approximation of rank k to those rows.
"""

from __future__ import annotations

import copy
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np

from fairopt.arguments import integer
from fairopt.data.factor import FACTOR_ERROR, STORAGE_ERROR, compress
from fairopt.data.grouped import GroupedData, cells_of, group_sizes
from fairopt.data.threads import blas_for, parallel_map
from fairopt.data.types import EPS, Array
from fairopt.errors import InputError
from fairopt.lowrank.solution import CentredSolution
from fairopt.model.losses import Squared
from fairopt.model.objectives import (
    RECONSTRUCTION_OBJECTIVES,
    GroupLoss,
    check_objective,
    group_loss,
)
from fairopt.optim.problem import Outcome, Problem, Solver, report_unfinished_own_bests
from fairopt.optim.search import Search

C = TypeVar("C", bound=CentredSolution)


#: Own bests of up to this much work, a tenth of a second, are found by the constructor, so that it
#: can refuse a ratio to zero. Costlier ones wait for `solve` and its time limit.
EAGER_WORK = 5e8

#: An error under this share of the top eigenvalue has lost too many digits in the Gram matrix.
MIN_GRAM_ERROR = 1e-3
THREADED_HEIGHT = 100  # factors taller than this are each worth a thread
#: A lower limit looks at this many columns more than k at a time. More are tighter, and slower.
SPARE_COLUMNS = 64


class Reconstruction(Problem[C]):
    """The base of `FairLowRank` and `FairColumnSelection`.

    Attributes
    ----------
    factors : list of ndarray
        Each group's factor.
    mean : ndarray of shape (n_features,)
        The mean of all rows, or zero without centring.
    group_means : ndarray of shape (n_groups, n_features)
        Each group's own mean.
    sizes : ndarray of shape (n_groups,)
        The sum of each group's row weights.
    overall_scale : float
        Takes the sum of the groups' errors to the overall loss.
    """

    loss = Squared()
    #: Whether lower limits stand in for own bests that there was no time to find.
    _is_provisional = False

    def __init__(self, data: GroupedData, k: int, objective: str, center: str | bool) -> None:
        super().__init__(data, objective, k=k, center=center)
        self.k = integer("k, the rank or count,", k, 1, data.n_features, ", the number of columns")
        if not isinstance(center, bool | str) or center not in ("pooled", "group", True, False):
            raise InputError(f"center must be 'pooled', 'group' or False; got {center!r}.")
        self.center = "pooled" if center is True else center
        self.sizes = group_sizes(data)
        # Overlapping groups count every row the same number of times, which this divides out.
        total_weight = data.moments.weights.sum() if objective == "total" else 1.0
        self.overall_scale = total_weight / self.sizes.sum()
        origin = data.moments.origin
        common, own = _centres(data, self.center)
        self.mean = (origin + common)[: data.n_features]
        self.group_means = (origin + own)[:, : data.n_features]
        self.factors = centred_factors(data, self.center)
        self._own_bests = OwnErrors(self.factors, self.k)
        self._needs_own_bests = check_objective(objective, RECONSTRUCTION_OBJECTIVES) in (
            "regret",
            "ratio",
        )
        if not self._needs_own_bests or self._own_bests.work <= EAGER_WORK:
            _ = self.group_loss  # which refuses to divide by zero
        self._warn_about_small_groups()

    @property
    def own_best(self) -> Array:
        """Each group's squared error under its own best approximation of rank k."""
        return self._own_bests.exact(self.k)

    @cached_property
    def group_loss(self) -> GroupLoss:  # type: ignore[override]
        """The map from each group's squared error to the number that the objective compares."""
        return self._group_loss(lambda: self.own_best)

    @property
    @abstractmethod
    def program(self) -> Any:
        """The problem as its solvers see it."""

    def _group_loss(self, own_best: Callable[[], Array]) -> GroupLoss:
        empty = (self._column_lengths**2).sum(axis=1)  # the error with nothing kept
        noise = self._error_noise
        if self.objective in ("regret", "variance"):
            # A residual's length is known to EPS times that of the rows. Squaring it makes that an
            # error of first order, which is all that is left when two such squares cancel.
            subtracted = own_best() if self.objective == "regret" else empty
            noise = noise + 2 * EPS * np.sqrt(empty) * np.sqrt(subtracted)
        labels = self.data.labels
        return group_loss(self.objective, labels, self.sizes, noise, own_best, lambda: empty)

    def _within_limits(self, search: Search) -> Self:
        """This problem, or a provisional one if the search's time runs out on the own bests.

        A lower limit in place of an own best makes a loss too large, never too small.
        """
        if not self._needs_own_bests or self._own_bests.settle(search.setup_deadline):
            return self
        limits = self._own_bests.lower_limits()
        if self.objective == "ratio":  # which is defined only for own bests above the noise
            limits = np.maximum(limits, (1 + 2 * EPS) * self._error_noise)
        provisional = copy.copy(self)
        provisional._is_provisional = True
        provisional.group_loss = self._group_loss(lambda: limits)
        report_unfinished_own_bests(search)
        return provisional

    def _run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        program = self.program
        search.unit = program.unit
        search.noise = self._noise / program.unit
        search.prove(self._value(self.group_loss.floor, 0.0) / program.unit)
        if self._is_provisional:  # a solver's bounds would not hold for the true objective
            program.offer(search, self._quick_answer(search))
        else:
            solver.run(self._input_of(solver), self.k, search, **options)

    def _input_of(self, solver: Solver) -> Any:
        """The problem as this solver sees it."""
        return self.program

    @abstractmethod
    def _quick_answer(self, search: Search) -> Any:
        """A candidate for a search whose time is up."""

    def _value(self, worst: float, overall: float) -> float:
        """What is minimised, given the worst and the overall loss."""
        return float(worst)

    @cached_property
    def _column_lengths(self) -> Array:
        """The length of each centred column, for each group."""
        return np.sqrt([np.einsum("nd,nd->d", factor, factor) for factor in self.factors])

    @cached_property
    def _column_noise(self) -> Array:
        """The length of the rounding error in each of those columns."""
        mean_lengths = np.outer(np.sqrt(self.sizes), np.abs(self.mean))
        return EPS * (FACTOR_ERROR * self._column_lengths + STORAGE_ERROR * mean_lengths)

    @property
    def _error_noise(self) -> Array:
        """For each group, the squared error that rounding alone can cause."""
        return (self._column_noise**2).sum(axis=1)

    @property
    def _noise(self) -> float:
        """The value that rounding alone can cause."""
        overall_noise = self.overall_scale * self._error_noise.sum()
        return self._value(self.group_loss.noise.max(), overall_noise)

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"k": self.k, "center": self.center}

    def _outcome(self, model: dict[str, Any], errors: Array) -> Outcome:
        """A model with its means and losses, given the groups' squared errors."""
        group_means = None
        if self.center == "group":
            group_means = dict(zip(self.data.labels, self.group_means, strict=True))
        model = model | {"mean": self.mean, "group_means": group_means}
        losses = self.group_loss(errors)
        overall = float(self.overall_scale * errors.sum())
        return Outcome(model, losses, overall, float(losses.max()))


def centred_factors(data: GroupedData, center: str | bool) -> list[Array]:
    """Each group's factor, under this centring."""
    common, own = _centres(data, center)
    factors = []
    with blas_for(data.n_features):
        for group in range(data.n_groups):
            cells = cells_of(data, group)
            centre = own[group] if center == "group" else common
            rows = data.moments.subset(cells).about(centre)[0][:, : data.n_features]
            factors.append(rows if len(cells) == 1 or not rows.any() else compress(rows))
    return factors


def _centres(data: GroupedData, center: str | bool) -> tuple[Array, Array]:
    """The common centre and each group's own mean, both relative to the moments' origin."""
    moments = data.moments
    sums = data.membership @ (moments.weights[:, None] * moments.means)
    own = sums / group_sizes(data)[:, None]
    return moments.mean if center else -moments.origin, own


class OwnErrors:
    """The own bests of some factors, at every rank up to k, found on demand.

    Attributes
    ----------
    work : int
        About the arithmetic that all of them take.
    """

    def __init__(self, factors: Sequence[Array], k: int) -> None:
        self.factors = factors
        self.k = k
        self.work = sum(factor.size * min(factor.shape) for factor in factors)
        self._errors = np.full((len(factors), k + 1), np.nan)  # NaN until it is known

    def settle(self, deadline: float = math.inf) -> bool:
        """Work until all are known, or the deadline passes between two groups. True if all are."""

        def settle_group(group: int) -> None:
            if time.perf_counter() < deadline:
                self._errors[group] = _errors_up_to(self.k, self.factors[group])

        unknown = np.flatnonzero(np.isnan(self._errors[:, -1])).tolist()
        if len(self.factors[0]) > THREADED_HEIGHT:
            parallel_map(settle_group, unknown)
        else:
            with blas_for(self.factors[0].shape[1]):
                for group in unknown:
                    settle_group(group)
        return not np.isnan(self._errors).any()

    def exact(self, rank: int) -> Array:
        """All own bests at this rank, however long they take."""
        self.settle()
        return self._errors[:, rank].copy()

    def lower_limits(self) -> Array:
        """At rank k, each own best that is known, and a cheap lower limit on each of the others.

        An approximation of rank k has rank at most k on every block of columns. So the blocks' own
        bests add up to no more than that of the whole.
        """
        limits, width = self._errors[:, -1].copy(), self.k + SPARE_COLUMNS
        for group in np.flatnonzero(np.isnan(limits)).tolist():
            factor = self.factors[group]
            blocks = np.hsplit(factor, range(width, factor.shape[1], width))
            limits[group] = rank_errors(blocks, self.k).sum()
        return limits


def rank_errors(factors: Sequence[Array], rank: int) -> Array:
    """For each factor, the least squared error of any approximation of this rank."""
    errors_of = partial(_errors_up_to, rank)
    if len(factors[0]) > THREADED_HEIGHT:
        return np.array(parallel_map(errors_of, factors))[:, rank]
    return np.array([errors_of(factor)[rank] for factor in factors])


def _errors_up_to(rank: int, factor: Array) -> Array:
    """For j from 0 to `rank`, the sum of the squared singular values after the first j."""
    gram = factor @ factor.T if len(factor) < factor.shape[1] else factor.T @ factor
    variances = np.linalg.eigvalsh(gram)[::-1]
    if variances[rank:].sum() < MIN_GRAM_ERROR * variances[0]:
        variances = np.linalg.svd(factor, compute_uv=False) ** 2
    tails = np.cumsum(variances[::-1])[::-1]
    return np.append(tails, np.zeros(rank))[: rank + 1]
