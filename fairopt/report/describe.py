"""A solution in words and tables: the problem, the groups, the model, and the certificate.

The kinds of solution are told by their attributes: a regression has `coef`, a low-rank model
`components`, and a column selection `columns`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.analysis.head import Head
from fairopt.data.grouped import GroupedData
from fairopt.errors import keeps_warnings
from fairopt.grid import Grid, Heading, Note, Part, Printed, Title, figure, frame_by_group
from fairopt.model.links import IDENTITY, LOG
from fairopt.optim.solution import Solution
from fairopt.report import effects
from fairopt.report.head import NOT_CHECKED, dropping_notes, missing_values, skipped_line
from fairopt.validation.rates import Rates, measure_rates

#: A table of components or targets is split after this many, so that it fits a page.
COLUMNS_PER_GRID = 6
#: With more coefficients of exactly zero, as a lasso leaves on wide data, they share one row.
MOST_ZEROS_LISTED = 20

GROUP_LOSS_MEANINGS = {
    "mean": "{mean}",
    "total": "its {loss} over all its rows",
    "regret": "{mean}, less the best that it could reach alone",
    "ratio": "its {loss}, divided by the best that it could reach alone",
    "relative": "its {loss}, divided by that of a model without features",
    "variance": "minus the variance that the model keeps of its rows",
}


def is_regression(solution: Any) -> bool:
    """Whether the model predicts a target, be it a number or a class."""
    return hasattr(solution, "coef")


def is_classifier(solution: Any) -> bool:
    """Whether the model predicts the probability of a class."""
    return hasattr(solution, "predict_proba")


def is_additive(solution: Any) -> bool:
    """Whether the model is from `fit` or `repair`."""
    return hasattr(solution, "basis") and is_regression(solution)


def has_rmse(solution: Any) -> bool:
    """Whether the root of the mean loss is in the target's units."""
    return is_regression(solution) and solution.loss == "squared"


def penalty_text(solution: Any) -> str:
    """The penalties, such as "ridge=1 and lasso=0.5", or an empty text."""
    sizes = {"ridge": solution.specification.ridge, "lasso": solution.specification.lasso}
    texts = [
        f"{name}={min(size):g} to {max(size):g}" if isinstance(size, list) else f"{name}={size:g}"
        for name, size in sizes.items()
        if np.any(size)
    ]
    return " and ".join(texts)


def title(solution: Any) -> Title:
    """The kind of problem, with its loss and objective."""
    if is_additive(solution):
        what = f"Fair additive model, {solution.loss} loss"
    elif is_classifier(solution):
        what = "Fair logistic regression"
    elif is_regression(solution):
        what = f"Fair regression, {solution.loss} loss"
    elif hasattr(solution, "components"):
        what = f"Fair low-rank approximation, rank {len(solution.components)}"
    else:
        what = f"Fair selection of {len(solution.columns)} columns"
    return Title(f"{what}, objective {solution.objective}")


def settings_text(solution: Any) -> list[str]:
    """A line for the penalties, constraints and blend, if there are any."""
    sentences = []
    if is_additive(solution):
        sentences.append("The penalties were learnt from the data.")
    elif penalty := penalty_text(solution):
        sentences.append(f"Penalty: {penalty}.")
    if solution.specification.is_constrained:
        sentences.append("The coefficients are constrained.")
    if (cap := solution.specification.cap) is not None:
        sentences.append(f"Cap on each group's loss: {figure(float(cap))}.")
    if is_additive(solution) and solution.info.get("tuning", {}).get("blend") == 0:
        sentences.append("Tuning chose no tilt (blend 0), so all rows count alike.")
    elif "tuning" in solution.info:
        sentences.append(solution.info["tuning"]["description"])
    elif solution.specification.blend != 1 and not is_additive(solution):
        sentences.append(f"Blend: {solution.specification.blend:g}.")
    if solution.specification.by_class:
        sentences.append(
            "Each pair of group and class counts as a group, so the probabilities are not "
            "calibrated."
        )
    return [" ".join(sentences)] if sentences else []


def group_loss_meaning(solution: Any) -> str:
    """What the number shown for each group is."""
    loss, mean = _loss_in_words(solution)
    meaning = GROUP_LOSS_MEANINGS[solution.objective].format(loss=loss, mean=mean)
    if is_additive(solution) and solution.objective in ("regret", "ratio"):
        meaning += " with a linear model"
        if solution.objective == "regret":
            meaning += ", so it is below zero where this model does better"
    return f"A group's loss is {meaning}."


