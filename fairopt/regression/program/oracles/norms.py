"""Atoms for a user's norm, which does not split over cells: each atom is a list of rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fairopt.core.losses import Norm
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, local_block, rows_of
from fairopt.data.types import Array, Matrix
from fairopt.errors import InputError
from fairopt.regression.program.oracles.factors import Atoms
from fairopt.regression.program.preconditioner import Frame
from fairopt.regression.program.terms import Measured, Terms


def norm_rows(data: GroupedData) -> tuple[Block, list[Array]]:
    """The one block, and the rows of each group and then of all, repeated by their weights."""
    block = local_block(data, "A user's norm, unlike a built-in loss,")
    if block.weights is not None and (block.weights % 1).any():
        raise InputError("With a user's norm a weight repeats a row, so it must be a whole number.")
    lists = [rows_of(data, block, group) for group in range(data.n_groups)]
    lists.append(np.sort(np.concatenate([*block.cells.values()])))
    return block, [np.repeat(rows, block.weights_of(rows).astype(int)) for rows in lists]


@dataclass(frozen=True, eq=False)
class Norms(Atoms):
    """Atom k's residuals are `targets[k] - [designs[k], 1] @ transform @ point`."""

    norm: Norm
    designs: list[Matrix]
    targets: list[Array]
    transform: Array
    gram: Array  # the mean of Z.T @ Z
    _stretches: dict[bytes, float] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: Frame, norm: Norm, block: Block, lists: Sequence[Array]) -> Norms:
        parts = [block.take(rows, frame.scatter.origin) for rows in lists]
        targets = [(Y - X @ frame.coef - frame.level)[:, 0] / frame.sigma for X, Y in parts]
        Z = frame.factor_rows()[0]
        gram = Z.T @ Z / frame.scatter.moments.weights.sum()
        return cls(norm, [X for X, _ in parts], targets, np.vstack([frame.basis, frame.lift]), gram)

    @property
    def numbers(self) -> int:
        return sum(design.size for design in self.designs)

    def _measure(self, point: Array, which: Sequence[int], with_targets: bool = True) -> Measured:
        model = self.transform @ point
        values, pulls = np.zeros(len(which)), np.zeros((len(which), len(model)))
        for i, k in enumerate(which):
            r = with_targets * self.targets[k] - self.designs[k] @ model[:-1] - model[-1]
            values[i], pull = self.norm.checked(r)
            pulls[i] = np.append(pull @ self.designs[k], pull.sum())
        return Measured(values, -pulls @ self.transform)

    def measure(self, point: Array) -> Measured:
        return self._measure(point, range(len(self.targets)))

    def reach(self, terms: Terms, value: float) -> float:
        weights = terms.matrix.sum(axis=0)
        used = np.flatnonzero(weights).tolist()
        key = weights.tobytes()
        if key not in self._stretches:
            self._stretches[key] = self._stretch(weights[used], used)
        at_centre = weights[used] @ [self.norm.checked(self.targets[k])[0] for k in used]
        return self._stretches[key] * float(terms.allowances(value).sum() + at_centre)

    def _stretch(self, weights: Array, used: list[int]) -> float:
        """c with `rms(Z @ point) <= c * N(point)`, for N the weighted sum of the atoms' norms.

        Any subgradient g of N has `|g @ point| <= N(point)`. Probing each time in a direction
        orthogonal to the subgradients so far gives an invertible matrix of them.
        """
        values, vectors = np.linalg.eigh(self.gram)
        seen = values > 1e-14
        unit = vectors[:, seen] / np.sqrt(values[seen])
        rest, probes = np.eye(unit.shape[1]), []
        while rest.shape[1]:
            probes.append(weights @ self._measure(unit @ rest[:, 0], used, False).slopes @ unit)
            rest = rest @ np.linalg.qr((probes[-1] @ rest)[:, None], mode="complete").Q[:, 1:]
        if not probes:
            return 0.0
        least = np.linalg.svd(np.array(probes), compute_uv=False)[-1]
        return float(np.sqrt(len(probes)) / max(least, 1e-100))

    def within(self, base: Array, directions: Array) -> Norms:
        model = self.transform @ base
        pairs = zip(self.designs, self.targets, strict=True)
        return replace(
            self,
            targets=[e - X @ model[:-1] - model[-1] for X, e in pairs],
            transform=self.transform @ directions,
            gram=directions.T @ self.gram @ directions,
            _stretches={},
        )
