"""From a saved model's JSON to a solution. Each field is checked, as a file can hold anything."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from fairopt.arguments import flag, integer, number
from fairopt.columns.solution import ColumnSolution
from fairopt.data.types import Label
from fairopt.encoding import storage
from fairopt.errors import InputError
from fairopt.files.plain import read_array, read_label, read_number, read_number_or_array
from fairopt.files.sections import choose
from fairopt.lowrank.solution import LowRankSolution
from fairopt.model.links import Link
from fairopt.model.losses.logistic import check_threshold
from fairopt.optim.search import Step
from fairopt.optim.solution import Solution, Status
from fairopt.regression.solution import LogisticSolution, RegressionSolution

#: A subclass comes before its base, so that the first match is a solution's own kind.
KINDS: dict[str, type[Solution]] = {
    "logistic": LogisticSolution,
    "regression": RegressionSolution,
    "lowrank": LowRankSolution,
    "columns": ColumnSolution,
}

#: Fields that are stored as a list in the order of "labels", and how each entry is read.
BY_GROUP: dict[str, Callable[[Any], Any]] = {
    "group_losses": read_number,
    "group_weights": read_number,
    "group_means": read_array,
    "coefficients": read_array,
}
#: Fields that may be null.
OPTIONAL = ("group_weights", "group_means", "feature_names", "definition")

#: The settings that `verify` calculates with. Each check takes a name and a value.
SETTING_CHECKS: dict[str, Callable[[str, Any], object]] = {
    **dict.fromkeys(("lasso", "tol"), number),
    "ridge": lambda name, ridge: [number(name, each) for each in np.ravel(ridge).tolist()],
    **dict.fromkeys(("intercept", "constraints", "overlapping", "by_class"), flag),
    "blend": partial(number, high=1),
    "cap": lambda name, cap: cap is None or number(name, cap, -np.inf),
    "k": integer,
}


def _read_definition(stored: Any) -> dict[str, Any]:
    definition = dict(stored)
    for name in definition.keys() & SETTING_CHECKS.keys():
        SETTING_CHECKS[name](name, definition[name])
    return definition


def _read_classes(stored: Any) -> tuple[Label, Label]:
    first, second = map(read_label, stored)
    return first, second


READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("value", "lower_bound", "gap", "overall", "seconds"), read_number),
    **dict.fromkeys(("coef", "components", "mean"), read_array),
    **dict.fromkeys(("solver", "objective", "loss"), str),
    "intercept": read_number_or_array,
    "status": Status,
    "link": Link,
    "threshold": check_threshold,
    "iterations": int,
    "info": dict,
    "definition": _read_definition,
    "classes": _read_classes,
    "feature_names": lambda names: tuple(map(str, names)),
    "columns": lambda columns: [*map(operator.index, columns)],
    "history": lambda steps: tuple(Step(*step) for step in steps),
}


def read_solution(document: dict[str, Any], file: str) -> Solution:
    """The solution in a saved model. `file` names it in an error."""
    with _reading("kind", file):
        solution_type = choose("kind", document["kind"], KINDS)
    with _reading("labels", file):
        labels = [*map(read_label, document["labels"])]
        if not 0 < len(labels) == len(set(labels)):
            raise ValueError("each group must have a label of its own")
    fields = {}
    for field in dataclasses.fields(solution_type):
        if field.name in ("link", "threshold") and field.name not in document:
            continue
        with _reading(field.name, file):
            fields[field.name] = _read_field(document, field.name, labels)
    solution = solution_type(**fields)
    with _reading("model", file):
        mixture = (solution.definition or {}).get("mixture")
        if mixture is not None and read_array(mixture).shape != (len(labels) + 1,):
            raise ValueError("the mixture needs a weight for each group, and one for all rows")
        if not (_model_fits(solution) and _names_fit(solution)):
            raise ValueError("the sizes of its parts disagree")
    return solution


@contextmanager
def _reading(name: str, file: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = (
            f"there is no key {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        )
        raise InputError(f"{file} is damaged: its {name!r} is absent or wrong ({cause}).") from None


def _read_field(document: dict[str, Any], name: str, labels: Sequence[Label]) -> Any:
    if name == "encoding":
        return storage.from_json(document)
    if name == "definition" and name not in document:  # 0.1.0 wrote none
        return None
    stored = document[name]
    if stored is None and name in OPTIONAL:
        return None
    if name in BY_GROUP:
        return dict(zip(labels, map(BY_GROUP[name], stored), strict=True))
    return READERS[name](stored)


def _n_features(solution: Any) -> int:
    return len(solution.coef if isinstance(solution, RegressionSolution) else solution.mean)


def _model_fits(solution: Any) -> bool:
    d = _n_features(solution)
    if isinstance(solution, RegressionSolution):
        coef, bounds = solution.coef, (solution.definition or {}).get("bounds")
        if bounds is not None and np.array(bounds, float).shape != (2, coef.size):
            return False
        return coef.ndim <= 2 and np.shape(solution.intercept) == coef.shape[1:]
    means = [solution.mean, *(solution.group_means or {}).values()]
    if any(mean.shape != (d,) for mean in means):
        return False
    if isinstance(solution, LowRankSolution):
        return solution.components.shape[1:] == (d,)
    shapes = {each.shape for each in solution.coefficients.values()}
    return shapes == {(len(solution.columns), d)} and all(0 <= j < d for j in solution.columns)


def _names_fit(solution: Any) -> bool:
    names = solution.feature_names
    if solution.encoding is not None and tuple(solution.encoding.names) != names:
        return False
    return names is None or len(names) == _n_features(solution)
