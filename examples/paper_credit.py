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


def draw(sexes, size, rng):
    return [rows[rng.choice(len(rows), size, replace=False)] for rows in sexes]


def ratios(blocks, k, rank, runs, rng):
    data = fo.GroupedData.from_blocks(blocks)
    problem, wider = (fo.FairLowRank(data, r, "total", center=False) for r in (k, rank))
    options = {"simplified": True, "p": 1, "rank": rank, "repeats": runs}
    info = problem.solve("bicriteria", seed=int(rng.integers(2**31)), **options).info
    costs = {
        "best run": min(info["run_values"]),
        "mean run": np.mean(info["run_values"]),
        "SVD of equal rank": info["svd_value"],
        "optimum at rank k": problem.solve().value,
        "optimum at equal rank": wider.solve().value,
    }
    return pd.Series(costs) / problem.solve("pooled").value


def over(settings, samples, one):
    """The least of the best runs, as in the paper, and the mean of all else."""
    tables = {value: pd.DataFrame([one(value) for _ in range(samples)]) for value in settings}
    return pd.DataFrame(
        {v: {**t.mean(), "best run": t["best run"].min()} for v, t in tables.items()}
    ).T


def milliseconds(blocks, k, runs, rng):
    rows = np.vstack(blocks)
    program = LowRankProgram(rows, np.array([0, len(blocks[0])]), np.zeros(2), np.ones(2))
    sizes, marks = SketchSizes.of(2, 2 * k, p=1, simplified=True), []
    for _ in range(runs):
        start = time.perf_counter()
        parts = sketch(program, sizes, rng)
        sketched = time.perf_counter()
        right_factor(*parts, sizes.rank)
        factored = time.perf_counter()
        np.linalg.svd(rows, full_matrices=False)
        marks.append([factored - start, factored - sketched, time.perf_counter() - factored])
    names = ["Algorithm 3, whole", "Algorithm 3, last step", "SVD"]
    return dict(zip(names, 1000 * np.median(marks, axis=0), strict=True))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--credit", help="a copy of the credit data (default: fetch from OpenML)")
parser.add_argument("--samples", type=int, default=20, help="samples of rows for each setting")
parser.add_argument("--runs", type=int, default=50, help="runs of Algorithm 3 on each sample")
parser.add_argument("--out", type=Path, default=Path("figures"))
arguments = parser.parse_args()
warnings.simplefilter("ignore", fo.FairoptWarning)  # the samples are small on purpose

credit, rng, runs = (
    fo.datasets.load_credit(arguments.credit),
    np.random.default_rng(0),
    arguments.runs,
)
sexes = [rows.to_numpy() for _, rows in credit.groupby("SEX")]
by_size = over(
    range(2, 22), arguments.samples, lambda s: ratios(draw(sexes, s, rng), 1, 1, runs, rng)
)
by_rank = over(
    range(1, 9), arguments.samples, lambda k: ratios(draw(sexes, 1000, rng), k, 2 * k, runs, rng)
)
timing = pd.DataFrame(
    {k: milliseconds(draw(sexes, 1000, rng), k, runs, rng) for k in range(1, 9)}
).T

panels = [
    (by_size.iloc[:, :4], "rows a sex (rank 1)", "cost over the SVD's"),
    (by_rank, "k (1,000 rows a sex, rank 2k)", "cost over the rank-k SVD's"),
    (timing, "k", "milliseconds"),
]
figure, axes = plt.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
for ax, (table, across, up) in zip(axes, panels, strict=True):
    print(f"\n{up}, by {across}\n{table.round(3).to_string()}")
    table.plot(ax=ax, xlabel=across, ylabel=up, marker=".")
arguments.out.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.out / "paper_credit.png")
