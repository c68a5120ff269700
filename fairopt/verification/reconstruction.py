"""The numbers behind the certificate of a low-rank approximation, or of a choice of columns.

A group's raw loss is the squared error of rebuilding its centred rows A. By Eckart and Young's
theorem, no subspace of rank k rebuilds a matrix with less error than the sum of its squared
singular values after the first k. For A alone that is the group's own best, and for all groups'
rows, weighted and stacked, it is the bound.
"""

from __future__ import annotations

import copy
import dataclasses
import math
import operator
from typing import Any

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array, Matrix
from fairopt.verification import claims
from fairopt.verification.branching import check_proof, proven_bound
from fairopt.verification.claims import Objective, Recomputed
from fairopt.verification.result import CannotCheck, Check
from fairopt.verification.rows import BLOCK_NUMBERS, check_size, dense, rows_for
from fairopt.verification.tolerances import LOSS_TOL, ROUNDING

EQUAL_ENTRIES = 1e-3  # a component's sign may be set by any entry this near to its largest


class ReconstructionEvidence:
    """Components or columns on their rows. See `claims.ModelEvidence`."""

    penalty = negligible = 0.0
    own_best_tol = LOSS_TOL

    def __init__(self, solution: Any, data: GroupedData) -> None:
        self.solution = solution
        self.has_columns = hasattr(solution, "columns")
        self.rank = len(solution.columns if self.has_columns else solution.components)
        self.k = solution.specification.k or self.rank  # a solver may answer at a wider rank
        self.proof = getattr(solution, "proof", None)
        self.rows = rows_for(solution, data, len(solution.mean))
        X, _, w, groups = self.rows
        centres = solution.group_means or dict.fromkeys(solution.group_losses, solution.mean)

        # Each group's rows are replaced by a triangle that has the same singular values and axes.
        self.blocks: list[Any] = []
        means, lengths = [], []
        for rows, centre in zip(groups, centres.values(), strict=True):
            triangle, mean, length = _summarise(X, w, rows, centre)
            self.blocks.append(triangle)
            means.append(mean)
            lengths.append(length)
        self.n_rows = len(w)
        self.off_centre = np.array(means)
        self.grain = ROUNDING * np.array(lengths)  # the rounding error in each group's columns
        self.group_sizes = np.array([w[rows].sum() for rows in groups])
        self.sizes = np.append(self.group_sizes, w.sum())
        # Where groups overlap, each row is in the same number of them.
        self.overall_share = w.sum() / self.group_sizes.sum()

    def check_model(self) -> list[Check]:
        """The components are orthonormal or the columns allowed, and the means are the data's."""
        solution, stated = self.solution, self.solution.specification
        if self.has_columns:
            chosen = set(solution.columns)
            allowed = chosen.issuperset(stated.include or ())
            allowed &= chosen.isdisjoint(stated.exclude or ())
            reason = "the columns go against include or exclude"
        else:
            products = solution.components @ solution.components.T
            allowed = np.allclose(products, np.eye(self.rank), rtol=0, atol=LOSS_TOL)
            reason = "the components are not orthonormal"
        checks = [Check("model", allowed, "" if allowed else reason), self._check_means()]
        if self.proof is not None:
            sizes = len(self.blocks), len(solution.mean)
            checks.append(check_proof(self.proof, max(self.rank, self.k), *sizes))
        if self.has_columns or solution.definition is None or not allowed:
            return checks
        is_nested = "prefixes" in solution.info
        checks.append(self._check_order(is_nested))
        if is_nested and all(check.passed for check in checks):
            checks += self._check_prefixes()
        return checks

    def _check_order(self, is_nested: bool) -> Check:
        """The subspace sets the losses, but `transform` depends on which basis it has."""
        components = self.solution.components
        scores = np.vstack([A @ components.T for A in self.blocks])
        lengths = np.linalg.norm(scores, axis=0)
        errors = np.linalg.norm(self.grain) + LOSS_TOL * lengths
        allowances = np.outer(errors, lengths + errors)
        is_correlated = np.triu(abs(scores.T @ scores) > allowances + allowances.T, 1).any()
        is_unsorted = (np.diff(lengths) > 2 * errors[1:]).any()
        faults = {
            "they are not the principal axes of their subspace, largest first": (
                not is_nested and (is_correlated or is_unsorted)
            ),
            "the largest entry of one is negative": (
                components.max(axis=1) < -(1 - EQUAL_ENTRIES) * components.min(axis=1)
            ).any(),
        }
        return Check.unless("components", faults)

    def _check_prefixes(self) -> list[Check]:
        """Each prefix of nested components has a certificate of its own, for its own rank."""
        try:
            prefixes = [_prefix(self.solution, each) for each in self.solution.info["prefixes"]]
            is_whole = [prefix.rank for prefix in prefixes] == [*range(1, self.rank + 1)]
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            is_whole = False
        if not is_whole:
            return [Check("prefixes", False, "they are not one certificate for each rank")]
        return [self._check_prefix(prefix) for prefix in prefixes]

    def _check_prefix(self, prefix: Any) -> Check:
        """All of a prefix's claims as one, which shows its bound or the first that is in doubt."""
        evidence = copy.copy(self)
        evidence.solution, evidence.proof = prefix, None
        evidence.rank = evidence.k = prefix.rank
        objective = Objective.of(prefix.objective, evidence)
        losses = objective.losses(evidence)
        checks = [claims.check_value(prefix, 0.0), *claims.check_status(prefix, losses)]
        checks += claims.check_losses(prefix, evidence, objective, losses)
        if prefix.group_weights is not None:
            checks.append(claims.check_weights(prefix))
        if all(check.passed is not False for check in checks):
            try:
                checks.append(claims.check_bound(prefix, evidence, objective, losses))
            except CannotCheck as obstacle:
                checks.append(Check("lower bound", None, str(obstacle)))
        shown = min(reversed(checks), key=lambda check: (False, None, True).index(check.passed))
        return shown._replace(name=f"{shown.name} at rank {prefix.rank}")

    def _check_means(self) -> Check:
        solution, sizes = self.solution, self.group_sizes
        center = solution.specification.center
        if solution.definition is None:
            center = "group" if solution.group_means else solution.mean.any()
        allowance = (self.grain / np.sqrt(sizes)[:, None]).max(axis=0) * np.sqrt(self.n_rows)
        if (center == "group") != (solution.group_means is not None):
            right = False
        elif center == "group":
            right = (abs(self.off_centre) <= allowance).all()
            # `transform` subtracts the mean of all rows.
            own_means = np.array([*solution.group_means.values()])
            right &= (abs(sizes @ (own_means - solution.mean)) <= sizes.sum() * allowance).all()
        elif center:
            right = (abs(sizes @ self.off_centre) <= sizes.sum() * allowance).all()
        else:
            right = not solution.mean.any()
        return Check("centring", bool(right), "" if right else "the means are not these data's")

    def raw_losses(self) -> Recomputed:
        """The squared errors of the solution's model."""
        solution, values, uncertainties = self.solution, [], []
        for label, A, grain in zip(solution.group_losses, self.blocks, self.grain, strict=True):
            if self.has_columns:
                fit = solution.coefficients[label]
                rebuilt = A[:, solution.columns] @ fit
                grain = grain + grain[solution.columns] @ abs(fit)
            else:
                rebuilt = A @ solution.components.T @ solution.components
            values.append(np.sum((A - rebuilt) ** 2))
            uncertainties.append(np.linalg.norm(grain))
        groups = _with_error(np.array(values), np.array(uncertainties))
        return Recomputed(*(np.append(each, self.overall_share * each.sum()) for each in groups))

    def own_best(self, features: bool) -> Recomputed:
        """Each group's least error at rank k. Without `features`, its error at rank 0."""
        values = [_error_at_rank(A, self.k if features else 0) for A in self.blocks]
        return _with_error(np.array(values), np.linalg.norm(self.grain, axis=1))

    def baseline(self) -> Array:
        """The errors at rank 0. A group that has none gets its share of all rows'."""
        errors = np.array([np.sum(A**2) for A in self.blocks])
        errors[errors <= np.sum(self.grain**2, axis=1)] = 0
        overall = self.overall_share * errors.sum()
        errors = np.append(errors, overall)
        return np.where(errors > 0, errors, overall * self.sizes / self.sizes[-1])

    def floor(self, objective: Objective) -> float:
        """The least worst loss. A rank above k can do better than a group's own best."""
        if self.rank > self.k or objective.name == "variance":
            offsets = objective.offset - objective.scale * objective.reference.errors
            return -max(float(offsets[:-1].min()), 0.0)
        return float(objective.name == "ratio")

    def obstacle(self) -> str | None:
        """Why the group weights are not what proves the bound."""
        if self.has_columns:
            return "for a choice of columns it comes from branch and bound, not from group weights"
        if self.solution.solver == "polynomial":
            return "it comes from SCIP's search, not from group weights"
        return None

    def weighted_minimum(self, shares: Array, objective: Objective) -> tuple[float, float]:
        """The least `shares @ losses` of any subspace of its rank or of rank k, at both ends.

        A proof has other shares for each of its leaves. What it gives stands in, if it is higher.
        """
        rank = max(self.rank, self.k)
        multipliers, offset = self._weighted_loss(shares, objective)
        stacked = np.vstack([np.sqrt(c) * A for c, A in zip(multipliers, self.blocks, strict=True)])
        least = _error_at_rank(stacked, rank) - offset
        if self.proof is not None:
            blend = self.solution.specification.blend

            def of_leaf(weights: Array) -> tuple[Array, float]:
                return self._weighted_loss(np.append(blend * weights, 1 - blend), objective)

            least = max(least, proven_bound(self.proof, self.blocks, rank, of_leaf))
        return least, least

    def _weighted_loss(self, shares: Array, objective: Objective) -> tuple[Array, float]:
        """`shares @ losses`, as a multiplier of each group's error and a constant to subtract."""
        scaled = shares * objective.scale
        return scaled[:-1] + scaled[-1] * self.overall_share, float(shares @ objective.offset)


