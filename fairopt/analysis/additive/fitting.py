"""`fit`: an additive model with learnt penalties, and the groups' weights tuned for new rows."""

from __future__ import annotations

import time
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from fairopt.analysis.additive.ridges import covariance
from fairopt.analysis.additive.sample import Sample
from fairopt.analysis.additive.selection import Chosen, choose_terms, effects_on
from fairopt.analysis.tune import tilted
from fairopt.analysis.tune.candidates import Mixtures, sizes_and_scale
from fairopt.analysis.tune.path import Groups, ordinary_weights, scale_and_offset
from fairopt.analysis.tune.quadratics import has_curvature
from fairopt.analysis.tune.refits import Deadline, weighted
from fairopt.arguments import flag, integer
from fairopt.data.grouped import GroupedData, by_label, local_block, with_features
from fairopt.data.sources import InMemory
from fairopt.data.threads import serial_blas
from fairopt.data.types import Array
from fairopt.errors import InputError, keeps_warnings, quietly
from fairopt.model.basis import Basis
from fairopt.model.losses import Loss, parse_loss
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD
from fairopt.regression.additive import AdditiveLogisticSolution, AdditiveSolution, Profile
from fairopt.regression.problem import FairRegression
from fairopt.regression.solution import Linear, RegressionSolution
from fairopt.validation.folds import Fold, Folds, make_folds

#: The pairs of more columns would outnumber the other terms many times over.
MAX_INTERACTIONS = 40


class Settings(NamedTuple):
    """The arguments of `fit`, but for the data and the folds."""

    loss: str | Loss | None = None
    objective: str = "mean"
    curves: bool = True
    interactions: int = 10
    seed: int | None = 0
    threshold: float = DEFAULT_THRESHOLD


@keeps_warnings
def fit(
    data: GroupedData,
    loss: str | Loss | None = None,
    objective: str = "mean",
    *,
    curves: bool = True,
    interactions: int = 10,
    cv: Any = 5,
    seed: int | None = 0,
    threshold: float = DEFAULT_THRESHOLD,
) -> AdditiveSolution:
    """Fit the model that is expected to serve the worst group best on new rows.

    The model is additive: a smooth curve for each number, a shrunken effect for each level of a
    category, and products of the largest effects. Each part's ridge is learnt by marginal
    likelihood, and the groups' weights are chosen as by `tune`. The model never needs the group to
    predict.

    Parameters
    ----------
    data : GroupedData
        With one target column. From `read`, each category is one term; from arrays, each column is.
    loss : str or Loss, optional
        "squared", "logistic", "poisson", "gamma", or a `Tweedie` or `Huber`. By default, logistic
        if the target has two classes, and else squared.
    objective : {"mean", "total", "regret", "ratio", "relative"}, default "mean"
        The scale on which the worst group is found, as in `FairRegression`. A group's own best is
        that of a linear model.
    curves : bool, default True
        If False, each number has a straight line. Curves stay flat beyond the training range.
    interactions : int, default 10
        So many columns, those with the largest effects, interact in pairs. With 0 and no curves,
        the model is linear, with learnt ridges.
    cv : int, scikit-learn splitter, or list of (train, test), default 5
        The folds that choose the groups' weights, as in `tune`.
    seed : int or None, default 0
        For the folds, and for the sample on which the choices are made if there are many rows.
    threshold : float, default 0.5
        For two classes, the probability above which `predict_class` gives the second.

    Returns
    -------
    AdditiveSolution
        It has `predict`, `explain` and `effects`, and for two classes `predict_proba` and
        `predict_class`. Its value, bound and status are about the problem that was finally solved,
        on the training rows. For evidence on new rows, see `compare`.

    Warns
    -----
    FairoptWarning
        If there are too many numbers for each to have a curve, or too many levels for each to have
        a coefficient. Also if a group is too small for the folds.

    See Also
    --------
    FairAdditiveRegressor, FairAdditiveClassifier : The same as scikit-learn estimators.
    plot_effects : The curves and levels, with bands.
    repair : A correction of this kind to another model.

    Examples
    --------
    >>> import fairopt as fo
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(-2, 2, size=(2000, 1))
    >>> y = x[:, 0] ** 2 + rng.normal(scale=0.1, size=2000)
    >>> model = fit(fo.GroupedData(x, y, groups=np.arange(2000) % 2))
    >>> model.predict([[-1.0], [1.5]]).round(1).tolist(), str(model.status)
    ([1.0, 2.3], 'optimal')
    """
    settings = Settings(loss, objective, curves, interactions, seed, threshold)
    return AdditiveFit(data, settings, cv).solve()


