"""How often an audit is wrong: its intervals' coverage, and its false alarms on the true model.

Prints the tables in docs/audit.md. `python benchmarks/audit_errors.py [coverage] [alarms] [RUNS]`
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import fairopt as fo
from fairopt.validation.bootstrap import estimate
from fairopt.validation.predictions import Predictions

#: Errors of mean zero, and their variance.
ERRORS = {
    "normal": (lambda rng, n: rng.normal(size=n), 1),
    "Student, 5 degrees": (lambda rng, n: rng.standard_t(5, n), 5 / 3),
    "lognormal": (lambda rng, n: rng.lognormal(size=n) - np.exp(0.5), np.e * (np.e - 1)),
}
GROUP_SIZES = (10, 30, 100, 1000)
N_INTERVALS = 2000

#: The target, given the true score and a scale that varies with the group and with a column.
TARGETS = {
    "normal, unequal noise": lambda rng, s, scale: s + scale * rng.normal(size=len(s)),
    "Student, 2 degrees": lambda rng, s, scale: s + scale * rng.standard_t(2, len(s)),
    "lognormal": lambda rng, s, scale: s + scale * ERRORS["lognormal"][0](rng, len(s)),
    "rare class": lambda rng, s, scale: 1.0 * (rng.random(len(s)) < expit(s - 3)),
    "overdispersed counts": lambda rng, s, scale: rng.poisson(
        np.exp(s) * rng.gamma(0.5, 2, len(s))
    ),
}
TRUTHS = {
    "rare class": ("logistic", lambda scores: expit(scores - 3)),
    "overdispersed counts": ("poisson", np.exp),
}
#: (rows, groups)
TABLES = ((600, 4), (3000, 4), (1500, 30))


def coverage(draw, variance, n_rows, rng):
    """The share of groups whose interval holds the true mean squared error."""
    target = draw(rng, N_INTERVALS * n_rows)
    groups = np.arange(len(target)) // n_rows
    data = fo.GroupedData(np.empty((len(target), 0)), target, groups)
    rows = Predictions(data, groups, np.arange(len(target)), target, {"truth": 0 * target})
    low, high = estimate(fo.FairRegression(data), rows, rng).intervals("truth")
    return np.mean((low <= variance) & (variance <= high))


def raises_alarm(kind, n_rows, n_groups, seed):
    """Whether an audit of the true model reports any group or slice."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 4))
    shares = np.linspace(1, 4, n_groups)
    table = pd.DataFrame(X, columns=[*"abcd"]).assign(
        job=rng.choice([*"uvwxyz"], n_rows), g=rng.choice(n_groups, n_rows, p=shares / shares.sum())
    )
    scores = 0.6 * X[:, 0] + 0.5 * np.sin(2 * X[:, 1])
    scale = np.where(table.g == 0, 5, 1) * np.exp(X[:, 2] / 2)
    data = fo.read(table.assign(y=TARGETS[kind](rng, scores, scale)), "y", "g", classify=None)
    loss, mean = TRUTHS.get(kind, ("squared", np.asarray))
    result = fo.audit(data, mean(scores), loss, ridge=1e-3, cv=0, seed=seed)
    return bool(result.underserved or result.slices)


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fo.FairoptWarning)  # about the small groups
    parts = {*sys.argv[1:]} & {"coverage", "alarms"} or {"coverage", "alarms"}
    n_runs = next((int(word) for word in sys.argv[1:] if word.isdigit()), 50)
    if "coverage" in parts:
        rng = np.random.default_rng(0)
        print_row("errors", *(f"{n:,} rows" for n in GROUP_SIZES))
        for name, errors in ERRORS.items():
            print_row(name, *(f"{coverage(*errors, n, rng):.0%}" for n in GROUP_SIZES))
    if "alarms" in parts:
        print_row("target", *(f"{n:,} rows, {groups} groups" for n, groups in TABLES))
        for kind in TARGETS:
            alarms = [
                [raises_alarm(kind, *size, seed) for seed in range(n_runs)] for size in TABLES
            ]
            print_row(kind, *(f"{sum(each)} of {n_runs}" for each in alarms))
