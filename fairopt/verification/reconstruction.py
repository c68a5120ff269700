"""The numbers behind the certificate of a low-rank approximation, or of a choice of columns.

A group's raw loss is the squared error of rebuilding its centred rows A. By Eckart and Young's
theorem, no subspace of rank k rebuilds a matrix with less error than the sum of its squared
singular values after the first k. For A alone that is the group's own best, and for all groups'
rows, weighted and stacked, it is the bound.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.verification.claims import Measured, Objective
from fairopt.verification.result import Check
from fairopt.verification.rows import dense, rows_for
from fairopt.verification.tolerances import LOSS_TOL, ROUNDING


class Reconstruction:
    """Components or columns on their rows. See `claims.Evidence`."""

    penalty = negligible = 0.0
    own_best_tol = LOSS_TOL

    def __init__(self, solution: Any, data: GroupedData) -> None:
        self.solution = solution
        self.has_columns = hasattr(solution, "columns")
        self.rank = len(solution.columns if self.has_columns else solution.components)
        self.k = solution.specification.k or self.rank  # a solver may answer at a wider rank
        self.rows = rows_for(solution, data, len(solution.mean))
        X, _, w, groups = self.rows
        centres = solution.group_means or dict.fromkeys(solution.group_losses, solution.mean)

        # Each group's rows are replaced by a triangle that has the same singular values and axes.
        self.blocks: list[Any] = []
        means, lengths = [], []
        for rows, centre in zip(groups, centres.values(), strict=True):
            A, root = dense(X[rows]), np.sqrt(w[rows])[:, None]
            self.blocks.append(np.linalg.qr(root * (A - centre), mode="r"))
            means.append(w[rows] @ (A - centre) / w[rows].sum())
            lengths.append(np.linalg.norm(root * (abs(A) + abs(centre)), axis=0))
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
        return [Check("model", allowed, "" if allowed else reason), self._check_means()]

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

    def raw_losses(self) -> Measured:
        """The squared errors of the solution's model."""
        solution, values, blurs = self.solution, [], []
        for label, A, grain in zip(solution.group_losses, self.blocks, self.grain, strict=True):
            if self.has_columns:
                fit = solution.coefficients[label]
                rebuilt = A[:, solution.columns] @ fit
                grain = grain + grain[solution.columns] @ abs(fit)
            else:
                rebuilt = A @ solution.components.T @ solution.components
            values.append(np.sum((A - rebuilt) ** 2))
            blurs.append(np.linalg.norm(grain))
        groups = _with_error(np.array(values), np.array(blurs))
        return Measured(*(np.append(each, self.overall_share * each.sum()) for each in groups))

    def own_best(self, features: bool) -> Measured:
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
        if self.rank > self.k:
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
        """The least `shares @ losses` of any subspace of its rank or of rank k, at both ends."""
        scaled = shares * objective.scale
        multipliers = scaled[:-1] + scaled[-1] * self.overall_share
        stacked = np.vstack([np.sqrt(c) * A for c, A in zip(multipliers, self.blocks, strict=True)])
        least = _error_at_rank(stacked, max(self.rank, self.k)) - shares @ objective.offset
        return least, least


def _error_at_rank(A: Array, rank: int) -> float:
    return float(np.sum(np.linalg.svd(A, compute_uv=False)[rank:] ** 2))


def _with_error(squares: Array, blur: Array) -> Measured:
    """Squared lengths, where each length is uncertain by `blur`."""
    return Measured(squares, blur * (2 * np.sqrt(squares) + blur))
