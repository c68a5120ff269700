"""The races. fairopt is always timed from raw arrays to a certified answer."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import peers
import workloads as work

import fairopt as fo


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


def all_cases(credit_path):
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
