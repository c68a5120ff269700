"""Branch and bound: take a column or leave it, depth first, from the greedy answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairopt.columns.bounds import least_errors
from fairopt.columns.greedy import after_adding, greedy, overlaps, pivot
from fairopt.columns.table import TIE, Table, squares
from fairopt.core.checks import integer
from fairopt.core.search import Search
from fairopt.data.types import Array

AUTO_WORK = 4e9  # what "auto" may spend; a node costs the table's work, plus its overhead
NODE_OVERHEAD = 1e5


class Node(NamedTuple):
    bound: float  # the parent's, which holds for every choice below
    chosen: list[int]
    candidates: Array
    residual: Array


def auto_budget(table: Table) -> int:
    return int(AUTO_WORK / (table.work + NODE_OVERHEAD))


def exact(table: Table, k: int, search: Search, *, budget: int | None = None) -> None:
    """Search at most `budget` nodes. The bound is the least over all that is still open or cut."""
    budget = None if budget is None else integer("budget", budget, 0)
    greedy(table, k, search)
    tree = _Tree(table, k, search)
    nodes = 0
    try:
        while tree.open and nodes != budget and search.step():
            tree.expand()
            nodes += 1
            if nodes % 100 == 0:
                tree.prove()
    finally:
        tree.prove()
        search.info["nodes"] = nodes


class _Tree:
    def __init__(self, table: Table, k: int, search: Search) -> None:
        self.table, self.k, self.search = table, k, search
        chosen = list(table.include)
        self.open = [Node(search.bound, chosen, table.free, table.residual(chosen))]
        self.least_cut = np.inf
        self._best: tuple[list[int], float] = ([], np.inf)

    def prove(self) -> None:
        self.search.prove(min(self.search.value, self.least_cut, *(n.bound for n in self.open)))

    def hopeless(self, errors: Array) -> bool:
        """Whether choices with at least these errors can neither beat the best nor win a tie."""
        table, search = self.table, self.search
        bound, size = float((errors - table.offsets).max()), abs(search.value)
        if search.tol > 1e-6:  # the user asks for speed, so near misses and ties are let go
            cut = bound >= search.value - 0.9 * search.tol * size - search.noise
        elif abs(bound - search.value) > TIE * size + search.noise:
            cut = bound > search.value
        else:
            if self._best[0] is not search.candidate:
                self._best = search.candidate, float(table.shares @ table.errors(search.candidate))
            slack = TIE * self._best[1] + search.noise * table.shares.sum()
            cut = table.shares @ errors >= self._best[1] - slack
        if cut:
            self.least_cut = min(self.least_cut, bound)
        return bool(cut)

    def expand(self) -> None:
        """Replace the last open node by its children. It stays open until they are known."""
        self.open[-1:] = self._children(self.open[-1])

    def _children(self, node: Node) -> list[Node]:
        table, (bound, chosen, candidates, residual) = self.table, node
        more = self.k - len(chosen)
        if more in (0, len(candidates)):
            table.offer(self.search, [*chosen, *candidates[:more]])
            return []
        if more > 1:
            errors = least_errors(residual, table.sizes, candidates, more)
            if self.hopeless(errors):
                return []
            bound = max(bound, float((errors - table.offsets).max()))
        lengths = squares(residual)
        before = lengths.sum(axis=1, keepdims=True)
        after = after_adding(before, lengths, overlaps(residual), table.sizes)[:, candidates]
        order = np.argsort(table.merit(after), kind="stable")
        if more == 1:
            for place in order:
                if not self.hopeless(after[:, place] - 1e-13 * before[:, 0]):  # less its rounding
                    table.offer(self.search, [*chosen, candidates[place]])
            return []
        column, rest = int(candidates[order[0]]), np.delete(candidates, order[0])
        q, w = pivot(residual, table.sizes, column)
        taken = residual - q * w
        taken[:, :, column] = 0.0
        return [Node(bound, chosen, rest, residual), Node(bound, [*chosen, column], rest, taken)]