def _loss_in_words(solution: Any) -> tuple[str, str]:
    """The name of the loss, and what it is under the objective "mean"."""
    if is_classifier(solution):
        loss = "log loss"
    elif not is_regression(solution):
        loss = "squared reconstruction error"
    elif solution.loss == "max":
        return "largest absolute error", "its largest absolute error"
    elif solution.loss.startswith("lp:"):
        p = solution.loss.removeprefix("lp:").removesuffix(".0")
        return f"{p}-norm of errors", f"the power mean, of order {p}, of its absolute errors"
    elif solution.link is LOG:
        loss = f"{_family(solution.loss)} deviance"
    elif solution.loss in ("squared", "absolute"):
        loss = f"{solution.loss} error"
    else:
        loss = f"{solution.loss} loss"
    return loss, f"its {loss} per row"


def _family(loss: str) -> str:
    """The distribution behind a deviance, such as "Poisson" or "Tweedie (power 1.5)"."""
    name, _, power = loss.partition(":")
    return name.capitalize() + (f" (power {power})" if power else "")


def certificate(solution: Any) -> list[str]:
    """The value, bound and status, and what they do and do not prove."""
    figures = (
        f"value {solution.value:.8g}, lower bound {solution.lower_bound:.8g}, gap "
        f"{solution.gap:.2g}: {solution.status} (solver {solution.solver})"
    )
    proof = f"No {_rivals(solution)} has a value below the bound"
    outcome = {
        "optimal": f"{proof}, so this one is proven optimal.",
        "approximate": f"{proof}; a better one than this may lie inside the gap.",
        "limit": f"The solver was stopped, and this is its best model so far. {proof}.",
    }[solution.status]
    scope = "The certificate says nothing of new rows."
    if is_classifier(solution):
        scope = "The certificate is about log loss, not error rates, and says nothing of new rows."
    if is_additive(solution):
        scope = f"It does not prove that those choices are the best ones. {scope}"
    sentences = [outcome, *_how_to_close_the_gap(solution), scope]
    if solution.definition is not None:
        sentences.insert(0, f"The value is {_value_meaning(solution)}.")
    return [figures, " ".join(sentences)]


def _how_to_close_the_gap(solution: Any) -> list[str]:
    """For a subspace that is not proven optimal, the solver that can prove one."""
    if not hasattr(solution, "components") or solution.status != "approximate":
        return []
    if solution.solver == "nested":
        return ["The solver branch-and-bound finds the best subspace of any one rank."]
    return ["The solver branch-and-bound can close the gap."]


def prefix_parts(solution: Any) -> list[Grid | str]:
    """For nested components, the certificate of the first one, the first two, and so on."""
    if "prefixes" not in solution.info:
        return []
    rows = [
        [str(each["rank"]), each["value"], each["lower_bound"], f"{each['gap']:.2%}"]
        for each in solution.info["prefixes"]
    ]
    meaning = "The first few components, against the bound on all subspaces of their rank:"
    return [meaning, Grid(["components", "value", "lower bound", "gap"], rows)]


def _rivals(solution: Any) -> str:
    """The models that the lower bound covers."""
    stated = solution.specification
    if hasattr(solution, "components"):
        return f"subspace of rank {stated.k or len(solution.components)} on these rows"
    if not is_regression(solution):
        allowed = "allowed " if stated.include or stated.exclude else ""
        return f"{allowed}choice of {stated.k or len(solution.columns)} columns on these rows"
    if is_additive(solution):
        return "model with the chosen terms, penalties and weights, on these rows,"
    kind = "log-linear" if solution.link is LOG else "linear"
    rivals = f"{kind} model on these features and rows"
    if not stated.intercept:
        rivals += ", without an intercept,"
    if stated.is_constrained or stated.cap is not None:
        rivals += " that meets the constraints"
    return rivals


def _value_meaning(solution: Any) -> str:
    blend = solution.specification.blend
    rest = "the overall loss"
    if solution.specification.mixture is not None:
        rest = "a weighted mean of the groups' losses"
    if solution.specification.cap is not None or blend == 0:
        meaning = rest
    elif blend == 1:
        meaning = "the worst group's loss"
    else:
        meaning = f"{blend:g} times the worst group's loss plus {1 - blend:g} times {rest}"
    return f"{meaning}, plus the penalty" if penalty_text(solution) else meaning


def model_grids(solution: Any) -> list[Grid]:
    """The coefficients, the components or the chosen columns."""
    if is_regression(solution):
        return _coefficient_grids(solution)
    names = _feature_names(solution, len(solution.mean))
    if not hasattr(solution, "components"):
        return [Grid(["chosen column"], [[names[column]] for column in solution.columns])]
    headers = [f"component {j + 1}" for j in range(len(solution.components))]
    rows = [[f"{loading:z.4f}" for loading in loadings] for loadings in solution.components.T]
    return _split(headers, names, rows)


def _feature_names(solution: Any, count: int) -> list[str]:
    return list(solution.feature_names or (f"column {j}" for j in range(count)))


