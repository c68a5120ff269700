"""A scikit-learn scorer for the worst group."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.metrics import make_scorer, mean_squared_error

from fairopt.data.block import Block
from fairopt.errors import InputError


def worst_group_scorer(
    metric: Callable[..., float] = mean_squared_error,
    *,
    greater_is_better: bool = False,
    labels: Callable[[Any], Any] | None = None,
) -> Any:
    """A scorer of the worst group's `metric(y_true, y_pred)`, negated if it is a loss.

    With metadata routing on, it asks for `sensitive_features`. With routing off no scorer is
    given them, so pass `labels`, a function from the rows being scored to their labels.
    """
    if labels is not None:
        return partial(_score_with_labels, metric, greater_is_better, labels)
    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(worst_group, metric=metric, greater=greater_is_better)
        return scorer.set_score_request(sensitive_features=True)


def _score_with_labels(
    metric: Callable[..., float], greater: bool, labels: Any, estimator: Any, X: Any, y: Any
) -> float:
    return worst_group(y, estimator.predict(X), metric, greater, sensitive_features=labels(X))


def worst_group(
    y_true: Any,
    y_pred: Any,
    metric: Callable[..., float],
    greater: bool,
    *,
    sensitive_features: Any = None,
    sample_weight: Any = None,
) -> float:
    if sensitive_features is None:
        raise InputError(
            "The worst-group scorer got no labels. Turn on metadata routing and pass "
            "sensitive_features, or build the scorer with labels=."
        )
    y_true, y_pred = np.asarray(y_true), np.asarray(y_pred)
    block = Block.of(np.empty((len(y_true), 0)), None, sensitive_features, sample_weight)
    scores = [
        metric(y_true[rows], y_pred[rows])
        if sample_weight is None
        else metric(y_true[rows], y_pred[rows], sample_weight=block.weights_of(rows))
        for rows in block.cells.values()
        if len(rows)
    ]
    return float(min(scores) if greater else -max(scores))
