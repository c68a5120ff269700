"""Greedy steps and swaps, each a rank-one update that prices every candidate at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fairopt.columns.table import NULL, Table, squares
from fairopt.core.checks import integer
from fairopt.core.search import Search
from fairopt.data.factor import compress
from fairopt.data.types import Array

CHEAP = 3e7  # the work that restarts may take by default


def overlaps(residual: Array) -> Array:
    """The squared length of each column of each group's residual covariance."""
    if residual.shape[1] < residual.shape[2]:
        return np.einsum("ihd,ihd->id", residual @ residual.mT @ residual, residual)
    return squares(residual.mT @ residual)


def after_adding(errors: Array, lengths: Array, overlap: Array, sizes: Array) -> Array:
    """The errors after adding each column: adding j removes `overlap[j] / lengths[j]`."""
    alive = lengths > (NULL * sizes) ** 2
    gains = np.divide(overlap, lengths, out=np.zeros_like(overlap), where=alive)
    return np.maximum(errors - gains, 0.0)


def pivot(residual: Array, sizes: Array, column: int) -> tuple[Array, Array]:
    """q and w such that choosing the column takes `q @ w` from the residual."""
    q = residual[:, :, column : column + 1]
    length = np.sqrt(squares(q))
    q = q / np.where(length > NULL * sizes[:, [column]], length, np.inf)[:, None]
    return q, q.mT @ residual


class Selection:
    """Some chosen columns, their residual E, and the column norms of E and of E.T @ E."""

    def __init__(self, table: Table) -> None:
        self.table, self.chosen = table, list(table.include)
        self.residual = table.residual(self.chosen)
        self._refresh()

    def _refresh(self) -> None:
        self.lengths, self.overlap = squares(self.residual), overlaps(self.residual)
        self._peak = self.lengths.sum(axis=1)

    def _update(self, q: Array, w: Array, sign: float) -> None:
        """Add `sign * q @ w` to E, which adds `sign * w.T @ w` to its covariance."""
        image = (self.residual @ w.mT).mT @ self.residual
        self.overlap += (w * (2 * sign * image + w * (w @ w.mT)))[:, 0]
        step = max(1, 2**15 // w.size)  # a few rows at a time, to stay in cache
        for start in range(0, q.shape[1], step):
            self.residual[:, start : start + step] += q[:, start : start + step] * (sign * w)
        self.residual[:, :, self.chosen] = 0.0
        self.lengths = squares(self.residual)
        errors = self.lengths.sum(axis=1)
        self._peak = np.maximum(self._peak, errors)
        if (errors < 1e-3 * self._peak).any():  # the updates have cancelled too many digits
            self._refresh()

    def add(self, column: int) -> None:
        self.chosen.append(column)
        self._update(*pivot(self.residual, self.table.sizes, column), -1.0)

    @property
    def open(self) -> Array:
        taken = np.zeros(self.lengths.shape[1], bool)
        taken[self.chosen] = True
        return self.table.free[~taken[self.table.free]]

    def fill(self, count: int, merit: Callable[[Array], Array]) -> None:
        while len(self.chosen) < count:
            errors, others = self.lengths.sum(axis=1, keepdims=True), self.open
            after = after_adding(errors, self.lengths, self.overlap, self.table.sizes)
            self.add(int(others[first_least(merit(after[:, others]))]))

    def swap(self) -> bool:
        """Make the best exchange of one column for another, and say whether it helped."""
        table, others, fixed = self.table, self.open, len(self.table.include)
        if not len(others) or len(self.chosen) == fixed:
            return False
        ordered = sorted(self.chosen)
        basis, duals, _ = table.span(ordered)
        duals = duals[:, :, np.searchsorted(ordered, self.chosen[fixed:])]
        q = basis @ (duals / np.maximum(np.sqrt(squares(duals)), 1e-300)[:, None])
        w = q.mT @ table.blocks  # dropping the s-th column puts q[s] w[s] back
        back = (w * w).sum(axis=2, keepdims=True)
        image = ((self.residual @ w.mT).mT @ self.residual)[:, :, others]
        errors, part = self.lengths.sum(axis=1), w[:, :, others]
        after = after_adding(
            errors[:, None, None] + back,
            self.lengths[:, None, others] + part * part,
            self.overlap[:, None, others] + part * (2 * image + part * back),
            table.sizes[:, None, others],
        )
        merits, now = table.merit(after), table.merit(errors)
        # Dropping a huge column leaves a price that is all rounding; it must win by more than that.
        merits += 1e-13 * back.max(axis=0)
        out, into = divmod(first_least(merits.ravel()), len(others))
        if merits[out, into] >= now - 1e-12 * abs(now):
            return False
        del self.chosen[fixed + out]
        self._update(q[:, :, [out]], w[:, [out]], 1.0)
        self.add(int(others[into]))
        return bool(table.merit(self.lengths.sum(axis=1)) < now)


def first_least(merits: Array) -> int:
    """The first of the least, so that rounding does not pick among equal columns."""
    least = merits.min()
    return int(np.argmax(merits <= least + 1e-13 * abs(least)))


def greedy(table: Table, k: int, search: Search, *, restarts: int | None = None) -> None:
    """Greedy on the worst loss, then swaps. A restart is greedy on a random mean of the losses."""
    restarts = (
        int(min(2, CHEAP // table.work)) if restarts is None else integer("restarts", restarts, 0)
    )
    rng = search.rng()
    merit: Callable[[Array], Array] = table.merit
    seen: set[frozenset[int]] = set()
    for _ in range(restarts + 1):
        selection = Selection(table)
        selection.fill(k, merit)
        if search.candidate is None and table.work > CHEAP:  # something to show on Ctrl-C
            table.offer(search, selection.chosen)
        while frozenset(selection.chosen) not in seen and search.running():
            seen.add(frozenset(selection.chosen))
            if not selection.swap():
                break
        reached = (selection.lengths.sum(axis=1) - table.offsets).max()
        if reached <= search.value + 1e-6 * abs(search.value) + search.noise:
            table.offer(search, selection.chosen)
        if search.closed or search.limited:
            break
        merit = partial(np.dot, rng.dirichlet(np.full(len(table.offsets), 0.5)))


def pooled(table: Table, k: int, search: Search, *, weighted: bool = True) -> None:
    """The ordinary greedy choice on the stacked rows, with one fit for all groups."""
    roots = np.ones(len(table.shares)) if weighted else np.sqrt(table.shares)
    rows = compress((table.blocks * roots[:, None, None]).reshape(-1, table.blocks.shape[2]))
    sizes = np.linalg.norm(table.sizes * roots[:, None], axis=0)
    selection = Selection(replace(table, blocks=rows[None], sizes=sizes[None]))
    selection.fill(k, lambda errors: errors[0])
    table.offer(search, selection.chosen)
    search.step()
