"""The numbers behind the certificate of a low-rank approximation, or of a choice of columns.

A group's raw loss is the squared error of rebuilding its centred rows A. By Eckart and Young's
theorem, no subspace of rank k rebuilds a matrix with less error than the sum of its squared
singular values after the first k. For A alone that is the group's own best, and for all groups'
rows, weighted and stacked, it is the bound.

The bound of the low-rank solver "branch-and-bound" comes from its stored proof, leaf by leaf.

1. Multiplying all rows by a matrix of norm at most one raises no subspace's least error. So a bound
   may be proven in any such coordinates. The proof's axes are the first of them.
2. There, let P be a projector of rank k, and B its block on the first m axes. Since P = P @ P, the
   squares off the diagonal in row c add up to `P_cc * (1 - P_cc)`. Those that link B to the other
   axes can be counted from either side, so for any set of *taken* axes,

       trace(B) - |B|²  <=  the sum, over the axes c outside B, of 1 - P_cc if taken, or else P_cc.

3. P's entries lie from 0 to 1 on the diagonal, and within a half off it. Each split divides one
   entry's range in two, so P lies in the box of some leaf. Between its limits l and u, an entry x
   has `x² <= (l + u) * x - l * u`. With that in place of the squares, step 2 is linear in P.
4. A leaf adds those inequalities, with multipliers that are not negative, to a weighted mean of the
   groups' losses. The sum is `constant - <M, P>`, and no more than the worst loss. By Ky Fan's
   principle it is at least the constant less the top k eigenvalues of M.

The least of the leaves' bounds therefore holds for every subspace.
"""

from __future__ import annotations

import copy
import dataclasses
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.data.types import EPS, Array, Matrix
from fairopt.verification import claims
from fairopt.verification.claims import Objective, Recomputed
from fairopt.verification.result import CannotCheck, Check
from fairopt.verification.rows import BLOCK_NUMBERS, check_size, dense, rows_for
from fairopt.verification.tolerances import LOSS_TOL, ROUNDING

EQUAL_ENTRIES = 1e-3  # a component's sign may be set by any entry this near to its largest

#: A direction that holds less than this share of the error is left out of the coordinates.
EMPTY_DIRECTION = 1e-12
NORM_TOL = 1e-12  # rounding may leave the axes this much longer than one
EIGENVALUE_ROUNDING = 8 * EPS  # of a sum of eigenvalues, as a share of the matrix's size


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


def check_proof(proof: Any, rank: int, n_groups: int, n_features: int) -> Check:
    """The proof is one for which the argument above is valid."""
    n_axes = len(proof.axes)
    if proof.axes.shape != (n_axes, n_features) or not rank <= n_axes <= n_features:
        return Check("proof", False, "its axes are not of the model's size")
    splits = [node for node in proof.nodes if hasattr(node, "at")]
    leaves = [node for node in proof.nodes if not hasattr(node, "at")]
    positions = [*proof.taken, *(each for split in splits for each in (split.row, split.column))]
    # Read depth first, a split adds one to the nodes that are still due, and a leaf settles one.
    due = 1 + np.cumsum([1 if hasattr(node, "at") else -1 for node in proof.nodes])
    faults = {
        "its axes lengthen some rows": not np.linalg.norm(proof.axes, 2) <= 1 + NORM_TOL,
        "it names an axis that it lacks": not all(0 <= each < n_axes for each in positions),
        "its nodes are not a whole tree": np.flatnonzero(due == 0).tolist()[:1] != [len(due) - 1],
        "a leaf's weights or multipliers are negative, or of the wrong number or sum": not all(
            _is_valid(leaf, n_groups, n_axes) for leaf in leaves
        ),
    }
    return Check.unless("proof", faults)


def _is_valid(leaf: Any, n_groups: int, n_axes: int) -> bool:
    weights, multipliers = leaf
    if weights.shape != (n_groups,) or multipliers.ndim != 1 or len(multipliers) >= n_axes:
        return False
    return bool(np.append(weights, multipliers).min() >= 0 and abs(weights.sum() - 1) <= LOSS_TOL)


def proven_bound(
    proof: Any,
    blocks: Sequence[Array],
    rank: int,
    weighted_loss: Callable[[Array], tuple[Array, float]],
) -> float:
    """The least bound of any leaf, for a proof that `check_proof` has passed.

    `blocks` are the groups' centred rows. For some group weights, `weighted_loss` gives the
    multiplier of each group's squared error, and the constant to subtract.
    """
    typical, _ = weighted_loss(np.full(len(blocks), 1 / len(blocks)))
    coordinates = _coordinates(proof.axes, blocks, typical, rank)
    size = len(coordinates)
    check_size(len(blocks) * size, size)
    grams = np.array([rows.T @ rows for rows in (A @ coordinates.T for A in blocks)])
    is_taken = np.isin(np.arange(size), proof.taken)

    least = np.inf
    for (weights, multipliers), lower, upper in _leaves(proof):
        error_weights, offset = weighted_loss(weights / weights.sum())
        M = np.tensordot(error_weights, grams, 1)
        constant = np.trace(M) - offset
        magnitude = np.trace(M)
        for m, multiplier in enumerate(multipliers, start=2):
            # Step 2, as `trace(B) - secants - the right side <= 0`.
            signs = np.where(is_taken | (np.arange(size) < m), 1.0, -1.0)
            M -= multiplier * np.diag(signs)
            M[:m, :m] += multiplier * (lower + upper)[:m, :m]
            constant += multiplier * ((lower * upper)[:m, :m].sum() - is_taken[m:].sum())
            magnitude += multiplier * (size + m * m)
        # Rounding counts against the proof, so that huge multipliers cannot turn it into a bound.
        bound = constant - np.linalg.eigvalsh(M)[-rank:].sum() - EIGENVALUE_ROUNDING * magnitude
        least = min(least, float(np.nan_to_num(bound, nan=-np.inf)))
    return least


def _coordinates(axes: Array, blocks: Sequence[Array], weights: Array, rank: int) -> Array:
    """The axes, and then orthonormal rows for whatever else the data fill."""
    rows = np.vstack([np.sqrt(weight) * A for weight, A in zip(weights, blocks, strict=True)])
    error = np.sum(np.linalg.svd(rows, compute_uv=False)[rank:] ** 2)
    spanned = np.linalg.qr(axes.T).Q
    rest = rows - rows @ spanned @ spanned.T
    _, lengths, others = np.linalg.svd(rest, full_matrices=False)
    others = others[lengths**2 > EMPTY_DIRECTION * error][: axes.shape[1] - len(axes)]
    return np.vstack([axes, np.linalg.qr(np.hstack([spanned, others.T])).Q.T[len(axes) :]])


def _leaves(proof: Any) -> Iterator[tuple[Any, Array, Array]]:
    """Each leaf, with the lower and upper limits of its box."""
    identity = np.eye(len(proof.axes))
    boxes = [((identity - 1) / 2, (identity + 1) / 2)]
    for node in proof.nodes:
        lower, upper = boxes.pop()
        if not hasattr(node, "at"):
            yield node, lower, upper
            continue
        entries = [node.row, node.column], [node.column, node.row]
        raised, lowered = lower.copy(), upper.copy()
        raised[entries] = lowered[entries] = np.clip(node.at, lower[entries], upper[entries])
        boxes += [(raised, upper), (lower, lowered)]
