"""`repair`: an additive correction to anyone's model, kept only if the folds show a gain."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from fairopt.analysis.additive.fitting import AdditiveFit, Settings, default_loss
from fairopt.analysis.additive.selection import effects_on
from fairopt.analysis.tune.path import Groups, expected_worst
from fairopt.data.grouped import GroupedData, cells_of, local_block
from fairopt.data.labels import label_text
from fairopt.data.types import Array
from fairopt.errors import InputError, keeps_warnings, quietly, warn
from fairopt.model.basis import Basis, Curve
from fairopt.model.losses import Loss, parse_loss
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD
from fairopt.regression.additive import AdditiveSolution, Profile, features_of
from fairopt.regression.checks.given import (
    given_or_read,
    loss_for,
    means_for,
    misreading,
    own_threshold,
)
from fairopt.regression.problem import FairRegression
from fairopt.regression.repaired import RepairedLogisticSolution, RepairedSolution, with_old_scores
from fairopt.regression.solution import Linear
from fairopt.validation.folds import Folds, make_folds

#: The prior variance of the slope on the old score, which is as good as no penalty.
OLD_SLOPE_VARIANCE = 100.0
#: A gain of so many standard errors is clear: one-sided, at 5%.
CLEAR_GAIN = 1.645


@keeps_warnings
def repair(
    data: GroupedData,
    predictions: Any = None,
    loss: str | Loss | None = None,
    objective: str = "mean",
    *,
    curves: bool = True,
    interactions: int = 10,
    cv: Any = 5,
    seed: int | None = 0,
    threshold: float | None = None,
) -> RepairedSolution:
    """Correct anyone's model, so that it serves the worst group better on new rows.

    This is `fit`, with the old model's score as one more feature. The whole fit is repeated in each
    fold, and the old model is returned unchanged unless the worst group gains on the held-out rows.
    Use rows that the old model was not trained on.

    Parameters
    ----------
    data : GroupedData
        With one target column, and in memory.
    predictions : array-like of shape (rows,), or a fitted object
        As for `audit`. By default, the column that `read` was given as `prediction`.
    loss : str or Loss, optional
        One that `fit` takes. The default is that of `audit`, but logistic for probabilities of a
        target of 0 and 1.
    objective, curves, interactions, cv, seed
        As for `fit`. The folds also decide whether to keep the correction.
    threshold : float, optional
        For two classes, as for `fit`. By default a fitted object's own, or one half.

    Returns
    -------
    RepairedSolution
        Its `predict` takes new rows and the old model's output for them. It is explained, saved
        and verified as a model from `fit` is.

    Warns
    -----
    FairoptWarning
        If the folds show no gain, so that the result predicts as the old model does.

    Examples
    --------
    >>> import fairopt as fo
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-2, 2, size=(2000, 2))
    >>> y = X[:, 0] + X[:, 1] ** 2 + rng.normal(scale=0.1, size=2000)
    >>> better = repair(fo.GroupedData(X, y, groups=np.arange(2000) % 2), X[:, 0])
    >>> better.repaired, better.predict([[1.0, 1.0]], [1.0]).round(1).tolist()
    (True, [2.0])
    """
    if not isinstance(data, GroupedData):
        raise InputError(f"repair takes a GroupedData first, not {type(data).__name__}.")
    predictions = given_or_read(data, predictions, "repair needs the old model")
    is_default = loss is None
    loss = loss_for(data, predictions, "logistic" if threshold and is_default else loss)
    means = means_for(data, predictions, loss)
    are_chances = loss.is_quadratic and means.min() >= 0 and means.max() <= 1
    if is_default and are_chances:  # a repaired probability should be a probability
        loss = parse_loss(default_loss(data))
    if misread := misreading(data, means):
        raise InputError(misread)
    if threshold is None:
        threshold = DEFAULT_THRESHOLD
        if loss.is_binary:
            threshold = own_threshold(predictions, data, means[:, 0])
    settings = Settings(loss, objective, curves, interactions, seed, threshold)

    old, name = loss.link.score(means[:, 0]), _name_of_old(data, loss, means)
    extended = with_old_scores(data, old, name)
    known = {len(features_of(data)): OLD_SLOPE_VARIANCE}
    cv = list(cv) if isinstance(cv, Iterator) else cv  # it is read twice
    whole = AdditiveFit(extended, settings, cv, known)
    folds = make_folds(extended, cv, whole.settings.seed)
    held_out = _cross_fitted(whole, folds, known)
    record = _judged(whole, folds, old, held_out)
    if record["repaired"]:
        model = whole.solve()
    else:
        warn(record["description"])
        model = _unchanged(whole, with_old_scores(data, old, name, alone=True), name)

    values = {each.name: getattr(model, each.name) for each in fields(model)}
    values |= {"feature_names": data.feature_names, "encoding": data.encoding}
    kind = RepairedLogisticSolution if loss.is_binary else RepairedSolution
    values["info"] = model.info | {"repair": record}
    repaired = kind(**values)
    repaired.remember(data=data, old_scores=old, held_out_scores=held_out)
    return repaired


def _name_of_old(data: GroupedData, loss: Loss, means: Array) -> str:
    """The column that held these predictions, or else a name that no feature has."""
    name = "old prediction"
    if getattr(data.source, "predictions", None) is not None:
        with quietly(), suppress(InputError):  # the column may be another model's
            if np.array_equal(means, means_for(data, data.source.predictions, loss)):
                name = data.source.prediction
    while name in [feature.column for feature in features_of(data)]:
        name = f"({name})"
    return name


def _cross_fitted(whole: AdditiveFit, folds: Folds, known: dict[int, float]) -> Array:
    """Each row's score from a repair that did not see it, or NaN if no fold tests it."""
    block = local_block(whole.data, "A repair")
    scores = np.full(len(block.Y), np.nan)
    for fold in folds:
        with folds.fitting(fold):
            training = fold.training_data(whole.data)
            model = AdditiveFit(training, whole.settings, folds.within(fold), known).solve()
        rows = fold.test(block)
        scores[rows] = model.scores(block.X[rows])
    return scores


