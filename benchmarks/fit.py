"""Print what `fo.fit` and `fo.repair` gain on new rows: the tables of docs/fit.md and audit.md.

Needs the [test] extra. Each table takes a few minutes.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from fit_tasks import TASKS, load
from sklearn import ensemble, linear_model, metrics
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import fairopt as fo

#: The most rows to train on. No model gets more than half.
SIZES = {"up to 10,000 rows": 10_000, "600 rows": 600}
METRICS = {
    "squared": metrics.mean_squared_error,
    "logistic": partial(metrics.log_loss, labels=[0, 1]),
    "poisson": metrics.mean_poisson_deviance,
    "gamma": metrics.mean_gamma_deviance,
}
#: Small trees, short steps and early stopping.
WITH_CARE = {
    "max_leaf_nodes": 8,
    "max_features": 0.5,
    "learning_rate": 0.05,
    "max_iter": 1000,
    "early_stopping": True,
    "n_iter_no_change": 20,
    "validation_fraction": 0.15,
}


def trained(estimator, rows):
    """From a frame to the means that a scikit-learn estimator predicts, after encoding."""
    encode = make_column_transformer(
        (
            OneHotEncoder(handle_unknown="ignore", sparse_output=False),
            make_column_selector(dtype_exclude="number"),
        ),
        remainder="passthrough",
    )
    features = rows.columns.drop(["y", "group"])
    model = make_pipeline(encode, StandardScaler(), estimator).fit(rows[features], rows.y)
    if hasattr(model, "predict_proba"):
        return lambda new: model.predict_proba(new[features])[:, 1]
    return lambda new: model.predict(new[features])


def linear(loss, rows):
    """The ordinary linear model, with the weight of one row as its ridge."""
    if loss == "squared":
        return trained(linear_model.Ridge(), rows)
    if loss == "logistic":
        return trained(linear_model.LogisticRegression(solver="newton-cholesky"), rows)
    kind = linear_model.PoissonRegressor if loss == "poisson" else linear_model.GammaRegressor
    return trained(kind(alpha=1 / len(rows), solver="newton-cholesky"), rows)


def boosted(loss, rows, **settings):
    if loss == "logistic":
        return trained(ensemble.HistGradientBoostingClassifier(random_state=0, **settings), rows)
    loss = loss.replace("squared", "squared_error")
    return trained(ensemble.HistGradientBoostingRegressor(loss, random_state=0, **settings), rows)


def read(rows):
    return fo.read(rows, target="y", groups=["group"])


def additive(loss, rows, **settings):
    return partial(fo.fit(read(rows), loss, **settings).predict, unseen="average")


BOOSTERS = {"boosting, defaults": boosted, "boosting, set with care": partial(boosted, **WITH_CARE)}
MODELS = BOOSTERS | {
    "`fit`, lines only": partial(additive, curves=False, interactions=0),
    "`fit`": additive,
}


def gains(loss, rows, before, after):
    """The percent of the worst group's loss, and of the overall loss, that `after` removes."""

    def measure(means):
        groups = [rows.group == group for group in rows.group.unique()]
        worst = max(METRICS[loss](rows.y[group], means[group]) for group in groups)
        return np.array([worst, METRICS[loss](rows.y, means)])

    return 100 * (1 - measure(after) / measure(before))


def places(frame, seed):
    """Each row's place from 0 to 1 in a shuffle of its group."""
    draws = pd.Series(np.random.default_rng(seed).random(len(frame)))
    return draws.groupby(frame.group).rank(pct=True)


def fit_trials(loss, frame, place):
    for size, most in SIZES.items():
        is_training = place <= min(0.5, most / len(frame))
        old, new = frame[is_training], frame[~is_training]
        baseline = linear(loss, old)(new)
        for name, model in MODELS.items():
            yield size, name, *gains(loss, new, baseline, model(loss, old)(new))


def repair_trials(loss, frame, place):
    first, second, third = (frame[np.ceil(3 * place) == part] for part in (1, 2, 3))
    for name, booster in BOOSTERS.items():
        predict = booster(loss, first)
        better = fo.repair(read(second), predict(second), loss)
        repaired = better.predict(third, predict(third), unseen="average")
        yield "a third", f"`repair` of {name}", *gains(loss, third, predict(third), repaired)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["fit", "repair"])
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--by-task", action="store_true")
    arguments = parser.parse_args()
    trials = fit_trials if arguments.table == "fit" else repair_trials
    warnings.simplefilter("ignore")

    results = []
    for task in TASKS:
        frame = load(task)
        for seed in range(arguments.splits):
            results += [(task.table, *row) for row in trials(task.loss, frame, places(frame, seed))]
    results = pd.DataFrame(results, columns=["task", "size", "model", "worst", "overall"])
    by_task = results.groupby(["size", "model", "task"], sort=False).mean()
    if arguments.by_task:
        print(by_task.worst.unstack(["size", "model"]).round(1).to_string())
    print("| trained on | model | mean | worst task | all rows |\n|---|---|--:|--:|--:|")
    for (size, model), each in by_task.groupby(["size", "model"], sort=False):
        figures = each.worst.mean(), each.worst.min(), each.overall.mean()
        cells = " | ".join(f"{figure:.1f}".replace("-", "−") for figure in figures)
        print(f"| {size} | {model} | {cells} |")


if __name__ == "__main__":
    main()
