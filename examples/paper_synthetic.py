"""The paper's sweeps over sketch size and p on its two-group example, at rank 2.

Costs are the worse group's squared error, divided by that of the SVD.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fairopt as fo

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=100, help="runs of Algorithm 3 for each setting")
parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder for the plots")
arguments = parser.parse_args()
# The example is meant to have fewer rows than columns.
warnings.filterwarnings("ignore", ".*fewer rows than there are columns", fo.FairoptWarning)

data = fo.GroupedData.from_blocks([2 * np.eye(4)[:2], 1.99 * np.eye(4)[2:]])
problem = fo.FairLowRank(data, 2, "total", center=False)
svd, optimum = problem.solve("pooled").value, problem.solve().value


def costs(size, p):
    """Algorithm 3 with a square sketch of this size, and its yardsticks."""
    options = {"sketch_rows": size, "sketch_columns": size, "rank": 2, "repeats": arguments.runs}
    runs = problem.solve("bicriteria", simplified=True, p=p, **options).info["run_values"]
    values = {"best run": min(runs), "mean run": np.mean(runs), "SVD": svd, "optimum": optimum}
    return pd.Series(values) / svd


panels = {
    "rows and columns of the sketch (p = 1)": {size: costs(size, 1) for size in range(1, 21)},
    "p (sketch of 3)": {p: costs(3, p) for p in range(1, 11)},
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, (xlabel, columns) in zip(axes, panels.items(), strict=True):
    table = pd.DataFrame(columns).T
    print(f"\ncost over the SVD's, by {xlabel}\n{table.round(3).to_string()}")
    table.plot(ax=ax, xlabel=xlabel, ylabel="cost over the SVD's", marker=".")
arguments.out.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.out / "paper_synthetic.png")
