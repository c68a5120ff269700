"""How often the low-rank solvers prove their answers on real tables, and how long they take.

Prints the tables in docs/low-rank-and-columns.md. Times are CPU seconds. The credit data are read
from the folder FAIROPT_CREDIT_DATA, or else fetched from OpenML.
"""

import argparse
import itertools
import os
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import fairopt as fo

TOL, RANKS, OBJECTIVES = 1e-3, range(1, 11), ("mean", "regret")
NESTED_RANK = 6
#: For new rows: the rank, the training rows, and how many samples of them.
TUNED_RANK, TRAINING_ROWS, SAMPLES = 5, 3000, 5


def digits():
    """The pixels, in 4, 10 and 16 groups. The last also tell heavy strokes from light ones."""
    X, y = load_digits(return_X_y=True)
    is_heavy = X.sum(axis=1) > np.median(X.sum(axis=1))
    return X, [y % 4, y, 2 * (y % 8) + is_heavy]


def credit():
    """20 standardised columns, in 3, 8 and 16 groups by education, then sex, then marriage."""
    folder = os.environ.get("FAIROPT_CREDIT_DATA")
    frame = fo.datasets.load_credit(Path(folder, "credit.csv") if folder else None)
    education, sex, marriage = (
        frame.pop(n).to_numpy(int) for n in ("EDUCATION", "SEX", "MARRIAGE")
    )
    X = frame.to_numpy()
    by_sex = 2 * education.clip(1, 4) + sex
    groupings = [education.clip(1, 3), by_sex, 2 * by_sex + (marriage == 1)]
    return (X - X.mean(axis=0)) / X.std(axis=0), groupings


def timed(problem, solver):
    started = time.process_time()
    solution = problem.solve(solver, TOL)
    return solution, time.process_time() - started


def proofs_row(name, X, groupings):
    """Every case goes to "auto", and those that it leaves open to "branch-and-bound"."""
    datas = [fo.GroupedData(X, groups=groups) for groups in groupings]
    cases = [*itertools.product(datas, OBJECTIVES, RANKS)]
    gaps, quick_seconds, seconds, n_closed = [], [], [], 0
    for data, objective, k in cases:
        problem = fo.FairLowRank(data, k, objective)
        solution, taken = timed(problem, "auto")
        gaps.append(solution.gap)
        quick_seconds.append(taken)
        if solution.status != "optimal":
            solution, taken = timed(problem, "branch-and-bound")
            seconds.append(taken)
            n_closed += solution.status == "optimal" and bool(fo.verify(solution, data))
    n_quick = len(cases) - len(seconds)
    return [
        name,
        f"{n_quick} of {len(cases)}",
        f"{max(gaps):.1%}",
        f"{max(quick_seconds):.1f}",
        f"{n_closed} of {len(seconds)}",
        f"{max(seconds, default=0):.1f}",
    ]


def nested_row(name, X, groupings):
    """The most that any prefix lies above the bound of its rank, over the groupings."""
    cells = [name]
    for objective in OBJECTIVES:
        truncated, nested = [], []
        for groups in groupings:
            problem = fo.FairLowRank(fo.GroupedData(X, groups=groups), NESTED_RANK, objective)
            components = problem.solve(tol=TOL).components
            for prefix in problem.solve("nested", TOL).info["prefixes"]:
                rank, bound = prefix["rank"], prefix["lower_bound"]
                worst = max(problem.replace(k=rank).evaluate(components[:rank]).values())
                truncated.append(worst / bound - 1)
                nested.append(prefix["value"] / bound - 1)
        cells += [f"{max(truncated):.0%}", f"{max(nested):.1%}"]
    return cells


def new_rows_row(X, groups, objective):
    """The change from PCA in the worst held-out loss: its mean and its most over samples."""
    changes = []
    for seed in range(SAMPLES):
        train, test = np.split(np.random.default_rng(seed).permutation(len(X)), [TRAINING_ROWS])
        problem = fo.FairLowRank(
            fo.GroupedData(X[train], groups=groups[train]), TUNED_RANK, objective
        )
        held_out = problem.replace(data=fo.GroupedData(X[test], groups=groups[test]))
        fits = problem.solve("pooled", weighted=False), problem.solve(tol=TOL), fo.tune(problem)
        worst = np.array([max(held_out.evaluate(fit).values()) for fit in fits])
        changes.append(worst[1:] / worst[0] - 1)
    cells = (f"{each.mean():+z.0%} / {each.max():+z.0%}" for each in np.transpose(changes))
    return [objective, str(len(set(groups))), *cells]


def print_table(headers, rows):
    print(f"\n| {' | '.join(headers)} |\n|---{'|--:' * (len(headers) - 1)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--new-rows", action="store_true", help="the table on new rows instead")
    new_rows = parser.parse_args().new_rows
    warnings.filterwarnings("ignore", "Group .* fewer rows")  # some groups are small on purpose
    tables = {"digits": digits(), "credit": credit()}
    if new_rows:
        X, groupings = tables["credit"]
        print_table(
            ["objective", "groups", "blend 1", "tuned"],
            (new_rows_row(X, groups, name) for name in OBJECTIVES for groups in groupings[::2]),
        )
        return
    print_table(
        ["data", "`auto` proves", "widest gap", "seconds", "then proven and verified", "seconds"],
        (proofs_row(name, *table) for name, table in tables.items()),
    )
    print_table(
        ["data", "`mean`, truncated", "`nested`", "`regret`, truncated", "`nested`"],
        (nested_row(name, *table) for name, table in tables.items()),
    )


if __name__ == "__main__":
    main()
