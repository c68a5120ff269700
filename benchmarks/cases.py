"""The races. fairopt is always timed from raw arrays to a certified answer."""

import io
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import workloads as work

import fairopt as fo
from fairopt.cli.main import run


class Case(NamedTuple):
    title: str
    rows: Callable
    pose: Callable | None  # from GroupedData to the problem, which also judges the peers' models
    entrants: dict[str, Callable]  # the first is the one that the others are compared with


def race(title, rows, pose, others, **settings):
    def ours(rows):
        return pose(fo.GroupedData(*rows)).solve(**settings)

    return Case(title, rows, pose, {"fairopt": ours, **others})


def cvxpy_on(loss, *backends):
    return {f"cvxpy, {b}": partial(peers.plain_regression, loss, b.upper()) for b in backends}


def streamed(batches, _):
    data = fo.GroupedData.from_batches(work.linear(100_000, 50, 8, part) for part in range(batches))
    return fo.FairRegression(data).solve()


def first_rows(count, pose, rows):
    return pose(fo.GroupedData(*(part[:count] for part in rows))).solve()


@cache
def covariance(d):
    return np.cov(work.spectra(2 * d, d, 1).X.T)


def one_eigh(rows):
    np.linalg.eigh(covariance(rows.X.shape[1]))


def under_mean(rows):
    return fo.FairRegression(fo.GroupedData(*rows), "absolute").solve()


def regress_file(name, folder):
    """One fit by the command line, without cross-validation."""
    arguments = ["--target", "y", "--group", "group", "--missing", "drop", "--cv", "0"]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as messages:
        failed = run(["regress", str(Path(folder.name) / name), *arguments])
    if failed:
        raise RuntimeError(messages.getvalue())


def lasso_race(weight, n, d):
    """scikit-learn halves the squared loss, so its alpha is half our weight."""
    return race(
        f"lasso {weight:g}, {n:,} × {d:,}, 4 groups",
        partial(work.unequal, n, d, 4),
        partial(fo.FairRegression, lasso=weight),
        {f"Lasso({weight / 2:g}) (unfair)": partial(peers.lasso, weight / 2)},
    )


def proof_race(k, d, solver):
    return race(
        f"{k} of {d} correlated columns, {solver}, 2,000 rows, 4 groups",
        partial(work.correlated, 2000, d, 4),
        partial(fo.FairColumnSelection, k=k),
        {},
        solver=solver,
    )


def all_cases(credit_path):
    """Every race by name."""
    return tall_cases(credit_path) | wide_cases() | logistic_cases() | table_cases()


def wide_cases():
    """Many columns, penalties, many own bests, and proofs for a choice of columns."""
    lstsq = {"numpy lstsq (unfair)": peers.lstsq}
    return {
        "lasso": lasso_race(2, 5000, 1000),
        "lasso-weak": lasso_race(0.1, 5000, 1000),
        "lasso-wide": lasso_race(1, 500, 5000),
        "ridge-sparse": race(
            "ridge 1e-5, sparse 1e5 × 20,000 at 0.1%, 4 groups",
            partial(work.unequal, 10**5, 20_000, 4, 0.001),
            partial(fo.FairRegression, ridge=1e-5),
            {"Ridge(1, tol=1e-6) (unfair)": partial(peers.ridge, 1.0)},
        ),
        "absolute-ridge": race(
            "absolute, ridge 1e-3, 20,000 × 500, 8 groups",
            partial(work.unequal, 20_000, 500, 8),
            partial(fo.FairRegression, loss="absolute", ridge=1e-3),
            lstsq,
        ),
        "quantile": race(
            "quantile 0.95, 1e5 × 200, 8 groups",
            partial(work.unequal, 10**5, 200, 8),
            partial(fo.FairRegression, loss=fo.Quantile(0.95)),
            lstsq,
        ),
        "absolute-regret": race(
            "absolute, regret, 1e5 × 10, 1,000 groups",
            partial(work.equal, 10**5, 10, 1000),
            partial(fo.FairRegression, loss="absolute", objective="regret"),
            {"fairopt, objective mean": under_mean},
        ),
        "columns-5-of-50": proof_race(5, 50, "auto"),
        "columns-4-of-100": proof_race(4, 100, "auto"),
        "columns-5-of-100": proof_race(5, 100, "exact"),
    }


def logistic_cases():
    logistic = partial(fo.FairRegression, loss="logistic")
    return {
        "logistic": race(
            "logistic, 1e6 × 50, 8 groups",
            partial(work.yes_or_no, 10**6, 50, 8),
            logistic,
            {"LogisticRegression, newton-cholesky (unfair)": peers.logistic_regression},
        ),
        "logistic-cvxpy": race(
            "logistic, 30,000 × 20, 8 groups",
            partial(work.yes_or_no, 30_000, 20, 8),
            logistic,
            {"cvxpy, Clarabel": peers.plain_logistic},
        ),
    }


