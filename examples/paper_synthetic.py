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
parser.add_argument("--out", type=Path, default=Path("figures"))
arguments = parser.parse_args()
warnings.simplefilter("ignore", fo.FairoptWarning)  # the groups are small on purpose

data = fo.GroupedData.from_blocks([2 * np.eye(4)[:2], 1.99 * np.eye(4)[2:]])
problem = fo.FairLowRank(data, 2, "total", center=False)
svd, optimum = problem.solve("pooled").value, problem.solve().value


def ratios(size, p):
    sizes = {"sketch_rows": size, "sketch_columns": size, "rank": 2, "repeats": arguments.runs}
    runs = problem.solve("bicriteria", simplified=True, p=p, **sizes).info["run_values"]
    costs = {"best run": min(runs), "mean run": np.mean(runs), "SVD": svd, "optimum": optimum}
    return pd.Series(costs) / svd


panels = {
    "rows and columns of the sketch (p = 1)": {size: ratios(size, 1) for size in range(1, 21)},
    "p (sketch of 3)": {p: ratios(3, p) for p in range(1, 11)},
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, (across, columns) in zip(axes, panels.items(), strict=True):
    table = pd.DataFrame(columns).T
    print(f"\ncost over the SVD's, by {across}\n{table.round(3).to_string()}")
    table.plot(ax=ax, xlabel=across, ylabel="cost over the SVD's", marker=".")
arguments.out.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.out / "paper_synthetic.png")
