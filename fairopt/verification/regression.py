"""The numbers behind the certificate of a regression, be it linear, additive or repaired.

Such a model is a linear one in the columns of its basis, and its certificate is that linear
model's. The basis is the model's own code, since that is what makes its predictions.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.frames import name_order
from fairopt.data.grouped import GroupedData, local_block, split_by_class
from fairopt.data.sentinels import sentinel_columns
from fairopt.data.types import Array, Matrix
from fairopt.errors import InputError, listing
from fairopt.model.basis import Curve
from fairopt.model.losses import parse_loss
from fairopt.regression.checks.given import means_for
from fairopt.verification import claims
from fairopt.verification.claims import Objective, Recomputed
from fairopt.verification.losses import LogisticTwin, UsersLoss, loss_named
from fairopt.verification.minimum import minimum
from fairopt.verification.result import CannotCheck, Check
from fairopt.verification.rows import LazyMatrix, OtherData, TrainingRows, dense, rows_for
from fairopt.verification.table import has_classes_reversed
from fairopt.verification.tolerances import HEADROOM, LOSS_TOL, OPTIMUM_TOL, ROUNDING, WIDEST_TOL
from fairopt.verification.weighted_fit import Restrictions, WeightedFit, score_rounding, scores

MOST_HELD = 2**25  # numbers of the basis's columns; more are made again in each pass


class RegressionEvidence:
    """A linear model on its rows, as `claims.ModelEvidence`, which describes the methods."""

    own_best_tol = OPTIMUM_TOL

    def __init__(
        self, solution: Any, data: GroupedData, users_loss: Any, rows: TrainingRows | None = None
    ) -> None:
        self.solution, self.data = solution, data
        self.users_loss = users_loss
        coef = solution.coef.reshape(len(solution.coef), -1)
        self.model = np.vstack([np.atleast_1d(solution.intercept), coef])
        self.allowed = _penalty(solution, self.model)
        self.penalty = self.allowed.value(self.model)
        self.rows = rows or rows_of_regression(solution, data, *coef.shape)
        self.members: list[Array | slice] = [*self.rows.groups, slice(None)]

    @cached_property
    def loss(self) -> Any:
        """The solution's loss: the version that is written out here, or else the user's own."""
        name, (_, y, w, _) = self.solution.loss, self.rows
        if built_in := loss_named(name, abs(float(np.average(y[:, 0], weights=w))) or 1.0):
            if not built_in.takes(y):
                raise OtherData(f"the target has values that the loss {name!r} does not take")
            return built_in
        in_solution = getattr(self.solution.specification.loss, "loss", None)
        try:
            return UsersLoss(parse_loss(self.users_loss or in_solution or name))
        except InputError:
            raise CannotCheck(f"the loss {name!r} is the user's own; give it as loss=") from None

    @cached_property
    def sizes(self) -> Array:
        return np.array([self.loss.size(self.rows.weights[rows]) for rows in self.members])

    @property
    def negligible(self) -> float:
        return float(self.loss.negligible)

    def check_model(self) -> list[Check]:
        solution, loss = self.solution, self.loss
        is_classifier = hasattr(solution, "classes")
        faults = {
            "a coefficient is outside its bounds, or there is an intercept where none is allowed": (
                (self.allowed.nearest(self.model) != self.model).any()
            ),
            f"it has the {solution.link} link, and its loss the {loss.link} link": (
                str(solution.link) != loss.link
            ),
            f"it is {'a' if is_classifier else 'no'} classifier, with the loss {solution.loss!r}": (
                not isinstance(loss, UsersLoss) and is_classifier != isinstance(loss, LogisticTwin)
            ),
            "it has several targets, which only the squared loss allows": (
                self.model.shape[1] > 1 and solution.loss != "squared"
            ),
        }
        return [Check.unless("model", faults)]

    def raw_losses(self) -> Recomputed:
        X, y, w, _ = self.rows
        f, shift = scores(X, self.model), score_rounding(X, y, self.model, self.loss)
        totals = [self.loss.total(y[rows], f[rows], w[rows]) for rows in self.members]
        errors = [self.loss.error(y[rows], f[rows], w[rows], shift) for rows in self.members]
        return Recomputed(np.array(totals), np.array(errors))

    def baseline(self) -> Array:
        """The losses of a constant score: the median target, or else zero."""
        _, y, w, _ = self.rows
        varies = self.loss.link == "identity" and np.ptp(y, axis=0).any()
        f = np.broadcast_to(np.median(y, axis=0) * varies, y.shape)
        totals = np.array([self.loss.total(y[rows], f[rows], w[rows]) for rows in self.members])
        return np.where(totals > 0, totals, totals[-1] * self.sizes / self.sizes[-1])

    def own_best_models(self) -> tuple[Matrix, bool, Array]:
        """The features of a group's own best, whether it has an intercept, and a first guess."""
        return self.rows.X, self.allowed.intercept, self.model

    def own_best(self, features: bool) -> Recomputed:
        if self.solution.info.get("own_bests") == "unfinished":
            raise CannotCheck("the solve ran out of time before it knew the groups' own bests")
        _, y, w, groups = self.rows
        X, intercept, start = self.own_best_models()
        if not features:
            X, start = X[:, :0], np.median(scores(X, start), axis=0, keepdims=True)
        values, errors = [], []
        for rows in groups:
            fit = WeightedFit(X[rows], y[rows], w[rows], self.loss, Restrictions(intercept))
            best = minimum(fit, min(start, 0 * start, key=fit.value))
            width = best.upper - best.lower
            if width > WIDEST_TOL * best.upper + best.error:
                raise CannotCheck("a plain solver does not settle each group's own best loss")
            values.append(best.upper)
            errors.append(best.error + HEADROOM * width)
        return Recomputed(np.array(values), np.array(errors))

    def floor(self, objective: Objective) -> float:
        return float(objective.name == "ratio")

    def weighted_minimum(self, shares: Array, objective: Objective) -> tuple[float, float]:
        X, y, w, _ = self.rows
        pairs = zip(shares * objective.scale, self.members, strict=True)
        terms = [(multiplier, rows) for multiplier, rows in pairs if multiplier > 0]
        if self.loss.sums_rows:  # then the multipliers are weights on the rows
            multipliers = np.zeros(len(w))
            for multiplier, rows in terms:
                multipliers[rows] += multiplier
            fit = WeightedFit(X, y, multipliers * w, self.loss, self.allowed)
            if not multipliers.all():
                used = np.flatnonzero(multipliers)
                fit = replace(fit, X=X[used], y=y[used], w=fit.w[used])
        else:
            fit = WeightedFit(X, y, w, replace(self.loss, terms=terms), self.allowed)
        best = minimum(fit, self.model)
        if self.loss.has_asymptote and self._has_sentinels():
            best = best._replace(lower=0.0)  # a Newton step cannot see that column's detail
        constant = shares @ objective.offset
        return best.lower - constant, best.upper + best.error - constant

    def obstacle(self) -> str | None:
        if isinstance(self.loss, UsersLoss):
            return "a loss of the user's own cannot be minimised by a plain model"
        if self.solution.specification.constraints:
            return "the constraints are the user's code, so neither it nor they can be checked"
        if self.solution.solver == "pooled" and not self.loss.sums_rows:
            return "the pooled fit of a norm proves it by a power mean, not by a weighted mean"
        return None

    def _has_sentinels(self) -> bool:
        """Whether a few huge values hide the rest of some feature."""
        spreads = np.sqrt(self.data.moments.variances[: self.data.n_features])
        return bool(sentinel_columns(self.data.rows, spreads).size)


