"""FairPCA and FairFeatureSelector."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_array, check_is_fitted

from fairopt.columns.problem import FairColumnSelection
from fairopt.data.frames import column_names, select_columns
from fairopt.data.grouped import GroupedData, assemble
from fairopt.data.sources import InMemory
from fairopt.data.sources.distributed import computed_together
from fairopt.data.types import Array
from fairopt.errors import InputError, UndefinedObjectiveError, quietly
from fairopt.estimators.base import (
    WARNING_FILTERS_LOCK,
    IncrementalEstimator,
    check_order,
    tuned,
    with_visible_names,
)
from fairopt.estimators.scoring import share_explained
from fairopt.lowrank.problem import FairLowRank
from fairopt.lowrank.reconstruction import centred_factors
from fairopt.lowrank.solution import LowRankSolution

#: A share that falls short by no more than this has only met rounding.
SHARE_ROUNDING = 1e-12


class Reconstructor(IncrementalEstimator):
    """A transformer that is judged by how well the rows can be rebuilt from its output."""

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, sensitive_features: Any = None
    ) -> float:
        """One less the worst group's mean squared error over the total variance of all rows.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features
            As in `fit`. Without labels, all rows form one group.

        Returns
        -------
        float
            At most 1, and higher is better.
        """
        check_is_fitted(self)
        block = self._checked_block(X, y, sensitive_features, sample_weight, reset=False)
        data = assemble(InMemory([block]), None, self.overlapping)
        variance = data.moments.variances.sum()
        return float(share_explained(self._mean_errors(data), variance).min())

    def _mean_errors(self, data: GroupedData) -> Array:
        """Each group's mean squared error of rebuilding a row."""
        raise NotImplementedError


class FairPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Reconstructor):
    """Orthonormal components that minimise the worst group's squared error of reconstruction.

    With X_g a group's centred rows, it finds orthonormal components V, and a lower bound, for::

        minimise  max_g  |X_g - X_g @ V.T @ V|**2 / len(X_g)

    That is the objective "mean". The error is in the features' own units, so scale them first.

    Parameters
    ----------
    n_components : int or float, optional
        The number of components: by default 2, or 1 for a single feature. A number between 0 and
        1 asks for the fewest components with which every group keeps that share of its variance.
        If at that number `objective` and `blend` would leave a group short of the share, the
        objective "relative" is solved in their place, as ``solution_.objective`` then says.
    objective : {"mean", "total", "regret", "ratio", "relative", "variance"}, default "mean"
        How the groups' errors are put on one scale. Under "variance" a loss is minus what is kept.
    center : {"pooled", "group", False}, default "pooled"
        Subtract the mean of all rows, each group's own mean, or nothing.
    blend : float or "auto", default 1
        Minimise ``blend * worst + (1 - blend) * overall``. At 0 that is ordinary PCA. With "auto",
        `tune` chooses the blend that is best for the worst group on held-out rows. That needs the
        rows themselves, so there is then no `partial_fit`.
    cv : int, scikit-learn splitter, or list of (train, test), default 5
        The folds for ``blend="auto"``.
    overlapping : bool, default False
        If true, each value of each label column is a group, and not each combination of values.
    solver : str, default "auto"
        The method, by name.
    tol : float, default 1e-6
        The relative gap between value and lower bound that counts as optimal.
    time_limit : float, optional
        Seconds after which the best model so far is kept, for each number of components tried.
    random_state : int, RandomState, Generator or None, default 0
        For the solvers that draw at random.
    solver_options : dict, optional
        Further arguments of `FairLowRank.solve`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features)
        The components, from the most variance to the least. With ``solver="nested"`` they are in
        an order that makes the first few fair too.
    explained_variance_ratio_ : ndarray of shape (n_components_,)
        Each component's share of the variance of all rows, centred as `center` says.
    n_components_ : int
        The number of components.
    blend_ : float
        The blend of the problem that was solved.
    mean_ : ndarray of shape (n_features,)
        What `transform` subtracts: the mean of all rows, or zero without centring.
    solution_ : LowRankSolution
        The certificate, and each group's loss.

    Examples
    --------
    >>> X = [[3, 0], [-3, 0], [0, 1], [0, -1]]
    >>> model = FairPCA(0.9).fit(X, sensitive_features=list("aabb"))
    >>> model.n_components_, model.explained_variance_ratio_.round(6)
    (2, array([0.9, 0.1]))
    """

    # For pickles that lack them.
    blend: float | str = 1.0
    cv: Any = 5

    def __init__(
        self,
        n_components: int | float | None = None,
        objective: str = "mean",
        *,
        center: str | bool = "pooled",
        blend: float | str = 1.0,
        cv: Any = 5,
        overlapping: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        random_state: Any = 0,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.n_components = n_components
        self.objective = objective
        self.center = center
        self.blend = blend
        self.cv = cv
        self.overlapping = overlapping
        self.solver = solver
        self.tol = tol
        self.time_limit = time_limit
        self.random_state = random_state
        self.solver_options = solver_options

    def transform(self, X: Any) -> Array:
        """Give rows their coordinates in the subspace.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, n_components_)
            ``(X - mean_) @ components_.T``.
        """
        rows = self._checked_rows(X)
        return self.solution_.transform(rows)

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild rows from their coordinates.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components_)
            The output of `transform`. Columns that have its names are matched by name.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            ``X @ components_ + mean_``.
        """
        check_is_fitted(self)
        (X,) = computed_together(X)
        names = self.get_feature_names_out().tolist()
        if set(column_names(X) or ()) == set(names):
            X = select_columns(X, names)
        with WARNING_FILTERS_LOCK:
            coordinates = check_array(X)
        return self.solution_.inverse_transform(coordinates)

    def _share(self) -> float | None:
        """The share of variance that `n_components` asks for, if it is not a count."""
        asked = self.n_components
        return float(asked) if isinstance(asked, numbers.Real) and 0 < float(asked) < 1 else None

    def _problem(self, data: GroupedData) -> FairLowRank:
        blend: Any = 1.0 if self._is_tuned() else self.blend
        return FairLowRank(data, self._rank(data), self.objective, self.center, blend=blend)

    def _is_one_pass(self) -> bool:
        return not self._is_tuned()

    def _is_tuned(self) -> bool:
        return isinstance(self.blend, str) and self.blend == "auto"

    def _rank(self, data: GroupedData) -> int:
        """The number of components, or 1 as the start of the search for a share."""
        asked = self.n_components
        if asked is None:
            return min(2, data.n_features)
        if self._share() is not None:
            return 1
        return _count(asked, "n_components must be a whole number, or a share above 0 and below 1")

    def _find_solution(self, data: GroupedData) -> Any:
        problem, share, settings = self._problem(data), self._share(), self._solver_settings()

        def solve(final: FairLowRank) -> LowRankSolution:
            return tuned(final, self.cv, settings) if self._is_tuned() else final.solve(**settings)

        return (
            solve(problem) if share is None else fewest_components(problem, share, settings, solve)
        )

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        self.components_ = self.solution_.components
        self.mean_ = self.solution_.mean
        self.blend_ = self.solution_.specification.blend
        self.n_components_ = self._n_features_out = len(self.components_)
        groups = centred_factors(data, self.center)
        self.explained_variance_ratio_ = variance_ratios(groups, self.components_)

    def _mean_errors(self, data: GroupedData) -> Array:
        rows, starts = data.moments.about(self.mean_ - data.moments.origin)
        residuals = rows - rows @ self.components_.T @ self.components_
        by_cell = np.add.reduceat((residuals**2).sum(axis=1), starts)
        return data.membership @ by_cell / list(data.sizes.values())


class FairFeatureSelector(SelectorMixin, Reconstructor):
    """The features from which the worst group's other features are rebuilt best.

    With X_g a group's centred rows, it finds a set S of features, and a lower bound, for::

        minimise  max_g  min_B  |X_g - X_g[:, S] @ B|**2 / len(X_g)

    That is the objective "mean". The error is in the features' own units, so scale them first.

    Parameters
    ----------
    n_features : int, optional
        The number of features to choose. By default half of them.
    objective : {"mean", "total", "regret", "ratio", "relative", "variance"}, default "mean"
        How the groups' errors are put on one scale. Under "variance" a loss is minus what is kept.
    center : {"pooled", "group", False}, default "pooled"
        Subtract the mean of all rows, each group's own mean, or nothing.
    include, exclude : sequence of int or str, optional
        Features that must be chosen, and that must not.
    overlapping : bool, default False
        If true, each value of each label column is a group, and not each combination of values.
    solver : str, default "auto"
        The method, by name.
    tol : float, default 1e-6
        The relative gap between value and lower bound that counts as optimal.
    time_limit : float, optional
        Seconds after which the best model so far is kept.
    random_state : int, RandomState, Generator or None, default 0
        For the solvers that draw at random.
    solver_options : dict, optional
        Further arguments of `FairColumnSelection.solve`.

    Attributes
    ----------
    support_ : ndarray of shape (n_features_in_,)
        True where a feature is chosen.
    solution_ : ColumnSolution
        The certificate, and each group's loss and coefficients.

    Examples
    --------
    >>> X = [[3, 1], [-3, 1], [2, -1], [-2, -1]]
    >>> FairFeatureSelector(1).fit(X, sensitive_features=list("aabb")).support_
    array([ True, False])
    """

    def __init__(
        self,
        n_features: int | None = None,
        objective: str = "mean",
        *,
        center: str | bool = "pooled",
        include: Any = None,
        exclude: Any = None,
        overlapping: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        random_state: Any = 0,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.n_features = n_features
        self.objective = objective
        self.center = center
        self.include = include
        self.exclude = exclude
        self.overlapping = overlapping
        self.solver = solver
        self.tol = tol
        self.time_limit = time_limit
        self.random_state = random_state
        self.solver_options = solver_options

    def transform(self, X: Any) -> Any:
        """Keep the chosen features, with their values as they are.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features_in_)
            The rows.

        Returns
        -------
        array-like or sparse matrix
            The columns where `support_` is true.
        """
        (X,) = computed_together(X)
        X = with_visible_names(X)
        check_order(self, X)
        with WARNING_FILTERS_LOCK:
            return super().transform(X)

    def _problem(self, data: GroupedData) -> FairColumnSelection:
        if self.n_features is None:
            k = max(1, data.n_features // 2)
        else:
            k = _count(self.n_features, "n_features must be a whole number")
        return FairColumnSelection(
            data, k, self.objective, self.center, include=self.include, exclude=self.exclude
        )

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        self.support_ = np.isin(np.arange(data.n_features), self.solution_.columns)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def _mean_errors(self, data: GroupedData) -> Array:
        columns = self.solution_.columns
        with quietly():  # a held-out group may well be small
            problem = FairColumnSelection(data, len(columns), "mean", self.center)
        return np.array(list(problem.evaluate(columns).values()))


def _count(value: Any, rule: str) -> int:
    """A parameter that must be a whole number. The problem checks its range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{rule}; got {value!r}.")
    return int(value)


