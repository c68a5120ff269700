"""The numbers behind the certificate of an additive or a repaired model.

Such a model is a linear one in the columns of its basis, and its certificate is that linear
model's. The basis is the model's own code, since that is what makes its predictions.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.grouped import GroupedData, local_block
from fairopt.data.types import Array, Matrix
from fairopt.errors import InputError, listing
from fairopt.model.basis import Curve
from fairopt.model.losses import parse_loss
from fairopt.regression.checks.given import means_for
from fairopt.verification import claims
from fairopt.verification.regression import RegressionEvidence, rows_of_regression
from fairopt.verification.result import Check
from fairopt.verification.rows import LazyMatrix, OtherData, dense
from fairopt.verification.table import has_classes_reversed
from fairopt.verification.tolerances import LOSS_TOL, ROUNDING
from fairopt.verification.weighted_fit import scores

MOST_HELD = 2**25  # numbers of the basis's columns; more are made again in each pass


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
