"""A solved regression."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit

from fairopt.data.types import Array, Label
from fairopt.optim.solution import Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionSolution(Solution):
    """A linear model, with its certificate. See `Solution` for the certificate's attributes.

    Attributes
    ----------
    coef : ndarray of shape (features,) or (features, targets)
        The slopes.
    intercept : float or ndarray of shape (targets,)
        Zero if the problem has none.
    loss : str
        The name of the loss, such as "huber:1.5".
    """

    loss: str
    coef: Array = field(repr=False)
    intercept: float | Array = field(repr=False)

    def predict(self, X: Any, *, unseen: str | None = None) -> Array:
        """Compute ``X @ coef + intercept``.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (rows, features)
            A frame's columns are matched by name. If the data came from `read`, a raw frame is
            encoded as they were.
        unseen : {"error", "average"}, optional
            What to do with a category that training did not have. See `read`.

        Returns
        -------
        ndarray of shape (rows,) or (rows, targets)
        """
        return self._matrix(X, len(self.coef), unseen) @ self.coef + self.intercept


@dataclass(frozen=True, eq=False, kw_only=True)
class LogisticSolution(RegressionSolution):
    """A logistic model, with its certificate, which is about the log loss.

    Attributes
    ----------
    classes : tuple
        What y = 0 and y = 1 stand for. The other attributes are those of `RegressionSolution`.
    """

    classes: tuple[Label, Label] = (0, 1)

    def decision_function(self, X: Any, *, unseen: str | None = None) -> Array:
        """The log of the odds of the second class, ``X @ coef + intercept``.

        The parameters are those of `RegressionSolution.predict`.
        """
        return super().predict(X, unseen=unseen)

    def predict(self, X: Any, *, unseen: str | None = None) -> Array:
        """The probability of the second class, which is the expected value of y.

        The parameters are those of `RegressionSolution.predict`.
        """
        return expit(self.decision_function(X, unseen=unseen))

    def predict_proba(self, X: Any, *, unseen: str | None = None) -> Array:
        """The probability of each class, in two columns.

        The parameters are those of `RegressionSolution.predict`.
        """
        scores = self.decision_function(X, unseen=unseen)
        return np.column_stack([expit(-scores), expit(scores)])


def shifted_intercept(origin: Array, coef: Array, intercept: Array | float) -> Array:
    """A model's intercept once `origin` is subtracted from [X, Y].

    Large offsets cancel here, so the sum is taken in extended precision.
    """
    of_features, of_targets = np.split(origin.astype(np.longdouble), [len(coef)])
    return (intercept + of_features @ coef - of_targets).astype(float)
