"""FairAdditiveRegressor and FairAdditiveClassifier: `fit` as estimators that take raw frames."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sklearn.utils.validation import check_X_y, validate_data

from fairopt.analysis.additive.fitting import fit
from fairopt.data.block import Block
from fairopt.data.frames import column_names, offers, row_index
from fairopt.data.grouped import GroupedData, local_block
from fairopt.data.types import Array, Matrix
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.reading import read
from fairopt.errors import InputError
from fairopt.estimators.base import WARNING_FILTERS_LOCK, FairEstimator, with_visible_names
from fairopt.estimators.classifier import BinaryClassifier
from fairopt.estimators.regressor import Regressor
from fairopt.model.losses import Loss
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD
from fairopt.regression.additive import AdditiveSolution


class AdditiveEstimator(FairEstimator):
    """An estimator whose model comes from `fit`. A data frame is encoded as by `read`."""

    objective: str
    curves: bool
    interactions: int
    cv: Any
    categorical: Any
    missing: str
    unseen: str
    #: None if X was not a data frame in `fit`.
    _encoding: Encoding | None = None

    def explain(self, X: Any) -> Any:
        """Each row's terms, which sum to its score.

        Parameters
        ----------
        X : data frame or array-like of shape (n_samples, n_features)
            The features.

        Returns
        -------
        pandas.DataFrame
            A column for each term, and "intercept". For a classifier, the score is the log odds of
            the positive class.
        """
        rows = self._checked_rows(X)
        return self.solution_.explain_encoded(rows, row_index(X))

    def _fitted(self, data: GroupedData, loss: str | Loss, **more: Any) -> AdditiveSolution:
        data.encoding = self._encoding
        model = fit(
            data,
            loss,
            self.objective,
            curves=self.curves,
            interactions=self.interactions,
            cv=5 if self.cv is None else self.cv,  # None is scikit-learn's word for the default
            seed=self._seed(),
            **more,
        )
        model.remember()  # an estimator keeps no rows
        return model

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        self.tilt_ = self.solution_.info.get("tuning", {}).get("blend", 0.0)

    def _checked_block(self, X: Any, y: Any, groups: Any, weights: Any, reset: bool) -> Block:
        block = super()._checked_block(X, y, groups, weights, reset)
        if self._encoding is None:
            return block
        names = tuple(self._encoding.names)
        return replace(block, schema=replace(block.schema, feature_names=names))

    def _validated(self, X: Any, *y: Any, reset: bool, **target_checks: Any) -> Any:
        """As for any estimator, but a frame's text, dates and gaps are encoded first."""
        is_frame = column_names(X) is not None
        if reset:
            self._encoding = None
        if not (is_frame if reset else self._encoding is not None):
            return super()._validated(X, *y, reset=reset, **target_checks)
        with WARNING_FILTERS_LOCK:
            validate_data(self, with_visible_names(X), reset=reset, skip_check_array=True)
        matrix = self._read(X) if reset else self._encoded(X, is_frame)
        if not y:
            return matrix
        with WARNING_FILTERS_LOCK:
            return check_X_y(matrix, *y, accept_sparse="csr", estimator=self, **target_checks)

    def _read(self, X: Any) -> Matrix:
        """Learn how to encode a frame's columns, and return its features."""
        if self.missing not in ("error", "impute"):
            raise InputError(f"missing must be 'error' or 'impute'; got {self.missing!r}.")
        frame = (X if offers(X, "iloc") else X.to_pandas()).rename(columns=str)
        label = "_" * (1 + max(map(len, frame.columns), default=0))  # the name of no column
        options = {"categorical": self.categorical, "missing": self.missing}
        data = read(frame.assign(**{label: 0}), groups=[label], **options)
        self._encoding = replace(data.encoding, roles=replace(data.encoding.roles, groups=()))
        return local_block(data, "An estimator").X

    def _encoded(self, X: Any, is_frame: bool) -> Matrix:
        import pandas as pd

        assert self._encoding is not None
        frame = X if is_frame else pd.DataFrame(X, columns=self._column_names).infer_objects()
        return self._encoding.from_frame(frame, unseen=self.unseen)


