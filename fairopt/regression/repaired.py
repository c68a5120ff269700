"""A repaired model: an additive model whose last feature is another model's score."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.frames import (
    column_names,
    row_as_frame,
    row_index,
    select_columns,
    warn_if_reordered,
)
from fairopt.data.grouped import GroupedData, local_block, with_features
from fairopt.data.sources import InMemory
from fairopt.data.types import Array, Matrix
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.feature_kinds import Number
from fairopt.errors import InputError
from fairopt.grid import Printed, prose
from fairopt.model.links import LOGIT
from fairopt.regression.additive import AdditiveLogisticSolution, AdditiveSolution, features_of
from fairopt.regression.checks.given import as_means, by_class, is_fitted


class _WithOld(NamedTuple):
    """New rows and the old model's output, as the one argument that other models take."""

    X: Any
    predictions: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class RepairedSolution(AdditiveSolution):
    """A correction to another model, from `repair`. It predicts from that model's output too.

    Its methods take the old model's `predictions` for the rows, after the rows. Those may be left
    out if the rows are a frame with the column that `prediction` names.

    Attributes
    ----------
    info : dict
        "repair" holds "repaired", which is False if the old model was kept, a "description", and
        each group's loss "before" and "after" on held-out rows, in the order of "groups". The other
        attributes are those of `AdditiveSolution`.
    """

    @property
    def prediction(self) -> str:
        """The name of the term for the old model's output."""
        return self.basis.terms[-1].name

    @property
    def repaired(self) -> bool:
        """Whether it differs from the old model."""
        return bool(self.info["repair"]["repaired"])

    def predict(self, X: Any, predictions: Any = None, *, unseen: str | None = None) -> Array:
        """The repaired mean, or probability.

        Parameters
        ----------
        X, unseen
            As in `RegressionSolution.predict`.
        predictions : array-like of shape (rows,)
            The old model's means, or its probabilities of the second class, for these rows.

        Returns
        -------
        ndarray of shape (rows,)
        """
        return super().predict(_paired(X, predictions), unseen=unseen)

    def decision_function(
        self, X: Any, predictions: Any = None, *, unseen: str | None = None
    ) -> Array:
        """The repaired score. The parameters are those of `predict`."""
        return super().decision_function(_paired(X, predictions), unseen=unseen)

    def explain(self, X: Any, predictions: Any = None, *, unseen: str | None = None) -> Any:
        """Each row's terms, as for `AdditiveSolution`. The parameters are those of `predict`."""
        X = row_as_frame(X)
        return self.explain_encoded(self._inputs(_paired(X, predictions), unseen), row_index(X))

    def summary(self, data: GroupedData | None = None, predictions: Any = None) -> Printed:
        """Each group's loss before and after the repair, on new rows, and the correction's terms.

        Parameters
        ----------
        data : GroupedData, optional
            New rows to measure on. By default, the held-out rows of the repair's own folds.
        predictions : array-like of shape (rows,), or a fitted object
            The old model's, for `data`. By default, the column that `read` was given.

        Returns
        -------
        RepairSummary
            It prints as text, shows as HTML in a notebook, and has `changes`, `worst`, `notes`,
            ``to_frame()`` and ``to_dict()``.
        """
        return prose("repair").summarise_repair(self, data, predictions)

    def inputs(self, X: Matrix, old_scores: Array) -> Matrix:
        """What `scores` takes, from encoded features and the old model's scores."""
        return _beside(X, old_scores)[:, -self.basis.span :]

    def _inputs(self, X: Any, unseen: str | None) -> Matrix:
        X, predictions = row_as_frame(X[0]), X[1]
        if is_fitted(predictions):
            raise InputError("Pass the old model's output for these rows, not the model itself.")
        warn_if_reordered(X, predictions=predictions)
        if np.isscalar(predictions):
            predictions = [predictions]
        if predictions is None:
            if self.prediction not in (column_names(X) or ()):
                raise InputError(
                    "A repaired model needs the old model's output for these rows. Pass it after "
                    f"them, or as their column {self.prediction!r}."
                )
            predictions = select_columns(X, [self.prediction])
        classes = getattr(self, "classes", None)
        if self.link is LOGIT:
            predictions = by_class(predictions, classes)
        means = as_means(predictions, self.link, classes)
        matrix = np.zeros((X.shape[0] if sparse.issparse(X) else len(X), 0))
        if self.basis.span > 1:
            matrix = self._matrix(X, self.basis.span - 1, unseen)
        if means.shape != (matrix.shape[0], 1):
            raise InputError(
                f"There are {matrix.shape[0]} rows, but the predictions have shape {means.shape}."
            )
        return self.inputs(matrix, self.link.score(means[:, 0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class RepairedLogisticSolution(RepairedSolution, AdditiveLogisticSolution):
    """A `RepairedSolution` for two classes, with the attributes of a `LogisticSolution` too."""

    def predict_proba(self, X: Any, predictions: Any = None, *, unseen: str | None = None) -> Array:
        """The probability of each class, in two columns. The parameters are those of `predict`."""
        return super().predict_proba(_paired(X, predictions), unseen=unseen)

    def predict_class(
        self,
        X: Any,
        predictions: Any = None,
        *,
        threshold: float | None = None,
        unseen: str | None = None,
    ) -> Array:
        """The class, as for `LogisticSolution`. The other parameters are those of `predict`."""
        return super().predict_class(_paired(X, predictions), threshold=threshold, unseen=unseen)


def with_old_scores(
    data: GroupedData, scores: Array, name: str, alone: bool = False
) -> GroupedData:
    """The data with the old model's scores as their last feature, or as their only one."""
    block = local_block(data, "A repair")
    features = (*(() if alone else features_of(data)), Number(name))
    X = scores[:, None] if alone else _beside(block.X, scores)
    extended = with_features(data, InMemory([block.with_features(X)]))
    extended.encoding = Encoding(features, classes=data.classes)
    return extended


def _beside(X: Matrix, column: Array) -> Matrix:
    if sparse.issparse(X):
        return sparse.hstack([X, sparse.csr_array(column[:, None])], format="csr")
    return np.column_stack([X, column])


def _paired(X: Any, predictions: Any) -> _WithOld:
    return X if isinstance(X, _WithOld) else _WithOld(X, predictions)
