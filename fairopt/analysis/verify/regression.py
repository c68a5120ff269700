"""The numbers behind a regression's certificate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fairopt.analysis.verify.claims import Measured, Objective
from fairopt.analysis.verify.losses import PNorm, UsersLoss, loss_named
from fairopt.analysis.verify.minimum import minimum
from fairopt.analysis.verify.result import CannotCheck, Check
from fairopt.analysis.verify.rows import OtherData, Rows, rows_for
from fairopt.analysis.verify.tolerances import MOST_BLUR, OPTIMUM_TOL, WIDEST_OWN_BEST
from fairopt.analysis.verify.weighted_fit import Rules, WeightedFit, blur, predictions
from fairopt.data.grouped import GroupedData, split_by_class
from fairopt.data.types import Array
from fairopt.errors import InputError


class Regression:
    """A linear model on its rows. Vectors have an entry for each group, then one for all rows."""

    def __init__(self, solution: Any, data: GroupedData, users_loss: Any) -> None:
        coef = solution.coef.reshape(len(solution.coef), -1)
        self.model = np.vstack([np.atleast_1d(solution.intercept), coef])
        self.rules = _rules(solution.definition, self.model)
        self.loss = loss_named(solution.loss) if users_loss is None else UsersLoss(users_loss)
        self.is_binary = solution.loss == "logistic"
        self.rows = self._rows(solution, data)
        self.members = [*self.rows.groups, slice(None)]
        self.sizes = np.array([self.loss.size(self.rows.weights[rows]) for rows in self.members])
        self.penalty = self.rules.penalty(self.model)

    def _rows(self, solution: Any, data: GroupedData) -> Rows:
        if (solution.definition or {}).get("by_class"):
            try:
                data = split_by_class(data)
            except InputError as error:
                raise OtherData(str(error).rstrip(".")) from None
        rows = rows_for(solution, data, len(solution.coef))
        if rows.Y.shape[1] != self.model.shape[1]:
            count = f"{rows.Y.shape[1]} target columns, and the model has {self.model.shape[1]}"
            raise OtherData(f"there are {count}")
        if self.is_binary and not np.isin(rows.Y, (0, 1)).all():
            raise OtherData("the target has values other than 0 and 1")
        return rows

    def check_model(self) -> list[Check]:
        """The model is one that the problem allows, and can be measured."""
        if (self.rules.nearest(self.model) != self.model).any():
            reason = "a coefficient is outside its bounds, or an intercept is not allowed"
            return [Check("model", False, reason)]
        X, y = self.rows.X, self.rows.Y
        spread = 1.0 if self.is_binary else float(np.ptp(y, axis=0).max() or abs(y).max())
        if blur(X, y, self.model) > MOST_BLUR * spread > 0:
            raise CannotCheck("the coefficients are so large that rounding blurs the predictions")
        return [Check("model", True)]

    def raw_losses(self) -> Measured:
        """The summed losses of the solution's model."""
        X, y, w, _ = self.rows
        f, moved = predictions(X, self.model), blur(X, y, self.model)
        totals = [self.loss.total(y[rows], f[rows], w[rows]) for rows in self.members]
        errors = [self.loss.error(y[rows], f[rows], w[rows], moved) for rows in self.members]
        return Measured(np.array(totals), np.array(errors))

    def own_best(self, features: bool) -> Measured:
        """Each group's least loss alone and unpenalised. Without `features`, that of a constant."""
        X, y, w, groups = self.rows
        width = X.shape[1] if features else 0
        values, errors = [], []
        for rows in groups:
            fit = WeightedFit(
                X[rows][:, :width], y[rows], w[rows], self.loss, Rules(self.rules.intercept)
            )
            starts = self.model[: 1 + width], 0 * self.model[: 1 + width]
            best = minimum(fit, min(starts, key=fit.value))
            if best.upper - best.lower > WIDEST_OWN_BEST * best.upper + best.error:
                raise CannotCheck("a plain solver does not settle each group's own best loss")
            values.append(best.upper)
            errors.append(best.error + max(OPTIMUM_TOL * best.upper, best.upper - best.lower))
        return Measured(np.array(values), np.array(errors))

    def weighted_minimum(self, shares: Array, objective: Objective) -> tuple[float, float]:
        """A lower and an upper end for the least `shares @ losses + penalty` of any model."""
        X, y, w, _ = self.rows
        terms = [*zip(shares * objective.scale, self.members, strict=True)]
        multipliers = np.zeros(len(w))
        for multiplier, rows in terms:
            multipliers[rows] += multiplier
        if isinstance(self.loss, PNorm):  # a norm is not a sum over rows
            norms = replace(self.loss, terms=[term for term in terms if term[0] > 0])
            fit = WeightedFit(X, y, w, norms, self.rules)
        else:
            used = slice(None) if multipliers.all() else np.flatnonzero(multipliers)
            fit = WeightedFit(X[used], y[used], (multipliers * w)[used], self.loss, self.rules)
        best = minimum(fit, self.model)
        constant = shares @ objective.offset
        return best.lower - constant, best.upper + best.error - constant


def _rules(definition: dict[str, Any] | None, model: Array) -> Rules:
    if definition is None:
        return Rules(intercept=bool(model[0].any()))
    rules = Rules(definition["intercept"], definition["ridge"], definition["lasso"])
    if definition["bounds"] is None:
        return rules
    low, high = np.array(definition["bounds"], float).reshape(2, *model[1:].shape)  # None is NaN
    return rules._replace(
        low=np.where(np.isnan(low), -np.inf, low), high=np.where(np.isnan(high), np.inf, high)
    )
