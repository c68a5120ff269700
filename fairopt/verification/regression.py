"""The numbers behind a regression's certificate."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fairopt.data.frames import name_order
from fairopt.data.grouped import GroupedData, split_by_class
from fairopt.data.sentinels import sentinel_columns
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.model.losses import parse_loss
from fairopt.verification.claims import Measured, Objective
from fairopt.verification.losses import UsersLoss, loss_named
from fairopt.verification.minimum import minimum
from fairopt.verification.result import CannotCheck, Check
from fairopt.verification.rows import OtherData, Rows, rows_for
from fairopt.verification.tolerances import MOST_BLUR, OPTIMUM_TOL, WIDEST_TOL
from fairopt.verification.weighted_fit import Penalty, WeightedFit, blur, predictions


class Regression:
    """A linear model on its rows. Vectors have an entry for each group, then one for all rows."""

    def __init__(self, solution: Any, data: GroupedData, users_loss: Any) -> None:
        self.solution, self.data = solution, data
        self.users_loss = users_loss
        coef = solution.coef.reshape(len(solution.coef), -1)
        self.model = np.vstack([np.atleast_1d(solution.intercept), coef])
        self.rules = _rules(solution.definition, self.model)
        self.penalty = self.rules.value(self.model)
        self.rows = _rows(solution, data, n_targets=coef.shape[1])
        self.members: list[Array | slice] = [*self.rows.groups, slice(None)]

    @cached_property
    def loss(self) -> Any:
        """The solution's loss: the version that is written out here, or else the user's own."""
        name = self.solution.loss
        if built_in := loss_named(name):
            return built_in
        in_solution = getattr((self.solution.definition or {}).get("loss"), "loss", None)
        try:
            return UsersLoss(parse_loss(self.users_loss or in_solution or name))
        except InputError:
            raise CannotCheck(f"the loss {name!r} is the user's own; give it as loss=") from None

    @property
    def sizes(self) -> Array:
        """What divides a raw loss into a mean."""
        return np.array([self.loss.size(self.rows.weights[rows]) for rows in self.members])

    def check_model(self) -> list[Check]:
        """The model is one that the problem allows."""
        allowed = bool((self.rules.nearest(self.model) == self.model).all())
        reason = "a coefficient is outside its bounds, or there is an intercept against the rules"
        return [Check("model", allowed, "" if allowed else reason)]

    def raw_losses(self) -> Measured:
        """The summed losses of the solution's model."""
        X, y, w, _ = self.rows
        f, moved = predictions(X, self.model), blur(X, y, self.model)
        spread = float(np.ptp(y, axis=0).max() or abs(y).max())
        if moved > MOST_BLUR * spread > 0:
            raise CannotCheck("the coefficients are so large that rounding blurs the predictions")
        totals = [self.loss.total(y[rows], f[rows], w[rows]) for rows in self.members]
        errors = [self.loss.error(y[rows], f[rows], w[rows], moved) for rows in self.members]
        return Measured(np.array(totals), np.array(errors))

    def own_best(self, features: bool) -> Measured:
        """Each group's least loss alone and unpenalised. Without `features`, that of a constant."""
        if self.solution.info.get("own_bests") == "unfinished":
            raise CannotCheck("the solve ran out of time before it knew the groups' own bests")
        X, y, w, groups = self.rows
        X, start = (X, self.model) if features else (X[:, :0], self.model[:1])
        values, errors = [], []
        for rows in groups:
            fit = WeightedFit(X[rows], y[rows], w[rows], self.loss, Penalty(self.rules.intercept))
            best = minimum(fit, min(start, 0 * start, key=fit.value))
            width = best.upper - best.lower
            if width > WIDEST_TOL * best.upper + best.error:
                raise CannotCheck("a plain solver does not settle each group's own best loss")
            values.append(best.upper)
            errors.append(best.error + max(width, OPTIMUM_TOL * best.upper))
        return Measured(np.array(values), np.array(errors))

    def weighted_minimum(self, shares: Array, objective: Objective) -> tuple[float, float]:
        """A lower and an upper end for the least `shares @ losses + penalty` of any model."""
        X, y, w, _ = self.rows
        pairs = zip(shares * objective.scale, self.members, strict=True)
        terms = [(multiplier, rows) for multiplier, rows in pairs if multiplier > 0]
        if self.loss.sums_rows:  # then the multipliers are weights on the rows
            multipliers = np.zeros(len(w))
            for multiplier, rows in terms:
                multipliers[rows] += multiplier
            used = slice(None) if multipliers.all() else np.flatnonzero(multipliers)
            fit = WeightedFit(X[used], y[used], (multipliers * w)[used], self.loss, self.rules)
        else:
            fit = WeightedFit(X, y, w, replace(self.loss, terms=terms), self.rules)
        best = minimum(fit, self.model)
        if self.solution.loss == "logistic" and self._has_dwarfed_column():
            best = best._replace(lower=0.0)  # a Newton step cannot see that column's detail
        constant = shares @ objective.offset
        return best.lower - constant, best.upper + best.error - constant

    def _has_dwarfed_column(self) -> bool:
        spreads = np.sqrt(self.data.moments.variances[: self.data.n_features])
        return bool(sentinel_columns(self.data.rows, spreads).size)


def _rules(definition: dict[str, Any] | None, model: Array) -> Penalty:
    if definition is None:
        return Penalty(intercept=bool(model[0].any()))
    defaults: dict[str, Any] = {"intercept": True, "ridge": 0.0, "lasso": 0.0, "bounds": None}
    stated = defaults | definition
    rules = Penalty(stated["intercept"], stated["ridge"], stated["lasso"])
    if stated["bounds"] is None:
        return rules
    low, high = np.array(stated["bounds"], float).reshape(2, *model[1:].shape)
    low[np.isnan(low)] = -np.inf  # an open side is stored as None, which becomes NaN
    high[np.isnan(high)] = np.inf
    return rules._replace(low=low, high=high)


def _rows(solution: Any, data: GroupedData, n_targets: int) -> Rows:
    definition = solution.definition or {}
    targets: Any = slice(None)
    try:
        if definition.get("by_class"):
            data = split_by_class(data, solution.classes)
        if n_targets > 1:
            targets = name_order(data.target_names, definition.get("targets"), "its targets")
    except InputError as error:
        raise OtherData(str(error).rstrip(".")) from None
    rows = rows_for(solution, data, len(solution.coef))
    if rows.Y.shape[1] != n_targets:
        raise OtherData(f"there are {rows.Y.shape[1]} target columns, not {n_targets}")
    if solution.loss == "logistic" and not np.isin(rows.Y, (0, 1)).all():
        raise OtherData("the target has values other than 0 and 1")
    return rows._replace(Y=rows.Y[:, targets])
