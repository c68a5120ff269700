"""The solver "branch-and-bound": tighten the relaxation where its eigenvalues tie.

The problem is to minimise max_i L_i(P) over the projectors P of rank k. The relaxation of
"spectral" forgets that P = P @ P. That matters only along the eigenvectors of the weighted
covariance whose eigenvalues are near the k-th, and so a search over a few numbers restores it.

Write P in those eigenvectors, the nearest first. Let B be its block on the first m. Each of the
other axes is *taken*, if its eigenvalue is among the top k, or else *left*. Row c of a projector
has `P_cc * (1 - P_cc)` as the sum of its squares off the diagonal. Adding up such rows gives

    trace(B) - |B|²  <=  sum over left c of P_cc  +  sum over taken c of (1 - P_cc).

A node is a box, `lower <= B <= upper`, entry by entry. There each square lies under its secant,

    B_ab²  <=  (lower_ab + upper_ab) * B_ab - lower_ab * upper_ab,

which makes the inequality linear in P: a *cut*, g_m(P) <= 0. For any group weights w on the simplex
and any multipliers y >= 0, every projector in the box then has

    max_i L_i(P)  >=  sum_i w_i L_i(P) + sum_m y_m g_m(P).

The right side is affine in P, so its minimum is one eigenvalue problem, however w and y were found.
The node of least bound is split on the entry whose secant is loosest. The leaves' boxes cover all
projectors, and their w and y are the solution's `proof`.

Reference: Falk and Soland (1969), An Algorithm for Separable Nonconvex Programming Problems, for
branching on secants.
"""

from __future__ import annotations

import heapq
import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.lowrank.program import AffineLosses, LowRankProgram
from fairopt.lowrank.relaxation import RelaxedSolution, maximise_dual, new_directions
from fairopt.lowrank.rounding import LONG_SEARCH, local_search
from fairopt.lowrank.solution import Leaf, Proof, Split
from fairopt.lowrank.solvers.spectral import spectral
from fairopt.optim.search import Search

DEFAULT_SECONDS = 60.0  # the time limit, if neither time nor iterations are limited
MAX_BLOCK = 12  # the largest m; a box of more entries cannot be searched anyway

# Where to split.
#: The block is the smallest whose inequality the relaxed P breaks by this share of trace(P - P²).
BLOCK_SHARE = 0.15
TOWARDS_MIDDLE = 0.4  # how far the split lies from the relaxed entry to the middle of its range

# Solving a node.
TOL_SHARE = 0.85  # a bound within this share of the tolerance closes a node
ACCURACY_SHARE = 0.1  # of the tolerance: the finest accuracy that is asked of the barrier method
MIN_ACCURACY = 1e-13  # rounding error, at the program's unit scale
CUT_SCALE = 30  # times the first gap: what a cut is multiplied by, to stand among the losses
NEW_CUT_WEIGHT = 0.02  # where the weight of a cut starts, if the parent had none

# The subspace in which nodes are solved.
SPARE_VECTORS = 6  # eigenvectors past the k-th that it starts with
MAX_SHORTFALL = 0.3  # it grows if it hides this share of a bound's distance from the target
GROWTH_SHARE = 0.2  # by the directions that it lacks at least this much as the one it lacks most


def branch_and_bound(program: LowRankProgram, k: int, search: Search) -> None:
    """Start from the answer of "spectral", and split the weakest node until the gap closes."""
    if search.max_iter is None and math.isinf(search.deadline):
        search.deadline = time.perf_counter() + DEFAULT_SECONDS
    search.info["nodes"] = 0
    spectral(program, k, search)
    if search.finished or search.limited or k >= program.dimension:
        return
    with blas_for(program.dimension):
        tree = BoxTree(program, k, search)
        try:
            while search.running():
                tree.split_weakest()
        finally:
            search.info |= {"nodes": tree.n_nodes, "proof": tree.proof()}


class EntryBox(NamedTuple):
    """Limits on the entries of the largest block, as symmetric matrices."""

    lower: Array
    upper: Array

    @classmethod
    def whole(cls, size: int) -> EntryBox:
        """A projector's entries lie from 0 to 1 on the diagonal, and within a half off it."""
        return cls((np.eye(size) - 1) / 2, (np.eye(size) + 1) / 2)

    def halves(self, split: Split) -> tuple[EntryBox, EntryBox]:
        """The parts below and above the split."""
        lower, upper = self.lower.copy(), self.upper.copy()
        entries = [split.row, split.column], [split.column, split.row]
        lower[entries] = upper[entries] = split.at
        return EntryBox(self.lower, upper), EntryBox(lower, self.upper)


