"""FairRegression: the linear model whose worst group does best."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.core.checks import flag, number
from fairopt.core.losses import Loss, Norm, Squared, parse_loss
from fairopt.core.objectives import group_loss
from fairopt.core.problem import Outcome, Problem, Solver
from fairopt.core.search import Search
from fairopt.data.block import as_numbers
from fairopt.data.frames import by_feature
from fairopt.data.grouped import GroupedData, by_label
from fairopt.data.threads import blas_for
from fairopt.data.types import Array, Label
from fairopt.errors import InfeasibleCapError, InputError, SolverError, unknown
from fairopt.regression.finishing import break_ties, zero_small
from fairopt.regression.methods.formulations import FORMS, plain_problem
from fairopt.regression.program.preconditioner import Frame, Scatter
from fairopt.regression.program.program import Program
from fairopt.regression.program.regulariser import Restrictions
from fairopt.regression.program.terms import Terms
from fairopt.regression.raw_losses import OWN_BEST_TOL, RawLosses
from fairopt.regression.solution import RegressionSolution, shifted_intercept
from fairopt.regression.solvers import SOLVERS, choose, form_obstacle, second_choice
from fairopt.regression.solvers.choice import solve_natively


class FairRegression(Problem[RegressionSolution]):
    """Minimise the largest group loss of a linear model.

    Parameters
    ----------
    data : GroupedData with a target. Several target columns need the squared loss.
    loss : "squared", "absolute", "max", or an Lp, Huber, Quantile or Norm.
    objective : "mean", "total", "regret", "ratio" or "relative".
    intercept : whether to fit one. It is never penalised or bounded.
    ridge, lasso : add `ridge * sum(coef**2)` and `lasso * sum(|coef|)` to the objective.
    bounds : (low, high), each None, a number or a number a feature; or b, for (-b, b).
    constraints : a function from the cvxpy coefficient variable to a list of constraints.
    cap : minimise the overall loss instead, with no group's loss above this.

    Examples
    --------
    >>> data = GroupedData([[0.0]] * 4, [0.0, 0.0, 0.0, 4.0], groups=["a", "a", "a", "b"])
    >>> solution = FairRegression(data).solve()
    >>> round(solution.intercept, 6), round(solution.value, 6), str(solution.status)
    (2.0, 4.0, 'optimal')
    """

    kind = "regression"
    registry = SOLVERS
    solution_type = RegressionSolution

    def __init__(
        self,
        data: GroupedData,
        loss: str | Loss | Norm = "squared",
        objective: str = "mean",
        intercept: bool = True,
        *,
        ridge: float = 0.0,
        lasso: float = 0.0,
        bounds: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        cap: float | None = None,
    ) -> None:
        rules = {"ridge": ridge, "lasso": lasso, "bounds": bounds, "constraints": constraints}
        super().__init__(data, objective, loss=loss, intercept=intercept, cap=cap, **rules)
        self.loss, self.intercept = parse_loss(loss), flag("intercept", intercept)
        self.cap = None if cap is None else number("cap", cap, -np.inf)
        targets = data.schema.target_shape
        if targets is None:
            raise InputError("Regression needs a target: pass y to GroupedData.")
        if targets not in ((), (1,)) and not isinstance(self.loss, Squared):
            raise InputError(f"y has {targets[0]} columns, which only the squared loss allows.")
        self._shape = (data.n_features, *targets)
        if isinstance(bounds, tuple | list):
            rules["bounds"] = [by_feature(side, data.feature_names, "bounds") for side in bounds]
        self.rules = Restrictions.parse(self._shape, **rules)
        self.ridge, self.lasso = ridge, lasso
        self.bounds, self.constraints = bounds, constraints
        self._start: Array | None = None
        self._raw = RawLosses(data, self.loss)
        with blas_for(data.n_features):
            self._condition()
        self._warn_about_small_groups()

    def _definition(self) -> dict[str, Any]:
        box = None
        if self.rules is not None and np.isfinite([self.rules.low, self.rules.high]).any():
            sides = self.rules.low, self.rules.high
            box = [[x if np.isfinite(x) else None for x in side.tolist()] for side in sides]
        return super()._definition() | {
            "loss": self.loss.name,
            "intercept": self.intercept,
            "ridge": float(self.ridge),
            "lasso": float(self.lasso),
            "bounds": box,
            "constraints": self.constraints is not None,
            "cap": self.cap,
        }

    def _condition(self) -> None:
        raw, degree = self._raw, self.loss.degree
        self.frame = Frame.of(Scatter.of(self.data.moments, self.data.n_features, self.intercept))
        self.group_loss = group_loss(
            self.objective,
            self.data.labels,
            raw.per_row[:-1],
            raw.per_row[:-1] * self.frame.scatter.rounding(self.frame.coef) ** degree,
            lambda: self.own_best,
            lambda: raw.own_best(self.intercept, features=False),
            1e-13 if isinstance(self.loss, Squared) else 10 * OWN_BEST_TOL,
        )
        self._overall_scale = 1.0 if self.objective == "total" else 1 / raw.per_row[-1]
        self._placed = None
        if self.rules is not None:
            self.frame, self._placed = self.rules.place(self.frame, self._gain(self.cap), degree)
        self.size = int(np.prod(self.frame.shape))

    @cached_property
    def own_best(self) -> Array:
        return self._raw.own_best(self.intercept)

    def _gain(self, cap: float | None) -> float:
        """The objective's size when the residuals have size one."""
        if cap is None:
            return float((self.group_loss.scale * self._raw.per_row[:-1]).max())
        return float(self._overall_scale * self._raw.per_row[-1])

    def _unit(self, cap: float | None) -> float:
        return self._gain(cap) * self.frame.sigma**self.loss.degree

    def _terms(self, gain: float, unit: float) -> Terms:
        matrix = sparse.diags_array(self.group_loss.scale / gain) @ self._raw.members[:-1]
        return Terms.worst_of(matrix, self.group_loss.offset / unit)

    def _overall_term(self, gain: float) -> Terms:
        return Terms.worst_of(self._raw.members[[-1]] * (self._overall_scale / gain))

    @cached_property
    def _minimax(self) -> Program:
        return Program(
            self._raw.atoms(self.frame),
            self.loss.rescaled(self.frame.sigma),
            self._terms(self._gain(None), self._unit(None)),
            self.size,
            self._placed,
            self.frame.loose * self.frame.shape[1],
            floor=self.group_loss.floor / self._unit(None),
        )

    @cached_property
    def _fairest(self) -> Search:
        """The least worst-group loss with no penalty, which decides whether a cap can be met."""
        program, placed = self._minimax, self._placed
        if placed is not None and placed.rules.penalised:
            free = self.replace(ridge=0, lasso=0, cap=None)
            search = copy.copy(free._fairest)
            search.candidate = self.frame.point(*free.frame.model(search.candidate))
            return search
        search = Search(1e-9)
        search.unit = self._unit(None)
        search.noise = float(self.group_loss.noise.max()) / search.unit
        return solve_natively(program, search)

    def _program(self) -> Program:
        if self.cap is None:
            return self._minimax
        least = self._fairest.unit * self._fairest.value
        if self.cap < least - 1e-8 * abs(least) - self.group_loss.noise.max():
            if self.cap >= self._fairest.unit * self._fairest.bound:
                raise SolverError(f"Cannot decide this cap. A cap of {least:.9g} can be met.")
            raise InfeasibleCapError(
                f"No model keeps every group's loss at or under the cap {self.cap:.9g}. "
                f"The smallest cap that can be met is {least:.9g}.",
                least,
            )
        level = max(self.cap, least) / self._unit(None)
        terms = self._overall_term(self._gain(self.cap)).capping(self._minimax.terms, level)
        return replace(self._minimax, terms=terms, anchor=self._fairest.candidate, floor=0.0)

    def _choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        return choose(self), options

    def _second_choice(self, first: str) -> str | None:
        return second_choice(self, first)

    def _run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        program = self._program()
        search.unit = self._unit(self.cap)
        search.noise = float(self.group_loss.noise.max()) / self._unit(None)
        program.begin(search, self._start)
        pins = solver.run(program, search, **options) if self.size else None
        penalised = self.rules is not None and self.rules.penalised
        if penalised:
            zero_small(program, search)
        elif name != "pooled" and self.cap is None and self.data.n_groups > 1 and search.closed:
            overall = self._overall_term(self._gain(0.0))
            break_ties(program, search, overall, self.frame, self.data.membership, pins)

    def _measure(self, search: Search) -> Outcome:
        candidate = search.candidate
        coef, level = self.frame.model(candidate)
        if self.rules is not None and self._placed is not None:
            if self.rules.lasso.any():
                coef[np.abs(self._placed.at(candidate)).reshape(coef.shape) < 1e-11] = 0.0
            coef = np.clip(coef.ravel(), self.rules.low, self.rules.high).reshape(coef.shape)
        intercept = shifted_intercept(-self.frame.scatter.origin, coef, level)
        model = {
            "loss": self.loss.name,
            "coef": coef.reshape(self._shape),
            "intercept": intercept if len(self._shape) > 1 else float(intercept[0]),
        }
        raw = self._raw.of(coef, intercept)
        losses, overall = self.group_loss(raw[:-1]), float(self._overall_scale * raw[-1])
        if self.cap is not None:
            room = 1e-6 * abs(self.cap) + 1e-9 * self._unit(None) + self.group_loss.noise.max()
            if losses.max() > self.cap + room:
                raise SolverError(f"Rounding has left a group above the cap, at {losses.max():g}.")
        penalty = 0.0 if self.rules is None else self.rules.penalty(coef.ravel())
        value = (losses.max() if self.cap is None else overall) + penalty
        return Outcome(model, losses, overall, float(value))

    def _with_cap(self, cap: float | None) -> FairRegression:
        """The same problem under another cap, sharing the work that does not depend on it."""
        if self.rules is not None and (cap is None) != (self.cap is None):  # their scale changes
            return self.replace(cap=cap)
        other = copy.copy(self)
        other.__dict__.update(cap=cap, settings={}, _arguments=self._arguments | {"cap": cap})
        return other

    def _point_of(self, solution: RegressionSolution) -> Array:
        coef = solution.coef.reshape(self.frame.coef.shape)
        return self.frame.point(
            coef, shifted_intercept(self.frame.scatter.origin, coef, solution.intercept)
        )

    def evaluate(self, coef: Any, intercept: Any = 0.0) -> dict[Label, float]:
        """The group losses of any model: a solution, or coefficients and an intercept."""
        if isinstance(coef, RegressionSolution):
            coef, intercept = coef.coef, coef.intercept
        coef = np.asarray(
            as_numbers(by_feature(coef, self.data.feature_names, "coef"), "coef"), float
        )
        intercept, (d, m) = np.ravel(as_numbers(intercept, "intercept")), self.frame.coef.shape
        if coef.shape != self._shape or len(intercept) not in (1, m):
            raise InputError(
                f"coef must have shape {self._shape}, with one intercept for each target; "
                f"got {coef.shape} and {len(intercept)}."
            )
        if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
            raise InputError("The model has NaN or infinity among its coefficients.")
        raw = self._raw.of(coef.reshape(d, m), intercept + np.zeros(m))
        return by_label(self.data, self.group_loss(raw[:-1]))

    def to_cvxpy(self, form: str = "conic") -> Any:
        """The problem in cvxpy, in the data's own units, with variables "coef" and "intercept".

        `form` is "lp", "socp", "qcqp", "sdp" or "conic". Nothing is conditioned or checked, so
        on badly scaled data a backend can be wrong: measure its answer with `evaluate`.
        """
        if form not in FORMS:
            raise unknown("form", form, FORMS)
        if obstacle := form_obstacle(form, self):
            raise InputError(f"The form {form!r} does not apply: {obstacle}.")
        assert not isinstance(self.loss, Norm)
        frame = Frame.identity(self.frame.scatter)
        terms = self._terms(1.0, 1.0)
        if self.cap is not None:
            terms = self._overall_term(1.0).capping(terms, self.cap)
        rows = self._raw.atoms(frame).rows()
        return plain_problem(form, self.loss, rows, terms, self.rules, self._shape)
