"""A regression problem's objective and restrictions, in the user's own units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fairopt.data.types import Array, Matrix
from fairopt.model.objectives import GroupLoss
from fairopt.model.penalty import Penalty
from fairopt.regression.program import Traits
from fairopt.regression.program.feasible_set import FeasibleSet
from fairopt.regression.program.terms import Terms
from fairopt.regression.raw_losses import RawLosses
from fairopt.regression.references import References


@dataclass(frozen=True, eq=False)
class Mixture:
    """The weights of the worst group's loss, of each group's, and of the overall loss."""

    worst: float
    groups: Array
    overall: float

    @classmethod
    def blend(cls, share: float, n_groups: int) -> Mixture:
        return cls(share, np.zeros(n_groups), 1 - share)

    def of(self, losses: Array, overall: float) -> float:
        """Mix a number for each group with one for all rows."""
        return float(self.worst * losses.max() + self.groups @ losses + self.overall * overall)

    def fixed_weights(self, losses: Array) -> Array:
        """Group weights to report where the worst loss has no part, and so any prove the bound."""
        if self.groups.any():
            return self.groups / self.groups.sum()
        return np.eye(1, len(losses), int(losses.argmax()))[0]


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise a mixture of losses plus the penalty, with no group's loss above the cap."""

    references: References
    mixture: Mixture
    penalty: Penalty
    allowed: FeasibleSet
    cap: float | None = None

    @property
    def raw(self) -> RawLosses:
        return self.references.raw

    @property
    def group_loss(self) -> GroupLoss:
        return self.references.group_loss

    @property
    def overall_scale(self) -> float:
        """From the raw loss of all rows to the overall loss."""
        return 1.0 if self.references.objective == "total" else 1 / self.raw.per_row[-1]

    @property
    def traits(self) -> Traits:
        data, penalty, allowed = self.raw.data, self.penalty, self.allowed
        # Any other penalty, or a limit, can hold the coefficients outside the rows' span.
        in_row_space = allowed.is_everything and penalty.is_isotropic
        n_targets = math.prod(allowed.shape[1:])
        n_unknowns = min(data.n_features, data.n_rows) if in_row_space else data.n_features
        return Traits(
            loss=self.raw.loss,
            n_rows=data.n_rows,
            n_cells=len(data.moments.keys),
            n_terms=data.n_groups if self.mixture.worst or self.cap is not None else 1,
            n_coefficients=n_unknowns + self.references.intercept,
            n_targets=n_targets,
            n_features=data.n_features,
            is_sparse=data.schema.sparse,
            why_not_local=data.rows.why_not_local,
            has_cap=self.cap is not None,
            has_ridge=penalty.has_ridge,
            has_lasso=penalty.has_lasso,
            is_isotropic=penalty.is_isotropic,
            n_unpenalised=int(penalty.is_free.sum()) // n_targets,
            has_box=allowed.has_box,
            has_constraints=allowed.has_constraints,
        )

    @property
    def is_restricted(self) -> bool:
        return not (self.penalty.is_zero and self.allowed.is_everything)

    @property
    def nominal(self) -> float:
        """The objective's size when the mean losses are one."""
        return self.mixture.of(self.nominal_losses, self._nominal_overall)

    @property
    def nominal_losses(self) -> Array:
        """Each group's loss when its mean loss is one, before its offset."""
        return self.group_loss.mean_scale

    @property
    def noise(self) -> float:
        """The rounding error of the objective."""
        return self.mixture.of(
            self.group_loss.noise, self._nominal_overall * self.references.mean_noise
        )

    @property
    def floor(self) -> float:
        """No model's objective is lower."""
        return self.mixture.of(np.full(len(self.nominal_losses), self.group_loss.floor), 0.0)

    def losses(self, coef: Array, intercept: Array) -> tuple[Array, float]:
        """A model's group losses on the objective's scale, and its overall loss."""
        raw = self.raw.of(coef, intercept)
        noise_share = self.references.noise_share(coef)
        losses = self.group_loss(raw[:-1], noise_share)
        if self.penalty.value(coef.ravel()) > noise_share * self.noise:
            # The value is not zero, so rounding a loss to zero would make it too low.
            losses = np.maximum(self.group_loss(raw[:-1], noise_share=0.0), 0.0)
        return losses, float(self.overall_scale * raw[-1])

    def group_terms(self, nominal: float, loss_unit: float) -> Terms:
        """The groups' losses in units of `nominal * loss_unit`, from cells' in `loss_unit`."""
        offsets = self.group_loss.offset / (nominal * loss_unit)
        return Terms.worst_of(self._group_parts / nominal, offsets)

    def overall_term(self) -> Terms:
        """The mean loss of all rows."""
        return Terms.worst_of(self._overall_part / self._nominal_overall)

    def objective_terms(self, nominal: float, loss_unit: float) -> Terms:
        """The mixture, in the units of `group_terms`."""
        mixture = self.mixture
        offsets = self.group_loss.offset / (nominal * loss_unit)
        fixed_weights = np.append(mixture.groups, mixture.overall)
        if not fixed_weights.any():
            return self.group_terms(nominal, loss_unit)
        fixed_offset = mixture.groups @ offsets
        used = np.flatnonzero(fixed_weights)
        parts = sparse.vstack([self._group_parts, self._overall_part], format="csr")[used]
        fixed_parts = sparse.csr_array(sparse.diags_array(fixed_weights[used] / nominal) @ parts)
        if self.raw.loss.power == 1 and len(used) > 1:
            fixed_parts = sparse.csr_array(fixed_parts.sum(axis=0)[None])
        if mixture.worst == 0:
            return Terms.worst_of(fixed_parts[:1], fixed_offset).sharing(fixed_parts[1:])
        own_parts = self._group_parts * (mixture.worst / nominal)
        own_offsets = mixture.worst * offsets + fixed_offset
        return Terms.worst_of(own_parts, own_offsets).sharing(fixed_parts)

    @property
    def _nominal_overall(self) -> float:
        return float(self.overall_scale * self.raw.per_row[-1])

    @property
    def _group_parts(self) -> Matrix:
        return sparse.diags_array(self.group_loss.scale) @ self.raw.members[:-1]

    @property
    def _overall_part(self) -> Matrix:
        return self.overall_scale * self.raw.members[-1:]
