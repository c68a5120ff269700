"""A solved regression."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.types import Array, Label
from fairopt.model.links import IDENTITY, LOGIT, Link
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD, above_threshold
from fairopt.optim.solution import Solution


class Linear(NamedTuple):
    """A linear model without a certificate."""

    coef: Array
    intercept: Array
    link: Link = IDENTITY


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
    link : {"identity", "log", "logit"}
        The loss's link, which turns the score ``X @ coef + intercept`` into a prediction.
    """

    loss: str
    coef: Array = field(repr=False)
    intercept: float | Array = field(repr=False)
    link: Link = field(repr=False, default=IDENTITY)

    def predict(self, X: Any, *, unseen: str | None = None) -> Array:
        """Predict the target: ``X @ coef + intercept``, through the loss's link.

        That gives the mean under the Poisson, Gamma and Tweedie losses, and the probability of the
        second class under the logistic loss.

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
        return self.link.mean(self.decision_function(X, unseen=unseen))

    def decision_function(self, X: Any, *, unseen: str | None = None) -> Array:
        """The score ``X @ coef + intercept``: for a classifier, the log odds of the second class.

        The parameters are those of `predict`.
        """
        return self._matrix(X, len(self.coef), unseen) @ self.coef + self.intercept


@dataclass(frozen=True, eq=False, kw_only=True)
class LogisticSolution(RegressionSolution):
    """A logistic model, with its certificate, which is about the log loss.

    Attributes
    ----------
    classes : tuple
        What y = 0 and y = 1 stand for.
    threshold : float
        The probability above which `predict_class` gives the second class. The other attributes
        are those of `RegressionSolution`.
    """

    link: Link = field(repr=False, default=LOGIT)
    classes: tuple[Label, Label] = (0, 1)
    threshold: float = field(repr=False, default=DEFAULT_THRESHOLD)

    def predict_proba(self, X: Any, *, unseen: str | None = None) -> Array:
        """The probability of each class, in two columns.

        The parameters are those of `RegressionSolution.predict`.
        """
        scores = self.decision_function(X, unseen=unseen)
        return LOGIT.mean(np.column_stack([-scores, scores]))

    def predict_class(
        self, X: Any, *, threshold: float | None = None, unseen: str | None = None
    ) -> Array:
        """The second class where its probability is above a threshold, and else the first.

        Parameters
        ----------
        X, unseen
            As in `RegressionSolution.predict`.
        threshold : float, optional
            Strictly between 0 and 1. By default, the model's own.

        Returns
        -------
        ndarray of shape (rows,)
            Members of `classes`.
        """
        scores = self.decision_function(X, unseen=unseen)
        is_second = above_threshold(scores, self.threshold if threshold is None else threshold)
        first, second = self.classes
        classes = np.array(self.classes, None if type(first) is type(second) else object)
        return classes[is_second.astype(int)]


#: A model that a solver can begin from.
Start = RegressionSolution | Linear


def shifted_intercept(origin: Array, coef: Array, intercept: Array | float) -> Array:
    """A model's intercept once `origin` is subtracted from [X, Y].

    Large offsets cancel here, so the sum is taken in extended precision.
    """
    of_features, of_targets = np.split(origin.astype(np.longdouble), [len(coef)])
    return (intercept + of_features @ coef - of_targets).astype(float)
