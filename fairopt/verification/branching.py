"""The bound of the low-rank solver "branch-and-bound", from its stored proof, leaf by leaf.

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

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fairopt.data.types import EPS, Array
from fairopt.verification.result import Check
from fairopt.verification.rows import check_size
from fairopt.verification.tolerances import LOSS_TOL

#: A direction that holds less than this share of the error is left out of the coordinates.
EMPTY_DIRECTION = 1e-12
NORM_TOL = 1e-12  # rounding may leave the axes this much longer than one
EIGENVALUE_ROUNDING = 8 * EPS  # of a sum of eigenvalues, as a share of the matrix's size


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