def _penalty(solution: Any, model: Array) -> Restrictions:
    if solution.definition is None:
        return Restrictions(intercept=bool(model[0].any()))
    stated = solution.specification
    penalty = Restrictions(stated.intercept, np.reshape(stated.ridge, (-1, 1)), stated.lasso)
    if stated.bounds is None:
        return penalty
    low, high = np.array(stated.bounds, float).reshape(2, *model[1:].shape)
    low[np.isnan(low)] = -np.inf  # an open side is stored as None, which becomes NaN
    high[np.isnan(high)] = np.inf
    return penalty._replace(low=low, high=high)


def rows_of_regression(
    solution: Any, data: GroupedData, n_features: int, n_targets: int
) -> TrainingRows:
    """The rows, with the targets and the classes in the solution's order."""
    stated, is_reversed = solution.specification, has_classes_reversed(solution, data)
    targets: Any = slice(None)
    try:
        if stated.by_class:
            classes = getattr(solution, "classes", (0, 1))
            data = split_by_class(data, classes[::-1] if is_reversed else classes)
        if n_targets > 1:
            targets = name_order(data.target_names, stated.targets, "its targets")
    except InputError as error:
        raise OtherData(str(error).rstrip(".")) from None
    rows = rows_for(solution, data, n_features)
    if rows.Y.shape[1] != n_targets:
        raise OtherData(f"there are {rows.Y.shape[1]} target columns, not {n_targets}")
    return rows._replace(Y=1 - rows.Y if is_reversed else rows.Y[:, targets])


