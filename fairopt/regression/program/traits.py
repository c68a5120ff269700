"""What the choice of a solver depends on."""

from __future__ import annotations

from dataclasses import dataclass

from fairopt.model.losses import Loss


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The shape of a problem, which is known before anything is conditioned."""

    loss: Loss
    n_rows: int
    n_cells: int
    n_terms: int
    #: The unknowns for one target, or a limit on them.
    n_coefficients: int
    n_targets: int = 1
    #: The data's columns, or 0 for a program that is whitened already.
    n_features: int = 0
    is_sparse: bool = False
    #: Why the rows cannot be brought together, or None if they are in memory.
    elsewhere: str | None = None
    has_cap: bool = False
    has_ridge: bool = False
    has_lasso: bool = False
    #: Whether no rotation of the coefficients changes the penalty.
    is_isotropic: bool = True
    #: The features that a penalty leaves out.
    n_unpenalised: int = 0
    has_box: bool = False
    has_constraints: bool = False

    @property
    def size(self) -> int:
        """The unknowns for all targets."""
        return self.n_coefficients * self.n_targets

    @property
    def is_restricted(self) -> bool:
        """Whether there is a penalty, a box or a constraint."""
        return self.has_ridge or self.has_lasso or self.has_box or self.has_constraints
