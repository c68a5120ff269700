"""Print the table of docs/new-rows.md: what tuning gains on new rows.

Needs the [test] extra. It takes a few minutes.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from new_rows_tasks import DESIGN, SET_ASIDE, load, name_of
from sklearn.linear_model import LinearRegression

import fairopt as fo

#: From a task's number of rows to the share of them to train on.
TRAINING_SHARES = {
    "half the rows": lambda n_rows: 0.5,
    "few rows": lambda n_rows: min(0.3, 500 / n_rows),
}
FEWEST_TRAINING_ROWS = 5


def fit_all(X, y, groups):
    """Least squares first, then the fits that are compared with it."""
    problem = fo.FairRegression(fo.GroupedData(X, y, groups))
    # The default tolerance would drop directions of features whose units differ widely.
    return {
        "least squares": LinearRegression(tol=1e-12).fit(X, y),
        "equal group weights": LinearRegression(tol=1e-12).fit(
            X, y, sample_weight=1 / np.bincount(groups)[groups]
        ),
        "min-max": problem.solve(),
        "tuned": fo.tune(problem),
    }


def split_by_group(groups, share, rng):
    """A mask of training rows, with the same share of each group."""
    sizes = np.bincount(groups)
    quotas = np.maximum(np.round(share * sizes), FEWEST_TRAINING_ROWS)
    places = pd.Series(rng.random(len(groups))).groupby(groups).rank().to_numpy()
    return places <= quotas[groups]


def trials(task, n_splits):
    """For each training size, split and fit: the percent of error saved beside least squares."""
    X, y, groups = load(task)
    for size, share in TRAINING_SHARES.items():
        for seed in range(n_splits):
            train = split_by_group(groups, share(len(y)), np.random.default_rng(seed))
            models = fit_all(X[train], y[train], groups[train])
            predictions = pd.DataFrame({name: m.predict(X[~train]) for name, m in models.items()})
            errors = predictions.sub(y[~train], axis=0) ** 2
            losses = pd.DataFrame(
                {"worst": errors.groupby(groups[~train]).mean().max(), "overall": errors.mean()}
            )
            gains = 100 * (1 - losses / losses.loc["least squares"])
            for fit, gain in gains.iterrows():
                yield {"size": size, "task": name_of(task), "fit": fit, **gain}


def print_table(headers, rows):
    """In Markdown, with numbers to one decimal."""
    for row in [headers, ["---"] * len(headers), *rows]:
        cells = [f"{cell:z.1f}" if isinstance(cell, float) else str(cell) for cell in row]
        print("|", " | ".join(cells), "|")
    print()


def print_gains(n_splits, match, by_task):
    """The worst group's gain over least squares, for each set of tasks."""
    for title, tasks in (("set aside", SET_ASIDE), ("used in the design", DESIGN)):
        tasks = [task for task in tasks if match in name_of(task)]
        if not tasks:
            continue
        print(f"{len(tasks)} tasks {title}:\n")
        found = pd.DataFrame([trial for task in tasks for trial in trials(task, n_splits)])
        means = found.groupby(["size", "fit", "task"], sort=False).mean()
        rows = [
            [*names, *each.worst.agg(["mean", "median", "min"]), each.overall.mean()]
            for names, each in means.groupby(["size", "fit"], sort=False)
        ]
        print_table(["trained on", "fit", "mean", "median", "worst task", "all rows"], rows)
        if by_task:
            wide = means.worst.drop("least squares", level="fit").unstack(["size", "fit"])
            print_table(["task", *map(", ".join, wide.columns)], wide.itertuples())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=20, help="random splits of each task")
    parser.add_argument("--match", default="", help="only the tasks whose name holds this text")
    parser.add_argument("--by-task", action="store_true", help="also print each task's gains")
    given = parser.parse_args()
    warnings.simplefilter("ignore", fo.FairoptWarning)  # small groups are the point here
    print_gains(given.splits, given.match, given.by_task)