def variance_ratios(groups: list[Array], components: Array) -> Array:
    """Each component's share of the variance of all rows."""
    rows = np.vstack(groups)
    kept = ((rows @ components.T) ** 2).sum(axis=0)
    total = np.vdot(rows, rows)
    return np.asarray(kept / total if total else kept)


def fewest_components(
    problem: FairLowRank,
    share: float,
    settings: dict[str, Any],
    solve: Callable[[FairLowRank], LowRankSolution],
) -> LowRankSolution:
    """The solution of least rank under which every group keeps `share` of its variance.

    The objective "relative" minimises the largest share that a group loses, so it decides whether
    a rank is enough. At the rank found, `solve` answers the problem itself, and that answer is
    used if it keeps the share too.
    """
    groups = [rows for rows in problem.factors if rows.any()]

    def keeps_share(solution: LowRankSolution) -> bool:
        kept = (variance_ratios([rows], solution.components).sum() for rows in groups)
        return all(each >= share - SHARE_ROUNDING for each in kept)

    with quietly():  # any warnings about the data came with `problem`
        try:
            by_share = problem.replace(objective="relative", blend=1.0)
        except UndefinedObjectiveError:  # a group has no variance to take a share of
            by_share = problem
        # No common subspace serves a group better than its own, which gives the first rank to try.
        too_few = max((_own_rank(rows, share) for rows in groups), default=1) - 1
        enough = problem.data.n_features
        best = None
        step = 1
        while too_few + 1 < enough:
            rank = min(too_few + step, (too_few + enough) // 2)  # doubling steps, then bisection
            solution = by_share.replace(k=rank).solve(**settings)
            if keeps_share(solution):
                enough, best = rank, solution
            else:
                too_few, step = rank, 2 * step
        own = solve(problem.replace(k=enough))
    return own if best is None or keeps_share(own) else best


def _own_rank(rows: Array, share: float) -> int:
    """The components that ordinary PCA of one group needs to keep the share."""
    kept = np.cumsum(np.linalg.svd(rows, compute_uv=False) ** 2)
    return int(np.searchsorted(kept, (share - SHARE_ROUNDING) * kept[-1])) + 1
