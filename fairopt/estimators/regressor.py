"""FairRegressor and FairRegressorCV, and what they share with other linear estimators."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from fairopt.data.arrays import refuse_dates, unmasked
from fairopt.data.block import Alignment, Block
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array, Matrix
from fairopt.errors import InputError
from fairopt.estimators.base import WARNING_FILTERS_LOCK, FairEstimator, IncrementalEstimator, tuned
from fairopt.estimators.scoring import group_means, share_explained
from fairopt.model.losses import Loss, Norm, RowSum, Squared, Tweedie, parse_loss
from fairopt.regression.checks.target import check_range
from fairopt.regression.problem import FairRegression
from fairopt.regression.solution import RegressionSolution

#: The parameters that an estimator hands to FairRegression under their own names, if it has them.
PROBLEM_PARAMETERS = (
    "objective",
    "ridge",
    "lasso",
    "bounds",
    "constraints",
    "cap",
    "blend",
    "by_class",
    "threshold",
)


class LinearEstimator(FairEstimator):
    """An estimator whose problem is a FairRegression."""

    fit_intercept: bool

    def _linear_options(self) -> dict[str, Any]:
        """The arguments of FairRegression, but for the data and the loss."""
        parameters = self.get_params(deep=False)
        options = {name: parameters[name] for name in PROBLEM_PARAMETERS if name in parameters}
        return options | {"intercept": self.fit_intercept}


class Regressor(RegressorMixin, FairEstimator):
    """An estimator of a number. A subclass adds the parameters, and gives the scores."""

    loss: str | Loss | Norm

    def predict(self, X: Any) -> Array:
        """Predict the target. No group labels are needed.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            The model's score, or its exponential under a Poisson, Gamma or Tweedie loss.
        """
        scores = self._scores(self._checked_rows(X))
        return np.asarray(self.solution_.link.mean(scores))

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, sensitive_features: Any = None
    ) -> float:
        """The worst group's R²: one less its mean squared error over the variance of all rows.

        Several targets count equally, as in `sklearn.metrics.r2_score`. Under a Poisson, Gamma or
        Tweedie loss, its deviance takes the place of the squared error, as in `d2_tweedie_score`.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features
            As in `fit`. Without labels, the score is the usual R².

        Returns
        -------
        float
            At most 1, and higher is better.
        """
        check_is_fitted(self)
        block = self._checked_block(X, y, sensitive_features, sample_weight, reset=False)
        means = self.solution_.link.mean(self._scores(block.X)).reshape(len(block.Y), -1)
        block = self._with_targets_as_fitted(block, n_targets=means.shape[1])
        constant = np.average(block.Y, axis=0, weights=block.weights)
        loss = self._deviance()
        check_range(loss, block)
        target = np.where(loss.takes(block.Y), block.Y, 1.0)  # any other has a weight of zero
        errors, _ = loss.pointwise(target, loss.link.score(means))
        spreads, _ = loss.pointwise(target, loss.link.score(constant))
        variances = np.average(spreads, axis=0, weights=block.weights)
        shares = share_explained(group_means(errors, block, self.overlapping), variances)
        return float(shares.mean(axis=1).min())

    def _scores(self, rows: Matrix) -> Array:
        """The scores of rows that have been checked."""
        raise NotImplementedError

    def _with_targets_as_fitted(self, block: Block, n_targets: int) -> Block:
        """Rows to score, with several named targets in the order of the fit."""
        # A vector and a matrix of one column may stand for each other.
        shape = block.schema.target_shape if block.Y.shape[1] == n_targets else (n_targets,)
        # One target cannot be out of order, and a held-out one is often renamed.
        names = None if n_targets == 1 else self._target_names
        fitted = replace(block.schema, target_shape=shape, target_names=names)
        return block.aligned(Alignment.of(block.schema, fitted, "The data to score"))

    def _takes_several_targets(self) -> bool:
        """Whether the loss is the squared one, which also needs one pass alone."""
        return self.loss in ("squared", Squared())

    def _deviance(self) -> RowSum:
        """What `score` measures: the loss if it is a Tweedie deviance, and else the square."""
        loss = parse_loss(self.loss)
        return loss if isinstance(loss, Tweedie) else Squared()

    def _checked_arrays(self, X: Any, y: Any, reset: bool) -> tuple[Matrix, Any]:
        refuse_dates(y, "y")
        if y is not None and not self._takes_several_targets():
            with WARNING_FILTERS_LOCK:
                y = column_or_1d(unmasked(y), warn=True)
        return self._validated(X, y, reset=reset, multi_output=True, y_numeric=True)

    def _loss_of_numbers(self) -> Loss:
        loss = parse_loss(self.loss)
        if loss.is_binary:
            classifier = type(self).__name__.removesuffix("CV").replace("Regressor", "Classifier")
            raise InputError(f"This loss is for a yes-or-no target. Use {classifier}.")
        return loss

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._takes_several_targets()
        with suppress(InputError):  # `fit` reports a wrong loss
            tags.target_tags.positive_only = parse_loss(self.loss).link.range[0] == 0
        return tags


class LinearRegressor(Regressor, LinearEstimator):
    """A linear estimator of a number."""

    def _problem(self, data: GroupedData) -> FairRegression:
        return FairRegression(data, self._loss_of_numbers(), **self._linear_options())

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        self.coef_ = self.solution_.coef.T
        self.intercept_ = self.solution_.intercept

    def _scores(self, rows: Matrix) -> Array:
        return rows @ self.coef_.T + self.intercept_


class FairRegressor(LinearRegressor, IncrementalEstimator):
    """A linear model that minimises the worst group's loss.

    It solves, with a proof of how close it comes::

        minimise  blend * (largest group loss) + (1 - blend) * (overall loss) + penalty

    Parameters
    ----------
    loss : str, Loss or Norm, default "squared"
        What is measured of each group's errors, as in `FairRegression`.
    objective : {"mean", "total", "regret", "ratio", "relative"}, default "mean"
        How the groups' losses are put on one scale.
    fit_intercept : bool, default True
        Whether to fit a constant term. It is never penalised.
    ridge, lasso : float, default 0
        The ridge may also be one number for each feature, or a dict by name. The penalty is
        ``sum(ridge * coef**2) + lasso * sum(abs(coef))``.
    bounds : (lower, upper), optional
        Limits on the coefficients.
    constraints : callable, optional
        Given the coefficients as a cvxpy expression, returns convex constraints on them.
    cap : float, optional
        If given, minimise the overall loss while every group's stays under the cap.
    blend : float, default 1
        From 0, the ordinary fit, to 1, the worst group alone. `FairRegressorCV` chooses it.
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
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        The constant term.
    solution_ : RegressionSolution
        The certificate, and each group's loss.
    n_features_in_, feature_names_in_
        The number of features, and their names if they are text.

    Examples
    --------
    >>> model = FairRegressor().fit([[0.0]] * 5, [0, 0, 0, 4, 4], sensitive_features=list("aaabb"))
    >>> model.predict([[0.0]]).round(6)
    array([2.])
    """

    blend = 1.0  # for pickles that lack it

    def __init__(
        self,
        loss: str | Loss | Norm = "squared",
        objective: str = "mean",
        *,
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
        self.loss = loss
        self.objective = objective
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

    def _is_one_pass(self) -> bool:
        return self._takes_several_targets()


class FairRegressorCV(LinearRegressor):
    """A linear model for the worst group on new rows, with its caution chosen by cross-validation.

    This is `tune` as an estimator. It moves weight from the ordinary fit to the groups likely to be
    worst, as far as held-out rows support, and then solves::

        minimise  sum_g weight_g * loss_g + penalty

    Parameters
    ----------
    loss : str or Loss, default "squared"
        What is measured of each group's errors, as in `FairRegression`.
    objective : {"mean", "total", "regret", "ratio", "relative"}, default "mean"
        How the groups' losses are put on one scale.
    cv : int, scikit-learn splitter, or list of (train, test), default 5
        The folds. A number splits each group's rows at random.
    fit_intercept : bool, default True
        Whether to fit a constant term. It is never penalised.
    ridge, lasso : float, default 0
        The ridge may also be one number for each feature, or a dict by name. The penalty is
        ``sum(ridge * coef**2) + lasso * sum(abs(coef))``. It is not tuned.
    bounds : (lower, upper), optional
        Limits on the coefficients.
    constraints : callable, optional
        Given the coefficients as a cvxpy expression, returns convex constraints on them.
    overlapping : bool, default False
        If true, each value of each label column is a group, and not each combination of values.
    solver : str, default "auto"
        The method for the final problem, by name.
    tol : float, default 1e-6
        The relative gap between value and lower bound that counts as optimal.
    time_limit : float, optional
        Seconds for the whole fit. The folds that finish in time make the choice.
    random_state : int, RandomState, Generator or None, default 0
        For the random folds.
    solver_options : dict, optional
        Further arguments of `FairRegression.solve`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        The constant term.
    blend_ : float
        The weight that was offered to the groups likely to be worst. At 0 the fit is the ordinary
        one. `FairRegressor` with this blend is bolder: it gives it all to the one that looks worst.
    cv_results_ : dict of ndarray
        "blend", and for each blend the held-out losses "worst", "expected_worst" and "overall".
    solution_ : RegressionSolution
        Each group's training loss, and the certificate of the final problem, which
        ``solution_.info["tuning"]`` describes.
    n_features_in_, feature_names_in_
        The number of features, and their names if they are text.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, small = rng.normal(size=(1000, 1)), np.arange(1000) < 200
    >>> y = np.where(small, 3, 1) * X[:, 0] + rng.normal(size=1000)
    >>> model = FairRegressorCV().fit(X, y, sensitive_features=small)
    >>> model.blend_ > 0.2, model.coef_.round()
    (True, array([2.]))
    """

    def __init__(
        self,
        loss: str | Loss = "squared",
        objective: str = "mean",
        *,
        cv: Any = 5,
        fit_intercept: bool = True,
        ridge: Any = 0.0,
        lasso: float = 0.0,
        bounds: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        overlapping: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        random_state: Any = 0,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.loss = loss
        self.objective = objective
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.ridge = ridge
        self.lasso = lasso
        self.bounds = bounds
        self.constraints = constraints
        self.overlapping = overlapping
        self.solver = solver
        self.tol = tol
        self.time_limit = time_limit
        self.random_state = random_state
        self.solver_options = solver_options

    def _find_solution(self, data: GroupedData) -> RegressionSolution:
        return tuned(self._problem(data), self.cv, self._solver_settings())

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        super()._set_fitted_attributes(data)
        tuning = self.solution_.info["tuning"]
        self.blend_ = tuning["blend"]
        self.cv_results_ = {name: np.array(column) for name, column in tuning["results"].items()}
