"""Verifying a saved model against a table, which is read as the model's training table was."""

from __future__ import annotations

from typing import Any

from fairopt.analysis.verify import Verification, other_data, verify
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.features import Feature
from fairopt.encoding.loading import reload_data
from fairopt.encoding.roles import Roles
from fairopt.errors import InputError, quietly
from fairopt.files.models import load
from fairopt.regression.solution import LogisticSolution, RegressionSolution
from fairopt.tables.messages import Option, OptionError
from fairopt.tables.opening import open_table


def verify_file(model: str, file: str, **stated: Any) -> Verification:
    """Check a saved model on a file. `stated` are options for reading, over the model's own."""
    solution = load(model)
    encoding = solution.encoding or _numeric_encoding(solution)
    if encoding.roles is None:
        _check_stated(solution, stated)
        stated["classify"] = isinstance(solution, LogisticSolution) or None
    try:
        data = reload_data(file, encoding, **stated)
    except InputError as error:
        # The training table could be read in this way, so a table that cannot is another one.
        if encoding.roles is None or stated or not _is_a_table(file, encoding.roles):
            raise
        return other_data(solution, error)
    return verify(solution, data)


def _numeric_encoding(solution: Any) -> Encoding:
    """For a model that was fitted on numbers, each feature is the column of its name."""
    if solution.feature_names is None:
        raise InputError(
            "The model has no column names to match. Check it in Python, with fairopt.verify."
        )
    features = tuple(map(Feature, solution.feature_names))
    return Encoding(features, classes=getattr(solution, "classes", None))


def _check_stated(solution: Any, stated: dict[str, Any]) -> None:
    needed = ["groups", "target"] if isinstance(solution, RegressionSolution) else ["groups"]
    for name in needed:
        if name not in stated:
            raise OptionError(
                "The model does not record how its table was read. Give ", Option(name), " again."
            )


def _is_a_table(file: str, roles: Roles) -> bool:
    try:
        with quietly():
            open_table(file, (), roles)
    except InputError:
        return False
    return True
