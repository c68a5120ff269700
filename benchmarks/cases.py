"""The cases of docs/performance.md. Each sets one piece of work by fairopt beside one peer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd
import peers
import workloads as work

import fairopt as fo


class Case(NamedTuple):
    """`ours` and `peer` are timed on `make(n_rows)`. A title's {n} stands for the rows."""

    title: str
    make: Callable
    n_rows: int
    ours: Callable
    peer_name: str
    peer: Callable
    #: From GroupedData to the problem, if the peer solves the same one and can be judged by it.
    problem: Callable | None = None


def solving(problem=fo.FairRegression, **arguments):
    """From raw arrays to a certified answer."""
    return lambda rows: problem(fo.GroupedData(*rows), **arguments).solve()


def tuning(loss):
    return lambda rows: fo.tune(fo.FairRegression(fo.GroupedData(*rows), loss))


def fitting(rows):
    return fo.fit(fo.GroupedData(*rows))


def auditing(rows):
    """The audited model has the right straight lines, and misses the curves."""
    return fo.audit(fo.GroupedData(*rows), rows.X @ work.slopes_of_curves(rows.X.shape[1]))


def with_eight_groups(rows):
    return solving()(rows._replace(labels=rows.labels % 8))


def reading(table):
    return fo.read(table.name, target="y", groups=["group"])


def read_csv(table):
    return pd.read_csv(table.name)


def streaming(n_rows):
    data = fo.GroupedData.from_batches(work.batches(n_rows, 50, 8))
    return fo.FairRegression(data).solve()


def generating(n_rows):
    for _ in work.batches(n_rows, 50, 8):
        pass


class OneRow(NamedTuple):
    row: pd.DataFrame
    model: fo.Solution
    pipeline: object


def one_row(n_rows):
    """A raw row, with fairopt's model and scikit-learn's of the table that it comes from."""
    table = work.mixed_frame(n_rows, 10, 5)
    model = fo.FairRegression(fo.read(table, target="y", groups=["group"])).solve()
    features = table.drop(columns=["y", "group"])
    return OneRow(features.head(1), model, peers.one_hot_pipeline(features, table.y))


def same_problem(title, make, n_rows, peer_name, peer, problem=fo.FairRegression, **arguments):
    stated = partial(problem, **arguments)
    return Case(title, make, n_rows, solving(stated), peer_name, peer, stated)


def lasso(weight):
    """scikit-learn halves the squared loss, so its alpha is half our weight."""
    return Case(
        f"lasso {weight:g}, {{n}} × 1,000",
        partial(work.unequal, d=1000, groups=4),
        5000,
        solving(lasso=weight),
        "`Lasso`",
        partial(peers.lasso, weight / 2),
    )


def boosting(loss, n_rows):
    return Case(
        f"`fit`, {loss}, {{n}} × 20",
        partial(work.curved, d=20, groups=8, loss=loss),
        n_rows,
        fitting,
        "boosting",
        partial(peers.boosting, loss),
    )


def tuned(name, loss, make, n_rows):
    title = f"`tune`, {name}, {{n}} × 20"
    rows = partial(make, d=20, groups=8)
    return Case(title, rows, n_rows, tuning(loss), "untuned", solving(loss=loss))


TALL = partial(work.linear, d=50, groups=8)
SPECTRA = partial(work.spectra, d=200, groups=4)

SAME_PROBLEM = {
    "squared-cvxpy": same_problem(
        "squared, {n} × 50", TALL, 30_000, "cvxpy", partial(peers.plain_regression, "squared")
    ),
    "absolute-cvxpy": same_problem(
        "absolute, {n} × 20",
        partial(work.unequal, d=20, groups=8),
        30_000,
        "cvxpy",
        partial(peers.plain_regression, "absolute"),
        loss="absolute",
    ),
    "logistic-cvxpy": same_problem(
        "logistic, {n} × 20",
        partial(work.yes_or_no, d=20, groups=8),
        30_000,
        "cvxpy",
        peers.plain_logistic,
        loss="logistic",
    ),
    "lowrank-cvxpy": same_problem(
        "rank 10, {n} × 200",
        SPECTRA,
        4000,
        "cvxpy",
        partial(peers.plain_fantope, 10),
        fo.FairLowRank,
        k=10,
    ),
}

