"""Fair regression beside the ordinary fit and the paper's ℓ-approximation."""

from pathlib import Path

import fairopt as fo

data = fo.datasets.load_diabetes()
for loss in ("squared", "absolute"):
    print(f"\n{loss} loss\n")
    print(fo.compare(fo.FairRegression(data, loss), cv=5))

# The README's picture.
Path("figures").mkdir(exist_ok=True)
ax = fo.plot_groups(fo.compare(fo.FairRegression(data)))
ax.set_xlabel("mean squared error")
ax.figure.savefig("figures/diabetes.png")