def table_cases():
    """The cost of reading a frame or a file."""
    return {
        "frame": race(
            "squared, a 1e6 × 50 pandas frame, 8 text labels",
            partial(work.frame, 10**6, 50, 8),
            fo.FairRegression,
            {"one X.T @ X": peers.gram},
        ),
        "csv-gaps": Case(
            "a 1e6 × 30 CSV with 0.1% of its cells empty, --missing drop",
            partial(work.csv_files, 10**6, 30, 8, 0.001),
            None,
            {
                "fairopt": partial(regress_file, "gaps.csv"),
                "fairopt, the file without gaps": partial(regress_file, "clean.csv"),
            },
        ),
    }


def tall_cases(credit_path):
    """The three problems without penalties."""
    squared, absolute = fo.FairRegression, partial(fo.FairRegression, loss="absolute")
    tall, lstsq = partial(work.linear, 10**6, 50, 8), {"numpy lstsq (unfair)": peers.lstsq}
    median = {"QuantileRegressor (unfair)": peers.median_regression}
    rank_10, pca = (
        partial(fo.FairLowRank, k=10),
        {"scikit-learn PCA (unfair)": partial(peers.pca, 10)},
    )
    bounded = partial(work.unit_interval, 20_000, 10, 8)
    free = squared(fo.GroupedData(*bounded()))
    cap = (free.solve().worst + free.solve("pooled", weighted=False).worst) / 2
    every_backend = cvxpy_on("absolute", "Clarabel", "SCS", "HiGHS")
    return {
        "squared": race(
            "squared, 1e6 × 50, 8 groups",
            tall,
            squared,
            lstsq
            | {
                "one X.T @ X": peers.gram,
                "fairopt, first 1e5 rows": partial(first_rows, 10**5, squared),
            },
        ),
        "many-groups": race(
            "squared, 1e6 × 50, 1,000 groups", partial(work.linear, 10**6, 50, 1000), squared, lstsq
        ),
        "squared-cvxpy": race(
            "squared, 1e5 × 50, 8 groups",
            partial(work.linear, 10**5, 50, 8),
            squared,
            cvxpy_on("squared", "Clarabel", "SCS"),
        ),
        "absolute": race(
            "absolute, 1e6 × 50, 8 groups",
            tall,
            absolute,
            lstsq
            | {
                "fairopt, first 1e5 rows": partial(first_rows, 10**5, absolute),
            },
        ),
        "absolute-credit": race(
            "absolute, credit, 6 groups",
            partial(work.credit, credit_path),
            absolute,
            every_backend | median,
        ),
        "absolute-short": race(
            "absolute, 2,000 × 100, 4 groups",
            partial(work.linear, 2000, 100, 4),
            absolute,
            every_backend | median,
        ),
        "cap": race(
            f"squared, cap {cap:.6g}, 20,000 × 10, 3 groups",
            bounded,
            partial(squared, cap=cap),
            {
                "fairlearn ExponentiatedGradient": partial(peers.bounded_group_loss, cap),
            },
        ),
        "lowrank": race(
            "rank 10, 4,000 × 200, 4 groups",
            partial(work.spectra, 4000, 200, 4),
            rank_10,
            {
                "cvxpy SDP, SCS": partial(peers.plain_fantope, 10),
            }
            | pca,
        ),
        "lowrank-1000": race(
            "rank 10, regret, 32,000 × 1,000, 16 groups, tol 1e-3",
            partial(work.spectra, 32_000, 1000, 16),
            partial(rank_10, objective="regret"),
            {"one numpy eigh": one_eigh} | pca,
            tol=1e-3,
        ),
        "lowrank-wide": race(
            "rank 10, 500 × 20,000, 4 groups", partial(work.linear, 500, 20_000, 4), rank_10, pca
        ),
        "columns-credit": race(
            "10 columns, greedy, credit, 6 groups",
            partial(work.credit, credit_path, True),
            partial(fo.FairColumnSelection, k=10),
            {
                "greedy by pseudo-inverse": partial(peers.refitting_greedy, 10),
            },
            solver="greedy",
        ),
        "columns-1000": race(
            "50 columns, 20,000 × 1,000, 10 groups",
            partial(work.spectra, 20_000, 1000, 10),
            partial(fo.FairColumnSelection, k=50),
            {},
        ),
        "stream": Case(
            "squared, 2e7 × 50 in batches, 8 groups",
            lambda: None,
            None,
            {
                "fairopt": partial(streamed, 200),
                "fairopt, first 2e6 rows": partial(streamed, 20),
            },
        ),
        "sparse": race(
            "squared, sparse 1e6 × 2,000 at 0.5%, 4 groups",
            partial(work.scattered, 10**6, 2000, 4, 0.005),
            squared,
            {},
        ),
    }
