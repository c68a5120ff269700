"""A norm of your own: the mean of the largest tenth of a group's absolute residuals."""

import numpy as np

import fairopt as fo


def subgradient(r):
    largest = np.argsort(-np.abs(r))[: max(1, len(r) // 10)]
    slope = np.zeros(len(r))
    slope[largest] = np.sign(r[largest]) / len(largest)
    return slope


tail = fo.Norm(value=lambda r: subgradient(r) @ r, subgradient=subgradient)
print(fo.compare(fo.FairRegression(fo.datasets.load_diabetes(), loss=tail)))