@dataclass(order=True)
class BoxNode:
    """A box, with the multipliers that bound it. Nodes are ordered by `bound`."""

    bound: float  # the best of its own and its ancestors'
    own_bound: float = field(compare=False)  # what `leaf` proves
    box: EntryBox = field(compare=False)
    leaf: Leaf = field(compare=False)
    split: Split = field(compare=False)  # where to divide it, if need be
    n_cuts: int = field(compare=False)  # that its children get: those of m = 2, 3, ...
    children: list[BoxNode] = field(compare=False, default_factory=list)


class BoxTree:
    """The nodes, and the subspace in which their relaxations are solved.

    The subspace only proposes multipliers, since every bound is computed in the whole space. Its
    first axes are those of the largest block, and the next are the other taken ones.
    """

    def __init__(self, program: LowRankProgram, k: int, search: Search) -> None:
        self.program, self.k, self.search = program, k, search
        weights = program.equal_weights if search.weights is None else search.weights
        variances, vectors = np.linalg.eigh(program.covariance(weights))
        self.block_size = min(MAX_BLOCK, program.dimension)
        order = _nearest_first(variances[::-1], k, self.block_size)
        self.axes = vectors[:, ::-1][:, order]
        self.taken = (order < k)[: max(self.block_size, order[: self.block_size].max() + 1)]

        self.subspace = self.axes[:, : max(len(self.taken), k + SPARE_VECTORS)]
        self._extend(new_directions(self.subspace, search.candidate))
        self.cut_scale = CUT_SCALE * (search.value - search.bound)
        self.n_nodes = 1
        self.root = self._root(weights)
        self.leaves = [self.root]  # a heap

    def split_weakest(self) -> None:
        """Replace the leaf of least bound by its halves, and give the search the new least."""
        node = self.leaves[0]
        node.children = [self._child(node, box) for box in node.box.halves(node.split)]
        heapq.heapreplace(self.leaves, node.children[0])
        heapq.heappush(self.leaves, node.children[1])
        self.search.prove(min(self.leaves[0].bound, self.search.value))

    def proof(self) -> Proof | None:
        """The smallest tree that proves the search's bound. None if no split helped."""
        if self.root.own_bound >= self.search.bound or not self.root.children:
            return None
        nodes: list[Split | Leaf] = []
        waiting = [self.root]
        while waiting:
            node = waiting.pop()
            if node.children and node.own_bound < self.search.bound:
                nodes.append(node.split)
                waiting += reversed(node.children)
            else:
                in_users_units = self.program.unit * node.leaf.multipliers
                nodes.append(node.leaf._replace(multipliers=in_users_units))
        # The other axes can be any orthonormal ones, unless a coordinate was shrunk.
        axes = self.axes if self.program.is_shrunk else self.axes[:, : len(self.taken)]
        taken = np.flatnonzero(self.taken).tolist()
        return Proof(self.program.from_columns(axes), taken, nodes)

    @property
    def _target(self) -> float:
        """A node whose bound reaches this is closed."""
        return self.search.value - TOL_SHARE * self.search.tol * abs(self.search.value)

    def _extend(self, directions: Array) -> None:
        self.subspace = np.hstack([self.subspace, directions])
        self.losses = self.program.affine_losses(self.subspace)

    def _root(self, weights: Array) -> BoxNode:
        """The whole box, with the bound that the group weights prove alone."""
        box, leaf = EntryBox.whole(self.block_size), Leaf(weights, np.zeros(0))
        bound, _ = self.program.bound(weights, self.k)
        solution = self._relax(self._cuts(box, 0), leaf, self.search.value - bound)
        return BoxNode(bound, bound, box, leaf, *self._choose_split(box, solution))

    def _child(self, parent: BoxNode, box: EntryBox) -> BoxNode:
        """Bound a box, in a subspace that grows until it hides little."""
        cuts, leaf = self._cuts(box, parent.n_cuts), parent.leaf
        while True:
            solution = self._relax(cuts, leaf, self.search.value - parent.bound)
            weights, cut_weights = np.split(solution.weights, [self.program.n_groups])
            leaf = Leaf(weights / weights.sum(), self.cut_scale * cut_weights / weights.sum())
            bound, vectors = self._bound(cuts, leaf)
            in_subspace = self._target + (solution.lower - self._target) / weights.sum()
            hides_little = in_subspace - bound <= MAX_SHORTFALL * (self._target - bound)
            if bound >= self._target or hides_little or not self.search.in_time():
                break
            directions = new_directions(self.subspace, vectors, GROWTH_SHARE)
            if not directions.size:
                break
            self._extend(directions)

        self.n_nodes += 1
        self._round(solution, leaf.weights)
        split, n_cuts = self._choose_split(box, solution)
        return BoxNode(
            max(bound, parent.bound), bound, box, leaf, split, max(n_cuts, parent.n_cuts)
        )

    def _cuts(self, box: EntryBox, count: int) -> AffineLosses:
        """The first `count` of g_2, g_3, ..., on the axes that they involve.

        As the trace is k, the left axes' sum is k less all the others. So with `kept` for the
        block's axes and the taken ones, g_m = 2 * sum(P_cc over kept) - k - n_taken - secants.
        """
        size = len(self.taken)
        matrices, constants = np.zeros((count, size, size)), np.zeros(count)
        for cut, m in enumerate(range(2, count + 2)):
            lower, upper = box.lower[:m, :m], box.upper[:m, :m]
            kept = self.taken | (np.arange(size) < m)
            matrices[cut] = np.diag(-2.0 * kept)
            matrices[cut, :m, :m] += lower + upper
            constants[cut] = np.vdot(lower, upper) - self.k - self.taken[m:].sum()
        return AffineLosses(matrices, constants)

    def _relax(self, cuts: AffineLosses, start: Leaf, gap: float) -> RelaxedSolution:
        """Solve a node's relaxation in the subspace, as far as it takes to tell if it is closed.

        It is closed if no relaxed P meets the cuts with every loss under the target. So each cut
        joins the losses as `target + cut_scale * g`, and the question is the usual one.
        """
        padding = (0, self.losses.dimension - cuts.dimension)
        matrices = self.cut_scale * np.pad(cuts.covariances, [(0, 0), padding, padding])
        constants = self._target + self.cut_scale * cuts.constants
        joined = AffineLosses(
            np.concatenate([self.losses.covariances, matrices]),
            np.concatenate([self.losses.constants, constants]),
        )
        new = np.full(len(constants) - len(start.multipliers), NEW_CUT_WEIGHT)
        weights = np.concatenate([start.weights, start.multipliers / self.cut_scale, new])
        search = self.search
        accuracy = max(ACCURACY_SHARE * search.tol * abs(search.value), MIN_ACCURACY)
        weights /= weights.sum()
        return maximise_dual(joined, self.k, weights, gap, accuracy, search.in_time, self._target)

    def _bound(self, cuts: AffineLosses, leaf: Leaf) -> tuple[float, Array]:
        """What the multipliers prove in the whole space, and the top eigenvectors behind it."""
        axes = self.axes[:, : cuts.dimension]
        matrix = axes @ cuts.covariance(leaf.multipliers) @ axes.T
        bound, vectors = self.program.bound(leaf.weights, self.k, extra=2, added=matrix)
        return bound + float(leaf.multipliers @ cuts.constants), vectors

    def _round(self, solution: RelaxedSolution, weights: Array) -> None:
        """Offer the projector nearest to the relaxed one, and now and then search on from it."""
        search, basis = self.search, solution.vectors[:, : self.k]
        is_power_of_two = self.n_nodes.bit_count() == 1
        if self.losses.losses(basis).max() < self._target or is_power_of_two:
            basis = local_search(self.losses, basis, weights, LONG_SEARCH, search).basis
        search.offer(self.subspace @ basis, self.losses.losses(basis).max())

    def _choose_split(self, box: EntryBox, solution: RelaxedSolution) -> tuple[Split, int]:
        """The loosest secant of a block that the relaxed P violates, and the number of its cut."""
        vectors, p = solution.vectors[: len(self.taken)], solution.eigenvalues
        P = (vectors * p) @ vectors.T
        B = P[: self.block_size, : self.block_size]
        # In a box of one point, the secants are the squares themselves.
        exact = self._cuts(EntryBox(B, B), self.block_size - 1)
        violations = exact.constants - exact.flat @ P.ravel()
        enough = min(BLOCK_SHARE * (p @ (1 - p)), violations.max())
        m = 2 + int(np.argmax(violations >= enough))

        looseness = (B - box.lower) * (box.upper - B) * (2 - np.eye(len(B)))
        row, column = divmod(int(looseness[:m, :m].argmax()), m)
        low, high = box.lower[row, column], box.upper[row, column]
        entry = np.clip(B[row, column], low, high)
        at = entry + TOWARDS_MIDDLE * ((low + high) / 2 - entry)
        return Split(row, column, float(at)), m - 1


def _nearest_first(variances: Array, k: int, count: int) -> Array:
    """Positions in a falling spectrum: the `count` nearest to the k-th gap, and then the rest."""
    threshold = (variances[k - 1] + variances[k]) / 2
    steps_away = np.abs(np.arange(len(variances)) - (k - 0.5))  # decides among equal eigenvalues
    nearest = np.lexsort([steps_away, np.abs(variances - threshold)])[:count]
    return np.concatenate([nearest, np.setdiff1d(np.arange(len(variances)), nearest)])