ORDINARY_FIT = {
    "squared": Case("squared, {n} × 50", TALL, 10**6, solving(), "`lstsq`", peers.lstsq),
    "absolute": Case(
        "absolute, {n} × 50", TALL, 10**6, solving(loss="absolute"), "`lstsq`", peers.lstsq
    ),
    "logistic": Case(
        "logistic, {n} × 50",
        partial(work.yes_or_no, d=50, groups=8),
        10**6,
        solving(loss="logistic"),
        "`LogisticRegression`",
        peers.logistic_regression,
    ),
    "poisson": Case(
        "Poisson, {n} × 50",
        partial(work.counts, d=50, groups=8),
        10**6,
        solving(loss="poisson"),
        "`PoissonRegressor`",
        peers.poisson_regression,
    ),
    "lasso": lasso(2),
    "lasso-weak": lasso(0.1),
    "ridge-sparse": Case(
        "ridge, sparse {n} × 20,000",
        partial(work.unequal, d=20_000, groups=4, density=0.001),
        10**5,
        solving(ridge=1e-5),
        "`Ridge`",
        partial(peers.ridge, 1.0),
    ),
    "lowrank": Case(
        "rank 10, {n} × 200",
        SPECTRA,
        4000,
        solving(fo.FairLowRank, k=10),
        "`PCA`",
        partial(peers.pca, 10),
    ),
}

NEW_ROWS = {
    "fit-squared": boosting("squared", 10**5),
    "fit-logistic": boosting("logistic", 10**5),
    "fit-squared-tall": boosting("squared", 10**6),
    "fit-logistic-tall": boosting("logistic", 10**6),
    "audit": Case(
        "`audit`, {n} × 30", partial(work.curved, d=30, groups=8), 10**5, auditing, "`fit`", fitting
    ),
    "tune-squared": tuned("squared", "squared", work.unequal, 20_000),
    "tune-logistic": tuned("logistic", "logistic", work.yes_or_no, 20_000),
    "tune-poisson": tuned("Poisson", "poisson", work.counts, 20_000),
    "tune-huber": tuned("Huber", "huber:1", work.unequal, 20_000),
    "tune-absolute": tuned("absolute", "absolute", work.unequal, 20_000),
}

AROUND_THE_FIT = {
    "read-numbers": Case(
        "`read`, CSV, {n} × 30",
        partial(work.csv_file, n_numbers=30, n_texts=0),
        10**6,
        reading,
        "`read_csv`",
        read_csv,
    ),
    "read-text": Case(
        "`read`, CSV, {n} × 10, half text",
        partial(work.csv_file, n_numbers=5, n_texts=5),
        10**6,
        reading,
        "`read_csv`",
        read_csv,
    ),
    "predict-row": Case(
        "`predict`, one raw row",
        one_row,
        5000,
        lambda fitted: fitted.model.predict(fitted.row),
        "`Pipeline`",
        lambda fitted: fitted.pipeline.predict(fitted.row),
    ),
    "many-groups": Case(
        "squared, {n} × 50, 1,000 groups",
        partial(work.linear, d=50, groups=1000),
        10**6,
        solving(),
        "8 groups",
        with_eight_groups,
    ),
    "stream": Case("squared, {n} × 50, streamed", int, 10**7, streaming, "generating", generating),
}

TABLES = {
    "The same problem in cvxpy": SAME_PROBLEM,
    "The ordinary fit": ORDINARY_FIT,
    "Models for new rows": NEW_ROWS,
    "Around the fit": AROUND_THE_FIT,
}
