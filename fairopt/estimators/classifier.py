"""FairClassifier, and what it shares with other classifiers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from fairopt.data.arrays import unmasked
from fairopt.data.frames import offers
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array, Matrix
from fairopt.errors import InputError, listing, warn
from fairopt.estimators.base import FairEstimator
from fairopt.estimators.regressor import LinearEstimator
from fairopt.estimators.scoring import group_means
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD, above_threshold
from fairopt.regression.problem import FairRegression

#: The code of a label that the fit did not see, which no prediction can match.
UNSEEN_CLASS = -1


class BinaryClassifier(ClassifierMixin, FairEstimator):
    """An estimator of two classes. A subclass adds the parameters, and gives the log odds."""

    positive: Any
    _is_reversed: bool

    def decision_function(self, X: Any) -> Array:
        """The log odds of the second class.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features. No group labels are needed.

        Returns
        -------
        ndarray of shape (n_samples,)
            Positive where ``classes_[1]`` is the likelier.
        """
        return self._log_odds(self._checked_rows(X))

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The columns are in the order of `classes_`.
        """
        return expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`, which stays finite where that rounds to zero.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The columns are in the order of `classes_`.
        """
        return log_expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> Array:
        """The positive class where its probability is above the threshold, and else the other.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from `classes_`.
        """
        codes = self._predicted_codes(self._checked_rows(X))
        return self.classes_[1 - codes if self._is_reversed else codes]

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, sensitive_features: Any = None
    ) -> float:
        """The worst group's accuracy. The groups are not split by class for this.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features
            As in `fit`. Without labels, the score is the usual accuracy.

        Returns
        -------
        float
            The least share of a group's rows that is classified rightly.
        """
        check_is_fitted(self)
        block = self._checked_block(X, y, sensitive_features, sample_weight, reset=False)
        is_right = self._predicted_codes(block.X) == block.Y[:, 0]
        return float(group_means(is_right, block, self.overlapping).min())

    def _log_odds(self, rows: Matrix) -> Array:
        """The log odds of ``classes_[1]``, for rows that have been checked."""
        raise NotImplementedError

    def _predicted_codes(self, rows: Matrix) -> Array:
        """1 where the positive class is predicted, and else 0."""
        of_positive = self._sign * self._log_odds(rows)
        return above_threshold(of_positive, self.solution_.threshold).astype(int)

    @property
    def _sign(self) -> int:
        """From the log odds of ``classes_[1]`` to those of the positive class, and back."""
        return -1 if self._is_reversed else 1

    def _checked_arrays(self, X: Any, y: Any, reset: bool) -> tuple[Matrix, Any]:
        """y becomes 1 for the positive class and 0 for the other."""
        _refuse_missing_classes(y)
        if offers(y, "iloc") and y.ndim == 1:
            y = y.to_numpy()  # scikit-learn would make floats of pandas' nullable types
        X, y = self._validated(X, y, reset=reset)
        if reset:
            self.classes_ = _two_classes(y)
            self._is_reversed = _comes_first(self.positive, self.classes_.tolist())
        codes = np.select(
            [y == label for label in self.classes_[:: self._sign]], [0, 1], UNSEEN_CLASS
        )
        if unseen := dict.fromkeys(y[codes == UNSEEN_CLASS].tolist()):
            warn(
                f"y has {listing(unseen)}, but the classes are {listing(self.classes_.tolist())}. "
                "Those rows count as errors."
            )
        return X, codes

    def _with_classes(self, data: GroupedData) -> GroupedData:
        """The data, told what their 0 and 1 stand for."""
        first, second = self.classes_[:: self._sign].tolist()
        data.classes = first, second
        return data

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class FairClassifier(BinaryClassifier, LinearEstimator):
    """Logistic regression that minimises the worst group's log loss, for two classes.

    With ``s = X @ coef + intercept`` and y = 1 for the positive class, a row's log loss is
    ``log(1 + exp(s)) - y * s``. The fit solves, with a proof of how close it comes::

        minimise  blend * (largest group loss) + (1 - blend) * (overall loss) + penalty

    The certificate is about log loss, not about error rates.

    Parameters
    ----------
    objective : {"mean", "total", "regret", "ratio", "relative"}, default "mean"
        How the groups' losses are put on one scale.
    by_class : bool, default False
        If true, each pair of a group and a class is a group, which evens out the errors on both
        outcomes. The probabilities are then not calibrated: they overstate the rarer class.
    positive : label, optional
        The class that `threshold`, `bounds`, `constraints` and `solution_` are about. By default
        it is the later in sorted order. What follows `classes_` is sorted in either case.
    threshold : float, default 0.5
        `predict` gives the positive class where its probability is above this.
    fit_intercept : bool, default True
        Whether to fit a constant term. It is never penalised.
    ridge, lasso : float, default 0
        The ridge may also be one number for each feature, or a dict by name. The penalty is
        ``sum(ridge * coef**2) + lasso * sum(abs(coef))``. Classes that the
        features separate need one.
    bounds : (lower, upper), optional
        Limits on the coefficients.
    constraints : callable, optional
        Given the coefficients as a cvxpy expression, returns convex constraints on them.
    cap : float, optional
        If given, minimise the overall loss while every group's stays under the cap.
    blend : float, default 1
        From 0, the ordinary fit, to 1, the worst group alone.
    overlapping : bool, default False
        If true, each value of each label column is a group, and not each combination of values.
    solver : str, default "auto"
        The method, by name.
    tol : float, default 1e-6
        The relative gap between value and lower bound that counts as optimal.
    time_limit : float, optional
        Seconds after which the best model so far is kept.
    random_state : int, RandomState, Generator or None, default 0
        For the solvers that draw at random.
    solver_options : dict, optional
        Further arguments of `FairRegression.solve`.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The two class labels, sorted.
    coef_ : ndarray of shape (1, n_features)
        The coefficients of the log odds of ``classes_[1]``.
    intercept_ : ndarray of shape (1,)
        The constant term.
    solution_ : LogisticSolution
        The certificate, and each group's log loss.
    n_features_in_, feature_names_in_
        The number of features, and their names if they are text.

    Examples
    --------
    Group a mostly says yes, and the smaller group b mostly no. Even odds serve the worse off best.

    >>> y = ["yes"] * 6 + ["no"] * 2 + ["yes"] + ["no"] * 3
    >>> model = FairClassifier().fit([[0.0]] * 12, y, sensitive_features=["a"] * 8 + ["b"] * 4)
    >>> model.predict_proba([[0.0]]).round(3)
    array([[0.5, 0.5]])
    """

    positive, threshold = None, DEFAULT_THRESHOLD  # for pickles that lack them
    #: Whether the positive class is ``classes_[0]``.
    _is_reversed = False

    def __init__(
        self,
        objective: str = "mean",
        *,
        by_class: bool = False,
        positive: Any = None,
        threshold: float = DEFAULT_THRESHOLD,
        fit_intercept: bool = True,
        ridge: Any = 0.0,
        lasso: float = 0.0,
        bounds: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        cap: float | None = None,
        blend: float = 1.0,
        overlapping: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        random_state: Any = 0,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.objective = objective
        self.by_class = by_class
        self.positive = positive
        self.threshold = threshold
        self.fit_intercept = fit_intercept
        self.ridge = ridge
        self.lasso = lasso
        self.bounds = bounds
        self.constraints = constraints
        self.cap = cap
        self.blend = blend
        self.overlapping = overlapping
        self.solver = solver
        self.tol = tol
        self.time_limit = time_limit
        self.random_state = random_state
        self.solver_options = solver_options

    def _groups_without_labels(self) -> str:
        return "each class is a group" if self.by_class else super()._groups_without_labels()

    def _problem(self, data: GroupedData) -> FairRegression:
        return FairRegression(self._with_classes(data), "logistic", **self._linear_options())

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        self.coef_ = self._sign * np.reshape(self.solution_.coef, (1, -1))
        self.intercept_ = self._sign * np.reshape(self.solution_.intercept, 1)

    def _log_odds(self, rows: Matrix) -> Array:
        return np.asarray(rows @ self.coef_[0] + self.intercept_[0])


def _refuse_missing_classes(y: Any) -> None:
    """Among text, scikit-learn would take a gap for a class or fail to sort it."""
    import pandas as pd

    is_missing = pd.isna(np.asarray(unmasked(y), object))
    if np.ndim(is_missing) and is_missing.any():
        row = np.nonzero(is_missing)[0][0]
        raise InputError(f"y has a missing class (None, NaN, NA or masked), first at row {row}.")


def _comes_first(positive: Any, classes: list[Any]) -> bool:
    """Whether the positive class, if one is named, is the first of the two."""
    if positive is not None and positive not in classes:
        raise InputError(f"positive is {positive!r}, but the classes are {listing(classes)}.")
    return positive is not None and classes.index(positive) == 0


def _two_classes(y: Array) -> Array:
    """The sorted class labels, if there are exactly two."""
    try:
        classes = np.unique(y)
    except TypeError:
        types = sorted({type(label).__name__ for label in y})
        raise InputError(f"The classes in y must be of one type; found {listing(types)}.") from None
    if len(classes) == 2:
        return classes
    check_classification_targets(y)  # names a continuous target as such
    if len(classes) == 1:
        raise InputError(f"y has only one class, {listing(classes.tolist())}, and two are needed.")
    raise InputError(
        f"Only binary classification is supported, but y has {len(classes)} classes: "
        f"{listing(classes.tolist())}. Merge some, or fit each against the rest."
    )
