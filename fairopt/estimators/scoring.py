"""Scoring by group: a scikit-learn scorer for the worst, and the parts of each `score` method."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.metrics import mean_squared_error
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from fairopt.data.arrays import unmasked
from fairopt.data.block import Block
from fairopt.data.frames import column_names, name_order, warn_if_reordered
from fairopt.data.labels import form_groups
from fairopt.data.sources.distributed import computed_together
from fairopt.data.types import Array
from fairopt.errors import InputError, listing, unknown, warn

RESPONSE_METHODS = ("predict", "predict_proba", "decision_function")


def worst_group_scorer(
    metric: Callable[..., float] = mean_squared_error,
    *,
    greater_is_better: bool = False,
    labels: Callable[[Any], Any] | None = None,
    overlapping: bool | None = None,
    response_method: str = "predict",
    pos_label: Any = None,
) -> WorstGroupScorer:
    """Make a scorer of the worst group's metric, for any regressor or classifier.

    With metadata routing on, it asks for `sensitive_features`, and for `sample_weight` after
    ``set_score_request(sample_weight=True)``. With routing off no scorer is given the group
    labels, so pass `labels`.

    Parameters
    ----------
    metric : callable, default mean_squared_error
        Called as ``metric(y_true, y_pred)`` on each group's rows.
    greater_is_better : bool, default False
        If false, the metric is a loss, and the score is its negative.
    labels : callable, optional
        A function from the rows being scored to their group labels.
    overlapping : bool, optional
        Whether each value of each label column is a group. By default as in the estimator being
        scored, or in a pipeline's last step, and false if it has no such parameter.
    response_method : {"predict", "predict_proba", "decision_function"}, default "predict"
        The estimator's method that gives `y_pred`. Of two classes, it is for the positive one.
    pos_label : optional
        The positive class, for a metric that takes one and for threshold tuning. By default the
        metric's own, or else the estimator's second class.

    Returns
    -------
    callable
        A scorer for the `scoring` argument of scikit-learn's tools, alone or beside others.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> X, y = [[0.0]] * 4, [0.0, 0.0, 0.0, 4.0]
    >>> worst_group_scorer()(DummyRegressor().fit(X, y), X, y, sensitive_features=list("aaab"))
    -9.0
    """
    _check_metric(metric, greater_is_better)
    if response_method not in RESPONSE_METHODS:
        raise unknown("response_method", response_method, RESPONSE_METHODS)
    if labels is not None and not callable(labels):
        raise InputError("labels must be a function from the rows being scored to their labels.")
    # Under routing, None makes unrequested weights an error, and False leaves them out.
    requests: dict[str, Any]
    if labels is None:
        requests = {"sensitive_features": True, "sample_weight": None}
    else:
        requests = {"sample_weight": False}
    return WorstGroupScorer(
        metric, greater_is_better, labels, overlapping, response_method, requests, pos_label
    )


def _check_metric(metric: Any, greater_is_better: bool) -> None:
    """With the wrong direction, a scorer would judge the best group and prefer the worst model."""
    if not callable(metric):
        raise InputError(
            f"metric must be a function, such as sklearn.metrics.r2_score; got {metric!r}."
        )
    if not str(getattr(metric, "__module__", "")).startswith("sklearn."):
        return
    name = getattr(metric, "__name__", "")
    # scikit-learn's names tell the direction.
    if name.endswith(("_error", "_loss", "_deviance") if greater_is_better else "_score"):
        better = "lower" if greater_is_better else "higher"
        warn(f"A {better} {name} is better, so pass greater_is_better={not greater_is_better}.")


@dataclass(eq=False)
class WorstGroupScorer:
    """What `worst_group_scorer` returns. The attributes are that function's arguments."""

    metric: Callable[..., float]
    greater_is_better: bool
    labels: Callable[[Any], Any] | None
    overlapping: bool | None
    response_method: str
    #: What metadata routing is to pass on.
    requests: dict[str, Any] = field(repr=False)
    pos_label: Any = None

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y_true: Any,
        sample_weight: Any = None,
        *,
        sensitive_features: Any = None,
    ) -> float:
        """Score a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor, classifier, pipeline or search.
        X, y_true, sample_weight, sensitive_features
            The rows to score, as in `FairRegressor.fit`.

        Returns
        -------
        float
            The worst group's metric, negated if it is a loss.
        """
        X, y_true, groups, weights = computed_together(X, y_true, sensitive_features, sample_weight)
        if self.labels is not None:
            groups = self.labels(X)
        warn_if_reordered(X, y=y_true, sensitive_features=groups, sample_weight=weights)
        metric = self._metric()
        y_pred = np.asarray(getattr(estimator, self.response_method)(X))
        if self.response_method != "predict":
            metric = _knowing_classes(metric, estimator.classes_)
            y_pred = self._for_positive_class(y_pred, metric, [*estimator.classes_])
        final = _final_step(estimator)
        overlapping = self.overlapping
        if overlapping is None:
            overlapping = bool(getattr(final, "overlapping", False))
        return worst_group(
            _in_order_of_fit(y_true, final),
            y_pred,
            metric,
            self.greater_is_better,
            sensitive_features=groups,
            sample_weight=weights,
            overlapping=overlapping,
        )

    def set_score_request(self, **requests: Any) -> Self:
        """Say what metadata routing is to pass on. Earlier requests stand.

        Parameters
        ----------
        **requests : True, False, None or str
            For `sample_weight` and `sensitive_features`, as in scikit-learn's scorers.

        Returns
        -------
        self
        """
        known = ("sample_weight", "sensitive_features")
        for name in requests.keys() - known:
            raise unknown("metadata", name, known)
        self.requests = self.requests | requests
        return self

    def get_metadata_routing(self) -> Any:
        """The requests, in the form that scikit-learn's routers read."""
        routing = MetadataRequest(owner=self)
        for name, alias in self.requests.items():
            routing.score.add_request(param=name, alias=alias)
        return routing

    def _metric(self) -> Callable[..., float]:
        """The metric, told the positive class if it takes one."""
        if self.pos_label is None or "pos_label" not in inspect.signature(self.metric).parameters:
            return self.metric
        return partial(self.metric, pos_label=self.pos_label)

    def _for_positive_class(self, response: Array, metric: Any, classes: list[Any]) -> Array:
        """Of two classes, the probability or score of the one that the metric takes as positive."""
        if len(classes) != 2:
            return response
        positive = _positive_class(metric)
        if positive is not None and positive not in classes:
            raise InputError(
                f"The metric's positive class is {positive!r}, but the classes are "
                f"{listing(map(str, classes))}. Give worst_group_scorer a pos_label."
            )
        column = 1 if positive is None else classes.index(positive)
        if response.ndim == 2:
            return response[:, column]
        return response if column == 1 else -response

    # TunedThresholdClassifierCV builds a scorer of its own from the next three members.

    _sign = 1

    @property
    def _kwargs(self) -> dict[str, Any]:
        positive = _positive_class(self.metric) if self.pos_label is None else self.pos_label
        return {} if positive is None else {"pos_label": positive}

    def _score_func(self, y_true: Any, y_pred: Any, **metadata: Any) -> float:
        if self.labels is not None:
            raise InputError(
                "Threshold tuning shows a scorer no rows, so labels= cannot work there. Turn on "
                "metadata routing and pass sensitive_features."
            )
        metadata.pop("pos_label", None)  # the metric has it already
        metadata["overlapping"] = bool(self.overlapping)
        return worst_group(y_true, y_pred, self._metric(), self.greater_is_better, **metadata)

    def _accept_sample_weight(self) -> bool:
        """With routing off, scikit-learn asks this of each of several scorers."""
        return "sample_weight" in inspect.signature(self.metric).parameters


