"""Anyone's model, judged group by group: against a correction, and the best linear model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fairopt.analysis.audit.result import Audit as Audit
from fairopt.analysis.audit.slices import find_slices
from fairopt.analysis.avoidable import avoidable_by_group, own_folds, underserved_among
from fairopt.analysis.head import Head
from fairopt.data.grouped import GroupedData, by_label, local_block
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, keeps_warnings, warn
from fairopt.model.losses import Loss
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD
from fairopt.optim.problem import Problem, pooled_fit
from fairopt.regression.checks.given import (
    given_or_read,
    loss_for,
    means_for,
    misreading,
    own_threshold,
)
from fairopt.regression.problem import FairRegression
from fairopt.validation.bootstrap import Change, estimate
from fairopt.validation.check import cross_validate
from fairopt.validation.folds import Folds
from fairopt.validation.predictions import Predictions, cross_predict, predict_all, rmse_of
from fairopt.validation.rates import Rates

#: The names under which the models are measured and printed.
MODEL, LINEAR, ORDINARY = "model", "best linear", "ordinary"


class _Check(NamedTuple):
    """The linear model's cross-validation, as the fields of an Audit."""

    cross_validated: dict[Label, float] | None = None
    on_new_rows: Change | None = None
    source: str | None = None
    new_rates: Rates | None = None
    users_folds: bool = False


@keeps_warnings
def audit(
    data: GroupedData,
    predictions: Any = None,
    loss: str | Loss | None = None,
    objective: str = "mean",
    *,
    threshold: float | None = None,
    by_class: bool = False,
    intercept: bool = True,
    ridge: Any = 0.0,
    lasso: float = 0.0,
    cv: Any = "auto",
    seed: int | None = 0,
    **settings: Any,
) -> Audit:
    """Measure any model group by group, and find who is served worse than they need be.

    Each group is judged against what a correction of the model could give it, and the table's
    columns are searched for unnamed groups where the model is off. The worst group is also set
    against ``min over linear models of max over groups of the loss``, solved on the same rows with
    a certificate. Audit on rows that the model was not trained on.

    Parameters
    ----------
    data : GroupedData
        With a target, and in memory. The linear model uses its features.
    predictions : array-like of shape (rows,) or (rows, targets), or a fitted object
        Predictions are matched to rows by position. If `read` dropped rows, they may be for the
        whole table. An object's `predict` is given the columns that it names, from the frame that
        `read` was given or else from the features. Under the logistic loss, predictions are the
        positive class's probabilities or predicted labels, and an object's `predict_proba` is
        used. Under the Poisson, Gamma and Tweedie losses they are means. By default, the column
        that `read` was given as `prediction`.
    loss : str or Loss, optional
        As for `FairRegression`. By default "logistic" for a classifier, a target that was read as
        classes, or with `threshold`; a fairopt model's own, if it has a link; and else "squared".
    objective : str, default "mean"
        As for `FairRegression`.
    threshold : float, optional
        The probability above which the positive class is predicted, for the rates. By default a
        fitted object's own, or one half.
    by_class : bool, default False
        Under the logistic loss, make each pair of group and class a group.
    intercept : bool, default True
        Whether the linear model has one.
    ridge, lasso : float, default 0
        The linear model's penalties, as for `FairRegression`. They suit many features.
    cv : int, "auto", scikit-learn splitter or list of (train, test), default "auto"
        The folds for the linear model's cross-validated loss, as for `compare`. A splitter or a
        list also splits the rows for the avoidable loss and the slices.
    seed : int or None, default 0
        For the folds, the bootstrap and the solver.
    **settings
        Arguments of ``FairRegression.solve``.

    Returns
    -------
    Audit

    Examples
    --------
    >>> import fairopt as fo
    >>> data = fo.GroupedData([[0.0]] * 4, [0.0, 0.0, 4.0, 4.0], groups=["a", "a", "b", "b"])
    >>> result = fo.audit(data, [1.0, 1.0, 1.0, 1.0])
    >>> result.group_losses, result.bias
    ({'a': 1.0, 'b': 9.0}, {'a': 1.0, 'b': -3.0})
    >>> round(result.best_linear.worst, 6), result.verdict
    (4.0, 'worse')
    """
    if not isinstance(data, GroupedData):
        raise InputError(f"audit takes a GroupedData first, not {type(data).__name__}.")
    block = local_block(data, "An audit")
    predictions = given_or_read(data, predictions, "audit needs a model")
    if loss is None and (by_class or threshold is not None):
        loss = "logistic"
    loss = loss_for(data, predictions, loss)
    means = means_for(data, predictions, loss)
    if threshold is None and loss.is_binary:
        threshold = own_threshold(predictions, data, means[:, 0])
    problem = FairRegression(
        data,
        loss,
        objective,
        intercept,
        ridge=ridge,
        lasso=lasso,
        by_class=by_class,
        threshold=DEFAULT_THRESHOLD if threshold is None else threshold,
    )
    if misread := misreading(data, means):
        warn(misread)
    errors = means - block.Y
    scores = loss.link.score(means)
    column = scores[:, 0]
    if means.shape[1] > 1:
        column = np.linalg.norm(errors, axis=1)  # as `Predictions` holds an error that is a vector

    settings = {"seed": seed, **settings}
    models = _fit(problem, settings)
    seen = _with_audited(predict_all(problem.data, models), column)
    estimates = estimate(problem, seen, np.random.default_rng(seed))
    check_folds = partial(_check, problem, column, settings)
    folds = own_folds(problem.data, cv)
    cv = cv if folds is None else folds  # an iterator of pairs is used up by now
    check, skipped = cross_validate(problem, models[LINEAR], cv, seed, check_folds)
    certain_rows = seen.rows[np.abs(errors[seen.rows, 0]) == 1]
    # Any probability beats a label, so a correction would find fault with the best of labels.
    are_labels = np.isin([means[seen.rows], block.Y[seen.rows]], (0, 1)).all()
    can_correct = not (misread or are_labels)
    avoidable = avoidable_by_group(data, loss, scores, seed, folds) if can_correct else {}
    ends = estimates.intervals(MODEL).T.tolist()
    return Audit(
        avoidable=avoidable,
        underserved=underserved_among(avoidable),
        slices=find_slices(data, loss, scores, seed, folds) if can_correct else [],
        group_losses=by_label(problem.data, estimates.losses(MODEL)),
        intervals={g: (low, high) for g, (low, high) in zip(estimates.sizes, ends, strict=True)},
        bias=_bias(seen, errors),
        sizes=problem.data.sizes,
        best_linear=models[LINEAR],
        skipped=skipped,
        head=Head.of(problem.data, models[LINEAR]),
        rmse=rmse_of(problem, {name: estimates.mean_losses(name) for name in seen.by_model}),
        rates=seen.rates([*seen.by_model], problem.threshold) if loss.is_binary else None,
        n_certain=len(np.unique(certain_rows)) if loss.is_binary else 0,
        misread=misread,
        **(check or _Check())._asdict(),
    )