class AdditiveEvidence(RegressionEvidence):
    """`model.linear()` on the columns of the model's basis.

    `inputs` are what the basis expands: the features, and for a repair the old model's score.
    """

    def __init__(self, model: Any, data: GroupedData, predictions: Any) -> None:
        self.additive, basis = model, model.basis
        is_repair = hasattr(model, "prediction")
        # A repair that kept the old model has no term for the features.
        n_features = (basis.span - is_repair) or data.n_features
        self.features = rows_of_regression(model, data, n_features, n_targets=1)
        self.inputs = self.features.X
        if is_repair:
            old = _old_scores(model, data, predictions)[:, None]
            stack = (
                partial(sparse.hstack, format="csr") if sparse.issparse(self.inputs) else np.hstack
            )
            self.inputs = stack([self.inputs, old])
        columns: Any = LazyMatrix(self._terms_inputs, basis.expand, basis.width)
        if np.prod(columns.shape) <= MOST_HELD:
            columns = dense(columns)
        super().__init__(model.linear(), data, None, self.features._replace(X=columns))

    @cached_property
    def _terms_inputs(self) -> Matrix:
        return self.inputs[:, -self.additive.basis.span :]

    def check_model(self) -> list[Check]:
        return [*super().check_model(), self._check_ranges()]

    def _check_ranges(self) -> Check:
        """The losses cannot vouch for what a curve does beyond the training rows."""
        model, unconfirmed = self.additive, []
        arguments = model.info.get("fit")
        has_curves = isinstance(arguments, dict) and arguments.get("curves")
        for term, columns in zip(model.basis.terms, model.basis.spans, strict=True):
            if not isinstance(term, Curve):
                continue
            if term.flat != (bool(has_curves) and term.name != getattr(model, "prediction", None)):
                unconfirmed.append(term.name)
            elif term.flat:
                x = dense(self._terms_inputs[:, columns])[:, 0]
                rounding = LOSS_TOL * np.ptp(x) + ROUNDING * abs(x).max()
                if abs(term.knots[[0, -1]] - [x.min(), x.max()]).max() > rounding:
                    unconfirmed.append(term.name)
        reason = f"the curve of {listing(unconfirmed)} does not level off where these rows end"
        return Check("basis", None, reason) if unconfirmed else Check("basis", True)

    def check_losses_on_its_scale(self) -> list[Check]:
        """`group_losses`, which are on the scale of the objective that `fit` was given."""
        model = self.additive
        objective = claims.Objective.of(model.objective, self)
        *checks, _ = claims.check_losses(model, self, objective, objective.losses(self))
        if model.objective == "mean":  # then they repeat the certificate's, unless one is wrong
            checks = [check for check in checks if not check.passed]
        return [check._replace(name=f"{check.name} ({model.objective})") for check in checks]

    def own_best_models(self) -> tuple[Matrix, bool, Array]:
        """A group's own best is that of a linear model of the inputs."""
        start = np.zeros((1 + self.inputs.shape[1], 1))
        start[0] = np.median(scores(self.rows.X, self.model))
        return self.inputs, True, start


def _old_scores(model: Any, data: GroupedData, predictions: Any) -> Array:
    """The old model's scores, in the rows of positive weight."""
    block = local_block(data, "Verifying a repair")
    used = block.weights_of(np.arange(len(block.Y))) > 0
    if predictions is None:
        predictions = getattr(data.source, "predictions", None)
    if predictions is None and data is model.data:
        return model.remembered["old_scores"][used]
    if predictions is None:
        raise InputError("To verify a repair, give the old model's output as predictions=.")
    if has_classes_reversed(model, data):
        raise OtherData("the positive class is not the one that the old model's output is for")
    loss = parse_loss(model.loss)
    return loss.link.score(means_for(data, predictions, loss)[used, 0])