def _final_step(estimator: Any) -> Any:
    """The estimator that makes the predictions of a search or a pipeline."""
    if isinstance(estimator, Pipeline):
        return _final_step(estimator[-1])
    if hasattr(estimator, "best_estimator_"):
        return _final_step(estimator.best_estimator_)
    return estimator


def _in_order_of_fit(y: Any, estimator: Any) -> Any:
    """Several named targets in the order of the predictions, if the estimator knows their names."""
    fitted = getattr(estimator, "_target_names", None)
    if fitted is None or len(fitted) == 1 or column_names(y) is None:
        return y
    return np.asarray(y)[:, name_order(column_names(y), fitted, "The targets to score")]


def _positive_class(metric: Callable[..., float]) -> Any:
    """The class that a metric takes as positive, or None if it names none."""
    parameter = inspect.signature(metric).parameters.get("pos_label")
    return None if parameter is None or parameter.default is parameter.empty else parameter.default


def _knowing_classes(metric: Callable[..., float], classes: Any) -> Callable[..., float]:
    """Tell a metric the classes if it asks, because one group's rows may show only one."""
    parameters = inspect.signature(metric).parameters
    facts = {"labels": classes, "pos_label": classes[-1]}
    unset = {name for name, parameter in parameters.items() if parameter.default is None}
    return partial(metric, **{name: fact for name, fact in facts.items() if name in unset})


