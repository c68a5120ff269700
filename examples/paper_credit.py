"""The paper's experiments on the credit data: cost over sample size and over rank, and run time.

A cost is the worse-served sex's squared error on raw, uncentred rows, over that of the rank-k SVD.
"""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fairopt as fo

# Timing Algorithm 3's steps apart needs these, which are not public.
from fairopt.lowrank.program import LowRankProgram
from fairopt.lowrank.solvers.bicriteria import SketchSizes, right_factor, sketch

SMALL_SIZES = range(2, 22)  # rows a sex, at rank 1
LARGE_SIZE = 1000  # rows a sex, at each of these ranks
RANKS = range(1, 9)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--credit", help="a copy of the credit data (default: fetch from OpenML)")
parser.add_argument("--samples", type=int, default=20, help="samples of rows for each setting")
parser.add_argument("--runs", type=int, default=50, help="runs of Algorithm 3 on each sample")
parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder for the plots")
arguments = parser.parse_args()
# The smallest samples are meant to have fewer rows than columns.
warnings.filterwarnings("ignore", ".*fewer rows than there are columns", fo.FairoptWarning)

credit = fo.datasets.load_credit(arguments.credit)
sexes = [rows.to_numpy() for _, rows in credit.groupby("SEX")]
rng = np.random.default_rng(0)


def draw(size):
    """This many random rows of each sex."""
    return [rows[rng.choice(len(rows), size, replace=False)] for rows in sexes]


def costs_on(blocks, k, rank):
    """Algorithm 3 at `rank` and its yardsticks, on one sample."""
    problem = fo.FairLowRank(fo.GroupedData.from_blocks(blocks), k, "total", center=False)
    seed = int(rng.integers(2**31))
    sketched = problem.solve(
        "bicriteria", seed=seed, simplified=True, p=1, rank=rank, repeats=arguments.runs
    )
    costs = {
        "best run": min(sketched.info["run_values"]),
        "mean run": np.mean(sketched.info["run_values"]),
        "SVD of equal rank": sketched.info["svd_value"],
        "optimum at rank k": problem.solve().value,
        "optimum at equal rank": problem.replace(k=rank).solve().value,
    }
    return pd.Series(costs) / problem.solve("pooled").value


def costs_over_samples(size, k, rank):
    """The least of the best runs, as in the paper, and the mean of all else."""
    table = pd.DataFrame([costs_on(draw(size), k, rank) for _ in range(arguments.samples)])
    return {**table.mean(), "best run": table["best run"].min()}


def milliseconds(blocks, k):
    """The median time of Algorithm 3 at rank 2k, of its last step, and of an SVD."""
    rows, starts = np.vstack(blocks), np.array([0, len(blocks[0])])
    program = LowRankProgram(rows, starts, offsets=np.zeros(2), overall_weights=np.ones(2))
    sizes = SketchSizes.of(groups=2, rank=2 * k, p=1, simplified=True)
    seconds = []
    for _ in range(arguments.runs):
        started = time.perf_counter()
        parts = sketch(program, sizes, rng)
        sketched = time.perf_counter()
        right_factor(*parts, sizes.rank)
        factored = time.perf_counter()
        np.linalg.svd(rows, full_matrices=False)
        seconds.append([factored - started, factored - sketched, time.perf_counter() - factored])
    names = ["Algorithm 3, whole", "Algorithm 3, last step", "SVD"]
    return dict(zip(names, 1000 * np.median(seconds, axis=0), strict=True))


by_size = pd.DataFrame({size: costs_over_samples(size, 1, 1) for size in SMALL_SIZES}).T
by_rank = pd.DataFrame({k: costs_over_samples(LARGE_SIZE, k, 2 * k) for k in RANKS}).T
timing = pd.DataFrame({k: milliseconds(draw(LARGE_SIZE), k) for k in RANKS}).T

panels = [
    (by_size.drop(columns="optimum at equal rank"), "rows a sex (rank 1)", "cost over the SVD's"),
    (by_rank, "k (1,000 rows a sex, rank 2k)", "cost over the rank-k SVD's"),
    (timing, "k", "milliseconds"),
]
figure, axes = plt.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
for ax, (table, xlabel, ylabel) in zip(axes, panels, strict=True):
    print(f"\n{ylabel}, by {xlabel}\n{table.round(3).to_string()}")
    table.plot(ax=ax, xlabel=xlabel, ylabel=ylabel, marker=".")
arguments.out.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.out / "paper_credit.png")