def _fit(problem: Problem[Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The best linear model and, to set error rates beside, the ordinary logistic fit."""
    models = {LINEAR: problem.solve(**settings)}
    if problem.loss.is_binary:
        models[ORDINARY] = pooled_fit(problem, weighted=False)
    return models


def _with_audited(predictions: Predictions, column: Array) -> Predictions:
    """Add the audited model, given its prediction for each row."""
    return replace(predictions, by_model={MODEL: column[predictions.rows], **predictions.by_model})


def _check(
    problem: FairRegression, column: Array, settings: dict[str, Any], folds: Folds
) -> _Check:
    """Cross-validate the linear model, and measure the audited one on the same rows."""
    linear = cross_predict(problem, folds, lambda training, fold: _fit(training, settings))
    rng = np.random.default_rng(settings["seed"])
    estimates = estimate(problem, _with_audited(linear, column), rng)
    return _Check(
        dict(zip(estimates.sizes, estimates.losses(LINEAR).tolist(), strict=True)),
        estimates.worst_change(MODEL, LINEAR),
        folds.source,
        linear.rates([*linear.by_model], problem.threshold) if problem.loss.is_binary else None,
        folds.n_splits is None,
    )


def _bias(predictions: Predictions, errors: Array) -> dict[Label, Any]:
    """Each group's mean error, from each row's error for each target."""
    weights = predictions.weights
    sums = [predictions.sum_by_group(weights * error[predictions.rows]) for error in errors.T]
    means = np.array(sums) / predictions.sum_by_group(weights)
    return by_label(predictions.data, means[0] if len(means) == 1 else means.T)
