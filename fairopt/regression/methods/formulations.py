"""The cvxpy formulations (Algorithm 6 and the paper's LP and QCQP), with no loop over groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.core.losses import Kinked, Loss, Lp, Norm, RowSum, Squared, per_run
from fairopt.data.types import Array, Matrix
from fairopt.regression.program.conic_set import constraints_on
from fairopt.regression.program.oracles.factors import Rows, summing
from fairopt.regression.program.regulariser import Restrictions
from fairopt.regression.program.terms import Terms

MAX = Lp(np.inf)


class Form(NamedTuple):
    takes: Callable[[Loss | Norm], bool]
    losses: str


FORMS = {
    "lp": Form(lambda loss: isinstance(loss, Kinked) or loss == MAX, "absolute, quantile and max"),
    "socp": Form(lambda loss: loss in (Squared(), Lp(2)), "squared and Lp(2)"),
    "qcqp": Form(lambda loss: loss == Squared(), "squared"),
    "sdp": Form(lambda loss: loss == Squared(), "squared"),
    "conic": Form(lambda loss: not isinstance(loss, Norm), "built-in"),
}


@dataclass
class Model:
    """A formulation. `links` are equalities whose duals make the certificate."""

    objective: Any = None
    constraints: list[Any] = field(default_factory=list)
    levels: Any = None  # the constraint that holds each term under the level or its cap
    links: dict[str, Any] = field(default_factory=dict)


def term_rows(rows: Rows, terms: Terms, power: float) -> tuple[Matrix, Array]:
    """S and starts, so that term i is the plain `power`-norm of run i of `S @ residuals`."""
    heights = np.diff(rows.starts, append=len(rows.e))[terms.matrix.indices]
    firsts = np.cumsum(heights) - heights
    picked = np.arange(heights.sum()) + np.repeat(
        rows.starts[terms.matrix.indices] - firsts, heights
    )
    scales = np.repeat(terms.matrix.data, heights) * rows.weights[picked] ** (1 / power)
    shape = len(picked), len(rows.e)
    spread = sparse.csr_array((scales, picked, np.arange(len(picked) + 1)), shape)
    return spread, firsts[terms.matrix.indptr[:-1]]


def build(
    form: str,
    loss: Loss,
    rows: Rows,
    terms: Terms,
    point: Any,
    rules: Restrictions | None,
    x: Any,
    linked: bool,
) -> Model:
    """Formulate over `point` (size, targets), with `rules` on the flat expression `x`.

    If `linked`, residuals and coefficients get variables of their own, for the sake of their duals.
    """
    import cvxpy as cp

    model = Model()

    def link(name: str, expression: Any) -> Any:
        if not linked:
            return expression
        variable = cp.Variable(expression.shape)
        model.links[name] = expression == variable
        model.constraints.append(model.links[name])
        return variable

    level = cp.Variable(name="level")
    residuals = cp.vec(rows.e - rows.Z @ point, order="C")
    if isinstance(loss, Squared):
        values = terms.matrix @ _squares(form, rows, point, residuals, model.constraints)
    elif isinstance(loss, RowSum):
        sums = terms.matrix @ summing(rows.starts, rows.weights)
        values = sums @ loss.atom(cp, link("residuals", residuals))
    else:
        spread, starts = term_rows(rows, terms, loss.power)
        values = _norms(
            link("residuals", spread @ residuals), starts, loss.power, model.constraints
        )
    model.levels = values - terms.offsets <= level * (1.0 - terms.capped)
    model.constraints.append(model.levels)
    model.objective = level
    if rules is None:
        return model

    priced = link("price", x)
    if rules.ridge.any():
        model.objective += cp.sum_squares(cp.multiply(np.sqrt(rules.ridge), priced))
    if rules.lasso.any():
        model.objective += rules.lasso @ cp.abs(priced)
    for sign, side in ((1, rules.high), (-1, rules.low)):
        if (finite := np.flatnonzero(np.isfinite(side))).size:
            model.constraints.append(sign * priced[finite] <= sign * side[finite])
    if rules.constraints is not None:
        coef = cp.reshape(link("wall", x) / rules.scales, rules.shape, order="C")
        model.constraints += constraints_on(rules.constraints, coef)
    return model


def plain_problem(
    form: str,
    loss: Loss,
    rows: Rows,
    terms: Terms,
    rules: Restrictions | None,
    shape: tuple[int, ...],
) -> Any:
    """Formulate over "coef", of this shape, and "intercept" if the rows have a column to spare."""
    import cvxpy as cp

    coef, m = cp.Variable(shape, name="coef"), rows.e.shape[1]
    point = cp.reshape(coef, (shape[0], m), order="C")
    if rows.Z.shape[1] > shape[0]:
        intercept = cp.Variable(shape[1:], name="intercept")
        point = cp.vstack([cp.reshape(intercept, (1, m), order="C"), point])
    model = build(form, loss, rows, terms, point, rules, cp.vec(coef, order="C"), linked=False)
    return cp.Problem(cp.Minimize(model.objective), model.constraints)


def _squares(form: str, rows: Rows, point: Any, residuals: Any, constraints: list[Any]) -> Any:
    """Each cell's sum of squares."""
    import cvxpy as cp

    size, m = point.shape
    starts = rows.starts * m
    if form == "sdp":
        # Shor's lift: the corner stands for point @ point.T, and is at least that.
        lifted = cp.Variable((size + m, size + m), PSD=True, name="lifted")
        constraints += [lifted[:size, size:] == point, lifted[size:, size:] == np.eye(m)]
        cells = np.split(np.hstack([rows.Z, -rows.e]), rows.starts[1:])
        return np.array([(cell.T @ cell).ravel() for cell in cells]) @ cp.vec(lifted, order="C")
    # Cones work best on numbers near one, so each cell is measured against its targets' size.
    sizes = np.add.reduceat((rows.e**2).sum(axis=1), rows.starts)
    sizes = np.maximum(sizes, 1e-2 * sizes.mean()) if sizes.any() else sizes + 1
    scaled = cp.multiply(per_run(sizes**-0.5, starts, rows.e.size), residuals)
    if form == "qcqp":
        return cp.multiply(sizes, summing(starts, np.ones(rows.e.size)) @ cp.square(scaled))
    return cp.multiply(sizes, cp.square(_norms(scaled, starts, 2, constraints)))


def _norms(r: Any, starts: Array, p: float, constraints: list[Any]) -> Any:
    """A variable that is at least the p-norm of each run of r."""
    import cvxpy as cp

    norms, heights = cp.Variable(len(starts), name="norms"), np.diff(starts, append=r.size)
    sums = summing(starts, np.ones(r.size))
    if p == np.inf:
        constraints += [r <= sums.T @ norms, -r <= sums.T @ norms]
    elif p == 2:
        for height in np.unique(heights):
            runs = np.flatnonzero(heights == height)
            picked = r[(starts[runs, None] + np.arange(height)).ravel()]
            block = cp.reshape(picked, (len(runs), height), order="C")
            constraints.append(cp.SOC(norms[runs], block, axis=1))
    else:
        # |r| <= share^(1/p) * norm^(1 - 1/p), with shares that average to the norm.
        shares, counts = cp.Variable(r.size, name="shares"), per_run(heights, starts, r.size)
        constraints += [
            cp.PowCone3D(shares, sums.T @ norms, cp.multiply(counts ** (1 / p), r), 1 / p),
            sums @ shares / heights == norms,
        ]
    return norms
