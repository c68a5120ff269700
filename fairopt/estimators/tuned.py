"""FairRegressorCV."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fairopt.analysis.tune import tune
from fairopt.data.grouped import GroupedData
from fairopt.errors import InputError
from fairopt.estimators.regressor import LinearRegressor
from fairopt.model.losses import Loss
from fairopt.regression.solution import RegressionSolution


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
        The folds. A number deals each group's rows at random.
    fit_intercept : bool, default True
        Whether to fit a constant term. It is never penalised.
    ridge, lasso : float, default 0
        The penalty is ``ridge * sum(coef**2) + lasso * sum(abs(coef))``. It is not tuned.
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
        For the dealing of the folds.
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
        ridge: float = 0.0,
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
        if data.n_rows == 1:
            raise InputError("Cross-validation needs more than 1 sample.")
        # None is scikit-learn's word for the default folds.
        folds = {} if self.cv is None else {"cv": self.cv}
        return tune(self._problem(data), **folds, **self._solver_settings())

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        super()._set_fitted_attributes(data)
        tuning = self.solution_.info["tuning"]
        self.blend_ = tuning["blend"]
        self.cv_results_ = {name: np.array(column) for name, column in tuning["results"].items()}