def _summarise(X: Matrix, w: Array, rows: Array, centre: Array) -> tuple[Array, Array, Array]:
    """Of some centred rows: the triangle, the mean, and each column's length before cancelling.

    They are made dense a run at a time, so sparse rows take little more memory than the triangle.
    """
    n_columns = len(centre)
    check_size(min(len(rows), n_columns), n_columns)
    size = max(n_columns, BLOCK_NUMBERS // n_columns)
    triangle: Any = np.zeros((0, n_columns))
    sums, squares = np.zeros((2, n_columns))
    for run in np.split(rows, range(size, len(rows), size)):
        A, root = dense(X[run]), np.sqrt(w[run])[:, None]
        squares += w[run] @ (abs(A) + abs(centre)) ** 2
        A = A - centre
        sums += w[run] @ A
        triangle = np.linalg.qr(np.vstack([triangle, root * A]), mode="r")
    return triangle, sums / w[rows].sum(), np.sqrt(squares)


def _prefix(solution: Any, stated: Any) -> Any:
    """An entry of `info["prefixes"]`, as the solution of the problem at its rank."""

    def by_label(numbers: Any) -> dict[Any, float]:
        return dict(zip(solution.group_losses, map(_finite, numbers), strict=True))

    rank, weights = operator.index(stated["rank"]), stated["group_weights"]
    if not 1 <= rank <= solution.rank:
        raise ValueError("there is no prefix of that rank")
    return dataclasses.replace(
        solution,
        **{name: _finite(stated[name]) for name in ("value", "lower_bound", "gap", "overall")},
        status="approximate",
        components=solution.components[:rank],
        group_losses=by_label(stated["group_losses"]),
        group_weights=None if weights is None else by_label(weights),
        definition=solution.definition | {"k": rank},
    )


def _finite(number: Any) -> float:
    if not math.isfinite(number):
        raise ValueError("a claim must be a finite number")
    return float(number)


def _error_at_rank(A: Array, rank: int) -> float:
    return float(np.sum(np.linalg.svd(A, compute_uv=False)[rank:] ** 2))


def _with_error(squares: Array, uncertainty: Array) -> Recomputed:
    """Squared lengths, where each length is uncertain by `uncertainty`."""
    return Recomputed(squares, uncertainty * (2 * np.sqrt(squares) + uncertainty))
