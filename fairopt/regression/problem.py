"""FairRegression: the linear model whose worst group does best."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fairopt.arguments import flag, number
from fairopt.data.grouped import GroupedData, by_label, split_by_class
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, unknown
from fairopt.model.losses import Loss, LossName, parse_loss
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD, check_threshold
from fairopt.model.objectives import GroupLoss, check_objective
from fairopt.model.penalty import Penalty
from fairopt.optim.problem import Outcome, Problem, Solver
from fairopt.optim.search import Search
from fairopt.regression.checks.matching import model_arrays
from fairopt.regression.checks.restrictions import parse_bounds, parse_ridge
from fairopt.regression.checks.target import check_target
from fairopt.regression.driver import Driver
from fairopt.regression.program import Traits
from fairopt.regression.program.feasible_set import FeasibleSet
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.references import References
from fairopt.regression.solution import LogisticSolution, RegressionSolution, Start
from fairopt.regression.solvers import SOLVERS
from fairopt.regression.solvers.choice import check_solvable, ranking, wide_choice
from fairopt.regression.solvers.conic import FORMS, form_obstacle, plain_problem
from fairopt.regression.solvers.wide import WIDE_SOLVERS
from fairopt.regression.statement import Mixture, Statement

#: Weights that sum to one within this leave nothing for the worst group.
MIXTURE_ROUNDING = 1e-12


class FairRegression(Problem[RegressionSolution]):
    """Minimise the largest group loss of a linear model::

        minimise  blend * max(group losses) + (1 - blend) * overall loss
                  + sum(ridge * coef**2) + lasso * sum(|coef|)

    Parameters
    ----------
    data : GroupedData
        It must have a target. Several target columns need the squared loss.
    loss : str or Loss, default "squared"
        "squared", "absolute", "max", "logistic" (for a target of 0 and 1), "poisson", "gamma", or
        a `Tweedie`, `Huber`, `Quantile`, `Lp` or `Norm`. All but the last of those can be text, as
        in "huber:1.5".
    objective : {"mean", "total", "regret", "ratio", "relative"}, default "mean"
        A group's loss is its mean loss; its summed loss; its mean loss less the least that it
        could have alone; its loss over that least; or its loss over that of its best constant.
    intercept : bool, default True
        Whether to fit one. It is never penalised or bounded.
    ridge : float, array of shape (features,) or dict, default 0
        The weight of the squared coefficients: one for all, one for each feature, or some by name.
        In a dict, a table's column stands for its indicators, and what is left out has no ridge.
    lasso : float, default 0
        The weight of the coefficients' absolute values.
    bounds : optional
        Limits on the coefficients: ``(low, high)``, each None, a number or one number for each
        feature; a number b, for ``(-b, b)``; a list with one ``(low, high)`` for each feature, as
        in scipy; or a dict of such pairs by feature name.
    constraints : callable, optional
        From the cvxpy variable of the coefficients to a list of convex constraints.
    cap : float, optional
        Minimise the overall loss instead, with no group's loss above this.
    blend : float, default 1
        From 0, the ordinary fit, to 1, the worst group alone. `tune` chooses it from the data.
    by_class : bool, default False
        With the logistic loss, make each pair of a group and a class a group. The model's
        probabilities are then not calibrated.
    threshold : float, default 0.5
        With the logistic loss, the probability above which the second class is predicted. It is
        kept with the solution, and does not change the fit.

    Attributes
    ----------
    penalty : Penalty
        The ridge and the lasso, with a weight for each coefficient.
    own_best : ndarray of shape (groups,)
        The least raw loss that each group could reach alone. See `Problem` for the others.

    Examples
    --------
    >>> data = GroupedData([[0.0]] * 8, [0.0] * 6 + [4.0] * 2, groups=["a"] * 6 + ["b"] * 2)
    >>> solution = FairRegression(data).solve()
    >>> round(solution.intercept, 6), round(solution.value, 6), str(solution.status)
    (2.0, 4.0, 'optimal')
    >>> round(FairRegression(data, blend=0.2).solve().intercept, 6)
    1.6
    """

    kind = "regression"
    registry = SOLVERS
    solution_type = RegressionSolution

    def __init__(
        self,
        data: GroupedData,
        loss: str | Loss = "squared",
        objective: str = "mean",
        intercept: bool = True,
        *,
        ridge: Any = 0.0,
        lasso: float = 0.0,
        bounds: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        cap: float | None = None,
        blend: float = 1.0,
        by_class: bool = False,
        threshold: float = DEFAULT_THRESHOLD,
    ) -> None:
        self.loss = parse_loss(loss)
        self.intercept = flag("intercept", intercept)
        # `Problem` refuses data of another type.
        self.ridge = parse_ridge(ridge, data) if isinstance(data, GroupedData) else 0.0
        self.lasso = number("lasso", lasso)
        self.bounds = bounds
        self.constraints = constraints
        self.cap = None if cap is None else number("cap", cap, -math.inf)
        self.blend = _checked_blend(blend, self.cap)
        self.by_class = flag("by_class", by_class)
        self.threshold = check_threshold(threshold)
        super().__init__(
            data,
            check_objective(objective),
            loss=self.loss,
            intercept=intercept,
            ridge=ridge,
            lasso=lasso,
            bounds=bounds,
            constraints=constraints,
            cap=cap,
            blend=blend,
            by_class=by_class,
            threshold=threshold,
        )
        shape = self._coefficient_shape()
        check_target(data, self.loss)
        if self.by_class:
            self.__dict__["data"] = split_by_class(data)  # `replace` begins from the data as given
        if self.loss.is_binary:
            self.solution_type = LogisticSolution
        box = parse_bounds(bounds, shape, data.feature_names)
        self.penalty = penalty = Penalty.of(shape, self.ridge, self.lasso)
        self._statement = Statement(
            references=References(
                self.data, self.loss, objective, self.intercept, penalised=not penalty.is_zero
            ),
            mixture=Mixture.blend(self.blend if cap is None else 0.0, self.data.n_groups),
            penalty=penalty,
            allowed=FeasibleSet(shape, box.low, box.high, constraints),
            cap=self.cap,
        )
        self._driver = Driver(self._statement)
        self._warn_about_small_groups()

    def evaluate(self, coef: Any, intercept: Any = 0.0) -> dict[Label, float]:
        """Measure anyone's model.

        Parameters
        ----------
        coef : RegressionSolution, estimator, array, Series or dict
            A fairopt model, or the coefficients. Names are matched to those of the data.
        intercept : float or array of shape (targets,), default 0
            It is not used with a solution.

        Returns
        -------
        dict
            Each group's loss on the objective's scale, by label.
        """
        model = model_arrays(self.data, self.loss, coef, intercept)
        losses, _ = self._statement.losses(*model)
        return by_label(self.data, losses)

    def to_cvxpy(self, form: str = "conic") -> Any:
        """Write the problem in cvxpy, in the data's own units.

        Nothing is conditioned or checked, so on badly scaled data a backend can be wrong. Measure
        its answer with `evaluate`.

        Parameters
        ----------
        form : {"conic", "lp", "socp", "qcqp", "sdp"}, default "conic"
            The formulation, as in the solver of that name.

        Returns
        -------
        cvxpy.Problem
            Its variables "coef" and "intercept" are the model.
        """
        if form not in FORMS:
            raise unknown("form", form, FORMS)
        if obstacle := form_obstacle(form, self.traits):
            raise InputError(f"The form {form!r} does not apply: {obstacle}.")
        statement = self._statement
        terms = statement.objective_terms(1.0, 1.0)
        if self.cap is not None:
            terms = terms.capping(statement.group_terms(1.0, 1.0), self.cap)
        identity = Preconditioner.identity(statement.references.plain.scatter)
        rows = statement.raw.oracle(identity).rows()
        return plain_problem(form, self.loss, rows, terms, statement.penalty, statement.allowed)

    @property
    def solvers(self) -> tuple[str, ...]:
        """The solvers that apply. Those for wide data are listed only where `auto` takes one."""
        is_wide = wide_choice(self.traits) is not None
        return tuple(name for name in super().solvers if is_wide or name not in WIDE_SOLVERS)

    @property
    def own_best(self) -> Array:
        """The least raw loss that each group could reach alone, in the order of the labels."""
        return self._statement.references.own_bests.exact()

    @property
    def group_loss(self) -> GroupLoss:  # type: ignore[override]
        """The map from each group's raw loss to the number that the objective compares."""
        return self._statement.group_loss

    @property
    def traits(self) -> Traits:
        """The problem's size and kind, from which a solver tells whether it applies."""
        return self._statement.traits

    def _cvxpy_value(self, variables: Mapping[str, Array]) -> float:
        """The objective at the variables of `to_cvxpy`, by name, measured on the data."""
        statement = self._statement
        coef = np.reshape(variables["coef"], statement.allowed.shape)
        model = model_arrays(self.data, self.loss, coef, variables.get("intercept", 0.0))
        return statement.mixture.of(*statement.losses(*model)) + self.penalty.value(coef.ravel())

    def _coefficient_shape(self) -> tuple[int, ...]:
        target_shape = self.data.schema.target_shape
        if target_shape is None:
            raise InputError("Regression needs a target: pass y to GroupedData.")
        if target_shape not in ((), (1,)) and not self.loss.is_quadratic:
            raise InputError(
                f"y has {target_shape[0]} columns, which only the squared loss allows."
            )
        if self.by_class and not self.loss.is_binary:
            raise InputError("by_class needs loss='logistic'.")
        if self.threshold != DEFAULT_THRESHOLD and not self.loss.is_binary:
            raise InputError("threshold needs loss='logistic'.")
        return (self.data.n_features, *target_shape)

    def _within_limits(self, search: Search) -> Self:
        references = self._statement.references.within_limits(search)
        if references is self._statement.references:
            return self
        return self._variant(self._driver.changed(references=references))

    def _choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        check_solvable(self.traits)
        return ranking(self.traits)[0], options

    def _further_choices(self) -> Sequence[str]:
        return ranking(self.traits)[1:]

    def _run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        self._driver.run(name, solver, search, options)

    def _measure(self, search: Search) -> Outcome:
        statement = self._statement
        coef, intercept = self._driver.conclude(search)
        losses, overall = statement.losses(coef, intercept)
        self._driver.check_cap(losses)
        value = statement.mixture.of(losses, overall) + statement.penalty.value(coef.ravel())
        groups_weight = 1 - statement.mixture.overall
        if statement.cap is not None and search.weights is not None:
            groups_weight = float(search.weights.sum())  # the cap's multipliers
        statement.references.discount_rounding(search, losses, groups_weight)
        if statement.cap is None and statement.mixture.worst == 0:
            search.weights = statement.mixture.fixed_weights(losses)
        shape = statement.allowed.shape
        model: dict[str, Any] = {
            "loss": self.loss.name,
            "link": self.loss.link,
            "coef": coef.reshape(shape),
            "intercept": intercept if len(shape) > 1 else float(intercept[0]),
        }
        if self.loss.is_binary:
            model |= {"classes": self.data.classes or (0, 1), "threshold": self.threshold}
        return Outcome(model, losses, overall, value, statement.references.noise_share(coef))

    def _definition(self) -> dict[str, Any]:
        allowed, mixture = self._statement.allowed, self._statement.mixture
        sides = (allowed.low.tolist(), allowed.high.tolist())
        box = [[limit if math.isfinite(limit) else None for limit in side] for side in sides]
        definition = super()._definition() | {
            "loss": LossName(self.loss),
            "intercept": self.intercept,
            "ridge": np.asarray(self.ridge).tolist(),
            "lasso": self.lasso,
            "bounds": box if allowed.has_box else None,
            "constraints": allowed.has_constraints,
            "cap": self.cap,
            "blend": self.blend,
            "by_class": self.data.schema.split_classes is not None,
        }
        if mixture.groups.any():
            definition["mixture"] = [*mixture.groups.tolist(), mixture.overall]
        if self.data.target_names is not None:
            definition["targets"] = list(self.data.target_names)
        return definition

    def _variant(self, driver: Driver, **arguments: Any) -> Self:
        """A copy with another driver and its statement, and the arguments that go with them."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **arguments)
        other._arguments = self._arguments | arguments
        other._statement, other._driver = driver.statement, driver
        return other


def with_cap(
    problem: FairRegression, cap: float | None, start: Start | None = None
) -> FairRegression:
    """The problem with no blend and another cap, sharing the work that does not depend on those."""
    mixture = Mixture.blend(float(cap is None), problem.data.n_groups)
    driver = problem._driver.changed(start, mixture=mixture, cap=cap)
    other = problem._variant(driver, cap=cap, blend=1.0)
    other.settings = {}
    return other


def with_mixture(
    problem: FairRegression, weights: Array, start: Start | None = None
) -> FairRegression:
    """The problem with fixed weights on the groups and on all rows, sharing its conditioning.

    It minimises `weights @ [*group losses, overall] + (1 - sum(weights)) * worst + penalty`. Its
    `blend` is the weight that is left for the worst group. `replace` does not keep the weights.
    `start` is a model to begin from.
    """
    weights = np.asarray(weights, float)
    remainder = 1 - float(weights.sum())
    if problem.cap is not None:
        raise InputError("A cap cannot be combined with fixed weights on the groups.")
    assert weights.shape == (problem.data.n_groups + 1,)
    assert weights.min() >= 0 and remainder >= -MIXTURE_ROUNDING
    worst = remainder if remainder > MIXTURE_ROUNDING else 0.0
    mixture = Mixture(worst, weights[:-1], float(weights[-1]))
    return problem._variant(problem._driver.changed(start, mixture=mixture), blend=worst)


def _checked_blend(blend: Any, cap: float | None) -> float:
    if isinstance(blend, str) and blend == "auto":
        raise InputError("To choose the blend from the data, call fairopt.tune(problem).")
    share = number("blend", blend, 0, 1)
    if cap is not None and share != 1:
        raise InputError(
            "Give cap or blend, not both. Each trades the worst group's loss against the overall."
        )
    return share