def worst_group(
    y_true: Any,
    y_pred: Any,
    metric: Callable[..., float],
    greater: bool,
    *,
    sensitive_features: Any = None,
    sample_weight: Any = None,
    overlapping: bool = False,
) -> float:
    """The least of the groups' scores. It is NaN if the metric is undefined for any group."""
    if sensitive_features is None:
        raise InputError(
            "The worst-group scorer got no labels. Turn on metadata routing and pass "
            "sensitive_features, or build the scorer with labels=."
        )
    y_true, y_pred = np.asarray(unmasked(y_true)), np.asarray(unmasked(y_pred))
    block = Block.of(np.empty((len(y_true), 0)), None, sensitive_features, sample_weight)
    values = []
    for rows in group_rows(block, overlapping):
        weights = {} if block.weights is None else {"sample_weight": block.weights[rows]}
        values.append(metric(y_true[rows], y_pred[rows], **weights))
    return float(np.min(values) if greater else -np.max(values))


def _score_with_labels(
    metric: Callable[..., float], greater: bool, labels: Any, estimator: Any, X: Any, y: Any
) -> float:
    """Pickled scorers that were made with `labels` by version 0.1.0 call this."""
    return worst_group(y, estimator.predict(X), metric, greater, sensitive_features=labels(X))


def group_rows(block: Block, overlapping: bool) -> list[Array]:
    """The rows of positive weight in each group that has any, in their original order."""
    cells = {key: rows for key, rows in block.cells.items() if len(rows)}
    if not cells:
        raise InputError("There are no rows to score, or every sample weight is zero.")
    _, membership = form_groups(block.schema.label_names, list(cells), overlapping)
    rows_by_cell = list(cells.values())
    cells_by_group = np.split(membership.indices, membership.indptr[1:-1])
    return [np.sort(np.hstack([rows_by_cell[cell] for cell in each])) for each in cells_by_group]


def group_means(values: Array, block: Block, overlapping: bool) -> Array:
    """Each group's weighted mean of `values`, which has an entry or a row for each row."""
    return np.array(
        [
            np.average(values[rows], axis=0, weights=block.weights_of(rows))
            for rows in group_rows(block, overlapping)
        ]
    )


def share_explained(errors: Array, variance: Array | float) -> Array:
    """One less errors over variance. As in R², without variance it is 1 if exact, and else 0."""
    varies = np.asarray(variance) > 0
    return np.where(varies, 1 - errors / np.where(varies, variance, 1.0), errors == 0)
