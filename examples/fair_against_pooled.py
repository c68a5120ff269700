"""Fair regression beside the ordinary fit and the paper's ℓ-approximation."""

from pathlib import Path

import matplotlib.pyplot as plt

import fairopt as fo

data = fo.datasets.load_diabetes()
for loss in ("squared", "absolute"):
    print(f"\n{loss} loss\n")
    print(fo.compare(fo.FairRegression(data, loss), cv=5))

Path("figures").mkdir(exist_ok=True)
comparison = fo.compare(fo.FairRegression(data), cv=5)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4), sharex=True, layout="constrained")
fo.plot_groups(comparison, left).set_xlabel("mean squared error on the training rows")
fo.plot_groups(comparison.held_out, right).set_xlabel("mean squared error on new rows")
figure.savefig("figures/diabetes.png")