def default_loss(data: GroupedData) -> str:
    """Logistic for two classes or a target of 0 and 1, and else squared."""
    if data.classes is not None:
        return "logistic"
    if data.schema.target_shape not in ((), (1,)):
        return "squared"
    zeros, ones, others = data.rows.sum(_count_classes)
    return "logistic" if zeros and ones and not others else "squared"


def _count_classes(block: Any) -> Array:
    y = block.Y[:, 0] if block.weights is None else block.Y[block.weights > 0, 0]
    return np.count_nonzero([y == 0, y == 1, (y != 0) & (y != 1)], axis=1)


class AdditiveFit:
    """All the choices of an additive model, made on a sample. `solve` then fits all rows.

    Attributes
    ----------
    linear : the linear problem on the same data, which sets the objective's scale.
    chosen : the basis and its ridges.
    tuning : the record of how the groups' weights were chosen, unless there is one group.
    """

    def __init__(
        self, data: GroupedData, settings: Settings, cv: Any, known: dict[int, float] | None = None
    ) -> None:
        self._started = time.perf_counter()
        self.data = data
        self.linear = _linear_problem(data, settings)
        loss = self.linear.loss
        self.settings = settings = settings._replace(
            loss=loss,
            curves=flag("curves", settings.curves),
            interactions=integer("interactions", settings.interactions, 0, MAX_INTERACTIONS),
            seed=None if settings.seed is None else integer("seed", settings.seed, 0),
        )
        self._sizes, self._scale = sizes_and_scale(self.linear)
        with serial_blas():
            self.sample = Sample.of(data, loss, settings.seed)
            self.chosen: Chosen = choose_terms(
                data, self.sample, loss, settings.curves, settings.interactions, known
            )
        # The penalty on the weighted sum of the groups' losses, which is this many mean losses.
        unit = self._sizes.sum() / (self._sizes / self._scale).sum()
        self._ridge = unit * self.chosen.fit.data_ridges / (2 * data.moments.weights.sum())
        self._start = Linear(self.chosen.fit.coef, np.array([self.chosen.fit.intercept]), loss.link)
        in_basis = self.sample.block.with_features(self.chosen.Z)
        self._on_sample = with_features(data, InMemory([in_basis]))
        self.tuning = self._tune(cv)
        is_whole = len(self.sample.positions) == data.n_rows
        self._expanded = self._on_sample if is_whole else self.chosen.basis.expand_data(data)

    def solve(self, tilt: bool = True) -> AdditiveSolution:
        """The certified fit to all rows: with the tuned weights, or else with all rows alike."""
        weights = ordinary_weights(self._sizes, self._scale)
        if tilt and self.tuning is not None:
            weights = np.array(self.tuning["weights"])
        on_means = weights * self._scale
        total = on_means.sum()
        with quietly():
            problem = FairRegression(
                self._expanded,
                self.linear.loss,
                ridge=self._ridge / total,
                threshold=self.settings.threshold,
            )
        solution = weighted(problem, on_means / total, self._start).solve(seed=self.settings.seed)
        profiles = self._profiles(solution, on_means / total, self._ridge / total)
        return self.model(solution, self.chosen.basis, profiles, self.tuning)

    def model(
        self,
        solution: RegressionSolution,
        basis: Basis,
        profiles: tuple[Profile, ...],
        tuning: dict[str, Any] | None,
    ) -> AdditiveSolution:
        """A solution on the columns of a basis, as a model of the data's own features."""
        data, settings = self.data, self.settings
        means = np.array([*solution.group_losses.values()])
        scale, offset = scale_and_offset(self.linear)
        arguments = {name: getattr(settings, name) for name in ("curves", "interactions", "seed")}
        values: dict[str, Any] = {
            each.name: getattr(solution, each.name) for each in fields(solution)
        }
        values |= {
            "coef": solution.coef.ravel(),
            "intercept": float(np.ravel(solution.intercept)[0]),
            "basis": basis,
            "profiles": profiles,
            "objective": self.linear.objective,
            "mean_losses": solution.group_losses,
            "group_losses": by_label(data, scale * means - offset),
            "feature_names": data.feature_names,
            "encoding": data.encoding,
            "info": solution.info | {"fit": arguments} | ({"tuning": tuning} if tuning else {}),
            "seconds": time.perf_counter() - self._started,
        }
        kind = AdditiveLogisticSolution if self.linear.loss.is_binary else AdditiveSolution
        model = kind(**values)
        model.remember(data=data)
        return model

    def _tune(self, cv: Any) -> dict[str, Any] | None:
        """Choose the groups' weights on the sample. One group has none to choose."""
        if self.data.n_groups == 1:
            return None
        data, folds, deadline = self._on_sample, self._folds(cv), Deadline(None)
        with quietly():
            problem = FairRegression(data, self.linear.loss, ridge=self._ridge)

        def candidates() -> Mixtures:
            groups = Groups.of(self.linear, self._start, folds.checked, data)
            return Mixtures(problem, self._start, groups, deadline, is_learnt=True)

        _, record = tilted(problem, candidates, folds, deadline)
        return record | {"seed": self.settings.seed}

    def _folds(self, cv: Any) -> Folds:
        """Folds of the sample. A user's folds name rows of the data, so they are cut down to it."""
        data, positions = self._on_sample, self.sample.positions
        if np.isscalar(cv):
            return make_folds(data, cv, self.settings.seed)
        folds = make_folds(self.data, cv)
        block = local_block(self.data, "Cross-validation")

        def in_sample(rows: Array) -> Array:
            return np.flatnonzero(np.isin(positions, rows))

        cut = [Fold.of(in_sample(f.test(block)), in_sample(f.withheld(block))) for f in folds]
        return make_folds(data, replace(folds, folds=tuple(cut)))

    def _profiles(
        self, solution: RegressionSolution, weights: Array, ridge: Array
    ) -> tuple[Profile, ...]:
        """Each term's mean, spread and standard errors, measured on the sample."""
        (basis, Z, _, level_errors), targets = self.chosen, self.sample.targets
        coef = solution.coef.ravel()
        means, spreads = effects_on(Z, basis, coef, targets.weights)
        by_cell = self.data.membership.T @ (weights / self._sizes)
        rows, cells = self.sample.block.sorted_rows(self.data.moments.index)
        row_weights = targets.weights.copy()
        row_weights[rows] *= by_cell[cells]
        scores = Z @ coef + solution.intercept
        as_solved = targets._replace(weights=row_weights)
        of_coef = covariance(Z, as_solved, self.linear.loss, 2 * ridge, scores)
        centre = targets.weights @ Z / targets.weights.sum()

        errors = [np.zeros(0)] * len(means)
        for index, (term, columns) in enumerate(zip(basis.terms, basis.slices, strict=False)):
            grid = term.expand(term.grid()).T - centre[columns]
            variances = np.einsum("ij,ij->i", grid @ of_coef[columns, columns], grid)
            errors[index] = level_errors.get(index, np.sqrt(np.maximum(variances, 0)))
        return tuple(map(Profile, means.tolist(), spreads.tolist(), errors))


def _linear_problem(data: GroupedData, settings: Settings) -> FairRegression:
    """The linear problem, which checks the data, the loss and the objective."""
    if not isinstance(data, GroupedData):
        raise InputError(
            f"fit takes the data from fairopt.read or GroupedData, not a {type(data).__name__}."
        )
    loss = parse_loss(default_loss(data) if settings.loss is None else settings.loss)
    if not has_curvature(loss):
        raise InputError(
            f"fit learns its penalties from the loss's curvature, and {loss.name!r} has none. "
            "Use 'squared', 'huber', 'logistic', 'poisson', 'gamma' or a Tweedie loss, or else "
            "tune(FairRegression(data, loss))."
        )
    if data.schema.target_shape not in (None, (), (1,)):
        raise InputError("fit takes one target column. Fit a model for each.")
    with quietly():  # a ridge answers its warning about groups with fewer rows than features
        return FairRegression(data, loss, settings.objective, threshold=settings.threshold)
