"""Orthonormal bases, held as the columns of a matrix."""

from __future__ import annotations

import numpy as np

from fairopt.data.types import Array

# Rounding must not choose among equal entries, or shuffling the rows would change the answer.
COVERAGE_DECIMALS = 9  # two axes are covered equally if they agree to this many decimals
EQUAL_ENTRIES = 1e-4  # an entry this close to the largest, relatively, is as large

#: Rows are orthonormal, or dependent, if they miss it by no more than this relative error.
BASIS_ROUNDING = 1e-13


def orthonormal(matrix: Array) -> Array:
    """An orthonormal basis of the columns."""
    return np.linalg.qr(matrix).Q


def row_space(rows: Array) -> Array:
    """Orthonormal rows with the same span. Rows that are orthonormal already keep every digit."""
    if np.allclose(rows @ rows.T, np.eye(len(rows)), rtol=0, atol=BASIS_ROUNDING):
        return rows
    _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[lengths > BASIS_ROUNDING * lengths.max(initial=0)]


def complement(basis: Array) -> Array:
    """An orthonormal basis of all that is orthogonal to these independent columns."""
    return np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]


def complete(basis: Array, rank: int) -> Array:
    """Extend an orthonormal basis to at least this rank, with the axes that it covers least."""
    while basis.shape[1] < rank:
        coverage = np.round((basis**2).sum(axis=1), COVERAGE_DECIMALS)
        axis = int(coverage.argmin())
        extra = -basis @ basis[axis]
        extra[axis] += 1.0
        basis = np.column_stack([basis, extra / np.linalg.norm(extra)])
    return basis


def fix_signs(basis: Array) -> Array:
    """Make the first of each column's largest entries positive."""
    magnitudes = np.abs(basis)
    largest = magnitudes >= (1 - EQUAL_ENTRIES) * magnitudes.max(axis=0)
    leading = basis[largest.argmax(axis=0), np.arange(basis.shape[1])]
    return basis * np.where(leading < 0, -1.0, 1.0)
