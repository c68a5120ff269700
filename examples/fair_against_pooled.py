"""Fair regression beside the ordinary fit and the paper's ℓ-approximation."""

import fairopt as fo

data = fo.datasets.load_diabetes()
for loss in ("squared", "absolute"):
    print(f"\n{loss} loss\n")
    print(fo.compare(fo.FairRegression(data, loss), cv=5))
