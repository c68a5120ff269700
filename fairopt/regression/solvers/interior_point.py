"""The absolute and quantile losses by an interior-point method that eliminates the rows.

Split the residuals as `up - down`, both positive, and let A sum rows into terms:

    minimise level  subject to  Z @ point + up - down = e,
                                A @ (high * up + low * down) + slack - level = offsets.

The duals are `pull` for the rows and `multipliers` for the terms. With `mass = multipliers @ A`,
they must satisfy `-low * mass <= pull <= high * mass` and `pull @ Z = 0`. A step then needs one
system in the coefficients and one in the terms.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fairopt.core.losses import Kinked, Loss, Norm, per_run
from fairopt.core.methods.interior import longest_step, solver_for
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.methods.dual_bounds import prove_rows
from fairopt.regression.program.oracles.factors import run_sums
from fairopt.regression.program.program import Program

MAX_TERMS = 2000
MAX_ITER = 200


def beats_cutting_planes(loss: Loss | Norm, rows: int, size: int, terms: int) -> bool:
    """Cutting planes need many passes with many coefficients, but each is far cheaper."""
    return isinstance(loss, Kinked) and rows <= size**2 <= 1e6 and terms <= 200


def interior_point(program: Program, search: Search) -> Array | None:
    """Mehrotra's predictor and corrector. The duals are feasible throughout, so each is a bound."""
    if search.closed or not search.in_time():
        return None
    state = _State(program, search.candidate)
    with search.polishing(1e-9):
        _iterate(state, search)
    return prove_rows(program, search, state.rows, state.multipliers, state.pull)


def _iterate(state: _State, search: Search) -> None:
    while search.running(MAX_ITER):
        primal, dual = state.primal, state.dual(state.pull, state.multipliers)
        spare = float(primal @ dual)
        if spare < 1e-2 * search.tol * max(abs(search.value), 1e-6) or not dual.min() > 0:
            break
        direction, centring = state.linearise(dual), -primal * dual
        for corrector in (False, True):
            d_point, d_level, d_primal, d_pull, d_multipliers = direction(centring)
            d_dual = state.dual(d_pull, d_multipliers)
            ahead = min(1.0, 0.999 * longest_step(primal, d_primal))
            back = min(1.0, 0.999 * longest_step(dual, d_dual))
            if not corrector:
                reached = (primal + ahead * d_primal) @ (dual + back * d_dual)
                centring += (reached / spare) ** 2 * spare / len(dual) - d_primal * d_dual
        state.point = state.point + ahead * d_point
        state.level += ahead * d_level
        state.primal += ahead * d_primal
        state.pull += back * d_pull
        state.multipliers += back * d_multipliers
        state.program.offer(search, state.point)
        state.prove(search)


class _State:
    def __init__(self, program: Program, point: Array) -> None:
        assert isinstance(program.loss, Kinked)
        self.program, self.rows, self.point = program, program.atoms.rows(), point
        self.low, self.high = -program.loss.slopes[0], program.loss.slopes[1]
        self.matrix, self.uncapped = program.terms.matrix.toarray(), 1.0 * ~program.terms.capped
        r = self.rows.e[:, 0] - self.rows.Z @ point
        room = 0.5 * np.abs(r).mean() + 1e-3
        up, down = np.maximum(r, 0) + room, np.maximum(-r, 0) + room
        values = self.to_terms(self.high * up + self.low * down) - program.terms.offsets
        self.level = float(values.max() + 0.1 * room)
        slack = np.maximum(self.level * self.uncapped - values, 0.1 * room)
        self.primal = np.concatenate([up, down, slack])
        self.pull = np.zeros(len(r))
        self.multipliers = np.full(len(slack), 1 / self.uncapped.sum())

    def to_terms(self, each: Array) -> Array:
        return self.matrix @ np.add.reduceat(self.rows.weights * each, self.rows.starts)

    def to_rows(self, multipliers: Array) -> Array:
        rows = self.rows
        return rows.weights * per_run(self.matrix.T @ multipliers, rows.starts, len(rows.e))

    def dual(self, pull: Array, multipliers: Array) -> Array:
        """The partners of (up, down, slack), or their change: the map is linear."""
        mass = self.to_rows(multipliers)
        return np.concatenate([self.high * mass - pull, self.low * mass + pull, multipliers])

    def split(self, stacked: Array) -> tuple[Array, Array, Array]:
        n = len(self.pull)
        return stacked[:n], stacked[n : 2 * n], stacked[2 * n :]

    def linearise(self, dual: Array) -> Callable[[Array], tuple[Array, float, Array, Array, Array]]:
        """Factor Newton's equations. The result maps a change in `primal * dual` to a step."""
        Z, e, weights, starts = self.rows
        low, high, uncapped = self.low, self.high, self.uncapped
        up, down, slack = self.split(self.primal)
        ratios = self.primal / dual
        P, M, S = self.split(ratios)
        ease, tilt = 1 / (P + M), P * high - M * low
        scaled = Z * np.sqrt(ease)[:, None]
        in_points = solver_for(scaled.T @ scaled)
        B = self.matrix @ run_sums(weights * tilt * ease, Z, starts)
        carried = in_points(B.T)
        cells = np.add.reduceat(weights**2 * P * M * ease, starts) * (high + low) ** 2
        own = (self.matrix * cells) @ self.matrix.T
        in_terms = solver_for(own + np.diag(S) + B @ carried)
        unit = in_terms(uncapped)
        row_miss = e[:, 0] - Z @ self.point - up + down
        used = self.to_terms(high * up + low * down) + slack
        term_miss = self.program.terms.offsets + self.level * uncapped - used

        def direction(centring: Array) -> tuple[Array, float, Array, Array, Array]:
            wanted = centring / dual
            gp, gm, gs = self.split(wanted)
            h = (row_miss - gp + gm) * ease
            base = in_points((self.pull + h) @ Z)
            free = in_terms(
                self.to_terms(high * gp + low * gm + tilt * h) + gs - term_miss - B @ base
            )
            d_level = (uncapped @ (free + self.multipliers) - 1) / (uncapped @ unit)
            d_multipliers = free - d_level * unit
            d_point = base + carried @ d_multipliers
            d_pull = h + (tilt * self.to_rows(d_multipliers) - Z @ d_point) * ease
            d_primal = wanted - ratios * self.dual(d_pull, d_multipliers)
            return d_point, d_level, d_primal, d_pull, d_multipliers

        return direction

    def prove(self, search: Search) -> None:
        """Steps stop short of the duals' limits, so `pull` is a slope of the weighted loss."""
        total, (Z, e, _, _) = self.uncapped @ self.multipliers, self.rows
        value = (
            self.pull @ (e[:, 0] - Z @ self.point) - self.multipliers @ self.program.terms.offsets
        )
        slope = -(self.pull @ Z) / total
        self.program.prove(search, self.multipliers / total, self.point, value / total, slope)
