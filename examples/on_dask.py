"""The absolute loss on a Dask cluster. Rows are made on the workers and stay there."""

import dask.array as da
from distributed import Client

import fairopt as fo

if __name__ == "__main__":
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        rng = da.random.default_rng(0)
        X = rng.normal(size=(200_000, 5), chunks=(50_000, 5))
        labels = X[:, 0] > 1
        y = X.sum(axis=1) + labels * X[:, 1] + rng.normal(size=200_000, chunks=50_000)
        solution = fo.FairRegression(fo.GroupedData(X, y, labels), loss="absolute").solve()
        print(solution.group_losses, solution.status, f"after {solution.iterations} passes")
