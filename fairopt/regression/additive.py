"""A fitted additive model: a regression on the columns of a basis."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.frames import row_as_frame, row_index
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array, Label, Matrix
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.feature_kinds import Feature, Number
from fairopt.model.basis import Basis, Curve
from fairopt.regression.solution import LogisticSolution, RegressionSolution

#: The name of the intercept's column in an explanation.
INTERCEPT = "intercept"


class Profile(NamedTuple):
    """A term over the training rows.

    Attributes
    ----------
    mean, spread : the mean and the standard deviation of its part of the score.
    errors : the standard error of that part less its mean, at each row of the term's grid.
    """

    mean: float
    spread: float
    errors: Array


class Effect(NamedTuple):
    """What one column, or one pair, adds to the score of an average training row.

    Attributes
    ----------
    name : the column's, or "a × b".
    kind : "number", "category" or "pair". A pair has no values.
    importance : the standard deviation of the effect over the training rows.
    values : the levels, or rising numbers or dates in the column's own units.
    effects, errors : the effect at each value, and its standard error.
    missing : the effect of a missing number and its standard error, if the model imputes one.
    """

    name: str
    kind: str
    importance: float
    values: Array
    effects: Array
    errors: Array
    missing: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveSolution(RegressionSolution):
    """An additive model from `fit`: its score is a sum of terms, each of one column or of two.

    The certificate is for the problem that was finally solved. With its terms, ridges and weights
    as they were learnt, no coefficients have a value below `lower_bound` on the training rows. It
    does not say that those choices are the best, or how the model does on new rows.

    Attributes
    ----------
    value : float
        A weighted sum of `mean_losses`, plus the ridge penalty.
    mean_losses : dict
        Each group's mean loss on the training rows. `group_losses` has them on the objective's
        scale, on which a group's own best is that of a linear model.
    basis : Basis
        How the features become the columns that `coef` multiplies.
    info : dict
        "fit" has the arguments of `fit`, and "tuning" is as `tune` describes it. The other
        attributes are those of `RegressionSolution`.
    """

    basis: Basis = field(repr=False)
    profiles: tuple[Profile, ...] = field(repr=False)
    mean_losses: dict[Label, float] = field(repr=False)

    @property
    def data(self) -> GroupedData | None:
        """The data that it was fitted to, unless it has since been saved or pickled."""
        return self.remembered.get("data")

    @property
    def remembered(self) -> dict[str, Any]:
        """What reports need of the training rows. No file or pickle holds it."""
        return vars(self).get("_remembered", {})

    def remember(self, **rows: Any) -> None:
        """Replace what is `remembered`."""
        object.__setattr__(self, "_remembered", rows)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_remembered": {}}

    def decision_function(self, X: Any, *, unseen: str | None = None) -> Array:
        """The score: the sum of the terms. The parameters are those of `predict`."""
        return self.scores(self._inputs(X, unseen))

    def explain(self, X: Any, *, unseen: str | None = None) -> Any:
        """Each row's terms, which sum to its score.

        A term is measured from its mean over the training rows, so the intercept is their mean
        score. Under a link, the exponential of a term is an odds ratio or a rate ratio.

        Parameters
        ----------
        X, unseen
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each of the table's columns, one for each pair, named "a × b", and
            "intercept".
        """
        X = row_as_frame(X)
        return self.explain_encoded(self._inputs(X, unseen), row_index(X))

    def effects(self) -> list[Effect]:
        """Each term's curve or levels, with standard errors: the numbers behind `plot_effects`.

        The errors are those of the coefficients' posterior. They take the ridges, the groups'
        weights and the choice of terms as known, and the rows as independent.

        Returns
        -------
        list of Effect
            Named tuples of `name`, `kind`, `importance`, `values`, `effects`, `errors` and
            `missing`, in the order of the columns of `explain`.
        """
        effects = [*map(self._effect, range(len(self.basis.terms)))]
        none = np.zeros(0)
        pairs = zip(self.basis.names[len(effects) :], self.profiles[len(effects) :], strict=True)
        return effects + [Effect(name, "pair", p.spread, none, none, none) for name, p in pairs]

    def scores(self, X: Matrix) -> Array:
        """The scores of rows that are already encoded and checked, such as a `GroupedData`'s."""
        return self.basis.product(X, self.coef) + self.intercept

    def linear(self) -> RegressionSolution:
        """The same solution as a linear model of ``basis.expand_data(data)``, in mean losses."""
        kind = LogisticSolution if isinstance(self, LogisticSolution) else RegressionSolution
        values = {each.name: getattr(self, each.name) for each in fields(kind)}
        values |= {"objective": "mean", "group_losses": self.mean_losses}
        values |= {"encoding": None, "feature_names": None}
        return kind(**values)

    def _inputs(self, X: Any, unseen: str | None) -> Matrix:
        return self._matrix(X, self.basis.span, unseen)

    def explain_encoded(self, X: Matrix, index: Any) -> Any:
        """`explain` for rows such as `scores` takes. `index` labels the result's rows."""
        import pandas as pd

        names, means = self.basis.names, np.array([each.mean for each in self.profiles])

        def terms(Z: Array) -> Array:
            return np.transpose([self.coef[part] @ Z[part] for part in self.basis.slices])

        frame = pd.DataFrame(self.basis.apply(X, len(names), terms) - means, index, names)
        name = INTERCEPT
        while name in names:
            name = f"({name})"
        return frame.assign(**{name: self.intercept + means.sum()})

    def _effect(self, index: int) -> Effect:
        term, profile = self.basis.terms[index], self.profiles[index]
        features = {each.column: each for each in getattr(self.encoding, "features", ())}
        feature = features.get(term.name, Number(term.name))
        grid, errors = term.grid(), profile.errors
        effects = self.coef[self.basis.slices[index]] @ term.expand(grid) - profile.mean
        if not isinstance(term, Curve):
            levels = np.array(feature.levels, object)
            return Effect(term.name, term.kind, profile.spread, levels, effects, errors)
        assert isinstance(feature, Number)
        shown = slice(None if term.imputed is None else -1)
        missing = None if term.imputed is None else (float(effects[-1]), float(errors[-1]))
        values = feature.unscaled(grid[shown, 0])
        return Effect(
            term.name, term.kind, profile.spread, values, effects[shown], errors[shown], missing
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveLogisticSolution(AdditiveSolution, LogisticSolution):
    """An `AdditiveSolution` for two classes, with the attributes of a `LogisticSolution` too."""


def features_of(data: GroupedData) -> tuple[Feature, ...]:
    """The table's columns. Data made from arrays are all numbers."""
    names = data.feature_names or [f"x{column}" for column in range(data.n_features)]
    return (data.encoding or Encoding.of_numbers(names)).features
