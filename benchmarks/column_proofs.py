"""How long the solver "auto" takes to prove a choice of columns, and where it gives up.

Prints the table in docs/low-rank-and-columns.md. Times are CPU seconds from arrays to a solution.
"""

import time

import numpy as np
from sklearn.datasets import load_digits

import fairopt as fo

N_ROWS, N_GROUPS, N_FACTORS, NOISE = 2000, 4, 5, 0.3
#: (columns, chosen). The last two are beyond the size at which a proof is to be expected.
SIZES = [(20, 10), (50, 6), (100, 5), (400, 3), (50, 10), (200, 5)]


def correlated(n_columns):
    """Columns that mix a few normal factors, with a little noise, in groups drawn at random."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N_ROWS, N_FACTORS)) @ rng.normal(size=(N_FACTORS, n_columns))
    return X + NOISE * rng.normal(size=X.shape), rng.integers(N_GROUPS, size=N_ROWS)


def print_row(name, X, groups, k):
    started = time.process_time()
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=groups), k).solve()
    seconds = time.process_time() - started
    outcome = "optimal" if solution.status == "optimal" else f"gap of {solution.gap:.0%}"
    print(f"| {name} | {k} of {X.shape[1]} | {outcome} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    print("| data | columns | result | CPU seconds |\n|---|---|---|--:|")
    for n_columns, k in SIZES:
        print_row("correlated", *correlated(n_columns), k)
    pixels, digits = load_digits(return_X_y=True)
    for k in (5, 10):
        print_row("digits", pixels, digits % N_GROUPS, k)