def _judged(whole: AdditiveFit, folds: Folds, old: Array, held_out: Array) -> dict[str, Any]:
    """Each group's held-out loss before and after, and whether the worst is expected to gain."""
    data, loss = whole.data, whole.linear.loss
    block = local_block(data, "A repair")
    rows, cells = block.only(~np.isnan(held_out)).sorted_rows(data.moments.index)
    weights, y = block.weights_of(rows), block.Y[rows, 0].astype(float)

    def by_group(values: Array) -> Array:
        return data.membership @ np.bincount(cells, weights * values, len(data.moments.keys))

    sizes = by_group(np.ones(len(rows)))
    tested = sizes > 0
    identity = Linear(np.eye(1, data.n_features, data.n_features - 1)[0], np.zeros(1), loss.link)
    groups = Groups.of(whole.linear, identity, tested)
    assert loss.summand is not None
    losses = [loss.summand.pointwise(y, each[rows])[0] for each in (old, held_out)]
    sizes[~tested] = 1.0
    before, after = (groups.losses(by_group(each) / sizes)[tested] for each in losses)

    is_gain = False
    description = "No fold could test a repair, so the old model is kept."
    if tested.any():
        noise = groups.standard_errors[tested]
        gain = expected_worst(before, noise) - expected_worst(after, noise)
        falls = losses[0] - losses[1]
        worst = np.flatnonzero(tested)[before.argmax()]
        in_worst = np.isin(cells, cells_of(data, worst))
        error = groups.scale[worst] * _standard_error(falls[in_worst], weights[in_worst])
        overall, overall_error = np.average(falls, weights=weights), _standard_error(falls, weights)
        # A gain that may be chance must at least be surer than any loss over all rows.
        is_surer = gain * overall_error + overall * error >= 0
        is_gain = gain > 0 and (gain > CLEAR_GAIN * error or is_surer)
        change = f"the worst group's loss goes from {before.max():.4g} to {after.max():.4g}"
        description = f"In {folds.source}, {change}."
        if not is_gain:
            description = (
                "The folds show no gain beyond chance, so the old model is kept: with a repair, "
                f"{change}."
            )
    return {
        "repaired": bool(is_gain),
        "description": description,
        "groups": [label_text(data.labels[group]) for group in np.flatnonzero(tested)],
        "before": before.tolist(),
        "after": after.tolist(),
        "source": folds.source,
    }


def _standard_error(values: Array, weights: Array) -> float:
    """That of a weighted mean."""
    shares = weights / weights.sum()
    return float(np.linalg.norm(shares * (values - shares @ values)))


def _unchanged(whole: AdditiveFit, alone: GroupedData, name: str) -> AdditiveSolution:
    """The old model, as the one point of a problem whose slope on its score is held at one."""
    settings, sample = whole.settings, whole.sample
    knots = np.unique([sample.low[-1], sample.high[-1]])
    line = Curve(
        name=name,
        center=0.0,
        scale=1.0,
        knots=knots,
        positions=np.arange(len(knots), dtype=float),
        n_waves=0,
        steps=np.zeros(0),
        flat=False,
        imputed=None,
    )
    basis = Basis((line,))
    fixed: dict[str, Any] = {"bounds": (1.0, 1.0), "blend": 0.0, "threshold": settings.threshold}
    with quietly():
        solution = FairRegression(alone, whole.linear.loss, intercept=False, **fixed).solve()
    old = basis.expand(sample.X[:, [-1]])
    (mean,), (spread,) = effects_on(old, basis, np.ones(1), sample.targets.weights)
    profile = Profile(float(mean), float(spread), np.zeros(len(knots)))
    return whole.model(solution, basis, (profile,), tuning=None)
