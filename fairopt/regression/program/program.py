"""The convex program that every regression solver sees: terms of atoms, at unit scale."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.core.losses import Loss, Norm
from fairopt.core.methods.level_method import Answer, Ball, Cuts
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.program.oracles.factors import Atoms
from fairopt.regression.program.regulariser import Placed
from fairopt.regression.program.terms import Measured, Terms, combine


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the largest uncapped term plus the penalty, over points of `size` numbers."""

    atoms: Atoms
    loss: Loss | Norm
    terms: Terms
    size: int
    placed: Placed | None = None
    loose: int = 0  # trailing coordinates that change no prediction
    anchor: Array | None = None  # a feasible point, if some terms are capped
    floor: float = 0.0  # no point's largest uncapped term is lower
    margin: float = 0.0  # added to the ball's radius, when its centre is not the frame's

    def measure(self, point: Array) -> Measured:
        values, slopes = combine(self.terms.matrix, self.atoms.measure(point), self.loss.power)
        return Measured(values - self.terms.offsets, slopes)

    @cached_property
    def _at_anchor(self) -> Array:
        assert self.anchor is not None
        return self.measure(self.anchor).values

    def ask(self, point: Array) -> Answer:
        """The separation oracle: cuts, and a feasible point near this one with its value."""
        walls = None
        if self.placed is not None:
            point, walls = self.placed.repair(point)
        values, slopes = self.measure(point)
        capped = self.terms.capped
        fee, fee_slope = self.penalty(point)
        slopes = slopes + np.outer(~capped, fee_slope)
        cuts = Cuts(
            slopes, values + fee * ~capped - slopes @ point, ~capped, np.arange(len(values))
        )
        if len(values) > (most := 2 * self.size + 4):  # at most size + 1 terms are needed at once
            urgency = np.where(capped | ~capped.any(), values, np.inf)
            cuts = cuts.select(np.argpartition(-urgency, most)[:most])
        if self.anchor is not None and (over := capped & (values > 0)).any():
            # Retreat towards the anchor. By convexity no term is above its chord.
            room = np.maximum(-self._at_anchor[over], 0.0)
            share = float((room / (room + values[over])).min())
            point = self.anchor + share * (point - self.anchor)
            values = self._at_anchor + share * (values - self._at_anchor)
            fee = self.penalty(point)[0]
        value = float(values[~capped].max()) + fee
        return Answer(cuts if walls is None else cuts.join(walls), point, value)

    def penalty(self, point: Array) -> tuple[float, Array]:
        return (0.0, np.zeros(self.size)) if self.placed is None else self.placed.penalty(point)

    def offer(self, search: Search, point: Array) -> None:
        """Make a point feasible, measure it and hand it to the search."""
        if np.isfinite(point).all():
            search.offer(*self.ask(point)[1:])

    def begin(self, search: Search, start: Array | None = None) -> None:
        """Give the search a first candidate and a first bound."""
        self.offer(search, np.zeros(self.size) if start is None else start)
        search.prove(self.floor if self.size else search.value)

    def ball(self, value: float) -> Ball:
        """A ball that holds a minimiser, if the optimum is at most `value`."""
        radius = self.atoms.reach(self.terms, value)
        if self.placed is not None:
            radius += self.placed.reach(max(value - self.floor, 0.0))
        return Ball(radius + self.margin, self.loose)

    def within(self, base: Array, directions: Array) -> Program:
        """The program on `base + directions @ z`, for a feasible base and unit directions."""
        size = directions.shape[1]
        return replace(
            self,
            atoms=self.atoms.within(base, directions),
            placed=self.placed and self.placed.within(base, directions),
            size=size,
            loose=0,
            anchor=np.zeros(size),
            margin=self.margin + float(np.linalg.norm(base)),
        )

    def shares(self, multipliers: Array) -> Array:
        """The groups' dual weights among the terms' multipliers: the capped ones, if any."""
        capped = self.terms.capped
        return multipliers[capped] if capped.any() else multipliers

    def prove(
        self,
        search: Search,
        multipliers: Array,
        point: Array,
        value: float,
        slope: Array,
        curvature: Array | None = None,
        price: Array | None = None,
    ) -> None:
        """Turn a minorant of the Lagrangian into a bound.

        The minorant has this value and slope at `point`, and its uncapped multipliers sum to one.
        `price` is a guess at the slope of the penalty and the box, in their own coordinates.
        """
        if self.placed is not None and price is not None:
            price, intercept = self.placed.rules.minorant(price)
            value += intercept + float(price @ self.placed.at(point))
            slope = slope + price @ self.placed.matrix
        drop = self.ball(search.value).drop(point, slope, curvature)
        search.prove(value - drop, self.shares(multipliers))