def _coefficient_grids(solution: Any) -> list[Grid]:
    intercept = np.atleast_1d(solution.intercept)
    table = np.vstack([intercept, solution.coef.reshape(-1, len(intercept))])
    headers = ["coefficient"]
    if len(intercept) > 1:
        numbered = [f"target {j + 1}" for j in range(len(intercept))]
        headers = solution.specification.targets or numbered
    names = ["(intercept)", *_feature_names(solution, len(solution.coef))]
    is_zero = np.count_nonzero(table, axis=1) == 0
    is_zero[0] = False
    if is_zero.sum() > MOST_ZEROS_LISTED:
        names = [name for name, zero in zip(names, is_zero, strict=True) if not zero]
        names.append(f"(each of the other {is_zero.sum():,})")
        table = np.vstack([table[~is_zero], np.zeros(len(intercept))])
    if solution.link is not IDENTITY:
        with np.errstate(over="ignore"):  # separable classes leave huge coefficients
            ratios = np.exp(table)
        ratios[0] = np.nan  # the intercept is no ratio
        headers, table = [*headers, solution.link.ratio], np.hstack([table, ratios])
    return _split(headers, names, table.tolist())


def _split(headers: list[str], names: list[str], rows: list[list[Any]]) -> list[Grid]:
    """A table with a row for each feature, as grids of a few columns each."""
    grids = []
    for first in range(0, len(headers), COLUMNS_PER_GRID):
        shown = slice(first, first + COLUMNS_PER_GRID)
        lines = [[name, *row[shown]] for name, row in zip(names, rows, strict=True)]
        grids.append(Grid(["feature", *headers[shown]], lines))
    return grids


@dataclass(frozen=True, eq=False, repr=False)
class SolutionSummary(Printed):
    """What `Solution.summary` returns. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    solution : Solution
        The solution that is described.
    rates : Rates or None
        A classifier's error rates and calibration by group, if data were given.
    """

    solution: Any
    rates: Rates | None = None

    def columns(self) -> dict[str, Sequence[Any]]:
        """Each group's loss, with its root where that is the RMSE, and its dual weight."""
        solution = self.solution
        losses = [*solution.group_losses.values()]
        columns: dict[str, Sequence[Any]] = {"loss": losses}
        if has_rmse(solution) and solution.objective == "mean":
            n_targets = np.size(solution.intercept)
            columns["rmse"] = np.sqrt(np.divide(losses, n_targets)).tolist()
        if solution.group_weights is not None:
            columns["weight"] = [solution.group_weights[label] for label in solution.group_losses]
        return columns

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group([*self.solution.group_losses], self.columns())

    def grid(self) -> Grid:
        """The same table for print."""
        columns = self.columns()
        if "rmse" in columns:
            columns["RMSE"] = columns.pop("rmse")
        if "weight" in columns:
            name = "weight in the fit" if is_additive(self.solution) else "dual weight"
            columns[name] = [f"{weight:z.3f}" for weight in columns.pop("weight")]
        return Grid.by_group([*self.solution.group_losses], columns)

    def parts(self) -> list[Part]:
        """The tables and sentences that are printed, in order."""
        solution = self.solution
        parts: list[Part] = [title(solution), *settings_text(solution)]
        parts += [group_loss_meaning(solution), self.grid()]
        if self.rates is not None:
            parts += self.rates.parts()
        elif is_classifier(solution):
            parts.append("For each group's error rates and calibration, call summary(data).")
        return [*parts, *model_section(solution), *certificate_section(solution)]


@keeps_warnings
def summarise(solution: Any, data: GroupedData | None) -> SolutionSummary:
    """A solution's summary, with a classifier's error rates if there are rows to measure."""
    if data is None or not is_classifier(solution):
        return SolutionSummary(solution)
    return SolutionSummary(solution, measure_rates(data, {"fair": solution}))


def model_section(solution: Any) -> list[Part]:
    """The terms, the coefficients, the components or the chosen columns."""
    if is_additive(solution):
        return [Heading("The model"), *effects.parts(solution)]
    return [Heading("The model"), *model_grids(solution)]


def certificate_section(solution: Any) -> list[Part]:
    """The section with which every report on a solution ends."""
    proof = [*certificate(solution), *prefix_parts(solution)]
    return [Heading("The certificate"), *proof]


def brief_report(data: GroupedData, solution: Solution, skipped: str | None = None) -> list[Part]:
    """The report on a solution that was compared with nothing.

    `skipped` is the reason why new rows were not checked, as a clause.
    """
    head = Head.of(data, solution)
    title, *summary = solution.summary(data).parts()
    check = NOT_CHECKED if skipped is None else Note(skipped_line(skipped))
    return [
        title,
        head.line,
        check,
        *map(Note, dropping_notes(head)),
        *missing_values(head),
        *summary,
    ]