class FairAdditiveRegressor(AdditiveEstimator, Regressor):
    """An additive model of a number, for the worst group on new rows. This is `fit`.

    Parameters
    ----------
    loss : str or Loss, default "squared"
        "squared", "poisson", "gamma", or a `Tweedie` or `Huber`.
    objective : {"mean", "total", "regret", "ratio", "relative"}, default "mean"
        The scale on which the worst group is found.
    curves : bool, default True
        If False, each number has a straight line.
    interactions : int, default 10
        So many columns, those with the largest effects, interact in pairs.
    cv : int, scikit-learn splitter, or list of (train, test), default 5
        The folds that choose the groups' weights.
    categorical : str or list of str, optional
        A frame's columns that hold categories, even if they look like numbers.
    missing : {"impute", "error"}, default "impute"
        What to do with a frame's gaps, as in `read`.
    unseen : {"average", "error"}, default "average"
        What to do with a category that training did not have, as in `read`.
    overlapping : bool, default False
        If true, each value of each label column is a group, and not each combination of values.
    random_state : int, RandomState, Generator or None, default 0
        For the folds, and for the sample on which the choices are made.

    Attributes
    ----------
    solution_ : AdditiveSolution
        The terms and the certificate. It is what `plot_effects` and `save` take.
    tilt_ : float
        The weight that was offered to the groups likely to be worst.
    n_features_in_, feature_names_in_
        The number of X's columns, and their names if they are text.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"age": [*range(20, 70)] * 4, "job": ["clerk", "nurse"] * 100})
    >>> y = abs(X.age - 45) + 10 * (X.job == "nurse")
    >>> model = FairAdditiveRegressor().fit(X, y, sensitive_features=X.index % 3)
    >>> model.predict(pd.DataFrame({"age": [60], "job": ["nurse"]})).round()
    array([25.])
    """

    def __init__(
        self,
        loss: str | Loss = "squared",
        objective: str = "mean",
        *,
        curves: bool = True,
        interactions: int = 10,
        cv: Any = 5,
        categorical: Any = None,
        missing: str = "impute",
        unseen: str = "average",
        overlapping: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.objective = objective
        self.curves = curves
        self.interactions = interactions
        self.cv = cv
        self.categorical = categorical
        self.missing = missing
        self.unseen = unseen
        self.overlapping = overlapping
        self.random_state = random_state

    def _find_solution(self, data: GroupedData) -> AdditiveSolution:
        return self._fitted(data, self._loss_of_numbers())

    def _scores(self, rows: Matrix) -> Array:
        return self.solution_.scores(rows)

    def _takes_several_targets(self) -> bool:
        return False


class FairAdditiveClassifier(AdditiveEstimator, BinaryClassifier):
    """An additive model of two classes, for the worst group on new rows. This is `fit`.

    Parameters
    ----------
    objective, curves, interactions, cv, categorical, missing, unseen, overlapping, random_state
        As for `FairAdditiveRegressor`.
    positive : label, optional
        The class that `threshold`, `explain` and `solution_` are about. By default it is the later
        in sorted order. What follows `classes_` is sorted in either case.
    threshold : float, default 0.5
        `predict` gives the positive class where its probability is above this.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The two class labels, sorted. The other attributes are those of `FairAdditiveRegressor`.

    Examples
    --------
    >>> X = [[x] for x in range(-50, 50)]
    >>> y = ["far" if abs(x) > 25 else "near" for (x,) in X]
    >>> model = FairAdditiveClassifier().fit(X, y, sensitive_features=[0, 1] * 50)
    >>> model.predict([[-40], [0], [40]]).tolist()
    ['far', 'near', 'far']
    """

    def __init__(
        self,
        objective: str = "mean",
        *,
        positive: Any = None,
        threshold: float = DEFAULT_THRESHOLD,
        curves: bool = True,
        interactions: int = 10,
        cv: Any = 5,
        categorical: Any = None,
        missing: str = "impute",
        unseen: str = "average",
        overlapping: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.objective = objective
        self.positive = positive
        self.threshold = threshold
        self.curves = curves
        self.interactions = interactions
        self.cv = cv
        self.categorical = categorical
        self.missing = missing
        self.unseen = unseen
        self.overlapping = overlapping
        self.random_state = random_state

    def _find_solution(self, data: GroupedData) -> AdditiveSolution:
        return self._fitted(self._with_classes(data), "logistic", threshold=self.threshold)

    def _log_odds(self, rows: Matrix) -> Array:
        return self._sign * self.solution_.scores(rows)
